"""Stormy and calm spells, as in an exponentially weighted ARCH model (Engle 1982).

    factor = level (1 - share + share v)

v is the running mean of the last few squared one-step errors, over what the season and the recent years would give.
The share at each lead has the best Laplace log score on the held-out errors, which a few storms cannot sway.
"""

from typing import Annotated

import numpy as np

from ..core.saved import saved
from ..core.series import interpolate_leads
from ..core.types import Array

SPELL_STEPS = 15.0
"""A half-life of ten steps."""
_SHARES = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
# In the mean log score: what following the spells must gain; and on few errors, in the total.
_WORTHWHILE, _SIGNIFICANT = 0.002, 4.0
# A running mean that is faster than a cycle follows it, so that cycle's part is taken out of it.
SLOW_CYCLE_STEPS = 100


@saved("volatility")
class Volatility:
    leads: Annotated[Array, "int: entry"]
    weights: Annotated[Array, "entry 2"]
    """Of 1 and of v."""

    def factor(self, relative: Array, leads: Array) -> Array:
        """(init, lead, cell), from v (init, cell)."""
        constant, varying = interpolate_leads(self.leads, self.weights, leads).T[..., None]
        return constant + varying * relative[:, None]


def learn_volatility(leads: Array, errors: Array, relative: Array) -> Volatility | None:
    """From standardised errors (row, lead, cell), NaN where unknown; and v (row, cell) at their inits."""
    weights = np.tile(np.array([1, 0], np.float32), (len(leads), 1))
    for row, at_lead in zip(weights, errors.swapaxes(0, 1)):
        sizes, known = np.abs(at_lead[np.isfinite(at_lead)]) + 1e-20, relative[np.isfinite(at_lead)]
        factors = [np.float32(1 - share) + np.float32(share) * known for share in _SHARES]
        losses = np.array([np.log(np.mean(sizes / np.sqrt(f))) + np.log(f).mean() / 2 for f in factors])
        if losses[0] - losses[best := losses.argmin()] < max(_WORTHWHILE, _SIGNIFICANT / len(sizes)):
            break
        row[:] = np.mean(sizes**2 / factors[best]) / np.mean(sizes**2) * np.array([1 - _SHARES[best], _SHARES[best]])
    return Volatility(leads, weights) if weights[0, 1] else None
