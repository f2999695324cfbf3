"""A model as a netCDF file."""

import json
import re
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..core.types import Array
from .container import ATTRS, VARIABLES, is_model, require_plausible

_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"


def _check_heaps(raw: bytes) -> None:
    """Refuse an HDF5 global heap whose sizes do not add up. It has no checksum, and the library would hang."""
    end = 0
    while (start := raw.find(_HEAP_SIGNATURE, end)) >= 0:
        position = start + 16
        end = start + int.from_bytes(raw[start + 8 : start + 16], "little")
        while position + 16 <= end <= len(raw):
            index, size = struct.unpack_from("<H6xQ", raw, position)
            if not index and position + size != end:  # the free space comes last
                raise ValueError("its HDF5 heap is corrupt")
            position += 16 + -(-size // 8) * 8 if index else size
        if not position <= end <= len(raw):
            raise ValueError("its HDF5 heap is corrupt")


@contextmanager
def _opened(content: bytes) -> Iterator[Any]:
    """Open a file's bytes. The caller holds xarray's lock, since netCDF-C crashes if two threads enter it."""
    _check_heaps(content)
    with netCDF4.Dataset("model", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def read_attrs(content: bytes) -> dict[str, Any]:
    with NETCDF4_PYTHON_LOCK, _opened(content) as file:
        return dict(file.__dict__)


def read(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    with NETCDF4_PYTHON_LOCK, _opened(content) as file:
        attrs = dict(file.__dict__)
        if not is_model(attrs) or not VARIABLES.keys() <= file.variables.keys():
            return attrs, {}
        if any(file[name].ndim != 1 or file[name].dtype != np.dtype(dtype) for name, dtype in VARIABLES.items()):
            raise ValueError("its variables are not flat arrays of the right types")
        sizes = [max(file[name].size, *_chunks(file[name])) * file[name].dtype.itemsize for name in VARIABLES]
        require_plausible(sum(sizes), len(content))
        return attrs, {name: np.asarray(file[name][:]) for name in VARIABLES}


def _chunks(variable: Any) -> list[int]:
    chunks = variable.chunking()
    return chunks if isinstance(chunks, list) else [0]


def _copy_others(old: Any, new: Any, types: dict[str, Any], skipped: tuple[str, ...] = ()) -> None:
    """Copy whatever someone has added to a model's file: types, attrs, variables and groups."""
    types = types | {name: new.createEnumType(t.dtype, name, t.enum_dict) for name, t in old.enumtypes.items()}
    types |= {name: new.createCompoundType(t.dtype, name) for name, t in old.cmptypes.items()}
    types |= {name: new.createVLType(t.dtype, name) for name, t in old.vltypes.items()}
    new.setncatts({name: value for name, value in old.__dict__.items() if name not in skipped})
    for name, dim in old.dimensions.items():
        if name not in new.dimensions:
            new.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in old.variables.items():
        if name not in skipped:
            attrs = dict(variable.__dict__)
            packed = bool((variable.filters() or {}).get("zlib"))
            is_plain = isinstance(variable.datatype, np.dtype) or variable.dtype is str
            datatype = variable.dtype if is_plain else types[variable.datatype.name]
            copy = new.createVariable(
                name, datatype, variable.dimensions, zlib=packed, fill_value=attrs.pop("_FillValue", None)
            )
            copy.set_auto_maskandscale(False)
            copy.set_auto_chartostring(False)
            copy.setncatts(attrs)
            values = variable[...]
            if hasattr(datatype, "enum_dict"):  # cells never written hold the fill value, which is no member
                known = np.isin(values, list(datatype.enum_dict.values()))
                values = np.ma.masked_array(values, ~known, fill_value=next(iter(datatype.enum_dict.values())))
            copy[...] = values
    for name, group in old.groups.items():
        _copy_others(group, new.createGroup(name), types)


def _fill(file: Any, attrs: dict[str, Any], arrays: dict[str, Array], earlier: bytes | None) -> None:
    for name, values in arrays.items():
        file.createDimension(f"{name}_index", len(values))
        # Fitted coefficients do not compress, and trying takes longer than all the rest of a save or a load.
        variable = file.createVariable(
            name, values.dtype, f"{name}_index", zlib=name != "float32", complevel=1, fill_value=False
        )
        variable[:] = values
    if earlier is not None:
        with _opened(earlier) as old:
            try:
                _copy_others(old, file, {}, (*VARIABLES, *ATTRS))
            except (TypeError, ValueError, KeyError, RuntimeError) as error:
                raise ValueError(
                    f"The file holds other data beside the model, which cannot be carried over ({error}). "
                    "Save the model under another name."
                ) from error
    file.setncatts(attrs)


def encode(attrs: dict[str, Any], arrays: dict[str, Array], earlier: bytes | None = None) -> bytes:
    """Make the file's bytes, with whatever a user had added to the ``earlier`` one."""
    # A file that netCDF-C makes in memory cannot be appended to later.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nc")
        try:
            with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path, "w") as file:
                _fill(file, attrs, arrays, earlier)
        except RuntimeError as error:
            raise OSError(f"The model could not be written ({error}). Check for a full disk or quota.") from error
        return path.read_bytes()


def copy_groups(source: Path, target: Path) -> None:
    """Add the groups of one file to another."""
    with NETCDF4_PYTHON_LOCK, _opened(source.read_bytes()) as old:
        if old.groups:
            with netCDF4.Dataset(target, "a") as new:
                for name, group in old.groups.items():
                    _copy_others(group, new.createGroup(name), {})


def as_netcdf_allows(ds: xr.Dataset) -> xr.Dataset:
    """Put an underscore for each slash in a name, and text for the attributes that netCDF has no type for."""

    def allowed(value: Any) -> Any:
        is_plain = isinstance(value, str | bytes) or (np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufU")
        return value if is_plain else json.dumps(value, default=str)

    names = {name: re.sub(r"^\W|/", "_", str(name)).strip() for name in (*ds.variables, *ds.dims)}
    ds = ds.rename({old: new for old, new in names.items() if old != new}).copy()
    for variable in ds.variables.values():
        variable.attrs = {str(key).replace("/", "_"): allowed(value) for key, value in variable.attrs.items()}
    return ds
