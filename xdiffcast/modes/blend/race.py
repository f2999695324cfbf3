"""Racing the candidates: the cheap ones run first, and decide whether the costly ones can win (Maron and Moore 1997).

Small kernels are screened on a third of the embeddings, and then on the rest if those gain anything. Larger kernels
follow only while each size gains on the one before.
"""

import numpy as np

from ...core.sharing import each
from ...core.types import Array
from .candidates import Catalogue, LinearEntry
from .designs import Embedding, KernelDesign
from .validation import Trial, Validation, blend_weights, blended_errors

# A kernel's cost is the cube of its landmarks, so small ones are screened first.
SCREEN_LANDMARKS = 160
_TRIAL_LANDMARKS = 400
_MOST_LANDMARKS = 1200
# The eigenvalues at which a basis function is halved: from nearly all functions kept to the first few.
KERNEL_PENALTIES = (1e-5, 3e-4, 3e-3, 0.03)
# Relative gains in validation RMSE: to keep the kernels at all, and to try larger ones.
_KEEP_GAIN = 0.002
_REFINE_GAIN = 0.015
# The best of fifty modes gains half of this by chance.
_CLEAR_GAIN = 0.03
# Neighbouring embeddings are alike, so every third is tried first, and the rest only if those gain this much.
_FIRST_STRIDE = 3
_HINT_GAIN = _KEEP_GAIN / 2
# A penalty below this share of the shortest windows' one-step error changes no forecast.
_LEAST_PENALTY = 1e-3


def _joined(groups: list[list[Trial]]) -> list[Trial]:
    return [trial for group in groups for trial in group]


def linear_trials(catalogue: Catalogue, validation: Validation) -> list[Trial]:
    """Try the linear designs. In a large group, a family drops out once looking further back made it worse."""
    pilots = _joined(each(lambda entry: validation.run(*entry), catalogue.pilots()))
    least = _LEAST_PENALTY * min(validation.mean_square(trial.errors)[0] @ validation.shares for trial in pilots)

    def race(family: list[LinearEntry]) -> list[Trial]:
        trials = []
        best = np.inf
        for design, penalties, iterated in family:
            found = validation.run(design, [p for p in penalties if p >= least], iterated)
            trials += found
            loss = min(validation.loss(trial.errors) for trial in found)
            if loss > best and catalogue.training.is_large:
                break
            best = loss
        return trials

    return pilots + _joined(each(race, catalogue.families()))


def _gain(validation: Validation, errors: Array, before: Array) -> float:
    """Measure the share of the RMSE removed. One clearly nonlinear mode counts, even if it holds little variance."""
    pooled = 1 - validation.loss(errors) / max(validation.loss(before), 1e-30)
    by_mode = np.sqrt(validation.mean_square(errors) / (validation.mean_square(before) + 1e-30))
    best = float(1 - by_mode[validation.leads <= validation.horizon].mean(axis=0).min())
    return max(pooled, best / 5 * (best > _CLEAR_GAIN))


def _most_used(validation: Validation, trials: list[Trial], weights: Array) -> list[Embedding]:
    """Give the three embeddings that have the most weight."""
    usage: dict[KernelDesign, float] = {}
    emphasis = np.minimum(1, validation.horizon / validation.leads)
    for trial, weight in zip(trials, weights):
        design = trial.candidate.design if trial.candidate else None
        if isinstance(design, KernelDesign):
            usage[design] = usage.get(design, 0) + emphasis @ weight[: len(emphasis)] @ validation.shares
    return [design.embedding for design in sorted(usage, key=usage.__getitem__, reverse=True)[:3]]


def kernel_trials(
    catalogue: Catalogue,
    validation: Validation,
    linear: list[Trial],
    linear_errors: Array,
    n_basis: int | None,
    refine: bool,
    seed: int,
) -> list[Trial]:
    """Screen small kernels on some embeddings, then the rest, then larger ones, for as long as they help."""
    steps = int(catalogue.training.complete.sum())
    small = n_basis or min(SCREEN_LANDMARKS, max(steps // 3, 4))

    def run(kernels: list[tuple[Embedding, int, int]]) -> list[Trial]:
        return _joined(each(lambda kernel: validation.run(catalogue.kernel(*kernel), KERNEL_PENALTIES), kernels))

    screens = [(embedding, small, seed) for embedding in catalogue.embeddings()]
    trials = []
    stride = 2 * _FIRST_STRIDE if catalogue.training.is_large else _FIRST_STRIDE
    first = screens[::stride] if len(screens) > 2 * _FIRST_STRIDE else screens
    for stage, least in ((first, _HINT_GAIN), ([s for s in screens if s not in first], _KEEP_GAIN)):
        trials += run(stage)
        weights = blend_weights(validation, linear + trials)
        errors = blended_errors(linear + trials, weights)
        gain = _gain(validation, errors, linear_errors)
        if gain < least:
            return []
    large = min(_MOST_LANDMARKS, steps // 2)
    if gain < _REFINE_GAIN or n_basis is not None or not refine or large < 1.5 * small:
        return trials

    validation.shorten(validation.skilful_leads(errors, linear[0].errors), linear + trials)
    best = _most_used(validation, linear + trials, weights)
    errors = errors[: len(validation.leads)]
    if large > 1.5 * _TRIAL_LANDMARKS:
        trials += run([(embedding, _TRIAL_LANDMARKS, seed) for embedding in catalogue.variations(best[0])])
        finer = blended_errors(linear + trials, blend_weights(validation, linear + trials))
        if _gain(validation, finer, errors) < _KEEP_GAIN:
            return trials
    variations = (variation for embedding in best for variation in enumerate(catalogue.variations(embedding)))
    return trials + run([(embedding, large, seed + 1 + index) for index, embedding in variations])
