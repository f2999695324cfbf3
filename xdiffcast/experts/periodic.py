"""Periodic autoregression (Jones and Brelsford 1967), fitted directly at each lead.

    forecast(h) = a[season, h] now + sum over time scales k of b[season, h, k] mean_k

The season is that of the init, and each has a ridge regression in a window of the year. It serves a cell whose memory
changes sharply through the year, as sea ice's does.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..core.arithmetic import CACHE_VALUES, blocks
from ..core.saved import saved
from ..core.seasons import annual_waves
from ..core.series import interpolate_leads
from ..core.sharing import as_tasks
from ..core.types import Array
from ..stats.splits import LEADS
from ..stats.stack import ExpertForecast, Prior
from .cell_ridge import CellRidge, explained_share, screened_rows
from .history import History, HistorySpec
from .protocol import BlockFit, ChosenExpert, FittedExpert, Known
from .training_data import Sample, TrainingData

# Each window has about one independent case a year, so it needs many years.
_FEWEST_YEARS = 15
_STEPS_PER_YEAR = (50, 400)
_PHASES = 24
# In years: the deviation of a window, the running means' time scales, the longest lead, and the screen's leads.
_WIDTH = 0.025
_SCALES = (0.05, 1.0)
_MAX_LEAD = 0.55
_SCREEN_LEADS = (0.01, 0.08, 0.25)
# A window leans this much on the whole year, and the ridge is this share of each feature's mean square.
_WHOLE_YEAR = 0.03
_RIDGE = 0.003
# Of the squared error that is left: what a slope that changes with the season must explain. A grid has many
# cells that pass the first by chance, and modes that follow the seasons themselves.
_WORTHWHILE = 0.004
_WORTHWHILE_ON_GRID = 0.03
# It is about as good as the blend, and an average of the two is steadier than a choice.
_PRIOR = Prior(0.5, 0.5)


def _forecast(coefficients: Array, features: Array, phases: Array) -> Array:
    """Forecast (init, lead, cell) from features (init, feature, cell), between the two nearest windows."""
    count = coefficients.shape[1]
    before, share = np.divmod(phases * count, 1)
    first, second = (
        np.einsum("licf,ifc->ilc", coefficients[:, (before.astype(int) + k) % count], features) for k in range(2)
    )
    return (first + share[:, None, None] * (second - first)).astype(np.float32)


@saved("periodic_regression")
class PeriodicRegression(FittedExpert):
    """The fitted coefficients, for each window of the year."""

    year: float
    scales: Annotated[Array, "scale"]
    """Of the running means. Both are in steps."""
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot _ cell _"]
    """(lead, window, cell, feature)"""

    name = "periodic regression"

    def consistent(self) -> bool:
        return self.year > 0 and self.coefficients.shape[3] == 1 + len(self.scales) and bool((self.scales >= 1).all())

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(scales=tuple(self.scales.tolist()))

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        features = np.concatenate([history.now[:, None], history.running_means(self.scales)], axis=1)
        coefficients = interpolate_leads(self.leads, self.coefficients, leads)
        return ExpertForecast(_forecast(coefficients, features, history.steps % self.year / self.year))


@dataclass
class ChosenPeriodicRegression(ChosenExpert):
    """The length of the year in steps, which is all that the cells share."""

    year: float

    def _promising(self, block: TrainingData, errors: Array) -> Array:
        """Find the cells whose errors follow the present departure times the annual waves."""
        screened = screened_rows(len(block.scored))
        rows = block.scored[screened]
        leads = np.searchsorted(block.leads, self.year * np.array(_SCREEN_LEADS)).clip(max=len(errors) - 1)
        targets = errors[leads][:, screened].T
        waves = annual_waves(block.time.steps[rows] % self.year / self.year, 2)[:, 1:]
        features = np.nan_to_num(block.departures[rows]).T[..., None] * waves
        least = _WORTHWHILE if block.variable.is_network else _WORTHWHILE_ON_GRID
        return np.flatnonzero(explained_share(features, targets).max(axis=1) > least)

    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        if not len(errors):
            return None
        columns = self._promising(block, errors)
        if not columns.size:
            return None
        time = block.time
        leads = LEADS[_MAX_LEAD * self.year >= LEADS]
        scales = np.maximum(self.year * np.array(_SCALES), 2)
        phases = time.steps % self.year / self.year
        apart = (phases - np.arange(_PHASES)[:, None] / _PHASES + 0.5) % 1 - 0.5
        windows = np.exp(-0.5 * (apart / _WIDTH) ** 2)
        windows += _WHOLE_YEAR * windows.mean()

        def at_lead(features: Array, part: Array, lead: int) -> Array:
            targets = block.targets(np.arange(len(time)), part, lead).T[..., None]
            known = np.isfinite(targets)
            both = np.where(known, features.transpose(2, 0, 1), 0), np.where(known, targets, 0)
            ridge = CellRidge.of(*both, time.splits(ahead=lead), row_weights=windows)
            return ridge.solve(_RIDGE * np.abs(ridge.squares))[..., 0]

        def fit_part(part: Array) -> tuple[Array, Array]:
            now = block.departures[:, part]
            features = np.concatenate([now[:, None], time.running_means(now, scales)], axis=1)
            fits = np.stack([at_lead(features, part, lead) for lead in leads.tolist()], axis=1)
            means = np.empty((len(block.scored), len(leads), len(part)), np.float32)
            for fit, split in zip(fits, time.splits(block.scored)):
                rows = block.scored[split.held]
                means[split.held] = _forecast(fit, features[rows], phases[rows])
            return fits[-1], means

        parts = [columns[part] for part in blocks(len(columns), CACHE_VALUES // len(time))]
        fitted = as_tasks(fit_part, parts, "seasonal regressions")
        coefficients, means = (np.concatenate(arrays, axis=2) for arrays in zip(*fitted))
        forecasts = [ExpertForecast(means[:, [index]]) for index in range(min(len(block.leads), len(leads)))]
        expert = PeriodicRegression(self.year, scales, leads, coefficients)
        return BlockFit(expert, columns, forecasts, 1.5 * leads[-1], [_PRIOR])


def choose_periodic_regression(sample: Sample) -> list[ChosenExpert]:
    """Try it on a daily or weekly record of many years, without noise."""
    year = sample.data.time.seasonal_year(_FEWEST_YEARS)
    suits = _STEPS_PER_YEAR[0] < year < _STEPS_PER_YEAR[1] and not sample.data.variable.is_noisy
    return [ChosenPeriodicRegression(year)] if suits else []
