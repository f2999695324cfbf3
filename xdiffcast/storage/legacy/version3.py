"""From format version 3 to 4, in which a forecast's spread knows more of what its inputs lacked."""

from typing import Any

import numpy as np

from ..packing import Stored, map_records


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


def _screen(fields: dict[str, Any]) -> None:
    fields.pop("margin", None)


def _serial_correlation(fields: dict[str, Any]) -> None:
    """The autoregression has no share."""
    fields["shares"] = np.append(fields["shares"], 0)


_UPGRADES = {
    "serial_correlation": _serial_correlation,
    "screen": _screen,
    "lead_response": _lead_response,
    "outside_input": _outside_input,
    "local_guidance": _guidance,
    "canonical_guidance": _guidance,
}


def _upgrade_record(record: Stored) -> Stored:
    if record.name in _UPGRADES:
        _UPGRADES[record.name](record.fields)
    return record


def upgrade(stored: Any) -> Any:
    return map_records(stored, _upgrade_record)
