"""Correcting a field's variance for the correlation between its modes' errors."""

import numpy as np

from ..core.forecaster import Forecaster, Group
from ..core.series import Track, complete_rows, take_rows
from ..core.types import Array
from ..encoding.codec import FieldCodec
from ..runtime import parallel
from .state import column_slices
from .training import TrainingSet

_LEADS = np.array([1, 2, 4, 8, 16, 32, 64, 256])
_HINDCASTS, _FEWEST = 1000, 20
_FIELD_VALUES = 2**23


def _hindcast_errors(forecaster: Forecaster, track: Track, rows: Array) -> Array:
    mean, _ = forecaster.moments(forecaster.states(track, rows), _LEADS)
    return take_rows(track.values, rows[:, None] + _LEADS) - mean


def add_corrections(training: TrainingSet, groups: list[Group] | None, progress: bool | None) -> None:
    """Give each variable the ratio of its hindcasts' squared error to what uncorrelated modes would give.

    Without ``groups``, the errors are those of the climatology, which costs nothing and is right at long leads.
    """
    parts = zip(training.variables, column_slices(training.variables))
    variables = [(v, part) for v, part in parts if v.transform.kind != "none" and len(v.transform) > 1]
    if not variables:
        return
    track, usable = training.track, np.flatnonzero(complete_rows(training.track.values))
    count = int(np.clip(_FIELD_VALUES // max(v.grid.cells for v, _ in variables), 200, _HINDCASTS))
    rows = np.sort(np.random.default_rng(0).permutation(usable[len(usable) // 12 :])[:count])
    if len(rows) < _FEWEST:
        return
    leads, errors = _LEADS[:1], track.values[rows, None]
    if groups is not None:
        leads, errors = _LEADS, np.empty((len(rows), len(_LEADS), track.values.shape[1]))
        calls = [
            (_hindcast_errors, parallel.share(g.forecaster), parallel.share(track.columns(g.columns)), rows)
            for g in groups
        ]
        for group, part in zip(groups, parallel.run(calls, "calibrating", progress)):
            errors[:, :, group.columns] = part

    for variable, columns in variables:
        ratios = [np.ones(variable.grid.cells)]
        for sample in errors[:, :, columns].swapaxes(0, 1):
            sample = sample[complete_rows(sample)]
            ratios.append(_variance_ratio(variable, sample) if len(sample) >= _FEWEST else ratios[-1])
        if np.abs((correction := np.array(ratios[1:], np.float32)) - 1).max() > 0.02:
            variable.correction, variable.correction_leads = correction, leads


def _variance_ratio(variable: FieldCodec, errors: Array) -> Array:
    transform, unit = variable.transform, variable.climate.unit
    errors = (errors / unit).astype(variable.precision)
    squares = (errors**2).mean(axis=0, keepdims=True)
    noise = (variable.noise or 0) / unit**2 * transform.column_noise
    of_truth = transform.field_variance(np.maximum(squares - noise, 0.02 * squares))[0] + 1e-30

    def excess(half: Array) -> Array:
        uncorrelated = transform.field_variance((half**2).mean(axis=0, keepdims=True))[0]
        return ((transform.field(half) ** 2).mean(axis=0) - uncorrelated) / of_truth

    # Keep only the share of the pattern on which the two halves of the record agree.
    first, second = map(excess, np.array_split(errors, 2))
    both = (first + second) / 2
    return np.clip(1 + np.clip(first @ second / (both @ both + 1e-30), 0, 1) * both, 0.01, 10)
