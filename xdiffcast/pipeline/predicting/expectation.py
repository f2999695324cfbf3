"""The stack of experts and the drift, as a mean on the grid, with its calibrated spread."""

from functools import partial
from typing import Any

import numpy as np

from ...calibration.spread import Conditions, Spread
from ...core.arithmetic import ratio
from ...core.types import Array
from ...experts.history import History
from ...experts.protocol import Known
from ...forecaster import ModeForecast
from ...transforms.forced import ForcedTerms, held
from ...transforms.preprocessor import gaps_in
from ...transforms.quantile_transform import SCORES
from ..state import VariableModel
from .outside import OutsideAtInits

# An expert that removes this share of the RMSE leaves errors of which those before it know nothing.
_EXPLAINED = 0.1
# Of the sum of the training range and the init's largest anomaly. It is wider than any sound forecast from a field's
# own past, but a response to forcing may rightly go further.
_CLIP_FACTOR = 2.0


def _note_variance(conditions: Conditions, place: Any, weight: Array, variance: Array, like: Array) -> None:
    """Add an expert's own variance to the conditions. It counts by the expert's weight, as its mean does."""
    if conditions.expert_variance is None:
        conditions.expert_variance = np.zeros_like(like), np.zeros_like(like)
    share, of_experts = conditions.expert_variance
    weight = weight * np.isfinite(variance)
    earlier = (1 - weight) * share[place]
    of_experts[place] = ratio(weight * np.nan_to_num(variance) + earlier * of_experts[place], weight + earlier, 0)
    share[place] = weight + earlier


def _stack(
    variable: VariableModel, history: History, outside: OutsideAtInits | None, mean: Array, conditions: Conditions
) -> None:
    """Let each expert move the modes' forecast, and add to the conditions, in place."""
    preprocessor = variable.preprocessor
    tracker = variable.tracker
    leads = conditions.leads
    assert tracker is not None
    inputs = None if outside is None else outside.known_at(history.steps, int(leads[-1]))
    for entry in tracker.stack:
        span = entry.weights.active(leads)
        if span is None:
            continue
        cells = entry.index
        shown = entry.shown(history)
        place = np.s_[:, span, cells]
        known = Known(
            cells, preprocessor.grid.cells, preprocessor, partial(tracker.moving_mean, shown), inputs, mean[:, 0, cells]
        )
        forecast = entry.expert.predict(shown, known, leads[span])
        moved = mean[place]
        factor = entry.weights.apply(moved, forecast, leads[span], preprocessor.within_modes)
        mean[place] = moved
        if factor is not None:
            conditions.inflation = np.ones_like(mean) if conditions.inflation is None else conditions.inflation
            conditions.inflation[place] *= factor
        if forecast.variance is not None:
            _note_variance(conditions, place, entry.weights.at(leads[span])[0], forecast.variance, mean)
        elif conditions.expert_variance is not None and entry.weights.gain > 0:  # it takes over part of that share
            conditions.expert_variance[0][place] *= 1 - min(entry.weights.gain / _EXPLAINED, 1)
        if forecast.activity is not None and variable.calibration.pooled is not None:
            conditions.activity = np.full_like(mean, np.nan) if conditions.activity is None else conditions.activity
            conditions.activity[place] = forecast.activity


def _clip(variable: VariableModel, history: History, mean: Array) -> None:
    """Keep the anomalies, in place, within sight of what training and the init have shown."""
    seen = np.nan_to_num(history.observed)[:, None]
    transform = variable.preprocessor.quantile_transform
    if variable.stack and not (variable.needs.inputs or variable.needs.guidance):
        most = _CLIP_FACTOR * (1 + np.abs(seen).max(axis=2, keepdims=True))
        most[np.isnan(history.observed).any(axis=1)] = np.inf  # what is missing may be far out
        np.clip(mean, -most, most, out=mean)
    if transform is not None and transform.space == SCORES:
        # A cell goes past the end of its quantiles only as far as it has gone itself.
        np.minimum(mean, np.maximum(seen, transform.knots[-2] / variable.preprocessor.climate.unit), out=mean)


def _forced_terms(forced: ForcedTerms, outside: OutsideAtInits | None, inits: Array, leads: Array) -> Array:
    """Give the change (init, lead, term) of a forced level's terms, under this member or issue of the forcing."""
    if outside is None or not any(outside.issued[source] for source in forced.inputs[:, 0]):
        return np.zeros((len(inits), len(leads), forced.count))
    known = outside.known_at(inits, int(leads[-1]))
    ahead = np.arange(leads[-1] + 1)[:, None]
    drivers = np.stack([known.values[source][known.rows(inits) + ahead, at] for source, at in forced.inputs], axis=2)
    drivers[0] = forced(inits)[:, : len(forced.inputs)]
    return forced.change(held(drivers), inits + ahead)[leads].swapaxes(0, 1)


def expect(
    variable: VariableModel,
    modes: ModeForecast,
    history: History | None,
    known: OutsideAtInits | None,
    steps: Array,
    leads: Array,
    dtype: str,
) -> tuple[Array, Spread]:
    """Forecast the anomalies (init, lead, cell) from the modes, the experts and the drift; and their spread."""
    preprocessor = variable.preprocessor
    tracker = variable.tracker
    verified = variable.calibration.verified
    mean = preprocessor.field(modes.mean, dtype)
    conditions = Conditions(steps, leads)
    mode_variance = preprocessor.field_variance(modes.variance, dtype, modes.pattern)
    if tracker is not None and history is not None:
        missing = np.isnan(history.observed)
        conditions = Conditions(steps, leads, missing, history.recent, history.evidence, history.spell)
        if preprocessor.infill is not None and missing.any():
            # An estimate's error fades as the forecast does. Across a gap, the modes' own variance has grown.
            fading = np.maximum(
                1 - ratio(mode_variance, preprocessor.infill.variance(preprocessor.climate.varying[None])), 0
            )
            imputed = missing & ~gaps_in(history.observed, preprocessor.climate, preprocessor.most_missing)[:, None]
            conditions.imputed = preprocessor.infill.variance(imputed)[:, None] * fading
        if variable.stack:
            _stack(variable, history, known, mean, conditions)
        mean += tracker.moving_mean(history, leads)
        _clip(variable, history, mean)
        if verified is not None and leads[0] == 0:
            weight = verified.observation_weight
            analysis = weight * history.observed + (1 - weight) * mean[:, 0]
            if preprocessor.noise and weight.any():  # the modes' filter has made the most of its part already
                analysis -= weight * preprocessor.within_modes(np.where(missing, 0, history.observed - mean[:, 0]))
            mean[:, 0] = np.where(missing, mean[:, 0], analysis)
    forced = preprocessor.climate.cycles.forced
    if forced is not None:
        change = _forced_terms(forced, known, steps, leads)
        if change.any():
            mean += change @ preprocessor.climate.forced_slopes
        conditions.forced = forced(steps), forced(steps[:, None] + leads) + change
    conditions.mean = mean
    return mean, variable.calibration.spread(mode_variance, conditions)
