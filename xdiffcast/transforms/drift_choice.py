"""Choosing how to follow a drift, by validation forward in time. Blocked folds interpolate, and cannot see one.

On a calendar the time scale is twenty years unless another clearly wins, and the first two annual harmonics may drift
too. A slow oscillation, such as the sunspots', is not chased, nor is a slow swing of a chaotic series.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arithmetic import TINY, evenly, ratio
from ..core.seasons import is_weekly_or_finer
from ..core.series import lagged_products
from ..core.sharing import as_tasks, each
from ..core.types import Array
from ..experts.cell_ridge import CellRidge
from ..experts.training_data import TrainingTime, Variable
from ..modes.iterated.search import is_deterministic
from ..stats.ridge import product, solve_least_norm
from ..stats.sampling_error import STRETCHES, stretch_sums
from ..stats.splits import equal_edges, forward
from .climatology import Cycle, Cycles
from .drift import DriftRule, mean_square

# On splits of the training periods of twelve climate records, twenty years with a slope did best on average.
_USUAL_YEARS = 20
# In single precision, a slower mean would lose its increments to rounding.
_SLOWEST_STEPS = 200_000
# Anything faster is weather, which the forecasters follow.
_FASTEST_STEPS = 10
# A drift is broad, so a sample shows it. Four parts give three origins, each with a quarter to go by.
_JUDGING_CELLS = 48
_FEW_CELLS = 8
_PARTS = 4
# One station of many may pass the usual test by chance.
_SIGNIFICANT_ALONE = 3.0
# A threshold that no field reaches, since its anomalies are in units of its range.
_NEVER = 1e6
# The judge's own running means are short: longer ones would follow the drift themselves, and hide it.
_MEMORIES = (3, 16)
# An autocorrelation this far below zero is a slow oscillation, such as the sunspots', which a drift would chase.
_REVERSAL = -0.25
# To be preferred to the usual choice, another must win by this many standard errors and this share of the error.
_SIGNIFICANT = 2.0
_WORTHWHILE = 0.01
# A drift that is faster than a season may be just the weather, which the forecasters follow better than the judge does.
_WORTHWHILE_IF_FAST = 0.05
# On a calendar a hint is enough, and little more for the seasons. Without one, the level's square must first pass this
# many times its mean in training; or its maximum, where following it would do harm or a few series stray far.
_HINT = 0.5
_SUGGESTIVE = 1.0
_CLEARLY = 1.5
# On the same splits, a decade did best for the seasons' own drift, with the second harmonic shrunk more.
_SEASON_YEARS = 10
_HARMONICS = (0.7, 0.35)


class Choice(NamedTuple):
    """The rule that was chosen, and what it gained."""

    position: int
    """Among the candidates, of the one that it was made from."""
    rule: DriftRule
    gain: float
    """The share of the RMSE that it removes."""
    followed: Array | None = None
    """By cell, as ``Drift`` has it."""


def candidate_rules(steps: int, steps_per_year: float | None) -> list[DriftRule]:
    """List the rules to try. On a calendar, the usual one comes first."""
    scales = [(steps / parts, slope) for parts in (3, 10) for slope in (0.0, 1.0)]
    if steps_per_year:
        usual = _USUAL_YEARS * steps_per_year
        scales = [(usual, 1.0), (usual / 2, 0.0), (usual / 2, 1.0), *(s for s in scales if s[0] < usual / 2)]
    return [DriftRule(float(np.clip(scale, _FASTEST_STEPS, _SLOWEST_STEPS)), slope) for scale, slope in scales]


def follow_record(time: TrainingTime, rule: DriftRule, opening: Array, values: Array) -> Array:
    """Give the states (row, part, cell) of values (row, cell). Each member starts from the ``opening`` mean."""
    return np.concatenate([rule.follow(rule.start(opening), values[run], time.steps[run]) for run in time.runs])


def _opening(rule: DriftRule, values: Array, steps: Array) -> Array:
    weights = rule.opening_weights(steps).astype(np.float32)
    return ratio(weights @ np.nan_to_num(values), weights @ np.isfinite(values), 0).astype(np.float32)


class _ForwardValidation:
    """A judge that learns the climate up to each of three origins, and scores the steps after it."""

    def __init__(self, time: TrainingTime, values: Array, cycles: Cycles) -> None:
        self.time = time
        self.values = values
        steps_per_year = time.steps_per_year
        stride = 4 if is_weekly_or_finer(steps_per_year) else 1
        longest = max(1, len(time) // time.members // 10)
        self.leads = np.unique(np.minimum([3 * stride, 12 * stride], longest))
        splits = forward(time.steps, equal_edges(time.steps, _PARTS))
        self.origins = []
        # A short stretch cannot tell the seasons apart, and is given the whole record's.
        seasonal = len(splits[0].training) >= 3 * (steps_per_year or np.inf)
        design = Cycles([Cycle("leading", cycles.frequencies[: 2 * seasonal])], np.zeros(0))(time.steps)
        for scored, _, seen in splits:
            climate = solve_least_norm(product(design[seen]), product(design[seen], np.nan_to_num(self.values[seen])))
            scored = scored[np.argsort(time.steps[scored], kind="stable")]
            self.origins.append((seen, scored, (self.values - design @ climate).astype(np.float32)))

    def _samples(self, rule: DriftRule | None, seen: Array, scored: Array, values: Array) -> tuple[Array, Array]:
        """Give the features (row, cell, feature) and the targets (row, lead, cell) of one origin."""
        time = self.time
        departures = values
        later = np.column_stack([time.later(scored, lead) for lead in self.leads])
        targets = np.where(later[..., None] < 0, np.nan, values[later])
        if rule is not None:
            states = follow_record(time, rule, _opening(rule, values[seen], time.steps[seen]), values)
            departures = values - rule.level(states, time.steps)
            targets -= rule.ahead(states[scored], time.steps[scored], self.leads)
        # Running means stand in for the memory that the forecasters have anyway, which is not to the drift's credit.
        means = time.running_means(departures, np.array(_MEMORIES))
        return np.concatenate([departures[scored, None], means[scored]], axis=1).swapaxes(1, 2), targets

    def least_correlation(self, longest: float) -> float:
        """Give the lowest pooled autocorrelation up to this lag."""
        sums, _ = lagged_products(self.time.on_track(self.values), int(min(longest, len(self.values) / 4)))
        return float(sums.sum(axis=1).min() / (sums[0].sum() + 1e-300))

    def errors(self, rule: DriftRule | None) -> Array:
        """Sum by stretch the squared errors of a pooled regression about the drift."""
        past, targets = map(np.concatenate, zip(*(self._samples(rule, *origin) for origin in self.origins)))
        total = np.zeros(STRETCHES)
        for target in targets.swapaxes(0, 1):
            known = np.isfinite(target + past[..., 0])
            x = np.where(known[..., None], past, 0).reshape(-1, past.shape[2]).astype(float)
            y = np.where(known, target, 0).ravel()
            errors = y - x @ solve_least_norm(x.T @ x, x.T @ y)
            total += stretch_sums((errors**2).reshape(known.shape).sum(axis=1))
        return total

    def errors_by_cell(self, rule: DriftRule | None) -> Array:
        """Sum the squared errors (stretch, cell) of each cell's own regression about the drift."""
        past, targets = map(np.concatenate, zip(*(self._samples(rule, *origin) for origin in self.origins)))
        known = np.isfinite(targets.sum(axis=1) + past[..., 0]).T[..., None]
        features = np.where(known, past.swapaxes(0, 1), 0)
        targets = np.where(known, targets.transpose(2, 0, 1), 0)
        ridge = CellRidge.of(features, targets)
        errors = targets - features @ ridge.solve(1e-6 * ridge.squares)[0]
        return stretch_sums(np.square(errors).sum(axis=2).T)


def _beats(errors: Array, other: Array, significant: float = _SIGNIFICANT, worthwhile: float = _WORTHWHILE) -> bool:
    """Test whether errors (stretch,) are smaller than the other's, both significantly and by a worthwhile share."""
    gain = other - errors
    return gain.mean() > max(significant * gain.std(ddof=1) / np.sqrt(len(gain)), 2 * worthwhile * other.mean())


def _drifting_stations(time: TrainingTime, anomalies: Array, rules: list[DriftRule], cycles: Cycles) -> Choice | None:
    """Choose the rule that most helps those stations which it helps beyond doubt, for them alone."""
    judge = _ForwardValidation(time, anomalies, cycles)
    still, *errors = as_tasks(judge.errors_by_cell, [None, *rules], "judging drifts")
    pairs = [zip(of_rule.T, still.T) for of_rule in errors]
    is_helped = np.array([[_beats(*pair, _SIGNIFICANT_ALONE, _WORTHWHILE_IF_FAST) for pair in one] for one in pairs])
    gains = is_helped * (1 - ratio(np.sum(errors, axis=1), still.sum(axis=0)))
    best = int(gains.sum(axis=1).argmax())
    if not is_helped[best].any():
        return None
    return Choice(best, replace(rules[best], threshold=_NEVER), 0.0, is_helped[best])


def choose_rule(
    time: TrainingTime, anomalies: Array, rules: list[DriftRule], cycles: Cycles, variable: Variable, required: bool
) -> Choice | None:
    """Choose from the anomalies (row, cell) of a sample of the cells. None is no drift."""
    # The slow swings of a chaotic series are part of its dynamics, which taking out a running mean would distort.
    is_few = anomalies.shape[1] <= _FEW_CELLS
    if not required and is_few and is_deterministic(time.on_track(anomalies).astype(float)):
        return None
    choice = _rule_of_field(time, anomalies, rules, cycles, variable, required)
    if variable.is_network and anomalies.shape[1] > 1 and (choice is None or choice.rule.threshold):
        return _drifting_stations(time, anomalies, rules, cycles) or choice
    return choice


def _rule_of_field(
    time: TrainingTime, anomalies: Array, rules: list[DriftRule], cycles: Cycles, variable: Variable, required: bool
) -> Choice | None:
    """Choose one rule for the whole field. An amount such as rain is too noisy to be followed on a hint."""
    steps_per_year = time.steps_per_year
    judged = anomalies[:, evenly(anomalies.shape[1], _JUDGING_CELLS)]
    if variable.is_network:  # each station counts in its own scale
        judged = judged / np.sqrt(np.nanmean(judged**2, axis=0) + TINY)
    judge = _ForwardValidation(time, judged, cycles)
    still, *errors = each(judge.errors, [None, *rules])
    best = int(np.argmin([part.sum() for part in errors]))
    if steps_per_year is None and not (required or _beats(errors[best], still)):
        return None
    if steps_per_year is not None:
        least = _WORTHWHILE_IF_FAST if rules[best].steps < steps_per_year / 4 else _WORTHWHILE
        if not all(_beats(errors[best], other, worthwhile=least) for other in (errors[0], still)):
            best = 0
    rule = rules[best]
    left = errors[best]
    oscillating = judge.least_correlation(rule.steps / 2) < _REVERSAL and not _beats(left, still)
    shown = _beats(left, still) if variable.is_amount else _beats(left, still, _HINT, 0)
    if not required and (oscillating or not shown):
        # The climate may yet begin to move. Waiting until it clearly has costs little if it never does.
        states = follow_record(time, rule, _opening(rule, anomalies, time.steps), anomalies)
        squares = mean_square(rule.level(states, time.steps))
        is_risky = oscillating or anomalies.shape[1] <= _FEW_CELLS or _beats(still, left)
        by_chance = squares.max() if is_risky else squares.mean()
        # Where the level was most of the variance, the forecasters have learnt to carry it on themselves.
        is_firm = bool(by_chance < np.nanmean(anomalies**2) / 2)
        return Choice(best, replace(rule, threshold=_CLEARLY * float(by_chance), is_firm=is_firm), 0.0)
    if steps_per_year is not None and steps_per_year > 2 * len(_HARMONICS):
        scale = min(_SEASON_YEARS * steps_per_year, _SLOWEST_STEPS)
        seasonal = replace(rule, harmonics=_HARMONICS, year=steps_per_year, season_steps=scale)
        with_seasons = judge.errors(seasonal)
        if _beats(with_seasons, left, _SUGGESTIVE, 0):
            rule = seasonal
            left = with_seasons
    return Choice(best, rule, 1 - float(np.sqrt(left.sum() / (still.sum() + 1e-300))))
