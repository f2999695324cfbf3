"""Finding values that are not data: infinities and undecoded fill values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.types import Array

_COMMON_FILLS = np.array(
    [
        99.99,
        999,
        999.9,
        999.99,
        9999,
        9999.9,
        99999,
        32767,
        32768,
        2147483647,
        1e10,
        1e20,
        1e30,
        1e33,
        1e34,
        1e35,
        1e36,
        9.96921e36,
        1e37,
        1e38,
        9.99e8,
        9e33,
    ]
)


def declared_fills(attrs: dict[Any, Any]) -> list[float]:
    """Fill values still in the attrs, which means that the file was opened without decoding them."""
    values = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    return [float(value) for group in values if group.dtype.kind in "iuf" for value in group]


def screen(values: Array, fills: Sequence[float]) -> tuple[Array, int]:
    """The values with NaN in place of infinities and fill values, and how many there were.

    An undeclared fill value is a customary one that lies ten ranges away from everything else.
    """
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if not fills and np.isfinite([low, high]).all() and not (_customary(low) or _customary(high)):
        return values, 0
    bad = np.isinf(values)
    for fill in fills:
        bad |= np.isclose(values, fill, rtol=1e-7, atol=0)
    good = values[~bad & ~np.isnan(values)]
    suspects = [end for end in ({good.min(), good.max()} if good.size else ()) if _customary(end)]
    rest = good[~np.isin(good, suspects)]
    for suspect in suspects:
        distance = np.abs(float(suspect) - rest[[rest.argmin(), rest.argmax()]]).min() if rest.size else 0
        if distance > 10 * np.ptp(rest) > 0 if rest.size and np.ptp(rest) else abs(suspect) > 1e19 or suspect < -99:
            bad |= values == suspect
    return np.where(bad, np.nan, values), int(bad.sum())


def _customary(value: Any) -> bool:
    return bool((np.abs(abs(float(value)) / _COMMON_FILLS - 1) < 2e-7).any())
