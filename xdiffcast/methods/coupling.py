"""Where the local model applies, and fitting it beside the separate modes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..core.arithmetic import evenly
from ..core.series import complete_rows, run_lengths
from ..core.types import Array
from ..forecaster import Group
from ..modes.local.blending import blend_with_modes, relative_difficulty
from ..modes.local.forecaster import LocalFilter
from ..modes.local.lattice import LARGEST, Lattice
from ..modes.local.learning import finish_dynamics, learn_dynamics, shows_promise
from ..pipeline.fitting.hindcast import hindcast_modes, leads_to_score
from ..pipeline.fitting.training import FittedGroup, TrainingSet
from ..runtime import parallel
from ..runtime.progress import bar
from ..stats.splits import HeldOut, Split, forward
from ..transforms.codec import FieldCodec
from ..transforms.fourier import find_wave
from ..transforms.noise_level import noise_variance

# Each multiplies a patch's inputs.
_MOST_CHANNELS = 4
# The filter's cost is cubic in the size of a field, so it is tried unasked only on small ones.
_LARGEST_UNASKED = 320
# The smoother needs several streams, each much longer than its spin-up.
_FEWEST_STEPS = 300
# On fewer, a patch is the whole field.
_FEWEST_POINTS = 5
# The last folds, on which it is judged.
_HELD_SHARE = 0.2
# Noise that was not declared is looked for at so many points, and removed if it is this share of the variance.
_NOISE_POINTS, _LEAST_HIDDEN_NOISE = 48, 0.005


def _lattice(codecs: list[FieldCodec]) -> Lattice:
    """The coarsest grid that holds every mode kept."""
    highest = np.max([np.abs(v.basis.wavenumbers).max(axis=0) for v in codecs], axis=0)[::-1]
    shape = np.minimum(2 * highest + 1, codecs[0].basis.shape)
    return Lattice(tuple(shape.tolist()), sum(len(v.basis.live) for v in codecs))


def obstacle(training: TrainingSet, asked: bool) -> str | None:
    """Why the local model cannot be fitted, if it cannot."""
    codecs = training.codecs
    shapes = {codec.basis.shape for codec in codecs}
    if (
        len(shapes) > 1
        or len(shapes.pop()) not in (1, 2)
        or not all(len(v.basis) and v.basis.live.all() for v in codecs)
    ):
        return "it needs one grid, periodic in one or two dims and without land. Name the dims with periodic="
    lattice = _lattice(codecs)
    if lattice.channels > _MOST_CHANNELS:
        return f"it takes at most {_MOST_CHANNELS} variables or layers, and there are {lattice.channels}. Select fewer"
    largest = LARGEST if asked else _LARGEST_UNASKED
    if lattice.points < _FEWEST_POINTS or lattice.size > largest:
        return (
            f"the modes kept need {lattice.size} grid values, and it takes {_FEWEST_POINTS} to {largest}. Change modes="
        )
    if not asked and sum(codec.columns for codec in codecs) < 0.4 * lattice.size:
        return "too many modes are left out"
    if (steps := int((run_lengths(complete_rows(training.track.values)) > 8).sum()) + 8) < _FEWEST_STEPS:
        return f"it needs {_FEWEST_STEPS} steps in unbroken stretches, and there are {steps}. Use a longer record"
    return None


def _fields(training: TrainingSet, lattice: Lattice) -> tuple[Array, Array, Array, Array]:
    """The map from columns to standardised fields, as a matrix and an offset; their scale; and their noise variance."""
    blocks, means, noise = [], [], []
    for codec in training.codecs:
        basis = codec.basis
        waves = np.array([find_wave(lattice.shape, tuple(k)) for k in basis.wavenumbers])
        blocks.append(replace(basis, shape=lattice.shape, wave=waves).field(np.eye(codec.columns)))
        # The dynamics are the same everywhere for the field itself, not for its departure from local means.
        means.append(basis.to_columns(basis.project(codec.climate.coefficients[:1]))[0] @ blocks[-1])
        noise += [(codec.noise or 0) * lattice.points / np.prod(basis.shape)] * len(basis.live)
    synthesis, mean = scipy.linalg.block_diag(*blocks), np.concatenate(means)
    track = training.track
    fields = ((track.values @ synthesis if track.points is None else track.points) + mean).reshape(
        len(training.track), lattice.channels, -1
    )
    centre, scale = (f(fields, axis=(0, 2)).repeat(lattice.points) for f in (np.nanmean, np.nanstd))
    scale[scale == 0] = 1
    return synthesis / scale, (mean - centre) / scale, scale, np.repeat(noise, lattice.points) / scale**2


def _hidden_noise(observed: Array, lattice: Lattice) -> Array:
    """At each entry of a field, if it is worth removing."""
    channels = observed.reshape(len(observed), lattice.channels, -1)[:, :, evenly(lattice.points, _NOISE_POINTS)]
    found = np.array([noise_variance(part - np.nanmean(part, axis=0)) for part in channels.swapaxes(0, 1)])
    return np.repeat(found * (found.max() > _LEAST_HIDDEN_NOISE), lattice.points)


class Fields(NamedTuple):
    """The training record as the local model sees it."""

    lattice: Lattice
    synthesis: Array
    offset: Array
    scale: Array
    noise: Array
    observed: Array
    earlier: Array
    """The same, without the last folds."""
    split: Split


def local_fields(training: TrainingSet, asked: bool) -> Fields | None:
    """None if the local model does not apply, or shows no promise and was not asked for."""
    if obstacle(training, asked):
        return None
    lattice, track, folds = _lattice(training.codecs), training.track, training.folds
    synthesis, offset, scale, noise = _fields(training, lattice)
    observed = (offset + (track.values @ synthesis if track.points is None else track.points / scale)).astype("f4")
    (split,) = forward(folds.dates, folds.edges[[0, -1 - max(1, round(_HELD_SHARE * len(folds))), -1]])
    earlier = observed.copy()
    earlier[split.held] = np.nan
    if not asked and not shows_promise(lattice, earlier):
        return None
    return Fields(lattice, synthesis, offset, scale, noise, observed, earlier, split)


def _with_hindcasts(training: TrainingSet, groups: list[FittedGroup]) -> list[FittedGroup]:
    """A method that is not validated is judged on its own training record, which errs in its favour."""
    if any(fitted.held_out is not None for fitted in groups):
        return groups
    rows, leads = np.flatnonzero(complete_rows(training.track.values)), leads_to_score(training.folds)
    track = parallel.share(training.track)
    found = parallel.run([(Group.hindcast, parallel.share(fitted.group), track, rows, leads) for fitted in groups])
    return [
        FittedGroup(g.group, HeldOut(rows, leads, hindcast.mean, hindcast.variance))
        for g, hindcast in zip(groups, found)
    ]


def try_local(
    training: TrainingSet, fields: Fields, groups: list[FittedGroup], asked: bool, progress: bool | None
) -> FittedGroup | None:
    """One group for all modes that blends the local model with ``groups``; unless asked for, only if it pays.

    It is too costly to fit once for every fold, so it is judged on the last, and then goes on to learn from that too.
    """
    lattice, synthesis, offset, scale, noise, observed, earlier, split = fields
    problem, points = training.problem(training.modes), training.track.points
    by_column, hidden = problem.noise, None
    if all(codec.noise is None for codec in training.codecs) and (noise := _hidden_noise(observed, lattice)).any():
        by_column = hidden = noise @ np.linalg.pinv(synthesis) ** 2
    noise_spectrum = lattice.spectrum(np.sqrt(by_column)[:, None] * synthesis) * len(synthesis)
    whole = hindcast_modes(training, _with_hindcasts(training, groups), slice(0, len(synthesis)), len(observed))
    held = np.isin(whole.rows, split.held)
    separate = HeldOut(whole.rows[held], whole.leads, whole.mean[held], np.asarray(whole.variance)[held])
    with bar(None, "local model", progress) as meter:

        def run(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
            meter.update()
            return parallel.run(
                [(parallel.labelled("the local model", f), *map(parallel.share, rest)) for f, *rest in calls]
            )

        dynamics = learn_dynamics(lattice, earlier, noise, noise_spectrum, problem.seed, run)
        local = LocalFilter(dynamics, synthesis, offset, point_scale=None if points is None else 1 / scale)
        blend, held_out, pays = blend_with_modes(local, [g.group for g in groups], problem, separate, hidden, run)
        if not (asked or pays):
            return None
        blend.local = replace(local, dynamics=finish_dynamics(dynamics, observed, noise_spectrum, problem.seed, run))
    # The calibration divides errors by this variance. One fold may be calm or stormy, which it must not take as usual.
    difficulty = relative_difficulty(problem, whole, held_out.rows)[: len(held_out.leads), None]
    held_out = replace(held_out, variance=held_out.variance * difficulty)
    left = whole.leads >= len(blend.weights)
    later = HeldOut(whole.rows, whole.leads[left], whole.mean[:, left], None)
    return FittedGroup(Group(np.arange(len(synthesis)), blend, "the local model"), held_out, later)
