"""Scores of a result against the truth, by lead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import warn
from ..reading.placing import check_calendar
from ..reading.results import has_seasons
from ..runtime import parallel
from .archives import as_forecast, each_system
from .bias import baseline_check, debiased
from .cases import THRESHOLDS, Case, Cases, companions, forecast_variables, has_spread, kind_of
from .grouping import Groups, Part
from .others import read_other
from .reducing import Reduction, tabulate
from .rules import IN_OWN_UNITS, LONG_NAMES, Scores, losses, losses_of_members, scores_of, sums_of
from .scores import discoveries, skill_with_interval

_OF_SKILL = {
    "": "skill",
    "_low": "2.5% point of the skill",
    "_high": "97.5% point of the skill",
    "_significant": "whether, at a false discovery rate of 10%, there is skill",
}
_OF_VALUES = ("moments", "members")
_OF_EVENTS = ("terciles", "probabilities")


def _reference(given: Any, cases: Cases) -> xr.Dataset:
    """Lay the reference beside the forecast, and check that it is of the same events."""
    ours = cases.ds
    name = cases.name
    other = read_other(given, cases, "The reference")
    kind = kind_of(other, name)
    if kind == "members" and cases.kind in _OF_EVENTS and has_spread(other, name) and not cases.truth.target.spell:
        return other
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


@dataclass
class _Scoring:
    """The two steps of ``Reduction`` for a forecast, and perhaps a reference."""

    kind: str
    reduced: list[str]
    fair: bool
    other_kind: str | None = None
    compares_crps: bool = False
    places: list[str] | None = None
    """The dims across which the false discovery rate is held, if significance is asked for."""
    overlaps: Any = None
    """By group and lead, how many inits in a row forecast some of the same weather."""

    def summarise(self, cases: list[Case]) -> Scores:
        """Sum the forecast's own terms; and by init, the losses of both systems on the cases that they share."""
        sums = sums_of(cases[0], self.kind, self.fair)
        if self.other_kind is None:
            return sums
        case = cases[0].beside(cases[1])
        other = cases[1].beside(cases[0])
        # A small ensemble loses to a large one, or to a distribution, for its size alone.
        fair = self.fair or case.parts[""].sizes.get("member") != other.parts[""].sizes.get("member")
        ours = losses(case, self.kind, fair)
        is_counted = self.other_kind == "members" and self.kind in _OF_EVENTS
        if is_counted:
            theirs = losses_of_members(other.parts[""], case, self.kind)
        else:
            theirs = losses(other, self.other_kind, fair)
        for name in (name for name in ours if name != "crps" or self.compares_crps):
            sums |= {f"our {name}": case.by_init(ours[name]), f"their {name}": other.by_init(theirs[name])}
        return sums

    def _skill(self, name: str, sums: Scores, overlap: int) -> Scores:
        """Give one loss's skill against the reference, with its interval and perhaps its significance."""
        skill = xr.apply_ufunc(
            skill_with_interval,
            sums[f"our {name}"],
            sums[f"their {name}"],
            kwargs={"least_block": overlap, "root": name == "rmse"},
            input_core_dims=[["init"], ["init"]],
            output_core_dims=[["estimate"]],
        )
        scores = {f"{name}_skill{end}": skill.isel(estimate=index) for index, end in enumerate(_OF_SKILL)}
        p_values = scores.pop(f"{name}_skill_significant")
        if self.places is not None:
            dims = [self.places]
            holds = xr.apply_ufunc(discoveries, p_values, input_core_dims=dims, output_core_dims=dims, vectorize=True)
            scores[f"{name}_skill_significant"] = (scores[f"{name}_skill"] > 0) & holds
        return scores

    def finish(self, sums: Scores, group: int, lead: int) -> Scores:
        scores = scores_of(sums, self.kind, self.reduced)
        for name in [name for name in scores if f"our {name}" in sums]:
            scores |= self._skill(name, sums, self.overlaps[group][lead])
        return scores


def _attrs(cases: Cases, name: str) -> dict[str, Any]:
    plain, skill, end = name.partition("_skill")
    long_name = f"{LONG_NAMES[plain]} of {cases.name}"
    if skill:
        return {"long_name": f"{_OF_SKILL[end]} against the reference, in {long_name}"}
    units = cases.ds[cases.name].attrs.get("units")
    return {"long_name": long_name} | ({"units": units} if units is not None and name in IN_OWN_UNITS else {})


def _overlaps(cases: Cases, part: Part) -> list[int]:
    """Count, by lead, the inits in a row that forecast some of the same weather."""
    starts = cases.ds["init"].values[part.inits]
    valid = cases.ds["valid_time"].transpose("lead", "init").values
    between = np.median(np.searchsorted(starts, valid[:, part.inits]) - np.arange(len(starts)), axis=1)
    return (between + cases.truth.target.window - 1).astype(int).tolist()


def _verify_variable(cases: Cases, others: Cases | None, groups: Groups, fair: bool) -> Scores:
    """Make all of one variable's scores, with their attributes."""
    ds = cases.ds
    unknown_cycle = cases.kind in _OF_VALUES and cases.climatology.cycle is None and has_seasons(ds, cases.name)
    if unknown_cycle:
        warn(
            f"The truth is too short to show the seasonal cycle of {cases.name!r}, so its ACC and its pattern "
            "correlation are NaN. Pass climatology=training_data."
        )
    scoring = _Scoring(cases.kind, cases.reduced, fair)
    systems = [cases.block(with_normal=cases.kind in _OF_VALUES)]
    kept = [dim for dim in cases.grid if dim not in cases.reduced]
    if others is not None:
        systems.append(others.block())
        scoring.other_kind = others.kind
        scoring.compares_crps = has_spread(ds, cases.name) and has_spread(others.ds, others.name)
        scoring.places = kept if kept or cases.is_by_place else None
        scoring.overlaps = [_overlaps(cases, part) for part in groups.parts.values()]
    has_series = cases.kind == "probabilities" or (others is not None and bool(kept))
    table = tabulate(Reduction(scoring.summarise, scoring.finish, groups), systems, has_series)
    checked = baseline_check(others) if others is not None and others.kind in _OF_VALUES else 0
    # The pattern of one real value is only its sign.
    one_value = ds[cases.name].dtype.kind != "c" and all(ds.sizes[dim] == 1 for dim in cases.reduced)
    result = {}
    undefined = {"acc": unknown_cycle, "pattern_correlation": one_value or unknown_cycle}
    for name, values in table.items():
        if "_skill" in name and values.dtype != bool:
            values = values + checked
        data = values.data * np.nan if undefined.get(name) else values.data
        result[f"{cases.name}_{name}"] = xr.Variable(values.dims, data, _attrs(cases, name))
    return result


def verify(
    data: Any,
    truth: Any,
    dim: str | Sequence[str] | None = None,
    climatology: Any = None,
    time: str | None = None,
    by: str | None = None,
    reference: Any = None,
    fair: bool = False,
    debias: bool = False,
) -> xr.Dataset:
    """Make the result of ``forecast.diffcast.verify``."""

    def of_system(ds: xr.Dataset) -> xr.Dataset:
        result: Scores = {}
        groups = Groups.of(ds, by)
        for name in (name for name in forecast_variables(ds) if "lead" in ds[name].dims):
            cases = Cases(ds, name, truth, dim, time)
            if climatology is not None:
                cases.climatology = cases.record(climatology, "the climatology")
                axis = cases.truth.forecast_axis
                if axis is not None and cases.climatology.cycle is not None:
                    check_calendar(cases.climatology.times, axis, "the climatology")
            others = None if reference is None else Cases(_reference(reference, cases), name, truth, dim, time)
            if debias:
                for one in [one for one in (cases, others) if one is not None and one.kind in _OF_VALUES] or [cases]:
                    one.ds = debiased(one)
            result |= _verify_variable(cases, others, groups, bool(fair))
        return groups.labelled(ds, result)

    with parallel.working():
        forecast, truth = as_forecast(data, truth, time, "verify")
        return each_system(of_system, forecast, truth)
