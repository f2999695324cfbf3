"""The cells of a CSV file, however a spreadsheet saved it: as text, and then as numbers."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import clevercsv
import numpy as np
import pandas as pd

from ..core.types import Array

# What spreadsheets write. A few station names are too little text by which to tell the other code pages apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SEPARATORS = "\t;|,"
# The dialect is that of the last so many lines, which are past any title.
_SAMPLE_LINES = 100
_MISSING = re.compile(r"(?i)|#?n/?[ad]|nan|-?inf|null|none|missing|m|s/?d|[-\u2013\u2014*.?]+|#\w+(/0)?[!?]")
_TRACE = re.compile(r"(?i)t|tr\.?|trace")
# A number by its decimal mark. The other mark, a space or an apostrophe may group the thousands.
_NUMBERS = {
    mark: re.compile(rf"[-+]?((\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?)(?<=[\d{mark}])([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _tidy(cell: str) -> str:
    """Undo what spreadsheets do: they protect text as ="007" or '007, and write their own spaces and minus signs."""
    if not cell.isascii() and is_number(plain := unicodedata.normalize("NFKC", cell)):  # as full-width digits
        cell = plain
    cell = " ".join(cell.replace("\u2212", "-").replace("\u2019", "'").strip("\ufeff\u200b\x1a").split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and cell[1:2].isdigit() else cell


def read_rows(path: Path) -> tuple[list[Row], str]:
    """Read the rows that have any cells, and give their separator too."""
    decoded = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=np.inf).best()
    if decoded is None or "\0" in str(decoded):
        raise ValueError("It is not netCDF, Zarr, GRIB or a CSV table. Convert it to one of those.")
    text = io.StringIO(str(decoded), newline=None)
    sample = [line for line in text if line.strip() and not line.startswith("#")][-_SAMPLE_LINES:]
    # Spaces are in dates and names too, so they separate only where nothing else could.
    marks = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in sample) > len(sample)] or [" "]
    dialect = clevercsv.Detector().detect("".join(sample), delimiters=marks, method="consistency")
    separator = getattr(dialect, "delimiter", "") or marks[0]
    text.seek(0)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, list(map(_tidy, cells))) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"It is not a CSV table ({error}). Check its quotation marks.") from error
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("sep=")], separator


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_trace(cell: str) -> bool:
    """Say whether a cell is the mark for too little rain to measure."""
    return bool(_TRACE.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()) and any(map(str.isdigit, cell))


def decimal_mark(cells: Array, separator: str = ",") -> str:
    """Find the mark with which all these cells are numbers. If both do, with other values, ask the user."""
    numbers = [cell for cell in pd.unique(cells.ravel()) if is_number(cell)]
    misfits = {mark: sum(not pattern.fullmatch(cell) for cell in numbers) for mark, pattern in _NUMBERS.items()}
    if any(misfits.values()):
        return min(misfits, key=lambda mark: misfits[mark])
    # Three decimals after a stop are usual, but not between semicolons, and not as in 1.023 beside 987.
    is_foreign = separator == ";" or any(re.fullmatch(r"-?\d{3}", cell) for cell in numbers)
    is_small = any(re.fullmatch(r"-?\d\.\d{3}", cell) for cell in numbers)
    doubtful = ",." if separator == ";" or (is_foreign and is_small) else ","
    open_cells = [cell for cell in numbers if set(cell) & set(doubtful)]
    if open_cells:
        raise ValueError(
            f"{open_cells[0]!r} may have a decimal mark or a thousands separator. Name the decimal mark: "
            "--decimal . or --decimal ,"
        )
    return "."


def as_numbers(cells: Array, lines: Array, mark: str) -> Array:
    """Convert cells (row, column) to numbers, with 0 for a trace. ``lines`` are those of the rows, for an error."""
    codes, distinct = pd.factorize(cells.ravel())
    values = np.full(len(distinct), np.nan)
    for index, cell in enumerate(distinct):
        if is_trace(cell):
            values[index] = 0
        elif is_number(cell) and _NUMBERS[mark].fullmatch(cell):
            values[index] = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        elif not is_missing(cell):
            line = lines[np.argwhere(cells == cell)[0, 0]]
            raise ValueError(
                f"Line {line} has {cell!r}, which is no number with the decimal mark {mark!r}. Correct or empty it."
            )
    return values[codes].reshape(cells.shape)
