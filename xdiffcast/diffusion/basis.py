"""Bases of smooth functions on the training states, and the shift operator that acts on them.

A state is a delay vector x(t), x(t - 1), ..., x(t - lags). There are two bases.

The exact basis is the paper's (Berry and Harlim 2016, appendix A, as corrected in docs/method.md). It is the leading
eigenfunctions of the kernel

    K(x, y) = exp(-|x - y|^2 / (4 eps rho(x) rho(y)))

whose bandwidth rho is the estimated density to the power -1/2. Once normalised, K approximates the generator of a
gradient flow with that density. The sum T(eps) of K over all pairs grows as eps^(d / 2) where K resolves a manifold of
dimension d. So eps is taken where d log T / d log eps is largest, and d is twice that slope (Coifman et al. 2008).

The landmark basis is the left singular vectors of a kernel between the states and a few random landmarks (Coifman and
Hirn 2013). Its rows are scaled to sum to 1, and its columns by the root of their mean. The functions are then
orthonormal under the plain mean, and the first is constant.

The shift operator is one step of the dynamics, acting on a density's coefficients (Berry, Giannakis and Harlim 2015):

    A[j, l] = the weighted mean over i of phi_j(x(i + 1)) phi_l(x(i))
"""

from typing import Annotated

import numpy as np
import scipy.sparse

from ..core.arithmetic import blocks
from ..core.saved import derived, saved
from ..core.series import complete_rows, run_lengths
from ..core.types import Array
from ..stats.linalg import eigh_descending, squared_distances

# The paper's.
_BANDWIDTH_NEIGHBOURS = 8
# The paper's grid.
_LOG2_BANDWIDTHS = np.arange(-300, 101) / 10
# The histogram is finer than that grid, and reaches well past both of its ends.
_BINS_PER_OCTAVE = 32
_LOWEST = -48
_HIGHEST = 24
# As for the paper's pilot bandwidth.
_NEIGHBOURS = 8
# Kernel entries at a time, since each is passed over six times.
_CACHE_CELLS = 2**17
# Smaller kernel values add nothing in single precision, and their products are slow denormals.
_LOWEST_EXPONENT = -30.0


@saved("exact_basis")
class ExactBasis:
    """The paper's basis, which is known only at the training points."""

    functions: Annotated[Array, "point function"]
    """Orthonormal under mean(weights * f * g); the first is 1."""
    weights: Annotated[Array, "point"]
    eigenvalues: Annotated[Array, "function"]
    """Of the generator, in the units of the points."""
    dimension: float

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Give the functions (point, function) and the weights, which are those of the training points."""
        return self.functions, self.weights


def memory_needed(points: int) -> int:
    """Give the exact basis's peak bytes, which are the dense eigensolver's matrix, workspace and result."""
    return 16 * points**2


def _nearest(points: Array, count: int) -> tuple[Array, Array]:
    """Find each point's nearest neighbours, itself first, and their squared distances. Both are (point, count)."""
    index = np.empty((len(points), count), np.intp)
    squared = np.empty((len(points), count))
    for rows in blocks(len(points), 256):
        distances = squared_distances(points[rows], points)
        distances[np.arange(len(distances)), np.arange(rows.start, rows.stop)] = -1
        near = np.argpartition(distances, count - 1, axis=1)[:, :count]
        index[rows] = np.take_along_axis(near, np.take_along_axis(distances, near, 1).argsort(axis=1), 1)
        squared[rows] = np.take_along_axis(distances, index[rows], 1)
    squared[squared < 1e-12] = 0
    return index, squared


def _pilot_bandwidth(squared: Array) -> Array:
    """Find each point's RMS distance to its nearest distinct points, so that ties cannot make it zero."""
    distinct = squared > 0
    used = distinct & (distinct.cumsum(axis=1) <= _BANDWIDTH_NEIGHBOURS)
    radius = np.sqrt((squared * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1))
    return np.where(radius > 0, radius, radius[radius > 0].min() if radius.any() else 1.0)


def exact_basis(points: Array, size: int, neighbours: int = 512) -> ExactBasis:
    """Compute the paper's leading ``size`` eigenfunctions on ``points`` (point, coordinate).

    The kernel is kept for each point's nearest ``neighbours``.
    """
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


def tune_bandwidth(scaled: Array) -> tuple[float, float]:
    """Find the epsilon at which sum(exp(-scaled / epsilon)) grows fastest, and the intrinsic dimension.

    The sum is taken over a logarithmic histogram, so the distances are read once.
    """
    octaves = np.log2(np.clip(scaled.ravel(), 2.0**_LOWEST, 2.0**_HIGHEST))
    counts = np.bincount(((octaves - _LOWEST) * _BINS_PER_OCTAVE).astype(np.intp))
    filled = np.flatnonzero(counts)
    centres = _LOWEST + (filled + 0.5) / _BINS_PER_OCTAVE
    sums = np.exp(-np.exp2(centres - _LOG2_BANDWIDTHS[:, None])) @ counts[filled]
    powers = np.diff(np.log2(np.maximum(sums, 1e-300))) / np.diff(_LOG2_BANDWIDTHS)
    best = int(powers.argmax())
    return float(2 ** _LOG2_BANDWIDTHS[best + 1]), float(2 * powers[best])


def choose_landmarks(points: Array, count: int, seed: int) -> Array:
    """Pick up to ``count`` distinct points at random. A smaller count gives the start of the same list."""
    shuffled = np.random.default_rng(seed).permutation(len(points))[: 8 * count]
    _, first = np.unique(points[shuffled], axis=0, return_index=True)
    return shuffled[np.sort(first)[:count]]


@saved("landmark_kernel")
class LandmarkKernel:
    """The kernel exp(-|y - l|^2 / (r(y) r(l))), where r is the distance to the nearest landmarks l."""

    landmarks: Annotated[Array, "landmark coordinate"]

    def consistent(self) -> bool:
        return len(self.landmarks) > 0

    def _radii(self, distances: Array) -> Array:
        count = min(_NEIGHBOURS, distances.shape[1])
        nearest = np.partition(distances, count - 1, axis=1)[:, :count]
        return np.sqrt(np.maximum(nearest.mean(axis=1), 1e-6))

    @derived
    def _landmark_radii(self) -> Array:
        parts = (self.landmarks[rows] for rows in blocks(len(self.landmarks), 2048))
        return np.concatenate([self._radii(squared_distances(part, self.landmarks)) for part in parts])

    def __call__(self, points: Array) -> Array:
        """Evaluate the kernel (point, landmark) at ``points`` (point, coordinate). Its rows sum to 1."""
        kernel = np.empty((len(points), len(self.landmarks)), np.float32)
        for rows in blocks(len(points), _CACHE_CELLS // len(self.landmarks)):
            block = squared_distances(points[rows].astype(np.float32), self.landmarks)
            radii = self._radii(block)
            block *= -1 / self._landmark_radii
            block -= block.max(axis=1, keepdims=True)
            block *= 1 / radii[:, None]
            np.exp(np.maximum(block, _LOWEST_EXPONENT, out=block), out=block)
            np.multiply(block, 1 / block.sum(axis=1, keepdims=True), out=kernel[rows])
        return kernel

    def dimension(self, points: Array) -> float:
        """Estimate the intrinsic dimension, from how the kernel's sum grows with its bandwidth."""
        distances = squared_distances(points[:: max(1, len(points) // 400)], self.landmarks)
        scaled = distances / (self._radii(distances)[:, None] * self._landmark_radii)
        scaled[:, 0] = np.where(scaled.min(axis=1) < 1e-3, scaled[:, 0], 0)  # each point sees itself once
        return tune_bandwidth(scaled)[1]


@saved("landmark_basis")
class LandmarkBasis:
    """The landmark kernel's singular functions, which can be evaluated anywhere."""

    kernel: LandmarkKernel
    projection: Annotated[Array, "landmark function"]
    """From kernel rows to functions that are orthonormal under the sample mean; the first is 1."""
    eigenvalues: Annotated[Array, "function"]
    dimension: float

    def dims(self) -> dict[str, int]:
        return {"landmark": len(self.kernel.landmarks)}

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Give the functions (point, function) at any points, and their weights, which are 1."""
        functions = np.empty((len(points), self.projection.shape[1]), np.float32)
        for rows in blocks(len(points), 4096):
            np.matmul(self.kernel(points[rows]), self.projection, out=functions[rows])
        functions[:, 0] = 1
        return functions, np.ones(len(points), np.float32)


def landmark_basis(points: Array, size: int, landmarks: int, seed: int) -> LandmarkBasis:
    """Compute up to ``size`` functions on ``points`` (point, coordinate), less any that rounding swamps."""
    points = points.astype(np.float32)
    kernel = LandmarkKernel(points[choose_landmarks(points, landmarks, seed)])
    gram = np.zeros((len(kernel.landmarks),) * 2)
    for rows in blocks(len(points), 4096):
        # Double precision, since the smallest eigenvalues kept are far below single's resolution.
        block = kernel(points[rows]).astype(float)
        gram += block.T @ block / len(points)
    root_mean = np.sqrt(gram.sum(axis=1))
    constant = root_mean / np.linalg.norm(root_mean)
    # Lifting the constant's eigenvalue keeps it first even when separate regimes share it.
    eigenvalues, vectors = eigh_descending(gram / np.outer(root_mean, root_mean) + np.outer(constant, constant))
    eigenvalues[0] -= 1
    kept = min(size, int((eigenvalues > 1e-8).sum()))
    projection = vectors[:, :kept] / np.sqrt(eigenvalues[:kept]) / root_mean[:, None]
    projection[:, 0] = 1
    return LandmarkBasis(kernel, projection.astype(np.float32), eigenvalues[:kept], kernel.dimension(points))


def window_rows(values: Array, lags: int) -> Array:
    """Find the rows of ``values`` (step, column) whose window of ``lags`` earlier steps spans no gap."""
    return np.flatnonzero(run_lengths(complete_rows(values)) > lags)


def delay_vectors(values: Array, rows: Array, lags: int, decay: float) -> Array:
    """Make the states (row, coordinate), which are x(t), exp(-decay) x(t - 1) and so on at each of the rows.

    ``decay`` is the paper's kappa.
    """
    ages = np.arange(lags + 1)
    weights = np.exp(-decay * ages).astype(values.dtype)[:, None]
    return (values[rows[:, None] - ages] * weights).reshape(len(rows), -1)


def shift_operator(functions: Array, weights: Array, paired: Array) -> Array:
    """Compute A (function, function), from the ``functions`` (point, function) and their ``weights``.

    ``paired[i]`` says that point i + 1 follows point i. The last point of a stretch has no successor, so its mass
    returns to the climatology. That keeps the total at 1, and the norm at most 1 under unit weights.
    """
    size = functions.shape[1]
    shift = np.zeros((size, size), np.float32)
    for rows in blocks(len(functions) - 1, 8192):
        sources = functions[rows] * (weights[rows] * paired[rows])[:, None]
        shift += functions[rows.start + 1 : rows.stop + 1].T @ sources
    shift /= len(functions)
    shift[0] = 0
    shift[0, 0] = 1
    return shift


def stabilise(shift: Array) -> Array:
    """Pull eigenvalues outside the unit circle back onto it."""
    # The eigenproblem costs more than the rest of the fit, and is needed only if something grows.
    probe = np.random.default_rng(0).standard_normal((len(shift) - 1, 8)).astype(np.float32)
    block = np.ascontiguousarray(shift[1:, 1:])
    start = np.linalg.norm(probe)
    for _ in range(300):
        probe = block @ probe
        size = np.linalg.norm(probe)
        if size <= 1e-3 * start:
            return shift
        if size > 1e6 * start:
            break
    values, vectors = np.linalg.eig(block.astype(float))
    outside = np.flatnonzero(np.abs(values) > 1)
    if not outside.size:
        return shift
    duals = np.linalg.solve(vectors.T, np.eye(len(block))[:, outside]).T
    excess = values[outside] - values[outside] / np.abs(values[outside])
    shift = shift.copy()
    shift[1:, 1:] -= ((vectors[:, outside] * excess) @ duals).real
    return shift
