"""Maps, and Hovmöller plots of fields with one dim."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from ..core.checks import one_of
from ..reading.alignment import align
from ..reading.coordinates import degrees, find_coordinate, full_circle
from ..reading.results import CLIMATOLOGY, has_seasons, target_of
from ..runtime.extras import require
from ..transforms.limits import is_amount
from ..verification.cases import Cases, as_result, forecast_variables, kind_of
from .common import as_forecast, at_label, choose_variable, date_of, label_of, new_axes, title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_PANELS = ("mean", "anomaly", "spread", "error")
# No category is shown as the likeliest below the first of these.
_CHANCES = (0.38, 0.45, 0.5, 0.6, 0.7, 0.8, 1.0)


def _filled(coordinate: Any) -> Any:
    """Ocean models leave their coordinates NaN over land, which a mesh cannot take. The nearest cell's stand in."""
    missing = ~np.isfinite(coordinate)
    return (
        coordinate[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]
        if missing.any()
        else coordinate
    )


def _draw(axes: Any, layer: xr.DataArray, grid: list[Any], **colours: Any) -> Any:
    """On longitude and latitude if it has them, and on a cartopy axis in that axis's projection."""
    x, y = find_coordinate(layer, "longitude"), find_coordinate(layer, "latitude")
    on_earth = x is not None and y is not None and {*x.dims, *y.dims} == set(grid) and "lead" not in layer.dims
    if x is None or y is None or not on_earth:
        x, y = layer[grid[-1]], layer["lead" if len(grid) == 1 else grid[0]]
    elif full_circle(x) < 360:
        x, y = (xr.DataArray(degrees(c), dims=c.dims, name=c.name, attrs={"units": "degrees"}) for c in (x, y))
    if type(axes).__module__.startswith("cartopy"):
        if not on_earth:
            raise ValueError(f"{layer.name!r} has no longitude and latitude to put on a map. Pass a plain axis.")
        colours["transform"] = require("cartopy.crs", "plot").PlateCarree()
    else:
        axes.set(xlabel=label_of(x), ylabel=label_of(y))
    if x.dims == y.dims and x.ndim == 1:
        return axes.scatter(x, y, c=layer, edgecolors="grey", linewidths=0.3, **colours)
    if x.ndim == y.ndim == 1:
        across, up = x.values, y.values
        if on_earth:  # a region that straddles the end of the longitudes is drawn in one piece
            ordered = np.sort(across % 360)
            gaps = np.diff(ordered, append=ordered[0] + 360)
            if np.diff(np.sort(across)).max(initial=0) > 1.5 * np.sort(gaps)[:-1].max(initial=360):
                west = ordered[(gaps.argmax() + 1) % len(gaps)]
                across = (across - west) % 360 + west
        values = layer.transpose(y.dims[0], x.dims[0]).values[np.argsort(up)][:, np.argsort(across)]
        return axes.pcolormesh(np.sort(across), np.sort(up), values, shading="nearest", **colours)
    across, up = (_filled(coordinate.variable.set_dims(layer.sizes).values) for coordinate in (x, y))
    return axes.pcolormesh(
        np.unwrap(np.unwrap(across, period=360), period=360, axis=0), up, layer.values, shading="nearest", **colours
    )


def _grid_dims(values: xr.DataArray, call: str) -> list[Any]:
    grid = [dim for dim in values.dims if dim not in ("lead", "category") and values.sizes[dim] > 1]
    if len(grid) not in (1, 2):
        raise ValueError(
            f"{call} draws one or two grid dims, and {values.name!r} has {grid}. Select from them, or use plume."
        )
    return grid


def _is_map(values: xr.DataArray, grid: list[Any]) -> bool:
    places = [find_coordinate(values, kind) for kind in ("longitude", "latitude")]
    return len(grid) == 2 or all(place is not None and place.dims == tuple(grid) for place in places)


def _beside(mean: xr.DataArray, record: Any, normal: bool) -> xr.Variable:
    """A record's values at the valid times of one init's forecast, or else its climatology then."""
    cases = Cases(as_result(mean, "verify"), str(mean.name), record, None, None, matched=not normal)
    values = (
        cases.truth.normal(cases.ds["valid_time"].values.ravel(), "lead")
        if normal
        else cases.truth.at(cases.rows[:, 0], "lead")
    )
    values = values if "lead" in mean.dims else values.isel(lead=0, missing_dims="ignore")
    return values - mean[f"{mean.name}{CLIMATOLOGY}"].variable if cases.truth.target.anomaly else values


def field(
    forecast: xr.Dataset,
    truth: xr.Dataset | xr.DataArray | None = None,
    *,
    variable: str | None = None,
    init: Any = None,
    lead: Any = None,
    show: str | Sequence[str] | None = None,
    climatology: xr.Dataset | xr.DataArray | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> "Figure":
    """Maps at one lead, or Hovmöller plots if the grid has one dim, of the forecast, its spread and its error.

    ``init`` and ``lead`` are by default the last. ``show`` picks among ``"mean"``, ``"anomaly"``, ``"spread"`` and
    ``"error"``, which needs ``truth``. The anomaly is from the mean and seasonal cycle of the record ``climatology``,
    or else of ``truth``. It takes the mean's place by default if ``climatology`` is given, or if ``truth`` is and the
    variable has seasons. ``ax`` may be cartopy's.
    """
    ds = at_label(as_forecast(forecast, "field"), "init", init)
    name, usual = choose_variable(forecast_variables(ds), variable), truth if climatology is None else climatology
    if (kind := kind_of(ds, name)) == "terciles":
        raise ValueError("field draws values or one probability. For terciles, use outlook.")
    seasonal = usual is not None and has_seasons(ds, name) and not target_of(ds).anomaly
    default = ["anomaly" if seasonal or climatology is not None else "mean", "spread", *["error"] * (truth is not None)]
    possible = [p for p in _PANELS if {"anomaly": usual, "error": truth}.get(p, p) is not None]
    if kind == "probabilities":  # which have no anomaly and no error
        default = possible = ["mean"]
    panels = [show] if isinstance(show, str) else list(show or default)
    for panel in panels:
        one_of("show", panel, possible)
    values = ds[name]
    mean = values.mean("member", keep_attrs=True) if "member" in values.dims else values
    grid = _grid_dims(mean, "field")
    layers = {
        "mean": lambda: mean,
        "anomaly": lambda: mean - _beside(mean, usual, normal=True),
        "spread": lambda: values.std("member", ddof=1) if "member" in values.dims else ds.get(f"{name}_std", 0 * mean),
        "error": lambda: mean - _beside(mean, truth, normal=False),
    }
    all_axes, is_map = new_axes(ax, len(panels), (4.4 * len(panels), 3.6)), _is_map(mean, grid)
    for panel, axes in zip(panels, all_axes):
        layer = (at_label(layers[panel](), "lead", lead) if is_map else layers[panel]()).squeeze().compute()
        size = float(abs(layer).max())
        signed = panel in ("anomaly", "error") or float(layer.min()) < -0.2 * size < 0.2 * size < float(layer.max())
        colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size} if signed else {"cmap": "viridis"}
        axes.figure.colorbar(_draw(axes, layer, grid, **colours), ax=axes, label=label_of(values, name))
        axes.set_title(
            f"{panel} at {date_of(layer, 'valid_time')}" if is_map else f"{panel} from {date_of(ds, 'init')}"
        )
        if axes is not all_axes[0]:
            axes.set_ylabel("")
    return all_axes[0].figure


def _skilful(skill: xr.Dataset, name: str, chances: xr.DataArray) -> xr.DataArray:
    if f"{name}_rpss" not in skill:
        raise ValueError(f"skill= needs {name + '_rpss'!r}. Pass past_terciles.diffcast.verify(truth, dim='init').")
    for key in ("season", "window", "how"):
        if getattr(target_of(skill), key) != getattr(target_of(chances), key):
            raise ValueError(f"skill= is of another {key} than the outlook. Verify terciles of the same {key}=.")
    rpss, wanted = skill[f"{name}_rpss"], {"lead": chances["lead"].item()}
    if "month" in rpss.dims:
        wanted["month"] = chances["init"].dt.month.item()
    for dim, label in wanted.items():
        if label not in np.atleast_1d(rpss[dim].values):
            raise ValueError(f"skill= has no {dim} {label}. Verify a backtest that has the outlook's {dim}.")
        rpss = rpss.sel({dim: label}, drop=True) if dim in rpss.dims else rpss.drop_vars(dim)
    coords = {str(key): coord.variable for key, coord in chances.coords.items() if coord.ndim}
    sizes = {str(dim): size for dim, size in chances.sizes.items() if dim != "category"}
    rpss = align(rpss.squeeze(), coords, sizes, "skill=", part=True) if rpss.size > 1 else rpss.squeeze()
    return xr.DataArray(rpss.variable > 0)


def outlook(
    terciles: xr.Dataset,
    *,
    skill: xr.Dataset | None = None,
    variable: str | None = None,
    init: Any = None,
    lead: Any = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The likeliest tercile in each cell, shaded by its probability: white where none reaches 38%, dark where masked.

    Cells are blanked out where the terciles tie, and where ``skill``, from ``verify`` of past terciles, has no positive
    RPSS at this lead and start month. Verify with ``dim="init"`` to judge each cell. ``init`` and ``lead`` are by
    default the last, and ``ax`` may be cartopy's.
    """
    ds = at_label(at_label(as_forecast(terciles, "outlook"), "init", init), "lead", lead)
    name = choose_variable(forecast_variables(ds), variable)
    if "category" not in ds[name].dims:
        raise ValueError("outlook draws terciles. Pass the result of model.terciles(...).")
    chances, matplotlib = ds[name].squeeze().compute(), require("matplotlib", "plot")
    grid, highest = _grid_dims(chances, "outlook"), chances.max("category", skipna=False)
    if not _is_map(chances, grid):
        raise ValueError(
            f"outlook draws a map, and {name!r} has no longitude and latitude. Use .plot() on its probabilities."
        )
    hidden = ds[f"{name}_tied"].squeeze().compute().astype(bool) if f"{name}_tied" in ds else highest < 0
    if skill is not None:
        hidden = hidden | ~_skilful(skill, name, chances).squeeze()
    (axes,) = new_axes(ax, size=(6.4, 4.8))
    if axes.figure.get_layout_engine() is None:  # nothing will make room for the colour bars below
        box = axes.get_position(original=True)
        axes.set_position([box.x0, box.y0 + 0.25 * box.height, box.width, 0.75 * box.height])
    # Rain that is above normal is not red.
    wet = bool(is_amount(name, ds.get(f"{name}_edges", chances).attrs))
    shades = (
        {"below": "YlOrBr", "near": "Greys", "above": "BuGn"}
        if wet
        else {"below": "Blues", "near": "Greys", "above": "Reds"}
    )
    blank = highest.copy(data=np.where(highest.isnull(), 1, np.where(hidden.transpose(*highest.dims), 0, np.nan)))
    _draw(axes, blank, grid, cmap=matplotlib.colors.ListedColormap(["#ece7df", "#2b2b26"]), vmin=0, vmax=1)
    for index, category in enumerate(chances["category"].values):
        colours = matplotlib.colors.ListedColormap(
            matplotlib.colormaps[shades[category]](
                np.linspace(0.3, 0.65 if category == "near" else 0.95, len(_CHANCES) - 1)
            )
        )
        shown = (chances.fillna(0).argmax("category") == index) & (highest >= _CHANCES[0]) & ~hidden
        norm = matplotlib.colors.BoundaryNorm(100 * np.array(_CHANCES), colours.N, clip=True)
        mesh = _draw(axes, 100 * highest.where(shown), grid, cmap=colours, norm=norm)
        bar = axes.figure.colorbar(
            mesh,
            cax=axes.inset_axes([0.35 * index, -0.24, 0.3, 0.04]),
            orientation="horizontal",
            label=f"{category} [%]",
        )
        bar.ax.tick_params(labelsize="x-small")
    note = "beige: tied terciles" + " or no past skill" * (skill is not None)
    title = f"{title_of(ds, name)}, from {date_of(ds, 'init')}"
    axes.set_title(f"{title}\n{note}" if (hidden & highest.notnull()).any() else title, fontsize="medium")
    return axes.figure
