"""An affine map plus Gaussian bumps along learnt directions.

Learning the directions gives the accuracy of many hundred fixed kernels from a few dozen bumps, and the
filter spends its time evaluating them.
"""

import math
from typing import Annotated

import numpy as np

from ...core.compiled import compiled
from ...core.linalg import solve_ridge
from ...core.saved import derived, saved
from ...core.types import Array

SAMPLES_AT_ONCE = 256
"""So many keep a patch's inputs in the fastest cache."""
# Taylor coefficients of exp(-y), highest first.
_SERIES = tuple(np.float32((-1) ** n / math.factorial(n)) for n in range(4, -1, -1))


@compiled(fastmath=True)
def _evaluate(values: Array, index: Array, weights: Array, heights: Array, outputs: Array) -> None:
    """``weights`` are the affine map's and then a quarter of the directions, each ending with its constant.

    The library exponential does not vectorise. This one is exp(-x / 16)**16, good to a few millionths.
    """
    along, channels = np.empty(SAMPLES_AT_ONCE, np.float32), len(heights)
    for start in range(0, values.shape[1], SAMPLES_AT_ONCE):
        count = min(SAMPLES_AT_ONCE, values.shape[1] - start)
        for point in range(index.shape[1]):
            for line in range(len(weights)):
                w, entries = weights[line], index[:, point]
                constant, weight, row = w[-1], w[0], values[entries[0], start:]
                for i in range(count):
                    along[i] = constant + weight * row[i]
                for k in range(1, len(entries) - 1, 2):
                    a, b, first, second = w[k], w[k + 1], values[entries[k], start:], values[entries[k + 1], start:]
                    for i in range(count):
                        along[i] += a * first[i] + b * second[i]
                if len(entries) % 2 == 0:
                    weight, row = w[-2], values[entries[-1], start:]
                    for i in range(count):
                        along[i] += weight * row[i]
                if line < channels:
                    row = outputs[line, point, start:]
                    for i in range(count):
                        row[i] = along[i]
                    continue
                for channel in range(channels):
                    height, row = heights[channel, line - channels], outputs[channel, point, start:]
                    if channel:
                        for i in range(count):
                            row[i] += height * along[i]
                        continue
                    for i in range(count):
                        y, value = min(along[i] * along[i], np.float32(1)), np.float32(0)
                        for coefficient in _SERIES:
                            value = value * y + coefficient
                        for _ in range(4):
                            value *= value
                        along[i] = value
                        row[i] += height * value


@saved("patch_regression")
class Regression:
    """The last input is 1."""

    directions: Annotated[Array, "bump input"]
    heights: Annotated[Array, "channel bump"]
    affine: Annotated[Array, "channel input"]

    @classmethod
    def affine_fit(cls, inputs: Array, outputs: Array) -> "Regression":
        design = inputs.astype(float)
        affine = solve_ridge(design @ design.T, 1e-4 * design.shape[1], design @ outputs.T).T.astype(np.float32)
        return cls(affine[:0], affine[:, :0], affine)

    def grown(self, bumps: int, seed: int) -> "Regression":
        """The same map, with new bumps of no height up to this count."""
        inputs, extra = self.affine.shape[1] - 1, max(0, bumps - len(self.directions))
        # New directions favour the inputs that the present ones use.
        emphasis = np.linalg.norm(self.directions[:, :-1], axis=0) if len(self.directions) else np.ones(inputs)
        scale = np.append(0.4 * emphasis / np.linalg.norm(emphasis), 0.5)
        directions = scale * np.random.default_rng(seed).standard_normal((extra, inputs + 1))
        heights = np.pad(self.heights, ((0, 0), (0, extra)))
        return Regression(np.vstack([self.directions, directions], dtype=np.float32), heights, self.affine)

    @derived
    def _weights(self) -> Array:
        return np.vstack([self.affine, self.directions / 4], dtype=np.float32)

    def __call__(self, values: Array, index: Array) -> Array:
        """Outputs (channel, point, sample), where ``index`` (input, point) picks rows of ``values`` (row, sample)."""
        shapes = (len(self.affine), len(self.directions), len(index) + 1), (*self.heights.shape, self._weights.shape[1])
        if shapes[0] != shapes[1] or not 0 <= index.min() <= index.max() < len(values):
            raise ValueError("The shapes of the local model's weights disagree.")  # the loop would not notice
        outputs = np.empty((len(self.affine), index.shape[1], values.shape[1]), np.float32)
        _evaluate(np.ascontiguousarray(values, np.float32), index, self._weights, self.heights, outputs)
        return outputs

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.directions.ravel(), np.hstack([self.heights, self.affine]).ravel()], dtype=float)

    def with_parameters(self, values: Array) -> "Regression":
        directions, rest = np.split(values.astype(np.float32), [self.directions.size])
        heights, affine = np.split(rest.reshape(len(self.affine), -1), [len(self.directions)], axis=1)
        return Regression(directions.reshape(self.directions.shape), heights.copy(), affine.copy())

    def derivatives(self, inputs: Array) -> tuple[Array, Array]:
        """Of the outputs: by parameter (parameter, channel, sample) and by input (channel, input, sample)."""
        along = self.directions @ inputs
        bumps = np.exp(-np.minimum(along**2, 30))
        slopes = self.heights[:, :, None] * (-2 * along * bumps)
        channels, count, inner = len(self.affine), inputs.shape[1], self.directions.size
        outer = np.vstack([bumps, inputs])
        by_parameter = np.empty((inner + channels * len(outer), channels, count), np.float32)
        shape = (*self.directions.shape, channels, count)
        np.multiply(slopes.swapaxes(0, 1)[:, None], inputs[:, None], out=by_parameter[:inner].reshape(shape))
        by_parameter[inner:] = (np.eye(channels, dtype="f4")[:, None, :, None] * outer[:, None]).reshape(
            -1, channels, count
        )
        return by_parameter, self.directions.T @ slopes + self.affine[:, :, None]
