"""Fitting motion and the stencil, each by least squares at every lead, and deciding whether to try them."""

import numpy as np

from ...core.arithmetic import blocks, evenly
from ...core.raster import Raster
from ...core.seasons import is_weekly_or_finer
from ...core.series import take_rows
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import product, solve_ridge
from ...stats.splits import LEADS, Split
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Trainer, Validation
from .flow import Flow, FlowRule
from .motion import FRAMES, Motion, Scene
from .screen import SCREEN_FRAMES, is_moving, screened_runs
from .stencil import BATCH, STENCIL_FRAMES, STENCIL_LEVELS, Stencil

# Frames are held up to this many values, or this many of them, in runs. The liveliest runs are taken.
_HELD_VALUES, _FEWEST_FRAMES, _RUN = 6 * 10**6, 40, 100
# Motion has few coefficients, which so many cells of each frame determine.
_MOTION_CELLS = 3000
# Little is left of a moving pattern after this many steps; and a lead must leave most of the record to learn from.
_REACH, _REACH_SHARE = 16, 0.42
# Of each feature's own mean square. Neighbouring features are nearly alike, and their differences matter.
_RIDGE = 1e-4
# A row's equations are partly its own, partly those of the rows within about this many, and a little all rows'.
_OWN_ROW, _ROW_WIDTH, _ALL_ROWS = 0.3, 2.0, 0.1
# With so many cells to a step, or in all, the EOFs miss much of a field, and sharing coefficients pays.
_CELLS_PER_STEP, _LARGE_GRID = 4, 4000
# A long record supports each cell's own regression; and a patch adds little to a field that is forgotten in a step.
_SHORT_RECORD, _RESOLVED = 2000, 0.6
# Gaps may leave the stencil too few unbroken stretches to learn from.
_FEWEST_INITS = 12
# The EOFs of a short, smooth record have seen both sides of a fold. On ocean currents the folds preferred the modes at
# leads where their error on later data was half as large again. So only a clear verdict moves the weight from 1.
_PRIOR, _PRIOR_IF_SHORT = Prior(0.5, 0.4), Prior(1.0, 0.07, cv_error_floor=1.0)


class Frames:
    """Whole frames of some of the training record."""

    def __init__(self, problem: FieldProblem, raster: Raster) -> None:
        panel, self.problem, self.raster = problem.panel, problem, raster
        count = max(_HELD_VALUES // raster.cells, _FEWEST_FRAMES)
        runs = np.array_split(np.arange(len(panel.rows)), -(-len(panel.rows) // min(count, _RUN)))
        sample = np.nan_to_num(problem.departures[:, panel.sampled[problem.sample]])
        liveliest = np.argsort([-sample[run].var(axis=0).sum() for run in runs], kind="stable")
        self.rows = np.sort(np.concatenate([runs[index] for index in liveliest[: max(count // len(runs[0]), 1)]]))
        self.values, self.places = problem.frames(self.rows), np.full(panel.rows[-1] + 1, np.nan)
        self.places[panel.rows[self.rows]] = np.arange(len(self.rows))
        pairs = [np.count_nonzero(self.later(np.arange(len(self.rows)), lead) >= 0) for lead in range(1, _REACH + 1)]
        self.reach = max(len([count for count in pairs if count >= (1 - _REACH_SHARE) * pairs[0]]), 1)
        self.scored, self.sampled = LEADS[self.reach >= LEADS], panel.cells[panel.sampled]

    def later(self, frames: Array | int, steps: Array | int) -> Array:
        """The frames so many steps after these, or -1."""
        found = take_rows(self.places[:, None], self.problem.panel.rows[self.rows[frames]] + steps)[..., 0]
        return np.nan_to_num(found, nan=-1).astype(int)

    def around(self, frame: int, steps: Array, cells: Array | slice = slice(None)) -> Array:
        """(step, cell), NaN where there is none."""
        others = self.later(frame, steps)
        return np.where(others[:, None] < 0, np.float32(np.nan), self.values[others][:, cells])

    def splits(self, behind: int, lead: int) -> list[Split]:
        return self.problem.folds.splits(self.problem.panel.rows[self.rows], behind, lead)

    def no_forecasts(self) -> Array:
        """(frame, scored lead, sampled cell)"""
        return np.full((len(self.rows), len(self.scored), len(self.sampled)), np.nan, np.float32)

    def validation(
        self, rows: Array, leads: Array, prior: Prior, means: Array, activity: Array | None = None
    ) -> Validation:
        """From held-out forecasts like ``no_forecasts``."""
        frames = np.where(np.isin(rows, self.rows), np.searchsorted(self.rows, rows), -1)
        forecasts = [
            ExpertForecast(
                take_rows(means[:, [lead]], frames),
                activity=None if activity is None else take_rows(activity[:, [lead]], frames),
            )
            for lead in range(min(len(leads), len(self.scored)))
        ]
        return Validation(forecasts, self.reach + 1, [prior], holds_to=self.reach)


def _solve(gram: Array, cross: Array) -> Array:
    sizes = np.diagonal(gram, axis1=-2, axis2=-1)
    return solve_ridge(gram, _RIDGE * sizes + 1e-9 * sizes.max() + 1e-30, cross).astype(np.float32)


class MotionTrainer(Trainer):
    expert: Motion

    def __init__(self, frames: Frames) -> None:
        self.frames, problem = frames, frames.problem
        self.expert = Motion(frames.raster, problem.masked, FlowRule.of(frames.raster), np.zeros((0, 0)), problem.floor)

    def _scene(self, frame: int, flow: Flow | None = None) -> Scene:
        return Scene(self.expert, self.frames.around(frame, np.arange(1 - FRAMES, 1)), flow)

    def _products(self, frame: int) -> tuple[Array, Flow]:
        """(lead, term, term), of the features and the target; and the flow."""
        frames, scene, products = self.frames, self._scene(frame), []
        cells = frames.sampled[evenly(len(frames.sampled), _MOTION_CELLS)]
        later = frames.around(frame, np.arange(1, frames.reach + 1), cells)
        for points, truth in zip(scene.sources(cells, frames.reach), later):
            both = np.column_stack([scene.features(cells, points), truth - scene.floor])[
                np.isfinite(truth) & scene.usable
            ]
            products.append(product(both, both))
        return np.array(products), scene.flow

    def validate(self, rows: Array, leads: Array) -> Validation:
        frames, means, activity = self.frames, self.frames.no_forecasts(), self.frames.no_forecasts()
        by_frame, flows = zip(*each(self._products, range(len(frames.rows))))
        products = np.array(by_frame)

        def fitted(totals: Array) -> Array:
            return np.where(totals[:, :1, 0] > 0, _solve(totals[:, :-1, :-1], totals[:, :-1, -1:])[..., 0], np.nan)

        self.expert.coefficients = fitted(products.sum(axis=0))
        splits = [frames.splits(FRAMES, lead) for lead in frames.scored]

        def hold_out(fold: int) -> None:
            fit = fitted(
                np.array(
                    [products[one[fold].training, lead - 1].sum(axis=0) for lead, one in zip(frames.scored, splits)]
                )
            )
            for frame in splits[0][fold].held:
                means[frame], activity[frame] = self._scene(frame, flows[frame]).forecast(
                    frames.sampled, frames.scored, fit
                )

        each(hold_out, range(len(splits[0])))
        return frames.validation(rows, leads, _PRIOR_IF_SHORT if frames.problem.is_pooled else _PRIOR, means, activity)


class StencilTrainer(Trainer):
    expert: Stencil

    def __init__(self, frames: Frames) -> None:
        self.frames, self.expert = frames, Stencil(frames.raster, frames.problem.masked, np.zeros((0, 0, 0)))
        present = np.append(self.expert.complete(frames.values[:, None]), False)
        around = frames.later(np.arange(len(frames.rows))[:, None], np.arange(1 - STENCIL_FRAMES, frames.reach + 1))
        self.usable = np.flatnonzero(present[around].all(axis=1))
        """The frames whose history and whose every lead are known."""

    def _stacked(self, some: Array, first: int, last: int) -> Array:
        return np.stack([self.frames.around(frame, np.arange(first, last + 1)) for frame in some])

    def _equations(self, some: Array) -> Array:
        """(y, feature, feature then lead)"""
        expert, reach, count = self.expert, self.frames.reach, 9 * STENCIL_FRAMES * STENCIL_LEVELS
        total, some = np.zeros((expert.raster.height, count, count + reach)), np.intersect1d(some, self.usable)
        used = ~expert.masked.reshape(expert.raster.shape)
        for part in blocks(len(some), BATCH):
            around = self._stacked(some[part], 1 - STENCIL_FRAMES, reach)
            truth = np.nan_to_num(around[:, STENCIL_FRAMES:].T).reshape(*expert.raster.shape, reach, -1)
            for y, features in enumerate(expert.features(around[:, :STENCIL_FRAMES])):
                features = features[:, used[y].repeat(len(around))]
                total[y, :, :count] += features @ features.T
                total[y, :, count:] += features @ truth[y, used[y]].swapaxes(1, 2).reshape(-1, reach)
        return total

    def _coefficients(self, equations: Array) -> Array:
        """(y, lead, feature)"""
        rows, count = np.arange(len(equations)), equations.shape[1]
        near = np.exp(-0.5 * ((rows[:, None] - rows) / _ROW_WIDTH) ** 2)
        weights = _OWN_ROW * np.eye(len(rows)) + (1 - _OWN_ROW) * near / near.sum(axis=1) + _ALL_ROWS / len(rows)
        pooled = np.tensordot(weights, equations, 1)
        return np.ascontiguousarray(_solve(pooled[..., :count], pooled[..., count:]).swapaxes(1, 2))

    def validate(self, rows: Array, leads: Array) -> Validation:
        frames, splits = self.frames, self.frames.splits(STENCIL_FRAMES, self.frames.reach)
        by_fold = each(self._equations, [split.held for split in splits])
        total, forecasts = np.sum(by_fold, axis=0), frames.no_forecasts()

        def hold_out(fold: int) -> None:
            held, purged, training = splits[fold]
            if held.size and np.isin(training, self.usable).sum() >= _FEWEST_INITS / 3:
                fit = self._coefficients(total - by_fold[fold] - self._equations(purged))[:, frames.scored - 1]
                for part in blocks(len(held), BATCH):
                    history = self._stacked(held[part], 1 - STENCIL_FRAMES, 0)
                    forecasts[held[part]] = self.expert.forecast(history, fit)[..., frames.sampled]

        each(hold_out, range(len(splits)))
        self.expert.coefficients = self._coefficients(total)
        return frames.validation(rows, leads, _PRIOR_IF_SHORT, forecasts)


def _moves(problem: FieldProblem, raster: Raster) -> bool:
    sample = np.nan_to_num(problem.departures[:, problem.panel.sampled[problem.sample]])
    starts = screened_runs(problem.panel.rows, np.square(sample).sum(axis=1), raster.cells)
    return is_moving([problem.glimpse(start, SCREEN_FRAMES) for start in starts], raster)


def _is_short_and_smooth(problem: FieldProblem) -> bool:
    quick = problem.steps_per_year is None or is_weekly_or_finer(problem.steps_per_year)
    return quick and len(problem.panel.rows) <= _SHORT_RECORD and bool(problem.autocorrelation[1] > _RESOLVED)


def learn_moving(problem: FieldProblem) -> list[Trainer]:
    if (raster := problem.raster) is None:
        return []
    if problem.is_pooled:
        return [MotionTrainer(Frames(problem, raster))] if problem.nonlinear else []
    cells = np.count_nonzero(~problem.masked)
    fine = cells >= _CELLS_PER_STEP * len(problem.panel.rows)
    moves = problem.nonlinear and (fine or cells >= _LARGE_GRID) and _moves(problem, raster)
    if not ((shared := fine and _is_short_and_smooth(problem)) or moves):
        return []
    frames = Frames(problem, raster)
    trainers: list[Trainer] = [MotionTrainer(frames)] if moves else []
    if shared and len((stencil := StencilTrainer(frames)).usable) >= _FEWEST_INITS:
        trainers.insert(0, stencil)
    return trainers
