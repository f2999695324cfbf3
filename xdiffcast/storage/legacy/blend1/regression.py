"""Ridge regression of the future on a design: directly at each lead, or one step at a time."""

from functools import reduce
from operator import iadd
from typing import Annotated

import numpy as np

from ....core.arithmetic import blocks
from ....core.seasons import annual_waves
from ....core.series import as_complex, as_real, interpolate_leads
from ....core.types import Array
from . import record
from .designs import Design, History, KernelDesign, LinearDesign

# Single precision adds so many products safely, and their copies stay small.
_ROWS_AT_ONCE = 4096
# No forecast lies further from the mean than this many training deviations plus its own start.
_RUNAWAY = 30.0


def product(left: Array, right: Array | None = None) -> Array:
    """The sum over rows of conj(left) right, or of conj(left) left, which is inverted and so needs double precision."""
    dtype = np.result_type(left, float)

    def part(rows: slice) -> Array:
        block = left[:, rows].astype(dtype) if right is None else left[:, rows]
        adjoint = (block.conj() if dtype.kind == "c" else block).swapaxes(1, 2)
        return (adjoint @ (block if right is None else right[:, rows])).astype(dtype, copy=False)

    return reduce(iadd, map(part, blocks(max(left.shape[1], 1), _ROWS_AT_ONCE)))


def as_targets(futures: Array, features: Array) -> Array:
    """(row, lead, mode) to (batch, row, target), with the lead slowest within a row."""
    batched = (
        futures.reshape(1, len(futures), -1) if len(features) == 1 else np.ascontiguousarray(futures.transpose(2, 0, 1))
    )
    return batched if np.iscomplexobj(features) else as_real(batched)


def as_forecast(targets: Array, leads: int, is_complex: bool) -> Array:
    """The inverse of ``as_targets``."""
    if is_complex and not np.iscomplexobj(targets):
        targets = as_complex(targets)
    return targets.reshape(targets.shape[1], leads, -1) if len(targets) == 1 else targets.transpose(1, 2, 0)


def iterate(
    design: Design, coefficients: Array, history: History, leads: Array, season_step: float, runaway: float = _RUNAWAY
) -> Array:
    """Apply a one-step linear regression to its own output."""
    assert isinstance(design, LinearDesign) and not design.split
    span, count, modes = design.span, len(history.rows), history.series.shape[1]
    # The regression's response to each entry of the window is its matrix, one for each annual wave.
    impulses = np.eye(span * modes, dtype=history.series.dtype).reshape(-1, modes)
    responses = design.features(History(impulses, np.arange(1, span * modes + 1) * span - 1, None))
    waves = np.split(coefficients, 1 + 2 * design.harmonics, axis=1)
    matrix = np.hstack([as_forecast(responses @ part, 1, False)[:, 0] for part in waves])

    window = history.series[history.rows[:, None] + np.arange(1 - span, 1)].reshape(count, -1)
    limit = runaway + np.abs(window).max(axis=1, keepdims=True)
    forecast, lead = np.empty((count, len(leads), modes), window.dtype), 0
    phases = None
    if design.harmonics and history.season is not None:
        seasons = history.season + (np.arange(leads[-1])[:, None] * season_step).astype(history.season.dtype)
        phases = annual_waves(seasons.ravel(), design.harmonics).reshape(leads[-1], count, -1)
    for index, target in enumerate(leads):
        while lead < target:
            step = window @ matrix
            if phases is not None:
                step = np.einsum("nw,nwm->nm", phases[lead], step.reshape(count, -1, modes))
            size = np.abs(step)
            step *= (size > 1e-12) * (limit / np.maximum(size, limit))
            window, lead = np.hstack([window[:, modes:], step]), lead + 1
        forecast[:, index] = window[:, -modes:]
    return forecast


@record("regressor")
class Regressor:
    """One fitted regression in a blend."""

    design: Design
    iterated: bool
    leads: Annotated[Array, "int: knot"]
    """Those of the coefficients, which are interpolated between them. Just 1 if it is iterated."""
    coefficients: Annotated[Array, "batch feature knot target"]
    weights: Annotated[Array, "_ mode"]
    """In the blend, from lead 1 to the last at which it counts."""
    leverage: Annotated[Array, "step"] | None = None
    """For a kernel: the weight of each training step's own future in its forecast."""
    runaway: float = _RUNAWAY

    def fits(self, width: int) -> bool:
        """Whether the coefficients suit the design, for modes of this many columns."""
        (batch, features, _, targets), modes = self.coefficients.shape, self.weights.shape[1]
        parts = 1 if np.iscomplexobj(self.coefficients) else width
        named = bool(((self.design.modes >= 0) & (self.design.modes < modes)).all())
        if isinstance(self.design, KernelDesign):
            named &= self.design.kernel.landmarks.shape[1] == self.design.embedding.size(width)
        return named and features == self.design.feature_count(width) and batch * targets == modes * parts

    def predict(self, history: History, leads: Array, season_step: float) -> Array:
        """Axes (row, lead, mode), before weighting."""
        if self.iterated:
            return iterate(self.design, self.coefficients[:, :, 0], history, leads, season_step, self.runaway)
        chosen = np.moveaxis(interpolate_leads(self.leads, np.moveaxis(self.coefficients, 2, 0), leads), 0, 2)
        targets = self.design.features(history) @ chosen.reshape(*chosen.shape[:2], -1)
        return as_forecast(targets, len(leads), np.iscomplexobj(history.series))
