"""A record of what happened, laid beside a forecast."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.saved import derived
from ..core.target import Target
from ..core.types import Array, warn
from ..reading.calendars import calendar_of
from ..reading.grid import Grid
from ..reading.layout import Layout, time_method
from ..reading.levels import months_of
from ..reading.placing import by_period, check_calendar
from ..reading.record import read_like
from ..reading.regions import REGION, WEIGHTS, RecordedRegions
from ..reading.regularity import read_axis
from ..reading.results import TARGET_NAMES, axis_of, summed_units, target_of, time_method_of, time_name_of
from ..reading.source import Source
from ..reading.stamps import Times
from ..reading.time_axis import TimeAxis
from ..reading.timeline import Timeline
from ..reading.units import as_total, check_units, units_of_rate
from ..reading.unwrapping import as_dataset, screened
from ..runtime import arrays, parallel
from ..transforms.climatology import Cycles
from ..transforms.cycle_choice import possible_cycles
from ..transforms.survey import Plan, Survey, survey_task
from .matching import match_steps, match_times

# A row of a window that is shorter than others, as a February is.
_PAST_THE_END = -2


def _cycle_coefficients(found: Survey, cycles: Cycles) -> Array:
    """Give coefficients (term, cell) for all of ``cycles``, with zero for what the record does not show."""
    climate = found.climate
    frequencies = cycles.frequencies
    coefficients = np.zeros((1 + 2 * len(frequencies), len(climate.varying)))
    kept = np.append(True, np.isin(frequencies, climate.cycles.frequencies).repeat(2))
    coefficients[kept] = climate.coefficients
    return coefficients


def recorded_regions(forecast: xr.DataArray, data: xr.Dataset) -> RecordedRegions | None:
    """Give the forecast's regions, if it has any and the data are not yet of them."""
    key = f"{forecast.name}{WEIGHTS}"
    if key not in forecast.coords:
        return None
    regions = RecordedRegions.of(forecast[key].variable)
    gridded = set(regions.grid) - set(regions.sizes)
    return None if REGION in data.coords and not gridded & set(data.dims) else regions


def summed_per(forecast: xr.DataArray, units: Any, what: str) -> str | None:
    """Give the unit of time that steps of these units are per, if they are a rate; for a forecast of sums."""
    name = str(forecast.name)
    summed = summed_units(forecast, name)
    total = as_total(units or summed)
    if total is None or as_total(summed) is None:
        check_units(name, units, summed if total or as_total(summed) else forecast.attrs.get("units"), what)
        return None
    check_units(name, total[0], forecast.attrs.get("units"), f"the total of {what}")
    return total[1]


@dataclass
class TruthRows:
    """Some or all rows of a record, from which the target's values are made."""

    values: xr.Variable
    """The record (time, *grid)."""
    target: Target
    lengths: Array | None
    """The length of each row's step, if a rate is summed."""

    def by_step(self, rows: Array, dim: str = "init") -> Iterator[xr.Variable]:
        """Yield the values at each step of the windows ``rows`` (dim, step); NaN where the record lacks one."""
        for column in rows.T:
            values = self.values.isel(time=xr.Variable(dim, np.maximum(column, 0)))
            values = values.astype(np.result_type(values.dtype, float))
            yield values if (column >= 0).all() else values.where(xr.Variable(dim, column >= 0))

    def at(self, rows: Array, dim: str = "init") -> xr.Variable:
        """Give the target's value in each of the windows ``rows``, before any normal is subtracted."""
        counts = (rows != _PAST_THE_END).sum(axis=1)
        parts = []
        for count in np.unique(counts).tolist():
            alike = rows[counts == count, :count]
            lengths = None
            if self.lengths is not None:
                lengths = [xr.Variable(dim, row) for row in self.lengths[alike.T]]
            parts.append(replace(self.target, window=count).combine(self.by_step(alike, dim), lengths))
        order = np.argsort(np.argsort(counts, kind="stable"))
        return parts[0] if len(parts) == 1 else xr.Variable.concat(parts, dim).isel({dim: order})


def normal_at(terms: Array, coefficients: xr.Variable, dim: str = "init") -> xr.Variable:
    """Sum the terms and the coefficients that ``Truth.normal_terms`` gives."""
    if len(coefficients) == 1:
        return coefficients[0]
    return xr.dot(xr.Variable((dim, "term"), terms), coefficients, dim="term", optimize=True)


@dataclass
class Truth:
    """One variable of the record, and what the forecast makes of it."""

    field: xr.DataArray
    """The values (time, *grid), on the forecast's grid and in ascending time."""
    times: Times
    target: Target
    """Its leads are the forecast's business, and are left empty."""
    forecast_axis: TimeAxis | None
    time_method: str
    """What the forecast's values are of their step, if that is known."""
    per: str | None = None
    """If a rate is summed, the unit of time that it is per."""

    @classmethod
    def beside(
        cls, forecast: xr.DataArray, grid: list[str], data: Any, what: str, time: str | None, only: bool = True
    ) -> "Truth":
        """Read a record beside a forecast. If that is its ``only`` variable, a DataArray of any name will do."""
        name = str(forecast.name)
        axis = axis_of(forecast)
        ds = as_dataset(data)
        if name not in ds.data_vars and not (only and isinstance(data, xr.DataArray)):
            raise ValueError(
                f"{name!r} is not in {what}, whose variables are {list(ds.data_vars)}. "
                "Rename one, or select from the forecast."
            )
        not_places = ("init", "lead", "valid_time", "window", "member", "quantile", name + WEIGHTS, *TARGET_NAMES)
        coords = {
            str(n): c.variable for n, c in forecast.coords.items() if set(c.dims) <= set(grid) and n not in not_places
        }
        sizes = {dim: forecast.sizes[dim] for dim in grid}
        target = target_of(forecast)
        regions = recorded_regions(forecast, ds)
        if regions is not None:
            coords = regions.coords
            sizes = regions.grid
        attrs = {} if target.how == "sum" else forecast.attrs
        layout = Layout(time_name_of(forecast), coords, {name: sizes}, {name: attrs}, {})
        # Of a result from elsewhere nothing is known but its labels, so the truth's are taken as they stand too.
        labelled = TimeAxis(calendar_of(forecast["valid_time"].values), "numeric", 0, 1, stamping="unknown")
        fields, times = read_like(data, layout, axis or labelled, what, time, part=True)
        if times.dim not in ds.coords and times.stamps.dtype.kind == "i" and forecast["init"].max() != times.stamps[-1]:
            warn(
                f"{times.dim!r} has no coordinate in {what}, so its steps count from 0, as those of the observations "
                "did. If the two begin at different steps, label the record before splitting it: "
                f"ds[{times.dim!r}] = ds[{times.dim!r}]."
            )
        field = xr.DataArray(fields[name].data, dims=["time", *sizes], name=name, attrs=fields[name].attrs)
        method = time_method_of(forecast, name) or time_method(field.attrs, times.dim)
        per = summed_per(forecast, units_of_rate(field.attrs), what) if target.how == "sum" else None
        if regions is not None:
            means = regions.means(screened(field), xr.Variable("time", months_of(times.stamps)))
            field = xr.DataArray(means.transpose("time", *grid), name=name)
        truth = cls(field, times, target, axis, method, per)
        if target.season is None:
            return truth
        return replace(truth, target=replace(target, window=truth.timeline.longest(target.season)))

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

    @derived
    def timeline(self) -> Timeline:
        axis = self.forecast_axis or self.axis
        if axis is None:
            raise ValueError("A forecast of windows needs the truth at each step. Pass a regular record.")
        if self.forecast_axis is None:
            return Timeline(axis, self.stamps[:1])
        check_calendar(self.times, axis, "the truth")
        return Timeline(axis, by_period(self.times, axis, "the truth").stamps[:1])

    @derived
    def _steps(self) -> Array:
        return self.timeline.axis.locate(by_period(self.times, self.timeline.axis, "the truth").stamps)[0]

    def rows(self, valid: Array, lead: xr.Variable) -> Array:
        """Find the rows (lead, init, step of the window) of the valid times (lead, init); negative if absent."""
        rows = self._rows(valid, lead)
        if self.target.season is not None:
            firsts = self.timeline.axis.locate(valid.ravel())[0].reshape(valid.shape)
            rows[np.arange(self.target.window) >= self.timeline.counts(self.target, firsts)[..., None]] = _PAST_THE_END
        return rows

    def _rows(self, valid: Array, lead: xr.Variable) -> Array:
        if self.forecast_axis is not None:
            return match_steps(valid, self.target.window, self.times, self.forecast_axis, self.time_method)
        first = match_times(valid, self.stamps, lead)[..., None]
        if self.target.window == 1:
            return first
        steps = self._steps
        wanted = steps[first] + np.arange(self.target.window)
        found = np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)
        return np.where((first >= 0) & (steps[found] == wanted), found, -1)

    @derived
    def by_row(self) -> TruthRows:
        lengths = None if self.per is None else self.timeline.lengths(self._steps, self.per)
        return TruthRows(self.values, self.target, lengths)

    @derived
    def combined(self) -> "Truth":
        """The record of the target's value in the window that begins at each step, if that is no mean."""
        if self.target.how == "mean":
            return self
        plain = replace(self, target=replace(self.target, season=None))
        wanted = self._steps[:, None] + np.arange(self.target.window)
        found = np.minimum(np.searchsorted(self._steps, wanted), len(wanted) - 1)
        field = xr.DataArray(
            plain.by_row.at(np.where(self._steps[found] == wanted, found, -1), "time"), name=self.field.name
        )
        return replace(self, field=field, target=Target(self.target.leads), per=None)

    @derived
    def cycle(self) -> tuple[Any, xr.Variable] | None:
        """The terms of its seasonal cycle and their coefficients, if it can have one."""
        if self.axis is None or len(self.stamps) < 3 or self.field.dtype.kind == "c":
            return None
        steps = self.axis.locate(self.stamps)[0]
        _, *dims = map(str, self.field.dims)
        _, *sizes = self.field.shape
        cycles = possible_cycles(self.axis, steps, "auto", False)
        if not cycles.frequencies.size:
            return None
        grid = Grid(dims, sizes, dims, [], {d: np.arange(n) for d, n in zip(dims, sizes)}, np.ones([1] * len(dims)))
        source = Source(self.field, grid, steps)
        terms = 1 + 2 * len(cycles.frequencies)
        plan = Plan.of(source, self.axis, "auto", False, least_share=0)
        if source.lazy:
            concluded = parallel.task(_cycle_coefficients, survey_task(source, plan), plan.cycles)
            coefficients = arrays.from_tasks([concluded], [[terms], [grid.cells]], float)
        else:
            coefficients = _cycle_coefficients(survey_task(source, plan), plan.cycles)
        return cycles, xr.Variable(["term", *dims], coefficients.reshape(terms, *sizes))

    def normal_terms(self, times: Array) -> tuple[Array, xr.Variable]:
        """Give the mean and seasonal cycle in the windows that begin at these times, as terms and coefficients."""
        if self.combined is not self:
            return self.combined.normal_terms(times)
        if self.cycle is None or self.axis is None:
            return np.ones((len(times), 1)), self.mean.set_dims(["term", *self.mean.dims])
        cycles, coefficients = self.cycle
        steps = self.axis.locate(times)[0]
        return self.target.combine(cycles(steps + offset) for offset in range(self.target.window)), coefficients
