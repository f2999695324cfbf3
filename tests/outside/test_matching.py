"""Predictors, forcing and observations are matched by their labels, and used or complained of."""

import cProfile
import pstats
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.support import assert_same_values, dates, field, nothing_computed, red_noise, series
from xdiffcast.reading.outside import read_outside
from xdiffcast.reading.record import read_record

TABLE = xr.Dataset(
    {n: ("time", red_noise(220, 0.3, k)) for k, n in enumerate(["rain", "pump"])}, {"time": dates(220, "D")}
)
TABLE["v"] = 2 * TABLE.rain.roll(time=2) - TABLE.pump + 0.1 * red_noise(220, 0, 5)
TRAIN, OBS, AHEAD = (TABLE.isel(time=slice(*ends)) for ends in ((200,), (200, 210), (210, None)))


@cache
def model():
    return TRAIN.baseline.linear(forcing=["rain", "pump"])


def forecast(forcing, obs=OBS):
    return model().forecast(obs, leads=4, inits=OBS.time[-1], forcing=forcing)


@pytest.mark.parametrize("chunked", [False, True])
def test_the_week_ahead_continues_the_forcing_in_the_observations(chunked):
    found = forecast(AHEAD[["rain", "pump"]], OBS.chunk() if chunked else OBS)
    assert_same_values(found, forecast(TABLE[["rain", "pump"]]), 1e-5)
    np.testing.assert_allclose(found.v[0, 1:], AHEAD.v[:4], atol=0.4)


def test_entries_of_one_name_continue_each_other_in_a_running_forecast_too():
    expected = forecast(TABLE[["rain", "pump"]])
    assert_same_values(forecast([OBS.rain, AHEAD.rain, TABLE.pump], OBS[["v"]]), expected, 1e-5)
    running = model().start().update(OBS, forcing=AHEAD[["rain", "pump"]])
    assert_same_values(running.forecast(leads=4), expected, 1e-5)


@pytest.mark.parametrize(
    "lead",
    [
        {"prediction_timedelta": pd.to_timedelta([1, 2, 3], "D")},
        {"step": pd.to_timedelta([1, 2, 3], "D")},
        {"lead": [1, 2, 3]},
        {"leadtime_hour": [24, 48, 72]},
    ],
)
@pytest.mark.parametrize("stride", [1, 3])
def test_an_archive_is_refused_as_forcing_in_a_fit(lead, stride):
    archive = TABLE.rain[::stride].expand_dims(lead)
    with pytest.raises(ValueError, match="archive"):
        TRAIN.v.baseline.linear(forcing=archive)


def test_a_single_issue_is_forcing():
    steps = pd.to_timedelta(np.arange(1, 11), "D")
    coords = {"step": steps, "time": OBS.time.values[-1], "valid_time": ("step", AHEAD.time.values)}
    issue = xr.DataArray(AHEAD.rain.values, coords, "step", "rain")
    assert_same_values(forecast([issue, TABLE.pump]), forecast([TABLE.rain, TABLE.pump]), 1e-5)


@pytest.mark.parametrize(
    ("rain", "message"),
    [
        (1000 * TABLE.rain, "Check its units"),
        (TABLE.rain / 1000, "Check its units"),
        (TABLE.rain + 273, "Check its units"),
        (TABLE.rain.where(TABLE.time != TABLE.time[50], -999), "fill values"),
    ],
)
def test_doubtful_forcing_is_complained_of(rain, message):
    with pytest.warns(xdiffcast.DataWarning, match=f"'rain'.*{message}"):
        forecast([rain, TABLE.pump])


def test_a_misnamed_or_constant_forcing_is_complained_of():
    with pytest.warns(xdiffcast.DataWarning, match="pumped.*lacks.*pump"):
        model().forecast(TABLE.isel(time=slice(200, None)), leads=0, forcing=[TABLE.rain, TABLE.pump.rename("pumped")])
    with pytest.warns(xdiffcast.DataWarning, match="'pump' of forcing= never varies"):
        TRAIN.v.baseline.linear(forcing=0 * TABLE.pump)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_table_may_end_in_rows_of_forcing(chunks):
    table = TABLE.assign(v=TABLE.v.where(TABLE.time < OBS.time[0]))
    found = (
        (table if chunks is None else table.chunk()).baseline.linear(forcing=["rain", "pump"]).forecast(leads=[1, 2, 3])
    )
    assert found.init == TRAIN.time[-1]
    np.testing.assert_allclose(found.v[0], OBS.v[:3], atol=0.4)


def test_reading_predictors_grows_with_their_number():
    def calls(count):
        given = xr.Dataset({f"p{k}": TABLE.rain for k in range(count)})
        with cProfile.Profile() as profile:
            read_outside([given, *given], "predictors", given, record)
        return pstats.Stats(profile).total_calls

    record = read_record(TRAIN.v, None, None)
    calls(1)
    assert calls(24) < 4.5 * calls(6)


@pytest.mark.parametrize(("units", "step"), [("months", 1), ("days", 30)])
def test_the_cure_for_an_undecoded_calendar_works(units, step):
    clock = {"units": f"{units} since 1990-01-01", "calendar": "360"}
    names = {"ds": series(red_noise(60), ("time", step * (np.arange(60) + 0.5), clock)), "xr": xr}
    record = read_record(series(red_noise(60), dates(60)), None, None)
    with pytest.raises(ValueError, match="calendar") as error:
        read_outside(names["ds"], "predictors", None, record)
    exec(str(error.value).split("`")[1], names)
    np.testing.assert_array_equal(read_outside(names["ds"], "predictors", None, record)[0][0].steps, np.arange(60))


@pytest.mark.parametrize("drift", [False, True])
def test_observations_that_repeat_the_end_of_training_keep_its_history(drift):
    ds = field(123) + xr.DataArray(np.sin(np.arange(123)), dims="time")
    fitted = ds.isel(time=slice(120)).baseline.linear(modes=2, drift=drift)
    expected, obs = fitted.forecast(ds.isel(time=slice(120, None)), leads=3), ds.isel(time=slice(118, None))
    with nothing_computed():
        lazy = fitted.forecast(obs.chunk(), leads=3)
    for found in (fitted.forecast(obs, leads=3), lazy.compute()):
        assert_same_values(found.isel(init=slice(2, None)), expected, 1e-5)
    with pytest.warns(xdiffcast.DataWarning, match="another run"):
        fitted.forecast(obs + 0.1, leads=3)
