"""Learning a variable's preprocessor: its climatology, how to fill its holes, and its modes.

The modes are Fourier waves along the periodic dims, and area-weighted EOFs across the rest. A record of over 100
million values has them chosen on every few steps. On a globe, the default seeks them only in the 12 longest waves and
in the 12 others that are strongest in the first steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr

from ..core.arithmetic import blocks, evenly, has_nan, ratio
from ..core.seasons import NEARLY_TWO, season_bins
from ..core.types import Array, warn
from ..reading.coordinates import find_coordinate
from ..reading.grid import Grid, read_grid
from ..reading.phases import PHASE
from ..reading.record import fewest_steps
from ..reading.source import BLOCKS_TOGETHER, Block, Source, add_each, joined_runs
from ..reading.time_axis import TimeAxis
from ..runtime import memory, parallel
from ..stats.splits import LONGEST_LEAD
from . import eof, fourier
from .basis import Basis
from .climate_fit import ClimateFit
from .climatology import Climate, seasons_seen
from .forced import ForcedTerms
from .holes import (
    MOST_BINS,
    MOST_CELLS,
    MOST_MISSING,
    MOST_MISSING_IF_SCATTERED,
    Coverage,
    Infill,
    learn_infill,
    pair_sums,
)
from .mode_choice import ModeOptions, above_noise, choose_modes, eofs_to_compute
from .noise_level import noise_variance
from .preprocessor import Preprocessor, gaps_in

# A record of more values is transformed in single precision, and its modes are chosen on so many of its steps.
_VERY_LARGE = 10**8
_STEPS_FOR_MODES = 1500
# The default's hundred modes lie in so many waves, if there are so many rows. So many steps show which those are.
_STRONG_WAVES = 24
_MANY_ROWS = 100
_SCREENED_STEPS = 16
# In a piece of the record from which EOFs are found. Each wave's own work is large, so waves are cut finer.
_PIECE_VALUES = 2**22
# The noise is the same at every cell, so a few dozen fix it to within a few per cent.
_NOISE_CELLS = 40
# Ratios of ranges: from which gauges are scaled, and beyond which single precision could not hold them.
_UNLIKE = 8
_FAINTEST = 1e-5


def grid_for(field: xr.DataArray, dims: Sequence[str], options: ModeOptions) -> Grid:
    """Read a field's grid, with the dims periodic that the options and the coordinates make so."""
    if PHASE in dims:
        return read_grid(field, dims, [PHASE])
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
    """Make the basis of every wave in every row that varies, without patterns."""
    shape = grid.periodic_shape
    rows = varying.reshape(-1, math.prod(shape))
    if transform == "auto" and (rows.any(axis=1) != rows.all(axis=1)).any():
        shape = ()
        rows = varying[:, None]  # land, whether masked or held constant
    live = np.asarray(rows.any(axis=1))
    weights = grid.cell_weights.reshape(rows.shape).mean(axis=1)[live]
    waves = len(fourier.waves(shape).real)
    wave = np.arange(waves).repeat(len(weights))
    rank = np.tile(np.arange(len(weights)), waves)
    return Basis(shape, live, weights / (weights.sum() or 1), wave, rank, None, len(weights))


def _most_missing(grid: Grid, climate: Climate) -> float:
    scattered = grid.is_network or (climate.varying.any() and climate.gappy[climate.varying].all())
    return MOST_MISSING_IF_SCATTERED if scattered else MOST_MISSING


@dataclass
class _Anomalies:
    """The step from a block to anomalies without holes, before there are modes to fill them from."""

    climate: Climate
    dtype: str
    infill: Infill | None
    most_missing: float

    def __call__(self, block: Block) -> Array:
        anomalies = self.climate.anomalies(block.values, block.steps, self.dtype)
        if has_nan(anomalies):
            anomalies[gaps_in(anomalies, self.climate, self.most_missing)] = 0
            anomalies = anomalies if self.infill is None else self.infill.fill(anomalies)
            anomalies[np.isnan(anomalies)] = 0
        anomalies *= self.climate.varying
        return anomalies


def _power(block: Block, anomalies: _Anomalies, basis: Basis) -> Array:
    return (np.abs(basis.spectra(anomalies(block))) ** 2).sum(axis=0, dtype=float).T.ravel()


def _weighted_spectra(block: Block, anomalies: _Anomalies, basis: Basis, waves: Array) -> tuple[Array, float]:
    """Give the spectra (step, row, wave) of the ``waves``, and the whole field's weighted sum of squares."""
    fields = anomalies(block)
    by_row = fields.reshape(len(fields), len(basis.live), -1)
    total = float(np.einsum("trp,trp->r", by_row, by_row, dtype=float)[basis.live] @ basis.weights) / by_row.shape[2]
    return basis.spectra(fields, waves) * np.sqrt(basis.weights).astype(anomalies.dtype)[:, None], total


def _covariance(block: Block, anomalies: _Anomalies, basis: Basis, waves: Array) -> tuple[Array, float]:
    spectra, total = _weighted_spectra(block, anomalies, basis, waves)
    return eof.covariance(spectra), total


def _into_pieces(block: Block, anomalies: _Anomalies, basis: Basis, waves: Array, cuts: list[Any]) -> list[Any]:
    """Give each cut (wave, row, step) of the spectra, and last the sum of squares."""
    spectra, total = _weighted_spectra(block, anomalies, basis, waves)
    return [*(spectra.T[cut].copy() for cut in cuts), total]


def _joined_in_time(*runs: tuple[Array, ...]) -> Array:
    return joined_runs(runs, axis=2)


def _joined_waves(totals: list[tuple[float, ...]], *parts: tuple[Array, Array]) -> tuple[Array, Array, float]:
    power, patterns = map(np.concatenate, zip(*parts))
    return power, patterns, sum(chain(*totals))


def _randomised(source: Source, anomalies: _Anomalies, basis: Basis, waves: Array, count: int) -> Any:
    """Find the EOFs from groups of waves and bands of rows, which one pass leaves with the workers."""
    call = parallel.caller(source.lazy)[0]
    real = fourier.waves(basis.shape).real[waves]
    steps = len(source.steps) * len(source.members)
    rows = len(basis.weights)
    groups = list(blocks(len(waves), max(_PIECE_VALUES // 4 // (steps * rows), 1)))
    bands = list(blocks(rows, max(_PIECE_VALUES // steps, 1)))
    cuts = list(product(groups, bands))
    # The fewer waves are kept, the smaller a block's spectra are.
    together = BLOCKS_TOGETHER * max(math.prod(basis.shape) // (4 * len(waves)), 1)
    parts = source.by_part(_into_pieces, len(cuts) + 1, anomalies, basis, waves, cuts, together=together)
    *pieces, totals = zip(*parts)
    found = []
    for group in groups:
        joined = [call(_joined_in_time, *pieces.pop(0)) for _ in bands]
        found.append(eof.of_bands(call, joined, steps, real[group], count))
    whole = call(_joined_waves, list(totals), *found)
    return parallel.read(whole, f"finding the modes of {source.field.name}", source.progress) if source.lazy else whole


def _strong_waves(source: Source, anomalies: _Anomalies, basis: Basis) -> Array:
    """Pick the waves in which the default's modes can lie, as the first steps show them."""
    count = min(len(source.steps), _SCREENED_STEPS)
    power = _power(source.run(0, count), anomalies, basis) * basis.importance
    by_wave = power.reshape(-1, len(basis.weights)).sum(axis=1)
    # The longest waves are slow, and a few steps may not show them.
    by_wave[: _STRONG_WAVES // 2] = np.inf
    return np.sort(np.argsort(-by_wave, kind="stable")[:_STRONG_WAVES])


def _with_patterns(
    source: Source, anomalies: _Anomalies, base: Basis, count: int, is_default: bool
) -> tuple[Basis, Array, float]:
    """Find up to ``count`` EOFs to each wave, with their shares of the variance and the total sum of squares."""
    waves = np.unique(base.wave)
    rows = len(base.weights)
    if is_default and len(base.shape) == 1 and len(waves) > _STRONG_WAVES and rows >= _MANY_ROWS:
        waves = _strong_waves(source, anomalies, base)
    if eof.is_dense(len(waves), rows):
        sums, total = source.fold(_covariance, anomalies, base, waves, merge=add_each)
        power, patterns = eof.of_covariance(sums, fourier.waves(base.shape).real[waves], count)
    else:
        power, patterns, total = _randomised(source, anomalies, base, waves, count)
    patterns = (patterns / np.sqrt(base.weights)[:, None]).swapaxes(1, 2).reshape(power.size, -1)
    wave = waves.repeat(power.shape[1])
    rank = np.tile(np.arange(power.shape[1]), len(waves))
    basis = replace(
        base,
        wave=wave,
        rank=rank,
        patterns=patterns.astype(np.result_type(anomalies.dtype, "c8" if base.shape else "f4")),
    )
    return basis, power.ravel() * basis.widths / (total or 1), total


def learn_basis(
    source: Source,
    climate: Climate,
    options: ModeOptions,
    steps: int,
    dtype: str,
    infill: Infill | None = None,
    noise: float | None = None,
) -> tuple[Basis, Array]:
    """Find the modes to keep, and each one's share of the variance."""
    name = str(source.field.name)
    anomalies = _Anomalies(climate, dtype, infill, _most_missing(source.grid, climate))
    if options.transform == "fourier" and climate.masked.any():
        raise ValueError(
            f"{name!r} has {int(climate.masked.sum())} masked cells, and a Fourier transform needs none. "
            "Use transform='eof' or 'auto', or fill them."
        )
    basis = full_basis(source.grid, climate.varying, options.transform)
    if not len(basis):
        return basis, np.zeros(0)
    if source.field.size > _VERY_LARGE:
        source = source.thinned(_STEPS_FOR_MODES)
    if options.transform in ("auto", "eof") and len(basis.weights) > 1:
        is_default = options.modes is None and not options.complete
        basis, shares, total = _with_patterns(
            source, anomalies, basis, eofs_to_compute(basis, options, steps), is_default
        )
        if noise and total and options.modes is None:
            rows = min(steps, len(source.steps) * len(source.members))
            shares *= above_noise(basis, shares * total / rows, noise / climate.unit**2, rows)
    else:
        shares = source.fold(_power, anomalies, basis) * basis.importance
        shares /= shares.sum() or 1
    kept = choose_modes(basis, shares, options, steps, name)
    return basis.subset(kept), shares[kept]


def _hole_sums(block: Block, climate: Climate, periods: list[float], with_pairs: bool) -> tuple[Any, ...]:
    counts = []
    for period in periods:
        count = min(MOST_BINS, round(period))
        bins = np.arange(count)[:, None] == season_bins(block.steps, period, count)
        counts.append(bins.astype(np.float32) @ np.isfinite(block.values).astype(np.float32))
    if not with_pairs:
        return 0, *counts
    anomalies = climate.anomalies(block.values, block.steps, "float64")
    return pair_sums(anomalies[:, climate.varying]), *counts


def _learn_holes(
    source: Source, climate: Climate, axis: TimeAxis, transform: str
) -> tuple[Infill | None, list[Coverage]]:
    """Learn how to estimate a missing cell from the others, and which seasons each cell was seen in."""
    grid = source.grid
    gappy = (climate.gappy & climate.varying).any()
    live = np.flatnonzero(climate.varying)
    with_pairs = (
        transform != "none" and not grid.periodic and 1 < len(live) <= MOST_CELLS and bool(gappy or grid.is_network)
    )
    periods = [
        p
        for p in (axis.steps_per_year, axis.steps_per_day)
        if gappy and p and NEARLY_TWO < p < np.ptp(source.steps) / NEARLY_TWO
    ]
    if not (periods or with_pairs):
        return None, []
    pairs, *counts = source.fold(_hole_sums, climate, periods, with_pairs, merge=add_each)
    # Seasons that no cell was seen in are the whole record's, and are known more finely.
    tables = [(count > 0) | ~count.any(axis=1, keepdims=True) | ~climate.varying for count in counts]
    coverage = [Coverage(period, seen) for period, seen in zip(periods, tables) if not seen.all()]
    return (learn_infill(pairs, live) if with_pairs else None), coverage


def _some_cells(block: Block, climate: Climate, cells: Array) -> list[Array]:
    return [climate.anomalies(block.values, block.steps, "float64")[:, cells]]


def _estimate_noise(source: Source, climate: Climate) -> float:
    """Estimate the noise variance from a cluster of neighbouring cells and from some all over the grid."""
    live = np.flatnonzero(climate.varying)
    cells = np.union1d(live[evenly(len(live), _NOISE_CELLS)], live[len(live) // 2 :][: _NOISE_CELLS // 2])
    values = np.concatenate(source.fold(_some_cells, climate, cells))
    members = len(source.members)
    intervals = np.tile(np.diff(source.steps, prepend=-LONGEST_LEAD), members)
    rows = np.minimum(intervals, LONGEST_LEAD).cumsum() - LONGEST_LEAD
    series = np.full((rows[-1] + 1, len(cells)), np.nan)
    series[rows] = values
    return noise_variance(series) * climate.unit**2


def _scaled_by_range(grid: Grid, ranges: Array) -> Grid:
    """Weigh gauges or levels of unlike size alike, or the EOFs would serve just the largest."""
    if not grid.is_network:
        if set(grid.level_dims) & set(grid.periodic):
            return grid
        by_level = ranges[grid.levels]
        ranges = np.empty_like(ranges)
        ranges[grid.levels] = ratio(by_level.sum(axis=1), np.count_nonzero(by_level, axis=1), 0)[:, None]
    live = ranges[ranges > 0]
    if not live.size or live.max() < _UNLIKE * live.min():
        return grid
    weights = 1 / np.maximum(np.where(ranges > 0, ranges, live.max()), _FAINTEST * live.max()) ** 2
    return replace(grid, emphasis=weights / weights.mean())


def precision_for(source: Source) -> str:
    return "float32" if source.field.size > _VERY_LARGE and source.field.dtype.itemsize <= 4 else "float64"


def learn_preprocessor(
    source: Source,
    axis: TimeAxis,
    options: ModeOptions,
    noise: Any,
    limits: Any,
    space: float | None = None,
    drivers: ForcedTerms | None = None,
    borrow: Callable[[Grid, Array], Basis] | None = None,
) -> tuple[Preprocessor, Array]:
    """Learn the preprocessor, as yet without its variance, and say which steps of the record have data.

    ``borrow`` gives another model's modes, for a grid and the cells of it that vary.
    """
    name = str(source.field.name)
    dtype = precision_for(source)
    is_complex = PHASE in source.grid.dims
    if is_complex:  # each series is a mode, and each of its parts has half of the noise
        options = replace(options, transform="fourier")
        limits = None
        noise = noise if noise in (None, "auto") else noise / 2
    fit = ClimateFit(source, axis, options, drivers)
    first = fit.first_survey()
    if noise == "auto":
        noise = _estimate_noise(fit.source, first.climate)
    screen = replace(fit.source.screen, seen=first.span)
    found, transform = fit.finish(first, limits, bool(noise), space)
    source = fit.source
    climate = found.climate
    steps = int((found.present > 0).sum())
    if options.automatic and not noise:
        source = replace(source, grid=_scaled_by_range(source.grid, found.ranges))
    needed = fewest_steps(axis)
    if steps < needed:
        raise ValueError(
            f"{name!r} has data at {steps} steps, and a fit needs at least {needed}. "
            "Use a longer record, or leave it out with variables=."
        )
    for remark in found.remarks:
        warn(remark)
    infill, coverage = _learn_holes(source, climate, axis, options.transform)
    if borrow is None:
        basis, shares = learn_basis(source, climate, options, steps, dtype, infill, noise)
    else:
        basis = borrow(source.grid, climate.varying)
        shares = np.zeros(len(basis))
    basis = replace(basis, is_of_complex=is_complex)
    size = 32 * len(found.present) * int(basis.widths.sum())
    if size > memory.process_bytes():
        raise ValueError(
            f"The {len(basis)} modes of {name!r} would need {size / 1e9:.0f} GB to fit. "
            "Keep fewer, as in transform='eof', modes=50."
        )
    observed = found.present > 0
    seen = seasons_seen(axis, source.steps[observed.reshape(-1, len(source.steps)).any(axis=0)])
    preprocessor = Preprocessor(
        name,
        source.grid,
        climate,
        basis,
        dtype,
        noise,
        shares,
        0.0,
        seen,
        transform,
        is_borrowed=bool(borrow),
        screen=screen,
        most_missing=_most_missing(source.grid, climate),
        infill=infill,
        coverage=coverage,
    )
    return preprocessor, observed
