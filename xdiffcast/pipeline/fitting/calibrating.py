"""From a variable's hindcast to its calibration, which finishes its model."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import scipy.linalg

from ...calibration.correlation import Correlation, variance_ratio
from ...calibration.learning import HeldOutErrors, learn
from ...calibration.recent import RecentErrors, running_mean_variance
from ...calibration.spread import Calibration, HeldOutFactors
from ...calibration.trend import TrendError, learn_trend_error
from ...calibration.wandering import learn_wandering
from ...core.arithmetic import ratio
from ...core.seasons import NEARLY_TWO
from ...core.series import LeadTable, complete_rows, take_rows
from ...core.sharing import each
from ...core.types import Array
from ...experts.modes.protocol import side_by_side
from ...reading.time_axis import TimeAxis
from ...stats.splits import HeldOut
from ..state import VariableModel, column_slices
from .hindcast import FEWEST_ROWS, FieldHindcast, hindcast_modes, rows_to_score
from .pooled import stack_and_calibrate_pooled
from .shaping import probed_cells, with_shape
from .stacking import learn_stack
from .training import FittedGroup, TrainingSet
from .variable import Trained, TrainingVariable, leftover_of

# The correlation changes slowly with lead, and each costs a pass over the grid.
_CORRELATION_LEADS = (1, 2, 4, 8, 16, 32, 64, 256)
# As many rows go to the whole grid as this many values allow.
_FIELD_VALUES, _FIELD_ROWS = 2**22, (200, 1000)
# A change in the variance smaller than this is not worth a table.
_NEGLIGIBLE = 0.02
# A season's errors must have been seen this many times.
_FEWEST_CYCLES = 3


def _correlation(
    training: TrainingSet,
    variable: TrainingVariable,
    columns: slice,
    parts: list[HeldOut],
    shrinkage: Array,
    in_paths: bool,
) -> Correlation | None:
    """Each lead is taken from the last of the hindcasts ``parts`` that has it."""
    codec, basis = variable.codec, variable.codec.basis
    if basis.kind == "none":
        return None
    count = int(np.clip(_FIELD_VALUES // codec.grid.cells, *_FIELD_ROWS))
    sources = {lead: (part, i) for part in parts for i, lead in enumerate(part.leads.tolist())}
    leads = [lead for lead in _CORRELATION_LEADS if lead in sources]

    def at(lead: int) -> Array:
        modes, index = sources[lead]
        used = np.flatnonzero(np.isin(modes.rows, training.folds.sample(modes.rows, count)))
        errors = (
            take_rows(training.track.values[:, columns], modes.rows[used] + modes.leads[index])
            - modes.mean[used, index]
        )
        errors = (errors[complete_rows(errors)] / codec.climate.unit).astype(codec.precision)
        if len(errors) < FEWEST_ROWS or len(basis) < 2:
            return np.ones(codec.grid.cells, np.float32)
        return variance_ratio(errors, codec.relative_noise * basis.column_noise, basis.field, basis.field_variance)

    ratios = np.array(each(at, leads))
    if np.abs(ratios * shrinkage - 1).max() < _NEGLIGIBLE:
        return None
    return Correlation(np.array(leads), ratios, shrinkage.astype(np.float32), in_paths)


def _trend_error(training: TrainingSet, variable: TrainingVariable, columns: slice) -> TrendError | None:
    codec, tracker = variable.codec, variable.tracker
    if not codec.climate.cycles.trend.size or not codec.columns:
        return None
    series = (
        training.track.values[:, columns]
        / codec.climate.unit
        * np.sqrt(codec.basis.importance.repeat(codec.basis.widths))
    )
    steps = training.steps[np.isfinite(series).any(axis=1)]
    lag = (
        np.inf
        if tracker is None or tracker.drift is None
        else (1 - tracker.drift.rule.slope) * tracker.drift.rule.steps
    )
    return learn_trend_error(series, variable.cell_variance, np.unique(steps), lag)


def _analysis_variance(
    training: TrainingSet, groups: list[FittedGroup], variable: TrainingVariable, columns: slice
) -> Array:
    """The forecasters' own variance at lead 0, by cell."""
    if not variable.codec.noise:
        return np.zeros(variable.codec.grid.cells)
    rows = np.flatnonzero(np.isfinite(training.track.values[:, columns]).any(axis=1))[-4:]
    parts = [fitted.group.hindcast(training.track, rows, np.zeros(1, int)) for fitted in groups]
    variance = side_by_side([fitted.group.columns for fitted in groups], parts).variance[..., columns]
    return variable.codec.field_variance(variance.mean(axis=0), "float64")[0]


def _analysis_scale(model: VariableModel, cells: Array, analysis: Array, next_scale: float) -> float:
    """The mode scale at lead 0.

    A share of the error, equal to the filter's gain, is observation noise. That needs no calibration, and does not
    shrink in new data. The rest is scaled as at lead 1.
    """
    codec, correlation = model.codec, model.calibration.correlation
    if not codec.noise:
        return 1.0
    gain = min(1, float(ratio(analysis[cells].mean(), codec.relative_noise - codec.noise_left_out[cells].mean())))
    return (1 - gain) * next_scale + gain / (1 if correlation is None else correlation.shrinkage[cells].mean())


def _periods(axis: TimeAxis, steps: int) -> list[float]:
    """The errors may follow the year and the day even where the mean does not, as those of anomalies do."""
    periods = (axis.steps_per_year, axis.steps_per_day)
    return [period for period in periods if period and period > NEARLY_TWO and steps >= _FEWEST_CYCLES * period]


def _recent_errors(variable: TrainingVariable, far_share: LeadTable) -> RecentErrors:
    """Its usual errors are those of training, raised for having been fitted; and so are those that it ended on."""
    encoded, tracker = variable.encoded, variable.tracker
    assert tracker is not None
    terms = len(variable.codec.climate.coefficients) + np.array([[tracker.experts[0].parameters / 2], [0]])
    optimism = 1 + 2 * terms / len(variable.columns)
    if tracker.end is not None and tracker.end.recent is not None:
        tracker.end.recent = (tracker.end.recent * optimism).astype(np.float32)
    usual = optimism * ratio(np.asarray(encoded.error_squares), np.asarray(encoded.error_count), 0)
    probed = np.concatenate(encoded.probed_errors)
    sampling_variance = np.column_stack(
        [running_mean_variance(probed[:, kind], tracker.error_steps) for kind in range(2)]
    )
    return RecentErrors(usual.astype(np.float32), sampling_variance.astype(np.float32), far_share)


def _stack_and_calibrate(
    model: VariableModel, variable: TrainingVariable, hindcast: FieldHindcast, analysis: Array, axis: TimeAxis
) -> VariableModel:
    calibration, cells, noise = model.calibration, hindcast.cells, variable.codec.relative_noise
    leftover, correlation = calibration.leftover.variance, calibration.correlation
    observation = ratio(leftover, leftover + np.maximum(variable.codec.noise_left_out, 0.05 * noise)).astype(np.float32)
    stack, dates = learn_stack(hindcast, not leftover.any()), hindcast.folds.dates[hindcast.modes.rows]

    def errors() -> Iterator[HeldOutErrors]:
        for part in hindcast.stacked(stack):
            variance = part.mode_variance * (
                1 if correlation is None else correlation.at(np.array([part.lead]))[:, cells]
            )
            scaled = part.errors / np.sqrt(part.inflation, dtype=np.float32)
            yield HeldOutErrors(part.lead, part.valid, dates + part.lead, part.known, scaled, variance)

    span = None
    if isinstance(hindcast.patterns, np.ndarray) and leftover.any():
        span = scipy.linalg.orth(hindcast.patterns.T)
    statistics = learn(
        errors(), leftover[cells], noise, span, _periods(axis, len(variable.columns)), probed_cells(variable, hindcast)
    )
    first = _analysis_scale(model, cells, analysis, statistics.mode_scale[0])
    every = np.append(0, statistics.leads)
    verified = HeldOutFactors(
        every,
        np.vstack([np.ones(len(cells), np.float32), statistics.gain]),
        np.append(np.float32(1), statistics.leftover_scale),
        hindcast.problem.nearest_sampled,
        observation,
        statistics.seasons,
        _recent_errors(variable, statistics.far_share),
        statistics.skew,
    )
    verified = with_shape(verified, statistics, variable, hindcast)
    # A trend has an error of its own, and a forcing says where the level goes.
    if calibration.trend is None and not any(series.is_forcing for series in hindcast.problem.inputs):
        panel, run = hindcast.panel, hindcast.panel.runs[0]
        verified.wandering = learn_wandering(panel.anomalies[run][:, panel.sampled], panel.steps[run], int(every[-1]))
    calibration = replace(
        calibration, mode_scale=LeadTable(every, np.append(np.float32(first), statistics.mode_scale)), verified=verified
    )
    return replace(model, calibration=calibration, stack=stack)


def _finish_variable(
    trained: Trained, training: TrainingSet, groups: list[FittedGroup], variable: TrainingVariable, columns: slice
) -> tuple[VariableModel, list[dict[int, float]]]:
    """And the inputs' gains."""
    variable.trained, problem, (leftover, shrinkage) = trained, trained.problem, leftover_of(variable)
    if variable.tracker is not None:  # validating completes the trainers' own experts, of which these may be copies
        variable.tracker.experts = [trainer.expert for trainer in trained.trainers]
    model = VariableModel(
        variable.codec, Calibration(leftover, trend=_trend_error(training, variable, columns)), variable.tracker
    )
    if not variable.codec.columns:
        return replace(model, tracker=None), []
    rows = _FIELD_ROWS[1] if problem is None else rows_to_score(len(problem.panel.sampled))
    modes = hindcast_modes(training, groups, columns, rows, variable.codec.climate.is_pooled)
    in_paths = all(fitted.group.forecaster.resamples_history for fitted in groups)
    later = [HeldOut(g.later.rows, g.later.leads, g.later.mean[..., columns], None) for g in groups if g.later]
    model.calibration.correlation = _correlation(training, variable, columns, [modes, *later], shrinkage, in_paths)
    if problem is None:
        return model, []
    hindcast = FieldHindcast(variable, problem, modes)
    if problem.is_pooled:
        model = stack_and_calibrate_pooled(model, hindcast)
    else:
        analysis = _analysis_variance(training, groups, variable, columns)
        model = _stack_and_calibrate(model, variable, hindcast, analysis, training.axis)
    return replace(model, attribution=hindcast.attribution()), [one.input_gains for one in hindcast.validations]


def finish_variables(training: TrainingSet, groups: list[FittedGroup], progress: bool | None) -> list[VariableModel]:
    """Each is finished where its experts are, and without the other variables."""
    shared, calls = copy(training), []
    shared.variables, shared.outside = [], []
    for variable, columns in zip(training.variables, column_slices(training.codecs)):
        lean = replace(variable, trained=None, encoded=replace(variable.encoded, values=[]))
        calls.append(_finish_variable(variable.trained, shared, groups, lean, columns))
    models, gains = zip(*calls)
    for source, gain in (pair for of_variable in gains for of_expert in of_variable for pair in of_expert.items()):
        training.outside[source][0].gain += gain / len(models)
    return list(models)
