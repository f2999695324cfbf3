"""Where the local model applies, and fitting it beside the separate modes.

A first look at the record says whether a dim is periodic, and whether an equation shows promise. If it does, the fit
keeps every Fourier mode and follows no drift. The model is learnt without the last fifth of the record, judged on that
fifth, and then goes on to learn from it too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.arithmetic import blocks, evenly
from ..core.series import complete_rows, run_lengths
from ..core.types import Array
from ..forecaster import Group
from ..modes.local.blending import blend_with_modes, relative_difficulty
from ..modes.local.forecaster import LocalFilter
from ..modes.local.lattice import LARGEST, ColumnMap, Lattice
from ..modes.local.learning import Learner, promise
from ..pipeline.fitting.hindcast import hindcast_modes, leads_to_score
from ..pipeline.fitting.training import FittedGroup, TrainingSet
from ..pipeline.recipe import Recipe
from ..reading.coordinates import is_horizontal, is_vertical, names_places
from ..reading.phases import PHASE
from ..reading.record import Record
from ..reading.source import Source
from ..runtime import parallel
from ..runtime.progress import bar
from ..stats.splits import HeldOut, Split, forward
from ..transforms.decomposition import grid_for
from ..transforms.fourier import locate
from ..transforms.noise_level import noise_variance
from ..transforms.periodicity import FEWEST_POINTS, is_periodic
from ..transforms.preprocessor import Preprocessor

# Each multiplies a patch's inputs, and the products grow as their square.
_MOST_CHANNELS = 4
# Enough for the weak form's window, with a last fold to judge it on.
_FEWEST_STEPS = 80
# On fewer, a patch is the whole field.
_FEWEST_POINTS = 5
# The last folds, on which it is judged.
_HELD_SHARE = 0.2
# The share of a linear model's error that a nonlinear one must remove, for the whole fit to be worth its time. Series
# have their own kernels for whatever is weakly nonlinear.
_PROMISING = 0.03
_PROMISING_IN_SERIES = 0.4
# Noise that was not declared is looked for at so many points, and removed if it is this share of the variance.
_NOISE_POINTS = 48
_LEAST_HIDDEN_NOISE = 0.005
# A first look at a record takes about so many values, and at least so many steps. A larger grid has its metadata.
_GLANCE_VALUES = 2**19
_GLANCE_STEPS = 128
_LARGEST_GLANCED = 2**16
# The separate modes' held-out forecasts are kept from so many values, and at least so many inits.
_HINDCAST_VALUES = 2**23
_HINDCAST_ROWS = 200


def _glance(record: Record, name: str, recipe: Recipe) -> tuple[Source, Array]:
    """Read a variable's first steps (step, *canonical grid). Also give its source."""
    grid = grid_for(record.fields[name], list(record.layout.sizes[name]), recipe.encoding)
    source = Source(record.fields[name], grid, record.steps)
    count = min(max(_GLANCE_VALUES // grid.cells, _GLANCE_STEPS), len(record.steps))
    return source, source.run(0, count).values.reshape(count, *grid.shape)


def _may_be_ring(record: Record, dim: str) -> bool:
    """Tell whether a dim's labels allow it to be periodic. Places, levels and uneven labels do not."""
    coords = {name: coord for name, coord in record.layout.coords.items() if dim in coord.dims}
    if any(is_horizontal(*pair) or is_vertical(*pair) or names_places(*pair) for pair in coords.items()):
        return False
    if dim not in coords:
        return True
    if coords[dim].dtype.kind not in "iuf":
        return False
    spacing = np.diff(np.sort(coords[dim].values.astype(float)))
    return bool(np.ptp(spacing) <= 0.02 * spacing.mean())


def with_rings(recipe: Recipe, record: Record) -> Recipe:
    """Add to the recipe the dims that the record shows to be periodic, in every variable that has them."""
    options = recipe.encoding
    if options.periodic is not None or options.transform != "auto" or options.modes is not None:
        return recipe
    verdicts: dict[str, bool] = {}
    labelled: list[str] = []
    for name, sizes in record.layout.sizes.items():
        grid = grid_for(record.fields[name], list(sizes), options)
        labelled += grid.periodic
        dims = [dim for dim, size in sizes.items() if size >= FEWEST_POINTS and dim not in grid.periodic]
        dims = [dim for dim in dims if verdicts.get(dim, True) and _may_be_ring(record, dim)]
        values = _glance(record, name, recipe)[1] if dims and grid.cells <= _LARGEST_GLANCED else None
        for dim in dims:
            verdicts[dim] = values is not None and is_periodic(values, 1 + grid.canonical_dims.index(dim))
    found = sorted(dim for dim, is_ring in verdicts.items() if is_ring)
    if not found:
        return recipe
    return replace(recipe, encoding=replace(options, periodic=list(dict.fromkeys(labelled + found))))


def as_whole_field(recipe: Recipe, record: Record, asked: bool) -> Recipe | None:
    """Make the recipe that keeps every mode and no drift, if the first steps suggest an equation."""
    options = recipe.encoding
    sizes = record.layout.sizes
    if options.modes is not None or options.transform not in ("auto", "fourier"):
        return None
    grids = [grid_for(record.fields[name], list(sizes[name]), options) for name in sizes]
    shape = grids[0].periodic_shape
    if len(shape) not in (1, 2) or any(grid.periodic_shape != shape or PHASE in grid.dims for grid in grids):
        return None
    lattice = Lattice(shape, sum(grid.cells for grid in grids) // math.prod(shape))
    if lattice.channels > _MOST_CHANNELS or lattice.points < _FEWEST_POINTS or lattice.size > LARGEST:
        return None
    parts = [_glance(record, name, recipe)[1] for name in sizes]
    count = min(map(len, parts))
    fields = np.hstack([part[:count].reshape(count, -1, lattice.points) for part in parts])
    if not (np.isfinite(fields).any(axis=0).all() and np.nanstd(fields, axis=0).all()):
        return None
    fields = (fields - np.nanmean(fields, axis=(0, 2))[:, None]) / np.nanstd(fields, axis=(0, 2))[:, None]
    if not asked and promise(lattice, fields.reshape(count, -1).astype(np.float32)) < _PROMISING:
        return None
    return replace(recipe, encoding=replace(options, complete=True), drift=recipe.drift is True)


def _lattice(preprocessors: list[Preprocessor]) -> Lattice:
    """Find the coarsest grid that holds every mode kept."""
    channels = sum(len(preprocessor.basis.live) for preprocessor in preprocessors)
    if not preprocessors[0].basis.shape:
        return Lattice((1,), channels)
    wavenumbers = np.vstack([preprocessor.basis.wavenumbers for preprocessor in preprocessors])
    highest = np.abs(wavenumbers).max(axis=0)[::-1]
    return Lattice(tuple(np.minimum(2 * highest + 1, preprocessors[0].basis.shape).tolist()), channels)


def _are_few_series(training: TrainingSet) -> bool:
    """Tell whether the record could be the state of a small system of equations."""
    is_plain = all(
        not preprocessor.basis.shape
        and preprocessor.columns == preprocessor.grid.cells
        and preprocessor.quantile_transform is None
        for preprocessor in training.preprocessors
    )
    return is_plain and 2 <= len(training.noise) <= _MOST_CHANNELS


def obstacle(training: TrainingSet, asked: bool) -> str | None:
    """Say why the local model cannot be fitted, or give None if it can."""
    preprocessors = training.preprocessors
    if asked or not _are_few_series(training):
        shapes = {preprocessor.basis.shape for preprocessor in preprocessors}
        is_whole = all(len(preprocessor.basis) and preprocessor.basis.live.all() for preprocessor in preprocessors)
        if len(shapes) > 1 or len(shapes.pop()) not in (1, 2) or not is_whole:
            return "it needs one grid, periodic in one or two dims and without land. Name the dims with periodic="
        lattice = _lattice(preprocessors)
        if lattice.channels > _MOST_CHANNELS:
            return (
                f"it takes at most {_MOST_CHANNELS} variables or layers, and there are {lattice.channels}. Select fewer"
            )
        if lattice.points < _FEWEST_POINTS or lattice.size > LARGEST:
            allowed = f"{_FEWEST_POINTS} to {LARGEST}"
            return f"the modes kept need {lattice.size} grid values, and it takes {allowed}. Change modes="
        if not asked and sum(preprocessor.columns for preprocessor in preprocessors) < 0.4 * lattice.size:
            return "too many modes are left out"
    steps = int((run_lengths(complete_rows(training.track.values)) > 8).sum()) + 8
    if steps < _FEWEST_STEPS:
        return f"it needs {_FEWEST_STEPS} steps in unbroken stretches, and there are {steps}. Use a longer record"
    return None


def _column_map(preprocessors: list[Preprocessor], lattice: Lattice) -> ColumnMap:
    """Make the map from the columns to the anomalies on the lattice, in the variables' own units."""

    def fields() -> Any:
        first = 0
        for preprocessor in preprocessors:
            basis = preprocessor.basis
            if basis.shape:
                basis = replace(basis, shape=lattice.shape, wave=locate(lattice.shape, basis.wavenumbers)[0])
            for part in blocks(preprocessor.columns, 256):
                own = basis.field(np.eye(part.stop - part.start, preprocessor.columns, part.start))
                yield np.pad(own, ((0, 0), (first, lattice.size - first - basis.cells)))
            first += basis.cells

    return ColumnMap.of(lattice, fields())


def _hidden_noise(observed: Array, lattice: Lattice) -> Array:
    """Estimate the variance (size,) of noise that was not declared, or give zeros if it is too small to matter."""
    channels = observed.reshape(len(observed), lattice.channels, -1)[:, :, evenly(lattice.points, _NOISE_POINTS)]
    found = np.array([noise_variance(part - np.nanmean(part, axis=0)) for part in channels.swapaxes(0, 1)])
    return np.repeat(found * (found.max() > _LEAST_HIDDEN_NOISE), lattice.points)


class Fields(NamedTuple):
    """The training record as the local model sees it: each channel has zero mean and unit variance."""

    columns: ColumnMap
    offset: Array
    """The field where all columns are zero. The dynamics are uniform for the field itself, not for its anomalies."""
    scale: Array
    observed: Array
    earlier: Array
    """The same, without the last folds."""
    split: Split


def local_fields(training: TrainingSet, asked: bool) -> Fields | None:
    """Standardise the record for the local model. Give None if that does not apply, or shows no promise."""
    if obstacle(training, asked):
        return None
    preprocessors = training.preprocessors
    track = training.track
    folds = training.folds
    lattice = _lattice(preprocessors)
    columns = _column_map(preprocessors, lattice)
    means = [
        preprocessor.basis.to_columns(preprocessor.basis.project(preprocessor.climate.coefficients[:1]))[0]
        for preprocessor in preprocessors
    ]
    mean = columns.to_fields(np.concatenate(means))
    fields = mean + (columns.to_fields(track.values) if track.points is None else track.points)
    by_channel = fields.reshape(len(track), lattice.channels, -1)
    centre = np.nanmean(by_channel, axis=(0, 2)).repeat(lattice.points)
    scale = np.nanstd(by_channel, axis=(0, 2)).repeat(lattice.points)
    scale[scale == 0] = 1
    observed = ((fields - centre) / scale).astype(np.float32)
    (split,) = forward(folds.dates, folds.edges[[0, -1 - max(1, round(_HELD_SHARE * len(folds))), -1]])
    earlier = observed.copy()
    earlier[split.held] = np.nan
    if not asked and promise(lattice, earlier) < (_PROMISING if lattice.points > 1 else _PROMISING_IN_SERIES):
        return None
    return Fields(columns.divided(scale), (mean - centre) / scale, scale, observed, earlier, split)


def _declared_noise(preprocessors: list[Preprocessor], lattice: Lattice) -> Array:
    """Give the variance (size,) of the declared noise. A coarser lattice holds just a share of it."""
    shares = [lattice.points / math.prod(preprocessor.basis.shape) for preprocessor in preprocessors]
    variances = [(preprocessor.noise or 0) * share for preprocessor, share in zip(preprocessors, shares)]
    return np.repeat(variances, [len(preprocessor.basis.live) * lattice.points for preprocessor in preprocessors])


def _with_hindcasts(training: TrainingSet, groups: list[FittedGroup]) -> list[FittedGroup]:
    """Hindcast any method that was not validated on its own training record, which errs in its favour."""
    if any(fitted.held_out is not None for fitted in groups):
        return groups
    rows = np.flatnonzero(complete_rows(training.track.values))
    leads = leads_to_score(training.folds)
    track = parallel.share(training.track)
    found = parallel.run([(Group.hindcast, parallel.share(fitted.group), track, rows, leads) for fitted in groups])
    return [
        FittedGroup(fitted.group, HeldOut(rows, leads, hindcast.mean, hindcast.variance))
        for fitted, hindcast in zip(groups, found)
    ]


def try_local(
    training: TrainingSet, fields: Fields, groups: list[FittedGroup], asked: bool, progress: bool | None
) -> FittedGroup | None:
    """Make one group of all modes that blends the local model with ``groups``. Unless asked for, it must pay.

    It is too costly to fit once for every fold, so it is judged on the last, and then goes on to learn from that too.
    """
    columns, offset, scale, observed, earlier, split = fields
    lattice = columns.lattice
    problem = training.problem(training.modes)
    noise = _declared_noise(training.preprocessors, lattice) / scale**2
    hidden = None
    if all(preprocessor.noise is None for preprocessor in training.preprocessors):
        noise = _hidden_noise(observed, lattice)
        hidden = columns.column_variances(noise) if noise.any() else None
    noise_spectrum = columns.noise_spectrum(problem.noise if hidden is None else hidden)
    if lattice.points == 1:  # EOFs that mix series of unlike noise are not independent noises
        noise_spectrum = noise[:, None]
    rows = max(_HINDCAST_VALUES // (columns.count * len(leads_to_score(training.folds))), _HINDCAST_ROWS)
    whole = hindcast_modes(training, _with_hindcasts(training, groups), slice(0, columns.count), rows)
    held = np.isin(whole.rows, split.held)
    separate = HeldOut(whole.rows[held], whole.leads, whole.mean[held], np.asarray(whole.variance)[held])
    with bar(None, "local model", progress) as meter:

        def run(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
            meter.update()
            return parallel.run(
                [(parallel.labelled("the local model", f), *map(parallel.share, rest)) for f, *rest in calls]
            )

        learner = Learner(lattice, earlier, noise, noise_spectrum, problem.seed, run)
        best = learner.best()
        point_scale = None if training.track.points is None else 1 / scale
        local = LocalFilter(best.dynamics, columns, offset, point_scale=point_scale)
        blend, held_out, pays = blend_with_modes(local, [g.group for g in groups], problem, separate, hidden, run)
        if not (asked or pays):
            return None
        blend.local = replace(local, dynamics=replace(learner, observed=observed).continued(best))
    # The calibration divides errors by this variance. One fold may be calm or stormy, which it must not take as usual.
    difficulty = relative_difficulty(problem, whole, held_out.rows)[: len(held_out.leads), None]
    held_out = replace(held_out, variance=held_out.variance * difficulty)
    left = whole.leads >= len(blend.weights)
    later = HeldOut(whole.rows, whole.leads[left], whole.mean[:, left], None)
    return FittedGroup(Group(np.arange(columns.count), blend, "the local model"), held_out, later, len(blend.weights))
