"""What a cell's future is regressed on: its own past, and windows of the outside inputs.

An input's features are its means over blocks of ages that widen with age. They are taken back from the init for a
predictor, and from the valid time too for a forcing. A missing value is carried forward by damped persistence, and the
share of the response that is lost with it lowers the expert's weight and raises the variance.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ...core.saved import saved
from ...core.seasons import annual_waves
from ...core.types import Array

# Edges of blocks of ages. Many channels share out fewer features.
_FINE = np.array([0, 1, 2, 3, 4, 6, 9, 14, 24, 48, 100, 250])
_COARSE = np.array([0, 1, 3, 9, 48])
_FEW_CHANNELS = 4
# A change with the season is expected to be smaller than the response itself.
_SEASON_PENALTY = 2.0


@saved("input_lags")
class Lags:
    """The blocks of ages of some channels of one input: its modes, or its value at each cell."""

    source: int
    is_local: bool
    memory: Annotated[Array, "channel"]
    """The correlation over one step, by which a missing value is carried forward."""
    strength: Annotated[Array, "channel"]
    before: Annotated[Array, "int: _"]
    """Edges of the blocks of ages that are averaged, at the init."""
    ahead: Annotated[Array, "int: _"]
    """The same at the valid time; [0] for a predictor."""

    @classmethod
    def of(
        cls, source: int, is_local: bool, is_forcing: bool, memory: Array, strength: Array, channels: int, longest: int
    ) -> "Lags":
        """Choose the blocks of ages, up to ``longest``. The more ``channels`` all inputs have, the fewer the blocks."""
        are_few = channels <= _FEW_CHANNELS
        if is_forcing:
            before = _COARSE
            ahead = _FINE if are_few else _FINE[[0, 1, 2, 4, 6, 8, 10]]
        else:
            before = _FINE if are_few else _COARSE[:-1]
            ahead = _FINE[:1]
        return cls(source, is_local, memory, strength, before[before <= longest], ahead[ahead <= longest])

    def consistent(self) -> bool:
        ordered = all(
            edges.size and edges[0] == 0 and (np.diff(edges) > 0).all() for edges in (self.before, self.ahead)
        )
        return ordered and len(self.before) > 1 and self.span < 10**4 and self.source >= 0

    @property
    def span(self) -> int:
        return int(max(self.before[-1], self.ahead[-1]))

    def penalty(self, seasonal: bool) -> Array:
        """Give each feature's relative penalty. Older values and weaker modes are expected to matter less."""
        ages = np.concatenate([self.ahead[:-1], self.before[:-1] + 2 * (len(self.ahead) > 1)])
        return np.outer(np.append(np.sqrt(1 + ages), [_SEASON_PENALTY] * 2 * seasonal), 1 / self.strength).ravel()


class Window:
    """Consecutive steps of one Lags' channels (step, channel, cell or 1), as sums that give any block's mean.

    ``errors`` (step, channel x channel) is the covariance of the errors that holes left in modes, in their own units.
    """

    def __init__(self, lags: Lags, values: Array, errors: Array | None = None) -> None:
        self.lags = lags
        missing = np.isnan(values)
        self._unknown = None
        self._errors = None
        if errors is not None and (errors > 0).any():
            self._errors = self._sums(np.nan_to_num(errors)[..., None])
        if missing.any():
            steps = np.arange(len(values))[:, None, None]
            last = np.maximum.accumulate(np.where(missing, -(lags.span + 1), steps), axis=0)
            kept = np.where(steps - last > lags.span, 0, lags.memory[:, None] ** (steps - last))
            values = kept * np.nan_to_num(np.take_along_axis(values, np.maximum(last, 0), axis=0))
            self._unknown = self._sums(1 - kept**2)
        self._values = self._sums(values)

    @staticmethod
    def _sums(values: Array) -> Array:
        return np.pad(np.cumsum(values, axis=0, dtype=float), ((1, 0), (0, 0), (0, 0)))

    def _blocks(self, sums: Array, rows: Array, lead: int, cells: Array | slice) -> Array:
        """Turn running ``sums`` into block means (row, block, channel, cell or 1), the valid time's first."""
        sums = sums[:, :, cells] if self.lags.is_local else sums
        parts = []
        for edges, at in ((self.lags.ahead, rows + lead), (self.lags.before, rows)):
            ends = sums[np.clip(at[:, None] + 1 - edges, 0, len(sums) - 1)]
            parts.append((np.diff(ends, axis=1) / -np.diff(edges)[:, None, None]).astype(np.float32))
        return np.concatenate(parts, axis=1)

    def features(self, rows: Array, lead: int, season: Array | None, cells: Array | slice) -> Array:
        """Make the features (row, feature, cell or 1). The newest two blocks may also act by season."""
        blocks = self._blocks(self._values, rows, lead, cells)
        if season is not None:
            waves = annual_waves(season, 1)[:, 1:, None, None]
            blocks = np.concatenate([blocks, waves * blocks[:, :2].mean(axis=1, keepdims=True)], axis=1)
        return blocks.reshape(len(rows), -1, blocks.shape[3])

    def lost(self, rows: Array, lead: int, seasonal: bool, cells: Array | slice, effects: Array) -> Array | float:
        """Give the variance (row, cell) of the response to what was not observed, from effects (feature, cell)."""

        def by_block(sums: Array) -> Array:
            """The two seasonal features are like the newest block."""
            blocks = self._blocks(sums, rows, lead, cells)
            return np.concatenate([blocks, blocks[:, : 1 * seasonal].repeat(2, axis=1)], axis=1)

        lost: Array | float = 0.0
        if self._unknown is not None:
            unknown = by_block(self._unknown).reshape(len(rows), len(effects), -1)
            lost = np.einsum("rfc,fc->rc", unknown, effects**2, optimize=True)
        if self._errors is not None:
            by_channel = effects.reshape(-1, len(self.lags.memory), effects.shape[1])
            pairs = (by_channel[:, :, None] * by_channel[:, None]).reshape(-1, effects.shape[1])
            lost = lost + by_block(self._errors).reshape(len(rows), -1) @ pairs
        return lost


class Features(NamedTuple):
    """The features of some cells at one lead."""

    of_cell: Array
    """(row, feature, cell): the cell's past, and what is known of it in advance."""
    inputs: list[Array]
    """By Lags."""

    def by_cell(self) -> Array:
        """Join all features into one array (cell, row, feature)."""
        parts = [
            np.broadcast_to(part, (*part.shape[:2], self.of_cell.shape[2])) for part in (self.of_cell, *self.inputs)
        ]
        return np.concatenate([part.transpose(2, 0, 1) for part in parts], axis=2)


@dataclass
class KnownAtInits:
    """Some inits of some cells, with all that is known at them."""

    past: Array
    """(row, feature, cell): departures from the drift now and a step before, and their running means."""
    windows: list[Window]
    rows: Array
    """Of the inits in the windows."""
    season: Array | None
    season_step: float
    cells: Array | slice

    def features(self, lead: int, known: Array | None) -> Features:
        """Make the features at one lead. ``known`` are those of ``known_ahead``, if there is a forcing."""
        of_cell = [self.past]
        season = None if self.season is None else self.season + lead * self.season_step * (known is not None)
        if season is not None:
            waves = annual_waves(season, 2)[:, 1:, None]
            of_cell.append(waves[:, :2] * self.past[:, :1])
            if known is not None:
                of_cell.append(np.broadcast_to(waves, (*waves.shape[:2], self.past.shape[2])))
        if known is not None:
            of_cell.append(known)
        inputs = [window.features(self.rows, lead, season, self.cells) for window in self.windows]
        return Features(np.concatenate(of_cell, axis=1, dtype=np.float32), inputs)

    def lost(self, lead: int, effects: list[Array]) -> Array:
        """Give the share (row, cell) of what the inputs tell that is missing. ``effects`` are by ``Lags``."""
        total = np.zeros(self.past[:, 0].shape, np.float32)
        for window, of_window in zip(self.windows, effects):
            total += window.lost(self.rows, lead, self.season is not None, self.cells, of_window)
        return total.clip(0, 1)
