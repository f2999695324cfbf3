"""How much of the response is believed."""

import numpy as np

from ...core.arithmetic import ratio
from ...core.series import lead_nearness
from ...core.types import Array
from ...stats.jackknife import jackknife

# Neighbouring leads lend their evidence, but an input may act at just one delay.
_SMOOTHING_OCTAVES = 0.6
# The response is damped, so more than all of it may be right.
_MOST = np.array([1.3, 1.0])


def _least_squares(products: Array) -> Array:
    """From (..., 2, 3): the two directions' products with each other and with the error."""
    gram = products[..., :2]
    ridge = (1e-6 * np.einsum("...ii->...i", gram) + 1e-30)[..., None] * np.eye(2)
    return np.linalg.solve(gram + ridge, products[..., 2:])[..., 0]


def response_weights(leads: Array, products: Array) -> Array:
    """(lead, 2), from sums (stretch, lead, 3, 3) of products among the two directions and the error.

    The least-squares weights are shrunk by James and Stein's factor for the first, so inputs whose gain could be chance
    change nothing.
    """
    nearness = lead_nearness(leads, _SMOOTHING_OCTAVES)
    pooled = np.einsum("kl,slij->skij", nearness / (products[..., 2, 2].sum(axis=0) + 1e-300), products[:, :, :2])
    weights, noise = jackknife(_least_squares, pooled)
    belief = np.clip(1 - ratio(noise, weights**2), 0, 1) * (weights > 0)
    return (np.minimum(weights * belief, _MOST) * np.column_stack([np.ones(len(leads)), belief[:, 0]])).astype(
        np.float32
    )
