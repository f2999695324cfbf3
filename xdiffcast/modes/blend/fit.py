"""Fitting a blend, which is the default forecaster of a group of modes.

    forecast(h) = sum over candidates k of w[k, h, mode] regression_k(h)

The diffusion forecast wins on nonlinear modes and loses to least squares on near-Gaussian ones, so validation decides.
``candidates.py`` lists the regressions, ``race.py`` tries them, and ``validation.py`` weighs them by greedy selection
(Caruana et al. 2004). The weights are then shrunk toward the climatology where the gain is under two standard errors,
which is also how modes without skill drop out.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from ...core.series import as_complex, decorrelation_steps, lagged_products, standardise
from ...core.types import Array
from ...forecaster import Fit, Problem
from .assembly import assemble
from .candidates import Catalogue
from .designs import KernelDesign, Training
from .race import KERNEL_PENALTIES, SCREEN_LANDMARKS, kernel_trials, linear_trials
from .validation import SKILFUL, Trial, Validation, blend_weights, blended_errors, unseen_errors

# A year of days, or three cycles of the sunspots in months.
_LONGEST_SPAN = 400
# So that a fold's fit still has the fewest pairs that a regression takes.
_FEWEST_WINDOWS = 12
# Coefficients that change with the season need several examples of each.
_FEWEST_YEARS = 8
# Of the group's variance: a mode is scaled as if it had at least this much.
_LEAST_SHARE = 1e-8
# White modes with less than this share of the variance each are not worth a search. A large grid has many.
_FAINT = 1e-3
_WHITE_LAGS = 24
# On a long record even less would be significant, and still be of no use.
_USEFUL_VARIANCE = 0.05


def _standardised(problem: Problem) -> tuple[Training, Array, Array, Array]:
    """Standardise the series. Also give each column's centre and scale, and each mode's share of the variance."""
    width = problem.width
    track = problem.track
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
    """Choose the lags whose diffusion forecast validates best up to the horizon."""
    training, _, _, shares = _standardised(problem)
    span = _longest_span(training, None)
    landmarks = min(SCREEN_LANDMARKS, max(int(training.complete.sum()) // 3, 4))
    validation = Validation(training, problem.folds, span, horizon, shares)
    validation.shorten(int(np.searchsorted(validation.leads, horizon, side="right")), [])

    def loss(lags: int) -> float:
        catalogue = Catalogue(training, shares, lags + 1, True, False)
        embedding = catalogue.embedding(np.arange(len(shares)), lags + 1, growth=0, fading=0, season=0)
        design = catalogue.kernel(embedding, landmarks, problem.seed)
        return min(validation.loss(trial.errors) for trial in validation.run(design, KERNEL_PENALTIES))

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
    """Fit one group's blend. With ``nonlinear=False`` no kernel is tried, and with ``refine=False`` only small ones."""
    training, centre, scale, shares = _standardised(problem)
    width = problem.width
    steps = int(training.complete.sum())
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
    trials += validation.run(*catalogue.pilots()[0]) if is_noise else linear_trials(catalogue, validation)
    linear_errors = blended_errors(trials, blend_weights(validation, trials))
    if nonlinear and not is_noise:
        trials += kernel_trials(catalogue, validation, trials, linear_errors, n_basis, refine, problem.seed)

    weights, errors, unseen = _weights_that_hold(validation, trials)
    report = describe_blend(validation, trials, weights, errors, linear_errors[: len(errors)])
    report = {name: values.repeat(width) for name, values in report.items()}
    report |= {"method": "auto" if nonlinear else "linear", "horizon": horizon}
    chosen = [(t.candidate, w) for t, w in zip(trials, weights) if t.candidate and w.any()]
    return assemble(chosen, validation, unseen, centre, scale, problem.noise, report)


def _is_faint_noise(problem: Problem) -> bool:
    """Tell whether the modes hold next to no variance, and pass Box and Pierce's test of being white."""
    values = problem.track.values
    if problem.importance @ np.nanvar(values, axis=0) > _FAINT * len(problem.widths):
        return False
    sums, pairs = lagged_products(values - np.nanmean(values, axis=0), _WHITE_LAGS)
    squares = (sums[1:].real / (sums[0].real + 1e-300)) ** 2 * pairs[0]
    return all(part.sum() < chdtri(part.size, 0.001) for part in (squares[0], squares))


def _longest_span(training: Training, lags: int | None) -> int:
    """Choose the longest window: a fifteenth of the record, or less if gaps leave too few that long."""
    runs = training.runs[:-1][training.complete[1:]]
    span = int(np.clip(len(runs) // 15, 3, _LONGEST_SPAN)) if lags is None else lags + 1
    while lags is None and span > 1 and (runs >= span).sum() < max(0.6 * len(runs), _FEWEST_WINDOWS):
        span -= 1
    windows = int((runs >= span).sum())
    if windows < _FEWEST_WINDOWS:
        raise ValueError(
            f"With lags={span - 1} the record holds {windows} unbroken windows with a next step, and "
            f"{_FEWEST_WINDOWS} are needed. Lower lags, or fill or resample over the gaps."
        )
    return span


def _weights_that_hold(validation: Validation, trials: list[Trial]) -> tuple[Array, Array, Array]:
    """Find the weights (trial, lead, mode), shrunk toward the climatology where skill could be chance.

    Also returns their errors (lead, mode, row), and the errors that such weights make on rows that did not choose them.
    """
    weights = blend_weights(validation, trials)
    count = validation.skilful_leads(blended_errors(trials, weights), trials[0].errors)
    validation.shorten(count, trials)
    weights = weights[:, :count]
    errors = blended_errors(trials, weights)
    climatology = trials[0].errors
    evidence = np.maximum(
        validation.significance(errors, climatology),
        validation.significance(errors, climatology, pooled=True)[:, None],
    )
    shrinkage = np.clip(evidence / SKILFUL, 0, 1).astype(np.float32)
    weights *= shrinkage
    weights[0] += 1 - weights.sum(axis=0)
    unseen = climatology + shrinkage[:, :, None] * (unseen_errors(validation, trials) - climatology)
    return weights, blended_errors(trials, weights), unseen


def describe_blend(
    validation: Validation, trials: list[Trial], weights: Array, errors: Array, linear_errors: Array
) -> dict[str, Any]:
    """Give the summary's entries for each mode."""
    leads = validation.leads
    near = validation.leads <= validation.horizon
    climatology = trials[0].errors
    reference = validation.mean_square(climatology) + 1e-30
    ratio = validation.mean_square(errors) / reference
    useful = (ratio < 1 - _USEFUL_VARIANCE) & (validation.significance(errors, climatology) > SKILFUL)
    # Skill counts until it has been absent at two validated leads in a row.
    padded = np.vstack([useful, np.zeros((2, useful.shape[1]), bool)])
    ends = (~padded[:-1] & ~padded[1:]).argmax(axis=0)
    steps = np.arange(1, validation.horizon + 1)

    def relative_rmse(squared: Array) -> Array:
        return np.array([np.interp(steps, leads, np.sqrt(column), right=1).mean() for column in squared.T])

    candidates = [trial.candidate for trial in trials[1:] if trial.candidate]
    mean_weights = weights[1:, near].mean(axis=1)
    total = np.maximum(mean_weights.sum(axis=0), 1e-30)
    kernels = np.array([candidate.nonlinear for candidate in candidates])
    seasonal = np.array([candidate.seasonal for candidate in candidates])
    n_basis = np.zeros(len(total))
    dimension = np.full(len(total), np.nan)
    strongest = np.where(kernels[:, None], mean_weights, 0)
    for index in np.unique(strongest.argmax(axis=0)):
        design = candidates[index].design
        modes = (strongest.argmax(axis=0) == index) & strongest.any(axis=0)
        if isinstance(design, KernelDesign):
            n_basis[modes] = len(design.kernel.landmarks)
            dimension[modes] = design.kernel.dimension(design.embedding(validation.training.history(validation.rows)))
    linear_rmse = relative_rmse(validation.mean_square(linear_errors) / reference + 1e-30)
    return {
        "lags": np.array([candidates[index].design.span - 1 for index in mean_weights.argmax(axis=0)]),
        "n_basis": n_basis,
        "dimension": dimension,
        "skill": 1 - relative_rmse(ratio),
        "skill_horizon": np.append(0, leads)[np.minimum(ends, len(leads))],
        "nonlinear_weight": mean_weights[kernels].sum(axis=0) / total,
        "nonlinear_gain": 1 - relative_rmse(ratio) / linear_rmse,
        "seasonal_weight": mean_weights[seasonal].sum(axis=0) / total,
    }
