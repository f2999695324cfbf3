"""Finding the stride, the delays and the widths at which a series is best predicted, if kernels predict it at all."""

import numpy as np

from ...core.arithmetic import evenly
from ...core.series import take_rows
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import solve_ridge
from .maps import KernelFlow, MapSetting, Ridge, Series, gaussian

# A step should change the series as much as a fifteenth of a sine's period does, and no more than this.
_STEP_CHANGE = 0.12
_LONGEST_STRIDE = 200
# What is searched, in about geometric steps: windows from an eighth of a period to two periods.
_DELAYS = (2, 3, 4, 6, 9, 14, 22, 32)
_FADINGS = (0.0, 3.0)
_WIDTHS = (0.7, 1.5, 3.0, 6.0)
# Longer delay vectors are all equally far apart, and fewer pairs cannot rank the maps.
_MOST_COORDINATES = 48
_FEWEST_PAIRS = 30
# Rows and centres: of the screen, of the search, and of the maps that are kept from a record too long for the search.
_SCREEN = 300
_SEARCH = (1000, 250)
_FINAL = (6000, 700)
# Paths are judged up to about one and a half periods.
_JUDGED_STRIDES = np.array([2, 4, 8, 12, 18, 24])
_JUDGED_ROWS = 400
_JUDGED_BLOCKS = 16
# The maps of a short record are cheap and uncertain, so more of them are kept.
_SHORT = 400
_KEPT_IF_SHORT = 16
_KEPT_IF_LONG = 6
# The kernel's one-step error over the linear one: to be tried, and to be expected to win. On the climate records and
# the noisy systems of the benchmarks it is 0.9 or more.
PROMISING = 0.8
DETERMINISTIC = 0.5


def find_stride(series: Series) -> int:
    """Choose how many samples one step of a map spans."""
    values = series.values[: 100 * _LONGEST_STRIDE] * series.emphasis

    def change(lag: int) -> float:
        squares = np.sum((values[lag:] - values[:-lag]) ** 2, axis=1)
        return float(np.nanmean(squares) / 2) if np.isfinite(squares).any() else np.inf

    stride = 1
    while stride < min(_LONGEST_STRIDE, len(values) // 60) and change(stride + 1) <= _STEP_CHANGE:
        stride += 1
    return stride


def _fits(series: Series, stride: int, delays: int) -> bool:
    """Tell whether the record can support a delay vector of this size."""
    steps = int((series.runs > 0).sum())
    small = delays * stride <= steps // 3 and (delays * len(series.emphasis) <= _MOST_COORDINATES or delays <= 2)
    return small and len(series.rows(stride, delays)) >= _FEWEST_PAIRS


def _left_out_error(gram: Array, ridge: float, targets: Array) -> Array:
    """Give a kernel ridge regression's mean absolute leave-one-out error, for each target."""
    inverse = solve_ridge(gram, ridge, np.eye(len(gram)))
    return np.abs(inverse @ targets / np.diag(inverse)[:, None]).mean(axis=0)


def promise(series: Series, stride: int) -> float:
    """Give the least ratio of a small kernel's leave-one-out error to a linear regression's, in any input."""
    ratios = [1.0]
    for delays in (d for d in (2, 4, 8) if _fits(series, stride, d)):
        rows = series.rows(stride, delays)
        rows = rows[evenly(len(rows), _SCREEN)]
        windows = series.windows(rows, stride, delays)
        targets = series.values[rows + stride]
        points = (windows * series.weights(MapSetting(stride, delays, 2.0, 1.5))).reshape(len(rows), -1)
        linear = 1 + points @ points.T
        plain = _left_out_error(linear, 1e-6, targets) + 1e-5
        ratios += [
            (_left_out_error(gaussian(points, points) + linear, ridge, targets) / plain).min() for ridge in (1e-6, 1e-2)
        ]
    return float(min(ratios))


def _standardised(values: Array) -> tuple[Series, Array]:
    scale = np.nanstd(values, axis=0) + 1e-300
    emphasis = np.full(len(scale), len(scale) ** -0.5)
    return Series((values - np.nanmean(values, axis=0)) / scale, emphasis, np.arange(len(values))), scale


def is_deterministic(values: Array, ratio: float = DETERMINISTIC) -> bool:
    """Tell whether a few series (step, series) follow from their past far more closely than on any line."""
    series, _ = _standardised(values)
    return promise(series, find_stride(series)) < ratio


def one_step_error(values: Array) -> float:
    """Estimate the mean squared error that a small kernel leaves of ``values`` (step, series)."""
    series, scale = _standardised(values)
    ridges = [Ridge(series, MapSetting(1, delays, 2.0, 1.0), *_SEARCH) for delays in (2, 6) if _fits(series, 1, delays)]
    return min((np.pi / 2 * ridge.loss**2 * float(np.mean(scale**2)) for ridge in ridges), default=np.inf)


def _judged(series: Series, setting: MapSetting, size: tuple[int, int], rows: Array) -> tuple[float, Ridge]:
    """Fit a map, and score it by its paths. On noisy data the best map for one step would soon stray."""
    ridge = Ridge(series, setting, *size)
    steps = np.ptp(series.dates[series.runs > 0])
    leads = setting.stride * _JUDGED_STRIDES[: max(1, np.searchsorted(_JUDGED_STRIDES, steps / 8 / setting.stride))]
    flow = KernelFlow([ridge.map], np.zeros((1, 1, len(series.emphasis))), series.limits)
    windows = take_rows(series.values, rows[:, None] + np.arange(1 - flow.span, 1))
    coefficients = ridge.unseen(series.dates, rows, leads[-1], _JUDGED_BLOCKS)
    paths = np.concatenate(list(flow.paths(windows, leads, [coefficients])), axis=1)
    error = np.nanmean(np.abs(paths - take_rows(series.values, rows[:, None] + leads)) @ series.emphasis**2)
    return float(error), ridge


def best_ridges(series: Series, stride: int) -> list[Ridge]:
    """Search the settings, and give the best few maps, best first."""
    settings = [
        MapSetting(stride, d, f, w) for d in _DELAYS if _fits(series, stride, d) for f in _FADINGS for w in _WIDTHS
    ]
    rows = series.rows(stride, settings[-1].delays)
    rows = rows[evenly(len(rows), _JUDGED_ROWS)]
    rows = rows[np.argsort(series.dates[rows], kind="stable")]

    def best(tried: list[MapSetting], size: tuple[int, int], count: int) -> list[Ridge]:
        judged = each(lambda setting: _judged(series, setting, size, rows), tried)
        return [ridge for _, ridge in sorted(judged, key=lambda pair: pair[0])[:count]]

    if len(series.rows(stride, 2)) <= _SHORT:
        return best(settings, (_SHORT, _SHORT), _KEPT_IF_SHORT)
    # More data resolve finer detail, so each is tried narrower too.
    finer = [
        r.setting._replace(width=r.setting.width / k) for r in best(settings, _SEARCH, _KEPT_IF_LONG) for k in (1, 2)
    ]
    return best(list(dict.fromkeys(finer)), _FINAL, _KEPT_IF_LONG)
