"""Fitting motion and the stencil, each by least squares at every lead, and deciding whether to try them.

Both need a two-dimensional grid of at least 16 cells a side; a curvilinear one is taken as its rows and columns. Motion
is tried on a large or fine grid if ``screen.py`` finds that it may pay, and always if the cells share one climatology.
The stencil is tried on a short, smooth record of a fine grid. Both read whole frames, so each level is fitted once, on
its liveliest stretches, and not block by block.
"""

import numpy as np

from ...core.arithmetic import blocks, evenly, ratio
from ...core.raster import Raster
from ...core.seasons import is_weekly_or_finer
from ...core.series import lagged_products, take_rows
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import as_run, product
from ...stats.splits import LEADS, Split
from ...stats.stack import ExpertForecast, Prior
from ..cell_ridge import CellRidge
from ..protocol import ChosenExpert, FittedExpert, WholeField
from ..training_data import Sample, TrainingData
from .flow import Flow, FlowRule
from .motion import FRAMES, Motion, Scene
from .screen import SCREEN_FRAMES, is_moving, screened_runs
from .stencil import BATCH, STENCIL_FRAMES, STENCIL_LEVELS, Stencil

# Frames are held up to this many values, or this many of them, in runs. The liveliest runs are taken.
_HELD_VALUES = 6 * 10**6
_FEWEST_FRAMES = 40
_RUN = 100
# Motion has few coefficients, which so many cells of each frame determine.
_MOTION_CELLS = 3000
# Little is left of a moving pattern after this many steps; and a lead must leave most of the record to learn from.
_MAX_LEAD = 16
_MAX_LEAD_SHARE = 0.42
# Of each feature's own mean square. Neighbouring features are nearly alike, and their differences matter.
_RIDGE = 1e-4
# A row's equations are partly its own, partly those of the rows within about this many, and a little all rows'.
_OWN_ROW = 0.3
_ROW_WIDTH = 2.0
_ALL_ROWS = 0.1
# With so many cells to a step, or in all, the EOFs miss much of a field, and sharing coefficients pays.
_CELLS_PER_STEP = 4
_LARGE_GRID = 4000
# A long record supports each cell's own regression; and a patch adds little to a field that is forgotten in a step.
_SHORT_RECORD = 2000
_RESOLVED = 0.6
# Gaps may leave the stencil too few unbroken stretches to learn from.
_FEWEST_INITS = 12
# The EOFs of a short, smooth record have seen both sides of a fold. On ocean currents the folds preferred the modes at
# leads where their error on later data was half as large again. So only a clear verdict moves the weight from 1.
_PRIOR = Prior(0.5, 0.4)
_PRIOR_IF_SHORT = Prior(1.0, 0.07, cv_error_floor=1.0)


def _liveliest_rows(sample: Sample) -> Array:
    """Pick the runs of rows whose whole frames are learnt from."""
    data = sample.data
    count = max(_HELD_VALUES // sample.levels.shape[1], _FEWEST_FRAMES)
    runs = np.array_split(np.arange(len(data.time)), -(-len(data.time) // min(count, _RUN)))
    values = np.nan_to_num(data.departures[:, data.few_columns])
    order = np.argsort([-values[run].var(axis=0).sum() for run in runs], kind="stable")
    return np.sort(np.concatenate([runs[index] for index in order[: max(count // len(runs[0]), 1)]]))


class Frames:
    """Whole frames (frame, cell) of one level, at some rows of the training record."""

    def __init__(self, sample: Sample, cells: Array, rows: Array, values: Array) -> None:
        assert sample.raster is not None
        self.data = sample.data
        self.raster = sample.raster
        self.floor = sample.floor
        self.masked = sample.masked[cells]
        self.cells = cells
        self.rows = rows
        self.values = values
        self.places = self.data.time.places[rows]
        self._frame_at = np.full(self.places[-1] + 1, np.nan)
        self._frame_at[self.places] = np.arange(len(rows))
        pairs = [np.count_nonzero(self.later(np.arange(len(rows)), lead) >= 0) for lead in range(1, _MAX_LEAD + 1)]
        self.max_lead = max(len([count for count in pairs if count >= (1 - _MAX_LEAD_SHARE) * pairs[0]]), 1)
        self.scored = LEADS[self.max_lead >= LEADS]
        # Cells that share a climatology share their weights and their spread too, which a sample of them gives.
        is_validated = np.isin(cells, self.data.cells) if self.data.variable.is_pooled else ~self.masked
        self.validated = np.flatnonzero(is_validated)

    def later(self, frames: Array | int, steps: Array | int) -> Array:
        """Find the frames so many steps after these, or -1."""
        found = take_rows(self._frame_at[:, None], self.places[frames] + steps)[..., 0]
        return np.nan_to_num(found, nan=-1).astype(int)

    def around(self, frame: int, steps: Array, cells: Array | slice = slice(None)) -> Array:
        """Take the values (step, cell) at some steps from one frame, with NaN where there is none."""
        others = self.later(frame, steps)
        return np.where(others[:, None] < 0, np.float32(np.nan), self.values[others][:, cells])

    def splits(self, behind: int, lead: int) -> list[Split]:
        return self.data.time.splits(self.rows, behind, lead)

    def no_forecasts(self) -> Array:
        """Make an array (frame, scored lead, validated cell) of NaN, for the held-out forecasts."""
        return np.full((len(self.rows), len(self.scored), len(self.validated)), np.nan, np.float32)

    def chosen(self, expert: FittedExpert, prior: Prior, forecast: ExpertForecast) -> WholeField:
        """Package a fitted expert with its held-out forecasts, which are shaped like ``no_forecasts``."""
        validated = self.cells[self.validated]
        return WholeField(
            expert, self.cells, validated, self.rows, forecast, self.max_lead + 1, prior, holds_to=self.max_lead
        )


def _solve(sums: Array) -> Array:
    ridge = CellRidge(sums)
    return ridge.solve(_RIDGE * ridge.squares + 1e-9 * ridge.squares.max())


class _MotionFit:
    """The fit of advection to one level's frames."""

    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.expert = Motion(frames.raster, frames.masked, FlowRule.of(frames.raster), np.zeros((0, 0)), frames.floor)

    def _scene(self, frame: int, flow: Flow | None = None) -> Scene:
        return Scene(self.expert, self.frames.around(frame, np.arange(1 - FRAMES, 1)), flow)

    def _products(self, frame: int) -> tuple[Array, Flow]:
        """Sum one frame's products (lead, term, term) of the features and the target. Also give its flow."""
        frames = self.frames
        scene = self._scene(frame)
        products = []
        cells = np.flatnonzero(~frames.masked)
        cells = cells[evenly(len(cells), _MOTION_CELLS)]
        later = frames.around(frame, np.arange(1, frames.max_lead + 1), cells)
        for points, truth in zip(scene.sources(cells, frames.max_lead), later):
            both = np.column_stack([scene.features(cells, points), truth - scene.floor])
            both = both[np.isfinite(truth) & scene.usable]
            products.append(product(both, both))
        return np.array(products), scene.flow

    def validate(self) -> WholeField:
        """Fit the coefficients on all frames, and forecast each fold by coefficients that lack it."""
        frames = self.frames
        means = self.frames.no_forecasts()
        activity = self.frames.no_forecasts()
        by_frame, flows = zip(*each(self._products, range(len(frames.rows))))
        products = np.array(by_frame)

        def fitted(totals: Array) -> Array:
            return np.where(totals[:, :1, 0] > 0, _solve(totals[:, :-1])[..., 0], np.nan)

        self.expert.coefficients = fitted(products.sum(axis=0))
        splits = [frames.splits(FRAMES, lead) for lead in frames.scored]

        def hold_out(fold: int) -> None:
            totals = [products[one[fold].training, lead - 1].sum(axis=0) for lead, one in zip(frames.scored, splits)]
            fit = fitted(np.array(totals))
            for frame in splits[0][fold].held:
                scene = self._scene(frame, flows[frame])
                means[frame], activity[frame] = scene.forecast(frames.validated, frames.scored, fit)

        each(hold_out, range(len(splits[0])))
        if frames.data.variable.is_pooled:
            return frames.chosen(self.expert, _PRIOR_IF_SHORT, ExpertForecast(means, activity=activity))
        return frames.chosen(self.expert, _PRIOR, ExpertForecast(means))


class _StencilFit:
    """The fit of the stencil to one level's frames."""

    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.expert = Stencil(frames.raster, frames.masked, np.zeros((0, 0, 0)))
        present = np.append(self.expert.complete(frames.values[:, None]), False)
        around = frames.later(np.arange(len(frames.rows))[:, None], np.arange(1 - STENCIL_FRAMES, frames.max_lead + 1))
        self.usable = np.flatnonzero(present[around].all(axis=1))
        """The frames whose history and whose every lead are known."""

    def _stacked(self, some: Array, first: int, last: int) -> Array:
        return np.stack([self.frames.around(frame, np.arange(first, last + 1)) for frame in some])

    def _equations(self, some: Array) -> Array:
        """Sum the normal equations (y, feature, feature then lead) of some frames."""
        expert = self.expert
        max_lead = self.frames.max_lead
        count = 9 * STENCIL_FRAMES * STENCIL_LEVELS
        total = np.zeros((expert.raster.height, count, count + max_lead))
        some = np.intersect1d(some, self.usable)
        used = ~expert.masked.reshape(expert.raster.shape)
        for part in blocks(len(some), BATCH):
            around = self._stacked(some[part], 1 - STENCIL_FRAMES, max_lead)
            truth = np.nan_to_num(around[:, STENCIL_FRAMES:].T).reshape(*expert.raster.shape, max_lead, -1)
            for y, features in enumerate(expert.features(around[:, :STENCIL_FRAMES])):
                features = features[:, used[y].repeat(len(around))]
                total[y, :, :count] += features @ features.T
                total[y, :, count:] += features @ truth[y, used[y]].swapaxes(1, 2).reshape(-1, max_lead)
        return total

    def _coefficients(self, equations: Array) -> Array:
        """Pool each row's equations with its neighbours', and solve for (y, lead, feature)."""
        rows = np.arange(len(equations))
        near = np.exp(-0.5 * ((rows[:, None] - rows) / _ROW_WIDTH) ** 2)
        weights = _OWN_ROW * np.eye(len(rows)) + (1 - _OWN_ROW) * near / near.sum(axis=1) + _ALL_ROWS / len(rows)
        pooled = np.tensordot(weights, equations, 1)
        return np.ascontiguousarray(_solve(pooled).swapaxes(1, 2))

    def validate(self) -> WholeField:
        """Fit the coefficients on all frames, and forecast each fold by coefficients that lack it."""
        frames = self.frames
        splits = self.frames.splits(STENCIL_FRAMES, self.frames.max_lead)
        by_fold = each(self._equations, [split.held for split in splits])
        total = np.sum(by_fold, axis=0)
        forecasts = frames.no_forecasts()

        def hold_out(fold: int) -> None:
            held, purged, training = splits[fold]
            if held.size and np.isin(training, self.usable).sum() >= _FEWEST_INITS / 3:
                fit = self._coefficients(total - by_fold[fold] - self._equations(purged))[:, frames.scored - 1]
                for part in blocks(len(held), BATCH):
                    history = self._stacked(held[part], 1 - STENCIL_FRAMES, 0)
                    forecasts[held[part]] = self.expert.forecast(history, fit)[..., frames.validated]

        each(hold_out, range(len(splits)))
        self.expert.coefficients = self._coefficients(total)
        return frames.chosen(self.expert, _PRIOR_IF_SHORT, ExpertForecast(forecasts))


def _moving_levels(sample: Sample, raster: Raster) -> list[bool]:
    """Screen each level for motion."""
    data = sample.data
    activity = np.square(np.nan_to_num(data.departures[:, data.few_columns])).sum(axis=1)
    starts = screened_runs(data.time.places, activity, raster.cells)
    runs = [sample.read_anomalies(start, SCREEN_FRAMES) for start in starts]
    return [is_moving([run[:, cells] for run in runs], raster) for cells in sample.levels]


def _is_short_and_smooth(data: TrainingData, cells: Array) -> bool:
    """Tell whether a level has few steps, which are short enough to resolve its changes."""
    year = data.time.steps_per_year
    if len(data.time) > _SHORT_RECORD or not (year is None or is_weekly_or_finer(year)):
        return False
    columns = np.flatnonzero(np.isin(data.cells, cells))
    sums, pairs = lagged_products(data.time.on_track(data.departures[:, columns[evenly(len(columns), 96)]]), 1)
    variance, covariance = ratio(sums.sum(axis=1), pairs.sum(axis=1), 0)
    return bool(covariance > _RESOLVED * variance)


def choose_moving(sample: Sample) -> list[ChosenExpert]:
    """Fit the stencil and advection, for each level that they suit."""
    data = sample.data
    raster = sample.raster
    if raster is None:
        return []
    counts = np.count_nonzero(~sample.masked[sample.levels], axis=1)
    is_fine = counts >= _CELLS_PER_STEP * len(data.time)
    rows = _liveliest_rows(sample)
    if data.variable.is_pooled:
        moves = (counts > 0) & data.variable.nonlinear
        is_smooth = [False] * len(counts)
    else:
        moves = (is_fine | (counts >= _LARGE_GRID)) & data.variable.nonlinear
        moves = moves & _moving_levels(sample, raster) if moves.any() else moves
        # Frames that lie in one fold could not validate a stencil.
        is_fine &= len(rows) * len(data.time.folds) >= 2 * len(data.time)
        is_smooth = [fine and _is_short_and_smooth(data, cells) for fine, cells in zip(is_fine, sample.levels)]
    levels = np.flatnonzero(moves | is_smooth)
    if not levels.size:
        return []
    values = sample.read_departures(rows)
    chosen: list[ChosenExpert] = []
    for level in levels:
        cells = sample.levels[level]
        frames = Frames(sample, cells, rows, values[:, as_run(cells)])
        stencil = _StencilFit(frames) if is_smooth[level] else None
        if stencil is not None and len(stencil.usable) >= _FEWEST_INITS:
            chosen.append(stencil.validate())
        if moves[level]:
            chosen.append(_MotionFit(frames).validate())
    return chosen
