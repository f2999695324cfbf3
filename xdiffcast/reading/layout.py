"""How an input was labelled, so that results can be labelled in the same way and be valid CF."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.saved import saved
from .coordinates import named_in
from .structure import MEMBER

RESERVED = ("init", "lead", "valid_time", MEMBER)
_OF_TIME = ("forecast_reference_time", "forecast_period", "time", "realization")
# Attributes that describe how a file stores values, or name what results do not carry.
_LEFT_BEHIND = re.compile(
    r"_FillValue|missing_value|(valid|actual)_(range|min|max)|_Unsigned|flag_\w+|bounds|climatology|edges|formula_terms"
    r"|coordinates|ancillary_variables"
)
_CELL_METHOD = re.compile(r"((?:\w+:\s*)+)((?:\([^)]*\)|(?!\w+:)[^(\s]+|\s)*)")


@saved("layout")
class Layout:
    """The names, coordinates, attrs and types of an input."""

    time: str
    coords: dict[str, xr.Variable]
    """Every coordinate that does not vary in time."""
    sizes: dict[str, dict[str, int]]
    """Each variable's grid dims, in its own order."""
    attrs: dict[str, dict[Any, Any]]
    dtypes: dict[str, str]
    zone: str = ""
    """The time zone, which xarray forgets when one step is selected."""

    def consistent(self) -> bool:
        sizes = {dim: size for grid in self.sizes.values() for dim, size in grid.items()}
        fitting = all(
            sizes.get(str(dim)) == size for coord in self.coords.values() for dim, size in coord.sizes.items()
        )
        named = self.sizes.keys() == self.attrs.keys() == self.dtypes.keys()
        return fitting and named and set(self.dtypes.values()) <= {"float32", "float64"}

    def fresh_coords(self) -> dict[str, xr.Variable]:
        """Copy the coordinates for a result. A deep copy of variable-width strings would crash early NumPy 2."""
        return {name: coord.copy(data=coord.values.copy()) for name, coord in self.coords.items()}


def without_dangling(attrs: Mapping[Any, Any], known: Collection[str]) -> dict[Any, Any]:
    """Drop from the attributes every mention of a variable or a dim that is not ``known``."""
    kept = {key: value for key, value in attrs.items() if not _LEFT_BEHIND.fullmatch(str(key))}
    if "grid_mapping" in kept and not set(named_in(kept["grid_mapping"])) <= set(known):
        del kept["grid_mapping"]
    measures = re.findall(r"(\w+):\s*(\S+)", str(kept.pop("cell_measures", "")))
    methods = _CELL_METHOD.findall(str(kept.pop("cell_methods", "")))
    mended = {
        "cell_measures": [f"{kind}: {name}" for kind, name in measures if name in known],
        "cell_methods": [
            (names + method).strip() for names, method in methods if set(re.findall(r"\w+", names)) <= {"area", *known}
        ],
    }
    return kept | {key: " ".join(parts) for key, parts in mended.items() if parts}


def time_method(attrs: Mapping[Any, Any], time: str) -> str:
    """Say what the values are of their step, such as "mean" or "point"; empty if the attrs do not say."""
    methods = _CELL_METHOD.findall(str(attrs.get("cell_methods", "")))
    of_time = {time, "time", "valid_time"}
    found = [method.split() for names, method in methods if of_time & set(re.findall(r"\w+", names))]
    return found[-1][0] if found and found[-1] else ""


def read_layout(ds: xr.Dataset, fields: Mapping[str, xr.DataArray], time: str, samples: Sequence[str]) -> Layout:
    """Note how some fields are labelled. ``samples`` are the dims that are no part of the grid."""
    sizes = {name: {str(d): n for d, n in field.sizes.items() if d not in samples} for name, field in fields.items()}
    spanned = {dim for grid in sizes.values() for dim in grid}
    stacked = [dim for dim in spanned if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    if stacked:
        raise ValueError(
            f"{stacked[0]!r} is a stacked index. Unstack it, or use `ds = ds.reset_index({stacked[0]!r})`."
        )
    coords = {}
    for name, coord in ds.coords.items():
        # A scalar time would contradict the forecast's own.
        stale = coord.attrs.get("standard_name") in _OF_TIME or name in (*RESERVED, "mode", "time", "window")
        stale |= name == "step" and coord.dtype.kind == "m"
        if set(coord.dims) <= spanned and (coord.ndim or not stale):
            coords[str(name)] = xr.Variable(coord.dims, np.array(coord.values), without_dangling(coord.attrs, ()))
    attrs = {
        name: {key: value for key, value in field.attrs.items() if not _LEFT_BEHIND.fullmatch(str(key))}
        for name, field in fields.items()
    }
    dtypes = {name: "float32" if field.dtype == np.float32 else "float64" for name, field in fields.items()}
    return Layout(time, coords, sizes, attrs, dtypes, str(getattr(ds.indexes.get(time), "tz", None) or ""))
