"""Made-up archives of other systems' forecasts."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.support import dates, red_noise


def issued(record, leads, error=0.0, seed=0, members=None):
    """What happened at each lead from each of a record's times, plus an error; NaN past its end."""
    units = "days" if np.diff(record.time.values).min() < np.timedelta64(20, "D") else "months"
    lead = xr.DataArray(np.asarray(leads), dims="lead", attrs={"units": units})
    archive = xr.concat([record.shift(time=-step) for step in leads], lead).rename(time="init").transpose("init", ...)
    archive = archive if members is None else archive.expand_dims(member=members)
    return archive.copy(data=archive.values + error * np.random.default_rng(seed).standard_normal(archive.shape))


def summers(shift):
    """Thirty seasons of a wave with noise; and May's hindcasts on another grid, ``shift`` degrees to the east."""
    amplitudes, years = red_noise((30, 2, 1, 1), 0), dates(30, "YS-JUL")

    def on(lat, lon, seed, noise):
        wave = (amplitudes * [np.cos(lon[None] / 8), np.sin(lon[None] / 8)]).sum(axis=1) + 0 * lat[:, None]
        coords = {"time": years, "lat": lat, "lon": lon}
        return xr.DataArray(wave + noise * red_noise(wave.shape, 0, seed), coords, name="v")

    hindcasts = on(np.arange(20.5, 0, -4), np.arange(-1.0, 44, 3), 1, 0.3).rename(time="init", lon="X", lat="Y")
    east = "X", hindcasts.X.values + shift, {"units": "degrees_east"}
    north = "Y", hindcasts.Y.values, {"units": "degrees_north"}
    hindcasts = hindcasts.assign_coords(init=dates(30, "YS-MAY"), X=east, Y=north, lead=((), 2, {"units": "months"}))
    return on(np.arange(2.0, 20, 4), np.arange(0.0, 42, 4), 2, 0.5), 100 * hindcasts


def months_since_1960(stamps):
    stamps = pd.DatetimeIndex(stamps)
    return (12 * (stamps.year - 1960) + stamps.month - 1).values.astype("f4")


def as_iri(archive):
    starts = "S", months_since_1960(archive.init.values), {"units": "months since 1960-01-01", "calendar": "360"}
    renamed = archive.rename(init="S", lead="L", member="M")
    return renamed.assign_coords(S=starts, L=("L", archive.lead.values + 0.5, {"units": "months"}))


def as_copernicus(archive):
    renamed = archive.rename(init="forecast_reference_time", lead="forecastMonth", member="number")
    return renamed.assign_coords(forecastMonth=archive.lead.values + 1)


def with_valid_time(archive, later=0):
    starts = archive.indexes["init"]
    return ("lead", "init"), [starts.shift(int(lead) + later, "MS") for lead in archive.lead]


def as_copernicus_with_ends(archive):
    return as_copernicus(archive.assign_coords(valid_time=with_valid_time(archive, 1)))


def as_labelled(archive):
    """Its leads are mere numbers, in another order."""
    labelled = archive.assign_coords(valid_time=with_valid_time(archive), lead=10 + archive.lead.values)
    return labelled.rename(init="start").isel(lead=slice(None, None, -1), start=slice(None, None, -1))


def as_cfgrib(archive, lead="step"):
    renamed = archive.rename(init="time", lead=lead, member="number")
    return renamed.assign_coords({lead: pd.to_timedelta(archive.lead.values, "D")})


MONTHLY_LAYOUTS = [as_iri, as_copernicus, as_copernicus_with_ends, as_labelled, lambda archive: archive]
