"""Scores of a forecast against the truth, by lead."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ..core.types import Array, warn
from ..encoding.climate import possible_cycles
from ..encoding.survey import Plan, Sums, block_sums, conclude
from ..reading import record as records
from ..reading.grid import Grid, align, area_weights
from ..reading.screening import declared_fills, screen
from ..reading.source import Source
from ..reading.time_axis import read_axis
from ..runtime import arrays, parallel
from .matching import match_times

_LONG_NAMES = {
    "rmse": "root mean square error",
    "pattern_correlation": "pattern correlation",
    "acc": "anomaly correlation",
    "crps": "continuous ranked probability score",
    "spread": "spread",
}


def gaussian_crps(error: Array, deviation: Array) -> Array:
    """Gneiting et al. (2005), doi:10.1175/MWR2904.1, equation 5; with no spread it is the absolute error."""
    z = np.clip(error / np.where(deviation > 0, deviation, np.inf), -40, 40)
    spread = deviation * (2 * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) - 1 / math.sqrt(math.pi))
    return np.where(deviation > 0, error * (2 * ndtr(z) - 1) + spread, np.abs(error))


def ensemble_crps(errors: Array) -> Array:
    """E|X - y| - E|X - X'| / 2 over the last axis."""
    count = errors.shape[-1]
    return np.abs(errors).mean(axis=-1) - np.sort(errors, axis=-1) @ (2 * np.arange(count) + 1 - count) / count**2


def _cycle_coefficients(sums: Sums, plan: Plan) -> Array:
    """(term, cell) for all of the plan's frequencies, with zero for those that the record does not show."""
    climate, frequencies = conclude(sums, plan).climate, plan.cycles.frequencies
    coefficients = np.zeros((1 + 2 * len(frequencies), len(plan.area)))
    kept = np.append(True, np.isin(frequencies, climate.cycles.frequencies).repeat(2))
    coefficients[kept] = climate.coefficients
    return coefficients


def _climatology(reference: xr.DataArray, stamps: Array, times: Array) -> tuple[Array, xr.Variable] | None:
    """The design at ``times`` and the coefficients of the reference's seasonal cycle, if it can have one."""
    try:
        axis = read_axis(stamps, "time", str(reference["time"].attrs.get("units", "")))
    except ValueError:
        return None
    steps, (_, *dims), (_, *sizes) = axis.locate(stamps)[0], map(str, reference.dims), reference.shape
    cycles, _ = possible_cycles(axis, steps, "auto", False)
    if not cycles.frequencies.size or reference.dtype.kind == "c":
        return None
    grid = Grid(dims, sizes, dims, [], {d: np.arange(n) for d, n in zip(dims, sizes)}, np.ones([1] * len(dims)))
    source, terms = Source(reference, grid, steps), 1 + 2 * len(cycles.frequencies)
    plan = Plan.of(source, axis, "auto", False, least_share=0)
    if source.lazy:
        concluded = parallel.task(_cycle_coefficients, source.total(block_sums, plan.cycles, plan.edges), plan)
        coefficients = arrays.lazy_array([[concluded]], [[terms], [grid.cells]], float)
    else:
        coefficients = _cycle_coefficients(source.fold(block_sums, plan.cycles, plan.edges), plan)
    return cycles(axis.locate(times)[0]), xr.Variable(["term", *dims], coefficients.reshape(terms, *sizes))


def _on_forecast_grid(
    data: Any, field: xr.DataArray, grid: list[str], only: bool, what: str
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
    time = records.require_time(ds, None)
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


def _scores(
    forecast: xr.Variable,
    deviation: xr.Variable | None,
    truth: xr.Variable,
    mean: xr.Variable,
    normal: xr.Variable,
    area: xr.Variable,
    reduced: list[str],
) -> dict[str, xr.Variable]:
    """At one lead; ``mean`` is the truth's time mean, and ``normal`` its seasonal cycle."""

    def apply(function: Any, *arguments: xr.Variable, **options: Any) -> xr.Variable:
        return xr.apply_ufunc(function, *arguments, dask="parallelized", output_dtypes=[float], **options)

    if "member" in forecast.dims:
        errors = (forecast - truth).chunk({"member": -1}) if forecast.chunks or truth.chunks else forecast - truth
        crps = (
            abs(errors).mean("member") * np.nan
            if errors.dtype.kind == "c"
            else apply(ensemble_crps, errors, input_core_dims=[["member"]])
        )
        centre = forecast.mean("member", skipna=False)
        variance = (abs(forecast - centre) ** 2).sum("member", skipna=False) / max(forecast.sizes["member"] - 1, 1)
        forecast = centre
    elif deviation is None:
        crps, variance = abs(forecast - truth), abs(forecast) * 0
    else:
        crps, variance = apply(gaussian_crps, forecast - truth, deviation), deviation**2

    error = abs(forecast - truth)
    valid = error.notnull()
    weights, everything = valid * area, ["init", *reduced]

    def total(values: xr.Variable, dims: list[str]) -> xr.Variable:
        return (values.where(valid, 0) * weights).sum(dims, skipna=False)

    def ratio(top: xr.Variable, bottom: xr.Variable) -> xr.Variable:
        return top / bottom.where(bottom > 0)

    def average(values: xr.Variable) -> xr.Variable:
        return ratio(total(values, everything), weights.sum(everything))

    def cosine(a: xr.Variable, b: xr.Variable, dims: list[str]) -> xr.Variable:
        return ratio(total((a * b.conj()).real, dims), (total(abs(a) ** 2, dims) * total(abs(b) ** 2, dims)) ** 0.5)

    predicted, happened = (values - normal - average(values - normal) for values in (forecast, truth))
    patterns = cosine(forecast - mean, truth - mean, reduced)
    return {
        "rmse": average(error**2) ** 0.5,
        "pattern_correlation": ratio(patterns.sum("init"), patterns.notnull().sum("init")),
        "acc": cosine(predicted, happened, everything),
        "crps": average(crps),
        "spread": average(variance) ** 0.5,
    }


def forecast_variables(ds: xr.Dataset) -> list[str]:
    """The names of the means or ensembles, without those of their deviations."""
    return [str(name) for name in ds.data_vars if not (str(name).endswith("_std") and str(name)[:-4] in ds)]


def truth_at(field: xr.DataArray, truth: Any) -> xr.Variable:
    """The truth at the valid times of one init's forecast, on its grid."""
    observed, stamps = _on_forecast_grid(truth, field, [str(d) for d in field.dims if d != "lead"], True, "the truth")
    wanted = field["valid_time"].values
    rows = match_times(wanted.reshape(-1, 1), stamps, field["lead"].variable).reshape(wanted.shape)
    index = xr.Variable(field["valid_time"].dims, rows)
    return observed.variable.isel(time=index.clip(0)).where(index >= 0)


def verify(data: Any, truth: Any, dim: str | Sequence[str] | None, climatology: Any) -> xr.Dataset:
    ds = records.as_dataset(data)
    if not {"init", "lead", "valid_time"} <= set(ds.coords):
        raise ValueError(
            "verify needs a forecast, with init, lead and valid_time coordinates: "
            "call it as forecast.diffcast.verify(truth)."
        )
    for missing in {"init", "lead"} - set(ds.dims):
        times = ds["valid_time"].variable.set_dims([missing, *ds["valid_time"].dims])
        ds = ds.expand_dims(missing).assign_coords(valid_time=times)
    valid_times = ds["valid_time"].transpose("lead", "init").values
    names = forecast_variables(ds)
    asked = None if dim is None else [dim] if isinstance(dim, str) else list(dim)
    if unknown := set(asked or ()) - (set(ds.dims) - {"lead"}):
        raise ValueError(
            f"dim names {sorted(unknown)}, but the dims that can be reduced are {[d for d in ds.dims if d != 'lead']}."
        )

    result = {}
    for name in (name for name in names if "lead" in ds[name].dims):
        field = ds[name]
        grid = [str(d) for d in field.dims if d not in ("init", "lead", "member")]
        observed, stamps = _on_forecast_grid(truth, field, grid, len(names) == 1, "the truth")
        positions = match_times(valid_times, stamps, ds["lead"].variable)
        reference, reference_stamps = observed, stamps
        if climatology is not None:
            reference, reference_stamps = _on_forecast_grid(
                climatology, field, grid, len(names) == 1, "the climatology"
            )
        wide = np.result_type(field.dtype, observed.dtype, float)
        values = _screened(observed).astype(wide)
        mean = _time_mean(values)
        constant = mean if climatology is None else _time_mean(_screened(reference).astype(wide))
        cycle = _climatology(reference, reference_stamps, stamps) if len(reference_stamps) > 2 else None
        unknown_cycle = name in ds["valid_time"].attrs.get("seasonal_variables", "").split("\n") and cycle is None
        if unknown_cycle:
            warn(
                f"The truth is too short to show the seasonal cycle of {name!r}, so its ACC is NaN. "
                "Pass climatology=training_data."
            )
        area, reduced = area_weights(field, grid), [d for d in grid if asked is None or d in asked]

        by_lead = []
        for index, rows in enumerate(positions):
            at = xr.Variable("init", np.maximum(rows, 0))
            matched = values.isel(time=at).where(xr.Variable("init", rows >= 0))
            normal = (
                constant
                if cycle is None
                else xr.dot(xr.Variable(("init", "term"), cycle[0][at.values]), cycle[1], dim="term")
            )
            deviation = ds[f"{name}_std"].variable.isel(lead=index).astype(float) if f"{name}_std" in ds else None
            by_lead.append(
                _scores(
                    field.variable.isel(lead=index).astype(wide),
                    deviation,
                    matched,
                    mean,
                    normal,
                    area,
                    reduced,
                )
            )
        for score, long_name in _LONG_NAMES.items():
            scores = xr.Variable.concat([row[score] for row in by_lead], "lead")
            units = {"units": field.attrs["units"]} if "units" in field.attrs and "correlation" not in long_name else {}
            data = scores.data * np.nan if unknown_cycle and score == "acc" else scores.data
            result[f"{name}_{score}"] = xr.Variable(scores.dims, data, units | {"long_name": f"{long_name} of {name}"})
    kept = {dim for scores in result.values() for dim in scores.dims}
    return xr.Dataset(result, {n: c for n, c in ds.coords.items() if set(c.dims) <= kept and n != "diffcast_basis"})


def _screened(field: xr.DataArray) -> xr.Variable:
    if field.dtype.kind != "f":
        return field.variable
    fills = declared_fills(field.attrs)
    return xr.apply_ufunc(
        lambda x: screen(x, fills)[0], field.variable, dask="parallelized", output_dtypes=[field.dtype]
    )


def _time_mean(values: xr.Variable) -> xr.Variable:
    count = values.notnull().sum("time")
    return values.sum("time") / count.where(count > 0)
