"""The code that an error shows between backticks mends the input."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import dates, field, red_noise, series


def timed(time, **attrs):
    return series(red_noise(len(time)), ("time", time, attrs))


def with_attrs(ds, **attrs):
    return ds.assign(v=ds.v.assign_attrs(attrs))


DAYS, STEPS = dates(400, "D"), pd.to_timedelta([12, 24], "h")
UNEVEN = np.random.default_rng(0).integers(3600, 200000, 200).cumsum()
TRAINING = {
    "duplicate times": timed(DAYS[[*range(60), 5]]),
    "irregularly sampled": timed(np.datetime64("2000-01-01") + UNEVEN.astype("m8[s]")),
    "irregularly sampled:": timed(UNEVEN / 7),
    "holds str": timed(DAYS.strftime("%d %B %Y").values.astype(object)),
    "dates written as numbers": timed(DAYS.strftime("%Y%m%d").astype(int)),
    "dates written as numbers,": timed(dates(60).strftime("%Y%m").astype(int)),
    "2900-07-20, far from": timed(np.append(DAYS[:200].values.astype("M8[s]"), np.datetime64("2900-07-20"))),
    "less than a microsecond": timed(pd.date_range("2000", periods=60, freq="100ns")),
    "still packed": with_attrs(timed(DAYS), scale_factor=0.1),
    "is a direction": with_attrs(timed(DAYS), standard_name="wind_from_direction"),
    "needed for the forecast": timed(DAYS).rename(v="lead"),
    "stacked index": field(60).stack(cell=["lat", "lon"]),
    "must be strings": timed(DAYS).rename({"v": 3}),
    "count members": timed(DAYS).expand_dims(number=2, ens=2),
    "valid_time overlap": timed(dates(60, "12h")).expand_dims(step=STEPS),
}
LEAPLESS = timed((days := dates(1200, "D"))[days.strftime("%m%d") != "0229"])
OBSERVED = {
    "units 'degC'": (field(60), with_attrs(field(60), units="degC")),
    "at level 850, but 500": (field(60).assign_coords(level=500), field(60).assign_coords(level=850)),
    "noleap calendar": (timed(DAYS), timed(DAYS).convert_calendar("noleap")),
    "standard calendar": (timed(dates(60, calendar="360_day")), timed(dates(60))),
    "step of 1 day": (timed(DAYS), timed(dates(400, "6h"))),
    "step of 3 months": (timed(dates(60, "QS-DEC")), timed(dates(60))),
    "29 February": (LEAPLESS, timed(dates(1200, "D"))),
    "has dims": (field(60), field(60).expand_dims(height=2)),
    "has dtype": (timed(DAYS), timed(DAYS).astype(object)),
}


def cured(ds, message, action):
    with pytest.raises(ValueError, match=message) as caught:
        action(ds)
    names = {"ds": ds.copy(deep=True), "xr": xr, "numpy": np, "pandas": pd}
    exec(re.search(r"`(.*?)`", str(caught.value))[1], names)
    return action(names["ds"])


@pytest.mark.parametrize("message", TRAINING)
def test_a_training_record_s_cure(message):
    model = cured(TRAINING[message], message, lambda ds: ds.baseline.climatology())
    assert model.summary().training_steps >= 60


@pytest.mark.parametrize("message", OBSERVED)
def test_the_observations_cure(message):
    training, obs = OBSERVED[message]
    assert cured(obs, message, lambda ds: training.baseline.msm().forecast(ds, leads=1)).v.notnull().all()


@pytest.mark.parametrize("message", ["units 'degC'", "at level 850, but 500", "noleap calendar", "finer steps"])
def test_the_truth_s_cure(message):
    training, truth = OBSERVED.get(message, OBSERVED["step of 1 day"])
    forecast = training.baseline.msm().forecast(training, leads=1)
    assert cured(truth, message, forecast.diffcast.verify).v_rmse.notnull().all()
