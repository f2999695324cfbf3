"""A record of what happened, laid beside a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.saved import derived
from ..core.types import Array, warn
from ..encoding.climate import possible_cycles
from ..encoding.survey import Plan, Sums, block_sums, conclude
from ..reading import record as records
from ..reading.grid import Grid, align
from ..reading.screening import declared_fills, screen
from ..reading.source import Source
from ..reading.time_axis import TimeAxis, read_axis
from ..runtime import arrays, parallel
from .matching import match_times


def _cycle_coefficients(sums: Sums, plan: Plan) -> Array:
    """(term, cell) for all of the plan's frequencies, with zero for those that the record does not show."""
    climate, frequencies = conclude(sums, plan).climate, plan.cycles.frequencies
    coefficients = np.zeros((1 + 2 * len(frequencies), len(plan.area)))
    kept = np.append(True, np.isin(frequencies, climate.cycles.frequencies).repeat(2))
    coefficients[kept] = climate.coefficients
    return coefficients


def _on_forecast_grid(
    data: Any, field: xr.DataArray, grid: list[str], only: bool, what: str, time: str | None
) -> tuple[xr.DataArray, Array]:
    """The variable with dims (time, *grid) in ascending time, and its stamps."""
    ds, name = records.as_dataset(data), field.name
    if only and isinstance(data, xr.DataArray):
        name = next(iter(ds.data_vars))
    if name not in ds.data_vars:
        raise ValueError(
            f"{name!r} is not in {what}, whose variables are {list(ds.data_vars)}. "
            "Rename one, or select from the forecast."
        )
    time = records.require_time(ds, time)
    stamps, order = records.ordered_times(ds, time)
    if (
        time not in ds.coords
        and stamps.dtype.kind == "i"
        and "init" in field.dims
        and field["init"].max() != stamps[-1]
    ):
        warn(
            f"{time!r} has no coordinate in {what}, so its steps count from 0, as those of the observations did. "
            f"If the two begin at different steps, label the record before splitting it: ds[{time!r}] = ds[{time!r}]."
        )
    values = records.in_order(ds[name], time, order)
    # A forecast for part of the grid is scored on that part.
    for dim in set(field.coords) & set(values.indexes) - {time}:
        if field[dim].size < values.sizes[dim] and np.isin(field[dim].values, values[dim].values).all():
            values = values.sel({dim: field[dim].values})
    coords = {str(n): c.variable for n, c in field.coords.items() if set(c.dims) <= set(grid)}
    values = align(values, coords, {dim: field.sizes[dim] for dim in grid}, what)
    if set(values.dims) != {time, *grid}:
        raise ValueError(f"{name!r} in {what} has dims {values.dims}, not {(time, *grid)}. Select from the others.")
    variable = values.variable.transpose(time, *grid)
    axis = xr.Variable("time", stamps, records.time_coordinate(ds, time).attrs)
    return xr.DataArray(variable.data, {"time": axis}, ["time", *grid], name, values.attrs), stamps


@dataclass
class Truth:
    field: xr.DataArray
    """(time, *grid), on the forecast's grid and in ascending time."""
    stamps: Array
    window: int

    @classmethod
    def beside(
        cls, forecast: xr.DataArray, grid: list[str], data: Any, only: bool, what: str, time: str | None
    ) -> "Truth":
        """If it is the ``only`` variable of the forecast, a DataArray of any name will do."""
        window = int(forecast["window"]) if "window" in forecast.coords and not forecast["window"].ndim else 1
        return cls(*_on_forecast_grid(data, forecast, grid, only, what, time), window)

    @derived
    def values(self) -> xr.Variable:
        field = self.field.variable
        if field.dtype.kind != "f":
            return field.astype(np.result_type(field.dtype, float))
        fills = declared_fills(field.attrs)
        return xr.apply_ufunc(lambda x: screen(x, fills)[0], field, dask="parallelized", output_dtypes=[field.dtype])

    @derived
    def mean(self) -> xr.Variable:
        count = self.values.notnull().sum("time")
        return self.values.sum("time", dtype=np.result_type(self.values.dtype, float)) / count.where(count > 0)

    @derived
    def axis(self) -> TimeAxis | None:
        try:
            return (
                read_axis(self.stamps, "time", str(self.field["time"].attrs.get("units", "")))
                if len(self.stamps) > 1
                else None
            )
        except ValueError:
            return None

    def rows(self, valid: Array, lead: xr.Variable) -> Array:
        """(lead, init, step of the window): where the valid times (lead, init) are in the record, or -1."""
        first = match_times(valid, self.stamps, lead)[..., None]
        if self.window == 1:
            return first
        if self.axis is None:
            raise ValueError("A forecast of window means needs the truth at each step. Pass a regular record.")
        steps = self.axis.locate(self.stamps)[0]
        wanted = steps[first] + np.arange(self.window)
        found = np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)
        return np.where((first >= 0) & (steps[found] == wanted), found, -1)

    def at(self, rows: Array, dim: str = "init") -> xr.Variable:
        """The mean over each window of ``rows`` (dim, step of the window); NaN where the record lacks any of it."""
        wide = np.result_type(self.values.dtype, float)
        parts = [self.values.isel(time=xr.Variable(dim, np.maximum(column, 0))).astype(wide) for column in rows.T]
        mean = parts[0] if len(parts) == 1 else sum(parts[1:], parts[0]) / len(parts)
        return mean if (rows >= 0).all() else mean.where(xr.Variable(dim, (rows >= 0).all(axis=1)))

    @derived
    def cycle(self) -> tuple[Any, xr.Variable] | None:
        """The terms of its seasonal cycle and their coefficients, if it can have one."""
        if self.axis is None or len(self.stamps) < 3 or self.field.dtype.kind == "c":
            return None
        steps, (_, *dims), (_, *sizes) = self.axis.locate(self.stamps)[0], map(str, self.field.dims), self.field.shape
        cycles, _ = possible_cycles(self.axis, steps, "auto", False)
        if not cycles.frequencies.size:
            return None
        grid = Grid(dims, sizes, dims, [], {d: np.arange(n) for d, n in zip(dims, sizes)}, np.ones([1] * len(dims)))
        source, terms = Source(self.field, grid, steps), 1 + 2 * len(cycles.frequencies)
        plan = Plan.of(source, self.axis, "auto", False, least_share=0)
        if source.lazy:
            concluded = parallel.task(_cycle_coefficients, source.total(block_sums, plan.cycles, plan.edges), plan)
            coefficients = arrays.lazy_array([[concluded]], [[terms], [grid.cells]], float)
        else:
            coefficients = _cycle_coefficients(source.fold(block_sums, plan.cycles, plan.edges), plan)
        return cycles, xr.Variable(["term", *dims], coefficients.reshape(terms, *sizes))

    def normal(self, times: Array, dim: str = "init") -> xr.Variable:
        """Its mean and seasonal cycle, over the windows that begin at these times."""
        if self.cycle is None or self.axis is None:
            return self.mean
        (cycles, coefficients), steps = self.cycle, self.axis.locate(times)[0]
        design = np.mean([cycles(steps + offset) for offset in range(self.window)], axis=0)
        return xr.dot(xr.Variable((dim, "term"), design), coefficients, dim="term", optimize=True)
