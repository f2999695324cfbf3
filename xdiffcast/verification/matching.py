"""Finding a forecast's valid times in a record of the truth."""

import numpy as np
import xarray as xr

from ..core.types import Array
from ..reading.calendars import DAY, calendar_of, to_microseconds, to_months
from ..reading.time_axis import TOLERANCE


def match_times(wanted: Array, stamps: Array, lead: xr.Variable) -> Array:
    """The position of each wanted time among ascending ``stamps``, or -1; by period if ``lead`` counts periods."""
    if (found := calendar_of(stamps)) != (expected := calendar_of(wanted)):
        raise ValueError(
            f"The truth is on the {found} calendar and the forecast on the {expected} one. Use .convert_calendar()."
        )
    flat, units = wanted.ravel(), lead.attrs.get("units")
    if found == "numeric":
        keys, targets = stamps.astype(float), flat.astype(float)
    else:
        keys, targets = to_microseconds(stamps), to_microseconds(flat)
    spacings = [np.diff(np.unique(keys)), np.abs(np.diff(targets.reshape(wanted.shape), axis=0)).ravel()]
    spacing = np.concatenate(spacings)
    tolerance = TOLERANCE * spacing.min() if spacing.size else 0
    if found not in ("numeric", "timedelta"):
        if units in ("months", "years"):
            periods = [to_months(values)[0] // (12 if units == "years" else 1) for values in (stamps, flat)]
            if len(np.unique(periods[0])) == len(stamps):
                (keys, targets), tolerance = periods, 0
            elif np.median(spacings[0]) < (300 if units == "years" else 25) * DAY:
                raise ValueError(
                    f"The forecast is of {units}, and the truth has finer steps. Resample the truth to {units}."
                )
        elif spacings[0].size and spacings[1].size and spacings[0].min() >= 28 * DAY > 2 * spacings[1].min():
            raise ValueError(
                "The truth has steps of a month or more, and the forecast far shorter ones. "
                "Pass the truth at the forecast's step."
            )
        elif (
            (units == "days" or lead.dtype.kind == "m")
            and spacing.size
            and spacing.min() > DAY // 2
            and np.diff(keys // DAY).all()
        ):
            keys, targets, tolerance = keys // DAY, targets // DAY, 0
    nearest = np.searchsorted(keys[:-1] + np.diff(keys) / 2, targets)
    positions = np.where(np.abs(keys[nearest] - targets) <= tolerance, nearest, -1)
    if (positions < 0).all():
        raise ValueError(
            f"The truth, from {stamps[0]} to {stamps[-1]}, holds none of the forecast's valid times, "
            f"{flat[0]} to {flat[-1]}. Pass a record that covers them."
        )
    return positions.reshape(wanted.shape)
