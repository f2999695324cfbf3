"""The fitted model that users hold."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .core.checks import whole_number
from .pipeline.labels import read_leads, warn_of_hindsight
from .pipeline.observations import EncodedObservations, encode_observations
from .pipeline.prediction import predict
from .pipeline.product import Product, Request
from .pipeline.running import RunningForecast
from .pipeline.state import ModelState
from .products import summary
from .products.density import density, find_mode
from .products.members import Members
from .products.moments import Moments
from .reading.record import as_dataset, find_time
from .runtime import parallel
from .storage import files

Data = xr.Dataset | xr.DataArray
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

    def _request(self, product: Product, leads: Any, likelihood: Function, initial: Function, seed: int = 0) -> Request:
        offsets = self._state.offsets if likelihood or initial else None
        return Request(product, read_leads(leads), seed, likelihood, initial, offsets)

    def _observe(self, obs: Data | None, inits: Any, request: Request) -> EncodedObservations:
        observed = encode_observations(self._state, obs, inits)
        if request.initial_density is None:
            warn_of_hindsight(self._state, observed.steps, request.leads)
        return observed

    def _predict(self, obs: Data | None, inits: Any, request: Request, progress: bool | None) -> xr.Dataset:
        with parallel.working():
            return predict(self._observe(obs, inits, request), request, progress)

    def forecast(
        self,
        obs: Data | None = None,
        *,
        leads: int | Sequence[int],
        inits: Any = None,
        log_likelihood: Function = None,
        initial_density: Function = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The mean and the standard deviation of the truth at each lead.

        Parameters
        ----------
        obs : Dataset or DataArray, optional
            Observations on the model's grid and step. No forecast uses one later than its init. If they
            follow on from the training record, its end is their history. Chunked observations give a lazy
            result. By default the forecast starts from the end of the training record.
        leads : int or sequence of int
            Steps 0 to ``leads``, or the steps listed, in ascending order.
        inits : time labels or slice, optional
            The times of ``obs`` to forecast from. By default, all of them.
        log_likelihood : callable, optional
            For ``"exact"`` and ``"landmark"`` models: ``f(observed, state)`` in place of the Gaussian. The
            arguments broadcast against each other, and their last axis holds a mode's value as in :meth:`density`
            (real, then
            imaginary part; all modes in turn if they are joint). Sum over that axis.
        initial_density : callable, optional
            For the same models: ``f(state)``, up to a constant, to start from in place of the filter.
        progress : bool, optional
            Show a progress bar. By default, only on long work in a terminal or a notebook.

        Returns
        -------
        Dataset
            ``v`` and ``v_std`` for each variable, with dims ``(init, lead, *grid)``.
        """
        return self._predict(obs, inits, self._request(Moments(), leads, log_likelihood, initial_density), progress)

    def ensemble(
        self,
        obs: Data | None = None,
        *,
        leads: int | Sequence[int],
        members: int,
        inits: Any = None,
        seed: int | None = None,
        log_likelihood: Function = None,
        initial_density: Function = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Sample paths, with dims ``(init, lead, member, *grid)``.

        Each member is one coherent path in lead, and keeps the skewness or the several peaks of the forecast
        distribution. ``seed`` fixes the draws; the other arguments are those of :meth:`forecast`.
        """
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
        request = self._request(
            Members(whole_number("members", members, 1)), leads, log_likelihood, initial_density, seed
        )
        return self._predict(obs, inits, request, progress)

    def filter(self, obs: Data, *, log_likelihood: Function = None, progress: bool | None = None) -> xr.Dataset:
        """The analysis: ``v`` and ``v_std`` of the truth at each time of ``obs``, given it and all before it."""
        ds = as_dataset(obs)
        time = self._state.layout.time
        time = time if time in ds.dims or time in ds.coords else find_time(ds) or time
        analysis = self.forecast(obs, leads=0, log_likelihood=log_likelihood, progress=progress)
        analysis = analysis.isel(lead=0, drop=True).drop_vars("valid_time", errors="ignore").rename(init=time)
        analysis[time].attrs = {key: value for key, value in ds[time].attrs.items() if key != "bounds"}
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
        """One mode's forecast probability density.

        Parameters
        ----------
        mode : int, str or tuple of int
            A mode's number in :meth:`summary`; or a wavenumber or a variable's name, for its strongest mode.
        points : int, optional
            Grid points along each axis: by default 401 for a real mode and 81 for a complex one.

        Returns
        -------
        DataArray
            Dims ``(init, lead, value)``, or ``(init, lead, real, imag)``. Values are those of ``to_modes``, or
            anomalies if a seasonal cycle or a trend was removed. The other arguments are those of :meth:`forecast`.
        """
        found, request = (
            find_mode(self._state, mode),
            self._request(Moments(), leads, log_likelihood, initial_density),
        )
        points = None if points is None else whole_number("points", points, 5)
        with parallel.working():
            return density(self._observe(obs, inits, request), request, found, points)

    def start(self, obs: Data | None = None) -> RunningForecast:
        """A forecast to keep up to date, beginning at the end of ``obs`` or of the training record.

        Examples
        --------
        >>> import xdiffcast
        >>> run = xdiffcast.circle(steps=401, seed=0)
        >>> running = run.isel(time=slice(400)).baseline.msm().start()
        >>> float(running.update(run.isel(time=400)).forecast(leads=2).init[0])
        40.0
        """
        return RunningForecast(self._state, obs, Moments())

    def summary(self) -> xr.Dataset:
        """By mode: its share of the variance, the settings chosen, and what validation found."""
        return summary.summarise(self._state)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as netCDF, or as Zarr if ``path`` ends in ``.zarr``.

        An earlier model at ``path`` is replaced, and stays whole if the write fails. Anything else there is
        replaced only with ``overwrite=True``.
        """
        files.save(self._state, path, overwrite)

    def __repr__(self) -> str:
        return summary.as_text(self._state)

    def _repr_html_(self) -> str:
        return summary.as_html(self._state)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that :meth:`Model.save` wrote, in this or any earlier release. No code in it is run."""
    return Model(files.load(path))
