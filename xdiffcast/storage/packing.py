"""Nested records of arrays as one JSON manifest and a few flat, real-valued arrays."""

import datetime
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ..core.saved import REGISTRY, saved_fields
from ..core.types import Array, warn

BUFFERS = ("float32", "float64", "int64")
# Fixed-width strings are padded to their longest, which is how a few bytes could claim many.
_TEXT_BYTES = 2**24
_TEXT_GROWTH = 400


class UnknownEntry(ValueError):
    """Something that only a later release writes."""


@dataclass
class Stored:
    """A record as a file has it, which a migration may change before it is built."""

    name: str
    fields: dict[str, Any]


def pack(value: Any) -> tuple[str, dict[str, Array]]:
    """Write a value as a manifest and the buffers that it points into."""
    parts: dict[str, list[Array]] = {name: [np.empty(0, name)] for name in BUFFERS}
    sizes = dict.fromkeys(BUFFERS, 0)
    names = {cls: name for name, cls in REGISTRY.items()}

    def array(values: Array) -> dict[str, Any]:
        entry = {"dtype": "T" if values.dtype.kind == "T" else values.dtype.str, "shape": list(values.shape)}
        if values.dtype.kind in "OUST":
            return entry | {"items": [encode(item) for item in values.ravel().tolist()]}
        flat = np.ravel(values).astype(values.dtype.newbyteorder("="))
        if flat.dtype.kind == "c":
            flat = flat.view(flat.real.dtype)
        elif flat.dtype.kind == "b":
            flat = np.packbits(np.append(flat, np.zeros(-len(flat) % 64, bool))).view("<i8")
        buffer = "int64" if flat.dtype.kind != "f" else "float32" if flat.itemsize <= 4 else "float64"
        parts[buffer].append(flat.astype(buffer))
        sizes[buffer] += flat.size
        return entry | {"buffer": buffer, "start": sizes[buffer] - flat.size, "stop": sizes[buffer]}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind == "V":
            return encode(item.tolist())
        if isinstance(item, np.generic):
            return {"scalar": array(np.asarray(item))}
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, np.ndarray):
            return {"array": array(np.asarray(item))}
        if isinstance(item, list):
            return [encode(element) for element in item]
        if isinstance(item, tuple):
            return {"tuple": encode(list(item))}
        if isinstance(item, dict):
            return {"dict": [[encode(key), encode(element)] for key, element in item.items()]}
        if isinstance(item, bytes):
            return {"bytes": item.hex()}
        if isinstance(item, cftime.datetime):
            parts_of_date = [
                item.year,
                item.month,
                item.day,
                item.hour,
                item.minute,
                item.second,
                item.microsecond,
            ]
            return {"date": [parts_of_date, item.calendar, item.has_year_zero]}
        if isinstance(item, pd.Interval):
            return {"interval": encode([item.left, item.right, item.closed])}
        if isinstance(item, pd.Period):
            return {"period": [item.ordinal, item.freqstr]}
        if isinstance(item, datetime.timedelta):
            return {"timedelta": pd.Timedelta(item).isoformat()}
        if isinstance(item, datetime.date) and item is not pd.NaT:
            return {"timestamp" if isinstance(item, datetime.datetime) else "day": item.isoformat()}
        if isinstance(item, xr.Variable):
            return {"variable": encode([list(item.dims), item.values, item.attrs])}
        if type(item) in names:
            return {"record": [names[type(item)], {name: encode(getattr(item, name)) for name in saved_fields(item)}]}
        warn(f"An attribute or label holds {item!r}, and a {type(item).__name__} can be saved only as text.")
        return str(item)

    manifest = json.dumps(encode(value), separators=(",", ":"), allow_nan=False)
    return manifest, {name: np.concatenate(pieces) for name, pieces in parts.items()}


_DATE_TYPES: dict[str, Any] = {
    "noleap": cftime.DatetimeNoLeap,
    "all_leap": cftime.DatetimeAllLeap,
    "360_day": cftime.Datetime360Day,
    "julian": cftime.DatetimeJulian,
    "standard": cftime.DatetimeGregorian,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
    "tai": getattr(cftime, "DatetimeTAI", None),
}


def parse(manifest: str, buffers: dict[str, Array]) -> Any:
    """Read a value back, with each record left as ``Stored``. It is never much larger than what it is read from."""
    used = dict.fromkeys(BUFFERS, 0)
    room = _TEXT_BYTES + _TEXT_GROWTH * len(manifest)

    def array(entry: dict[str, Any]) -> Array:
        nonlocal room
        # Version 1 wrote NumPy's variable-width strings under names that NumPy cannot read.
        text = entry["dtype"].lstrip("|").startswith(("T", "StringDType"))
        dtype = np.dtypes.StringDType() if text else np.dtype(entry["dtype"])
        shape = entry["shape"]
        if min(shape, default=0) < 0 or dtype.kind not in ("OUST" if "items" in entry else "biufcmM"):
            raise ValueError(f"an array has the shape {shape} and the type {dtype}")
        if "items" in entry:
            room = room - dtype.itemsize * len(entry["items"])
            if room < 0:
                raise ValueError(f"its strings of type {dtype} would take far more memory than the file")
            return np.fromiter(map(decode, entry["items"]), object).astype(dtype).reshape(shape)
        name = entry["buffer"]
        count = math.prod(shape)
        length = {"c": 2 * count, "b": -(-count // 64)}.get(dtype.kind, count)
        if not used[name] == entry["start"] == entry["stop"] - length <= len(buffers[name]) - length:
            raise ValueError(f"an array of shape {shape} does not fit its place among the {name} values")
        flat = np.array(buffers[name][entry["start"] : entry["stop"]], name)
        used[name] = entry["stop"]
        if dtype.kind == "c":
            flat = flat.view(np.result_type(flat, "c8"))
        elif dtype.kind == "b":
            flat = np.unpackbits(flat.astype("<i8").view(np.uint8), count=count)
        return flat.astype(dtype, copy=False).reshape(shape)

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(element) for element in item]
        if not isinstance(item, dict):
            return item
        ((tag, body),) = item.items()
        match tag:
            case "array":
                return array(body)
            case "scalar":
                return array(body)[()]
            case "float":
                return float(body)
            case "tuple":
                return tuple(decode(body))
            case "dict":
                return dict(decode(body))
            case "bytes":
                return bytes.fromhex(body)
            case "date":
                kind = _DATE_TYPES.get(body[1]) or partial(cftime.datetime, calendar=body[1])
                return kind(*body[0], has_year_zero=body[2])
            case "variable":
                return xr.Variable(*decode(body))
            case "record":
                return Stored(body[0], {name: decode(field) for name, field in body[1].items()})
            case "interval":
                return pd.Interval(*decode(body))
            case "period":
                return pd.Period(ordinal=body[0], freq=body[1])
            case "timedelta":
                return pd.Timedelta(body)
            case "timestamp":
                return pd.Timestamp(body)
            case "day":
                return datetime.date.fromisoformat(body)
        raise UnknownEntry(tag)

    return decode(json.loads(manifest))


def map_records(value: Any, change: Callable[[Stored], Any]) -> Any:
    """Change each ``Stored`` in a value, from the inside out."""
    if isinstance(value, Stored):
        return change(Stored(value.name, map_records(value.fields, change)))
    if isinstance(value, dict):
        return {key: map_records(item, change) for key, item in value.items()}
    return [map_records(item, change) for item in value] if isinstance(value, list) else value


def build(value: Any) -> Any:
    """Make each ``Stored`` in a value an instance of its class."""

    def construct(record: Stored) -> Any:
        if record.name not in REGISTRY:
            raise UnknownEntry(record.name)
        unknown = record.fields.keys() - set(saved_fields(REGISTRY[record.name]))
        if unknown:
            raise UnknownEntry(f"{record.name}.{unknown.pop()}")
        return REGISTRY[record.name](**record.fields)

    return map_records(value, construct)


def unpack(manifest: str, buffers: dict[str, Array]) -> Any:
    return build(parse(manifest, buffers))
