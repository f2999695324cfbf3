"""The Lorenz-96 equations."""

import numpy as np

from ..core.types import Array

INTERVAL = 1 / 8
SPIN_UP = 400


def tendency(u: Array, forcing: float) -> Array:
    """du/dt, with the ring along the first axis."""
    ring = np.concatenate([u[-2:], u, u[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - u + forcing


def advance(u: Array, forcing: float) -> Array:
    """One sample interval by RK4, with the ring along the last axis."""
    # The paper's step of 1/64 is unstable under very strong forcing.
    substeps = max(8, int(np.ceil(abs(forcing) / 2)))
    dt = INTERVAL / substeps
    u = np.ascontiguousarray(u.T)
    for _ in range(substeps):
        k1 = tendency(u, forcing)
        k2 = tendency(u + dt / 2 * k1, forcing)
        k3 = tendency(u + dt / 2 * k2, forcing)
        k4 = tendency(u + dt * k3, forcing)
        u = u + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return u.T


def trajectory(u: Array, forcing: float, steps: int) -> Array:
    """The ``steps`` samples that follow the state ``u``."""
    samples = np.empty((steps, *u.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for step in range(steps):
            samples[step] = u = advance(u, forcing)
    if not np.isfinite(u).all():
        raise FloatingPointError("Lorenz-96 blew up: start from a finite state nearer the attractor.")
    return samples


def attractor_states(forcing: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Independent states on the attractor; the ring is the last axis of ``shape``."""
    return trajectory(forcing + rng.standard_normal(shape), forcing, SPIN_UP)[-1]
