"""The cells of a CSV file, however a spreadsheet saved it: as text, and then as numbers or dates."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.months import month_of
from ..core.types import Array

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = re.compile(r"(?i)|#?n/?[ad]|nan|-?inf|null|none|missing|m|s/?d|[-\u2013\u2014*.?]+|#\w+(/0)?[!?]")
# A number by its decimal mark. The other mark, a space or an apostrophe may group the thousands.
_NUMBERS = {
    mark: re.compile(rf"[-+]?((\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?)(?<=[\d{mark}])([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[^\W\d]{3,9})\.?(?:[-/., ]+(?P<b>\d{1,4}|[^\W\d]{3,9})\.?)(?:[-/., ]+(?P<c>\d{1,4})(?![\d:]))?\.?"
    r"(?:[T, ]+(?P<clock>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?)?"
)
# Spreadsheets count days from the first, and those of 1927 to 2119 have five digits.
_SERIAL_ORIGIN, _SERIALS = "1899-12-30", (10_000, 80_000)


def _text(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _tidy(cell: str) -> str:
    """Spreadsheets protect text as ="007" or '007, and write their own spaces and minus signs."""
    if not cell.isascii() and is_number(plain := unicodedata.normalize("NFKC", cell)):  # as full-width digits
        cell = plain
    cell = " ".join(cell.replace("\u2212", "-").replace("\u2019", "'").strip("\ufeff\u200b\x1a").split())
    return (
        cell[2:-1]
        if cell.startswith('="') and cell.endswith('"')
        else cell[1:]
        if cell[:1] == "'" and cell[1:2].isdigit()
        else cell
    )


def _is_comment(row: list[str]) -> bool:
    """A label such as #12 before a date begins none."""
    if not row[0].startswith("#"):
        return False
    return not (row[0][1:].isalnum() and not is_date(row[0][1:]) and any(map(is_date, row[1:2])))


def _as_header(comment: list[str], below: list[str]) -> list[str] | None:
    """The names in a comment, if it stands over a row of data with as many cells."""
    first, *rest = comment
    header = rest if first == "#" and len(rest) == len(below) else [first.lstrip("# ") or "#", *rest]
    is_over_data = len(header) == len(below) and any(is_date(cell) or is_number(cell) for cell in below[:2])
    return header if is_over_data and not any(map(is_date, header)) else None


def _without_comments(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """The last of the opening comments stays, if it is the header."""
    kept = [(line, row) for line, row in rows if not _is_comment(row)]
    if kept and (opening := rows.index(kept[0])):
        line, comment = rows[opening - 1]
        if header := _as_header(comment, kept[0][1]):
            return [(line, header), *kept]
    return kept


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The line number and the cells of each row that has any."""
    if "\0" in (text := _text(path.read_bytes())):
        raise ValueError(f"{str(path)!r} is not netCDF, Zarr or a CSV table. Convert it to one of those.")

    def split(part: str, delimiter: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(part, newline=None), delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, list(map(_tidy, row))) for row in reader)
        return _without_comments([(line, row) for line, row in rows if any(row) and not row[0].startswith("sep=")])

    def evenness(delimiter: str) -> float:
        widths = Counter(len(row) for _, row in split(text[:50_000], delimiter))
        return sum(count for width, count in widths.items() if width > 1) / max(widths.total(), 1)

    try:
        # Commas and spaces come last, since they may be in numbers and names as well.
        return split(text, next((mark for mark in "\t;|, " if evenness(mark) > 0.6), ","))
    except csv.Error as error:
        raise ValueError(f"{str(path)!r} is not a CSV table ({error}). Check its quotation marks.") from error


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()) and any(map(str.isdigit, cell))


def is_date(cell: str) -> bool:
    """Of at least a month and a year. 1990.04 is a number."""
    if (found := _DATE.fullmatch(cell)) is None or (is_number(cell) and not re.fullmatch(r"\d\d\.\d{4}", cell)):
        return False
    words = [part for part in found.group("a", "b") if not part.isdigit()]
    return len(words) < 2 and all(month_of(word) is not None for word in words)


def decimal_mark(cells: Array, given: str | None) -> str:
    """The one with which all these cells are numbers. If both will do, they must agree on the values."""
    numbers = [cell for cell in pd.unique(cells.ravel()) if is_number(cell)]
    misfits = {mark: [c for c in numbers if not pattern.fullmatch(c)] for mark, pattern in _NUMBERS.items()}
    if given is None and not any(misfits.values()) and (open_ := [c for c in numbers if "," in c]):
        raise ValueError(f"{open_[0]!r} may have a decimal comma or a thousands separator. Say which with --decimal.")
    return given or min(misfits, key=lambda mark: len(misfits[mark]))


def as_numbers(cells: Array, lines: Array, mark: str) -> Array:
    """``lines`` are those of the rows, for an error."""
    codes, distinct = pd.factorize(cells.ravel())
    values = np.full(len(distinct), np.nan)
    for index, cell in enumerate(distinct):
        if not is_missing(cell):
            if not (is_number(cell) and _NUMBERS[mark].fullmatch(cell)):
                line = lines[np.argwhere(cells == cell)[0, 0]]
                raise ValueError(
                    f"Line {line} has {cell!r}, which is no number with the decimal mark {mark!r}. Correct or empty it."
                )
            values[index] = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    return values[codes].reshape(cells.shape)


def dates_from(parts: pd.DataFrame) -> pd.DatetimeIndex:
    """From a year, a month and a day; NaT where there is no such date. Two-digit years are the last hundred."""
    year, now = parts["year"].astype(float), pd.Timestamp.now().year + 1
    parts = parts.assign(year=year.where(year >= 100, now - (now - year) % 100))
    return pd.DatetimeIndex(pd.to_datetime(parts.astype(float), errors="coerce"))


def _in_order(found: pd.DataFrame, order: str) -> pd.DatetimeIndex:
    """``order`` has the initials of the fields."""
    fields = {"day": 1.0} | {
        {"y": "year", "m": "month", "d": "day"}[letter]: found[key].map(
            lambda part, letter=letter: (
                float(part)
                if part.isdigit()
                else np.nan
                if letter != "m" or (month := month_of(part)) is None
                else month + 1
            ),
            na_action="ignore",
        )
        for letter, key in zip(order, "abc")
    }
    return dates_from(pd.DataFrame(fields))


def _clocks(found: pd.DataFrame) -> pd.TimedeltaIndex:
    """In UTC, unless they are plain dates at midnight."""
    clock = found["clock"].fillna("0:00")
    times = pd.to_timedelta(clock.where(clock.str.count(":") > 1, clock + ":00"))
    half, noon = found["half"].fillna("").str.lower(), pd.Timedelta(hours=12)
    times = times.where(half == "", times % noon + noon * (half == "pm").astype(int))
    zone = found["zone"].fillna("").str.replace(":", "").str.extract(r"([-+])(\d\d)(\d\d)").fillna("0")
    minutes = (60 * zone[1].astype(int) + zone[2].astype(int)) * np.where(zone[0] == "-", -1, 1)
    return pd.TimedeltaIndex(times - pd.to_timedelta(minutes * bool((times > pd.Timedelta(0)).any()), "min"))


def _unevenness(dates: pd.DatetimeIndex) -> float:
    gaps = np.diff(dates.unique().sort_values()) / np.timedelta64(1, "D")
    return float(np.mean(np.abs(gaps / np.median(gaps) - 1) > 0.15)) if gaps.size else 0.0


def as_dates(cells: Array, lines: Array, given: str | None) -> pd.DatetimeIndex:
    """The day and the month are in the order that makes all of them dates; or if both do, that makes them regular."""
    text = pd.Series(cells, dtype=object)
    if text.str.fullmatch(r"\d{5}([.,]\d+)?").all():
        days = text.str.replace(",", ".").astype(float)
        if days.between(*_SERIALS).all():
            return pd.DatetimeIndex(pd.to_datetime(days, unit="D", origin=_SERIAL_ORIGIN)).round("s")
    text = (
        text.str.replace(r"^(\d{4})(\d\d)(\d\d)?$", r"\1-\2-\3", regex=True)
        .str.replace(r"^(\d{4})$", r"\1-1", regex=True)
        .str.rstrip("-")
    )
    found = text.str.extract(f"^(?:{_DATE.pattern})$").astype(object)
    is_long, year_first = found["c"].notna(), found["a"].str.len().eq(4) & found["a"].str.isdigit().eq(True)
    common = _in_order(found, "ymd").where(
        year_first & is_long, _in_order(found, "ym").where(year_first, _in_order(found, "my"))
    )
    options = {
        order: _in_order(found, order).where(is_long & ~year_first, common) + _clocks(found)
        for order in ([given] if given else ["dmy", "mdy"])
    }
    if not (valid := [dates for dates in options.values() if not dates.isna().any()]):
        row = int(np.argmax(min(options.values(), key=lambda dates: dates.isna().sum()).isna()))
        raise ValueError(
            f"Line {lines[row]} has {cells[row]!r}, which is no date like the others. Write it as 2024-01-31."
        )
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        if abs(_unevenness(valid[0]) - _unevenness(valid[1])) < 0.04:
            cell = cells[np.argmax(valid[0] != valid[1])]
            raise ValueError(
                f"{cell!r} may have the day or the month first. Say which with --dates dmy or --dates mdy."
            )
        valid.sort(key=_unevenness)
    return valid[0]
