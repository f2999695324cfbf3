"""Cycles of the year and of the day."""

import numpy as np

from .types import Array

NEARLY_TWO = 1.9
"""A cycle needs two steps and must be seen twice, give or take a rounded step or a record that ends a little early."""
SAME_SEASON = 1 / 8
"""In years: how far from an init a comparable date may be, which for months is one either way."""


def is_weekly_or_finer(steps_per_year: float | None) -> bool:
    """Tell whether steps are so short that neighbouring ones share their weather."""
    return (steps_per_year or 0) > 50


def season_bins(steps: Array, period: float, count: int) -> Array:
    """Assign each step to the nearest of ``count`` equally spaced phases of a cycle."""
    return np.round(steps % period / period * count).astype(int) % count


def season_distance(steps: Array, other: Array | int, year: float) -> Array:
    """Measure the distance between times of year in steps, the shorter way round."""
    return np.abs((steps - other + year / 2) % year - year / 2)


def annual_waves(season: Array, harmonics: int) -> Array:
    """Make the terms (step, term) 1, cos, sin and so on, from each step's phase of the year, 0 to 1."""
    angles = 2 * np.pi * season[:, None] * np.arange(1, harmonics + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(season), -1)
    return np.column_stack([np.ones(len(season)), waves]).astype(np.float32)
