"""Predictors and forcing, on systems whose response is known."""

from functools import cache

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import xdiffcast
from tests.support import dates, field, nothing_computed, red_noise, rms, series, split

STEPS, TRAIN = 900, 700
TIME = dates(STEPS, start="1940-01-01")
X = xr.DataArray(red_noise(STEPS, 0.3, 1), {"time": TIME}, name="x")
NOISE = red_noise(STEPS, 0.0, 2)
LED = series(np.roll(X.values, 2) + 0.3 * NOISE, TIME)


def response_to(forcing):
    return scipy.signal.lfilter([1.0], [1, -0.7], forcing)


FORCED = series(response_to(X.values + 0.2 * NOISE), TIME)


@cache
def led():
    return split(LED, TRAIN)[0].diffcast.fit(predictors=X[:TRAIN]), split(LED, TRAIN)[1]


@cache
def forced():
    return split(FORCED, TRAIN)[0].diffcast.fit(forcing=X[:TRAIN]), split(FORCED, TRAIN)[1]


def test_a_leading_predictor_gives_the_ideal_error_and_spread():
    model, obs = led()
    scores = model.forecast(obs, leads=[1, 2, 6], predictors=X).diffcast.verify(LED)
    np.testing.assert_allclose(scores.v_rmse, [0.3, 0.3, 1.04], rtol=0.15)
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.15)
    assert model.summary().input_gain.sel(input="x") > 0.25 and "predictors: error removed by x" in repr(model)


def test_a_field_is_regressed_on_a_predictor_only_at_the_leads_that_it_helps():
    cells = xr.DataArray(0.3 * red_noise((STEPS, 60), 0.0, 3), {"time": TIME}, ["time", "station"])
    train, obs = split(truth := LED + cells, TRAIN)
    model = train.baseline.linear(predictors=X[:TRAIN])
    scores = model.forecast(obs, leads=[2, 40], predictors=X).diffcast.verify(truth)
    np.testing.assert_allclose(scores.v_rmse, [0.3 * 2**0.5, 1.09], rtol=0.15)
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.15)
    assert model._state.variables[0].experts[-1].leads[-1] < 24


def test_a_predictor_s_later_values_change_no_forecast_and_no_fit():
    (model, obs), later = led(), X.where(X.time <= TIME[TRAIN + 50], 5.0)
    before, after = (model.forecast(obs, leads=3, predictors=x) for x in (X, later))
    xr.testing.assert_allclose(before.isel(init=slice(51)), after.isel(init=slice(51)), rtol=1e-6)
    assert abs(before.v - after.v)[51].max() > 1
    refitted = split(LED, TRAIN)[0].diffcast.fit(predictors=later)
    xr.testing.assert_allclose(refitted.forecast(leads=3), model.forecast(leads=3), rtol=1e-6)


def test_a_late_predictor_warns_and_widens_the_spread_toward_that_without_it():
    model, obs = led()
    with pytest.warns(xdiffcast.DataWarning, match="'x' of predictors= is missing for .* inits"):
        late = model.forecast(obs, leads=[2], predictors=X[: TRAIN + 50]).squeeze()
    alone = split(LED, TRAIN)[0].diffcast.fit().forecast(obs, leads=[2]).squeeze()
    assert late.v_std[50] > 2.5 * late.v_std[49]
    np.testing.assert_allclose(late.v[100:], alone.v[100:], atol=1e-3)
    np.testing.assert_allclose(late.v_std[100:], alone.v_std[100:], rtol=0.1)


def test_useless_predictors_cost_almost_nothing():
    train, obs = split(ds := field(400), 300)
    useless = [
        xr.Dataset({f"n{i}": ("time", red_noise(400, seed=10 + i)) for i in range(6)}, {"time": ds.time}),
        field(400, seed=7).v,
    ]
    with_them, without = (
        train.baseline.linear(**inputs).forecast(obs, leads=[1, 3, 6], **inputs).diffcast.verify(ds).v_rmse
        for inputs in ({"predictors": useless}, {})
    )
    assert (with_them < 1.01 * without).all()


def test_a_predictor_on_the_same_grid_acts_cell_by_cell():
    like = field(300, lon=np.arange(10.0, 130, 10)).v
    own = like.copy(data=red_noise(like.shape, 0.0, 3)).rename("x")
    target = (own.shift(time=1, fill_value=0) + 0.3 * red_noise(like.shape, 0.0, 4)).rename("v")
    turned = own.isel(lat=slice(None, None, -1)).transpose("lon", ...)
    model = target[:240].baseline.linear(predictors=turned)
    with nothing_computed():
        lazy = model.forecast(target[240:].chunk(time=25), leads=[1], predictors=own.chunk(time=40))
    assert lazy.compute().diffcast.verify(target).v_rmse < 0.33
    xr.testing.assert_allclose(lazy.compute(), model.forecast(target[240:], leads=[1], predictors=turned), atol=1e-4)


def test_a_response_may_be_nonlinear_or_change_with_the_season():
    earlier = X.shift(time=1, fill_value=0)
    for signal in (earlier**2, earlier * np.cos(np.pi * X.time.dt.month / 6)):
        ds = (signal + 0.2 * NOISE).to_dataset(name="v").assign(x=X)
        train, obs = split(ds, TRAIN)
        forecast = train.diffcast.fit(predictors="x").forecast(obs, leads=[1])
        assert list(forecast) == ["v", "v_std"] and forecast.diffcast.verify(ds).v_rmse < 0.5 * ds.v.std()


def test_a_predictor_may_cover_part_of_the_record_and_have_gaps():
    partial = X[300:].where(np.random.default_rng(0).random(600) > 0.05)
    model = split(LED, TRAIN)[0].baseline.linear(predictors=partial)
    scores = model.forecast(split(LED, TRAIN)[1], leads=[2], predictors=X).diffcast.verify(LED)
    assert scores.v_rmse < 0.36 and 0.7 < scores.v_spread / scores.v_rmse < 1.4


def test_two_scenarios_differ_by_the_response():
    model, pulse = forced()[0], np.zeros(STEPS)
    pulse[TRAIN + 1 : TRAIN + 7] = 1
    calm, pushed = (model.forecast(leads=20, forcing=X + part).squeeze() for part in (0, pulse))
    np.testing.assert_allclose(pushed.v - calm.v, response_to(pulse)[TRAIN - 1 : TRAIN + 20], atol=0.3)
    assert rms(calm.v - FORCED.v.values[TRAIN - 1 : TRAIN + 20]) < 0.4
    np.testing.assert_allclose(calm.v_std[5:], 0.2 / np.sqrt(0.51), rtol=0.3)


def test_forcing_that_ends_too_soon_says_how_far_it_must_reach():
    with pytest.raises(ValueError, match="must reach 1999-04-01"):
        forced()[0].forecast(leads=[10], window=3, forcing=X[: TRAIN + 11])


@pytest.mark.parametrize("role", ["predictors", "forcing"])
def test_every_product_a_running_forecast_and_a_file_agree(role, tmp_path):
    model, obs = led() if role == "predictors" else forced()
    asked = {"leads": [2], "inits": obs.time[[9]], role: X}
    moments = model.forecast(obs, **asked)
    np.testing.assert_allclose(model.quantiles(obs, q=[0.5], **asked).v[0], moments.v, atol=0.06)
    np.testing.assert_allclose(model.ensemble(obs, members=500, seed=0, **asked).v.std(), moments.v_std, rtol=0.1)
    assert 0.4 < model.probability(obs, above=moments.v.item(), **asked).v < 0.6
    assert model.terciles(obs, window=2, **asked).v.min() < 0.15
    model.save(tmp_path / "model.nc")
    running = xdiffcast.load(tmp_path / "model.nc").start()
    for step in range(10):
        running.update(obs.isel(time=step), **{role: X.isel(time=TRAIN + step)})
    ahead = {"forcing": X[TRAIN + 10 :]} if role == "forcing" else {}
    xr.testing.assert_allclose(running.forecast(leads=[2], **ahead), moments, atol=1e-4)


@pytest.mark.parametrize("plan", [{"start": "1990"}, {"folds": 2}])
def test_a_backtest_learns_the_response_again(plan):
    model = FORCED.baseline.linear(forcing=X)
    assert model.backtest(FORCED, forcing=X, **plan).forecast(leads=[3]).diffcast.verify(FORCED).v_rmse < 0.32
    with pytest.raises(ValueError, match="Pass it as forcing="):
        model.backtest(FORCED, **plan)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: LED.diffcast.fit(predictors="y"), "names 'y'"),
        (lambda: LED.diffcast.fit(predictors=X[:20]), "shares 20 steps"),
        (lambda: LED.diffcast.fit(predictors=X.assign_coords(time=dates(STEPS, "D"))), "step of 1 month"),
        (lambda: LED.diffcast.fit(predictors=X, method="landmark"), "does not apply"),
        (lambda: led()[0].forecast(leads=1, forcing=X), "has none"),
        (lambda: led()[0].forecast(leads=1, predictors=X.to_dataset(name="y")), "takes ..x"),
    ],
)
def test_inputs_that_cannot_serve_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def test_a_constant_predictor_changes_nothing():
    ds = series(red_noise(200), dates(200))
    alone, beside = (ds.baseline.linear(predictors=one).forecast(leads=3) for one in (None, (0 * ds.v).rename("c")))
    xr.testing.assert_allclose(beside, alone)
