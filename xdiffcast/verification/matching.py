"""Finding a forecast's valid times in a record of the truth."""

import numpy as np
import xarray as xr

from ..core.types import Array, warn
from ..reading.calendars import DAY, calendar_of, to_microseconds, to_months
from ..reading.finer import FINER
from ..reading.placing import by_period, check_calendar, resampling, usual_spacing
from ..reading.stamps import Times
from ..reading.time_axis import TOLERANCE, TimeAxis


class NothingVerifies(ValueError):
    """The truth holds none of the valid times."""


def match_times(wanted: Array, stamps: Array, lead: xr.Variable) -> Array:
    """Find each wanted time among ascending ``stamps``, or -1. Periods match if ``lead`` counts periods."""
    found = calendar_of(stamps)
    expected = calendar_of(wanted)
    if found != expected:
        raise ValueError(
            f"The truth is on the {found} calendar and the forecast on the {expected} one. Use .convert_calendar()."
        )
    flat = wanted.ravel()
    units = lead.attrs.get("units")
    counts_days = units == "days" or lead.dtype.kind == "m"
    if found == "numeric":
        keys = stamps.astype(float)
        targets = flat.astype(float)
    else:
        keys = to_microseconds(stamps)
        targets = to_microseconds(flat)
    spacings = [np.diff(np.unique(keys)), np.abs(np.diff(targets.reshape(wanted.shape), axis=0)).ravel()]
    spacing = np.concatenate(spacings)
    tolerance = TOLERANCE * spacing.min() if spacing.size else 0
    if found not in ("numeric", "timedelta"):
        if units in ("months", "years"):
            periods = [to_months(values)[0] // (12 if units == "years" else 1) for values in (stamps, flat)]
            if len(np.unique(periods[0])) == len(stamps):
                keys, targets = periods
                tolerance = 0
            elif np.median(spacings[0]) < (300 if units == "years" else 25) * DAY:
                raise ValueError(
                    f"The forecast is of {units}, and the truth has finer steps. Resample the truth to {units}."
                )
        elif spacings[0].size and spacings[1].size and spacings[0].min() >= 28 * DAY > 2 * spacings[1].min():
            raise ValueError(
                "The truth has steps of a month or more, and the forecast far shorter ones. "
                "Pass the truth at the forecast's step."
            )
        elif counts_days and spacing.size and spacing.min() > DAY // 2 and np.diff(keys // DAY).all():
            keys = keys // DAY
            targets = targets // DAY
            tolerance = 0
    nearest = np.searchsorted(keys[:-1] + np.diff(keys) / 2, targets)
    positions = np.where(np.abs(keys[nearest] - targets) <= tolerance, nearest, -1)
    _require_some(positions, stamps, flat)
    return positions.reshape(wanted.shape)


def _require_some(positions: Array, stamps: Array, wanted: Array) -> None:
    if (positions < 0).all():
        raise NothingVerifies(
            f"The truth, from {stamps[0]} to {stamps[-1]}, holds none of the forecast's valid times, "
            f"{wanted[0]} to {wanted[-1]}. Pass a record that covers them."
        )


def _check_step(times: Times, axis: TimeAxis, method: str) -> bool:
    """Say whether the truth has finer steps. A value at an instant can be picked from those, and a mean cannot."""
    spacing = usual_spacing(times, axis) or 1
    if axis.calendar in ("numeric", "timedelta") or method == "point" or FINER <= spacing <= 1.5:
        return spacing < FINER
    if spacing < 1:
        message = (
            f"The truth has finer steps than the forecast's {axis.describe()}. {resampling(times.dim, axis)} "
            "If both are values at instants, give the truth the attribute cell_methods='time: point'."
        )
        certain = bool(method) or axis.length >= DAY
    else:
        message = (
            f"The truth has one value every {spacing:.0f} steps of {axis.describe()}. If those are means over that "
            "long, pass the truth at the forecast's step, or forecast such means with window=."
        )
        widths = (
            np.zeros(1) if times.bounds is None else np.diff([to_microseconds(end) for end in times.bounds.T], axis=0)
        )
        certain = bool(np.median(widths) > 1.5 * axis.length) or spacing * axis.length >= 28 * DAY > 2 * axis.length
    if certain:
        raise ValueError(message)
    warn(message)
    return spacing < 1


def match_steps(valid: Array, window: int, times: Times, axis: TimeAxis, method: str) -> Array:
    """Find the truth's rows (..., step of the window) at the ``valid`` times of a forecast whose axis is known."""
    check_calendar(times, axis, "the truth")
    finer = _check_step(times, axis, method)
    wanted = axis.locate(valid.ravel())[0].reshape(*valid.shape, 1)
    steps, on_axis = axis.locate(times.stamps if finer else by_period(times, axis, "the truth").stamps)
    if finer:
        scale = times.stamps.astype(float) if axis.calendar == "numeric" else to_microseconds(times.stamps)
        first = valid.ravel()[:1]
        nominal = axis.later(first, steps - wanted.flat[0])[0]
        miss = np.abs(scale - (nominal if axis.calendar == "numeric" else to_microseconds(nominal)))
        on_axis = miss <= TOLERANCE * np.diff(scale).min()
    rows = np.flatnonzero(on_axis)
    wanted = wanted + np.arange(window)
    found = np.minimum(np.searchsorted(steps[rows], wanted), len(rows) - 1)
    positions = np.where(steps[rows][found] == wanted, rows[found], -1) if rows.size else np.full(wanted.shape, -1)
    _require_some(positions, times.stamps, valid.ravel())
    return positions
