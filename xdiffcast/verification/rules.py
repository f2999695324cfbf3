"""The scores of each kind of result at one lead, in two steps: sums over some cases, and scores from their totals."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..reading.results import CLIMATOLOGY, WINDOW_STEP
from .cases import Case, ratio
from .fused import moment_sums
from .scores import ensemble_crps, gaussian_crps, roc_area

Scores = dict[str, xr.Variable]
LONG_NAMES = {
    "rmse": "root mean square error",
    "pattern_correlation": "pattern correlation",
    "acc": "anomaly correlation",
    "crps": "continuous ranked probability score",
    "spread": "spread",
    "rps": "ranked probability score",
    "rpss": "ranked probability skill score",
    "brier": "Brier score",
    "roc_area": "area under the ROC curve",
    "pinball": "pinball loss",
    "coverage": "share of the truth at or below the quantile",
}
IN_OWN_UNITS = ("rmse", "crps", "spread", "pinball")


def _apply(function: Any, *arguments: xr.Variable, core: list[str] | None = None, **options: Any) -> xr.Variable:
    """Apply a function of plain arrays, which takes the ``core`` dims last in each argument."""
    return xr.apply_ufunc(function, *arguments, input_core_dims=[core or []] * len(arguments), **options)


def centre(case: Case) -> xr.Variable:
    """Give the forecast's mean, in the truth's precision."""
    forecast = case.parts[""].astype(case.truth.dtype if case.parts[""].dtype.kind != "c" else complex)
    return forecast.mean("member", skipna=False) if "member" in forecast.dims else forecast


def _crps(case: Case, fair: bool) -> xr.Variable:
    errors = case.parts[""] - case.truth
    if "member" in errors.dims:
        if errors.dtype.kind == "c":
            return abs(errors).mean("member") * np.nan
        return _apply(partial(ensemble_crps, fair=fair), errors, core=["member"])
    if "_std" not in case.parts:
        return abs(errors)
    if errors.dtype.kind == "c":
        return abs(errors) * np.nan
    return _apply(gaussian_crps, errors, case.parts["_std"].astype(float))


def _in_spell(case: Case, step: int, truth: xr.Variable) -> xr.Variable:
    parts = {end: part.isel({WINDOW_STEP: step}, missing_dims="ignore") for end, part in case.parts.items()}
    return truth.notnull() & happened(
        replace(case, parts=parts, target=None, happening=lambda: truth - parts.get(CLIMATOLOGY, 0))
    )


def happened(case: Case) -> xr.Variable:
    """Say whether a probability's event came about."""
    if case.target is not None and case.target.spell:
        return case.target.has_spell(_in_spell(case, *pair) for pair in enumerate(case.by_step()))
    parts = case.parts
    precision = case.parts[""].dtype
    inside = case.at_or_below(parts["_below"], precision) if "_below" in parts else case.truth.notnull()
    return inside & ~case.at_or_below(parts["_above"], precision) if "_above" in parts else inside


def cumulative_outcomes(case: Case) -> list[xr.Variable]:
    """Say whether the truth was at or below each of the two tercile edges."""
    return [case.at_or_below(case.parts["_edges"].isel(edge=side), case.parts[""].dtype) for side in range(2)]


def _rps(case: Case, chances: xr.Variable) -> xr.Variable:
    """Give the ranked probability score (Epstein 1969): the cumulative probabilities' squared errors, summed."""
    below, above = (chances.isel(category=side).astype(float) for side in (0, 2))
    lower, upper = cumulative_outcomes(case)
    return (below - lower) ** 2 + (1 - above - upper) ** 2


def _pinball(case: Case) -> xr.Variable:
    assert case.levels is not None
    miss = case.truth - case.parts[""]
    return miss * (case.levels - (miss < 0))


def losses(case: Case, kind: str, fair: bool) -> Scores:
    """Give the losses that a reference can be compared on, before any averaging. That of the RMSE is its square."""
    if kind == "terciles":
        return {"rps": _rps(case, case.parts[""])}
    if kind == "probabilities":
        return {"brier": (case.parts[""].astype(float) - happened(case)) ** 2}
    if kind == "quantiles":
        return {"pinball": _pinball(case)}
    return {"rmse": abs(centre(case) - case.truth) ** 2, "crps": _crps(case, fair)}


def _fair_brier(is_inside: xr.Variable, outcome: xr.Variable) -> xr.Variable:
    """Give the Brier score of the members' share in an event, less what their finite number adds (Ferro 2014)."""
    share = is_inside.mean("member")
    return (share - outcome) ** 2 - share * (1 - share) / (is_inside.sizes["member"] - 1)


def losses_of_members(members: xr.Variable, case: Case, kind: str) -> Scores:
    """Give the fair loss of an ensemble, for the terciles or the event of another forecast."""
    as_truth = replace(case, happening=lambda: members)
    if kind == "probabilities":
        return {"brier": _fair_brier(happened(as_truth), happened(case))}
    lower, upper = map(_fair_brier, cumulative_outcomes(as_truth), cumulative_outcomes(case))
    return {"rps": lower + upper}


def _sums_of_values(case: Case, fair: bool) -> Scores:
    """Sum by init the losses, the variance, and the products of the anomalies."""
    forecast = centre(case)
    members = case.parts[""]
    if "member" in members.dims:
        variance = (abs(members - forecast) ** 2).sum("member", skipna=False) / max(members.sizes["member"] - 1, 1)
    else:
        variance = case.parts["_std"].astype(float) ** 2 if "_std" in case.parts else abs(forecast) * np.nan
    normal = case.normal()
    issued = forecast - normal
    observed = case.truth - normal
    terms = losses(case, "moments", fair) | {
        "variance": variance,
        "issued": issued,
        "observed": observed,
        "cross": (issued * observed.conj()).real,
        "issued_square": abs(issued) ** 2,
        "observed_square": abs(observed) ** 2,
    }
    return {"weight": case.weights.sum(case.reduced)} | {name: case.by_init(term) for name, term in terms.items()}


def _fused(case: Case) -> Scores | None:
    """Give what ``_sums_of_values`` does in one compiled pass, for real moments whose whole grid is reduced."""
    forecast = case.parts[""]
    spread = case.parts.get("_std")
    if spread is None or set(forecast.dims) != {"init", *case.reduced}:
        return None
    fields = [forecast, spread, case.truth, case.normal()]
    if any(field.dtype.kind != "f" for field in fields):
        return None
    inits = forecast.sizes["init"]
    cells = {dim: forecast.sizes[dim] for dim in case.reduced}
    arrays = [field.set_dims({"init": inits} | cells).values.reshape(inits, -1) for field in fields]
    arrays.append(case.area.set_dims(cells).values.ravel())
    return {name: xr.Variable("init", values) for name, values in moment_sums(*arrays).items()}


def sums_of(case: Case, kind: str, fair: bool) -> Scores:
    """Sum what ``scores_of`` needs. Only the area under the ROC curve, which ranks all the cases, needs it by init."""
    if kind in ("moments", "members"):
        by_init = _fused(case) or _sums_of_values(case, fair)
        patterns = ratio(by_init["cross"], (by_init["issued_square"] * by_init["observed_square"]) ** 0.5)
        by_init |= {"patterns": patterns.fillna(0), "pattern_count": patterns.notnull()}
        return {name: values.sum("init", skipna=False) for name, values in by_init.items()}
    terms = losses(case, kind, fair)
    if kind == "terciles":
        usual = case.parts.get("_no_skill", case.parts.get("_normal", xr.Variable("category", np.full(3, 1 / 3))))
        terms["usual_rps"] = _rps(case, usual)
    if kind == "quantiles":
        terms["coverage"] = case.at_or_below(case.parts[""], case.parts[""].dtype)
    sums = {"weight": case.total(1.0)} | {name: case.total(term) for name, term in terms.items()}
    if kind == "probabilities":
        ranked = {"chances": case.parts[""], "outcomes": happened(case), "weights": case.weights}
        sums |= {name: values.set_dims(case.valid.sizes) for name, values in ranked.items()}
    return sums


def _variance(square: xr.Variable, mean: xr.Variable) -> xr.Variable:
    """Give a variance from its moments, with NaN for a constant, of which only rounding error is left."""
    return (square - abs(mean) ** 2).where(abs(mean) ** 2 < (1 - 1e-12) * square)


def scores_of(sums: Scores, kind: str, reduced: list[str]) -> Scores:
    """Turn the total sums into scores."""

    def mean(name: str) -> xr.Variable:
        return ratio(sums[name], sums["weight"])

    if kind == "terciles":
        return {"rps": mean("rps"), "rpss": 1 - ratio(sums["rps"], sums["usual_rps"])}
    if kind == "probabilities":
        ranked = sums["chances"], sums["outcomes"], sums["weights"]
        return {"brier": mean("brier"), "roc_area": _apply(roc_area, *ranked, core=["init", *reduced], vectorize=True)}
    if kind == "quantiles":
        return {"pinball": mean("pinball"), "coverage": mean("coverage")}
    issued = mean("issued")
    observed = mean("observed")
    variances = _variance(mean("issued_square"), issued) * _variance(mean("observed_square"), observed)
    return {
        "rmse": mean("rmse") ** 0.5,
        "pattern_correlation": ratio(sums["patterns"], sums["pattern_count"]),
        "acc": ratio(mean("cross") - (issued * observed.conj()).real, variances**0.5),
        "crps": mean("crps"),
        "spread": mean("variance") ** 0.5,
    }
