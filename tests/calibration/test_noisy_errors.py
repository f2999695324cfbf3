"""Noise in the observations that judge a forecast is not taken for a pattern in its errors."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

from tests.support import red_noise, split
from xdiffcast.calibration.correlation import variance_ratio
from xdiffcast.calibration.learning import HeldOutErrors, learn
from xdiffcast.calibration.leftover import without_noise
from xdiffcast.stats.noise import expected_less_noise, relative_sampling_variance

ROWS, CELLS = 160, 40


def learnt_from(variance, noise, seed, rows=ROWS):
    """``variance`` (month, cell) is the true one, and the forecaster believes in 1."""
    dates, variance = np.arange(rows), np.broadcast_to(variance, (12, CELLS))
    errors = np.random.default_rng(seed).standard_normal((rows, CELLS)) * np.sqrt(variance[dates % 12] + noise)
    part = HeldOutErrors(1, dates, dates, np.ones(errors.shape, bool), errors, np.ones(errors.shape, "f4"))
    return learn([part], np.zeros(CELLS), noise, None, [12.0])


@pytest.mark.parametrize("noise", [8, 30])
@pytest.mark.parametrize("seed", range(5))
def test_cells_and_seasons_that_are_alike_get_the_same_spread(noise, seed):
    statistics = learnt_from(1.0, noise, seed)
    assert np.log(statistics.gain).std() < 0.15
    assert np.log(statistics.seasons[0].factors).std() < 0.2


def test_real_patterns_show_through_the_noise():
    by_cell, by_month = np.geomspace(0.4, 2, CELLS), 1 + 0.6 * np.cos(2 * np.pi * np.arange(12) / 12)
    statistics = learnt_from(np.outer(by_month, by_cell), 1.0, 0, rows=2400)
    issued = statistics.mode_scale[0] * statistics.gain[0] * statistics.seasons[0].factors[0]
    assert np.log(issued / np.outer(by_month, by_cell)).std() < 0.12


@pytest.mark.parametrize("seed", range(5))
def test_noise_does_not_pass_for_a_correlation_between_modes(seed):
    rng, noise = np.random.default_rng(seed), np.full(8, 30.0)
    patterns, errors = np.linalg.qr(rng.standard_normal((8, 8)))[0], rng.standard_normal((600, 8)) * np.sqrt(1 + noise)
    assert np.log(variance_ratio(errors, noise, lambda e: e @ patterns, lambda v: v @ patterns**2)).std() < 0.25


def test_the_blur_is_the_added_sampling_variance():
    signal, noise = np.random.default_rng(0).standard_normal((2, 20000, 50)) * np.sqrt([2.0, 3.0])[:, None, None]
    noisy, clean = (((values**2).mean(axis=1) / 2).var() for values in (signal + noise, signal))
    assert relative_sampling_variance(np.array(2.0), 3.0, 50) == pytest.approx(noisy - clean, rel=0.03)


@pytest.mark.parametrize("squares", [500.0, 600.0, 650.0, 2000.0])
def test_an_error_hidden_by_noise_is_the_mean_of_a_truncated_normal(squares):
    excess, deviation = squares - 3 * 200, 3 * np.sqrt(2 * 200)
    expected = scipy.stats.truncnorm.mean(-excess / deviation, np.inf, excess, deviation)
    assert expected_less_noise(squares, 3.0, 200) == pytest.approx(expected)


def test_far_less_noise_than_was_declared_leaves_a_finite_error():
    assert 0 < expected_less_noise(1e-3, 5.0, 10**6) <= 1e-3
    assert expected_less_noise(1e9, 1e-9, 10**6) == pytest.approx(1e9)


@pytest.mark.parametrize("unevenness", [0, 1])
def test_the_leftover_is_nearer_the_truth_than_a_plain_difference_and_never_zero(unevenness):
    rng = np.random.default_rng(0)
    true = 0.1 * np.exp(unevenness * rng.standard_normal(300))
    seen = (true + 1.5) * rng.chisquare(400, 300) / 400
    found = without_noise(np.append(seen, 0), np.full(301, 1.5), np.full(301, 400))
    assert found[-1] == 0 and found[:-1].min() > 0.02
    ours, plain = (np.std(np.sqrt(v) - np.sqrt(true)) for v in (found[:-1], np.maximum(seen - 1.5, 0)))
    assert ours < 0.85 * plain


def three_patterns(periodic):
    patterns = np.random.default_rng(1).standard_normal((3, 20, 10)) / 6
    if periodic:
        patterns = patterns[:, :, :1] * np.cos(2 * np.pi * np.arange(1, 4)[:, None, None] * np.arange(16) / 16)
    values = np.tensordot(red_noise((700, 3), 0.9), patterns, 1)
    return xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": np.arange(700)})


@pytest.mark.parametrize("periodic", [None, "x"])
def test_eofs_of_the_noise_are_left_out_and_the_analysis_beats_the_forecast(periodic):
    truth = three_patterns(periodic)
    train, test = split(truth.diffcast.observe(1.0, seed=2), 300)
    model = train.baseline.linear(noise_variance=1.0, periodic=periodic)
    skill = model.forecast(test, leads=[0, 1]).diffcast.verify(truth)
    assert 3 <= model.summary().sizes["mode"] <= 5
    assert skill.v_rmse[0] < skill.v_rmse[1]
    np.testing.assert_allclose(skill.v_spread, skill.v_rmse, rtol=0.25)


def test_the_noise_that_many_modes_let_through_is_in_the_spread():
    truth = three_patterns(None)
    train, test = split(truth.diffcast.observe(1.0, seed=2), 300)
    skill = train.baseline.linear(noise_variance=1.0, modes=40).forecast(test, leads=[0]).diffcast.verify(truth)
    np.testing.assert_allclose(skill.v_spread, skill.v_rmse, rtol=0.25)


@pytest.mark.parametrize("points", [6, 15, 40])
def test_rounding_in_the_noise_does_not_make_complete_modes_leave_something_out(points):
    ring = xr.Dataset({"v": (("time", "x"), red_noise((200, points)))}, {"time": np.arange(200)})
    (variable,) = ring.baseline.climatology(noise_variance=0.3, periodic="x")._state.variables
    assert not variable.calibration.leftover.variance.any()
