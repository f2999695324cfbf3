"""What the netCDF and the Zarr form of a model file have in common."""

import zlib
from collections.abc import Mapping
from typing import Any

from ..core.types import Array
from .packing import BUFFERS

FORMAT = "xdiffcast model"
VARIABLES = {"manifest": "int8"} | {name: name for name in BUFFERS}
ATTRS = ("format", "format_version", "method", "package_version", "crc32")
# Deflate cannot shrink anything by more than 1032 times. Zstd can, on a grid that is nearly all masked.
_MOST_COMPRESSION = 1100
_ALWAYS_ALLOWED = 2**28


def is_model(attrs: Mapping[str, Any]) -> bool:
    return isinstance(attrs.get("format"), str) and attrs["format"] == FORMAT


def checksum(arrays: Mapping[str, Array]) -> str:
    total = 0
    for name in VARIABLES:
        total = zlib.crc32(arrays[name].astype(arrays[name].dtype.newbyteorder("<"), copy=False).data, total)
    return f"{total:08x}"


def is_plausible(declared: int, stored: int) -> bool:
    """Say whether so many ``stored`` bytes could hold as many as are ``declared``."""
    return declared <= max(_MOST_COMPRESSION * stored, _ALWAYS_ALLOWED)


def require_plausible(declared: int, stored: int) -> None:
    if not is_plausible(declared, stored):
        raise ValueError(f"its {stored} bytes claim to hold {declared}")
