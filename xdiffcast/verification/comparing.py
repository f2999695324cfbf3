"""Several systems' scores, on the cases that they all have."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import xarray as xr

from ..reading.results import is_ours
from ..reading.unwrapping import as_dataset
from .archives import as_forecast
from .cases import Cases, forecast_variables, has_spread, kind_of
from .others import read_other
from .verify import verify


def _is_issued(values: xr.DataArray) -> xr.DataArray:
    own_dims = [dim for dim in ("member", "quantile", "category") if dim in values.dims]
    return values.notnull().all(own_dims)


def _on_shared_cases(
    forecasts: Mapping[str, Any], base: xr.Dataset, name: str, truth: Any, time: Any
) -> dict[str, Any]:
    """Lay one variable of each system on the labels of ``base``, and mask the cases that any of them lacks."""
    cases = Cases(base, name, truth, None, time)
    laid = {
        system: read_other(data, cases, f"The system {system!r}", is_fresh=True) for system, data in forecasts.items()
    }
    kinds = {system: kind_of(ds, name).replace("members", "moments") for system, ds in laid.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(f"The systems are of unlike kinds, {kinds}. Make them with the same call.")
    shared = reduce(operator.and_, (_is_issued(ds[name]).variable for ds in laid.values()))
    if not shared.chunks:
        if not shared.any():
            raise ValueError(f"The systems {list(laid)} share no init and lead. Leave one out, or check their dates.")
        leads = {"lead": shared.any([dim for dim in shared.dims if dim != "lead"]).values}
        laid = {system: ds.isel(leads) for system, ds in laid.items()}
        shared = shared.isel(leads)
    return {
        system: ds.assign({name: ds[name].copy(data=ds[name].variable.where(shared).transpose(*ds[name].dims).data)})
        for system, ds in laid.items()
    }


def compare(
    forecasts: Mapping[str, xr.Dataset | xr.DataArray], truth: xr.Dataset | xr.DataArray, **options: Any
) -> xr.Dataset:
    """Verify several systems on the inits, leads and places that they all have.

    Parameters
    ----------
    forecasts : mapping
        From each system's name to its forecasts: a result of xdiffcast, or any archive that ``guidance=`` reads.
    truth : Dataset or DataArray
        What happened.
    **options
        Those of ``verify``. ``reference`` may be the name of one of the systems, and is by default the first.

    Returns
    -------
    Dataset
        The scores of ``verify`` along ``system``, with each one's skill against the reference. The CRPS is the fair
        one if the ensembles differ in size. A system without a spread has no CRPS.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> train, test = run.isel(time=slice(300)), run.isel(time=slice(300, None))
    >>> models = {"climatology": train.baseline.climatology(), "persistence": train.baseline.persistence()}
    >>> scores = xdiffcast.compare({name: one.forecast(test, leads=[1]) for name, one in models.items()}, run)
    >>> scores.x_rmse.idxmin("system").item()
    'persistence'
    """
    if not isinstance(forecasts, Mapping) or isinstance(forecasts, xr.Dataset) or not forecasts:
        raise TypeError("compare needs forecasts by name, as in compare({'ours': past, 'theirs': hindcasts}, truth).")
    reference = options.pop("reference", None)
    time = options.get("time")
    reference = next(iter(forecasts)) if reference is None else reference
    if isinstance(reference, str) and reference not in forecasts:
        raise ValueError(f"reference={reference!r} is not among the systems {list(forecasts)}.")
    key: Any = reference if isinstance(reference, str) else "the reference"
    everyone = dict(forecasts) | ({} if isinstance(reference, str) else {key: reference})
    ours = [data for data in forecasts.values() if is_ours(as_dataset(data))]
    base, truth = as_forecast((ours or list(forecasts.values()))[0], truth, time, "compare")
    results = []
    for name in forecast_variables(base):
        laid = _on_shared_cases(everyone, base, name, truth, time)
        sizes = {ds[name].sizes.get("member") for ds in laid.values() if has_spread(ds, name)}
        own: dict[str, Any] = options | {"reference": laid[key], "fair": options.get("fair", False) or len(sizes) > 1}
        scores = [verify(laid[system], truth, **own) for system in forecasts]
        unknown = [f"{name}_crps", f"{name}_spread"]
        scores = [s if has_spread(laid[system], name) else s.drop_vars(unknown) for s, system in zip(scores, forecasts)]
        results.append(xr.concat(scores, "system", data_vars="all", coords="minimal", compat="override", join="outer"))
    found = xr.merge(results, join="outer", compat="override")
    return found.assign_coords(system=list(forecasts)).assign_attrs(reference=key)
