"""How the spread of a variable with limits depends on the level that is forecast.

The climatological quantiles already widen the spread where they are steep, which may be too much or too little:

    spread' = spread exp(a + b centre + c log spread)

for the centre and spread of the normal score. It is a gamma regression of the held-out errors' sizes, at each lead.
"""

from typing import Annotated

import numpy as np

from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.ridge import log_linear

# The regression is not extrapolated beyond these centres, and these spreads.
_RANGES = (-2.5, 2.5, 0.02, 1.5)


@saved("level_factor")
class LevelFactor:
    leads: Annotated[Array, "int: entry"]
    coefficients: Annotated[Array, "entry 3"]

    def terms(self, centre: Array, spread: Array) -> Array:
        level, size = np.clip(centre, _RANGES[0], _RANGES[1]), np.clip(spread, _RANGES[2], _RANGES[3])
        return np.stack([np.ones_like(level), level, np.log(size)], axis=-1)

    def at(self, leads: Array, centre: Array, spread: Array) -> Array:
        """(init, lead, cell)"""
        coefficients = interpolate_leads(self.leads, self.coefficients, leads)
        return np.exp(np.einsum("ilct,lt->ilc", self.terms(centre, spread), coefficients))


def learn_level_factor(leads: Array, errors: Array, centre: Array, spread: Array) -> LevelFactor:
    """From the scores' standardised errors (row, lead, cell), NaN where unknown."""
    factor = LevelFactor(leads, np.zeros((len(leads), 3)))
    for index, coefficients in enumerate(factor.coefficients):
        known = np.isfinite(errors[:, index])
        terms, sizes = factor.terms(centre[:, index][known], spread[:, index][known]), np.abs(errors[:, index][known])
        if sizes.any():
            coefficients[:] = log_linear(terms[:, 1:], sizes / sizes.mean(), 2)
    return factor
