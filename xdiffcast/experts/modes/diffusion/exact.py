"""The paper's diffusion basis (Berry and Harlim 2016, appendix A, as corrected in docs/method.md).

The leading eigenfunctions of the kernel exp(-|x - y|^2 / (4 eps rho(x) rho(y))), whose bandwidth rho is a power of
the estimated density. Once normalised, it approximates the generator of a gradient flow with that density.
"""

from typing import Annotated

import numpy as np
import scipy.sparse

from ....core.arithmetic import blocks
from ....core.saved import saved
from ....core.types import Array
from ....stats.linalg import eigh_descending, squared_distances
from .bandwidth import tune_bandwidth

# The paper's.
_BANDWIDTH_NEIGHBOURS = 8


@saved("exact_basis")
class ExactBasis:
    functions: Annotated[Array, "point function"]
    """Orthonormal under mean(weights * f * g); the first is 1."""
    weights: Annotated[Array, "point"]
    eigenvalues: Annotated[Array, "function"]
    """Of the generator, in the units of the points."""
    dimension: float

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The functions and weights at the training points."""
        return self.functions, self.weights


def memory_needed(points: int) -> int:
    """Bytes at the peak, which is the dense eigensolver: a matrix, its workspace and the basis."""
    return 16 * points**2


def _nearest(points: Array, count: int) -> tuple[Array, Array]:
    """Indices and squared distances of each point's nearest neighbours, itself first."""
    index, squared = np.empty((len(points), count), np.intp), np.empty((len(points), count))
    for rows in blocks(len(points), 256):
        distances = squared_distances(points[rows], points)
        distances[np.arange(len(distances)), np.arange(rows.start, rows.stop)] = -1
        near = np.argpartition(distances, count - 1, axis=1)[:, :count]
        index[rows] = np.take_along_axis(near, np.take_along_axis(distances, near, 1).argsort(axis=1), 1)
        squared[rows] = np.take_along_axis(distances, index[rows], 1)
    squared[squared < 1e-12] = 0
    return index, squared


def _pilot_bandwidth(squared: Array) -> Array:
    """Root mean square distance to the nearest distinct points, so that ties cannot make it zero."""
    distinct = squared > 0
    used = distinct & (distinct.cumsum(axis=1) <= _BANDWIDTH_NEIGHBOURS)
    radius = np.sqrt((squared * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1))
    return np.where(radius > 0, radius, radius[radius > 0].min() if radius.any() else 1.0)


def exact_basis(points: Array, size: int, neighbours: int = 512) -> ExactBasis:
    """The leading ``size`` eigenfunctions of the gradient flow whose invariant measure the points sample."""
    count = len(points)
    scale = float(np.sqrt(points.var(axis=0).mean())) or 1.0
    index, squared = _nearest((points - points.mean(axis=0)).astype(float) / scale, min(neighbours, count))

    pilot = _pilot_bandwidth(squared)
    pilot /= pilot.mean()
    scaled = squared / (2 * pilot[:, None] * pilot[index])
    epsilon, dimension = tune_bandwidth(scaled)
    log_density = np.log(np.exp(-scaled / epsilon).sum(axis=1)) - dimension * np.log(pilot)

    rho = np.exp(-(log_density - log_density.min()) / 2)
    rho /= rho.mean()
    scaled = squared / (4 * rho[:, None] * rho[index])
    epsilon, _ = tune_bandwidth(scaled)
    kernel = scipy.sparse.csr_array(
        (np.exp(-scaled / epsilon).ravel(), index.ravel(), np.arange(count + 1) * index.shape[1]),
        shape=(count, count),
    )
    kernel = (kernel + kernel.T) / 2

    # D^(-alpha) with alpha = -d/4, through logarithms because the powers of rho can overflow.
    log_debias = dimension / 4 * (np.log(kernel.sum(axis=1)) - dimension * np.log(rho))
    debias = np.exp(np.maximum(log_debias - log_debias.max(), -150))
    time_scale = epsilon * rho**2
    weights = time_scale * debias * (kernel @ debias)
    balance = scipy.sparse.diags_array(debias / np.sqrt(weights))
    generator = balance @ kernel @ balance - scipy.sparse.diags_array(1 / time_scale)
    generator.data[np.abs(generator.data) < 1e-15 / time_scale.min()] = 0  # denormals slow LAPACK down
    eigenvalues, vectors = eigh_descending(generator.astype(np.float32).toarray())

    # Where the weight underflows, the eigenvectors hold only rounding error.
    weights = np.maximum(weights / weights.mean(), 1e-12)
    functions = _constant_first(vectors[:, :size], np.sqrt(weights / weights.sum()))
    functions *= np.sqrt(count / weights).astype(np.float32)[:, None]
    functions[:, 0] = 1
    return ExactBasis(functions, weights.astype(np.float32), eigenvalues[:size] / scale**2, dimension)


def _constant_first(vectors: Array, constant: Array) -> Array:
    """Reflect the vectors within their span so that the first is ``constant``.

    Separate regimes make the zero eigenvalue multiple, and the solver then returns any mix of them.
    """
    vectors = np.ascontiguousarray(vectors)
    mirror = constant.astype(np.float32) @ vectors
    mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
    vectors -= np.outer(vectors @ mirror, 2 * mirror / (mirror @ mirror))
    vectors[:, 0] = constant
    vectors[:, 1:] -= np.outer(vectors[:, 0], vectors[:, 0] @ vectors[:, 1:])
    vectors[np.abs(vectors) < 1e-12] = 0
    return vectors
