"""Following the size of recently verified errors, over years and over spells.

Two kinds of error are followed in each cell, since they need no forecast to be kept. One is the local regression's
error one step ahead. The other is the departure from the drift, which is the error far ahead. Leads between take a
mixture. The logarithm d of a running mean square, over what is usual, is shrunk by d^2 / (d^2 + w), where w is a
multiple of its sampling variance in a steady record.

Stormy and calm spells follow an exponentially weighted ARCH model (Engle 1982):

    factor = level (1 - share + share v)

v is the running mean of the last few squared one-step errors, over what the season and the recent years would give. The
share at each lead has the best Laplace log score on the held-out errors, which a few storms cannot sway.
"""

from typing import Annotated

import numpy as np

from ..core.arithmetic import ratio
from ..core.compiled import compiled, require_fitting
from ..core.saved import saved
from ..core.seasons import is_weekly_or_finer
from ..core.series import LeadTable, interpolate_leads
from ..core.types import Array
from ..stats.running import slots_of

# Long enough to hold an El Nino and its ending. A field has more errors to go by than a few series have, and daily
# errors are so many that the mean need only outlast the seasons.
_YEARS_IF_SERIES = 8
_YEARS_IF_FIELD = 5
_YEARS_IF_DAILY = 3
_FIELD_CELLS = 8
# A faster mean of squared errors varies by over a fifth, and one of 300 steps by only 6%.
_FEWEST_STEPS = 24
_MOST_WITHOUT_CALENDAR = 300
# A change is halved when its square is this many times the variance of a steady record's: a rise of the whole
# field; a fall, since too narrow a spread costs more than too wide a one; and one cell's departure from the whole,
# since there are many cells to stray far by chance.
_SHRINKAGE_THRESHOLDS = (1.0, 3.0, 4.0)
LARGEST_SQUARE = 49.0
"""Seven deviations, which real errors seldom pass."""
# So that one quiet spell or one faulty value cannot collapse or blow up a cell's spread.
_CELL_RANGE = (0.25, 25.0)
# A cell with this many times the field's memory, such as one with a trend, nears its far error in its own time.
_FAR_SLOWER = 3.0
# The median size of a standard normal variable.
_MEDIAN_DEVIATION = 0.6745
SPELL_STEPS = 15.0
"""A half-life of ten steps."""
_SHARES = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
# In the mean log score: what following the spells must gain; and on few errors, in the total.
_WORTHWHILE = 0.002
_SIGNIFICANT = 4.0
# A running mean that is faster than a cycle follows it, so that cycle's part is taken out of it.
SLOW_CYCLE_STEPS = 100


def following_steps(steps: int, steps_per_year: float | None, cells: int) -> float:
    """The time scale of the running means."""
    years = (
        _YEARS_IF_DAILY
        if is_weekly_or_finer(steps_per_year)
        else _YEARS_IF_FIELD
        if cells >= _FIELD_CELLS
        else _YEARS_IF_SERIES
    )
    usual = years * steps_per_year if steps_per_year else _MOST_WITHOUT_CALENDAR
    return float(max(min(usual, steps / 4), _FEWEST_STEPS))


@compiled(fastmath={"contract"})
def _follow(errors: Array, rate: float, most: float, state: Array, slots: Array, kept: Array, sums: Array) -> None:
    """Carry ``state`` (2, cell), the running mean square and its weight, through errors (row, cell)."""
    zero = np.float32(0)
    one = np.float32(1)
    for row in range(len(errors)):
        for i in range(errors.shape[1]):
            square = errors[row, i] * errors[row, i]
            mean = state[0, i]
            seen = state[1, i]
            known = square == square
            # The first few errors are too little to go by, and so are those of a cell that has been constant.
            if (seen > 8 * rate) & (mean > 0) & (square * seen > most * mean):
                square = most * mean / seen
            state[0, i] = mean + (rate * (square - mean) if known else zero)
            state[1, i] = seen + (rate * (one - seen) if known else zero)
            sums[0, i] += square if known else zero
            sums[1, i] += one if known else zero
        if slots[row] >= 0:
            for i in range(errors.shape[1]):
                kept[0, slots[row], i] = state[0, i]
                kept[1, slots[row], i] = state[1, i]


def follow_errors(errors: Array, steps: float, squares: Array, evidence: Array, kept: Array) -> tuple[Array, Array]:
    """Update the running means of the squares of ``errors`` (row, cell), and of a 1 for each that is known.

    A square counts as at most ``LARGEST_SQUARE`` times the running mean, so that one wild value is soon forgotten.

    Returns the running means of both (2, kept row, cell), going on from those given; and their sums (2, cell).
    """
    state = np.array([squares, evidence], np.float32)
    require_fitting(errors.shape == (len(kept), state.shape[1]))
    means = np.empty((2, kept.sum(), state.shape[1]), np.float32)
    sums = np.zeros(state.shape)
    _follow(
        np.ascontiguousarray(errors, np.float32),
        np.float32(1 / steps),
        np.float32(LARGEST_SQUARE),
        state,
        slots_of(kept),
        means,
        sums,
    )
    return means, sums


def _shrunk_ratios(ratios: Array, sampling_variance: Array) -> Array:
    """Shrink the logarithm toward zero while it is within a steady record's sampling variance."""
    change = np.log(ratios)
    return np.exp(change * change**2 / (change**2 + sampling_variance + np.float32(1e-12)))


def relative_slowness(usual: Array) -> Array | None:
    """Find how many times slower than the field each cell is, from the two kinds' mean squares (2, cell).

    The ratio of those is about the steps that a cell remembers. The result is None if no cell is far slower.
    """
    memory = ratio(usual[1], usual[0], 0)
    slowness = ratio(memory, ratio(usual[1].sum(), usual[0].sum()))
    is_slow = slowness > _FAR_SLOWER
    return np.where(is_slow, slowness, 1).astype(np.float32) if is_slow.any() else None


@saved("recent_errors")
class RecentErrors:
    """What the running means of the errors are compared with."""

    usual: Annotated[Array, "2 cell"]
    """The mean squares that the calibration expects."""
    sampling_variance: Annotated[Array, "2 2"]
    """The sampling variance of the running means over those: for the whole field, then for one cell."""
    far_share: LeadTable
    """How much of the field's error at each lead is of the second kind."""
    slowness: Annotated[Array, "cell"] | None = None
    """How many of a cell's leads count as one of the field's there, if some cells are far slower than the field."""

    def _by_lead(self, kinds: Array, leads: Array) -> Array:
        """Mix the two kinds (init, 2, cell) into (init, lead, cell)."""
        far = self.far_share.at(leads)
        mixed = np.column_stack([1 - far, far]).astype(kinds.dtype) @ kinds
        if self.slowness is not None:
            slow = np.flatnonzero(self.slowness > 1)
            own = np.interp(1 + (leads[:, None] - 1) / self.slowness[slow], self.far_share.leads, self.far_share.values)
            mixed[..., slow] = (1 - own) * kinds[:, :1, slow] + own * kinds[:, 1:, slow]
        return mixed

    def factor(self, squares: Array | None, evidence: Array | None, leads: Array) -> Array:
        """Give the variance's factor (init, lead, cell), from the running means (init, 2, cell)."""
        assert squares is not None and evidence is not None
        seen = (squares + (1 - evidence) * self.usual) * (self.usual > 0)
        whole = np.maximum(ratio(seen.sum(axis=2, keepdims=True), self.usual.sum(axis=1, keepdims=True)), 1e-2)
        by_cell = np.clip(ratio(seen, whole * self.usual), _CELL_RANGE[0], _CELL_RANGE[1])
        rise, fall, alone = _SHRINKAGE_THRESHOLDS
        kinds = _shrunk_ratios(by_cell, alone * self.sampling_variance[1, :, None])
        # The cells share the change out; they do not add to it.
        kinds *= (
            _shrunk_ratios(whole, np.where(whole > 1, rise, fall) * self.sampling_variance[0, :, None])
            * ratio(self.usual.sum(axis=1), (kinds * self.usual).sum(axis=2))[..., None]
        )
        return self._by_lead(kinds.astype(np.float32), leads)

    def newly_varying(self, squares: Array | None, leads: Array) -> Array | None:
        """Give the variance of any cells that were constant in training, and have begun to vary."""
        still = self.usual[1] == 0
        if squares is None or not squares[:, 1, still].any():
            return None
        return self._by_lead(squares * still, leads) * (leads > 0)[:, None]


def _ratio_variance(sums: Array, expected: Array) -> float:
    """Estimate the variance of a stretch's ratio from the median step between stretches, which is robust."""
    changes = np.abs(np.diff(np.log(np.maximum(ratio(sums, expected, np.nan), 1e-3)), axis=0))
    changes = changes[np.isfinite(changes)]
    return float(np.median(changes) / _MEDIAN_DEVIATION) ** 2 / 2 if changes.size else 1.0


def running_mean_variance(errors: Array, steps: float) -> Array:
    """Estimate the relative variance of a running mean of squared errors (row, cell), pooled and by cell.

    Short stretches are many, and long ones outlast slow swings, so the larger of their estimates is taken.
    """
    estimates = []
    for length in (max(int(steps / 4), 1), int(min(steps, len(errors) / 4))):
        squares = errors[: len(errors) // length * length].reshape(-1, length, errors.shape[1]) ** 2
        sums = np.nansum(squares, axis=1, dtype=float)
        counts = np.isfinite(squares).sum(axis=1)
        expected = counts * ratio(sums.sum(axis=0), counts.sum(axis=0))
        pooled = _ratio_variance(sums.sum(axis=1), expected.sum(axis=1))
        estimates.append(np.array([pooled, _ratio_variance(sums, expected)]) * length / (2 * steps))
    return np.max(estimates, axis=0)


@saved("volatility")
class Volatility:
    """The share of the variance that follows the latest errors, by lead."""

    leads: Annotated[Array, "int: entry"]
    weights: Annotated[Array, "entry 2"]
    """Of 1 and of v."""

    def factor(self, relative: Array, leads: Array) -> Array:
        """Give the variance's factor (init, lead, cell), from v (init, cell)."""
        constant, varying = interpolate_leads(self.leads, self.weights, leads).T[..., None]
        return constant + varying * relative[:, None]


def learn_volatility(leads: Array, errors: Array, relative: Array) -> Volatility | None:
    """Learn the shares from standardised errors (row, lead, cell), and v (row, cell) at their inits."""
    weights = np.tile(np.array([1, 0], np.float32), (len(leads), 1))
    for row, at_lead in zip(weights, errors.swapaxes(0, 1)):
        sizes = np.abs(at_lead[np.isfinite(at_lead)]) + 1e-20
        known = relative[np.isfinite(at_lead)]
        factors = [np.float32(1 - share) + np.float32(share) * known for share in _SHARES]
        losses = np.array([np.log(np.mean(sizes / np.sqrt(f))) + np.log(f).mean() / 2 for f in factors])
        best = losses.argmin()
        if losses[0] - losses[best] < max(_WORTHWHILE, _SIGNIFICANT / len(sizes)):
            break
        row[:] = np.mean(sizes**2 / factors[best]) / np.mean(sizes**2) * np.array([1 - _SHARES[best], _SHARES[best]])
    return Volatility(leads, weights) if weights[0, 1] else None
