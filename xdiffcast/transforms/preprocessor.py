"""One variable's way between its grid and its modes."""

import dataclasses
import math
from typing import Annotated

import numpy as np

from ..core.arithmetic import has_nan, ratio
from ..core.saved import derived, saved
from ..core.types import Array
from ..reading.grid import Grid
from ..reading.screening import Screen
from ..reading.source import Block
from .basis import Basis
from .climatology import Climate
from .cycle_choice import SEASONS
from .holes import MOST_MISSING, Coverage, Infill, unknown_shares
from .quantile_transform import SCORES, VALUES, NormalQuantileTransform

# No cell's share of a variance pattern is taken to be less than this much of the largest.
_LEAST_PATTERN = 0.01


def gaps_in(anomalies: Array, climate: Climate, most_missing: float) -> Array:
    """Tell which steps of ``anomalies`` (step, cell) lack too many cells to be projected."""
    if not has_nan(anomalies):
        return np.zeros(len(anomalies), bool)
    return np.asarray(np.isnan(anomalies).sum(axis=1) > most_missing * climate.varying.sum())


@saved("preprocessor")
class Preprocessor:
    """All that turns one variable's values into mode columns, and back.

    Values become anomalies, in the climatology's unit. Anomalies become columns, in the variable's own unit.
    """

    name: str
    grid: Grid
    climate: Climate
    basis: Basis
    precision: str
    """The dtype in which fields are transformed: single only for very large records."""
    noise: float | None
    """The observation error variance at one cell."""
    shares: Annotated[Array, "mode"]
    """Each mode's share of the area-weighted variance."""
    variance: float
    """That variance, in the climate's unit squared."""
    seen_seasons: Annotated[Array, "bool: _"] | None = None
    """The parts of the year that training saw, if it did not see all."""
    quantile_transform: NormalQuantileTransform | None = None
    """If it has limits, all else here is of the quantity that is regressed in its place."""
    screen: Screen = dataclasses.field(default_factory=Screen)
    most_missing: float = MOST_MISSING
    """A step that lacks a larger share of the cells is a gap."""
    infill: Infill | None = None
    coverage: list[Coverage] = dataclasses.field(default_factory=list)
    """Where some cells were never seen in a part of the year or of the day."""
    is_borrowed: bool = False
    """Whether the modes are another model's, and so have never seen this record."""

    def dims(self) -> dict[str, float]:
        return {
            "cell": self.grid.cells,
            "mode": self.basis.wave.size,
            "row": self.grid.cells / math.prod(self.basis.shape),
        }

    def consistent(self) -> bool:
        live = np.flatnonzero(self.climate.varying)
        shared = (
            self.quantile_transform is not None
            and self.quantile_transform.pooled
            and self.quantile_transform.space == VALUES
        )
        tabled = self.quantile_transform is None or self.quantile_transform.quantiles.shape[1] == (
            1 if shared else self.grid.cells
        )
        filled = self.infill is None or np.array_equal(self.infill.cells, live)
        return self.precision in ("float32", "float64") and tabled and filled

    @property
    def columns(self) -> int:
        return int(self.basis.widths.sum())

    @property
    def is_complete(self) -> bool:
        """Whether its modes hold all of a periodic field."""
        return bool(self.basis.shape) and self.columns == self.grid.cells

    @property
    def seasonal(self) -> bool:
        return any(cycle.name in SEASONS for cycle in self.climate.cycles.cycles) or (
            self.quantile_transform is not None
            and self.quantile_transform.space == SCORES
            and self.quantile_transform.year > 1
        )

    @property
    def floor(self) -> float | None:
        """The anomaly at the lower limit, if that is the same in all cells."""
        if self.quantile_transform is None or not self.quantile_transform.pooled:
            return None
        return float(self.quantile_transform.low - np.nanmean(self.climate.coefficients[0])) / self.climate.unit

    @property
    def relative_noise(self) -> float:
        return (self.noise or 0.0) / self.climate.unit**2

    @property
    def noise_left_out(self) -> Array:
        """The part (cell,) of the noise's variance that lies outside the modes."""
        if not self.noise:
            return np.zeros(self.grid.cells)
        return self.relative_noise * (1 - self.basis.field_variance(self.basis.column_noise[None])[0])

    def anomalies(self, block: Block) -> Array:
        """Take the climatology out of a block, giving (step, cell)."""
        anomalies = self.climate.anomalies(block.values, block.steps, self.precision)
        if self.coverage:  # there is no climate for a value to depart from
            anomalies[self.unseen(block.steps) & self.climate.varying] = np.nan
        return anomalies

    def cycle(self, steps: Array, cells: Array | slice) -> Array:
        """Give the climatology less its mean (step, cell). With the next three, this is a ``Transform``."""
        return self.climate.cycles(steps)[:, 1:] @ np.nan_to_num(
            self.climate.coefficients[1:, cells] / self.climate.unit
        )

    def in_own_unit(self, values: Array) -> Array | None:
        return (
            values / self.climate.unit
            if self.quantile_transform is None or self.quantile_transform.space == VALUES
            else None
        )

    def to_grid(self, departures: Array) -> Array:
        """Put departures on the grid. A step that lacks every cell that varies is a gap in the others too."""
        gaps = np.isnan(departures[..., self.climate.varying]).all(axis=-1, keepdims=True)
        return self.grid.restore(
            np.where(gaps | self.climate.masked, np.nan, departures * np.float64(self.climate.unit))
        )

    def from_grid(self, values: Array) -> Array:
        return self.grid.flatten(values) / self.climate.unit

    def within_modes(self, fields: Array) -> Array:
        """Keep the part of fields (..., cell) that lies in the span of the modes."""
        return self.field(self.project(fields.reshape(-1, fields.shape[-1])), fields.dtype.name).reshape(fields.shape)

    def unseen(self, steps: Array) -> Array:
        """Tell which cells training never saw at these times of year or day, as (..., cell) or (..., 1)."""
        return np.any(
            [coverage.unseen(steps) for coverage in self.coverage] or [np.zeros((*steps.shape, 1), bool)], axis=0
        )

    def values(self, anomalies: Array, steps: Array) -> Array:
        """Add the climatology back, in place, to anomalies (..., cell) that are valid at ``steps`` (...)."""
        anomalies *= self.climate.unit
        normal = self.climate.at(steps.ravel(), anomalies.dtype)
        anomalies += normal.reshape(anomalies.shape) if len(normal) == steps.size else normal[0]
        return anomalies

    @property
    def column_importance(self) -> Array:
        """The factors (column,) that turn a column's variance into its share of the variable's."""
        return (self.basis.importance / ((self.variance or 1) * self.climate.unit**2)).repeat(self.basis.widths)

    @derived
    def _leaves_out_the_rest(self) -> bool:
        """Whether the modes are blind to every cell that does not vary."""
        return bool(self.climate.varying.reshape(len(self.basis.live), -1)[self.basis.live].all())

    def project(self, anomalies: Array) -> Array:
        """Project anomalies (step, cell) onto the modes, giving (step, column) with NaN in gaps."""
        if not self._leaves_out_the_rest or has_nan(anomalies):
            anomalies = np.where(self.climate.varying, anomalies, 0)
        if self.basis.kind == "none" or not has_nan(anomalies):
            coefficients = self.basis.project(anomalies)
        else:
            gaps = gaps_in(anomalies, self.climate, self.most_missing)
            anomalies[gaps] = 0
            coefficients = self.basis.project_with_holes(
                anomalies if self.infill is None else self.infill.fill(anomalies)
            )
            coefficients[gaps] = np.nan
        return self.basis.to_columns(coefficients).astype(float) * self.climate.unit

    def column_errors(self, anomalies: Array) -> Array:
        """Give the covariance (step, column, column) of the errors that holes leave in ``project``.

        It is in units of the columns' own deviations, and NaN in gaps.
        """
        gaps = gaps_in(anomalies, self.climate, self.most_missing)
        missing = np.isnan(anomalies) & self.climate.varying & ~gaps[:, None]
        errors = np.zeros((len(anomalies), self.columns, self.columns), np.float32)
        if self.columns and missing.any():
            if self.infill is not None:
                weights = self.project(np.eye(self.grid.cells))
                variances = np.diag(self.infill.covariance(self.climate.varying[None], weights)[0])
                errors = self.infill.covariance(missing, ratio(weights, np.sqrt(variances), 0))
            else:
                patterns = self.field(np.eye(self.columns), "float32").T * np.sqrt(self.grid.cell_weights)[:, None]
                left_out = float(np.clip(ratio(1 - self.shares.sum(), self.shares.sum(), 0), 0, 1))
                errors = unknown_shares(missing, ratio(patterns, np.linalg.norm(patterns, axis=0), 0), left_out)
        errors[gaps] = np.nan
        return errors

    def _flat(self, columns: Array, power: int, dtype: str) -> Array:
        return (columns.reshape(math.prod(columns.shape[:-1]), -1) / self.climate.unit**power).astype(dtype)

    def field(self, columns: Array, dtype: str) -> Array:
        """Turn columns (..., column) into anomalies (..., cell)."""
        anomalies = self.basis.field(self._flat(columns, 1, dtype))
        if not self._leaves_out_the_rest:
            anomalies *= self.climate.varying
        return anomalies.reshape(*columns.shape[:-1], -1)

    def field_variance(self, variances: Array, dtype: str, pattern: Array | None = None) -> Array:
        """Turn the variances (..., column) of uncorrelated columns into variances (..., cell).

        ``pattern`` is the columns of a field in proportion to which the variance is spread along the periodic dims.
        """
        total = self.basis.field_variance(self._flat(variances, 2, dtype))
        if pattern is not None and (self.basis.wave == 0).sum() == len(self.basis.weights):
            rows = (len(total), len(self.basis.live), -1)
            shares = self.basis.field(self._flat(pattern, 1, dtype)).reshape(rows)
            shares = np.maximum(shares, _LEAST_PATTERN * shares.max(axis=2, keepdims=True) + 1e-30)
            total = total.reshape(rows).mean(axis=2, keepdims=True) * shares / shares.mean(axis=2, keepdims=True)
        total = total.reshape(*variances.shape[:-1], -1)
        return total if self._leaves_out_the_rest else total * self.climate.varying
