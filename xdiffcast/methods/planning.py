"""From a recipe to the experts that the pipeline runs."""

from dataclasses import replace
from functools import partial

from ..core.checks import whole_number
from ..forecaster import Group
from ..pipeline.fitting.training import FittedGroup, Plan, TrainingSet, columns_of
from ..pipeline.fitting.transfer import transfer_plan
from ..pipeline.recipe import Recipe
from ..pipeline.state import Mode, ModelState
from ..reading.durations import in_steps
from ..reading.record import Record
from ..runtime import parallel
from .catalogue import BESIDE_LOCAL, FIELD_EXPERTS, METHODS
from .coupling import as_whole_field, local_fields, obstacle, try_local, with_rings
from .partitions import Partition, by_wavenumber, separately, together

# Beside the local model, so many groups of modes are fitted at most, if each has this share of the variance.
_MOST_BESIDE_LOCAL = 16
_FAINT = 1e-3


def _label(modes: list[Mode]) -> str:
    return str(modes[0]) + (f" and the {len(modes) - 1} fitted with it" if len(modes) > 1 else "")


def _fit_groups(
    recipe: Recipe, training: TrainingSet, partition: list[list[Mode]], progress: bool | None
) -> list[FittedGroup]:
    method = METHODS[recipe.method]
    settings = dict(recipe.settings)
    if "horizon" in settings:
        settings["horizon"] = whole_number("horizon", in_steps("horizon", settings["horizon"], training.axis), 1)
    fit_one = partial(method.fit, **settings, **method.context(training))
    calls = [(parallel.labelled(_label(modes), fit_one), training.problem(modes)) for modes in partition]
    if method.choosers:
        fits = parallel.run_divisible(calls, "fitting", progress)
    else:
        fits = parallel.run([(function, parallel.share(problem)) for function, problem in calls], "fitting", progress)
    groups = [Group(columns_of(modes), result.forecaster, _label(modes)) for modes, result in zip(partition, fits)]
    method.review(groups)
    return [FittedGroup(group, result.held_out) for group, result in zip(groups, fits)]


def _beside_local(recipe: Recipe, training: TrainingSet, rule: Partition, progress: bool | None) -> list[FittedGroup]:
    """Fit the separate modes, which take over where the local model's skill ends.

    On a grid the local model finds whatever nonlinearity their kernels would, and the faint modes just keep their
    climate.
    """
    partition = sorted(rule(training), key=lambda modes: -sum(mode.share for mode in modes))
    if not training.preprocessors[0].basis.shape:
        return _fit_groups(recipe, training, partition, progress)
    count = max(sum(sum(mode.share for mode in modes) > _FAINT for modes in partition[:_MOST_BESIDE_LOCAL]), 1)
    is_default = METHODS[recipe.method].nonlinear and "n_basis" not in recipe.settings
    groups = _fit_groups(
        replace(recipe, method="linear") if is_default else recipe, training, partition[:count], progress
    )
    faint = [mode for modes in partition[count:] for mode in modes]
    if faint:
        groups += _fit_groups(replace(recipe, method="climatology", settings={}), training, [faint], progress)
    return groups


def _fit_modes(recipe: Recipe, training: TrainingSet, progress: bool | None) -> tuple[str, list[FittedGroup]] | None:
    """Fit the modes' forecasters. The result is None if all modes were kept for a local model that did not pay."""
    method = METHODS[recipe.method]
    asked = recipe.coupling == "local"
    if asked and (reason := obstacle(training, asked)):
        raise ValueError(f"coupling='local' cannot be used: {reason}, or pass coupling='auto'.")
    rule = {"none": separately, "joint": together}.get(recipe.coupling, method.partition)
    # A whole periodic field has had its chance in the attempt before.
    is_due = recipe.encoding.complete or recipe.encoding.modes is not None or not training.preprocessors[0].basis.shape
    fields = local_fields(training, asked) if _tries_local(recipe) and (asked or is_due) else None
    if fields is not None:
        groups = _beside_local(recipe, training, rule, progress)
        local = try_local(training, fields, groups, asked, progress)
        if local:
            return "local", [local]
    if _tries_local(recipe) and recipe.encoding.complete:
        return None
    partition = rule(training)
    validated = rule is by_wavenumber and any(len(modes) > 1 for modes in partition)
    coupling = "joint" if recipe.coupling == "joint" else "validated" if validated else "none"
    return coupling, _fit_groups(recipe, training, partition, progress)


def _tries_local(recipe: Recipe) -> bool:
    return recipe.coupling == "local" or (METHODS[recipe.method].nonlinear and recipe.coupling == "auto")


def _attempts(recipe: Recipe, record: Record) -> list[Recipe]:
    """List the recipes to try in turn: first with every mode kept, if the local model shows promise."""
    if not _tries_local(recipe):
        return [recipe]
    recipe = with_rings(recipe, record)
    whole = as_whole_field(recipe, record, recipe.coupling == "local")
    return [recipe] if whole is None else [whole, recipe]


def plan_of(recipe: Recipe) -> Plan:
    method = METHODS[recipe.method]
    unused = [name for name in recipe.settings if name not in method.settings]
    if unused:
        raise ValueError(f"{unused[0]}= does not apply to method={recipe.method!r}. Drop it, or pass method='exact'.")
    choosers = FIELD_EXPERTS if recipe.coupling == "local" else method.choosers
    return Plan(_attempts, _fit_modes, choosers, method.nonlinear, method.precheck, BESIDE_LOCAL)


def plan_again(model: ModelState) -> Plan:
    """Make the plan that fits a model again. One that was transferred keeps its modes and their dynamics."""
    plan = plan_of(model.recipe)
    return transfer_plan(model, plan) if model.preprocessors[0].is_borrowed else plan
