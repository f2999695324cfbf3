import numpy as np
import pytest
import scipy.signal
import xarray as xr

import xdiffcast
from tests.support import field, kalman_filter, red_noise, rms, series, split
from xdiffcast.core.series import Track
from xdiffcast.forecaster import Problem
from xdiffcast.modes.baselines.spekf import Parameters, Spekf, exact_moments
from xdiffcast.modes.baselines.stochastic import companion, fit_oscillator, stable_companion


def test_persistence_repeats_the_whole_field():
    train, test = split(field(150), 120)
    forecast = train.baseline.persistence().forecast(test, leads=3)
    np.testing.assert_allclose(forecast.v.sel(lead=3), test.v)


def test_naive_spreads_have_their_closed_forms():
    ds = series(red_noise(20000, 0.8))
    expected = np.sqrt(2 * (1 - 0.8 ** np.arange(5)))
    np.testing.assert_allclose(ds.baseline.persistence().forecast(leads=4).v_std[0], expected, rtol=0.03)
    climate = ds.diffcast.observe(0.5, seed=0).baseline.climatology(noise_variance=0.5).forecast(leads=1)
    np.testing.assert_allclose([climate.v[0], climate.v_std[0]], [[0, 0], [1, 1]], atol=0.05)


@pytest.mark.parametrize(("estimator", "tolerance"), [("fit", 0.015), ("integral", 0.04)])
def test_msm_recovers_a_rotating_process_through_noise(estimator, tolerance):
    rng, rate = np.random.default_rng(0), -0.15 + 0.4j
    u = scipy.signal.lfilter([1], [1, -np.exp(rate)], rng.standard_normal((30000, 2)).view(complex), axis=0)
    observed = u.view(float) + rng.standard_normal((30000, 2))
    fitted = fit_oscillator(Problem(Track(observed), np.ones(2), np.array([2]), np.ones(2), None), estimator)
    assert abs(fitted.rate - rate) < tolerance
    assert fitted.variance * fitted.scale[0] ** 2 == pytest.approx(1 / (1 - np.exp(-0.3)), rel=0.05)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("msm", 0.03), ("lim", 0.03), ("linear", 0.04), ("ar3", 0.12), ("spekf", 0.15)]
)
def test_baselines_filter_red_noise_as_kalman_does(name, tolerance):
    train, obs = split(series(red_noise(8300)).diffcast.observe(0.3, seed=1), 8000)
    obs = obs.where((obs.time < 8100) | (obs.time > 8103))
    mean, variance = kalman_filter(obs.v.values, 0.9, 0.3)
    analysis = getattr(train.baseline, name)(noise_variance=0.3).filter(obs)
    assert rms((analysis.v - mean)[20:]) < tolerance
    assert rms((analysis.v_std - np.sqrt(variance))[20:]) < tolerance


def test_ar3_is_consistent_to_second_order():
    rate = -0.01 + 0.02j
    assert np.abs(np.linalg.eigvals(companion(rate, 1.3 + 0.2j)) - np.exp(rate)).min() < 3 * abs(rate) ** 3


@pytest.mark.parametrize(("degrees", "largest"), [(0, 2.0), (30, 1.905), (-60, 1.607), (85, 1.106)])
def test_ar3_is_stable_as_far_as_it_can_be(degrees, largest):
    ray = complex(-np.cos(np.radians(degrees)), np.sin(np.radians(degrees)))
    assert np.abs(np.linalg.eigvals(stable_companion(0.95 * largest * ray))).max() < 1
    assert stable_companion(1.15 * largest * ray) is None


def test_ar3_falls_back_with_a_warning():
    noise = series(red_noise(500, 0.0))
    with pytest.warns(xdiffcast.DataWarning, match="mode 0 of 'v'.*MSM"):
        assert noise.baseline.ar3().summary().method.item() == "msm"


@pytest.mark.parametrize("name", ["lim", "linear"])
def test_linear_models_learn_coupled_dynamics(name):
    matrix, rng, states = np.array([[0.8, 0.45], [-0.45, 0.8]]), np.random.default_rng(0), [np.zeros(2)]
    for _ in range(4000):
        states.append(matrix @ states[-1] + rng.standard_normal(2))
    ds = xr.Dataset({name: ("time", column) for name, column in zip("ab", np.transpose(states))}, {"time": range(4001)})
    train, test = split(ds, 3800)
    forecast = getattr(train.baseline, name)().forecast(test, leads=[3])
    assert rms(forecast.a[:, 0] - (np.array(states[3800:]) @ np.linalg.matrix_power(matrix, 3).T)[:, 0]) < 0.15
    # The linear model's spread follows recent errors, so it is judged over the whole record.
    spread = getattr(train.baseline, name)().forecast(ds, leads=[3]).a_std[100:]
    assert rms(spread) == pytest.approx(np.sqrt(1 + 0.8425 + 0.8425**2), rel=0.05)


START = np.array([[1, 0.5, 0.3, -0.2, 0.8]]), 0.1 * np.eye(5)[None] + 0.05


def test_spekf_moments_match_the_reference_vector():
    mean, covariance = exact_moments(Parameters(1, 2, 0.5, 0.4, 1, 0.6, 0.5, 0.6, 0.2, 0.1), *START, 1.0, nodes=32)
    np.testing.assert_allclose(mean[0], [-0.17983, 0.47614, 0.40543, 0.04775, 0.87869], atol=1e-5)
    np.testing.assert_allclose(covariance[0, 0], [0.20233, -0.04273, 0.08480, -0.06863, 0.02073], atol=5e-5)
    np.testing.assert_allclose(np.diag(covariance[0]), [0.20233, 0.18620, 0.17087, 0.21173, 0.28275], atol=5e-5)


def test_spekf_moments_match_monte_carlo():
    p, rng = Parameters(1, 2, 0.5, 0.4, 1, 0.6, 0.5, 0.6), np.random.default_rng(0)
    start = rng.multivariate_normal(START[0][0], START[1][0], 60000)
    u, b, gamma, dt = start[:, 0] + 1j * start[:, 1], start[:, 2] + 1j * start[:, 3], start[:, 4], 0.01
    for _ in range(100):
        perturbations = np.sqrt(dt / 2) * rng.standard_normal((3, len(u), 2)).view(complex)[..., 0]
        u = u * np.exp((2j - gamma) * dt) + b * dt + 0.5 * perturbations[0]
        b = b * np.exp((1j - 0.4) * dt) + 0.6 * perturbations[1]
        gamma = gamma - 0.5 * (gamma - 1) * dt + 0.6 * np.sqrt(2) * perturbations[2].real
    mean, covariance = exact_moments(p, *START, 1.0)
    simulated = Spekf(np.zeros(2), np.ones(2), np.zeros(2), p, 10).simulate(start, rng)
    for samples in (np.column_stack([u.real, u.imag, b.real, b.imag, gamma]), simulated):
        np.testing.assert_allclose(samples.mean(0), mean[0], atol=0.01)
        np.testing.assert_allclose(np.cov(samples.T), covariance[0], atol=0.01)


def test_an_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="'lags'"):
        field().baseline.msm(lags=3)
