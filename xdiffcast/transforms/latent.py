"""Compiled loops over a normal score that passes through a table of a bounded variable's quantiles.

``knots`` (knot,) are evenly spaced scores, ``tables`` (row, knot) are the values at them, and ``rows`` says which table
each forecast has. Means and deviations come by quadrature, and windows from a fixed Sobol sample.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..core.compiled import compiled, require_fitting
from ..core.types import Array
from .limits import Limits

Shapes = tuple[Array, Array] | None
"""If the scores are not normal: evenly spaced normal scores, and the quantiles (step, knot) at those."""

# Even steps suit a line with kinks better than Gauss's nodes do.
_NODES = np.linspace(-4, 4, 25)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# Only bracket the search where there is no limit. The table goes on in a straight line.
_LOWEST_CENTRE = -60.0
_HIGHEST_CENTRE = 1e4
# A regression can overshoot a limit, but that is no certainty: the centre stays within this many spreads of it.
_CENTRE_MARGIN = 2.6
# A power of two, as a Sobol sequence needs. It resolves a probability to 0.2%.
WINDOW_DRAWS = 512


@compiled()
def _match(
    knots: Array,
    tables: Array,
    rows: Array,
    ends: Array,
    power: float,
    mean: Array,
    spread: Array,
    nodes: Array,
    weights: Array,
    bracket: tuple[float, float, float],
    result: Array,
) -> None:
    """Solve for the centres by the Illinois form of false position.

    ``ends`` (row, 4) are each row's scores at the limits, and its values there.
    """
    step = knots[1] - knots[0]
    last = len(knots) - 2
    for i in range(len(rows)):
        table = tables[rows[i]]
        lowest, highest, floor, ceiling = ends[rows[i]]
        s = spread[i]
        if np.isnan(mean[i] + s + table[0]):
            result[i] = np.nan
            continue
        a = max(lowest - bracket[0] * s, bracket[1])
        b = min(highest + bracket[0] * s, bracket[2])
        m = a
        miss_a = 0.0
        miss_b = 0.0
        side = 0
        for attempt in range(60):
            miss = -mean[i]
            for node in range(len(nodes) if s > 0 else 1):
                z = min(max(m + s * nodes[node], lowest), highest)
                if power > 0:
                    k = min(max(int((z - knots[0]) / step), 0), last)
                    z = min(max(table[k] + (table[k + 1] - table[k]) * (z - knots[k]) / step, floor), ceiling)
                    z = z if power == 1 else np.sqrt(z - floor)
                miss += z * (weights[node] if s > 0 else 1.0)
            if (attempt == 0 and miss >= 0) or (attempt == 1 and miss <= 0):
                break
            if attempt > 1 and abs(miss) <= 1e-9 * abs(mean[i]) + 1e-13 * abs(miss_a):
                break
            if miss < 0:
                a = m
                miss_a = miss
                miss_b = miss_b / 2 if side < 0 else miss_b
                side = -1
            else:
                b = m
                miss_b = miss
                miss_a = miss_a / 2 if side > 0 else miss_a
                side = 1
            # The answer is nearly always within a few deviations, so the far ends are first brought in.
            if attempt == 0:
                m = b
            elif a < -4 < b or a < 4 < b:
                m = -4.0 if a < -4 else 4.0
            else:
                m = a - miss_a * (b - a) / (miss_b - miss_a)
        result[i] = m


def matching_centre(
    knots: Array, tables: Array, rows: Array, ends: Array, power: float, mean: Array, spread: Array
) -> Array:
    """Find the centre of a normal score of this spread, such that the regressed quantity has this mean.

    That quantity is the table's value (``power`` 1), its root (0.5), or the score itself (0), within the limits.
    """
    result = np.empty(rows.size)
    flat = (np.ascontiguousarray(np.broadcast_to(part, rows.shape), float).ravel() for part in (mean, spread))
    bracket = (
        _CENTRE_MARGIN,
        _LOWEST_CENTRE,
        _HIGHEST_CENTRE,
    )  # as globals, they would be frozen into the compiled cache
    _match(knots, tables, _checked(knots, tables, rows), ends, float(power), *flat, _NODES, _WEIGHTS, bracket, result)
    return result.reshape(rows.shape)


def _checked(knots: Array, tables: Array, rows: Array) -> Array:
    if tables.shape[1] != len(knots) or rows.min() < 0 or rows.max() >= len(tables):
        raise ValueError("The table of quantiles does not fit the forecast.")  # the loops would not notice
    return np.ascontiguousarray(rows, np.int64).ravel()


@compiled(fastmath={"contract"}, allocates=True)
def _window_means(
    knots: Array,
    tables: Array,
    rows: Array,
    centre: Array,
    spread: Array,
    shares: Array,
    memory: Array,
    low: float,
    high: float,
    draws: Array,
    shapes: Array,
    shape_knots: Array,
    result: Array,
) -> None:
    """Add each step's values to ``result`` (forecast, draw). The other arrays are flat (forecast * step,)."""
    step = knots[1] - knots[0]
    last = len(knots) - 2
    length, count = draws.shape
    red = np.empty(count)
    for i in range(len(result)):
        for t in range(length):
            table = tables[rows[i * length + t]]
            m = centre[i * length + t]
            s = spread[i * length + t]
            if np.isnan(m + s + memory[i]):
                result[i] = np.nan
                break
            shape = shapes[t] if len(shapes) else shape_knots
            kept = memory[i]
            fresh = np.sqrt(1 - memory[i] ** 2)
            share = shares[i * length + t]
            for j in range(count):
                red[j] = draws[0, j] if t == 0 else kept * red[j] + fresh * draws[t, j]
                z = red[j]
                if len(shapes):
                    place = (z - shape_knots[0]) / (shape_knots[1] - shape_knots[0])
                    k = min(max(int(place), 0), len(shape_knots) - 2)
                    z = shape[k] + (shape[k + 1] - shape[k]) * (place - k)
                z = m + s * z
                k = min(max(int((z - knots[0]) / step), 0), last)
                value = table[k] + (table[k + 1] - table[k]) * (z - knots[k]) / step
                result[i, j] += share * min(max(value, low), high)


def _shape_arrays(shapes: Shapes, steps: int) -> tuple[Array, Array]:
    if shapes is None:
        return np.zeros((0, 2)), np.zeros(2)
    require_fitting(shapes[1].shape == (steps, len(shapes[0])))
    return np.ascontiguousarray(shapes[1], float), np.ascontiguousarray(shapes[0], float)


def sobol_draws(length: int) -> Array:
    """Draw independent normal scores (step, draw). They are the same everywhere, so they add no noise to a map."""
    return ndtri(qmc.Sobol(length, scramble=False).random(WINDOW_DRAWS).T + 0.5 / WINDOW_DRAWS)


def correlated_draws(correlation: Array) -> Array:
    """Draw scores (step, draw) with this correlation (step, step), the evenest on its leading eigenvectors."""
    sizes, vectors = np.linalg.eigh(correlation)
    draws = (vectors * np.copysign(1, vectors[0]) * np.sqrt(np.maximum(sizes, 0)))[:, ::-1] @ sobol_draws(len(sizes))
    return draws / draws.std(axis=1, keepdims=True)


def window_means(
    knots: Array,
    tables: Array,
    scores: Sequence[Array],
    draws: Array,
    memory: Array | float,
    limits: Limits,
    shapes: Shapes,
) -> Array:
    """Draw equally likely means (..., draw) over a window.

    ``scores`` are the rows, centres, spreads and weights (..., step). The ``draws`` (step, draw) are first made into
    red noise of this ``memory``.
    """
    rows, *given = scores
    length = rows.shape[-1]
    require_fitting(len(draws) == length)
    result = np.zeros((rows.size // length, draws.shape[1]))
    parts = (np.ascontiguousarray(part, float).ravel() for part in (*given, np.broadcast_to(memory, rows.shape[:-1])))
    _window_means(
        knots,
        tables,
        _checked(knots, tables, rows),
        *parts,
        *limits,
        np.ascontiguousarray(draws),
        *_shape_arrays(shapes, length),
        result,
    )
    return np.clip(result / length, *limits).reshape(*rows.shape[:-1], -1)


def moments(
    knots: Array, tables: Array, rows: Array, centre: Array, spread: Array, limits: Limits, shapes: Shapes
) -> tuple[Array, Array]:
    """Give the mean and the deviation of the values by quadrature, in the shape of ``rows``."""
    values = np.zeros((rows.size, len(_NODES)))
    parts = (np.ascontiguousarray(part, float).ravel() for part in (centre, spread))
    _window_means(
        knots,
        tables,
        _checked(knots, tables, rows),
        *parts,
        np.ones(rows.size),
        np.zeros(rows.size),
        *limits,
        _NODES[None],
        *_shape_arrays(shapes, 1),
        values,
    )
    first = values[:, :1].copy()
    values -= first  # so that a value that is certain comes out exactly, with no spread
    mean = values @ _WEIGHTS
    deviation = np.sqrt(np.maximum(values**2 @ _WEIGHTS - mean**2, 0))
    return np.clip(first[:, 0] + mean, *limits).reshape(rows.shape), deviation.reshape(rows.shape)
