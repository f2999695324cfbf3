"""From format version 3 to 4."""

from typing import Any

import numpy as np

from ..packing import Stored, map_records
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


def _lead_response(fields: dict[str, Any]) -> None:
    """Format 3 kept only each feature's mean share of the response."""
    shares = fields.pop("importance")
    signs = np.where(fields["informed"][len(fields["plain"]) :] < 0, -1, 1)
    fields["effects"] = (np.sqrt(shares)[:, None] * signs).astype(np.float32)


def _outside_input(fields: dict[str, Any]) -> None:
    fields["error_rows"] = np.zeros(0, int)
    fields["errors"] = np.zeros((0, 0), np.float32)


def _guidance(fields: dict[str, Any]) -> None:
    """The file holds no hindcasts from which to learn how an issue ages."""
    ageing = {"slopes": np.ones(1, np.float32), "losses": np.zeros(1, np.float32)}
    fields["ageing"] = [Stored("ageing", ageing) for _ in fields["by_lead"]]


def _serial_correlation(fields: dict[str, Any]) -> None:
    """The autoregression has no share."""
    fields["shares"] = np.append(fields["shares"], 0)


def _time_axis(fields: dict[str, Any]) -> None:
    if fields.get("stamping", "verbatim") == "verbatim":
        fields["stamping"] = "unknown"


def _tracker(fields: dict[str, Any]) -> None:
    end = fields.get("end")
    if end is not None and fields["experts"] and end.fields.get("spell") is None:
        end.fields["spell"] = np.zeros_like(end.fields["recent"])


_UPGRADES = {
    "serial_correlation": _serial_correlation,
    "time_axis": _time_axis,
    "tracker": _tracker,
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
    return record


def upgrade(stored: Any) -> Any:
    return map_records(stored, _upgrade_record)
