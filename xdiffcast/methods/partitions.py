"""Which modes are fitted together."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..pipeline.fitting.training import TrainingSet
from ..pipeline.state import Mode

Partition = Callable[[TrainingSet], list[list[Mode]]]
# More would make each regression too wide to fit well.
_MOST_COUPLED = 120


def separately(training: TrainingSet) -> list[list[Mode]]:
    return [[mode] for mode in training.modes]


def together(training: TrainingSet) -> list[list[Mode]]:
    return [training.modes] if training.modes else []


def by_wavenumber(training: TrainingSet) -> list[list[Mode]]:
    """Group the modes that linear, translation-invariant dynamics could couple. All EOFs share one group."""
    families: dict[Any, list[Mode]] = {}
    for mode in training.modes:
        families.setdefault((mode.wavenumber, len(mode.columns)), []).append(mode)
    groups = []
    for family in families.values():
        strongest = {mode.number for mode in sorted(family, key=lambda mode: -mode.share)[:_MOST_COUPLED]}
        core = [mode for mode in family if mode.number in strongest]
        present = np.isfinite(training.track.values[:, [mode.columns[0] for mode in core]])
        # Series with different gaps would lose too many steps by being fitted together.
        if present.all(axis=1).sum() < 0.7 * present.sum(axis=0).max():
            core = []
            strongest = set()
        if core:
            groups.append(core)
        groups += [[mode] for mode in family if mode.number not in strongest]
    return groups
