"""The xarray accessors. They hold no state and only forward; imports wait for the first call."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from .core.checks import finite_number, one_of
from .core.types import Steps
from .testbeds import datasets

if TYPE_CHECKING:
    from .backtest import Backtest
    from .model import Model

Data = xr.Dataset | xr.DataArray
Names = str | Sequence[str] | None
Noise = float | str | Mapping[str, float | str] | None
Inputs = Data | str | Sequence[Data | str] | None
Limits = Sequence[float | None] | str | None
Modes = int | float | Sequence[int] | Sequence[Sequence[int]] | None
_SHARED_KEYWORDS = (
    "noise_variance", "transform", "periodic", "modes", "seasonal", "cycles", "trend", "drift",
    "limits", "predictors", "forcing", "guidance", "experts", "time", "variables", "seed", "progress",
)  # fmt: skip


def _fit(
    data: Data, method: str, coupling: str, settings: dict[str, Any], keywords: dict[str, Any], progress: bool | None
) -> "Model":
    from .experts.user import by_name
    from .methods.planning import plan_of
    from .model import Model
    from .pipeline.fitting.driver import fit
    from .pipeline.recipe import Recipe

    outside = [keywords.pop(role, None) for role in ("predictors", "forcing", "guidance")]
    recipe = Recipe.of(method, coupling, settings, by_name(keywords.pop("experts", ())), **keywords)
    return Model(fit(recipe, plan_of(recipe), data, progress, *outside))


@xr.register_dataset_accessor("diffcast")
@xr.register_dataarray_accessor("diffcast")
class DiffcastAccessor:
    """``ds.diffcast``, on a Dataset or a DataArray."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def fit(
        self,
        *,
        method: str = "auto",
        lags: int | None = None,
        n_basis: int | None = None,
        noise_variance: Noise = None,
        transform: str = "auto",
        periodic: Names = None,
        modes: Modes = None,
        coupling: str = "auto",
        seasonal: bool | str = "auto",
        cycles: str | Sequence[str | float] = "auto",
        trend: bool | str = False,
        drift: bool | str = "auto",
        limits: Limits | Mapping[str, Limits] = "auto",
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Data | Sequence[Data] | None = None,
        experts: Sequence[Any] = (),
        horizon: Steps | None = None,
        delay_decay: float | None = None,
        neighbours: int | None = None,
        spin_up: int | None = None,
        time: str | None = None,
        variables: Names = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "Model":
        """Learn a forecast model from this record.

        Parameters
        ----------
        method : {"auto", "landmark", "exact"}
            A validated blend of diffusion forecasts and regressions; one fast diffusion model per mode; or
            the algorithm of Berry and Harlim (2016).
        lags : int, optional
            Earlier steps in the delay embedding (the paper's L). By default chosen by validation under
            ``"auto"``, and otherwise 4.
        n_basis : int, optional
            Basis functions (the paper's M). By default chosen by validation under ``"auto"``, up to 250
            under ``"landmark"`` and up to 2000 under ``"exact"``.
        noise_variance : float, "auto" or mapping, optional
            Observation error variance at one grid point, in the variable's units squared; ``"auto"`` estimates it,
            and the summary shows the result. By default the values are forecast as they are observed.
        transform : {"auto", "fourier", "eof", "none"}
            ``"auto"`` takes Fourier modes along the periodic dims of a field without land, and
            area-weighted EOFs across the remaining dims. Under ``"fourier"`` the remaining dims stay apart;
            under ``"none"`` each cell is a mode.
        periodic : str or sequence of str, optional
            The periodic dims. By default, a longitude that closes the circle, a coordinate that spans its
            ``modulo`` attribute, or a dim whose ends the record shows to be joined.
        modes : int, float or sequence, optional
            For each variable: a count, a share of variance, or wavenumbers such as ``[7, 8, 9]`` or
            ``[(0, 1), (1, 1)]``, x first. Modes left out add their variance to the spread.
        coupling : {"auto", "none", "joint", "local"}
            Independent modes; one model of all modes; or a learnt equation that all points of a periodic field
            share. ``"auto"`` decides by validation under ``method="auto"``, and is otherwise ``"none"``.
        seasonal : {"auto", True, False}
            Remove the annual and daily cycles, and add them back at each valid time. ``"auto"`` does so
            where the record shows them.
        cycles : "auto" or sequence of periods
            Cycles besides the year and the day, such as ``["7D", "12.42h"]``, or numbers of steps. Under
            ``method="auto"``, ``"auto"`` finds the week, holidays, the tides and other sharp lines in daily and finer
            records. ``()`` finds none.
        trend : {False, True, "auto"}
            The same for a linear trend, which is extrapolated.
        drift : {"auto", True, False}
            Follow a slowly moving mean, from the observations up to each init. ``"auto"`` does so under
            ``method="auto"`` where forward validation or a calendar suggests it, and extrapolates a record that is
            mostly a steady rise or fall.
        limits : "auto", pair, mapping or None
            Physical limits, such as ``(0, None)``. Under ``method="auto"``, ``"auto"`` finds them from names, units,
            ``valid_range`` and values that pile up at an end. The model's repr says what it found.
        predictors : Dataset, DataArray, str or a list of those, optional
            What else is known up to the init, and is not to be forecast: indices or fields, each on its own grid and
            over its own period but at the record's step; or names of the record's variables. One on the record's grid
            also acts cell by cell. The summary shows what each adds.
        forcing : the same, optional
            What is known up to each valid time, such as the weather that drives a river or a well. One with finer steps
            is averaged over the record's, and the record may then be of irregular visits.
        guidance : Dataset, DataArray or a list of those, optional
            Other systems' hindcasts and forecasts, by start and lead: on any grid, in any units, and with any ``model``
            and member dims. Their biases and their worth are learnt (model output statistics). See :doc:`inputs`.
        experts : list of objects, optional
            Your own forecasters, each with ``memory``, ``fit(anomalies)`` and ``predict(history, leads)``. They are
            cross-validated, weighed and calibrated along with ours. See :doc:`guide`.
        horizon : int or duration, optional
            The number of steps that validation aims at. By default, twice the decorrelation time. Under
            ``"exact"`` and ``"landmark"`` it has validation choose ``lags``, if those are not given.
        delay_decay, spin_up : optional
            For ``"exact"`` and ``"landmark"``: the delay weight (the paper's kappa, by default 0), and the
            filter's least spin-up (the paper's P; by default, as long as it takes to forget its start).
        neighbours : int, optional
            For ``"exact"``: nearest neighbours in the kernel (the paper's k, by default 512).
        time : str, optional
            The time dim, if it cannot be recognised.
        variables : str or sequence of str, optional
            By default, every numeric variable that varies in time.
        seed : int, optional
            For the choice of landmarks. By default a fixed one, so fits repeat.
        progress : bool, optional
            Show a progress bar. By default, only on long fits in a terminal or a notebook.

        Returns
        -------
        Model
            The fitted model, which forecasts, filters and can be saved.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(forcing=6, steps=600, seed=0)
        >>> run.diffcast.fit(modes=[7, 8]).summary().mode.values
        array([7, 8])
        """
        one_of("method", method, ("auto", "landmark", "exact"))
        one_of("coupling", coupling, ("auto", "none", "joint", "local"))
        settings = dict(
            lags=lags, n_basis=n_basis, horizon=horizon, delay_decay=delay_decay, neighbours=neighbours, spin_up=spin_up
        )
        encoding = dict(
            transform=transform, periodic=periodic, modes=modes, seasonal=seasonal, trend=trend, cycles=cycles
        )
        record = dict(drift=drift, limits=limits, noise_variance=noise_variance, time=time, variables=variables)
        others = dict(predictors=predictors, forcing=forcing, guidance=guidance, experts=experts, seed=seed)
        return _fit(self._data, method, coupling, settings, encoding | record | others, progress)

    def forecast(self, model: "Model", **options: Any) -> xr.Dataset:
        """Forecast from these observations.

        Parameters
        ----------
        model : Model
            A fitted model of the same variables.
        **options
            Those of :meth:`xdiffcast.Model.forecast`.

        Returns
        -------
        Dataset
            ``v`` and ``v_std`` by ``(init, lead, *grid)``.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> test.diffcast.forecast(train.baseline.msm(), leads=2).x.shape
        (100, 3)
        """
        return model.forecast(self._data, **options)

    def filter(self, model: "Model", **options: Any) -> xr.Dataset:
        """Estimate the truth behind these observations.

        Parameters
        ----------
        model : Model
            A fitted model of the same variables.
        **options
            Those of :meth:`xdiffcast.Model.filter`.

        Returns
        -------
        Dataset
            ``v`` and ``v_std`` by time and the grid.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> test.diffcast.filter(train.baseline.msm(noise_variance=0.01)).x.shape
        (100,)
        """
        return model.filter(self._data, **options)

    def verify(
        self,
        truth: Data,
        *,
        dim: Names = None,
        climatology: Data | None = None,
        time: str | None = None,
        by: str | None = None,
        reference: Data | None = None,
        fair: bool = False,
        debias: bool = False,
    ) -> xr.Dataset:
        """Score this result by lead, weighting cells by area. A forecast of window means is scored on window means.

        It may also be another system's hindcasts, in any layout that ``guidance=`` reads. They are brought to the
        truth's steps and grid, and keep their own leads if each of those is one step.

        Parameters
        ----------
        truth : Dataset or DataArray
            A record that covers some of the valid times. Monthly and yearly data are matched by period.
        dim : str or sequence of str, optional
            The grid dims to reduce; ``init`` is always reduced, so ``dim="init"`` gives maps. By default, all.
        climatology : Dataset or DataArray, optional
            The record whose mean and seasonal cycle define the ACC's anomalies. By default, ``truth``.
        time : str, optional
            The truth's time dim, if it cannot be recognised.
        by : {"month", "season", "year", "valid_month", "valid_season"}, optional
            Score the cases of each apart, along a dim of that name. The first three are of the init.
        reference : Dataset or DataArray, optional
            Another forecast of the same kind. For each loss ``s`` this adds ``v_s_skill``, 1 - own / reference on the
            cases that both have, with a 95% interval in ``v_s_skill_low`` and ``v_s_skill_high``. With
            ``dim="init"``, ``v_s_skill_significant`` is true where a gain holds at a false discovery rate of 10%.
            Ensembles of unlike size are compared by their fair scores, and members may be the reference of terciles
            or of a probability. Without a spread there is no skill in the CRPS.
        fair : bool
            By default an ensemble's CRPS is that of its members as they are. The fair form (Ferro 2014) estimates that
            of infinitely many, if they are independent. The default's members of a series without limits are
            spread more evenly than that, so the fair form flatters them by up to one part in their number.
        debias : bool
            First remove the mean error at each lead of the inits of the same month in the other years, from the
            reference too. Hindcasts that are anomalies need this.

        Returns
        -------
        Dataset
            For moments or members of ``v``: ``v_rmse``; ``v_pattern_correlation``, the mean over inits of the cosine
            between the anomalies; ``v_acc``, the Pearson correlation of
            anomalies; ``v_crps``, of the members or of a Gaussian; and ``v_spread``, the root mean variance.
            For terciles: ``v_rps``, summed over the edges, and ``v_rpss``, against the chances ``v_no_skill``.
            For probabilities: ``v_brier`` and ``v_roc_area``. For quantiles, by level: ``v_pinball``, and
            ``v_coverage``, the share of the truth at or below each.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
        >>> near, far = forecast.diffcast.verify(run).x_rmse
        >>> bool(near < far)
        True
        """
        from .verification.verify import verify

        return verify(
            self._data,
            truth,
            dim=dim,
            climatology=climatology,
            time=time,
            by=by,
            reference=reference,
            fair=fair,
            debias=debias,
        )

    def reliability(
        self, truth: Data, *, dim: Names = None, time: str | None = None, bins: int = 10, debias: bool = False
    ) -> xr.Dataset:
        """Count how often things happened beside how often they were forecast to, by lead.

        Parameters
        ----------
        truth, dim, time, debias
            As for :meth:`verify`.
        bins : int
            The number of classes of probability, or of equally likely parts of a Gaussian.

        Returns
        -------
        Dataset
            For probabilities and terciles, along ``probability`` in ``bins`` equal classes: ``v_frequency``, the
            area-weighted share of events; ``v_probability``, the mean forecast; and ``v_count``. For members and
            quantiles, along ``rank``: ``v_frequency``, ``v_count`` and ``v_expected``. Moments are ranked among
            ``bins`` equally likely parts of a Gaussian.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
        >>> forecast.diffcast.reliability(run, bins=5).x_frequency.shape
        (2, 5)
        """
        from .verification.reliability import reliability

        return reliability(self._data, truth, dim, time, bins, debias)

    def combine(self, others: Data | Sequence[Data], truth: Data, *, time: str | None = None) -> xr.Dataset:
        """Join this forecast with other systems'.

        It starts from equal weights for the two sides and no bias. Each init then learns the systems' biases, the
        weights and the spread from just the errors that had been verified by that init.

        Parameters
        ----------
        others : Dataset, DataArray or a list of those
            Forecasts of the same quantity by ``init`` and ``lead``, with any ``model`` and ``member`` dims, and NaN
            where a system issued nothing. Leads are matched by ``valid_time`` if there is one, and else by their units.
        truth, time
            As for :meth:`verify`.

        Returns
        -------
        Dataset
            ``v`` and ``v_std``, with this forecast's inits and leads.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
        >>> forecast = train.baseline.msm().forecast(test, leads=[1, 5])
        >>> other = train.baseline.persistence().forecast(test, leads=[1, 5])
        >>> forecast.diffcast.combine(other, run).x.shape
        (100, 2)
        """
        from .verification.combining import combine

        return combine(self._data, others, truth, time)

    def report(
        self,
        path: str | os.PathLike[str],
        model: "Model | None" = None,
        *,
        leads: Steps | Sequence[Steps] | None = None,
        window: Steps | None = None,
        how: str = "mean",
        season: str | None = None,
        regions: xr.DataArray | None = None,
        anomaly: bool = False,
        normal: Any = None,
        predictors: Inputs = None,
        forcing: Inputs = None,
        guidance: Data | Sequence[Data] | None = None,
        backtest: "Backtest | None" = None,
        title: str | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Write the outlook from this record's newest observation as one self-contained HTML page.

        It has the map, a table by region or station, the plume, the skill and reliability in a backtest, what drove the
        forecast, and every warning. It needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path
            The page. An earlier one stays whole if anything fails.
        model : Model, optional
            By default, one is fitted to this record.
        leads, window, how, season, regions, anomaly, normal, predictors, forcing, guidance : optional
            As for :meth:`xdiffcast.Model.forecast`. By default the outlook is for the next three months of a monthly
            record, the next week of a daily one, and otherwise the next step.
        backtest : Backtest, optional
            By default, three fits forecast the second half of the record, or as much as can be spared.
        title : str, optional
            The page's title.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Dataset
            The terciles, with ``v_mean``, ``v_std``, and the 10% and 90% quantiles ``v_low`` and ``v_high``.

        Examples
        --------
        >>> import tempfile, xdiffcast
        >>> run = xdiffcast.circle(steps=100, seed=0).x
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     outlook = run.diffcast.report(f"{folder}/report.html", run.baseline.msm())
        >>> outlook.category.values.tolist()
        ['below', 'near', 'above']
        """
        from .report.page import report

        asked = dict(
            leads=leads, window=window, how=how, season=season, regions=regions, anomaly=anomaly, normal=normal
        )
        inputs = dict(predictors=predictors, forcing=forcing, guidance=guidance)
        return report(self._data, path, model, backtest, asked, inputs, title, progress)

    def to_modes(
        self,
        *,
        transform: str = "auto",
        periodic: Names = None,
        modes: Modes = None,
        time: str | None = None,
        variables: Names = None,
    ) -> Any:
        """Compute the coefficients of this record's modes.

        Fourier coefficients are ``rfft / n``, with each conjugate pair once. EOFs are of departures from the time mean.
        With Fourier modes no time is needed, so forecasts can be scored by mode; their ``v_std`` is dropped. Chunked
        input gives lazy coefficients, but is read at once if EOFs or a ranking by variance must be learnt.

        Parameters
        ----------
        transform, periodic, modes, time, variables
            As for :meth:`fit`, but all modes are kept by default, and only labels make a dim periodic.

        Returns
        -------
        Dataset or DataArray
            Each variable by ``(time, mode)``.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=10, seed=0)
        >>> modes = run.diffcast.to_modes()
        >>> modes.u.shape, bool(abs(modes.diffcast.from_modes().u - run.u).max() < 1e-12)
        ((10, 21), True)
        """
        from .products.modes import to_modes
        from .transforms.mode_choice import ModeOptions

        return to_modes(self._data, ModeOptions(transform, periodic, modes, complete=True), time, variables)

    def from_modes(self) -> Any:
        """Put these coefficients of :meth:`to_modes` back on the grid. Absent modes count as zero.

        Returns
        -------
        Dataset or DataArray
            The fields, on their original coordinates.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.diffcast.to_modes(modes=[1, 2]).diffcast.from_modes().u.shape
        (200, 8)
        """
        from .products.modes import from_modes

        return from_modes(self._data)

    def observe(
        self,
        noise_variance: float | Mapping[str, float] | None = None,
        *,
        stride: int = 1,
        seed: int | None = None,
        time: str | None = None,
    ) -> Any:
        """Make noisy observations of this record.

        Parameters
        ----------
        noise_variance : float or mapping, optional
            Of the independent Gaussian noise that is added, for all variables or by name.
        stride : int
            Keep every so many points along each dim of the grid but ``layer``.
        seed : int, optional
            Fixes the noise.
        time : str, optional
            The time dim, if it cannot be recognised.

        Returns
        -------
        Dataset or DataArray
            The observations.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.diffcast.observe(1.0, stride=2, seed=0).u.shape
        (200, 4)
        """
        from .testbeds.observing import observe

        return observe(self._data, noise_variance, stride, seed, time)


@xr.register_dataset_accessor("baseline")
@xr.register_dataarray_accessor("baseline")
class BaselineAccessor:
    """``ds.baseline``: simpler models, each a :class:`xdiffcast.Model`.

    All take ``noise_variance``, ``transform``, ``periodic``, ``modes``, ``seasonal``, ``cycles``, ``trend``,
    ``drift``, ``limits``, ``time``, ``variables``, ``seed`` and ``progress``, as ``ds.diffcast.fit`` does.
    :meth:`linear` also takes ``predictors``, ``forcing``, ``guidance`` and ``experts``.
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    def _fit(self, name: str, keywords: dict[str, Any], coupling: str = "auto", **settings: Any) -> "Model":
        unknown = set(keywords) - set(_SHARED_KEYWORDS)
        if unknown:
            raise TypeError(
                f"baseline.{name}() has no keyword {unknown.pop()!r}; it takes {[*settings, *_SHARED_KEYWORDS]}."
            )
        one_of("coupling", coupling, ("auto", "none", "joint"))
        progress = keywords.pop("progress", None)
        return _fit(self._data, name, coupling, settings, keywords, progress)

    def persistence(self, **keywords: Any) -> "Model":
        """Fit persistence: the last observed anomaly at every lead, with the spread that this had in training.

        Parameters
        ----------
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.persistence().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        if keywords.get("modes") is None and keywords.get("transform", "auto") == "auto":
            keywords["transform"] = "none"  # truncating the field would make it something other than persistence
        return self._fit("persistence", keywords)

    def climatology(self, **keywords: Any) -> "Model":
        """Fit the climatology: the training mean and seasonal cycle, with the anomalies' spread.

        Parameters
        ----------
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.climatology().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("climatology", keywords)

    def msm(self, *, estimator: str = "fit", **keywords: Any) -> "Model":
        """Fit the mean stochastic model: an Ornstein-Uhlenbeck process for each mode, with a Kalman filter.

        Parameters
        ----------
        estimator : {"fit", "integral"}
            Whether the damping is that of an exponential fitted to the autocorrelation, or the paper's more erratic
            estimate from the correlation time.
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.msm().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("msm", keywords, estimator=estimator)

    def ar3(self, *, estimator: str = "fit", **keywords: Any) -> "Model":
        """Fit the stable AR(3) model that is consistent with :meth:`msm`, with a Kalman filter.

        Parameters
        ----------
        estimator : {"fit", "integral"}
            Whether the damping is that of an exponential fitted to the autocorrelation, or the paper's more erratic
            estimate from the correlation time.
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.ar3().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("ar3", keywords, estimator=estimator)

    def spekf(self, *, estimator: str = "fit", **keywords: Any) -> "Model":
        """Fit :meth:`msm` with stochastic damping and forcing, filtered and forecast by its exact moments.

        Parameters
        ----------
        estimator : {"fit", "integral"}
            Whether the damping is that of an exponential fitted to the autocorrelation, or the paper's more erratic
            estimate from the correlation time.
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.spekf().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("spekf", keywords, estimator=estimator)

    def linear(
        self, *, lags: int | None = None, horizon: Steps | None = None, coupling: str = "auto", **keywords: Any
    ) -> "Model":
        """Fit the default without its nonlinear models: ridge regressions of the modes and cells, about a drift.

        Parameters
        ----------
        lags : int, optional
            Earlier steps in the modes' window. By default validation chooses.
        horizon : int or duration, optional
            The number of steps that validation aims at.
        coupling : {"auto", "none", "joint"}
            With ``"none"`` a mode sees only its own past, and with ``"joint"`` that of all modes.
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.linear().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("linear", keywords, lags=lags, horizon=horizon, coupling=coupling)

    def lim(self, *, horizon: Steps | None = None, coupling: str = "auto", **keywords: Any) -> "Model":
        """Fit a linear inverse model of the leading modes. Validation chooses their number and its ridge penalty.

        Parameters
        ----------
        horizon : int or duration, optional
            The number of steps that validation aims at.
        coupling : {"auto", "none", "joint"}
            With ``"none"`` a mode sees only its own past, and with ``"joint"`` that of all modes.
        **keywords
            Those that all baselines share, as :class:`BaselineAccessor` lists them.

        Returns
        -------
        Model
            The fitted baseline.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=400, seed=0)
        >>> run.baseline.lim().forecast(leads=[1, 2]).x.shape
        (1, 2)
        """
        return self._fit("lim", keywords, horizon=horizon, coupling=coupling)


@xr.register_dataset_accessor("l96")
class Lorenz96Accessor:
    """``run.l96``, on a run of :func:`xdiffcast.lorenz96`."""

    def __init__(self, run: xr.Dataset) -> None:
        self._run = run

    def run(self, steps: int) -> xr.Dataset:
        """Continue this run.

        Parameters
        ----------
        steps : int
            The number of samples.

        Returns
        -------
        Dataset
            The samples that follow it.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.l96.run(10).u.shape
        (10, 8)
        """
        return datasets.continue_lorenz96(self._run, steps)

    def perfect_model(
        self,
        noise_variance: float = 1.0,
        *,
        modes: Modes = None,
        members: int = 80,
        inflation: float = 1.05,
        seed: int | None = None,
    ) -> "Model":
        """Make the model that knows the true equations, with an ensemble transform Kalman filter.

        Parameters
        ----------
        noise_variance : float
            The observations' error variance at one point.
        modes : int, float or sequence, optional
            Observe only these modes. By default every point is observed. The whole field is forecast.
        members : int
            The size of the ensemble.
        inflation : float
            The factor for the covariance at each step.
        seed : int, optional
            Fixes the first ensemble.

        Returns
        -------
        Model
            A model like any other.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
        >>> run.l96.perfect_model(members=20).forecast(leads=1).u.shape
        (1, 2, 8)
        """
        if not finite_number("noise_variance", noise_variance, 0.0):
            raise ValueError("noise_variance must be above 0 for the ensemble filter: pass a small value such as 1e-4.")
        forcing = datasets.parameter(self._run, "forcing", "lorenz96")
        settings = dict(forcing=forcing, members=members, inflation=inflation, observed_modes=modes)
        ring = dict(
            noise_variance=noise_variance, periodic="x", seasonal=False, complete=True, variables="u", seed=seed
        )
        return _fit(self._run, "perfect model", "joint", settings, ring, None)


@xr.register_dataset_accessor("qg")
class QGAccessor:
    """``run.qg``, on a run of :func:`xdiffcast.qg`."""

    def __init__(self, run: xr.Dataset) -> None:
        self._run = run

    def run(self, steps: int, *, progress: bool | None = None) -> xr.Dataset:
        """Continue this run.

        Parameters
        ----------
        steps : int
            The number of samples.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Dataset
            The samples that follow it, stored as it is.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.qg(steps=3, size=24, spin_up=1, seed=0)
        >>> run.qg.run(2).psi.shape
        (2, 2, 24, 24)
        """
        return datasets.continue_qg(self._run, steps, progress)

    def barotropic(self) -> xr.Dataset:
        """Take the mean of the two layers.

        Returns
        -------
        Dataset
            ``psi(time, y, x)``.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.qg(steps=3, size=24, spin_up=1, seed=0)
        >>> run.qg.barotropic().psi.shape
        (3, 24, 24)
        """
        return datasets.barotropic(self._run)

    def network(self, points: int = 6) -> xr.Dataset:
        """Interpolate the barotropic flow spectrally to a regular network.

        Parameters
        ----------
        points : int
            Along each side. The paper has 6.

        Returns
        -------
        Dataset
            ``psi(time, y, x)``.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.qg(steps=3, size=24, spin_up=1, seed=0)
        >>> run.qg.network().psi.shape
        (3, 6, 6)
        """
        return datasets.network(self._run, points)
