"""From the names of files to records."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.types import warn
from ..examples import example
from ..reading.archive import archive_names, is_reanalysis
from ..reading.joining import growing_dim, join_parts
from ..reading.source import block_rows
from ..reading.stamps import find_time
from ..reading.structure import describing_others
from ..reading.table import NAMED_BY_FILE, TableOptions, read_regions, read_table
from ..runtime.extras import require

# Larger files are read a block at a time.
_IN_MEMORY_BYTES = 2**29
_NETCDF = (b"CDF", b"\x89HDF")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GRIB_SUFFIXES = (".grib", ".grb", ".grib2", ".grb2")


def paths_of(name: str) -> list[Path]:
    """List the files of a name or a pattern. A scheduler, or Windows, may leave a pattern as it was typed."""
    if Path(name).expanduser().exists():
        return [Path(name).expanduser()]
    found = sorted(glob.glob(str(Path(name).expanduser())))
    if not found:
        raise FileNotFoundError(f"There is no file {name!r}. Check its name and its folder.")
    return list(map(Path, found))


def _kind_of(path: Path) -> str:
    """Tell a file as "Zarr", "netCDF", "GRIB" or "table"."""
    if path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_WORKBOOKS):
        raise ValueError(f"{str(path)!r} is a workbook or an archive. Save the sheet as CSV, or unpack it.")
    if start.startswith(_NETCDF):
        return "netCDF"
    if start.startswith(b"GRIB") or path.suffix.lower() in _GRIB_SUFFIXES:
        return "GRIB"
    return "netCDF" if path.suffix.lower() in (".nc", ".nc4", ".cdf") else "table"


def _undecoded(path: Path, kind: str) -> list[xr.Dataset]:
    """Open a file without decoding its times. A GRIB file holds a Dataset for each kind of level."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        if kind == "GRIB":
            return require("cfgrib", "grib").open_datasets(str(path), {"indexpath": "", "errors": "raise"}, **options)
        if kind == "Zarr":
            require("zarr", "zarr")
        return [xr.open_dataset(path, engine=kind.lower().replace("netcdf", "netcdf4"), **options)]
    except ImportError:
        raise
    except Exception as error:  # each library has its own for a damaged file
        raise ValueError(f"{str(path)!r} cannot be read as {kind} ({error}). Check that it is whole.") from error


def _decoded(ds: xr.Dataset) -> xr.Dataset:
    """Decode dates, and leads as durations. A field in hours, such as sunshine, stays a number."""
    leads = [name for name in ds.coords if name == "step" or "timedelta" in str(ds[name].attrs.get("dtype"))]
    for name in leads:
        alone = xr.decode_cf(xr.Dataset({"lead": ds[name].variable}), decode_timedelta=True)
        ds = ds.assign_coords({name: alone["lead"].variable})
    try:
        return xr.decode_cf(ds, mask_and_scale=False, decode_timedelta=False)
    except ValueError:  # such as "months since", which our own reader knows
        return ds


def _open(path: Path, table: TableOptions) -> list[xr.Dataset]:
    kind = _kind_of(path)
    if kind == "table":
        return [read_table(path, table)]
    parts = []
    for opened in _undecoded(path, kind):
        ds = _decoded(opened)
        if ds.nbytes > _IN_MEMORY_BYTES:
            widest = max(field.size for field in ds.values())
            rows = {dim: block_rows(widest // size) if dim == find_time(ds) else -1 for dim, size in ds.sizes.items()}
            parts.append(ds.chunk(rows))
            continue
        try:
            with opened:
                parts.append(ds.load())
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{str(path)!r} cannot be read as {kind} ({error}). Check that it is whole.") from error
    return parts


def _follow_each_other(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Test whether most of the shorter record's times are its own."""
    dims = [growing_dim(part, None) for part in (first, second)]
    if None in dims:
        return False
    times = [set(part[dim].values.ravel().tolist()) for part, dim in zip((first, second), dims)]
    return len(times[0] & times[1]) < min(map(len, times)) / 2


def _with_one_name(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give one name to tables of the same stations at other times, which their files had named apart."""
    tables = [index for index, part in enumerate(parts) if part.encoding.get(NAMED_BY_FILE)]
    names = {index: str(next(iter(parts[index]))) for index in tables}
    stations = [set(parts[index]["station"].values.tolist()) for index in tables]
    follow = all(_follow_each_other(parts[a], parts[b]) for a in tables for b in tables if names[a] != names[b])
    if len(set(names.values())) < 2 or not follow or not set.intersection(*stations):
        return parts
    words = [re.split(r"[-_ ]", name) for name in names.values()]
    name = "_".join(word for word in words[0] if all(word in other for other in words)) or names[tables[0]]
    warn(f"The tables {sorted(set(names.values()))} are taken to be parts of one record, {name!r}.")
    return [part.rename({names[index]: name}) if index in names else part for index, part in enumerate(parts)]


def open_record(names: Sequence[str], table: TableOptions) -> xr.Dataset:
    """Open files as one record, which they may divide in any way that their labels show."""
    parts = []
    for name in names:
        if name.startswith("example:"):
            parts.append(example(name.partition(":")[2]))
        else:
            parts += [part for path in paths_of(name) for part in _open(path, table)]
    return join_parts(_with_one_name(parts), table.time)


def _open_input(name: str, record: xr.Dataset, table: TableOptions) -> str | xr.Dataset:
    """Open a file or FILE::VARIABLE. A variable of the record stays a name."""
    if name in record.data_vars:
        return name
    file, _, variable = name.partition("::")
    try:
        ds = open_record([file], table._replace(time=None, columns=(variable,) if variable else (), is_input=True))
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"{name!r} is neither a file nor one of the variables {list(record.data_vars)}."
        ) from error
    if not variable:
        return ds
    if variable not in ds.data_vars:
        raise ValueError(f"{variable!r} is not in {file!r}, whose variables are {list(ds.data_vars)}.")
    describing = describing_others(ds) | {key for key in map(str, ds) if key.endswith(("_bnds", "_bounds"))}
    return ds.drop_vars(set(ds.data_vars) - describing - {variable})


def is_archive(given: str | xr.Dataset) -> bool:
    return not isinstance(given, str) and any(archive_names(v) and not is_reanalysis(v) for v in given.values())


def open_inputs(names: Sequence[str], record: xr.Dataset, table: TableOptions) -> list[str | xr.Dataset]:
    """Open inputs. Files of the same variables at other times, such as hindcasts and a forecast, are one."""
    found: list[str | xr.Dataset] = []
    for given in (_open_input(name, record, table) for name in names):
        for index, earlier in enumerate(found):
            if isinstance(earlier, str) or isinstance(given, str) or is_archive(earlier) != is_archive(given):
                continue
            if set(earlier.data_vars) == set(given.data_vars) and _follow_each_other(earlier, given):
                found[index] = join_parts([earlier, given])
                break
        else:
            found.append(given)
    return found


def open_regions(name: str, record: xr.Dataset, table: TableOptions) -> xr.DataArray:
    if name in record.variables:
        return record[name]
    path = None if "::" in name else paths_of(name)[0]
    if path is not None and _kind_of(path) == "table":
        places = [dim for dim in record.indexes if dim != find_time(record, table.time) and record.sizes[dim] > 1]
        if len(places) != 1 and "station" not in record.indexes:
            raise ValueError(f"{name!r} is a table of stations, and the record has none. Pass a mask on its grid.")
        return read_regions(path, record["station" if "station" in record.indexes else places[0]])
    ds = _open_input(name, xr.Dataset(), table)
    assert isinstance(ds, xr.Dataset)
    names = [key for key, field in ds.items() if field.size > 1 and key not in describing_others(ds)]
    names = [key for key in names if not str(key).endswith(("_bnds", "_bounds"))]
    if len(names) != 1:
        raise ValueError(f"{name!r} holds {names}. Say which has the regions, as in --regions {name}::NAME.")
    return ds[names[0]]
