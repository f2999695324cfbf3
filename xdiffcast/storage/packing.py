"""Nested records of arrays as one JSON manifest and a few flat, real-valued arrays."""

import json
import math
from dataclasses import fields
from typing import Any

import cftime
import numpy as np
import xarray as xr

from ..core.saved import REGISTRY
from ..core.types import Array, warn

BUFFERS = ("float32", "float64", "int64")


def pack(value: Any) -> tuple[str, dict[str, Array]]:
    """The manifest and the buffers."""
    parts: dict[str, list[Array]] = {name: [np.empty(0, name)] for name in BUFFERS}
    sizes, names = dict.fromkeys(BUFFERS, 0), {cls: name for name, cls in REGISTRY.items()}

    def array(values: Array) -> dict[str, Any]:
        entry = {"dtype": values.dtype.str, "shape": list(values.shape)}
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
        if isinstance(item, np.generic):
            return {"scalar": array(np.asarray(item))}
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, np.ndarray):
            return {"array": array(item)}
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
        if isinstance(item, xr.Variable):
            return {"variable": encode([list(item.dims), item.values, item.attrs])}
        if type(item) in names:
            return {"record": [names[type(item)], {f.name: encode(getattr(item, f.name)) for f in fields(item)}]}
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
}


def unpack(manifest: str, buffers: dict[str, Array]) -> Any:
    def array(entry: dict[str, Any]) -> Array:
        dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
        if "items" in entry:
            return np.fromiter(map(decode, entry["items"]), object).astype(dtype).reshape(shape)
        flat = np.array(buffers[entry["buffer"]][entry["start"] : entry["stop"]], entry["buffer"])
        if dtype.kind == "c":
            flat = flat.view(dtype.newbyteorder("="))
        elif dtype.kind == "b":
            flat = np.unpackbits(flat.astype("<i8").view(np.uint8), count=math.prod(shape))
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
                return _DATE_TYPES[body[1]](*body[0], has_year_zero=body[2])
            case "variable":
                return xr.Variable(*decode(body))
            case "record":
                return REGISTRY[body[0]](**{name: decode(field) for name, field in body[1].items()})
        raise KeyError(tag)

    return decode(json.loads(manifest))
