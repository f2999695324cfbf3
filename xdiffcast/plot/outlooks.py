"""The map of the likeliest tercile."""

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..reading.alignment import align
from ..reading.results import target_of
from ..reading.screening import is_amount
from ..runtime.extras import require
from ..verification.cases import forecast_variables
from .common import as_forecast, at_label, choose_variable, date_of, new_axes, title_of
from .geography import draw
from .layers import framed, grid_dims, is_map, map_axes, on_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# No category is shown as the likeliest below the first of these.
CHANCES = (0.38, 0.45, 0.5, 0.6, 0.7, 0.8, 1.0)
# Patterns, since in grey print no shade could be told from that of "near normal".
_NO_SKILL = "////"
_NO_DATA = "..."
# In points: from the map down to its colour bars, their height, and the room that they take with their labels.
_GAP = 26
_BAR = 8
_ROOM = 68


def _skilful(skill: xr.Dataset, name: str, chances: xr.DataArray) -> xr.DataArray:
    if f"{name}_rpss" not in skill:
        raise ValueError(f"skill= needs {name + '_rpss'!r}. Pass past_terciles.diffcast.verify(truth, dim='init').")
    for key in ("season", "window", "how"):
        if getattr(target_of(skill), key) != getattr(target_of(chances), key):
            raise ValueError(f"skill= is of another {key} than the outlook. Verify terciles of the same {key}=.")
    rpss = skill[f"{name}_rpss"]
    wanted = {"lead": chances["lead"].item()}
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


def _bar_axes(axes: Any, index: int) -> Any:
    """Make the axes of a colour bar at a fixed distance below the map, whatever its shape."""
    transforms = require("matplotlib.transforms", "plot")
    figure = axes.figure

    def locate(*_: Any) -> Any:
        box = axes.bbox
        point = figure.dpi / 72
        width = max(box.width, 0.8 * axes.get_position(original=True).width * figure.bbox.width)
        left = (box.x0 + box.x1 - width) / 2 + 0.35 * index * width
        place = transforms.Bbox.from_bounds(left, box.y0 - (_GAP + _BAR) * point, 0.3 * width, _BAR * point)
        return place.transformed(figure.transSubfigure.inverted())

    bar = axes.inset_axes([0, 0, 1, 1])
    bar.set_axes_locator(locate)
    return bar


def _hatch(axes: Any, marked: dict[str, tuple[xr.DataArray, str]], grid: list[Any]) -> None:
    """Hatch places, and add a legend. Each entry of ``marked`` is a label's places and its pattern."""
    matplotlib = require("matplotlib", "plot")
    keys = []
    clear = matplotlib.colors.ListedColormap([(1, 1, 1, 0)])
    for label, (places, hatch) in marked.items():
        if places.any():
            draw(axes, places.where(places), grid, cmap=clear, hatch=hatch, edgecolor="0.45", linewidth=0)
            if len(grid) == 1:
                marker = "." if "." in hatch else "x"
                keys.append(matplotlib.lines.Line2D([], [], ls="", marker=marker, color="0.25", label=label))
            else:
                keys.append(matplotlib.patches.Patch(facecolor="white", edgecolor="0.45", hatch=hatch, label=label))
    if keys:
        below = matplotlib.transforms.offset_copy(axes.transAxes, axes.get_figure(), y=-_ROOM, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        axes.legend(handles=keys, ncols=2, frameon=False, fontsize="small", borderpad=0, **place)


def _shade(axes: Any, chances: xr.DataArray, hidden: xr.DataArray, grid: list[Any], wet: bool) -> None:
    matplotlib = require("matplotlib", "plot")
    highest = chances.max("category", skipna=False)
    if len(grid) == 1:  # a station without a likeliest tercile is still a station
        draw(axes, highest * 0, grid, cmap=matplotlib.colors.ListedColormap(["white"]))
    # Rain that is above normal is not red.
    shades = {"below": "YlOrBr" if wet else "Blues", "near": "Greys", "above": "BuGn" if wet else "Reds"}
    for index, category in enumerate(chances["category"].values):
        depths = np.linspace(*(0.2, 0.5) if category == "near" else (0.3, 0.95), len(CHANCES) - 1)
        colours = matplotlib.colors.ListedColormap(matplotlib.colormaps[shades[category]](depths))
        shown = (chances.fillna(0).argmax("category") == index) & (highest >= CHANCES[0]) & ~hidden
        norm = matplotlib.colors.BoundaryNorm(100 * np.array(CHANCES), colours.N, clip=True)
        mesh = draw(axes, 100 * highest.where(shown), grid, cmap=colours, norm=norm)
        bar = axes.figure.colorbar(mesh, cax=_bar_axes(axes, index), orientation="horizontal")
        bar.set_label(f"{category} normal [%]", fontsize="small")
        bar.ax.tick_params(labelsize="x-small")


def outlook(
    terciles: xr.Dataset,
    *,
    skill: xr.Dataset | None = None,
    variable: str | None = None,
    init: Any = None,
    lead: Any = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Map the likeliest tercile in each cell, shaded by its probability.

    A cell is white where no tercile reaches 38%, dotted if it is masked, and hatched where the terciles tie.

    Parameters
    ----------
    terciles : Dataset
        From :meth:`xdiffcast.Model.terciles`.
    skill : Dataset, optional
        From ``verify`` of past terciles, with ``dim="init"`` to judge each cell. Cells or regions without a positive
        RPSS at this lead and start month are hatched too.
    variable : str, optional
        Which to draw, if there are several.
    init, lead : labels, optional
        By default, the last.
    ax : Axes, optional
        Where to draw, which may be cartopy's. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> sst = xdiffcast.example("sst")
    >>> model = sst.baseline.lim(modes=5)
    >>> drawn = xdiffcast.plot.outlook(model.terciles(leads=[1]))
    """
    ds = at_label(at_label(as_forecast(terciles, "outlook"), "init", init), "lead", lead)
    name = choose_variable(forecast_variables(ds), variable)
    if "category" not in ds[name].dims:
        raise ValueError("outlook draws terciles. Pass the result of model.terciles(...).")
    chances = ds[name].compute()
    chances = chances.squeeze([dim for dim, size in chances.sizes.items() if size == 1 and dim != "region"])
    doubted = ds[f"{name}_tied"].variable.squeeze().astype(bool) if f"{name}_tied" in ds else xr.Variable((), False)
    doubted = doubted if skill is None else doubted | ~_skilful(skill, name, chances).variable.squeeze()
    like = chances.isel(category=0, drop=True)
    hidden = on_cells(like.copy(data=doubted.set_dims(like.sizes).values), name) == 1
    chances = on_cells(chances, name)
    grid = grid_dims(chances, "outlook")
    if not is_map(chances, grid):
        raise ValueError(
            f"outlook draws a map, and {name!r} has no longitude and latitude. Use .plot() on its probabilities."
        )
    (axes,) = map_axes(hidden) if ax is None else new_axes(ax)
    if axes.figure.get_layout_engine() is None:  # nothing will make room for the colour bars below
        box = axes.get_position(original=True)
        room = _ROOM / 72 * axes.figure.dpi / axes.figure.bbox.height
        room = min(room, box.height / 2)
        axes.set_position([box.x0, box.y0 + room, box.width, box.height - room])
    _shade(axes, chances, hidden, grid, is_amount(name, ds.get(f"{name}_edges", chances).attrs))
    is_missing = chances.isnull().any("category")
    marked = {
        "no past skill, or tied terciles" if skill is not None else "tied terciles": (hidden & ~is_missing, _NO_SKILL)
    }
    if "outlined" not in chances.coords:  # what lies outside every region is simply left out
        marked["no data"] = is_missing, _NO_DATA
    _hatch(axes, marked, grid)
    framed(axes, hidden)
    axes.set_title(f"{fill(title_of(ds, name), 60)}\nfrom {date_of(ds, 'init')}", fontsize="medium")
    return axes.figure
