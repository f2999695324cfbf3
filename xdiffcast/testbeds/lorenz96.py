"""The Lorenz-96 equations (Lorenz 1996), on a ring of points i:

du[i]/dt = (u[i + 1] - u[i - 2]) u[i - 1] - u[i] + F
"""

import numpy as np

from ..core.arithmetic import blocks
from ..core.compiled import compiled
from ..core.types import Array

INTERVAL = 1 / 8
# Fifty time units, which is dozens of doublings of any error.
SPIN_UP = 400


@compiled(allocates=True)
def _runge_kutta(u: Array, forcing: float, dt: float, substeps: int) -> None:
    """Advance u (point, state) in place. The states are innermost so that the loops vectorise."""
    size, states = u.shape
    trial = u.copy()
    slope = np.empty_like(u)
    total = np.empty_like(u)
    for _ in range(substeps):
        total[:] = 0
        for weight, carry in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            for i in range(size):
                ahead = trial[(i + 1) % size]
                here = trial[i]
                behind = trial[i - 1]
                far = trial[i - 2]
                for j in range(states):
                    slope[i, j] = (ahead[j] - far[j]) * behind[j] - here[j] + forcing
            for i in range(size):
                for j in range(states):
                    total[i, j] += weight * slope[i, j]
                    trial[i, j] = u[i, j] + carry * dt * slope[i, j]
        for i in range(size):
            for j in range(states):
                trial[i, j] = u[i, j] = u[i, j] + dt / 6 * total[i, j]


def advance(u: Array, forcing: float) -> Array:
    """Advance states (..., point) by one sample interval, by RK4."""
    # The paper's step of 1/64 is unstable under very strong forcing.
    substeps = max(8, int(np.ceil(abs(forcing) / 2)))
    states = np.array(u, float).reshape(-1, u.shape[-1])
    for rows in blocks(len(states), 160):
        part = np.ascontiguousarray(states[rows].T)
        _runge_kutta(part, float(forcing), INTERVAL / substeps, substeps)
        states[rows] = part.T
    return states.reshape(u.shape)


def trajectory(u: Array, forcing: float, steps: int) -> Array:
    """Give the samples (step, ..., point) that follow the state ``u``."""
    samples = np.empty((steps, *u.shape))
    for step in range(steps):
        samples[step] = u = advance(u, forcing)
    if not np.isfinite(u).all():
        raise FloatingPointError("Lorenz-96 blew up: start from a finite state nearer the attractor.")
    return samples


def attractor_states(forcing: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw independent states on the attractor. The ring is the last axis of ``shape``."""
    return trajectory(forcing + rng.standard_normal(shape), forcing, SPIN_UP)[-1]
