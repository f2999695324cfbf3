"""The sample models of a format version, and the forecasts that are pinned for each."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import xdiffcast
from benchmarks.records import lorenz63
from tests.archives import issued
from tests.experts import Folded, folded
from tests.kinds import KINDS, ring
from tests.moving import drifting, on_grid, storm
from tests.support import dates, field, globe, logistic_map, red_noise, series

FOLDER = Path(__file__).parent
LEADS = [0, 1, 2, 5, 11, 40, 100, 300, 600]
# Those of the 20 observations from which forecasts start: before, in and after a gap.
INITS = [0, 9, 11, 12, 19]
STRIDES = (1, 7, 11, 19, 37, 151)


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


def undecoded():
    clock = {"units": "days since 1950-01-01", "calendar": "noleap"}
    return series(red_noise(120), ("time", 40.5 + np.arange(120), clock))


def summer_station():
    """One station is closed every winter, and no station reports in November."""
    ds = stations().assign_coords(time=dates(120))
    ds["v"] = ds.v.where((ds.station != "oslo") | (ds.time.dt.month > 3))
    return ds.where(ds.time.dt.month != 11)


def wide(values, **attrs):
    """More cells than are each given their own distribution."""
    values = values(0.8 * red_noise((130, 1, 1), 0.8, 1) + 0.6 * red_noise((130, 6, 6), 0.6))
    return xr.Dataset({"v": (("time", "y", "x"), values.astype("f4"), attrs)}, {"time": dates(130)})


def ice():
    season = 1.5 * np.cos(np.pi * np.arange(130) / 6)[:, None, None]
    return wide(lambda x: np.clip(0.5 + 0.5 * (x + season), 0, 1), standard_name="sea_ice_area_fraction")


def showers():
    return series(np.maximum(red_noise(500, 0.8), 0) ** 2, dates(500, "D"))


def hourly():
    hours = np.arange(24 * 12)
    values = np.sin(hours * np.pi / 12) + (1 + 0.6 * np.cos(hours * np.pi / 12)) * red_noise(len(hours), 0.7)
    return series(values, pd.date_range("2020-06-01", periods=len(hours), freq="h", tz="Europe/Oslo"))


def sunshine():
    hours = np.arange(24 * 40)
    light = np.maximum(-np.cos(hours * np.pi / 12) - 0.01, 0) * np.exp(0.3 * red_noise(len(hours)))
    return series(light, pd.date_range("2020-06-01", periods=len(hours), freq="h"))


def spells():
    return series(red_noise(900, 0.6) * np.where(np.arange(900) // 70 % 2, 1.5, 0.4), dates(900, "D"))


def eddies():
    return on_grid(drifting(54, (16, 16), (0, 0.3), 0.9) + np.arange(16, dtype="f4"), "D", "v").to_dataset()


def holidays():
    days = dates(1500, "D")
    return series(0.2 * red_noise(1500, 0.5) - (days.weekday > 4) - 3.0 * (days.dayofyear == 10), days)


def weather():
    return xr.DataArray(red_noise((2800, 2), 0.3, 2), {"time": dates(2800), "station": ["a", "b"]}, name="rain")


def catchments():
    index, rain = red_noise(170, 0.8, 3), weather()[:170]
    flow = rain**2 + 0.7 * np.roll(index, 1)[:, None] + 0.1 * red_noise((170, 2), 0.5)
    return xr.Dataset({"v": flow, "index": ("time", index)})


def guided(ds):
    """The model keeps the issues that reach past its training."""
    return ds.baseline.linear(modes=2, guidance=issued(field(140).v, range(3), 0.5))


def well():
    return series(lfilter([0.3], [1, -0.96], red_noise(3000, 0.5))[:340].clip(max=1.0))


def company():
    """A chaotic station and one that echoes itself, among others. One value has a slipped decimal point."""
    chaos = logistic_map(620)
    echo = lfilter([1], [1, -0.2, *[0] * 7, -0.75], red_noise(620, 0.0, 1))
    others = red_noise((620, 6), 0.7) + red_noise((620, 1), 0.7, 2)
    values = np.column_stack([chaos, echo, others]).astype("f4")
    values[50, 2] = 500
    return xr.Dataset({"v": (("time", "station"), values)}, {"time": dates(620, "D")})


def thaw():
    """Its memory is long in winter, and gone in summer."""
    weeks = dates(1100, "7D")
    values = red_noise((1100, 2), 0.0)
    for week in range(1, 1100):
        values[week] += (0.97 if weeks[week].month < 7 else -0.3) * values[week - 1]
    return xr.Dataset({"v": (("time", "station"), values.astype("f4"))}, {"time": weeks})


def scenario():
    """It runs on past every lead that is pinned."""
    return xr.DataArray(np.arange(3000.0) ** 2 / 1e4, {"time": np.arange(3000)}, name="warming")


def emulated():
    return series(red_noise(120, 0.5) + 5 * scenario().values[:120])


def clean_ring():
    return xdiffcast.lorenz96(8, steps=320, size=8, seed=0).astype("f4")


def folded_ring():
    """Tent maps that are coupled round a ring. No polynomial has their corner."""
    states = [np.random.default_rng(0).uniform(size=8)]
    for _ in range(319):
        mapped = 1.9 * np.minimum(states[-1], 1 - states[-1])
        states.append(0.9 * mapped + 0.1 * np.roll(mapped, 1))
    return clean_ring().copy(data={"u": np.array(states, "f4")})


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
    "undecoded": (undecoded, lambda ds: ds.baseline.linear()),
    "coverage": (summer_station, lambda ds: ds.baseline.linear()),
    "skewed": (lambda: wide(lambda x: np.exp(0.5 * x) - 2), lambda ds: ds.baseline.linear(modes=2)),
    "ice": (ice, lambda ds: ds.baseline.linear(modes=2)),
    "showers": (showers, lambda ds: ds.baseline.linear()),
    "noisy_limits": (showers, lambda ds: ds.baseline.linear(limits=(0, None), noise_variance=0.05)),
    "hourly": (hourly, lambda ds: ds.baseline.linear()),
    "catchments": (catchments, lambda ds: ds.diffcast.fit(forcing=weather(), predictors="index", limits=None)),
    "decay": (stations, lambda ds: ds.diffcast.fit(method="landmark", delay_decay=0.2, n_basis=10, seed=3)),
    "hidden_noise": (ring, lambda ds: ds.diffcast.fit(coupling="local", lags=2, n_basis=8)),
    "store.zarr": (warming, lambda ds: ds.baseline.linear(modes=2, trend=True, drift=True)),
    "sunshine": (sunshine, lambda ds: ds.baseline.linear()),
    "spells": (spells, lambda ds: ds.baseline.linear()),
    "river": (lambda: np.exp(0.5 * spells()), lambda ds: ds.baseline.linear(limits=(0, None))),
    "storm": (lambda: storm(steps=54, shape=(16, 16)).to_dataset(), lambda ds: ds.diffcast.fit(modes=2)),
    "eddies": (eddies, lambda ds: ds.baseline.linear(modes=2)),
    "holidays": (holidays, lambda ds: ds.baseline.linear()),
    "weekly": (lambda: series(red_noise(820, 0.8), dates(820, "7D")), lambda ds: ds.baseline.linear()),
    "short": (lambda: series(red_noise(60, 0.7), dates(60)), lambda ds: ds.baseline.linear()),
    "guidance": (lambda: field(140), guided),
    "well": (well, lambda ds: ds.diffcast.fit(forcing=series(red_noise(3000, 0.5)).v.rename("f"), limits=None)),
    "gauges": (lambda: stations() * xr.DataArray([0.1, 1, 3], dims="station"), lambda ds: ds.baseline.linear()),
    "expert": (lambda: folded(160), lambda ds: ds.baseline.linear(experts=[Folded()])),
    "company": (company, lambda ds: ds.diffcast.fit(limits=None, modes=2)),
    "thaw": (thaw, lambda ds: ds.baseline.linear(modes=1)),
    "emulator": (emulated, lambda ds: ds.baseline.linear(forcing=scenario())),
    "transferred": (stations, lambda ds: (2 * ds).baseline.lim().transfer(ds)),
    "equation": (clean_ring, lambda ds: ds.diffcast.fit(coupling="local", lags=1, n_basis=8)),
    "correction": (folded_ring, lambda ds: ds.diffcast.fit(coupling="local", lags=1, n_basis=8, limits=None)),
}
# Those of the current format, which hold every record between them. Files of earlier formats pin the rest.
CURRENT = [
    "ar3", "company", "correction", "coverage", "decay", "eddies", "emulator", "equation", "exact", "expert",
    "guidance", "holidays", "iterated", "local", "perfect", "persistence", "response", "river", "short", "showers",
    "spekf", "spells", "storm", "sunshine", "thaw", "transferred", "trend", "undecoded", "well",
]  # fmt: skip


def observations(model, values, first):
    """``values`` (variable, time, *grid) as observations that begin ``first`` steps after training, with a gap."""
    template = model.forecast(leads=range(first, first + values.shape[1])).isel(init=0, drop=True)
    template = template.swap_dims(lead="valid_time").drop_vars("lead").rename(valid_time="time")
    names = [name for name in template if not name.endswith("_std")]
    obs = template[names].copy(data=dict(zip(names, values)))
    return obs.where(~obs.time.isin(obs.time[[10, 11]]))


def pinned_forecasts(model, values):
    """Means and spreads from the observed ``values``: following on, and after a long break."""
    both = (observations(model, values, first) for first in (1, 2000))
    results = [model.forecast(obs, leads=LEADS, inits=obs.time[INITS]).to_dataarray().values for obs in both]
    return np.array(results, np.float32)


def targets_and_reasons(model, obs):
    """The products that came with format 3."""
    state, first = model._state, obs[next(iter(obs))].isel(time=0, drop=True)
    starts = {"leads": [1, 4], "inits": obs.time[[19]], "window": 3}
    results = {
        "no skill": model.terciles(obs, **starts),
        "peak": model.quantiles(obs, q=[0.1, 0.9], how="max", **starts),
        "spell": model.probability(obs, above_quantile=0.6, spell=2, **starts),
        "anomaly": model.forecast(obs, anomaly=True, **starts).reset_coords(f"{first.name}_climatology"),
    }
    if first.ndim:
        halves = first.copy(data=np.arange(first.size).reshape(first.shape) * 2 // first.size).drop_attrs()
        results["regions"] = model.quantiles(obs, q=[0.1, 0.9], regions=halves, **starts)
    if state.axis.describe() == "1 month":
        results["season"] = model.forecast(obs, season="JJA", how="sum", inits="last")
    if state.steps > 100:
        results["analogues"] = model.analogues(obs, n=2, leads=2)
    if state.variables[0].attribution is not None:
        results["explanation"] = model.explain(leads=2).drop_vars(f"{first.name}_weight_map", errors="ignore")
    if any(expert.name == "motion" for expert in state.variables[0].experts):
        results["flow"] = model.flow(obs)
    return results


def pinned_products(model, values, version):
    """Some values of every product, by its name."""
    obs = observations(model, values, 1)
    starts = {"leads": [0, 1, 3, 14], "inits": obs.time[[4, 11, 19]]}
    level, holed = obs.median().to_dataarray().mean().item(), obs.copy(deep=True)
    for variable in holed.values():
        variable.values.reshape(len(variable), -1)[3:, 1:2] = np.nan
    # Version 1 holds no record to take the terciles from.
    normal = observations(model, np.concatenate([values, values[:, ::-1]] * 2, axis=1), 1) if version == 1 else None
    results = {
        "outlook": model.forecast(leads=3),
        "holes": model.forecast(holed, **starts),
        "filter": model.filter(obs),
        "running": model.start(obs.isel(time=slice(6))).update(obs.isel(time=[6, 7])).forecast(leads=2),
        "patterns": model.patterns(),
        "summary": model.summary()[["variance_share", "skill", "lags", "nonlinear_weight", "noise_variance"]],
    }
    for window in (1, 3):
        results |= {
            f"moments {window}": model.forecast(obs, window=window, **starts),
            f"quantiles {window}": model.quantiles(obs, q=[0.002, 0.3, 0.98], window=window, **starts),
            f"probability {window}": model.probability(obs, above=level, window=window, **starts),
            f"terciles {window}": model.terciles(obs, normal=normal, window=window, **starts),
            f"members {window}": model.ensemble(obs, members=3, seed=7, window=window, **starts),
        }
    if "input" not in model.summary().dims and "guidance" not in repr(model):
        mode = int(model.summary().mode[0])
        density = model.density(obs, mode=mode, points=15, **starts)
        results["density"] = (density / density.max()).to_dataset()
    results = {name: ds[[key for key in ds if not key.endswith("_no_skill")]] for name, ds in results.items()}
    results |= targets_and_reasons(model, obs) if version > 2 else {}
    flat = {name: np.concatenate([v.values.ravel() for v in ds.values()], dtype="f4") for name, ds in results.items()}
    # A stride with no small factor meets every lead, level and cell.
    return {name: all_[:: next(k for k in STRIDES if len(all_) < 300 * k)] for name, all_ in flat.items()}


def path_of(version, name):
    return FOLDER / f"v{version}" / (name if name.endswith(".zarr") else f"{name}.nc")


def open_sample(version, name):
    return xdiffcast.load(path_of(version, name), experts=[Folded()] * (name == "expert"))


def names_of(version):
    paths = sorted((FOLDER / f"v{version}").iterdir())
    return [path.name.removesuffix(".nc") for path in paths if path.suffix in (".nc", ".zarr")]


@cache
def pins(version):
    """By sample, its observed values, its hindcast and its products."""
    found = {}
    for path in (FOLDER / f"v{version}").glob("*.npz"):
        with np.load(path) as arrays:
            found |= {} if path.stem == "forecasts" else arrays
    return found | {key.replace("stations", "stations.zarr"): found[key] for key in found if key.startswith("stations")}
