"""A learnt differential equation of a periodic field, and its integration over one step.

For the Fourier coefficient u_k of each channel,

    du_k/dt = sum over channels of a_k v_k  +  b_k  +  sum over j of c_kj F[product_j]_k,

where a product is of two or three factors, and a factor is a channel, its shift, its gradient or its velocity. The
coefficients depend on the wavenumber k, so they hold any linear operator that acts on a product. Each channel's own
decay is integrated exactly, by the exponential Runge-Kutta rule of Cox and Matthews (2002).
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Annotated, NamedTuple

import numpy as np
import scipy.fft

from ...core.arithmetic import blocks, ratio
from ...core.saved import derived, saved
from ...core.types import Array
from .lattice import Lattice

MOST_SUBSTEPS = 16
# The fields that are stepped together stay in cache.
_VALUES_AT_ONCE = 2**16
# Orszag's rule: on so many times the points, a product of two factors has no aliases.
_PADDING = 1.5


def factor_filters(lattice: Lattice) -> dict[str, Array]:
    """List the multipliers (wave,) that make a factor from a channel, each under a template for its name."""
    k = lattice.angles
    filters = {"{}": np.ones(k.shape[1], complex)}
    if len(lattice.shape) == 2:
        inverse_laplacian = -ratio(1.0, (k**2).sum(axis=0), 0)
        filters |= {"∂x {}": 1j * k[1], "∂y {}": 1j * k[0]}
        filters |= {"∂x ∇⁻² {}": 1j * k[1] * inverse_laplacian, "∂y ∇⁻² {}": 1j * k[0] * inverse_laplacian}
    elif lattice.points > 1:
        filters |= {f"{{}}[x+{shift}]": np.exp(1j * shift * k[0]) for shift in (1, 2, 3)}
        filters["∂x {}"] = 1j * k[0]
    return filters


def operators(lattice: Lattice) -> dict[str, Array]:
    """List likewise the linear operators that a sparse term may apply to a channel or a product."""
    k = lattice.angles
    found = {"{}": np.ones(k.shape[1], complex)}
    if len(lattice.shape) == 2:
        along_y, along_x = 1j * k
        laplacian = along_x**2 + along_y**2
        derivatives = {"∂x": along_x, "∂y": along_y, "∂x²": along_x**2, "∂y²": along_y**2, "∂x ∂y": along_x * along_y}
        found |= {"∇² ({})": laplacian, "∇⁴ ({})": laplacian**2}
        found |= {f"{name} ({{}})": values for name, values in derivatives.items()}
        found |= {f"{name} ∇⁻² ({{}})": -ratio(values, -laplacian.real, 0) for name, values in derivatives.items()}
    elif lattice.points > 1:
        found |= {f"∂x{power} ({{}})": (1j * k[0]) ** order for order, power in enumerate(("", "²", "³", "⁴"), 1)}
        found |= {f"({{}})[x{shift:+d}]": np.exp(1j * shift * k[0]) for shift in (-1, 1, -2, 2, -3)}
    return found


@saved("equation_terms")
class Terms:
    """What the rate is regressed on: each channel, a constant, and the products, in that order."""

    lattice: Lattice
    products: Annotated[Array, "int: product 3"]
    """Each one's factors, numbered by (channel, filter); the third is -1 if there are just two."""
    is_padded: bool
    """Whether products are free of aliasing, as those of a continuum are. Those of a lattice are not."""
    limits: Annotated[Array, "factor"]
    """Factors are clipped at these sizes, so that the rate grows no faster than linearly and nothing can blow up."""

    def dims(self) -> dict[str, int]:
        return {"factor": self.lattice.channels * len(factor_filters(self.lattice))}

    def consistent(self) -> bool:
        return bool((self.products >= [0, 0, -1]).all() and (self.products < len(self.limits)).all())

    def __len__(self) -> int:
        return self.lattice.channels + 1 + len(self.products)

    @derived
    def _fine(self) -> Lattice:
        """The lattice on which the products are taken."""
        if not self.is_padded:
            return Lattice(self.lattice.shape, 1)
        return Lattice(tuple(scipy.fft.next_fast_len(math.ceil(_PADDING * n), True) for n in self.lattice.shape), 1)

    @derived
    def _used(self) -> Array:
        return np.unique(self.products[self.products >= 0])

    @derived
    def _multipliers(self) -> tuple[Array, Array]:
        """The channel of each factor that is used, and its filter (factor, wave)."""
        lattice = self.lattice
        filters = np.array(list(factor_filters(lattice).values()), np.complex64)
        if self.is_padded:  # the shortest wave has no direction, and so no place on a finer lattice
            filters *= (2 * lattice.wavenumbers < np.array(lattice.shape)[:, None]).all(axis=0)
        channels, kinds = np.divmod(self._used, len(filters))
        return channels, filters[kinds]

    def _on_fine_lattice(self, waves: Array) -> Array:
        """Turn coefficients (..., wave) into fields (..., *fine shape)."""
        shape = self._fine.shape
        if len(shape) == 2:  # transforming just the columns that hold waves saves a third
            rows = np.zeros((*waves.shape[:-1], shape[0], self.lattice.wave_shape[1]), waves.dtype)
            rows[..., self._rows, :] = waves.reshape(*waves.shape[:-1], *self.lattice.wave_shape)
            waves = scipy.fft.ifft(rows, axis=-2, norm="forward", overwrite_x=True)
        return scipy.fft.irfft(waves, shape[-1], norm="forward")

    def _from_fine_lattice(self, fields: Array) -> Array:
        waves = scipy.fft.rfft(fields, norm="forward")[..., : self.lattice.wave_shape[-1]]
        if len(self.lattice.shape) == 1:
            return waves
        return scipy.fft.fft(waves, axis=-2, norm="forward").take(self._rows, axis=-2).reshape(*waves.shape[:-2], -1)

    @derived
    def _rows(self) -> Array:
        return self.lattice.wavenumbers[0, :: self.lattice.wave_shape[-1]]

    def products_of(self, waves: Array) -> Array:
        """Turn coefficients (channel, row, wave) into those of the products (product, row, wave)."""
        channels, filters = self._multipliers
        factors = self._on_fine_lattice(waves[channels] * filters[:, None])
        for factor, limit in zip(factors, self.limits[self._used].tolist()):
            factor.clip(-limit, limit, out=factor)
        made = np.empty((len(self.products), *factors.shape[1:]), factors.dtype)
        for product, (first, *others) in zip(made, self._positions):
            np.multiply(factors[first], reduce(np.multiply, (factors[other] for other in others)), out=product)
        return self._from_fine_lattice(made)

    @derived
    def _positions(self) -> list[list[int]]:
        return [np.searchsorted(self._used, factors[factors >= 0]).tolist() for factors in self.products]

    def __call__(self, waves: Array) -> Array:
        """Evaluate all of the terms (term, row, wave)."""
        return np.concatenate([waves, np.ones_like(waves[:1]), self.products_of(waves)])

    def names(self, channels: list[str]) -> list[str]:
        factors = [template.format(channel) for channel in channels for template in factor_filters(self.lattice)]
        return [*channels, "1", *(" · ".join(factors[one] for one in row if one >= 0) for row in self.products)]


class _Rule(NamedTuple):
    """The weights (channel, 1, wave) of one substep."""

    whole_decay: Array
    half_decay: Array
    half_step: Array
    first: Array
    middle: Array
    last: Array

    @classmethod
    def of(cls, decay: Array, length: float) -> "_Rule":
        """Work out the weights of one step of this ``length``, from the linear part's ``decay``."""
        # A mean over a circle avoids the cancellation at small arguments (Kassam and Trefethen 2005).
        z = length * decay[:, None, :, None].astype(complex) + np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
        grown = np.exp(z)
        integrals = (
            (np.exp(z / 2) - 1) / z,
            (grown * (4 - 3 * z + z**2) - 4 - z) / z**3,
            2 * (grown * (z - 2) + 2 + z) / z**3,
            (grown * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
        decays = [np.exp(share * length * decay[:, None]) for share in (1, 0.5)]
        weights = [*decays, *(length * integral.mean(axis=-1) for integral in integrals)]
        return cls(*(weight.astype(np.complex64) for weight in weights))


@saved("equation")
class Equation:
    """The fitted coefficients, and how finely a step is integrated."""

    terms: Terms
    coefficients: Annotated[Array, "channel term wave"]
    substeps: int
    sparse: Annotated[Array, "channel term operator"]
    """The few terms with constant coefficients toward which ``coefficients`` were shrunk, for people to read."""

    def dims(self) -> dict[str, int]:
        lattice = self.terms.lattice
        sizes = {"channel": lattice.channels, "term": len(self.terms), "wave": math.prod(lattice.wave_shape)}
        return sizes | {"operator": len(operators(lattice))}

    def consistent(self) -> bool:
        return 1 <= self.substeps <= MOST_SUBSTEPS

    @derived
    def _rule(self) -> _Rule:
        own = np.arange(self.terms.lattice.channels)
        return _Rule.of(self.coefficients[own, own], 1 / self.substeps)

    @derived
    def _weights(self) -> Array:
        """The coefficients (term, channel, 1, wave), without the decay that the rule holds."""
        weights = self.coefficients.astype(np.complex64)
        own = np.arange(len(weights))
        weights[own, own] = 0
        return weights.swapaxes(0, 1)[:, :, None].copy()

    def _rate(self, waves: Array, products: Array) -> Array:
        """Sum the weighted ``products``, and the other channels' ``waves``, into the rate of change."""
        channels = len(waves)
        rate = self._weights[channels] + self._weights[channels + 1] * products[0]
        for weights, product in zip(self._weights[channels + 2 :], products[1:]):
            rate += weights * product
        for weights, other in zip(self._weights, waves if channels > 1 else ()):
            rate += weights * other
        return rate

    def _substep(self, start: Array, rate: Callable[[Array], Array]) -> Array:
        """Take one substep of the fourth-order rule."""
        rule = self._rule
        decayed = rule.half_decay * start
        at_start = rate(start)
        first_guess = decayed + rule.half_step * at_start
        at_first = rate(first_guess)
        at_second = rate(decayed + rule.half_step * at_first)
        at_end = rate(rule.half_decay * first_guess + rule.half_step * (2 * at_second - at_start))
        return (
            rule.whole_decay * start + rule.first * at_start + rule.middle * (at_first + at_second) + rule.last * at_end
        )

    def _waves_of(self, fields: Array) -> Array:
        return self.terms.lattice.to_waves(fields.astype(np.float32, copy=False)).swapaxes(0, 1).copy()

    def __call__(self, fields: Array) -> Array:
        """Move fields (row, size) one step on."""
        moved = np.empty(fields.shape, np.float32)
        for rows in blocks(len(fields), _VALUES_AT_ONCE // fields.shape[1]):
            waves = self._waves_of(fields[rows])
            for _ in range(self.substeps):
                waves = self._substep(waves, lambda stage: self._rate(stage, self.terms.products_of(stage)))
            moved[rows] = self.terms.lattice.to_fields(waves.swapaxes(0, 1))
        return moved

    def linearised(self, fields: Array) -> tuple[Array, Array]:
        """Give the waves (channel, row, wave) a step on, and their derivatives (channel, term, row, wave).

        A derivative is the term's integral along the step, under the decay. It leaves out what other waves pass back.
        """
        rule = _Rule(*(weight[:, None] for weight in self._rule))
        waves = self._waves_of(fields)
        derivatives = np.zeros((len(waves), len(self.terms), *waves.shape[1:]), np.complex64)
        stages: list[Array] = []

        def rate(stage: Array) -> Array:
            stages.append(self.terms(stage))
            return self._rate(stage, stages[-1][len(stage) + 1 :])

        for _ in range(self.substeps):
            waves = self._substep(waves, rate)
            derivatives *= rule.whole_decay
            derivatives += rule.first * stages[0] + rule.middle * (stages[1] + stages[2]) + rule.last * stages[3]
            stages.clear()
        return waves, derivatives

    def readable(self, channels: list[str], scales: Array) -> list[tuple[str, str, float]]:
        """List each sparse term's channel, name and coefficient, for channels of these names and deviations."""
        names = self.terms.names(channels)
        templates = list(operators(self.terms.lattice))
        factor_scales = np.append(scales.repeat(len(self.terms.limits) // len(channels)), 1)
        term_scales = np.concatenate([scales, [1], factor_scales[self.terms.products].prod(axis=1)])
        in_own_units = self.sparse * scales[:, None, None] / term_scales[:, None]
        return [
            (channels[channel], templates[operator].format(names[term]), in_own_units[channel, term, operator])
            for channel, term, operator in np.argwhere(self.sparse)
        ]
