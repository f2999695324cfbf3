"""Running a recipe on a record. The steps of a fit, each in a file of this folder, are:

1. ``training.py`` learns each variable's limits, climatology and modes.
2. ``blocks.py`` divides the cells into blocks, and reads a sample of them over all of time.
3. ``variable.py`` chooses the drift on that sample, and ``last_pass.py`` projects the record onto the modes.
4. The plan fits a forecaster to each group of modes, and keeps its held-out forecasts.
5. ``cells.py`` fits the experts of each block. ``stacking.py`` weighs them, and ``calibrating.py`` learns the spread.
6. ``joining.py`` puts the blocks' tables side by side.

On a periodic field the first four are tried with every mode, for the local model, before the usual ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.series import Track
from ...reading.issues import Archive
from ...reading.outside import ROLES, as_items, names_in, read_outside
from ...reading.record import FEWEST_STEPS, Record, read_record
from ...reading.unwrapping import as_dataset
from ...runtime import parallel
from ...runtime.progress import showing_compilation
from ..exogenous import Outside, with_history
from ..guidance import read_guidance
from ..recipe import Recipe
from ..state import ModelState, Normal, VariableModel
from .cells import fit_cells
from .training import FittedGroup, Plan, TrainingSet, prepare

# A short record of a slow mode has seen less than its usual range, which is taken to be this many deviations.
_USUAL_RANGE = 2.8


def fit(
    recipe: Recipe,
    plan: Plan,
    data: Any,
    progress: bool | None,
    predictors: Any = None,
    forcing: Any = None,
    guidance: Any = None,
) -> ModelState:
    """Read the user's record and any outside data, and fit them."""
    given = dict(zip(ROLES, (predictors, forcing)))
    named = {role: names_in(inputs, role) for role, inputs in given.items()}
    both = [name for names in named.values() for name in names if name in (recipe.variables or ())]
    if both:
        raise ValueError(f"{both[0]!r} is both to be forecast and given as an input. Name it in just one place.")
    inputs = [name for names in named.values() for name in names]
    target = as_dataset(data).drop_vars(inputs, errors="ignore") if inputs else data
    record = read_record(target, recipe.time, recipe.variables, visits=forcing is not None and not named["forcing"])
    if named["forcing"]:
        # A table's last rows may hold only the forcing that is to come.
        record = record.rows(slice(max(record.last_observed() + 1, FEWEST_STEPS)))
    outside = [
        Outside(role, next(iter(one.fields)) in named[role], one, spacing)
        for role in ROLES
        for one, spacing in read_outside(given[role], role, data, record)
    ]
    return fit_record(recipe, plan, record, outside, read_guidance(guidance, record.axis), progress)


def refit(model: ModelState, plan: Plan, data: Any, progress: bool | None, **given: Any) -> ModelState:
    """Fit a model's recipe to another record.

    ``given`` are the predictors, the forcing and the guidance. Those that were in the record are found there again.
    """
    for role in ROLES:
        inputs = [one for one in model.outside if one.role == role]
        passed = as_items(given[role], role)
        if not passed and (lacking := [one.preprocessor.name for one in inputs if not one.in_record]):
            raise ValueError(f"This model was fitted with {lacking[0]!r}, and must learn it again. Pass it as {role}=.")
        named = names_in(passed, role)
        in_record = [one.preprocessor.name for one in inputs if one.in_record]
        given[role] = [*(name for name in in_record if name not in named), *passed] or None
    if model.guidance and given["guidance"] is None:
        raise ValueError(
            f"This model was fitted with {model.guidance[0].name!r}, and must learn it again. Pass it as guidance=."
        )
    recipe = replace(model.recipe, variables=[preprocessor.name for preprocessor in model.preprocessors])
    return replace(fit(recipe, plan, data, progress, **given), recipe=model.recipe)


def fit_record(
    recipe: Recipe, plan: Plan, record: Record, outside: list[Outside], guidance: list[Archive], progress: bool | None
) -> ModelState:
    """Fit a record and outside data that have been read."""
    unusable = [one.role for one in outside]
    unusable += [name for name, given in (("guidance", guidance), ("experts", recipe.experts)) if given]
    if unusable and not plan.choosers:
        raise ValueError(f"{unusable[0]}= does not apply to {recipe.method!r}. Use method='auto' or baseline.linear.")
    with parallel.working(), parallel.directing(progress), showing_compilation(progress):
        for attempt in plan.attempts(recipe, record):
            training = prepare(attempt, plan, record, outside, guidance, progress)
            fitted = plan.fit_modes(attempt, training, progress)
            if fitted is not None:
                break
        assert fitted is not None
        coupling, groups = fitted
        model = _finish(recipe, training, coupling, groups, fit_cells(training, plan, recipe.experts, groups, progress))
    model.too_large = [
        preprocessor.name for preprocessor in model.preprocessors if preprocessor.name not in model.normals
    ]
    model.training = record if model.too_large else None
    return model


def _finish(
    recipe: Recipe, training: TrainingSet, coupling: str, groups: list[FittedGroup], variables: list[VariableModel]
) -> ModelState:
    """Put the model together, with the end of the training record and the range of its modes."""
    track = training.track
    tail = None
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
    model = ModelState(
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
        {
            v.preprocessor.name: Normal(steps, np.concatenate(v.encoded.values))
            for v in training.variables
            if v.encoded.values
        },
        guidance=[one for one, _ in training.guidance],
    )
    end = int(training.axis.locate(training.stamps[-1:])[0][0])
    model.outside = [with_history(*pair, end, model.input_history) for pair in training.outside]
    return model
