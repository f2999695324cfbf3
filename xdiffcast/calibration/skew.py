"""The skewness of a field's held-out errors, cell by cell, as the shape of a shifted lognormal distribution.

Each cell's is shrunk toward the field's, and that toward zero, by ``stats.shrinkage``.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.jackknife import jackknife
from ..stats.shrinkage import shrinkage_factor

# A skewness of about 0.1 moves no tercile's probability by 1%; past about 3 the lognormal's tail runs wild.
_LEAST_SHAPE, _MOST_SHAPE = 0.03, 0.75


@saved("skew")
class Skew:
    leads: Annotated[Array, "int: entry"]
    shapes: Annotated[Array, "entry fitted"]
    """As ``stats.distributions.skewed`` takes them."""

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.shapes, leads)


def _lognormal_shape(count: Array, first: Array, second: Array, third: Array) -> Array:
    """The lognormal's skewness is (w + 2) (w - 1)^0.5 with w = exp(shape^2), a cubic that has this root."""
    mean, square, cube = (ratio(moment, count, 0) for moment in (first, second, third))
    skewness = ratio(cube - 3 * mean * square + 2 * mean**3, np.maximum(square - mean**2, 0) ** 1.5, 0)
    return np.sign(skewness) * np.sqrt(np.log1p((2 * np.sinh(np.arcsinh(skewness / 2) / 3)) ** 2))


def learn_skew(leads: Array, sums: Array) -> Skew | None:
    """From sums (lead, power 0 to 3, stretch, cell) of standardised errors. What is within their noise is dropped."""
    shapes = []
    for powers in sums:
        shape, noise = jackknife(_lognormal_shape, *powers)
        common, common_noise = jackknife(lambda *parts: np.asarray(_lognormal_shape(*parts).mean()), *powers)
        common = common * shrinkage_factor(common**2, common_noise, 2)
        kept = shrinkage_factor(np.mean((shape - common) ** 2), noise.mean(), 1.2)
        shapes.append(np.clip(common + kept * (shape - common), -_MOST_SHAPE, _MOST_SHAPE))
    return Skew(leads, np.array(shapes, np.float32)) if np.sqrt(np.mean(np.square(shapes))) > _LEAST_SHAPE else None
