"""The error of a straight line that is extrapolated."""

from typing import Annotated

import numpy as np

from ..core.saved import saved
from ..core.series import lagged_products
from ..core.types import Array


@saved("trend_error")
class TrendError:
    slope_variance: Annotated[Array, "cell"]
    centre: float
    """The step at which the line is best known."""
    longest_lag: float
    """A drift takes up what the line has missed, all but this many steps' worth."""
    persistence: float
    """And the forecast keeps this share of it from each step to the next."""

    def variance(self, inits: Array, leads: Array) -> Array:
        lag = np.clip(inits - self.centre, -self.longest_lag, self.longest_lag)[:, None]
        return ((leads + lag * (1 - self.persistence**leads)) ** 2).astype(np.float32)[..., None] * self.slope_variance


def learn_trend_error(series: Array, variance: Array, steps: Array, longest_lag: float) -> TrendError:
    """From the detrended, weighted modes (step, column), each cell's variance, and the steps that had data.

    Under red noise of lag-1 correlation r, a least-squares slope has (1 + r) / (1 - r) times its variance under white
    noise. Detrending lowers the sample's r by about (2 + 4 r) / n (Marriott and Pope 1954, with a slope too).
    """
    sums, pairs = (part.sum(axis=1) for part in lagged_products(series, 1))
    sample = sums[1] / max(pairs[1], 1) * pairs[0] / (sums[0] + 1e-300)
    red = float(np.clip(sample + (2 + 4 * sample) / len(steps), 0, 1 - 4 / len(steps)))
    relative = (1 + red) / (1 - red) / (len(steps) * steps.var())
    return TrendError((relative * variance).astype(np.float32), float(steps.mean()), longest_lag, red)
