"""Laying an archive of forecasts on our steps: when each issue became known, and what it says of each step."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..core.arithmetic import ratio
from ..core.issues import Issues
from ..core.types import Array
from ..runtime.memory import require_room_for_result
from .archive import SYSTEM_DIMS, standard_form
from .calendars import add_microseconds, calendar_of, to_months
from .finer import COVERED, FINER, containing_steps, elapsed
from .placing import check_calendar
from .stamps import Times
from .structure import member_dims
from .time_axis import TimeAxis
from .units import is_depth
from .unwrapping import screened, unpacked

_RAIN = re.compile(r"prec|rain|snowfall|(^|\W)(tp|pr|prcp|apcp)($|\W)")
# Rain that never falls back in so many changes has been accumulated, even if nothing says so.
_RISES = 20
# Packing lets a running total fall back by up to this share of its largest value.
_PACKING = 1e-3


@dataclass
class Archive:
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


def _is_rain(field: xr.DataArray) -> bool:
    words = f"{field.name} {field.attrs.get('standard_name')} {field.attrs.get('long_name')}"
    return bool(_RAIN.search(words.lower()))


def _is_accumulated(field: xr.DataArray) -> bool:
    """Since the start. The first issues decide, so that a later one cannot change how they are read."""
    is_marked = field.name == "tp" or "accum" in " ".join(map(str, field.attrs.values())).lower()
    if field.sizes["lead"] < 2 or not (is_marked or _is_rain(field)):
        return False
    rises = 0
    for issue in field.values:
        changes, least = np.diff(issue, axis=0), _PACKING * np.nan_to_num(np.abs(issue)).max()
        if (changes < -least).any():
            return False
        if (rises := rises + int((changes > least).sum())) >= _RISES:
            return True
    return is_marked


def _months_to_stamp(axis: TimeAxis) -> int:
    """From the beginning of a step. One value a year may be of a season, unless it is stamped as the year ends."""
    is_season = axis.step == 12 and (axis.months_in, int(axis.origin) % 12) != (11, 11)
    return 0 if is_season else axis.months_in or 0


def _known_from(starts: Array, axis: TimeAxis) -> Array:
    if axis.kind == "months":
        months, within = to_months(starts)
        return -((int(axis.origin) - _months_to_stamp(axis) - months - (within > 0)) // int(axis.step)) - 1
    if axis.kind == "periods":
        return axis.locate(add_microseconds(starts, np.full(len(starts), -1)))[0] + 1
    return np.ceil((axis.scale(starts) - axis.origin) / axis.step - 1e-6).astype(np.int64)


def _yearly_steps(valid: Array, axis: TimeAxis, is_finer: bool) -> tuple[Array, Array]:
    """And which leads count. Of several, a season takes those from the month before its stamp to the second after."""
    months = to_months(valid.ravel())[0].reshape(valid.shape)
    steps, offset = np.divmod(months - int(axis.origin) + 6, 12)
    is_near = (np.abs(offset - 6) <= 2) & (_months_to_stamp(axis) == 0)
    in_season = is_near & (offset >= 5)
    used = in_season if is_finer and in_season.any() else np.ones(valid.shape, bool)
    return np.where(is_near, steps, months // 12 - int(axis.origin) // 12), used


def _with_systems(field: xr.DataArray) -> xr.DataArray:
    """With one dim of them, whose labels are text."""
    dims = [dim for dim in field.dims if dim in SYSTEM_DIMS]
    if len(dims) > 1:
        raise ValueError(f"The dims {dims} of {field.name!r} all seem to count systems. Stack them, or select.")
    name = next(iter(dims or [name for name in SYSTEM_DIMS if name in field.coords and not field[name].ndim]), None)
    labels = [""] if name is None else [str(label) for label in np.ravel(field[name].values).tolist()]
    field = field.drop_vars(SYSTEM_DIMS, errors="ignore")
    field = field.expand_dims("model") if not dims else field if name == "model" else field.rename({name: "model"})
    return field.assign_coords(model=labels).transpose("init", "lead", "model", ...)


def _averaged(values: Array, places: Array, shares: Array, least: float) -> Array:
    """Over the leads that have one place (issue, lead), each by its share; NaN where those come to too little."""
    sums, covered = np.zeros((2, len(values), max(places.max(), 0) + 1, *values.shape[2:]), values.dtype)
    for lead in range(values.shape[1]):
        rows = np.flatnonzero(places[:, lead] >= 0)
        share, found = shares[rows, lead].reshape(-1, *[1] * (values.ndim - 2)), values[rows, lead]
        sums[rows, places[rows, lead]] += share * np.nan_to_num(found)
        covered[rows, places[rows, lead]] += share * np.isfinite(found)
    return np.where(covered >= least, ratio(sums, covered), np.nan).astype(values.dtype)


def read_archive(
    given: xr.DataArray, axis: TimeAxis, what: str, members: bool = True, amounts_over: float = 1.0
) -> Archive:
    """Without ``members`` it is their mean. Amounts of rain become those of ``amounts_over`` of our steps."""
    field, starts, valid = standard_form(unpacked(given), axis, what)
    field = field.copy(data=screened(field).data)
    counting = member_dims(field) + ["M"] * ("M" in field.dims and "M" not in member_dims(field))
    field = field.drop_vars(counting, errors="ignore")
    if not members:
        field = field.mean(counting, keep_attrs=True) if counting else field
    elif counting and counting[0] != "member":
        field = field.rename({counting[0]: "member"})
    require_room_for_result(4 * field.nbytes, f"Select a region, some leads or some years of {what}.")
    field = _with_systems(field).compute()

    if is_yearly := axis.kind == "numeric" and axis.steps_per_year == 1 and calendar_of(starts) != "numeric":
        axis = TimeAxis(calendar_of(starts), "months", 12 * int(axis.origin) + 11, 12, months_in=11)
    if axis.kind != "months" or calendar_of(starts) == "numeric":  # every calendar has the same months
        check_calendar(Times("init", starts, np.arange(len(starts)), starts), axis, what)
    # In our steps. A year that is only a number may be of a season, which any start within it serves.
    since = (elapsed(valid.ravel()).reshape(valid.shape) - elapsed(starts)[:, None]) / axis.length
    known = axis.locate(starts)[0] - 1 if is_yearly else _known_from(starts, axis)
    spans = np.diff(since, axis=1) if valid.shape[1] > 1 else np.ones(valid.shape)
    values, is_finer = field.values, bool(spans.min() < FINER)
    if is_accumulated := _is_accumulated(field):
        spans = np.column_stack([np.where(since[:, 0] > 0, since[:, 0], spans[:, 0]), spans])
        values = np.maximum(np.diff(values, axis=1, prepend=0), 0).astype(values.dtype)
        values[since <= 0] *= np.nan if axis.kind != "months" else 1
        if is_finer:  # each amount fell before its stamp
            valid = add_microseconds(valid, np.full(valid.shape, -1))
    else:
        spans = np.column_stack([spans[:, 0], spans])[:, : valid.shape[1]]
    is_amount = is_accumulated or (_is_rain(field) and is_depth(field.attrs.get("units")))
    if is_amount and (is_finer or amounts_over < 1 or (is_accumulated and axis.kind != "months")):
        values = values * (amounts_over / spans).astype(values.dtype).reshape(*spans.shape, *[1] * (values.ndim - 2))
    if axis.kind == "months" and axis.step == 12:
        (steps, used), least = _yearly_steps(valid, axis, is_finer), 1e-6
    else:
        steps = containing_steps(valid.ravel(), axis, float(spans.min())).reshape(valid.shape)
        used, least = np.ones(valid.shape, bool), COVERED if is_finer else 1e-6
    values = _averaged(values, np.where(used, steps - known[:, None], -1), np.minimum(spans, 1), least)
    coords = {name: coord.variable for name, coord in field.coords.items()}
    return Archive(xr.DataArray(values, coords, field.dims, field.name, field.attrs), known, known)
