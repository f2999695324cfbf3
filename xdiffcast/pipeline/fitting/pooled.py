"""Finishing the model of a field whose cells share one climatology, and so one rule for the spread."""

from dataclasses import replace

import numpy as np

from ...calibration.pooled import PooledSpread
from ...calibration.serial import learn_serial_correlation
from ...calibration.spread import Calibration, HeldOutFactors
from ...core.arithmetic import evenly, ratio
from ...core.types import Array
from ..state import VariableModel
from .hindcast import FieldHindcast, LeadHindcast
from .stacking import learn_stack

# The correlation between leads needs no more cells than this.
_CELLS = 1000
# The most by which a variance is corrected for the growth or decay in training.
_LIFE_CYCLE = 3.0


def _steady_errors(hindcast: FieldHindcast, part: LeadHindcast) -> Array:
    """That the few storms in training grew or decayed on the whole says nothing of the next one."""
    before, after = (np.var(one[part.known], dtype=float) for one in (hindcast.departures[hindcast.rows], part.truth))
    scale = np.sqrt(np.clip(ratio(before, after), 1 / _LIFE_CYCLE, _LIFE_CYCLE))
    return np.where(part.known, scale * part.errors, np.nan)


def stack_and_calibrate_pooled(model: VariableModel, hindcast: FieldHindcast) -> VariableModel:
    stack, codec, leads = learn_stack(hindcast, False), model.codec, hindcast.modes.leads
    spread, paths = PooledSpread.unlearnt(leads, codec.floor, codec.variance), []
    for entry, part in enumerate(hindcast.stacked(stack)):
        errors = _steady_errors(hindcast, part)
        spread.learn(entry, errors, part.forecast, np.nan * part.forecast if part.activity is None else part.activity)
        paths.append(errors[:, evenly(len(hindcast.cells), _CELLS)])
    varying, ones = codec.climate.varying.astype(np.float32), np.ones((1, len(hindcast.cells)), np.float32)
    verified = HeldOutFactors(leads[-1:], ones, ones[:, 0], hindcast.problem.nearest_sampled, varying, [], None)
    if paths:
        squares = np.nanmean(np.square(paths), axis=(1, 2)) + 1e-30
        errors = np.stack(paths, axis=1) / np.sqrt(squares)[:, None]
        verified.serial = learn_serial_correlation(
            leads[: len(paths)], errors, squares, 0 * squares, hindcast.problem.autocovariance(0)
        )
    leftover = replace(model.calibration.leftover, variance=np.float32(codec.variance) * varying)
    return replace(model, calibration=Calibration(leftover, verified=verified, pooled=spread), stack=stack)
