"""A model saved by a release opens in every later one, gives every product, and forecasts as it did."""

import re

import numpy as np
import pytest

import xdiffcast
from tests.formats.samples import (
    FOLDER,
    LEADS,
    SAMPLES,
    names_of,
    open_sample,
    pinned_forecasts,
    pinned_products,
    pins,
)
from tests.kinds import KINDS
from tests.support import rms, split
from xdiffcast.core.saved import REGISTRY
from xdiffcast.storage.files import FORMAT_VERSION
from xdiffcast.storage.packing import pack

# The observations have gaps and holes, and some fall in seasons that their model never saw.
pytestmark = pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_give_their_outlooks(kind):
    model = open_sample(1, kind)
    with np.load(FOLDER / "v1" / "forecasts.npz") as expected:
        # Chaos amplifies rounding in an ensemble filter's long spin-up, and the local model's members are drawn anew.
        tolerance = {"perfect": 0.5, "local": 0.25}.get(kind, 5e-3)
        np.testing.assert_allclose(model.forecast(leads=2).to_dataarray(), expected[kind], rtol=0, atol=tolerance)
    assert model.ensemble(leads=1, members=2).sizes["member"] == 2 and model.summary().sizes["mode"]


VERSIONS = sorted(int(path.name[1:]) for path in FOLDER.glob("v[0-9]*"))
FILES = [(version, name) for version in VERSIONS for name in names_of(version)]
# Of the deviation of a product's values. Products that come from random paths have a sampling error besides.
TOLERANCE, SAMPLED_TOLERANCE = 0.03, 0.12
WITHOUT_PATHS = ("outlook", "holes", "filter", "running", "patterns", "summary", "moments 1", "explanation", "flow")
# A region now allows for the station that is never seen in winter, and a river's members are smoother.
MENDED = [("coverage", "regions"), ("river", "peak")]
# Two ensembles of 40 differ by a quarter of their spread, and by more once chaos has acted on that.
OF_ENSEMBLES, ENSEMBLE_TOLERANCE = ("local", "hidden_noise", "equation", "correction"), 0.4


def assert_same_moments(model, version, name):
    found = pinned_forecasts(model, pins(version)[f"{name} observed"])
    expected = pins(version)[name]
    if name == "perfect":  # only the short leads from a fresh start are free of amplified rounding
        found, expected = found[1:, :, :, :4], expected[1:, :, :, :4]
    means, spreads = expected[:, 0::2], expected[:, 1::2]
    if name in OF_ENSEMBLES:
        assert rms((found[:, 0::2] - means) / (spreads + 0.05)) < ENSEMBLE_TOLERANCE
        assert found[:, 1::2].mean() == pytest.approx(spreads.mean(), rel=0.1)
        return
    allowed = TOLERANCE * np.nan_to_num(spreads) + 2e-3
    if name == "iterated":  # by lead 40, chaos makes 0.003 of the last bit of an input, and processors differ in that
        allowed[..., LEADS.index(40)] += 0.03
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    # After the break this one is far out of its range, and was pulled back into it wherever an init was missing.
    assert not (abs(found[:, 0::2] - means) > allowed)[: 1 if (version, name) == (3, "trend") else 2].any()
    if version == 1:  # what a short history costs is measured again, on a sample of other starts
        allowed += 0.17 * np.nan_to_num(spreads) * (name in ("nonlinear", "nudge", "long_leads", "long_record"))
    # After the break these observations are 40 deviations out, and a recent error now counts as at most 7.
    cases = slice(1 if version == 2 and name in ("auto", "trend", "store.zarr") else 2)
    assert not (abs(found[:, 1::2] - spreads) > allowed)[cases].any()


@pytest.mark.parametrize(("version", "name"), FILES)
def test_a_sample_forecasts_as_it_did(version, name):
    assert_same_moments(open_sample(version, name), version, name)


def slow_if_repeated(version, name):
    """Routine runs try a sample's products in the latest format that has it."""
    is_repeated = any(later > version and other == name for later, other in FILES)
    return pytest.param(version, name, marks=[pytest.mark.slow] * is_repeated)


@pytest.mark.parametrize(("version", "name"), [slow_if_repeated(*file) for file in FILES])
def test_a_sample_gives_every_product_as_it_did(version, name):
    model = open_sample(version, name)
    for product, found in pinned_products(model, pins(version)[f"{name} observed"], version).items():
        expected = pins(version)[f"{name} {product}"]
        np.testing.assert_array_equal(np.isfinite(found), np.isfinite(expected), product)
        known = np.isfinite(expected)
        found, expected = found[known], expected[known]
        scale = expected.std() + 1e-3
        if "members" in product or (name, product) in MENDED:  # other values may come, but of the same climate
            assert abs(found.mean() - expected.mean()) < scale, product
            assert 0.5 < (found.std() + 1e-3) / scale < 2, product
        elif name in OF_ENSEMBLES:
            assert rms(found - expected) < ENSEMBLE_TOLERANCE * scale + 0.05, product
        elif product in WITHOUT_PATHS:
            assert rms(found - expected) < TOLERANCE * scale, product
        else:  # other draws give a chance another value, by its sampling error, however little it varies
            sampling_error = np.sqrt(2 * 0.25 / 512) if product == "spell" else 0
            assert rms(found - expected) < SAMPLED_TOLERANCE * scale + sampling_error, product


def test_the_samples_of_the_current_format_hold_every_saved_class():
    manifests = [pack(open_sample(FORMAT_VERSION, name)._state)[0] for name in names_of(FORMAT_VERSION)]
    held = set(re.findall(r'"record":\["(\w+)"', "".join(manifests)))
    assert {name for name, cls in REGISTRY.items() if cls.__module__.startswith("xdiffcast")} == held


@pytest.mark.parametrize("name", ["guidance", "response", "river", "trend"])
def test_a_new_fit_forecasts_the_same_once_it_is_saved(name, tmp_path):
    make, fit = SAMPLES[name]
    model = fit(split(make(), -20)[0])
    model.save(tmp_path / "model.nc")
    observed = pins(3)[f"{name} observed"]
    loaded = xdiffcast.load(tmp_path / "model.nc")
    np.testing.assert_array_equal(pinned_forecasts(loaded, observed), pinned_forecasts(model, observed))


@pytest.mark.parametrize(("version", "name"), [(1, "nudge"), (1, "local"), (1, "trend"), (3, "response")])
def test_a_migrated_model_saves_as_it_is(version, name, tmp_path):
    open_sample(version, name).save(tmp_path / "model.nc")
    assert_same_moments(xdiffcast.load(tmp_path / "model.nc"), version, name)


@pytest.mark.parametrize(
    ("version", "name", "of_release"),
    [
        (1, "local", [0.178, 0.238, 0.403, 0.857]),
        (2, "hidden_noise", [0.241, 0.307, 0.507, 1.027]),
        (3, "local", [0.179, 0.239, 0.399, 0.859]),
    ],
)
def test_a_local_model_scores_no_worse_than_release_0_3_made_it(version, name, of_release):
    truth = xdiffcast.lorenz96(8, steps=2500, size=8, seed=5).isel(time=slice(1000, None))
    obs = truth.diffcast.observe(0.25, seed=2)
    forecast = open_sample(version, name).forecast(obs, leads=[1, 2, 4, 8], inits=obs.time[20:-10:3])
    assert (forecast.diffcast.verify(truth).u_crps < 1.02 * np.array(of_release)).all()
