"""Fitting a blend: try candidates, and average the useful ones."""

import numpy as np
from scipy.special import chdtri

from ....core.series import as_complex, decorrelation_steps, lagged_products, standardise
from ....core.sharing import each
from ....core.types import Array
from ..protocol import Fit, Problem
from .assembly import assemble
from .candidates import Catalogue
from .designs import Embedding, KernelDesign, LinearDesign
from .report import describe_blend
from .training import Training
from .validation import SKILFUL, Trial, Validation
from .weights import blend_weights, blended_errors, unseen_errors

# A year of days, or three cycles of the sunspots in months.
_LONGEST_SPAN = 400
# So that a fold's fit still has the fewest pairs that a regression takes.
_FEWEST_WINDOWS = 12
# Coefficients that change with the season need several examples of each.
_FEWEST_YEARS = 8
# Of the group's variance: a mode is scaled as if it had at least this much.
_LEAST_SHARE = 1e-8
# A kernel's cost is the cube of its landmarks, so small ones are screened first.
_SCREEN_LANDMARKS = 160
_MOST_LANDMARKS = 1200
# The eigenvalues at which a basis function is halved: from nearly all functions kept to the first few.
_KERNEL_PENALTIES = (1e-5, 3e-4, 3e-3, 0.03)
# Relative gains in validation RMSE: to keep the kernels at all, and to try larger ones.
_KEEP_GAIN, _REFINE_GAIN = 0.002, 0.015
# Neighbouring embeddings are alike, so every third is tried first, and the rest only if those gain this much.
_FIRST_STRIDE, _HINT_GAIN = 3, _KEEP_GAIN / 2
# Windows of 1, 3 and 8 steps. A penalty below this share of their one-step error changes no forecast.
_PILOTS, _LEAST_PENALTY = 3, 1e-3
# White modes with less than this share of the variance each are not worth a search. A large grid has many.
_FAINT, _WHITE_LAGS = 1e-3, 24


def _standardised(problem: Problem) -> tuple[Training, Array, Array, Array]:
    """The series, the centre and scale of each column, and each mode's share of the variance."""
    width, track = problem.width, problem.track
    centre, scale = standardise(track.values, width)
    # A mode with next to no variance in training may have some later, which must not be magnified without limit.
    scale = np.maximum(scale, np.sqrt(_LEAST_SHARE * (problem.importance @ scale**2) / problem.importance))
    columns = ((track.values - centre) / (scale * np.sqrt(width))).astype(np.float32)
    scale = scale * np.sqrt(width)
    season = None if track.season is None else track.season.astype(np.float32)
    season_step = 0.0 if season is None else float(np.nanmedian(np.diff(season) % 1))
    training = Training(as_complex(columns) if width == 2 else columns, season, season_step)
    shares = (problem.importance * scale**2)[::width]
    return training, centre, scale, shares / shares.sum()


def best_lags(problem: Problem, horizon: int) -> int:
    """The delay embedding whose diffusion forecast validates best up to the horizon."""
    training, _, _, shares = _standardised(problem)
    span, landmarks = _longest_span(training, None), min(_SCREEN_LANDMARKS, max(int(training.complete.sum()) // 3, 4))
    validation = Validation(training, problem.folds, span, horizon, shares)
    validation.shorten(int(np.searchsorted(validation.leads, horizon, side="right")), [])

    def loss(lags: int) -> float:
        catalogue = Catalogue(training, shares, lags + 1, True, False)
        design = catalogue.kernel(
            catalogue.embedding(np.arange(len(shares)), lags + 1, 0, 0, 0), landmarks, problem.seed
        )
        return min(validation.loss(trial.errors) for trial in validation.run(design, _KERNEL_PENALTIES))

    return min((lags for lags in (0, 1, 2, 4, 8, 16, 32) if lags < span), key=loss)


def fit_blend(
    problem: Problem,
    *,
    nonlinear: bool = True,
    refine: bool = True,
    lags: int | None = None,
    n_basis: int | None = None,
    horizon: int | None = None,
) -> Fit:
    """With ``nonlinear=False``, no kernel is tried; with ``refine=False``, only small ones."""
    training, centre, scale, shares = _standardised(problem)
    width, steps = problem.width, int(training.complete.sum())
    if n_basis is not None and n_basis > steps:
        raise ValueError(f"n_basis={n_basis} exceeds the {steps} training steps: lower it.")
    if horizon is None:
        memory = decorrelation_steps(training.series * np.sqrt(shares), max(2, min(steps // 10, 256)))
        horizon = int(np.clip(2 * memory, 4, max(4, min(steps // 20, 128))))

    span = _longest_span(training, lags)
    seasonal = steps * training.season_step >= _FEWEST_YEARS
    catalogue = Catalogue(training, shares, span, lags is not None, seasonal)
    validation = Validation(training, problem.folds, span, horizon, shares)
    trials = [validation.climatology()]
    is_noise = n_basis is None and _is_faint_noise(problem)
    trials += _linear_trials(validation, list(catalogue.linear())[: 1 if is_noise else None])
    linear_errors = blended_errors(trials, blend_weights(validation, trials))
    if nonlinear and not is_noise:
        trials += _kernel_trials(catalogue, validation, trials, linear_errors, n_basis, refine, problem.seed)

    weights, errors, unseen = _weights_that_hold(validation, trials)
    report = describe_blend(validation, trials, weights, errors, linear_errors[: len(errors)])
    report = {name: values.repeat(width) for name, values in report.items()}
    report |= {"method": "auto" if nonlinear else "linear", "horizon": horizon}
    chosen = [(t.candidate, w) for t, w in zip(trials, weights) if t.candidate and w.any()]
    return assemble(chosen, validation, unseen, centre, scale, problem.noise, report)


def _linear_trials(
    validation: Validation, candidates: list[tuple[LinearDesign, tuple[float, ...], bool]]
) -> list[Trial]:
    """The shortest windows come first, and show how clean the series are. Noisy ones need no tiny penalties."""
    trials = [trial for tried in each(lambda one: validation.run(*one), candidates[:_PILOTS]) for trial in tried]
    least = _LEAST_PENALTY * min(validation.mean_square(trial.errors)[0] @ validation.shares for trial in trials)
    rest = [(design, [p for p in penalties if p >= least], kind) for design, penalties, kind in candidates[_PILOTS:]]
    return trials + [trial for tried in each(lambda one: validation.run(*one), rest) for trial in tried]


def _is_faint_noise(problem: Problem) -> bool:
    """Whether the modes hold next to none of the variance, and pass Box and Pierce's test of being white."""
    values = problem.track.values
    if problem.importance @ np.nanvar(values, axis=0) > _FAINT * len(problem.widths):
        return False
    sums, pairs = lagged_products(values - np.nanmean(values, axis=0), _WHITE_LAGS)
    squares = (sums[1:].real / (sums[0].real + 1e-300)) ** 2 * pairs[0]
    return all(part.sum() < chdtri(part.size, 0.001) for part in (squares[0], squares))


def _longest_span(training: Training, lags: int | None) -> int:
    """A fifteenth of the record, or less if gaps would leave too few unbroken windows that long."""
    runs = training.runs[:-1][training.complete[1:]]
    span = int(np.clip(len(runs) // 15, 3, _LONGEST_SPAN)) if lags is None else lags + 1
    while lags is None and span > 1 and (runs >= span).sum() < max(0.6 * len(runs), _FEWEST_WINDOWS):
        span -= 1
    if (windows := int((runs >= span).sum())) < _FEWEST_WINDOWS:
        raise ValueError(
            f"With lags={span - 1} the record holds {windows} unbroken windows with a next step, and "
            f"{_FEWEST_WINDOWS} are needed. Lower lags, or fill or resample over the gaps."
        )
    return span


def _gain(validation: Validation, errors: Array, linear_errors: Array) -> float:
    """The share of the RMSE removed. One clearly nonlinear mode counts even if it holds little of the variance."""
    pooled = 1 - validation.loss(errors) / max(validation.loss(linear_errors), 1e-30)
    by_mode = np.sqrt(validation.mean_square(errors) / (validation.mean_square(linear_errors) + 1e-30))
    return max(pooled, float(1 - by_mode[validation.leads <= validation.horizon].mean(axis=0).min()) / 5)


def _kernel_trials(
    catalogue: Catalogue,
    validation: Validation,
    linear: list[Trial],
    linear_errors: Array,
    n_basis: int | None,
    refine: bool,
    seed: int,
) -> list[Trial]:
    """Screen small kernels on some embeddings, then the rest, then large ones, for as long as they help."""
    steps = int(catalogue.training.complete.sum())
    small = n_basis or min(_SCREEN_LANDMARKS, max(steps // 3, 4))

    def run(kernels: list[tuple[Embedding, int, int]]) -> list[Trial]:
        tried = each(lambda kernel: validation.run(catalogue.kernel(*kernel), _KERNEL_PENALTIES), kernels)
        return [trial for group in tried for trial in group]

    screens, trials = [(embedding, small, seed) for embedding in catalogue.embeddings()], []
    first = screens[::_FIRST_STRIDE] if len(screens) > 2 * _FIRST_STRIDE else screens
    for stage, least in ((first, _HINT_GAIN), ([s for s in screens if s not in first], _KEEP_GAIN)):
        trials += run(stage)
        weights = blend_weights(validation, linear + trials)
        errors = blended_errors(linear + trials, weights)
        if (gain := _gain(validation, errors, linear_errors)) < least:
            return []
    large = min(_MOST_LANDMARKS, steps // 2)
    if gain < _REFINE_GAIN or n_basis is not None or not refine or large < 1.5 * small:
        return trials

    validation.shorten(_skilful_leads(validation, errors, linear[0].errors), linear + trials)
    usage: dict[KernelDesign, float] = {}
    emphasis = np.minimum(1, validation.horizon / validation.leads)
    for trial, weight in zip(trials, weights[len(linear) :]):
        if trial.candidate and isinstance(design := trial.candidate.design, KernelDesign):
            usage[design] = usage.get(design, 0) + emphasis @ weight[: len(emphasis)] @ validation.shares
    best = sorted(usage, key=usage.__getitem__, reverse=True)[:3]
    variations = (variation for design in best for variation in enumerate(catalogue.variations(design.embedding)))
    return trials + run([(embedding, large, seed + 1 + index) for index, embedding in variations])


def _skilful_leads(validation: Validation, errors: Array, climatology: Array) -> int:
    """How many leads to keep: up to one past the last with skill, before three in a row without."""
    pooled = validation.significance(errors, climatology, pooled=True)
    best_mode = validation.significance(errors, climatology).max(axis=1)
    skilful = (pooled > 1) | (best_mode > 2 * SKILFUL)
    last = -1
    for index in np.flatnonzero(skilful):
        if index - last <= 3:
            last = int(index)
    return min(last + 2, len(skilful))


def _weights_that_hold(validation: Validation, trials: list[Trial]) -> tuple[Array, Array, Array]:
    """The weights, shrunk toward the climatology where the skill could be chance; their errors; and those to expect."""
    weights = blend_weights(validation, trials)
    count = _skilful_leads(validation, blended_errors(trials, weights), trials[0].errors)
    validation.shorten(count, trials)
    weights = weights[:, :count]
    errors, climatology = blended_errors(trials, weights), trials[0].errors
    evidence = np.maximum(
        validation.significance(errors, climatology),
        validation.significance(errors, climatology, pooled=True)[:, None],
    )
    shrinkage = np.clip(evidence / SKILFUL, 0, 1).astype(np.float32)
    weights *= shrinkage
    weights[0] += 1 - weights.sum(axis=0)
    unseen = climatology + shrinkage[:, :, None] * (unseen_errors(validation, trials) - climatology)
    return weights, blended_errors(trials, weights), unseen
