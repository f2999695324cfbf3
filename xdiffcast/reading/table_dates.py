"""Dates as tables spell them. Where a spelling can be read in two ways, this asks."""

import re

import numpy as np
import pandas as pd

from ..core.months import month_of
from ..core.types import Array
from .cells import is_number

_DATE = re.compile(
    r"(?P<a>\d{1,4}|[^\W\d]{3,9})\.?(?:[-/., ]+(?P<b>\d{1,4}|[^\W\d]{3,9})\.?)(?:[-/., ]+(?P<c>\d{1,4})(?![\d:]))?\.?"
    r"(?:[T, _]+(?P<clock>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_COMPACT = re.compile(r"(1[6-9]\d\d|2[0-2]\d\d)(0[1-9]|1[0-2])(?:([0-2]\d|3[01])(?:T?([0-2]\d)([0-5]\d)?)?)?")
# Spreadsheets count days from the first, and those of 1927 to 2119 have five digits.
_SERIAL_ORIGIN = "1899-12-30"
_SERIALS = (10_000, 80_000)
# In the share of uneven steps: by how much one order of day and month must beat the other.
_MORE_REGULAR = 0.04
_SECOND = np.timedelta64(1, "s")


def is_date(cell: str) -> bool:
    """Test whether a cell spells at least a month and a year. 1990.04 is a number."""
    found = _DATE.fullmatch(cell)
    if found is None or (is_number(cell) and not re.fullmatch(r"\d\d\.\d{4}", cell)):
        return False
    words = [part for part in found.group("a", "b") if not part.isdigit()]
    return len(words) < 2 and all(month_of(word) is not None for word in words)


def is_compact_date(cell: str) -> bool:
    """Test whether a cell is a date in digits alone, such as 202401, 20240131 or 202401310600."""
    return bool(_COMPACT.fullmatch(cell))


def whole_numbers(cells: Array) -> Array:
    """Give the number of each cell, or of the month that it names; NaN for any other."""

    def number(cell: object) -> float:
        if not isinstance(cell, str):
            return np.nan
        if re.fullmatch(r"\d+([.,]0*)?", cell):
            return float(cell.replace(",", "."))
        month = month_of(cell)
        return np.nan if month is None else month + 1

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([number(cell) for cell in distinct], float)[codes]


def full_years(cells: Array, last_year: int | None) -> Array:
    """Read years, of which those of two digits lie in the hundred that end with ``last_year``, or else next year."""
    years = whole_numbers(cells)
    is_short = (pd.Series(cells, dtype=object).str.len() <= 2).to_numpy(bool) & np.isfinite(years)
    last = pd.Timestamp.now().year + 1 if last_year is None else last_year
    spans_the_cut = np.isin([last % 100, last % 100 + 1], years[is_short]).all()
    if last_year is None and years[is_short].max(initial=0) < 100 and spans_the_cut:
        raise ValueError(
            "Its years have two digits, and may be of this century or the last. Name the last of them, as in "
            f"--last-year {1900 + int(years[is_short][-1])}."
        )
    return np.where(is_short, last - (last - years) % 100, years)


def dates_from(years: Array, months: Array | int = 1, days: Array | int = 1) -> Array:
    """Make dates from their parts, with NaT where there is no such date."""
    is_valid = np.isfinite(years + months + days) & (months >= 1) & (months <= 12)
    firsts = np.where(is_valid, 12 * (years - 1970) + months - 1, 0).astype(np.int64).astype("M8[M]")
    dates = firsts + np.where(is_valid, days - 1, 0).astype("m8[D]")
    return np.where(is_valid & (dates.astype("M8[M]") == firsts), dates, np.datetime64("NaT")).astype("M8[us]")


def _in_order(found: pd.DataFrame, order: str, last_year: int | None) -> Array:
    """Make dates from fields in this ``order``, such as "dmy"."""
    fields = {letter: found[key].to_numpy(object) for letter, key in zip(order, "abc")}
    is_named = {letter: found[key].str.isalpha().eq(True).to_numpy() for letter, key in zip(order, "abc")}
    days = np.where(is_named["d"], np.nan, whole_numbers(fields["d"])) if "d" in fields else 1
    years = np.where(is_named["y"], np.nan, full_years(fields["y"], last_year))
    return dates_from(years, whole_numbers(fields["m"]), days)


def _dates(found: pd.DataFrame, order: str, last_year: int | None) -> Array:
    """Make dates, where ``order`` is "dmy" or "mdy" and serves the cells that do not begin with their year."""
    has_day = found["c"].notna().to_numpy()
    has_year_first = found["a"].str.fullmatch(r"\d{4}").eq(True).to_numpy()
    orders = np.where(has_year_first, np.where(has_day, "ymd", "ym"), np.where(has_day, order, "my"))
    dates = np.empty(len(found), "M8[us]")
    for own in np.unique(orders).tolist():
        dates[orders == own] = _in_order(found[orders == own], own, last_year)
    return dates


def _with_clocks(dates: Array, found: pd.DataFrame) -> Array:
    """Add the times of day. Days are those of the wall clock; shorter steps are in UTC, which never repeats."""
    clock = found["clock"].fillna("0:00")
    times = pd.to_timedelta(clock.where(clock.str.count(":") > 1, clock + ":00"))
    half = found["half"].fillna("").str.lower()
    noon = pd.Timedelta(hours=12)
    times = times.where(half == "", times % noon + noon * (half == "pm").astype(int))
    local = dates + times.to_numpy("m8[us]")
    gaps = np.diff(np.unique(local[~np.isnat(local)]))
    if not gaps.size or np.median(gaps) > np.timedelta64(22, "h"):
        return local
    zone = found["zone"].fillna("").str.replace(":", "").str.extract(r"([-+])(\d\d)(\d\d)").fillna("0")
    minutes = (60 * zone[1].astype(int) + zone[2].astype(int)) * np.where(zone[0] == "-", -1, 1)
    return local - minutes.to_numpy().astype("m8[m]")


def _unevenness(dates: Array) -> float:
    gaps = np.diff(np.unique(dates)) / _SECOND
    return float(np.mean(np.abs(gaps / np.median(gaps) - 1) > 0.15)) if gaps.size else 0.0


def _spelt_out(cell: str) -> str:
    if re.fullmatch(r"\d{4}", cell):
        return f"{cell}-1"
    found = _COMPACT.fullmatch(cell)
    if found is None:
        return cell
    year, month, day, hour, minute = found.groups()
    date = f"{year}-{month}-{day}" if day else f"{year}-{month}"
    return f"{date} {hour}:{minute or '00'}" if hour else date


def as_dates(cells: Array, lines: Array, order: str | None, last_year: int | None) -> Array:
    """Read dates, with the day and the month in the order that makes all of them valid, or else regular."""
    text = pd.Series(cells, dtype=object)
    if text.str.fullmatch(r"\d{5}([.,]\d+)?").all():
        days = text.str.replace(",", ".").astype(float)
        if days.between(*_SERIALS).all():
            return pd.to_datetime(days, unit="D", origin=_SERIAL_ORIGIN).dt.round("s").to_numpy("M8[us]")
    found = text.map(_spelt_out).str.extract(f"^(?:{_DATE.pattern})$").astype(object)
    readings = [_with_clocks(_dates(found, one, last_year), found) for one in ([order] if order else ["dmy", "mdy"])]
    valid = [dates for dates in readings if not np.isnat(dates).any()]
    if not valid:
        row = int(np.isnat(min(readings, key=lambda dates: np.isnat(dates).sum())).argmax())
        raise ValueError(
            f"Line {lines[row]} has {cells[row]!r}, which is no date like the others. Write it as 2024-01-31."
        )
    uneven = sorted(map(_unevenness, valid))
    is_open = len(valid) == 2 and uneven[1] - uneven[0] < _MORE_REGULAR and not uneven[0] == 0 < uneven[1]
    differs = valid[0] != valid[-1]
    if is_open and differs.any():
        raise ValueError(
            f"{cells[differs.argmax()]!r} may have the day or the month first. "
            "Say which with --dates dmy or --dates mdy."
        )
    return min(valid, key=_unevenness)
