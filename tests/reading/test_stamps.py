"""What a stamp stands for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.support import dates, red_noise, rms, series, split


def with_bounds(values, edges, where):
    bounds = np.column_stack([edges[:-1], edges[1:]])
    ds = series(values, bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * where)
    ds.time.attrs["bounds"] = "time_bnds"
    return ds.assign(time_bnds=(("time", "nb"), bounds))


def lead_0_error(training, obs, truth):
    return training.baseline.msm().forecast(obs, leads=0).diffcast.verify(truth).v_rmse.item()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("freq", ["6h", "D", "MS", "QS-DEC", "YS", "YS-OCT"])
def test_bounds_decide_the_period_wherever_the_stamp_is(freq, calendar):
    forms = [with_bounds(red_noise(60), dates(61, freq, calendar=calendar).values, where) for where in (0, 0.5, 1)]
    for shift in range(3):
        training, obs, truth = np.roll(np.array([0, 1, 2]), shift)
        assert lead_0_error(forms[training], forms[obs], forms[truth]) < 1e-4


def test_a_variable_that_left_its_bounds_behind_is_read_as_its_dataset_was():
    ds = with_bounds(red_noise(60), dates(61).values, 1)
    for forms in ((ds, ds.v, ds), (ds, ds, ds.v), (ds.v, ds, ds.v)):
        assert lead_0_error(*forms) < 1e-4
    assert ds.baseline.msm().forecast(leads=0).init.dt.month == 12
    with pytest.warns(xdiffcast.DataWarning, match="stamped at the end"):
        ds.baseline.msm().forecast(ds.v.assign_coords(time=ds.time.values), leads=0)


def yearly(days, years=range(2001, 2009)):
    return pd.DatetimeIndex([pd.Timestamp(str(year)) + pd.Timedelta(days=day) for year in years for day in days])


def monthly(days):
    return pd.DatetimeIndex([month + pd.Timedelta(days=day) for month in dates(96, start="2001") for day in days])


PENTADS = pd.DatetimeIndex(
    [day.replace(year=year) for year in range(2001, 2009) for day in yearly(range(0, 365, 5), [2001])]
)
CALENDARS = {
    "pentads": (PENTADS, 73),
    "centred pentads": (PENTADS + pd.Timedelta(days=2), 73),
    "pentads by day of the year": (yearly(range(0, 365, 5)), 73),
    "six a month": (monthly(range(0, 30, 5)), 72),
    "8 days": (yearly(range(0, 365, 8)), 46),
    "16 days": (yearly(range(0, 365, 16)), 23),
    "52 weeks": (yearly(range(0, 360, 7)), 52),
    "dekads": (monthly([0, 10, 20]), 36),
    "ends of dekads": ((monthly([0, 10, 20]) - pd.Timedelta(days=1))[1:], 36),
    "half-months": (monthly([0, 15]), 24),
    "1st and 15th": (monthly([0, 14]), 24),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_so_many_periods_a_year_continue_through_leap_years(name):
    time, per_year = CALENDARS[name]
    cycle = 5 * np.cos(2 * np.pi * np.arange(len(time)) / per_year)
    ds = series(cycle + 0.1 * red_noise(len(time), 0.0), time)
    train, obs = split(ds, -2 * per_year)
    model = train.baseline.climatology()
    forecast = model.forecast(leads=2 * per_year).isel(init=0, lead=slice(1, None))
    np.testing.assert_array_equal(forecast.valid_time, obs.time)
    assert rms(forecast.v - cycle[-2 * per_year :]) < 0.05
    assert model.forecast(obs, leads=[1]).diffcast.verify(ds).v_rmse < 0.13


def test_pentads_that_have_met_no_leap_year_yet():
    train, obs = split(series(red_noise(len(PENTADS)), PENTADS), 146)
    assert lead_0_error(train, obs, obs) < 1e-4


def test_undecoded_time_keeps_its_epoch_and_its_calendar():
    attrs = {"units": "hours since 0001-01-01", "calendar": "360_day"}
    cycle = 5 * np.cos(2 * np.pi * np.arange(1500) / 360)
    ds = series(cycle[:1100] + 0.1 * red_noise(1100, 0.0), ("time", 24 * np.arange(1100), attrs))
    forecast = ds.baseline.climatology().forecast(leads=[400])
    assert abs(forecast.v.item() - cycle[-1]) < 0.03
    assert forecast.valid_time.item() == 24 * 1499 and forecast.lead.item() == 24 * 400
    assert attrs.items() <= forecast.init.attrs.items() and attrs.items() <= forecast.valid_time.attrs.items()


def test_an_epoch_that_is_no_date_must_be_the_same():
    ds = series(red_noise(60), ("time", np.arange(60), {"units": "days since launch"}))
    with pytest.raises(ValueError, match=r"since landing.*since launch"):
        ds.baseline.msm().forecast(ds.assign_coords(time=ds.time.assign_attrs(units="days since landing")), leads=0)


def test_years_before_present_run_backwards():
    values = red_noise(200)
    ds = series(values[::-1], ("time", 50 * np.arange(200) + 1000, {"units": "yr BP"}))
    forecast = ds.baseline.msm().forecast(leads=2)
    assert forecast.valid_time.values.tolist() == [[1000, 950, 900]] and forecast.valid_time.units == "yr BP"
    np.testing.assert_allclose(forecast.v, series(values).baseline.msm().forecast(leads=2).v)
    assert lead_0_error(ds, ds, ds) < 1e-4


def test_hours_in_a_time_zone_pass_through_summer_time():
    time = pd.date_range("2021-10-25", periods=300, freq="h", tz="Europe/Rome")
    assert series(red_noise(300), time).baseline.msm().forecast(leads=0).init == time.tz_convert(None)[-1]


@pytest.mark.parametrize("freq", ["h", "D"])
def test_inits_in_a_time_zone_are_found_in_any_form(freq):
    time = pd.date_range("2021-10-25", periods=300, freq=freq, tz="Europe/Rome")
    train, obs = split(series(red_noise(300), time), 100)
    model, wanted = train.baseline.persistence(), time[[110, 250]]
    for inits in (wanted, list(wanted), pd.Series(wanted), wanted.tz_convert("UTC"), obs.time[[10, 150]]):
        np.testing.assert_allclose(model.forecast(obs, leads=0, inits=inits).v[:, 0], obs.v[[10, 150]], atol=1e-5)


def test_grib_steps_are_unrolled():
    values, steps = red_noise(180), pd.to_timedelta([4, 8, 12], "h")
    ds = xr.Dataset({"v": (("time", "step"), values.reshape(60, 3))}, {"time": dates(60, "12h"), "step": steps})
    expected = series(values, dates(181, "4h")[1:]).baseline.msm().forecast(leads=2)
    xr.testing.assert_allclose(ds.baseline.msm().forecast(leads=2), expected)


def test_memory_follows_the_data_and_not_the_span():
    steps = np.append(np.arange(300), 10**9 + np.arange(300))
    ds = series(red_noise(600), steps)
    model = ds.diffcast.fit()
    np.testing.assert_allclose(model.forecast(leads=[1]).v, 0.9 * ds.v[-1], atol=0.25)
    later = series(np.array([2.0]), [2 * 10**9])
    xr.testing.assert_allclose(model.start().update(later).forecast(leads=1), model.forecast(later, leads=1), atol=1e-4)


@pytest.mark.parametrize("leads", [10**9, [10**12], range(10**10), np.timedelta64(3, "h"), "soon"], ids=str)
def test_absurd_leads_are_refused(leads):
    with pytest.raises(ValueError, match="leads"):
        series(red_noise(60), dates(60, "D")).baseline.msm().forecast(leads=leads)


def test_a_finer_truth_serves_only_for_values_at_instants():
    hourly = series(red_noise(24 * 40), dates(24 * 40, "h"))
    midnight = hourly.isel(time=slice(None, None, 24))
    with pytest.raises(ValueError, match="finer steps"):
        lead_0_error(midnight, midnight, hourly)
    hourly.v.attrs["cell_methods"] = "time: point"
    assert lead_0_error(midnight, midnight, hourly) < 1e-4


def test_days_have_seasons_whether_or_not_they_were_decoded_to_timedeltas():
    days = (dates(120, calendar="noleap") - dates(1, calendar="noleap")[0]).days.values
    values = 5 * np.cos(2 * np.pi * np.arange(120) / 12) + red_noise(120, 0.5)
    plain, decoded = (
        series(values, time).baseline.climatology().forecast(leads=6).v.values
        for time in (xr.Variable("time", days, {"units": "days"}), days.astype("m8[D]").astype("m8[ns]"))
    )
    np.testing.assert_allclose(decoded, plain, atol=1e-9)
    assert np.ptp(plain) > 8
