"""A table of stations or series as a record.

It has a row for each time, and a column for each station or variable; or a row for each time and station; or a row for
each year, and a column for each month.
"""

import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import Array, warn
from .cells import as_numbers, decimal_mark, is_number, is_trace, read_rows
from .sheet import Sheet, name_and_units, suggested_role, without_comments

STATION = "station"
NAMED_BY_FILE = "named_by_file"
"""A key of the encoding of a table of stations whose variable has no name but its file's."""


class TableOptions(NamedTuple):
    """What the user has said of how a table is to be read."""

    time: str | None = None
    columns: tuple[str, ...] = ()
    """Names that the user gave. If any is a column's, the columns are variables, and not stations."""
    dates: str | None = None
    decimal: str | None = None
    name: tuple[str, ...] = ()
    """For the stations' variable. By default, the file's."""
    is_input: bool = False
    """The columns of a predictor's table are variables."""
    water_year: str | None = None
    last_year: int | None = None


def _plain(label: str) -> str:
    """Take out what differs between two spellings of one name: case, encoding and a final stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def _one_spelling(labels: Array, keys: Array, kind: str) -> Array:
    """Give names that are spelt almost alike the commonest spelling, unless they share a key, such as a time."""
    spellings: dict[str, list[str]] = {}
    counts = Counter(labels.tolist())
    for label in sorted(counts, key=lambda label: (-counts[label], not unicodedata.is_normalized("NFKC", label))):
        spellings.setdefault(_plain(label), []).append(label)
    labels = labels.copy()
    for usual, *others in spellings.values():
        for other in others:
            if not np.isin(keys[labels == other], keys[labels == usual]).any():
                warn(f"The {kind} {other!r} is taken to be {usual!r}. If it is another, rename it.")
                labels[labels == other] = usual
    return labels


def _without_repeats(keys: pd.Index, values: Array, lines: Array) -> Array:
    """Mark the rows to keep. A row may be repeated, but not contradicted."""
    repeated = pd.DataFrame(values, keys).reset_index().duplicated().to_numpy()
    clashing = keys[~repeated].duplicated()
    if clashing.any():
        line = lines[~repeated][np.argmax(clashing)]
        raise ValueError(
            f"Line {line} repeats an earlier time with other values. Remove one, or add a column 'station'."
        )
    return ~repeated


def _value_columns(sheet: Sheet, options: TableOptions, stem: str) -> list[int]:
    asked = [i for i, name in enumerate(sheet.header) if name in options.columns and sheet.roles.get(i) != "time"]
    free = sorted({*sheet.free, *asked})
    words = [column for column in free if sheet.share(column, is_number) < 0.5]
    if words:
        warn(f"The columns {[sheet.header[i] for i in words]} of {stem!r} hold text, and are left out.")
    columns = [i for i in free if i not in words and (sheet.header[i] or np.isfinite(sheet.share(i, is_number)))]
    if not columns:
        raise ValueError("It has no column of numbers.")
    return columns


def _names(
    sheet: Sheet, columns: list[int], default: str, asked: tuple[str, ...]
) -> tuple[list[str], list[dict[str, str]]]:
    """Give the columns' names and attributes. A name that the user gave in another case replaces the header's."""
    headers = [sheet.header[column] or (default if len(columns) == 1 else str(column)) for column in columns]
    names = [name_and_units(header)[0] for header in headers]
    spellings = {_plain(name): name for name in asked if name not in names}
    names = [header if header in asked else spellings.get(_plain(name), name) for header, name in zip(headers, names)]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ValueError(f"Two columns are named {repeated[0]!r}. Rename one.")
    return names, [name_and_units(header)[1] for header in headers]


def _degrees(cells: Array, lines: Array) -> Array:
    """Read degrees with either decimal mark, since no latitude has thousands."""
    return as_numbers(np.array([cell.replace(",", ".") for cell in cells], object), lines, ".")


def _without_empty(ds: xr.Dataset, stem: str) -> xr.Dataset:
    empty = [name for name, values in ds.items() if values.isnull().all()]
    if not 0 < len(empty) < len(ds.data_vars):
        return ds
    warn(f"The columns {empty} of {stem!r} are empty, and are left out.")
    return ds.drop_vars(empty)


def _with_places(ds: xr.Dataset, sheet: Sheet, stations: Array) -> xr.Dataset:
    """Add the stations' places, from the columns of latitude and longitude."""
    ds = ds.assign_coords({STATION: ds[STATION].values.astype(str)})
    for column, role in sheet.roles.items():
        if role in ("lat", "lon") and role not in ds.coords:
            places = pd.Series(_degrees(sheet.cells[:, column], sheet.lines), stations)
            ds.coords[role] = STATION, places.groupby(level=0).last()[ds[STATION].values].to_numpy()
    return ds


def _columns_as_stations(ds: xr.Dataset, sheet: Sheet, columns: list[int], name: str) -> xr.Dataset:
    stations = ds.to_dataarray(STATION, name).transpose("time", STATION).assign_attrs(next(iter(ds.values())).attrs)
    stations.coords[STATION] = np.array(list(ds.data_vars), str)
    for role, row in sheet.places.items():
        cells = np.array([*row, *[""] * len(sheet.header)], object)[columns]
        stations.coords[role] = STATION, _degrees(cells, np.ones(len(cells), int))
    return stations.to_dataset()


def _record(sheet: Sheet, options: TableOptions, stem: str) -> xr.Dataset:
    """Find each column's role, and lay the values out by time and station."""
    sheet.unfold_months(options.water_year)
    times = sheet.times(options.time, options.dates, options.last_year)
    stations = sheet.stations(times)
    if stations is not None:
        stations = _one_spelling(stations, times, "station")
    sheet.find_descriptions(stations)

    columns = _value_columns(sheet, options, stem)
    cells = sheet.cells[:, columns]
    values = as_numbers(cells, sheet.lines, options.decimal or decimal_mark(cells, sheet.separator))
    if any(map(is_trace, pd.unique(cells.ravel()))):
        warn(f"{stem!r} holds marks for a trace, such as T, which are taken to be 0.")
    keys = pd.Index(times, name="time")
    if stations is not None:
        keys = pd.MultiIndex.from_arrays([times, stations], names=["time", STATION])
    kept = _without_repeats(keys, values, sheet.lines)
    default = (*options.name, stem)[0]
    names, attrs = _names(sheet, columns, default, options.columns)
    ds = xr.Dataset.from_dataframe(pd.DataFrame(values[kept], keys[kept], names).sort_index())
    for name, own in zip(names, attrs):
        ds[name].attrs = own

    if stations is not None:
        return _with_places(_without_empty(ds, stem), sheet, stations)
    if len(names) == 1:
        return ds.rename({names[0]: default}) if options.name and not options.is_input else ds
    if set(names) & set(options.columns) or len(set(map(str, attrs))) > 1 or options.is_input:
        return _without_empty(ds, stem)
    ds = _columns_as_stations(ds, sheet, columns, default)
    ds.encoding[NAMED_BY_FILE] = not options.name
    return ds


def read_table(path: Path, options: TableOptions) -> xr.Dataset:
    """Read a CSV file as a record, whose time is named as ``options.time``, or else "time"."""
    stem = re.sub(r"[-_ ]*\d[-_\d]*$", "", path.stem) or "value"
    try:
        ds = _record(Sheet.read(path), options, stem)
    except ValueError as error:
        raise ValueError(f"In {str(path)!r}: {error}") from error
    return ds.rename(time=options.time or "time")


def _as_known(table: pd.DataFrame, known: list[object]) -> pd.DataFrame:
    """Find the station that each cell names, or None. A spreadsheet drops the zeros that begin a station's number."""
    exact = {str(label): label for label in known}
    loose = {_plain(str(label)).lstrip("0"): label for label in known}
    return table.map(lambda cell: exact.get(cell, loose.get(_plain(cell).lstrip("0"))) if cell else None).astype(object)


def read_regions(path: Path, stations: xr.DataArray) -> xr.DataArray:
    """Read masks (region, station) from a table with a column of stations and one of their regions.

    The record's ``stations`` show which column is which and where the table begins, however they are spelt.
    """
    try:
        rows = [row.cells for row in without_comments(read_rows(path)[0]) if sum(map(bool, row.cells)) > 1]
    except ValueError as error:
        raise ValueError(f"In {str(path)!r}: {error}") from error
    table = pd.DataFrame(rows).fillna("")
    known = stations.values.tolist()
    matched = _as_known(table, known)
    if matched.isna().to_numpy().all():
        raise ValueError(
            f"{str(path)!r} needs a column of the record's stations, such as {known[:3]}, and one of their regions."
        )
    of_stations = matched.count().idxmax()
    is_listed = matched[of_stations].notna()
    above = table.loc[: is_listed.idxmax()].iloc[:-1]
    others = [column for column in table if column != of_stations and (table[column][is_listed] != "").any()]
    titled = [column for column in others if (above[column].map(_plain) == "region").any()]
    of_regions = (titled or [column for column in others if column > of_stations] or others)[0]

    unlisted = table[of_stations][~is_listed].loc[is_listed.idxmax() :]
    unknown = [name for name in unlisted if name and suggested_role(name) != "station"]
    if unknown:
        warn(f"The stations {unknown} of {path.name!r} are not in the record, and are left out of their regions.")
    is_listed &= table[of_regions] != ""
    places = pd.Index(known).get_indexer(matched[of_stations][is_listed])
    labels = _one_spelling(table[of_regions][is_listed].to_numpy(object), places, "region")
    left_out = [label for place, label in enumerate(known) if place not in places]
    if left_out:
        warn(f"The stations {left_out} are in no region of {path.name!r}.")
    regions, rows_of = np.unique(labels.astype(str), return_inverse=True)
    masks = np.zeros((len(regions), len(known)), bool)
    masks[rows_of, places] = True
    return xr.DataArray(masks, {"region": regions, stations.dims[0]: stations.values})
