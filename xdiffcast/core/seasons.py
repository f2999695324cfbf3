"""Cycles of the year and of the day."""

import numpy as np

from .types import Array


def season_bins(steps: Array, period: float, count: int) -> Array:
    return np.round(steps % period / period * count).astype(int) % count


def annual_waves(season: Array, harmonics: int) -> Array:
    """(1, cos, sin, ...) of the phase of the year."""
    angles = 2 * np.pi * season[:, None] * np.arange(1, harmonics + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(season), -1)
    return np.column_stack([np.ones(len(season)), waves]).astype(np.float32)
