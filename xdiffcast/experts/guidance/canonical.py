"""Canonical correlation between the leading EOFs of the guidance and of the target (Barnett and Preisendorfer 1987).

    forecast = x U diag(r) V* (the target's EOFs), where U diag(r) V* is the correlation of the two sets of components

Only the strongest few pairs are kept. It finds what a system forecasts in the wrong place, or in another variable.
"""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.saved import saved
from ...core.types import Array
from ...stats.stack import Prior
from ..history import HistorySpec
from ..protocol import BlockFit, ChosenExpert
from ..training_data import GuidanceSeries, Sample, TrainingData
from .ageing import Ageing
from .common import (
    FEWEST_YEARS,
    LARGEST_ANOMALY,
    Cases,
    GuidanceFit,
    GuidanceLevel,
    OnGuidance,
    by_season,
    standard_units,
)

# Five EOFs a side for thirty years, as is usual in seasonal outlooks, and more as the root of the cases.
_USUAL_EOFS = 5
_USUAL_CASES = 30
_MOST_EOFS = 12
_PAIRS = 0.6
# The patterns are found from at most so many fields; and change with the season only given so many cases.
_FIELDS = 300
_SEASONAL_CASES = 150
# Beside the local regression it is expected to count for a third, as it takes that one's place; alone, for most.
_BESIDE = [Prior(0.3, 0.3), Prior(0.0, 0.5, threshold=2.0, most=1.3)]
_BESIDE_IF_MANY = [Prior(0.0, 0.5, threshold=2.0), Prior(0.0, 0.5, threshold=1.0, most=1.3)]
_ALONE = [Prior(0.0, 0.5, threshold=2.0), Prior(0.7, 0.3, most=1.3, cv_error_floor=0.0, doubt=0.5)]


def _patterns(values: Array, count: int) -> Array:
    """Find up to ``count`` EOFs (column, EOF) of ``values`` (row, column), from a sample of the rows."""
    sample = values[evenly(len(values), _FIELDS)].astype(float)
    sizes, vectors = np.linalg.eigh(sample @ sample.T)
    kept = np.flatnonzero(sizes > 1e-9 * sizes[-1] + 1e-30)[::-1][:count]
    return sample.T @ (vectors[:, kept] / np.sqrt(sizes[kept]))


def _over_systems(values: Array) -> Array:
    """Average ``values`` (row, system, cell) over the systems that are present, or give 0."""
    return ratio(np.nansum(values, axis=1), np.isfinite(values).sum(axis=1), 0)


def _whitening(values: Array, count: int) -> Array:
    """Find the matrix from the columns to their leading components, each with a sum of squares of 1."""
    patterns = _patterns(values, count)
    components = values @ patterns
    sizes, vectors = np.linalg.eigh(components.T @ components)
    return patterns @ (vectors / np.sqrt(sizes))


def canonical_regression(x: Array, y: Array, count: int) -> Array:
    """Regress y on x, both (row, column), through ``count`` EOFs of each. Give (x's column, y's column)."""
    to_x = _whitening(x, count)
    to_y = _whitening(y, count)
    of_y = y @ to_y
    left, correlations, right = np.linalg.svd((x @ to_x).T @ of_y, full_matrices=False)
    pairs = slice(round(_PAIRS * count))
    return to_x @ (left[:, pairs] * correlations[pairs] @ right[pairs]) @ (of_y.T @ y)


@saved("canonical_lead")
class CanonicalLead:
    """The regressions at one lead: on the cell's own past, and of what that leaves on the components."""

    plain: Annotated[Array, "cell 2"]
    loadings: Annotated[Array, "_ cell"]
    level: GuidanceLevel | None = None
    slopes: list[Array] = field(default_factory=list)
    """For each variable (system, its cell): what it shows of the mean change of that level."""

    def less_level(self, guidance: list[Array], level: Array, valid: Array) -> list[Array]:
        """Take the change of the target's level out of each variable's guidance (row, system, its cell)."""
        if self.level is not None:
            change = self.level.change(level, valid).mean(axis=1)[:, None, None]
            guidance = [values - slopes * change for values, slopes in zip(guidance, self.slopes)]
        return [values.clip(-LARGEST_ANOMALY, LARGEST_ANOMALY) for values in guidance]


@saved("canonical_guidance")
class CanonicalGuidance(OnGuidance):
    """The fitted canonical correlation of some cells with the guidance."""

    patterns: list[Array]
    """(its cell, EOF), for each variable."""
    year: float
    leads: Annotated[Array, "int: knot"]
    by_lead: list[CanonicalLead]
    ageing: list[Ageing]

    name = "canonical correlation with the guidance"
    adds_increment_to_mean = True

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(guidance=len(self.patterns))

    def components(self, guidance: list[Array], valid: Array) -> Array:
        """Project the systems' mean onto the guidance's EOFs, giving (row, component)."""
        found = np.hstack([_over_systems(values) @ patterns for values, patterns in zip(guidance, self.patterns)])
        return by_season(found, valid, self.year).reshape(len(found), -1)

    def missing(self, guidance: list[Array], loadings: Array) -> Array:
        """Give the share (row, cell) of the weights that falls on missing cells of the guidance."""
        counts = [patterns.shape[1] for patterns in self.patterns]
        all_year = loadings.reshape(sum(counts), -1, loadings.shape[1])[:, 0]
        missing = np.zeros((len(guidance[0]), loadings.shape[1]), np.float32)
        for values, patterns, own in zip(guidance, self.patterns, np.split(all_year, np.cumsum(counts)[:-1])):
            holes: Array = np.asarray(np.isnan(values).all(axis=1))
            is_absent: Any = holes.all(axis=1)
            cells = np.flatnonzero(holes[~is_absent].any(axis=0))
            whole = (patterns.T @ patterns @ own * own).sum(axis=0)
            lost = ratio(holes[:, cells] @ (patterns[cells] @ own) ** 2, whole, 0)
            missing += np.where(is_absent[:, None], 1, np.minimum(lost, 1))
        return missing / len(guidance)

    def at_lead(
        self, fit: int, past: Array, level: Array, guidance: list[Array], valid: Array
    ) -> tuple[Array, Array, Array]:
        one = self.by_lead[fit]
        increment = self.components(one.less_level(guidance, level, valid), valid) @ one.loadings
        return (past * one.plain).sum(axis=2), increment, self.missing(guidance, one.loadings)


def _guidance_patterns(series: GuidanceSeries) -> Array:
    """Find one variable's EOFs (its cell, EOF), scaled so that each variable counts alike."""
    values = series.issues.values
    present = np.argwhere(np.isfinite(values).any(axis=(2, 3)))
    sample = _over_systems(values[tuple(present[evenly(len(present), _FIELDS)].T)])
    return (_patterns(sample, 2 * _MOST_EOFS) / np.sqrt(values.shape[3])).astype(np.float32)


class _CanonicalFit(GuidanceFit):
    """The fit of the canonical pairs at each lead."""

    expert: CanonicalGuidance

    def __init__(self, data: TrainingData, patterns: list[Array]) -> None:
        self.data = data
        self.issues = max(np.isin(series.issues.known, data.time.steps).sum() for series in data.guidance)
        year = data.time.seasonal_year(FEWEST_YEARS) * (self.issues >= _SEASONAL_CASES)
        self.expert = CanonicalGuidance(patterns, year, np.zeros(0, int), [], [])

    def forecast(
        self, fitted: CanonicalLead, past: Array, level: Array, guidance: list[Array], valid: Array, sizes: Array
    ) -> tuple[Array, ...]:
        components = self.expert.components(fitted.less_level(guidance, level * sizes, valid), valid)
        increment = components @ fitted.loadings / sizes
        return (past * fitted.plain).sum(axis=2), increment, self.expert.missing(guidance, fitted.loadings)

    def _without_loadings(self, cases: Cases, guidance: list[Array]) -> CanonicalLead:
        """Learn how the guidance shows the level. All cells share one, as it may be of other places."""
        level = GuidanceLevel.of(cases, self.data.time.steps_per_year)
        whole = ((cases.targets + level.change(cases.level, cases.steps + cases.lead)) * cases.sizes).mean(axis=1)
        slopes = []
        for series, values in zip(self.data.guidance, guidance):
            units = standard_units(self.data, series, cases)
            if units is None:
                units = ratio(np.tensordot(whole, np.nan_to_num(values), 1).mean(axis=1), whole @ whole, 0)[:, None]
            slopes.append(units.astype(np.float32))
        return CanonicalLead(np.zeros(0), np.zeros(0), replace(level, usual=level.usual * cases.sizes), slopes)

    def fit(self, cases: Cases) -> tuple[CanonicalLead, list[Array]]:
        guidance = [series.issues.at_lead(cases.steps, cases.lead) for series in self.data.guidance]
        fitted = self._without_loadings(cases, guidance)
        valid = cases.steps + cases.lead
        components = self.expert.components(fitted.less_level(guidance, cases.level * cases.sizes, valid), valid)
        count = round(_USUAL_EOFS * np.sqrt(len(components) * cases.independent_rows / _USUAL_CASES))
        mean, increment = np.zeros((2, *cases.targets.shape), np.float32)
        for rows, wanted in cases.fits():
            plain = cases.regress(cases.past, rows)
            of_past = (cases.past * plain).sum(axis=2)
            left = ((cases.targets - of_past) * cases.known)[rows]
            loadings = canonical_regression(components[rows], left, min(count, _MOST_EOFS))
            increment[wanted] = components[wanted] @ loadings
            mean[wanted] = of_past[wanted]
        missing = self.expert.missing(guidance, loadings)
        loadings = (loadings * cases.sizes).astype(np.float32)
        return replace(fitted, plain=plain, loadings=loadings), [mean, increment, missing]


@dataclass
class ChosenCanonicalGuidance(ChosenExpert):
    """The guidance's EOFs, which all blocks share."""

    patterns: list[Array]

    def fit(self, block: TrainingData, errors: Array) -> BlockFit:
        fit = _CanonicalFit(block, self.patterns)
        if not any(len(series.weights) for series in block.guidance):
            return fit.fit_each_lead(_ALONE)
        return fit.fit_each_lead(_BESIDE_IF_MANY if fit.issues >= _SEASONAL_CASES else _BESIDE)


def choose_canonical_guidance(sample: Sample) -> list[ChosenExpert]:
    """Try it unless the guidance is one series that is regressed locally, which has no pattern."""
    guidance = sample.data.guidance
    is_needed = any(series.issues.values.shape[3] > 1 or not len(series.weights) for series in guidance)
    return [ChosenCanonicalGuidance(list(map(_guidance_patterns, guidance)))] if is_needed else []
