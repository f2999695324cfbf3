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
    """Forecasts in the order in which they were issued. A run is one system, or one member."""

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
        """Whether the issues have start dates, as a scenario does not."""
        return bool((self.known > ALWAYS).any()) or not self.known.size

    @derived
    def _keys(self) -> list[Array]:
        """Each run's sorted search keys, valid step * issue count + issue. The first is a sentinel."""
        found = [np.nonzero(present) for present in np.isfinite(self.values).max(axis=3).transpose(2, 0, 1)]
        keys = ((self.first[issue] + ahead) * len(self.known) + issue for issue, ahead in found)
        return [np.append(-(2**62), np.sort(part)) for part in keys]

    def newest(self, inits: Array, steps: Array, run: int) -> Array:
        """Find, for ``steps`` (init, lead), the newest issue that was known at the init and has that step.

        The result is (init, lead), and -1 where there is none.
        """
        count = max(len(self.known), 1)
        keys = self._keys[run]
        wanted = steps * count + np.searchsorted(self.known, inits, side="right")[:, None] - 1
        valid, issue = np.divmod(keys[np.searchsorted(keys, wanted, side="right") - 1], count)
        return np.where(valid == steps, issue, -1)

    def at(self, inits: Array, steps: Array, run: int) -> Array:
        """Look up one run's newest values (init, lead, column) for ``steps`` (init, lead), or NaN."""
        issue = self.newest(inits, steps, run)
        found = np.full((*steps.shape, self.values.shape[3]), np.nan, self.values.dtype)
        present = issue >= 0
        found[present] = self.values[issue[present], steps[present] - self.first[issue[present]], run]
        return found

    def at_lead(self, inits: Array, lead: int) -> Array:
        """Look up every run's newest values (init, run, column) at one lead."""
        return np.concatenate([self.at(inits, inits[:, None] + lead, run) for run in range(self.runs)], axis=1)

    def covers(self, inits: Array, leads: Array) -> Array:
        """Tell, by (init, lead), whether any run has a value."""
        return np.any([self.newest(inits, inits[:, None] + leads, run) >= 0 for run in range(self.runs)], axis=0)

    def rows(self, index: Array | slice) -> "Issues":
        return Issues(self.known[index], self.first[index], self.values[index])

    def between(self, step: float, init: float = np.inf) -> "Issues":
        """Keep the issues that reach ``step``, and are known by ``init``."""
        return self.rows((self.first + self.values.shape[1] > step) & (self.known <= init))

    def counted_from(self, step: int) -> "Issues":
        """Renumber the steps so that ``step`` becomes 0."""
        return replace(self, known=np.where(self.known > ALWAYS, self.known - step, ALWAYS), first=self.first - step)

    def after(self, earlier: "Issues | None") -> "Issues":
        """Prepend the ``earlier`` issues that were known before the first of these."""
        if earlier is None:
            return self
        earlier = earlier.rows(earlier.known < self.known.min(initial=-ALWAYS))
        if not earlier.known.size:
            return self
        length, runs = np.maximum(earlier.values.shape[1:3], self.values.shape[1:3])
        values = np.concatenate([part._padded(length, runs) for part in (earlier, self)])
        return Issues(np.append(earlier.known, self.known), np.append(earlier.first, self.first), values)

    def _padded(self, length: int, runs: int) -> Array:
        """Bring the values to so many steps, by adding NaN, and to so many runs, by repeating them."""
        repeated = self.values[:, :, np.arange(runs) % self.runs]
        padding = [(0, 0), (0, length - repeated.shape[1]), (0, 0), (0, 0)]
        return np.pad(repeated, padding, constant_values=np.nan)
