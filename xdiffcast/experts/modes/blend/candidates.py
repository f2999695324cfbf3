"""The candidates that validation tries."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....core.types import Array
from ..diffusion.landmark import LandmarkKernel, choose_landmarks
from .designs import Embedding, KernelDesign, LinearDesign, block_edges
from .training import Training

_NONE = np.zeros(1, int)
# Ridges, relative to unit variance. The least suit smooth, clean series; more features need more.
_OWN_PENALTIES = (1e-7, 1e-4, 1e-3, 1e-2, 0.05, 0.25)
_COUPLED_PENALTIES = (1e-5, 2e-3, 0.01, 0.04, 0.15, 0.6)
_ITERATED_PENALTIES = (1e-3, 0.02, 0.1)
# Each fold, band and penalty costs the cube of this.
_MOST_FEATURES = 260
# Iterating pays by its lower variance, which long records do not need.
_SHORT_RECORD = 2500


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
        leading = np.argsort(-self.shares.round(6), kind="stable")[:count]
        return leading, np.maximum(self.shares[leading] / self.shares.max(), 1e-4)

    def linear(self) -> Iterator[tuple[LinearDesign, tuple[float, ...], bool]]:
        """Each design with its penalties, and whether it is iterated."""
        seen: set[tuple[object, ...]] = set()
        for design, strengths, iterated in self._linear():
            shape = design.own_edges.tobytes(), design.shared.tobytes(), design.strength.tobytes()
            key = (shape, design.harmonics, design.split, iterated)
            if key not in seen and (design.feature_count(1) <= _MOST_FEATURES or not seen):
                seen.add(key)
                yield design, strengths, iterated

    def _linear(self) -> Iterator[tuple[LinearDesign, tuple[float, ...], bool]]:
        modes, rows = len(self.shares), int(self.training.complete.sum())
        nobody = self._leading(0)
        seasons = (0, 1) if self.seasonal else (0,)
        for span, growth in ((1, 0), (3, 0), (8, 0), (20, 0), (48, 0), (64, 0.4), (self.span, 0.15)):
            yield LinearDesign(self._edges(span, growth), _NONE, *nobody), _OWN_PENALTIES, False
        if np.iscomplexobj(self.training.series):
            yield LinearDesign(self._edges(12, 0), _NONE, *nobody, split=True), _OWN_PENALTIES, False
        if self.seasonal:
            for span in (2, 24):
                yield LinearDesign(self._edges(span, 0.5), _NONE, *nobody, 1), _COUPLED_PENALTIES, False
        if modes == 1:
            if rows < _SHORT_RECORD:
                for harmonics in seasons:
                    yield LinearDesign(self._edges(3, 0), _NONE, *nobody, harmonics), _ITERATED_PENALTIES, True
            return

        for harmonics in seasons:
            for count, span in ((5, 1),) if harmonics else ((4, 8), (12, 1)):
                leading, strength = self._leading(count)
                own_edges, shared = self._edges(2 if harmonics else 24, 0.7), self._edges(span, 1.0)
                yield LinearDesign(own_edges, shared, leading, strength**0.5, harmonics), _COUPLED_PENALTIES, False
            for count, span, growth in (
                (modes, 1, 0),
                (modes, 4, 1),
                (20, 16, 1),
                (10, 64, 0.7),
                (4, 64, 0.15),
            ):
                design = LinearDesign(_NONE, self._edges(span, growth), *self._leading(count), harmonics)
                yield design, _COUPLED_PENALTIES, False
            if rows < _SHORT_RECORD:
                leading, strength = self._leading(8)
                design = LinearDesign(self._edges(2, 0), self._edges(1, 0), leading, strength**0.5, harmonics)
                yield design, _ITERATED_PENALTIES, True
                for count, span in ((modes, 1), (20, 2)):
                    leading, strength = self._leading(count)
                    design = LinearDesign(_NONE, self._edges(span, 0), leading, strength**0.5, harmonics)
                    yield design, _ITERATED_PENALTIES, True

    def embeddings(self) -> Iterator[Embedding]:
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
        """Delay coordinates whose weight falls by exp(-fading) over the window; total variance about 1."""
        edges = self._edges(span, growth)
        by_age = np.sqrt(np.diff(edges)) * np.exp(-fading * edges[:-1] / edges[-1])
        weights = np.outer(by_age, np.sqrt(self.shares[modes]))
        return Embedding(edges, modes, (weights / np.linalg.norm(weights)).astype(np.float32), season)

    def variations(self, embedding: Embedding) -> Iterator[Embedding]:
        """Neighbours of an embedding that screened well."""
        span, season = int(embedding.edges[-1]), embedding.season_weight
        yield embedding
        yield self.embedding(embedding.modes, 2 * span, 0.1, 4.0, season)

    def kernel(self, embedding: Embedding, landmarks: int, seed: int) -> KernelDesign:
        points = embedding(self.training.history(self.training.rows(int(embedding.edges[-1]))))
        # Rounding keeps the choice among tied points from hanging on the last bit.
        chosen = choose_landmarks(points.round(4) + 0.0, landmarks, seed)
        return KernelDesign(embedding, LandmarkKernel(points[chosen]))
