"""Running a recipe on a record."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.series import Track
from ...experts.modes.protocol import Group
from ...methods.catalogue import METHODS
from ...methods.coupling import local_fields, obstacle, try_local
from ...methods.partitions import by_wavenumber, separately, together
from ...reading.outside import ROLES, names_in, read_outside
from ...reading.record import FEWEST_STEPS, Record, read_record
from ...reading.unwrapping import as_dataset
from ...runtime import parallel
from ...runtime.arrays import rows_of
from ..exogenous import learn_input, with_history
from ..recipe import Recipe
from ..state import Mode, ModelState, Normal, column_slices
from .calibrating import finish_variable
from .training import FittedGroup, TrainingSet, columns_of, prepare

# A short record of a slow mode has seen less than its usual range, which is taken to be this many deviations.
_USUAL_RANGE = 2.8


def _label(modes: list[Mode]) -> str:
    return str(modes[0]) + (f" and the {len(modes) - 1} fitted with it" if len(modes) > 1 else "")


class Outside(NamedTuple):
    """A predictor or a forcing, as it was given."""

    role: str
    in_record: bool
    record: Record


def _to_last_observation(record: Record) -> Record:
    """A table's last rows may hold only the forcing that is to come, and are then no part of the training record."""
    stop, count, dim = len(record.steps), 32, record.times.dim
    while stop > FEWEST_STEPS:
        rows = np.arange(max(stop - count, 0), stop)
        ends = [
            field.variable.isel({dim: rows}).notnull().any(set(field.dims) - {dim}) for field in record.fields.values()
        ]
        if (found := np.any([rows_of(end, np.arange(len(rows))) for end in ends], axis=0)).any():
            return record.rows(slice(max(rows[found][-1] + 1, FEWEST_STEPS)))
        stop, count = rows[0], 2 * count
    return record


def fit(recipe: Recipe, data: Any, progress: bool | None, predictors: Any = None, forcing: Any = None) -> ModelState:
    given = dict(zip(ROLES, (predictors, forcing)))
    named = {role: names_in(inputs, role) for role, inputs in given.items()}
    if both := [name for names in named.values() for name in names if name in (recipe.variables or ())]:
        raise ValueError(f"{both[0]!r} is both to be forecast and given as an input. Name it in just one place.")
    inputs = [name for names in named.values() for name in names]
    record = read_record(
        as_dataset(data).drop_vars(inputs, errors="ignore") if inputs else data, recipe.time, recipe.variables
    )
    if named["forcing"]:
        record = _to_last_observation(record)
    outside = [
        Outside(role, next(iter(one.fields)) in named[role], one)
        for role in ROLES
        for one in read_outside(given[role], role, data, record)
    ]
    return fit_record(recipe, record, outside, progress)


def fit_record(recipe: Recipe, record: Record, outside: list[Outside], progress: bool | None) -> ModelState:
    with parallel.working():
        return _fit(recipe, record, outside, progress)


def _fit(recipe: Recipe, record: Record, outside: list[Outside], progress: bool | None) -> ModelState:
    method, asked = METHODS[recipe.method], recipe.coupling == "local"
    if unused := [name for name in recipe.settings if name not in method.settings]:
        raise ValueError(f"{unused[0]}= does not apply to method={recipe.method!r}. Drop it, or pass method='exact'.")
    if outside and not method.whole_chain:
        raise ValueError(
            f"{outside[0].role}= does not apply to {recipe.method!r}. Use method='auto' or baseline.linear."
        )
    forced = any(one.role == "forcing" for one in outside)
    training = prepare(recipe, record, method.whole_chain or asked, method.precheck, progress, forced)
    grids = {codec.name: codec.grid for codec in training.codecs}
    training.outside = [
        (learn_input(one.record, one.role, one.in_record, record, grids, progress), one.record) for one in outside
    ]
    if asked and (reason := obstacle(training, asked)):
        raise ValueError(f"coupling='local' cannot be used: {reason}, or pass coupling='auto'.")

    rule = {"none": separately, "joint": together}.get(recipe.coupling, method.partition)
    partition = rule(training)
    fields = local_fields(training, asked) if asked or (method.nonlinear and recipe.coupling == "auto") else None
    if fields is not None:
        # The local model finds whatever weak nonlinearity the modes' kernels would, and they are half of the time.
        brief = {"weak_kernels": False} if method.nonlinear else {}
        groups = _fit_groups(recipe, training, partition, progress, **brief)
        if local := try_local(training, fields, groups, asked, progress):
            return _finish(recipe, "local", training, [local])
    validated = rule is by_wavenumber and any(len(modes) > 1 for modes in partition)
    coupling = "joint" if recipe.coupling == "joint" else "validated" if validated else "none"
    return _finish(recipe, coupling, training, _fit_groups(recipe, training, partition, progress))


def _fit_groups(
    recipe: Recipe, training: TrainingSet, partition: list[list[Mode]], progress: bool | None, **options: Any
) -> list[FittedGroup]:
    method = METHODS[recipe.method]
    fit_one = partial(method.fit, **recipe.settings, **method.context(training), **options)
    calls = [(parallel.labelled(_label(modes), fit_one), training.problem(modes)) for modes in partition]
    if method.whole_chain:
        fits = parallel.run_divisible(calls, "fitting", progress)
    else:
        fits = parallel.run([(function, parallel.share(problem)) for function, problem in calls], "fitting", progress)
    groups = [Group(columns_of(modes), result.forecaster, _label(modes)) for modes, result in zip(partition, fits)]
    method.review(groups)
    return [FittedGroup(group, result.held_out) for group, result in zip(groups, fits)]


def _finish(recipe: Recipe, coupling: str, training: TrainingSet, groups: list[FittedGroup]) -> ModelState:
    slices = column_slices(training.codecs)
    variables = [
        finish_variable(training, groups, *pair, METHODS[recipe.method].nonlinear)
        for pair in zip(training.variables, slices)
    ]
    track, tail = training.track, None
    if training.members == 1:
        memory = max((fitted.group.forecaster.memory for fitted in groups), default=0)
        uses_points = any(fitted.group.forecaster.uses_points for fitted in groups)
        tail = track.rows(max(0, len(track) - memory - 1), len(track))
        tail = Track(
            tail.values.copy(),
            int(training.steps[-1]) + 1 - len(tail),
            None,
            tail.points.copy() if uses_points and tail.points is not None else None,
        )
    steps = np.tile(training.axis.locate(training.stamps)[0], training.members)
    centre = np.nanmean(track.values, axis=0)
    radius = np.maximum(
        np.nanmax(np.abs(track.values - centre), axis=0), _USUAL_RANGE * np.nanstd(track.values, axis=0)
    )
    return ModelState(
        recipe,
        coupling,
        training.layout,
        training.axis,
        variables,
        [fitted.group for fitted in groups],
        training.stamps[[0, -1]],
        training.members * len(training.stamps),
        tail,
        centre,
        np.where(radius > 0, radius, 1.0),
        {v.codec.name: Normal(steps, np.concatenate(v.encoded.values)) for v in training.variables if v.encoded.values},
        [with_history(*pair, int(training.axis.locate(training.stamps[-1:])[0][0])) for pair in training.outside],
    )
