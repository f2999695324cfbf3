"""Iterated kernels, and estimating the noise."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from benchmarks.records import lorenz63
from tests.support import field, red_noise, rms, series, split
from xdiffcast.modes.iterated.maps import MapSetting, Ridge, Series, gaussian
from xdiffcast.modes.iterated.search import PROMISING, find_stride, promise
from xdiffcast.transforms.noise_level import noise_variance


def henon(steps):
    values = [0.1, 0.1]
    for _ in range(steps + 100):
        values.append(1 - 1.4 * values[-1] ** 2 + 0.3 * values[-2])
    return np.array(values[-steps:])


def as_series(values):
    return Series(((values - values.mean()) / values.std())[:, None], np.ones(1), np.arange(len(values)))


@cache
def fitted():
    train, obs = split(series(henon(700)), 300)
    return train.diffcast.fit(), obs


def test_leaving_a_stretch_out_equals_fitting_without_it():
    data = as_series(henon(80) + 0.05 * red_noise(80, 0.0))
    ridge = Ridge(data, MapSetting(1, 2, 0.0, 1.0), 100, 100)
    kernel, targets = gaussian(ridge.map.centres, ridge.map.centres), data.values[ridge.rows + 1]
    penalty = np.median((targets - kernel @ ridge.map.coefficients) / ridge.map.coefficients)
    kept = (ridge.rows < 30) | (ridge.rows >= 40)
    slow = np.linalg.solve(kernel[np.ix_(kept, kept)] + penalty * np.eye(kept.sum()), targets[kept])
    np.testing.assert_allclose(
        kernel @ ridge.unseen(data.dates, np.array([30]), 10, 1)[0], kernel[:, kept] @ slow, atol=1e-4
    )


def test_chaos_is_forecast_sharply_and_fades_to_the_climatology():
    model, obs = fitted()
    forecast = model.forecast(obs.isel(time=slice(340)), leads=[1, 4, 8, 12, 60])
    scores = forecast.diffcast.verify(obs)
    assert scores.v_rmse[0] < 1e-3 and scores.v_rmse[1] < 0.02 and scores.v_rmse[-1] < 1.1 * obs.v.std()
    assert abs(forecast.v).max() < 1.6 and model.summary().iterated_weight > 0.9
    assert scores.v_spread[-1] == pytest.approx(scores.v_rmse[-1].item(), rel=0.15)
    inside = abs(forecast.v - obs.v.sel(time=forecast.valid_time)) < 2 * forecast.v_std
    assert (inside.mean("init") > 0.85).all()


def test_the_spread_knows_which_forecasts_will_fail():
    model, obs = fitted()
    forecast = model.forecast(obs.isel(time=slice(380)), leads=[12]).squeeze()
    errors = np.abs(forecast.v.values - obs.v.values[12:392])[np.argsort(forecast.v_std.values)]
    assert rms(errors[:120]) < 0.3 * rms(errors[-120:])


def test_members_agree_with_the_moments_and_nothing_depends_on_chunks_or_files(tmp_path):
    model, obs = fitted()
    asked = dict(leads=[2, 10, 20], inits=obs.time[[50, 90]])
    moments, members = model.forecast(obs, **asked), model.ensemble(obs, members=1000, seed=0, **asked).v
    assert (abs(members.mean("member") - moments.v) < 0.15 * moments.v_std).all()
    np.testing.assert_allclose(members.std("member"), moments.v_std, rtol=0.15)
    model.save(tmp_path / "model.nc")
    xr.testing.assert_allclose(
        xdiffcast.load(tmp_path / "model.nc").forecast(obs.chunk(time=33), **asked).compute(), moments, atol=1e-3
    )


def test_a_hole_leaves_the_blend_with_its_own_spread():
    model, obs = fitted()
    whole, broken = (
        model.forecast(o.isel(time=slice(50)), leads=[1]).isel(init=-1) for o in (obs, obs.where(obs.time != 348))
    )
    assert broken.v_std > 10 * whole.v_std and abs(broken.v - obs.v[50].item()) < 4 * broken.v_std


def test_a_finely_sampled_series_finds_its_stride():
    assert find_stride(as_series(np.sin(2 * np.pi * np.arange(3000) / 150))) == 11
    assert find_stride(as_series(red_noise(3000, 0.5))) == 1


def test_a_field_s_leading_modes_are_iterated():
    ds, x = field(330).drop_vars("time"), henon(331)
    ds["v"] = (
        0 * ds.v + xr.DataArray(x[1:], dims="time") * ds.lat / 60 + xr.DataArray(x[:-1], dims="time") * ds.lon / 50
    )
    train, obs = split(ds.assign_coords(time=range(330)), 250)
    assert train.diffcast.fit().forecast(obs, leads=[3]).diffcast.verify(obs).v_rmse < 0.02


@pytest.mark.parametrize("memory", [0.0, 0.7, 0.99])
def test_linear_records_do_not_pass_the_screen(memory):
    data = as_series(red_noise(1000, memory))
    assert promise(data, find_stride(data)) > PROMISING


@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (lambda: xdiffcast.circle(steps=5000, seed=4), 0.05),
        (lambda: xdiffcast.lorenz96(8, steps=3000, seed=4), 1.0),
        (lambda: series(red_noise(4000)), 0.2),
        (lambda: lorenz63(1500), 1.0),
    ],
)
def test_noise_is_estimated_and_none_is_found_in_clean_data(make, noise):
    truth = make()
    found = [
        ds.baseline.climatology(noise_variance="auto").summary().noise_variance
        for ds in (truth, truth.diffcast.observe(noise, seed=1))
    ]
    assert (found[0] < 0.05 * noise).all()
    np.testing.assert_allclose(found[1], noise, rtol=0.2)


def test_a_chaotic_map_s_flat_spectrum_is_not_noise():
    assert noise_variance(henon(1000)[:, None] - 0.25) < 1e-4


@pytest.mark.slow
def test_lost_paths_are_given_up_and_members_stay_near_the_attractor():
    truth = lorenz63(1200)
    train, obs = split(truth.diffcast.observe(0.1, seed=0), 600)
    model = train.diffcast.fit(noise_variance=0.1, horizon=12)
    assert model.forecast(obs, leads=[40]).diffcast.verify(truth).x_rmse.item() < 1.06 * truth.x.std()
    members = model.ensemble(obs, leads=[10, 20, 30], members=100, inits=obs.time[::20], seed=0)
    assert abs(members.x).max() < 2 * abs(truth.x).max()
