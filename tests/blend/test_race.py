"""Candidates that cannot win are not run, and those that can are."""

import numpy as np
import pytest
import xarray as xr

from tests.support import red_noise, series
from xdiffcast.modes.blend.designs import KernelDesign, LinearDesign, Training
from xdiffcast.modes.blend.validation import Validation
from xdiffcast.stats.splits import Folds


@pytest.fixture
def tried(monkeypatch):
    designs, run = [], Validation.run
    monkeypatch.setattr(Validation, "run", lambda self, one, *rest: designs.append(one) or run(self, one, *rest))
    return designs


def longest_coupled(designs):
    return max(one.span for one in designs if isinstance(one, LinearDesign) and len(one.own_edges) == 1)


def test_a_large_group_looks_further_back_only_while_that_helps(tried):
    values = red_noise((700, 20), 0.6) * np.linspace(2, 1, 20)
    xr.DataArray(values, dims=["time", "station"], name="v").baseline.linear()
    assert longest_coupled(tried) == 4

    tried.clear()
    values[:, 10:] += 1.5 * sum(np.roll(values[:, :10], lag, axis=0) for lag in range(3, 15)) / 6
    xr.DataArray(values, dims=["time", "station"], name="v").baseline.linear()
    assert longest_coupled(tried) >= 16


def test_large_kernels_are_not_tried_where_small_ones_resolve_the_dynamics(tried):
    values, shocks = np.zeros(2500), red_noise(2500, 0.0)
    for step in range(1, len(values)):
        values[step] = 1.5 * np.cos(values[step - 1]) + shocks[step]
    model = series(values).diffcast.fit(lags=1)
    assert {one.feature_count(1) for one in tried if isinstance(one, KernelDesign)} == {160, 400}
    assert model.summary().nonlinear_weight.item() > 0.5


def test_a_penalty_that_drops_out_was_right_up_to_its_reach():
    values = red_noise((200, 16), 0.8).astype("f4")
    validation = Validation(Training(values, None, 0.0), Folds.cut(np.ones(200, bool)), 12, 4, np.ones(16) / 16)
    design, penalties = LinearDesign(np.arange(13), *[np.zeros(n, int) for n in (1, 0, 0)]), [1e-4, 0.01, 0.3, 10.0]
    trials = validation.run(design, penalties)
    assert min(trial.candidate.max_lead for trial in trials) < validation.leads[-1]
    for trial in trials:
        (alone,), within = (
            validation.run(design, [trial.candidate.penalty]),
            validation.leads <= trial.candidate.max_lead,
        )
        np.testing.assert_allclose(trial.errors[within], alone.errors[within], atol=1e-6)
        np.testing.assert_array_equal(trial.errors[~within], validation.climatology().errors[~within])
