"""Holding what a file contains to the annotations of the saved classes, before any of it is used."""

from dataclasses import fields, is_dataclass
from functools import cache
from numbers import Integral, Real
from types import UnionType
from typing import Annotated, Any, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

_KINDS = {"": "iufc", "int": "iu", "bool": "b", "any": "biufcmMO"}
_SCALARS: dict[Any, Any] = {int: Integral, float: Real, bool: bool | np.bool_}


@cache
def _hints(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in fields(cls)}


def _is(value: Any, hint: Any) -> bool:
    if get_origin(hint) is Annotated:
        hint = get_args(hint)[0]
    if getattr(hint, "__name__", "") == "NDArray":  # an alias of its own in later versions of NumPy
        hint = np.ndarray
    return hint is Any or isinstance(value, _SCALARS.get(hint) or get_origin(hint) or hint)


def _check_array(value: Any, spec: str, sizes: dict[str, float], where: str) -> None:
    """Hold an array to a ``spec`` such as "int: lead cell", in which "_" is a dim of any size."""
    kind, _, names = spec.rpartition(":")
    dims = names.split()
    if value.dtype.kind not in _KINDS[kind] or value.ndim != len(dims):
        raise ValueError(f"{where} has the shape {value.shape} and the type {value.dtype}, and should be {spec!r}")
    for dim, size in zip(dims, value.shape):
        if dim == "_":
            continue
        expected = int(dim) if dim.isdigit() else sizes.setdefault(dim, size)
        if size != expected:
            raise ValueError(f"{where} has the shape {value.shape}, and its dim {dim!r} should have {expected} entries")
    if where.endswith("leads") and not (value.size and value[0] >= 0 and (np.diff(value) > 0).all()):
        raise ValueError(f"{where} do not ascend")


def check(value: Any, hint: Any, sizes: dict[str, float], where: str) -> None:
    """Raise a ValueError that names the first field of the wrong type or shape. ``sizes`` are the dims known so far."""
    if get_origin(hint) in (Union, UnionType):
        hint = next((option for option in get_args(hint) if _is(value, option)), get_args(hint)[0])
    if not _is(value, hint):
        raise ValueError(f"{where} is a {type(value).__name__}")
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        _check_array(value, arguments[1], sizes, where)
    elif origin in (list, tuple, dict):
        item_hint = arguments[1] if origin is dict else arguments[0]
        for item in value.values() if origin is dict else value:
            check(item, item_hint, dict(sizes), where)
    elif is_dataclass(value) and hint is not Any:
        own_dims = getattr(value, "dims", None)
        sizes = sizes | (own_dims() if callable(own_dims) else {})
        hints = _hints(cast(Any, type(value)))
        # A record's own arrays come first, so that the records below it are held to their sizes.
        for name in sorted(hints, key=lambda name: not isinstance(getattr(value, name), np.ndarray)):
            check(getattr(value, name), hints[name], sizes, f"{where}.{name}")
        if not getattr(value, "consistent", lambda: True)():
            raise ValueError(f"the parts of {where} do not fit together")
