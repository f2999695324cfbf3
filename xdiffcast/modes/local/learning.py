"""Learning the local model from noisy fields, by alternating regression and smoothing.

This is expectation-maximisation with an ensemble smoother for its first step (Brajard et al. 2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.series import complete_rows, run_lengths
from ...core.types import Array
from .dynamics import Dynamics, smooth
from .flow import Flow, Stencil
from .lattice import Lattice

Run = Callable[[Sequence[tuple[Any, ...]]], list[Any]]

# What is tried: patches' radii, by the number of dims, and their depths in time.
_RADII, _DEPTHS = {1: (1, 2, 3, 4, 6, 9), 2: (1, 1.5, 2, 2.3, 3)}, (1, 2, 3)
# The optimiser's cost is the square of the parameters. A model that is integrated costs four times as much to run.
_MOST_INPUTS, _PARAMETERS, _PARAMETERS_IF_INTEGRATED, _MOST_BUMPS = 45, 450, 200, 40
# A small model on a small sample is enough to rank patches.
_TRIAL_BUMPS, _TRIAL_PATCHES = 10, 8000


class Round(NamedTuple):
    patches: int
    bumps: int
    optimiser_steps: int


# Early rounds have only to bring the model error down, so they are small.
_ROUNDS = (
    *[Round(24_000, 14, 3)] * 2,
    Round(48_000, 14, 3),
    *[Round(32_000, 14, 4)] * 4,
    *[Round(48_000, _MOST_BUMPS, 4)] * 4,
    Round(160_000, _MOST_BUMPS, 2),
)
# The round that chooses the patch again, now that much of the noise is gone; and the first of the large ones.
_RESELECT, _SMALL_ROUNDS = 2, 7
# With more holes than this share even clean data are smoothed. Small rounds are repeated by so much times that share.
_FEW_HOLES, _REPEATS_IF_UNSEEN = 0.02, 4
# The rounds that try a finer integration, and the share of the error that it must remove.
_REFINE, _REFINE_GAIN = (3, 5), 0.03
# Streams are long beside their spin-up. A task with fewer streams than this would spend its time in Python.
_STREAM_STEPS, _FEWEST_STREAMS, _STREAMS_PER_TASK = 100, 8, 8
# The share of the one-step error that a small nonlinear model must remove, for the whole fit to be worth its time.
_PROMISING_GAIN = 0.03
# Of the variance. A filter that takes observations as exact cannot be inverted.
_LEAST_NOISE = 1e-4
# Fields are clipped this far beyond the training extreme, which leaves room for a new record.
_HEADROOM = 1.3
# In grid steps, by the number of dims. Either way the taper's weights sum to less than the filter's members.
_LOCALISATION = {1: 6.0, 2: 2.5}


def seen_rows(fields: Array) -> Array:
    return np.asarray(np.isfinite(fields).any(axis=1))


def _missing_share(fields: Array) -> float:
    """Of the points, at the steps that are not gaps."""
    return float(np.isnan(fields[seen_rows(fields)]).mean())


def _carried_forward(fields: Array) -> Array:
    """Each hole as the point's last value, damped. It must not know the future that is to be regressed on it."""
    if not (broken := np.flatnonzero(seen_rows(fields) & ~complete_rows(fields))).size:
        return fields
    filled, memory = np.nan_to_num(fields), np.clip(np.nanmean(fields[1:] * fields[:-1]), 0, 1)
    for row in broken[broken > 0]:
        filled[row] = np.where(np.isnan(fields[row]), memory * filled[row - 1], filled[row])
    return filled


@dataclass
class Samples:
    """Histories, each with the field that came next, which may have holes; in time order."""

    histories: Array
    futures: Array

    @classmethod
    def of(cls, stretches: Sequence[Array]) -> "Samples":
        depth, histories, futures = max(_DEPTHS), [], []
        for fields in stretches:
            rows = np.flatnonzero(run_lengths(seen_rows(fields)) > depth)
            histories.append(
                _carried_forward(fields)[rows[:, None] - np.arange(1, depth + 1)].reshape(
                    len(rows), depth * fields.shape[1]
                )
            )
            futures.append(fields[rows])
        return cls(np.concatenate(histories), np.concatenate(futures))

    def split(self) -> tuple["Samples", "Samples"]:
        cut = len(self.futures) * 3 // 4
        return Samples(self.histories[:cut], self.futures[:cut]), Samples(self.histories[cut:], self.futures[cut:])

    def thinned(self, lattice: Lattice, patches: int) -> tuple[Array, Array]:
        """Histories and futures that hold about this many patches at most."""
        every = max(1, round(len(self.futures) * lattice.points / patches))
        return self.histories[::every], self.futures[::every]


def shows_promise(lattice: Lattice, observed: Array) -> bool:
    """Whether a small nonlinear model of one patch of the raw data beats the best affine map at one step."""
    early, late = Samples.of([observed]).split()
    if len(late.futures) * lattice.points < 500:
        return False
    stencil = Stencil(lattice, _RADII[len(lattice.shape)][3], 1, 0)
    nonlinear, affine = (_try_stencil(stencil, early, late, 0, bumps)[0] for bumps in (_TRIAL_BUMPS, 0))
    return nonlinear < (1 - _PROMISING_GAIN) * affine


def _refit(flow: Flow, samples: Samples, patches: int, bumps: int, steps: int, seed: int) -> Flow:
    """Go on from ``flow``, with as many of ``bumps`` as the cost and the number of samples allow."""
    histories, futures = samples.thinned(flow.stencil.lattice, patches)
    each = flow.regression.affine.shape[1] + flow.stencil.lattice.channels
    parameters = min(_PARAMETERS_IF_INTEGRATED if flow.stencil.substeps else _PARAMETERS, futures.size // 25)
    regression = flow.regression.grown(min(bumps, max(4, parameters // each)), seed)
    return Flow(flow.stencil, regression).improved(histories, futures, steps)


def _try_stencil(
    stencil: Stencil, samples: Samples, judge: Samples, seed: int, bumps: int = _TRIAL_BUMPS
) -> tuple[float, Flow]:
    flow = Flow.start(stencil, *samples.thinned(stencil.lattice, _TRIAL_PATCHES))
    flow = _refit(flow, samples, _TRIAL_PATCHES, bumps, 12, seed)
    return flow.error(*judge.thinned(stencil.lattice, 4 * _TRIAL_PATCHES)), flow


def _choose_flow(
    lattice: Lattice, samples: Samples, judge: Samples, depths: Sequence[int], seed: int, run: Run
) -> Flow:
    """The trial model that best predicts the observations in ``judge``."""
    radii = _RADII[len(lattice.shape)]
    stencils: dict[tuple[int, int, int], Stencil] = {}
    for depth in depths:
        # Integrating spreads influence beyond the patch, so a continuous model needs only a small one.
        for radius, substeps in [(r, 0) for r in radii[::depth]] + [(r, 1) for r in radii[: 3 * (depth == 1)]]:
            stencil = Stencil(lattice, radius, depth, substeps)
            if len(stencil.index) <= _MOST_INPUTS or not stencils:
                stencils[len(stencil.index), depth, substeps] = stencil
    return min(
        run([(_try_stencil, stencil, samples, judge, seed) for stencil in stencils.values()]),
        key=lambda pair: pair[0],
    )[1]


def learn_dynamics(
    lattice: Lattice, observed: Array, noise: Array, noise_spectrum: Array, seed: int, run: Run
) -> Dynamics:
    """``observed`` is (step, size), standardised; ``run`` computes a list of (function, *arguments)."""
    samples, missing = Samples.of([observed]), _missing_share(observed)
    noisy = bool(noise.any() or missing > _FEW_HOLES)
    early, late = samples.split()
    # On noisy data a deeper patch would win merely by averaging, which is the filter's job.
    flow = _choose_flow(lattice, early, late, _DEPTHS[:1] if noisy else _DEPTHS, seed, run)
    if not noisy:
        (flow,) = run([(_refit, flow, samples, 40_000, _MOST_BUMPS, 25, seed)])
    histories, futures = late.thinned(lattice, 4 * _TRIAL_PATCHES)
    unexplained = np.maximum(lattice.spectrum(flow(histories) - futures), 1e-10)
    dynamics = Dynamics.drawn(
        flow,
        np.maximum(lattice.smooth(unexplained - noise_spectrum) / (1 + noisy), 0.05 * unexplained + 1e-10),
        np.maximum(noise, _LEAST_NOISE),
        _HEADROOM * float(np.nanmax(np.abs(observed))),
        _LOCALISATION[len(lattice.shape)],
        seed,
    )
    # The less is seen, the more of each smoothed field is the model's own, and the less a round moves it.
    repeats = 1 + round(_REPEATS_IF_UNSEEN * missing)
    numbers = np.repeat(np.arange(len(_ROUNDS)), np.where(np.arange(len(_ROUNDS)) < _SMALL_ROUNDS, repeats, 1))
    for count, number in enumerate(numbers.tolist() * noisy):
        dynamics = _one_round(dynamics, observed, noise_spectrum, number, seed, count, run)
    return dynamics


def finish_dynamics(dynamics: Dynamics, observed: Array, noise_spectrum: Array, seed: int, run: Run) -> Dynamics:
    """Go on to the whole record, once the dynamics have been judged on the part that they lacked."""
    if noise_spectrum.any() or _missing_share(observed) > _FEW_HOLES:
        # The model error stays as it was judged, since the calibration goes with it.
        return replace(
            dynamics,
            flow=_one_round(dynamics, observed, noise_spectrum, len(_ROUNDS) - 1, seed, len(_ROUNDS), run).flow,
        )
    (flow,) = run([(_refit, dynamics.flow, Samples.of([observed]), 50_000, _MOST_BUMPS, 5, seed)])
    return replace(dynamics, flow=flow)


def _one_round(
    dynamics: Dynamics, observed: Array, noise_spectrum: Array, number: int, first_seed: int, count: int, run: Run
) -> Dynamics:
    """Smooth some of the record, refit on the result, and correct the model error by the innovations."""
    flow, seed, plan = dynamics.flow, first_seed + count, _ROUNDS[number]
    lattice = flow.stencil.lattice
    complete = seen_rows(observed)
    usable = np.flatnonzero(complete)
    steps = min(max(plan.patches // lattice.points, 200), len(usable))
    length = min(_STREAM_STEPS, steps // _FEWEST_STREAMS)
    starts = np.sort(np.random.default_rng(seed).permutation(usable[::length])[: -(-steps // length)])
    parts = np.array_split(starts, 2 * max(1, len(starts) // (2 * _STREAMS_PER_TASK)))
    smoothed, filtered, excess = zip(*run([(smooth, dynamics, observed, part, length) for part in parts]))
    rows = np.minimum(starts[:, None] + np.arange(length), len(observed))
    seen = np.append(complete, False)[rows]
    stretches = np.where(seen[..., None], np.concatenate(smoothed), np.nan)

    if number == _RESELECT:
        # Smoothed states favour the model that made them, so patches are judged on the next observation.
        cut, pairs = len(starts) * 2 // 3, seen[:, :-1] & seen[:, 1:]
        pairs[:cut] = False
        judge = Samples(np.concatenate(filtered)[:, :-1][pairs], observed[rows[:, 1:][pairs]])
        flow = _choose_flow(lattice, Samples.of(list(stretches[:cut])), judge, _DEPTHS[:2], seed, run)
    samples = Samples.of(list(stretches))
    flows = [flow]
    if number in _REFINE and flow.stencil.substeps:
        flows.append(Flow(replace(flow.stencil, substeps=flow.stencil.substeps + 1), flow.regression))
    flows = run(
        [(_refit, candidate, samples, plan.patches, plan.bumps, plan.optimiser_steps, seed) for candidate in flows]
    )
    errors = [candidate.error(*samples.thinned(lattice, plan.patches)) for candidate in flows]
    flow = flows[-1] if errors[-1] < (1 - _REFINE_GAIN) * errors[0] else flows[0]
    shortfall = lattice.smooth(np.nanmean(excess, axis=0) - noise_spectrum)
    # A small model error accumulates over more steps, so the innovations respond to it more strongly.
    response = 0.8 if number <= _RESELECT + 1 else 0.4
    model_error = np.maximum(dynamics.model_error + response * shortfall, 0.35 * dynamics.model_error)
    return Dynamics.drawn(flow, model_error, dynamics.noise, dynamics.bound, dynamics.localisation, first_seed)
