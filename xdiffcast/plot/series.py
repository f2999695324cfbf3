"""Figures of one place or one mode."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..reading.calendars import calendar_of
from ..reading.placing import check_calendar
from ..reading.regions import WEIGHTS
from ..reading.results import CLIMATOLOGY, limits_of
from ..reading.unwrapping import as_dataset
from ..runtime.extras import require
from ..verification.cases import as_result, forecast_variables, kind_of
from ..verification.truth import Truth
from .common import (
    as_forecast,
    at_label,
    choose_variable,
    date_of,
    label_of,
    new_axes,
    plain,
    require_dims,
    steps_of,
    title_of,
)
from .picking import pick

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..model import Model

# More would hide the forecast. Values among many gaps keep theirs, as no line joins them.
_MOST_MARKERS = 200


def _observed(whole: xr.Dataset, name: str, positions: dict[Any, int], obs: Any) -> tuple[Array, Array]:
    """Give the times and the values at the place, over the forecast and twice as long before it."""
    field = as_result(whole, "plume")[name]
    grid = [str(dim) for dim in field.dims if dim not in ("init", "lead", "member")]
    if len(as_dataset(obs).get(name, obs).dims) <= 1:  # the place was selected already
        field = field.isel(dict.fromkeys(grid, 0) | positions)
        whole = whole.isel(positions)
        field = field.drop_vars(name + WEIGHTS, errors="ignore")
        grid = []
        positions = {}
    truth = Truth.beside(field, grid, obs, "the observations", None)
    valid = field["valid_time"].values.ravel()
    axis = truth.forecast_axis
    if axis is not None:
        check_calendar(truth.times, axis, "the observations")
    stamps = truth.stamps.astype(valid.dtype)
    target = truth.target
    if target.season is not None:  # each of the past seasons
        steps = truth.timeline.axis.locate(truth.stamps)[0]
        shown = np.flatnonzero((truth.timeline.firsts(target, steps - 1)[:, 0] == steps) & (stamps <= valid[-1]))
    else:
        slack = (valid[-1] - valid[0]) / (2 * len(valid))
        before = 2 * (valid[-1] - valid[0]) * (not target.anomaly)
        shown = np.flatnonzero((stamps >= valid[0] - before - slack) & (stamps <= valid[-1] + slack))
    truth = replace(truth, field=truth.field.isel(dict.fromkeys(grid, 0) | positions))
    series = truth.values[shown].values
    if (target.window > 1 or target.how == "sum") and shown.size:  # like with like
        series = truth.by_row.at(truth.rows(truth.stamps[shown][None], field["lead"].variable)[0]).values
    if target.anomaly:  # the normal is known only at the valid times
        normal = whole[name + CLIMATOLOGY].isel(positions, missing_dims="ignore").values.ravel()
        nearest = np.abs(stamps[shown, None] - valid).argmin(axis=1)
        known = target.season is not None or np.abs(stamps[shown] - valid[nearest]) <= slack
        series = np.where(known, series - normal[nearest], np.nan)
    if axis is None or not shown.size:
        return stamps[shown], series
    return axis.labelled("time", stamps[shown], {}).values, series


def plume(
    forecast: xr.Dataset,
    obs: xr.Dataset | xr.DataArray | None = None,
    *,
    variable: str | None = None,
    init: Any = None,
    ax: "Axes | None" = None,
    **point: Any,
) -> "Figure":
    """Draw one forecast or ensemble at one place, with its 68% and 95% ranges.

    Parameters
    ----------
    forecast : Dataset
        Moments or members.
    obs : Dataset or DataArray, optional
        Observations to draw under it.
    variable : str, optional
        Which to draw, if there are several.
    init : time label, optional
        By default, the last.
    ax : Axes, optional
        Where to draw. By default, in a new figure.
    **point
        Pick the nearest grid point, as in ``lat=0, lon=-120``, or a place by name, as in ``station="Oslo"``.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.circle(steps=400, seed=0)
    >>> drawn = xdiffcast.plot.plume(run.baseline.msm().forecast(leads=20), run, variable="x")
    """
    whole = at_label(as_forecast(forecast, "plume"), "init", init)
    name = choose_variable(forecast_variables(whole), variable)
    kind = kind_of(whole, name)
    if kind in ("quantiles", "terciles") or (kind == "probabilities" and obs is not None):
        raise ValueError(
            f"plume draws values beside the observations, and this holds {kind}. Pass the result of model.forecast or "
            "model.ensemble."
        )
    positions, named = pick(whole[name], point)
    ds = whole.isel(positions)
    labels = {key: ds[key].item() for key in named if key in ds.coords}
    where = "".join(f", {key} {at:g}" if isinstance(at, float) else f", {key} {at}" for key, at in labels.items())
    values = require_dims(ds[name], ["lead", "member"]).transpose("lead", ...)
    times = ds["valid_time"].values.ravel()
    if values.isnull().all():
        raise ValueError(f"{name!r} has no forecast there{where}: it is on land, or masked. Pick another place.")
    if times.dtype == object:
        require("nc_time_axis", "plot")
    (axes,) = new_axes(ax)
    if "member" in values.dims:
        axes.plot(times, values[:, :20], color="C0", linewidth=0.5, alpha=0.5)
        mean = values.mean("member")
        ranges = [np.quantile(values, [q, 1 - q], axis=1) for q in (0.025, 0.16)]
    else:
        deviation = ds[f"{name}_std"].values.reshape(values.shape) if f"{name}_std" in ds else 0
        mean = values
        ranges = [np.array([values - z * deviation, values + z * deviation]) for z in (1.96, 1)]
        ranges = [np.clip(ends, *limits_of(ds, name)) for ends in ranges]
    for (low, high), label in zip(ranges, ("68% and 95%", None)):
        if len(times) > 1:
            axes.fill_between(times, low, high, color="C0", alpha=0.2, linewidth=0, label=label)
        else:
            axes.vlines(times, low, high, color="C0", alpha=0.3, linewidth=9, label=label)
    axes.plot(
        times,
        mean,
        "-" if len(times) > 1 else "o",
        color="C0",
        linewidth=2,
        label=", ".join(filter(None, ["forecast", steps_of(ds)])),
    )
    if obs is not None:
        stamps, observed = _observed(whole, name, positions, obs)
        style = ".-" if np.isfinite(observed).sum() <= _MOST_MARKERS or np.isnan(observed).mean() > 0.5 else "-"
        axes.plot(stamps, observed, style, color="black", linewidth=0.8, markersize=3, label="observed")
    if calendar_of(times) != "numeric":
        axes.tick_params(axis="x", labelrotation=30)
    title = plain(f"from {date_of(ds, 'init')}{where}")
    if len(times) == 1:
        title = f"{title_of(ds, name)}, {title}"
    axes.set(xlabel="time", ylabel=label_of(values), title=title)
    axes.legend(fontsize="small")
    return axes.figure


def density(densities: xr.DataArray, *, init: Any = None, ax: "Axes | None" = None) -> "Figure":
    """Draw how a mode's density evolves with lead; for a complex mode, that of its real part.

    Parameters
    ----------
    densities : DataArray
        From :meth:`xdiffcast.Model.density`.
    init : time label, optional
        By default, the last.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> model = xdiffcast.circle(steps=400, seed=0).baseline.msm()
    >>> drawn = xdiffcast.plot.density(model.density(leads=20, mode="x"))
    """
    values = at_label(densities, "init", init)
    if "imag" in values.dims:
        values = values.integrate("imag")
    values = values.transpose(..., "lead").compute()
    (axes,) = new_axes(ax)
    coordinate = values[values.dims[0]]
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
    """Draw each mode's share of the variance and, if it was validated, for how many steps it can be forecast.

    Parameters
    ----------
    model : Model or Dataset
        A model, or its summary.
    variable : str, optional
        Which to draw, if there are several.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
    >>> drawn = xdiffcast.plot.spectrum(run.baseline.msm())
    """
    summary = model if isinstance(model, xr.Dataset) else model.summary()
    if variable is not None:
        choose_variable(list(np.unique(summary["variable"])), variable)
        summary = summary.isel(mode=(summary["variable"] == variable).values)
    (axes,) = new_axes(ax)
    positions = np.arange(summary.sizes["mode"])
    share = 100 * summary["variance_share"]
    axes.bar(positions, share, color="C0", alpha=0.6, log=bool(share.max() > 200 * share.min() > 0))
    ticks = positions[:: max(1, len(positions) // 10)]
    axes.set_xticks(ticks, summary["mode"].values[ticks])
    axes.set_xlabel("mode")
    axes.set_ylabel("share of variance [%]", color="C0")
    if summary["skill_horizon"].notnull().any():
        other = axes.twinx()
        other.plot(positions, summary["skill_horizon"], "o", color="C3", markersize=4, clip_on=False)
        other.set_ylabel(plain(f"skill lasts [steps of {summary.attrs['step']}]"), color="C3")
        other.set_ylim(bottom=0)
    return axes.figure
