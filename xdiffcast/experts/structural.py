"""Bayesian averaging of structural time series models (Harvey 1989), each written as a Gaussian process.

    covariance(lag) = weather(lag) + level exp(-lag / 5 years) + season harmonics(lag) + slope age age' + a constant

A few years of months are too few for validation to choose a seasonal cycle, a drift or a regression. So at each init,
360 such models are weighted by their marginal likelihoods on the cell's last ten years, with the scale integrated out.
The level and the seasonal cycle thus go on being learnt from the observations, and their errors are in the variance.
They take the place of the drift, so ``drift=True`` turns them off, and so does ``noise_variance``.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np

from ..core.arithmetic import blocks, ratio
from ..core.saved import derived, saved
from ..core.series import take_rows
from ..core.sharing import each
from ..core.types import Array
from ..stats.stack import ExpertForecast, Prior
from .history import History, HistorySpec, unknown
from .protocol import BlockFit, ChosenExpert, FittedExpert, Known
from .training_data import Sample, TrainingData, TrainingTime, is_short_and_seasonal

# Models times steps times cells in one product.
_WORK_VALUES = 2**22
# The time scale of the level's wandering, which is longer than a short record can tell from a random walk's.
_LEVEL_YEARS = 5.0
# With fewer, the models cannot be told apart.
_FEWEST_STEPS = 12


@saved("structural_models")
class StructuralModels:
    """A set of models, with their prior probabilities."""

    year: float
    """In steps."""
    parameters: Annotated[Array, "model 8"]
    """The weather's memory in years, its white share, and 1 if it is smooth; the variances of the level, of the slope
    in a year and of the seasonal cycle, all over the weather's; the power by which the harmonics fall; and the share
    of the cycle that changes in a year."""
    log_priors: Annotated[Array, "model"]

    def covariances(self, first: Array, second: Array) -> Array:
        """Compute each model's covariances (model, first, second) between two sets of ages in steps."""
        lags, index = np.unique(np.abs(first[:, None] - second) / self.year, return_inverse=True)
        memory, white, smooth, level, slope, season, power, change = self.parameters.T[..., None]
        orders = np.arange(1, max(int(self.year / 2 + 0.01), 1) + 1)
        harmonics = orders**-power @ np.cos(2 * np.pi * np.outer(orders, lags)) / (orders**-power).sum(1, keepdims=True)
        by_lag = (1 - white) * (1 + smooth * lags / memory) * np.exp(-lags / memory) + white * (lags == 0)
        by_lag += level * np.exp(-lags / _LEVEL_YEARS) + season * harmonics * np.exp(-lags * change)
        lines = slope[..., None] * np.outer(first, second) / self.year**2
        return by_lag[:, index.reshape(len(first), -1)] + lines + 300

    def whitening(self, ages: Array) -> Array:
        """Compute the matrices (model, age, age) that turn values into independent innovations.

        They are triangular, so a corner of one serves any first few of the ages.
        """
        return np.tril(np.linalg.inv(np.linalg.cholesky(self.covariances(ages, ages))))

    def weights(self, whitening: Array, innovations: Array) -> tuple[Array, Array]:
        """Compute the posterior probabilities and the weather's variances, both (model, cell)."""
        count = innovations.shape[1] - 1
        scales = np.square(innovations).sum(axis=1) / count + 1e-30
        evidence = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1) + self.log_priors
        logs = evidence[:, None] - count / 2 * np.log(scales)
        weights = np.exp(logs - logs.max(axis=0))
        return weights / weights.sum(axis=0), scales * count / (count - 2)


@saved("structural")
class Structural(FittedExpert):
    """The expert, which weighs its models afresh on the last ``memory`` steps at each init."""

    models: StructuralModels
    memory: int

    name = "structural models"

    def consistent(self) -> bool:
        return self.memory >= _FEWEST_STEPS

    @derived
    def _unbroken(self) -> Array:
        return self.models.whitening(np.arange(self.memory))

    def forecast(self, history: Array, leads: Array) -> Array:
        """Forecast the mean and the variance (2, lead, cell), from values (step, cell) with the newest last."""
        known = np.isfinite(history[::-1])
        found = np.full((2, len(leads), history.shape[1]), np.nan, np.float32)
        ages = np.flatnonzero(known.any(axis=1))
        if len(ages) < _FEWEST_STEPS:
            return found
        unbroken = ages[-1] < len(ages)
        known = known[ages]
        whitening = self._unbroken[:, : len(ages), : len(ages)] if unbroken else self.models.whitening(ages)
        gains = whitening @ self.models.covariances(ages, -leads)
        left = np.diagonal(self.models.covariances(leads, leads), axis1=1, axis2=2) - np.square(gains).sum(axis=1)
        # A cell with holes of its own is left to the other experts.
        cells = np.flatnonzero(known.all(axis=0))
        for part in blocks(len(cells), _WORK_VALUES // (len(gains) * max(len(ages), len(leads)))):
            values = history[::-1][np.ix_(ages, cells[part])].astype(float)
            centre = values.mean(axis=0)
            innovations = whitening @ (values - centre)
            weights, scales = self.models.weights(whitening, innovations)
            means = gains.swapaxes(1, 2) @ innovations
            mean = np.einsum("mc,mlc->lc", weights, means)
            variance = left.T @ (weights * scales) + np.einsum("mc,mlc->lc", weights, (means - mean) ** 2)
            found[..., cells[part]] = mean + centre, variance
        return found

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(self.memory)

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        def forecast(init: int) -> Array:
            cycle = known.cycle(history.steps[init] + np.append(np.arange(1 - self.memory, 1), leads))
            found = self.forecast(history.frames[init] + cycle[: self.memory], leads)
            found[0] -= cycle[self.memory :]
            return found

        mean, variance = np.stack(each(forecast, range(len(history.steps))), axis=1)
        return ExpertForecast(mean, variance=variance)


_MEMORY_YEARS = 10
# The weather's memory in years, its white share, and whether it is smooth.
_WEATHER = (
    (0.07, 1, 0), (0.07, 0, 0), (0.16, 0, 0), (0.16, 0.5, 0), (0.5, 0, 0), (0.5, 0.4, 0), (2, 0, 0), (2, 0.15, 0),
    (0.17, 0.03, 1), (0.5, 0.03, 1),
)  # fmt: skip
# The seasonal cycle's variance, the power by which its harmonics fall, and its change in a year. A strong cycle tends
# to be a smooth one.
_SEASONS = (
    (0, 3, 0.01), (0.3, 2, 0.01), (2, 2, 0.01), (2, 4, 0.01), (20, 3, 0.01), (20, 5, 0.01), (200, 4, 0.01),
    (20, 1.5, 0), (20, 3, 0),
)  # fmt: skip
# The log prior of a slope, which few records keep to.
_SLOPE = -2.0
# A field's prior is learnt from its cells (empirical Bayes), and keeps just the likeliest models.
_FEW_CELLS = 8
_KEPT = 24
# The other experts' folds have seen the climatology of both sides, so they are trusted as the record grows.
_YEARS = (3, 7)
_WEIGHTS = (1.0, 0.5)


def _all_models(year: float) -> StructuralModels:
    """List every combination of weather, level, slope and season."""
    rows = [
        (*weather, level, slope, *season)
        for weather, level, slope, season in itertools.product(_WEATHER, (0, 1), (0, 2), _SEASONS)
    ]
    parameters = np.array(rows, float)
    return StructuralModels(year, parameters, _SLOPE * (parameters[:, 4] > 0))


def _likeliest(models: StructuralModels, time: TrainingTime, values: Array) -> StructuralModels:
    """Keep the models that the cells of ``values`` (row, cell) show, with their shares as the prior."""
    run = time.runs[0]
    values = values[run]
    values = np.nan_to_num(values - ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0), 0))
    whitening = models.whitening(time.steps[-1] - time.steps[run])
    shares = models.weights(whitening, whitening @ values)[0].mean(axis=1)
    kept = np.sort(np.argsort(-shares)[:_KEPT])
    return replace(models, parameters=models.parameters[kept], log_priors=np.log(shares[kept] + 1e-12))


@dataclass
class ChosenStructural(ChosenExpert):
    """The length of the year in steps, which is all that the cells share."""

    year: float

    def fit(self, block: TrainingData, errors: Array) -> BlockFit:
        """Make each held-out forecast from the steps before it. There is nothing to fit."""
        time = block.time
        cycle = partial(block.variable.transform.cycle, cells=block.cells)
        values = block.departures + cycle(time.steps)
        models = _all_models(self.year)
        if len(block.cells) > _FEW_CELLS:
            models = _likeliest(models, time, values[:, block.few_columns])
        expert = Structural(models, round(_MEMORY_YEARS * self.year))
        series = time.on_track(values)
        ages = np.arange(1 - expert.memory, 1)

        def forecast(row: int) -> Array:
            if row % (len(time) // time.members) < 1.5 * self.year:  # it is far worse there than it will be in use
                return unknown(len(block.leads), len(block.cells))
            mean = expert.forecast(take_rows(series, time.places[row] + ages), block.leads)[0]
            return (mean - cycle(time.steps[row] + block.leads)).astype(np.float32)

        means = np.stack(each(forecast, block.scored), axis=1)[:, :, None]
        prior = Prior(float(np.interp(len(time) / self.year, _YEARS, _WEIGHTS)), 0.1, cv_error_floor=0.5)
        return BlockFit(expert, block.columns, list(map(ExpertForecast, means)), np.inf, [prior])


def choose_structural(sample: Sample) -> list[ChosenExpert]:
    """Try it on a short record of months or seasons."""
    data = sample.data
    if not is_short_and_seasonal(len(data.time), data.time.steps_per_year):
        return []
    # It would take a drift's departures for the record itself, and observation noise for the truth.
    if data.drift.terms.size or data.variable.is_noisy or data.variable.is_pooled:
        return []
    return [ChosenStructural(float(data.time.steps_per_year or 1))]
