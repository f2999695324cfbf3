"""Whether things happen as often as they are forecast to."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ..core.checks import whole_number
from .archives import as_forecast, each_system
from .bias import debiased
from .cases import Case, Cases, forecast_variables, ratio
from .grouping import Groups
from .reducing import Reduction, tabulate
from .rules import Scores, cumulative_outcomes, happened

_LONG_NAMES = {
    "frequency": "observed frequency",
    "probability": "mean forecast probability",
    "count": "number of forecasts",
    "expected": "frequency of a reliable forecast",
}


def _by_probability(case: Case, chances: xr.Variable, outcomes: xr.Variable, bins: int) -> Scores:
    """Sum the outcomes and the chances in each bin of the forecast probability."""
    place = np.minimum(np.floor(chances * bins + 1e-6), bins - 1)
    rows = []
    for index in range(bins):
        inside = place == index
        weight, events, stated = (case.total(inside * part) for part in (1, outcomes, chances))
        count = (inside & case.valid).sum(["init", *case.reduced])
        rows.append({"frequency": events, "probability": stated, "count": count, "weight": weight})
    return {
        name: xr.Variable.concat([row[name] for row in rows], "probability").transpose(..., "probability")
        for name in rows[0]
    }


def _by_rank(case: Case, kind: str, bins: int) -> Scores:
    """Count the truth's ranks. One that equals some members, as a dry day does, is shared among its ranks."""
    forecast = case.parts[""]
    if kind == "moments":
        if "_std" not in case.parts:
            raise ValueError("reliability needs a spread. Pass the whole Dataset, with its _std variable.")
        level = xr.apply_ufunc(ndtr, ratio(case.truth - forecast, case.parts["_std"]))
        lowest = np.minimum(np.floor(level * bins), bins - 1).fillna(0)
        highest = lowest.where(level.notnull(), bins - 1)
        expected = np.full(bins, 1 / bins)
    else:
        dim = "member" if kind == "members" else "quantile"
        truth = case.truth.astype(forecast.dtype)
        lowest = (forecast < truth).sum(dim)
        highest = (forecast <= truth).sum(dim)
        count = forecast.sizes[dim]
        levels = np.arange(1, count + 1) / (count + 1) if case.levels is None else np.sort(case.levels.values)
        expected = np.diff(levels, prepend=0, append=1)
    frequencies = []
    counts = []
    for rank in range(len(expected)):
        share = ((lowest <= rank) & (highest >= rank)) / (highest - lowest + 1)
        frequencies.append(case.total(share))
        counts.append(share.where(case.valid, 0).sum(["init", *case.reduced]))
    frequency, count = (xr.Variable.concat(parts, "rank").transpose(..., "rank") for parts in (frequencies, counts))
    return {
        "frequency": frequency,
        "count": count,
        "weight": case.total(1.0),
        "expected": xr.Variable("rank", expected),
        "blocks": xr.Variable((), 1),
    }


def _sums(kind: str, bins: int, cases: list[Case]) -> Scores:
    (case,) = cases
    if kind == "probabilities":
        return _by_probability(case, case.parts[""], happened(case), bins)
    if kind == "terciles":
        lower, upper = cumulative_outcomes(case)
        outcomes = xr.Variable.concat([lower, upper & ~lower, ~upper], "category")
        return _by_probability(case, case.parts[""], outcomes, bins)
    return _by_rank(case, kind, bins)


def _means(sums: Scores, *_: int) -> Scores:
    divisors = {"frequency": "weight", "probability": "weight", "expected": "blocks"}
    names = [name for name in ("frequency", "probability", "count", "expected") if name in sums]
    return {name: ratio(sums[name], sums[divisors[name]]) if name in divisors else sums[name] for name in names}


def _tables(ds: xr.Dataset, truth: Any, dim: str | Sequence[str] | None, time: str | None, bins: int) -> xr.Dataset:
    variables = {}
    groups = Groups.of(ds, None)
    for name in forecast_variables(ds):
        cases = Cases(ds, name, truth, dim, time)
        table = tabulate(Reduction(partial(_sums, cases.kind, bins), _means, groups), [cases.block()])
        for entry, values in table.items():
            variables[f"{name}_{entry}"] = values
            values.attrs = {"long_name": _LONG_NAMES[entry]}
    return groups.labelled(ds, variables)


def reliability(
    data: Any, truth: Any, dim: str | Sequence[str] | None, time: str | None, bins: int, debias: bool = False
) -> xr.Dataset:
    """Make the result of ``forecast.diffcast.reliability``."""
    bins = whole_number("bins", bins, 2)
    forecast, truth = as_forecast(data, truth, time, "reliability")

    def of_system(ds: xr.Dataset) -> xr.Dataset:
        for name in forecast_variables(ds) if debias else ():
            ds = debiased(Cases(ds, name, truth, dim, time))
        return _tables(ds, truth, dim, time, bins)

    result = each_system(of_system, forecast, truth)
    if "probability" in result.dims:
        return result.assign_coords(
            probability=("probability", (np.arange(bins) + 0.5) / bins, {"long_name": "forecast probability"})
        )
    return result.assign_coords(rank=("rank", np.arange(result.sizes["rank"]), {"long_name": "rank of the truth"}))
