"""The sample models of a format version, and the forecasts that are pinned for each."""

from pathlib import Path

import numpy as np
import xarray as xr

import xdiffcast
from benchmarks.records import lorenz63
from tests.kinds import KINDS
from tests.support import dates, field, globe, red_noise, series

FOLDER = Path(__file__).parent
LEADS = [0, 1, 2, 5, 11, 40, 100, 300, 600]
# Those of the 20 observations from which forecasts start: before, in and after a gap.
INITS = [0, 9, 11, 12, 19]


def slow_wave():
    return series(np.sin(np.arange(1500) / 9) + 0.4 * red_noise(1500, 0.7))


def long_record():
    strength = 1 + 0.7 * np.cos(2 * np.pi * np.arange(7000) / 365.25)
    return series((strength * red_noise(7000, 0.8)).astype("f4"), dates(7000, "D"))


def warming():
    ds = field(260)
    return ds + xr.DataArray(0.02 * np.arange(260), {"time": ds.time}) * np.cos(np.radians(ds.lat))


def driven():
    return series(red_noise(3000, 0.5)[:160] ** 2)


def long_ring():
    return xdiffcast.lorenz96(6, steps=1000, size=16, seed=0).diffcast.observe(1.0, seed=1).astype("f4")


def stations():
    names = np.array(["oslo", "lima", "perth"], np.dtypes.StringDType())  # as Zarr gives them
    return xr.Dataset({"v": (("time", "station"), red_noise((120, 3)))}, {"time": np.arange(120), "station": names})


SAMPLES = KINDS | {
    "nudge": (lambda: lorenz63(1300), lambda ds: ds.diffcast.fit(n_basis=40)),
    "iterated": (lambda: lorenz63(260), lambda ds: ds.diffcast.fit()),
    "long_record": (long_record, lambda ds: ds.diffcast.fit(noise_variance=0.05)),
    "long_leads": (slow_wave, lambda ds: ds.diffcast.fit()),
    "trend": (warming, lambda ds: ds.diffcast.fit(trend=True, modes=2, noise_variance=0.01)),
    "drift": (warming, lambda ds: ds.diffcast.fit(modes=2)),
    "globe": (lambda: globe(200), lambda ds: ds.diffcast.fit(modes=5)),
    "limits": (lambda: (field(140) - 280).clip(0).drop_attrs(), lambda ds: ds.diffcast.fit(modes=2)),
    "response": (driven, lambda ds: ds.diffcast.fit(forcing=series(red_noise(3000, 0.5)).v.rename("f"))),
    "few_waves": (long_ring, lambda ds: ds.baseline.linear(modes=[3, 4], noise_variance=1.0)),
    "stations": (stations, lambda ds: ds.baseline.linear()),
}


def pinned_forecasts(model, values):
    """Means and spreads from observed ``values`` (variable, time, *grid): following on, and after a long break."""
    results = []
    for first in (1, 2000):
        template = model.forecast(leads=range(first, first + values.shape[1])).isel(init=0, drop=True)
        template = template.swap_dims(lead="valid_time").drop_vars("lead").rename(valid_time="time")
        names = [name for name in template if not name.endswith("_std")]
        obs = template[names].copy(data=dict(zip(names, values)))
        obs = obs.where(~obs.time.isin(obs.time[[10, 11]]))
        results.append(model.forecast(obs, leads=LEADS, inits=obs.time[INITS]).to_dataarray().values)
    return np.array(results, np.float32)


def open_sample(version, name):
    return xdiffcast.load(FOLDER / f"v{version}" / f"{name}.nc")
