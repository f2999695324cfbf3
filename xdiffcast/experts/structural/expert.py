"""Bayesian averaging of structural time series models (Harvey 1989), each written as a Gaussian process.

    covariance(lag) = weather(lag) + level exp(-lag / 5 years) + season harmonics(lag) + slope age age' + a constant

At each init every model is weighted by its marginal likelihood on that cell's own history, whose scale is integrated
out. So the level and the seasonal cycle go on being learnt from the observations, and their errors are in the variance.
"""

from typing import Annotated

import numpy as np

from ...core.arithmetic import blocks
from ...core.saved import derived, saved
from ...core.sharing import each
from ...core.types import Array
from ...stats.stack import ExpertForecast
from ..protocol import Expert, Inits, State, following_history, unknown

# Models times steps times cells in one product.
_WORK_VALUES = 2**22
# The time scale of the level's wandering, which is longer than a short record can tell from a random walk's.
_LEVEL_YEARS = 5.0
# With fewer, the models cannot be told apart.
_FEWEST_STEPS = 12


@saved("structural_models")
class StructuralModels:
    year: float
    """In steps."""
    parameters: Annotated[Array, "model 8"]
    """The weather's memory in years, its white share, and 1 if it is smooth; the variances of the level, of the slope
    in a year and of the seasonal cycle, all over the weather's; the power by which the harmonics fall; and the share
    of the cycle that changes in a year."""
    log_priors: Annotated[Array, "model"]

    def covariances(self, first: Array, second: Array) -> Array:
        """(model, first, second), between two sets of ages in steps."""
        lags, index = np.unique(np.abs(first[:, None] - second) / self.year, return_inverse=True)
        memory, white, smooth, level, slope, season, power, change = self.parameters.T[..., None]
        orders = np.arange(1, max(int(self.year / 2 + 0.01), 1) + 1)
        harmonics = orders**-power @ np.cos(2 * np.pi * np.outer(orders, lags)) / (orders**-power).sum(1, keepdims=True)
        by_lag = (1 - white) * (1 + smooth * lags / memory) * np.exp(-lags / memory) + white * (lags == 0)
        by_lag += level * np.exp(-lags / _LEVEL_YEARS) + season * harmonics * np.exp(-lags * change)
        lines = slope[..., None] * np.outer(first, second) / self.year**2
        return by_lag[:, index.reshape(len(first), -1)] + lines + 300

    def whitening(self, ages: Array) -> Array:
        """(model, age, age): from values to independent innovations. Its corner serves any first few of the ages."""
        return np.tril(np.linalg.inv(np.linalg.cholesky(self.covariances(ages, ages))))

    def weights(self, whitening: Array, innovations: Array) -> tuple[Array, Array]:
        """(model, cell): the posterior probabilities, and the variances of the weather."""
        count = innovations.shape[1] - 1
        scales = np.square(innovations).sum(axis=1) / count + 1e-30
        evidence = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1) + self.log_priors
        logs = evidence[:, None] - count / 2 * np.log(scales)
        weights = np.exp(logs - logs.max(axis=0))
        return weights / weights.sum(axis=0), scales * count / (count - 2)


@saved("structural")
class Structural(Expert):
    models: StructuralModels
    memory: int

    name = "structural models"

    def consistent(self) -> bool:
        return self.memory >= _FEWEST_STEPS

    @derived
    def _unbroken(self) -> Array:
        return self.models.whitening(np.arange(self.memory))

    def forecast(self, history: Array, leads: Array) -> Array:
        """(2, lead, cell): the mean and the variance, from values (step, cell) with the newest last."""
        known, found = np.isfinite(history[::-1]), np.full((2, len(leads), history.shape[1]), np.nan, np.float32)
        if len(ages := np.flatnonzero(known.any(axis=1))) < _FEWEST_STEPS:
            return found
        unbroken, known = ages[-1] < len(ages), known[ages]
        whitening = self._unbroken[:, : len(ages), : len(ages)] if unbroken else self.models.whitening(ages)
        gains = whitening @ self.models.covariances(ages, -leads)
        left = np.diagonal(self.models.covariances(leads, leads), axis1=1, axis2=2) - np.square(gains).sum(axis=1)
        # A cell with holes of its own is left to the other experts.
        cells = np.flatnonzero(known.all(axis=0))
        for part in blocks(len(cells), _WORK_VALUES // (len(gains) * max(len(ages), len(leads)))):
            values = history[::-1][np.ix_(ages, cells[part])].astype(float)
            innovations = whitening @ (values - (centre := values.mean(axis=0)))
            weights, scales = self.models.weights(whitening, innovations)
            means = gains.swapaxes(1, 2) @ innovations
            mean = np.einsum("mc,mlc->lc", weights, means)
            variance = left.T @ (weights * scales) + np.einsum("mc,mlc->lc", weights, (means - mean) ** 2)
            found[..., cells[part]] = mean + centre, variance
        return found

    def start(self, cells: int) -> State:
        return {"history": unknown(self.memory, cells)}

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, None]:
        return following_history(before, departures, elapsed, kept), None

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        def forecast(init: int) -> Array:
            cycle = inits.transform.cycle(
                inits.steps[init] + np.append(np.arange(1 - self.memory, 1), leads), slice(None)
            )
            found = self.forecast(state["history"][init] + cycle[: self.memory], leads)
            found[0] -= cycle[self.memory :]
            return found

        mean, variance = np.stack(each(forecast, range(len(inits.steps))), axis=1)
        return ExpertForecast(mean, variance=variance)
