"""Finding the table in a sheet, among its titles, comments and totals; and what each of its columns is.

A header only suggests a role. The column has it if its cells bear that out, so a column named NO, ID or height that
holds measurements is one of values.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.months import month_of
from ..core.types import Array
from .cells import Row, is_missing, is_number, is_trace, read_rows
from .coordinates import NAMES
from .table_dates import as_dates, dates_from, full_years, is_compact_date, is_date, whole_numbers

_ROLES = {
    "year": r"((water|hydrological)[ _]?)?years?|yr|wy|yy(yy)?|a[ñn]o|ann[ée]e|jahr",
    "month": r"months?|mon?|mm|mes|mois|monat",
    "day": r"days?|dy|dd|d[ií]a|jour|tag",
    "day of year": r"doy|jday|(julian[ _]?)day|day[ _]?of[ _]?year",
    "hour": r"hours?|hr|hh(mm)?|hora|heure|stunde",
    "minute": r"minutes?|min|mn",
    "time": r"(\w+[ _])?date|date.?time|time.?(stamp)?|fecha|datum|data|zeit|yyyymm(dd)?",
    "station": r"(station|stn|site|gauge|gage|basin|well|location|estaci[oó]n)s?([ _]?(id|name|code|no))?|id|name",
    "lat": "|".join(NAMES["latitude"]),
    "lon": "|".join(NAMES["longitude"]),
    "described": r"elev(ation)?|alt(itude)?|height|no\.?|nr\.?|#|index|row",
}
# The values that each part of a date can have. An hour may be written as 0100.
_RANGES = {"month": (1, 12), "day": (1, 31), "day of year": (1, 366), "hour": (0, 2400), "minute": (0, 59)}
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum(me)?|mean|average|avg|max(imum)?|min(imum)?|count):?")
_UNITS = re.compile(r"(.+?)\s*[(\[\uff08]([^()\[\]]+)[)\]\uff09]")
_CLOCK = re.compile(r"\d\d?:\d\d.{0,6}")
# A column is of dates if this share of its entries are. So many of them are looked at.
_MOST = 0.8
_SAMPLE = 300
# A station or two may be named May or Mar.
_FEWEST_MONTHS = 3
# In a long record, a station may have been moved so many times.
_MOVES = 3


def name_and_units(header: str) -> tuple[str, dict[str, str]]:
    found = _UNITS.fullmatch(header)
    return (found[1], {"units": found[2].strip()}) if found else (header, {})


def suggested_role(header: str) -> str | None:
    name = name_and_units(header)[0].lower()
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def _is_comment(cells: list[str]) -> bool:
    """Test whether a row is a comment. A label such as #12 before a date begins none."""
    is_label = cells[0][1:].isalnum() and not is_date(cells[0][1:]) and any(map(is_date, cells[1:2]))
    return cells[0].startswith("#") and not is_label


def without_comments(rows: list[Row]) -> list[Row]:
    """Drop the comments. The last opening one stays as the header, if it fits the row of data below it."""
    kept = [row for row in rows if not _is_comment(row.cells)]
    if not kept or kept[0] is rows[0]:
        return kept
    line, (first, *rest) = rows[rows.index(kept[0]) - 1]
    below = kept[0].cells
    header = rest if first == "#" and len(rest) == len(below) else [first.lstrip("# ") or "#", *rest]
    is_over_data = len(header) == len(below) and any(is_date(cell) or is_number(cell) for cell in below[:2])
    return [Row(line, header), *kept] if is_over_data and not any(map(is_date, header)) else kept


def _is_data(cells: list[str]) -> bool:
    """Test whether a row has a time, and values or marks for their absence."""
    is_timed = any(is_date(cell) or is_compact_date(cell) for cell in cells)
    is_timed |= any(re.fullmatch(r"\d{4,6}([.,]\d+)?", cell) for cell in cells)
    is_timed |= bool(re.fullmatch(r"\d\d?", cells[0])) and len(cells) > 1
    has_values = any(map(is_number, cells)) or all(is_missing(cell) or is_trace(cell) for cell in cells[1:])
    return is_timed and has_values and suggested_role(cells[0]) is None and not _SUMMARY.fullmatch(cells[0])


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _body(rows: list[Row]) -> slice:
    """Find the rows from the first of data to the last."""
    usual = np.median([_filled(row) for row in rows] or [0])
    is_data = [_is_data(row.cells) for row in rows]
    # A title may hold a date too, and is followed by a header.
    starts = (i for i, row in enumerate(rows) if is_data[i : i + 3] == [True] * 3 and _filled(row) >= min(usual, 2))
    first = next(starts, None)
    if first is None:
        raise ValueError("It has no rows of a date and values. Give it a header, and a column of dates.")
    while first and is_data[first - 1] and len(rows[first - 1].cells) == len(rows[first].cells):
        if not any(map(is_missing, rows[first - 1].cells)):
            break
        first -= 1
    # A last row with a date is of data, however bad its values are.
    dated = [column for column, cell in enumerate(rows[first].cells) if is_date(cell)][:1]
    has_date = [any(is_date(cell) for column in dated for cell in row.cells[column : column + 1]) for row in rows]
    return slice(first, int(np.flatnonzero(np.logical_or(is_data, has_date))[-1]) + 1)


@dataclass
class Sheet:
    """The cells of a table, and the roles that have been found for its columns."""

    header: list[str]
    cells: Array
    """The text (row, column)."""
    lines: Array
    """Each row's line in the file."""
    separator: str
    places: dict[str, list[str]]
    """The rows "lat" and "lon" above the data, if there are any."""
    roles: dict[int, str] = field(default_factory=dict)
    """The role of each column that has been found to hold no values."""

    @classmethod
    def read(cls, path: Path) -> "Sheet":
        """Read a file, and find its header and its rows of data."""
        rows, separator = read_rows(path)
        rows = without_comments(rows)
        span = _body(rows)
        body = rows[span]
        places = {}
        titles = []
        fullest = min(np.median([_filled(row) for row in rows]) - 1, 2)
        for row in rows[: span.start]:
            role = suggested_role(row.cells[0])
            if role in ("lat", "lon") and any(map(is_number, row.cells)):
                places[role] = row.cells
            elif _filled(row) >= fullest:
                titles.append(row.cells)
        dated = [cells for cells in titles if any(suggested_role(cell) in ("time", "year") for cell in cells)]
        width = max(max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in body)
        header = (dated or titles or [[""] * width])[-1]
        if width > len(header):
            line = next(row.line for row in body if any(row.cells[len(header) :]))
            raise ValueError(
                f"Line {line} has more values than the header has names. Quote any that hold the separator."
            )
        body = [row for row in body if row.cells[:width] != header[:width]]  # repeated on each page
        cells = np.array([[*row.cells, *[""] * width][:width] for row in body], object)
        return cls(header[:width], cells, np.array([row.line for row in body]), separator, places)

    @property
    def free(self) -> list[int]:
        """The columns that have no role yet."""
        return [column for column in range(len(self.header)) if column not in self.roles]

    def named(self, role: str) -> list[int]:
        """List the free columns whose header suggests this role."""
        return [column for column in self.free if suggested_role(self.header[column]) == role]

    def share(self, column: int, test: Callable[[str], Any]) -> float:
        """Give the share of a column's entries that pass a test; NaN if it has none."""
        cells = [
            cell for cell in pd.unique(self.cells[:, column])[:_SAMPLE] if not (is_missing(cell) or is_trace(cell))
        ]
        return float(np.mean([bool(test(cell)) for cell in cells])) if cells else np.nan

    def _holding(self, test: Callable[[str], Any]) -> list[int]:
        return [column for column in self.free if self.share(column, test) >= _MOST]

    def _years_later(self, months: list[int], water_year: str | None) -> Array:
        """Say of each of the months, in the columns' order, how much later its year is than its row's label."""
        ahead = (np.array(months) - months[0]) % 12
        if sorted(months) == months or (np.diff(ahead) < 0).any():
            return np.zeros(len(months), int)
        if water_year is None:
            raise ValueError(
                "Its rows are water years, which do not begin in January. Say whether each is named for the year in "
                "which it begins or ends, with --water-year begins or --water-year ends."
            )
        return (np.array(months) < months[0]) - int(water_year == "ends")

    def unfold_months(self, water_year: str | None) -> None:
        """Turn a row for each year and a column for each month into a row for each month."""
        columns: dict[int, int] = {}
        for column, name in enumerate(self.header):
            month = month_of(name)
            if month is not None:
                columns.setdefault(month, column)
        if len(columns) < _FEWEST_MONTHS or self._holding(re.compile(r"\d{4}-\d\d-\d\d.*").fullmatch):
            return
        first = min(columns.values())
        year = [*self.named("year"), first - 1 if first else len(self.header) - 1][0]
        # What follows the months is a summary of them, unless it names the row.
        labels = [i for i in self.free if i != year and (i < first or suggested_role(self.header[i]))]
        years = self.cells[:, year].tolist()
        if all(re.fullmatch(r"\d{4}\s?[-/]\s?\d\d(\d\d)?", cell) for cell in years):  # such as 2001/02
            years = [cell[:4] for cell in years]
            water_year = "begins"
        parts = []
        for (month, column), later in zip(columns.items(), self._years_later(list(columns), water_year)):
            own = [str(int(cell) + later).zfill(len(cell)) if cell.isdigit() else cell for cell in years]
            parts.append(
                np.column_stack([self.cells[:, labels], own, [str(month + 1)] * len(own), self.cells[:, column]])
            )
        self.cells = np.vstack(parts)
        self.lines = np.tile(self.lines, len(parts))
        self.header = [*(self.header[column] for column in labels), "year", "month", ""]

    def _part(self, role: str, after: int | None = None) -> Array | None:
        """Read the column that is this part of a date, found by its name or as the one ``after`` another."""
        low, high = _RANGES[role]
        follows = [after + 1] if after is not None and after + 1 in self.free else []
        for column in self.named(role) or [i for i in follows if suggested_role(self.header[i]) in (None, "month")]:
            numbers = whole_numbers(self.cells[:, column])
            is_inside = (numbers >= low) & (numbers <= high)
            if is_inside.all() or (column not in follows and is_inside.mean() >= _MOST):
                self.roles[column] = role
                return numbers
        return None

    def _has_repeats(self, times: Array) -> bool:
        """Test whether a station has several rows for most of these times, so they cannot be the whole date."""
        stations = [self.cells[:, column] for column in self.named("station")[:1]]
        return bool(pd.MultiIndex.from_arrays([times, *stations]).duplicated().mean() > 0.3)

    def _from_parts(self, year: int, last_year: int | None) -> Array:
        self.roles[year] = "year"
        years = full_years(self.cells[:, year], last_year)
        if not self.named("month") and (days := self._part("day of year")) is not None:
            return dates_from(years) + (days - 1).astype("m8[D]")
        months = self._part("month", year if self._has_repeats(years) else None)
        if months is None:
            return dates_from(years)
        days = self._part("day", max(self.roles) if self._has_repeats(12 * years + months) else None)
        return dates_from(years, months, 1 if days is None else days)

    def _with_hours(self, dates: Array) -> Array:
        """Add the hours, if the dates need them. A column of them that varies without need holds values."""
        is_needed = self._has_repeats(dates)
        if not (is_needed or any(len(set(self.cells[:, column])) == 1 for column in self.named("hour"))):
            return dates
        hours = self._part("hour")
        if hours is None:
            return dates
        hours = np.nan_to_num(hours).astype(int)
        minutes = 60 * (hours // 100) + hours % 100 if hours.max() > 24 else 60 * hours
        after = next(column for column, role in self.roles.items() if role == "hour") + 1
        is_named = after in self.free and (after in self.named("minute") or self.header[after] == "mm")
        if is_named or self._has_repeats(dates + minutes.astype("m8[m]")):
            further = self._part("minute", after - 1)
            minutes = minutes + (0 if further is None else np.nan_to_num(further).astype(int))
        return dates + minutes.astype("m8[m]")

    def times(self, named: str | None, order: str | None, last_year: int | None) -> Array:
        """Read each row's time, from one column or from several. Those columns get their roles."""
        if named is not None and named not in self.header:
            raise ValueError(f"It has no column {named!r}, but {self.header}. Name one of those with --time.")
        dated = [self.header.index(named)] if named else self._holding(is_date)
        years = self.named("year") if not dated or dated[0] in self.named("year") else []
        if not dated and not years:
            dated = [*self._holding(is_compact_date), *self.named("time"), 0]
            dated.sort(key=lambda column: column not in self.named("time"))
            if self.share(dated[0], re.compile(r"\d{4}").fullmatch) == 1:
                years = dated[:1]
        if years and not self.share(years[0], is_date) >= _MOST:
            dates = self._from_parts(years[0], last_year)
            if np.isnat(dates).any():
                raise ValueError(f"Line {self.lines[np.isnat(dates).argmax()]} has no valid date. Correct it.")
            for clock in self._holding(_CLOCK.fullmatch)[:1]:
                self.roles[clock] = "time"
                dates = as_dates(np.datetime_as_string(dates, "D") + " " + self.cells[:, clock], self.lines, None, None)
        else:
            self.roles[dated[0]] = "time"
            cells = self.cells[:, dated[0]]
            for clock in self._holding(_CLOCK.fullmatch)[:1]:
                self.roles[clock] = "time"
                cells = cells + " " + self.cells[:, clock]
            dates = as_dates(cells, self.lines, order, last_year)
        dates = self._with_hours(dates)
        self._drop_repeats_of(pd.DatetimeIndex(dates))
        return dates

    def _drop_repeats_of(self, times: pd.DatetimeIndex) -> None:
        """Give their roles to the columns that only spell the date again, or a part of it."""
        parts = {"month": times.month, "day": times.day, "day of year": times.day_of_year, "hour": times.hour}
        for role, part in parts.items():
            same = [i for i in self.named(role) if np.mean(whole_numbers(self.cells[:, i]) == part) >= _MOST]
            self.roles |= dict.fromkeys(same, role)
        # A water year is up to one ahead.
        years = [
            i for i in self.named("year") if np.mean((whole_numbers(self.cells[:, i]) - times.year) % 100 < 2) >= _MOST
        ]
        again = [
            *years,
            *self._holding(is_date),
            *(i for i in self.named("time") if self.share(i, is_compact_date) == 1),
        ]
        self.roles |= dict.fromkeys(again, "time")

    def stations(self, times: Array) -> Array | None:
        """Read each row's station, from a column of names, or of numbers that the rows need to be told apart."""
        has_repeats = bool(pd.Index(times).duplicated().mean() > 0.3)
        words = [column for column in self.free if self.share(column, is_number) < 0.5]
        labels = [
            column
            for column in self.named("station")
            if column in words or has_repeats or len(set(self.cells[:, column])) == 1
        ]
        # Of a station's number and its name, the first that tells all the rows apart.
        candidates = labels or (words if pd.Index(times).has_duplicates else [])
        candidates.sort(key=lambda i: pd.MultiIndex.from_arrays([times, self.cells[:, i]]).duplicated().sum())
        self.roles |= dict.fromkeys(labels or candidates[:1], "station")
        return self.cells[:, candidates[0]] if candidates else None

    def _is_fixed(self, column: int, groups: Array, moves: int) -> bool:
        """Test whether each group of rows has one value in this column, but for so many changes."""
        return bool(pd.Series(self.cells[:, column]).groupby(groups).nunique().max() <= 1 + moves)

    def _counts_rows(self, column: int, stations: int) -> bool:
        numbers = whole_numbers(self.cells[:, column])
        is_rising = np.isfinite(numbers).all() and np.median(np.abs(np.diff(numbers))) == 1
        return bool(is_rising and len(np.unique(numbers)) * stations > _MOST * len(numbers))

    def find_descriptions(self, stations: Array | None) -> None:
        """Give their roles to the columns that place or describe a station, or that count the rows."""
        groups = np.zeros(len(self.cells)) if stations is None else stations
        moves = _MOVES if len(self.cells) > _SAMPLE else 0
        for role in ("lat", "lon", "described", "station"):
            for column in self.named(role):
                if self._is_fixed(column, groups, _MOVES if role in ("lat", "lon") else moves):
                    self.roles[column] = role
        counters = [column for column in self.free if suggested_role(self.header[column]) or not self.header[column]]
        for column in counters[: len(self.free) - 1]:
            if self._counts_rows(column, len(set(groups))):
                self.roles[column] = "described"
