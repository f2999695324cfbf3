"""A cheap test of whether a field moves.

In each block of cells, a velocity is fitted to one step by the optical flow equation dz/dt = -v . grad z. The test is
how much that velocity then adds, at the next step, to a regression on the field, its last change and its derivatives.
"""

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.raster import Raster
from ...core.types import Array
from ...stats.ridge import product, solve_least_norm

SCREEN_FRAMES = 4
# In cells. The equation holds only for shifts smaller than a feature, so coarser copies are tried too.
_BLOCK = 8
_COARSENINGS = (1, 3, 9)
# A finer copy than this costs more than it tells.
_MOST_CELLS = 70_000
# Of the squared error. Radar rain reaches 0.15 to 0.45. Global pressure reaches 0.1, and gains nothing from motion.
_MOVING = 0.13
# So many runs are looked at, or as many as these values allow.
_RUNS = 8
_VALUES = 2**19


def _blocks(frames: Array, size: int) -> Array:
    """Cut frames (..., y, x) into square blocks (..., block row, row, block column, column)."""
    height, width = (length // size for length in frames.shape[-2:])
    return frames[..., : height * size, : width * size].reshape(*frames.shape[:-2], height, size, width, size)


def _gain(runs: Array) -> float:
    """Measure the share of the squared error that advection removes, at the resolution of ``runs``."""
    z = _blocks(runs[..., 1:-1, 1:-1], _BLOCK)
    up, down, left, right = (
        _blocks(part, _BLOCK)
        for part in (runs[..., :-2, 1:-1], runs[..., 2:, 1:-1], runs[..., 1:-1, :-2], runs[..., 1:-1, 2:])
    )
    slopes = np.stack([down - up, right - left])
    change = np.diff(z, axis=1)
    midway = (slopes[:, :, :-2] + slopes[:, :, 1:-1]) / 2
    gram = np.einsum("irtyaxb,jrtyaxb->ryxij", midway, midway)
    gram += (0.01 * np.trace(gram, axis1=3, axis2=4)[..., None, None] + 1e-30) * np.eye(2, dtype=gram.dtype)
    velocity = np.linalg.solve(gram, np.einsum("irtyaxb,rtyaxb->ryxi", midway, change[:, :-1])[..., None])[..., 0]
    advected = np.einsum("ryxi,iryaxb->ryaxb", velocity, slopes[:, :, -2])
    around = (up + down + left + right)[:, -3:-1]
    terms = [z[:, -2], z[:, -3], z[:, -4], around[:, 0], around[:, 1], advected, change[:, -1]]
    sums = product(np.stack(terms, axis=-1).reshape(-1, len(terms)))
    without, with_it = (sums[-1, -1] - sums[-1, :n] @ solve_least_norm(sums[:n, :n], sums[:n, -1]) for n in (5, 6))
    return float(ratio(np.array(without - with_it), np.array(without + 1e-6 * sums[-1, -1]), 0))


def advection_gain(runs: Array) -> float:
    """Measure advection's best gain at several resolutions, from runs (run, ``SCREEN_FRAMES``, y, x)."""
    runs = np.nan_to_num(runs).astype(np.float32)
    gains = [0.0]
    runs /= np.abs(runs).max(initial=0) + 1e-30
    for size in _COARSENINGS:
        if min(runs.shape[2:]) // size >= _BLOCK + 2 and (runs[0, 0].size <= _MOST_CELLS * size**2 or size == 9):
            gains.append(_gain(runs if size == 1 else _blocks(runs, size).mean(axis=(-3, -1))))
    return max(gains)


def screened_runs(steps: Array, activity: Array, cells: int) -> Array:
    """Pick the first rows of some unbroken runs of frames, from the livelier half of the record."""
    starts = np.flatnonzero(steps[SCREEN_FRAMES - 1 :] - steps[: 1 - SCREEN_FRAMES] == SCREEN_FRAMES - 1)
    starts = np.sort(starts[np.argsort(-activity[starts], kind="stable")[: (len(starts) + 1) // 2]])
    return starts[evenly(len(starts), int(np.clip(_VALUES // SCREEN_FRAMES // cells, 2, _RUNS)))]


def is_moving(runs: list[Array], raster: Raster) -> bool:
    """Tell from some runs of frames (step, cell) whether advection may pay."""
    return bool(runs) and advection_gain(np.reshape(runs, (len(runs), SCREEN_FRAMES, *raster.shape))) > _MOVING
