"""Choosing the correction's patch, and fitting its regression to pairs of fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.series import complete_rows, run_lengths
from ...core.types import Array
from .flow import Flow, Stencil
from .lattice import Lattice

Run = Callable[[Sequence[tuple[Any, ...]]], list[Any]]
"""Computes a list of (function, *arguments)."""

DEEPEST = 3
"""The most levels in time that a patch is tried with."""
MOST_BUMPS = 40
TRIAL_PATCHES = 8000
"""A small model on a small sample is enough to rank patches."""
_TRIAL_BUMPS = 10
# The radii that are tried, by the number of dims.
_RADII = {1: (1, 2, 3, 4, 6, 9), 2: (1, 1.5, 2, 2.3, 3)}
# The optimiser's cost is the square of the parameters. A model that is integrated costs four times as much to run.
_MOST_INPUTS = 45
_PARAMETERS = 450
_PARAMETERS_IF_INTEGRATED = 200
# The derivatives of an integrated patch are dense matrices of the field's size.
_LARGEST_INTEGRATED = 1200


def seen_rows(fields: Array) -> Array:
    return np.asarray(np.isfinite(fields).any(axis=1))


def _carried_forward(fields: Array) -> Array:
    """Fill each hole with the point's last value, damped. It must not know the future that it predicts."""
    broken = np.flatnonzero(seen_rows(fields) & ~complete_rows(fields))
    if not broken.size:
        return fields
    filled = np.nan_to_num(fields)
    memory = np.clip(np.nanmean(fields[1:] * fields[:-1]), 0, 1)
    for row in broken[broken > 0]:
        filled[row] = np.where(np.isnan(fields[row]), memory * filled[row - 1], filled[row])
    return filled


@dataclass
class Samples:
    """Histories (row, level * size), each with the field that came next, which may have holes; in time order."""

    histories: Array
    futures: Array

    @classmethod
    def of(cls, stretches: Sequence[Array]) -> "Samples":
        histories = []
        futures = []
        for fields in stretches:
            rows = np.flatnonzero(run_lengths(seen_rows(fields)) > DEEPEST)
            earlier = _carried_forward(fields)[rows[:, None] - np.arange(1, DEEPEST + 1)]
            histories.append(earlier.reshape(len(rows), DEEPEST * fields.shape[1]))
            futures.append(fields[rows])
        return cls(np.concatenate(histories), np.concatenate(futures))

    def rows(self, index: slice) -> "Samples":
        return Samples(self.histories[index], self.futures[index])

    def split(self) -> tuple["Samples", "Samples"]:
        """Split the rows into the first three quarters and the last."""
        cut = len(self.futures) * 3 // 4
        return self.rows(slice(cut)), self.rows(slice(cut, None))

    def thinned(self, lattice: Lattice, patches: int) -> "Samples":
        """Keep rows that hold about this many patches at most."""
        return self.rows(slice(None, None, max(1, round(len(self.futures) * lattice.points / patches))))


def refit_flow(flow: Flow, samples: Samples, patches: int, bumps: int, steps: int, seed: int) -> Flow:
    """Go on from ``flow`` for so many steps, with as many of ``bumps`` as the cost and the samples allow."""
    used = samples.thinned(flow.stencil.lattice, patches)
    to_a_bump = flow.regression.affine.shape[1] + flow.stencil.lattice.channels
    parameters = min(_PARAMETERS_IF_INTEGRATED if flow.stencil.substeps else _PARAMETERS, used.futures.size // 25)
    regression = flow.regression.grown(min(bumps, max(4, parameters // to_a_bump)), seed)
    return Flow(flow.stencil, regression).improved(used.histories, used.futures, steps)


def try_stencil(
    stencil: Stencil, samples: Samples, judge: Samples, seed: int, bumps: int = _TRIAL_BUMPS
) -> tuple[float, Flow]:
    """Fit a small model of one patch, and give its mean square error in ``judge``."""
    used = samples.thinned(stencil.lattice, TRIAL_PATCHES)
    flow = refit_flow(Flow.start(stencil, used.histories, used.futures), samples, TRIAL_PATCHES, bumps, 12, seed)
    judge = judge.thinned(stencil.lattice, 4 * TRIAL_PATCHES)
    return flow.error(judge.histories, judge.futures), flow


def usual_stencil(lattice: Lattice) -> Stencil:
    return Stencil(lattice, _RADII[len(lattice.shape)][3], 1, 0)


def choose_flow(
    lattice: Lattice, samples: Samples, judge: Samples, deepest: int, may_integrate: bool, seed: int, run: Run
) -> tuple[float, Flow]:
    """Find the trial model that best predicts the fields in ``judge``, and its mean square error."""
    radii = _RADII[len(lattice.shape)]
    stencils = [Stencil(lattice, radius, depth, 0) for depth in range(1, deepest + 1) for radius in radii[::depth]]
    if may_integrate and lattice.size <= _LARGEST_INTEGRATED:
        # Integrating spreads influence beyond the patch, so a continuous model needs only a small one.
        stencils += [Stencil(lattice, radius, 1, 1) for radius in radii[:3]]
    affordable = [stencil for stencil in stencils if len(stencil.index) <= _MOST_INPUTS] or stencils[:1]
    distinct = {(len(stencil.index), stencil.depth, stencil.substeps): stencil for stencil in affordable}
    trials = run([(try_stencil, stencil, samples, judge, seed) for stencil in distinct.values()])
    return min(trials, key=lambda trial: trial[0])
