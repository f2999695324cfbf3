from functools import cache

import numpy as np
import pytest

import xdiffcast
from tests.support import kalman_filter, red_noise, rms, series, split

MEMORY, NOISE = 0.9, 0.3


@cache
def ornstein_uhlenbeck(method):
    train, test = split(series(red_noise(2900, MEMORY)), 2500)
    options = dict(lags=0, n_basis=40) if method != "auto" else {}
    # The blend learns from noisy data; the paper's filter is exact only for a basis of clean states.
    train = train.diffcast.observe(NOISE * (method == "auto"), seed=2)
    return train.diffcast.fit(method=method, noise_variance=NOISE, **options), test.diffcast.observe(NOISE, seed=1)


@pytest.mark.parametrize("method", ["exact", "landmark", "auto"])
def test_filter_and_forecast_agree_with_kalman(method):
    model, obs = ornstein_uhlenbeck(method)
    obs = obs.where((obs.time < 2700) | (obs.time > 2704))
    mean, variance = (moment[20:] for moment in kalman_filter(obs.v.values, MEMORY, NOISE))
    forecast = model.forecast(obs, leads=[0, 1, 5]).isel(init=slice(20, None))
    for lead in (0, 1, 5):
        decay = MEMORY**lead
        assert rms(forecast.v.sel(lead=lead) - decay * mean) < 0.12
        assert rms(forecast.v_std.sel(lead=lead) / np.sqrt(decay**2 * (variance - 1) + 1) - 1) < 0.1
    np.testing.assert_allclose(model.filter(obs).v[20:], forecast.v.sel(lead=0), atol=1e-4)


def test_streams_match_one_unbroken_filter():
    model, obs = ornstein_uhlenbeck("landmark")
    running = model.start()
    stepwise = [running.update(obs.isel(time=[i])).forecast(leads=0).v.item() for i in range(150)]
    np.testing.assert_allclose(model.filter(obs).v[:150], stepwise, atol=5e-3)


def test_a_callers_likelihood_replaces_the_gaussian():
    model, obs = ornstein_uhlenbeck("landmark")

    def wide(observed, state):
        return -((observed - state) ** 2).sum(-1) / (2 * 2.0)

    mean, _ = kalman_filter(obs.v.values, MEMORY, 2.0)
    assert rms(model.filter(obs, log_likelihood=wide).v[30:] - mean[30:]) < 0.08
    assert rms(model.filter(obs).v[30:] - mean[30:]) > 0.2
    with pytest.raises(ValueError, match=r"mode 0 of 'v'.*sum over the last axis"):
        model.filter(obs, log_likelihood=lambda observed, state: observed - state)
    with pytest.raises(ValueError, match="method='landmark'"):
        ornstein_uhlenbeck("auto")[0].filter(obs, log_likelihood=wide)


@pytest.mark.parametrize("method", ["exact", "landmark"])
def test_a_callers_initial_density_evolves_as_in_closed_form(method):
    model, _ = ornstein_uhlenbeck(method)
    forecast = model.forecast(leads=[0, 4], initial_density=lambda x: np.exp(-((x[:, 0] - 1) ** 2) / (2 * 0.16)))
    decay = MEMORY ** np.array([0, 4])
    np.testing.assert_allclose(forecast.v[0], decay, atol=0.12)
    np.testing.assert_allclose(forecast.v_std[0], np.sqrt(1 - 0.84 * decay**2), atol=0.06)


@pytest.mark.slow
def test_lags_beat_none_on_the_noisy_circle():
    truth = xdiffcast.circle(steps=7000, seed=0)
    train, test = split(truth.diffcast.observe(0.05, seed=1), 5000)

    def error(rows, **options):
        model = train.isel(time=slice(-rows, None)).diffcast.fit(coupling="joint", noise_variance=0.05, **options)
        skill = model.forecast(test, leads=[8]).diffcast.verify(truth)
        return float(np.hypot(skill.x_rmse, skill.y_rmse)[0])

    assert error(2500, method="exact", lags=4, n_basis=400) == pytest.approx(0.37, abs=0.03)
    assert error(2500, method="exact", lags=0, n_basis=400) == pytest.approx(0.50, abs=0.04)
    assert error(5000, method="landmark", lags=4) < 0.38


def test_lorenz96_mode_8_has_the_published_errors():
    truth = xdiffcast.lorenz96(6, steps=9000, seed=0)
    train, test = split(truth.diffcast.observe(1.0, seed=1), 5000)
    model = train.diffcast.fit(method="landmark", modes=[8], noise_variance=1.0)
    modes = model.forecast(test, leads=[0, 2, 4, 8, 16, 32]).diffcast.to_modes(modes=[8])
    skill = modes.diffcast.verify(truth.diffcast.to_modes())
    np.testing.assert_allclose(skill.u_rmse, [0.139, 0.272, 0.334, 0.396, 0.500, 0.634], rtol=0.08)


@pytest.mark.parametrize("method", ["exact", "landmark"])
def test_a_far_observation_warns_and_the_filter_recovers(method):
    model, obs = ornstein_uhlenbeck(method)
    with pytest.warns(xdiffcast.DataWarning, match="outside the range"):
        analysis = model.filter(obs.where(obs.time != 2600, 1e7))
    assert np.isfinite(analysis.to_dataarray()).all()
    np.testing.assert_allclose(analysis.v[140:], model.filter(obs).v[140:], atol=0.01)
