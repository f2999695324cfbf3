"""What maps share: one layer of a result on its cells, and the axes to draw it on."""

from typing import Any

import numpy as np
import xarray as xr

from ..reading.coordinates import find_coordinate
from ..reading.regions import REGION, WEIGHTS, RecordedRegions
from ..runtime.extras import require
from .geography import Extent, extent_of, frame, is_projected, places_of, projection_for

# In inches: the most that a map takes, and the room for its title and colour bar.
_LARGEST = np.array([8.0, 5.2])
_MARGINS = np.array([0.7, 2.0])


def on_cells(values: xr.DataArray, name: str) -> xr.DataArray:
    """Paint a regional result of ``name``, or a score of one, on its regions' cells."""
    keys = [
        str(key) for key in values.coords if str(key).endswith(WEIGHTS) and name.startswith(str(key)[: -len(WEIGHTS)])
    ]
    if not keys:
        return values
    regions = RecordedRegions.of(values[max(keys, key=len)].variable)
    owner = np.full(regions.weights.shape[1], -1)
    weights = regions.weights
    for row in np.argsort(-np.diff(weights.indptr), kind="stable"):
        owner[weights.indices[weights.indptr[row] : weights.indptr[row + 1]]] = row
    others = [dim for dim in values.dims if dim not in regions.sizes]
    flat = values.transpose(*others, *regions.sizes).values.reshape(*(values.sizes[dim] for dim in others), -1)
    painted = np.where(owner >= 0, flat[..., owner], np.nan).reshape(*flat.shape[:-1], *regions.grid.values())
    coords = {key: c.variable for key, c in values.coords.items() if set(c.dims) <= set(others) and key not in keys}
    coords |= regions.coords | {"outlined": xr.Variable(list(regions.grid), owner.reshape(*regions.grid.values()))}
    cells = xr.DataArray(painted, coords, [*others, *regions.grid], values.name, values.attrs)
    # A level that was selected is the only one that any region has cells in.
    kept = {dim: values[dim].values for dim in regions.grid if dim in values.coords and not values[dim].ndim}
    return cells.sel(kept).drop_vars(REGION, errors="ignore")


def grid_dims(values: xr.DataArray, call: str) -> list[Any]:
    grid = [dim for dim in values.dims if dim not in ("lead", "category") and values.sizes[dim] > 1]
    if len(grid) not in (1, 2):
        raise ValueError(
            f"{call} draws one or two grid dims, and {values.name!r} has {grid}. Select from them, or use plume."
        )
    return grid


def is_map(values: xr.DataArray, grid: list[Any]) -> bool:
    places = [find_coordinate(values, kind) for kind in ("longitude", "latitude")]
    return len(grid) == 2 or all(place is not None and place.dims == tuple(grid) for place in places)


def _extent(layer: xr.DataArray) -> Extent | None:
    places = places_of(layer)
    return None if places is None else extent_of(*places)


def map_axes(layer: xr.DataArray, panels: int = 1) -> list[Any]:
    """Make the axes of a new figure of the map's own shape."""
    extent = _extent(layer)
    projection = None if extent is None else projection_for(extent)
    aspect = 0.75 if extent is None else extent.aspect
    aspect = {"Robinson": 0.51, "NorthPolarStereo": 1, "SouthPolarStereo": 1}.get(type(projection).__name__, aspect)
    width = min(_LARGEST[0], _LARGEST[1] / aspect) / panels**0.45
    size = (max(width + _MARGINS[0], 5.5 / panels**0.45) * panels, width * aspect + _MARGINS[1])
    options = dict(figsize=size, layout="constrained", subplot_kw={"projection": projection})
    return list(np.ravel(require("matplotlib.pyplot", "plot").subplots(1, panels, **options)[1]))


def _outline_regions(axes: Any, layer: xr.DataArray) -> None:
    x, y = places_of(layer) or (layer, layer)
    if x.ndim != 1 or y.ndim != 1 or x.dims == y.dims:
        return
    across = np.argsort(x.values)
    up = np.argsort(y.values)
    owner = layer["outlined"].transpose(y.dims[0], x.dims[0]).values[up][:, across]
    east, north = (
        np.concatenate([[1.5 * v[0] - v[1] / 2], (v[1:] + v[:-1]) / 2, [1.5 * v[-1] - v[-2] / 2]])
        for v in (x.values[across], y.values[up])
    )
    i, j = np.nonzero(np.diff(owner, axis=1))
    k, m = np.nonzero(np.diff(owner, axis=0))
    xs = np.hstack([[east[j + 1], east[j + 1], j * np.nan], [east[m], east[m + 1], m * np.nan]]).T.ravel()
    ys = np.hstack([[north[i], north[i + 1], i * np.nan], [north[k + 1], north[k + 1], k * np.nan]]).T.ravel()
    transform = {"transform": require("cartopy.crs", "plot").PlateCarree()} if is_projected(axes) else {}
    axes.plot(xs, ys, color="black", linewidth=1.0, scalex=False, scaley=False, **transform)


def framed(axes: Any, layer: xr.DataArray, mesh: Any = None, label: str = "") -> None:
    """Add coasts and borders if the layer is on the earth, and a colour bar for the mesh."""
    extent = _extent(layer)
    if extent is not None:
        frame(axes, extent)
        if "outlined" in layer.coords:
            _outline_regions(axes, layer)
    if mesh is not None:
        low, high = mesh.get_clim()
        ends = bool((layer < low).any()), bool((layer > high).any())
        extend = {(True, True): "both", (True, False): "min", (False, True): "max"}.get(ends, "neither")
        below = {"location": "bottom", "shrink": 0.7, "aspect": 30, "pad": 0.03} if extent else {}
        axes.figure.colorbar(mesh, ax=axes, label=label, extend=extend, **below)
