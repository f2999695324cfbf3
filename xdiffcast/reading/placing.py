"""Laying the times of observations, or of a truth, on an axis that is known already."""

from dataclasses import replace

import numpy as np

from ..core.types import Array, warn
from .calendars import DAY, add_microseconds, calendar_of, format_stamp, month_starts, to_microseconds, to_months
from .finer import FINER, elapsed
from .stamps import Times
from .time_axis import TimeAxis, months_in

_FREQUENCIES = {"years": "YS", "months": "MS", "days": "D", "hours": "h", "minutes": "min", "seconds": "s"}


def check_calendar(times: Times, axis: TimeAxis, what: str) -> None:
    """Refuse times on another calendar or in other units, with the code that converts them."""
    calendar = calendar_of(times.stamps)
    if calendar != axis.calendar:
        cure = "Give it dates, or the same kind of numbers, as the training record had."
        if not {calendar, axis.calendar} & {"numeric", "timedelta"}:
            align = ", align_on='date'" * ("360_day" in (calendar, axis.calendar))
            convert = f".convert_calendar({axis.calendar!r}, dim={times.dim!r}{align})"
            relabel = f"ds.assign_coords({times.dim}=ds[{times.dim!r}].assign_attrs(calendar="
            if times.clock is None:
                cure = f"Convert it: `ds = ds{convert}`."
            elif times.clock.unit in ("months", "years"):  # which xarray cannot decode, and every calendar shares
                cure = f"Relabel it: `ds = {relabel}{axis.calendar!r}))`."
            else:
                cure = f"Convert it: `ds = xr.decode_cf({relabel}{calendar!r}))){convert}`."
        raise ValueError(
            f"{times.dim!r} in {what} is on the {calendar} calendar, but the {axis.calendar} one is expected. {cure}"
        )
    if calendar == "numeric":
        known = axis.clock.units if axis.clock else axis.units
        found, expected = (text.lower().strip().removesuffix("s") for text in (times.units, known))
        if found and expected and found != expected:
            raise ValueError(
                f"{times.dim!r} in {what} counts {times.units!r}, but {known!r} "
                "are expected, and one cannot be worked out from the other. Convert the coordinate."
            )


def _by_bounds(times: Times, axis: TimeAxis) -> Times:
    """Move each stamp that would be taken for another step to where the axis has a step within its bounds."""
    if times.bounds is None or axis.kind == "periods":
        return times
    lower, upper = times.bounds.T
    width = to_microseconds(upper) - to_microseconds(lower)
    if not 0.5 * axis.length * (axis.kind != "months") < np.median(width) < 1.5 * axis.length or axis.step == DAY:
        return times
    start = axis.scale(add_microseconds(lower, np.full(len(lower), 2 * DAY * (axis.kind == "months"))))
    steps = np.ceil((start - axis.origin) / axis.step - 0.01).astype(np.int64)
    place = int(axis.origin) + steps * int(axis.step)
    nominal = month_starts(place, lower) if axis.kind == "months" else add_microseconds(lower, place - start)
    found, on_axis = axis.locate(times.stamps)
    moved = ((found != steps) | ~on_axis) & (nominal < upper)
    return replace(times, stamps=np.where(moved, nominal.astype(times.stamps.dtype), times.stamps))


def _by_day_of_month(times: Times, axis: TimeAxis, what: str) -> Times:
    """Place seasons or years without bounds, which may be stamped at another end than the axis has them."""
    assert axis.months_in is not None
    step = int(axis.step)
    months = to_months(times.stamps)[0]
    offsets = (months - int(axis.origin)) % step
    if np.ptp(offsets):  # finer steps, or a habit that changes
        return times
    offset = int(offsets[0])
    lag = months_in(times.stamps, step, times.stamping) - axis.months_in
    taken = int(axis.origin) + step * axis.locate(times.stamps)[0]
    if (offset - lag) % step == 0:
        if (taken == months - lag).all():
            return times
        at_end = axis.months_in == step - 1
        starts = month_starts(months - lag + at_end, times.stamps)
        days = np.full(len(months), -1 if at_end else 14 * bool(axis.months_in))
        return replace(times, stamps=add_microseconds(starts, days * DAY).astype(times.stamps.dtype))
    # One season a year, stamped in another of its months; or calendar years, stamped in January, midsummer or December.
    apart = abs(int(taken[0] - months[0]))
    of_year = {int(axis.origin) % 12, int(months[0]) % 12}
    if not (step == 12 and (apart <= 2 or (of_year <= {0, 5, 6, 11} and apart < 11))):
        expected = format_stamp(month_starts(taken[:1], times.stamps)[0])[:7]
        warn(
            f"{times.dim!r} in {what} seems to stamp other periods of {axis.describe()} than are expected: "
            f"{format_stamp(times.stamps[0])} is taken for the one stamped in {expected}. If that is wrong, resample "
            "both records alike, or give this one time bounds."
        )
    return times


def by_period(times: Times, axis: TimeAxis, what: str) -> Times:
    """Move each stamp to where the axis takes it for the period that it stands for."""
    if times.bounds is None and axis.months_in is not None:
        return _by_day_of_month(times, axis, what)
    return _by_bounds(times, axis)


def usual_spacing(times: Times, axis: TimeAxis) -> float | None:
    """Give the usual spacing of the times in steps; None if they are too few or too uneven to have one."""
    gaps = np.diff(elapsed(times.stamps)) / axis.length
    if gaps.size and np.median(gaps) < FINER:
        return float(np.median(gaps))
    if len(gaps) > 1 and np.mean(gaps <= 1.12 * gaps.min()) > 0.9:
        return float(np.median(gaps))
    if times.bounds is not None and not (gaps < 1.5).any():
        width = np.median(to_microseconds(times.bounds[:, 1]) - to_microseconds(times.bounds[:, 0])) / axis.length
        return float(width) if width > 1.5 else None
    return None


def resampling(dim: str, axis: TimeAxis) -> str:
    """Tell the user how to get from finer steps to those of the axis."""
    count, _, units = axis.describe().partition(" ")
    if axis.kind in ("numeric", "periods") or (code := _FREQUENCIES.get(units.removesuffix("s") + "s")) is None:
        return "Average it over those steps, or select them."
    if code == "MS" and count == "3":
        count = ""
        code = f"QS-{('JAN', 'FEB', 'DEC')[int(axis.origin) % 3]}"
    return f"Average it: `ds = ds.resample({dim}='{count}{code}').mean()`."


def place_on(times: Times, axis: TimeAxis, what: str) -> tuple[Times, Array]:
    """Find the steps of times that must all be on the axis."""
    check_calendar(times, axis, what)
    times = by_period(times, axis, what)
    dim = times.dim
    steps, on_axis = axis.locate(times.stamps)
    misfits = np.flatnonzero(~on_axis | np.append(False, np.diff(steps) == 0))
    if misfits.size:
        first = times.stamps[misfits[0]]
        cure = resampling(dim, axis)
        if axis.kind == "leapless" and to_months(times.stamps[misfits])[0][0] % 12 == 1:
            cure = f"Drop 29 February: `ds = ds.isel({dim}=(ds[{dim!r}].dt.strftime('%m%d') != '0229').values)`."
        raise ValueError(
            f"{dim!r} in {what} is not on the expected step of {axis.describe()}: "
            f"{format_stamp(first)} does not fit. {cure}"
        )
    spacing = usual_spacing(times, axis) or 1
    if spacing > 1.5:
        raise ValueError(
            f"{dim!r} in {what} has one value every {spacing:.0f} steps of {axis.describe()}, which is another "
            f"step than the expected one. If these are the same quantity seen less often, mark the steps between as "
            f"missing with .reindex({dim}=...); otherwise fit a model at this step."
        )
    return times, steps
