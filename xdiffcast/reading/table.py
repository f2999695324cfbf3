"""A table of stations or series as a record.

It has a row for each time, and a column for each station or variable; or a row for each time and station; or a row for
each year, and a column for each month.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.months import month_of
from ..core.types import Array, warn
from .cells import as_dates, as_numbers, dates_from, decimal_mark, is_date, is_missing, is_number, read_rows
from .coordinates import NAMES

STATION = "station"
_ROLES = {
    "year": r"years?|yr|yyyy|a[ñn]o|ann[ée]e|jahr",
    "month": r"months?|mon?|mes|mois|monat",
    "day": r"days?|d[ií]a|jour|tag",
    "hour": r"hours?|hora|heure|stunde",
    "time": r"(\w+[ _])?date|date.?time|time.?(stamp)?|fecha|datum|data|zeit",
    "station": r"(station|stn|site|gauge|gage|basin|well|location|estaci[oó]n)([ _]?(id|name|code|no))?|id|name",
    "lat": "|".join(NAMES["latitude"]),
    "lon": "|".join(NAMES["longitude"]),
    "described": r"elev(ation)?|alt(itude)?|height|no\.?|nr\.?|#|index|row",
}
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum(me)?|mean|average|avg|max(imum)?|min(imum)?|count):?")
_UNITS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
# A column is of dates or of numbers if this share of its entries are.
_MOST = 0.8


class TableOptions(NamedTuple):
    time: str | None = None
    columns: tuple[str, ...] = ()
    """Names that the user gave. If any is a column's, the columns are variables, and not stations."""
    dates: str | None = None
    decimal: str | None = None
    name: tuple[str, ...] = ()
    """For the stations' variable. By default, the file's."""
    is_input: bool = False
    """The columns of a predictor's table are variables."""


def _role(header: str) -> str | None:
    name = _name_and_units(header)[0].lower()
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def _name_and_units(header: str) -> tuple[str, dict[str, str]]:
    return (found[1], {"units": found[2].strip()}) if (found := _UNITS.fullmatch(header)) else (header, {})


def _is_data(row: list[str]) -> bool:
    """It begins with a time, perhaps after a station's name and place."""
    timed = any(is_date(cell) for cell in row) or any(
        re.fullmatch(r"\d{4,6}([.,]\d+)?|\d{8}", cell) for cell in row[:2]
    )
    return (
        timed
        and _role(row[0]) is None
        and not _SUMMARY.fullmatch(row[0])
        and (sum(map(is_number, row)) > 0 or all(map(is_missing, row[1:])))
    )


class _Table:
    def __init__(self, path: Path) -> None:
        rows = read_rows(path)
        usual = np.median([sum(map(bool, row)) for _, row in rows] or [0])
        data = [i for i, (_, row) in enumerate(rows) if _is_data(row)]
        of_data = set(data)
        # A title may hold a date too, and is followed by a header.
        first = next(
            (i for i in data if {i + 1, i + 2} <= of_data and sum(map(bool, rows[i][1])) >= min(usual, 2)), None
        )
        while (
            first
            and first - 1 in of_data
            and len(rows[first - 1][1]) == len(rows[first][1])
            and any(map(is_missing, rows[first - 1][1]))
        ):
            first -= 1
        if first is None:
            raise ValueError("It has no rows of a date and values. Give it a header, and a column of dates.")
        dated = [column for column, cell in enumerate(rows[first][1]) if is_date(cell)][:1]
        data += [
            i for i in range(data[-1], len(rows)) for column in dated if is_date([*rows[i][1], *[""] * column][column])
        ]
        body, above = rows[first : data[-1] + 1], [row for _, row in rows[:first]]
        self.places = {role: row for row in above for role in map(_role, row[:1]) if role in ("lat", "lon")}
        above = [
            row for row in above if _role(row[0]) not in ("lat", "lon") and sum(map(bool, row)) >= min(usual - 1, 2)
        ]
        named = [row for row in above if any(_role(cell) in ("time", "year") for cell in row)]
        width = max(max(i for i, cell in enumerate(row) if cell) + 1 for _, row in body)
        header = (named or above or [[""] * width])[-1]
        if width > len(header):
            line = next(line for line, row in body if any(row[len(header) :]))
            raise ValueError(
                f"Line {line} has more values than the header has names. Quote any that hold the separator."
            )
        body = [(line, row) for line, row in body if row[:width] != header[:width]]  # repeated on each page
        self.lines = np.array([line for line, _ in body])
        self.cells = np.array([[*row, *[""] * width][:width] for _, row in body], object)
        self.header, self.roles = header[:width], [_role(name) for name in header[:width]]

    def share(self, column: int, test: Callable[[str], Any]) -> float:
        cells = [cell for cell in self.cells[:: max(1, len(self.cells) // 300), column] if not is_missing(cell)]
        return float(np.mean([bool(test(cell)) for cell in cells])) if cells else np.nan

    def column(self, role: str) -> int | None:
        return self.roles.index(role) if role in self.roles else None

    def by_month(self) -> None:
        """A row for each year becomes one for each month."""
        months = {month_of(name): i for i, name in reversed(list(enumerate(self.header))) if month_of(name) is not None}
        if len(months) == 12:
            kept = list(range(min(months.values())))
            parts = [
                np.column_stack([self.cells[:, kept], np.full(len(self.cells), str(m + 1)), self.cells[:, months[m]]])
                for m in range(12)
            ]
            self.cells, self.lines = np.vstack(parts), np.tile(self.lines, 12)
            self.header, self.roles = (
                [*self.header[: len(kept)], "month", ""],
                [*self.roles[: len(kept)], "month", None],
            )
            if "year" not in self.roles:
                self.roles[len(kept) - 1] = "year"

    def times(self, options: TableOptions) -> pd.DatetimeIndex:
        if options.time is not None and options.time not in self.header:
            raise ValueError(f"It has no column {options.time!r}, but {self.header}.")
        dated = [i for i in range(len(self.header)) if self.share(i, is_date) >= _MOST]
        if options.time is None and not dated and "year" in self.roles:
            parts = {role: self._whole(role) for role in ("year", "month", "day", "hour") if role in self.roles}
            if (dates := dates_from(pd.DataFrame({"month": 1, "day": 1} | parts))).isna().any():
                raise ValueError(f"Line {self.lines[np.argmax(dates.isna())]} has no valid date. Correct it.")
            return dates
        column = self.header.index(options.time) if options.time else [*dated, self.column("time") or 0][0]
        self.roles[column], cells = "time", self.cells[:, column]
        if clocks := [
            i for i in range(len(self.header)) if self.share(i, re.compile(r"\d\d?:\d\d.{0,6}").fullmatch) >= _MOST
        ]:
            self.roles[clocks[0]], cells = "time", cells + " " + self.cells[:, clocks[0]]
        dates = as_dates(cells, self.lines, options.dates)
        return dates + pd.to_timedelta(self._whole("hour"), "h") if "hour" in self.roles else dates

    def _whole(self, role: str) -> Array:
        cells = self.cells[:, self.roles.index(role)]
        cells = np.array([cell if (m := month_of(cell)) is None else str(m + 1) for cell in cells], object)
        return as_numbers(cells, self.lines, decimal_mark(cells, None))


def _require_one_each(keys: pd.Index, values: Array, lines: Array) -> Array:
    """Which rows to keep: a row may be repeated, but not contradicted."""
    repeated = pd.DataFrame(values, keys).reset_index().duplicated().values
    if (clashing := keys[~repeated].duplicated()).any():
        line = lines[~repeated][np.argmax(clashing)]
        raise ValueError(
            f"Line {line} repeats an earlier time with other values. Remove one, or add a column 'station'."
        )
    return ~repeated


def _one_spelling(labels: Array, times: pd.Index) -> Array:
    """Names that differ only in case, encoding or a final stop are one station's, unless they share a time."""
    spellings: dict[str, list[str]] = {}
    for label, _ in Counter(labels.tolist()).most_common():
        spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), []).append(label)
    labels = labels.copy()
    for usual, *others in spellings.values():
        for other in others:
            if not times[labels == other].isin(times[labels == usual]).any():
                warn(f"The station {other!r} is taken to be {usual!r}. If it is another, rename it.")
                labels[labels == other] = usual
    return labels


def _record(table: _Table, options: TableOptions, stem: str) -> xr.Dataset:
    table.by_month()
    times, station = table.times(options).rename("time"), table.column("station")
    free = [i for i, role in enumerate(table.roles) if role is None or table.header[i] in options.columns]
    words = [i for i in free if table.share(i, is_number) < 0.5]
    if station is None and words and times.has_duplicates:
        station = words.pop(0)
    if words:
        warn(f"The columns {[table.header[i] for i in words]} of {stem!r} hold text, and are left out.")
    columns = [
        i for i in free if i not in (station, *words) and (table.header[i] or np.isfinite(table.share(i, is_number)))
    ]
    if len(columns) > 1 and not table.header[0] and columns[0] == 0 and "time" in table.roles[1:]:  # row numbers
        columns.pop(0)
    if not columns:
        raise ValueError("It has no column of numbers.")
    mark = decimal_mark(table.cells[:, columns], options.decimal)
    values = as_numbers(table.cells[:, columns], table.lines, mark)
    labels = None if station is None else _one_spelling(table.cells[:, station], times)
    keys = times if labels is None else pd.MultiIndex.from_arrays([times, labels], names=["time", STATION])
    kept, default = _require_one_each(keys, values, table.lines), (*options.name, stem)[0]
    names, attrs = zip(
        *(_name_and_units(table.header[i] or (default if len(columns) == 1 else str(i))) for i in columns)
    )
    if len(set(names)) < len(names):
        raise ValueError(f"Two columns are named {next(n for n in names if names.count(n) > 1)!r}. Rename one.")
    ds = xr.Dataset.from_dataframe(pd.DataFrame(values[kept], keys[kept], names).sort_index())
    for name, own in zip(names, attrs):
        ds[name].attrs = own
    if station is not None:
        ds[STATION] = ds[STATION].values.astype(str)
        for role in ("lat", "lon"):
            if (column := table.column(role)) is not None:
                places = pd.Series(_places(table.cells[:, column], table.lines), labels)
                ds.coords[role] = STATION, places.groupby(level=0).last()[ds[STATION].values].values
        return ds
    is_of_variables = set(names) & set(options.columns) or len({str(own) for own in attrs}) > 1 or options.is_input
    if len(names) == 1 or is_of_variables:
        return ds.rename({names[0]: default}) if len(names) == 1 and options.name and not options.is_input else ds
    stations = ds.to_dataarray(STATION, default).transpose("time", STATION).assign_attrs(attrs[0])
    coords = {role: np.array([*row, *[""] * len(table.header)], object)[columns] for role, row in table.places.items()}
    places = {role: (STATION, _places(cells, np.ones(len(cells), int))) for role, cells in coords.items()}
    return stations.assign_coords({STATION: np.array(names, str)} | places).to_dataset()


def _places(cells: Array, lines: Array) -> Array:
    """No latitude has thousands."""
    return as_numbers(np.array([cell.replace(",", ".") for cell in cells], object), lines, ".")


def read_table(path: Path, options: TableOptions) -> xr.Dataset:
    try:
        return _record(_Table(path), options, re.sub(r"[-_ ]*\d[-_\d]*$", "", path.stem) or "value")
    except ValueError as error:
        raise ValueError(str(error) if repr(str(path)) in str(error) else f"In {str(path)!r}: {error}") from error


def read_regions(path: Path) -> xr.DataArray:
    """From a table with a header, a column of stations and then one of their regions."""
    rows = [row[:2] for _, row in read_rows(path) if len(row) > 1 and all(row[:2])]
    if len(rows) < 2:
        raise ValueError(f"{str(path)!r} needs a header, a column of stations and then a column of their regions.")
    stations, regions = np.array(rows[_role(rows[0][0]) == "station" or rows[0][1].lower() == "region" :]).T
    masks = pd.crosstab(pd.Index(regions, name="region"), pd.Index(stations, name=STATION)) > 0
    return xr.DataArray(masks.values, {"region": masks.index.to_numpy(str), STATION: masks.columns.to_numpy(str)})
