"""The spread is that of the error, out of sample."""

import warnings

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import xdiffcast
from tests.support import assert_same_values, dates, field, red_noise, rms, series, split


def record(values, *dims, time=None):
    return xr.Dataset({"v": (("time", *dims), values)}, {"time": np.arange(len(values)) if time is None else time})


def spread_over_error(model, ds, train, leads):
    skill = model.forecast(ds.isel(time=slice(train, None)), leads=leads).diffcast.verify(ds)
    return (skill.v_spread / skill.v_rmse).values


@pytest.mark.parametrize("modes", [100, 1.0, 0.999999])
@pytest.mark.parametrize("fit", [lambda ds, **o: ds.diffcast.fit(**o), lambda ds, **o: ds.baseline.lim(**o)])
@pytest.mark.filterwarnings("ignore:.*hold only")
def test_more_modes_than_the_record_can_show(fit, modes):
    ds = record(red_noise((90, 120), 0.6) + 2 * red_noise(90, 0.9, 3)[:, None], "cell")
    skill = (
        fit(ds.isel(time=slice(60)), modes=modes).forecast(ds.isel(time=slice(60, None)), leads=[1]).diffcast.verify(ds)
    )
    assert skill.v_rmse.item() < 0.8 * ds.v.std()


def test_cells_that_were_twins_in_training_may_part():
    values = red_noise((260, 3))
    values[:200, 2] = values[:200, 1]
    model = record(values[:200], "cell").diffcast.fit(modes=3)
    assert rms(model.forecast(record(values, "cell").isel(time=slice(200, -1)), leads=[1]).v[:, 0] - values[201:]) < 1


@pytest.mark.slow
def test_members_that_share_their_weather_do_not_validate_each_other():
    members = red_noise(200, 0) + 0.05 * red_noise((200, 4), 0, 1).T
    model = xr.Dataset({"v": (("member", "time"), members)}, {"time": np.arange(200)}).diffcast.fit()
    later = series(red_noise(600, 0, 5), np.arange(200, 800))
    assert spread_over_error(model, later, 0, [1]) == pytest.approx(1, abs=0.12)
    assert model.summary().verdict.item() == "no skill"


@pytest.mark.parametrize("method", ["auto", "landmark"])
def test_a_standing_wave_has_its_spread_at_its_crests(method):
    values = red_noise(600, 0.7)[:, None] * np.cos(np.pi * np.arange(8) / 4) + 0.05 * red_noise((600, 8), 0, 1)
    spread = record(values, "x").diffcast.fit(method=method, periodic="x", coupling="none").forecast(leads=[100]).v_std
    np.testing.assert_allclose(spread[0, 0], values.std(axis=0), atol=0.1)


@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_the_spread_follows_each_cells_own_season_at_every_lead(memory):
    deviation = 1 + 0.7 * np.cos(np.pi * np.arange(636)[:, None] / 6 + np.pi * np.arange(6) / 3)
    model = record((deviation * red_noise((636, 6), memory))[:600], "cell", time=dates(600)).diffcast.fit()
    ratio = model.forecast(leads=range(13, 37)).v_std[0] / deviation[612:]
    assert rms(np.log(ratio)) < 0.15


def test_the_spread_follows_the_time_of_day():
    deviation = 1 + 0.6 * np.cos(2 * np.pi * np.arange(1448) / 24)
    model = series((deviation * red_noise(1448, 0))[:1400], dates(1400, "h")).diffcast.fit()
    np.testing.assert_allclose(model.forecast(leads=range(1, 49)).v_std[0], deviation[1400:], rtol=0.25)


def test_a_steady_record_gets_no_seasons():
    spread = (
        record(red_noise((480, 12), 0.3), "cell", time=dates(480)).diffcast.fit().forecast(leads=range(6, 18)).v_std
    )
    assert np.log(spread[0]).std("lead").mean() < 0.04


@pytest.mark.parametrize("name", ["linear", "msm"])
@pytest.mark.slow
def test_a_trends_error_grows_with_the_lead(name):
    errors, spreads = [], []
    for seed in range(30):
        values = red_noise(420, 0.9, seed)
        forecast = getattr(series(values[:120]).baseline, name)(trend=True).forecast(leads=[24, 300])
        errors.append(forecast.v[0] - values[[143, 419]])
        spreads.append(forecast.v_std[0])
    np.testing.assert_allclose(np.sqrt(np.square(spreads).mean(axis=0) / np.square(errors).mean(axis=0)), 1, atol=0.33)


def test_the_climatologys_own_error_is_in_the_spread():
    cycle = 3 * (np.arange(300) % 12 == 0)[:, None] + np.arange(300)[:, None] % 12
    ds = record(red_noise((300, 40), 0) + cycle, "cell", time=dates(300))
    model = ds.isel(time=slice(48)).diffcast.fit()
    # Four years leave each month's mean a variance of 1/4, and their own anomalies one of only 3/4.
    assert rms(model.forecast(leads=range(1, 13)).v_std) == pytest.approx(np.sqrt(1.25), rel=0.07)


@pytest.mark.parametrize("name", ["climatology", "lim", "linear"])
def test_what_the_eofs_leave_out_is_counted_once(name):
    ds = record(red_noise((500, 300), 0.8), "cell")
    model = getattr(ds.isel(time=slice(250)).baseline, name)()
    assert spread_over_error(model, ds, 250, [20]) == pytest.approx(1, abs=0.07)


def test_the_order_of_variables_is_irrelevant():
    a, b = red_noise(48, 0.5) + 15.0 * (np.arange(48) % 12 == 0), red_noise(48, 0.8, 1)
    ds = xr.Dataset({"a": ("time", a), "b": ("time", b)}, {"time": dates(48)})
    assert_same_values(*(ds[list(order)].diffcast.fit().forecast(leads=2) for order in ("ab", "ba")), 0.02)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_the_spread_follows_recent_errors_where_they_change(factor):
    values = red_noise((900, 8), 0.6)
    values[500:, :4] *= factor
    ds = record(values, "cell", time=dates(900))
    forecast = ds.isel(time=slice(500)).diffcast.fit().forecast(ds.isel(time=slice(500, None)), leads=[1, 12])
    expected = np.outer([0.8, 1], [factor, 1]).repeat(4, axis=1)
    np.testing.assert_allclose(forecast.v_std[0], expected[:, [7] * 8], rtol=0.2)
    np.testing.assert_allclose(forecast.v_std[-100:].mean("init"), expected, rtol=0.3)


def smooth_field(steps):
    values = scipy.ndimage.gaussian_filter(red_noise((steps, 24, 24), 0.8), (0, 1.5, 1.5), mode="wrap")
    return record(values / values.std(), "y", "x")


@pytest.mark.parametrize("name", ["linear", "climatology"])
def test_members_are_right_for_area_and_time_means(name):
    ds = smooth_field(1100)
    model = getattr(ds.isel(time=slice(700)).baseline, name)(modes=8)
    members = model.ensemble(
        ds.isel(time=slice(700, None)), leads=range(1, 7), members=30, inits=ds.time[700:-6:4], seed=0
    ).v
    errors = members - ds.v.sel(time=members.valid_time).drop_vars("time")
    for means in (
        errors,
        errors.coarsen(x=4, y=4).mean(),
        errors.mean("lead"),
        errors.coarsen(x=8, y=8).mean().mean("lead"),
    ):
        error = rms(means.mean("member")) / np.sqrt(1 + 1 / 30)
        assert rms(means.std("member", ddof=1)) == pytest.approx(error, rel=0.12)


@pytest.mark.parametrize("name", ["climatology", "msm", "linear"])
def test_members_and_moments_agree_in_every_cell(name):
    values = (1 + 0.8 * np.cos(np.arange(8) * np.pi / 4)) * red_noise((800, 8), 0.6)
    model = getattr(record(values, "x").baseline, name)(periodic="x")
    members = model.ensemble(leads=[3], members=4000, seed=0).v.std("member")
    np.testing.assert_allclose(members, model.forecast(leads=[3]).v_std, rtol=0.1, atol=0.03)


@pytest.mark.parametrize("pattern", [[1, 0, -1, 0], [1, -1, 1, -1]])
def test_a_lone_observation_gets_the_gain_of_its_noise(pattern):
    values = red_noise((1500, 4), 0.8) + red_noise((1500, 4), 0, 1)
    model = record(values, "x").baseline.linear(periodic="x", noise_variance=1.0)
    analysis = model.filter(record([values.mean(axis=0) + pattern], "x", time=[5000])).v[0]
    np.testing.assert_allclose(analysis - values.mean(axis=0), 0.5 * np.array(pattern), atol=0.08)


def test_inits_in_the_training_period_warn():
    train, test = split(ds := field(130), 120)
    model = train.baseline.lim(modes=2)
    with pytest.warns(xdiffcast.DataWarning, match=r"119 inits.*backtest"):
        model.forecast(ds, leads=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.forecast(ds, leads=1, inits=ds.time[119:]), model.forecast(test, leads=1), model.filter(ds)


def test_a_dropout_is_the_same_however_it_arrives(monkeypatch):
    train, obs = split(field(140), 120)
    model = train.baseline.linear(modes=3)
    obs.v[-3:, 0, 0] = np.nan
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 2 * 20)
    with pytest.warns(xdiffcast.DataWarning, match="scattered"):
        whole, lazy = model.forecast(obs, leads=1), model.forecast(obs.chunk(time=2), leads=1).compute()
        running = model.start(obs.isel(time=slice(-3))).update(obs.isel(time=slice(-3, None))).forecast(leads=1)
    assert_same_values(whole, lazy, 1e-5)
    assert_same_values(whole.isel(init=[-1]), running, 1e-5)


@pytest.mark.parametrize("method", ["landmark", "exact"])
def test_a_horizon_has_validation_choose_the_lags(method):
    wave = series(np.sin(0.3 * np.arange(400)) + 0.7 * red_noise(400, 0))
    assert wave.diffcast.fit(method=method, horizon=10).summary().lags.item() > 4
    assert series(red_noise(400)).diffcast.fit(method=method, horizon=2).summary().lags.item() < 4


def test_the_summary_says_what_was_kept_and_not_what_was_asked():
    summary = series(red_noise(200)).diffcast.fit(n_basis=25).summary()
    assert summary.n_basis.item() == 25 * (summary.nonlinear_weight.item() > 0)


@pytest.mark.parametrize("seed", range(8))
def test_situations_do_not_count_the_seasons_a_second_time(seed):
    deviation = 1 + 0.8 * np.cos(np.arange(612) * np.pi / 6)
    ds = series(deviation[:600] * red_noise(600, 0.0, seed), dates(600))
    model = ds.diffcast.fit()
    assert model._state.groups[0].forecaster.analogues is None
    misfit = np.log(model.forecast(leads=range(1, 13)).v_std[0] / deviation[600:])
    # Fifty years give each month's deviation to a tenth.
    assert np.sqrt(np.mean(misfit**2)) < 0.2
