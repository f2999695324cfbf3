"""A long autoregression of each cell, fitted directly at each lead h.

    forecast(h) = sum over blocks of ages k of a[h, k] mean_k

mean_k is the cell's mean departure over a block of past steps. The newest blocks are single steps, and the older ones
ever wider. It serves a cell that has a rhythm or a memory of its own, which the field's modes do not share. It is
fitted only where such a past explains the errors that are left.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np

from ..core.arithmetic import CACHE_VALUES, TINY, blocks, evenly, has_nan
from ..core.saved import saved
from ..core.series import interpolate_leads, lead_knots, lead_nearness, run_lengths
from ..core.sharing import each
from ..core.types import Array
from ..stats.stack import ExpertForecast, Prior
from .cell_ridge import CellRidge, explained_share, screened_rows
from .history import History, HistorySpec
from .neighbourhood import CellRows, LeadBands
from .protocol import BlockFit, ChosenExpert, FittedExpert, Known
from .training_data import Sample, TrainingData

# Edges of the blocks of ages. Single steps reach a day of hours, or three weeks of days.
_EDGES = np.r_[0:27, 30, 34, 40, 48, 56, 68, 82, 100, 120, 144, 176, 220, 280, 365]
_SCREEN_EDGES = np.r_[0:9, 12, 16, 23, 25, 36, 64, 128]
_SCREEN_LEADS = (1, 4, 16)
# A window takes up to this share of the record, and a lead up to this.
_WINDOW_SHARE = 1 / 15
_LEAD_SHARE = 1 / 8
# Of the squared error that is left, at any of the screen's leads.
_WORTHWHILE = 0.02
# Relative to a feature's sum of squares. The least suits a smooth, clean series. Each cell and lead has its best.
_PENALTIES = (1e-7, 1e-5, 1e-3, 0.01, 0.1)
# Its long history is kept for the whole grid, and doubles the cost of a hindcast.
_LEAST_GAIN_ON_GRID = 0.02
# Chance seldom explains more than so many rows' share of the squared error.
_CHANCE_ROWS = 30
# It has passed a screen, and an average of two regressions is steadier than a choice.
_PRIOR = Prior(0.5, 0.5)


def block_means(series: Array, ends: Array, edges: Array) -> Array:
    """Average ``series`` (step, cell) over blocks of ages back from each of ``ends``, giving (cell, end, block).

    A hole takes the last value before it. What comes before the first value counts as zero.
    """
    if has_nan(series):
        steps = np.arange(len(series))[:, None]
        age = run_lengths(np.isnan(series))
        series = np.where(age > np.minimum(steps, edges[-1]), 0, np.take_along_axis(series, steps - age, axis=0))
    sums = np.pad(np.cumsum(series.T, axis=1, dtype=float), ((0, 0), (1, 0)))
    at_edges = sums.take(np.maximum(ends[:, None] + 1 - edges, 0), axis=1)
    return np.diff(at_edges, axis=2) / -np.diff(edges)


@saved("autoregression")
class Autoregression(FittedExpert):
    """The fitted coefficients (lead, cell, block of ages), and the ``edges`` of those blocks."""

    edges: Annotated[Array, "int: _"]
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot cell _"]

    name = "autoregression"

    def consistent(self) -> bool:
        return np.array_equal(self.edges, _EDGES[: self.coefficients.shape[2] + 1])

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(int(self.edges[-1]))

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        inits, span, cells = history.frames.shape
        windows = history.frames.swapaxes(0, 1).reshape(span, -1)
        features = block_means(windows, np.array([span - 1]), self.edges).reshape(inits, cells, -1)
        coefficients = interpolate_leads(self.leads, self.coefficients, leads)
        mean = (features.swapaxes(0, 1) @ coefficients.transpose(1, 2, 0)).transpose(1, 2, 0).astype(np.float32)
        return ExpertForecast(np.where(np.isnan(history.now)[:, None], np.float32(np.nan), mean))


def _promising(block: TrainingData, errors: Array, span: int) -> Array:
    """Find the cells whose own past explains some of the ``errors`` (lead, scored row, cell) that are left."""
    rows = screened_rows(len(block.scored))
    ends = block.time.places[block.scored[rows]]
    targets = errors[np.isin(block.leads[: len(errors)], _SCREEN_LEADS)][:, rows].T
    series = block.time.on_track(block.departures)

    def shares(columns: slice) -> Array:
        features = block_means(series[:, columns], ends, _SCREEN_EDGES[span >= _SCREEN_EDGES])
        return explained_share(features * (targets[columns, :, :1] != 0), targets[columns]).max(axis=1)

    found = each(shares, blocks(len(block.cells), CACHE_VALUES // len(series)))
    # Of a grid's many cells, some would pass by chance.
    least = _WORTHWHILE if block.variable.is_network else 2 * _LEAST_GAIN_ON_GRID + _CHANCE_ROWS / len(rows)
    return np.flatnonzero(np.concatenate(found) > least)


class ChosenAutoregression(ChosenExpert):
    """The autoregression has no shared settings, since each cell and lead chooses its own penalty."""

    def fit(self, block: TrainingData, errors: Array) -> BlockFit | None:
        time = block.time
        edges = _EDGES[max(_WINDOW_SHARE * time.folds.length, 3) >= _EDGES]
        if not len(errors):
            return None
        columns = _promising(block, errors, edges[-1])
        if not columns.size:
            return None
        scored_leads = block.leads[block.leads <= max(_LEAD_SHARE * time.folds.length, 1)]
        series = time.on_track(block.departures[:, columns[evenly(len(columns), 32)]])
        leads = lead_knots(series, np.ones(series.shape[1]), scored_leads)
        bands = LeadBands(time, leads, int(edges[-1]))
        rows = CellRows(block)
        by_age = (1.0 + edges[:-1]) / np.sqrt(np.diff(edges))  # older values are expected to matter less

        def fit_part(part: Array) -> tuple[Array, Array]:
            now = block.departures[:, part]
            features = block_means(time.on_track(now), time.places, edges) * np.isfinite(now).T[..., None]
            targets = rows.targets(part, leads)
            ridge = CellRidge.of(features, targets, *bands.purges)
            solutions = np.array([ridge.solve(one * by_age * ridge.squares[..., :1]) for one in _PENALTIES])
            forecasts = np.array([bands.held_out(features, one, block.scored) for one in solutions])
            squares = np.square(forecasts - targets[:, block.scored].T).sum(axis=2, dtype=float)
            best = (lead_nearness(leads, 1.0) @ np.log(squares + TINY)).argmin(axis=0)
            coefficients = np.take_along_axis(solutions[:, -1].transpose(0, 3, 1, 2), best[None, ..., None], 0)[0]
            forecast = np.take_along_axis(forecasts, best[None, :, None], 0)[0]
            return coefficients, forecast[np.searchsorted(leads, scored_leads)]

        coefficients, means = zip(*each(fit_part, rows.parts(columns)))
        expert = Autoregression(edges, leads, np.concatenate(coefficients, axis=1))
        forecasts = [ExpertForecast(mean[:, None]) for mean in np.concatenate(means, axis=2)]
        fit = BlockFit(expert, columns, forecasts, scored_leads[-1] + 1, [_PRIOR], prior_in_modes=_PRIOR)
        return fit if block.variable.is_network else replace(fit, least_gain=_LEAST_GAIN_ON_GRID)


def choose_autoregression(sample: Sample) -> list[ChosenExpert]:
    """Try it on any field. A lone series is its own mode, and has had such regressions already."""
    variable = sample.data.variable
    return [ChosenAutoregression()] if variable.varying_cells > 1 and not variable.is_pooled else []
