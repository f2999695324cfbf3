"""The regression of the local model's correction: an affine map plus Gaussian bumps along learnt directions.

    output = affine x + sum over bumps b of height_b exp(-(direction_b . x)^2)

Learning the directions gives the accuracy of many hundred fixed kernels from a few dozen bumps, and the filter spends
its time evaluating them.
"""

from typing import Annotated

import numpy as np

from ...core.saved import derived, saved
from ...core.types import Array
from ...stats.ridge import product, solve_ridge
from .stepping import Lines


@saved("patch_regression")
class Regression:
    """The regression's parameters. Its last input is 1."""

    directions: Annotated[Array, "bump input"]
    heights: Annotated[Array, "channel bump"]
    affine: Annotated[Array, "channel input"]

    @classmethod
    def affine_fit(cls, inputs: Array, outputs: Array) -> "Regression":
        """Fit the affine map alone, from ``inputs`` (input, sample) to ``outputs`` (channel, sample)."""
        design = inputs.T.astype(float)
        affine = solve_ridge(product(design), 1e-4 * len(design), product(design, outputs.T)).T.astype(np.float32)
        return cls(affine[:0], affine[:, :0], affine)

    def grown(self, bumps: int, seed: int) -> "Regression":
        """Add new bumps of no height, up to this count."""
        inputs = self.affine.shape[1] - 1
        extra = max(0, bumps - len(self.directions))
        # New directions favour the inputs that the present ones use.
        emphasis = np.linalg.norm(self.directions[:, :-1], axis=0) if len(self.directions) else np.ones(inputs)
        scale = np.append(0.4 * emphasis / np.linalg.norm(emphasis), 0.5)
        directions = scale * np.random.default_rng(seed).standard_normal((extra, inputs + 1))
        heights = np.pad(self.heights, ((0, 0), (0, extra)))
        return Regression(np.vstack([self.directions, directions], dtype=np.float32), heights, self.affine)

    @derived
    def lines(self) -> Lines:
        return Lines.of(self.affine, self.directions, self.heights)

    @property
    def parameters(self) -> Array:
        return np.concatenate([self.directions.ravel(), np.hstack([self.heights, self.affine]).ravel()], dtype=float)

    def with_parameters(self, values: Array) -> "Regression":
        directions, rest = np.split(values.astype(np.float32), [self.directions.size])
        heights, affine = np.split(rest.reshape(len(self.affine), -1), [len(self.directions)], axis=1)
        return Regression(directions.reshape(self.directions.shape), heights.copy(), affine.copy())

    def linearised(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Give the outputs (channel, sample), and their derivatives by parameter and by input.

        Those have axes (parameter, channel, sample) and (channel, input, sample).
        """
        along = self.directions @ inputs
        bumps = np.exp(-np.minimum(along**2, 30))
        slopes = self.heights[:, :, None] * (-2 * along * bumps)
        channels = len(self.affine)
        count = inputs.shape[1]
        inner = self.directions.size
        outer = np.vstack([bumps, inputs])
        by_parameter = np.empty((inner + channels * len(outer), channels, count), np.float32)
        shape = (*self.directions.shape, channels, count)
        np.multiply(slopes.swapaxes(0, 1)[:, None], inputs[:, None], out=by_parameter[:inner].reshape(shape))
        by_channel = np.eye(channels, dtype="f4")[:, None, :, None] * outer[:, None]
        by_parameter[inner:] = by_channel.reshape(-1, channels, count)
        outputs = self.heights @ bumps + self.affine @ inputs
        return outputs, by_parameter, self.directions.T @ slopes + self.affine[:, :, None]
