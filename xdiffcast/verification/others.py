"""Another system's forecast, laid on our inits, leads and grid by its labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.issues import Issues
from ..core.types import Array
from ..reading.alignment import align, with_known_names
from ..reading.amounts import step_type
from ..reading.archive import BOUND_COORDS, archive_names, durations, with_bound_coords
from ..reading.calendars import calendar_of, to_microseconds, to_months
from ..reading.clock import Clock
from ..reading.issues import read_archive
from ..reading.placing import by_period, check_calendar
from ..reading.regions import REGION, WEIGHTS, RecordedRegions
from ..reading.regrid import on_grid_of
from ..reading.results import CLIMATOLOGY, axis_of, is_ours, recorded, target_of, with_stamps
from ..reading.stamps import Times
from ..reading.structure import MEMBER, member_dims
from ..reading.time_axis import TimeAxis
from ..reading.units import check_units
from ..reading.unwrapping import as_dataset, screened, unpacked
from .cases import Cases, companions, in_order
from .truth import recorded_regions, summed_per

# Weights that differ by more than this in all are of another region, and not of another land mask.
_OTHER_REGION = 0.1


def _steps(stamps: Array, axis: TimeAxis | None, what: str) -> Array:
    """Make keys that are equal for stamps of the same period, and NaN for those that are missing or between steps."""
    keys = np.full(stamps.shape, np.nan)
    known = ~pd.isnull(stamps)
    distinct, inverse = np.unique(stamps[known], return_inverse=True)
    if axis is None:
        keys[known] = (distinct if calendar_of(distinct) == "numeric" else to_microseconds(distinct))[inverse]
    else:
        steps, on_axis = axis.locate(by_period(Times("init", distinct, inverse, distinct), axis, what).stamps)
        keys[known] = np.where(on_axis, steps, np.nan)[inverse]
    return keys


def _require_some(positions: Array, labels: str, found: xr.DataArray, wanted: xr.DataArray, what: str) -> Array:
    if (positions < 0).all():
        (a, b), (c, d) = (values.values.ravel()[[0, -1]] for values in (found, wanted))
        raise ValueError(
            f"{what} has none of the forecast's {labels} labels: it runs from {a} to {b}, and the forecast from {c} to "
            f"{d}. Give it the same labels."
        )
    return positions


def _init_positions(forecast: xr.Dataset, other: xr.Dataset, axis: TimeAxis | None, what: str) -> Array:
    """Find our inits among the other's. Of several in one step the first is taken, since later ones know more."""
    inits = other["init"].values
    expected = axis or TimeAxis(calendar_of(forecast["init"].values), "numeric", 0, 1)
    check_calendar(Times("init", inits, np.arange(len(inits)), inits), expected, what)
    order = np.argsort(inits)[::-1]
    index = dict(zip(_steps(inits, axis, what)[order].tolist(), order.tolist()))
    positions = np.array([index.get(key, -1) for key in _steps(forecast["init"].values, axis, what).tolist()])
    return _require_some(positions, "init", other["init"], forecast["init"], what)


def _lead_positions(forecast: xr.Dataset, other: xr.Dataset, inits: Array, axis: TimeAxis | None, what: str) -> Array:
    """Find our leads (init, lead) among the other's. Valid times decide wherever there are any."""
    if "valid_time" in other.coords:
        wanted, found = (
            _steps(ds["valid_time"].variable.set_dims({d: ds.sizes[d] for d in ("init", "lead")}).values, axis, what)
            for ds in (forecast, other)
        )
        found = found[inits]
        name = "valid_time"
        same = (wanted[:, [lead]] == found for lead in range(wanted.shape[1]))
    else:
        wanted, units = durations(forecast["lead"])
        found, other_units = durations(other["lead"])
        name = "lead"
        if not other_units or (not units and other["lead"].dtype.kind != "m"):
            wanted = forecast["lead"].values
            found = other["lead"].values
        elif units != other_units:
            theirs = other["lead"].attrs.get("units", "timedelta")
            ours = forecast["lead"].attrs.get("units", "steps")
            raise ValueError(
                f"{what} counts its leads in the units {theirs!r}, which do not convert to the forecast's {ours!r}. "
                "Give it a valid_time coordinate."
            )
        is_float = "f" in wanted.dtype.kind + found.dtype.kind
        same = ((np.isclose(found, lead, 1e-6, 0) if is_float else found == lead)[None] for lead in wanted)
    positions = np.stack([np.where(match.any(axis=1), match.argmax(axis=1), -1) for match in same], axis=1)
    return _require_some(np.where(inits[:, None] < 0, -1, positions), name, other[name], forecast[name], what)


def _with_time_dims(other: xr.Dataset, axis: TimeAxis | None, what: str) -> xr.Dataset:
    if not {"init", "lead"} <= set(other.coords):
        raise ValueError(f"{what} needs init and lead coordinates like the forecast's, and has {list(other.coords)}.")
    other = with_stamps(other) if "valid_time" in other.coords else other
    init = other["init"]
    if init.dtype.kind in "iuf" and "clock" not in init.attrs and axis is not None and axis.clock is not None:
        clock = Clock.of(init.values.ravel(), init.attrs) or axis.clock
        other = other.assign_coords(init=(init.dims, clock.decode(init.values)))
    return other.expand_dims([dim for dim in ("init", "lead") if dim not in other.dims])


def _is_by_start(other: xr.DataArray, forecast: xr.Dataset, axis: TimeAxis) -> bool:
    """Say whether an archive is labelled by when it was started, and not, like ours, by the last step observed."""
    if is_ours(other):
        return False
    names = archive_names(other)
    if names is None:
        return "S" in other.coords
    if names != ("init", "lead") or step_type(other) == "accum":
        return True
    if np.array_equal(other["lead"].values, forecast["lead"].values) and "valid_time" not in other.coords:
        return False
    # Only a forecast has need of a lead in the month of its start; and one season a year is started in another.
    inits = other["init"].values.ravel()
    if axis.kind != "months" or calendar_of(inits) in ("numeric", "timedelta"):
        return False
    if axis.step == 12:
        return bool(to_months(inits[:1])[0] % 12 != to_months(forecast["init"].values[:1])[0] % 12)
    lead = other["lead"]
    ours = forecast["lead"]
    is_alike = lead.attrs == ours.attrs or np.array_equal(lead.values, ours.values)
    return not is_alike and lead.dtype.kind in "iuf" and "units" in lead.attrs and bool(lead.min() < 1)


def _as_known(other: xr.Dataset, cases: Cases, axis: TimeAxis, what: str, is_fresh: bool) -> xr.Dataset:
    """Give an archive our inits and leads, from the newest issue that each init could have known."""
    forecast = cases.ds
    name = cases.name
    target = cases.truth.target
    fields = {}
    valid = forecast["valid_time"].transpose("init", "lead").values
    inits = axis.locate(forecast["init"].values)[0]
    steps = axis.locate(valid.ravel())[0].reshape(valid.shape)
    window = recorded(other, "window")
    of_steps = window is None and (target.window > 1 or target.how == "sum")
    if of_steps and companions(other, name):
        raise ValueError(f"{what} is of single steps, whose spread says nothing of a window's. Pass its members.")
    ours = cases.ds[name]
    per = summed_per(ours, other[name].attrs.get("units"), what) if of_steps and target.how == "sum" else None

    def combined(issues: Issues, run: int) -> Array:
        if not of_steps:
            return issues.at(inits, steps, run)
        counts = cases.truth.timeline.counts(target, steps)
        found = np.array(np.nan)
        for count in np.unique(counts).tolist():
            each = steps + np.arange(count)[:, None, None]
            lengths = None if per is None else cases.truth.timeline.lengths(each, per)[..., None]
            values = replace(target, window=count).combine((issues.at(inits, step, run) for step in each), lengths)
            found = np.where((counts == count)[..., None], values, found)
        return found

    for key in (name + end for end in ("", *companions(other, name))):
        archive = read_archive(other[key], axis, what)
        field = archive.field.assign_attrs({"units": ours.attrs["units"]} if per and "units" in ours.attrs else {})
        issues = archive.issues(field.values.reshape(*field.shape[:3], -1))
        by_run = [combined(issues, run) for run in range(issues.runs)]
        if is_fresh:
            by_run = [np.where(np.isin(inits, issues.known)[:, None, None], run, np.nan) for run in by_run]
        field = xr.DataArray(
            np.stack(by_run, axis=2).reshape(*steps.shape, *field.shape[2:]), field.coords, field.dims, key, field.attrs
        )
        if field.isnull().all():
            raise ValueError(
                f"No issue of {what} that had started by an init reaches its valid times. Check its dates."
            )
        fields[key] = field.squeeze("model", drop=True) if issues.runs == 1 else field
    known = xr.Dataset(fields, {key: forecast[key].variable for key in ("init", "lead", "valid_time")})
    return known if window is None else known.assign_coords(window=window)


def _over_regions(other: xr.Dataset, cases: Cases, what: str) -> xr.Dataset:
    """Average another system's fields over our regions, if ours are of regions."""
    name = cases.name
    regions = recorded_regions(cases.ds[name], other)
    if regions is None:
        return other
    if companions(other, name):
        raise ValueError(f"{what} is of cells, whose spread says nothing of a region's. Pass its members or its mean.")
    field = align(unpacked(other[name]), regions.coords, regions.grid, what, part=True)
    kept = {key: coord.variable for key, coord in field.coords.items() if not set(coord.dims) & set(regions.grid)}
    kept |= {dim: cases.ds[dim].variable for dim in regions.sizes if dim in cases.ds.coords}
    return xr.DataArray(regions.means(screened(field)), kept, name=name, attrs=field.attrs).to_dataset()


def _require_same_target(other: xr.Dataset, cases: Cases, what: str) -> None:
    """Refuse another target. What a system does not say of itself is taken to be as ours is."""
    ours = target_of(cases.ds)
    theirs = target_of(other)
    key = cases.name + WEIGHTS
    stated = ["window"] if "window" in other.coords and ours.season is None else []
    for name in ("season", "window", "how", "spell", "anomaly") if is_ours(other) else stated:
        if getattr(ours, name) != getattr(theirs, name):
            raise ValueError(f"{what} is of another {name} than the forecast. Make both with the same {name}=.")
    if key in cases.ds.coords and key in other.coords and REGION in cases.ds[key].dims == other[key].dims:
        shared = xr.align(cases.ds[key], other[key])
        a, b = (RecordedRegions.of(part.variable).weights if part.size else np.zeros((1, 1)) for part in shared)
        if a.shape != b.shape or abs(a - b).sum(axis=1).max() > _OTHER_REGION:
            raise ValueError(f"{what} has other regions under the same labels. Make both with the same regions=.")


def read_other(data: Any, cases: Cases, what: str, is_fresh: bool = False) -> xr.Dataset:
    """Give another system's variable and its companions our labels, with NaN where nothing was issued.

    Any members are along ``member``. If it ``is_fresh``, an init at which it started nothing is not served by an older
    issue.
    """
    forecast = cases.ds
    name = cases.name
    other = as_dataset(data)
    axis = axis_of(cases.ds)
    if name not in other:
        if not (cases.only and isinstance(data, xr.DataArray)):
            raise ValueError(f"{name!r} is not in {what}, whose variables are {list(other)}. Rename one, or select.")
        other = other.rename({next(iter(other)): name})
    _require_same_target(other, cases, what)
    is_own = is_ours(other)
    other = _over_regions(with_bound_coords(other), cases, what)
    if axis is not None and _is_by_start(other[name], forecast, axis):
        other = _as_known(other, cases, axis, what, is_fresh)
    other = in_order(_with_time_dims(other.drop_vars(BOUND_COORDS, errors="ignore"), axis, what), what)
    if axis and is_ours(other) and (theirs := axis_of(other)) and abs(theirs.length / axis.length - 1) > 0.05:
        raise ValueError(
            f"{what} has steps of {theirs.describe()}, and the forecast of {axis.describe()}. Fit both alike."
        )
    members = [dim for dim in member_dims(other[name]) if dim not in cases.grid]
    if len(members) == 1:
        other = other.drop_vars([*members, MEMBER], errors="ignore")
        other = other if members == [MEMBER] else other.rename_dims({members[0]: MEMBER})
    inits = _init_positions(forecast, other, axis, what)
    leads = _lead_positions(forecast, other, inits, axis, what)
    ours = ("window", *(name + end for end in companions(forecast, name)))
    coords = {str(key): coord.variable for key, coord in forecast[name].coords.items() if key not in ours}
    labels = {key: coord for key, coord in coords.items() if set(coord.dims) <= set(cases.grid)}
    variables = {}
    for key in (name + end for end in ("", *companions(other, name))):
        field = unpacked(other[key]).drop_vars("valid_time", errors="ignore")
        if key in forecast.variables and (key != name or companions(forecast, name) in ([], ["_std"])):
            check_units(key, field.attrs.get("units"), forecast[key].attrs.get("units"), what)
        field = with_known_names(field if is_own else on_grid_of(field, forecast[name]), labels)
        sizes = {dim: forecast.sizes[dim] for dim in cases.grid if key in other.data_vars or dim in field.dims}
        field = align(field, labels, sizes, what, part=True)
        variables[key] = _at(screened(field) if key in other.data_vars else field.variable, inits, leads)
    dims = {dim for variable in variables.values() for dim in variable.dims} - {"init", "lead", *cases.grid}
    coords = labels | {
        key: forecast[key].variable for key in ("init", "lead", "valid_time", "window") if key in forecast.coords
    }
    found = xr.Dataset(variables, coords | {str(dim): other[dim].variable for dim in dims if dim in other.coords})
    if name + CLIMATOLOGY in forecast.variables and name + CLIMATOLOGY not in variables:
        found = found.assign_coords({name + CLIMATOLOGY: forecast[name + CLIMATOLOGY].variable})
    return found.set_coords([key for key in variables if key in other.coords])


def _at(values: xr.Variable, inits: Array, leads: Array) -> xr.Variable:
    """Take values at these positions, of which the leads' (init, lead) may differ by init."""
    if not {"init", "lead"} & set(values.dims):
        return values
    values = values.set_dims({"init": inits.max() + 1, "lead": leads.max() + 1} | dict(values.sizes))
    values = values.isel(init=np.maximum(inits, 0))
    columns = []
    for positions in leads.T:
        column = values.isel(lead=max(positions.max(), 0))
        for position in np.unique(positions[positions >= 0])[:-1]:
            column = column.where(xr.Variable("init", positions != position), values.isel(lead=position))
        columns.append(column if (positions >= 0).all() else column.where(xr.Variable("init", positions >= 0)))
    joined = xr.Variable.concat(columns, "lead").transpose(*values.dims)
    return xr.Variable(joined.dims, joined.data, values.attrs)
