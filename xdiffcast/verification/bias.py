"""A forecast's mean error: removing it without the year that is scored, and refusing one on another baseline."""

import numpy as np
import scipy.sparse
import xarray as xr

from ..core.types import Array
from .cases import Cases
from .grouping import month_numbers
from .rules import centre

# Without a calendar, so many blocks of inits stand for the years.
_BLOCKS = 10
# In deviations of the truth. Models' real biases reach about three, and anomalies of temperature are tens off.
_OTHER_BASELINE = 5.0
# Anomalies of an amount lie below zero about half of the time.
_OFTEN_NEGATIVE = 0.25


def _errors(cases: Cases) -> xr.Variable:
    """Give the errors (lead, init, *grid) of the mean."""
    return xr.Variable.concat([centre(case) - case.truth for case in cases.by_lead()], "lead")


def _sums_with(labels: Array, values: Array) -> Array:
    """Give each init of values (init, ...) the sum over all the inits that have its label."""
    _, index = np.unique(labels, return_inverse=True)
    members = scipy.sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))
    return (members @ values.reshape(len(values), -1))[index].reshape(values.shape)


def _mean_of_others(errors: Array, seasons: Array, own: Array) -> Array:
    """Give each init of errors (..., init) the mean over those of its season that lack its ``own`` label."""
    errors = np.moveaxis(errors, -1, 0)
    is_known = np.isfinite(errors)
    total, count = (
        _sums_with(seasons, part) - _sums_with(own, part) for part in (np.where(is_known, errors, 0), is_known)
    )
    return np.moveaxis(total / np.where(count > 0, count, np.nan), 0, -1)


def debiased(cases: Cases) -> xr.Dataset:
    """Subtract from a result the mean error, at each lead, of the other years' inits of the same month."""
    ds = cases.ds
    name = cases.name
    if cases.kind not in ("moments", "members"):
        raise ValueError(f"debias=True shifts means or members, and this holds {cases.kind}. Leave it out.")
    months = month_numbers(ds, "init")
    if months is None:
        seasons = np.zeros(ds.sizes["init"])
        own = np.arange(ds.sizes["init"]) * _BLOCKS // ds.sizes["init"]
    else:
        seasons = months[0] % 12
        own = months[0]
    if len(np.unique(own)) == len(np.unique(seasons)):
        raise ValueError(
            "debias=True learns the bias from other years' inits of the same month, and there are none. "
            "Pass hindcasts of at least two years."
        )
    errors = _errors(cases)
    bias = xr.apply_ufunc(
        _mean_of_others,
        errors.chunk(dict.fromkeys(cases.grid, "auto") | {"init": -1}) if errors.chunks else errors,
        kwargs={"seasons": seasons, "own": own},
        input_core_dims=[["init"]],
        output_core_dims=[["init"]],
        dask="parallelized",
        output_dtypes=[errors.dtype],
    )
    values = ds[name].variable
    return ds.assign({name: values.copy(data=(values - bias).transpose(*values.dims).data)})


def _refuse(is_off: Array, name: str) -> Array:
    if is_off.any():
        raise ValueError(
            f"The reference is on another baseline than the truth of {name!r}, as anomalies are, so any forecast would "
            "beat it. Pass debias=True, or add its climatology back."
        )
    return np.zeros(is_off.shape)


def baseline_check(reference: Cases) -> xr.Variable:
    """Give zero, or refuse a reference that is plainly on another baseline. If it is lazy, so is the error."""
    case = reference.by_lead()[min(1, reference.ds.sizes["lead"] - 1)]
    forecast = centre(case).where(case.valid)
    truth = case.truth.where(case.valid)
    record = reference.truth.combined.values
    bias = abs((forecast - truth).mean("init")) ** 2
    variance = record.var("time")
    is_off = (bias * case.area).sum() > _OTHER_BASELINE**2 * (variance.where(bias.notnull()) * case.area).sum()
    is_off &= variance.sum() > 0
    if truth.dtype.kind != "c":
        is_often_negative = (forecast < 0).sum() > _OFTEN_NEGATIVE * case.valid.sum()
        is_off |= (record.min() >= 0) & is_often_negative & (abs(forecast.mean()) < truth.mean() / 4)
    return xr.apply_ufunc(_refuse, is_off, kwargs={"name": reference.name}, dask="parallelized", output_dtypes=[float])
