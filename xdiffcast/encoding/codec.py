"""One variable's way between its grid and its modes."""

from dataclasses import dataclass

import numpy as np

from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..reading.grid import Grid
from ..reading.source import Block
from .basis import Basis
from .climate import Climate


def anomalies_of(block: Block, climate: Climate, dtype: str) -> tuple[Array, Array]:
    """Anomalies in the climate's unit, zero at cells that do not vary; and which steps are gaps."""
    anomalies = block.values - climate.at(block.steps)
    anomalies *= 1 / climate.unit
    anomalies = anomalies.astype(dtype, copy=False)
    anomalies[:, ~climate.varying] = 0
    missing, varying = np.isnan(anomalies).sum(axis=1), int(climate.varying.sum())
    return anomalies, 2 * missing > varying


def project_block(block: Block, climate: Climate, transform: Basis, dtype: str) -> tuple[Array, Array, Array]:
    """Coefficients in the climate's unit, NaN in gaps; the anomalies; and which steps are gaps."""
    anomalies, gaps = anomalies_of(block, climate, dtype)
    if transform.kind == "none":
        return transform.project(anomalies), anomalies, np.zeros_like(gaps)
    anomalies[gaps] = 0
    coefficients = transform.project_with_holes(anomalies)
    coefficients[gaps] = np.nan
    return coefficients, anomalies, gaps


@dataclass
class Findings:
    """What was amiss in some observations."""

    screened: int
    holes: int
    absent: Array
    """Which cells that were always there in training are missing at every step."""
    steps: int
    """How many steps had data."""
    intruding: Array
    """Which masked cells have data."""

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.screened + other.screened,
            self.holes + other.holes,
            self.absent & other.absent,
            self.steps + other.steps,
            self.intruding | other.intruding,
        )


@saved("variable")
class FieldCodec:
    name: str
    grid: Grid
    climate: Climate
    transform: Basis
    precision: str
    """The dtype in which fields are transformed: single only for very large records."""
    noise: float | None
    """The observation error variance at one cell."""
    shares: Array
    """Each mode's share of the area-weighted anomaly variance."""
    variance: float
    """That variance, in the climate's unit squared, as are the next two."""
    leftover: Array
    """Each cell's variance in the modes left out."""
    leftover_persistence: float
    seen_seasons: Array | None = None
    """The parts of the year that training saw, if it did not see all."""
    correction: Array | None = None
    """(lead in ``correction_leads``, cell): what correlation between the modes' errors does to the variance."""
    correction_leads: Array | None = None

    @property
    def columns(self) -> int:
        return int(self.transform.widths.sum())

    def encode(self, block: Block) -> tuple[Array, Findings]:
        """Observations as columns, in the variable's own units."""
        coefficients, anomalies, gaps = project_block(block, self.climate, self.transform, self.precision)
        missing = np.isnan(block.values)
        seen = ~missing.all(axis=1)
        by_cell = self.transform.kind == "none"
        findings = Findings(
            block.screened,
            0 if by_cell else int(np.isnan(anomalies).sum() + missing[gaps & seen][:, self.climate.varying].sum()),
            missing[seen].all(axis=0) & ~self.climate.gappy & (not by_cell),
            int(seen.sum()),
            ~missing.all(axis=0) & self.climate.masked & ~self.climate.sparse,
        )
        return self.transform.to_columns(coefficients).astype(float) * self.climate.unit, findings

    def field(self, columns: Array, steps: Array, dtype: str, extra: Array | None = None) -> Array:
        """Columns (..., column) valid at ``steps`` (...) as values (..., cell); ``extra`` is a further anomaly."""
        flat = (columns.reshape(steps.size, -1) / self.climate.unit).astype(dtype)
        values = self.transform.field(flat)
        if extra is not None:
            values += extra.reshape(values.shape)
        values *= (self.climate.varying * self.climate.unit).astype(dtype)
        values += self.climate.at(steps.ravel(), dtype)
        return values.reshape(*steps.shape, -1)

    def deviation(self, leads: Array, dtype: str, variances: Array, pattern: Array | None = None) -> Array:
        """Column variances (init, lead, column) as standard deviations (init, lead, cell).

        ``pattern`` is the columns of a field in proportion to which the variance is spread along the periodic dims.
        """
        flat = (variances.reshape(variances.shape[0] * len(leads), -1) / self.climate.unit**2).astype(dtype)
        total = self.transform.field_variance(flat).reshape(len(variances), len(leads), -1)
        if self.correction is not None and self.correction_leads is not None:
            total *= interpolate_leads(self.correction_leads, self.correction, leads)
        if pattern is not None and (self.transform.wave == 0).sum() == len(self.transform.weights):
            rows = (len(flat), len(self.transform.live), -1)
            shares = self.transform.field((pattern.reshape(flat.shape) / self.climate.unit).astype(dtype)).reshape(rows)
            shares = np.maximum(shares, 0.01 * shares.max(axis=2, keepdims=True) + 1e-30)
            level = total.reshape(rows).mean(axis=2, keepdims=True)
            total = (level * shares / shares.mean(axis=2, keepdims=True)).reshape(total.shape)
        total += self.leftover
        np.sqrt(total, out=total)
        total *= np.where(self.climate.masked, np.nan, self.climate.varying * self.climate.unit).astype(dtype)
        return total

    def leftover_paths(self, leads: Array, members: int, rng: np.random.Generator) -> Array:
        """Red noise (lead, member, cell) that stands in for the modes left out."""
        noise = rng.standard_normal((len(leads), members, len(self.leftover)), np.float32)
        for index, memory in enumerate(self.leftover_persistence ** np.diff(leads)):
            noise[index + 1] = memory * noise[index] + np.sqrt(1 - memory**2) * noise[index + 1]
        return noise * np.sqrt(self.leftover)
