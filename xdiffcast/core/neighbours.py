"""Which other cells a cell is forecast from. Tables are (neighbour, cell), and name the cell itself for none."""

import numpy as np
from scipy.spatial import KDTree

from .types import Array

# Two each way give a gradient and a curvature, which is what advection and diffusion need.
_COUNT = 8


def on_lattice(shape: tuple[int, ...], axes: list[int], wrapping: list[int], varying: Array) -> Array:
    """List a grid's neighbours, the nearest first: two cells each way along two axes, or four along one."""
    index = np.arange(varying.size).reshape(shape)
    table = []
    for distance in range(1, _COUNT // 2 // len(axes) + 1):
        for axis in axes:
            for shift in (distance, -distance):
                moved = np.arange(shape[axis]) + shift
                other = index.take(moved, axis, mode="wrap" if axis in wrapping else "clip").ravel()
                table.append(np.where(varying & varying[other], other, index.ravel()))
    return np.array(table)


def _among_varying(found: Array, varying: Array) -> Array:
    """Turn neighbours (varying cell, neighbour), numbered among the varying cells, into a grid's table."""
    live = np.flatnonzero(varying)
    table = np.tile(np.arange(varying.size), (found.shape[1], 1))
    table[:, live] = live[found].T
    return table


def nearest(positions: Array, varying: Array) -> Array:
    """List each cell's nearest varying neighbours, from their ``positions`` (cell, axis)."""
    count = min(_COUNT, int(varying.sum()) - 1)
    found = KDTree(positions[varying]).query(positions[varying], range(1, count + 2))[1]
    return _among_varying(found[:, 1:], varying)


def most_correlated(anomalies: Array, varying: Array) -> Array:
    """List each cell's most correlated neighbours, from ``anomalies`` (row, varying cell).

    Holes count as zero, so of two that are equally alike, the one with more data in common is preferred.
    """
    filled = np.nan_to_num(anomalies).astype(float)
    filled /= np.linalg.norm(filled, axis=0) + 1e-300
    likeness = np.abs(filled.T @ filled).round(5)
    np.fill_diagonal(likeness, -1)
    return _among_varying(np.argsort(-likeness, axis=1, kind="stable")[:, : min(_COUNT, len(likeness) - 1)], varying)
