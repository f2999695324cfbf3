"""The steps that every kind of fit shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import Noise, noise_by_variable, whole_number
from ..core.forecaster import Forecaster, Group, Problem
from ..core.series import Track
from ..core.types import Array, warn
from ..encoding.codec import FieldCodec
from ..encoding.decomposition import decompose, grid_for
from ..encoding.mode_choice import ModeOptions
from ..forecasters.blend.validation import LONGEST_LEAD
from ..reading.record import Layout, read_training
from ..reading.source import Source
from ..reading.time_axis import TimeAxis
from ..runtime import parallel
from .state import Mode, ModelState, list_modes

_MOST_COUPLED = 120


@dataclass
class TrainingSet:
    """A training record as mode columns."""

    layout: Layout
    axis: TimeAxis
    variables: list[FieldCodec]
    track: Track
    """Members follow one another, with a gap that no lead can span."""
    members: int
    stamps: Array
    seed: int

    def __post_init__(self) -> None:
        self.modes = list_modes(self.variables)

    def problem(self, modes: Sequence[Mode]) -> Problem:
        widths = np.array([len(mode.columns) for mode in modes])
        noise, importance = [], []
        for variable in dict.fromkeys(mode.variable for mode in modes):
            positions = [mode.position for mode in modes if mode.variable is variable]
            transform = variable.transform.subset(np.array(positions))
            noise.append((variable.noise or 0.0) * transform.column_noise)
            importance.append(transform.importance / ((variable.variance or 1) * variable.climate.unit**2))
        return Problem(
            self.track.columns(columns_of(modes)),
            np.concatenate(noise),
            widths,
            np.concatenate(importance).repeat(widths),
            int(np.random.SeedSequence([self.seed, modes[0].number]).generate_state(1)[0]),
            1 + 2 * (len(modes[0].variable.climate.coefficients) - 1) / (self.members * len(self.stamps)),
        )


def columns_of(modes: Sequence[Mode]) -> Array:
    return np.concatenate([mode.columns for mode in modes])


def label_of(modes: Sequence[Mode]) -> str:
    return str(modes[0]) + (f" and the {len(modes) - 1} fitted with it" if len(modes) > 1 else "")


def prepare(
    data: Any,
    options: ModeOptions,
    noise_variance: Noise,
    time: str | None,
    variables: str | Sequence[str] | None,
    seed: int | None,
    precheck: Callable[[int], None] | None = None,
    progress: bool | None = False,
) -> TrainingSet:
    """``precheck`` may refuse the number of steps before any of the data is read."""
    seed = 0 if seed is None else whole_number("seed", seed, 0)
    record, layout, axis = read_training(data, time, variables)
    noises = noise_by_variable(noise_variance, list(record.fields))
    options.check_periodic({dim for sizes in layout.sizes.values() for dim in sizes})
    sources = [
        Source(field, grid_for(field, list(layout.sizes[name]), options), record.steps, progress=progress)
        for name, field in record.fields.items()
    ]
    members = len(sources[0].members)
    if precheck:
        precheck(members * len(record.steps))
    learnt, columns = zip(*(decompose(source, axis, options, noise) for source, noise in zip(sources, noises.values())))
    for variable in learnt:
        if variable.noise and variable.noise > 1.2 * variable.variance * variable.climate.unit**2 > 0:
            warn(
                f"noise_variance={variable.noise:g} exceeds the variance of {variable.name!r} itself "
                f"({variable.variance * variable.climate.unit**2:.3g}). "
                "It is a variance, in the variable's units squared."
            )

    length = int(record.steps[-1]) + 1 + LONGEST_LEAD * (members > 1)
    values = np.full((members, length, sum(part.shape[2] for part in columns)), np.nan)
    values[:, record.steps] = np.concatenate(columns, axis=2)
    season = axis.season(np.tile(np.arange(length), members))
    track = Track(values.reshape(members * length, -1), 0, season)
    return TrainingSet(layout, axis, list(learnt), track, members, record.stamps, seed)


def separately(training: TrainingSet) -> list[list[Mode]]:
    return [[mode] for mode in training.modes]


def together(training: TrainingSet) -> list[list[Mode]]:
    return [training.modes] if training.modes else []


def by_wavenumber(training: TrainingSet) -> list[list[Mode]]:
    """Modes that linear, translation-invariant dynamics could couple; all EOFs and plain series share one."""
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
            core, strongest = [], set()
        groups += [core] * bool(core) + [[mode] for mode in family if mode.number not in strongest]
    return groups


def fit_groups(
    training: TrainingSet,
    partition: list[list[Mode]],
    fit: Callable[[Problem], Forecaster],
    progress: bool | None,
) -> list[Group]:
    calls = [(parallel.labelled(label_of(modes), fit), parallel.share(training.problem(modes))) for modes in partition]
    forecasters = parallel.run(calls, "fitting", progress)
    return [Group(columns_of(modes), f, label_of(modes)) for modes, f in zip(partition, forecasters)]


def finish(training: TrainingSet, groups: list[Group], name: str, coupling: str) -> ModelState:
    track = training.track
    tail = None
    if training.members == 1:
        memory = max((group.forecaster.memory for group in groups), default=0)
        tail = track.rows(max(0, len(track) - memory - 1), len(track))
        tail = Track(tail.values.copy(), tail.start, None)
    centre = np.nanmean(track.values, axis=0)
    # A short record of a slow mode has seen less than its usual range.
    radius = np.maximum(np.nanmax(np.abs(track.values - centre), axis=0), 2.8 * np.nanstd(track.values, axis=0))
    return ModelState(
        name,
        coupling,
        training.layout,
        training.axis,
        training.variables,
        groups,
        training.stamps[[0, -1]],
        training.members * len(training.stamps),
        tail,
        centre,
        np.where(radius > 0, radius, 1.0),
    )
