"""From a recipe to the experts that the pipeline runs."""

from functools import partial
from typing import Any

from ..core.checks import whole_number
from ..forecaster import Group
from ..pipeline.fitting.training import FittedGroup, Plan, TrainingSet, columns_of
from ..pipeline.fitting.transfer import transfer_plan
from ..pipeline.recipe import Recipe
from ..pipeline.state import Mode, ModelState
from ..reading.durations import in_steps
from ..runtime import parallel
from .catalogue import FIELD_EXPERTS, METHODS
from .coupling import local_fields, obstacle, try_local
from .partitions import by_wavenumber, separately, together


def _label(modes: list[Mode]) -> str:
    return str(modes[0]) + (f" and the {len(modes) - 1} fitted with it" if len(modes) > 1 else "")


def _fit_groups(
    recipe: Recipe, training: TrainingSet, partition: list[list[Mode]], progress: bool | None, **options: Any
) -> list[FittedGroup]:
    method = METHODS[recipe.method]
    settings = dict(recipe.settings)
    if "horizon" in settings:
        settings["horizon"] = whole_number("horizon", in_steps("horizon", settings["horizon"], training.axis), 1)
    fit_one = partial(method.fit, **settings, **method.context(training), **options)
    calls = [(parallel.labelled(_label(modes), fit_one), training.problem(modes)) for modes in partition]
    if method.choosers:
        fits = parallel.run_divisible(calls, "fitting", progress)
    else:
        fits = parallel.run([(function, parallel.share(problem)) for function, problem in calls], "fitting", progress)
    groups = [Group(columns_of(modes), result.forecaster, _label(modes)) for modes, result in zip(partition, fits)]
    method.review(groups)
    return [FittedGroup(group, result.held_out) for group, result in zip(groups, fits)]


def _fit_modes(recipe: Recipe, training: TrainingSet, progress: bool | None) -> tuple[str, list[FittedGroup]]:
    method, asked = METHODS[recipe.method], recipe.coupling == "local"
    if asked and (reason := obstacle(training, asked)):
        raise ValueError(f"coupling='local' cannot be used: {reason}, or pass coupling='auto'.")
    rule = {"none": separately, "joint": together}.get(recipe.coupling, method.partition)
    partition = rule(training)
    fields = local_fields(training, asked) if asked or (method.nonlinear and recipe.coupling == "auto") else None
    if fields is not None:
        # The local model finds whatever weak nonlinearity the modes' kernels would, and they are half of the time.
        brief = {"weak_kernels": False} if method.nonlinear else {}
        if local := try_local(
            training, fields, _fit_groups(recipe, training, partition, progress, **brief), asked, progress
        ):
            return "local", [local]
    validated = rule is by_wavenumber and any(len(modes) > 1 for modes in partition)
    coupling = "joint" if recipe.coupling == "joint" else "validated" if validated else "none"
    return coupling, _fit_groups(recipe, training, partition, progress)


def plan_of(recipe: Recipe) -> Plan:
    method = METHODS[recipe.method]
    if unused := [name for name in recipe.settings if name not in method.settings]:
        raise ValueError(f"{unused[0]}= does not apply to method={recipe.method!r}. Drop it, or pass method='exact'.")
    choosers = FIELD_EXPERTS if recipe.coupling == "local" else method.choosers
    return Plan(partial(_fit_modes, recipe), choosers, method.nonlinear, method.precheck)


def plan_again(model: ModelState) -> Plan:
    """To fit a model again. One that was transferred keeps its modes and their dynamics."""
    plan = plan_of(model.recipe)
    return transfer_plan(model, plan) if model.codecs[0].is_borrowed else plan
