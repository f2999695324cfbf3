import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.support import assert_same_values, dates, field, outlook, red_noise, rms, series, split

MONTHS = dates(123)
DAYS = dates(1204, "D")
AXES = {
    "month start": (MONTHS, "months", 1),
    "month end": (dates(123, "ME"), "months", 1),
    "mid-month": (MONTHS + pd.Timedelta(days=14, hours=12), "months", 1),
    "quarters": (dates(123, "QS-DEC"), "months", 3),
    "years": (dates(123, "YS", "1900"), "years", 1),
    "30.44 days": (pd.date_range("1990", periods=123, freq=pd.Timedelta(days=30.44)), "months", 1),
    "30 days": (dates(123, "30D"), "days", 30),
    "weeks": (dates(123, "7D"), "days", 7),
    "6 hours": (dates(123, "6h"), "hours", 6),
    "sub-second": (dates(123, "250ms"), "milliseconds", 250),
    "noleap": (dates(123, "D", "2000-11-01", "noleap"), "days", 1),
    "360_day": (dates(123, "MS", "0001-01-01", "360_day"), "months", 1),
    "360_day month end": (dates(123, "ME", "5000-01-01", "360_day"), "months", 1),
    "no leap days": (DAYS[(DAYS.month != 2) | (DAYS.day != 29)], "days", 1),
    "timedelta": (pd.to_timedelta(np.arange(123), "h"), "hours", 1),
    "integer years": (np.arange(1900, 2023), None, 1),
    "model time": (0.1 * np.arange(123), None, 0.1),
}


@pytest.mark.parametrize("name", AXES)
def test_valid_times_continue_the_axis(name):
    time, units, step = AXES[name]
    ds = series(red_noise(len(time)), time)
    forecast = outlook(split(ds, -3)[0])
    assert forecast.init.dtype == ds.time.dtype and forecast.lead.attrs.get("units") == units
    np.testing.assert_allclose(forecast.lead, step * np.arange(4))
    if name == "model time":
        np.testing.assert_allclose(forecast.valid_time[0], ds.time[-4:])
    else:
        np.testing.assert_array_equal(forecast.valid_time[0], ds.time[-4:])
    np.testing.assert_allclose(forecast.diffcast.verify(ds).v_rmse, abs(forecast.v[0].values - ds.v[-4:].values))


@pytest.mark.parametrize("name", ["TIME", "t", "valid_time", "date", "Zeit"])
def test_time_is_found_under_any_name_and_position(name):
    ds = field()
    assert_same_values(outlook(ds), outlook(ds.rename(time=name).transpose("lon", name, "lat")))


def test_bare_arrays_work():
    array = xr.DataArray(red_noise(100), dims="time")
    assert outlook(array).valid_time.values.tolist() == [[99, 100, 101, 102]]
    assert array.diffcast.fit().forecast(array, leads=1).diffcast.verify(array).data_rmse[0] < 1e-6
    with pytest.raises(ValueError, match="time="):
        outlook(array.rename(time="sample"))
    assert_same_values(outlook(array), outlook(array.rename(time="sample"), time="sample"))


def test_stamps_may_change_habit_and_are_verified_by_month():
    ds = field()
    moved = ds.assign_coords(time=MONTHS[:120] + pd.to_timedelta(14 * (np.arange(120) > 50), "D"))
    forecast = outlook(split(moved, 110)[0])
    assert_same_values(forecast, outlook(split(ds, 110)[0]))
    xr.testing.assert_allclose(forecast.diffcast.verify(ds), forecast.diffcast.verify(moved))


def test_daily_stamps_may_change_hour():
    ds = series(red_noise(100), dates(100, "D"))
    assert_same_values(
        outlook(ds),
        outlook(ds.assign_coords(time=dates(100, "D") + pd.to_timedelta(12 * (np.arange(100) > 40), "h"))),
    )


def test_stamps_decoded_from_floats_may_jitter():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-3000, 3000, 200), "ms")
    assert outlook(series(red_noise(200), dates(200, "h") + jitter)).lead.units == "hours"


def test_valid_times_outlive_nanoseconds():
    ds = series(red_noise(60), dates(60, "YS", "2200").as_unit("ns"))
    assert outlook(ds, leads=[10]).valid_time.dt.year.item() == 2269


def test_order_in_time_is_irrelevant():
    ds = field()
    xr.testing.assert_allclose(outlook(ds), outlook(ds.isel(time=np.random.default_rng(0).permutation(120))))


def test_bad_stamps():
    ds = field()
    with pytest.warns(xdiffcast.DataWarning, match="Dropped 1 rows"):
        dropped = outlook(ds.assign_coords(time=ds.time.where(ds.time != ds.time[40])))
    assert_same_values(dropped, outlook(ds.drop_isel(time=40)))
    with pytest.raises(ValueError, match=r"first being 1990-06-01.*drop_duplicates"):
        outlook(ds.isel(time=[*range(120), 9, 5]))
    seconds = np.random.default_rng(0).integers(3600, 200000, 120).cumsum()
    for time in (np.datetime64("2000-01-01") + seconds.astype("m8[s]"), seconds / 7):
        with pytest.raises(ValueError, match="resample"):
            outlook(ds.assign_coords(time=time))
    with pytest.raises(ValueError, match="to_datetime"):
        outlook(ds.assign_coords(time=ds.time.dt.strftime("%B %Y")))


@pytest.mark.parametrize("method", ["auto", "landmark", "exact"])
def test_a_short_record(method):
    assert np.isfinite(field(30).diffcast.fit(method=method).forecast(leads=12).to_dataarray()).all()
    with pytest.raises(ValueError, match=r"12 steps.*at least 30"):
        field(12).diffcast.fit(method=method)


@pytest.mark.parametrize("method", ["auto", "landmark"])
def test_gaps_are_never_bridged_and_widen_the_spread(method):
    step = np.arange(900)
    # The wave flips at each gap, so a pair that bridged one would spoil a perfect forecast.
    ds = series(np.sin(0.5 * step) * (-1) ** (step // 100) + 0.01 * red_noise(900, 0.0)).where(step % 100 > 9)
    model = ds.diffcast.fit(method=method, lags=3)
    assert_same_values(model.forecast(leads=2), ds.dropna("time").diffcast.fit(method=method, lags=3).forecast(leads=2))
    assert rms(model.forecast(leads=2).v[0] - np.sin(0.5 * np.arange(899, 902))) < 0.12

    train, obs = split(series(red_noise(900)), 800)
    analysis = train.diffcast.fit(method=method).filter(obs.where((obs.time < 850) | (obs.time > 855)))
    assert (np.diff(analysis.v_std[49:54]) > 0).all() and analysis.v_std[60] < analysis.v_std[53]


def test_a_season_never_seen_is_nan():
    ds = field(480)
    with pytest.warns(xdiffcast.DataWarning, match="season never seen"):
        forecast = ds.sel(time=ds.time.dt.month <= 4).diffcast.fit().forecast(leads=12)
    np.testing.assert_array_equal(forecast.v.notnull().all(["lat", "lon"]), forecast.valid_time.dt.month <= 4)


@pytest.mark.parametrize("method", ["auto", "landmark"])
def test_members_are_further_stretches(method):
    ds = xr.Dataset({"v": (("time", "member"), red_noise((40, 60)))}, {"time": range(40)})
    model = ds.diffcast.fit(method=method, lags=0)
    forecast = model.forecast(ds.isel(member=0), leads=[2])
    assert forecast.v.dims == ("init", "lead") and rms(forecast.v.values[:, 0] - 0.81 * ds.v.values[:, 0]) < 0.15
    with pytest.raises(ValueError, match="several members"):
        model.forecast(leads=1)


def test_decimal_years_have_seasons():
    cycle = 5 * np.cos(np.pi * np.arange(132) / 6)
    ds = series(cycle[:120] + 0.1 * red_noise(120), 1950 + (np.arange(120) + 0.5) / 12)
    assert rms(ds.baseline.climatology().forecast(leads=12).v[0] - cycle[119:]) < 0.1


@pytest.mark.parametrize(("freq", "pattern"), [("MS", "%Y%m"), ("D", "%Y%m%d")])
def test_dates_written_as_numbers_are_refused(freq, pattern):
    with pytest.raises(ValueError, match=f"format='{pattern}'"):
        outlook(series(red_noise(100), dates(100, freq).strftime(pattern).astype(int)))


def test_scoring_a_slice_of_an_unlabelled_record_warns():
    ds = xr.Dataset({"v": ("time", red_noise(100))})
    train, test = split(ds, 80)
    with pytest.warns(xdiffcast.DataWarning, match="no coordinate"):
        train.baseline.msm().forecast(test, leads=1).diffcast.verify(ds)
    ds["time"] = ds["time"]
    assert train.baseline.msm().forecast(split(ds, 80)[1], leads=0).diffcast.verify(ds).v_rmse < 1e-6
