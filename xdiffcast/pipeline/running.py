"""A forecast that is kept up to date one observation at a time."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.series import Track
from ..core.types import Array, Steps
from ..experts.history import History
from ..reading.durations import target_on
from ..reading.stamps import Times
from ..runtime import parallel
from .predicting.forecasting import predict
from .predicting.inits import choose_inits
from .predicting.observations import (
    EncodedBlock,
    EncodedObservations,
    Piece,
    assemble,
    encode_observations,
    encode_record,
    encode_variable,
    read_for,
)
from .predicting.outside import OutsideValues, RawInputs, read_given
from .predicting.request import Product, Request
from .state import ModelState


class _Latest(NamedTuple):
    """All that an update changes. It is replaced in one assignment, so an interrupted update changes nothing."""

    track: Track
    states: list[Array]
    histories: list[History | None]
    outside: OutsideValues
    times: Times


class RunningForecast:
    """The state of a model at its latest observation. Made by :meth:`xdiffcast.Model.start`."""

    def __init__(self, model: ModelState, obs: Any, product: Product, raw: RawInputs) -> None:
        record = None if obs is None else read_for(model, obs)
        with parallel.working():
            outside = OutsideValues.remembered(model).given(read_given(model, obs, raw), False)
            model = outside.model
            if record is None:
                observed = encode_observations(model, None, None)
            else:
                observed = encode_record(
                    model, record, np.array([len(record.steps) - 1]), read_given(model, None, RawInputs())
                )
            known = [
                observed.track(slice(0, 1)),
                *(observed.history_at(i, observed.steps) for i in range(len(model.variables))),
            ]
            if observed.lazy:
                known = parallel.read(parallel.together(*known))
            track = known[0]
            last = np.array([len(known[0]) - 1])
            states = [group.forecaster.states(track.columns(group.columns), last) for group in model.groups]
        self._model = model
        self._product = product
        self._latest = _Latest(track, states, known[1:], outside, observed.times)

    def update(
        self, obs: xr.Dataset | xr.DataArray, *, predictors: Any = None, forcing: Any = None, guidance: Any = None
    ) -> "RunningForecast":
        """Take in one or more later observations. An update that fails or is interrupted changes nothing.

        Parameters
        ----------
        obs : Dataset or DataArray
            Later than the last observation. Steps that are skipped are a gap.
        predictors, forcing, guidance : optional
            They are remembered, and replace what was known from their first step on.

        Returns
        -------
        RunningForecast
            This same object.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> running = train.baseline.msm().start()
        >>> running.update(test.isel(time=0)) is running
        True
        """
        model = self._model
        latest = self._latest
        known = self._latest.track
        record = read_for(model, obs)
        stop = known.start + len(known)
        if record.steps[0] < stop:
            raise ValueError(
                f"The observation at {record.stamps[0]} is not later than the last one, at {latest.times.stamps[0]}. "
                "To revise the past, begin again with model.start(obs)."
            )
        with parallel.working(1):
            given = read_given(model, obs, RawInputs(predictors, forcing, guidance))
            outside = latest.outside.given(given, False, record.steps[-1])
            encoded = [
                encode_variable(outside.model, i, record, history, lazy=False)
                for i, history in enumerate(latest.histories)
            ]
            pieces = [Piece(np.arange(known.start, stop), slice(None), known.values, points=known.points)]
            pieces += [part.piece for variable in encoded for part in variable.parts]
            end = int(record.steps[-1]) + 1
            track = assemble(end - len(known), end, model.columns, model.axis, *pieces)
            states = [
                group.forecaster.advance(state.copy(), track.columns(group.columns), end - stop)
                for group, state in zip(model.groups, latest.states)
            ]
        histories = [variable.after for variable in encoded]
        self._latest = _Latest(track, states, histories, outside.since(end), record.times.rows(slice(-1, None)))
        return self

    def forecast(
        self,
        *,
        leads: Any = None,
        window: Steps = 1,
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
        """Forecast the mean and the standard deviation from the latest observation.

        Parameters
        ----------
        leads, window, how, season, regions, anomaly, normal, inits
            As for :meth:`xdiffcast.Model.forecast`.
        predictors, forcing, guidance : optional
            They serve this call only.

        Returns
        -------
        Dataset
            ``v`` and ``v_std`` for each variable, with one init.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> running = train.baseline.msm().start()
        >>> running.forecast(leads=2).x.shape
        (1, 3)
        """
        model = self._model
        latest = self._latest
        request = Request(self._product, target_on(model.axis, leads, window, how, season, anomaly), regions, normal)
        choose_inits(latest.times, inits, model.axis)
        track = latest.track
        steps = track.start + np.arange(len(track))
        with parallel.working(1):
            given = read_given(model, None, RawInputs(predictors, forcing, guidance))
            outside = latest.outside.given(given, False, steps[-1])
            observed = EncodedObservations(
                outside.model,
                latest.times,
                steps[-1:],
                [EncodedBlock(steps, Piece(steps, slice(None), track.values, points=track.points))],
                outside,
                histories=latest.histories,
                states=latest.states,
            )
            return predict(observed, request, False)
