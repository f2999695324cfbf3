"""Taking the sampling noise out of a table of climatological quantiles.

The quantiles of n values have a CRPS 1 / n above that of their distribution, which for a few decades of one month is
as much as a seasonal forecast gains. The table is split into annual harmonics times Hermite polynomials of the score,
and each term is kept as far as it stands out from the disagreement between two halves of the record.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ..core.types import Array
from ..stats.shrinkage import shrinkage_factor

# A level, a width, a skew and a tail weight; whatever is left is a fifth term.
_ORDERS = 4
# Polynomials run wild past the record's extremes, so the correction is held constant there.
_FURTHEST_SCORE = 2.2
# A term that the other cells lack must be this many times its noise to be kept in one.
_THRESHOLD_ALONE = 3.0


def _terms(knots: Array, table: Array) -> list[Array]:
    """Parts (harmonic, cell, knot) that add up to the table's Fourier transform over its phases."""
    weights, spectrum = np.exp(-(knots**2) / 4), np.fft.rfft(table, axis=0)
    basis = np.linalg.qr(weights[:, None] * hermevander(knots, _ORDERS - 1))[0].T
    terms = [(spectrum @ (row * weights))[..., None] * (row / weights) for row in basis]
    return [*terms, spectrum - np.sum(terms, axis=0)]


def smoothed(knots: Array, table: Array, halves: list[Array], low: float, typical: Array) -> Array:
    """Tables are (phase, cell, knot). Amounts well above ``typical`` (cell, 1) are smoothed as logarithms."""
    whole, first, second = (np.arcsinh((part - low) / typical) for part in (table, *halves))
    weights, noise = np.exp(-(knots**2) / 2), np.zeros((len(table) // 2 + 1, *table.shape[1:]), complex)
    for term, error in zip(_terms(knots, whole), _terms(knots, np.nan_to_num(first - second) / 2)):
        power, chance = (np.abs(part) ** 2 @ weights for part in (term, error))
        # One pair of halves says little about one harmonic's noise, so its neighbours lend their evidence.
        nearness = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(chance))] * 2) / 2.5) ** 2)
        chance = nearness @ chance / nearness.sum(axis=1, keepdims=True)
        size = chance.mean(axis=0) + 1e-30
        common = shrinkage_factor(np.median(power / size, axis=1) / np.log(2), np.median(chance / size, axis=1))
        kept = np.maximum(common[:, None], shrinkage_factor(power, chance, _THRESHOLD_ALONE))
        kept[0] = np.maximum(kept[0], shrinkage_factor(power[0], chance[0]))
        noise += (1 - kept)[..., None] * term
    inside = np.flatnonzero(np.abs(knots) <= _FURTHEST_SCORE + 1e-9)
    change = np.fft.irfft(noise, len(table), axis=0)[..., np.clip(np.arange(len(knots)), inside[0], inside[-1])]
    return low + typical * np.sinh(whole - change)
