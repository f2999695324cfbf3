"""The probability of passing a threshold, of lying between two, or of doing so for a spell."""

from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.predicting.labels import time_coordinates
from ..pipeline.predicting.normals import NormalRecord
from ..pipeline.predicting.observations import EncodedObservations
from ..pipeline.predicting.request import Part, Product, Request
from ..pipeline.predicting.targeted import TargetPrediction
from ..pipeline.predicting.usual import Table
from ..reading.alignment import align, with_known_names
from ..reading.results import WINDOW_STEP
from ..reading.units import check_units
from ..reading.unwrapping import as_dataset, screened, unpacked

_SIDES = {"above": "above", "below": "at or below"}


def chance_attrs(attrs: dict[str, Any], long_name: str) -> dict[str, Any]:
    return {"long_name": long_name, "units": "1"} | {
        key: attrs[key] for key in ("grid_mapping", "cell_measures") if key in attrs
    }


def _by_variable(side: str, given: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):  # a Dataset is one too
        return {} if given is None else dict.fromkeys(names, given)
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(f"{side}= names {unknown}, but the variables are {names}. Correct the keys.")
    return {name: threshold for name, threshold in given.items() if threshold is not None}


def _between(prediction: TargetPrediction, above: Array | None, below: Array | None) -> Array:
    """Give the chance (entry, init, lead, cell) of lying between two thresholds of that shape."""
    low, high = (
        otherwise if end is None else np.stack([prediction.distribution.cdf(entry) for entry in end])
        for end, otherwise in ((above, 0.0), (below, 1.0))
    )
    return np.clip(high - low, 0, 1)


def _of_spell(prediction: TargetPrediction, above: Array | None, below: Array | None) -> Array:
    """Give the share of the members that have a spell. The thresholds are (entry, init, lead, step, cell)."""
    target = prediction.target
    found = 0
    count = 0
    ends = [np.full((1,) * 5, sign * np.inf) if end is None else end for end, sign in ((above, -1), (below, 1))]
    low, high = ([end[:, :, :, step % end.shape[3], None] for step in range(target.window)] for end in ends)
    for paths in prediction.paths():
        happened = ((step > a) & (step <= b) for step, a, b in zip(target.by_step(paths), low, high))
        found = found + target.has_spell(happened).sum(axis=3)
        count = count + paths.shape[2]
    lacks_value = np.isnan(sum(target.by_step(paths[:, :, 0])))
    lacks_threshold = np.isnan(ends[0]).any(axis=3) | np.isnan(ends[1]).any(axis=3)
    return np.where(lacks_value | lacks_threshold, np.nan, found / count)


class Probability(Product):
    """The chance of an event. Variables that are given no threshold are left out."""

    needs_shape = True

    def __init__(self, above: Any, below: Any, above_quantile: Any, below_quantile: Any) -> None:
        self.asked = [("above", above, above_quantile), ("below", below, below_quantile)]
        self.needs_normal = above_quantile is not None or below_quantile is not None

    def prepared(self, observed: EncodedObservations, request: Request, normals: dict[str, NormalRecord]) -> Product:
        product = copy(self)
        product.asked = []
        product._read_thresholds(self.asked, observed, request, normals)
        return product

    def _read_thresholds(
        self, asked: list[Any], observed: EncodedObservations, request: Request, normals: dict[str, NormalRecord]
    ) -> None:
        """Read each variable's thresholds, or look its quantiles up in the normal."""
        layout = request.layout
        self.inits = observed.steps
        self.target = request.target
        self.sizes = layout.sizes
        self.attrs = layout.attrs
        self.grid_labels = layout.coords
        self.labels = layout.coords | time_coordinates(observed.model, observed.times, self.target)
        valid = observed.model.timeline.firsts(self.target, self.inits)
        self.thresholds: dict[str, dict[str, xr.Variable]] = {name: {} for name in self.sizes}
        self.quantiles: dict[str, dict[str, tuple[float, Table]]] = {name: {} for name in self.sizes}
        self.own_coords: dict[str, xr.Variable] = {}
        for side, given, levels in asked:
            for name, threshold in _by_variable(side, given, list(self.sizes)).items():
                self.thresholds[name][side] = self._read(side, name, threshold)
            for name, level in _by_variable(f"{side}_quantile", levels, list(self.sizes)).items():
                if side in self.thresholds[name]:
                    raise ValueError(f"{name!r} is given both {side}= and {side}_quantile=. Pass one of them.")
                if not (isinstance(level, Real) and 0 < float(level) < 1):
                    raise ValueError(f"{side}_quantile={level!r} is not valid: pass a level between 0 and 1, as 0.9.")
                table = normals[name].table(self.target, valid, [float(level)])
                self.quantiles[name][side] = float(level), table.part(1)
        if not any(self.thresholds.values()) and not any(self.quantiles.values()):
            raise ValueError(
                "probability needs a threshold: pass above=, below=, or both for the range between; or above_quantile= "
                "or below_quantile= for one from the normal."
            )
        if any(len(pair) == 2 and pair["above"][0] > pair["below"][0] for pair in self.quantiles.values()):
            raise ValueError("above_quantile= exceeds below_quantile=, and no value is both. Swap them.")
        for name, pair in self.thresholds.items():
            if len(pair) == 2 and (pair["above"] > pair["below"]).any():
                raise ValueError(
                    f"For {name!r}, above= exceeds below=, and no value is both. Swap them for the range between."
                )

    def _threshold_attrs(self, side: str, name: str) -> dict[str, Any]:
        units = {key: value for key, value in self.attrs[name].items() if key == "units"}
        return units | {"long_name": f"{name} is {_SIDES[side]} this"}

    def _read(self, side: str, name: str, threshold: Any) -> xr.Variable:
        """Check one threshold, and align it to the forecast."""
        attrs = self._threshold_attrs(side, name)
        if isinstance(threshold, Real) and not np.isnan(float(threshold)):
            return xr.Variable((), float(threshold), attrs)
        if not isinstance(threshold, xr.DataArray) or threshold.dtype.kind not in "iuf":
            raise ValueError(
                f"{side}={threshold!r} is not valid: pass a number, a DataArray, or a mapping by variable."
            )
        threshold = with_known_names(unpacked(as_dataset(threshold.rename(name))[name]), self.grid_labels)
        timed = [dim for dim in threshold.dims if dim in ("time", "valid_time", "month", "dayofyear", "season")]
        if timed:
            raise ValueError(
                f"{side}= varies along {timed[0]!r}, which a forecast lacks. Select it at the forecast's valid times, "
                "as in threshold.sel(month=forecast.valid_time.dt.month)."
            )
        check_units(name, threshold.attrs.get("units"), attrs.get("units"), f"{side}=")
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
        given = self.thresholds[name]
        quantiles = self.quantiles[name]
        spell = self.target.spell
        if not (given or quantiles):
            return {}
        words = {side: f"{name}_{side}" if v.ndim else f"{v.values.item():g}" for side, v in given.items()}
        words |= {side: f"its {100 * level:g}% quantile" for side, (level, _) in quantiles.items()}
        event = " and ".join(f"{_SIDES[side]} {words[side]}" for side in _SIDES if side in words)
        if spell:
            event += f" for {spell} steps in a row"
        chances = chance_attrs(attrs, f"probability of {attrs.get('long_name', name)} {event}")
        steps = {WINDOW_STEP: self.target.window} if spell else {}
        return {"": Part(chances, self._own_dims(name))} | {
            f"_{side}": Part(self._threshold_attrs(side, name) | {"quantile": level}, steps, is_coordinate=True)
            for side, (level, _) in quantiles.items()
        }

    def _given(self, prediction: TargetPrediction, threshold: xr.Variable) -> Array:
        """Lay a threshold out as (entry of its own dims, init, lead, cell)."""
        name = prediction.name
        grid = prediction.quantity.grid
        inits, leads = prediction.valid.shape
        tile = {"init": np.searchsorted(self.inits, prediction.inits), "lead": prediction.span}
        sizes = self._own_dims(name) | {"init": inits, "lead": leads} | self.sizes[name]
        values = threshold.isel(tile, missing_dims="ignore").set_dims(sizes).values
        return grid.flatten(values.reshape(-1, *grid.sizes)).reshape(-1, inits, leads, grid.cells)

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        name = prediction.name
        made = {}
        ends = {}
        for side, threshold in self.thresholds[name].items():
            values = self._given(prediction, threshold)
            ends[side] = (values[:, :, :, None] if self.target.spell else values) + prediction.climatology
        for side, (_, table) in self.quantiles[name].items():
            # The truth is judged against a threshold as it is issued.
            ends[side] = table.at(prediction.valid).astype(prediction.dtype).astype(float)[None]
            made[f"_{side}"] = prediction.departure(ends[side][0])
        chances = (_of_spell if self.target.spell else _between)(prediction, ends.get("above"), ends.get("below"))
        shape = (*prediction.valid.shape, *self._own_dims(name).values(), -1)
        return made | {"": np.moveaxis(chances, 0, 2).reshape(shape)}
