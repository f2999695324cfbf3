"""From the names of files to records."""

import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..examples import example
from ..reading.stamps import find_time
from ..reading.table import TableOptions, read_regions, read_table
from ..runtime.extras import require

# Larger files are read a block at a time.
_IN_MEMORY_BYTES = 2**29
_SIGNATURES = (b"CDF", b"\x89HDF")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def paths_of(name: str) -> list[Path]:
    """A scheduler, or Windows, may leave a pattern as it was typed."""
    if Path(name).expanduser().exists():
        return [Path(name).expanduser()]
    if not (found := sorted(glob.glob(str(Path(name).expanduser())))):
        raise FileNotFoundError(f"There is no file {name!r}. Check its name and its folder.")
    return list(map(Path, found))


def _is_table(path: Path) -> bool:
    if path.is_dir():
        return False
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_WORKBOOKS):
        raise ValueError(f"{str(path)!r} is a workbook or an archive. Save the sheet as CSV, or unpack it.")
    return not start.startswith(_SIGNATURES) and path.suffix.lower() not in (".nc", ".nc4", ".cdf", ".grib", ".grb")


def _open(path: Path, table: TableOptions) -> xr.Dataset:
    if _is_table(path):
        return read_table(path, table)
    if path.is_dir():
        require("zarr", "zarr")
    options: dict[str, Any] = {"engine": "zarr" if path.is_dir() else "netcdf4", "decode_timedelta": False}
    try:
        try:
            ds = xr.open_dataset(path, **options)
        except ValueError:  # such as "months since", which our own reader knows
            ds = xr.open_dataset(path, decode_times=False, **options)
        if ds.nbytes > _IN_MEMORY_BYTES:
            return ds.chunk({dim: "auto" if dim == find_time(ds) else -1 for dim in ds.dims})
        with ds:
            return ds.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        kind = "a Zarr store" if path.is_dir() else "netCDF"
        raise ValueError(f"{str(path)!r} cannot be read as {kind} ({error}). Check that it is whole.") from error


def _in_time(parts: list[xr.Dataset], time: str | None) -> xr.Dataset:
    """Parts that have the same variables. Where they overlap, the one that ends last is taken for the revision."""
    if len(parts) == 1:
        return parts[0]
    if (dim := find_time(parts[0], time)) is None and "time" in parts[0].coords:  # a file for each step
        parts, dim = [part.expand_dims("time") for part in parts], "time"
    if dim is None or any(dim not in part.indexes for part in parts):
        raise ValueError("The files have no time coordinate by which to join them. Name it with --time.")
    for name in parts[0].variables:
        if len(units := {str(part[name].attrs.get("units")) for part in parts if name in part.variables}) > 1:
            raise ValueError(f"The files have {name!r} in different units, {sorted(units)}. Convert them to one.")
    parts.sort(key=lambda part: part.indexes[dim].max())
    join: Any = "outer" if set(parts[0].dims) == {dim, "station"} else "exact"
    try:
        whole = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join=join)
    except ValueError as error:
        raise ValueError("The files are on different grids. Regrid them to one.") from error
    return whole.drop_duplicates(dim, keep="last").sortby(dim)


def open_record(names: Sequence[str], table: TableOptions) -> xr.Dataset:
    """The files may divide it by time, by variable, or by both."""
    groups: dict[frozenset[Any], list[xr.Dataset]] = {}
    for name in names:
        is_example = name.startswith("example:")
        for part in [example(name.partition(":")[2])] if is_example else [_open(p, table) for p in paths_of(name)]:
            groups.setdefault(frozenset(part.data_vars), []).append(part)
    records = [_in_time(parts, table.time) for parts in groups.values()]
    try:
        xr.align(*records, join="exact", exclude=[find_time(records[0], table.time)])
        return records[0] if len(records) == 1 else xr.merge(records, compat="no_conflicts", join="outer")
    except ValueError as error:
        raise ValueError(
            "The files have different variables, on grids or with values that disagree. Pass any that are not to be "
            "forecast with --predictors."
        ) from error


def open_input(name: str, record: xr.Dataset, table: TableOptions) -> str | xr.Dataset:
    """A variable of the record stays a name."""
    if name in record.data_vars:
        return name
    file, _, variable = name.partition("::")
    try:
        ds = open_record([file], table._replace(time=None, columns=(variable,) if variable else (), is_input=True))
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"{name!r} is neither a file nor one of the variables {list(record.data_vars)}."
        ) from error
    if variable and variable not in ds.data_vars:
        raise ValueError(f"{variable!r} is not in {file!r}, whose variables are {list(ds.data_vars)}.")
    return ds[[variable]] if variable else ds


def open_regions(name: str, record: xr.Dataset, table: TableOptions) -> xr.DataArray:
    if name not in record.variables and "::" not in name and _is_table(path := paths_of(name)[0]):
        return read_regions(path)
    if name in record.variables:
        return record[name]
    ds = open_input(name, xr.Dataset(), table)
    assert isinstance(ds, xr.Dataset)
    if (
        len(
            names := [
                key for key, v in ds.data_vars.items() if v.ndim and np.prod(v.shape) > 1 and "bnds" not in str(key)
            ]
        )
        != 1
    ):
        raise ValueError(f"{name!r} holds {names}. Say which has the regions, as in --regions {name}::NAME.")
    return ds[names[0]]
