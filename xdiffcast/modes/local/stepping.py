"""The compiled loop that steps fields with a patch regression. A forecast spends most of its time here."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.compiled import compiled, require_fitting
from ...core.types import Array

# So many samples of a patch stay in the fastest cache. Counts are rounded up to whole vectors.
_TILE = 128
_VECTOR = 16
# Two lines of seven weights are what the registers hold.
_GROUP = 7
# Taylor coefficients of exp(-y).
_C1, _C2, _C3, _C4 = (np.float32((-1) ** n / math.factorial(n)) for n in range(1, 5))


class Lines(NamedTuple):
    """The affine map's rows, then the bumps' directions over 4; each kind padded to an even count."""

    weights: Array
    """(line, group, 7)"""
    constants: Array
    heights: Array
    """(channel, line)"""
    first_bump: int
    inputs: int
    """How many there are before padding."""

    @classmethod
    def of(cls, affine: Array, directions: Array, heights: Array) -> "Lines":
        rows = [np.pad(part, ((0, len(part) % 2), (0, 0))) for part in (affine, directions / 4)]
        both = np.vstack(rows, dtype=np.float32)
        weights = np.pad(both[:, :-1], ((0, 0), (0, (1 - both.shape[1]) % _GROUP))).reshape(len(both), -1, _GROUP)
        heights = np.hstack([np.eye(len(affine), len(rows[0])), np.pad(heights, ((0, 0), (0, len(directions) % 2)))])
        heights = np.ascontiguousarray(heights, np.float32)
        return cls(weights, both[:, -1].copy(), heights, len(rows[0]), both.shape[1] - 1)


@compiled(fastmath=True, allocates=True)
def _step(histories: Array, index: Array, lines: tuple, stages: Array, substeps: int, result: Array) -> None:
    """Advance histories (history, entry) into ``result`` (history, size), a tile of histories at a time.

    The innermost loops all run along the tile, so that they vectorise, and two lines share each load of a patch.
    """

    def bump(x: Any) -> Any:
        # The library exponential does not vectorise. This is exp(-x^2)^16, good to a few millionths.
        y = min(x * x, np.float32(1))
        value = np.float32(1) + y * (_C1 + y * (_C2 + y * (_C3 + y * _C4)))
        value *= value
        value *= value
        value *= value
        return value * value

    def weighed(w: tuple, patch: Array, i: int) -> float:
        near = w[0] * patch[i] + w[1] * patch[_TILE + i] + w[2] * patch[2 * _TILE + i] + w[3] * patch[3 * _TILE + i]
        return near + w[4] * patch[4 * _TILE + i] + w[5] * patch[5 * _TILE + i] + w[6] * patch[6 * _TILE + i]

    def in_registers(w: Array) -> tuple:
        return w[0], w[1], w[2], w[3], w[4], w[5], w[6]

    weights, constants, heights, first_bump, _ = lines
    size = result.shape[1]
    points = index.shape[1]
    stage = np.zeros((histories.shape[1], _TILE), np.float32)
    start, total, slope = np.zeros((3, size, _TILE), np.float32)
    # Parts of one aligned array, so that the compiler sees that they never overlap.
    work = np.zeros((5 + weights.shape[1] * _GROUP) * _TILE + _VECTOR, np.float32)
    work = work[(64 - work.ctypes.data % 64) // 4 :]
    rest_a = work
    rest_b = work[_TILE:]
    value_a = work[2 * _TILE :]
    value_b = work[3 * _TILE :]
    output = work[4 * _TILE :]
    patch = work[5 * _TILE :]
    for first in range(0, len(histories), _TILE):
        count = min(_TILE, len(histories) - first)
        width = (count + _VECTOR - 1) // _VECTOR * _VECTOR
        for k in range(len(stage)):
            for i in range(count):
                stage[k, i] = histories[first + i, k]
        for _ in range(substeps):
            for k in range(size):
                for i in range(width):
                    start[k, i] = total[k, i] = stage[k, i]
            for number in range(len(stages)):
                for point in range(points):
                    for k in range(len(index)):
                        source = stage[index[k, point]]
                        row = patch[k * _TILE :]
                        for i in range(width):
                            row[i] = source[i]
                    for line in range(0, len(weights), 2):
                        for group in range(1, weights.shape[1]):
                            a = in_registers(weights[line, group])
                            b = in_registers(weights[line + 1, group])
                            inputs = patch[group * _GROUP * _TILE :]
                            for i in range(width):
                                rest_a[i] = weighed(a, inputs, i) + (rest_a[i] if group > 1 else np.float32(0))
                                rest_b[i] = weighed(b, inputs, i) + (rest_b[i] if group > 1 else np.float32(0))
                        a = in_registers(weights[line, 0])
                        b = in_registers(weights[line + 1, 0])
                        constant_a = constants[line]
                        constant_b = constants[line + 1]
                        height_a = heights[0, line]
                        height_b = heights[0, line + 1]
                        for i in range(width):
                            x = constant_a + rest_a[i] + weighed(a, patch, i)
                            y = constant_b + rest_b[i] + weighed(b, patch, i)
                            if line >= first_bump:
                                x = bump(x)
                                y = bump(y)
                            value_a[i] = x
                            value_b[i] = y
                            output[i] += height_a * x + height_b * y
                        for channel in range(1, len(heights)):
                            height_a = heights[channel, line]
                            height_b = heights[channel, line + 1]
                            row = slope[channel * points + point]
                            for i in range(width):
                                row[i] += height_a * value_a[i] + height_b * value_b[i]
                    for i in range(width):
                        slope[point, i] = output[i]
                        output[i] = 0
                weight = stages[number, 0]
                carry = stages[number, 1]
                for k in range(size):
                    for i in range(width):
                        total[k, i] += weight * slope[k, i]
                        stage[k, i] = start[k, i] + carry * slope[k, i]
                        slope[k, i] = 0
            for k in range(size):
                for i in range(width):
                    stage[k, i] = total[k, i]
        for i in range(count):
            for k in range(size):
                result[first + i, k] = total[k, i]


def step_fields(histories: Array, index: Array, lines: Lines, stages: Array, substeps: int) -> Array:
    """Compute the next field of each history (sample, entry), whose patches ``index`` (input, point) picks.

    ``stages`` (stage, 2) are each one's weight in a substep, and how far its slope carries the next.
    """
    size = len(lines.heights) * index.shape[1]
    entries = histories.shape[1]
    require_fitting(len(index) == lines.inputs and lines.heights.shape[1] == len(lines.weights))
    require_fitting(size <= entries and 0 <= index.min() <= index.max() < entries)
    result = np.empty((len(histories), size), np.float32)
    _step(
        np.ascontiguousarray(histories, np.float32), np.ascontiguousarray(index), tuple(lines), stages, substeps, result
    )
    return result
