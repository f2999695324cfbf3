"""The spread of a field whose cells share one climatology. It follows the weather, and not the place.

    log(variance / s^2) = a + b log((mean - floor) / s) + c log(activity / s^2)

for the forecast mean, the variable's lower limit, and the activity that an expert gives. s^2 is the field's mean
activity, so a storm twice as heavy has twice the spread. It is a quasi-Poisson regression of the held-out squared
errors at each lead, so the variances add up to those.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import evenly
from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array
from ..stats.ridge import log_linear

# Of s, what is added before taking logarithms; and of the climatology's deviation, the least that s can be.
_TRACE = 0.01
_CALM = 0.2
# The error is taken to reach the climatology's at this many times the last validated lead.
_FADED = 3
# Three coefficients need no more errors than this.
_CASES = 60_000


@saved("pooled_spread")
class PooledSpread:
    """The regression's coefficients a, b and c at each lead."""

    leads: Annotated[Array, "int: entry"]
    coefficients: Annotated[Array, "entry 2 3"]
    """Without the activity, and with it."""
    floor: float | None
    usual: float
    """The climatology's variance, which is s^2 where there is no activity."""

    def terms(self, mean: Array, activity: Array) -> tuple[Array, Array, Array]:
        """Compute s^2 and the two logarithms, from fields (..., cell)."""
        size = activity.mean(axis=-1, keepdims=True) + np.float32(_CALM**2 * self.usual)
        size = np.nan_to_num(size, nan=self.usual)
        level = np.zeros_like(mean) if self.floor is None else np.maximum(mean - np.float32(self.floor), 0)
        trace = np.float32(_TRACE) * np.sqrt(size)
        return size, np.log1p(level / trace), np.log1p(np.maximum(activity, 0) / trace**2)

    def variance(self, leads: Array, mean: Array, activity: Array | None) -> Array:
        """Give the variance from the mean and the activity, all (init, lead, cell).

        The activity is NaN where its expert has no forecast.
        """
        size, level, active = self.terms(mean, mean * np.nan if activity is None else activity)
        fits = interpolate_leads(self.leads, self.coefficients, leads).astype(np.float32)
        (a, b, _), (c, d, e) = fits.transpose(1, 2, 0)[..., None]
        return size * np.exp(np.where(np.isnan(active), a + b * level, c + d * level + e * active))

    def learn(self, entry: int, errors: Array, mean: Array, activity: Array) -> None:
        """Fit one lead's coefficients to fields (row, cell), whose errors are NaN where unknown."""
        for fit, given, count in zip(self.coefficients[entry], (np.nan * activity, activity), (1, 2)):
            size, *terms = self.terms(mean, given)
            known = np.flatnonzero(np.isfinite(errors + sum(terms[:count])))
            cases = known[evenly(len(known), _CASES)]
            if cases.size:
                sizes = np.broadcast_to(size, errors.shape).ravel()[cases]
                design = np.column_stack([term.ravel()[cases] for term in terms[:count]])
                fit[: count + 1] = log_linear(design, errors.ravel()[cases] ** 2 / sizes, 1, sizes / sizes.mean())

    @classmethod
    def unlearnt(cls, leads: Array, floor: float | None, usual: float) -> "PooledSpread":
        """Start from the climatology's spread, at these leads and at one far beyond."""
        return cls(np.append(leads, _FADED * leads[-1]), np.zeros((len(leads) + 1, 2, 3)), floor, usual)
