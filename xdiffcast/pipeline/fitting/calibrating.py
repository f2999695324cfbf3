"""From held-out errors to the calibration of the spread."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ...calibration.correlation import Correlation, variance_ratio
from ...calibration.far_error import (
    ForcedError,
    TrendError,
    Wandering,
    learn_forced_error,
    learn_trend_error,
    learn_wandering,
)
from ...calibration.learning import ErrorStatistics, HeldOutErrors, learn
from ...calibration.pooled import PooledSpread
from ...calibration.serial import learn_serial_correlation
from ...calibration.spread import Calibration, HeldOutFactors
from ...core.arithmetic import TINY, evenly, ratio
from ...core.seasons import NEARLY_TWO
from ...core.series import LeadTable, complete_rows, take_rows
from ...core.sharing import as_tasks, each
from ...core.types import Array
from ...experts.training_data import TrainingData
from ...forecaster import side_by_side
from ...reading.time_axis import TimeAxis
from ...stats.splits import HeldOut
from ...transforms.basis import Basis
from ...transforms.preprocessor import Preprocessor
from .hindcast import FEWEST_ROWS, CellHindcast, hindcast_modes
from .shaping import with_shape
from .training import FittedGroup, TrainingSet
from .variable import TrainingVariable, leftover_of

# The correlation changes slowly with lead, and each costs a pass over the grid.
_CORRELATION_LEADS = (1, 2, 4, 8, 16, 32, 64, 256)
# As many rows go to the whole grid as this many values allow.
_FIELD_VALUES = 2**22
_FIELD_ROWS = (200, 1000)
# A change in the variance smaller than this is not worth a table.
_NEGLIGIBLE = 0.02
# A season's errors must have been seen this many times.
_FEWEST_CYCLES = 3
# The cells from which the shape of the errors is learnt; more if they share a climatology, and so have few rows.
_PROBES = 64
_POOLED_PROBES = 1000
# The most by which a pooled variance is corrected for the growth or decay in training.
_LIFE_CYCLE = 3.0


def _variance_ratio(basis: Basis, noise: float, errors: Array) -> Array:
    if len(errors) < FEWEST_ROWS or len(basis) < 2:
        return np.ones(basis.cells, np.float32)
    return variance_ratio(errors, noise * basis.column_noise, basis.field, basis.field_variance)


def _correlation(
    training: TrainingSet,
    variable: TrainingVariable,
    columns: slice,
    parts: list[HeldOut],
    shrinkage: Array,
    in_paths: bool,
) -> Correlation | None:
    """Learn what the correlation of the modes' errors does to each cell's variance; None if it is negligible.

    Each lead is taken from the last of the hindcasts ``parts`` that has it.
    """
    preprocessor = variable.preprocessor
    basis = variable.preprocessor.basis
    if basis.kind == "none":
        return None
    count = int(np.clip(_FIELD_VALUES // preprocessor.grid.cells, *_FIELD_ROWS))
    sources = {lead: (part, i) for part in parts for i, lead in enumerate(part.leads.tolist())}
    leads = [lead for lead in _CORRELATION_LEADS if lead in sources]

    def errors_at(lead: int) -> Array:
        modes, index = sources[lead]
        used = np.flatnonzero(np.isin(modes.rows, training.folds.sample(modes.rows, count)))
        truth = take_rows(training.track.values[:, columns], modes.rows[used] + modes.leads[index])
        errors = truth - modes.mean[used, index]
        return (errors[complete_rows(errors)] / preprocessor.climate.unit).astype(preprocessor.precision)

    ratio_of = partial(_variance_ratio, basis, preprocessor.relative_noise)
    by_lead = list(map(errors_at, leads))
    is_large = count * preprocessor.grid.cells > _FIELD_VALUES
    ratios = np.array(as_tasks(ratio_of, by_lead, "correlating the modes") if is_large else each(ratio_of, by_lead))
    if np.abs(ratios * shrinkage - 1).max() < _NEGLIGIBLE:
        return None
    return Correlation(np.array(leads), ratios, shrinkage.astype(np.float32), in_paths)


def _weighted_modes(training: TrainingSet, preprocessor: Preprocessor, columns: slice) -> Array:
    """Scale the modes' series (row, column) so that their squares sum to the field's mean square."""
    weights = np.sqrt(preprocessor.basis.importance.repeat(preprocessor.basis.widths))
    return training.track.values[:, columns] / preprocessor.climate.unit * weights


def _forced_error(training: TrainingSet, variable: TrainingVariable, columns: slice) -> ForcedError | None:
    preprocessor = variable.preprocessor
    forced = preprocessor.climate.cycles.forced
    if forced is None or not preprocessor.columns:
        return None
    series = _weighted_modes(training, preprocessor, columns)
    terms = forced(training.time.steps)
    return learn_forced_error(series, variable.cell_variance, terms, preprocessor.climate.forced_slopes)


def _trend_error(training: TrainingSet, variable: TrainingVariable, columns: slice) -> TrendError | None:
    preprocessor = variable.preprocessor
    if not preprocessor.climate.cycles.trend.size or not preprocessor.columns:
        return None
    series = _weighted_modes(training, preprocessor, columns)
    steps = training.steps[np.isfinite(series).any(axis=1)]
    lag = np.inf if variable.drift is None else (1 - variable.drift.drift.rule.slope) * variable.drift.drift.rule.steps
    has_trend = np.nan_to_num(preprocessor.climate.coefficients[1]) != 0
    return learn_trend_error(series, variable.cell_variance * has_trend, np.unique(steps), lag)


def analysis_variance(
    training: TrainingSet, groups: list[FittedGroup], variable: TrainingVariable, columns: slice
) -> Array:
    """Give the forecasters' own variance (cell,) at lead 0."""
    if not variable.preprocessor.noise:
        return np.zeros(variable.preprocessor.grid.cells)
    rows = np.flatnonzero(np.isfinite(training.track.values[:, columns]).any(axis=1))[-4:]
    parts = [fitted.group.hindcast(training.track, rows, np.zeros(1, int)) for fitted in groups]
    variance = side_by_side([fitted.group.columns for fitted in groups], parts).variance[..., columns]
    return variable.preprocessor.field_variance(variance.mean(axis=0), "float64")[0]


def _analysis_scale(
    preprocessor: Preprocessor, correlation: Correlation | None, cells: Array, analysis: Array, next_scale: float
) -> float:
    """Give the mode scale at lead 0.

    A share of the error, equal to the filter's gain, is observation noise. That needs no calibration, and does not
    shrink in new data. The rest is scaled as at lead 1.
    """
    if not preprocessor.noise:
        return 1.0
    noise_in_modes = preprocessor.relative_noise - preprocessor.noise_left_out[cells].mean()
    gain = min(1, float(ratio(analysis[cells].mean(), noise_in_modes)))
    return (1 - gain) * next_scale + gain / (1 if correlation is None else correlation.shrinkage[cells].mean())


def error_periods(axis: TimeAxis, steps: int) -> list[float]:
    """List the periods that the errors may follow. The mean need not follow them, as in anomalies."""
    periods = (axis.steps_per_year, axis.steps_per_day)
    return [period for period in periods if period and period > NEARLY_TWO and steps >= _FEWEST_CYCLES * period]


def calibrate_modes(
    training: TrainingSet,
    groups: list[FittedGroup],
    variable: TrainingVariable,
    columns: slice,
    rows: int | None,
    last: int,
) -> tuple[Calibration, HeldOut | None]:
    """Learn what any spread needs, and hindcast the modes from so many rows up to the lead ``last``."""
    leftover, shrinkage = leftover_of(variable)
    calibration = Calibration(leftover, trend=_trend_error(training, variable, columns))
    calibration.forced = _forced_error(training, variable, columns)
    if not variable.preprocessor.columns:
        return calibration, None
    modes = hindcast_modes(
        training, groups, columns, rows or _FIELD_ROWS[1], variable.preprocessor.climate.is_pooled, last
    )
    in_paths = all(fitted.group.forecaster.resamples_history for fitted in groups)
    later = [HeldOut(g.later.rows, g.later.leads, g.later.mean[..., columns], None) for g in groups if g.later]
    calibration.correlation = _correlation(training, variable, columns, [modes, *later], shrinkage, in_paths)
    return calibration, modes


def probes_of(block: TrainingData) -> Array:
    """Pick the cells of a block from which the shape of the errors is learnt."""
    return evenly(len(block.cells), _PROBES)


def error_statistics(
    hindcast: CellHindcast, calibration: Calibration, periods: list[float], of_field: ErrorStatistics | None
) -> ErrorStatistics:
    """Learn the variance factors of a block's cells. Without those ``of_field``, it stands for the field."""
    block = hindcast.block
    correlation = calibration.correlation
    steps = block.time.steps[block.scored]
    dates = block.time.folds.dates[hindcast.modes.rows]
    leftover = calibration.leftover.variance[block.cells]

    def errors() -> Iterator[HeldOutErrors]:
        for index, lead in enumerate(hindcast.leads.tolist()):
            variance = hindcast.mode_variance(index)
            if correlation is not None:
                variance *= correlation.at(np.array([lead]), block.cells)
            scaled = hindcast.errors(index) / np.sqrt(hindcast.inflation[index])
            yield HeldOutErrors(lead, steps + lead, dates + lead, hindcast.known[index], scaled, variance)

    span = None
    if of_field is None and isinstance(hindcast.patterns, np.ndarray) and leftover.any():
        span = scipy.linalg.orth(hindcast.patterns.T)
    probes = probes_of(block)[: None if of_field is None else 0]
    return learn(errors(), leftover, hindcast.preprocessor.relative_noise, span, periods, probes, of_field)


def cells_wandering(hindcast: CellHindcast, last_lead: int) -> Wandering | None:
    """Learn how far the level may wander, in the cells where neither a trend nor a forcing sets it."""
    block = hindcast.block
    climate = hindcast.preprocessor.climate
    is_free = (
        climate.coefficients[1, block.cells] == 0 if climate.cycles.trend.size else np.ones(len(block.cells), bool)
    )
    if not is_free.any() or any(series.is_forcing for series in block.inputs):
        return None
    run = block.time.runs[0]
    found = learn_wandering(block.anomalies[run], block.time.steps[run], last_lead)
    return found and replace(found, variance=found.variance * is_free)


def field_factors(
    calibration: Calibration, hindcast: CellHindcast, statistics: ErrorStatistics, one_step: Array, analysis: Array
) -> Calibration:
    """Add what the sample's errors say of the whole field. The tables by cell are the sample's own."""
    preprocessor = hindcast.preprocessor
    block = hindcast.block
    leftover = calibration.leftover.variance
    leads = np.append(0, statistics.leads)
    noise_left_out = np.maximum(preprocessor.noise_left_out, 0.05 * preprocessor.relative_noise)
    factors = HeldOutFactors(
        leads,
        gain=np.vstack([np.ones(len(block.cells), np.float32), statistics.gain]),
        leftover_scale=np.append(np.float32(1), statistics.leftover_scale),
        owners=block.columns,
        observation_weight=ratio(leftover, leftover + noise_left_out).astype(np.float32),
        seasons=statistics.seasons,
        recent=None,
        skew=statistics.skew,
    )
    factors = with_shape(factors, statistics, hindcast, probes_of(block), one_step)
    at_analysis = _analysis_scale(
        preprocessor, calibration.correlation, block.cells, analysis, statistics.mode_scale[0]
    )
    mode_scale = LeadTable(leads, np.append(np.float32(at_analysis), statistics.mode_scale))
    return replace(calibration, mode_scale=mode_scale, verified=factors)


def with_saturation(calibration: Calibration, lead: int) -> Calibration:
    """Let the mode scale return to 1 by the ``lead`` at which a whole field's ensemble has the climate's variance.

    The last validated scale says nothing of that variance. What seems a wandering level is among the model's own
    motions.
    """
    if not lead or calibration.verified is None:
        return calibration
    table = calibration.mode_scale
    if lead > table.leads[-1]:
        table = LeadTable(np.append(table.leads, lead), np.append(table.values, np.float32(1)))
    return replace(calibration, mode_scale=table, verified=replace(calibration.verified, wandering=None))


def _steady_errors(hindcast: CellHindcast, index: int) -> Array:
    """Give one lead's errors without the net growth or decay of the storms in training, which will not recur."""
    block = hindcast.block
    known = hindcast.known[index]
    before, after = (np.var(one[known], dtype=float) for one in (block.departures[block.scored], hindcast.truth[index]))
    scale = np.sqrt(np.clip(ratio(before, after), 1 / _LIFE_CYCLE, _LIFE_CYCLE))
    return np.where(known, scale * hindcast.errors(index), np.nan)


def calibrate_pooled(calibration: Calibration, hindcast: CellHindcast) -> Calibration:
    """Calibrate a field whose cells share one climatology, and so one rule for the spread."""
    preprocessor = hindcast.preprocessor
    leads = hindcast.block.leads
    spread = PooledSpread.unlearnt(leads, preprocessor.floor, preprocessor.variance)
    paths = []
    for index in range(hindcast.count):
        errors = _steady_errors(hindcast, index)
        forecast = hindcast.forecast[index]
        activity = np.nan * forecast if hindcast.activity is None else hindcast.activity[index]
        spread.learn(index, errors, forecast, activity)
        paths.append(errors[:, evenly(errors.shape[1], _POOLED_PROBES)])
    varying = preprocessor.climate.varying.astype(np.float32)
    one = np.ones((1, 1), np.float32)
    verified = HeldOutFactors(leads[-1:], one, one[0], np.zeros(preprocessor.grid.cells, int), varying, [], None)
    if paths:
        squares = np.nanmean(np.square(paths), axis=(1, 2)) + TINY
        errors = np.stack(paths, axis=1) / np.sqrt(squares)[:, None]
        autocovariance = hindcast.block.autocovariance(0)
        verified.serial = learn_serial_correlation(leads[: len(paths)], errors, squares, 0 * squares, autocovariance)
    leftover = replace(calibration.leftover, variance=np.float32(preprocessor.variance) * varying)
    return Calibration(leftover, verified=verified, pooled=spread)
