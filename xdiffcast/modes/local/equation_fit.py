"""Learning a field's equation by regressions in each wave.

1. Products are chosen one at a time, to explain the rate in the weak form of Messenger and Bortz (2021): both sides
   are averaged over a few steps, so no derivative of noisy data is taken.
2. The coefficients are a few terms that are the same in all waves, as in SINDy (Brunton et al. 2016), plus what each
   wave departs from those by, shrunk by the rule of James and Stein.
3. Gauss-Newton steps then fit the integrated equation to the next field, which removes the weak form's own error.

Every regression works on a Gram matrix (..., wave, column, column), whose last columns are the targets.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arithmetic import TINY, blocks, evenly, ratio
from ...core.series import complete_rows, run_lengths
from ...core.types import Array
from ...stats.ridge import product
from .equation import MOST_SUBSTEPS, Equation, Terms, factor_filters, operators
from .lattice import Lattice

# The weak form's Gaussian window, in steps. A narrower one is not differentiated truly by its samples.
_WINDOW_WIDTH = 1.5
_WINDOW_RADIUS = 7
# Rows that are so near share their errors, and count as one.
_ROWS_TO_A_CASE = 4
# Products are chosen on so many values and waves. Coefficients are fitted on more, and on at least so many rows.
_CHOICE_VALUES = 2**17
_CHOICE_WAVES = 96
_FIT_VALUES = 2**18
_FEWEST_ROWS = 240
# Rows are taken in pieces that are long beside the window, and whose terms fit in cache.
_PIECE_ROWS = 64
# A product costs a Fourier transform at every stage, so it must remove this share of the error that is left.
_LEAST_GAIN = 0.03
_MOST_PRODUCTS = 12
# Of a linear equation's error. What is left below this may be the weak form's own.
_WEAK_FORM_ERROR = 1e-3
# A sparse term must lower the deviance by this much, which chance gives one in 10,000.
_LEAST_DEVIANCE = 15.0
_MOST_SPARSE_TERMS = 16
# A wave's departure is dropped unless it explains this many times what chance would.
_SHRINKAGE = 2.0
# Variances at a point, of a standardised field: that of rounding, and a step's error that is as good as none.
_ROUNDING = 1e-13
_EXACT = 1e-11
# A wave is regressed only if its signal is at least as strong as its noise, and is in the products if it can be seen.
_LEAST_POWER = 2.0
_FAINTEST = 1.05
# Factors are clipped this far beyond their extremes in training.
_HEADROOM = 2.0
# Refining, and more substeps, go on while each removes this share of the error.
_PROGRESS = 0.1
_MOST_REFINEMENTS = 8
# Stability is judged by how a small nudge grows over a few steps, from so many usual fields and so many fast ones.
_NUDGE = 1e-3
_PROBE_STEPS = 3
_PROBES = 8
# Those fields are magnified, since a long run meets faster flows than they hold.
_STORMIER = 1.25
_SUBSTEPS = (1, 2, 3, 4, 5, 6, 8, 12, MOST_SUBSTEPS)


@dataclass
class Signal:
    """How strong each wave of a record is, by (channel, wave)."""

    power: Array
    noise: Array
    rows: int

    @classmethod
    def of(cls, lattice: Lattice, fields: Array, noise_spectrum: Array) -> "Signal":
        noise = noise_spectrum[..., : lattice.wave_shape[-1]].reshape(lattice.channels, -1) + _ROUNDING
        power = (np.abs(lattice.to_waves(fields)) ** 2).mean(axis=0, dtype=float)
        return cls(power, noise / lattice.points, len(fields))

    @property
    def is_seen(self) -> Array:
        return self.power > _LEAST_POWER * self.noise

    @property
    def most(self) -> Array:
        """The largest power of the truth that the record allows."""
        return np.maximum(self.power - self.noise, 0) + self.noise * 2 / np.sqrt(self.rows)

    def without_hidden(self, lattice: Lattice, pieces: list[Array], noise_spectrum: Array) -> tuple[list[Array], Array]:
        """Take the waves that are nearly all noise out of some pieces, and out of their noise's spectrum."""
        is_kept = self.power > self.noise * (_FAINTEST + 3 / np.sqrt(self.rows))
        kept_spectrum = noise_spectrum[..., : lattice.wave_shape[-1]] * is_kept.reshape(-1, *lattice.wave_shape)
        return [lattice.to_fields(lattice.to_waves(piece) * is_kept) for piece in pieces], kept_spectrum


def _pieces(fields: Array, values: int) -> list[Array]:
    """Pick unbroken stretches of ``fields`` (step, size) that together hold about so many values."""
    runs = run_lengths(complete_rows(fields))
    ends = np.flatnonzero((runs > 2 * _WINDOW_RADIUS) & (np.append(runs[1:], 0) == 0)) + 1
    found = [
        fields[first : min(first + _PIECE_ROWS + 2 * _WINDOW_RADIUS, stop)]
        for stop in ends
        for first in range(stop - runs[stop - 1], stop - 2 * _WINDOW_RADIUS, _PIECE_ROWS)
    ]
    return [
        found[index] for index in evenly(len(found), -(-max(values // fields.shape[1], _FEWEST_ROWS) // _PIECE_ROWS))
    ]


def _weak_gram(terms: Terms, pieces: list[Array], waves: Array | slice = slice(None)) -> tuple[Array, int]:
    """Give the mean products (wave, column, column) of the averaged terms and rates, and the number of rows."""
    offsets = np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1, dtype=np.float32)
    window = np.exp(-0.5 * (offsets / _WINDOW_WIDTH) ** 2)
    window /= window.sum()
    slope = offsets * window / (offsets**2 @ window)
    gram = np.zeros(1)
    rows = 0
    for piece in pieces:
        values = terms(terms.lattice.to_waves(piece).swapaxes(0, 1))[..., waves]
        bands = [
            sliding_window_view(np.eye(len(piece), dtype=np.float32), len(offsets), axis=0) @ weights
            for weights in (window, slope)
        ]
        columns = np.concatenate([bands[0] @ values, bands[1] @ values[: terms.lattice.channels]])
        gram = gram + product(np.ascontiguousarray(columns.T))
        rows += columns.shape[1]
    return gram / rows, rows


def _noise_gram(terms: Terms, pieces: list[Array], gram: Array, noise_spectrum: Array) -> Array:
    """Estimate what noise adds to the ``gram`` of these pieces.

    It is found by adding more and extrapolating back (Cook and Stefanski 1994). The products of pairs make the Gram
    matrix a quadratic of the noise's variance, so three levels fix it.
    """
    if not noise_spectrum.any():
        return np.zeros_like(gram)
    rng = np.random.default_rng(0)
    draws = [terms.lattice.noise(noise_spectrum, len(piece), rng) for piece in pieces]

    def with_more(variance: float) -> Array:
        copies = [[piece + sign * variance**0.5 * draw for piece, draw in zip(pieces, draws)] for sign in (1, -1)]
        return np.mean([_weak_gram(terms, copy)[0] for copy in copies], axis=0)

    return 3 * with_more(1) - with_more(2) - 2 * gram


def _without(gram: Array, column: int) -> Array:
    """Give the Gram matrix of what is left once every column has been regressed on this one."""
    pivot = gram[..., column, column].real[..., None, None]
    return gram - gram[..., :, column, None] * ratio(gram[..., None, column, :], pivot, 0)


def _diagonal(gram: Array) -> Array:
    return np.einsum("...ii->...i", gram).real


def _steadied(gram: Array) -> Array:
    """Add the error of single precision to the diagonal, so that columns that are alike can be solved for."""
    return gram + (1e-12 * _diagonal(gram) + TINY)[..., None] * np.eye(gram.shape[-1])


def _candidates(lattice: Lattice, fields: Array, is_padded: bool) -> Terms:
    """List every product of two factors, and of three plain channels."""
    filters = factor_filters(lattice)
    is_shift = np.tile(["[" in name for name in filters], lattice.channels)
    factors = range(len(is_shift))
    # On a line, a continuum has gradients and a lattice has shifts.
    is_unwanted = np.tile([("[" if is_padded else "∂") in name for name in filters], lattice.channels)
    allowed = [factor for factor in factors if len(lattice.shape) > 1 or not is_unwanted[factor]]
    # A shift of a whole product is left to its coefficients.
    pairs = [(*pair, -1) for pair in combinations_with_replacement(allowed, 2) if not is_shift[list(pair)].all()]
    cubes = list(combinations_with_replacement(factors[:: len(filters)], 3))
    waves = lattice.to_waves(fields)
    extremes = [
        np.abs(lattice.to_fields(waves * multiplier)).reshape(len(fields), lattice.channels, -1).max(axis=(0, 2))
        for multiplier in filters.values()
    ]
    return Terms(lattice, np.array(pairs + cubes), is_padded, _HEADROOM * np.ravel(extremes, "F"))


def _choose_products(terms: Terms, pieces: list[Array], signal: Signal) -> tuple[Terms, float]:
    """Keep the products that pay. Also give the share of the linear model's error that they leave."""
    channels = terms.lattice.channels
    seen = np.flatnonzero(signal.is_seen.any(axis=0))
    waves = seen[evenly(len(seen), _CHOICE_WAVES)]
    gram, rows = _weak_gram(terms, pieces, waves)
    gram = _steadied(gram)
    for column in range(channels + 1):
        gram = _without(gram, column)
    linear = left = _diagonal(gram)[:, -channels:].sum(axis=0)
    chosen: list[int] = []
    while len(chosen) < _MOST_PRODUCTS:
        sizes = _diagonal(gram)[:, channels + 1 : -channels, None]
        explained = ratio(np.abs(gram[:, channels + 1 : -channels, -channels:]) ** 2, sizes, 0).sum(axis=0)
        # Chance explains one case's share in each wave, and varies the less, the more waves there are.
        chance = left * _ROWS_TO_A_CASE / rows * (1 + 6 / np.sqrt(len(waves)))
        gains = ratio(explained - chance, left + _WEAK_FORM_ERROR * linear, 0).max(axis=1)
        gains[chosen] = 0
        if gains.max() < _LEAST_GAIN:
            break
        chosen.append(int(np.argmax(gains > (1 - _LEAST_GAIN) * gains.max())))  # the simplest of those that are alike
        gram = _without(gram, channels + 1 + chosen[-1])
        left = _diagonal(gram)[:, -channels:].sum(axis=0)
    return replace(terms, products=terms.products[chosen]), float(ratio(left, linear).mean())


def _sparse_solution(normal: Array, right: Array, total: float, cases: float) -> Array:
    """Regress stepwise, forward and backward, on normal equations whose errors should have unit variance."""

    def deviance(used: list[int]) -> float:
        return float(total - right[used] @ np.linalg.solve(normal[np.ix_(used, used)], right[used]))

    used: list[int] = []
    for _ in range(_MOST_SPARSE_TERMS):
        slopes = np.linalg.solve(normal[np.ix_(used, used)], normal[used])
        unexplained = np.diag(normal) - (normal[used] * slopes).sum(axis=0)
        gains = ratio((right - right[used] @ slopes) ** 2, unexplained * (unexplained > 1e-9 * np.diag(normal)), 0)
        least = max(_LEAST_DEVIANCE / cases, _LEAST_GAIN / 10 * deviance(used))
        if gains.max() < least:
            break
        used.append(int(np.argmax(gains > 0.9999 * gains.max())))
        least = max(_LEAST_DEVIANCE / cases, _LEAST_GAIN / 10 * deviance(used))
        for term in used[:-1]:
            others = [other for other in used if other != term]
            if deviance(others) - deviance(used) < least:
                used = others
    solution = np.zeros(len(right))
    solution[used] = np.linalg.solve(normal[np.ix_(used, used)], right[used])
    return solution


def _variance_left(gram: Array) -> Array:
    """Give each wave's variance of the last column, once that is regressed on the rest."""
    slopes = np.linalg.solve(_steadied(gram[:, :-1, :-1]), gram[:, :-1, -1:])[..., 0]
    left = gram[:, -1, -1].real - np.einsum("kj,kj->k", gram[:, -1, :-1], slopes).real
    return np.maximum(left, 1e-12 * gram[:, -1, -1].real)


def _shrunk(explained: Array, chance: Array) -> Array:
    return np.maximum(1 - ratio(_SHRINKAGE * chance, explained), 0)


def _solve_channel(
    lattice: Lattice, gram: Array, raw: Array, variance: Array, is_seen: Array, cases: float
) -> tuple[Array, Array]:
    """Solve for one channel's coefficients (term, wave) and its sparse terms (term, operator).

    ``raw`` is the Gram matrix with the noise left in, and ``variance`` (wave) is that of the errors.
    The constant is left free, since a forcing need not be uniform.
    """
    constant = lattice.channels
    count = gram.shape[-1] - 1
    centred = _without(gram, constant)
    raw = _without(raw, constant)
    for part in (centred, raw):
        part[:, constant] = part[:, :, constant] = 0
    shapes = np.array(list(operators(lattice).values())).T
    weights = is_seen / variance
    pairs = weights[:, None, None] * shapes.conj()[:, :, None] * shapes[:, None]
    normal = np.einsum("kab,kij->iajb", pairs, centred[:, :-1, :-1], optimize=True).real
    right = np.einsum("k,ka,ki->ia", weights, shapes.conj(), centred[:, :-1, -1], optimize=True).real
    total = weights @ centred[:, -1, -1].real
    sparse = _sparse_solution(normal.reshape(right.size, -1), right.ravel(), total, 2 * cases).reshape(count, -1)
    found = shapes @ sparse.T

    missed = centred[:, :-1, -1] - np.einsum("kij,kj->ki", centred[:, :-1, :-1], found)
    departure = np.linalg.solve(_steadied(raw[:, :-1, :-1]), missed[..., None])[..., 0]
    explained = np.einsum("kj,kj->k", missed.conj(), departure).real
    found += departure * (is_seen * _shrunk(explained, variance * (count - 1) / cases))[:, None]

    mean_miss = gram[:, constant, -1] - np.einsum("kj,kj->k", gram[:, constant, :-1], found)
    level = ratio(mean_miss, gram[:, constant, constant].real, 0)
    found[:, constant] = level * is_seen * _shrunk((mean_miss.conj() * level).real, 2 * variance / cases)
    sparse[constant, 0] = found[0, constant].real
    return found.T, sparse


def _tamed(coefficients: Array, forcing: Array, signal: Signal) -> Array:
    """Give a decay that keeps it small to each wave that does not show its own, being hidden or enslaved.

    ``forcing`` (wave, term, term) is the Gram matrix of the terms.
    """
    for channel, own in enumerate(coefficients):
        decay = own[channel].copy()
        own[channel] = 0
        pushed = np.einsum("ik,kij,jk->k", own.conj(), forcing, own).real
        is_unknown = ~signal.is_seen[channel] | (decay.real > 1)
        least = np.maximum(np.sqrt(np.maximum(pushed, 0) / signal.most[channel]), 1)
        own[channel] = np.where(is_unknown, np.minimum(decay.real, -least), decay)
    return coefficients


def _sampled(starts: Array, ends: Array) -> tuple[Array, Array]:
    whole = np.flatnonzero(complete_rows(ends))
    used = whole[evenly(len(whole), max(_FIT_VALUES // starts.shape[1], _FEWEST_ROWS))]
    return starts[used], ends[used]


@dataclass
class EquationFitter:
    """What stays the same while an equation is refined."""

    terms: Terms
    signal: Signal
    forcing: Array
    """(wave, term, term): the mean products of the terms, less those of noise."""
    fewest_substeps: int = 1
    """That are stable."""

    def solve(self, grams: Array, raw: Array, rows: int, substeps: int) -> Equation:
        """Solve for the equation from Gram matrices (channel, wave, column, column), without and with noise."""
        lattice = self.terms.lattice
        cases = rows / _ROWS_TO_A_CASE
        variances = np.array([_variance_left(gram) for gram in raw]) + _ROUNDING / lattice.points
        variances /= max(1 - len(self.terms) / cases, 0.1)
        solved = [_solve_channel(lattice, *parts, cases) for parts in zip(grams, raw, variances, self.signal.is_seen)]
        coefficients, sparse = map(np.array, zip(*solved))
        return Equation(self.terms, _tamed(coefficients, self.forcing, self.signal), substeps, sparse)

    def with_fewest_substeps(self, equation: Equation, fields: Array, unavoidable: float) -> Equation:
        """Take just enough substeps to err by little beside the variance that is ``unavoidable`` in a step."""
        starts = fields[evenly(len(fields), _PROBES)]
        exact = replace(equation, substeps=MOST_SUBSTEPS)(starts)
        for substeps in _SUBSTEPS[_SUBSTEPS.index(self.fewest_substeps) :]:
            equation = replace(equation, substeps=substeps)
            if np.mean((equation(starts) - exact) ** 2) <= _PROGRESS / 2 * unavoidable:
                break
        return equation

    def gauss_newton(self, equation: Equation, starts: Array, ends: Array) -> Equation:
        """Take one step toward the equation that best moves ``starts`` (row, size) to their ``ends``."""
        lattice = self.terms.lattice
        starts, ends = _sampled(starts, ends)
        grams = np.zeros(1)
        for rows in blocks(len(starts), max(_PIECE_ROWS // 4, 2**14 // lattice.size)):
            moved, derivatives = equation.linearised(starts[rows])
            missed = lattice.to_waves(ends[rows]).swapaxes(0, 1) - moved
            targets = missed + np.einsum("cjk,cjrk->crk", equation.coefficients, derivatives)
            columns = np.concatenate([derivatives, targets[:, None]], axis=1)
            grams = grams + product(np.ascontiguousarray(columns.transpose(0, 3, 2, 1))) / len(starts)
        return self.solve(grams, grams, len(starts), equation.substeps)

    def refined(self, equation: Equation, starts: Array, ends: Array) -> Equation:
        """Take Gauss-Newton steps and more substeps, for as long as they pay."""
        starts, ends = _sampled(starts, ends)
        judged = evenly(len(starts), max(_FIT_VALUES // 8 // starts.shape[1], _FEWEST_ROWS // 8))

        def error(candidate: Equation) -> float:
            return float(np.mean((candidate(starts[judged]) - ends[judged]) ** 2, dtype=float)) + _EXACT

        def improved(candidate: Equation) -> tuple[float, Equation]:
            least = error(candidate)
            for _ in range(_MOST_REFINEMENTS):
                before = least
                moved = self.gauss_newton(candidate, starts, ends)
                new = error(moved)
                if new < least:
                    candidate = moved
                    least = new
                if least > (1 - _PROGRESS) * before:
                    break
            return least, candidate

        least, equation = improved(equation)
        for substeps in _SUBSTEPS[_SUBSTEPS.index(equation.substeps) + 1 :]:
            new, finer = improved(replace(equation, substeps=substeps))
            if not new < (1 - 2 * _PROGRESS) * least:
                break
            least = new
            equation = finer
        return equation


def find_terms(lattice: Lattice, fields: Array, noise_spectrum: Array) -> tuple[Terms, float] | None:
    """Find the products that explain the rate of standardised fields (step, size), or None if none helps.

    Also returns the share of a linear equation's error that they leave.
    """
    pieces = _pieces(fields, _CHOICE_VALUES)
    if not pieces:
        return None
    signal = Signal.of(lattice, np.concatenate(pieces), noise_spectrum)
    if not signal.is_seen.any():
        return None
    pieces, _ = signal.without_hidden(lattice, pieces, noise_spectrum)
    sample = fields[complete_rows(fields)]
    sample = sample[evenly(len(sample), max(_FIT_VALUES // lattice.size, _FEWEST_ROWS))]
    paddings = (True, False) if lattice.points > 1 else (False,)
    found = [_choose_products(_candidates(lattice, sample, is_padded), pieces, signal) for is_padded in paddings]
    # Products without padding are cheaper, but a smooth field with aliases is often unstable.
    terms, left = min(found, key=lambda pair: pair[1] * (1 if pair[0].is_padded else 1 + _PROGRESS))
    return (terms, left) if len(terms.products) else None


def weak_fit(terms: Terms, fields: Array, noise_spectrum: Array) -> tuple[Equation, EquationFitter]:
    """Fit the equation in weak form. Also give the means to refine it."""
    lattice = terms.lattice
    pieces = _pieces(fields, _FIT_VALUES)
    signal = Signal.of(lattice, np.concatenate(pieces), noise_spectrum)
    pieces, noise_spectrum = signal.without_hidden(lattice, pieces, noise_spectrum)
    gram, rows = _weak_gram(terms, pieces)
    # A little is left in, for the sampling error of what is taken out.
    of_noise = _noise_gram(terms, pieces, gram, noise_spectrum) * max(1 - 3 / np.sqrt(rows), 0)
    columns = [[*range(len(terms)), len(terms) + channel] for channel in range(lattice.channels)]
    raw, grams = (np.array([whole[:, own][:, :, own] for own in columns]) for whole in (gram, gram - of_noise))
    fitter = EquationFitter(terms, signal, grams[0, :, :-1, :-1])
    equation = fitter.solve(grams, raw, rows, MOST_SUBSTEPS)
    starts = pieces[0][:-1]
    missed = float(np.mean((equation(starts) - pieces[0][1:]) ** 2))
    fitter.fewest_substeps = _fewest_stable_substeps(equation, pieces)
    return fitter.with_fewest_substeps(equation, starts, max(missed - 2 * noise_spectrum.mean(), 0.02 * missed)), fitter


def _fewest_stable_substeps(equation: Equation, pieces: list[Array]) -> int:
    """Find the fewest substeps at which short waves do not grow where the flow is fastest."""
    fields = np.concatenate([piece[:-1] for piece in pieces])
    changes = np.concatenate([np.abs(np.diff(piece, axis=0)).max(axis=1) for piece in pieces])
    starts = _STORMIER * fields[np.union1d(np.argsort(changes)[-_PROBES:], evenly(len(fields), _PROBES))]
    nudges = _NUDGE * np.random.default_rng(0).standard_normal(starts.shape, np.float32)

    def growth(substeps: int) -> Array:
        stepper = replace(equation, substeps=substeps)
        both = np.concatenate([starts, starts + nudges])
        for _ in range(_PROBE_STEPS):
            both = stepper(both)
        return np.mean((both[len(starts) :] - both[: len(starts)]) ** 2, axis=1, dtype=float)

    finer = growth(_SUBSTEPS[0])
    for substeps, more in pairwise(_SUBSTEPS):
        coarser = finer
        finer = growth(more)
        if (np.abs(coarser - finer) < (coarser + finer) / 4 + _EXACT).all() and finer.max() < 1:
            return substeps
    return MOST_SUBSTEPS
