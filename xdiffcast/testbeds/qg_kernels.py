"""The pointwise loops between the QG solver's transforms.

Each layer's velocity travels as one complex field w = u + iv. Its wavenumbers -K..K sit in
columns 0..2K, so that the column transforms are contiguous; w squared then has them in K..3K.
"""

from ..core.compiled import compiled
from ..core.types import Array


@compiled(fastmath={"contract"})
def pack_velocity(psi: Array, spectrum: Array) -> None:
    """Write the spectrum (layer, l, 2K + 1) of w, from that of psi (layer, l, K + 1)."""
    size = psi.shape[1]
    limit = psi.shape[2] - 1
    for layer in range(2):
        for row in range(size):
            meridional = row if 2 * row < size else row - size
            if abs(meridional) > limit:
                continue
            mirror = (size - row) % size
            for k in range(limit + 1):
                factor = complex(k, meridional)
                spectrum[layer, mirror, limit - k] = factor * psi[layer, row, k].conjugate()
                spectrum[layer, row, limit + k] = -factor * psi[layer, row, k]


@compiled(fastmath={"contract"})
def multiply_velocities(fields: Array) -> None:
    """Replace w1 and w2 by their squares, and put J(psi1, psi2) in the third field."""
    for y in range(fields.shape[1]):
        for x in range(fields.shape[2]):
            upper = fields[0, y, x]
            lower = fields[1, y, x]
            fields[0, y, x] = upper * upper
            fields[1, y, x] = lower * lower
            fields[2, y, x] = upper.real * lower.imag - upper.imag * lower.real


@compiled(fastmath={"contract"})
def assemble_tendency(
    psi: Array, squares: Array, jacobian: Array, linear: Array, inverse: Array, kd2: float, out: Array
) -> None:
    """Write d(psi)/dt to ``out``. J(psi, lap psi) = d_xy (v^2 - u^2) + (d_xx - d_yy) uv needs only w squared."""
    size = psi.shape[1]
    limit = psi.shape[2] - 1
    for row in range(size):
        meridional = row if 2 * row < size else row - size
        if abs(meridional) > limit:
            out[:, row] = 0
            continue
        mirror = (size - row) % size
        for k in range(limit + 1):
            weight = complex(-0.5 * k * meridional, 0.25 * (meridional**2 - k * k))
            stretching = 0.5 * kd2 * jacobian[row, k]
            upper = weight * squares[0, row, limit + k] + (weight * squares[0, mirror, limit - k]).conjugate()
            lower = weight * squares[1, row, limit + k] + (weight * squares[1, mirror, limit - k]).conjugate()
            upper = upper - stretching
            lower = lower + stretching
            # The inversion is real, and the same for either layer but for the order of its two numbers.
            diagonal = inverse[row, k, 0, 0]
            other = inverse[row, k, 0, 1]
            first = complex(diagonal * upper.real + other * lower.real, diagonal * upper.imag + other * lower.imag)
            second = complex(diagonal * lower.real + other * upper.real, diagonal * lower.imag + other * upper.imag)
            top = psi[0, row, k]
            bottom = psi[1, row, k]
            out[0, row, k] = first + linear[row, k, 0, 0] * top + linear[row, k, 0, 1] * bottom
            out[1, row, k] = second + linear[row, k, 1, 0] * top + linear[row, k, 1, 1] * bottom


@compiled(fastmath={"contract"})
def runge_kutta_stage(
    stage: int, psi: Array, slope: Array, decay: Array, dt: float, total: Array, trial: Array
) -> None:
    """Fold one slope into ``total`` and set the next ``trial`` state; stage 3 updates ``psi``.

    The arrays are flat and real, so that the loops vectorise.
    """
    if stage == 0:
        for i in range(len(psi)):
            total[i] = decay[i] * (psi[i] + dt / 6 * slope[i])
            trial[i] = decay[i] * (psi[i] + dt / 2 * slope[i])
    elif stage == 1:
        for i in range(len(psi)):
            total[i] += dt / 3 * slope[i]
            trial[i] = decay[i] * psi[i] + dt / 2 * slope[i]
    elif stage == 2:
        for i in range(len(psi)):
            total[i] += dt / 3 * slope[i]
            trial[i] = decay[i] * (decay[i] * psi[i] + dt * slope[i])
    else:
        for i in range(len(psi)):
            psi[i] = decay[i] * total[i] + dt / 6 * slope[i]
