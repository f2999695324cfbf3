"""How lopsided a field's errors are, cell by cell."""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.jackknife import jackknife
from ..stats.shrinkage import shrinkage_factor

# A skewness of about 0.1 moves no tercile's probability by 1%; past about 3 the lognormal's tail runs wild.
_LEAST_BEND, _MOST_BEND = 0.03, 0.75


@saved("skew")
class Skew:
    leads: Annotated[Array, "int: entry"]
    bends: Annotated[Array, "entry site"]
    """As ``core.distribution.skewed`` takes them."""

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.bends, leads)


def _bend(count: Array, first: Array, second: Array, third: Array) -> Array:
    """The lognormal's skewness is (w + 2) (w - 1)^0.5 with w = exp(bend^2), a cubic that has this root."""
    mean, square, cube = (ratio(moment, count, 0) for moment in (first, second, third))
    skewness = ratio(cube - 3 * mean * square + 2 * mean**3, np.maximum(square - mean**2, 0) ** 1.5, 0)
    return np.sign(skewness) * np.sqrt(np.log1p((2 * np.sinh(np.arcsinh(skewness / 2) / 3)) ** 2))


def learn_skew(leads: Array, sums: Array) -> Skew | None:
    """From sums (lead, power 0 to 3, stretch, site) of standardised errors. What is within their noise is dropped."""
    bends = []
    for powers in sums:
        bend, noise = jackknife(_bend, *powers)
        common, common_noise = jackknife(lambda *parts: np.asarray(_bend(*parts).mean()), *powers)
        common = common * shrinkage_factor(common**2, common_noise, 2)
        trust = shrinkage_factor(np.mean((bend - common) ** 2), noise.mean(), 1.2)
        bends.append(np.clip(common + trust * (bend - common), -_MOST_BEND, _MOST_BEND))
    return Skew(leads, np.array(bends, np.float32)) if np.sqrt(np.mean(np.square(bends))) > _LEAST_BEND else None
