"""From format version 2 to 3, in which the cells' regression and the response became experts in a stack."""

from typing import Any

import numpy as np

from ..packing import Stored, build, map_records

_RECORDS = {"trust": "kernel_gate", "verified": "held_out_factors"}
_IN_ANY_RECORD = {"site_of": "nearest_sampled", "longest_coast": "longest_gap", "kicks": "perturbations"}
_FIELDS = {
    "analogues": {"trust": "nearest_share"},
    "blend_forecaster": {"telling_leads": "descriptor_leads"},
    "bounds": {"blur": "inner_rounding"},
    "iterated_blend": {"trust": "gate"},
    "linear_design": {"own": "own_edges"},
    "local_blend": {"pattern_trust": "pattern_weight"},
    "recent_errors": {"wander": "sampling_variance", "doubt": "shrinkage_threshold"},
    "skew": {"bends": "shapes"},
}


def _weights(leads: Any, columns: list[Any], inflation: Any, report: dict[str, float]) -> Stored:
    """Make an expert's stacking weights. The cells' have no inflation, and take the cells that were constant."""
    fields = {"leads": leads, "weights": np.column_stack(np.broadcast_arrays(*columns)).astype(np.float32)}
    fields |= {"inflation": inflation, "in_constant_cells": float(inflation is None)}
    reported = {"mean_weight": report.get("cell_weight", np.nan), "gain": report.get("cell_gain", np.nan)}
    return Stored("stacking_weights", fields | reported)


def _variable(fields: dict[str, Any]) -> None:
    joining, response, report = (fields.pop(name, None) for name in ("joining", "response", "report"))
    tracker = fields.get("tracker")
    stack = []
    experts = []
    states = []
    if tracker is None:
        return
    cells = tracker.fields.pop("cells")
    end = tracker.fields.get("end")
    past = {} if end is None else {name: end.fields.pop(name, None) for name in ("previous", "means")}
    if cells is not None:
        weights = joining.fields["weights"].fields
        within = (joining.fields.get("within_modes") or joining.fields["weights"]).fields["values"]
        stack.append(_weights(weights["leads"], [weights["values"], within - weights["values"], 0], None, report))
        experts = [cells]
        states = [past]
    if response is not None:
        leads = response.fields.pop("validated")
        increment, plain = response.fields.pop("weights").T
        stack.append(_weights(leads, [plain, 0, increment], response.fields.pop("widening"), {}))
        response.fields["scales"] = cells.fields["scales"]
        experts = [cells, response]
        states = [past, past]
    fields["stack"] = stack
    tracker.fields["experts"] = experts
    if end is not None:
        end.fields["states"] = states


def _cycles(fields: dict[str, Any], year: float | None, day: float | None) -> None:
    """Name the frequencies, which format 2 listed as the year's, the day's, and the day's by season."""
    frequencies = fields.pop("frequencies")
    fields["cycles"] = []
    for name, period in (("year", year), ("day", day)):
        count = int(np.isclose(frequencies * (period or 0), np.arange(len(frequencies)) + 1, rtol=1e-9).cumprod().sum())
        if count:
            fields["cycles"].append(Stored("cycle", {"name": name, "frequencies": frequencies[:count]}))
        frequencies = frequencies[count:]
    if len(frequencies):
        fields["cycles"].append(Stored("cycle", {"name": "day by season", "frequencies": frequencies}))


def _model(fields: dict[str, Any]) -> None:
    axis = build(fields["axis"])
    fields["axis"].fields["months_in"] = axis.stamped_like(fields["period"]).months_in
    for owner in (*fields["variables"], *fields.get("outside", ())):
        cycles = owner.fields["codec"].fields["climate"].fields["cycles"]
        _cycles(cycles.fields, axis.steps_per_year, axis.steps_per_day)


def _upgrade_record(record: Stored) -> Stored:
    names = _IN_ANY_RECORD | _FIELDS.get(record.name, {})
    fields = {names.get(name, name): value for name, value in record.fields.items()}
    if record.name == "variable_model":
        _variable(fields)
    elif record.name == "model":
        _model(fields)
    return Stored(_RECORDS.get(record.name, record.name), fields)


def upgrade(stored: Any) -> Any:
    return map_records(stored, _upgrade_record)
