"""One variable of a result at one lead, with what happened: all that any score needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.saved import derived
from ..core.target import Target
from ..core.types import Array, as_strings
from ..reading.areas import area_weights
from ..reading.regions import WEIGHTS
from ..reading.results import BOUNDS, CATEGORIES, CLIMATOLOGY, recorded, records, with_stamps
from ..reading.unwrapping import as_dataset
from .grouping import Part
from .truth import Truth, TruthRows, normal_at

_OWN_DIMS = {"member": "members", "quantile": "quantiles", "category": "terciles"}
THRESHOLDS = ("_above", "_below")


def companions(ds: xr.Dataset, name: str) -> list[str]:
    """List the endings of the variables and coordinates that belong to a forecast variable."""
    ends = ["_std"]
    if "category" in ds.coords:
        ends += ["_edges", "_normal", "_no_skill", "_tied", "_mean", "_low", "_high"]
    # A variable of such a name that is no coordinate, and is laid out as this one is, is a forecast itself.
    ends += [end for end in THRESHOLDS if name + end not in ds.data_vars or ds[name + end].dims != ds[name].dims]
    if records(ds, "anomaly"):
        ends.append(CLIMATOLOGY)
    return [end for end in ends if name + end in ds.variables]


def forecast_variables(ds: xr.Dataset) -> list[str]:
    belonging = {f"{name}{end}" for name in ds.data_vars for end in companions(ds, str(name))}
    return [str(name) for name in ds.data_vars if name not in belonging]


def kind_of(ds: xr.Dataset, name: str) -> str:
    if f"{name}_above" in ds.coords or f"{name}_below" in ds.coords:
        return "probabilities"
    return next((kind for dim, kind in _OWN_DIMS.items() if dim in ds[name].dims), "moments")


def has_spread(ds: xr.Dataset, name: str) -> bool:
    return kind_of(ds, name) not in ("moments", "members") or f"{name}_std" in ds or ds[name].sizes.get("member", 1) > 1


def grid_of(ds: xr.Dataset, name: str, truth: Any) -> list[str]:
    """List the dims of a variable that are places. A threshold may have dims of its own, which the truth lacks."""
    thresholds = {dim for end in ("_above", "_below") if name + end in ds.coords for dim in ds[name + end].dims}
    regional = ds[name + WEIGHTS].dims if name + WEIGHTS in ds.coords else ()
    product_dims = {"init", "lead", *_OWN_DIMS} | (thresholds - {*as_dataset(truth).dims, *regional})
    return [str(dim) for dim in ds[name].dims if dim not in product_dims]


def in_order(ds: xr.Dataset, call: str) -> xr.Dataset:
    """Give a result one target, any quantile as a dim, and any categories and edges in ascending order."""
    ds = ds.drop_vars(BOUNDS, errors="ignore")
    for name in ("window", "how", "season", "spell", "anomaly"):
        if records(ds, name) and ds[name].ndim:
            value = recorded(ds, name)
            attrs = ds[name].attrs
            ds = (ds.isel({name: 0}) if ds.sizes.get(name) == 1 else ds).assign_coords({name: ((), value, attrs)})
    if "category" in ds.coords:
        labels = as_strings(ds["category"].values).ravel().tolist()
        if sorted(labels) != sorted(CATEGORIES) or ds.sizes.get("edge") != 2:
            raise ValueError(
                f"{call} needs the three categories {CATEGORIES} of a tercile forecast, and their edges. "
                "Pass the whole Dataset."
            )
        if tuple(labels) != CATEGORIES or ds["edge"][0] > ds["edge"][1]:
            ds = ds.isel(category=[labels.index(label) for label in CATEGORIES]).sortby("edge")
    is_level = "quantile" in ds.coords and not any(str(name).endswith(THRESHOLDS) for name in ds.coords)
    return ds.expand_dims("quantile") if is_level and "quantile" not in ds.dims else ds


def as_result(data: Any, call: str) -> xr.Dataset:
    """Make a result's init, lead and any quantile dims, even if one of them was selected."""
    ds = as_dataset(data)
    if not {"init", "lead", "valid_time"} <= set(ds.coords):
        raise ValueError(
            f"{call} needs a forecast, with init, lead and valid_time coordinates: "
            f"call it as forecast.diffcast.{call}(truth)."
        )
    ds = with_stamps(ds)
    for missing in {"init", "lead"} - set(ds.dims):
        times = ds["valid_time"].variable.set_dims([missing, *ds["valid_time"].dims])
        ds = ds.expand_dims(missing).assign_coords(valid_time=times)
    return in_order(ds, call)


def ratio(top: xr.Variable, bottom: xr.Variable) -> xr.Variable:
    return top / bottom.where(bottom > 0)


@dataclass
class Case:
    """The forecasts of one variable at one lead, with what happened."""

    parts: dict[str, xr.Variable]
    """The forecast under "", and its companions under their endings."""
    happening: Callable[[], xr.Variable]
    """Gives the truth, which is laid out only when it is needed."""
    area: xr.Variable
    reduced: list[str]
    """The grid dims that scores are averaged over."""
    levels: xr.Variable | None
    normal: Any = None
    """A function that gives the climatology at the valid times."""
    target: Target | None = None
    by_step: Any = None
    """A function that gives the truth at each step of the window, from which a spell is judged."""

    @derived
    def truth(self) -> xr.Variable:
        return self.happening()

    @derived
    def valid(self) -> xr.Variable:
        forecast = self.parts[""]
        product_dims = [] if self.parts.keys() & THRESHOLDS else [dim for dim in _OWN_DIMS if dim in forecast.dims]
        return self.truth.notnull() & (forecast.notnull().all(product_dims) if product_dims else forecast.notnull())

    @derived
    def weights(self) -> xr.Variable:
        return self.valid * self.area

    def by_init(self, values: xr.Variable) -> xr.Variable:
        """Sum values over the grid, by area and where the case is valid."""
        return (values.where(self.valid, 0) * self.area).sum(self.reduced, skipna=False)

    def total(self, values: xr.Variable | float) -> xr.Variable:
        """Sum values over the grid and the inits, by area and where the case is valid."""
        weighted = self.weights * values if isinstance(values, float) else self.by_init(values)
        return weighted.sum([dim for dim in ("init", *self.reduced) if dim in weighted.dims], skipna=False)

    def at_or_below(self, threshold: xr.Variable, precision: Any) -> xr.Variable:
        """Compare the truth with a threshold, in the forecast's own precision, so that equal values stay equal."""
        return self.truth.astype(precision) <= threshold.astype(precision)

    def beside(self, other: "Case") -> "Case":
        """Keep the truth only where the other has a forecast too."""
        return replace(self, happening=lambda: self.truth.where(other.valid))


def _less(values: Callable[[], xr.Variable], normal: xr.Variable) -> xr.Variable:
    return values() - normal


@dataclass
class CaseBlock:
    """The cases of some inits and leads, with all that they need. It may be a task's."""

    parts: dict[str, xr.Variable]
    """The forecast under "", and its companions under their endings."""
    rows: Array
    """The rows (lead, init, step of the window) of the valid times in ``truth``; negative if it lacks them."""
    truth: TruthRows
    area: xr.Variable
    reduced: list[str]
    levels: xr.Variable | None
    normal_terms: Array | None = None
    """The climatology's terms (lead, init, term) at the valid times."""
    normal_coefficients: xr.Variable | None = None

    def of_leads(self, leads: slice) -> "CaseBlock":
        parts = {end: values.isel(lead=leads, missing_dims="ignore") for end, values in self.parts.items()}
        terms = None if self.normal_terms is None else self.normal_terms[leads]
        return replace(self, parts=parts, rows=self.rows[leads], normal_terms=terms)

    def _normal(self, lead: int, inits: Array | slice) -> xr.Variable:
        assert self.normal_terms is not None and self.normal_coefficients is not None
        return normal_at(self.normal_terms[lead, inits], self.normal_coefficients)

    def case(self, part: Part, lead: int) -> Case:
        """Take a part of the cases, at one position among the block's leads."""
        rows = self.rows[lead, part.inits]
        target = self.truth.target
        position = {"lead": lead, "init": part.inits}
        parts = {end: values.isel(position, missing_dims="ignore") for end, values in self.parts.items()}
        if part.is_inside is not None:
            rows = np.where(part.is_inside[lead, :, None], rows, -1)
        happening = partial(self.truth.at, rows)
        normal = partial(self._normal, lead, part.inits)
        if CLIMATOLOGY in parts and not target.spell:
            happening, normal = (partial(_less, values, parts[CLIMATOLOGY]) for values in (happening, normal))
        by_step = partial(self.truth.by_step, rows)
        return Case(parts, happening, self.area, self.reduced, self.levels, normal, target, by_step)


class Cases:
    """A variable's cases, lead by lead."""

    def __init__(
        self,
        ds: xr.Dataset,
        name: str,
        truth: Any,
        dim: str | Sequence[str] | None,
        time: str | None,
        matched: bool = True,
    ) -> None:
        """Lay the truth beside one variable. Unless it must be ``matched``, it need not cover the valid times."""
        asked = None if dim is None else [dim] if isinstance(dim, str) else list(dim)
        unknown = set(asked or ()) - (set(ds.dims) - {"lead"})
        if unknown:
            raise ValueError(
                f"dim names {sorted(unknown)}, but the dims that can be reduced are "
                f"{[d for d in ds.dims if d != 'lead']}."
            )
        self.ds = ds
        self.name = name
        self.kind = kind_of(ds, name)
        self.grid = grid_of(ds, name, truth)
        if records(ds, "anomaly") and name + CLIMATOLOGY not in ds.variables:
            raise ValueError(
                f"{name!r} is an anomaly, and the normal {name + CLIMATOLOGY!r} is lost from this result. Pass the "
                "result as the model gave it, or rename the two alike."
            )
        self.only = len(forecast_variables(ds)) == 1
        self.time = time
        self.truth = self.record(truth, "the truth")
        self.climatology = self.truth
        if matched:
            self.rows = self.truth.rows(ds["valid_time"].transpose("lead", "init").values, ds["lead"].variable)
        self.area = area_weights(ds[name], self.grid)
        self.is_by_place = asked == ["init"]
        self.reduced = [d for d in self.grid if asked is None or d in asked]

    @property
    def in_own_units(self) -> str:
        """The name that has the variable's units. A probability has them only in its threshold or its edges."""
        return self.name + next((end for end in companions(self.ds, self.name) if end in ("_edges", *THRESHOLDS)), "")

    def record(self, data: Any, what: str) -> Truth:
        field = self.ds[self.name].copy(deep=False)
        field.attrs = self.ds[self.in_own_units].attrs
        return Truth.beside(field, self.grid, data, what, self.time, self.only)

    def block(self, with_normal: bool = False) -> CaseBlock:
        """Gather all the cases, which may be lazy."""
        ds = self.ds
        levels = self.ds["quantile"].variable if self.kind == "quantiles" else None
        parts = {end: ds[self.name + end].variable for end in ("", *companions(ds, self.name))}
        block = CaseBlock(parts, self.rows, self.truth.by_row, self.area, self.reduced, levels)
        if with_normal:
            times = self.truth.stamps[np.maximum(self.rows[..., 0], 0)]
            terms, block.normal_coefficients = self.climatology.normal_terms(times.ravel())
            block.normal_terms = terms.reshape(*times.shape, -1)
        return block

    def by_lead(self) -> list[Case]:
        block = self.block()
        return [block.case(Part(slice(None)), lead) for lead in range(len(self.rows))]
