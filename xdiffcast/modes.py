"""Fields as mode coefficients and back."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from . import parallel
from .core.types import Array, warn
from .fields import record as records
from .fields.climate import Climate, Cycles
from .fields.decomposition import full_transform, grid_for, learn_transform
from .fields.grid import Grid
from .fields.mode_choice import ModeOptions, choose_modes
from .fields.screening import declared_fills
from .fields.source import Source, block_rows, read_block
from .fields.survey import survey
from .fields.time_axis import TimeAxis
from .fields.transform import Transform
from .packing import BUFFERS, pack, unpack

BASIS = "diffcast_basis"
_FORECAST_DIMS = ("init", "lead", "member")


def _rows(field: xr.DataArray, samples: Sequence[str], trailing: Sequence[str]) -> Any:
    """The data with all sample dims as one leading axis."""
    data = field.transpose(*samples, *trailing).data
    return data.reshape((-1, *data.shape[len(samples) :]))


def _to_coefficients(raw: Array, grid: Grid, transform: Transform, mean: Array, fills: list[float]) -> Array:
    values = read_block(raw, np.zeros(len(raw), int), grid, fills).values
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


def _to_field(coefficients: Array, grid: Grid, transform: Transform, mean: Array) -> Array:
    coefficients = coefficients.astype(complex) if transform.shape else coefficients.real.astype(float)
    return grid.restore(transform.synthesise(coefficients) + mean)


def _learn(
    field: xr.DataArray, samples: list[str], grid: Grid, options: ModeOptions, has_time: bool
) -> tuple[Transform, Array]:
    """The transform, and the mean that is taken out before it."""
    rows = grid.cells // math.prod(grid.periodic_shape)
    plain = options.transform in ("fourier", "none") or not grid.dims or (grid.periodic and (rows == 1 or not has_time))
    if plain and options.transform == "auto" and field.chunks is None and grid.periodic and has_time:
        missing = field.isnull()
        plain = not (missing.any(grid.dims) != missing.all(grid.dims)).any()
    if plain and not isinstance(options.modes, Real):
        transform = full_transform(grid, np.ones(grid.cells, bool), "fourier")
        return transform.subset(choose_modes(transform, None, options, 0, str(field.name))), np.zeros(grid.cells)
    if not plain and not has_time:
        raise ValueError(
            f"EOFs are learnt over time, and none of the dims {field.dims} of {field.name!r} is time. "
            "Name it with time=, or name periodic dims with periodic=."
        )
    data = _rows(field, samples, grid.dims)
    source = Source(xr.DataArray(data, name=field.name, attrs=field.attrs), grid, np.arange(len(data)))
    if plain:
        nowhere, still = np.zeros(grid.cells, bool), Cycles(np.empty(0), np.empty(0))
        found = survey(source, TimeAxis("numeric", "numeric", 0, 1), False, False, least_share=0)
        # Modes are ranked by their variance about the mean, but the mean stays in the coefficients.
        climate = Climate(
            still, np.nan_to_num(found.climate.coefficients), ~nowhere, nowhere, nowhere, found.climate.unit
        )
        options = ModeOptions("fourier", options.periodic, options.modes, complete=True)
        return learn_transform(source, climate, options, len(data), "float64"), np.zeros(grid.cells)
    found = survey(source, TimeAxis("numeric", "numeric", 0, 1), False, False)
    for remark in found.remarks:
        warn(remark)
    return learn_transform(source, found.climate, options, len(data), "float64"), found.climate.coefficients[0]


def to_modes(data: Any, options: ModeOptions, time: str | None, variables: str | Sequence[str] | None) -> Any:
    ds = records.as_dataset(data)
    time = None if time is None and "lead" in ds.dims else records.find_time(ds, time)
    ds = records.promote_coordinates(ds, time)
    ds = ds.drop_vars([f"{name}_std" for name in ds.data_vars if f"{name}_std" in ds and variables is None])
    names = records.choose_variables(ds, [time] if time else [], variables)
    if "mode" in ds.dims:
        raise ValueError("The name 'mode' is needed for the result. Use ds.rename(mode='...').")
    sample_dims = [str(dim) for dim in ds.dims if dim == time or dim in _FORECAST_DIMS]
    layout = records.read_layout(ds, names, time or "", sample_dims)
    spanned = {dim for sizes in layout.sizes.values() for dim in sizes}
    options.check_periodic(spanned)
    layout.coords = {name: coord for name, coord in layout.coords.items() if coord.ndim}

    bases: dict[str, Any] = {}
    labels: dict[Any, int] = {}
    parts = {}
    for name in names:
        field, grid = ds[name], grid_for(ds[name], list(layout.sizes[name]), options)
        samples = [str(dim) for dim in field.dims if dim in sample_dims]
        transform, mean = _learn(field, samples, grid, options, time is not None)
        encode = partial(_to_coefficients, grid=grid, transform=transform, mean=mean, fills=declared_fills(field.attrs))
        dtype = complex if transform.shape else float
        values = parallel.map_rows(
            encode, _rows(field, samples, grid.dims), block_rows(grid.cells), [len(transform)], dtype
        )
        values = values.reshape((*(field.sizes[dim] for dim in samples), len(transform)))
        keys = [(tuple(k), rank) for k, rank in zip(transform.wavenumbers.tolist(), transform.rank.tolist())]
        for (wave, rank), label in zip(keys, transform.labels.tolist()):
            labels.setdefault((tuple(zip(grid.periodic, wave)), rank), label)
        parts[name] = (
            xr.Variable([*samples, "mode"], values, layout.attrs[name]),
            [(tuple(zip(grid.periodic, w)), r) for w, r in keys],
        )
        bases[name] = {"grid": grid, "transform": transform, "mean": mean, "dims": list(field.dims)}

    # Variables share one mode axis; where their own numbers would collide, the modes are renumbered.
    if len(set(labels.values())) < len(labels):
        labels = {key: number for number, key in enumerate(labels)}
    order = sorted(labels, key=labels.__getitem__)
    result = xr.Dataset(coords={n: c for n, c in ds.coords.items() if not set(c.dims) & spanned}, attrs=ds.attrs)
    result.coords["mode"] = np.array([labels[key] for key in order], int)
    for name, (variable, own) in parts.items():
        bases[name]["labels"] = np.array([labels[key] for key in own], int)
        result[name] = xr.DataArray(variable, {"mode": bases[name]["labels"]}).reindex(
            mode=result["mode"], fill_value=0
        )
    for dim in dict.fromkeys(dim for wave, _ in order for dim, _ in wave):
        result.coords[f"wavenumber_{dim}"] = "mode", [dict(wave).get(dim, 0) for wave, _ in order]
    if any(rank for _, rank in order):
        result.coords["rank"] = "mode", [rank for _, rank in order]
    manifest, buffers = pack({"layout": layout, "bases": bases})
    result.coords[BASIS] = xr.Variable((), 0, {"manifest": manifest, **{k: v for k, v in buffers.items() if v.size}})
    return result[names[0]] if isinstance(data, xr.DataArray) else result


def from_modes(data: Any) -> Any:
    ds = records.as_dataset(data)
    if BASIS not in ds.coords or "mode" not in ds.coords:
        raise ValueError(f"from_modes needs the 'mode' and {BASIS!r} coordinates that to_modes leaves. Keep them.")
    attrs = ds[BASIS].attrs
    stored = unpack(attrs["manifest"], {name: np.atleast_1d(attrs.get(name, [])) for name in BUFFERS})
    layout, bases = stored["layout"], stored["bases"]
    ds = ds.drop_vars(BASIS)
    ds = ds if "mode" in ds.dims else ds.expand_dims("mode")
    result = xr.Dataset(
        coords={
            n: c
            for n, c in ds.coords.items()
            if "mode" not in c.dims and n != "rank" and not str(n).startswith("wavenumber_")
        },
        attrs=ds.attrs,
    )
    for name, coefficients in ds.data_vars.items():
        if name not in bases and len(bases) > 1:
            raise ValueError(f"{name!r} is not one of the variables that to_modes saw: {list(bases)}. Rename it.")
        basis = bases.get(name) or next(iter(bases.values()))
        grid, samples = basis["grid"], [str(dim) for dim in coefficients.dims if dim != "mode"]
        chosen = coefficients.reindex(mode=basis["labels"], fill_value=0)
        decode = partial(_to_field, grid=grid, transform=basis["transform"], mean=basis["mean"])
        values = parallel.map_rows(decode, _rows(chosen, samples, ["mode"]), block_rows(grid.cells), grid.sizes, float)
        field = xr.Variable(
            [*samples, *grid.dims],
            values.reshape((*(ds.sizes[d] for d in samples), *grid.sizes)),
            coefficients.attrs,
        )
        result[name] = field.transpose(..., *basis["dims"], missing_dims="ignore")
    result = result.assign_coords({n: c for n, c in layout.coords.items() if set(c.dims) <= set(result.dims)})
    return result[next(iter(ds.data_vars))] if isinstance(data, xr.DataArray) else result
