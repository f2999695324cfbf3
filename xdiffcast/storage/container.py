"""What the netCDF and the Zarr form of a model file have in common."""

import os
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..core.types import Array
from .packing import BUFFERS

FORMAT = "xdiffcast model"
VARIABLES = {"manifest": "int8"} | {name: name for name in BUFFERS}
ATTRS = ("format", "format_version", "method", "package_version", "crc32")
# Deflate cannot shrink anything by more than 1032 times, and no model comes near that with any codec.
_MOST_COMPRESSION = 1100


def is_model(attrs: Mapping[str, Any]) -> bool:
    return isinstance(attrs.get("format"), str) and attrs["format"] == FORMAT


def checksum(arrays: Mapping[str, Array]) -> str:
    total = 0
    for name in VARIABLES:
        total = zlib.crc32(arrays[name].astype(arrays[name].dtype.newbyteorder("<"), copy=False).data, total)
    return f"{total:08x}"


def require_plausible(declared: int, stored: int) -> None:
    if declared > _MOST_COMPRESSION * stored:
        raise ValueError(f"its {stored} bytes claim to hold {declared}")


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk."""
    if path.is_dir() and os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def copy_permissions(old: Path, new: Path) -> None:
    """The mode, access lists, group and owner, as far as this user may set them."""
    status = old.stat()
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)
