"""How the errors of one forecast correlate from lead to lead.

They are taken as a sum of red noises that start from zero at the init, and of a constant:

    covariance(h, k) = sum(share memory^|h - k| (1 - memory^(2 min(h, k)))) + constant

The shares are fitted to the held-out errors by non-negative least squares, so any set of leads has a valid matrix.
"""

from typing import Annotated

import numpy as np
import scipy.optimize

from ..core.saved import saved
from ..core.types import Array

# From white noise to nearly a random walk.
_MEMORIES = np.append(0, np.exp(-1 / np.array([0.7, 1.5, 3, 6, 12, 25, 50, 120, 400, 3000])))


def _components(memories: Array, leads: Array) -> Array:
    """(lead, lead, component)"""
    apart, earlier = np.abs(leads[:, None] - leads)[..., None], np.minimum(leads[:, None], leads)[..., None]
    return np.concatenate([memories**apart * (1 - memories ** (2 * earlier)), earlier > 0], axis=2)


@saved("serial_correlation")
class SerialCorrelation:
    memories: Annotated[Array, "component"]
    shares: Annotated[Array, "_"]

    def consistent(self) -> bool:
        return len(self.shares) == len(self.memories) + 1 and bool((self.shares >= 0).all())

    def among(self, leads: Array) -> Array:
        """Lead 0 is independent of the rest."""
        covariance = self.shares[-1] * np.outer(leads > 0, leads > 0)
        for memory, share in zip(self.memories[:, None], self.shares):
            covariance += share * _components(memory, leads)[..., 0]
        deviation = np.sqrt(np.diag(covariance)) + 1e-30
        correlation = covariance / np.outer(deviation, deviation)
        np.fill_diagonal(correlation, 1)
        return correlation


def learn_serial_correlation(
    leads: Array, errors: Array, mean_squares: Array, noise_shares: Array
) -> SerialCorrelation:
    """From standardised errors (row, lead, cell); and by lead, their size and the share of it that is noise."""
    known = np.isfinite(errors).swapaxes(0, 1).reshape(len(leads), -1).astype(np.float32)
    paths = np.nan_to_num(errors).swapaxes(0, 1).reshape(len(leads), -1)
    squares = (paths**2 @ known.T).astype(float) * (1 - noise_shares[:, None]) + 1e-30
    correlation = np.clip(paths @ paths.T / np.sqrt(squares * squares.T), -1, 1)
    np.fill_diagonal(correlation, 1)
    # The variance of the change between leads decides how rough a path is, so near pairs must be the closest fit.
    size, emphasis = (
        np.sqrt(np.outer(mean_squares, mean_squares)) + 1e-30,
        1 / np.sqrt(1 + np.abs(leads[:, None] - leads)),
    )
    design = (_components(_MEMORIES, leads) * (emphasis / size)[..., None]).reshape(correlation.size, -1)
    scale = np.linalg.norm(design, axis=0)
    shares = scipy.optimize.nnls(design / scale, (correlation * emphasis).ravel(), maxiter=1000)[0] / scale
    shares[0] += 1e-6 * mean_squares[0] + 1e-30
    return SerialCorrelation(_MEMORIES, shares / shares.sum())
