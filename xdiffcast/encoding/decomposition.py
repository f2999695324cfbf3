"""Learning a variable's modes: its transform, its patterns and what they leave out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..core.series import lagged_products
from ..core.types import Array, warn
from ..reading.grid import Grid, find_coordinate, read_grid
from ..reading.record import FEWEST_STEPS
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from ..runtime import memory
from . import eof, fourier
from .basis import Basis
from .climate import Climate, seasons_seen
from .codec import FieldCodec, anomalies_of, project_block
from .mode_choice import ModeOptions, choose_modes, eofs_to_compute
from .survey import survey

_SINGLE_PRECISION_VALUES = 10**8


def grid_for(field: xr.DataArray, dims: Sequence[str], options: ModeOptions) -> Grid:
    grid = read_grid(field, dims, options.periodic if options.transform in ("auto", "fourier") else [])
    if options.transform == "fourier" and dims and not grid.periodic:
        longitude = find_coordinate(field, "longitude")
        forced = [str(longitude.dims[0])] if longitude is not None and longitude.ndim == 1 else list(dims)
        warn(
            f"{field.name!r} has no periodic dim, so transform='fourier' wraps {forced} round, joining its edges. "
            "Use transform='eof' for a regional grid, or name the periodic dims with periodic=[...]."
        )
        grid = read_grid(field, dims, forced)
    return grid


def full_basis(grid: Grid, varying: Array, transform: str) -> Basis:
    """Every wave of every row that varies, without patterns."""
    shape = grid.periodic_shape
    rows = varying.reshape(-1, math.prod(shape))
    if transform == "auto" and (rows.any(axis=1) != rows.all(axis=1)).any():
        shape, rows = (), varying[:, None]  # land, whether masked or held constant
    live = np.asarray(rows.any(axis=1))
    weights = np.broadcast_to(grid.area, grid.shape).reshape(rows.shape).mean(axis=1)[live]
    waves = len(fourier.waves(shape).real)
    wave, rank = np.arange(waves).repeat(len(weights)), np.tile(np.arange(len(weights)), waves)
    return Basis(shape, live, weights / (weights.sum() or 1), wave, rank, None, len(weights))


def _spectra(block: Block, climate: Climate, transform: Basis, dtype: str) -> Array:
    anomalies, gaps = anomalies_of(block, climate, dtype)
    anomalies[np.isnan(anomalies) | gaps[:, None]] = 0
    return transform.spectra(anomalies)


def _power(block: Block, climate: Climate, transform: Basis, dtype: str) -> Array:
    return (np.abs(_spectra(block, climate, transform, dtype)) ** 2).sum(axis=0, dtype=float).T.ravel()


def _covariance(
    block: Block, climate: Climate, transform: Basis, dtype: str, probe: Array | None
) -> tuple[Array, float]:
    spectra = _spectra(block, climate, transform, dtype) * np.sqrt(transform.weights).astype(dtype)[:, None]
    widths = 2 - fourier.waves(transform.shape).real
    return eof.covariance_times(spectra, probe), float((np.abs(spectra) ** 2).sum(axis=(0, 1), dtype=float) @ widths)


def _with_patterns(source: Source, climate: Climate, base: Basis, dtype: str, count: int) -> tuple[Basis, Array]:
    """Up to ``count`` EOFs to each wave, and each mode's share of the variance."""
    total = 0.0

    def multiply(probe: Array | None) -> Array:
        nonlocal total
        product, total = source.fold(_covariance, climate, base, dtype, probe, merge=add_each)
        return product

    real = fourier.waves(base.shape).real
    power, patterns = eof.leading_patterns(multiply, real, len(base.weights), count)
    patterns = (patterns / np.sqrt(base.weights)[:, None]).swapaxes(1, 2).reshape(power.size, -1)
    wave, rank = np.arange(len(real)).repeat(power.shape[1]), np.tile(np.arange(power.shape[1]), len(real))
    transform = replace(
        base,
        wave=wave,
        rank=rank,
        patterns=patterns.astype(np.result_type(dtype, "c8" if base.shape else "f4")),
    )
    return transform, power.ravel() * transform.widths / (total or 1)


def learn_basis(source: Source, climate: Climate, options: ModeOptions, steps: int, dtype: str) -> Basis:
    name = str(source.field.name)
    if options.transform == "fourier" and climate.masked.any():
        raise ValueError(
            f"{name!r} has {int(climate.masked.sum())} masked cells, and a Fourier transform needs none. "
            "Use transform='eof' or 'auto', or fill them."
        )
    transform = full_basis(source.grid, climate.varying, options.transform)
    if not len(transform):
        return transform
    if options.transform in ("auto", "eof") and len(transform.weights) > 1:
        transform, shares = _with_patterns(
            source, climate, transform, dtype, eofs_to_compute(transform, options, steps)
        )
    else:
        shares = source.fold(_power, climate, transform, dtype) * transform.importance
        shares /= shares.sum() or 1
    return transform.subset(choose_modes(transform, shares, options, steps, name))


def _project(block: Block, climate: Climate, transform: Basis, dtype: str) -> tuple[list[Array], Array, Array, Array]:
    """The columns; and for each cell the count, the sum of squares, and the part of that sum left out."""
    coefficients, anomalies, gaps = project_block(block, climate, transform, dtype)
    residual = anomalies - transform.synthesise(np.nan_to_num(coefficients))
    count = (~np.isnan(anomalies) & ~gaps[:, None]).sum(axis=0)
    squares = [np.nansum(part**2, axis=0, dtype=float) for part in (anomalies, residual)]
    return [transform.to_columns(coefficients).astype(float) * climate.unit], count, *squares  # type: ignore[return-value]


def precision_for(source: Source) -> str:
    return "float32" if source.field.size > _SINGLE_PRECISION_VALUES and source.field.dtype.itemsize <= 4 else "float64"


def decompose(source: Source, axis: TimeAxis, options: ModeOptions, noise: float | None) -> tuple[FieldCodec, Array]:
    """The variable, and its training columns (member, step, column)."""
    name, dtype = str(source.field.name), precision_for(source)
    found = survey(source, axis, options.seasonal, options.trend, least_share=0.5 * (options.transform != "none"))
    climate, steps = found.climate, int((found.present > 0).sum())
    if steps < FEWEST_STEPS:
        raise ValueError(
            f"{name!r} has data at {steps} steps, and a fit needs at least {FEWEST_STEPS}. "
            "Use a longer record, or leave it out with variables=."
        )
    for remark in found.remarks:
        warn(remark)
    transform = learn_basis(source, climate, options, steps, dtype)
    if (size := 32 * len(found.present) * int(transform.widths.sum())) > memory.process_bytes():
        raise ValueError(
            f"The {len(transform)} modes of {name!r} would need {size / 1e9:.0f} GB to fit. "
            "Keep fewer, as in transform='eof', modes=50."
        )
    pieces, count, squares, leftover = source.fold(_project, climate, transform, dtype, merge=add_each)
    columns = np.concatenate(pieces)

    area = np.broadcast_to(source.grid.area, source.grid.shape).ravel()
    counted = transform.live.repeat(math.prod(transform.shape))
    variance = (
        float(np.average((squares / np.maximum(count, 1))[counted], weights=area[counted])) if counted.any() else 0.0
    )
    coefficients = transform.from_columns(columns / climate.unit)
    shares = np.nanmean(np.abs(coefficients) ** 2, axis=0) * transform.importance / (variance or 1)

    # The weakest modes kept are the best guide to how fast those left out change.
    sums, _ = lagged_products(coefficients[:, np.argsort(shares)[:3]], 1) if len(transform) else (np.zeros((2, 1)), 0)
    persistence = float(np.clip(sums[1].real.sum() / (sums[0].real.sum() or 1), 0, 0.99))
    leftover = leftover / np.maximum(count, 1)
    if transform.patterns is not None:
        # Patterns fit the record that they came from better than they will fit new data.
        independent = steps * (1 - persistence**2) / (1 + persistence**2)
        leftover /= (1 - min(0.5, len(transform) / len(np.unique(transform.wave)) / independent)) ** 2
    if noise:
        kept = transform.field_variance(transform.column_noise[None])[0]
        leftover = np.maximum(leftover - noise / climate.unit**2 * (1 - kept), 0)
    leftover[leftover < 1e-12 * variance] = 0

    seen = seasons_seen(axis, source.steps[(found.present > 0).reshape(-1, len(source.steps)).any(axis=0)])
    variable = FieldCodec(
        name,
        source.grid,
        climate,
        transform,
        dtype,
        noise,
        shares,
        variance,
        leftover.astype(np.float32),
        persistence,
        seen,
    )
    return variable, columns.reshape(len(source.members), len(source.steps), -1)
