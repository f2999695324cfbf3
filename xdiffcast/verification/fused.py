"""The sums that score a mean and a deviation over a whole grid, in one pass, since a hindcast can be huge."""

import numpy as np

from ..core.compiled import as_native_floats, compiled
from ..core.types import Array
from .scores import gaussian_crps

# Of a standard normal forecast, less the size of the error; a line between these is right to a ten-millionth.
_PER_UNIT = 2048
_ERRORS = np.arange(8 * _PER_UNIT + 2) / _PER_UNIT
_CRPS_EXCESS = gaussian_crps(_ERRORS, np.ones(1)) - _ERRORS
_NAMES = ("weight", "rmse", "crps", "variance", "issued", "observed", "cross", "issued_square", "observed_square")


@compiled()
def _sum_rows(
    mean: Array, deviation: Array, truth: Array, normal: Array, area: Array, table: Array, sums: Array
) -> None:
    """Write ``sums`` (init, sum), in the order of ``_NAMES``, from fields (init, cell)."""
    for row in range(len(mean)):
        weight = squares = crps = variance = 0.0
        issued_sum = truth_sum = anomaly_cross = issued_square = truth_square = 0.0
        for cell in range(len(area)):
            f = np.float64(mean[row, cell])
            t = np.float64(truth[row, cell])
            s = np.float64(deviation[row, cell])
            w = area[cell]
            if np.isnan(f - t):
                continue
            weight = weight + w
            squares = squares + w * (f - t) ** 2
            variance = variance + w * s * s
            place = min(abs(f - t) / s * _PER_UNIT, len(table) - 2) if s > 0 else 0.0
            entry = int(place)
            crps += w * (abs(f - t) + s * (table[entry] + (place - entry) * (table[entry + 1] - table[entry])))
            a = f - normal[row, cell]
            b = t - normal[row, cell]
            issued_sum = issued_sum + w * a
            truth_sum = truth_sum + w * b
            anomaly_cross = anomaly_cross + w * a * b
            issued_square = issued_square + w * a * a
            truth_square = truth_square + w * b * b
        totals = weight, squares, crps, variance, issued_sum, truth_sum, anomaly_cross, issued_square, truth_square
        # Assigning to a slice would take seconds to compile.
        for index, total in enumerate(totals):
            sums[row, index] = total


def moment_sums(mean: Array, deviation: Array, truth: Array, normal: Array, area: Array) -> dict[str, Array]:
    """Give by init the area-weighted sums that ``rules`` names. Arrays are (init, cell), and ``area`` is (cell,)."""
    if not mean.shape == deviation.shape == truth.shape == normal.shape == (len(mean), len(area)):
        raise ValueError("The forecast and the truth differ in shape.")  # the loop would not notice
    sums = np.empty((len(mean), len(_NAMES)))
    _sum_rows(*map(as_native_floats, (mean, deviation, truth, normal, area)), _CRPS_EXCESS, sums)
    return dict(zip(_NAMES, sums.T))
