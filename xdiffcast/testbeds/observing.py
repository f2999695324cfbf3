"""Noisy observations of a record."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Noise, noise_by_variable, whole_number
from ..reading.stamps import require_time
from ..reading.structure import MEMBER, choose_variables
from ..reading.unwrapping import as_dataset
from ..runtime import arrays


def observe(data: Any, noise_variance: Noise, stride: int, seed: int | None, time: str | None) -> Any:
    """Make the result of ``ds.diffcast.observe``."""
    ds = as_dataset(data)
    time = require_time(ds, time)
    names = choose_variables(ds, [time], None)
    noises = noise_by_variable(noise_variance, names)
    every = slice(None, None, whole_number("stride", stride, 1))
    thinned = {dim: every for name in names for dim in ds[name].dims if dim not in (time, MEMBER, "layer")}
    ds = ds.isel(thinned).drop_vars("restart", errors="ignore")
    for (name, noise), stream in zip(noises.items(), np.random.SeedSequence(seed).spawn(len(names))):
        if noise:
            field = ds[name].variable.transpose(time, ...)
            noisy = field.data + math.sqrt(noise) * arrays.standard_normal(field.data, stream)
            noisy = noisy.astype(np.float32) if field.dtype == np.float32 else noisy
            ds[name] = xr.Variable(field.dims, noisy, field.attrs).transpose(*ds[name].dims)
    return ds[names[0]].rename(data.name) if isinstance(data, xr.DataArray) else ds
