"""Small helpers on arrays and their indices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .types import Array

# 256 kB in double precision, which fits the second-level cache; rows this long still stream well from memory.
_TILE_VALUES = 2**15
_TILE_WIDTH = 2048


CACHE_VALUES = 2**17
"""Work on so many values at a time stays in cache."""
TINY = 1e-30
"""Keeps a sum that may be zero usable as a divisor. Single precision can still hold it."""


def blocks(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into consecutive slices of at most ``size``."""
    size = max(int(size), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def tiles(rows: int, cells: int) -> Iterator[tuple[slice, slice]]:
    """Cut an array (row, cell) into parts that are small enough for their temporaries to stay in cache."""
    width = min(cells, _TILE_WIDTH)
    return ((part, columns) for columns in blocks(cells, width) for part in blocks(rows, _TILE_VALUES // max(width, 1)))


def has_nan(values: Array) -> bool:
    """Tell whether any value is NaN, without making an array of answers."""
    return bool(values.size) and bool(np.isnan(values.min()))


def ratio(top: Any, bottom: Any, otherwise: float = 1.0) -> Array:
    """Divide, giving ``otherwise`` wherever the divisor is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def evenly(count: int, most: int) -> Array:
    """Pick up to ``most`` of ``count`` positions, spread by the golden ratio so that they form no stripes."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int))
