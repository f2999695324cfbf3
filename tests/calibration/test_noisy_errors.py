"""Noise in the observations that judge a forecast is not taken for a pattern in its errors."""

import numpy as np
import pytest
import scipy.stats

from xdiffcast.calibration.correlation import variance_ratio
from xdiffcast.calibration.learning import HeldOutErrors, learn
from xdiffcast.core.noise import blur, expected_of_truth

ROWS, SITES = 160, 40


def learnt_from(variance, noise, seed, rows=ROWS):
    """``variance`` (month, site) is the true one, and the forecaster believes in 1."""
    dates, variance = np.arange(rows), np.broadcast_to(variance, (12, SITES))
    errors = np.random.default_rng(seed).standard_normal((rows, SITES)) * np.sqrt(variance[dates % 12] + noise)
    part = HeldOutErrors(1, dates, dates, np.ones(errors.shape, bool), errors, np.ones(errors.shape, "f4"))
    return learn([part], np.zeros(SITES), noise, None, [12.0])


@pytest.mark.parametrize("noise", [8, 30])
@pytest.mark.parametrize("seed", range(5))
def test_cells_and_seasons_that_are_alike_get_the_same_spread(noise, seed):
    learnt = learnt_from(1.0, noise, seed)
    assert np.log(learnt.gain).std() < 0.15
    assert np.log(learnt.seasons[0].factors).std() < 0.2


def test_real_patterns_show_through_the_noise():
    by_site, by_month = np.geomspace(0.4, 2, SITES), 1 + 0.6 * np.cos(2 * np.pi * np.arange(12) / 12)
    learnt = learnt_from(np.outer(by_month, by_site), 1.0, 0, rows=2400)
    issued = learnt.mode_scale[0] * learnt.gain[0] * learnt.seasons[0].factors[0]
    assert np.log(issued / np.outer(by_month, by_site)).std() < 0.12


@pytest.mark.parametrize("seed", range(5))
def test_noise_does_not_pass_for_a_correlation_between_modes(seed):
    rng, noise = np.random.default_rng(seed), np.full(8, 30.0)
    patterns, errors = np.linalg.qr(rng.standard_normal((8, 8)))[0], rng.standard_normal((600, 8)) * np.sqrt(1 + noise)
    assert np.log(variance_ratio(errors, noise, lambda e: e @ patterns, lambda v: v @ patterns**2)).std() < 0.25


def test_the_blur_is_the_added_sampling_variance():
    signal, noise = np.random.default_rng(0).standard_normal((2, 20000, 50)) * np.sqrt([2.0, 3.0])[:, None, None]
    noisy, clean = (((values**2).mean(axis=1) / 2).var() for values in (signal + noise, signal))
    assert blur(np.array(2.0), 3.0, 50) == pytest.approx(noisy - clean, rel=0.03)


@pytest.mark.parametrize("squares", [500.0, 600.0, 650.0, 2000.0])
def test_an_error_hidden_by_noise_is_the_mean_of_a_truncated_normal(squares):
    excess, deviation = squares - 3 * 200, 3 * np.sqrt(2 * 200)
    expected = scipy.stats.truncnorm.mean(-excess / deviation, np.inf, excess, deviation)
    assert expected_of_truth(squares, 3.0, 200) == pytest.approx(expected)


def test_far_less_noise_than_was_declared_leaves_a_finite_error():
    assert 0 < expected_of_truth(1e-3, 5.0, 10**6) <= 1e-3
    assert expected_of_truth(1e9, 1e-9, 10**6) == pytest.approx(1e9)
