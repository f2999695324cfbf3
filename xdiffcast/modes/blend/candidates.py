"""The candidates that validation tries. Each regresses the future at every lead on features of the recent past.

A linear candidate has a mode's own past, with older values averaged in growing blocks. Some add the group's leading
modes, or let the coefficients vary with the season. On a short record, one-step models are iterated too. A nonlinear
candidate has the landmark kernel of a delay embedding.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.types import Array
from ...diffusion.basis import LandmarkKernel, choose_landmarks
from .designs import Embedding, KernelDesign, LinearDesign, Training, block_edges

_NONE = np.zeros(1, int)
# Ridges, relative to unit variance. The least suit smooth, clean series; more features need more.
_OWN_PENALTIES = (1e-7, 1e-4, 1e-3, 1e-2, 0.05, 0.25)
_COUPLED_PENALTIES = (1e-5, 2e-3, 0.01, 0.04, 0.15, 0.6)
_ITERATED_PENALTIES = (1e-3, 0.02, 0.1)
# Each fold, band and penalty costs the cube of this.
_MOST_FEATURES = 260
# Iterating pays by its lower variance, which long records do not need.
_SHORT_RECORD = 2500
_PILOT_SPANS = (1, 3, 8)


class LinearEntry(NamedTuple):
    """A linear design, with the penalties at which to try it."""

    design: LinearDesign
    penalties: tuple[float, ...]
    iterated: bool = False


@dataclass
class Catalogue:
    """Candidate designs that suit a training record."""

    training: Training
    shares: Array
    """Each mode's share of the group's variance."""
    span: int
    """The longest window allowed."""
    fixed: bool
    """Whether every window must be exactly ``span`` single steps."""
    seasonal: bool

    def _edges(self, span: int, growth: float) -> Array:
        return np.arange(self.span + 1) if self.fixed else block_edges(min(span, self.span), growth)

    def _leading(self, count: int) -> tuple[Array, Array]:
        """Give the strongest ``count`` modes, and their variances relative to the strongest's."""
        leading = np.argsort(-self.shares.round(6), kind="stable")[:count]
        return leading, np.maximum(self.shares[leading] / self.shares.max(), 1e-4)

    def pilots(self) -> list[LinearEntry]:
        """List the shortest windows, which show how clean the series are."""
        return self._distinct([[self._own(span) for span in _PILOT_SPANS]])[0]

    def families(self) -> list[list[LinearEntry]]:
        """List the other linear designs. Within a family, each looks further back than the one before."""
        return [family for family in self._distinct([self.pilots(), *self._families()])[1:] if family]

    @staticmethod
    def _distinct(families: list[list[LinearEntry]]) -> list[list[LinearEntry]]:
        """Drop the designs that are too wide, or that a short record has cut down to an earlier one."""
        seen: set[tuple[object, ...]] = set()

        def is_new(design: LinearDesign, iterated: bool) -> bool:
            shape = design.own_edges.tobytes(), design.shared.tobytes(), design.strength.tobytes()
            key = (shape, design.harmonics, design.split, iterated)
            new = key not in seen and (design.feature_count(1) <= _MOST_FEATURES or not seen)
            if new:
                seen.add(key)
            return new

        return [[entry for entry in family if is_new(entry.design, entry.iterated)] for family in families]

    def _own(self, span: int, growth: float = 0, harmonics: int = 0, split: bool = False) -> LinearEntry:
        """Make a design on each mode's own past alone."""
        design = LinearDesign(self._edges(span, growth), _NONE, *self._leading(0), harmonics, split)
        return LinearEntry(design, _COUPLED_PENALTIES if harmonics else _OWN_PENALTIES)

    def _coupled(self, own: Array, count: int, span: int, harmonics: int, iterated: bool = False) -> LinearEntry:
        """Make a design on each mode's ``own`` past, and on ``span`` steps of the leading ``count`` modes."""
        leading, strength = self._leading(count)
        design = LinearDesign(own, self._edges(span, 0 if iterated else 1), leading, strength**0.5, harmonics)
        return LinearEntry(design, _ITERATED_PENALTIES if iterated else _COUPLED_PENALTIES, iterated)

    def _families(self) -> Iterator[list[LinearEntry]]:
        """Yield the linear candidates in families, each of which looks ever further back."""
        modes = len(self.shares)
        is_short = int(self.training.complete.sum()) < _SHORT_RECORD
        seasons = (0, 1) if self.seasonal else (0,)
        if self.training.is_large:
            # Each mode solves its own equations, and one coarse window does as well as these four.
            yield [self._own(self.span, 0.3)]
        else:
            yield [self._own(20), self._own(48)]
            yield [self._own(64, 0.4), self._own(self.span, 0.15)]
        if np.iscomplexobj(self.training.series):
            yield [self._own(12, split=True)]
        if self.seasonal:
            yield [self._own(span, 0.5, 1) for span in (2, 24)]
        for harmonics in seasons:
            if modes == 1:
                if is_short:
                    design = LinearDesign(self._edges(3, 0), _NONE, *self._leading(0), harmonics)
                    yield [LinearEntry(design, _ITERATED_PENALTIES, True)]
                continue
            if harmonics:
                yield [self._coupled(self._edges(2, 0), 5, 1, harmonics)]
            else:
                others = ((6, 4),) if self.training.is_large else ((12, 1), (4, 8))
                yield [self._coupled(self._edges(24, 0.7), count, span, 0) for count, span in others]
            windows = (modes, 1, 0), (modes, 4, 1), (20, 16, 1), (10, 64, 0.7), (4, 64, 0.15)
            yield [
                LinearEntry(
                    LinearDesign(_NONE, self._edges(span, growth), *self._leading(count), harmonics), _COUPLED_PENALTIES
                )
                for count, span, growth in windows
            ]
            if is_short:
                yield [self._coupled(self._edges(2, 0), 8, 1, harmonics, True)]
                yield [self._coupled(_NONE, count, span, harmonics, True) for count, span in ((modes, 1), (20, 2))]

    def embeddings(self) -> Iterator[Embedding]:
        """Yield the delay embeddings to screen: of a few subsets of the modes, at spans that double."""
        modes = len(self.shares)
        order = self._leading(modes)[0]
        subsets = [order[:3]]
        if modes > 1:
            subsets += [order[i : i + 1] for i in range(min(modes, 3 if self.shares[order[:3]].sum() > 0.9 else 1))]
        if modes > 3:
            subsets.append(order[:8])
        spans = sorted({len(self._edges(span, 0)) - 1 for span in (2, 4, 8, 16, 32, 64, 128, 256)})
        for index, subset in enumerate(subsets):
            for span in spans if index == 0 or len(spans) < 3 else spans[1::2]:
                yield self.embedding(subset, span, 0.2, 1.0, 0.0)
                if self.seasonal and index == 0 and span <= 32:
                    yield self.embedding(subset, span, 0.2, 1.0, 0.5)

    def embedding(self, modes: Array, span: int, growth: float, fading: float, season: float) -> Embedding:
        """Make delay coordinates of total variance about 1, whose weight falls by exp(-fading) with age."""
        edges = self._edges(span, growth)
        by_age = np.sqrt(np.diff(edges)) * np.exp(-fading * edges[:-1] / edges[-1])
        weights = np.outer(by_age, np.sqrt(self.shares[modes]))
        return Embedding(edges, modes, (weights / np.linalg.norm(weights)).astype(np.float32), season)

    def variations(self, embedding: Embedding) -> Iterator[Embedding]:
        """Yield an embedding that screened well, and a neighbour of it."""
        span = int(embedding.edges[-1])
        season = embedding.season_weight
        yield embedding
        yield self.embedding(embedding.modes, 2 * span, 0.1, 4.0, season)

    def kernel(self, embedding: Embedding, landmarks: int, seed: int) -> KernelDesign:
        """Make a kernel design, with random training states as its landmarks."""
        points = embedding(self.training.history(self.training.rows(int(embedding.edges[-1]))))
        # Rounding keeps the choice among tied points from hanging on the last bit.
        chosen = choose_landmarks(points.round(4) + 0.0, landmarks, seed)
        return KernelDesign(embedding, LandmarkKernel(points[chosen]))
