"""What an issue of guidance is still worth when the newer ones have not come.

It is measured by holding the hindcasts back. At each age, the errors r of the forecast without guidance are regressed
on the increment d that the old issue gives:

    slope = sum(d r) / sum(d d)        explained = sum(d r)^2 / (sum(d d) sum(r r))

The increment is scaled by the slope, over that which training's own mix of ages had. The spread grows by the share of
the youngest issues' ``explained`` that has been lost.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from ...core.arithmetic import ratio
from ...core.issues import Issues
from ...core.saved import saved
from ...core.types import Array

DELAYS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89)
"""In steps. Skill changes ever more slowly with age, so the ages between are interpolated."""
# In independent cases: the worth of the belief that an age is like the one before it.
_LIKE_YOUNGER = 5.0
# The stack takes an expert that is wholly missing to have no increment.
_MOST_LOST = 0.98
# A slope far above training's own is chance.
_STEEPEST = 1.5


def ages_of(guidance: Sequence[Issues], inits: Array, lead: int, delay: int = 0) -> Array:
    """Give the mean age in steps of the issues that serve each init, if they came ``delay`` steps late; or NaN."""
    total, count = np.zeros((2, len(inits)))
    for issues in (issues for issues in guidance if issues.known.size):
        for run in range(issues.runs):
            issue = issues.newest(inits - delay, inits[:, None] + lead, run)[:, 0]
            total += np.where(issue >= 0, inits - issues.known[issue], 0)
            count += issue >= 0
    return ratio(total, count, np.nan)


@saved("ageing")
class Ageing:
    """An issue's slope and lost share at one lead, by its age from 0. Older issues are like the oldest."""

    slopes: Annotated[Array, "age"]
    losses: Annotated[Array, "age"]

    def consistent(self) -> bool:
        return len(self.losses) > 0 and bool((self.losses < 1).all())

    def __call__(self, ages: Array, increment: Array, missing: Array) -> tuple[Array, Array]:
        """Correct the increment and the missing share (row, cell), for issues of these ages (row,)."""
        slope, loss = (
            np.interp(np.nan_to_num(ages), np.arange(len(table)), table)[:, None].astype(np.float32)
            for table in (self.slopes, self.losses)
        )
        # The stack multiplies the increment by what is not missing, which the slope has allowed for already.
        return increment * slope / (1 - loss), 1 - (1 - missing) * (1 - loss)


def learn_ageing(ages: Array, products: Array, worth: float) -> Ageing:
    """Learn the ageing from the ages (delay, row), and the sums of d d, d r and r r (delay, row, 3).

    The first delay is 0. A row is ``worth`` so many independent cases.
    """
    is_served = np.isfinite(ages)
    whole = np.round(ages[is_served]).astype(int)
    seen, index, counts = np.unique(whole, return_inverse=True, return_counts=True)
    if not seen.size:
        return Ageing(np.ones(1, np.float32), np.zeros(1, np.float32))
    squares, overlaps, errors = (np.bincount(index, term) for term in products[is_served].T)
    slopes = np.maximum(ratio(overlaps, squares, 0), 0)
    explained = ratio(slopes * overlaps, errors, 0)
    for age in range(1, len(seen)):
        trust = counts[age] * worth / (counts[age] * worth + _LIKE_YOUNGER)
        slopes[age] += (1 - trust) * (slopes[age - 1] - slopes[age])
        explained[age] += (1 - trust) * (explained[age - 1] - explained[age])

    usual_squares, usual_overlaps, _ = products[0, is_served[0]].sum(axis=0)
    slopes = np.minimum(ratio(slopes * usual_squares, usual_overlaps), _STEEPEST)
    losses = np.minimum(1 - ratio(np.minimum.accumulate(explained), explained[0]), _MOST_LOST)
    every = np.arange(seen[-1] + 1)
    return Ageing(*(np.interp(every, seen, table).astype(np.float32) for table in (slopes, losses)))
