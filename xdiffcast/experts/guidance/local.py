"""Each cell regressed on the systems' forecasts at and around it.

The systems' standardised anomalies, interpolated and smoothed, are first joined by weights that all cells share:

    weights = (C + residual variance / cases x prior^-1)^-1 c

C and c are their correlations with each other and with the target, among the systems that are present. The prior holds
that systems of one variable weigh much alike. Each cell then has its own slope on the result.
"""

from dataclasses import field
from typing import Annotated

import numpy as np
import scipy.sparse

from ...core.arithmetic import ratio
from ...core.saved import derived, saved
from ...core.seasons import annual_waves
from ...core.types import Array
from ...stats.ridge import solve_ridge
from ...stats.seasonal_means import seasonal_means, year_and_harmonics
from ...stats.stack import Prior
from ..history import HistorySpec
from ..protocol import BlockFit, ChosenExpert
from ..training_data import Sample, TrainingData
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

# Prior deviations, in correlations: of the sum of the weights of one variable's systems, and of their differences.
_SHARED = 0.5
_DIFFERENCE = 0.15
# The increment is shrunk already, so either all of it counts or the systems know nothing. The folds judge nested
# fits fairly.
_PRIORS = [Prior(0.0, 0.5, threshold=2.0), Prior(1.0, 0.3, most=1.3, cv_error_floor=0.0, doubt=0.5)]


@saved("interpolation")
class Interpolation:
    """The interpolation from one variable of guidance to our cells, as ``GuidanceSeries`` has it."""

    neighbours: Annotated[Array, "int: cell neighbour"]
    weights: Annotated[Array, "_ cell neighbour"]

    @derived
    def matrices(self) -> list[scipy.sparse.csr_array]:
        cells, count = self.neighbours.shape
        return [
            scipy.sparse.csr_array((w.ravel(), self.neighbours.ravel(), count * np.arange(cells + 1)))
            for w in self.weights
        ]

    def __call__(self, values: Array) -> list[Array]:
        """Interpolate (row, system, its cell) to (row, cell, system), once for each kind of weights.

        A cell whose nearest values are mostly missing has none of any kind, since those were what told of it.
        """
        flat = values.reshape(-1, values.shape[2])
        is_absent = np.asarray(np.isnan(flat).all(axis=1))
        holes = np.isnan(flat) & ~is_absent[:, None]
        is_missing = is_absent
        found = []
        for matrix in self.matrices:
            width = matrix.shape[1]
            part = matrix @ np.nan_to_num(flat[:, :width]).T
            if holes.any():
                lacking = matrix @ holes[:, :width].T.astype(np.float32)
                is_missing = is_missing | (lacking > 0.5)
                part /= np.maximum(1 - lacking, 0.5)
            found.append(np.where(is_missing, np.nan, part).reshape(-1, *values.shape[:2]).swapaxes(0, 1))
        return found


@saved("system_weights")
class SystemWeights:
    """The equations for the systems' weights, which are solved for whichever systems are present."""

    sizes: Annotated[Array, "system_kind"]
    system: Annotated[Array, "system_kind system_kind"]
    cross: Annotated[Array, "system_kind"]
    """The two sides of the formula."""
    most_explained: float = 0.0

    def _weights(self, is_present: Array) -> tuple[Array, Array]:
        """Solve for each case's weights (case, system and kind), and the variance that they explain."""
        patterns, index = np.unique(is_present, axis=0, return_inverse=True)
        both = patterns[:, :, None] & patterns[:, None]
        weights = solve_ridge(self.system * both, ~patterns * 1.0, (self.cross * patterns)[..., None])[..., 0]
        return ratio(weights, self.sizes, 0)[index.ravel()].astype(np.float32), (weights @ self.cross)[index.ravel()]

    def __call__(self, fields: Array) -> tuple[Array, Array]:
        """Join fields (row, cell, system and kind) into their sum. Also give the variance that it explains."""
        is_present = np.isfinite(fields) & (self.sizes > 0)
        values = np.nan_to_num(fields)
        in_row = np.asarray(is_present.any(axis=1))
        weights, of_rows = self._weights(in_row)
        joined = (values @ weights[..., None])[..., 0]
        explained = np.repeat(of_rows[:, None], fields.shape[1], axis=1)
        has_holes = (is_present != in_row[:, None]).any(axis=2)
        if has_holes.any():
            weights, explained[has_holes] = self._weights(is_present[has_holes])
            joined[has_holes] = (values[has_holes] * weights).sum(axis=1)
        return joined, explained

    def missing(self, explained: Array) -> Array:
        """Turn the variance that is explained into the share of the guidance that is missing."""
        return np.where(explained > 0, np.clip(1 - ratio(explained, self.most_explained), 0, 0.9), 1).astype(np.float32)


@saved("guidance_offsets")
class Offsets:
    """The target's mean anomaly in the years and seasons of each system's hindcasts.

    Taking out a system's climate took out its forecast of that too. It is put back, or a system whose hindcasts cover
    only the warm years would forecast too cold.
    """

    year: float
    coefficients: Annotated[Array, "_ cell _"]
    """(term, cell, system and kind)"""

    @classmethod
    def of(cls, fields: Array, cases: Cases, steps_per_year: float | None) -> "Offsets":
        year, harmonics = year_and_harmonics(steps_per_year)
        years = (cases.steps + cases.lead) / year
        harmonics = harmonics * cases.is_complete
        anomalies = np.where(cases.known, cases.targets, np.nan)
        coefficients = np.zeros((2 * harmonics + 1, *fields.shape[1:]), np.float32)
        for system, present in enumerate(np.transpose(np.isfinite(fields).any(axis=1))):
            if present.any():
                means = seasonal_means(anomalies[present], years[present], harmonics)
                centred = np.nan_to_num(anomalies[present] - annual_waves(years[present] % 1, harmonics) @ means)
                covariance = np.vdot(np.nan_to_num(fields[present, :, system]), centred)
                coefficients[..., system] = means * ratio(covariance, (centred**2).sum(), 0)
        return cls(year, coefficients)

    def __call__(self, valid: Array) -> Array:
        waves = annual_waves(valid % self.year / self.year, len(self.coefficients) // 2)
        return np.tensordot(waves, self.coefficients, 1)


@saved("guidance_level_response")
class LevelResponse:
    """What one system's field shows of the target's level."""

    level: GuidanceLevel
    slopes: Annotated[Array, "cell"]


def _less_level(fields: Array, responses: list[LevelResponse], level: Array, valid: Array) -> Array:
    """Take the change of the target's level out of the systems' fields (row, cell, system and kind)."""
    fields = fields.copy()
    for index, one in enumerate(responses):
        fields[..., index] -= one.slopes * one.level.change(level, valid)
    return fields.clip(-LARGEST_ANOMALY, LARGEST_ANOMALY)


@saved("local_guidance_lead")
class LocalLead:
    """The regressions at one lead, without the guidance and with it."""

    offsets: Offsets
    systems: SystemWeights
    sizes: Annotated[Array, "cell"]
    plain: Annotated[Array, "cell 2"]
    informed: Annotated[Array, "cell _"]
    responses: list[LevelResponse] = field(default_factory=list)
    """By system and kind."""

    def consistent(self) -> bool:
        return len(self.responses) in (0, len(self.systems.sizes))

    def predict(self, past: Array, level: Array, fields: Array, valid: Array, year: float) -> tuple[Array, ...]:
        """Forecast as ``OnGuidance.at_lead`` does, in units of the sizes.

        The increment is divided by the share that is present, since the stack multiplies it by that again.
        """
        joined, explained = self.systems(_less_level(fields, self.responses, level, valid) + self.offsets(valid))
        features = np.concatenate([past, by_season(joined, valid, year)], axis=2)
        missing = self.systems.missing(explained)
        plain = (past * self.plain).sum(axis=2)
        informed = (features * self.informed).sum(axis=2)
        return plain, ratio(informed - plain, 1 - missing, 0).astype(np.float32), missing


@saved("local_guidance")
class LocalGuidance(OnGuidance):
    """The fitted regressions of some cells on the guidance at and around them."""

    sources: list[Interpolation]
    year: float
    leads: Annotated[Array, "int: knot"]
    by_lead: list[LocalLead]
    ageing: list[Ageing]

    name = "regression on the guidance"

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(guidance=len(self.sources))

    def fields(self, guidance: list[Array]) -> Array:
        """Interpolate every variable of guidance, giving (row, cell, system and kind)."""
        return np.concatenate([part for to, values in zip(self.sources, guidance) for part in to(values)], axis=2)

    def at_lead(
        self, fit: int, past: Array, level: Array, guidance: list[Array], valid: Array
    ) -> tuple[Array, Array, Array]:
        one = self.by_lead[fit]
        sizes = one.sizes
        fields = self.fields(guidance)
        plain, increment, missing = one.predict(past / sizes[:, None], level / sizes, fields, valid, self.year)
        return plain * sizes, increment * sizes, missing


def _system_weights(products: Array, present: Array, prior: Array, worth: float) -> SystemWeights:
    """Form the weights' equations from each row's mean products (row, term, term). The target is last.

    Each correlation is over the rows that have both, since systems come and go. A row is ``worth`` so many cases.
    """
    squares = np.einsum("rii->ri", products)
    counts = present.sum(axis=0)
    shared = squares.T @ present
    correlations = ratio(products.sum(axis=0), np.sqrt(shared * shared.T), 0)
    values, vectors = np.linalg.eigh(correlations)
    correlations = vectors * np.maximum(values, 0) @ vectors.T
    among = correlations[:-1, :-1]
    cross = correlations[:-1, -1]
    root = 1 / np.sqrt(np.maximum(counts[:-1] * worth, 1))
    penalty = np.linalg.inv(prior) * np.outer(root, root)
    residual = max(1 - cross @ solve_ridge(among + penalty, 0.0, cross[:, None])[:, 0], 0.05)
    return SystemWeights(np.sqrt(ratio(squares.sum(axis=0), counts, 0))[:-1], among + residual * penalty, cross)


class _LocalFit(GuidanceFit):
    """The fit of the systems' weights and the cells' slopes at each lead."""

    expert: LocalGuidance

    def __init__(self, data: TrainingData) -> None:
        sources = [Interpolation(series.neighbours, series.weights) for series in data.guidance]
        self.data = data
        self.expert = LocalGuidance(sources, data.time.seasonal_year(FEWEST_YEARS), np.zeros(0, int), [], [])
        groups = np.array(
            [f"{s.name} {kind}" for s in data.guidance for kind in range(len(s.weights)) for _ in range(s.issues.runs)]
        )
        alike = groups[:, None] == groups
        self.prior = alike * (_SHARED / alike.sum(axis=1)) ** 2 + np.diag(_DIFFERENCE**2 / alike.sum(axis=1))

    def forecast(
        self, fitted: LocalLead, past: Array, level: Array, guidance: list[Array], valid: Array, sizes: Array
    ) -> tuple[Array, ...]:
        fields = self.expert.fields(guidance)
        return fitted.predict(past, level, fields, valid, self.expert.year)

    def _responses(self, fields: Array, cases: Cases) -> list[LevelResponse]:
        """Learn how each system shows the target's level: one for one if it is of the same quantity."""
        known = []
        for series, to_cells in zip(self.data.guidance, self.expert.sources):
            units = standard_units(self.data, series, cases)
            for part in to_cells(np.zeros(series.issues.values.shape[2:])[None] if units is None else units[None]):
                known += [None if units is None else slopes * cases.sizes for slopes in part[0].T]
        responses = []
        for values, slopes in zip(fields.transpose(2, 0, 1), known):
            present = np.isfinite(values).any(axis=1)
            level = GuidanceLevel.of(cases, self.data.time.steps_per_year, present if present.any() else slice(None))
            if slopes is None:
                whole = (cases.targets + level.change(cases.level, cases.steps + cases.lead)) * cases.known
                slope = ratio(np.vdot(np.nan_to_num(values), whole), np.square(whole[present]).sum(), 0)
                slopes = np.full(len(cases.sizes), slope)
            responses.append(LevelResponse(level, np.nan_to_num(slopes).astype(np.float32)))
        return responses

    def fit(self, cases: Cases) -> tuple[LocalLead, list[Array]]:
        year = self.expert.year
        valid = cases.steps + cases.lead
        guidance = [series.issues.at_lead(cases.steps, cases.lead) for series in self.data.guidance]
        fields = self.expert.fields(guidance)
        responses = self._responses(fields, cases)
        restored = _less_level(fields, responses, cases.level, valid)
        offsets = Offsets.of(restored, cases, self.data.time.steps_per_year)
        restored += offsets(valid)
        both = np.concatenate([restored, cases.targets[..., None]], axis=2)
        present = np.isfinite(both).any(axis=1)
        both = np.nan_to_num(both) * cases.known[..., None]
        products = (both.swapaxes(1, 2) @ both).astype(float) / both.shape[1]
        held = [*np.zeros((2, *cases.targets.shape), np.float32), np.ones(cases.targets.shape, np.float32)]
        for rows, wanted in cases.fits():
            worth = cases.independent_rows * cases.independent_cells
            systems = _system_weights(products[rows], present[rows], self.prior, worth)
            joined, explained = systems(restored)
            systems.most_explained = float(explained[rows].max())
            features = np.concatenate([cases.past, by_season(joined, valid, year)], axis=2)
            plain = cases.regress(cases.past, rows)
            informed = cases.regress(features, rows)
            one = LocalLead(offsets, systems, cases.sizes, plain, informed, responses)
            if wanted.size:
                made = one.predict(cases.past[wanted], cases.level[wanted], fields[wanted], valid[wanted], year)
                for whole, part in zip(held, made):
                    whole[wanted] = part
        return one, held


class ChosenLocalGuidance(ChosenExpert):
    """The choice to regress each cell on the guidance at its own place."""

    def fit(self, block: TrainingData, errors: Array) -> BlockFit:
        return _LocalFit(block).fit_each_lead(_PRIORS)


def choose_local_guidance(sample: Sample) -> list[ChosenExpert]:
    """Try it if any guidance covers the target's places."""
    return [ChosenLocalGuidance()] if any(len(series.weights) for series in sample.data.guidance) else []
