"""Past errors from similar situations, which tell a forecast whether to expect a large error or a small one.

The variance is scaled by s a + 1 - s, for the mean a of the nearest analogues' squared standardised errors. Their
number and the share s maximise the Gaussian log score (an analogue ensemble, as in Delle Monache et al. 2013).
"""

from typing import Annotated

import numpy as np

from ....core.saved import saved
from ....core.types import Array
from .situations import Situations, weighted_mean

# Enough situations to rank a dozen settings.
_QUERIES = 1000
# The gain in mean Gaussian log score below which one spread for all situations is kept.
_WORTHWHILE = 0.01


@saved("analogues")
class Analogues:
    situations: Situations
    count: int
    nearest_share: float
    """The share of errors drawn from the nearest ``count`` situations, the rest being drawn from all."""
    level: Annotated[Array, "validated column"]
    """The mean of the local variance ratio, which is divided out."""

    def consistent(self) -> bool:
        return 1 < self.count < len(self.situations.points)

    def average(self, nearest: Array, values: Array) -> Array:
        """The mean of ``values`` (past situation, ...) under each row's distribution of analogues."""
        return self.nearest_share * weighted_mean(nearest, values) + (1 - self.nearest_share) * values.mean(axis=0)


def choose_analogues(
    situations: Situations, dates: Array, squares: Array, emphasis: Array, gap: int
) -> Analogues | None:
    """The neighbourhood that best predicts the size of errors at other times, if any does.

    ``squares`` (situation, lead, column) are squared errors of mean 1, weighted by ``emphasis``.
    """
    if not (counts := [count for count in (8, 16, 48, 150) if count <= len(dates) / 5]):
        return None
    queries = np.sort(np.random.default_rng(0).permutation(len(dates))[:_QUERIES])
    _, found = situations.distinct(dates, situations.points[queries], dates[queries], counts[-1], gap)
    best, best_score = None, 0.5 * float(np.sum(emphasis * squares[queries].mean(axis=0))) - _WORTHWHILE
    for count in counts:
        local = weighted_mean(found[:, :count], squares)
        for nearest_share in (0.5, 0.8, 0.97):
            ratio = nearest_share * local + 1 - nearest_share
            level = ratio.mean(axis=0)
            ratio /= level
            score = 0.5 * np.sum(emphasis * (np.log(ratio) + squares[queries] / ratio).mean(axis=0))
            if score < best_score:
                best, best_score = Analogues(situations, count, nearest_share, level), score
    return best
