"""A model saved by a release gives the same forecast in every later one."""

import re
import sys
from pkgutil import resolve_name

import numpy as np
import pytest

import xdiffcast
from tests.formats.samples import (
    CURRENT,
    FOLDER,
    LEADS,
    names_of,
    open_sample,
    path_of,
    pinned_forecasts,
    pinned_products,
    pins,
)
from tests.kinds import KINDS
from xdiffcast.core.saved import REGISTRY
from xdiffcast.storage import netcdf
from xdiffcast.storage.files import FORMAT_VERSION

# The observations have gaps and holes, and some fall in seasons that their model never saw.
pytestmark = pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_give_their_outlooks(kind):
    model = open_sample(1, kind)
    with np.load(FOLDER / "v1" / "forecasts.npz") as expected:
        # Chaos amplifies rounding in the ensemble filters' long spin-up.
        tolerance = 0.5 if kind == "perfect" else 5e-3
        np.testing.assert_allclose(model.forecast(leads=2).to_dataarray(), expected[kind], rtol=0, atol=tolerance)
    assert model.ensemble(leads=1, members=2).sizes["member"] == 2 and model.summary().sizes["mode"]


VERSIONS = sorted(int(path.name[1:]) for path in FOLDER.glob("v[0-9]*"))
FILES = [(version, name) for version in VERSIONS for name in names_of(version)]
# Constants that are in no file, and on which a saved model's products depend. Each has a sample that shows it.
FROZEN = {
    "stats.distributions._NORMAL_SCATTER": "hourly",
    "transforms.latent._CENTRE_REACH": "ice",
    "transforms.latent._NODES": "showers",
    "transforms.latent.WINDOW_DRAWS": "showers",
    "experts.modes.blend.forecaster._FIRST_WINDOW": "showers",
    "pipeline.predicting.predictions._FEWEST_PATHS": "showers",
    "pipeline.predicting.predictions._FEW_CELLS": "skewed",
    "pipeline.predicting.predictions._SHAPE_VALUES": "stations",
    "products.density._MARGIN": "showers",
    "pipeline.predicting.normals._FEWEST_WINDOWS": "ice",
    "pipeline.predicting.normals._SAME_SEASON_DAYS": "long_record",
    "reading.time_axis._MEAN_YEAR": "long_record",
    "reading.regions._LEAST_COVERED": "coverage",
    "stats.attribution._LARGEST_WEIGHT": "response",
}
# These act only in models that are larger, or further from their training, than a small sample can be.
FROZEN_VALUES = {
    "stats.distributions._MIXED_FIELDS": 64,
    "transforms.latent._LOWEST_CENTRE": -60,
    "transforms.latent._HIGHEST_CENTRE": 1e4,
    "experts.modes.iterated.forecaster._ROOM": 2.5,
    "experts.exogenous.slow._CUT_OFF": 6,
    "pipeline.exogenous.HISTORY": 512,
    "pipeline.guidance._FAR": 6.0,
    "pipeline.predicting.predictions._WINDOW_PATHS": 256,
    "pipeline.predicting.normals._FEWEST_VALUES": 3,
}
WITHOUT_PATHS = ("outlook", "holes", "filter", "running", "patterns", "summary", "moments 1")


def tolerance_of(name):
    return 0.02 if name in ("perfect", "local", "hidden_noise") else 2e-3


def assert_pinned(model, version, name):
    found, expected = pinned_forecasts(model, pins(version)[f"{name} observed"]), pins(version)[name]
    if name == "perfect":  # only the short leads from a fresh start are free of amplified rounding
        found, expected = found[1, :, :, :4], expected[1, :, :, :4]
    if name == "iterated":  # by lead 40, chaos makes 0.003 of the last bit of an input, and processors differ in that
        np.testing.assert_allclose(found, expected, rtol=0, atol=0.03)
        found, expected = (part[..., np.not_equal(LEADS, 40)] for part in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance_of(name))


def assert_products_pinned(version, name):
    for product, found in pinned_products(
        open_sample(version, name), pins(version)[f"{name} observed"], version
    ).items():
        expected, tolerance = pins(version)[f"{name} {product}"], 1.5 * tolerance_of(name)
        if name == "msm":  # its complex modes' noise is isotropic, so its paths turn with LAPACK's eigenvectors
            tolerance = 99 if "members" in product else 0.05 if "3" in product else tolerance
        # So do spekf's with the LAPACK of NumPy 2.0, and its shape is taken from its paths.
        if name == "spekf" and np.__version__.startswith("2.0.") and product not in WITHOUT_PATHS:
            tolerance = 99 if "members" in product else 0.08
        off = ~np.isclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
        # Rounding can swap the ranks of two paths.
        assert off.mean() <= 0.02 * ("members" in product), f"{product} is off by {np.nanmax(abs(found - expected))}"


def test_the_current_version_has_every_sample_and_every_record():
    assert set(names_of(FORMAT_VERSION)) == set(CURRENT)
    paths = [path_of(FORMAT_VERSION, name) for name in CURRENT if "zarr" not in name]
    manifests = "".join(netcdf.read(path)[1]["manifest"].tobytes().decode() for path in paths)
    assert {name for name, cls in REGISTRY.items() if cls.__module__.startswith("xdiffcast")} == set(
        re.findall(r'"record":\["(\w+)"', manifests)
    )


@pytest.mark.parametrize(("version", "name"), FILES)
def test_samples_still_give_every_product(version, name, monkeypatch):
    if version > 1:  # the file must hold every other tuning constant, and need nothing of a fit
        for module in [m for key, m in sys.modules.items() if key.startswith("xdiffcast.") and "storage" not in key]:
            for key, value in vars(module).items():
                frozen = f"{module.__name__.removeprefix('xdiffcast.')}.{key}" in FROZEN | FROZEN_VALUES
                if re.fullmatch(r"_[A-Z_]+", key) and isinstance(value, float) and not frozen:
                    monkeypatch.setattr(module, key, 1.3 * value)
        monkeypatch.setattr("xdiffcast.stats.linalg._lapack", None)
    assert_products_pinned(version, name)
    monkeypatch.setattr(np.random, "default_rng", None)  # NumPy may change its stream, which moments must not need
    assert_pinned(open_sample(version, name), version, name)


@pytest.mark.parametrize("constant", FROZEN)
def test_a_changed_constant_fails_a_pin(constant, monkeypatch):
    value = resolve_name(f"xdiffcast.{constant}")
    monkeypatch.setattr(f"xdiffcast.{constant}", value * (2 if isinstance(value, int) else 1.3))
    with pytest.raises(AssertionError, match="is off by"):
        for version in VERSIONS[1:]:
            if FROZEN[constant] in names_of(version):
                assert_products_pinned(version, FROZEN[constant])


def test_the_constants_that_no_sample_reaches_are_unchanged():
    assert {constant: resolve_name(f"xdiffcast.{constant}") for constant in FROZEN_VALUES} == FROZEN_VALUES


@pytest.mark.parametrize("name", ["nudge", "local", "trend"])
def test_a_migrated_model_saves_as_it_is(name, tmp_path):
    open_sample(1, name).save(tmp_path / "model.nc")
    assert_pinned(xdiffcast.load(tmp_path / "model.nc"), 1, name)
