"""Distributions of each element of an array, known by their quantiles; and ensembles that follow them.

Each distribution is a rising function y = Q(z) of a standard normal score z. So P(Y <= y) = Phi(Q^-1(y)), and a member
is Q of a score. Giving scores the rank order of other fields keeps those fields' correlations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.arithmetic import ratio
from ..core.compiled import compiled, require_fitting
from ..core.types import Array
from .sampling_error import shrinkage_factor

# Within two deviations, a standardised normal sample's sorted values stray from their expected ones by a mean square
# that seldom passes this over its size.
_NORMAL_SCATTER = 1.5
# Any number gives exact marginals; more only make the cells' sampling noise less alike.
_MIXED_FIELDS = 64
# A quantile is then known to a 16,000th of the range of the parts' own.
_HALVINGS = 14


class Distribution(ABC):
    """A rising function of a standard normal score, for each element of an array."""

    @abstractmethod
    def at(self, scores: Array | float) -> Array:
        """Give the quantiles at these standard normal scores."""

    @abstractmethod
    def score(self, values: Array) -> Array:
        """Give the normal score of the probability of these values or less."""

    def cdf(self, values: Array) -> Array:
        return ndtr(self.score(values))

    def quantile(self, level: float) -> Array:
        return self.at(float(ndtri(level)))


def skewed(scores: Array | float, shape: Array) -> Array:
    """Turn normal scores into a lognormal variable of mean 0 and variance 1. Its skewness is about 3 ``shape``."""
    shape = np.where(np.abs(shape) < 1e-3, np.float32(1e-3), shape)
    return np.expm1(shape * scores - shape**2 / 2) / (np.sign(shape) * np.sqrt(np.expm1(shape**2)))


def _step(scores: Array, values: Array, centre: Array, spread: Array) -> Array:
    """Put all the probability at the centre, wherever there is no spread."""
    return np.where(spread == 0, (2 * np.heaviside(values - centre, 1) - 1) * np.inf, scores)


@dataclass
class Skewed(Distribution):
    """A normal distribution, or a lognormal one if it has a ``lognormal_shape``."""

    mean: Array
    deviation: Array
    lognormal_shape: Array | None = None

    def at(self, scores: Array | float) -> Array:
        if self.lognormal_shape is not None:
            scores = skewed(scores, self.lognormal_shape)
        return self.mean + self.deviation * scores

    def score(self, values: Array) -> Array:
        scores = (values - self.mean) / np.where(self.deviation == 0, 1, self.deviation)
        if self.lognormal_shape is not None:
            shape = np.where(np.abs(self.lognormal_shape) < 1e-3, 1e-3, self.lognormal_shape)
            lognormal = 1 + scores * np.sign(shape) * np.sqrt(np.expm1(shape**2))
            scores = np.log(np.maximum(lognormal, 1e-30)) / shape + shape / 2
        return _step(scores, values, self.mean, self.deviation)


def _segment(values: Array, index: Array) -> tuple[Array, Array]:
    """Take the entries ``index`` and ``index + 1`` along the last axis."""
    shape = np.broadcast_shapes(values.shape[:-1], index.shape)
    values = np.broadcast_to(values, (*shape, values.shape[-1]))
    index = np.broadcast_to(index, shape)[..., None]
    return np.take_along_axis(values, index, -1)[..., 0], np.take_along_axis(values, index + 1, -1)[..., 0]


def look_up(knots: Array, values: Array, scores: Array) -> Array:
    """Interpolate ``values`` (..., knot) linearly at ``scores``, and extrapolate past the ends."""
    index = np.clip(np.searchsorted(knots, scores) - 1, 0, len(knots) - 2)
    low, high = _segment(values, index)
    return low + (high - low) * (scores - knots[index]) / np.diff(knots)[index]


@compiled(fastmath={"contract"})
def _look_up_members(knots: Array, tables: Array, rows: Array, scores: Array, result: Array) -> None:
    """Pass scores (field, member, cell) through the tables (row, knot) that ``rows`` (field, cell) name."""
    density = 1 / (knots[1] - knots[0])
    last = len(knots) - 2
    for field in range(scores.shape[0]):
        for member in range(scores.shape[1]):
            for cell in range(scores.shape[2]):
                place = (scores[field, member, cell] - knots[0]) * density
                row = rows[field, cell]
                k = int(min(max(place, 0.0), last)) if place == place else 0
                result[field, member, cell] = tables[row, k] + (tables[row, k + 1] - tables[row, k]) * (place - k)


def look_up_members(knots: Array, tables: Array, rows: Array, scores: Array) -> Array:
    """Interpolate at scores (..., member, cell), each in its row (..., cell) of tables (row, knot).

    The knots must be evenly spaced.
    """
    require_fitting(tables.shape[1] == len(knots) and rows.min() >= 0 and rows.max() < len(tables))
    flat = np.ascontiguousarray(scores, float).reshape(-1, *scores.shape[-2:])
    rows = np.array(np.broadcast_to(rows, (*scores.shape[:-2], scores.shape[-1])), np.int64, order="C")
    tables = np.ascontiguousarray(tables, float)
    result = np.empty(flat.shape)
    _look_up_members(np.ascontiguousarray(knots, float), tables, rows.reshape(len(flat), -1), flat, result)
    return result.reshape(scores.shape)


def score_of(knots: Array, values: Array, found: Array) -> Array:
    """Invert ``look_up``: find the highest score at which the line is no more than ``found``."""
    index = np.clip((values <= found[..., None]).sum(axis=-1) - 1, 0, len(knots) - 2)
    low, high = _segment(values, index)
    share = np.where(high > low, (found - low) / np.where(high > low, high - low, 1), np.where(found < low, -1e3, 1e3))
    return np.where(np.isnan(found + low), np.nan, knots[index] + share * np.diff(knots)[index])


@dataclass
class Tabled(Distribution):
    """A normal score of some centre and spread, passed through a rising line and clipped to the limits."""

    knots: Array
    values: Array
    """(..., knot)"""
    centre: Array
    spread: Array
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of_sample(cls, ordered: Array, limits: tuple[float, float] = (-np.inf, np.inf)) -> "Tabled":
        """Make the distribution of equally likely values, sorted along the last axis."""
        return cls(normal_scores(ordered.shape[-1]), ordered, np.zeros(()), np.ones(()), limits)

    def at(self, scores: Array | float) -> Array:
        return np.clip(look_up(self.knots, self.values, np.asarray(self.centre + self.spread * scores)), *self.limits)

    def score(self, values: Array) -> Array:
        scores = (score_of(self.knots, self.values, values) - self.centre) / np.where(self.spread == 0, 1, self.spread)
        scores = scores if self.spread.all() else _step(scores, values, self.at(0.0), self.spread)
        beyond = np.where(values >= self.limits[1], np.inf, np.where(values < self.limits[0], -np.inf, scores))
        return np.where(np.isnan(scores), np.nan, beyond)


@dataclass
class Reshaped(Distribution):
    """Another distribution, whose normal scores first pass through a rising line."""

    inner: Distribution
    knots: Array
    scores: Array
    """(..., knot)"""

    def at(self, scores: Array | float) -> Array:
        return self.inner.at(look_up(self.knots, self.scores, np.asarray(scores)))

    def score(self, values: Array) -> Array:
        return score_of(self.knots, self.scores, self.inner.score(values).clip(-1e6, 1e6))


@dataclass
class Scaled(Distribution):
    """The distribution of a positive multiple of another."""

    inner: Distribution
    scale: Array

    def at(self, scores: Array | float) -> Array:
        return self.inner.at(scores) * self.scale

    def score(self, values: Array) -> Array:
        return self.inner.score(values / self.scale)

    def cdf(self, values: Array) -> Array:
        return self.inner.cdf(values / self.scale)


@dataclass
class Mixture(Distribution):
    """An equal mixture of distributions."""

    parts: list[Distribution]

    def cdf(self, values: Array) -> Array:
        return sum((part.cdf(values) for part in self.parts), np.zeros(())) / len(self.parts)

    def score(self, values: Array) -> Array:
        return ndtri(self.cdf(values))

    def at(self, scores: Array | float) -> Array:
        """Find the quantiles by bisection between the parts' own."""
        ends = np.array([part.at(scores) for part in self.parts], float)
        level = ndtr(scores)
        low = ends.min(axis=0)
        high = ends.max(axis=0)
        high = np.where(self.cdf(low) >= level, low, high)  # as at a limit
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_above = self.cdf(middle) >= level
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        return high


def standardised(knots: Array, quantiles: Array) -> Array:
    """Shift and scale quantiles (..., knot) at the normal scores ``knots`` to mean 0 and variance 1."""
    nodes = np.linspace(-5, 5, 101)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    lines = look_up(knots, np.eye(len(knots))[:, None], nodes)
    centred = quantiles - (quantiles @ (lines @ weights))[..., None]
    return centred / np.sqrt((centred @ (lines * weights @ lines.T) * centred).sum(axis=-1, keepdims=True))


def normal_scores(count: int) -> Array:
    """Give the standard normal quantiles at the middles of ``count`` equally likely classes."""
    return ndtri((np.arange(count) + 0.5) / count)


def normal_ranked_like(sample: Array, rng: np.random.Generator) -> Array:
    """Draw independent standard normal values (lead, draw, cell), in the rank order of the sample.

    They are random sums of the sample's own fields, so their sampling noise is as smooth as those are.
    """
    fields = sample[:, :_MIXED_FIELDS]
    fields = ratio(fields, np.linalg.norm(fields, axis=1, keepdims=True), 0)
    draws = rng.standard_normal((sample.shape[1], fields.shape[1]), np.float32) @ fields
    return in_rank_order(draws, sample)


def in_rank_order(draws: Array, sample: Array) -> Array:
    """Reorder the draws (lead, draw, cell) along the middle axis, so that they rank as the sample does."""
    order, draws = (np.ascontiguousarray(part.swapaxes(1, 2)) for part in (sample, draws))
    np.put_along_axis(draws, order.argsort(axis=2), np.sort(draws, axis=2), axis=2)
    return draws.swapaxes(1, 2)


def scores_ranked_like(sample: Array) -> Array:
    """Make evenly spaced normal scores (..., draw, cell), in the rank order of the sample."""
    order = np.ascontiguousarray(sample.swapaxes(-1, -2)).argsort(axis=-1)
    scores = np.empty(order.shape, np.float32)
    np.put_along_axis(scores, order, normal_scores(order.shape[-1]).astype(np.float32), axis=-1)
    return scores.swapaxes(-1, -2)


def with_serial_correlation(sample: Array, correlation: Array) -> Array:
    """Filter paths (lead, draw, cell) to have this correlation (lead, lead), pooled over cells.

    The filter is causal, so a lead does not depend on later ones. Each lead and cell then has a sum of squares of 1.
    """
    unit = ratio(sample, np.linalg.norm(sample, axis=1, keepdims=True), 0).astype(np.float32)
    flat = np.nan_to_num(unit).reshape(len(unit), -1)
    found = (flat @ flat.T).astype(float)
    size = np.sqrt(np.diag(found)) + 1e-30
    # With fewer paths than leads their own correlation is singular.
    jitter = 1e-5 * np.eye(len(unit))
    found = 0.98 * found / np.outer(size, size) + 0.02 * correlation
    filtered = np.linalg.solve(np.linalg.cholesky(found + jitter).T, np.linalg.cholesky(correlation + jitter).T).T
    unit = (filtered.astype(np.float32) @ flat).reshape(unit.shape)
    return ratio(unit, np.linalg.norm(unit, axis=1, keepdims=True), 0)


def shaped_like(sample: Array, mean: Array, deviation: Array) -> Tabled:
    """Make a distribution of this mean and deviation, with the significant shape of a sample (..., draw)."""
    normal = normal_scores(sample.shape[-1])
    ordered = np.sort(sample, axis=-1).astype(float)
    ordered -= ordered.mean(axis=-1, keepdims=True)
    departure = ratio(ordered, ordered.std(axis=-1, keepdims=True), 0) - normal
    # The few draws in each tail are the noisiest, and would hide a shape that the rest make clear.
    evidence = np.square(departure[..., np.abs(normal) < 2]).mean(axis=-1, keepdims=True) * len(normal)
    shape = normal + shrinkage_factor(evidence, _NORMAL_SCATTER) * departure
    shape /= shape.std(axis=-1, keepdims=True) + 1e-300
    return Tabled.of_sample(mean[..., None] + deviation[..., None] * shape)
