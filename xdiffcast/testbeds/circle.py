"""The paper's diffusion on a circle: d(theta) = (2 + sin(theta)) dt + sqrt(0.1) dW."""

import math

import numpy as np

from ..core.types import Array

INTERVAL = 0.1
# The scheme's error is then far below the noise, and the spin-up is about three turns.
_SUBSTEPS = 10
_SPIN_UP = 100


def angles(steps: int, rng: np.random.Generator) -> Array:
    """Sample theta (step,) by Heun's scheme."""
    dt = INTERVAL / _SUBSTEPS
    theta = rng.uniform(0, 2 * np.pi)
    perturbations = math.sqrt(0.1 * dt) * rng.standard_normal((_SPIN_UP + steps, _SUBSTEPS))
    samples = np.empty(len(perturbations))
    for step, row in enumerate(perturbations.tolist()):
        for perturbation in row:
            drift = 2 + math.sin(theta)
            theta += dt / 2 * (drift + 2 + math.sin(theta + dt * drift + perturbation)) + perturbation
        samples[step] = theta
    return samples[_SPIN_UP:]
