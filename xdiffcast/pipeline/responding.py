"""Between the inputs and one variable's response to them, in training and in a forecast."""

from dataclasses import dataclass

import numpy as np

from ..core.series import lagged_products
from ..core.types import Array
from ..experts.exogenous.features import KnownAtInits, Lags, Window
from ..experts.exogenous.fit import ResponseProblem
from ..experts.exogenous.forecaster import Response
from ..reading.record import Record
from ..transforms.codec import FieldCodec
from .exogenous import Known, OutsideInput, read_values
from .fitting.hindcast import leads_to_score
from .fitting.training import TrainingSet
from .fitting.variable import CellStage, TrainingVariable
from .tracking import Memory, Tracker

# Coefficients that change with the season need several examples of each.
_FEWEST_YEARS = 6
# A window takes up to this share of the record, and no longer than the ocean remembers.
_WINDOW_SHARE, _WINDOW_YEARS = 1 / 10, 4
# Past this lead a predictor has little to tell, and the response to a forcing has stopped changing.
_LONGEST_LEAD, _EVERY_LEAD_TO = 48, 10


def _channels(lags: Lags, outside_columns: int, values: Array) -> Array:
    """(step, channel, cell or 1)"""
    return values[:, None, outside_columns:] if lags.is_local else values[:, :outside_columns, None]


def _known_ahead(codec: FieldCodec, steps: Array, lead: int, drift: Array, cells: Array | slice) -> Array:
    """The climate now and at the valid time, and the drift that is expected then."""
    cycle = np.nan_to_num(codec.climate.coefficients[1:, cells] / codec.climate.unit)
    parts = [codec.climate.cycles(at)[:, 1:] @ cycle for at in (steps, steps + lead)]
    return np.stack([*parts, np.broadcast_to(drift, parts[0].shape), np.ones_like(parts[0])], axis=1)


def _on_track(training: TrainingSet, outside: OutsideInput, record: Record, cells: Array) -> Array:
    values = read_values(outside, record, cells)
    if len(values) not in (1, training.members):
        raise ValueError(
            f"{outside.codec.name!r} has {len(values)} members, and the record {training.members}. Select from them."
        )
    rows = np.minimum(np.searchsorted(record.steps, training.steps), len(record.steps) - 1)
    member = np.arange(len(rows)) // (len(rows) // training.members) % len(values)
    return np.where((record.steps[rows] == training.steps)[:, None], values[member, rows], np.nan)


def _windows(training: TrainingSet, codec: FieldCodec, stage: CellStage) -> list[Window]:
    found = []
    for source, (outside, record) in enumerate(training.outside):
        is_here = (
            outside.is_local
            and outside.codec.grid.orders.keys() == codec.grid.orders.keys()
            and outside.codec.grid.shape == codec.grid.shape
        )
        values = _on_track(training, outside, record, stage.sites.cells[: None if is_here else 0])
        columns = outside.codec.columns
        if columns:
            found.append((source, False, values[:, :columns, None]))
        if is_here:
            found.append((source, True, values[:, None, columns:]))
    channels, steps = sum(values.shape[1] for *_, values in found), len(stage.sites.panel.rows) / training.members
    longest = max(3, int(min(_WINDOW_SHARE * steps, max(_WINDOW_YEARS * (training.axis.steps_per_year or np.inf), 24))))
    windows = []
    for source, is_local, values in found:
        sums, pairs = (
            part.reshape(2, *values[:, :, :32].shape[1:]).sum(axis=2)
            for part in lagged_products(values[:, :, :32].reshape(len(values), -1), 1)
        )
        variance, covariance = sums / np.maximum(pairs, 1) + 1e-30
        memory, strength = np.clip(covariance / variance, 0, 0.999), np.sqrt(variance / variance.max())
        is_forcing = training.outside[source][0].role == "forcing"
        windows.append(Window(Lags.of(source, is_local, is_forcing, memory, strength, channels, longest), values))
    return windows


@dataclass
class ResponseStage:
    """A response that is yet to be weighed, and its held-out forecasts."""

    response: Response
    held_out: list[Array]
    """By lead: the plain and the informed forecast, and the share of the inputs that was lost; each (row, site)."""
    gains: dict[int, float]


def learn_response(
    training: TrainingSet, variable: TrainingVariable, rows: Array, nonlinear: bool
) -> ResponseStage | None:
    """``rows`` of the panel are those that the hindcast scores."""
    codec, stage, per_year = variable.codec, variable.stage, training.axis.steps_per_year or np.inf
    if stage is None or not (windows := _windows(training, codec, stage)):
        return None
    panel, cells = stage.sites.panel, stage.problem
    season = training.axis.season(panel.steps) if len(panel.rows) >= _FEWEST_YEARS * per_year else None

    def known(sites: Array, lead: int) -> Array:
        drift = cells.expected(slice(None), sites, lead)
        return _known_ahead(codec, panel.steps, lead, drift, stage.sites.cells[sites])

    is_forced = any(len(window.lags.ahead) > 1 for window in windows)
    problem = ResponseProblem(cells, windows, season, 1 / per_year, known if is_forced else None)
    leads = leads_to_score(cells.folds, _LONGEST_LEAD)
    penalty, gains = problem.judge(int(leads[-1]))
    # The first steps of a forcing act in ways that no interpolation between leads would get right.
    knots = np.union1d(leads, np.arange(1, min(_EVERY_LEAD_TO * is_forced, leads[-1]) + 1))
    by_lead, held_out = problem.fit(knots, penalty, rows, nonlinear)
    validated = np.searchsorted(knots, leads)
    sites, lags = np.arange(len(panel.sites)), [window.lags for window in windows]
    unweighed = leads, np.zeros((len(leads), 2), np.float32), np.ones((len(leads), len(sites)), np.float32)
    response = Response(lags, season is not None, 1 / per_year, stage.sites.site_of, knots, by_lead, *unweighed)
    setting = problem.setting(sites, rows)
    lost = [setting.lost(int(knots[i]), response.by_lags(by_lead[i].importance)) for i in validated]
    return ResponseStage(response, [np.vstack([held_out[i], part[None]]) for i, part in zip(validated, lost)], gains)


def respond(
    response: Response, codec: FieldCodec, tracker: Tracker, memory: Memory, known: Known, leads: Array, forecast: Array
) -> Array:
    """Add the response to the departures ``forecast`` (init, lead, cell), and return the factor for their variance."""
    past, steps, factor = tracker.past(memory), memory.steps, np.ones_like(forecast)
    previous = np.where(np.isnan(past.previous), past.now, past.previous)
    own = np.concatenate([past.now[:, None], previous[:, None], past.means], axis=1)
    # A cell that is missing at the init is taken to be where the modes put it.
    own = np.where(np.isnan(own), forecast[:, :1], own)
    first = int(steps[0]) - known.first - 2 * max(lags.span for lags in response.lags)
    needed = slice(max(first, 0), int(steps[-1] + leads[-1]) + 1 - known.first)
    windows = []
    for lags in response.lags:
        values = known.values[lags.source][needed]
        windows.append(
            Window(
                lags, _channels(lags, values.shape[1] - codec.grid.cells if lags.is_local else len(lags.memory), values)
            )
        )
    season = steps * response.season_step % 1 if response.seasonal else None
    setting = KnownAtInits(own, windows, steps - known.first - needed.start, season, response.season_step, slice(None))
    for index, lead in enumerate(leads.tolist()):
        if lead:
            drift = np.broadcast_to(tracker.moving_mean(memory, np.array([lead])), (len(steps), 1, codec.grid.cells))[
                :, 0
            ]
            ahead = _known_ahead(codec, steps, lead, drift, slice(None)) if response.is_forced else None
            change, factor[:, index] = response.improve(setting, lead, ahead, forecast[:, index])
            forecast[:, index] += change * codec.climate.varying
    return factor
