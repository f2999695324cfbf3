"""Cycles besides the year and the day, lasting trends, and raw records."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil.easter import easter

import xdiffcast
from tests.support import assert_same_values, dates, red_noise, rms


def record(values, freq="D", name="v", **attrs):
    time = dates(len(values), freq, "2001-01-01")
    return xr.DataArray(values, {"time": time}, ["time", "y", "x"][: values.ndim], name, attrs)


def named(model):
    return model.summary().cycles.values[0].split(", ")


def far_error(model, truth, start):
    """Of the mean, from so far ahead that only the climatology is left."""
    return rms(model.forecast(leads=range(start, start + len(truth))).v.values[0] - truth)


def working_days(days):
    """Low at weekends, on 1 May, on Easter Monday and on the fourth Thursday of November."""
    mondays = [pd.Timestamp(easter(year)) + pd.Timedelta(days=1) for year in days.year.unique()]
    thursday = (days.month == 11) & (days.day_of_week == 3) & (days.day > 21) & (days.day < 29)
    return -3.0 * ((days.day_of_week > 4) | ((days.month == 5) & (days.day == 1)) | days.isin(mondays) | thursday)


def test_the_week_and_holidays_of_each_kind_are_forecast_years_ahead(tmp_path):
    normal = working_days(dates(3650, "D", "2001-01-01"))
    model = record(normal + 0.3 * red_noise(3650, 0.7))[:2920].baseline.linear()
    assert named(model) == ["week", "dates that recur"] and "cycles: week, dates that recur" in repr(model)
    assert np.abs(model.forecast(leads=range(30, 731)).v.values[0] - normal[2949:]).max() < 0.5
    model.save(tmp_path / "model.nc")
    assert_same_values(xdiffcast.load(tmp_path / "model.nc").forecast(leads=200), model.forecast(leads=200))


def test_a_tide_is_a_harmonic_fit_in_every_cell_of_a_field():
    hours = np.arange(24 * 200)[:, None, None]
    phases = np.random.default_rng(0).uniform(0, 6, (4, 2, 2))
    periods = 12.4206012, 12.6583475, 25.8193417, 6.2103006  # M2, N2, O1 and M4
    tide = sum(size * np.cos(2 * np.pi * hours / p + a) for size, p, a in zip((1, 0.2, 0.1, 0.1), periods, phases))
    model = record(tide + 0.1 * red_noise(tide.shape, 0.9), "h")[: 24 * 100].baseline.linear()
    assert named(model) == ["tides"] and far_error(model, tide[-100:], 2301) < 0.02


def test_an_unknown_line_is_found_but_a_broad_peak_and_red_noise_are_not():
    line = np.sin(2 * np.pi * np.arange(2300) / 17.31)
    model = record(line + red_noise(2300, 0.5))[:2000].baseline.linear()
    assert named(model) == ["sharp lines"] and far_error(model, line[-100:], 201) < 0.2
    wandering = np.sin(2 * np.pi * np.arange(2000) / 17.31 + 0.25 * red_noise(2000, 0).cumsum())
    for values, freq in (
        (wandering + 0.3 * red_noise(2000, 0, 1), "D"),
        (red_noise(3000), "h"),
        (red_noise(1500), "D"),
    ):
        assert named(record(values, freq).baseline.linear()) == [""]


def test_given_periods_are_used_with_their_harmonics_by_any_method_and_none_can_be_asked_for():
    pulses = 3.0 * (np.arange(700) % 10 == 0)
    x = record(pulses + 0.3 * red_noise(700, 0.5))[:600]
    for model, name in ((x.baseline.climatology(cycles=["240h"]), "240h"), (x.baseline.msm(cycles=10), "10 steps")):
        assert named(model) == [name] and far_error(model, pulses[650:], 51) < 0.1
    assert named(x.baseline.linear(cycles=())) == [""]


@pytest.mark.parametrize(
    ("cycles", "words"),
    [("weekly", "no period"), ([-3], "no period"), (["3h"], "from 2 steps"), ([900], "record's 100")],
)
def test_a_bad_period_is_refused(cycles, words):
    with pytest.raises(ValueError, match=words):
        record(red_noise(100)).diffcast.fit(cycles=cycles)


def test_far_ahead_an_hourly_amount_has_the_quantiles_of_its_hour():
    hours = np.arange(24 * 150)
    sun = np.maximum(-np.cos(np.pi * hours / 12) - 0.01, 0)
    clear = np.where(red_noise(len(hours), 0.8) > -0.5, 1, 0.2) + 0.02 * red_noise(len(hours), 0, 1)
    found = record(sun * clear, "h").baseline.linear().quantiles(leads=range(481, 505), q=[0.1, 0.6, 0.9]).v[0]
    np.testing.assert_allclose(found, np.outer(sun[:24], [0.2, 1, 1.02]), atol=0.06)


def test_a_lasting_trend_may_differ_by_season_and_so_may_the_memory():
    """The anomalies are forgotten within weeks, but for a quarter of each year, when they last."""
    weeks = np.arange(52 * 40)
    phase, anomalies = weeks * 7 / 365.2425 % 1, np.zeros(len(weeks))
    for week, shock in enumerate(np.random.default_rng(0).standard_normal(len(weeks) - 1)):
        anomalies[week + 1] = (
            anomalies[week] + 0.02 * shock if phase[week] < 0.25 else 0.5 * anomalies[week] + 0.26 * shock
        )
    normal = 5 * np.cos(2 * np.pi * phase) - weeks / 1000 * (1 + 0.8 * np.cos(2 * np.pi * phase))
    x = record(normal + anomalies, "7D")
    model = x[:1560].baseline.linear()
    assert "trend removed by season" in repr(model) and far_error(model, normal[-52:], 469) < 0.15
    errors = model.forecast(x[1560:-6], leads=[6]).v.values[:, 0] - x.values[1566:]
    assert rms(errors[(phase[1560:-6] > 0.02) & (phase[1560:-6] < 0.12)]) < 0.13  # 0.3 if the memory is the year's


def test_small_gauges_are_forecast_as_well_as_large_ones():
    values = red_noise((600, 30), 0.95) * np.logspace(0, 3, 30)
    gauges = xr.DataArray(values, {"time": dates(600)}, ["time", "station"], "v")
    made = gauges[:450].baseline.linear().forecast(gauges[450:-1], leads=[1])
    errors = np.sqrt(np.mean((made.v.values[:, 0] - values[451:]) ** 2, axis=0))
    assert (errors / np.diff(values[450:], axis=0).std(axis=0)).max() < 1.15
    np.testing.assert_allclose(np.sqrt((made.v_std**2).mean("init"))[0], errors, rtol=0.3)


def test_a_stuck_sensor_is_left_out():
    values = red_noise(600).round(2)
    values[300:400] = values[300]
    ds = record(values).to_dataset()
    with pytest.warns(xdiffcast.DataWarning, match="one value for 99 steps"):
        model = ds.baseline.linear()
    values[301:400] = np.nan
    xr.testing.assert_allclose(model.forecast(leads=3), record(values).baseline.linear().forecast(leads=3))


@pytest.mark.parametrize(("step", "reset"), [("h", "D"), ("3h", "12h"), ("D", "MS")])
def test_totals_that_are_reset_are_warned_of_and_plain_rain_is_not(step, reset):
    rain = record(np.maximum(red_noise(900, 0.6) - 0.3, 0), step, "tp", units="mm")
    assert "tp" in rain.baseline.linear().forecast(leads=1)
    with pytest.warns(xdiffcast.DataWarning, match="accumulated"):
        rain.copy(data=rain.to_series().groupby(pd.Grouper(freq=reset)).cumsum()).baseline.linear()
