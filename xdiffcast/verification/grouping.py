"""Splitting the cases of a result by the month, season or year of their init or of their valid time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.checks import one_of
from ..core.types import Array
from ..reading.calendars import calendar_of, to_months
from ..reading.results import axis_of

START = "started"
"""Of an archive: when each issue was started, which may be just after the init that it is laid on."""
SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])
_LONG_NAMES = {
    "month": "month of the init",
    "season": "season of the init",
    "year": "year of the init",
    "valid_month": "month of the valid time",
    "valid_season": "season of the valid time",
}


class Part(NamedTuple):
    """Some cases."""

    inits: Array | slice
    is_inside: Array | None = None
    """Which (lead, one of those inits) belong to it, if not all of their leads do."""

    def within(self, inits: slice, leads: slice) -> Any:
        """Count the part among just these inits and leads; None if it has none of those inits."""
        if isinstance(self.inits, slice) or self.is_inside is None:
            return self
        is_here = (self.inits >= inits.start) & (self.inits < inits.stop)
        return Part(self.inits[is_here] - inits.start, self.is_inside[leads][:, is_here]) if is_here.any() else None


def month_numbers(ds: xr.Dataset, name: str) -> Array | None:
    """Number the months (lead, init) of ``init`` or ``valid_time``; None without a calendar.

    A year that is only a number counts as its January.
    """
    name = START if name == "init" and START in ds.coords else name
    stamps = ds[name].variable.set_dims({dim: ds.sizes[dim] for dim in ("lead", "init")}).values
    if calendar_of(stamps.ravel()) not in ("numeric", "timedelta"):
        return to_months(stamps.ravel())[0].reshape(stamps.shape)
    axis = axis_of(ds)
    return 12 * stamps.astype(int) if axis is not None and axis.steps_per_year == 1 else None


@dataclass
class Groups:
    """The parts into which ``by=`` splits the cases, by their labels."""

    by: str | None
    parts: dict[Any, Part]

    @classmethod
    def of(cls, ds: xr.Dataset, by: str | None) -> "Groups":
        one_of("by", by, (None, *_LONG_NAMES))
        if by is None:
            return cls(by, {None: Part(slice(None))})
        months = month_numbers(ds, "valid_time" if by.startswith("valid") else "init")
        if months is None or (by != "year" and calendar_of(ds["init"].values) == "numeric"):
            raise ValueError(f"by={by!r} needs inits that are dates. Give the record a calendar, or drop by=.")
        keys = {"month": months % 12 + 1, "season": (months + 1) % 12 // 3, "year": months // 12}
        key = keys[by.removeprefix("valid_")]
        parts = {}
        for label in np.unique(key).tolist():
            inits = np.flatnonzero((key == label).any(axis=0))
            parts[SEASONS[label].item() if by.endswith("season") else label] = Part(inits, key[:, inits] == label)
        return cls(by, parts)

    def stacked(self, table: list[list[dict[str, xr.Variable]]], name: str) -> xr.Variable:
        """Stack one score from a table by group, and then by lead."""
        by_group = [xr.Variable.concat([scores[name] for scores in row], "lead") for row in table]
        return by_group[0] if self.by is None else xr.Variable.concat(by_group, self.by)

    def labelled(self, ds: xr.Dataset, variables: dict[str, xr.Variable]) -> xr.Dataset:
        kept = {dim for values in variables.values() for dim in values.dims}
        coords = {name: c.variable for name, c in ds.coords.items() if set(c.dims) <= kept and name != "diffcast_basis"}
        if self.by is not None:
            coords[self.by] = xr.Variable(self.by, list(self.parts), {"long_name": _LONG_NAMES[self.by]})
        return xr.Dataset(variables, coords)
