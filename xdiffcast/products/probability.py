"""The probability of passing a threshold, or of lying between two."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.predicting.labels import time_coordinates
from ..pipeline.predicting.predictions import Prediction
from ..pipeline.predicting.product import Part, Product
from ..pipeline.state import ModelState
from ..reading.alignment import align, with_known_names
from ..reading.stamps import Times
from ..reading.units import check_units
from ..reading.unwrapping import as_dataset, screened, unpacked


def chance_attrs(attrs: dict[str, Any], long_name: str) -> dict[str, Any]:
    return {"long_name": long_name, "units": "1"} | {
        key: attrs[key] for key in ("grid_mapping", "cell_measures") if key in attrs
    }


def _by_variable(side: str, given: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):  # a Dataset is one too
        return {} if given is None else dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{side}= names {unknown}, but the variables are {names}. Correct the keys.")
    return {name: threshold for name, threshold in given.items() if threshold is not None}


class Probability(Product):
    """Variables that are given no threshold are left out."""

    needs_shape = True

    def __init__(self, model: ModelState, above: Any, below: Any, times: Times, steps: Array, leads: Array) -> None:
        self.inits, self.sizes, self.attrs = steps, model.layout.sizes, model.layout.attrs
        self.grid_labels = model.layout.coords
        self.labels = model.layout.coords | time_coordinates(model, times, leads)
        self.thresholds: dict[str, dict[str, xr.Variable]] = {}
        self.own_coords: dict[str, xr.Variable] = {}
        for side, given in (("above", above), ("below", below)):
            for name, threshold in _by_variable(side, given, list(self.sizes)).items():
                self.thresholds.setdefault(name, {})[side] = self._read(side, name, threshold)
        if not self.thresholds:
            raise ValueError("probability needs a threshold: pass above=, below=, or both for the range between.")
        for name, pair in self.thresholds.items():
            if len(pair) == 2 and (pair["above"] > pair["below"]).any():
                raise ValueError(
                    f"For {name!r}, above= exceeds below=, and no value is both. Swap them for the range between."
                )

    def _read(self, side: str, name: str, threshold: Any) -> xr.Variable:
        units = {key: value for key, value in self.attrs[name].items() if key == "units"}
        attrs = units | {"long_name": f"{name} is {'above' if side == 'above' else 'at or below'} this"}
        if isinstance(threshold, Real) and not np.isnan(float(threshold)):
            return xr.Variable((), float(threshold), attrs)
        if not isinstance(threshold, xr.DataArray) or threshold.dtype.kind not in "iuf":
            raise ValueError(
                f"{side}={threshold!r} is not valid: pass a number, a DataArray, or a mapping by variable."
            )
        threshold = with_known_names(unpacked(as_dataset(threshold.rename(name))[name]), self.grid_labels)
        if timed := [dim for dim in threshold.dims if dim in ("time", "valid_time", "month", "dayofyear", "season")]:
            raise ValueError(
                f"{side}= varies along {timed[0]!r}, which a forecast lacks. Select it at the forecast's valid times, "
                "as in threshold.sel(month=forecast.valid_time.dt.month)."
            )
        check_units(name, threshold.attrs.get("units"), units.get("units"), f"{side}=")
        for dim in {"init", "lead"} & set(threshold.indexes):
            if np.isin(self.labels[dim].values, threshold[dim].values).all():
                threshold = threshold.sel({dim: self.labels[dim].values})
        sizes = self.sizes[name] | {dim: self.labels[dim].size for dim in ("init", "lead")}
        threshold = align(threshold, self.labels, {d: n for d, n in sizes.items() if d in threshold.dims}, f"{side}=")
        self.own_coords |= {
            str(d): threshold[d].variable for d in threshold.dims if d not in sizes and d in threshold.coords
        }
        values = threshold.values.astype(float)
        # An infinite threshold leaves that side open.
        known = screened(threshold.copy(data=np.where(np.isinf(values), np.nan, values))).values
        return xr.Variable(threshold.dims, np.where(np.isinf(values), values, known), attrs)

    def _own_dims(self, name: str) -> dict[str, int]:
        sizes = {
            str(dim): size for threshold in self.thresholds[name].values() for dim, size in threshold.sizes.items()
        }
        return {dim: size for dim, size in sizes.items() if dim not in ("init", "lead", *self.sizes[name])}

    def coords(self) -> dict[str, xr.Variable]:
        return self.own_coords | {f"{n}_{side}": v for n, pair in self.thresholds.items() for side, v in pair.items()}

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        if name not in self.thresholds:
            return {}
        events = (
            ("above " if side == "above" else "at or below ") + (f"{name}_{side}" if v.ndim else f"{v.values.item():g}")
            for side, v in self.thresholds[name].items()
        )
        return {
            "": Part(
                chance_attrs(attrs, f"probability of {attrs.get('long_name', name)} {' and '.join(events)}"),
                self._own_dims(name),
            )
        }

    def make(self, prediction: Prediction) -> dict[str, Array]:
        extra_sizes, grid = self._own_dims(prediction.name), prediction.codec.grid

        def at_or_below(side: str, otherwise: float) -> Any:
            if (threshold := self.thresholds[prediction.name].get(side)) is None:
                return otherwise
            tile = {"init": np.searchsorted(self.inits, prediction.inits), "lead": prediction.span}
            threshold = threshold.isel(tile, missing_dims="ignore")
            sizes = (
                extra_sizes
                | {"init": len(prediction.inits), "lead": len(prediction.target.leads)}
                | self.sizes[prediction.name]
            )
            values = grid.flatten(threshold.set_dims(sizes).values.reshape(-1, *grid.sizes))
            chances = [
                prediction.distribution.cdf(part)
                for part in values.reshape(-1, sizes["init"], sizes["lead"], grid.cells)
            ]
            return np.stack(chances, axis=2).reshape(sizes["init"], sizes["lead"], *extra_sizes.values(), grid.cells)

        return {"": np.clip(at_or_below("below", 1.0) - at_or_below("above", 0.0), 0, 1)}
