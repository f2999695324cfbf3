"""The shift operator: one step of the dynamics, acting on the coefficients of a density.

A[j, l] is the weighted mean over i of phi_j(x_(i + 1)) phi_l(x_i) (Berry, Giannakis and Harlim 2015).
"""

import numpy as np

from ....core.arithmetic import blocks
from ....core.types import Array


def shift_operator(functions: Array, weights: Array, paired: Array) -> Array:
    """A[j, l] = mean over i of f_j(i + 1) w(i) f_l(i), where ``paired[i]`` says that i + 1 follows i.

    The last point of a stretch has no successor, so its mass returns to the climatology. That keeps
    the total at 1, and the norm at most 1 under unit weights.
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
    block, start = np.ascontiguousarray(shift[1:, 1:]), np.linalg.norm(probe)
    for _ in range(300):
        size = np.linalg.norm(probe := block @ probe)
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
