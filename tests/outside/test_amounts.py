"""An archive's amounts are read from its metadata, against rain whose every hour is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.support import dates, red_noise, series
from xdiffcast.reading.archive import with_bound_coords
from xdiffcast.reading.issues import read_archive
from xdiffcast.reading.record import read_record

HOURLY = np.random.default_rng(0).exponential(size=24 * 70)
DAILY = HOURLY.reshape(-1, 24).sum(axis=1)
SIXES = np.arange(6, 97, 6)
THREES = np.arange(3, 97, 3)


def fallen(begins, ends):
    total = np.append(0, HOURLY.cumsum())
    return total[ends] - total[begins]


def issue(hours, values, name="tp", start="1990-01-01", **attrs):
    coords = {"time": [pd.Timestamp(start)], "step": pd.to_timedelta(hours, "h")}
    return xr.DataArray([values], coords, name=name, attrs={"units": "mm"} | attrs)


def bounded(field, begins, ends, of="step"):
    bounds = np.column_stack([begins, ends]).astype("m8[h]").astype("m8[ns]")
    ds = field.to_dataset().assign_coords(valid_time=field.time + field.step)
    ds["edges"] = (("step", "nv"), bounds) if of == "step" else (("time", "step", "nv"), [field.time.values + bounds])
    ds[of].attrs["bounds"] = "edges"
    return with_bound_coords(ds)[field.name]


def read(field, record=None, **options):
    """The values from the step in which 1 January 1990 lies."""
    record = series(np.zeros(40), dates(40, "D")) if record is None else record
    archive = read_archive(field, read_record(record, None, None).axis, "it", **options)
    return archive.field.values[0, -archive.first[0] :, 0]


@given(st.lists(st.integers(1, 95), max_size=12), st.sampled_from([1, -1]), st.booleans())
def test_a_running_total_at_any_leads_gives_each_days_amount(extra, sign, with_start):
    hours = np.unique([*[0] * with_start, 24, 48, 72, 96, *extra])
    total = issue(hours, sign * fallen(0, hours), "e", GRIB_stepType="accum")
    np.testing.assert_allclose(read(total), sign * DAILY[:4])


@pytest.mark.parametrize("of", ["step", "valid_time"])
@pytest.mark.parametrize("begins", [0 * THREES, THREES - 3, (THREES - 1) // 6 * 6, (THREES - 1) // 24 * 24])
@pytest.mark.parametrize("method", ["sum", "mean"])
def test_bounds_say_what_each_value_covers(of, begins, method):
    hours, per_day = (THREES - begins, 24) if method == "mean" else (1, 1)
    field = issue(THREES, fallen(begins, THREES) / hours, "x", cell_methods=f"time: {method}")
    np.testing.assert_allclose(per_day * read(bounded(field, begins, THREES, of)), DAILY[:4])


def test_bounds_in_a_file_are_numbers_in_the_units_of_the_lead(tmp_path):
    ds = issue(SIXES, fallen(SIXES - 6, SIXES)).to_dataset().assign_coords(step=("step", SIXES - 3, {"units": "hours"}))
    ds.assign(step_bnds=(("step", "nv"), np.column_stack([SIXES - 6, SIXES]))).to_netcdf(tmp_path / "a.nc")
    for decode in (True, False):
        opened = xr.load_dataset(tmp_path / "a.nc", decode_timedelta=decode)
        np.testing.assert_allclose(read(with_bound_coords(opened).tp), DAILY[:4])


@pytest.mark.parametrize("hours", [THREES, SIXES])
def test_buckets_that_are_emptied_every_six_hours(hours):
    begins = (hours - 1) // 6 * 6
    buckets = issue(hours, fallen(begins, hours), GRIB_stepType="accum")
    ranges = buckets.assign_coords(stepRange=("step", [f"{a}-{b}" for a, b in zip(begins, hours)]))
    for field in (buckets, with_bound_coords(ranges.to_dataset()).tp):
        np.testing.assert_allclose(read(field), DAILY[:4])


@pytest.mark.parametrize("length", [6, 12, 24])
def test_totals_over_the_hours_in_their_name(length):
    hours = SIXES[length <= SIXES]
    found = read(issue(hours, fallen(hours - length, hours), f"total_precipitation_{length}hr"))
    np.testing.assert_allclose(found, DAILY[:4])


@pytest.mark.parametrize("stamps", [SIXES, SIXES - 6])
def test_sums_without_bounds_fill_the_time_from_the_start(stamps):
    found = read(issue(stamps, fallen(SIXES - 6, SIXES), "x", cell_methods="step: sum"))
    np.testing.assert_allclose(found, DAILY[:4])


def test_a_start_at_noon_shares_each_total_between_two_days():
    found = read(issue([24, 48, 72], [2.0, 6, 14], start="1989-12-31T12", stepType="accum"))
    np.testing.assert_allclose(found[:3], [3, 6, np.nan])


def test_a_day_that_runs_from_nine_to_nine():
    days = dates(40, "D", "1990-01-01T09")
    record = series(np.zeros(40), days).assign(time_bnds=(("time", "nv"), np.c_[days, days + pd.Timedelta("1D")]))
    found = read(issue(THREES, fallen(0, THREES), stepType="accum"), record)
    np.testing.assert_allclose(found[:3], fallen(9 + 24 * np.arange(3), 33 + 24 * np.arange(3)))


def test_months_get_the_totals_of_their_own_days():
    hours, months = 24 * np.arange(1, 61), series(np.zeros(40), dates(40))
    running, daily = issue(hours, fallen(0, hours), stepType="accum"), issue(hours - 24, DAILY[:60], "rain")
    for field in (running, daily):
        np.testing.assert_allclose(read(field, months)[:2], [DAILY[:31].sum(), DAILY[31:59].sum()])


def test_the_highest_of_six_hours_becomes_the_highest_of_the_day():
    highest = issue(SIXES, HOURLY[:96].reshape(-1, 6).max(axis=1), "mx2t6", GRIB_stepType="max")
    np.testing.assert_allclose(read(highest), HOURLY[:96].reshape(-1, 24).max(axis=1))


def test_a_state_is_averaged_whatever_its_name():
    pack = issue(SIXES - 6, 80.0 + SIXES, "sdwe", long_name="accumulated snow", GRIB_stepType="instant")
    np.testing.assert_allclose(read(pack), [95, 119, 143, 167])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (issue(SIXES, fallen(0, SIXES), "rain"), "never falls back"),
        (issue(SIXES, -fallen(0, SIXES), "evaporation"), "never falls back"),
        (issue([24, 48], [1.0, 3]), "never falls back"),
        (issue(SIXES, fallen(SIXES - 6, SIXES), "rain"), "amounts of less than a day"),
        (issue([24, 48, 72], [5.0, 1, 3], stepType="accum"), "marked as accumulated, but falls"),
    ],
)
def test_where_nothing_says_it_asks(field, message):
    with pytest.raises(ValueError, match=message):
        read(field)


@pytest.mark.parametrize("stamp", [0, 3, 7])
def test_a_weeks_forcing_is_that_within_its_bounds(stamp):
    days = dates(7 * 81, "D")
    forcing = series(red_noise(len(days), 0), days).v.rename("x")
    means = forcing.values.reshape(-1, 7).mean(axis=1)
    weeks = series(means[:-1] + 0.01 * red_noise(80, 0, 1), days[stamp::7][:80])
    weeks["time_bnds"] = ("time", "nv"), np.c_[days[:-7:7], days[7::7]]
    made = weeks.baseline.linear(forcing=forcing).forecast(leads=[1], forcing=forcing)
    assert made.v.item() == pytest.approx(means[-1], abs=0.03)


def test_the_total_of_one_season_a_year_is_over_its_bounds():
    starts = dates(40, "YS-JUN")
    ds = series(5 + 0.01 * red_noise(40, 0), starts + pd.Timedelta("45D"))
    ds["time_bnds"] = ("time", "nv"), np.c_[starts, starts + pd.DateOffset(months=3)]
    ds.v.attrs["units"] = "mm/day"
    total = ds.isel(time=slice(30)).baseline.climatology().forecast(leads=[1, 2], how="sum")
    np.testing.assert_allclose(total.v, 5 * 92, rtol=0.01)
    np.testing.assert_array_equal(total.valid_time_bounds[0], ds.time_bnds[30:32])
    assert total.diffcast.verify(ds).v_rmse.max() < 5
