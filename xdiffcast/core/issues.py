"""Another system's forecasts, and which of them were known at an init."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from .saved import derived, saved
from .types import Array

ALWAYS = -(2**40)
"""The step from which something is known that is to serve every init."""


@saved("issues")
class Issues:
    """In the order in which they were started. A run is a system, or a member."""

    known: Annotated[Array, "int: issue"]
    """The first init that may use each."""
    first: Annotated[Array, "int: issue"]
    """The step of its first value."""
    values: Annotated[Array, "issue _ _ _"]
    """(issue, step, run, column); all NaN where a run has nothing."""

    def consistent(self) -> bool:
        return bool((np.diff(self.known) >= 0).all())

    @property
    def runs(self) -> int:
        return int(self.values.shape[2])

    @property
    def is_dated(self) -> bool:
        return bool((self.known > ALWAYS).any()) or not self.known.size

    @derived
    def _keys(self) -> list[Array]:
        """By run: what it holds, ascending by valid step and then by issue. The first is a sentinel."""
        found = [np.nonzero(present) for present in np.isfinite(self.values).max(axis=3).transpose(2, 0, 1)]
        keys = ((self.first[issue] + ahead) * len(self.known) + issue for issue, ahead in found)
        return [np.append(-(2**62), np.sort(part)) for part in keys]

    def newest(self, inits: Array, steps: Array, run: int) -> Array:
        """For steps (init, lead): the newest issue that was known at the init and has that step, or -1."""
        count = max(len(self.known), 1)
        keys = self._keys[run]
        wanted = steps * count + np.searchsorted(self.known, inits, side="right")[:, None] - 1
        valid, issue = np.divmod(keys[np.searchsorted(keys, wanted, side="right") - 1], count)
        return np.where(valid == steps, issue, -1)

    def at(self, inits: Array, steps: Array, run: int) -> Array:
        """(init, lead, column): its values, or NaN."""
        issue = self.newest(inits, steps, run)
        found = np.full((*steps.shape, self.values.shape[3]), np.nan, self.values.dtype)
        present = issue >= 0
        found[present] = self.values[issue[present], steps[present] - self.first[issue[present]], run]
        return found

    def at_lead(self, inits: Array, lead: int) -> Array:
        """(init, run, column)"""
        return np.concatenate([self.at(inits, inits[:, None] + lead, run) for run in range(self.runs)], axis=1)

    def covers(self, inits: Array, leads: Array) -> Array:
        """(init, lead): whether any run does."""
        return np.any([self.newest(inits, inits[:, None] + leads, run) >= 0 for run in range(self.runs)], axis=0)

    def rows(self, index: Array | slice) -> "Issues":
        return Issues(self.known[index], self.first[index], self.values[index])

    def between(self, step: float, init: float = np.inf) -> "Issues":
        """Those that reach this step, and are known by this init."""
        return self.rows((self.first + self.values.shape[1] > step) & (self.known <= init))

    def counted_from(self, step: int) -> "Issues":
        return replace(self, known=np.where(self.known > ALWAYS, self.known - step, ALWAYS), first=self.first - step)

    def after(self, earlier: "Issues | None") -> "Issues":
        """Following those of ``earlier`` that were known before the first of these. Fewer runs are repeated."""
        if earlier is None or not (kept := earlier.known < self.known.min(initial=-ALWAYS)).any():
            return self
        both = earlier.rows(kept), self
        length, runs = np.max([part.values.shape[1:3] for part in both], axis=0)
        values = [
            np.pad(
                v[:, :, np.arange(runs) % v.shape[2]],
                [(0, 0), (0, length - v.shape[1]), (0, 0), (0, 0)],
                constant_values=np.nan,
            )
            for v in (part.values for part in both)
        ]
        return Issues(
            np.append(both[0].known, self.known), np.append(both[0].first, self.first), np.concatenate(values)
        )
