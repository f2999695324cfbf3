"""Joining a forecast with other systems', from just the errors that were verified by each init."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..calibration.combination import far_off, join
from ..core.types import warn
from ..reading.archive import SYSTEM_DIMS
from ..reading.calendars import DAY, calendar_of, to_microseconds, to_months
from ..reading.results import axis_of, limits_of
from ..reading.structure import member_dims
from ..reading.unwrapping import as_dataset
from ..runtime.memory import require_room_for_result
from .cases import Cases, as_result, forecast_variables, kind_of
from .others import read_other

# Of the forecast's size, while it is joined.
_WORKING_COPIES = 7


def _systems(other: Any, cases: Cases) -> np.ndarray:
    """Give each system's ensemble mean, as (init, lead, system, cell)."""
    ds = read_other(other, cases, "others")
    kind = kind_of(ds, cases.name)
    if kind not in ("moments", "members"):
        raise ValueError(f"others holds {kind}, and combine joins values. Pass their means, or their members.")
    field = ds[cases.name].mean(member_dims(ds[cases.name].isel(dict.fromkeys(cases.grid, 0))))
    for dim in set(field.dims) - {"init", "lead", *cases.grid, *SYSTEM_DIMS}:
        if field.sizes[dim] > 1 and field[dim].dtype.kind not in "OUST":
            warn(
                f"Each entry along {dim!r} of others is taken for a system of its own. If they are members, rename it "
                "to 'member'; if they are systems, to 'model'; and otherwise select from it."
            )
    values = field.transpose("init", "lead", ..., *cases.grid).values
    return values.reshape(*values.shape[:2], -1, int(np.prod([ds.sizes[dim] for dim in cases.grid])))


def _months(inits: np.ndarray) -> np.ndarray:
    """Give each init's time of year in months, if there is one."""
    if calendar_of(inits) in ("numeric", "timedelta"):
        return np.zeros(len(inits))
    months, within = to_months(inits)
    return months % 12 + within / (31 * DAY) * (len(np.unique(months)) < len(months))


def combine(data: Any, others: Any, truth: Any, time: str | None) -> xr.Dataset:
    """Make the result of ``forecast.diffcast.combine``."""
    ds = as_result(data, "combine")
    result = {}
    others = list(others) if isinstance(others, Sequence) else [others]
    for name in forecast_variables(ds):
        if f"{name}_std" not in ds:
            raise ValueError(
                f"combine needs {name!r} with its {name}_std. Call it on the whole result of model.forecast."
            )
        cases = Cases(ds, name, truth, None, time)
        ours, spread = (ds[key].transpose("init", "lead", *cases.grid) for key in (name, f"{name}_std"))
        flat = (*ours.shape[:2], -1)
        happened = np.stack([one.truth.transpose("init", *cases.grid).values for one in cases.by_lead()], axis=1)
        starts = ds["init"].values
        ends = cases.truth.stamps[cases.rows.max(axis=2).T]
        axis = axis_of(ds)
        if axis is not None:
            starts = axis.locate(starts)[0]
            ends = axis.locate(ends.ravel())[0].reshape(ends.shape)
        elif calendar_of(starts) != "numeric":
            starts = to_microseconds(starts)
            ends = to_microseconds(ends.ravel()).reshape(ends.shape)
        systems = np.concatenate([_systems(other, cases) for other in others], axis=2)
        require_room_for_result(
            8 * ours.size * _WORKING_COPIES + 2 * systems.nbytes + 320 * systems[0].size,
            "Combine fewer cells at a time.",
        )
        mean = ours.values.reshape(flat)
        deviation = spread.values.reshape(flat)
        issued = np.isfinite(systems).any(axis=(1, 3)).sum(axis=0)
        far = far_off(systems, mean, deviation).sum(axis=0) > issued / 2
        if far.any():
            warn(
                f"{far.sum()} of the systems in others lie far from our {name!r}, as anomalies or other "
                "units would. Each is left out until its bias has been verified. Check what they hold."
            )
        mean, deviation = join(
            mean, deviation, systems, happened.reshape(flat), starts, ends, _months(ds["init"].values)
        )
        joined = np.clip(mean, *limits_of(ds, name)), deviation
        for field, values in zip((ours, spread), joined):
            result[field.name] = field.copy(data=values.reshape(ours.shape).astype(ours.dtype))
    given = as_dataset(data)
    combined = xr.Dataset(result, attrs=given.attrs).isel({dim: 0 for dim in ("init", "lead") if dim not in given.dims})
    return combined.assign_coords(given.coords)
