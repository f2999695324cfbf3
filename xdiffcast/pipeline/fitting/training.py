"""Reading a training record, and turning it into what the forecasters are fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import by_variable
from ...core.issues import Issues
from ...core.series import Track
from ...core.types import Array, warn
from ...experts.protocol import Chooser
from ...experts.training_data import TrainingTime
from ...forecaster import Group, Problem
from ...reading.grid import Grid
from ...reading.issues import Archive
from ...reading.layout import Layout
from ...reading.record import Record
from ...reading.screening import Screen
from ...reading.source import Source
from ...reading.time_axis import TimeAxis
from ...runtime import parallel
from ...runtime.memory import process_bytes
from ...stats.splits import LONGEST_LEAD, Folds, HeldOut
from ...transforms.basis import Basis
from ...transforms.decomposition import grid_for, learn_preprocessor
from ...transforms.preprocessor import Preprocessor
from ...transforms.quantile_transform import ROOT, VALUES
from ..exogenous import Outside, OutsideInput, learn_input, slow_drivers
from ..guidance import GuidanceInput, learn_guidance
from ..recipe import Recipe
from ..state import Mode, list_modes
from .last_pass import MOST_KEPT
from .variable import TrainingVariable, learn_variable

# No lead or memory spans a gap this long, so the track need hold no more of one.
_LONGEST_GAP = 4 * LONGEST_LEAD
# For each cell, even of a chunked record: the least that the default takes while it fits a variable, and keeps of one.
_PEAK_BYTES = 4000
_HELD_BYTES = 1700


@dataclass
class FittedGroup:
    """A fitted group of modes, and its held-out forecasts."""

    group: Group
    held_out: HeldOut | None
    later: HeldOut | None = None
    """For a group that is judged on part of the record: over all of it, at the leads that it leaves to the modes."""
    saturation_lead: int = 0
    """For such a group: the lead from which its variance is the separate modes' own."""


@dataclass
class TrainingSet:
    """A training record as mode columns."""

    layout: Layout
    axis: TimeAxis
    variables: list[TrainingVariable]
    track: Track
    """Members follow one another, with a gap that no lead can span."""
    time: TrainingTime
    stamps: Array
    seed: int
    outside: list[tuple[OutsideInput, Record]]
    guidance: list[tuple[GuidanceInput, Issues]]

    def __post_init__(self) -> None:
        self.folds = self.time.folds
        self.members = self.time.members
        self.steps = self.time.track_steps
        self.preprocessors = [variable.preprocessor for variable in self.variables]
        self.modes = list_modes(self.preprocessors)
        self.noise = np.concatenate(
            [(preprocessor.noise or 0.0) * preprocessor.basis.column_noise for preprocessor in self.preprocessors]
        )
        self.importance = np.concatenate([preprocessor.column_importance for preprocessor in self.preprocessors])

    def problem(self, modes: Sequence[Mode]) -> Problem:
        """Make what a forecaster of these modes is fitted to."""
        columns = columns_of(modes)
        widths = np.array([len(mode.columns) for mode in modes])
        seed = int(np.random.SeedSequence([self.seed, modes[0].number]).generate_state(1)[0])
        return Problem(
            self.track.columns(columns), self.noise[columns], widths, self.importance[columns], self.folds, seed
        )


def columns_of(modes: Sequence[Mode]) -> Array:
    return np.concatenate([mode.columns for mode in modes])


def _warn_of_large_noise(preprocessor: Preprocessor) -> None:
    if preprocessor.relative_noise > 1.2 * preprocessor.variance > 0:
        warn(
            f"noise_variance={preprocessor.noise:g} exceeds the variance of {preprocessor.name!r} itself "
            f"({preprocessor.variance * preprocessor.climate.unit**2:.3g}). It is a variance, in the variable's "
            "units squared."
        )


def _require_room(sources: list[Source]) -> None:
    """Refuse a grid whose fit would not have the memory that it needs."""
    cells = [source.grid.cells for source in sources]
    available = process_bytes()
    needed = _PEAK_BYTES * max(cells) + _HELD_BYTES * (sum(cells) - max(cells))
    if needed > available:
        raise ValueError(
            f"Fitting {sum(cells):,} cells needs about {needed / 1e9:.1f} GB, and this process has "
            f"{available / 1e9:.1f} GB. Average neighbouring cells, as in "
            ".coarsen(lat=2, lon=2, boundary='trim').mean(); select a region; or fit fewer variables at a time."
        )


class Plan(NamedTuple):
    """The experts that a recipe asks for."""

    attempts: Callable[[Recipe, Record], list[Recipe]]
    """The recipes to try in turn, after a first look at the record. The last one always serves."""
    fit_modes: Callable[[Recipe, TrainingSet, bool | None], tuple[str, list[FittedGroup]] | None]
    """Given whether to show progress. It also gives the coupling used, or None if the next attempt is to be made."""
    choosers: Sequence[Chooser]
    """With any, a drift and limits are found unasked, and the spread is calibrated on held-out errors."""
    nonlinear: bool
    precheck: Callable[[int], Any]
    """May refuse the number of steps before any of the data is read."""
    choosers_beside_field: Sequence[Chooser] = ()
    """Those that are tried if one model serves the whole field."""
    borrowed_basis: Callable[[Layout, str, Grid, Array], Basis] | None = None
    """Another model's modes of a variable, on its grid and the cells of it that vary."""


def prepare(
    recipe: Recipe, plan: Plan, record: Record, outside: list[Outside], archives: list[Archive], progress: bool | None
) -> TrainingSet:
    """Learn each variable's preprocessor and drift, and project the record onto the modes."""
    layout = record.layout
    axis = record.axis
    noises = by_variable(recipe.noise_variance, list(record.fields))
    options = recipe.encoding
    is_automatic = bool(plan.choosers) and not options.complete
    options = replace(options, automatic=is_automatic, steady_trend=bool(plan.choosers and recipe.drift))
    options.check_periodic({dim for sizes in layout.sizes.values() for dim in sizes})
    sources = [
        Source(values, grid_for(values, list(layout.sizes[name]), options), record.steps, progress)
        for name, values in record.fields.items()
    ]
    members = len(sources[0].members)
    plan.precheck(members * len(record.steps))
    if plan.choosers and options.modes is None:
        _require_room(sources)
    # The model keeps a small record anyway, so that is read just once.
    fields = record.in_memory(MOST_KEPT).fields.values()
    sources = [replace(source, field=field) for source, field in zip(sources, fields)]
    limits = recipe.limits_by_variable(list(record.fields), bool(plan.choosers))
    # A user's expert is promised the variable's units. Water adds up alike in every season, which scores would hide.
    space = VALUES if recipe.experts else ROOT if any(one.role == "forcing" for one in outside) else None
    grids = {name: source.grid for name, source in zip(record.fields, sources)}
    inputs = [(learn_input(one, record, grids, progress), one.record) for one in outside]
    # A trend that was asked for keeps the level.
    drivers = None if options.trend is True else slow_drivers(inputs, record)

    def learn(name: str, source: Source) -> tuple[Preprocessor, Array]:
        borrow = None if plan.borrowed_basis is None else partial(plan.borrowed_basis, layout, name)
        return learn_preprocessor(source, axis, options, noises[name], limits[name], space, drivers, borrow)

    preprocessors, observed = zip(*parallel.overlapping(learn, list(record.fields), sources))
    gains = [
        preprocessor.climate.cycles.forced.gain for preprocessor in preprocessors if preprocessor.climate.cycles.forced
    ]
    for one, _ in inputs:
        one.gain = sum(gains) / len(preprocessors) * one.sets_level
    sources = [
        replace(source, transform=preprocessor.quantile_transform, learnt=Screen(faults=preprocessor.screen.faults))
        for source, preprocessor in zip(sources, preprocessors)
    ]

    member_rows = np.minimum(np.diff(record.steps, prepend=0), _LONGEST_GAP).cumsum()
    length = int(member_rows[-1]) + 1 + LONGEST_LEAD * (members > 1)
    rows = (length * np.arange(members)[:, None] + member_rows).ravel()
    present = np.zeros(members * length, bool)
    present[rows] = np.any(observed, axis=0)
    folds = Folds.cut(present, members)
    guidance = [learn_guidance(archive, record) for archive in archives]
    time = TrainingTime(rows, np.tile(record.steps, members), members, folds, axis.steps_per_year)
    learn_rest = partial(learn_variable, time=time, asked=recipe.drift, has_experts=bool(plan.choosers))
    variables = parallel.overlapping(learn_rest, sources, preprocessors)
    for variable in variables:
        _warn_of_large_noise(variable.preprocessor)

    values = np.full((members * length, sum(preprocessor.columns for preprocessor in preprocessors)), np.nan)
    values[rows] = np.hstack([variable.columns for variable in variables])
    track = Track(values, 0, axis.season(time.track_steps))
    if all(preprocessor.is_complete for preprocessor in preprocessors):
        track.points = np.full_like(values, np.nan)
        track.points[rows] = np.hstack([variable.points for variable in variables])
    return TrainingSet(layout, axis, variables, track, time, record.stamps, recipe.seed, inputs, guidance)
