"""A response with a memory of years, such as a well's: the level at a valid time, from the forcing up to then.

    level = ridge regression on running means of each forcing + a kernel ridge regression of what that leaves
    forecast = level + persistence(lead) x (what was observed at the init - the level there)

The running means have time scales of 1, 2, 4... steps. The kernel sees the linear answer too, so a well can fill up.
Both work on values with their annual cycles put back, since thresholds are in those and not in anomalies.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np
from scipy.signal import lfilter

from ...core.arithmetic import ratio
from ...core.saved import saved
from ...core.seasons import NEARLY_TWO, annual_waves
from ...core.series import interpolate_leads, lagged_products
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import FoldProducts, solve_least_norm, solve_ridge
from ...stats.splits import LONGEST_LEAD, Split
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Expert, Inits, State, Trainer, Validation
from .kernel import ResponseKernel, fit_kernel

# The slowest running mean takes up to this share of the record, and of years; and is cut off after so many of itself.
_SHARE, _YEARS, _MOST_STEPS, _CUT_OFF = 1 / 8, 2.5, 1024, 6
# For each row, on features of unit variance.
_PENALTIES = (1e-4, 1e-3, 1e-2, 3e-2, 1e-1, 1.0)
# How much the linear answer counts in a kernel's distance, beside all other features; and whether curved effects
# count too. Folds cannot tell these apart, so the kernels are averaged.
_KERNELS = ((1.0, True), (3.0, False))
# Each cell has its own kernels. A record whose anomalies forget within so many steps has no need of them.
_MOST_CELLS, _FEWEST_ROWS, _SLOW_LAG, _SLOW_CORRELATION = 32, 100, 4, 0.5
_HARMONICS = 3
# Pumping and land use move a level in ways that folds between its years cannot show. In forward splits of three wells'
# training periods, the squared error grew past the validated leads by about so many times itself per length of record.
_GROWTH = 3.0
# It is shrunk already, and at long leads has only the climatology beside it.
_PRIOR = Prior(1.0, 0.5)
# An amount is scored in roots, which hide that running means blunt a flood. Its first leads are left to other experts.
_PRIOR_FOR_AMOUNTS = replace(_PRIOR, after_lead=8)


def running_means(values: Array, scales: Array) -> Array:
    """(step, ..., scale): exponential ones, each cut off so that it does not depend on where the values begin."""
    found = np.empty((*values.shape, len(scales)), np.float32)
    for index, scale in enumerate(scales.tolist()):
        means, length = lfilter([1 / scale], [1, 1 / scale - 1], values, axis=0), _CUT_OFF * scale
        means[length:] -= (1 - 1 / scale) ** length * means[:-length]
        found[..., index] = means
    return found


@saved("cell_level")
class CellLevel:
    cycles: Annotated[Array, "wave term"]
    own_cycle: Annotated[Array, "wave"]
    """The harmonics that anomalies lack: of the features, and of the level."""
    centre: Annotated[Array, "term"]
    slopes: Annotated[Array, "term"]
    mean: float
    kernels: list[ResponseKernel]

    def __call__(self, features: Array, waves: Array) -> Array:
        """From anomalies to an anomaly."""
        features = features + waves @ self.cycles
        linear = (features - self.centre) @ self.slopes + self.mean
        points = np.column_stack([features, linear]).astype(np.float32)
        added = sum(kernel(points) for kernel in self.kernels) / max(len(self.kernels), 1)
        return linear + added - waves @ self.own_cycle


@saved("slow_response")
class SlowResponse(Expert):
    sources: Annotated[Array, "int: _ 2"]
    """Each forcing's number, and its count of modes; or 0 for its value at each cell."""
    scales: Annotated[Array, "int: scale"]
    year: float
    """In steps; 0 without seasons."""
    levels: list[CellLevel | None]
    importance: Annotated[Array, "_ cell"]
    """Each running mean's share in the level."""
    lags: Annotated[Array, "int: lag"]
    persistence: Annotated[Array, "lag cell"]
    growth: float
    """Of the relative variance, in each step past the last lag but one."""

    name = "slow response to the forcing"

    def consistent(self) -> bool:
        return len(self.levels) == self.persistence.shape[1] and bool((self.scales >= 1).all())

    @property
    def inputs_needed(self) -> int:
        return int(self.sources[:, 0].max()) + 1

    @property
    def input_history(self) -> int:
        return _CUT_OFF * int(self.scales[-1])

    def start(self, cells: int) -> State:
        return {}

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, None]:
        return {}, None

    def waves(self, steps: Array) -> Array:
        return annual_waves(steps % (self.year or 1) / (self.year or 1), _HARMONICS * (self.year > 0))

    def features(self, channels: Array, rows: Array, steps: Array) -> tuple[Array, Array]:
        """(row, feature) from channels (step, channel); and the share of each running mean that is missing."""
        missing = np.isnan(channels)
        means = running_means(np.where(missing, 0, channels), self.scales)[rows].reshape(len(rows), -1)
        lost = running_means(missing * 1.0, self.scales)[rows].reshape(means.shape) if missing.any() else 0 * means
        return np.hstack([means, self.waves(steps)[:, 1:3]]), lost

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        cells, ahead = len(self.levels), np.append(0, leads)
        levels, missing = np.full((2, len(inits.steps), len(ahead), cells), np.nan, np.float32)
        if inits.inputs is None:
            return ExpertForecast(levels[:, 1:])
        rows, first, index = np.unique(inits.inputs.rows(inits.steps)[:, None] + ahead, True, True)
        steps, start = (inits.steps[:, None] + ahead).ravel()[first], max(rows[0] - self.input_history, 0)
        waves, index = self.waves(steps), index.reshape(levels.shape[:2])
        inputs = [(inits.inputs.values[source][start : rows[-1] + 1], modes) for source, modes in self.sources.tolist()]
        for cell, level in enumerate(self.levels):
            if level is not None:
                channels = np.hstack([v[:, :modes] if modes else v[:, [cell - cells]] for v, modes in inputs])
                features, lost = self.features(channels, rows - start, steps)
                levels[..., cell] = level(features, waves)[index]
                missing[..., cell] = (lost @ self.importance[:, cell])[index]
        levels -= inits.drift(ahead)
        error = np.nan_to_num(state["now"] - levels[:, 0])[:, None]
        mean = levels[:, 1:] + interpolate_leads(self.lags, self.persistence, leads) * error
        growth = (self.growth * np.maximum(leads - self.lags[-2:][0], 0)[:, None]).astype(np.float32)
        return ExpertForecast(mean, None, np.nan_to_num(missing[:, 1:], nan=1).clip(0, 1), growth=growth)


def _fit_level(
    features: Array, targets: Array, cycles: tuple[Array, Array], splits: list[Split], nonlinear: bool
) -> tuple[CellLevel, Array]:
    """And its held-out levels."""
    centre, sizes = features.mean(axis=0), features.std(axis=0) + 1e-20
    design = np.column_stack([(features - centre) / sizes, np.ones(len(features))])
    sums = FoldProducts.of(np.column_stack([design, targets]), None, splits)
    systems = sums.whole_and_without_each(splits)

    def fitted(penalty: float) -> tuple[Array, Array]:
        ridge = np.append(np.full(len(sizes), penalty * len(design)), 1e-6)
        solutions, held = solve_ridge(systems[:, :-1, :-1], ridge, systems[:, :-1, -1:])[..., 0], np.empty(len(design))
        for split, solution in zip(splits, solutions[1:]):
            held[split.held] = design[split.held] @ solution
        return solutions[0], held

    solution, held = min(map(fitted, _PENALTIES), key=lambda fit: np.square(fit[1] - targets).sum())
    level = CellLevel(*cycles, centre, solution[:-1] / sizes, float(solution[-1]), [])
    if not nonlinear:
        return level, held
    # The kernels learn from held-out levels, or they would find less to correct than new data have.
    points, effects = np.column_stack([features, held]).astype(np.float32), np.abs(solution[:-1])

    def kernel(form: tuple[float, bool]) -> tuple[ResponseKernel, Array]:
        return fit_kernel(points, np.append(effects, form[0] ** 2 * effects.sum()), targets - held, splits, form[1])

    kernels, added = zip(*each(kernel, _KERNELS))
    if np.square(held + np.mean(added, axis=0) - targets).sum() < np.square(held - targets).sum():
        level.kernels, held = list(kernels), held + np.mean(added, axis=0)
    return level, held


class SlowTrainer(Trainer):
    expert: SlowResponse

    def __init__(self, problem: FieldProblem) -> None:
        self.problem, self.forcing = problem, [series for series in problem.inputs if series.is_forcing]
        year, cells = problem.steps_per_year or 0, len(problem.masked)
        longest = min(_SHARE * problem.folds.length, max(_YEARS * (year or np.inf), 16), _MOST_STEPS)
        sources = np.array([(one.source, one.values.shape[1] * (not one.is_local)) for one in self.forcing])
        scales, lags = 2 ** np.arange(int(np.log2(longest)) + 1), np.ones(1, int)
        importance = np.zeros((len(scales) * sum(one.values.shape[1] for one in self.forcing), cells), np.float32)
        year, persistence, growth = year * (year >= NEARLY_TWO), np.zeros((1, cells)), _GROWTH / problem.folds.length
        self.expert = SlowResponse(sources, scales, year, [None] * cells, importance, lags, persistence, growth)

    def _cycles(self, place: int, cell: int) -> tuple[Array, Array]:
        """As ``CellLevel`` has them."""
        expert = self.expert
        steps = np.arange(-expert.input_history, np.ceil(max(expert.year, 1) * 4).astype(int))
        rows, waves = np.flatnonzero(steps >= 0), expert.waves(steps[steps >= 0]).astype(float)
        channels = np.hstack([one.cycle(steps)[:, :, place * one.is_local] for one in self.forcing])
        both = (
            expert.features(channels, rows, steps[rows])[0],
            self.problem.transform.cycle(steps[rows], np.array([cell])),
        )
        found = solve_least_norm(waves.T @ waves, waves.T @ np.hstack(both))
        found[0], found[:, len(expert.importance) : -1] = 0, 0
        return found[:, :-1], found[:, -1]

    def _held_out(self, place: int) -> tuple[Array, Array]:
        """By row of the panel: a sampled cell's levels, and the share of their forcing that is missing."""
        problem, panel, expert = self.problem, self.problem.panel, self.expert
        cell, targets = panel.cells[panel.sampled[place]], panel.anomalies[:, panel.sampled[place]]
        lead_in, parts = expert.input_history, []
        for one in self.forcing:
            earlier = np.pad(one.earlier, [(lead_in, 0), (0, 0), (0, 0)], constant_values=np.nan)[-lead_in:]
            parts.append(np.concatenate([earlier, one.values])[:, :, place * one.is_local])
        features, lost = expert.features(np.hstack(parts), panel.rows + lead_in, panel.steps)
        used = np.flatnonzero(np.isfinite(targets) & (lost.mean(axis=1) < 0.5))
        levels = np.full(len(targets), np.nan, np.float32)
        if len(used) >= _FEWEST_ROWS:
            cycles, waves = self._cycles(place, cell), expert.waves(panel.steps[used])
            whole, cycle = features[used] + waves @ cycles[0], waves @ cycles[1]
            splits = problem.folds.splits(panel.rows[used])
            level, held = _fit_level(whole, targets[used] + cycle, cycles, splits, problem.nonlinear)
            levels[used], effects = held - cycle, np.square(level.slopes * features[used].std(axis=0))[: lost.shape[1]]
            expert.levels[cell], expert.importance[:, cell] = level, ratio(effects, effects.sum(), 0)
        return levels, (lost @ expert.importance[:, cell]).clip(0, 1)

    def validate(self, rows: Array, leads: Array) -> Validation:
        problem, panel, expert = self.problem, self.problem.panel, self.expert
        levels, missing = np.stack([self._held_out(place) for place in range(len(panel.sampled))], axis=2)
        errors = panel.anomalies[:, panel.sampled] - levels
        sums, pairs = lagged_products(panel.on_track(errors), LONGEST_LEAD)
        # It only falls, and ends at nothing. A lag at which the record has no pairs takes that of the one before.
        correlations = ratio(ratio(sums, pairs, np.inf), ratio(sums[0], pairs[0]), 0)
        expert.lags = np.append(leads, 2 * leads[-1])
        expert.persistence = np.zeros((len(expert.lags), len(expert.levels)), np.float32)
        persistence = np.minimum.accumulate(correlations.clip(0, 1))[leads]
        expert.persistence[:-1, panel.cells[panel.sampled]] = persistence
        forecasts = []
        for lead, kept in zip(leads.tolist(), persistence):
            later = panel.later(rows, lead)
            mean = levels[later] - problem.expected_drift(rows, slice(None), lead) + kept * np.nan_to_num(errors[rows])
            mean, lost = (part[:, None].astype(np.float32) for part in (mean, missing[later]))
            forecasts.append(ExpertForecast(mean, None, lost, has_own_climatology=True))
        return Validation(forecasts, np.inf, [_PRIOR_FOR_AMOUNTS if problem.has_only_lower_limit else _PRIOR])


def is_slow(problem: FieldProblem) -> bool:
    """Whether a few forced series have a memory that lasts."""
    is_few = (
        len(problem.masked) <= _MOST_CELLS and problem.panel.members == 1 and len(problem.panel.rows) >= _FEWEST_ROWS
    )
    return (
        is_few
        and any(one.is_forcing for one in problem.inputs)
        and problem.autocorrelation[_SLOW_LAG:].max() > _SLOW_CORRELATION
    )


def learn_slow_response(problem: FieldProblem) -> list[Trainer]:
    return [SlowTrainer(problem)] if is_slow(problem) else []
