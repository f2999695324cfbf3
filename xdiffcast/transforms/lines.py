"""Finding sharp lines in a spectrum: the week, the hours of the week, the tides, and any others.

A line's strength is the periodogram at its frequency, over the background on either side. It is kept if that stands
out, and if each third of the record, fitted alone, agrees on its phase. Known frequencies need less evidence.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy.optimize import minimize_scalar

from ..core.arithmetic import ratio
from ..core.types import Array

# Background noise passes these with chances of 1 in 400, 1 in 3 million and 1 in 10^13.
_MEMBER = 6.0
_FAMILY = 15.0
_UNKNOWN = 30.0
# Of the variance, the least that is worth two terms.
_FAINTEST = 2e-5
# Bins on each side that give the background. A wider peak than that is no line, and raises its own background.
_BAND = 20
# An unknown line is extrapolated by its estimated frequency, so it must have been seen this many times.
_FEWEST_TURNS = 30
# Degrees an hour (Doodson 1921): M2, S2, N2, K2, K1, O1; then P1, Q1, L2, nu2, mu2, 2N2, T2, lambda2, J1, Mf, Mm, MSf.
_MAIN_TIDES = (28.9841042, 30.0, 28.4397295, 30.0821373, 15.0410686, 13.9430356)
_MINOR_TIDES = (
    14.9589314, 13.3986609, 29.5284789, 28.5125831, 27.9682084, 27.8953548, 29.9589333, 29.4556253, 15.5854433,
    1.0980331, 0.5443747, 1.0158958,
)  # fmt: skip


def tidal_frequencies() -> Array:
    """List the tides in cycles a day: the astronomical lines, then those that shallow water makes of them."""
    speeds = [*_MAIN_TIDES, *_MINOR_TIDES]
    m2 = _MAIN_TIDES[0]
    year = 15 / 365.2422
    sources = [*_MAIN_TIDES, _MINOR_TIDES[2], _MINOR_TIDES[3]]
    for order, others in product(range(1, 6), range(3)):
        for chosen, signs in product(
            combinations_with_replacement(sources[1:], others), product((1, -1), repeat=others)
        ):
            speeds.append(abs(order * m2 + float(np.dot(chosen, signs))))
    speeds += [order * m2 + sign * year for order in (1, 2, 3) for sign in (1, -1)]
    return np.array([speed for speed in dict.fromkeys(np.round(speeds, 5).tolist()) if speed > 0.5]) / 15


class Spectrum:
    """The periodograms of a few series (step, cell), from which the lines that are found are taken out in turn."""

    def __init__(self, series: Array, taken: Array) -> None:
        self.known = np.isfinite(series)
        self.steps = np.arange(len(series))
        self.taken = list(taken)
        self.series = np.nan_to_num(series) / (np.sqrt(np.nansum(series**2, axis=0) / self.known.sum(axis=0)) + 1e-300)
        self.counts = self.known.sum(axis=0)
        self.taper = np.sin(np.pi * (self.steps + 0.5) / len(series))[:, None]
        self.refresh()

    def refresh(self) -> None:
        """Compute the power and its background again. The taper keeps strong lines from leaking into the rest."""
        self.power = np.abs(np.fft.rfft(self.series * self.taper, 2 * len(self.steps), axis=0)) ** 2
        padded = np.pad(self.power[::2], ((_BAND, _BAND), (0, 0)), "reflect")
        windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _BAND + 1, axis=0)[:: _BAND // 4]
        self.background = (np.median(windows, axis=2) / np.log(2)).repeat(_BAND // 2, axis=0)[: len(self.power)]
        self.background = np.pad(self.background, ((0, len(self.power) - len(self.background)), (0, 0)), "edge")

    def _wave(self, frequency: float) -> Array:
        return np.exp(-2j * np.pi * (frequency * self.steps % 1))

    def strength(self, frequency: float) -> float:
        """Give the power over the background at this frequency, averaged over the cells."""
        power = np.abs(self._wave(frequency) @ (self.series * self.taper)) ** 2
        background = self.background[min(round(2 * len(self.steps) * frequency), len(self.background) - 1)]
        return float(ratio(power, background, 0).mean())

    def strongest_lines(self) -> tuple[Array, Array]:
        """Give the frequency (cell,) of the strongest free line, or NaN if in doubt, and its strength."""
        bins = 2 * len(self.steps)
        strengths = ratio(self.power, self.background, 0)
        strengths[: 2 * _FEWEST_TURNS] = 0
        for frequency in self.taken:
            strengths[max(round(frequency * bins) - 4, 0) : round(frequency * bins) + 5] = 0
        strongest = strengths.max(axis=0)
        return np.where(strongest > _UNKNOWN, strengths.argmax(axis=0) / bins, np.nan), strongest

    def cells_with(self, frequencies: Array) -> Array:
        """Say which cells have these lines: all, unless a few show them and the rest together do not."""
        bins = np.round(2 * len(self.steps) * frequencies).astype(int).clip(max=len(self.power) - 1)
        strengths = ratio(self.power[bins], self.background[bins], 0)
        shows = strengths.max(axis=0) > _FAMILY
        others = strengths[:, ~shows]
        return shows | (not shows.any()) | (others.size > 0 and others.mean() > 1.2 + 4 / np.sqrt(others.size))

    def is_free(self, frequency: float) -> bool:
        """Say whether the record can tell this frequency from those that are taken."""
        apart = np.abs(np.array([0.0, *self.taken]) - frequency).min() * len(self.steps)
        return bool(apart > 0.7 and frequency <= 0.5 + 1e-9)

    def take(self, frequency: float, least: float) -> bool:
        """Take the frequency out if it is a line of at least this strength, and say whether it was."""
        if not self.is_free(frequency) or self.strength(frequency) < least:
            return False
        wave = self._wave(frequency)
        thirds = np.array([wave[part] @ self.series[part] for part in np.array_split(self.steps, 3)])
        amplitudes = (1 if frequency > 0.5 - 1e-9 else 2) * thirds.sum(axis=0) / self.counts
        agree = ((thirds.conj() * (thirds.sum(axis=0) - thirds)).real.sum(axis=1) > 0).all()
        if least and not (agree and np.mean(np.abs(amplitudes) ** 2) / 2 > _FAINTEST):
            return False
        self.series -= (wave.conj()[:, None] * amplitudes).real * self.known
        self.taken.append(frequency)
        return True

    def family(self, frequencies: Array, most: int, leading: int | None = None) -> list[float]:
        """Take out and list the frequencies that are lines, if one of the ``leading`` ones is beyond doubt."""
        first = [one for one in frequencies[:leading].tolist() if self.is_free(one)]
        if max(map(self.strength, first), default=0) < _FAMILY:
            return []
        found: list[float] = []
        for least in (_FAMILY, _MEMBER):
            for frequency in frequencies.tolist():
                if len(found) < most and self.take(frequency, least):
                    found.append(frequency)
            self.refresh()
        return found

    def others(self, most: int) -> list[float]:
        """Take out and list the lines at frequencies that only the record can give."""
        found: list[float] = []
        bin_ = 0.5 / len(self.steps)
        refused = np.arange(len(self.power)) < 2 * _FEWEST_TURNS
        for _ in range(2 * most):
            strengths = np.where(refused, 0, ratio(self.power, self.background, 0).mean(axis=1))
            peak = strengths.argmax()
            if strengths[peak] < _UNKNOWN or len(found) == most:
                break
            near = (peak - 1) * bin_, min((peak + 1) * bin_, 0.5)
            best = minimize_scalar(lambda f: -self.strength(f), bounds=near, options={"xatol": bin_ / 300})
            refused[max(peak - 1, 0) : peak + 2] = True
            if self.take(float(best.x), _UNKNOWN):
                found.append(float(best.x))
                self.refresh()
        return found
