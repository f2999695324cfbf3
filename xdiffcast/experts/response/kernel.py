"""What a linear response leaves, as for a river that floods only once wet: kernel ridge regression on its features.

The residual is fitted by a sum of exp(-|x - landmark|) and a linear term (Nystrom's method; Williams and Seeger 2001).
"""

from typing import Annotated

import numpy as np
import scipy.linalg

from ...core.arithmetic import blocks, evenly
from ...core.saved import saved
from ...core.types import Array
from ...stats.linalg import squared_distances
from ...stats.ridge import FoldProducts, solve_ridge
from ...stats.splits import Split
from ..cell_ridge import cubic_terms, explained_share, screened_rows

# The cost is the cube of the landmarks, for each lead and fold. The folds choose the penalty.
_LANDMARKS = 600
_PENALTIES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# A feature's weight in the distance is the root of its linear effect, plus this share of the mean of those. A
# curved effect counts for more, since it is the one that the kernel is for.
_LEAST_WEIGHT = 0.3
_CURVED = 4.0
# The kernel is exp(-distance / width), in units of a typical distance. Its kink suits thresholds.
_WIDTH = 5.0
# Of the squared error. A kernel finds several times what the polynomial does.
_CURVED_SHARE = 0.005


def _laplace(points: Array, landmarks: Array) -> Array:
    kernel = np.sqrt(squared_distances(points, landmarks))
    return np.exp(np.negative(kernel, out=kernel), out=kernel)


@saved("response_kernel")
class ResponseKernel:
    """A fitted kernel. Its last feature is the linear forecast, in units of whose usual error it answers."""

    scales: Annotated[Array, "feature"]
    landmarks: Annotated[Array, "landmark feature"]
    coefficients: Annotated[Array, "landmark"]
    slopes: Annotated[Array, "feature"]
    """The linear response is fitted again with it."""

    def __call__(self, features: Array) -> Array:
        """Forecast the residual (row,) from ``features`` (row, feature)."""
        parts = (features[rows] * self.scales for rows in blocks(len(features), 512))
        return np.concatenate(
            [_laplace(part, self.landmarks) @ self.coefficients + part @ self.slopes for part in parts]
        )


def is_curved(plain: Array, informed: Array, errors: Array) -> Array:
    """Tell, by cell, whether a cubic of two linear forecasts (cell, row) explains some of the errors that are left."""
    rows = screened_rows(errors.shape[1])
    factors = np.stack([plain[:, rows], (informed - plain)[:, rows]], axis=2)
    targets = errors[:, rows, None]
    return explained_share(cubic_terms(factors) * (targets != 0), targets)[:, 0] > _CURVED_SHARE


def _curved_effects(features: Array, residuals: Array) -> Array:
    """Measure how much each feature matters by its square, or by a product, which shows in the errors' size."""
    squares = np.minimum((features - features.mean(axis=0)) ** 2 / (features.var(axis=0) + 1e-30), 9)
    both = np.column_stack([squares, residuals, np.abs(residuals)])
    both = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-30)
    correlations = np.abs(both[:, :-2].T @ both[:, -2:]) / len(both)
    return _CURVED * np.maximum(correlations - 3 / np.sqrt(len(both)), 0) @ [1, 0.25]


def fit_kernel(
    features: Array,
    effects: Array,
    residuals: Array,
    splits: list[Split],
    curved: bool = True,
    least: Array | float = 0.0,
) -> tuple[ResponseKernel, Array]:
    """Fit a kernel to ``residuals`` (row,). Also give its forecasts of each split's held-out rows.

    ``features`` are (row, feature), and ``effects`` the size of each one's part in the linear forecast. A
    feature is measured by its deviation, or by ``least`` if that is more.
    """
    effects = effects + _curved_effects(features, residuals) if curved else effects
    weights = np.sqrt(effects) + _LEAST_WEIGHT * np.sqrt(effects).mean() + 1e-30
    deviations = features.std(axis=0)
    scales = weights / np.linalg.norm(weights) / (np.maximum(deviations, least) + 1e-30) / _WIDTH
    scales = np.where(deviations > 0, scales, 0).astype(np.float32)
    points = features * scales
    # Half of the landmarks are where the linear forecast does worst, which are the floods.
    count = min(_LANDMARKS, len(points) // 3)
    landmarks = points[np.union1d(evenly(len(points), count // 2), np.argsort(-np.abs(residuals))[: 2 * count : 4])]
    prior = scipy.linalg.block_diag(_laplace(*[landmarks.astype(float)] * 2), np.eye(len(scales)))
    kernel = np.hstack([_laplace(points, landmarks), points])
    sums = FoldProducts.of(np.column_stack([kernel, residuals]), None, splits)
    systems = sums.without_each(splits)

    def solve(system: Array, penalty: float) -> Array:
        gram = system[:-1, :-1] + penalty * len(points) * prior
        return solve_ridge(gram, 1e-7 * len(points), system[:-1, -1:])[:, 0].astype(np.float32)

    def held_out(penalty: float, stride: int) -> Array:
        forecast = np.zeros(len(points), np.float32)
        for split, system in zip(splits[::stride], systems[::stride]):
            forecast[split.held] = kernel[split.held] @ solve(system, penalty)
        return forecast

    penalty = min(_PENALTIES, key=lambda tried: np.square(residuals - held_out(tried, 3)).sum())
    coefficients, slopes = np.split(solve(sums.total, penalty), [len(landmarks)])
    return ResponseKernel(scales, landmarks, coefficients, slopes), held_out(penalty, 1)
