"""Scores of a result against the truth, by lead."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import one_of
from ..core.sharing import each
from ..core.types import Array, warn
from ..reading.calendars import calendar_of, to_months
from ..reading.placing import check_calendar
from ..reading.results import has_seasons, with_runs_as_places
from ..runtime import parallel
from .cases import THRESHOLDS, Case, Cases, as_result, companions, forecast_variables, kind_of
from .others import read_other
from .rules import IN_OWN_UNITS, LONG_NAMES, Scores, losses, score
from .scores import skill_with_interval

_INTERVAL = {"": "skill", "_low": "2.5% point of the skill", "_high": "97.5% point of the skill"}


def groups_of_inits(ds: xr.Dataset, by: str | None) -> dict[int | None, Array | slice]:
    one_of("by", by, (None, "month"))
    if by is None:
        return {None: slice(None)}
    if calendar_of(ds["init"].values) in ("numeric", "timedelta"):
        raise ValueError("by='month' needs inits that are dates. Give the record a calendar, or drop by=.")
    months = to_months(ds["init"].values)[0] % 12 + 1
    return {month: np.flatnonzero(months == month) for month in np.unique(months).tolist()}


def stacked(table: list[list[Scores]], groups: dict[int | None, Any], name: str) -> xr.Variable:
    """From scores by group of inits, then by lead."""
    by_group = [xr.Variable.concat([scores[name] for scores in row], "lead") for row in table]
    return by_group[0] if None in groups else xr.Variable.concat(by_group, "month")


def labelled(ds: xr.Dataset, variables: dict[str, xr.Variable], groups: dict[int | None, Any]) -> xr.Dataset:
    kept = {dim for values in variables.values() for dim in values.dims}
    coords: Any = {
        name: c.variable for name, c in ds.coords.items() if set(c.dims) <= kept and name != "diffcast_basis"
    }
    if None not in groups:
        coords["month"] = xr.Variable("month", list(groups), {"long_name": "month of the init"})
    return xr.Dataset(variables, coords)


def _reference(given: Any, cases: Cases) -> xr.Dataset:
    """Laid beside the forecast, and of the same events."""
    ours, name, other = cases.ds, cases.name, read_other(given, cases, "The reference")
    kind = kind_of(other, name)
    if {kind, cases.kind} - {"moments", "members"} and kind != cases.kind:
        raise ValueError(f"The forecast is of {cases.kind} and the reference of {kind}. Make both with the same call.")
    for dim in set(other[name].dims) - {"init", "lead", "member", "category", *cases.grid}:
        if dim not in ours[name].dims:
            raise ValueError(f"The reference has the dim {dim!r}, which the forecast lacks. Select from it.")
        if not np.isin(ours[dim].values, other[dim].values).all():
            raise ValueError(f"The reference lacks some of the forecast's {dim} labels. Make it with the same ones.")
        other = other.sel({dim: ours[dim].values})
    ends = [set(companions(ds, name)) & {"_edges", *THRESHOLDS} for ds in (ours, other)]
    if ends[0] == ends[1] and all(_agree(ours[name + end].variable, other[name + end].variable) for end in ends[0]):
        return other
    if kind != "terciles":
        raise ValueError("The reference is of another event than the forecast. Make it with the same thresholds.")
    warn("The reference has other tercile edges than the forecast, so their events differ. Give both the same normal=.")
    return other


def _agree(ours: xr.Variable, other: xr.Variable) -> bool:
    if ours.chunks or other.chunks:  # a lazy result is not computed just for this
        return True
    return not (abs(ours - other) > 1e-5 * abs(ours.where(np.isfinite(ours), 0)).max()).any()


def _against(case: Case, other: Case, kinds: tuple[str, str], fair: bool, overlap: int) -> Scores:
    """On the cases that both have. Inits fewer than ``overlap`` apart forecast some of the same weather."""
    case, other = case.beside(other), other.beside(case)
    scores: Scores = {}
    ours, theirs = losses(case, kinds[0], fair), losses(other, kinds[1], fair)
    for name in ours:
        series = [
            part.chunk(init=-1) if part.chunks else part
            for part in (case.by_init(ours[name]), other.by_init(theirs[name]))
        ]
        skill = xr.apply_ufunc(
            skill_with_interval,
            *series,
            kwargs={"least_block": overlap, "root": name == "rmse"},
            input_core_dims=[["init"], ["init"]],
            output_core_dims=[["estimate"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"estimate": len(_INTERVAL)}},
        )
        scores |= {f"{name}_skill{end}": skill.isel(estimate=index) for index, end in enumerate(_INTERVAL)}
    return scores


def _attrs(cases: Cases, name: str) -> dict[str, Any]:
    plain, skill, end = name.partition("_skill")
    long_name = f"{LONG_NAMES[plain]} of {cases.name}"
    if skill:
        return {"long_name": f"{_INTERVAL[end]} against the reference, in {long_name}"}
    units = cases.ds[cases.name].attrs.get("units")
    return {"long_name": long_name} | ({"units": units} if units is not None and name in IN_OWN_UNITS else {})


def _verify_variable(cases: Cases, others: Cases | None, groups: dict[int | None, Array | slice], fair: bool) -> Scores:
    ds, table = cases.ds, []
    of_values = cases.kind in ("moments", "members")
    seasonal = has_seasons(ds, cases.name)
    if unknown_cycle := of_values and cases.climatology.cycle is None and seasonal:
        warn(
            f"The truth is too short to show the seasonal cycle of {cases.name!r}, so its ACC is NaN. "
            "Pass climatology=training_data."
        )
    mean = cases.truth.combined.mean * (not cases.truth.target.anomaly) if of_values else None
    for inits in groups.values():
        # Each lead is scored on a copy of its case, so that its fields are let go as soon as it is done.
        row = each(lambda case: score(replace(case), cases.kind, fair, mean), cases.of(inits))
        if others is not None:
            starts, valid = ds["init"].values[inits], ds["valid_time"].transpose("lead", "init").values[:, inits]
            overlaps = (
                np.median(np.searchsorted(starts, valid) - np.arange(len(starts)), axis=1)
                + cases.truth.target.window
                - 1
            )
            for scores, case, other, overlap in zip(row, cases.of(inits), others.of(inits), overlaps):
                scores |= _against(case, other, (cases.kind, others.kind), fair, int(overlap))
        table.append(row)
    # The pattern of one real value is only its sign.
    one_value = ds[cases.name].dtype.kind != "c" and all(ds.sizes[dim] == 1 for dim in cases.reduced)
    result, undefined = {}, {"acc": unknown_cycle, "pattern_correlation": one_value}
    for name in table[0][0]:
        values = stacked(table, groups, name)
        data = values.data * np.nan if undefined.get(name) else values.data
        result[f"{cases.name}_{name}"] = xr.Variable(values.dims, data, _attrs(cases, name))
    return result


def verify(
    data: Any,
    truth: Any,
    dim: str | Sequence[str] | None,
    climatology: Any,
    time: str | None,
    by: str | None,
    reference: Any,
    fair: bool,
) -> xr.Dataset:
    ds, truth = with_runs_as_places(as_result(data, "verify"), truth)
    result: Scores = {}
    groups = groups_of_inits(ds, by)
    with parallel.working():
        for name in (name for name in forecast_variables(ds) if "lead" in ds[name].dims):
            cases = Cases(ds, name, truth, dim, time)
            if climatology is not None:
                cases.climatology = cases.record(climatology, "the climatology")
                if (axis := cases.truth.forecast_axis) is not None and cases.climatology.cycle is not None:
                    check_calendar(cases.climatology.times, axis, "the climatology")
            others = None if reference is None else Cases(_reference(reference, cases), name, truth, dim, time)
            result |= _verify_variable(cases, others, groups, bool(fair))
    return labelled(ds, result, groups)
