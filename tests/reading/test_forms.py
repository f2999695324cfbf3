"""Whatever `fit` accepts, every other call accepts and reads alike."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xdiffcast
from tests.support import dates, field

TRAIN = 72


@cache
def clean():
    ds = field(96, lon=(160.0, 180.0, 200.0, 220.0))
    ds["v"] = (ds.v + 3 * np.cos(np.pi * ds.time.dt.month / 6)).round(2).assign_attrs(ds.v.attrs)
    ds.v[[30, 80], 1, 1] = np.nan
    return ds


def edges(ds):
    return dates(ds.sizes["time"] + 1, start=ds.time.values[0])


def stamped_at_end(ds):
    bounds = np.column_stack([edges(ds)[:-1], edges(ds)[1:]])
    return ds.assign_coords(time=("time", bounds[:, 1], {"bounds": "tb"})).assign(tb=(("time", "nb"), bounds))


def counted(ds, units, numbers):
    return ds.assign_coords(time=("time", np.asarray(numbers), {"units": units}))


def grib(ds):
    step = pd.Timedelta("6h")
    reference = ("time", ds.time.values - step, {"standard_name": "forecast_reference_time"})
    return ds.assign_coords(time=reference, step=step, valid_time=("time", ds.time.values))


TIMES = {
    "plain": lambda ds: ds,
    "at the end": stamped_at_end,
    "days since": lambda ds: counted(ds, "days since 1950-01-01", (ds.time - np.datetime64("1950")).dt.days),
    "months since": lambda ds: counted(
        ds, "months since 1989-07", 12 * (ds.time.dt.year - 1990) + ds.time.dt.month + 5.5
    ),
    "digits": lambda ds: counted(ds, "day as %Y%m%d.%f", ds.time.dt.strftime("%Y%m15.5").astype(float)),
    "periods": lambda ds: ds.assign_coords(time=ds.indexes["time"].to_period("M")),
    "zone": lambda ds: ds.assign_coords(time=ds.indexes["time"].tz_localize("Europe/Berlin")),
    "grib": grib,
    "counter": lambda ds: ds.rename(time="n").assign_coords(
        n=range(ds.sizes["time"]), time_centered=("n", ds.time.values)
    ),
    "reversed": lambda ds: ds.isel(time=slice(None, None, -1)),
}


def packed(v):
    attrs = {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": np.int16(-32767), "valid_max": np.int16(3000)}
    return (100 * (v - 280)).round().fillna(-32767).astype("i2").assign_attrs(v.attrs | attrs)


def in_two_versions(v):
    early = xr.DataArray(np.arange(len(v)) < len(v) - 3, dims=v.dims[0])
    return xr.concat(
        [v.where(early), v.where(~early)], pd.Index([1, 5], name="expver"), coords="minimal", compat="override"
    )


def quantified(v):
    return v.copy(data=pytest.importorskip("pint").Quantity(v.values, "kelvin")).drop_attrs(deep=False)


VALUES = {
    "plain": lambda v: v,
    "packed": packed,
    "filled": lambda v: v.fillna(-99.9).assign_attrs(v.attrs),
    "flagged": lambda v: v.fillna(281.005).assign_attrs(v.attrs, flag_values=[281.005]),
    "out of range": lambda v: v.fillna(400).assign_attrs(v.attrs, valid_range=[250.0, 320.0]),
    "spelled": lambda v: v.assign_attrs(units="Kelvin"),
    "pint": quantified,
    "expver": in_two_versions,
    "lazy": lambda v: v.chunk({v.dims[0]: 7}),
}
GRIDS = {
    "plain": lambda ds: ds,
    "centred": lambda ds: ds.assign_coords(lon=ds.lon.copy(data=(ds.lon + 180) % 360 - 180)).sortby("lon"),
    "renamed": lambda ds: ds.rename(lat="latitude", lon="longitude"),
    "turned": lambda ds: ds.isel(lat=slice(None, None, -1)).transpose("lon", ...),
}
FORMS = st.tuples(*(st.sampled_from(list(table)) for table in (TIMES, VALUES, GRIDS)))


def written(form, rows=slice(None)):
    ds = TIMES[form[0]](clean().isel(time=rows))
    return GRIDS[form[2]](ds.assign(v=VALUES[form[1]](ds.v)))


def everything(training, later):
    """One number from each call."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    model = written(training, slice(TRAIN)).baseline.lim(modes=3)
    obs = written(later, slice(TRAIN, None))
    whole = written(later)
    forecast = model.forecast(obs, leads=2)
    line = xdiffcast.plot.plume(forecast.isel(init=5), whole, lat=1, lon=-161).axes[0].lines[-1].get_ydata()
    pyplot.close("all")
    results = [
        forecast.diffcast.verify(whole).v_rmse.sum(),
        forecast.diffcast.verify(whole, by="month").v_rmse.sel(month=3).sum(),
        model.start().update(obs).forecast(leads=[1]).v.mean(),
        model.filter(obs).v_std.mean(),
        model.terciles(obs, leads=[1], window=2, normal=whole).diffcast.verify(whole).v_rps.sum(),
        model.backtest(whole, start="1996").forecast(leads=[1]).diffcast.verify(whole).v_rmse.sum(),
        line[-4:].mean(),
    ]
    return [float(np.asarray(result)) for result in results]


@cache
def expected():
    return everything(*[("plain",) * 3] * 2)


def check(training, later):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(scattered|treated as missing)")
        np.testing.assert_allclose(everything(training, later), expected(), rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("time", TIMES)
def test_each_form_of_time_reads_as_the_plain_one(time):
    check(*[(time, "plain", "plain")] * 2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(FORMS, FORMS)
@pytest.mark.slow
def test_every_call_reads_any_form_whatever_the_model_was_fitted_on(training, later):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stamped at the end")
        check(training, later)


@pytest.mark.parametrize("time", ["at the end", "days since", "months since", "zone", "periods", "grib"])
def test_inits_are_the_input_s_own_labels(time, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*scattered")
        written((time, "plain", "plain"), slice(TRAIN)).baseline.lim(modes=3).save(tmp_path / "model.nc")
        model, obs = xdiffcast.load(tmp_path / "model.nc"), written((time, "plain", "plain"), slice(TRAIN, None))
        every = model.forecast(obs, leads=1)
        for inits in (obs.time[[4]], obs.time[4], slice(*obs.indexes["time"][[4, 4]])):
            xr.testing.assert_allclose(model.forecast(obs, leads=1, inits=inits), every.isel(init=[4]))
        running = model.start(obs.isel(time=slice(4))).update(obs.isel(time=4))
        np.testing.assert_allclose(running.forecast(leads=1).v, every.v[[4]], atol=1e-4)


def test_dates_and_auxiliary_coordinates_that_are_stored_as_variables_are_no_fields():
    table = clean().rename(time="row").drop_vars("row").assign(time=("row", clean().time.values))
    table["age"] = ("row", np.arange(table.sizes["row"]) ** 0.5)
    table.v.attrs["coordinates"] = "age"
    found, wanted = (ds.baseline.persistence().forecast(leads=1) for ds in (table, clean()))
    xr.testing.assert_allclose(found, wanted)
