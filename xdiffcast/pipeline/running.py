"""A forecast that is kept up to date one observation at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.series import Track
from ..core.types import Array
from ..experts.history import History
from ..reading.stamps import Times
from ..runtime import parallel
from .predicting.decoding import decoders_of, require_room
from .predicting.forecasting import gather
from .predicting.inits import choose_inits
from .predicting.labels import as_forecast
from .predicting.observations import (
    Piece,
    assemble,
    encode_observations,
    encode_record,
    encode_variable,
    read_for,
)
from .predicting.outside import Offered, OutsideValues, read_given
from .predicting.predictions import with_draws
from .predicting.product import Product
from .predicting.question import Context, Question
from .state import ModelState


class _Latest(NamedTuple):
    """All that an update changes. It is replaced in one assignment, so an interrupted update changes nothing."""

    track: Track
    states: list[Array]
    memories: list[History | None]
    outside: OutsideValues
    times: Times


class RunningForecast:
    """The state of a model at its latest observation. Made by :meth:`xdiffcast.Model.start`."""

    def __init__(self, model: ModelState, obs: Any, product: Product, offered: Offered) -> None:
        record = None if obs is None else read_for(model, obs)
        with parallel.working():
            if record is None:
                observed = encode_observations(model, None, None)
            else:
                observed = encode_record(
                    model, record, np.array([len(record.steps) - 1]), read_given(model, None, Offered())
                )
            known = [
                observed.track(slice(0, 1)),
                *(observed.memory(i, observed.steps) for i in range(len(model.variables))),
            ]
            if observed.lazy:
                known = parallel.read(parallel.together(*known))
            track, last = known[0], np.array([len(known[0]) - 1])
            states = [group.forecaster.states(track.columns(group.columns), last) for group in model.groups]
            outside = observed.outside.given(read_given(model, obs, offered), False)
        self._model, self._product = model, product
        self._latest = _Latest(track, states, known[1:], outside, observed.times)

    def update(
        self, obs: xr.Dataset | xr.DataArray, *, predictors: Any = None, forcing: Any = None, guidance: Any = None
    ) -> "RunningForecast":
        """Assimilate one or more later observations, and return this object. Skipped steps are a gap.

        Predictors, forcing and guidance are remembered, and replace what was known from their first step on. An update
        that fails or is interrupted changes nothing.
        """
        model, latest, known = self._model, self._latest, self._latest.track
        record, stop = read_for(model, obs), known.start + len(known)
        if record.steps[0] < stop:
            raise ValueError(
                f"The observation at {record.stamps[0]} is not later than the last one, at {latest.times.stamps[0]}. "
                "To revise the past, begin again with model.start(obs)."
            )
        with parallel.working(1):
            given = read_given(model, obs, Offered(predictors, forcing, guidance))
            outside = latest.outside.given(given, False, record.steps[-1])
            encoded = [
                encode_variable(model, i, record, memory, lazy=False) for i, memory in enumerate(latest.memories)
            ]
            pieces = [Piece(np.arange(known.start, stop), slice(None), known.values, points=known.points)]
            pieces += [part.piece for variable in encoded for part in variable.parts]
            end = int(record.steps[-1]) + 1
            track = assemble(end - len(known), end, model.columns, model.axis, *pieces)
            states = [
                group.forecaster.advance(state.copy(), track.columns(group.columns), end - stop)
                for group, state in zip(model.groups, latest.states)
            ]
        memories = [variable.after for variable in encoded]
        self._latest = _Latest(track, states, memories, outside.since(end), record.times.rows(slice(-1, None)))
        return self

    def forecast(
        self,
        *,
        leads: Any = None,
        window: int = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Any = None,
        inits: Any = None,
        predictors: Any = None,
        forcing: Any = None,
        guidance: Any = None,
    ) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.forecast`, from the latest observation. Inputs given here serve this call only."""
        model, latest = self._model, self._latest
        question = Question.of(leads, window, how, season, regions, anomaly, normal)
        choose_inits(latest.times, inits, model.axis)
        steps = np.array([latest.track.start + len(latest.track) - 1])
        request = Context(question, model, latest.times, steps).request(lambda _: self._product)
        ((_, target),), labelling = model.timeline.windows(request.target, steps), decoders_of(model, request)
        request = with_draws(replace(request, target=target), model)
        decoders = [replace(decoder, request=request) for decoder in labelling]
        require_room(decoders, 1)
        with parallel.working(1):
            given = read_given(model, None, Offered(predictors, forcing, guidance))
            outside = latest.outside.given(given, False, steps[0])
            outside.require_forcing(latest.times, steps, np.array([target.reach]))
            known = outside.at(steps, request.target.reach, False)
            parts = [request.from_states(group, state, steps) for group, state in zip(model.groups, latest.states)]
            modes = gather([group.columns for group in model.groups], 1, request, *parts)
            everything = slice(0, 1), slice(0, len(request.target.leads))
            outputs = [decoder.empty(1, len(request.target.leads)) for decoder in decoders]
            for decoder, arrays, memory in zip(decoders, outputs, latest.memories):
                decoder.decode(arrays, modes, memory, known, steps, *everything)
        return as_forecast(model, labelling, outputs, latest.times, steps)
