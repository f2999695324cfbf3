"""Each forecast that the paper's figures need, computed once and kept on disk."""

import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import xdiffcast

FORCINGS = (6, 8, 16)
SINGLE_MODES = (8, 13, 18)
THREE_MODES = (7, 8, 9)
REGIMES = {"atmosphere": 9, "ocean": 4}  # the paper's lags
NETWORK_MODES = [(k, m) for k in range(3) for m in range(-2, 3) if k or m > 0]
BASELINES = ("persistence", "msm", "ar3", "linear")
QG_POINTS = 48
AS_IN_PAPER = ", paper's estimator"
"""Marks a baseline whose rate comes from the correlation time. By default it is fitted, which forecasts better."""


@dataclass(frozen=True)
class Size:
    name: str
    train: int
    test: int
    n_basis: int
    leads: int
    circle_leads: int
    circle_lags: tuple
    lags: tuple
    bases: tuple
    forcings: tuple
    qg_grid: int
    qg_test: int
    qg_spin_up: float


FULL = Size(
    "full",
    5000,
    10000,
    2000,
    32,
    500,
    (0, 1, 4, 16, 64),
    (0, 2, 4, 10, 20),
    (20, 100, 500, 2000),
    FORCINGS,
    128,
    4000,
    300,
)
REDUCED = Size("reduced", 150, 60, 40, 32, 50, (0, 4), (0, 4), (10, 40), (6,), 24, 60, 20)


@dataclass(frozen=True)
class Experiments:
    size: Size
    folder: Path

    def kept(self, name, compute):
        """A result from the folder, computed first if it is not there."""
        path = self.folder / f"{name}-{self.size.name}.nc"
        if not path.exists():
            start = time.perf_counter()
            self.folder.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial")
            compute().to_netcdf(partial, engine="netcdf4", auto_complex=True)
            partial.replace(path)
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
        return xr.load_dataset(path, engine="netcdf4", auto_complex=True)

    def split(self, observed, leads):
        """The training record, and the observations from which every lead can be verified."""
        return observed.isel(time=slice(self.size.train)), observed.isel(time=slice(self.size.train, -leads))

    @cache
    def circle_data(self):
        truth = xdiffcast.circle(steps=2 * self.size.train + self.size.circle_leads, seed=0)
        return truth, truth.diffcast.observe(0.05, seed=1)

    def circle(self, lags):
        """``lags=None`` trains on the clean data."""
        truth, observed = self.circle_data()
        train, test = self.split(observed, self.size.circle_leads)

        def compute():
            data = train if lags is not None else truth.sel(time=train.time)
            model = data.diffcast.fit(
                method="exact",
                coupling="joint",
                lags=lags or 0,
                n_basis=self.size.n_basis,
                noise_variance=0.05,
            )
            return model.forecast(test, leads=self.size.circle_leads)[["x", "y"]].astype("float32")

        return self.kept(f"circle-{lags}", compute)

    @cache
    def lorenz96_data(self, forcing):
        truth = xdiffcast.lorenz96(forcing, steps=self.size.train + self.size.test + self.size.leads, seed=0)
        return truth, truth.diffcast.observe(1.0, seed=1)

    @cache
    def qg_run(self, regime):
        size = self.size
        options = dict(size=size.qg_grid, spin_up=size.qg_spin_up, keep="barotropic", points=QG_POINTS, seed=0)
        return self.kept(f"qg-{regime}", lambda: xdiffcast.qg(regime, steps=size.train + size.qg_test, **options))

    @cache
    def qg_data(self, regime):
        truth = self.qg_run(regime).qg.network()
        return truth, truth.diffcast.observe(self.noise(regime), seed=1)

    def data(self, system):
        """The truth and the observations of a forcing or of a regime."""
        return self.qg_data(system) if system in REGIMES else self.lorenz96_data(system)

    def noise(self, system):
        return 0.25 * float(self.qg_run(system).psi.var()) if system in REGIMES else 1.0

    def forecast(self, system, model, modes, **settings):
        """The coefficients of ``modes`` (None for all) as one model forecasts them."""
        truth, observed = self.data(system)
        train, test = self.split(observed, self.size.leads)
        keywords = dict(noise_variance=self.noise(system), modes=modes and list(modes), **settings)

        def compute():
            if model == "perfect":
                fitted = truth.sel(time=train.time).l96.perfect_model(**keywords)
            elif model == "exact":
                defaults = dict(lags=REGIMES.get(system, 4), n_basis=self.size.n_basis)
                fitted = train.diffcast.fit(method="exact", **defaults | keywords)
            else:
                fitted = getattr(train.baseline, model)(**keywords)
            forecast = fitted.forecast(test, leads=self.size.leads)
            return forecast.diffcast.to_modes(modes=keywords["modes"]).astype("complex64")

        label = "_".join("x".join(map(str, np.atleast_1d(mode))) for mode in modes or ["all"])
        label = "network" if modes and list(modes) == NETWORK_MODES else label
        return self.kept("-".join([str(system), model, label, *(f"{k}={v}" for k, v in settings.items())]), compute)

    def diffusion(self, system, modes):
        """Independent diffusion models, side by side. Each is kept apart so that a run can resume."""
        parts = [self.forecast(system, "exact", [mode]) for mode in modes]
        return xr.concat(parts, "mode", coords="minimal", compat="override")

    def varied(self, mode, **setting):
        usual = setting in ({"lags": 4}, {"n_basis": self.size.n_basis})
        return self.forecast(6, "exact", [mode], **({} if usual else setting))

    @cache
    def truth_modes(self, system):
        return self.data(system)[0].diffcast.to_modes()

    def number(self, system, mode):
        return int(self.data(system)[0].isel(time=[0]).diffcast.to_modes(modes=[mode]).mode[0])

    def mode_skill(self, system, forecast, modes):
        """RMSE and pattern correlation over some modes' complex coefficients."""
        numbers = [self.number(system, mode) for mode in modes]
        return _scores(forecast.sel(mode=numbers).diffcast.verify(self.truth_modes(system).sel(mode=numbers)))

    def field_skill(self, system, forecast):
        basis = self.truth_modes(system).diffcast_basis
        field = forecast.assign_coords(diffcast_basis=basis.variable).diffcast.from_modes()
        return _scores(field.diffcast.verify(self.data(system)[0]))

    def climatology(self, system, modes=None):
        """The RMSE of the truth's own mean."""
        truth = self.data(system)[0] if modes is None else self.truth_modes(system)
        values = next(iter(truth.data_vars.values()))
        values = values if modes is None else values.sel(mode=[self.number(system, mode) for mode in modes])
        return float(np.sqrt((abs(values - values.mean("time")) ** 2).mean()))

    def contest(self, system, modes):
        """Every model's forecast of some modes."""
        if system in REGIMES:
            rivals = {name: self.forecast(system, name, NETWORK_MODES) for name in ("spekf", "linear")}
            rivals[f"spekf{AS_IN_PAPER}"] = self.forecast(system, "spekf", NETWORK_MODES, estimator="integral")
            return {
                "diffusion": self.diffusion(system, modes),
                "persistence": self.forecast(system, "persistence", None),
                **rivals,
            }
        forecasts = {
            "diffusion": self.diffusion(system, modes),
            "perfect": self.forecast(system, "perfect", None),
        }
        if len(modes) < 21:
            forecasts["perfect, same modes"] = self.forecast(system, "perfect", modes)
        for name in ("msm", "ar3") * (len(modes) == 1):
            forecasts[name + AS_IN_PAPER] = self.forecast(system, name, SINGLE_MODES, estimator="integral")
        for name in BASELINES if len(modes) == 1 else ("persistence", "linear"):
            forecasts[name] = self.forecast(system, name, SINGLE_MODES if name in ("msm", "ar3") else None)
        return forecasts


def _scores(skill):
    name = next(iter(skill.data_vars)).removesuffix("_rmse")
    return xr.Dataset({"rmse": skill[f"{name}_rmse"], "pc": skill[f"{name}_pattern_correlation"]})
