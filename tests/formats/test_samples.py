"""A model saved by a release gives the same forecast in every later one."""

import re
import sys

import numpy as np
import pytest

import xdiffcast
from tests.formats.samples import FOLDER, SAMPLES, open_sample, pinned_forecasts
from tests.kinds import KINDS
from xdiffcast.storage.files import FORMAT_VERSION


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_give_their_outlooks(kind):
    model = open_sample(1, kind)
    with np.load(FOLDER / "v1" / "forecasts.npz") as expected:
        # Chaos amplifies rounding in the ensemble filters' long spin-up.
        tolerance = 0.5 if kind == "perfect" else 5e-3
        np.testing.assert_allclose(model.forecast(leads=2).to_dataarray(), expected[kind], rtol=0, atol=tolerance)
    assert model.ensemble(leads=1, members=2).sizes["member"] == 2 and model.summary().sizes["mode"]


VERSIONS = sorted(int(path.name[1:]) for path in FOLDER.glob("v[0-9]*"))
FILES = [(version, path.stem) for version in VERSIONS for path in sorted(FOLDER.glob(f"v{version}/*.nc"))]


def assert_pinned(model, version, name):
    with np.load(FOLDER / f"v{version}" / "hindcasts.npz") as pinned:
        found, expected = pinned_forecasts(model, pinned[f"{name} observed"]), pinned[name]
    if name == "perfect":  # only the short leads from a fresh start are free of amplified rounding
        found, expected = found[1, :, :, :4], expected[1, :, :, :4]
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.02 if name in ("perfect", "local") else 2e-3)


def test_the_current_version_has_every_sample():
    assert {name for version, name in FILES if version == FORMAT_VERSION} == set(SAMPLES)


@pytest.mark.parametrize(("version", "name"), FILES)
def test_samples_still_give_their_hindcasts_and_draw_nothing(version, name, monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", None)  # NumPy may change its stream
    assert_pinned(open_sample(version, name), version, name)


@pytest.mark.parametrize("name", ["nudge", "local", "trend"])
def test_a_migrated_model_saves_as_it_is(name, tmp_path):
    open_sample(1, name).save(tmp_path / "model.nc")
    assert_pinned(xdiffcast.load(tmp_path / "model.nc"), 1, name)


def test_a_version_1_zarr_store_with_string_labels():
    pytest.importorskip("zarr")
    assert_pinned(xdiffcast.load(FOLDER / "v1" / "stations.zarr"), 1, "stations")


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_holds_every_tuning_constant(name, monkeypatch):
    """With every fractional constant of the package changed, and all that a fit needs out of reach."""
    for module in [m for key, m in sys.modules.items() if key.startswith("xdiffcast.") and "storage" not in key]:
        for key, value in vars(module).items():
            if re.fullmatch(r"_[A-Z_]+", key) and isinstance(value, float) and key != "_MEAN_YEAR":
                monkeypatch.setattr(module, key, 1.3 * value)
    monkeypatch.setattr("xdiffcast.core.linalg._lapack", None)
    assert_pinned(open_sample(FORMAT_VERSION, name), FORMAT_VERSION, name)
