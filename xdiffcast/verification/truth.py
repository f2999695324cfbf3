"""A record of what happened, laid beside a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.saved import derived
from ..core.target import Target
from ..core.types import Array, warn
from ..reading.grid import Grid
from ..reading.layout import Layout, time_method
from ..reading.record import read_like
from ..reading.regularity import read_axis
from ..reading.results import axis_of, time_method_of, time_name_of
from ..reading.source import Source
from ..reading.stamps import Times
from ..reading.time_axis import TimeAxis
from ..reading.unwrapping import as_dataset, screened
from ..runtime import arrays, parallel
from ..transforms.cycle_choice import possible_cycles
from ..transforms.survey import Plan, Sums, block_sums, conclude
from .matching import match_steps, match_times


def _cycle_coefficients(sums: Sums, plan: Plan) -> Array:
    """(term, cell) for all of the plan's frequencies, with zero for those that the record does not show."""
    climate, frequencies = conclude(sums, plan).climate, plan.cycles.frequencies
    coefficients = np.zeros((1 + 2 * len(frequencies), len(plan.area)))
    kept = np.append(True, np.isin(frequencies, climate.cycles.frequencies).repeat(2))
    coefficients[kept] = climate.coefficients
    return coefficients


@dataclass
class Truth:
    field: xr.DataArray
    """(time, *grid), on the forecast's grid and in ascending time."""
    times: Times
    target: Target
    """Its leads are the forecast's business, and are left empty."""
    forecast_axis: TimeAxis | None
    time_method: str
    """What the forecast's values are of their step, if that is known."""

    @classmethod
    def beside(
        cls, forecast: xr.DataArray, grid: list[str], data: Any, what: str, time: str | None, only: bool = True
    ) -> "Truth":
        """If it is the ``only`` variable of the forecast, a DataArray of any name will do."""
        name, axis, ds = str(forecast.name), axis_of(forecast), as_dataset(data)
        if name not in ds.data_vars and not (only and isinstance(data, xr.DataArray)):
            raise ValueError(
                f"{name!r} is not in {what}, whose variables are {list(ds.data_vars)}. "
                "Rename one, or select from the forecast."
            )
        not_places = ("init", "lead", "valid_time", "window", "member", "quantile")
        coords = {
            str(n): c.variable for n, c in forecast.coords.items() if set(c.dims) <= set(grid) and n not in not_places
        }
        layout = Layout(
            time_name_of(forecast),
            coords,
            {name: {dim: forecast.sizes[dim] for dim in grid}},
            {name: forecast.attrs},
            {},
        )
        # Of a result from elsewhere nothing is known but its labels, so the truth's are taken as they stand too.
        fields, times = read_like(data, layout, axis or TimeAxis("numeric", "numeric", 0, 1), what, time, part=True)
        if times.dim not in ds.coords and times.stamps.dtype.kind == "i" and forecast["init"].max() != times.stamps[-1]:
            warn(
                f"{times.dim!r} has no coordinate in {what}, so its steps count from 0, as those of the observations "
                "did. If the two begin at different steps, label the record before splitting it: "
                f"ds[{times.dim!r}] = ds[{times.dim!r}]."
            )
        field = xr.DataArray(fields[name].data, dims=["time", *grid], name=name, attrs=fields[name].attrs)
        window = int(forecast["window"]) if "window" in forecast.coords and not forecast["window"].ndim else 1
        return cls(
            field,
            times,
            Target(np.zeros(0, int), window),
            axis,
            time_method_of(forecast, name) or time_method(field.attrs, times.dim),
        )

    @property
    def stamps(self) -> Array:
        return self.times.stamps

    @derived
    def values(self) -> xr.Variable:
        return screened(self.field)

    @derived
    def mean(self) -> xr.Variable:
        count = self.values.notnull().sum("time")
        return self.values.sum("time", dtype=np.result_type(self.values.dtype, float)) / count.where(count > 0)

    @derived
    def axis(self) -> TimeAxis | None:
        try:
            return read_axis(self.stamps, "time", self.times.units) if len(self.stamps) > 1 else None
        except ValueError:
            return None

    def rows(self, valid: Array, lead: xr.Variable) -> Array:
        """(lead, init, step of the window): where the valid times (lead, init) are in the record, or -1."""
        if self.forecast_axis is not None:
            return match_steps(valid, self.target.window, self.times, self.forecast_axis, self.time_method)
        first = match_times(valid, self.stamps, lead)[..., None]
        if self.target.window == 1:
            return first
        if self.axis is None:
            raise ValueError("A forecast of window means needs the truth at each step. Pass a regular record.")
        steps = self.axis.locate(self.stamps)[0]
        wanted = steps[first] + np.arange(self.target.window)
        found = np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)
        return np.where((first >= 0) & (steps[found] == wanted), found, -1)

    def at(self, rows: Array, dim: str = "init") -> xr.Variable:
        """The mean over each window of ``rows`` (dim, step of the window); NaN where the record lacks any of it."""
        wide = np.result_type(self.values.dtype, float)
        parts = [self.values.isel(time=xr.Variable(dim, np.maximum(column, 0))).astype(wide) for column in rows.T]
        mean = self.target.combine(parts)
        return mean if (rows >= 0).all() else mean.where(xr.Variable(dim, (rows >= 0).all(axis=1)))

    @derived
    def cycle(self) -> tuple[Any, xr.Variable] | None:
        """The terms of its seasonal cycle and their coefficients, if it can have one."""
        if self.axis is None or len(self.stamps) < 3 or self.field.dtype.kind == "c":
            return None
        steps, (_, *dims), (_, *sizes) = self.axis.locate(self.stamps)[0], map(str, self.field.dims), self.field.shape
        cycles = possible_cycles(self.axis, steps, "auto", False)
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
        design = self.target.combine(cycles(steps + offset) for offset in range(self.target.window))
        return xr.dot(xr.Variable((dim, "term"), design), coefficients, dim="term", optimize=True)
