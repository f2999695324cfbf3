"""From the candidates that validation chose to a forecaster that holds all it needs.

The chosen regressions are fitted again on the whole record. A mode's variance is its validation error less the
observation noise, and is raised where the history is short. At lead 0, a Kalman gain joins the one-step forecast with
the observation.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arithmetic import ratio
from ...core.seasons import season_bins
from ...core.series import as_real, interpolate_leads, lead_knots
from ...core.sharing import each
from ...core.types import Array
from ...forecaster import Fit
from ...stats.noise import less_noise
from ...stats.splits import Folds, HeldOut
from .analogues import Situations, choose_analogue_mean, choose_analogues, descriptors_of
from .forecaster import BlendForecaster, ExpectedErrors
from .regression import Blend, Candidate, fit_regressors
from .validation import Validation
from .windows import autocorrelations, remembering_only, windows_at

# Up to this many targets, fitting every lead is cheap. Chaos needs it: its autocorrelation hides how it turns.
_EVERY_LEAD_TARGETS = 1024
# As many past situations are kept as this many forecast values allow.
_PAST_VALUES = 2_000_000
_SITUATIONS = (400, 6000)
# What a short history costs is a small correction, and is measured coarsely.
_SHORT_HISTORY_ROWS = 50
_SHORT_HISTORY_DEPTHS = np.array([1, 2, 4, 8, 24, 96, 1024])
# With fewer leads than this, a forecast says too little of a situation.
_DESCRIPTOR_LEADS = 4
# To tell how large each month's errors are.
_FEWEST_YEARS = 10


def _fit_blend(chosen: Sequence[tuple[Candidate, Array]], validation: Validation, knots: Array) -> Blend:
    """Fit the chosen candidates on the whole record, at the leads ``knots``."""
    training = validation.training
    by_design = {}  # type: ignore[var-annotated]
    for candidate, weights in chosen:
        weights = interpolate_leads(validation.leads, weights, np.arange(1, knots[-1] + 1))
        weights = weights[: min(candidate.max_lead, np.flatnonzero(weights.any(axis=1))[-1] + 1)]
        by_design.setdefault(candidate.design, []).append((candidate, weights))
    fitted = each(lambda alike: fit_regressors(alike, training, knots), by_design.values())
    regressors = [regressor for part in fitted for regressor in part]
    width = 1 + np.iscomplexobj(training.series)
    return Blend(as_real(training.series), width, training.season, training.season_step, regressors, validation.leads)


def _mean_square(held_out: Array, validation: Validation) -> Array:
    """Give the mean squared error (lead, column) of held-out forecasts (row, lead, column)."""
    counts = np.maximum(validation.known.sum(axis=0), 1)[:, None]
    return np.nansum((held_out - as_real(validation.truth)) ** 2, axis=0) / counts


def assemble(
    chosen: Sequence[tuple[Candidate, Array]],
    validation: Validation,
    errors: Array,
    centre: Array,
    scale: Array,
    noise: Array,
    report: dict[str, Any],
) -> Fit:
    """Make the forecaster, and its held-out forecasts in the modes' own units.

    ``chosen`` has each candidate's weights (validated lead, mode), and ``errors`` (lead, mode, row) are those of their
    blend. ``centre``, ``scale`` and ``noise`` are by column.
    """
    training = validation.training
    leads = validation.leads
    noise = (noise / scale**2).astype(np.float32)
    knots = np.arange(1, leads[-1] + 1)
    if len(knots) * len(centre) > _EVERY_LEAD_TARGETS:
        knots = lead_knots(training.series, validation.shares, leads)
    blend = _fit_blend(chosen, validation, knots)
    held_out = validation.forecasts(errors)

    climatology = np.nanvar(blend.series, axis=0)
    one_step = less_noise(_mean_square(held_out, validation)[0], noise) + 1e-30
    unknown = less_noise(climatology, noise) + 1e-30
    count = int(np.clip(_PAST_VALUES // ((blend.max_lead + 1) * len(centre)), *_SITUATIONS))
    model = BlendForecaster(
        blend,
        centre,
        scale,
        shares=validation.shares.repeat(blend.width),
        gain=(one_step / (one_step + noise)).astype(np.float32),
        lone_gain=(unknown / (unknown + noise)).astype(np.float32),
        correlations=autocorrelations(training.series, blend.span + 1),
        past_rows=np.sort(validation.folds.sample(training.rows(blend.span), count)),
        descriptor_leads=leads[leads <= max(validation.horizon, _DESCRIPTOR_LEADS)],
        errors=ExpectedErrors(*[np.zeros(0)] * 4),
        report=report,
    )
    model, held_out = _with_analogues(model, validation, held_out)

    expected = expected_errors(model, knots, _mean_square(held_out, validation), noise, validation.folds)
    variance = scale**2 * expected.at(leads) * _situational(model, validation, held_out)
    return Fit(replace(model, errors=expected), HeldOut(validation.rows, leads, centre + scale * held_out, variance))


def expected_errors(
    model: BlendForecaster, knots: Array, validated: Array, noise: Array, folds: Folds
) -> ExpectedErrors:
    """Tabulate the error variance by lead, from the held-out mean squares ``validated`` (validated lead, column).

    Errors in the training record give the shape between the validated leads, and validation gives the level.
    """
    blend = model.blend
    in_sample = model.past(knots).mean_square
    optimism = validated / in_sample[np.searchsorted(knots, blend.leads)]
    at_knots = less_noise(in_sample * interpolate_leads(blend.leads, optimism, knots), noise)
    climatology = less_noise(np.nanvar(blend.series, axis=0), noise) + 1e-30
    variances = np.vstack([model.gain * noise, at_knots, climatology]).astype(np.float32)
    every = np.r_[0, knots, blend.max_lead + 1]
    return ExpectedErrors(every, variances, *_short_history_variance(model, folds, every))


def _held_out_descriptors(model: BlendForecaster, validation: Validation, held_out: Array) -> Array:
    season = model.blend.training.history(validation.rows).season
    return descriptors_of(np.nan_to_num(held_out[:, : len(model.descriptor_leads)]), model.shares, season)


def _gap(validation: Validation) -> int:
    """Give the steps within which two situations share much of their future."""
    return min(validation.horizon, validation.folds.length // len(validation.folds))


def _situational(model: BlendForecaster, validation: Validation, held_out: Array) -> Array:
    """Give the analogues' factor (row, lead, column) for the variance at the held-out rows."""
    analogues = model.analogues
    if analogues is None:
        return np.ones_like(held_out)
    points = _held_out_descriptors(model, validation, held_out) @ analogues.situations.projection
    dates = validation.folds.dates
    found = analogues.situations.distinct(
        dates[model.past_rows], points, dates[validation.rows], analogues.count, _gap(validation)
    )
    return analogues.average(found[1], model.past(validation.leads).errors ** 2) / analogues.level


def _without_seasons(squares: Array, season: Array) -> Array:
    """Divide squared errors by their month's mean, since the calibration follows the seasons itself."""
    months = season_bins(season, 1, 12)
    alike = (months == np.unique(months)[:, None]).astype(np.float32)
    usual = np.tensordot(alike, squares, 1) / alike.sum(axis=1)[:, None, None]
    return ratio(squares, usual[alike.argmax(axis=0)])


def _with_analogues(model: BlendForecaster, validation: Validation, held_out: Array) -> tuple[BlendForecaster, Array]:
    """Let similar past situations correct the mean and the variance, where they help."""
    blend = model.blend
    folds = validation.folds
    leads = validation.leads
    seasonal = blend.season is not None
    described = slice(len(model.descriptor_leads))
    dates = folds.dates[model.past_rows]
    gap = _gap(validation)
    past = model.past(leads)
    descriptors = descriptors_of(
        past.forecast[:, described], model.shares, blend.training.history(model.past_rows).season
    )
    situations = Situations.by_forecast(descriptors, seasonal)
    pull = None
    if any(regressor.leverage is not None for regressor in blend.regressors):
        pull = choose_analogue_mean(past.forecast, past.futures, situations, leads, dates, model.shares, gap)
    if pull is not None:
        model = replace(model, analogue_mean=pull)
        points = _held_out_descriptors(model, validation, held_out) @ pull.situations.projection
        held_out = pull.apply_to_past(held_out, leads, past.futures, points, folds.dates[validation.rows])
    emphasis = np.outer(np.minimum(1, validation.horizon / leads) ** 2, model.shares)
    squares = model.past(leads).errors ** 2
    if blend.season is not None and len(blend.series) * blend.season_step >= _FEWEST_YEARS:
        squares = _without_seasons(squares, blend.season[model.past_rows])
    model.analogues = choose_analogues(situations, dates, squares, emphasis / emphasis.sum(), gap)
    return model, held_out


def _short_history_variance(model: BlendForecaster, folds: Folds, leads: Array) -> tuple[Array, Array]:
    """Give some depths of history, and the variance (depth, lead, column) that knowing no more adds."""
    training = model.blend.training
    depths = np.unique(np.minimum(_SHORT_HISTORY_DEPTHS, model.window))
    rows = folds.sample(training.rows(model.window), _SHORT_HISTORY_ROWS)
    if not rows.size:
        return depths, np.zeros((len(depths), len(leads), len(model.centre)), np.float32)
    windows = windows_at(training.series, rows, model.window)
    season = np.zeros(len(rows)) if training.season is None else training.season[rows]

    imputed = [
        windows if depth == model.window else remembering_only(windows, depth, model.correlations) for depth in depths
    ]
    history = model.history(np.concatenate(imputed), np.tile(season, len(depths)))
    forecasts = np.split(model.mean(history, leads, depths.repeat(len(rows))), len(depths))
    return depths, np.array([((part - forecasts[-1]) ** 2).mean(axis=0) for part in forecasts], np.float32)
