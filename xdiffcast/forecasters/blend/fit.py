"""Fitting a blend: try candidates, average the useful ones, and calibrate the errors."""

from dataclasses import replace

import numpy as np

from ...core.forecaster import Problem
from ...core.series import as_complex, decorrelation_steps, standardise
from ...core.types import Array
from .analogue_mean import choose_analogue_mean
from .analogues import choose_analogues
from .candidates import Catalogue
from .designs import KernelDesign
from .forecaster import BlendForecaster
from .mean import Blend
from .regression import Training
from .report import describe_blend
from .validation import SKILFUL, Trial, Validation
from .weights import blend_weights, blended_errors

_LONGEST_SPAN = 400
_FEWEST_WINDOWS = 12
_SCREEN_LANDMARKS = 160
_MOST_LANDMARKS = 1200
_KERNEL_DAMPINGS = (1e-5, 3e-4, 3e-3, 0.03)
# Relative gains in validation RMSE: to keep the kernel members at all, and to try larger ones.
_KEEP_GAIN, _REFINE_GAIN = 0.002, 0.015


def fit_blend(
    problem: Problem,
    *,
    nonlinear: bool = True,
    lags: int | None = None,
    n_basis: int | None = None,
    horizon: int | None = None,
) -> BlendForecaster:
    """With ``nonlinear=False``, only direct ridge regressions that ignore the season are tried."""
    width, track = problem.width, problem.track
    centre, scale = standardise(track.values, width)
    columns = ((track.values - centre) / (scale * np.sqrt(width))).astype(np.float32)
    scale = scale * np.sqrt(width)
    season = None if track.season is None else track.season.astype(np.float32)
    season_step = 0.0 if season is None else float(np.nanmedian(np.diff(season) % 1))
    training = Training(as_complex(columns) if width == 2 else columns, season, season_step)
    steps = int(training.complete.sum())
    shares = (problem.importance * scale**2)[::width]
    shares = shares / shares.sum()
    if n_basis is not None and n_basis > steps:
        raise ValueError(f"n_basis={n_basis} exceeds the {steps} training steps: lower it.")
    if horizon is None:
        memory = decorrelation_steps(training.series * np.sqrt(shares), max(2, min(steps // 10, 256)))
        horizon = int(np.clip(2 * memory, 4, max(4, min(steps // 20, 128))))

    span = _longest_span(training, lags)
    seasonal = nonlinear and season is not None and steps * season_step >= 8
    catalogue = Catalogue(training, shares, span, lags is not None, seasonal)
    validation = Validation(training, span, horizon, shares)
    trials = [validation.climatology()]
    for design, dampings, iterated in catalogue.linear():
        if nonlinear or not iterated:
            trials += validation.run(design, dampings, iterated)
    linear_errors = _errors(validation, trials)
    if nonlinear:
        trials += _kernel_trials(catalogue, validation, trials, n_basis, problem.seed)

    weights, errors = _weights_that_hold(validation, trials)
    members = [index for index, trial in enumerate(trials) if trial.member and weights[index].any()]
    blend = Blend(
        columns,
        width,
        season,
        season_step,
        [member for index in members if (member := trials[index].member)],
        validation.leads,
        weights[members].astype(np.float32),
    )
    noise = (problem.noise / scale**2).astype(np.float32)
    validated = validation.mean_square(errors).repeat(width, axis=1) / width * problem.optimism
    report = describe_blend(validation, trials, weights, errors, linear_errors[: len(errors)])
    report |= {"method": "auto" if nonlinear else "linear", "horizon": horizon}
    if n_basis is not None:
        report["n_basis"] = n_basis
    if lags is not None:
        report["lags"] = lags
    report = {k: v.repeat(width) if isinstance(v, np.ndarray) else v for k, v in report.items()}
    model = BlendForecaster(blend, centre, scale, noise, shares.repeat(width), horizon, validated, report)
    return _with_analogues(model, validation.gap) if nonlinear else model


def _with_analogues(model: BlendForecaster, gap: int) -> BlendForecaster:
    """Let similar past situations correct the mean and the spread, where they help."""
    blend, library = model.blend, model.library
    leads, seasonal = blend.leads, blend.season is not None
    if any(member.nonlinear for member in blend.members):
        past = library.forecast[:, leads], library.futures[:, leads]
        if nudge := choose_analogue_mean(*past, library.descriptors, seasonal, leads, library.rows, model.shares, gap):
            model = replace(model, nudge=nudge)
            # The analogues' own errors are out of sample already; only the rest needs validation's level.
            optimism = (model.validated / library.mean_square[leads]) ** (1 - nudge.weights)
            model.validated = optimism * model.library.mean_square[leads]
            library = model.library
    emphasis = np.outer(np.minimum(1, model.horizon / leads) ** 2, model.shares)
    squares = library.errors[:, leads] ** 2
    model.analogues = choose_analogues(
        library.descriptors, seasonal, library.rows, squares, emphasis / emphasis.sum(), gap
    )
    return model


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


def _errors(validation: Validation, trials: list[Trial]) -> Array:
    return blended_errors(trials, blend_weights(validation, trials))


def _kernel_trials(
    catalogue: Catalogue, validation: Validation, linear: list[Trial], n_basis: int | None, seed: int
) -> list[Trial]:
    """Screen small kernels on every embedding; go on to large ones only where the small ones help."""
    steps = int(catalogue.training.complete.sum())
    small = n_basis or min(_SCREEN_LANDMARKS, max(steps // 3, 4))
    trials = []
    for embedding in catalogue.embeddings():
        trials += validation.run(catalogue.kernel(embedding, small, seed), _KERNEL_DAMPINGS)
    weights = blend_weights(validation, linear + trials)
    errors, linear_errors = blended_errors(linear + trials, weights), _errors(validation, linear)
    gain = 1 - validation.loss(errors) / max(validation.loss(linear_errors), 1e-30)
    # One clearly nonlinear mode counts even if it holds little of the group's variance.
    by_mode = np.sqrt(validation.mean_square(errors) / (validation.mean_square(linear_errors) + 1e-30))
    gain = max(gain, float(1 - by_mode[validation.leads <= validation.horizon].mean(axis=0).min()) / 5)
    if gain < _KEEP_GAIN:
        return []
    large = min(_MOST_LANDMARKS, steps // 2)
    if gain < _REFINE_GAIN or n_basis is not None or large < 1.5 * small:
        return trials

    validation.shorten(_skilful_leads(validation, errors, linear[0].errors), linear + trials)
    usage: dict[KernelDesign, float] = {}
    emphasis = np.minimum(1, validation.horizon / validation.leads)
    for trial, weight in zip(trials, weights[len(linear) :]):
        if trial.member and isinstance(design := trial.member.design, KernelDesign):
            usage[design] = usage.get(design, 0) + emphasis @ weight[: len(emphasis)] @ validation.shares
    for design in sorted(usage, key=usage.__getitem__, reverse=True)[:3]:
        for index, embedding in enumerate(catalogue.variations(design.embedding)):
            trials += validation.run(catalogue.kernel(embedding, large, seed + 1 + index), _KERNEL_DAMPINGS)
    return trials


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


def _weights_that_hold(validation: Validation, trials: list[Trial]) -> tuple[Array, Array]:
    """The weights, shrunk toward the climatology where the skill could be chance, and their errors."""
    weights = blend_weights(validation, trials)
    count = _skilful_leads(validation, blended_errors(trials, weights), trials[0].errors)
    validation.shorten(count, trials)
    weights = weights[:, :count]
    errors, climatology = blended_errors(trials, weights), trials[0].errors
    evidence = np.maximum(
        validation.significance(errors, climatology),
        validation.significance(errors, climatology, pooled=True)[:, None],
    )
    weights *= np.clip(evidence / SKILFUL, 0, 1)
    weights[0] += 1 - weights.sum(axis=0)
    return weights, blended_errors(trials, weights)
