"""An affine map plus Gaussian bumps along learnt directions.

Learning the directions gives the accuracy of many hundred fixed kernels from a few dozen bumps, and the
filter spends its time evaluating them.
"""

import math
from typing import Annotated

import numpy as np

from ...core.compiled import TILE, compiled
from ...core.linalg import solve_ridge
from ...core.saved import saved
from ...core.types import Array

# Taylor coefficients of exp(-y), highest first.
_SERIES = tuple(np.float32((-1) ** n / math.factorial(n)) for n in range(6, -1, -1))


@compiled(fastmath=True)
def _add_bumps(inputs: Array, directions: Array, heights: Array, outputs: Array) -> None:
    """outputs += heights @ exp(-(directions @ inputs)**2), a tile at a time so that it stays in cache.

    The library exponential does not vectorise. This one is exp(-x / 16)**16, good to a few millionths.
    """
    along = np.empty(TILE, np.float32)
    for start in range(0, inputs.shape[1], TILE):
        count = min(TILE, inputs.shape[1] - start)
        for bump in range(len(directions)):
            along[:] = 0
            for entry in range(len(inputs)):
                weight, row = directions[bump, entry], inputs[entry, start : start + count]
                for i in range(count):
                    along[i] += weight * row[i]
            for i in range(count):
                y, value = min(along[i] * along[i] * np.float32(1 / 16), np.float32(1)), np.float32(0)
                for coefficient in _SERIES:
                    value = value * y + coefficient
                for _ in range(4):
                    value *= value
                along[i] = value
            for channel in range(len(heights)):
                height, row = heights[channel, bump], outputs[channel, start : start + count]
                for i in range(count):
                    row[i] += height * along[i]


@saved("patch_regression")
class Regression:
    """Inputs are (input, sample), the last input being 1; outputs are (channel, sample)."""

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

    def __call__(self, inputs: Array) -> Array:
        outputs = self.affine @ inputs
        if (len(outputs), len(self.directions), len(inputs)) != (*self.heights.shape, self.directions.shape[1]):
            raise ValueError("The shapes of the local model's weights disagree.")  # the loop would not notice
        _add_bumps(np.ascontiguousarray(inputs, np.float32), self.directions, self.heights, outputs)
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
