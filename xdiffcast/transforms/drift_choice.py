"""Choosing how to follow a drift, by validation forward in time. Blocked folds interpolate, and cannot see one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arithmetic import evenly, ratio
from ..core.panel import Panel
from ..core.seasons import is_weekly_or_finer
from ..core.series import lagged_products
from ..core.sharing import each
from ..core.types import Array
from ..experts.modes.iterated.search import is_deterministic
from ..stats.jackknife import STRETCHES, stretch_sums
from ..stats.ridge import product, solve_least_norm
from ..stats.running import running_mean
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
_JUDGING_CELLS, _FEW_CELLS, _PARTS = 48, 8, 4
# The judge's own running means are short: longer ones would follow the drift themselves, and hide it.
_MEMORIES = (3, 16)
# An autocorrelation this far below zero is a slow oscillation, such as the sunspots', which a drift would chase.
_REVERSAL = -0.25
# To be preferred to the usual choice, another must win by this many standard errors and this share of the error.
_SIGNIFICANT, _WORTHWHILE = 2.0, 0.01
# A drift that is faster than a season may be just the weather, which the forecasters follow better than the judge does.
_WORTHWHILE_IF_FAST = 0.05
# On a calendar a hint is enough, and little more for the seasons. Without one, the level's square must first pass this
# many times its mean in training; or its maximum, where following it would do harm or a few series stray far.
_HINT, _SUGGESTIVE, _CLEARLY = 0.5, 1.0, 1.5
# On the same splits, a decade did best for the seasons' own drift, with the second harmonic shrunk more.
_SEASON_YEARS, _HARMONICS = 10, (0.7, 0.35)


class Choice(NamedTuple):
    position: int
    """Among the candidates, of the one that it was made from."""
    rule: DriftRule
    gain: float
    """The share of the RMSE that it removes."""


def candidate_rules(steps: int, steps_per_year: float | None) -> list[DriftRule]:
    """On a calendar, the usual rule comes first."""
    scales = [(steps / parts, slope) for parts in (3, 10) for slope in (0.0, 1.0)]
    if steps_per_year:
        usual = _USUAL_YEARS * steps_per_year
        scales = [(usual, 1.0), (usual / 2, 0.0), (usual / 2, 1.0), *(s for s in scales if s[0] < usual / 2)]
    return [DriftRule(float(np.clip(scale, _FASTEST_STEPS, _SLOWEST_STEPS)), slope) for scale, slope in scales]


def follow_panel(panel: Panel, rule: DriftRule, opening: Array, values: Array) -> Array:
    """The states (row, part, cell) for some of the panel's cells, each member starting from their ``opening`` mean."""
    return np.concatenate([rule.follow(rule.start(opening), values[run], panel.steps[run]) for run in panel.runs])


def _opening(rule: DriftRule, values: Array, steps: Array) -> Array:
    weights = rule.opening_weights(steps).astype(np.float32)
    return ratio(weights @ np.nan_to_num(values), weights @ np.isfinite(values), 0).astype(np.float32)


class _ForwardValidation:
    """As in use, the climate and the opening are learnt up to an origin, and the steps after it are scored."""

    def __init__(self, panel: Panel, cycles: Cycles, steps_per_year: float | None) -> None:
        self.panel, self.values = panel, panel.anomalies[:, panel.sampled[evenly(len(panel.sampled), _JUDGING_CELLS)]]
        stride, longest = 4 if is_weekly_or_finer(steps_per_year) else 1, max(1, len(panel.rows) // panel.members // 10)
        self.leads = np.unique(np.minimum([3 * stride, 12 * stride], longest))
        splits, self.origins = forward(panel.steps, equal_edges(panel.steps, _PARTS)), []
        # A short stretch cannot tell the seasons apart, and is given the whole record's.
        seasonal = len(splits[0].training) >= 3 * (steps_per_year or np.inf)
        design = Cycles([Cycle("leading", cycles.frequencies[: 2 * seasonal])], np.zeros(0))(panel.steps)
        for scored, _, seen in splits:
            climate = solve_least_norm(product(design[seen]), product(design[seen], np.nan_to_num(self.values[seen])))
            scored = scored[np.argsort(panel.steps[scored], kind="stable")]
            self.origins.append((seen, scored, (self.values - design @ climate).astype(np.float32)))

    def _samples(self, rule: DriftRule | None, seen: Array, scored: Array, values: Array) -> tuple[Array, Array]:
        """Features (row, cell, feature) and targets (row, lead, cell)."""
        panel, departures = self.panel, values
        later = np.column_stack([panel.later(scored, lead) for lead in self.leads])
        targets = np.where(later[..., None] < 0, np.nan, values[later])
        if rule is not None:
            states = follow_panel(panel, rule, _opening(rule, values[seen], panel.steps[seen]), values)
            departures = values - rule.level(states, panel.steps)
            targets -= rule.ahead(states[scored], panel.steps[scored], self.leads)
        # Running means stand in for the memory that the forecasters have anyway, which is not to the drift's credit.
        memories = [running_mean(departures, n, np.zeros(values.shape[1]), np.ones(len(values))) for n in _MEMORIES]
        return np.stack([series[scored] for series in (departures, *memories)], axis=-1), targets

    def least_correlation(self, longest: float) -> float:
        """Of the pooled autocorrelation, up to this lag."""
        sums, _ = lagged_products(self.panel.on_track(self.values), int(min(longest, len(self.values) / 4)))
        return float(sums.sum(axis=1).min() / (sums[0].sum() + 1e-300))

    def errors(self, rule: DriftRule | None) -> Array:
        """By stretch, the squared errors of a pooled regression about the drift."""
        past, targets = map(np.concatenate, zip(*(self._samples(rule, *origin) for origin in self.origins)))
        total = np.zeros(STRETCHES)
        for target in targets.swapaxes(0, 1):
            known = np.isfinite(target + past[..., 0])
            x = np.where(known[..., None], past, 0).reshape(-1, past.shape[2]).astype(float)
            y = np.where(known, target, 0).ravel()
            errors = y - x @ solve_least_norm(x.T @ x, x.T @ y)
            total += stretch_sums((errors**2).reshape(known.shape).sum(axis=1))
        return total


def _beats(errors: Array, other: Array, significant: float = _SIGNIFICANT, worthwhile: float = _WORTHWHILE) -> bool:
    gain = other - errors
    return gain.mean() > max(significant * gain.std(ddof=1) / np.sqrt(len(gain)), 2 * worthwhile * other.mean())


def choose_rule(
    panel: Panel,
    rules: list[DriftRule],
    cycles: Cycles,
    steps_per_year: float | None,
    required: bool,
    has_only_lower_limit: bool,
) -> Choice | None:
    """An amount such as rain is too noisy for its running mean to be followed on a mere hint."""
    # The slow swings of a chaotic series are part of its dynamics, which taking out a running mean would distort.
    if (
        not required
        and len(panel.cells) <= _FEW_CELLS
        and is_deterministic(panel.on_track(panel.anomalies).astype(float))
    ):
        return None
    judge = _ForwardValidation(panel, cycles, steps_per_year)
    still, *errors = each(judge.errors, [None, *rules])
    best = int(np.argmin([part.sum() for part in errors]))
    if steps_per_year is None and not (required or _beats(errors[best], still)):
        return None
    if steps_per_year is not None:
        least = _WORTHWHILE_IF_FAST if rules[best].steps < steps_per_year / 4 else _WORTHWHILE
        best *= all(_beats(errors[best], other, worthwhile=least) for other in (errors[0], still))
    rule, left = rules[best], errors[best]
    oscillating = judge.least_correlation(rule.steps / 2) < _REVERSAL and not _beats(left, still)
    shown = _beats(left, still) if has_only_lower_limit else _beats(left, still, _HINT, 0)
    if not required and (oscillating or not shown):
        # The climate may yet begin to move. Waiting until it clearly has costs little if it never does.
        values = panel.anomalies[:, panel.sampled]
        levels = rule.level(follow_panel(panel, rule, _opening(rule, values, panel.steps), values), panel.steps)
        few = len(panel.sampled) <= _FEW_CELLS
        by_chance = (
            mean_square(levels).max() if oscillating or few or _beats(still, left) else mean_square(levels).mean()
        )
        return Choice(best, replace(rule, threshold=_CLEARLY * float(by_chance)), 0.0)
    if steps_per_year is not None and steps_per_year > 2 * len(_HARMONICS):
        scale = min(_SEASON_YEARS * steps_per_year, _SLOWEST_STEPS)
        seasonal = replace(rule, harmonics=_HARMONICS, year=steps_per_year, season_steps=scale)
        if _beats(with_seasons := judge.errors(seasonal), left, _SUGGESTIVE, 0):
            rule, left = seasonal, with_seasons
    return Choice(best, rule, 1 - float(np.sqrt(left.sum() / (still.sum() + 1e-300))))
