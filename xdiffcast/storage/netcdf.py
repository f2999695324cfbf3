"""A model as a netCDF file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

# netCDF-C crashes if two threads enter it. This is the lock that xarray's reads of the user's data take too.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..core.types import Array
from .container import ATTRS, VARIABLES, is_model, require_plausible


def _is_locked(path: Path) -> bool:
    if os.name != "posix":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def _open(path: Path) -> Any:
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        if _is_locked(path):
            raise BlockingIOError(
                f"{str(path)!r} is locked: another program has it open for writing. Close it there, and try again."
            ) from error
        raise
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with NETCDF4_PYTHON_LOCK, _open(path) as file:
        yield file


def read_attrs(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        return dict(file.__dict__)


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Both from one opening, since another process may replace the file at any time."""
    with _opened(path) as file:
        attrs = dict(file.__dict__)
        if not is_model(attrs) or not VARIABLES.keys() <= file.variables.keys():
            return attrs, {}
        if any(file[name].ndim != 1 or file[name].dtype != np.dtype(dtype) for name, dtype in VARIABLES.items()):
            raise ValueError("its variables are not flat arrays of the right types")
        sizes = [max(file[name].size, *_chunks(file[name])) * file[name].dtype.itemsize for name in VARIABLES]
        require_plausible(sum(sizes), path.stat().st_size)
        return attrs, {name: np.asarray(file[name][:]) for name in VARIABLES}


def _chunks(variable: Any) -> list[int]:
    return chunks if isinstance(chunks := variable.chunking(), list) else [0]


def _copy_others(old: Any, new: Any, skipped: tuple[str, ...] = ()) -> None:
    """Whatever someone has added to a model's file: attrs, variables and groups."""
    new.setncatts({name: value for name, value in old.__dict__.items() if name not in skipped})
    for name, dim in old.dimensions.items():
        if name not in new.dimensions:
            new.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in old.variables.items():
        if name not in skipped:
            attrs, packed = dict(variable.__dict__), bool((variable.filters() or {}).get("zlib"))
            copy = new.createVariable(
                name, variable.dtype, variable.dimensions, zlib=packed, fill_value=attrs.pop("_FillValue", None)
            )
            copy.set_auto_maskandscale(False)
            copy.set_auto_chartostring(False)
            copy.setncatts(attrs)
            copy[...] = variable[...]
    for name, group in old.groups.items():
        _copy_others(group, new.createGroup(name))


def write(path: Path, attrs: dict[str, Any], arrays: dict[str, Array], earlier: Path | None) -> None:
    """``earlier`` is the model that this one is to replace."""
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "w") as file:
        for name, values in arrays.items():
            file.createDimension(f"{name}_index", len(values))
            # Fitted coefficients do not compress, and trying takes longer than all the rest of a save or a load.
            variable = file.createVariable(
                name, values.dtype, f"{name}_index", zlib=name != "float32", complevel=1, fill_value=False
            )
            variable[:] = values
        if earlier is not None:
            with _open(earlier) as old:
                try:
                    _copy_others(old, file, (*VARIABLES, *ATTRS))
                except (TypeError, ValueError, RuntimeError) as error:
                    raise ValueError(
                        f"{str(earlier)!r} holds other data beside the model, which cannot be carried over ({error}). "
                        "Save the model under another name."
                    ) from error
        file.setncatts(attrs)
