"""The nonlinear forecaster that a cell would have had as a lone series: diffusion kernels, and iterated maps.

It takes seconds, so it is fitted only where a cubic polynomial of the cell's last values explains some of the errors
that the linear experts leave (after Tsay 1986).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.arithmetic import CACHE_VALUES, blocks
from ..core.saved import saved
from ..core.series import Track, take_rows
from ..core.sharing import as_tasks
from ..core.types import Array
from ..forecaster import Fit, Group, ModeForecast, Problem
from ..modes.iterated.fit import promising_inputs
from ..stats.stack import ExpertForecast, Prior
from .cell_ridge import cubic_terms, explained_share, screened_rows
from .history import History, HistorySpec, unknown
from .protocol import BlockFit, ChosenExpert, FittedExpert, Known
from .training_data import Sample, TrainingData

_SCREEN_LEADS = (1, 4, 16)
# On a grid only cells that are nearly deterministic are fitted, and a few rows and delays show those.
_ROWS_ON_GRID = 300
_DELAYS = 3
# Of the squared error that is left, at any of the screen's leads.
_WORTHWHILE = 0.05
# As for a lone series, whose other experts start from little weight.
_PRIOR = Prior(0.8, 0.5)


def _seasons(steps: Array, year: float) -> Array | None:
    """Give each step's phase of the year, or None without seasons."""
    return steps % year / year if year else None


@saved("own_series")
class OwnSeries(FittedExpert):
    """One forecaster of a lone series for each cell."""

    groups: list[Group]
    """One for each cell."""
    year: float
    """In steps; 0 without seasons."""

    name = "kernels of its own past"

    def consistent(self) -> bool:
        return self.year >= 0 and all(group.columns.size == 1 for group in self.groups)

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(1 + max(group.forecaster.memory for group in self.groups))

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        # The inits' windows are laid end to end, as one track.
        inits, span, cells = history.frames.shape
        steps = history.steps[:, None] + np.arange(1 - span, 1)
        track = Track(history.frames.reshape(-1, cells).astype(float), 0, _seasons(steps.ravel(), self.year))
        ends = span * np.arange(1, inits + 1) - 1
        found = ModeForecast.join([group.hindcast(track, ends, leads) for group in self.groups], axis=2)
        mean = np.where(np.isnan(history.now)[:, None], np.nan, found.mean).astype(np.float32)
        return ExpertForecast(mean, variance=(found.variance + 0 * mean).astype(np.float32))


def _promising(block: TrainingData, errors: Array) -> Array:
    """Find the cells in which a cubic of the last values explains some of the ``errors`` (lead, row, cell)."""
    is_network = block.variable.is_network
    rows = screened_rows(len(block.scored)) if is_network else screened_rows(len(block.scored), _ROWS_ON_GRID)
    leads, count = (_SCREEN_LEADS, _DELAYS) if is_network else (_SCREEN_LEADS[:2], _DELAYS - 1)
    ends = block.time.places[block.scored[rows]]
    series = block.time.on_track(block.departures)
    shares = np.zeros(len(block.cells))
    for index in np.flatnonzero(np.isin(block.leads[: len(errors)], leads)):
        stride = max(block.leads[index] // 2, 1)
        delays = np.nan_to_num(take_rows(series, ends[:, None] - stride * np.arange(count))).transpose(2, 0, 1)
        targets = errors[index, rows].T[..., None]
        for part in blocks(len(shares), CACHE_VALUES // len(rows)):
            terms = cubic_terms(delays[part]) * (targets[part] != 0)
            shares[part] = np.maximum(shares[part], explained_share(terms, targets[part])[:, 0])
    return np.flatnonzero(shares > _WORTHWHILE)


def _fit_series(fit: Callable[[Problem], Fit], only_if_deterministic: bool, problem: Problem) -> Fit | None:
    """Fit one cell's forecaster, or give None if the cell does not suit one."""
    if only_if_deterministic and promising_inputs(problem) is None:
        return None
    try:
        return fit(problem)
    except ValueError:  # its gaps leave too few unbroken windows
        return None


@dataclass
class ChosenOwnSeries(ChosenExpert):
    """The function that fits a lone series, which is all that the cells share."""

    fit_series: Callable[[Problem], Fit]

    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        time = block.time
        year = time.seasonal_year()
        columns = _promising(block, errors)
        steps = time.track_steps
        values = np.full((len(steps), len(columns)), np.nan)
        values[time.places] = block.departures[:, columns]
        tracks = [Track(series[:, None], 0, _seasons(steps, year)) for series in values.T]
        problems = [Problem(track, np.zeros(1), np.ones(1, int), np.ones(1), time.folds) for track in tracks]
        # A grid has too many cells that are a little nonlinear, as all are near a limit, to gain by fitting each.
        fit = partial(_fit_series, self.fit_series, not block.variable.is_network)
        fits = as_tasks(fit, problems, "kernels of single cells")
        is_fitted = np.array([found is not None for found in fits], bool)
        if not is_fitted.any():
            return None
        held = [found.held_out for found in fits if found is not None and found.held_out is not None]
        count = min(max(len(one.leads) for one in held), len(block.leads))
        means = unknown(count, len(block.scored), 1, len(held))
        for column, one in enumerate(held):
            row_at = np.full(len(steps), -1)
            row_at[one.rows] = np.arange(len(one.rows))
            mean = take_rows(one.mean[:, :count, 0], row_at[time.places[block.scored]])
            means[: mean.shape[1], :, 0, column] = mean.T
        forecasters = [found.forecaster for found in fits if found is not None]
        groups = [Group(np.array([column]), one, "a cell") for column, one in enumerate(forecasters)]
        forecasts = list(map(ExpertForecast, means))
        return BlockFit(OwnSeries(groups, year), columns[is_fitted], forecasts, block.leads[count - 1] + 1, [_PRIOR])


def choose_own_series(fit_series: Callable[[Problem], Fit], sample: Sample) -> list[ChosenExpert]:
    """Try it on any field without noise whose cells have climatologies of their own."""
    variable = sample.data.variable
    suits = variable.nonlinear and variable.varying_cells > 1 and not (variable.is_pooled or variable.is_noisy)
    return [ChosenOwnSeries(fit_series)] if suits else []
