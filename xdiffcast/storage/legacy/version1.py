"""From format version 1 to 2.

Version 1 drew its random tables again on loading, so they are drawn here as it did.
"""

from typing import Any

import numpy as np
import scipy.linalg

from ...modes.local.lattice import Lattice
from ...testbeds.lorenz96 import attractor_states
from ..checking import check
from ..packing import Stored, build, map_records

# Far more than anyone could run; it only keeps a damaged file from asking for endless memory.
_MOST_MEMBERS = 4096


def generator(seed: int) -> np.random.Generator:
    """Make the generator that ``default_rng`` gave when version 1 was written."""
    return np.random.Generator(np.random.PCG64(seed))


def _members(fields: dict[str, Any]) -> int:
    members = fields.pop("members")
    if not 2 <= members <= _MOST_MEMBERS:
        raise ValueError(f"an ensemble filter has {members} members")
    return members


def _dynamics(fields: dict[str, Any]) -> Stored:
    lattice = build(fields["flow"].fields["stencil"].fields["lattice"])
    check(lattice, Lattice, {}, "the local model's lattice")
    members = _members(fields)
    seed = fields.pop("seed")
    climate = generator(seed).standard_normal((members, lattice.size), np.float32)
    return Stored("local_dynamics", fields | {"climate": climate - climate.mean(axis=0)})


def _perfect_model(fields: dict[str, Any]) -> Stored:
    members = _members(fields)
    seed = fields.pop("seed")
    climate = attractor_states(fields["forcing"], (members, len(fields["mean"])), generator(seed))
    departures = scipy.linalg.null_space(np.ones((1, members)))
    turn = np.linalg.qr(generator(seed).standard_normal((members - 1,) * 2))[0]
    return Stored("perfect_model", fields | {"climate": climate, "rotation": departures @ turn @ departures.T})


def _variable(fields: dict[str, Any], mode_scale: Stored, in_paths: bool) -> Stored:
    memories = np.array([fields.pop("leftover_persistence")])
    leftover = {"variance": fields.pop("leftover"), "memories": memories, "shares": np.ones(1), "patterns": None}
    ratios = fields.pop("correction", None)
    leads = fields.pop("correction_leads", None)
    correlation = None
    if ratios is not None:
        shrinkage = np.ones(ratios.shape[1], np.float32)
        correlation = Stored(
            "correlation", {"leads": leads, "ratios": ratios, "shrinkage": shrinkage, "in_paths": in_paths}
        )
    calibration = {"leftover": Stored("leftover", leftover), "correlation": correlation, "mode_scale": mode_scale}
    fields["basis"] = fields.pop("transform")
    return Stored(
        "variable_model", {"codec": Stored("codec", fields), "calibration": Stored("calibration", calibration)}
    )


def _recipe(name: str, coupling: str, variables: list[dict[str, Any]], first: Stored | None, time: str) -> Stored:
    """Work out the recipe as nearly as the model shows it, since version 1 did not record what was asked for."""
    settings: dict[str, Any] = {}
    if first is not None and first.name == "diffusion":
        settings = {"lags": first.fields["lags"], "delay_decay": first.fields["decay"]}
    elif first is not None and first.name == "perfect_model":
        settings = {key: first.fields[key] for key in ("forcing", "inflation")}
        settings["members"] = len(first.fields["climate"])
    bases = [variable["transform"].fields for variable in variables]
    by_cell = all(not basis["shape"] and basis["patterns"] is None for basis in bases)
    encoding = {
        "transform": "none" if by_cell else "auto",
        "periodic": list(dict.fromkeys(dim for variable in variables for dim in variable["grid"].fields["periodic"])),
        "modes": None if by_cell else max(1, *(len(basis["wave"]) for basis in bases)),
        "seasonal": "auto",
        "trend": any(variable["climate"].fields["cycles"].fields["trend"].size for variable in variables),
        "complete": name == "perfect model",
    }
    fields = {
        "method": name,
        "coupling": coupling if coupling in ("joint", "local") else "auto",
        "settings": settings,
        "encoding": Stored("mode_options", encoding),
        "drift": False,
        "noise_variance": {variable["name"]: variable["noise"] for variable in variables},
        "time": time,
        "variables": [variable["name"] for variable in variables],
        "seed": 0,
    }
    return Stored("recipe", fields)


def _model(fields: dict[str, Any]) -> Stored:
    forecasters = [group.fields["forecaster"] for group in fields["groups"]]
    first = next(iter(forecasters), None)
    variables = [variable.fields for variable in fields["variables"]]
    fields["recipe"] = _recipe(
        fields.pop("name"), fields["coupling"], variables, first, fields["layout"].fields["time"]
    )
    # The local model kept a calibration of its own, by lead from 0.
    scales = np.append(first.fields.pop("calibration") if first is not None and first.name == "local_blend" else [], 1)
    mode_scale = Stored("lead_table", {"leads": np.arange(len(scales)), "values": scales})
    in_paths = all(forecaster.name == "unfitted_blend" for forecaster in forecasters)
    return Stored(
        "model", fields | {"variables": [_variable(variable, mode_scale, in_paths) for variable in variables]}
    )


def _upgrade_record(record: Stored) -> Any:
    fields = record.fields
    match record.name:
        case "local_shape":
            return Stored("local_stencil", fields)
        case "local_flow":
            return Stored("local_flow", {"stencil": fields["shape"], "regression": fields["regression"]})
        case "local_dynamics":
            return _dynamics(fields)
        case "perfect_model":
            return _perfect_model(fields)
        case "blend_forecaster":
            return Stored("unfitted_blend", fields)
        case "fitted":
            return _model(fields)
    return Stored(record.name, fields)


def upgrade(stored: Any) -> Any:
    return map_records(stored, _upgrade_record)
