"""Fields as mode coefficients and back."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.types import Array, warn
from ..reading.grid import Grid
from ..reading.layout import read_layout
from ..reading.screening import Screen
from ..reading.source import Source, block_rows, read_block
from ..reading.stamps import find_time
from ..reading.structure import choose_variables, merge_dims, promote_coordinates
from ..reading.time_axis import TimeAxis
from ..reading.unwrapping import as_dataset, unpacked
from ..runtime import arrays
from ..storage.packing import BUFFERS, pack, unpack
from ..transforms.basis import Basis
from ..transforms.decomposition import full_basis, grid_for, learn_basis
from ..transforms.mode_choice import ModeOptions, choose_modes
from ..transforms.survey import survey

BASIS = "diffcast_basis"
_FORECAST_DIMS = ("init", "lead", "member")


def _rows(field: xr.DataArray, samples: Sequence[str], trailing: Sequence[str]) -> Any:
    """Give the data with all sample dims as one leading axis."""
    data = field.transpose(*samples, *trailing).data
    return data.reshape((-1, *data.shape[len(samples) :]))


def _to_coefficients(raw: Array, grid: Grid, transform: Basis, mean: Array, screen: Screen) -> Array:
    """Turn raw fields (row, *grid) into coefficients (row, mode)."""
    values = read_block(raw, np.zeros(len(raw), int), grid, screen).values
    anomalies = np.where(np.isnan(mean), 0, values - mean)
    gaps = np.asarray(np.isnan(values).all(axis=1))
    if transform.patterns is None:
        if transform.shape and np.isnan(anomalies[~gaps]).any():
            raise ValueError(
                f"{np.isnan(anomalies[~gaps]).sum()} values are missing, and a Fourier transform needs none. "
                "Use transform='eof', or fill them."
            )
        return transform.project(anomalies)
    return np.where(gaps[:, None], np.nan, transform.project_with_holes(anomalies))


def _to_field(coefficients: Array, grid: Grid, transform: Basis, mean: Array) -> Array:
    coefficients = coefficients.astype(complex) if transform.shape else coefficients.real.astype(float)
    return grid.restore(transform.synthesise(coefficients) + mean)


def _needs_eofs(field: xr.DataArray, grid: Grid, options: ModeOptions, has_time: bool) -> bool:
    """Say whether Fourier modes alone will not do, since some dim is not periodic or there is land."""
    if options.transform in ("fourier", "none") or not grid.dims:
        return False
    if not grid.periodic or not has_time:
        return not grid.periodic
    if grid.cells > math.prod(grid.periodic_shape):
        return True
    # A ring or a torus, which needs them only if it has land. Finding that out would compute a lazy field.
    return field.chunks is None and bool((field.isnull().any(grid.dims) != field.isnull().all(grid.dims)).any())


def _learn(
    field: xr.DataArray, samples: list[str], grid: Grid, options: ModeOptions, has_time: bool
) -> tuple[Basis, Array]:
    """Find the transform, and the mean (cell,) that is taken out before it."""
    eofs = _needs_eofs(field, grid, options, has_time)
    no_mean = np.zeros(grid.cells)
    if eofs and not has_time:
        raise ValueError(
            f"EOFs are learnt over time, and none of the dims {field.dims} of {field.name!r} is time. "
            "Name it with time=, or name periodic dims with periodic=."
        )
    if not eofs and not isinstance(options.modes, Real):
        transform = full_basis(grid, np.ones(grid.cells, bool), "fourier")
        return transform.subset(choose_modes(transform, None, options, 0, str(field.name))), no_mean

    data = _rows(field, samples, grid.dims)
    source = Source(xr.DataArray(data, name=field.name, attrs=field.attrs), grid, np.arange(len(data)))
    found = survey(source, TimeAxis("numeric", "numeric", 0, 1), False, False, least_share=0.5 * eofs)
    for remark in found.remarks:
        warn(remark)
    if eofs:
        return learn_basis(source, found.climate, options, len(data), "float64")[0], found.climate.coefficients[0]
    # Modes are ranked by their variance about the mean, but the mean stays in the coefficients.
    mean = np.nan_to_num(found.climate.coefficients)
    climate = replace(found.climate, coefficients=mean, varying=np.ones(grid.cells, bool))
    return learn_basis(source, climate, replace(options, transform="fourier"), len(data), "float64")[0], no_mean


class _Identity(NamedTuple):
    """What makes a mode of one variable the same as a mode of another."""

    wavenumber: tuple[tuple[str, int], ...]
    rank: int


def _identities(grid: Grid, transform: Basis) -> list[_Identity]:
    waves = (tuple(zip(grid.periodic, numbers)) for numbers in transform.wavenumbers.tolist())
    return [_Identity(wave, rank) for wave, rank in zip(waves, transform.rank.tolist())]


def _mode_axis(bases: dict[str, Any]) -> dict[str, Any]:
    """Label the mode axis that the variables share. Each basis gets its labels on it."""
    identities = {name: _identities(basis["grid"], basis["transform"]) for name, basis in bases.items()}
    labels: dict[_Identity, int] = {}
    for name, basis in bases.items():
        labels = dict(zip(identities[name], basis["transform"].labels.tolist())) | labels
    if len(set(labels.values())) < len(labels):  # the variables' own numbers collide
        labels = {mode: number for number, mode in enumerate(sorted(labels, key=labels.__getitem__))}
    for name, basis in bases.items():
        basis["labels"] = np.array([labels[mode] for mode in identities[name]], int)

    modes = sorted(labels, key=labels.__getitem__)
    coords: dict[str, Any] = {"mode": np.array([labels[mode] for mode in modes], int)}
    for dim in dict.fromkeys(dim for mode in modes for dim, _ in mode.wavenumber):
        coords[f"wavenumber_{dim}"] = "mode", [dict(mode.wavenumber).get(dim, 0) for mode in modes]
    if any(mode.rank for mode in modes):
        coords["rank"] = "mode", [mode.rank for mode in modes]
    return coords


def to_modes(data: Any, options: ModeOptions, time: str | None, variables: str | Sequence[str] | None) -> Any:
    """Make the result of ``ds.diffcast.to_modes``, which carries all that ``from_modes`` needs."""
    ds = merge_dims(as_dataset(data))
    time = None if time is None and "lead" in ds.dims else find_time(ds, time)
    ds = promote_coordinates(ds, time)
    ds = ds.drop_vars([f"{name}_std" for name in ds.data_vars if f"{name}_std" in ds and variables is None])
    names = choose_variables(ds, [time] if time else [], variables)
    if "mode" in ds.dims:
        raise ValueError("The name 'mode' is needed for the result. Use ds.rename(mode='...').")
    sample_dims = [str(dim) for dim in ds.dims if dim == time or dim in _FORECAST_DIMS]
    fields = {name: unpacked(ds[name]) for name in names}
    layout = read_layout(ds, fields, time or "", sample_dims)
    spanned = {dim for sizes in layout.sizes.values() for dim in sizes}
    options.check_periodic(spanned)
    layout.coords = {name: coord for name, coord in layout.coords.items() if coord.ndim}

    bases: dict[str, Any] = {}
    coefficients = {}
    for name in names:
        field = fields[name]
        grid = grid_for(fields[name], list(layout.sizes[name]), options)
        samples = [str(dim) for dim in field.dims if dim in sample_dims]
        transform, mean = _learn(field, samples, grid, options, time is not None)
        encode = partial(
            _to_coefficients, grid=grid, transform=transform, mean=mean, screen=Screen().told(field.name, field.attrs)
        )
        rows = _rows(field, samples, grid.dims)
        dtype = complex if transform.shape else float
        values = arrays.map_rows(encode, rows, block_rows(grid.cells), [len(transform)], dtype)
        values = values.reshape((*(field.sizes[dim] for dim in samples), len(transform)))
        coefficients[name] = xr.DataArray(values, dims=[*samples, "mode"], attrs=layout.attrs[name])
        bases[name] = {"grid": grid, "transform": transform, "mean": mean, "dims": list(field.dims)}

    kept = {name: coord for name, coord in ds.coords.items() if not set(coord.dims) & spanned}
    result = xr.Dataset(coords=kept | _mode_axis(bases), attrs=ds.attrs)
    for name, values in coefficients.items():
        result[name] = values.assign_coords(mode=bases[name]["labels"]).reindex(
            mode=result["mode"].values, fill_value=0
        )
    # A scalar coordinate survives arithmetic, selection and files, and a DataArray can carry it too.
    manifest, buffers = pack({"layout": layout, "bases": bases})
    result.coords[BASIS] = xr.Variable((), 0, {"manifest": manifest, **{k: v for k, v in buffers.items() if v.size}})
    return result[names[0]] if isinstance(data, xr.DataArray) else result


def from_modes(data: Any) -> Any:
    """Make the result of ``ds.diffcast.from_modes``."""
    ds = as_dataset(data)
    if BASIS not in ds.coords or "mode" not in ds.coords:
        raise ValueError(f"from_modes needs the 'mode' and {BASIS!r} coordinates that to_modes leaves. Keep them.")
    attrs = ds[BASIS].attrs
    stored = unpack(attrs["manifest"], {name: np.atleast_1d(attrs.get(name, [])) for name in BUFFERS})
    layout = stored["layout"]
    bases = stored["bases"]
    ds = ds.drop_vars(BASIS)
    ds = ds if "mode" in ds.dims else ds.expand_dims("mode")
    kept = {
        name: coord
        for name, coord in ds.coords.items()
        if "mode" not in coord.dims and name != "rank" and not str(name).startswith("wavenumber_")
    }
    result = xr.Dataset(coords=kept, attrs=ds.attrs)
    for name, coefficients in ds.data_vars.items():
        if name not in bases and len(bases) > 1:
            raise ValueError(f"{name!r} is not one of the variables that to_modes saw: {list(bases)}. Rename it.")
        basis = bases.get(name) or next(iter(bases.values()))
        grid = basis["grid"]
        samples = [str(dim) for dim in coefficients.dims if dim != "mode"]
        chosen = coefficients.reindex(mode=basis["labels"], fill_value=0)
        decode = partial(_to_field, grid=grid, transform=basis["transform"], mean=basis["mean"])
        values = arrays.map_rows(decode, _rows(chosen, samples, ["mode"]), block_rows(grid.cells), grid.sizes, float)
        field = xr.Variable(
            [*samples, *grid.dims],
            values.reshape((*(ds.sizes[d] for d in samples), *grid.sizes)),
            coefficients.attrs,
        )
        result[name] = field.transpose(..., *basis["dims"], missing_dims="ignore")
    result = result.assign_coords({n: c for n, c in layout.coords.items() if set(c.dims) <= set(result.dims)})
    return result[next(iter(ds.data_vars))] if isinstance(data, xr.DataArray) else result
