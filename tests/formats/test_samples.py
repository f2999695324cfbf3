"""A model saved by a release gives the same forecast in every later one."""

import numpy as np
import pytest

from tests.formats.samples import FOLDER, SAMPLES, open_sample, pinned_forecasts
from tests.kinds import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_give_their_outlooks(kind):
    model = open_sample(1, kind)
    with np.load(FOLDER / "v1" / "forecasts.npz") as expected:
        # Chaos amplifies rounding in the ensemble filters' long spin-up.
        tolerance = 0.5 if kind == "perfect" else 5e-3
        np.testing.assert_allclose(model.forecast(leads=2).to_array(), expected[kind], rtol=0, atol=tolerance)
    assert model.ensemble(leads=1, members=2).sizes["member"] == 2 and model.summary().sizes["mode"]


@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "stations"])
def test_samples_still_give_their_hindcasts(name, version):
    with np.load(FOLDER / f"v{version}" / "hindcasts.npz") as pinned:
        found, expected = pinned_forecasts(open_sample(version, name), pinned[f"{name} observed"]), pinned[name]
    if name == "perfect":  # only the short leads from a fresh start are free of amplified rounding
        found, expected = found[1, :, :, :4], expected[1, :, :, :4]
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.02 if name in ("perfect", "local") else 2e-3)
