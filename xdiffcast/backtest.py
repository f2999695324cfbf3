"""Past forecasts, each from a model that never saw its init."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from . import calls
from .core.target import Target
from .core.types import warn
from .pipeline.backtest import Backtested
from .pipeline.predicting.inits import choose_inits
from .pipeline.predicting.observations import encode_record
from .reading.calendars import format_stamp
from .runtime import parallel
from .runtime.memory import require_room_for_result
from .runtime.progress import bar

Leads = int | Sequence[int]
_FEWER = "Ask for fewer inits=, leads= or members=, or backtest on record.chunk() to get a lazy result."


class Backtest:
    """Made by :meth:`xdiffcast.Model.backtest`. Its calls are those of a model, without the observations."""

    def __init__(self, backtested: Backtested) -> None:
        self._backtested = backtested

    def _run(self, call: calls.Call, inits: Any, progress: bool | None) -> xr.Dataset:
        past, results, flattered = self._backtested, [], 0
        first, record = past.folds[0].served.start, past.record
        chosen = first + choose_inits(record.times.rows(slice(first, None)), inits, record.axis)
        if inits is None and (forced := past.is_forced(record.steps[chosen], call.target.reach)).any():
            chosen = chosen[forced]
        with parallel.working(), bar(len(past.folds), "forecasting", progress) as meter:
            for fold in past.folds:
                if (rows := chosen[(chosen >= fold.served.start) & (chosen < fold.served.stop)]).size:
                    flattered += int((record.steps[rows] + call.target.reach >= fold.seen_from).sum())
                    origin = int(record.axis.locate(fold.model.period[:1])[0][0])
                    observed = record.rows(fold.observed).counted_from(origin)
                    outside = past.given.counted_from(origin)
                    results.append(
                        call.run(encode_record(fold.model, observed, rows - fold.observed.start, outside), False)
                    )
                    if not results[-1].chunks:  # twice, since joining them makes a copy
                        per_init = sum(values[0].nbytes for values in results[-1].values())
                        require_room_for_result(2 * len(chosen) * per_init, _FEWER)
                meter.update()
        if flattered:
            warn(
                f"From {flattered} inits the longest lead reaches past the gap, into steps that their model was fitted "
                f"on. Backtest again with gap={call.target.reach}."
            )
        joined = xr.concat(results, "init", data_vars="all", coords="minimal", compat="override", join="override")
        # Zarr needs equal chunks.
        return joined.chunk(init=max(joined.chunks["init"])) if joined.chunks else joined

    def forecast(self, *, leads: Leads, window: int = 1, inits: Any = None, progress: bool | None = None) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.forecast`."""
        return self._run(calls.moments(Target.of(leads, window)), inits, progress)

    def ensemble(
        self,
        *,
        leads: Leads,
        members: int,
        window: int = 1,
        inits: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.ensemble`."""
        return self._run(calls.ensemble(Target.of(leads, window), members, seed), inits, progress)

    def quantiles(
        self,
        *,
        leads: Leads,
        q: float | Sequence[float],
        window: int = 1,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.quantiles`."""
        return self._run(calls.quantiles(Target.of(leads, window), q), inits, progress)

    def probability(
        self,
        *,
        leads: Leads,
        above: Any = None,
        below: Any = None,
        window: int = 1,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.probability`."""
        return self._run(calls.probability(Target.of(leads, window), above, below), inits, progress)

    def terciles(
        self, *, leads: Leads, normal: Any = None, window: int = 1, inits: Any = None, progress: bool | None = None
    ) -> xr.Dataset:
        """As :meth:`xdiffcast.Model.terciles`. By default an init has the edges of its own model's record."""
        return self._run(calls.terciles(Target.of(leads, window), normal), inits, progress)

    def __repr__(self) -> str:
        past = self._backtested
        first, last = map(format_stamp, past.record.stamps[np.array([past.folds[0].served.start, -1])])
        method = past.folds[0].model.recipe.method
        return f"<xdiffcast.Backtest: {len(past.folds)} fits of {method}, for inits from {first} to {last}>"
