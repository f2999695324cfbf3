"""The records of the skill benchmark, and its scoring rule."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import xdiffcast
from xdiffcast.verification.scores import gaussian_crps

from .common import read


class Forecast(NamedTuple):
    """Axes (init, lead from 1, scored cell)."""

    mean: np.ndarray
    deviation: np.ndarray | None = None


class Losses(NamedTuple):
    """Means over the cells, by (init, lead)."""

    squares: np.ndarray
    crps: np.ndarray
    variance: np.ndarray


@dataclass
class Case:
    name: str
    truth: xr.Dataset
    train: int
    leads: int
    year: float | None = None
    """In steps, if the record has a calendar."""
    seasonal: bool = False
    """Score against the training period's seasonal cycle, and not against its mean."""
    scored: tuple = ()
    """The variables scored; by default, all."""
    noise: float | None = None
    large: bool = False
    """Only the cheap rivals run."""

    def __post_init__(self):
        self.truth = self.truth.transpose("time", ...)
        self.scored = self.scored or tuple(self.truth.data_vars)
        self.observed = self.truth.diffcast.observe(self.noise, seed=1)
        self.training = self.observed.isel(time=slice(self.train))
        self.test = self.observed.isel(time=slice(self.train, -self.leads))
        self.ahead = np.arange(1, self.leads + 1)
        self.valid = np.arange(self.train, self.truth.sizes["time"] - self.leads)[:, None] + self.ahead
        # Settings are chosen on the last quarter of the training period.
        self.inner_train = 3 * self.train // 4
        self.inner_valid = np.arange(self.inner_train, self.train - self.leads)[:, None] + self.ahead
        self.present = {name: np.isfinite(values.values).all(axis=0) for name, values in self.truth.items()}
        self.is_scored = np.concatenate([np.full(cells.sum(), n in self.scored) for n, cells in self.present.items()])

    def inner(self):
        """With the last quarter of the training period standing in for the test period."""
        return replace(self, truth=self.truth.isel(time=slice(self.train)), train=self.inner_train)

    def cells(self, ds, names, ending=""):
        """The cells that are never missing, side by side on the last axis."""
        return np.concatenate([ds[name + ending].values[..., self.present[name]] for name in names], axis=-1)

    @cached_property
    def values(self):
        """(step, cell): all that was observed, of every variable."""
        return self.cells(self.observed, self.truth).astype(float)

    def waves(self, harmonics):
        """(step, wave): the annual harmonics, if steps are shorter than a year."""
        steps, harmonics = np.arange(len(self.values)), harmonics * ((self.year or 1) > 1)
        angles = 2 * np.pi * np.outer(steps / (self.year or 1), np.arange(1, harmonics + 1))
        return np.hstack([np.cos(angles), np.sin(angles)])

    @cached_property
    def normal(self):
        """The training mean, with six harmonics of monthly data or four of daily if the record is seasonal."""
        design = np.column_stack([np.ones(len(self.values)), self.waves((6 if self.year == 12 else 4) * self.seasonal)])
        return design @ (np.linalg.pinv(design[: self.train], 1e-8) @ self.values[: self.train])

    @cached_property
    def anomalies(self):
        return self.values - self.normal

    def restored(self, anomalies, deviation=None):
        """From forecast anomalies of the scored cells."""
        return Forecast(anomalies + self.normal[:, self.is_scored][self.valid], deviation)

    def forecast_of(self, model):
        forecast = model.forecast(self.test, leads=self.ahead)
        return Forecast(self.cells(forecast, self.scored), self.cells(forecast, self.scored, "_std"))

    def losses(self, forecast):
        truth, found = self.cells(self.truth, self.scored), np.full((3, *self.valid.shape), np.nan)
        for lead, valid in enumerate(self.valid.T):
            error = forecast.mean[:, lead].astype(float) - truth[valid]
            found[0, :, lead] = np.mean(error**2, axis=1)
            if forecast.deviation is not None:
                deviation = np.broadcast_to(forecast.deviation, forecast.mean.shape)[:, lead].astype(float)
                found[1:, :, lead] = gaussian_crps(error, deviation).mean(axis=1), np.mean(deviation**2, axis=1)
        return Losses(*found)

    @cached_property
    def reference(self):
        return self.losses(self.restored(0, self.anomalies[: self.train, self.is_scored].std(axis=0)))

    def rmse_by_lead(self, losses, inits=slice(None)):
        return np.sqrt(losses.squares[inits].mean(axis=0) / self.reference.squares[inits].mean(axis=0))

    def score(self, losses, inits=slice(None)):
        return float(self.rmse_by_lead(losses, inits).mean())

    def crps(self, losses):
        return float(np.mean(losses.crps.mean(axis=0) / self.reference.crps.mean(axis=0)))


def real_cases():
    """None unless XDIFFCAST_TEST_DATA names their folder."""
    if "XDIFFCAST_TEST_DATA" not in os.environ:
        return

    def field(name, file, variable, train, leads, year=12, large=False):
        return Case(name, read(file)[[variable]], train, leads, year, seasonal=True, large=large)

    yield Case("Niño-3.4", read("nino34"), 600, 12, 12)
    yield Case("ORAS5 indices", read("XRO_indices_oras5"), 384, 12, 12, scored=("Nino34",))
    yield Case("MJO", read("mjo_rmm").sel(time=slice("1979", None)), 11000, 30, 365.25)
    yield Case("sunspots", read("sunspots"), 2400, 48, 12)
    yield Case("laser", read("laser"), 5000, 30)
    yield field("global mean temperature", "gmst", "gmst", 1692, 24)
    yield Case("Kaplan SST", read("kaplan_sst"), 1500, 12, 12)
    yield field("Bering Sea SST", "ersst5_bering", "sst", 648, 6)
    yield field("global SST", "xmca_sst", "sst", 372, 6)
    yield field("HadISST", "HadISST_sst_5x5", "sst", 276, 6)
    yield field("North American warming", "A1B_north_america", "air_temperature", 170, 10, 1)
    yield field("sea ice", "fice", "fice", 84, 3, large=True)
    yield field("South American temperature", "era5_peru_monthly", "t2m", 540, 6, large=True)
    yield field("global temperature", "erai_t2m_monthly", "t2m", 336, 6, large=True)
    yield field("Atlantic pressure", "ncep_slp_natl_daily", "slp", 2557, 7, 365.25, large=True)
    yield field("turbulent jet", "piv_jet", "v", 1500, 16, None, large=True)
    yield field("Tasman Sea SST", "oisst_tasman_daily", "sst", 9131, 14, 365.25, large=True)


def lorenz63(steps):
    """The x of Lorenz (1963), every 0.1."""

    def slope(_, v):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    times = 20 + 0.1 * np.arange(steps)
    x = solve_ivp(slope, (0, times[-1]), (1.0, 1.0, 20.0), "DOP853", times, rtol=1e-7, atol=1e-7).y[0]
    return xr.Dataset({"x": ("time", x)}, {"time": times})


def lorenz96_mode(run, wavenumber):
    """The part of the field that one mode carries, on the fewest points that hold it."""
    coefficient = run.u.diffcast.to_modes(modes=[wavenumber]).values[:, 0]
    ring = xr.Variable("x", np.arange(3), {"modulo": 3})
    return xr.Dataset(
        {"u": (("time", "x"), 2 * (coefficient[:, None] * np.exp(2j * np.pi * ring.values / 3)).real)},
        {"x": ring, "time": run.time},
    )


def synthetic_cases(train=5000, test=3000):
    run = xdiffcast.lorenz96(6, steps=train + test, seed=0)
    return [
        Case("noisy circle", xdiffcast.circle(steps=train + test, seed=0), train, 32, noise=0.05),
        Case("Lorenz-63 x", lorenz63(train + test), train, 20),
        # Noise of 3/40 on 3 points gives a coefficient the same error as noise of 1 on 40.
        *(Case(f"Lorenz-96 mode {k}", lorenz96_mode(run, k), train, 32, noise=3 / 40) for k in (8, 13, 18)),
    ]
