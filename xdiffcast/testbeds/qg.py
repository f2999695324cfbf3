"""Two-layer quasi-geostrophic turbulence on a doubly periodic square, pseudo-spectral with the two-thirds rule.

With q_i = lap(psi_i) + (kd2 / 2) (psi_j - psi_i), and s = 1 in the upper layer and -1 in the lower:

    dq_i/dt + s U dq_i/dx + J(psi_i, q_i) + (beta + s kd2 U) dpsi_i/dx + nu lap^4(q_i) = 0

and the lower layer has the drag kappa lap(psi_2) on the left too. This is section 4 of Berry and Harlim (2016).
Spectra have axes (layer, l, k), hold rfft2 / size**2, and stop at the largest resolved k.
"""

from dataclasses import dataclass

import numpy as np
import pyfftw

from ..core.types import Array
from . import qg_kernels as kernels

INTERVAL = 1 / 4
# RK4 is stable up to 2.83 on the imaginary axis.
_COURANT = 2.6
# Typical speeds are below 3; past this the substeps would never end.
_RUNAWAY_SPEED = 300.0


@dataclass(frozen=True)
class Parameters:
    """The squared deformation wavenumber, U, kappa, beta and nu."""

    kd2: float
    shear: float
    drag: float
    beta: float
    viscosity: float


def preset(regime: str, size: int) -> Parameters:
    """Give the parameters that are calibrated to the paper's variance shares at 64 and 128 points."""
    viscosity = 1e-10 * (64 / size) ** np.log2(100)
    if regime == "atmosphere":
        return Parameters(32.0, 0.13, 0.08, 2.0, viscosity)
    if regime == "ocean":
        forcing = 0.07 if size < 96 else 0.05
        return Parameters(320.0, forcing, forcing, 2.0, viscosity)
    raise ValueError(f"regime={regime!r} is unknown: choose 'atmosphere' or 'ocean'.")


def _plan(source: Array, target: Array, axis: int, direction: str) -> pyfftw.FFTW:
    # Measured plans differ from run to run in rounding, which chaos turns into another trajectory.
    return pyfftw.FFTW(source, target, axes=(axis,), direction=direction, flags=("FFTW_ESTIMATE",))


class Solver:
    """RK4 with an integrating factor for the hyperviscosity; the state is the streamfunction."""

    def __init__(self, parameters: Parameters, size: int) -> None:
        self.parameters = parameters
        self.size = size
        self.limit = (size - 1) // 3
        self.k = np.arange(self.limit + 1.0)[None, :]
        self.l = np.fft.fftfreq(size, 1 / size)[:, None]
        self.squared = self.k**2 + self.l**2
        self.resolved = (self.squared > 0) & (self.squared <= self.limit**2)
        self._build_operators()
        self._build_transforms()

    def _build_operators(self) -> None:
        p = self.parameters
        k = self.k
        squared = self.squared
        half = p.kd2 / 2
        one = np.ones_like(squared)
        self.to_vorticity = np.array([[-squared - half, half * one], [half * one, -squared - half]])
        determinant = np.where(self.resolved, squared * (squared + p.kd2), np.inf)
        inverse = self.to_vorticity * np.array([[1, -1], [-1, 1]])[:, :, None, None] / determinant
        forcing = -1j * k * p.shear * np.array([1, -1])[:, None, None, None] * self.to_vorticity
        forcing[0, 0] -= 1j * k * (p.beta + p.kd2 * p.shear)
        forcing[1, 1] -= 1j * k * (p.beta - p.kd2 * p.shear) - p.drag * squared
        self.linear = np.ascontiguousarray(np.einsum("ab...,bc...->...ac", inverse, forcing))
        self.inverse = np.ascontiguousarray(inverse.transpose(2, 3, 0, 1)) / self.size**2

    def _build_transforms(self) -> None:
        n = self.size
        limit = self.limit
        width = 2 * limit + 1
        self._spectrum = pyfftw.zeros_aligned((2, n, width), complex)
        self._squares = pyfftw.zeros_aligned((2, n, width), complex)
        self._jacobian = pyfftw.zeros_aligned((n, limit + 1), complex)
        self._fields = pyfftw.zeros_aligned((3, n, n), complex)
        # The padding keeps a column from landing in a single cache set.
        rows = pyfftw.zeros_aligned((2, n, n + 2), complex)[:, :, :n]
        products = pyfftw.zeros_aligned((3, n, n + 2), complex)[:, :, :n]
        # Transforming one axis at a time skips the columns that are always zero or never read.
        self._backward = (
            _plan(self._spectrum, rows[:, :, :width], 1, "FFTW_BACKWARD"),
            _plan(rows, self._fields[:2], 2, "FFTW_BACKWARD"),
        )
        self._forward = (
            _plan(self._fields, products, 2, "FFTW_FORWARD"),
            _plan(products[:2, :, limit : limit + width], self._squares, 1, "FFTW_FORWARD"),
            _plan(products[2, :, : limit + 1], self._jacobian, 0, "FFTW_FORWARD"),
        )

    def _speeds(self, psi: Array) -> Array:
        self._transform_velocity(psi)
        return np.abs(self._fields[:2])

    def _transform_velocity(self, psi: Array) -> None:
        kernels.pack_velocity(psi, self._spectrum)
        for plan in self._backward:
            plan.execute()

    def tendency(self, psi: Array) -> Array:
        """Give d(psi)/dt of spectra (layer, l, k), without the hyperviscosity."""
        self._transform_velocity(psi)
        kernels.multiply_velocities(self._fields)
        for plan in self._forward:
            plan.execute()
        out = np.empty_like(psi)
        kd2 = float(self.parameters.kd2)
        kernels.assemble_tendency(psi, self._squares, self._jacobian, self.linear, self.inverse, kd2, out)
        return out

    def integrate(self, psi: Array, dt: float, steps: int) -> Array:
        """Take so many steps of ``dt`` from spectra (layer, l, k)."""
        decay = np.tile(np.exp(-self.parameters.viscosity * self.squared**4 * dt / 2).repeat(2), 2)
        mirror = -np.arange(self.size)
        psi = np.array(psi, complex, order="C")
        trial = np.empty(psi.shape, complex)
        total = np.empty_like(decay)
        flat_psi = psi.view(float).ravel()
        flat_trial = trial.view(float).ravel()
        for _ in range(steps):
            for stage in range(4):
                slope = self.tendency(trial if stage else psi).view(float).ravel()
                kernels.runge_kutta_stage(stage, flat_psi, slope, decay, dt, total, flat_trial)
            # Rounding feeds an unphysical part of the k = 0 column that nothing else removes.
            psi[:, :, 0] = (psi[:, :, 0] + psi[:, mirror, 0].conj()) / 2
        return psi

    def advance(self, psi: Array) -> Array:
        """Advance by one sample interval, in as many substeps as the flow's speed demands."""
        p = self.parameters
        with np.errstate(over="ignore", invalid="ignore"):
            speed = self._speeds(psi).max()
            if speed < _RUNAWAY_SPEED:
                rate = self.limit * (speed + abs(p.shear)) + abs(p.beta) + abs(p.drag)
                substeps = max(3, int(np.ceil(INTERVAL * rate / _COURANT)))
                psi = self.integrate(psi, INTERVAL / substeps, substeps)
                if np.isfinite(psi).all():
                    return psi
        raise FloatingPointError(
            f"The QG flow blew up (top speed {speed:.3g}) with {p}. Raise drag= or viscosity=, or lower shear=."
        )

    def random_state(self, rng: np.random.Generator) -> Array:
        """Draw large-scale noise with speeds near 0.3."""
        psi = self.from_grid(rng.standard_normal((2, self.size, self.size)))
        psi *= (self.squared <= 100) / np.maximum(self.squared, 1)
        return psi * (0.3 / np.sqrt((self._speeds(psi) ** 2).mean()))

    def from_grid(self, field: Array) -> Array:
        spectrum = np.fft.rfft2(field, norm="forward")
        return spectrum[..., : self.limit + 1] * self.resolved

    def to_grid(self, psi: Array) -> Array:
        return np.fft.irfft2(psi, (self.size, self.size), norm="forward")


def resample(field: Array, points: int) -> Array:
    """Interpolate band-limited periodic fields (..., y, x) to another regular square grid."""
    if field.shape[-2:] == (points, points):
        return field

    def interpolation(size: int) -> Array:
        phases = np.outer(np.arange(points) / points, np.fft.fftfreq(size, 1 / size))
        return (np.exp(2j * np.pi * phases) @ np.fft.fft(np.eye(size), norm="forward")).real

    return interpolation(field.shape[-2]) @ field @ interpolation(field.shape[-1]).T
