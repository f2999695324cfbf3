"""The figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.checks import one_of
from ..reading.calendars import calendar_of, format_stamp
from ..reading.grid import find_coordinate
from ..reading.record import as_dataset, require_time
from ..runtime.extras import require
from ..verification.verify import forecast_variables, truth_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..model import Model

_SCORES = ("rmse", "acc", "pattern_correlation", "crps", "spread")
_PANELS = ("mean", "spread", "error")


def _axes(ax: Any, panels: int = 1, size: tuple[float, float] = (6.4, 3.8)) -> list[Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        ax = pyplot.subplots(1, panels, figsize=size, layout="constrained", sharey=True)[1]
    return list(np.ravel(ax))


def _label(values: xr.DataArray, name: str | None = None) -> str:
    name = name or values.attrs.get("long_name") or values.attrs.get("standard_name") or str(values.name)
    units = str(values.attrs.get("units", "")).strip()
    return f"{name} [{units}]" if units else name


def _variable(names: Sequence[str], variable: str | None) -> str:
    one_of("variable", variable, [None, *names])
    return variable or names[0]


def _one(data: Any, dim: str, label: Any) -> Any:
    """At a label of ``dim``, by default the last."""
    if dim not in data.dims:
        return data
    picked = data.isel({dim: -1}) if label is None else data.sel({dim: label})
    return picked.isel({dim: 0}) if dim in picked.dims else picked


def _require_dims(values: xr.DataArray, allowed: Sequence[str]) -> xr.DataArray:
    values = values.squeeze([dim for dim in values.dims if dim not in allowed and values.sizes[dim] == 1])
    if extra := [dim for dim in values.dims if dim not in allowed]:
        raise ValueError(
            f"{values.name!r} still has the dims {extra}. Select a point first, as in .isel({extra[0]}=0)."
        )
    return values


def _date(stamp: xr.DataArray) -> str:
    return format_stamp(stamp.values[()])


def skill(
    scores: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    score: str = "rmse",
    variable: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """One score by lead, from the result of ``verify`` or from a mapping of model names to such results.

    With ``score="rmse"``, each model's spread is dotted beside it.
    """
    one_of("score", score, _SCORES)
    models = {"forecast": scores} if isinstance(scores, xr.Dataset) else scores
    names = [str(name).removesuffix("_rmse") for name in next(iter(models.values())) if str(name).endswith("_rmse")]
    if not names:
        raise ValueError("skill draws scores. Pass forecast.diffcast.verify(truth), not the forecast itself.")
    name, (axes,) = _variable(names, variable), _axes(ax)
    for model, table in models.items():
        values = _require_dims(table[f"{name}_{score}"], ["lead"])
        (line,) = axes.plot(values["lead"], values, label=model)
        if score == "rmse":
            axes.plot(values["lead"], table[f"{name}_spread"].squeeze(), ":", color=line.get_color())
    if score == "rmse":
        axes.plot([], [], ":", color="grey", label="spread")
    if score not in ("acc", "pattern_correlation"):
        axes.set_ylim(bottom=0)
    axes.set(xlabel=_label(values["lead"]), ylabel=_label(values))
    axes.legend(frameon=False)
    return axes.figure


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
    ds = _one(as_dataset(forecast), "init", init).sel(point, method="nearest")
    name = _variable(forecast_variables(ds), variable)
    values, times = (
        _require_dims(ds[name], ["lead", "member"]).transpose("lead", ...),
        ds["valid_time"].values,
    )
    if times.dtype == object:
        require("nc_time_axis", "plot")
    (axes,) = _axes(ax)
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
        record = _require_dims(record, [time]).sortby(time)
        stamps = record[time].values
        shown = (stamps >= times[0] - 2 * (times[-1] - times[0])) & (stamps <= times[-1])
        axes.plot(
            stamps[shown], record.values[shown], ".-", color="black", linewidth=0.8, markersize=3, label="observed"
        )
    if calendar_of(times) != "numeric":
        axes.tick_params(axis="x", labelrotation=30)
    where = "".join(f", {dim} {ds[dim].item():g}" for dim in point)
    axes.set(xlabel="time", ylabel=_label(values), title=f"from {_date(ds['init'])}{where}")
    axes.legend(fontsize="small")
    return axes.figure


def density(densities: xr.DataArray, *, init: Any = None, ax: "Axes | None" = None) -> "Figure":
    """How the result of ``Model.density`` evolves with lead; for a complex mode, that of its real part."""
    values = _one(densities, "init", init)
    if "imag" in values.dims:
        values = values.integrate("imag")
    values = values.transpose(..., "lead").compute()
    (axes,), coordinate = _axes(ax), values[values.dims[0]]
    # The first leads can be nearly a spike, which would leave the rest without colour.
    top = float(values.max(values.dims[0]).quantile(0.75))
    mesh = axes.pcolormesh(values["lead"], coordinate, values, cmap="Blues", vmin=0, vmax=top, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label="probability density", extend="max")
    occupied = coordinate[(values.max("lead") > 0.005 * top).values]
    if occupied.size > 1:
        axes.set_ylim(float(occupied[0]), float(occupied[-1]))
    axes.set(xlabel=_label(values["lead"]), ylabel=_label(coordinate), title=f"from {_date(values['init'])}")
    return axes.figure


def spectrum(model: "Model | xr.Dataset", *, variable: str | None = None, ax: "Axes | None" = None) -> "Figure":
    """Each mode's share of the variance and, if it was validated, for how many steps it can be forecast."""
    summary = model if isinstance(model, xr.Dataset) else model.summary()
    if variable is not None:
        _variable(list(np.unique(summary["variable"])), variable)
        summary = summary.isel(mode=(summary["variable"] == variable).values)
    (axes,) = _axes(ax)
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


def field(
    forecast: xr.Dataset,
    truth: xr.Dataset | xr.DataArray | None = None,
    *,
    variable: str | None = None,
    init: Any = None,
    lead: Any = None,
    show: str | Sequence[str] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> "Figure":
    """Maps at one lead, or Hovmöller plots if the grid has one dim, of the mean, the spread and the error.

    ``init`` and ``lead`` are by default the last. ``show`` picks among ``"mean"``, ``"spread"`` and ``"error"``,
    which needs ``truth``; by default all are drawn, or as many as ``ax`` has room for.
    """
    ds = _one(as_dataset(forecast), "init", init)
    name = _variable(forecast_variables(ds), variable)
    panels = [show] if isinstance(show, str) else list(show or _PANELS[: 2 + (truth is not None)])
    for panel in panels:
        one_of("show", panel, _PANELS[: 2 + (truth is not None)])
    values = ds[name]
    mean = values.mean("member", keep_attrs=True) if "member" in values.dims else values
    layers = {
        "mean": mean,
        "spread": values.std("member", ddof=1) if "member" in values.dims else ds.get(f"{name}_std", 0 * mean),
    }
    if "error" in panels:
        layers["error"] = mean - truth_at(mean, truth)
    grid = [dim for dim in mean.dims if dim != "lead" and mean.sizes[dim] > 1]
    if len(grid) not in (1, 2):
        raise ValueError(f"field draws one or two grid dims, and {name!r} has {grid}. Select from them, or use plume.")
    all_axes = _axes(ax, len(panels), (4.4 * len(panels), 3.6))
    for panel, axes in zip(panels, all_axes):
        layer = (_one(layers[panel], "lead", lead) if len(grid) == 2 else layers[panel]).squeeze().compute()
        x, y = find_coordinate(layer, "longitude"), find_coordinate(layer, "latitude")
        if len(grid) == 1 or x is None or y is None:
            x, y = layer[grid[-1]], layer["lead" if len(grid) == 1 else grid[0]]
        if x.ndim == 1:
            layer = layer.sortby([x, y]).transpose(y.dims[0], x.dims[0])
            x, y = layer[x.name], layer[y.name]
        size = float(abs(layer).max())
        signed = panel == "error" or float(layer.min()) < -0.2 * size < 0.2 * size < float(layer.max())
        colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if signed else {"cmap": "viridis"}
        mesh = axes.pcolormesh(x, y, layer, shading="nearest", **colours)
        axes.figure.colorbar(mesh, ax=axes, label=_label(values, name))
        when = f"at {_date(layer['valid_time'])}" if len(grid) == 2 else f"from {_date(ds['init'])}"
        axes.set(xlabel=_label(x), ylabel=_label(y) if axes is all_axes[0] else "", title=f"{panel} {when}")
    return all_axes[0].figure
