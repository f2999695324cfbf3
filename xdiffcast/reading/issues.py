"""Laying an archive of forecasts on our steps: when each issue became known, and what it says of each step.

An init may use the issues that started by its stamp; or for a month, a season or a year, by the moment that it ends.
Totals are shared among our steps by overlap, means are averaged, and of extremes the extreme is taken.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..core.arithmetic import ratio
from ..core.issues import Issues
from ..core.types import Array
from ..runtime.memory import require_room_for_result
from .amounts import Stretches, as_rates, is_summed, stretches_of
from .archive import SYSTEM_DIMS, Schedule, standard_form
from .calendars import DAY, add_microseconds, calendar_of, to_months
from .finer import COVERED, FINER, containing_steps, elapsed, shifted
from .placing import check_calendar
from .results import axis_through
from .stamps import Times
from .structure import member_dims
from .time_axis import TimeAxis
from .timeline import Timeline
from .unwrapping import screened, unpacked

# In steps: an overlap that is smaller than this is rounding.
_SLIVER = 1e-6


@dataclass
class Archive:
    """An archive's values on our steps."""

    field: xr.DataArray
    """In memory, with dims (init, lead, model, ...). Its leads are consecutive steps."""
    known: Array
    first: Array
    """As in ``Issues``."""

    @property
    def systems(self) -> list[str]:
        return [str(label) for label in self.field["model"].values.tolist()]

    def issues(self, values: Array) -> Issues:
        return Issues(self.known, self.first, values)

    def counted_from(self, step: int) -> "Archive":
        dates = self.issues(self.field.values).counted_from(step)
        return replace(self, known=dates.known, first=dates.first)


@dataclass
class _Parts:
    """The parts of an archive's values that fall in each of our steps. A value may have parts in several."""

    leads: Array
    """(part,): the lead that each is of."""
    steps: Array
    """(issue, part)"""
    shares: Array
    """(issue, part): how much of its step each covers."""
    least: float
    """How much of a step must be covered."""


def _months_to_stamp(axis: TimeAxis) -> int:
    """Count the months from a step's beginning to its stamp. One value a year may be of a season."""
    is_season = axis.step == 12 and (axis.months_in, int(axis.origin) % 12) != (11, 11)
    return 0 if is_season else axis.months_in or 0


def _known_from(starts: Array, axis: TimeAxis) -> Array:
    if axis.kind == "months":
        months, within = to_months(starts)
        return -((int(axis.origin) - _months_to_stamp(axis) - months - (within > 0)) // int(axis.step)) - 1
    if axis.kind == "periods":
        return axis.locate(add_microseconds(starts, np.full(len(starts), -1)))[0] + 1
    return np.ceil((axis.scale(starts) - axis.origin) / axis.step - 1e-6).astype(np.int64)


def _last_seen(starts: Array, own: TimeAxis) -> Array:
    """Give the time up to which our own forecasts had observations: the end of the step that each init names."""
    if own.kind == "numeric" or own.length < DAY:
        return starts
    return Timeline(own, starts[:1]).ends(own.locate(starts)[0])


def _first_inits(starts: Array, axis: TimeAxis, own: TimeAxis | None, in_any_month: bool) -> Array:
    """Find the first of our inits that may use each issue. ``own`` is the archive's axis, if it is ours."""
    if own is not None:
        if abs(own.length / axis.length - 1) < 0.05:
            return axis.locate(starts)[0]
        starts = _last_seen(starts, own)
    return axis.locate(starts)[0] - 1 if in_any_month else _known_from(starts, axis)


def _yearly_steps(valid: Array, axis: TimeAxis, is_finer: bool) -> tuple[Array, Array]:
    """Find the year of each valid time, and which leads count.

    Of several leads, a season takes those from the month before its stamp to the second after.
    """
    months = to_months(valid.ravel())[0].reshape(valid.shape)
    steps, offset = np.divmod(months - int(axis.origin) + 6, 12)
    is_near = (np.abs(offset - 6) <= 2) & (_months_to_stamp(axis) == 0)
    in_season = is_near & (offset >= 5)
    used = in_season if is_finer and in_season.any() else np.ones(valid.shape, bool)
    return np.where(is_near, steps, months // 12 - int(axis.origin) // 12), used


def _with_systems(field: xr.DataArray) -> xr.DataArray:
    """Give a field one dim of systems, "model", whose labels are text."""
    dims = [dim for dim in field.dims if dim in SYSTEM_DIMS]
    if len(dims) > 1:
        raise ValueError(f"The dims {dims} of {field.name!r} all seem to count systems. Stack them, or select.")
    name = next(iter(dims or [name for name in SYSTEM_DIMS if name in field.coords and not field[name].ndim]), None)
    labels = [""] if name is None else [str(label) for label in np.ravel(field[name].values).tolist()]
    field = field.drop_vars(SYSTEM_DIMS, errors="ignore")
    if not dims:
        field = field.expand_dims("model")
    elif name != "model":
        field = field.rename({name: "model"})
    return field.assign_coords(model=labels).transpose("init", "lead", "model", ...)


def _step_lengths(steps: Array, axis: TimeAxis, anchor: Array) -> Array:
    """Give each step's own length, on the scale of ``TimeAxis.length``. Months and pentads differ."""
    if axis.kind not in ("months", "periods"):
        return np.full(steps.shape, axis.length)
    timeline = Timeline(axis, anchor)
    return elapsed(timeline.ends(steps)) - elapsed(timeline.starts(steps))


def _positions(stamps: Array, axis: TimeAxis) -> Array:
    """Turn times into steps, so that step k runs from k to k + 1."""
    flat = stamps.ravel()
    if axis.kind in ("months", "periods"):
        steps = containing_steps(flat, axis, 0)
        inside = elapsed(flat) - elapsed(Timeline(axis, flat[:1]).starts(steps))
        return (steps + inside / _step_lengths(steps, axis, flat[:1])).reshape(stamps.shape)
    if axis.lower_bound is not None:
        begins = axis.lower_bound
    elif axis.kind != "numeric" and axis.step % DAY == 0:  # it ends with the day of its stamp
        begins = DAY - axis.origin % DAY - axis.step
    else:
        begins = -axis.step
    return ((axis.scale(flat) - axis.origin - begins) / axis.step).reshape(stamps.shape)


def _by_valid_time(valid: Array, spans: Array, axis: TimeAxis) -> _Parts:
    """Count each value in the step in which it is valid. ``spans`` are the steps that each stands for."""
    leads = np.arange(valid.shape[1])
    shares = np.minimum(spans, 1)
    is_finer = bool(spans.min() < FINER)
    if axis.kind == "months" and axis.step == 12:
        steps, used = _yearly_steps(valid, axis, is_finer)
        return _Parts(leads, steps, shares * used, _SLIVER)
    steps = containing_steps(valid.ravel(), axis, float(spans.min())).reshape(valid.shape)
    return _Parts(leads, steps, shares, COVERED if is_finer else _SLIVER)


def _by_overlap(stretches: Stretches, axis: TimeAxis) -> _Parts:
    """Count each value in every step that its stretch overlaps."""
    if axis.kind == "months" and axis.step == 12:
        middles = shifted(stretches.begins, stretches.lengths / 2)
        return _by_valid_time(middles, stretches.lengths / axis.length, axis)
    lower = _positions(stretches.begins, axis)
    upper = _positions(stretches.ends, axis)
    first = np.floor(lower + _SLIVER).astype(np.int64)
    counts = np.ceil(upper - _SLIVER).astype(np.int64) - first
    leads = np.repeat(np.arange(counts.shape[1]), np.maximum(counts.max(axis=0), 1))
    steps = first[:, leads] + np.arange(len(leads)) - np.searchsorted(leads, leads)
    shares = np.maximum(np.minimum(upper[:, leads], steps + 1) - np.maximum(lower[:, leads], steps), 0)
    if (lower[:, 1:] < upper[:, :-1] - _SLIVER).any():
        # Of rolling totals, those that tile a step say all that there is to say of it.
        place = ratio(lower - first, upper - lower, 0.5)
        is_tile = (counts == 1) & np.isclose(place, np.round(place))
        shares *= (is_tile | ~is_tile.any(axis=1, keepdims=True))[:, leads]
    return _Parts(leads, steps, shares, COVERED)


def _on_steps(values: Array, parts: _Parts, known: Array, statistic: str = "mean") -> Array:
    """Take the mean or the extreme of each step's parts, as (issue, step from ``known`` on, ...); NaN if too few."""
    places = np.where(parts.shares > _SLIVER, parts.steps - known[:, None], -1)
    shape = (len(values), max(places.max(), 0) + 1, *values.shape[2:])
    extreme = {"max": np.fmax, "min": np.fmin}.get(statistic)
    found = np.full(shape, np.nan if extreme else 0, values.dtype)
    covered = np.zeros(shape, values.dtype)
    for part, lead in enumerate(parts.leads):
        rows = np.flatnonzero(places[:, part] >= 0)
        at = (rows, places[rows, part])
        given = values[rows, lead]
        share = parts.shares[rows, part].reshape(-1, *[1] * (values.ndim - 2))
        found[at] = extreme(found[at], given) if extreme else found[at] + share * np.nan_to_num(given)
        covered[at] += share * np.isfinite(given)
    found = found if extreme else ratio(found, covered)
    return np.where(covered >= parts.least, found, np.nan).astype(values.dtype)


def _values_on_steps(
    field: xr.DataArray, schedule: Schedule, stretches: Stretches | None, axis: TimeAxis, known: Array, over: float
) -> Array:
    """Lay the values out as (issue, step from ``known`` on, ...). Amounts become those of ``over`` steps."""
    values = field.values
    trailing = (1,) * (field.ndim - 2)
    if stretches is not None:
        are_amounts = stretches.statistic == "sum"
        values, stretches = as_rates(values, stretches)
        found = _on_steps(values, _by_overlap(stretches, axis), known, stretches.statistic)
    else:
        gaps = np.diff(elapsed(schedule.valid), axis=1)
        gaps = np.column_stack([gaps[:, 0], gaps]) if gaps.size else np.full(schedule.valid.shape, axis.length)
        are_amounts = is_summed(field) and (gaps.min() < FINER * axis.length or over < 1)
        if are_amounts:
            months = elapsed(schedule.ends) - elapsed(schedule.valid)
            lengths = np.where(months > 0, months, gaps)
            values = values / lengths.astype(values.dtype).reshape(gaps.shape + trailing)
        found = _on_steps(values, _by_valid_time(schedule.valid, gaps / axis.length, axis), known)
    if not are_amounts:
        return found
    steps = known[:, None] + np.arange(found.shape[1])
    lengths = _step_lengths(steps, axis, schedule.starts[:1]) if over == 1 else np.full(steps.shape, over * axis.length)
    return found * lengths.astype(found.dtype).reshape(steps.shape + trailing)


def read_archive(
    given: xr.DataArray, axis: TimeAxis, what: str, members: bool = True, amounts_over: float = 1.0
) -> Archive:
    """Read an archive onto our steps.

    Without ``members`` their mean is taken. Amounts, as of rain, become those of ``amounts_over`` of our steps.
    """
    field, schedule = standard_form(unpacked(given), axis, what)
    starts = schedule.starts
    field = field.copy(data=screened(field).data)
    counting = member_dims(field)
    if "M" in field.dims and "M" not in counting:  # the IRI Data Library's members
        counting = [*counting, "M"]
    field = field.drop_vars(counting, errors="ignore")
    if not members:
        field = field.mean(counting, keep_attrs=True) if counting else field
    elif counting and counting[0] != "member":
        field = field.rename({counting[0]: "member"})
    require_room_for_result(4 * field.nbytes, f"Select a region, some leads or some years of {what}.")
    field = _with_systems(field).compute()

    is_yearly = axis.kind == "numeric" and axis.steps_per_year == 1 and calendar_of(starts) != "numeric"
    if is_yearly:
        axis = TimeAxis(calendar_of(starts), "months", 12 * int(axis.origin) + 11, 12, months_in=11)
    if axis.kind != "months" or calendar_of(starts) == "numeric":  # every calendar has the same months
        check_calendar(Times("init", starts, np.arange(len(starts)), starts), axis, what)
    own = axis_through(given, starts)
    # A year that is only a number may be of a season, which any start within it serves.
    known = _first_inits(starts, axis, own, in_any_month=is_yearly)
    stretches = None if own else stretches_of(field, schedule, axis.length, what)
    values = _values_on_steps(field, schedule, stretches, axis, known, amounts_over)
    coords = {name: coord.variable for name, coord in field.coords.items()}
    return Archive(xr.DataArray(values, coords, field.dims, field.name, field.attrs), known, known)
