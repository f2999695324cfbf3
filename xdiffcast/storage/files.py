"""Model files. docs/files.md describes the format."""

import os
import shutil
import tempfile
import zlib
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline import recipe  # noqa: F401  (registers every kind of forecaster)
from ..pipeline.state import ModelState
from ..runtime.extras import require
from .packing import BUFFERS, pack, unpack

FORMAT = "xdiffcast model"
FORMAT_VERSION = 1


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr"


def _open(path: Path) -> xr.Dataset:
    if path.is_dir():
        return xr.open_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
    return xr.open_dataset(path, engine="netcdf4", decode_cf=False)


def _checksum(arrays: dict[str, Array]) -> str:
    total = 0
    for name in ("manifest", *BUFFERS):
        total = zlib.crc32(arrays[name].astype(arrays[name].dtype.newbyteorder("<"), copy=False).tobytes(), total)
    return f"{total:08x}"


def _holds_model(path: Path) -> bool:
    try:
        with _open(path) as ds:
            return ds.attrs.get("format") == FORMAT
    except Exception:
        return False


def save(model: ModelState, target: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(os.path.realpath(Path(target).expanduser()))
    if as_zarr := _is_zarr(Path(target)):
        require("zarr", "zarr")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist: create it first.")
    if path.is_dir() and not as_zarr:
        raise ValueError(f"{str(path)!r} is a folder. Name a file in it, such as model.nc.")
    empty = path.is_file() and path.stat().st_size == 0
    if path.exists() and not (overwrite or empty or _holds_model(path)):
        raise ValueError(
            f"{str(path)!r} exists and is not an xdiffcast model. Choose another path, or pass overwrite=True."
        )

    manifest, arrays = pack(model)
    arrays["manifest"] = np.frombuffer(manifest.encode("ascii"), np.int8)
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": model.name,
        "crc32": _checksum(arrays),
    }
    ds = xr.Dataset({name: (f"{name}_index", values) for name, values in arrays.items()}, attrs=attrs)

    # Staged beside the target, since a rename is atomic only within one file system.
    staging = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    new, old = staging / "new", staging / "old"
    try:
        if as_zarr:
            ds.to_zarr(new, consolidated=False)
        else:
            compressed = {name: {"zlib": True, "complevel": 1, "_FillValue": None} for name in arrays}
            ds.to_netcdf(new, engine="netcdf4", encoding=compressed)
        if as_zarr and path.exists():
            os.replace(path, old)  # a folder cannot be replaced in one step
        os.replace(new, path)
    finally:
        if old.exists() and not path.exists():
            os.rename(old, path)
        shutil.rmtree(staging, ignore_errors=True)


def load(source: str | os.PathLike[str]) -> ModelState:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no model at {str(path)!r}.")
    if path.is_dir():
        require("zarr", "zarr")
    damaged = f"{str(path)!r} is truncated, damaged or not an xdiffcast model. Restore it, or save the model again."
    try:
        with _open(path) as ds:
            attrs = dict(ds.attrs)
            is_model = attrs.get("format") == FORMAT
            version = int(attrs["format_version"]) if is_model else 0
            arrays = {name: ds[name].values for name in ("manifest", *BUFFERS)} if 0 < version <= FORMAT_VERSION else {}
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(damaged) from error
    if not is_model:
        raise ValueError(f"{str(path)!r} is not an xdiffcast model. To read data, use xarray.open_dataset.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} was saved by a newer xdiffcast (format version {version}; "
            f"this one reads up to {FORMAT_VERSION}). Upgrade xdiffcast."
        )
    if not arrays or _checksum(arrays) != attrs.get("crc32"):
        raise ValueError(damaged)
    try:
        return unpack(arrays.pop("manifest").tobytes().decode("ascii"), arrays)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{str(path)!r} holds something unknown to this release ({error}). Upgrade xdiffcast."
        ) from error
