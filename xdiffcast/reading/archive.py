"""Recognising an archive of forecasts, however its maker laid it out."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import Array
from .calendars import DAY, MICROSECONDS, add_microseconds, calendar_of, month_starts, to_microseconds, to_months
from .clock import Clock
from .finer import elapsed
from .layout import time_method
from .time_axis import TimeAxis

SYSTEM_DIMS = ("model", "models", "system", "source", "source_id", "centre", "center", "origin", "concat_dim")
_STARTS = (
    "init",
    "s",
    "forecast_reference_time",
    "indexing_time",
    "init_time",
    "start",
    "start_date",
    "reftime",
    "time",
)
_LEADS = re.compile(
    r"steps?|leads?(_?time)?(_?(day|hour|month))?s?|forecast_?(period|month|hour|day)|f(cst_?)?hour|prediction_timedelta"
)
_MONTHS = {"months": 1, "seasons": 3, "years": 12}
_SHORT_UNITS = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "": "second", "mon": "month", "yr": "year"}
BOUND_COORDS = ("period_begins", "period_ends")
"""The bounds of the leads or of the valid times, as coordinates, which a DataArray can hold."""


@dataclass
class Schedule:
    """When an archive's issues start, and what times their values are for."""

    starts: Array
    """The start (issue,) of each."""
    valid: Array
    """The valid times (issue, lead)."""
    ends: Array
    """When each lead is over, as (issue, lead). That is its valid time, unless leads are whole months."""
    bounds: tuple[Array, Array] | None
    """Both (issue, lead), if the archive states them."""

    @property
    def is_dated(self) -> bool:
        return calendar_of(self.starts) != "numeric"

    @property
    def since_start(self) -> Array:
        """The time until ``ends``."""
        return elapsed(self.ends) - elapsed(self.starts)[:, None]


def durations(lead: xr.DataArray) -> tuple[Array, str]:
    """Give the leads in months or in microseconds, and which, where their units or name say how long they are."""
    if lead.dtype.kind == "m":
        return to_microseconds(lead.values), "microseconds"
    named = re.search("day|hour|month", str(lead.name).lower())
    word = str(lead.attrs.get("units", "")).lower().strip()
    word = named[0] if named and word in ("", "1") else word
    if not word:
        return lead.values, ""
    word = word.removesuffix("s")
    units = _SHORT_UNITS.get(word, word) + "s"
    size = _MONTHS.get(units) or (MICROSECONDS | {"pentads": 5 * DAY}).get(units)
    if size:
        return lead.values.astype(float) * size, "months" if units in _MONTHS else "microseconds"
    return lead.values, units


def _start_name(field: xr.DataArray) -> Hashable | None:
    told = [name for name, c in field.coords.items() if c.attrs.get("standard_name") == "forecast_reference_time"]
    named = [name for wanted in _STARTS for name in field.coords if str(name).lower() == wanted]
    dated = [dim for dim in field.dims if field[dim].dtype.kind == "M" and dim != "valid_time"]
    return next((name for name in [*told, *named, *dated] if not field[name].ndim or name in field.dims), None)


def _is_lead(field: xr.DataArray, name: Hashable, start: Hashable | None) -> bool:
    coord = field[name]
    valid = field.coords.get("valid_time")
    return (
        coord.dtype.kind == "m"
        or bool(_LEADS.fullmatch(str(name).lower()))
        or (name == "L" and start == "S")
        or coord.attrs.get("standard_name") == "forecast_period"
        or (valid is not None and valid.ndim > 1 and name in valid.dims)
    )


def archive_names(field: xr.DataArray, one_lead: bool = False) -> tuple[Hashable, Hashable] | None:
    """Find the names of an archive's start, which may be a scalar, and of its lead. With ``one_lead``, so may that."""
    start = _start_name(field)
    if start is None:
        return None
    scalars = [name for name, coord in field.coords.items() if not coord.ndim and one_lead]
    lead = next((name for name in [*field.dims, *scalars] if name != start and _is_lead(field, name, start)), None)
    return None if lead is None else (start, lead)


def is_reanalysis(field: xr.DataArray) -> bool:
    """Say whether it has steps of under a day that follow on, as a reanalysis stores its accumulations."""
    names = archive_names(field)
    if names is None or names[1] != "step" or field["step"].dtype.kind != "m":
        return False
    starts = field[names[0]].values
    steps = field["step"].values
    if starts.size < 2 or starts.dtype.kind != "M" or steps.max() > np.timedelta64(1, "D"):
        return False
    return len(np.unique(starts[:, None] + steps)) == starts.size * steps.size


def _bounds_of(ds: xr.Dataset, coord: xr.DataArray) -> xr.Variable | None:
    """Find a coordinate's bounds, with the two ends along the first dim, and with units."""
    stated = coord.attrs.get("bounds", coord.encoding.get("bounds"))
    for name in (stated, f"{coord.name}_bnds", f"{coord.name}_bounds"):
        if isinstance(name, str) and name in ds.variables and ds[name].size == 2 * coord.size:
            bounds = ds[name].variable.transpose(..., *coord.dims)
            labels = coord.encoding | coord.attrs
            units = {key: labels[key] for key in ("units", "calendar") if key in labels}
            return xr.Variable(bounds.dims, bounds.values, (units | bounds.attrs) if bounds.dtype.kind in "iuf" else {})
    return None


def with_bound_coords(ds: xr.Dataset) -> xr.Dataset:
    """Add ``BOUND_COORDS``, if the archives have bounds, or GRIB's ``stepRange`` as a coordinate."""
    leads = [names[1] for field in ds.values() if (names := archive_names(field, one_lead=True))]
    if not leads:
        return ds
    if "stepRange" in ds.coords:
        ranges = [str(text).split("-") for text in ds["stepRange"].values.ravel()]
        hours = np.array([[parts[0], parts[-1]] for parts in ranges], float).T.reshape(2, *ds["stepRange"].shape)
        stated = [xr.Variable(("end", *ds["stepRange"].dims), hours, {"units": "hours"})]
    else:
        timed = [coord for coord in ds.coords.values() if coord.name == leads[0] or leads[0] in coord.dims]
        stated = [bounds for coord in timed if (bounds := _bounds_of(ds, coord)) is not None]
    return ds.assign_coords(dict(zip(BOUND_COORDS, stated[0]))) if stated else ds


def _stamps(coord: xr.DataArray, axis: TimeAxis) -> Array:
    values = coord.values
    if values.dtype.kind not in "iuf" or axis.calendar == "numeric":
        return values
    clock = Clock.of(values.ravel()[:1], coord.attrs) or axis.clock
    if clock:
        return clock.decode(values)
    if ((values > 1500) & (values < 2300) & (values % 1 == 0)).all():  # as climpred may count years
        return (values.astype(int) - 1970).astype("M8[Y]").astype("M8[us]")
    return values


def _months_later(starts: Array, months: Array) -> Array:
    wanted = to_months(starts)[0][:, None] + months
    return month_starts(wanted.ravel(), starts).reshape(wanted.shape)


def _valid_times(field: xr.DataArray, starts: Array, lead: Hashable, axis: TimeAxis, what: str) -> Array:
    """Work out the valid times (issue, lead), from a coordinate of them or else from the leads' units."""
    lengths, units = durations(field[lead])
    given = field.coords.get("valid_time")
    from_one = str(lead).lower() in ("forecastmonth", "leadtime_month")  # the Copernicus store's month 1 is the start's
    is_dated = calendar_of(starts) not in ("numeric", "timedelta")
    if given is not None:
        valid = _stamps(given.broadcast_like(field["init"]).broadcast_like(field[lead]).transpose("init", lead), axis)
        # That store stamps a month's mean at its end.
        if not (from_one and is_dated and np.array_equal(valid, _months_later(starts, lengths.astype(int)))):
            return valid
    if units == "months" and is_dated:
        if axis.kind != "numeric" and axis.length < 27 * DAY:
            raise ValueError(
                f"{what} counts its leads in months, but the step is {axis.describe()}. Fit monthly means."
            )
        return _months_later(starts, np.floor(lengths + 1e-6).astype(int) - from_one)
    if units == "microseconds" and calendar_of(starts) != "numeric":
        return add_microseconds(starts[:, None], np.round(lengths).astype(np.int64))
    one = axis.lead_coordinate(np.ones(1, int)).values[0]
    counts = field[lead].values if lead in field.coords and field[lead].dtype.kind in "iuf" else np.array([np.nan])
    steps = counts / one if np.allclose(counts / one, np.round(counts / one)) else counts
    if not np.allclose(steps, np.round(steps)) or (units and is_dated) or is_dated == (axis.kind == "numeric"):
        raise ValueError(
            f"What the leads {lead!r} of {what} mean is not known. Give them units, such as 'days' or 'months', or "
            "add a valid_time coordinate."
        )
    return axis.later(starts, np.round(steps).astype(int))


def _bound_times(field: xr.DataArray, name: str, starts: Array, lead: Hashable, axis: TimeAxis, what: str) -> Array:
    """Read one of ``BOUND_COORDS`` as times (issue, lead), as valid times or leads would be read."""
    bound = field[name].variable
    field = field.drop_vars("valid_time", errors="ignore")
    if bound.dtype.kind in "MO" or " since " in str(bound.attrs.get("units")):
        return _valid_times(field.assign_coords(valid_time=bound), starts, lead, axis, what)
    lengths = np.broadcast_to(bound.isel(init=0, missing_dims="ignore").values, field.sizes[lead])
    return _valid_times(field.assign_coords({lead: (lead, lengths, bound.attrs)}), starts, lead, axis, what)


def _by_month(field: xr.DataArray) -> xr.DataArray:
    """Number GRIB's monthly means by month. It has them at the step to the month's end, so most steps are empty."""
    start, lead = archive_names(field, one_lead=True) or (None, None)
    if lead != "step" or field[lead].dtype.kind != "m" or field[start].dtype.kind != "M":
        return field
    starts = np.atleast_1d(field[start].values)
    steps = np.atleast_1d(field[lead].values)
    months, within = (part.reshape(len(starts), -1) for part in to_months((starts[:, None] + steps).ravel()))
    counts = (within == 0).sum(axis=1)
    is_monthly = steps.min() >= np.timedelta64(28, "D") and (steps % np.timedelta64(1, "D") == 0).all()
    if not is_monthly or to_months(starts)[1].any() or np.ptp(counts) or len(steps) > 4 * counts[0]:
        return field
    chosen = np.nonzero(within == 0)[1].reshape(len(starts), -1)
    numbers = np.take_along_axis(months, chosen, axis=1) - to_months(starts)[0][:, None]
    if (numbers != numbers[0]).any():
        return field
    field = field.drop_vars("valid_time", errors="ignore").expand_dims(
        [n for n in (start, lead) if n not in field.dims]
    )
    field = field.drop_vars(lead).isel({lead: xr.Variable((start, "forecastMonth"), chosen)})
    return field.assign_coords(forecastMonth=numbers[0])


def _by_start(field: xr.DataArray) -> xr.DataArray:
    """Convert PyCPT's layout, which has one dim of valid times, with the starts and the seasons' ends along it."""
    starts = [
        name
        for name, c in field.coords.items()
        if c.ndim == 1 and name not in field.dims and str(name).lower() in _STARTS[:-1]
    ]
    if not starts or archive_names(field, one_lead=True) or (dim := field[starts[0]].dims[0]) not in field.coords:
        return field
    names = {dim: "valid_time", starts[0]: "init"} | dict(zip(("Ti", "Tf"), BOUND_COORDS))
    field = field.swap_dims({dim: starts[0]})
    return field.rename({old: new for old, new in names.items() if old in field.coords and old != new})


def standard_form(field: xr.DataArray, axis: TimeAxis, what: str) -> tuple[xr.DataArray, Schedule]:
    """Give an archive the dims (init, lead, ...), ascending and unlabelled, and the times that they stand for."""
    field = _by_start(_by_month(field))
    if "valid_time" in field.coords and "init" in field.dims and archive_names(field, True) is None:
        field = field.assign_coords(lead=0)
    names = archive_names(field, one_lead=True)
    if names is None:
        raise ValueError(
            f"{field.name!r} in {what} has dims {field.dims}, and is no archive of forecasts. Name the dim of its "
            "starts 'init', and that of its leads 'lead'. A record that is not a forecast belongs in predictors=."
        )
    start, lead = names
    method = time_method(field.attrs, str(lead))
    if method:
        field = field.assign_attrs(cell_methods=f"time: {method}")  # since the lead is about to lose its name
    field = field.expand_dims([name for name in names if name not in field.dims])
    field = field.rename({start: "init"}) if start != "init" else field
    if not field.size:
        raise ValueError(f"{field.name!r} in {what} is empty, with sizes {dict(field.sizes)}: check the selection.")
    starts = _stamps(field["init"], axis)
    if pd.isnull(starts).any() or len(np.unique(starts)) < len(starts):
        raise ValueError(
            f"{start!r} in {what} has missing or repeated starts. Keep one of each: .drop_duplicates({start!r})."
        )
    valid = _valid_times(field, starts, lead, axis, what)
    if pd.isnull(valid).any():
        raise ValueError(f"valid_time in {what} has missing values. Fill them in, or drop it so that the leads decide.")
    ends = valid
    if durations(field[lead])[1] == "months" and calendar_of(starts) not in ("numeric", "timedelta"):
        months = max(np.diff(np.unique(to_months(valid[0])[0]))[:1].sum(), 1)
        ends = _months_later(valid.ravel(), np.array([months])).reshape(valid.shape)
    issues = np.argsort(starts)
    leads = np.argsort(valid[0])
    order = np.ix_(issues, leads)
    schedule = Schedule(starts[issues], valid[order], ends[order], None)
    if set(BOUND_COORDS) <= set(field.coords):
        lower, upper = (_bound_times(field, name, starts, lead, axis, what)[order] for name in BOUND_COORDS)
        schedule.bounds = (lower, upper) if (upper > lower).any() else None
    timed = [name for name, coord in field.coords.items() if {"init", lead} & set(coord.dims)]
    field = field.drop_vars([*timed, "valid_time", *BOUND_COORDS], errors="ignore").isel({"init": issues, lead: leads})
    field = field.rename({lead: "lead"}) if lead != "lead" else field
    return field.transpose("init", "lead", ...), schedule
