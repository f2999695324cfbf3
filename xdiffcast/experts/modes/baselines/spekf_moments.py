"""Exact moments of the SPEKF model (Gershgorin, Harlim and Majda 2010).

    du = ((-gamma + i omega) u + b) dt + sigma dW
    db = (-b_damping + i b_omega) (b - b_mean) dt + b_sigma dW_b
    dgamma = -gamma_damping (gamma - gamma_mean) dt + gamma_sigma dW_gamma

The state (Re u, Im u, Re b, Im b, gamma) starts Gaussian. Then u(t) is a sum of terms y exp(-J), each y and
J Gaussian: one from u(0), and one from b at each quadrature node s, with J the integral of gamma -
gamma_mean over (s, t). Every y and J is linear in the start, plus noise whose covariance is known.
"""

import numpy as np

from ....core.saved import saved
from ....core.types import Array


@saved("spekf_parameters")
class Parameters:
    gamma_mean: float
    omega: float
    sigma: float
    b_damping: float
    b_omega: float
    b_sigma: float
    gamma_damping: float
    gamma_sigma: float
    b_mean_real: float = 0.0
    b_mean_imag: float = 0.0


def exact_moments(p: Parameters, mean: Array, covariance: Array, time: float, nodes: int = 8) -> tuple[Array, Array]:
    """The mean (start, 5) and covariance (start, 5, 5) after ``time``."""
    points, quadrature = np.polynomial.legendre.leggauss(nodes)
    # Term 0 is u(0); the last two entries are b(t) and gamma(t), which have no exponential factor.
    s = np.concatenate([[0], (points + 1) * time / 2, [time, time]])
    quadrature = quadrature * time / 2
    d = p.gamma_damping
    b_rate = complex(-p.b_damping, p.b_omega)
    b_mean = complex(p.b_mean_real, p.b_mean_imag)
    stationary, ago = p.gamma_sigma**2 / (2 * d), time - s
    is_b = np.ones(len(s), bool)
    is_b[[0, -1]] = False

    load = np.exp(b_rate * s)[:, None] * np.array([0, 0, 1, 1j, 0])
    load[0], load[-1] = [1, 1j, 0, 0, 0], [0, 0, 0, 0, np.exp(-d * time)]
    offset = is_b * b_mean * (1 - np.exp(b_rate * s))
    offset[-1] = p.gamma_mean * -np.expm1(-d * time)
    y = mean @ load.T + offset
    g = np.exp(-d * s) * -np.expm1(-d * ago) / d

    def phi(x: Array) -> Array:
        return (d * x + np.expm1(-d * x)) / d**2

    apart, earlier = np.abs(s[:, None] - s), np.minimum(s[:, None], s)
    excess = covariance[:, 4, 4] - stationary
    jj = excess[:, None, None] * np.outer(g, g) + stationary * (phi(ago)[:, None] + phi(ago) - phi(apart))
    yj = (covariance[:, 4] @ load.T)[:, :, None] * g
    yj[:, -1] += stationary * (-np.expm1(-d * ago) / d - np.exp(-d * time) * g)
    j_mean, j_variance = (mean[:, 4:] - p.gamma_mean) * g, np.diagonal(jj, axis1=1, axis2=2)

    b_noise = np.exp(b_rate * (s[:, None] - earlier) + b_rate.conjugate() * (s - earlier))
    b_noise *= np.outer(is_b, is_b) * p.b_sigma**2 * -np.expm1(-2 * p.b_damping * earlier) / (2 * p.b_damping)
    gamma_noise = np.zeros(b_noise.shape)
    gamma_noise[-1, -1] = stationary * -np.expm1(-2 * d * time)
    loaded = load @ covariance

    factor = np.exp(complex(-p.gamma_mean, p.omega) * ago - j_mean + j_variance / 2)
    factor *= np.concatenate([[1], quadrature, [1, 1]])
    tilted = y - np.diagonal(yj, axis1=1, axis2=2)
    pair = tilted[:, :, None] - yj  # the mean of y_i under the weight exp(-J_i - J_j)
    owner = np.zeros((len(s), 3))
    owner[:-2, 0] = owner[-2, 1] = owner[-1, 2] = 1
    weights, growth = factor[:, :, None] * owner, np.exp(jj)
    first = np.einsum("ni,nia->na", tilted, weights)

    left, swapped = weights.swapaxes(1, 2), pair.swapaxes(1, 2)
    plain = left @ ((loaded @ load.T + gamma_noise + pair * swapped) * growth) @ weights
    hermitian = (
        left @ ((loaded @ load.conj().T + gamma_noise + b_noise + pair * swapped.conj()) * growth) @ weights.conj()
    )
    white = np.exp(-2 * p.gamma_mean * ago - 2 * j_mean + 2 * j_variance)[:, 1:-2] @ quadrature
    hermitian[:, 0, 0] += p.sigma**2 * white
    plain -= first[:, :, None] * first[:, None]
    hermitian -= first[:, :, None] * first[:, None].conj()

    result = np.empty((len(mean), 6, 6))
    result[:, 0::2, 0::2], result[:, 1::2, 1::2] = (hermitian + plain).real / 2, (hermitian - plain).real / 2
    result[:, 1::2, 0::2], result[:, 0::2, 1::2] = (plain + hermitian).imag / 2, (plain - hermitian).imag / 2
    return np.ascontiguousarray(first).view(float)[:, :5], result[:, :5, :5]
