"""One reader takes archives in every layout, and knows when each issue was made."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.archives import MONTHLY_LAYOUTS, as_cfgrib, as_iri, issued
from tests.support import dates, red_noise, series
from xdiffcast.core.issues import Issues
from xdiffcast.reading.issues import read_archive
from xdiffcast.reading.record import read_record

MONTHS = series(red_noise(260, 0.6), dates(260)).v
SEASONAL = issued(MONTHS, range(4), 0.3, members=2)
RAIN = series(np.maximum(red_noise(400, 0.3), 0) ** 2, dates(400, "D")).v.rename("rain").assign_attrs(units="mm/day")
FLOW = (RAIN.rolling(time=2, min_periods=1).sum() + 0.1 * red_noise(400, 0.5, 1)).rename("v").drop_attrs()


def axis_of(time):
    return read_record(series(np.zeros(len(time)), time), None, None).axis


@given(st.integers(0, 10**6))
def test_the_newest_known_issue_is_that_of_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    known, values = np.sort(rng.integers(-8, 8, 6)), rng.standard_normal((6, 4, 2, 1))
    values[rng.random(values.shape) < 0.3] = np.nan
    for init, lead, run in np.ndindex(20, 4, 2):
        init -= 10
        usable = [v[init + lead - k, run, 0] for k, v in zip(known, values) if k <= init and init + lead - k < 4]
        expected = [np.nan, *filter(np.isfinite, usable)][-1]
        np.testing.assert_equal(Issues(known, known, values).at_lead(np.array([init]), lead)[0, run, 0], expected)


@pytest.mark.parametrize("layout", MONTHLY_LAYOUTS)
def test_a_november_start_serves_the_october_init_in_every_layout(layout):
    archive = read_archive(layout(SEASONAL), axis_of(MONTHS.time.values), "it", members=False)
    np.testing.assert_array_equal(archive.known, np.arange(260) - 1)
    np.testing.assert_allclose(archive.field[:, 1:, 0], SEASONAL.mean("member"))


@pytest.mark.parametrize(
    ("first", "freq", "start", "known"),
    [
        ("2000-01-01", "MS", "2000-11-02", 10),
        ("2000-01-31", "ME", "2000-11-01", 9),
        ("2000-01-01", "QS", "2000-07-01", 1),
        ("2000-03-31", "QE", "2000-08-01", 2),
        ("2000-07-01", "YS-JUL", "2003-05-01", 2),
        ("2000-12-31", "YE", "2003-05-01", 3),
        ("2000-01-01", "D", "2000-01-05", 4),
        ("2000-01-01", "D", "2000-01-05T12", 5),
    ],
)
def test_the_first_init_that_knows_an_issue(first, freq, start, known):
    coords = {"init": [pd.Timestamp(start)], "lead": ("lead", [400], {"units": "days"})}
    archive = xr.DataArray([[1.0]], coords, name="v")
    assert read_archive(archive, axis_of(dates(40, freq, first)), "it").known == known


def test_daily_leads_are_averaged_over_the_months_that_they_cover():
    days = xr.DataArray(
        [np.arange(70.0)], {"time": [pd.Timestamp("1991-01-01")], "step": pd.to_timedelta(range(70), "D")}
    )
    found = read_archive(days.rename("t"), axis_of(MONTHS.time.values), "it").field[0, 1:, 0]
    np.testing.assert_allclose(found, [15, 44.5, np.nan])


def test_a_season_takes_the_monthly_leads_round_its_stamp():
    coords = {"init": [pd.Timestamp("1995-05-01")], "lead": ("lead", np.arange(7), {"units": "months"})}
    archive = read_archive(xr.DataArray([np.arange(7.0)], coords, name="t"), axis_of(dates(30, "YS-JUL")), "it")
    assert archive.field[0, 1, 0] == pytest.approx(2.5, abs=0.01)  # June to September


@cache
def river():
    return FLOW[:300].baseline.linear(forcing=RAIN[:300])


@cache
def guided():
    return MONTHS[:200].baseline.linear(guidance=SEASONAL.isel(init=slice(200)))


@pytest.mark.parametrize("lead", ["step", "prediction_timedelta"])
def test_accumulated_rain_gives_the_same_forecast(lead):
    """The total up to a lead of k + 1 days ends with the rain of the k-th day after the start."""
    daily = issued(RAIN, range(5), members=2).isel(init=slice(300, 340))
    total = as_cfgrib(daily.assign_coords(lead=daily.lead + 1), lead).cumsum(lead)
    total.attrs = {"GRIB_stepType": "accum", "units": "kg m**-2"}
    found, expected = (river().forecast(FLOW[300:340], leads=4, forcing=[RAIN, one]) for one in (total, daily))
    xr.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("freq", "ours", "known"),
    [
        ("MS", "MS", 50),
        ("ME", "MS", 50),
        ("QS", "QS", 50),
        ("YS", "YS", 50),
        ("5D", "5D", 50),
        ("MS", "QS", 16),  # March 1994 ends the 17th quarter
        ("D", "MS", 1),  # 20 February is too late for January
    ],
)
@pytest.mark.parametrize("dropped", [[], ["valid_time"]])
def test_our_own_forecast_is_known_once_its_init_is_over(freq, ours, known, dropped):
    record = series(red_noise(51), dates(51, freq)).v
    own = record.baseline.persistence().forecast(leads=4).v.drop_vars(dropped)
    assert read_archive(own, axis_of(dates(60, ours)), "it").known == known


def test_our_own_hindcast_as_guidance_cannot_foresee_white_noise():
    x = series(red_noise(260, 0), dates(260)).v
    hindcast = x[:60].baseline.persistence().forecast(x[60:], leads=3)
    made = x[60:200].baseline.linear(guidance=hindcast).forecast(x[200:], leads=[1], guidance=hindcast)
    assert made.diffcast.verify(x).v_rmse > 0.8


def rewritten(archive, after, seed):
    shuffled = np.random.default_rng(seed).permuted(archive.values)
    return archive.where(archive.init <= after, shuffled)


@given(st.integers(0, 18), st.integers(0, 99))
def test_later_issues_and_later_weather_never_change_a_forecast(row, seed):
    obs, archive = FLOW[300:320], abs(issued(RAIN, range(1, 5), 0.3, members=2)).isel(init=slice(300, 320, 2))
    now = obs.time.values[row]
    changed = [RAIN.where(RAIN.time <= now, 1.0), rewritten(archive, now, seed)]
    before, after = (river().forecast(obs, leads=3, forcing=forcing) for forcing in ([RAIN, archive], changed))
    xr.testing.assert_allclose(before.sel(init=slice(now)), after.sel(init=slice(now)), atol=1e-5)
    assert row > 17 or not np.allclose(before.v, after.v)


@given(st.integers(0, 17), st.integers(0, 99))
def test_later_issues_never_change_guidance_a_combination_or_a_reference(row, seed):
    obs, archive = MONTHS[200:220], SEASONAL.isel(init=slice(200, 230))
    own, results = guided().forecast(obs, leads=[1, 2], guidance=archive), []
    for one in map(as_iri, (archive, rewritten(archive, obs.time.values[row + 1], seed))):
        results.append([guided().forecast(obs, leads=[1, 2], guidance=one), own.diffcast.combine(one, MONTHS)])
        early = own.isel(init=slice(row + 1)).diffcast.verify(MONTHS, reference=one)
        results[-1].append(early.v_rmse_skill)
    for before, after in zip(results[0][:2], results[1][:2]):
        xr.testing.assert_allclose(before.isel(init=slice(row + 1)), after.isel(init=slice(row + 1)), atol=1e-6)
        assert not np.allclose(before.v[row + 1], after.v[row + 1])
    xr.testing.assert_allclose(results[0][2], results[1][2])


@pytest.mark.parametrize("layout", MONTHLY_LAYOUTS)
@pytest.mark.parametrize("window", [1, 3])
def test_a_reference_is_scored_on_the_issue_that_starts_next(layout, window):
    own = MONTHS[:200].baseline.persistence().forecast(MONTHS[200:250], leads=[1], window=window)
    errors = (SEASONAL.mean("member") - issued(MONTHS, range(4)))[201:251, :window].mean("lead")
    scores = own.diffcast.verify(MONTHS, reference=layout(SEASONAL))
    np.testing.assert_allclose(scores.v_rmse / (1 - scores.v_rmse_skill), np.sqrt((errors**2).mean()), rtol=1e-5)


@pytest.mark.parametrize(
    ("archive", "message"),
    [
        (MONTHS, "no archive"),
        (SEASONAL.isel(init=[0, 0]), "repeated starts"),
        (SEASONAL.isel(init=slice(5)), "hindcasts of the record's steps"),
        (SEASONAL.assign_coords(lead=[0.1, 0.2, 0.3, 0.4]), "Give them units"),
        (SEASONAL.expand_dims(model=2, system=2), "count systems"),
    ],
)
def test_an_archive_that_cannot_be_read_is_refused(archive, message):
    with pytest.raises(ValueError, match=message):
        MONTHS.baseline.linear(guidance=archive)
