"""Persistence and climatology."""

from abc import abstractmethod
from typing import Annotated, Any

import numpy as np

from ...core.saved import saved
from ...core.series import Track, interpolate_leads, named, run_lengths
from ...core.types import Array
from ...forecaster import Forecaster, Generators, Problem
from ...stats.noise import less_noise, redden

# Errors are tabled at these, and change slowly between the later ones.
_LEADS = np.r_[:48, 48:96:8, 96:257:32]
# An older observation says less than the climatology.
_LONGEST_GAP = 64


def _mean_square_change(values: Array, lead: int) -> Array:
    change = values[lead:] - values[: len(values) - lead]
    count = np.isfinite(change).sum(axis=0)
    return np.where(count > 3, np.nansum(change**2, axis=0) / np.maximum(count, 1), 2 * np.nanvar(values, axis=0))


class _Marginal(Forecaster):
    """A forecaster whose columns are independent Gaussians."""

    is_normal = True

    @abstractmethod
    def _correlations(self, variance: Array, leads: Array) -> Array:
        """Give each lead's correlation with the one before, as (init, lead after the first, column)."""

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        mean, variance = self.moments(states, leads)
        noise = np.stack([rng.standard_normal((len(leads), members, mean.shape[2])) for rng in rngs])
        redden(noise.swapaxes(0, 1), self._correlations(variance, leads).swapaxes(0, 1)[:, :, None])
        return mean[:, :, None] + np.sqrt(variance)[:, :, None] * noise


@saved("climatology")
class Climatology(_Marginal):
    """The forecast that is always the training mean."""

    mean: Annotated[Array, "column"]
    variance: Annotated[Array, "column"]
    correlation: Annotated[Array, "column"]

    @property
    def memory(self) -> int:
        return 0

    def states(self, track: Track, inits: Array) -> Array:
        return np.empty((len(inits), 0))

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        ones = np.ones((len(states), len(leads), 1))
        return ones * self.mean, ones * self.variance

    def _correlations(self, variance: Array, leads: Array) -> Array:
        return np.clip(self.correlation, -1, 1) ** np.diff(leads)[:, None] * np.ones_like(variance[:, 1:])

    def describe(self) -> dict[str, Any]:
        return {"method": "climatology", "nonlinear_weight": 0.0}


@saved("persistence")
class Persistence(_Marginal):
    """The forecast that nothing changes. Its state is each column's last observation, and that one's age."""

    climatology: Climatology
    leads: Annotated[Array, "int: lead"]
    errors: Annotated[Array, "lead column"]
    """The mean square error in training, over the climatological variance."""

    @property
    def memory(self) -> int:
        return _LONGEST_GAP

    def states(self, track: Track, inits: Array) -> Array:
        first = max(0, inits[0] - self.memory)
        values = track.values[first : inits[-1] + 1]
        inits = inits - first
        ages = run_lengths(np.isnan(values))[inits]
        lost = (ages > inits[:, None]) | (ages > self.memory)
        last = np.take_along_axis(values, np.where(lost, 0, inits[:, None] - ages), axis=0)
        return named(last=np.where(lost, self.climatology.mean, last), age=np.where(lost, -1, ages))

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        last = states["last"]
        ages = states["age"]
        ratio = np.ones((len(states), len(leads), last.shape[1]))
        for age in np.unique(ages[ages >= 0]):
            np.copyto(ratio, interpolate_leads(self.leads, self.errors, leads + age), where=(ages == age)[:, None])
        return last[:, None].repeat(len(leads), axis=1), ratio * self.climatology.variance

    def _correlations(self, variance: Array, leads: Array) -> Array:
        # The errors at two leads differ by the change between them, whose variance is known.
        change = interpolate_leads(self.leads, self.errors, np.diff(leads)) * self.climatology.variance
        before = variance[:, :-1]
        after = variance[:, 1:]
        product = 2 * np.sqrt(before) * np.sqrt(after)
        return np.clip((before + after - change) / np.where(product > 0, product, np.inf), -1, 1)

    def describe(self) -> dict[str, Any]:
        return {"method": "persistence", "lags": 0, "nonlinear_weight": 0.0}


def fit_climatology(problem: Problem) -> Climatology:
    """Measure each column's mean, variance and one-step correlation, without the noise's."""
    values = problem.track.values
    total = np.nanvar(values, axis=0)
    variance = less_noise(total, problem.noise)
    covariance = total - _mean_square_change(values, 1) / 2
    return Climatology(np.nanmean(values, axis=0), variance, covariance / np.where(total > 0, variance, 1))


def fit_persistence(problem: Problem) -> Persistence:
    """Tabulate the mean square change over each lead."""
    values = problem.track.values
    climatology = fit_climatology(problem)
    leads = _LEADS[len(values) / 3 >= _LEADS]
    # A change between observations holds the noise twice, and an error against the truth holds it once.
    errors = np.stack([np.maximum(_mean_square_change(values, lead) - problem.noise, problem.noise) for lead in leads])
    return Persistence(
        climatology,
        leads,
        (errors / np.where(climatology.variance > 0, climatology.variance, 1)).astype("f4"),
    )
