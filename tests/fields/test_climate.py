import numpy as np
import pytest

import xdiffcast
from tests.support import dates, field, red_noise, rms, series, split


def cycle(time, daily=0.0):
    days = time.dt.days_in_year
    year = 2 * np.pi * (time.dt.dayofyear - 1 + time.dt.hour / 24) / days
    return (
        10 * np.cos(year) + 3 * np.sin(2 * year) + daily * np.cos(np.pi * time.dt.hour / 12) * (1 + 0.5 * np.cos(year))
    )


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize(("freq", "per_year"), [("MS", 12), ("D", 365), ("6h", 1460)])
def test_the_cycle_comes_back_at_each_valid_time(calendar, freq, per_year):
    ds = series(0.1 * red_noise(6 * per_year, 0.3), dates(6 * per_year, freq, calendar=calendar))
    ds["v"] = ds.v + cycle(ds.time, 4.0 * (freq == "6h"))
    forecast = ds.baseline.climatology().forecast(leads=per_year).isel(init=0)
    assert rms(forecast.v - cycle(forecast.valid_time, 4.0 * (freq == "6h"))) < 0.1
    assert forecast.v_std.max() < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_anomalies_are_left_alone(seed):
    ds = field(240, seed=seed)
    assert ds.baseline.climatology().forecast(leads=12).v.std("lead").max() < 1e-9
    assert ds.baseline.climatology(seasonal=True).forecast(leads=12).v.std("lead").min() > 1e-3


def test_the_cycle_can_be_refused_or_be_impossible():
    ds = field()
    ds["v"] = ds.v + cycle(ds.time)
    assert ds.baseline.climatology(seasonal=False).forecast(leads=12).v.std("lead").max() < 1e-9
    with pytest.raises(ValueError, match="seasonal=False"):
        series(red_noise(100)).diffcast.fit(seasonal=True)


@pytest.mark.parametrize("trend", [True, "auto"])
def test_a_trend_is_extrapolated(trend):
    ds = series(0.05 * np.arange(300) + 0.2 * red_noise(300, 0.5))
    assert ds.diffcast.fit(trend=trend).forecast(leads=[200]).v.item() == pytest.approx(0.05 * 499, abs=0.3)


def test_a_drifting_record_warns_and_stays_finite():
    train, test = split(series(0.05 * np.arange(400) + 0.2 * red_noise(400, 0.5)), 200)
    with pytest.warns(xdiffcast.DataWarning, match="trend=True"):
        assert np.isfinite(train.diffcast.fit(drift=False).forecast(test, leads=12).to_dataarray()).all()


def test_holes_do_not_bias_the_cycle():
    ds = field(240)
    ds["v"] = 0.01 * ds.v + cycle(ds.time)
    holed = ds.where(~((ds.lat == 0) & (ds.lon == 10) & (ds.time.dt.month < 4) & (ds.time.dt.year > 1993)))
    with pytest.warns(xdiffcast.DataWarning, match="48 scattered"):
        forecast = holed.baseline.climatology().forecast(leads=12)
    assert rms(forecast.v - ds.baseline.climatology().forecast(leads=12).v) < 0.02


@pytest.mark.parametrize("seasonal", ["auto", False])
def test_acc_gets_no_credit_for_the_seasons(seasonal):
    ds = series(red_noise(600, 0.0), dates(600))
    ds["v"] = ds.v + cycle(ds.time)
    train, test = split(ds, 300)
    forecast = train.baseline.linear(seasonal=seasonal).forecast(test, leads=[12])
    assert np.corrcoef(forecast.v[:-12, 0], test.v[12:])[0, 1] > 0.95
    assert abs(forecast.diffcast.verify(ds).v_acc.item()) < 0.15


def test_acc_is_withheld_if_the_truth_cannot_show_the_cycle():
    ds = field(135)
    ds["v"] = ds.v + cycle(ds.time)
    train, test = split(ds, 120)
    forecast = train.baseline.lim().forecast(test, leads=1)
    with pytest.warns(xdiffcast.DataWarning, match="climatology="):
        assert forecast.diffcast.verify(test).v_acc.isnull().all()
    assert 0.5 < forecast.diffcast.verify(test, climatology=train).v_acc[1] < 0.99
