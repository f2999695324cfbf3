"""Joining the modes, the cells and the drift into a mean on the grid, with its calibrated spread."""

import numpy as np

from ..calibration.spread import Conditions, Spread
from ..core.arithmetic import ratio
from ..core.forecaster import ModeForecast
from ..core.types import Array
from ..encoding.codec import gaps_in
from .outside import Known
from .responding import respond
from .state import VariableModel
from .tracking import Memory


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
        if tracker.cells is not None and variable.cell_weights is not None:
            weights = variable.cell_weights.at(leads)
            if (used := np.flatnonzero((weights > 0) & (leads > 0))).size:
                part = mean[:, used[0] : used[-1] + 1]
                change = tracker.cells.predict(tracker.past(memory), leads[used[0] : used[-1] + 1])
                change -= part
                # A cell that was constant in training is in no mode, so should it begin to vary it has only itself.
                change *= np.where(codec.climate.varying, weights[used[0] : used[-1] + 1, None], 1)
                np.add(part, change, out=part, where=~missing[:, None] if missing.any() else True)
        if variable.response is not None and known is not None:
            conditions.uninformed = respond(variable.response, codec, tracker, memory, known, leads, mean)
        mean += tracker.moving_mean(memory, leads)
        if verified is not None and leads[0] == 0:
            weight = verified.observation_weight
            mean[:, 0] = np.where(missing, mean[:, 0], weight * memory.observed + (1 - weight) * mean[:, 0])
    return mean, variable.calibration.spread(own, conditions)
