"""Past forecasts, each from a model that never saw its init."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .core.target import Target
from .core.types import Array, Steps, warn
from .pipeline.backtest import Backtested
from .pipeline.predicting.forecasting import predict
from .pipeline.predicting.inits import inits_among
from .pipeline.predicting.normals import within_years
from .pipeline.predicting.observations import encode_record
from .pipeline.predicting.request import Request, as_years
from .products.distribution import Members, Moments, Quantiles, seed_of
from .products.probability import Probability
from .products.terciles import Terciles
from .reading.calendars import format_stamp
from .reading.durations import target_on
from .reading.results import joined_runs
from .runtime import parallel
from .runtime.memory import require_room_for_result
from .runtime.progress import bar

Leads = Steps | Sequence[Steps] | None
Normal = xr.Dataset | xr.DataArray | tuple[int | str, int | str] | None
Level = float | Mapping[str, float] | None
_FEWER = "Ask for fewer inits=, leads= or members=, or backtest on record.chunk() to get a lazy result."


def _joined(results: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat(results, "init", data_vars="all", coords="minimal", compat="override", join="override")
    if "normal_period" in joined.attrs:
        joined.attrs["normal_period"] = ", ".join(dict.fromkeys(one.attrs["normal_period"] for one in results))
    # Zarr needs equal chunks.
    return joined.chunk(init=max(joined.chunks["init"])) if joined.chunks else joined


class Backtest:
    """The fits of :meth:`xdiffcast.Model.backtest`, whose calls are those of a model without the observations.

    By default an init has the normal of its own model's record. A pair of years is taken from the whole record.
    """

    def __init__(self, backtested: Backtested) -> None:
        self._backtested = backtested

    def _inits(self, inits: Any, target: Target) -> tuple[Array, Array]:
        """Give the inits' rows of the record, and each one's longest lead."""
        past = self._backtested
        first = past.folds[0].served.start
        record = past.record
        chosen = first + inits_among(record.rows(slice(first, None)), inits)
        max_leads = past.timeline.max_leads(target, record.steps[chosen])
        if inits is None:
            forced = past.is_forced(record.steps[chosen], max_leads)
            if forced.any():
                return chosen[forced], max_leads[forced]
        return chosen, max_leads

    def _run(self, request: Request, inits: Any, progress: bool | None) -> xr.Dataset:
        """Forecast each init with the fold that serves it, and join the results."""
        past = self._backtested
        results = []
        flattered = 0
        if past.runs is not None:
            runs = (Backtest(past.of_run(index)) for index in range(len(past.runs)))
            return joined_runs([run._run(request, inits, progress) for run in runs], past.runs)
        record = past.record
        chosen, max_leads = self._inits(inits, request.target)
        years = as_years(request.normal)
        normal = years and record.rows(within_years(past.timeline, record.steps, years))
        with parallel.working(), bar(len(past.folds), "forecasting", progress) as meter:
            for fold in past.folds:
                served = (chosen >= fold.served.start) & (chosen < fold.served.stop)
                rows = chosen[served]
                if rows.size:
                    flattered += int((record.steps[rows] + max_leads[served] >= fold.seen_from).sum())
                    origin = int(record.axis.locate(fold.model.period[:1])[0][0])
                    observed = record.rows(fold.observed).counted_from(origin)
                    outside = past.given.counted_from(origin)
                    if normal:
                        request = replace(request, normal=normal.counted_from(origin))
                    encoded = encode_record(fold.model, observed, rows - fold.observed.start, outside)
                    results.append(predict(encoded, request, False))
                    if not results[-1].chunks:  # twice, since joining them makes a copy
                        per_init = sum(values[0].nbytes for values in results[-1].values())
                        require_room_for_result(2 * len(chosen) * per_init, _FEWER)
                meter.update()
        if flattered:
            warn(
                f"From {flattered} inits the longest lead reaches past the gap, into steps that their model was fitted "
                f"on. Backtest again with gap={max_leads.max()}."
            )
        return _joined(results)

    def forecast(
        self,
        *,
        leads: Leads = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Give the past means and standard deviations, each from the model that serves its init.

        Parameters
        ----------
        inits : time labels, slice or "last", optional
            By default, every time of the record that the fits serve.
        leads, window, how, season, regions, anomaly, normal, progress
            As for :meth:`xdiffcast.Model.forecast`.

        Returns
        -------
        Dataset
            As from :meth:`xdiffcast.Model.forecast`.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.forecast(leads=[1, 2]).x_std.shape
        (100, 2)
        """
        target = target_on(self._backtested.record.axis, leads, window, how, season, anomaly)
        return self._run(Request(Moments(), target, regions, normal), inits, progress)

    def ensemble(
        self,
        *,
        leads: Leads = None,
        members: int,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Give the past members, each from the model that serves its init.

        Parameters
        ----------
        inits : time labels, slice or "last", optional
            By default, every time of the record that the fits serve.
        members, seed
            As for :meth:`xdiffcast.Model.ensemble`.
        leads, window, how, season, regions, anomaly, normal, progress
            As for :meth:`xdiffcast.Model.ensemble`.

        Returns
        -------
        Dataset
            As from :meth:`xdiffcast.Model.ensemble`.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.ensemble(leads=[1], members=5).x.shape
        (100, 1, 5)
        """
        target = target_on(self._backtested.record.axis, leads, window, how, season, anomaly)
        return self._run(Request(Members(members), target, regions, normal, seed_of(seed)), inits, progress)

    def quantiles(
        self,
        *,
        leads: Leads = None,
        q: float | Sequence[float],
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Give the past quantiles, each from the model that serves its init.

        Parameters
        ----------
        inits : time labels, slice or "last", optional
            By default, every time of the record that the fits serve.
        q
            As for :meth:`xdiffcast.Model.quantiles`.
        leads, window, how, season, regions, anomaly, normal, progress
            As for :meth:`xdiffcast.Model.quantiles`.

        Returns
        -------
        Dataset
            As from :meth:`xdiffcast.Model.quantiles`.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.quantiles(leads=[1], q=[0.1, 0.9]).x.shape
        (100, 1, 2)
        """
        target = target_on(self._backtested.record.axis, leads, window, how, season, anomaly)
        return self._run(Request(Quantiles(q), target, regions, normal), inits, progress)

    def probability(
        self,
        *,
        leads: Leads = None,
        above: Any = None,
        below: Any = None,
        above_quantile: Level = None,
        below_quantile: Level = None,
        spell: int | None = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Give the past probabilities of an event, each from the model that serves its init.

        Parameters
        ----------
        inits : time labels, slice or "last", optional
            By default, every time of the record that the fits serve.
        above, below, above_quantile, below_quantile, spell
            As for :meth:`xdiffcast.Model.probability`.
        leads, window, how, season, regions, anomaly, normal, progress
            As for :meth:`xdiffcast.Model.probability`.

        Returns
        -------
        Dataset
            As from :meth:`xdiffcast.Model.probability`.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.probability(leads=[1], above=0).x.shape
        (100, 1)
        """
        target = target_on(self._backtested.record.axis, leads, window, how, season, anomaly, spell)
        product = Probability(above, below, above_quantile, below_quantile)
        return self._run(Request(product, target, regions, normal), inits, progress)

    def terciles(
        self,
        *,
        leads: Leads = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Give the past chances of being below, near and above normal, each from the model that serves its init.

        Parameters
        ----------
        inits : time labels, slice or "last", optional
            By default, every time of the record that the fits serve.
        leads, window, how, season, regions, anomaly, normal, progress
            As for :meth:`xdiffcast.Model.terciles`.

        Returns
        -------
        Dataset
            As from :meth:`xdiffcast.Model.terciles`.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.terciles(leads=[1]).x.shape
        (100, 1, 3)
        """
        target = target_on(self._backtested.record.axis, leads, window, how, season, anomaly)
        return self._run(Request(Terciles(), target, regions, normal), inits, progress)

    def __repr__(self) -> str:
        past = self._backtested
        first, last = map(format_stamp, past.record.stamps[np.array([past.folds[0].served.start, -1])])
        method = past.folds[0].model.recipe.method
        return f"<xdiffcast.Backtest: {len(past.folds)} fits of {method}, for inits from {first} to {last}>"
