"""Means over regions that do not jump when a station opens or closes.

A station that is missing is taken to depart from its own usual level as the region's others do from theirs: by the same
amount, or for rain and the like by the same ratio. This is the climate anomaly method (Jones et al. 1982).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arithmetic import ratio
from ..core.types import Array
from .calendars import calendar_of, to_months

# The mean of a smaller share of a region's area is another quantity.
_LEAST_COVERED = 0.5
# Each round leaves about the missing share of the last one's error.
_ROUNDS = 12

Matrix = Any
"""Sparse, by rows."""


def months_of(stamps: Array) -> Array:
    """Give each stamp's month, from 0 to 11; all 0 if the stamps are no dates."""
    if calendar_of(stamps) in ("numeric", "timedelta"):
        return np.zeros(stamps.shape, int)
    return to_months(stamps.ravel())[0].reshape(stamps.shape) % 12


def _mean(values: Array, axis: int) -> Array:
    return ratio(np.nansum(values, axis=axis), np.isfinite(values).sum(axis=axis), np.nan)


def _cell_effects(values: Array) -> Array:
    """Give each cell's mean of values (row, cell) as if it had been at every row, by fitting cell + row."""
    cells = _mean(values, 0)
    for _ in range(_ROUNDS if np.isnan(values).any() else 0):
        rows = _mean(values - cells, 1)
        cells = _mean(values - (rows - _mean(rows, 0))[:, None], 0)
    return cells


@dataclass
class Levels:
    """What is usual in each cell."""

    by_month: Array
    """The mean (calendar month, cell)."""
    by_ratio: bool

    @classmethod
    def of(cls, values: Array, months: Array, by_ratio: bool) -> "Levels":
        """Learn them from a record (row, cell). A cell that lacks a month follows the others' seasons there."""
        values = values.astype(float)
        by_month = np.array([_cell_effects(values[months == month]) for month in range(12)])
        cells = _cell_effects(by_month)
        usual = cells + np.nan_to_num(_mean(by_month - cells, 1))[:, None]
        by_month = np.nan_to_num(np.where(np.isnan(by_month), usual, by_month))
        return cls((np.maximum(by_month, 0) if by_ratio else by_month).astype(np.float32), by_ratio)


def area_means(values: Array, weights: Matrix, levels: Levels | None = None, months: Array | int = 0) -> Array:
    """Average values (..., cell) into (..., row of the weights). ``months`` broadcast to the leading axes.

    Without ``levels``, a mean is over the cells that have a value.
    """
    flat = values.reshape(-1, values.shape[-1])
    weights = weights.astype(np.result_type(values.real.dtype, "f4"))
    means = flat @ weights.T
    holed = np.isnan(means).any(axis=1)
    if holed.any():
        is_present = np.isfinite(flat[holed])
        covered = is_present @ weights.T
        covered = np.where(covered >= _LEAST_COVERED, covered, np.nan)
        of_present = np.nan_to_num(flat[holed]) @ weights.T / covered
        if levels is not None:
            usual = levels.by_month[np.broadcast_to(months, values.shape[:-1]).ravel()[holed]]
            whole = usual @ weights.T
            present = (usual * is_present) @ weights.T / covered
            of_present = of_present * ratio(whole, present) if levels.by_ratio else of_present + whole - present
        means[holed] = np.where(np.isnan(means[holed]), of_present, means[holed])
    means[:, np.diff(weights.indptr) == 0] = np.nan
    return means.reshape(*values.shape[:-1], -1)
