"""The fitted model that users hold."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from .backtest import Backtest, Leads, Level, Normal
from .core.checks import whole_number
from .core.types import Steps
from .methods.planning import plan_again, plan_of
from .pipeline.backtest import backtest
from .pipeline.fitting.driver import refit
from .pipeline.fitting.transfer import transfer
from .pipeline.predicting.forecasting import predict, prepare
from .pipeline.predicting.labels import warn_of_hindsight
from .pipeline.predicting.observations import EncodedObservations, encode_observations
from .pipeline.predicting.outside import RawInputs
from .pipeline.predicting.request import Request, Shape
from .pipeline.running import RunningForecast
from .pipeline.runs import each_run
from .pipeline.state import ModelState
from .products import display, summary
from .products.analogues import analogues
from .products.density import density, find_mode
from .products.distribution import Members, Moments, Quantiles, seed_of
from .products.explanation import explain
from .products.flow import flow
from .products.inspection import diffusion_basis, dynamics, project
from .products.patterns import patterns
from .products.probability import Probability
from .products.terciles import Terciles
from .reading.durations import target_on
from .reading.layout import without_dangling
from .reading.stamps import find_time
from .reading.unwrapping import as_dataset
from .runtime import parallel
from .storage import files

Data = xr.Dataset | xr.DataArray
Threshold = float | xr.DataArray | Mapping[str, float | xr.DataArray] | None
Inputs = Data | str | Sequence[Data | str] | None
Guidance = Data | Sequence[Data] | None
Function = Callable[..., Any] | None


class Model:
    """A fitted forecaster: from ``ds.diffcast.fit()``, from a ``ds.baseline`` method, or from :func:`load`.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> model = run.diffcast.fit(method="landmark")
    >>> dict(model.forecast(leads=3).x.sizes)
    {'init': 1, 'lead': 4}
    """

    def __init__(self, state: ModelState) -> None:
        self._state = state

    def _observe(self, obs: Data | None, inits: Any, outside: RawInputs, request: Request) -> EncodedObservations:
        observed = encode_observations(self._state, obs, inits, outside)
        if request.initial_density is None:
            warn_of_hindsight(self._state, observed.steps, request.target)
        return observed

    def _run(
        self, request: Request, obs: Data | None, inits: Any, outside: RawInputs, progress: bool | None
    ) -> xr.Dataset:
        def forecast(run: Data | None, inputs: RawInputs) -> xr.Dataset:
            return predict(self._observe(run, inits, inputs, request), request, progress)

        with parallel.working():
            return each_run(forecast, obs, outside)

    def forecast(
        self,
        obs: Data | None = None,
        *,
        leads: Leads = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        log_likelihood: Function = None,
        initial_density: Function = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast the mean and the standard deviation of the truth at each lead.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            Observations on the model's grid and step. No forecast uses one later than its init. If they
            follow on from the training record, its end is their history. Chunked observations give a lazy
            result. By default the forecast starts from the end of the training record. Each ``member`` of a model's
            ensemble is forecast by itself, along that dim, or along ``run`` in :meth:`ensemble`.
        leads : int or sequence of int
            Steps 0 to ``leads``, or the steps listed, in ascending order. These and ``window`` may be durations, so
            that weeks 3 and 4 are ``leads=["15D"], window="14D"``.
        window : int, optional
            Combine this many steps: lead l is then of steps l to l + ``window`` - 1.
        how : {"mean", "sum", "max", "min"}, optional
            How they are combined. The sum of a rate is a total: mm/day gives mm, by each step's true length.
        season : str, optional
            In place of ``leads`` and ``window``: the next such season that begins after each init, as in ``"DJF"``,
            ``"Jun-Sep"`` or ``"March"``. ``lead`` then has the one value 1, and ``valid_time`` is its first step.
        regions : DataArray, optional
            On the grid: labels, or booleans or fractions along ``region``. That dim takes the place of the grid. Area
            means are taken first, over the cells that have values, and then ``how``.
        anomaly : bool, optional
            Subtract the normal of the same quantity, which the result keeps as ``v_climatology``.
        normal : pair of years, Dataset or DataArray, optional
            The years of the training record that are normal, as in ``("1991", "2020")``, or another record. By default,
            all of the training record. The result's ``normal_period`` says which period it was.
        inits : time labels, slice or "last", optional
            The times of ``obs`` to forecast from. By default, all of them.
        predictors, forcing : optional
            For a model that was fitted with them, in the same forms. They are matched by time, and may run past the
            observations; what the model was fitted with is their history. A predictor that is missing at an init gives
            a warning and a wider spread. Forcing must reach the last valid time. It may have members, whose spread then
            reaches every product, or be an archive of forecasts, of which each init uses the newest issue that it
            could have known. In a list, what was observed counts up to each init, and the issue after it.
        guidance : Dataset, DataArray or a list of those, optional
            For a model that was fitted with it: newer issues of the same systems. An init without any gets a warning
            and a wider spread.
        log_likelihood : callable, optional
            For ``"exact"`` and ``"landmark"`` models: ``f(observed, state)`` in place of the Gaussian. The
            arguments broadcast against each other, and their last axis holds a mode's value as in :meth:`density`
            (real, then imaginary part; all modes in turn if they are joint). Sum over that axis.
        initial_density : callable, optional
            For the same models: ``f(state)``, up to a constant, to start from in place of the filter.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Dataset
            ``v`` and ``v_std`` for each variable, with dims ``(init, lead, *grid)``.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> list(model.forecast(leads=[1, 5]))
        ['x', 'x_std', 'y', 'y_std']
        """
        target = target_on(self._state.axis, leads, window, how, season, anomaly)
        request = Request(Moments(), target, regions, normal, 0, log_likelihood, initial_density)
        return self._run(request, obs, inits, RawInputs(predictors, forcing, guidance), progress)

    def ensemble(
        self,
        obs: Data | None = None,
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
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        seed: int | None = None,
        log_likelihood: Function = None,
        initial_density: Function = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Draw members of the forecast.

        Each member is one coherent path in lead, and keeps the skewness or the several peaks of the forecast
        distribution.

        Parameters
        ----------
        members : int
            How many to draw.
        seed : int, optional
            Fixes the draws.
        obs, leads, window, how, season, regions, anomaly, normal, inits
            As for :meth:`forecast`.
        predictors, forcing, guidance, log_likelihood, initial_density, progress
            As for :meth:`forecast`.

        Returns
        -------
        Dataset
            Each variable, with dims ``(init, lead, member, *grid)``.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> model.ensemble(leads=3, members=10, seed=0).x.shape
        (1, 4, 10)
        """
        target = target_on(self._state.axis, leads, window, how, season, anomaly)
        request = Request(Members(members), target, regions, normal, seed_of(seed), log_likelihood, initial_density)
        return self._run(request, obs, inits, RawInputs(predictors, forcing, guidance), progress)

    def quantiles(
        self,
        obs: Data | None = None,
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
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast quantiles.

        They are of the same distribution as the moments and the members, and keep its skewness and its limits.

        Parameters
        ----------
        q : float or sequence of float
            The levels, strictly between 0 and 1.
        obs, leads, window, how, season, regions, anomaly, normal, inits
            As for :meth:`forecast`.
        predictors, forcing, guidance, progress
            As for :meth:`forecast`.

        Returns
        -------
        Dataset
            Each variable, with dims ``(init, lead, quantile, *grid)``.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> low, high = model.quantiles(leads=[5], q=[0.1, 0.9]).x.squeeze()
        >>> bool(low < high)
        True
        """
        target = target_on(self._state.axis, leads, window, how, season, anomaly)
        request = Request(Quantiles(q), target, regions, normal)
        return self._run(request, obs, inits, RawInputs(predictors, forcing, guidance), progress)

    def probability(
        self,
        obs: Data | None = None,
        *,
        leads: Leads = None,
        above: Threshold = None,
        below: Threshold = None,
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
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast the chance of passing a threshold, or of lying between two.

        Parameters
        ----------
        above, below : float, DataArray or mapping, optional
            The event is ``v > above``, ``v <= below``, or both. A DataArray may have any of the result's dims, or a new
            one. A mapping is by variable, and leaves out those that it does not name.
        above_quantile, below_quantile : float or mapping, optional
            Take the threshold from the normal of the same quantity, place and time of year.
        spell : int, optional
            The event is that so many steps in a row within the window are past the threshold, each past its own
            quantile.
        obs, leads, window, how, season, regions, anomaly, normal, inits
            As for :meth:`forecast`.
        predictors, forcing, guidance, progress
            As for :meth:`forecast`.

        Returns
        -------
        Dataset
            Each variable's probability by ``(init, lead, *grid)``, with the thresholds as ``v_above`` and ``v_below``.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> model.probability(leads=[1], above=10).x.item()
        0.0
        """
        target = target_on(self._state.axis, leads, window, how, season, anomaly, spell)
        request = Request(Probability(above, below, above_quantile, below_quantile), target, regions, normal)
        return self._run(request, obs, inits, RawInputs(predictors, forcing, guidance), progress)

    def terciles(
        self,
        obs: Data | None = None,
        *,
        leads: Leads = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Normal = None,
        inits: Any = None,
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast the chances of being below, near and above normal.

        The edges are the terciles of the same quantity, place and season in the training record, or in ``normal``. The
        season is the same month, or within seven days at the same time of day. A value equal to an edge is in the lower
        category.

        Parameters
        ----------
        obs, leads, window, how, season, regions, anomaly, normal, inits
            As for :meth:`forecast`.
        predictors, forcing, guidance, progress
            As for :meth:`forecast`.

        Returns
        -------
        Dataset
            ``v`` by ``(init, lead, category, *grid)``; ``v_edges``; ``v_normal``, each category's share of the normal
            record; ``v_no_skill``, the chances that the model would give without observations; and ``v_tied``, true
            where equal values, as in a dry season, make those shares other than thirds.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> float(model.terciles(leads=[1], window=3).x.sum().round(6))
        1.0
        """
        target = target_on(self._state.axis, leads, window, how, season, anomaly)
        request = Request(Terciles(), target, regions, normal)
        return self._run(request, obs, inits, RawInputs(predictors, forcing, guidance), progress)

    def backtest(
        self,
        record: Data,
        *,
        start: Any = None,
        every: Steps | None = None,
        folds: int | None = None,
        gap: Steps | None = None,
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        progress: bool | None = None,
    ) -> Backtest:
        """Fit this model's recipe again, all of it, so as to forecast the past without having seen it.

        Parameters
        ----------
        record : Dataset or DataArray
            On the model's grid and step.
        start, every : time label and int, optional
            Roll forward: serve the inits from ``start`` on, fitting again every ``every`` steps on all before.
        folds : int, optional
            Or serve every init, leaving out each of this many blocks in turn. The models then know the later
            climate, which flatters them on a record that drifts.
        gap : int, optional
            With ``folds``: the steps after each block that are left out too, which should cover the longest lead.
            By default 12 or the horizon, and at most an eighth of the record.
        predictors, forcing, guidance : optional
            Those that the model was fitted with, unless they are variables of the record. With
            ``forcing=[observed, archive]`` the fits learn from the first, and the forecasts use what had been issued.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Backtest
            The fits, which give every product for the inits that they never saw.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> past = run.baseline.msm().backtest(run, start=30.0, every=50)
        >>> past.forecast(leads=[1]).sizes["init"]
        100
        """
        with parallel.working():
            past = backtest(
                self._state,
                plan_again(self._state),
                record,
                start=start,
                every=every,
                folds=folds,
                gap=gap,
                raw=RawInputs(predictors, forcing, guidance),
                progress=progress,
            )
        return Backtest(past)

    def refit(
        self,
        record: Data,
        *,
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Guidance = None,
        progress: bool | None = None,
    ) -> "Model":
        """Fit the same variables with the same options to a longer or a revised record.

        Parameters
        ----------
        record : Dataset or DataArray
            The new training record.
        predictors, forcing, guidance : optional
            Those that the model was fitted with, unless they are variables of the record.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> train.baseline.msm().refit(run).summary().training_steps
        400
        """
        given = dict(predictors=predictors, forcing=forcing, guidance=guidance)
        return Model(refit(self._state, plan_again(self._state), record, progress, **given))

    def transfer(self, obs: Data, *, progress: bool | None = None) -> "Model":
        """Use this model's modes and their dynamics on another record, such as observations after a model run.

        The climatology, scale, normal, regressions of the cells and calibration are learnt from that record.

        Parameters
        ----------
        obs : Dataset or DataArray
            The same variables at the same step. It may be short, and in other units. Its grid may differ if both
            have a latitude and a longitude, and it covers at least half of this model's cells.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        Model
            On the grid of ``obs``. Its ``refit`` and ``backtest`` keep the dynamics too.

        Examples
        --------
        >>> import xdiffcast
        >>> run, observed = xdiffcast.circle(steps=400, seed=0), 10 + 2 * xdiffcast.circle(steps=100, seed=1)
        >>> model = run.baseline.msm().transfer(observed)
        >>> bool(abs(model.forecast(leads=[500]).x - observed.x.mean()) < 0.01)
        True
        """
        return Model(transfer(self._state, plan_of(self._state.recipe), obs, progress))

    def explain(self, *, leads: Leads = None) -> xr.Dataset:
        """Say which expert and which input mattered, in held-out forecasts of the training record.

        Parameters
        ----------
        leads : int or sequence of int, optional
            As for :meth:`forecast`, but from 1 up. By default those that were validated; later ones are NaN.

        Returns
        -------
        Dataset
            By lead, ``v_skill``: the share of the climatology's RMSE that the model removed.
            By ``expert`` too: ``v_expert_gain_alone``, the share that one removes by itself; ``v_expert_gain_last``,
            the share of the others' RMSE that it removes; and ``v_expert_weight``.
            By ``input``: ``v_input_gain_alone`` and ``v_input_gain_last``, the same for each predictor and forcing, in
            a linear regression beside each cell's own past. For an input ``p`` that is a field, ``v_pattern_p`` is
            its anomaly at the init that goes with a rise of one deviation in what it adds.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> bool(run.baseline.linear().explain(leads=[1]).x_skill > 0.5)
        True
        """
        return explain(self._state, leads)

    def analogues(
        self,
        obs: Data | None = None,
        *,
        n: int = 5,
        init: Any = "last",
        leads: Leads = None,
        window: Steps = 1,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        record: Data | None = None,
    ) -> xr.Dataset:
        """Find the past dates that are most like one init under the diffusion kernel, and what followed them.

        Each is the best match of its own episode, and is at the same time of year if the record has seasons.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            By default the init is the end of the training record.
        n : int, optional
            How many.
        init : time label, optional
            By default the newest observation.
        leads, window, how, season, regions, anomaly : optional
            What to show of what followed, as for :meth:`forecast`. By default, steps 0 to 12.
        record : Dataset or DataArray, optional
            The record to search. By default, the training record.

        Returns
        -------
        Dataset
            Along ``analogue``, nearest first: its ``date``, its ``weight`` and each variable by ``lead``.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> model.analogues(n=3, leads=2).x.shape
        (3, 3)
        """
        leads = 12 if leads is None and season is None else leads
        request = Request(Shape(), target_on(self._state.axis, leads, window, how, season, anomaly), regions)
        count = whole_number("n", n, 1)
        with parallel.working():
            return analogues(encode_observations(self._state, obs, init), count, request, record)

    def patterns(self) -> xr.Dataset:
        """Put each mode on the grid, as the anomaly that a coefficient of 1 stands for.

        Returns
        -------
        Dataset
            Each variable by ``mode`` and its grid. EOFs have an area-weighted mean square of 1. A variable is NaN at
            the modes of the others.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.baseline.msm(modes=3).patterns().u.shape
        (3, 8)
        """
        return patterns(self._state)

    def project(self, obs: Data) -> xr.Dataset:
        """Compute each mode's coefficient in the anomalies of some observations.

        For real modes, ``(model.project(obs) * model.patterns()).sum("mode")`` is the part of the anomalies that the
        modes hold. A variable with limits is projected as the quantity that is regressed.

        Parameters
        ----------
        obs : Dataset or DataArray
            Observations on the model's grid and step.

        Returns
        -------
        Dataset
            Each variable by time and ``mode``. A wave's coefficient is complex.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.baseline.msm(modes=3).project(run).u.shape
        (200, 3)
        """
        with parallel.working():
            return project(self._state, obs)

    def basis(self, obs: Data | None = None) -> xr.Dataset:
        """Give the diffusion basis of a ``"landmark"`` or an ``"exact"`` model.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            The eigenfunctions are evaluated at its times, and by default at those of training. Those of ``"exact"``
            are interpolated between the nearest training points.

        Returns
        -------
        Dataset
            ``eigenvalue`` by ``(mode, basis)``; ``eigenfunction`` by ``(mode, time, basis)``; and the shift
            ``operator`` by ``(mode, basis, basis_from)``, which moves a density's coefficients one step. Modes that
            were fitted jointly stand under the first one's number.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> model = run.diffcast.fit(method="landmark", coupling="joint", n_basis=20)
        >>> model.basis().operator.shape
        (1, 20, 20)
        """
        with parallel.working():
            return diffusion_basis(self._state, obs)

    def dynamics(self, *, leads: Leads = None) -> xr.Dataset:
        """Find what oscillates, how long it lasts, and what grows most, under the linear dynamics of the modes.

        Those of ``lim`` and ``msm`` are the model's own. For any other, a linear inverse model is fitted to its modes
        in the training record.

        Parameters
        ----------
        leads : int or sequence of int, optional
            For the growth. By default, steps 1 to 24.

        Returns
        -------
        Dataset
            By ``eigenmode``, least damped first and a conjugate pair once: ``period`` and ``decay_time`` in steps, and
            each variable's complex pattern. The period is infinite if it does not turn. By ``lead``: ``growth``, the
            largest factor by which the variance can grow, and ``v_optimal``, the initial pattern that does so.
            If an equation was learnt, its ``coefficient`` by ``term``, with ``rate_of`` to name the left-hand side.

        Examples
        --------
        >>> import xdiffcast
        >>> found = xdiffcast.circle(steps=400, seed=0).baseline.lim().dynamics()
        >>> bool(found.period[0] < float("inf"))
        True
        """
        with parallel.working():
            return dynamics(self._state, leads)

    def filter(self, obs: Data, *, log_likelihood: Function = None, progress: bool | None = None) -> xr.Dataset:
        """Estimate the truth at each time of some observations, from that time's and all before it.

        Parameters
        ----------
        obs : Dataset or DataArray
            Observations on the model's grid and step. They may have holes and gaps.
        log_likelihood, progress
            As for :meth:`forecast`.

        Returns
        -------
        Dataset
            The analysis ``v`` and its error ``v_std``, by time and the grid.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> noisy = run.diffcast.observe(0.1, seed=1)
        >>> model = noisy.isel(time=slice(300)).baseline.ar3(noise_variance=0.1)
        >>> analysis = model.filter(noisy.isel(time=slice(300, None)))
        >>> bool((analysis.x - run.x).std() < (noisy.x - run.x).std())
        True
        """
        analysis = self.forecast(obs, leads=0, log_likelihood=log_likelihood, progress=progress)
        ds = as_dataset(obs)
        time = self._state.layout.time
        time = time if time in ds.dims or time in ds.coords else find_time(ds) or time
        attrs = {} if time not in ds.coords or ds[time].dtype.kind != analysis["init"].dtype.kind else ds[time].attrs
        clock = {} if self._state.axis.clock is None else self._state.axis.clock.attrs
        analysis = analysis.isel(lead=0, drop=True).drop_vars("valid_time", errors="ignore").rename(init=time)
        analysis[time].attrs = without_dangling(attrs, ()) | clock
        if attrs.get("standard_name") == "forecast_reference_time":  # it is now the valid time
            analysis[time].attrs = {"standard_name": "time"}
        return analysis

    def density(
        self,
        obs: Data | None = None,
        *,
        leads: int | Sequence[int],
        mode: int | str | Sequence[int],
        inits: Any = None,
        points: int | None = None,
        log_likelihood: Function = None,
        initial_density: Function = None,
    ) -> xr.DataArray:
        """Forecast one mode's whole probability density.

        Parameters
        ----------
        mode : int, str or tuple of int
            A mode's number in :meth:`summary`; or a wavenumber or a variable's name, for its strongest mode.
        points : int, optional
            Grid points along each axis: by default 401 for a real mode and 81 for a complex one.
        obs, leads, inits, log_likelihood, initial_density
            As for :meth:`forecast`.

        Returns
        -------
        DataArray
            Dims ``(init, lead, value)``, or ``(init, lead, real, imag)``. Values are those of ``to_modes``, or
            anomalies if a seasonal cycle or a trend was removed; for a variable with limits, of the quantity
            that is regressed.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> round(model.density(leads=[5], mode="x").integrate("value").item(), 2)
        1.0
        """
        if self._state.outside or self._state.guidance:
            raise ValueError(
                "A mode's density knows nothing of predictors, forcing or guidance. Use quantiles or probability."
            )
        found = find_mode(self._state, mode)
        request = Request(
            Moments(),
            target_on(self._state.axis, leads),
            log_likelihood=log_likelihood,
            initial_density=initial_density,
        )
        points = None if points is None else whole_number("points", points, 5)
        with parallel.working():
            observed = self._observe(obs, inits, RawInputs(), request)
            return density(observed, prepare(observed, request), found, points)

    def start(
        self, obs: Data | None = None, *, predictors: Inputs = None, forcing: Inputs = None, guidance: Guidance = None
    ) -> RunningForecast:
        """Begin a forecast that can be kept up to date.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            It begins at the end of these, and by default at the end of the training record.
        predictors, forcing, guidance
            As for :meth:`forecast`.

        Returns
        -------
        RunningForecast
            Its ``update`` takes each new observation.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=401, seed=0)
        >>> running = run.isel(time=slice(400)).baseline.msm().start()
        >>> float(running.update(run.isel(time=400)).forecast(leads=2).init[0])
        40.0
        """
        return RunningForecast(self._state, obs, Moments(), RawInputs(predictors, forcing, guidance))

    def flow(self, obs: Data | None = None) -> xr.Dataset:
        """Estimate the flow along which a moving field is carried.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            The flow is that at the end of these, and by default at the end of the training record.

        Returns
        -------
        Dataset
            For a variable ``v`` on ``(y, x)``: ``v_y`` and ``v_x``, in cells a step toward larger ``y`` and ``x``.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xdiffcast
        >>> from scipy.ndimage import gaussian_filter
        >>> clouds = gaussian_filter(np.random.default_rng(0).normal(size=(32, 400)), 2)
        >>> frames = [clouds[:, 300 - step : 332 - step] for step in range(60)]
        >>> model = xr.DataArray(frames, dims=["time", "y", "x"], name="cloud").diffcast.fit()
        >>> round(float(model.flow().cloud_x.median()))
        1
        """
        with parallel.working():
            return flow(encode_observations(self._state, obs, None))

    def summary(self) -> xr.Dataset:
        """Tabulate each mode's share of the variance, the settings chosen, and what validation found.

        Returns
        -------
        Dataset
            By ``mode``, with these entries. Weights and gains of experts are means over the first six leads.

            ``variance_share``
                The mode's share of its variable's area-weighted anomaly variance.
            ``skill``, ``horizon``, ``skill_horizon``
                1 - RMSE / climatological RMSE in validation, averaged over steps 1 to ``horizon``; and the last step at
                which the mode beats the climatology. With noisy data they understate the skill against the truth.
            ``verdict``
                ``"no skill"``, ``"linear is enough"``, ``"nonlinearity helps"`` or ``"not validated"``.
            ``method``, ``lags``, ``n_basis``, ``dimension``
                The forecaster; its window; and the size and intrinsic dimension of its diffusion basis. In a blend,
                they are those of the heaviest candidate.
            ``nonlinear_weight``, ``nonlinear_gain``
                The weight of the nonlinear models, and the share of the error that they removed.
            ``seasonal_weight``, ``iterated_weight``, ``local_weight``
                The weights of dynamics that depend on the season, of the iterated kernels, and of the local model.
            ``cell_weight``, ``cell_gain``, ``motion_weight``, ``stencil_weight``
                The same for the cells' regression, advection and the stencil; NaN if they were not tried.
            ``expert_weight``, ``expert_gain``, ``input_gain``
                The same by ``expert`` for your own experts, and by ``input`` for predictors and forcing.
            ``v_weight_map``
                Each ``stacked`` expert's weight in each cell.
            ``drift_steps``, ``drift_gain``
                The drift's time scale, and the share of the error that it removed in forward validation.
            ``cycles``, ``noise_variance``
                The cycles that were removed, and the noise as given or estimated.

        Examples
        --------
        >>> import xdiffcast
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> model.summary().method.values.tolist()
        ['msm', 'msm']
        """
        return summary.summarise(self._state)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to a file. An earlier model there is replaced, and stays whole if the write fails.

        Parameters
        ----------
        path : str or path
            A local path or an fsspec URL. The file is netCDF, or Zarr if the name ends in ``.zarr``.
        overwrite : bool
            Whether something that is no model may be replaced too.

        Examples
        --------
        >>> import xdiffcast
        >>> import tempfile
        >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
        >>> folder = tempfile.TemporaryDirectory()
        >>> model.save(f"{folder.name}/model.nc")
        >>> xdiffcast.load(f"{folder.name}/model.nc").summary().training_steps
        400
        >>> folder.cleanup()
        """
        files.save(self._state, path, overwrite)

    def __repr__(self) -> str:
        return display.as_text(self._state)

    def _repr_html_(self) -> str:
        return display.as_html(self._state)


def load(path: str | os.PathLike[str], *, experts: Sequence[Any] = ()) -> Model:
    """Read a model that :meth:`Model.save` wrote, in this or any earlier release. No code in it is run.

    Parameters
    ----------
    path : str or path
        A local path or an fsspec URL.
    experts : sequence of objects, optional
        The same as the model was fitted with, if any. They are fitted again to the record that it holds.

    Returns
    -------
    Model
        The model, ready to forecast.

    Examples
    --------
    >>> import xdiffcast
    >>> import tempfile
    >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
    >>> folder = tempfile.TemporaryDirectory()
    >>> model.save(f"{folder.name}/model.nc")
    >>> xdiffcast.load(f"{folder.name}/model.nc").summary().training_steps
    400
    >>> folder.cleanup()
    """
    return Model(files.load(path, experts))
