"""Correcting a field's variance for the correlation between its modes' errors."""

import numpy as np

from .. import parallel
from ..core.forecaster import Forecaster, Group
from ..core.series import Track, complete_rows, take_rows
from ..core.types import Array
from .fitted import column_slices
from .training import Prepared

_LEADS = np.array([1, 2, 4, 8, 16, 32, 64, 256])
_HINDCASTS = 1000
_FIELD_VALUES = 2**23


def _hindcast_errors(forecaster: Forecaster, track: Track, rows: Array) -> Array:
    mean, _ = forecaster.moments(forecaster.states(track, rows), _LEADS)
    return take_rows(track.values, rows[:, None] + _LEADS) - mean


def add_corrections(prepared: Prepared, groups: list[Group]) -> None:
    """Give each variable the ratio of its hindcasts' squared error to what uncorrelated modes would give."""
    variables = [
        (v, part)
        for v, part in zip(prepared.variables, column_slices(prepared.variables))
        if v.transform.kind != "none" and v.columns > 1
    ]
    if not variables:
        return
    track = prepared.track
    usable = np.flatnonzero(complete_rows(track.values))
    usable = usable[len(usable) // 12 :]
    count = int(np.clip(_FIELD_VALUES // max(v.grid.cells for v, _ in variables), 200, _HINDCASTS))
    rows = np.sort(np.random.default_rng(0).permutation(usable)[:count])
    if len(rows) < 20:
        return
    calls = [
        (_hindcast_errors, parallel.share(g.forecaster), parallel.share(track.columns(g.columns)), rows) for g in groups
    ]
    errors = np.empty((len(rows), len(_LEADS), track.values.shape[1]))
    for group, part in zip(groups, parallel.run(calls)):
        errors[:, :, group.columns] = part

    for variable, part in variables:
        transform, unit = variable.transform, variable.climate.unit
        noise = ((variable.noise or 0) / unit**2 * transform.noise_gain / transform.widths).repeat(transform.widths)
        correction = np.ones((len(_LEADS), variable.grid.cells), np.float32)
        for index in range(len(_LEADS)):
            sample = errors[:, index, part] / unit
            sample = sample[complete_rows(sample)].astype(variable.precision)
            if len(sample) < 20:
                correction[index] = correction[max(index - 1, 0)]
                continue
            squares = (sample**2).mean(axis=0, keepdims=True)
            of_truth = transform.field_variance(np.maximum(squares - noise, 0.02 * squares))[0] + 1e-30
            first, second = (
                ((transform.field(half) ** 2).mean(axis=0) - transform.field_variance((half**2).mean(axis=0)[None])[0])
                / of_truth
                for half in np.array_split(sample, 2)
            )
            # Keep only the share of the pattern on which the two halves of the record agree.
            excess = (first + second) / 2
            reliability = np.clip(first @ second / (excess @ excess + 1e-30), 0, 1)
            correction[index] = np.clip(1 + reliability * excess, 0.01, 10)
        if np.abs(correction - 1).max() > 0.02:
            variable.correction, variable.correction_leads = correction, _LEADS
