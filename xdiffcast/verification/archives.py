"""Anyone's hindcasts, laid out as one of our own forecasts of the truth would be."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..reading.archive import archive_names, standard_form, with_bound_coords
from ..reading.issues import read_archive
from ..reading.record import Record, read_record
from ..reading.regrid import on_grid_of
from ..reading.results import axis_note, is_ours, recorded, with_runs_as_places
from ..reading.structure import MEMBER, member_dims
from ..reading.timeline import Timeline
from ..reading.unwrapping import as_dataset
from .cases import as_result, companions, forecast_variables, kind_of
from .grouping import START

_WHAT = "the forecast"
_OWN_LEAD = "own_lead"
SYSTEM = "model"


def _truth_of(name: str, truth: Any, is_only: bool) -> xr.Dataset:
    """Give the truth with that variable under this name. A lone DataArray for a lone variable may have any name."""
    ds = as_dataset(truth)
    if name in ds.data_vars:
        return ds
    if not (is_only and isinstance(truth, xr.DataArray)):
        raise ValueError(f"{name!r} is not in the truth, whose variables are {list(ds.data_vars)}. Rename or select.")
    return ds.rename({next(iter(ds.data_vars)): name})


def _by_our_leads(field: xr.DataArray, record: Record) -> xr.DataArray:
    """Label an archive by the last steps that were over when it started. Of several starts, the newest counts."""
    axis = record.axis
    archive = read_archive(field, record.axis, _WHAT)
    newest = np.flatnonzero(np.append(np.diff(archive.known) > 0, True))
    found = archive.field.isel(init=newest)
    leads = np.flatnonzero(found.notnull().any([dim for dim in found.dims if dim != "lead"]).values)
    if not leads.size:
        raise ValueError(f"{field.name!r} covers no whole step of {axis.describe()}. Pass the truth at its own step.")
    stamps = Timeline(axis, record.stamps[:1]).stamps(archive.known[newest])
    note = axis_note(axis, record.layout)
    found = found.isel(lead=leads).assign_coords(
        init=axis.labelled("init", stamps, note),
        lead=axis.lead_coordinate(leads),
        valid_time=axis.labelled(("init", "lead"), axis.later(stamps, leads), note),
    )
    found = found.assign_coords({START: ("init", standard_form(field, axis, _WHAT)[1].starts[newest])})
    names = archive_names(field)
    if names is not None and field[names[1]].size == len(leads):
        own = field[names[1]]
        found = found.assign_coords({_OWN_LEAD: ("lead", np.sort(own.values), own.attrs)})
    return found if found.sizes[SYSTEM] > 1 else found.squeeze(SYSTEM, drop=True)


def as_forecast(data: Any, truth: Any, time: str | None, call: str) -> tuple[xr.Dataset, Any]:
    """Give a result our dims and the truth's grid, and make the truth ready to lie beside it."""
    ds = as_dataset(data)
    if is_ours(ds):
        return with_runs_as_places(as_result(ds, call), truth)
    ds = with_bound_coords(ds)
    names = forecast_variables(ds)
    fields = {}
    is_labelled = {"init", "lead", "valid_time"} <= set(ds.coords)
    if is_labelled and any(kind_of(ds, name) not in ("moments", "members") for name in names):
        return as_result(ds, call), truth
    if not is_labelled and not any(archive_names(ds[name], one_lead=True) or "S" in ds.coords for name in names):
        raise ValueError(
            f"{call} needs a forecast, with its starts and leads: call it as forecast.diffcast.{call}(truth)."
        )
    for name in names:
        observed = _truth_of(name, truth, len(names) == 1)
        record = None if is_labelled else read_record(observed, time, name, fewest=3)
        for key in (name + end for end in ("", *companions(ds, name))):
            field = ds[key] if record is None else _by_our_leads(ds[key], record)
            members = [dim for dim in member_dims(field) if dim not in observed.dims]
            if len(members) == 1:
                field = field.rename({members[0]: MEMBER}) if members != [MEMBER] else field
            fields[key] = on_grid_of(field, observed[name])
    found = xr.Dataset(fields, attrs=ds.attrs)
    window = recorded(ds, "window")
    if window is not None:
        found = found.assign_coords(window=window)
    return as_result(found, call), truth


def each_system(score: Callable[[xr.Dataset], xr.Dataset], ds: xr.Dataset, truth: Any) -> xr.Dataset:
    """Score the systems of an archive apart, and under its own labels for the leads."""
    if _OWN_LEAD in ds.coords:
        return each_system(score, ds.drop_vars(_OWN_LEAD), truth).assign_coords(lead=ds[_OWN_LEAD].variable)
    if SYSTEM not in ds.dims or SYSTEM in as_dataset(truth).dims:
        return score(ds)
    scores = [score(ds.isel({SYSTEM: index}, drop=True)) for index in range(ds.sizes[SYSTEM])]
    return xr.concat(scores, ds[SYSTEM], data_vars="all", coords="minimal", compat="override", join="outer")
