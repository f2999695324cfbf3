"""Linear algebra that the forecasters share."""

import numpy as np
import scipy.linalg

from ..core.types import Array

# Up to this size, one call for the whole stack beats Cholesky's smaller count of operations.
_SMALL_SYSTEM = 48


def squared_distances(points: Array, others: Array) -> Array:
    """Compute squared distances (point, other) between two arrays (point, coordinate), by one product."""
    left = np.column_stack([points, (points**2).sum(1), np.ones(len(points), points.dtype)])
    right = np.column_stack([-2 * others, np.ones(len(others), others.dtype), (others**2).sum(1)])
    distances = left @ right.T
    return np.maximum(distances, 0, out=distances)


def square_root(covariance: Array) -> Array:
    """Find S such that S S^T is the covariance (..., n, n), which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def eigh_descending(matrix: Array) -> tuple[Array, Array]:
    """Find a symmetric matrix's eigenvalues and column eigenvectors, largest first, in its own precision."""
    # NumPy lets other threads run meanwhile, but works in double precision only.
    if matrix.dtype == np.float32:
        values, vectors = scipy.linalg.eigh(matrix, lower=False, driver="evd", check_finite=False)
    else:
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def solve_positive(system: Array, right: Array) -> Array:
    """Solve for a positive definite matrix (..., n, n), with right-hand sides (..., n, column)."""
    if system.shape[-1] <= _SMALL_SYSTEM:
        return np.linalg.solve(system, right)
    factors = np.linalg.cholesky(system)
    right = np.broadcast_to(right, (*system.shape[:-1], right.shape[-1]))
    solution = np.empty(right.shape, np.result_type(system, right))
    for index in np.ndindex(system.shape[:-2]):
        upper = factors[index].conj().T
        solution[index] = scipy.linalg.cho_solve((upper, False), right[index], check_finite=False)
    return solution


def inverse_root(gram: Array, penalty: Array) -> Array:
    """Find R such that R R^T is the inverse of gram + diag(penalty), for a real ``gram`` (n, n)."""
    lower = np.linalg.cholesky(gram + np.diag(penalty))
    return scipy.linalg.solve_triangular(lower.T, np.eye(len(gram)), check_finite=False)


def reproduced_share(series: Array) -> float:
    """Measure how much of their variance the leading EOFs of ``series`` (row, cell) keep in new rows.

    Each quarter of the rows is held out in turn. The leading EOFs are those that hold half of the variance.
    """
    grams = [part.T @ part for part in np.array_split(series.astype(float), 4)]
    expected = found = 0.0
    for held_out in grams:
        variances, patterns = np.linalg.eigh(sum(grams) - held_out)
        is_leading = np.cumsum(variances) >= variances.sum() / 2
        expected += variances[is_leading].sum() / (variances.sum() or 1) * np.trace(held_out)
        found += np.trace(patterns[:, is_leading].T @ held_out @ patterns[:, is_leading])
    return float(found / expected) if expected > 0 else 1.0
