"""Figures of one place or one mode."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..reading.calendars import calendar_of
from ..reading.record import as_dataset, require_time
from ..runtime.extras import require
from ..verification.cases import forecast_variables
from .common import at_label, choose_variable, date_of, label_of, new_axes, require_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..model import Model


def plume(
    forecast: xr.Dataset,
    obs: xr.Dataset | xr.DataArray | None = None,
    *,
    variable: str | None = None,
    init: Any = None,
    ax: "Axes | None" = None,
    **point: Any,
) -> "Figure":
    """One forecast or ensemble, with its 68% and 95% ranges, over the observations.

    ``init`` is by default the last. Further keywords pick the nearest grid point, as in ``lat=0, lon=-120``.
    """
    ds = at_label(as_dataset(forecast), "init", init).sel(point, method="nearest")
    name = choose_variable(forecast_variables(ds), variable)
    values, times = (
        require_dims(ds[name], ["lead", "member"]).transpose("lead", ...),
        ds["valid_time"].values,
    )
    if times.dtype == object:
        require("nc_time_axis", "plot")
    (axes,) = new_axes(ax)
    if "member" in values.dims:
        axes.plot(times, values[:, :20], color="C0", linewidth=0.5, alpha=0.5)
        mean, ranges = values.mean("member"), [np.quantile(values, [q, 1 - q], axis=1) for q in (0.025, 0.16)]
    else:
        deviation = ds[f"{name}_std"].values.reshape(values.shape) if f"{name}_std" in ds else 0
        mean, ranges = values, [np.array([values - z * deviation, values + z * deviation]) for z in (1.96, 1)]
    for (low, high), label in zip(ranges, ("68% and 95%", None)):
        axes.fill_between(times, low, high, color="C0", alpha=0.2, linewidth=0, label=label)
    axes.plot(times, mean, color="C0", linewidth=2, label="forecast")
    if obs is not None:
        record = obs if isinstance(obs, xr.DataArray) else obs[name]
        record = record.sel(
            {dim: ds[dim].values for dim in record.dims if dim in ds.coords and not ds[dim].ndim},
            method="nearest",
        )
        time = require_time(as_dataset(record), None)
        record = require_dims(record, [time]).sortby(time)
        stamps = record[time].values
        shown = (stamps >= times[0] - 2 * (times[-1] - times[0])) & (stamps <= times[-1])
        axes.plot(
            stamps[shown], record.values[shown], ".-", color="black", linewidth=0.8, markersize=3, label="observed"
        )
    if calendar_of(times) != "numeric":
        axes.tick_params(axis="x", labelrotation=30)
    where = "".join(f", {dim} {ds[dim].item():g}" for dim in point)
    axes.set(xlabel="time", ylabel=label_of(values), title=f"from {date_of(ds, 'init')}{where}")
    axes.legend(fontsize="small")
    return axes.figure


def density(densities: xr.DataArray, *, init: Any = None, ax: "Axes | None" = None) -> "Figure":
    """How the result of ``Model.density`` evolves with lead; for a complex mode, that of its real part."""
    values = at_label(densities, "init", init)
    if "imag" in values.dims:
        values = values.integrate("imag")
    values = values.transpose(..., "lead").compute()
    (axes,), coordinate = new_axes(ax), values[values.dims[0]]
    # The first leads can be nearly a spike, which would leave the rest without colour.
    top = float(values.max(values.dims[0]).quantile(0.75))
    mesh = axes.pcolormesh(values["lead"], coordinate, values, cmap="Blues", vmin=0, vmax=top, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label="probability density", extend="max")
    occupied = coordinate[(values.max("lead") > 0.005 * top).values]
    if occupied.size > 1:
        axes.set_ylim(float(occupied[0]), float(occupied[-1]))
    axes.set(xlabel=label_of(values["lead"]), ylabel=label_of(coordinate), title=f"from {date_of(values, 'init')}")
    return axes.figure


def spectrum(model: "Model | xr.Dataset", *, variable: str | None = None, ax: "Axes | None" = None) -> "Figure":
    """Each mode's share of the variance and, if it was validated, for how many steps it can be forecast."""
    summary = model if isinstance(model, xr.Dataset) else model.summary()
    if variable is not None:
        choose_variable(list(np.unique(summary["variable"])), variable)
        summary = summary.isel(mode=(summary["variable"] == variable).values)
    (axes,) = new_axes(ax)
    positions, share = np.arange(summary.sizes["mode"]), 100 * summary["variance_share"]
    axes.bar(positions, share, color="C0", alpha=0.6, log=bool(share.max() > 200 * share.min() > 0))
    ticks = positions[:: max(1, len(positions) // 10)]
    axes.set_xticks(ticks, summary["mode"].values[ticks])
    axes.set_xlabel("mode")
    axes.set_ylabel("share of variance [%]", color="C0")
    if summary["skill_horizon"].notnull().any():
        other = axes.twinx()
        other.plot(positions, summary["skill_horizon"], "o", color="C3", markersize=4, clip_on=False)
        other.set_ylabel(f"skill lasts [steps of {summary.attrs['step']}]", color="C3")
        other.set_ylim(bottom=0)
    return axes.figure
