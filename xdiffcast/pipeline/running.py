"""A forecast that is kept up to date one observation at a time."""

from typing import Any

import numpy as np
import xarray as xr

from ..reading.record import read_observations
from ..runtime import parallel
from .labels import as_forecast, read_leads, warn_of_unseen_seasons
from .observations import Piece, assemble, encode_observations, encode_record
from .prediction import Request, decoders_of, gather, no_modes
from .state import ModelState


class RunningForecast:
    """The state of a model at its latest observation. Made by :meth:`xdiffcast.Model.start`."""

    def __init__(self, model: ModelState, obs: Any) -> None:
        latest = None if obs is None else read_observations(obs, model.layout, model.axis).stamps[-1:]
        observed = encode_observations(model, obs, latest)
        track = observed.track(slice(0, 1))
        self._model, self._stamp = model, observed.stamps
        self._track = parallel.read(track) if observed.lazy else track
        last = np.array([len(self._track) - 1])
        self._states = [g.forecaster.states(self._track.columns(g.columns), last) for g in model.groups]

    def update(self, obs: xr.Dataset | xr.DataArray) -> "RunningForecast":
        """Assimilate one or more later observations, and return this object. Skipped steps are a gap."""
        model, known = self._model, self._track
        record, stop = read_observations(obs, model.layout, model.axis), known.start + len(known)
        if record.steps[0] < stop:
            raise ValueError(
                f"The observation at {record.stamps[0]} is not later than the last one, at {self._stamp[0]}. "
                "To revise the past, begin again with model.start(obs)."
            )
        pieces = [[Piece(np.arange(known.start, stop), slice(None), known.values)]]
        pieces += [part for _, _, part in encode_record(model, record, lazy=False)]
        track = assemble(pieces, known.start, int(record.steps[-1]) + 1, model.columns, model.axis)
        with parallel.working():
            self._states = [
                group.forecaster.advance(state, track.columns(group.columns), len(track) - len(known))
                for group, state in zip(model.groups, self._states)
            ]
        self._track, self._stamp = track.rows(len(track) - len(known), len(track)), record.stamps[-1:]
        return self

    def forecast(self, *, leads: Any) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.forecast`, from the latest observation."""
        model, request = self._model, Request(read_leads(leads))
        steps = np.array([self._track.start + len(self._track) - 1])
        warn_of_unseen_seasons(model, steps, request.leads)
        with parallel.working():
            parts = [request.from_states(group, state, steps) for group, state in zip(model.groups, self._states)]
            results = gather([group.columns for group in model.groups], *parts) if parts else no_modes(1, request)
            everything = slice(0, 1), slice(0, len(request.leads))
            arrays = {p.variable.name: p.decode(results, steps, *everything) for p in decoders_of(model, request)}
        return as_forecast(model, arrays, self._stamp, request.leads)
