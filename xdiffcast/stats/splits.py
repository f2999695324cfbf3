"""The one way in which data are held out."""

from dataclasses import dataclass

import numpy as np

from ..core.types import Array

LEADS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
"""Those at which held-out forecasts are scored."""
LONGEST_LEAD = int(LEADS[-1])
SHARED_PURGE = 0.03
"""Leads that differ by this share of the record lose nearly the same rows to a fold, and may share its fit."""
# Short records get more folds, so that each fit loses less of them.
_FOLDS_IF_SHORT, _FOLDS_IF_LONG, _LONG_RECORD = 10, 6, 2000
# Members with fewer dates than this are separate short runs, and are held out whole.
_FEWEST_DATES = 30


@dataclass
class Folds:
    """Consecutive blocks of dates. Members that share a date, and so perhaps its weather, are held out together."""

    dates: Array
    """Of each row of the track."""
    edges: Array
    """Each fold's first date, and one past the last."""

    @classmethod
    def cut(cls, present: Array, members: int = 1) -> "Folds":
        """Folds with equal numbers of the rows that are ``present``; members follow one another."""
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
        """The fold that holds each row."""
        return np.searchsorted(self.edges[1:-1], self.dates[rows], side="right")

    def may_train(self, fold: int, rows: Array, behind: int, ahead: int) -> Array:
        """Which rows, with a window of ``behind`` steps and a lead of ``ahead``, touch none of the fold's targets."""
        dates, last_target = self.dates[rows], self.edges[fold + 1] - 1 + ahead
        return (dates + ahead < self.edges[fold]) | (dates - behind + 1 > last_target)

    def sample(self, rows: Array, count: int) -> Array:
        """Up to ``count`` of the rows, by date. A smaller sample lies within a larger, so groups share their rows."""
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
