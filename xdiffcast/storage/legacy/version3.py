"""From format version 3 to 4, in which each expert names its own cells and all experts share one history."""

from typing import Any

import numpy as np

from ...core.types import Array
from ...experts.history import History
from ...modes.local.lattice import ColumnMap, Lattice
from ...pipeline.tracking import Tracker
from ..checking import check
from ..packing import Stored, build, map_records
from .refitting import refit_blend

# Tuning constants, which were saved as fields.
_CONSTANTS = {
    "analogue_mean": "neighbours for_members",
    "blend_forecaster": "longest_gap class_size",
    "bounds": "widest largest_score",
    "codec": "least_pattern",
    "diffusion": "longest_gap prior_floor least_variance",
    "flow_rule": "memory wide_share damping",
    "iterated_blend": "path_share",
    "kernel_gate": "ceiling",
    "landmark_kernel": "neighbours",
    "level_factor": "ranges",
    "local_blend": "pattern_weight",
    "local_dynamics": "perturbations",
    "local_filter": "longest_gap",
    "motion": "frames perturbation",
    "perfect_model": "longest_gap surprise largest_inflation",
    "persistence": "longest_gap",
    "pooled_spread": "trace calm",
    "recent_errors": "shrinkage_threshold cell_range",
    "regressor": "runaway",
    "screen": "margin",
    "spekf": "longest_gap settled",
    "state_space": "longest_gap",
    "stencil": "frames levels",
    "structural_models": "level_years fewest",
    "tails": "least_slope",
    "tracker": "spell_steps largest_square",
    "transform": "refills",
    "variable_model": "reach",
}

_RENAMED_RECORDS = {"codec": "preprocessor", "bounds": "quantile_transform"}
_RENAMED_FIELDS = {
    "variable_model": {"codec": "preprocessor"},
    "outside_input": {"codec": "preprocessor"},
    "codec": {"bounds": "quantile_transform"},
    "iterated_blend": {"reach": "max_lead"},
    "expected_errors": {"cold": "short_history_variance"},
}

# The axis of the cells, in the arrays that held only a sample of them.
_CELL_AXES = {
    "lead_response": {"plain": 1, "informed": 1, "effects": 1, "sizes": 1},
    "local_guidance_lead": {"sizes": 0, "plain": 0, "informed": 0},
    "guidance_offsets": {"coefficients": 1},
    "canonical_lead": {"plain": 0, "loadings": 1},
}


def _lead_response(fields: dict[str, Any]) -> None:
    """Give every cell each feature's mean share of the response, which is all that format 3 kept."""
    shares = fields.pop("importance")
    signs = np.where(fields["informed"][len(fields["plain"]) :] < 0, -1, 1)
    fields["effects"] = (np.sqrt(shares)[:, None] * signs).astype(np.float32)


def _outside_input(fields: dict[str, Any]) -> None:
    fields["error_rows"] = np.zeros(0, int)
    fields["errors"] = np.zeros((0, 0), np.float32)


def _guidance(fields: dict[str, Any]) -> None:
    """Let issues keep their worth as they age. The file holds no hindcasts from which to learn otherwise."""
    ageing = {"slopes": np.ones(1, np.float32), "losses": np.zeros(1, np.float32)}
    fields["ageing"] = [Stored("ageing", ageing) for _ in fields["by_lead"]]


def _serial_correlation(fields: dict[str, Any]) -> None:
    """Add the autoregression, with no share."""
    fields["shares"] = np.append(fields["shares"], 0)


def _time_axis(fields: dict[str, Any]) -> None:
    if fields.get("stamping", "verbatim") == "verbatim":
        fields["stamping"] = "unknown"


def _local_dynamics(fields: dict[str, Any]) -> None:
    """Make the patch model a correction without an equation."""
    flow = fields.pop("flow")
    lattice = flow.fields["stencil"].fields["lattice"]
    fields["stepper"] = Stored("local_stepper", {"lattice": lattice, "equation": None, "flow": flow})


def _local_filter(fields: dict[str, Any]) -> None:
    lattice = build(fields["dynamics"].fields["stepper"].fields["lattice"])
    check(lattice, Lattice, {}, "the local model's lattice")
    fields["columns"] = ColumnMap.of(lattice, [fields.pop("synthesis")])


def _expert_of_all_cells(expert: Stored) -> Array | None:
    """Give each cell the coefficients that it borrowed. Return the cells that the expert forecasts, if not all."""
    fields = expert.fields
    if expert.name == "cells":
        fields["owners"] = fields.pop("nearest_sampled")
    elif expert.name == "slow_response":
        cells = np.flatnonzero([level is not None for level in fields["levels"]])
        fields["levels"] = [fields["levels"][cell] for cell in cells]
        for name in ("importance", "persistence"):
            fields[name] = fields[name][:, cells]
        fields["growth"] = np.full(len(cells), fields["growth"])
        return cells
    elif (owners := fields.pop("nearest_sampled", None)) is not None:
        for lead in fields["by_lead"]:
            for record in (lead, lead.fields.get("offsets")):
                for name, axis in _CELL_AXES.get(getattr(record, "name", ""), {}).items():
                    if record.fields.get(name) is not None:
                        record.fields[name] = record.fields[name].take(owners, axis)
            if lead.name == "lead_response":
                kernels = lead.fields.get("kernels", [])
                lead.fields["kernels"] = {cell: kernels[owner] for cell, owner in enumerate(owners) if kernels}
                shares = np.array([[0.5], [0.5]] if kernels else [[1], [0]], np.float32)
                lead.fields["kernel_weights"] = shares.repeat(len(owners), axis=1)
    return None


def _stack_entry(expert: Stored, weights: Stored, varying: Array, owners: Array) -> Stored:
    cells = _expert_of_all_cells(expert)
    cells = np.arange(len(varying)) if cells is None else cells
    old = weights.fields
    table = old["weights"][:, ::2, None] * varying[cells]
    table[:, 0] += np.outer(old["weights"].any(axis=1) * old.pop("in_constant_cells"), ~varying[cells])
    old |= {"weights": table.astype(np.float32), "in_modes": old["weights"][:, 1]}
    old["inflation"] = None if old["inflation"] is None else old["inflation"].take(owners[cells], axis=1)
    return Stored("stack_entry", {"expert": expert, "cells": cells, "weights": weights})


def _history(old: dict[str, Any], tracker: Tracker, experts: list[Stored]) -> History:
    """Make one history from the states that each expert kept for itself."""
    end = tracker.fresh(int(old["steps"][0]) + 1, old["observed"].shape[1])
    for name in ("observed", "drift", "expected", "recent", "evidence", "spell"):
        if old.get(name) is not None:
            setattr(end, name, old[name])
    for expert, state in zip(experts, old.get("states", [])):
        if "previous" in state:
            end.frames[:, -2] = state["previous"]
        if "history" in state:
            end.frames[:, -state["history"].shape[1] :] = state["history"]
        if "means" in state:
            end.means[:, [end.scales.index(scale) for scale in expert.fields["scales"].tolist()]] = state["means"]
    end.frames[:, -1:] = end.observed[:, None] - tracker.moving_mean(end, np.zeros(1))
    return end


def _variable(fields: dict[str, Any]) -> None:
    stack = fields.pop("stack", [])
    verified = fields["calibration"].fields.get("verified")
    if verified is not None:
        verified.fields["owners"] = verified.fields.pop("nearest_sampled")
    if fields.get("tracker") is None:
        return
    old = fields["tracker"].fields
    varying = fields["codec"].fields["climate"].fields["varying"]
    pairs = zip(old["experts"], stack, strict=True)
    entries = [_stack_entry(*pair, varying, verified.fields["owners"]) for pair in pairs]
    entries = [entry for entry in entries if entry.fields["cells"].size]
    tracker = build(Stored("tracker", {"drift": old["drift"], "stack": entries, "error_steps": old["error_steps"]}))
    check(tracker, Tracker, {"cell": len(varying)}, "a tracker")
    if old.get("end") is not None:
        tracker.end = _history(old["end"].fields, tracker, old["experts"])
    fields["tracker"] = tracker


_UPGRADES = {
    "serial_correlation": _serial_correlation,
    "local_dynamics": _local_dynamics,
    "local_filter": _local_filter,
    "time_axis": _time_axis,
    "variable_model": _variable,
    "lead_response": _lead_response,
    "outside_input": _outside_input,
    "local_guidance": _guidance,
    "canonical_guidance": _guidance,
}


def _upgrade_record(record: Stored) -> Any:
    for name in _CONSTANTS.get(record.name, "").split():
        record.fields.pop(name, None)
    if record.name == "unfitted_blend":
        return refit_blend(record.fields)
    if record.name in _UPGRADES:
        _UPGRADES[record.name](record.fields)
    renamed = _RENAMED_FIELDS.get(record.name, {})
    fields = {renamed.get(name, name): value for name, value in record.fields.items()}
    return Stored(_RENAMED_RECORDS.get(record.name, record.name), fields)


def upgrade(stored: Any) -> Any:
    return map_records(stored, _upgrade_record)
