"""Saving and loading a model."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.types import Array
from ..core.version import VERSION
from ..experts.user import UserExpert, by_name
from ..pipeline.state import ModelState
from ..runtime import parallel
from ..runtime.extras import require
from . import netcdf, zarr_store
from .checking import check
from .container import FORMAT, checksum, is_model
from .legacy import version1, version2, version3
from .packing import UnknownEntry, build, pack, parse
from .places import Place

FORMAT_VERSION = 4
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: version1.upgrade, 2: version2.upgrade, 3: version3.upgrade}
"""From the stored records of each earlier version to those of the next."""
_STORE_RETRIES = 2


def _decode(manifest: str, buffers: dict[str, Array], format_version: int) -> ModelState:
    """Parse a model, migrate it to the present format, build it and check it."""
    stored = parse(manifest, buffers)
    for earlier in range(format_version, FORMAT_VERSION):
        stored = MIGRATIONS[earlier](stored)
    model = build(stored)
    check(model, ModelState, {}, "model")
    return model


def _holds_model(place: Place) -> bool:
    try:
        return is_model(zarr_store.locate(place)[0] if place.is_folder() else netcdf.read_attrs(place.read()))
    except PermissionError:
        raise
    except Exception:  # each library has its own for a damaged file
        return False


def save(model: ModelState, target: str | os.PathLike[str], overwrite: bool) -> None:
    """Write a model as netCDF, or as Zarr if the name ends in ".zarr". Only an earlier model is replaced unasked."""
    name = os.fspath(target)
    as_zarr = name.rstrip("/").endswith(".zarr")
    if as_zarr:
        require("zarr", "zarr")
    manifest, arrays = pack(model)
    _decode(manifest, arrays, FORMAT_VERSION)  # nothing is written that could not be read
    arrays["manifest"] = np.frombuffer(manifest.encode("ascii"), np.int8)
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": model.recipe.method,
        "package_version": VERSION,
        "crc32": checksum(arrays),
    }
    place = Place(name)
    folder = Path(place.path).parent
    if place.is_local and not folder.is_dir():
        raise FileNotFoundError(f"The folder {str(folder)!r} does not exist: create it first.")
    if place.is_folder() and not as_zarr:
        raise ValueError(f"{name!r} is a folder. Name a file in it, such as model.nc.")
    is_taken = place.system.size(place.path) > 0 if place.is_file() else zarr_store.is_taken(place)
    holds_model = is_taken and _holds_model(place)
    if is_taken and not (holds_model or overwrite):
        raise ValueError(f"{name!r} exists and is not an xdiffcast model. Choose another path, or pass overwrite=True.")
    if as_zarr:
        zarr_store.write(place, attrs, arrays, keep_others=holds_model and place.is_folder())
    else:
        place.write(netcdf.encode(attrs, arrays, place.read() if holds_model else None))


def _damaged(name: str, cause: object) -> ValueError:
    return ValueError(
        f"{name!r} is truncated, damaged or not an xdiffcast model ({cause}). Restore it, or save the model again."
    )


def _read(name: str) -> tuple[int, dict[str, Array]]:
    """Read the format version, and arrays whose checksum is right."""
    place = Place(name)
    if not (place.is_file() or place.is_folder()):
        raise FileNotFoundError(f"There is no model at {name!r}.")
    try:
        attrs, arrays = netcdf.read(place.read()) if place.is_file() else zarr_store.read(place)
        format_version = int(attrs["format_version"]) if is_model(attrs) else None
    except (PermissionError, ImportError):
        raise
    except Exception as error:
        raise _damaged(name, error) from error
    if format_version is None:
        raise ValueError(f"{name!r} is not an xdiffcast model. To read data, use xarray.open_dataset.")
    if format_version > FORMAT_VERSION:
        raise ValueError(
            f"{name!r} was saved by a newer xdiffcast (format version {format_version}; "
            f"this one reads up to {FORMAT_VERSION}). Upgrade xdiffcast."
        )
    if not arrays or format_version < 1 or checksum(arrays) != str(attrs.get("crc32")):
        raise _damaged(name, "its checksum is wrong")
    return format_version, arrays


def _read_settled(name: str) -> tuple[int, dict[str, Array]]:
    """Read a file, and try a store again: a save may remove the files that were about to be read."""
    is_store = name.rstrip("/").endswith(".zarr")
    for _ in range(_STORE_RETRIES if is_store else 0):
        with suppress(ValueError, FileNotFoundError):
            return _read(name)
    return _read(name)


def _restore_experts(model: ModelState, given: dict[str, Any], name: str) -> None:
    wanted = model.recipe.expert_names
    if set(given) != set(wanted):
        raise ValueError(
            f"{name!r} was fitted with the experts {wanted}, and load was given {list(given)}. A model file holds no "
            "code, so pass the same objects as to fit: load(path, experts=[...])."
        )
    model.recipe = replace(model.recipe, experts={key: given[key] for key in wanted})
    for variable in model.variables:
        for expert in variable.experts:
            if isinstance(expert, UserExpert):
                expert.restore(given[expert.name], variable.preprocessor)


def load(source: str | os.PathLike[str], experts: Any = ()) -> ModelState:
    """Read a model of any format, and give it back the user's own ``experts``."""
    name = os.fspath(source)
    format_version, arrays = _read_settled(name)
    try:
        with parallel.working():
            model = _decode(arrays.pop("manifest").tobytes().decode("ascii"), arrays, format_version)
    except UnknownEntry as error:
        raise ValueError(f"{name!r} holds something unknown to this release ({error}). Upgrade xdiffcast.") from error
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise _damaged(name, error) from error
    _restore_experts(model, by_name(experts), name)
    return model
