"""A complex variable z as the real wave that it is the coefficient of: Re(z exp(i phase)), at four phases.

That wave is then one complex Fourier mode, so every method forecasts it as the paper does, and all else stays real.
"""

import numpy as np
import xarray as xr

from ..core.target import Target

PHASE = "complex_phase"
_TURNS = xr.DataArray([1, 1j, -1, -1j], {PHASE: np.arange(4)})


def as_waves(ds: xr.Dataset, names: list[str] | None = None) -> xr.Dataset:
    """Lay the variables of these names, or else the complex ones, along ``PHASE``."""
    names = [str(name) for name, values in ds.items() if values.dtype.kind == "c"] if names is None else names
    waves = {name: (ds[name] * _TURNS.astype(np.result_type(ds[name], "c8"))).real for name in names}
    return ds.assign({name: wave.assign_attrs(ds[name].attrs) for name, wave in waves.items()}) if waves else ds


def require_linear(name: str, target: Target, is_ordered: bool) -> None:
    if is_ordered or not target.is_linear:
        raise ValueError(
            f"{name!r} is complex, and so has no quantiles, thresholds or extremes. Take those of the size or of a "
            "part of the members from model.ensemble."
        )


def as_complex(result: xr.Dataset) -> xr.Dataset:
    """Turn a result's waves back into complex values. A deviation becomes the error's root mean squared modulus."""
    if PHASE not in result.dims:
        return result
    found = {}
    for name, values in result.variables.items():
        if PHASE in values.dims and name != PHASE:
            real, less_imaginary = (values.isel({PHASE: index}) for index in (0, 1))
            is_deviation = str(name).endswith("_std") and str(name).removesuffix("_std") in result.data_vars
            joined = np.hypot(real, less_imaginary) if is_deviation else real - np.complex64(1j) * less_imaginary
            found[name] = xr.Variable(real.dims, joined.data, values.attrs)
    return result.drop_dims(PHASE).assign(found).set_coords([name for name in found if name in result.coords])
