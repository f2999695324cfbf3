"""Variables as plain real numbers in their own units, whatever array held them and however a file packed them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.types import warn
from .screening import Screen, not_data

UNNAMED = "data"
_IN_PACKED_UNITS = ("valid_range", "valid_min", "valid_max", "flag_values")


def _densify(block: Any) -> Any:
    return block.todense() if hasattr(block, "todense") else np.ma.filled(block.astype(float), np.nan)


def _plain(variable: xr.Variable) -> xr.Variable:
    """Take a variable out of pint's, sparse's or pandas's wrapping."""
    if isinstance(variable, xr.IndexVariable):
        return variable
    data: Any = variable._data  # .data would read a file that is open but not loaded
    attrs = variable.attrs
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        attrs = attrs | {"units": f"{data.units:D}"}
        data = data.magnitude
    if hasattr(data, "todense"):
        data = data.todense()
    elif hasattr(meta := getattr(data, "_meta", None), "todense") or isinstance(meta, np.ma.MaskedArray):
        data = data.map_blocks(_densify, meta=np.empty((0,) * data.ndim, _densify(meta).dtype))
    elif not isinstance(variable.dtype, np.dtype) and pd.api.types.is_numeric_dtype(variable.dtype):
        data = pd.array(variable.data).to_numpy(float, na_value=np.nan)
    return variable if data is variable._data else xr.Variable(variable.dims, data, attrs, variable.encoding)


def as_dataset(data: Any) -> xr.Dataset:
    """Make a Dataset of plain arrays from a Dataset or a DataArray."""
    if isinstance(data, xr.DataArray):
        unusable = data.name is None or data.name in data.coords
        data = data.to_dataset(name=UNNAMED if unusable else data.name)
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Expected an xarray Dataset or DataArray, not {type(data).__name__}.")
    plain = {name: new for name, old in data.variables.items() if (new := _plain(old)) is not old}
    for name, index in data.xindexes.items():
        units = getattr(index, "units", None)
        if units:  # pint-xarray's
            values = getattr(data[name].variable.data, "magnitude", data[name].variable.data)
            plain[name] = xr.Variable(data[name].dims, values, data[name].attrs | {"units": f"{units[name]:D}"})
    if not plain:
        return data
    coords = {name: plain.pop(name) for name in list(plain) if name in data.coords}
    return data.drop_vars(list(coords)).assign(plain).assign_coords(coords)


def unpacked(field: xr.DataArray) -> xr.DataArray:
    """Apply any scale and offset, to the values and to the attributes that describe them."""
    variable = field.variable
    attrs = dict(field.attrs)
    scale = np.ravel(attrs.get("scale_factor", 1))[0]
    offset = np.ravel(attrs.get("add_offset", 0))[0]
    if variable.dtype.kind in "iu" and (scale != 1 or offset != 0 or "_Unsigned" in attrs):
        alone = xr.Dataset({"packed": xr.Variable(variable.dims, variable.data, attrs)})
        variable = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False).packed.variable
    elif scale != 1 or offset != 0:
        raise ValueError(
            f"{field.name!r} has a scale_factor or an add_offset but is not of integers, so it may or may not be still "
            "packed. If it is, use `ds = xr.decode_cf(ds)`; if not, delete those attributes."
        )
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("scale_factor", "add_offset")}
    scale = variable.encoding.get("scale_factor", 1)
    offset = variable.encoding.get("add_offset", 0)
    for key in _IN_PACKED_UNITS:
        # CF: these are packed if they have the packed type.
        if key in attrs and np.asarray(attrs[key]).dtype.kind in "iu" and (scale != 1 or offset != 0):
            values = np.asarray(attrs[key])
            if str(variable.encoding.get("_Unsigned")).lower() == "true":
                values = values.astype(f"u{values.itemsize}")
            attrs[key] = values.astype(float) * scale + offset
    for key in ("grid_mapping", "cell_measures"):
        if key in field.encoding:  # where decode_coords="all" puts them
            attrs.setdefault(key, field.encoding[key])
    result = field.copy(deep=False) if variable is field.variable else field.copy(deep=False, data=variable.data)
    result.attrs = attrs
    result.encoding = {}
    return result


def screened(field: xr.DataArray) -> xr.Variable:
    """Give a field as floating point, with NaN for fill values and whatever else is not data."""
    values = field.variable
    screen = Screen().told(field.name, field.attrs)
    values = values if values.dtype.kind in "fc" else values.astype(float)
    if values.dtype.kind == "c":
        return values
    if values.chunks:
        return xr.apply_ufunc(lambda x: screen(x)[0], values, dask="parallelized", output_dtypes=[values.dtype])
    kept, count = screen(values.values)
    if count:
        warn(not_data(str(field.name), count))
    return values.copy(data=kept)
