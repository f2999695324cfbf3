"""The three ways in which data are held out.

- ``blocked``: consecutive folds, with the rows that are near a fold purged from its training (Burman et al. 1994).
- ``forward``: each fold is forecast from those before it. Only this can judge what extrapolates, such as a drift.
- ``leave_out``: each few inits lose just the stretch that they forecast, which suits a very short record.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.types import Array

LEADS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
"""Those at which held-out forecasts are scored."""
LONGEST_LEAD = int(LEADS[-1])
SHARED_PURGE = 0.03
"""Leads that differ by this share of the record lose nearly the same rows to a fold, and may share its fit."""
# Short records get more folds, so that each fit loses less of them.
_FOLDS_IF_SHORT = 10
_FOLDS_IF_LONG = 6
_LONG_RECORD = 2000
# Members with fewer dates than this are separate short runs, and are held out whole.
_FEWEST_DATES = 30


class Split(NamedTuple):
    """The rows that are held out, purged and trained on, as ascending positions."""

    held: Array
    purged: Array
    """Neither held out nor trained on."""
    training: Array

    @classmethod
    def of(cls, held: Array, excluded: Array) -> "Split":
        return cls(*map(np.flatnonzero, (held, excluded & ~held, ~excluded & ~held)))


def equal_edges(dates: Array, count: int) -> Array:
    """Give the first date of each of ``count`` folds of equal size, and one past the last date."""
    return np.array([*(part[0] for part in np.array_split(np.sort(dates), count)), dates.max() + 1])


def _fold_of(dates: Array, edges: Array) -> Array:
    return np.searchsorted(edges[1:-1], dates, side="right")


def blocked(dates: Array, edges: Array, before: int = 0, after: int = 0) -> list[Split]:
    """Hold out each fold in turn, and purge so many dates ``before`` and ``after`` it."""
    folds = _fold_of(dates, edges)
    ends = enumerate(pairwise(edges))
    return [Split.of(folds == fold, (dates >= first - before) & (dates < stop + after)) for fold, (first, stop) in ends]


def forward(dates: Array, edges: Array) -> list[Split]:
    """Hold out each fold but the first, and train on those before it."""
    folds = _fold_of(dates, edges)
    return [Split.of(folds == fold, folds > fold) for fold in range(1, len(edges) - 1)]


def leave_out(targets: Array, inits: Array, max_lead: int, count: int) -> list[Split]:
    """Hold out each of ``count`` runs of ascending ``inits``, and purge the ``targets`` that it forecasts.

    Both are dates.
    """
    runs = np.array_split(np.arange(len(inits)), min(count, len(inits)))
    reached = [(targets > inits[run[0]]) & (targets <= inits[run[-1]] + max_lead) for run in runs]
    return [Split(run, np.flatnonzero(purged), np.flatnonzero(~purged)) for run, purged in zip(runs, reached)]


@dataclass
class Folds:
    """Consecutive blocks of dates. Members that share a date, and so perhaps its weather, are held out together."""

    dates: Array
    """Of each row of the track."""
    edges: Array
    """Each fold's first date, and one past the last."""

    @classmethod
    def cut(cls, present: Array, members: int = 1) -> "Folds":
        """Make folds with equal numbers of the rows that are ``present``. Members follow one another."""
        rows = np.arange(len(present))
        dates = rows % (len(present) // members)
        if len(np.unique(dates[present])) < _FEWEST_DATES:
            dates = rows
        used = np.sort(dates[present])
        count = _FOLDS_IF_SHORT if len(used) < _LONG_RECORD else _FOLDS_IF_LONG
        return cls(dates, np.append(used[np.arange(count) * len(used) // count], used[-1] + 1))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def length(self) -> int:
        return int(self.edges[-1] - self.edges[0])

    def of(self, rows: Array) -> Array:
        """Give the fold that holds each row."""
        return _fold_of(self.dates[rows], self.edges)

    def splits(self, rows: Array, behind: int = 1, ahead: int = 0) -> list[Split]:
        """Split rows so that no training window, ``behind`` steps back and ``ahead`` on, touches a fold's targets."""
        return blocked(self.dates[rows], self.edges, ahead, ahead + behind - 1)

    def sample(self, rows: Array, count: int) -> Array:
        """Pick up to ``count`` rows, in order of date. Smaller samples lie within larger, so groups share rows."""
        # Not a regular stride, which could land on the same season every year.
        priority = np.random.default_rng(0).permutation(len(self.dates))
        chosen = np.sort(rows[np.argsort(priority[rows])[:count]])
        return chosen[np.argsort(self.dates[chosen], kind="stable")]


@dataclass
class HeldOut:
    """Forecasts (row, lead, column) from rows of the training track, by models that did not see what followed."""

    rows: Array
    leads: Array
    mean: Array
    variance: Array | None = None
    """The forecaster's own, for those whose spread is calibrated on these forecasts."""
