"""The records of the skill benchmark, and its scoring rule."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import xdiffcast
from xdiffcast.verification.scores import gaussian_crps


@dataclass
class Case:
    name: str
    truth: xr.Dataset
    train: int
    leads: int
    target: float | None = None
    monthly_reference: bool = False
    """Score against the training mean of each calendar month."""
    scored: tuple = ()
    """The variables scored; by default, all."""
    noise: float | None = None

    def __post_init__(self):
        self.scored = self.scored or tuple(self.truth.data_vars)
        self.observed = self.truth.diffcast.observe(self.noise, seed=1)
        self.training = self.observed.isel(time=slice(self.train))
        self.test = self.observed.isel(time=slice(self.train, -self.leads))
        self.valid = np.arange(self.train, self.truth.sizes["time"] - self.leads)[:, None] + np.arange(
            1, self.leads + 1
        )

    def matrix(self, ds, *leading):
        """The scored variables' cells, side by side on the last axis."""
        parts = [ds[name].transpose(*leading, ...).values for name in self.scored]
        return np.concatenate([part.reshape(*part.shape[: len(leading)], -1) for part in parts], axis=-1)

    def monthly_means(self, values):
        """At every step, the training mean of its calendar month."""
        months = self.truth.time.dt.month.values
        return np.stack([values[: self.train][months[: self.train] == m].mean(axis=0) for m in range(1, 13)])[
            months - 1
        ]

    def score(self, mean, deviation=None):
        """RMSE and CRPS relative to the climatology's, and spread over RMSE, each averaged over leads 1 to H.

        ``mean`` and ``deviation`` have axes (init, lead, cell).
        """
        training, truth = self.matrix(self.training, "time"), self.matrix(self.truth, "time")[self.valid]
        normal = np.broadcast_to(training.mean(axis=0), (self.truth.sizes["time"], training.shape[1]))
        if self.monthly_reference:
            normal = self.monthly_means(training)

        def by_lead(values):
            return np.nanmean(values, axis=(0, 2))

        error, reference = mean - truth, normal[self.valid] - truth
        scores = {"rmse": np.mean(np.sqrt(by_lead(error**2) / by_lead(reference**2)))}
        if deviation is not None:
            climate = (training - normal[: self.train]).std(axis=0)
            scores["crps"] = np.mean(
                by_lead(gaussian_crps(error, deviation)) / by_lead(gaussian_crps(reference, climate))
            )
            scores["spread"] = np.mean(np.sqrt(by_lead(deviation**2) / by_lead(error**2)))
        return {name: float(value) for name, value in scores.items()}

    def score_model(self, model):
        forecast = model.forecast(self.test, leads=range(1, self.leads + 1))
        deviation = xr.Dataset({name: forecast[f"{name}_std"] for name in self.scored})
        return self.score(self.matrix(forecast, "init", "lead"), self.matrix(deviation, "init", "lead"))


def real_cases():
    """Read from the folder that XDIFFCAST_TEST_DATA names; none without it."""
    if not (folder := os.environ.get("XDIFFCAST_TEST_DATA")):
        return []

    def read(name):
        return xr.load_dataset(Path(folder) / f"{name}.nc")

    return [
        Case("Niño-3.4", read("nino34"), 600, 12, 0.870),
        Case("MJO", read("mjo_rmm").sel(time=slice("1979", None)), 11000, 30, 0.836),
        Case("sunspots", read("sunspots"), 2400, 48, 0.570),
        Case("laser", read("laser"), 5000, 30, 0.238),
        Case("Kaplan SST", read("kaplan_sst"), 1500, 12, 0.790),
        Case("HadISST", read("HadISST_sst_5x5"), 276, 6, 0.775, monthly_reference=True),
        Case("global SST", read("xmca_sst"), 372, 6, 0.820, monthly_reference=True),
        Case("ORAS5 indices", read("XRO_indices_oras5"), 384, 12, 0.620, scored=("Nino34",)),
    ]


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
