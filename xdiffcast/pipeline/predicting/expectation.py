"""Joining the modes, the cells and the drift into a mean on the grid, with its calibrated spread."""

import numpy as np

from ...calibration.spread import Conditions, Spread
from ...core.arithmetic import ratio
from ...core.types import Array
from ...experts.modes.protocol import ModeForecast
from ...transforms.codec import FieldCodec, gaps_in
from ..exogenous import Known
from ..responding import respond
from ..state import VariableModel
from ..tracking import Memory, Tracker


def _within_modes(codec: FieldCodec, fields: Array) -> Array:
    """The part of fields (..., cell) that lies in the span of the modes."""
    return codec.field(codec.project(fields.reshape(-1, fields.shape[-1])), fields.dtype.name).reshape(fields.shape)


def _join_cells(variable: VariableModel, tracker: Tracker, memory: Memory, leads: Array, mean: Array) -> None:
    """Move the modes' forecast toward the cells', in place."""
    joining = variable.joining
    assert tracker.cells is not None and joining is not None
    weights, missing = joining.weights.at(leads), np.isnan(memory.observed)[:, None]
    within = weights if joining.within_modes is None else joining.within_modes.at(leads)
    if not (used := np.flatnonzero((weights + within > 0) & (leads > 0))).size:
        return
    span = slice(used[0], used[-1] + 1)
    part, change, correction = mean[:, span], tracker.cells.predict(tracker.past(memory), leads[span]), None
    change -= part
    if joining.within_modes is not None:
        correction = (within - weights)[span, None] * _within_modes(variable.codec, np.where(missing, 0, change))
    # A cell that was constant in training is in no mode, so should it begin to vary it has only itself.
    change *= np.where(variable.codec.climate.varying, weights[span, None], 1)
    if correction is not None:
        change += correction
    np.add(part, change, out=part, where=~missing if missing.any() else True)


def expect(
    variable: VariableModel,
    modes: ModeForecast,
    memory: Memory | None,
    known: Known | None,
    steps: Array,
    leads: Array,
    dtype: str,
) -> tuple[Array, Spread]:
    """The anomalies (init, lead, cell) that the modes, the cells and the drift together expect, and their spread."""
    codec, tracker, verified = variable.codec, variable.tracker, variable.calibration.verified
    mean, conditions = codec.field(modes.mean, dtype), Conditions(steps, leads)
    own = codec.field_variance(modes.variance, dtype, modes.pattern)
    if tracker is not None and memory is not None:
        missing = np.isnan(memory.observed)
        conditions = Conditions(steps, leads, missing, memory.recent, memory.evidence)
        if codec.infill is not None and missing.any():
            # An estimate's error fades as the forecast does. Across a gap, the modes' own variance has grown.
            fading = np.maximum(1 - ratio(own, codec.infill.variance(codec.climate.varying[None])), 0)
            guessed = missing & ~gaps_in(memory.observed, codec.climate, codec.most_missing)[:, None]
            conditions.guessed = codec.infill.variance(guessed)[:, None] * fading
        if tracker.cells is not None:
            _join_cells(variable, tracker, memory, leads, mean)
        if variable.response is not None and known is not None:
            conditions.uninformed = respond(variable.response, codec, tracker, memory, known, leads, mean)
        mean += tracker.moving_mean(memory, leads)
        if verified is not None and leads[0] == 0:
            weight = verified.observation_weight
            analysis = weight * memory.observed + (1 - weight) * mean[:, 0]
            if codec.noise and weight.any():  # the modes' filter has made the most of its part already
                analysis -= weight * _within_modes(codec, np.where(missing, 0, memory.observed - mean[:, 0]))
            mean[:, 0] = np.where(missing, mean[:, 0], analysis)
    return mean, variable.calibration.spread(own, conditions)
