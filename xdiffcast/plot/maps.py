"""Maps of any result, and Hovmöller plots of fields with one dim."""

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..core.checks import one_of
from ..reading.results import BOUNDS, CLIMATOLOGY, has_seasons, target_of
from ..reading.unwrapping import as_dataset
from ..verification.cases import Cases, as_result, forecast_variables, kind_of
from ..verification.truth import normal_at
from .colours import colours_of
from .common import (
    as_forecast,
    at_label,
    choose_variable,
    date_of,
    label_of,
    name_of,
    new_axes,
    plain,
    steps_of,
    title_of,
)
from .geography import draw
from .layers import framed, grid_dims, is_map, map_axes, on_cells
from .outlooks import outlook

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = ("mean", "anomaly", "spread", "error")
# Of several scores, the one that says most.
_PREFERRED = ("_skill", "_rpss", "_acc", "_roc_area")


def _beside(mean: xr.DataArray, record: Any, normal: bool) -> xr.Variable:
    """Give a record's values at the valid times of one init's forecast, or else its climatology then."""
    cases = Cases(as_result(mean, "verify"), str(mean.name), record, None, None, matched=not normal)
    if normal:
        values = normal_at(*cases.truth.normal_terms(cases.ds["valid_time"].values.ravel()), "lead")
    else:
        values = cases.truth.by_row.at(cases.rows[:, 0], "lead")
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
    """Draw a forecast, its spread and its error: as maps at one lead, or as Hovmöller plots of one dim.

    Parameters
    ----------
    forecast : Dataset
        Moments or members.
    truth : Dataset or DataArray, optional
        What happened, which the error needs.
    variable : str, optional
        Which to draw, if there are several.
    init, lead : labels, optional
        By default, the last.
    show : str or sequence of str, optional
        Among ``"mean"``, ``"anomaly"``, ``"spread"`` and ``"error"``. By default the anomaly takes the mean's place if
        ``climatology`` is given, or if ``truth`` is and the variable has seasons.
    climatology : Dataset or DataArray, optional
        The record whose mean and seasonal cycle define the anomaly. By default, ``truth``.
    ax : sequence of Axes, optional
        One for each panel, which may be cartopy's. By default, in a new figure.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> run = xdiffcast.lorenz96(steps=200, size=8, seed=0)
    >>> drawn = xdiffcast.plot.field(run.baseline.msm().forecast(leads=10))
    """
    ds = at_label(as_forecast(forecast, "field"), "init", init)
    name = choose_variable(forecast_variables(ds), variable)
    usual = truth if climatology is None else climatology
    kind = kind_of(ds, name)
    if kind == "terciles":
        raise ValueError("field draws values or one probability. For terciles, use outlook.")
    seasonal = usual is not None and has_seasons(ds, name) and not target_of(ds).anomaly
    default = ["anomaly" if seasonal or climatology is not None else "mean", "spread"]
    if truth is not None:
        default.append("error")
    possible = [p for p in _PANELS if {"anomaly": usual, "error": truth}.get(p, p) is not None]
    if kind == "probabilities":  # which have no anomaly and no error
        default = possible = ["mean"]
    panels = [show] if isinstance(show, str) else list(show or default)
    for panel in panels:
        one_of("show", panel, possible)
    values = ds[name]
    mean = values.mean("member", keep_attrs=True) if "member" in values.dims else values
    layers = {
        "mean": lambda: mean,
        "anomaly": lambda: mean - _beside(mean, usual, normal=True),
        "spread": lambda: values.std("member", ddof=1) if "member" in values.dims else ds.get(f"{name}_std", 0 * mean),
        "error": lambda: mean - _beside(mean, truth, normal=False),
    }
    cells = on_cells(mean, name)
    grid = grid_dims(cells, "field")
    mapped = is_map(cells, grid)
    if mapped and ax is None:
        all_axes = map_axes(at_label(cells, "lead", lead).squeeze(), len(panels))
    else:
        all_axes = new_axes(ax, len(panels), (4.4 * len(panels), 3.6))
    for panel, axes in zip(panels, all_axes):
        layer = on_cells(layers[panel](), name)
        layer = (at_label(layer, "lead", lead) if mapped else layer).squeeze().compute()
        layer = layer.rename(f"{name}_std" if panel == "spread" else name).assign_attrs(values.attrs)
        is_departure = panel in ("anomaly", "error") or target_of(ds).anomaly
        mesh = draw(axes, layer, grid, **colours_of(layer, is_departure, kind == "probabilities"))
        framed(axes, layer, mesh, label_of(values, name))
        axes.set_title(
            f"{panel} at {date_of(layer, 'valid_time')}" if mapped else f"{panel} from {date_of(ds, 'init')}"
        )
        if axes is not all_axes[0]:
            axes.set_ylabel("")
    return all_axes[0].figure


def _variable(ds: xr.Dataset, variable: str | None) -> str:
    names = [str(name) for name in ds.data_vars]
    fields = [
        name for name in forecast_variables(ds) if set(ds[name].dims) - {"init", "lead", "month", "expert", "input"}
    ]
    preferred = [name for end in _PREFERRED for name in fields if name.endswith(end)]
    return choose_variable(names, variable or [*preferred, *fields, *names][0])


def _selected(values: xr.DataArray, labels: dict[str, Any]) -> tuple[xr.DataArray, list[str]]:
    """Select until just the places are left, and say in words what was selected."""
    unknown = [dim for dim in labels if dim not in values.dims]
    if unknown:
        raise ValueError(f"{unknown[0]!r} is not among the dims of {values.name!r}, which are {values.dims}.")
    if "member" in values.dims and "member" not in labels:
        values = values.mean("member", keep_attrs=True)
    first = [dim for dim in ("mode", "quantile", "month", "category", "edge", "analogue") if dim in values.dims]
    for dim in dict.fromkeys([*labels, *first]):
        values = at_label(values, dim, labels.get(dim, values[dim].values[0]))
    words = [(dim, values[dim].values) for dim in dict.fromkeys([*labels, *first]) if dim in values.coords]
    return values, [f"{dim} {label:.3g}" if label.dtype.kind == "f" else f"{dim} {label}" for dim, label in words]


def _title(values: xr.DataArray, chosen: list[str]) -> str:
    name = str(values.name)
    target = target_of(values)
    if "valid_time" in values.coords and "init" in values.coords:
        title = title_of(values.to_dataset(), name)
        chosen = [f"from {date_of(values, 'init')}", *chosen]
    else:
        title = plain(name_of(values))
        if target.season is not None:
            chosen = [target.season.name, *chosen]
        elif "lead" in values.coords:
            lead = f"lead {values['lead'].values} {values['lead'].attrs.get('units', '')}"
            lead = lead.strip().removesuffix("s") if str(values["lead"].values) == "1" else lead.strip()
            chosen = [lead, steps_of(values), *chosen]
    return "\n".join(filter(None, [fill(title, 60), plain(", ".join(filter(None, chosen)))]))


def map(
    result: xr.Dataset | xr.DataArray,
    *,
    variable: str | None = None,
    init: Any = None,
    lead: Any = None,
    ax: "Axes | None" = None,
    **labels: Any,
) -> "Figure":
    """Map any result, score or pattern on a grid, at stations or by region, with coasts and borders.

    Terciles are drawn as by :func:`outlook`, and members by their mean. Where regions overlap, the smaller is on top.
    If cartopy is installed, a large map is projected.

    Parameters
    ----------
    result : Dataset or DataArray
        What to map. Of scores, the default is a skill score.
    variable : str, optional
        Which to draw, if there are several.
    init, lead : labels, optional
        By default, the last.
    ax : Axes, optional
        Where to draw, which may be cartopy's. By default, in a new figure.
    **labels
        Select along other dims, as in ``mode=2`` or ``quantile=0.9``. By default the first is taken.

    Returns
    -------
    Figure
        What was drawn on.

    Examples
    --------
    >>> import xdiffcast
    >>> sst = xdiffcast.example("sst")
    >>> model = sst.baseline.lim(modes=5)
    >>> drawn = xdiffcast.plot.map(model.patterns(), mode=0)
    """
    ds = as_dataset(result).drop_vars(BOUNDS, errors="ignore")
    name = _variable(ds, variable)
    is_forecast = "valid_time" in ds.coords and name in forecast_variables(ds)
    if is_forecast and "category" in ds[name].dims and "category" not in labels:
        return outlook(ds.sel(labels), variable=name, init=init, lead=lead, ax=ax)
    values, chosen = _selected(at_label(at_label(ds[name], "init", init), "lead", lead), labels)
    layer = on_cells(values, name).squeeze().compute().astype(float)
    grid = grid_dims(layer, "map")
    if not is_map(layer, grid):
        raise ValueError(f"map needs two dims, or places with a longitude and a latitude, and {name!r} has {grid}.")
    is_chance = str(values.attrs.get("long_name")).startswith("probability")
    is_pattern = "pattern" in f"{name} {values.attrs.get('long_name')}"
    is_departure = is_pattern or (target_of(ds).anomaly and "init" in ds.coords)
    (axes,) = map_axes(layer) if ax is None else new_axes(ax)
    mesh = draw(axes, layer, grid, **colours_of(layer, is_departure, is_chance))
    units = str(values.attrs.get("units", "")).strip()
    label = "" if units == "1" else plain(units)
    framed(axes, layer, mesh, "probability" if is_chance else label)
    axes.set_title(_title(values, chosen), fontsize="medium")
    return axes.figure
