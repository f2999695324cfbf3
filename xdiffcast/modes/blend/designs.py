"""Designs: the features of the recent past on which a candidate regresses the future.

Features have axes (batch, row, feature). A batch of one predicts every mode from the same features; otherwise each mode
has its own.
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from ...core.saved import saved
from ...core.seasons import annual_waves
from ...core.series import as_real, complete_rows, run_lengths
from ...core.types import Array
from ...diffusion.basis import LandmarkKernel

# A coefficient's change with the season is expected to be smaller than the coefficient, and more so at each harmonic.
_SEASON_PENALTY = 2.0
# Past this, a group is a field's patterns, whose designs are costly and differ little in skill. Racing those of a few
# series saves little, and cost the ENSO indices skill.
_MANY_MODES = 12


@dataclass
class Lookback:
    """Standardised modes (step, mode), real or complex, and the rows from which to look back."""

    series: Array
    rows: Array
    season: Array | None
    """The phase of the year at each of ``rows``."""
    cache: dict[str, Array] = field(default_factory=dict)

    def subset(self, index: Array | slice) -> "Lookback":
        return Lookback(self.series, self.rows[index], None if self.season is None else self.season[index], self.cache)

    @property
    def _sums(self) -> Array:
        if "sums" not in self.cache:
            sums = np.zeros((len(self.series) + 1, self.series.shape[1]), np.result_type(self.series, float))
            np.cumsum(np.where(np.isnan(self.series), 0, self.series), axis=0, dtype=sums.dtype, out=sums[1:])
            self.cache["sums"] = sums
        return self.cache["sums"]

    def block_means(self, edges: Array, modes: slice | Array = slice(None)) -> Array:
        """Average over the ages edges[i] <= age < edges[i + 1], giving (row, block, mode)."""
        if edges[-1] == len(edges) - 1:
            return self.series[:, modes][self.rows[:, None] - edges[:-1]]
        sums = self._sums[:, modes]
        means = np.empty((len(self.rows), len(edges) - 1, self.series[:1, modes].size), self.series.dtype)
        newer = sums[self.rows + 1]
        for block, (edge, width) in enumerate(zip(edges[1:].tolist(), np.diff(edges).tolist())):
            older = sums[self.rows + 1 - edge]
            newer -= older
            means[:, block] = newer * (1 / width)
            newer = older
        return means


def block_edges(span: int, growth: float) -> Array:
    """Cut ``span`` steps into blocks of ages, each about ``growth`` times as wide as it is old."""
    edges = [0]
    while edges[-1] < span:
        edges.append(min(span, edges[-1] + max(1, round(growth * edges[-1]))))
    return np.array(edges)


def _are_edges(edges: Array) -> bool:
    return edges.size > 0 and edges[0] == 0 and bool((np.diff(edges) > 0).all())


@saved("linear_design")
class LinearDesign:
    """A mode's own past and that of the leading modes, perhaps modulated by the season."""

    own_edges: Annotated[Array, "int: _"]
    """Block edges of the mode's own past; [0] for none."""
    shared: Annotated[Array, "int: _"]
    """Block edges of the leading modes' past; [0] for none."""
    leading: Annotated[Array, "int: leading"]
    strength: Annotated[Array, "leading"]
    """How much of its ridge penalty each leading mode is spared."""
    harmonics: int = 0
    split: bool = False
    """Treat real and imaginary parts apart, as standing waves need."""

    @property
    def span(self) -> int:
        return int(max(self.own_edges[-1], self.shared[-1]))

    def consistent(self) -> bool:
        return _are_edges(self.own_edges) and _are_edges(self.shared) and self.span > 0 and self.harmonics >= 0

    @property
    def modes(self) -> Array:
        """The modes that it names."""
        return self.leading

    def feature_count(self, width: int) -> int:
        plain = len(self.own_edges) - 1 + (len(self.shared) - 1) * len(self.leading)
        return plain * (width if self.split else 1) * (1 + 2 * self.harmonics)

    def features(self, history: Lookback) -> Array:
        """Make the features (batch, row, feature)."""
        own_edges = len(self.own_edges) - 1
        modes = history.series.shape[1]
        seasonal = bool(self.harmonics) and history.season is not None
        shape = (modes if own_edges else 1, len(history.rows), 1 + 2 * self.harmonics * seasonal)
        features = np.empty((*shape, own_edges + (len(self.shared) - 1) * len(self.leading)), history.series.dtype)
        if own_edges:
            features[:, :, 0, :own_edges] = history.block_means(self.own_edges).transpose(2, 0, 1)
        if len(self.shared) > 1:
            of_leading = history.block_means(self.shared, self.leading)
            features[:, :, 0, own_edges:] = of_leading.reshape(len(history.rows), -1)
        if seasonal:
            waves = annual_waves(np.asarray(history.season), self.harmonics)
            np.multiply(waves[:, 1:, None], features[:, :, :1], out=features[:, :, 1:])
        flat = features.reshape(*shape[:2], -1)
        return as_real(flat) if self.split else flat

    def penalty(self, mean_square: Array) -> Array:
        """Give each feature's relative penalty. Older values, other modes and seasonal changes matter less."""

        def by_age(edges: Array) -> Array:
            return (1.0 + edges[:-1]) / np.sqrt(np.diff(edges))

        own_edges = by_age(self.own_edges)
        shared = np.outer(by_age(self.shared), 1 / self.strength).ravel()
        penalty = np.concatenate([own_edges / 10 if shared.size else own_edges, shared]).repeat(1 + self.split)
        orders = np.arange(1, self.harmonics + 1).repeat(2)
        modulated = np.concatenate([own_edges, shared]).repeat(1 + self.split)
        return np.concatenate([penalty, np.outer(_SEASON_PENALTY * orders**2, modulated).ravel()])


@saved("embedding")
class Embedding:
    """Weighted delay coordinates of some modes, and the phase of the year."""

    edges: Annotated[Array, "int: _"]
    modes: Annotated[Array, "int: chosen"]
    weights: Annotated[Array, "block chosen"]
    season_weight: float = 0.0

    def consistent(self) -> bool:
        return _are_edges(self.edges) and len(self.weights) == len(self.edges) - 1

    def size(self, width: int) -> int:
        return self.weights.size * width + 2 * bool(self.season_weight)

    def __call__(self, history: Lookback) -> Array:
        """Make the points (row, coordinate)."""
        blocks = history.block_means(self.edges, self.modes) * self.weights
        points = as_real(blocks.reshape(len(history.rows), -1))
        if self.season_weight and history.season is not None:
            points = np.hstack([points, self.season_weight * annual_waves(history.season, 1)[:, 1:]])
        return points.astype(np.float32)


@saved("kernel_design")
class KernelDesign:
    """A design whose features are the landmark kernel's rows.

    Ridge regression on them, with each landmark's mean as its penalty, is the direct diffusion forecast
    with eigenfunction j shrunk by lambda_j / (lambda_j + penalty), and needs no eigensolver.
    """

    embedding: Embedding
    kernel: LandmarkKernel

    @property
    def span(self) -> int:
        return int(self.embedding.edges[-1])

    @property
    def modes(self) -> Array:
        return self.embedding.modes

    def feature_count(self, width: int) -> int:
        return len(self.kernel.landmarks)

    def features(self, history: Lookback) -> Array:
        return self.kernel(self.embedding(history))[None]

    def penalty(self, mean_square: Array) -> Array:
        # Kernel rows sum to 1, so a row of their Gram matrix sums to that landmark's mean.
        return mean_square.sum(axis=-1) + 1e-2 / mean_square.shape[-1]


Design = LinearDesign | KernelDesign


@dataclass
class Training:
    """The standardised training series (step, mode), with what every regression on it needs."""

    series: Array
    season: Array | None
    season_step: float

    def __post_init__(self) -> None:
        self.complete = complete_rows(self.series)
        self.is_large = self.series.shape[1] > _MANY_MODES
        self.runs = run_lengths(self.complete)
        self._padded = np.nan_to_num(np.pad(self.series, ((0, 1), (0, 0))))
        self._everything = Lookback(self.series, np.arange(len(self.series)), self.season)

    def history(self, rows: Array) -> Lookback:
        return self._everything.subset(rows)

    def rows(self, span: int) -> Array:
        """Find the rows whose last ``span`` steps are unbroken."""
        return np.flatnonzero(self.runs >= span)

    def known(self, rows: Array, leads: Array) -> Array:
        """Tell, by (row, lead), whether the future is in the record."""
        return np.append(self.complete, False)[np.minimum(rows[:, None] + leads, len(self.series))]

    def futures(self, rows: Array, leads: Array) -> Array:
        """Take the futures (row, lead, mode), with zero where they are unknown."""
        return self._padded[np.minimum(rows[:, None] + leads, len(self.series))]
