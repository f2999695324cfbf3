"""Regions: reading their masks, taking area means, and keeping their weights in a result."""

import base64
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from ..core.types import Array, as_strings, warn
from .alignment import align, with_known_names
from .areas import is_area
from .coordinates import is_horizontal
from .grid import Grid
from .layout import Layout
from .levels import Levels, Matrix, area_means
from .unwrapping import as_dataset, screened

REGION = "region"
WEIGHTS = "_region_weights"
_PLACE_ATTRS = ("units", "standard_name", "axis", "cf_role", "positive")


def _of_labels(mask: xr.DataArray) -> tuple[Matrix, dict[str, xr.Variable]]:
    """Turn a map of labels into a matrix (region, cell), and the regions' coordinates."""
    labels = mask.values.ravel()
    if labels.dtype.kind in "OUST":
        labels = np.array([None if pd.isnull(x) or not len(str(x).strip()) else x for x in labels.tolist()], object)
        labels = np.array([x.decode() if isinstance(x, bytes) else x for x in labels], object)
    codes, names = pd.factorize(labels, sort=True)
    names = np.array(names.tolist()).astype(int) if labels.dtype.kind == "f" else np.array(names.tolist())
    coords = {REGION: xr.Variable(REGION, names)}
    meanings = dict(zip(np.ravel(mask.attrs.get("flag_values", [])), str(mask.attrs.get("flag_meanings")).split()))
    if all(name in meanings for name in names.tolist()):
        coords["names"] = xr.Variable(REGION, np.array([meanings[name] for name in names.tolist()], str))
    cells = np.flatnonzero(codes >= 0)
    return scipy.sparse.csr_array((np.ones(len(cells)), (codes[cells], cells)), (len(names), len(codes))), coords


def _of_fractions(mask: xr.DataArray) -> tuple[Matrix, dict[str, xr.Variable]]:
    """Turn masks along the first dim into a matrix (region, cell), and the regions' coordinates."""
    rows = []
    for row in mask.variable:  # one at a time, since they may be many and lazy
        values = np.nan_to_num(row.values.astype(float).reshape(1, -1)) if row.dtype.kind in "biuf" else -np.ones(1)
        if values.min() < 0 or values.max() > 1 + 1e-5:
            raise ValueError(
                "regions= must be labels on the grid, or else booleans or fractions from 0 to 1 along 'region'. "
                "Divide weights by their largest."
            )
        rows.append(scipy.sparse.csr_array(values))
    dim = mask.dims[0]
    coords = {
        REGION if name == dim else str(name): xr.Variable(REGION, coord.values, coord.attrs)
        for name, coord in mask.coords.items()
        if coord.dims == (dim,)
    }
    return scipy.sparse.vstack(rows, "csr"), {REGION: xr.Variable(REGION, np.arange(len(rows)))} | coords


def _is_in_per_cent(mask: xr.DataArray) -> bool:
    """Test for per cent, as in a model's fraction of land. Unnamed labels do not run from just 0 to just 100."""
    if mask.dtype.kind not in "iuf" or "flag_meanings" in mask.attrs:
        return False
    if str(mask.attrs.get("units")).strip().lower() in ("%", "percent"):
        return True
    return not mask.chunks and bool(mask.size and mask.min() == 0 and np.isclose(mask.max(), 100))


@dataclass
class Regions:
    """The masks that were passed as ``regions=``, aligned to a model's grid."""

    sizes: dict[str, int]
    """The dims that they take the place of."""
    fractions: Matrix
    """The share (region, cell of those dims) of each cell that lies in each region."""
    coords: dict[str, xr.Variable]

    @classmethod
    def read(cls, given: Any, layout: Layout) -> "Regions":
        """Read labels, booleans or fractions, and align them to the model's grid."""
        ds = as_dataset(given) if isinstance(given, xr.DataArray | xr.Dataset) else xr.Dataset()
        if len(ds.data_vars) != 1:
            raise ValueError(
                "regions= must be one DataArray on the grid: of labels, or of booleans or fractions along 'region'."
            )
        grid = {dim: size for sizes in layout.sizes.values() for dim, size in sizes.items()}
        if REGION in (*grid, *layout.sizes):
            raise ValueError("The name 'region' is needed for this result itself. Rename it, and fit again.")
        mask = with_known_names(next(iter(ds.data_vars.values())), layout.coords)
        mask = mask.squeeze([d for d, n in mask.sizes.items() if n == 1 and d not in (REGION, *grid)], drop=True)
        others = [dim for dim in mask.dims if dim not in grid]
        if len(others) > 1 or len(others) == mask.ndim:
            raise ValueError(f"regions= has the dims {mask.dims}, and the grid has {tuple(grid)}. Give it those dims.")
        if mask.dtype.kind in "iuf" and not others:
            labels = mask.copy(deep=False)
            labels.attrs = {key: value for key, value in mask.attrs.items() if key in ("_FillValue", "missing_value")}
            mask = mask.copy(data=screened(labels).values)
        is_in_per_cent = _is_in_per_cent(mask)
        if is_in_per_cent:
            mask = (mask / 100).drop_attrs(deep=False)
        sizes = {dim: size for dim, size in grid.items() if dim in mask.dims}
        mask = align(mask, layout.coords, sizes, "regions=", part=True) if mask.dtype.kind != "b" or others else mask
        kind = mask.dtype.kind
        is_one_region = not others and (is_in_per_cent or kind == "b" or (kind == "f" and (mask % 1 > 0).any()))
        if is_one_region:
            name = given.name if isinstance(given, xr.DataArray) and isinstance(given.name, str) else 0
            return cls.read(mask.drop_vars(REGION, errors="ignore").expand_dims({REGION: [name]}), layout)
        # A band of latitudes goes right across the grid.
        places = {str(d) for name, c in layout.coords.items() if is_horizontal(name, c) for d in c.dims}
        sizes = {dim: size for dim, size in grid.items() if dim in sizes or (dim in places and places & set(sizes))}
        mask = mask.expand_dims({dim: sizes[dim] for dim in sizes if dim not in mask.dims}).transpose(*others, *sizes)
        fractions, coords = _of_fractions(mask) if others and mask.size else _of_labels(mask)
        if not fractions.nnz:
            raise ValueError("regions= holds no cell of the grid. Check its labels and its coordinates.")
        return cls(sizes, fractions, coords)

    def sizes_of(self, name: str, sizes: Mapping[str, int]) -> dict[str, int] | None:
        """Give the dims of a variable's regional means; None if it is not on their grid at all."""
        if not set(self.sizes) & set(sizes):
            return None
        if not set(self.sizes) <= set(sizes):
            raise ValueError(f"regions= has the dims {list(self.sizes)}, and {name!r} lacks some. Fit it apart.")
        return {REGION: self.fractions.shape[0]} | {dim: n for dim, n in sizes.items() if dim not in self.sizes}

    def weights(self, name: str, grid: Grid, masked: Array) -> Matrix:
        """Give the area weights (regional mean, canonical cell). Each row adds up to 1, or is empty."""
        dims = [*self.sizes, *(dim for dim in grid.dims if dim not in self.sizes)]
        cells = grid.restore(np.arange(grid.cells)).transpose([grid.dims.index(dim) for dim in dims])
        first = np.unique(cells, return_index=True)[1]  # of a repeated longitude
        others = cells.size // self.fractions.shape[1]
        fractions = scipy.sparse.kron(self.fractions, scipy.sparse.identity(others), "csr")[:, first]
        weights = scipy.sparse.csr_array(fractions @ scipy.sparse.diags(grid.cell_areas * ~masked))
        weights.eliminate_zeros()
        totals = weights.sum(axis=1)
        empty = ~totals.reshape(-1, others).any(axis=1)
        if empty.any():
            labels = self.coords.get("names", self.coords[REGION]).values[empty].tolist()
            warn(f"The regions {labels} hold no cell at which {name!r} has values, so their forecast is NaN.")
        return scipy.sparse.csr_array(scipy.sparse.diags(1 / np.where(totals > 0, totals, 1)) @ weights)


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data)).decode()


def _unpacked(text: Any) -> bytes:
    return zlib.decompress(base64.b64decode(text))


def weights_coordinate(
    weights: Matrix, grid: Grid, layout: Layout, sizes: Mapping[str, int], levels: Levels | None
) -> xr.Variable:
    """Pack the weights as text on the result's own dims, so that they go wherever the values go.

    The grid is in the coordinate's attributes.
    """
    places = {
        name: [c.dims, (c.values if c.dtype.kind in "iuf" else as_strings(c.values)).tolist(), attrs]
        for name, c in layout.coords.items()
        if set(c.dims) <= set(grid.dims) and c.dtype.kind not in "mM" and not is_area(name, c, ())
        for attrs in [{key: str(c.attrs[key]) for key in _PLACE_ATTRS if key in c.attrs}]
    }
    described = _packed(json.dumps([dict(zip(grid.dims, grid.sizes)), places]).encode())
    sources = grid.flatten(np.arange(math.prod(grid.sizes)).reshape(1, *grid.sizes))[0]
    check = np.array([zlib.crc32(described.encode())], "<u4").tobytes()
    texts = []
    for start, stop in zip(weights.indptr, weights.indptr[1:]):
        cells = sources[weights.indices[start:stop]]
        order = np.argsort(cells)
        gaps = np.diff(cells[order], prepend=0).astype("<u4")
        shares = weights.data[start:stop][order].astype("<f4")
        texts.append(_packed(check + gaps.tobytes() + shares.tobytes()))
    attrs = {"long_name": "the cells of each region and their weights, packed", "grid": described}
    if levels is not None:
        key = "ratio_levels" if levels.by_ratio else "levels"
        attrs[key] = _packed(grid.restore(levels.by_month).astype("<f4").tobytes())
    return xr.Variable(list(sizes), np.array(texts, object).reshape(list(sizes.values())), attrs)


@dataclass
class RecordedRegions:
    """What ``weights_coordinate`` holds."""

    grid: dict[str, int]
    coords: dict[str, xr.Variable]
    sizes: dict[str, int]
    """The dims of the regional means."""
    weights: Matrix
    """The area weights (regional mean, cell in the order of the grid's dims)."""
    levels: Levels | None

    @classmethod
    def of(cls, coordinate: xr.Variable) -> "RecordedRegions":
        """Unpack the coordinate of a result, and refuse one whose grid has been lost."""
        described = str(coordinate.attrs.get("grid", ""))
        for dim in {"init", "lead"} & set(coordinate.dims):  # concatenating may have repeated it
            if (coordinate != coordinate.isel({dim: 0})).any():
                raise ValueError("This holds forecasts for different regions under one label. Verify them apart.")
            coordinate = coordinate.isel({dim: 0})
        rows = [np.frombuffer(_unpacked(text), "<u4") for text in coordinate.values.ravel().tolist()]
        if any(row[0] != zlib.crc32(described.encode()) for row in rows):
            raise ValueError(
                "The grid of some regions is lost from this result, as when those of two grids are joined, or "
                "attributes are dropped. Pass the result as the model gave it."
            )
        grid, places = json.loads(_unpacked(described))
        cells, shares = zip(*(np.split(row[1:], 2) for row in rows))
        entries = np.concatenate(shares).view("<f4"), np.concatenate([gaps.cumsum(dtype=np.int64) for gaps in cells])
        ends = np.cumsum([0, *map(len, cells)])
        shape = (len(rows), math.prod(grid.values()))
        coords = {name: xr.Variable(*parts) for name, parts in places.items()}
        sizes = {str(dim): size for dim, size in coordinate.sizes.items()}
        levels = None
        for key in {"levels", "ratio_levels"} & set(coordinate.attrs):
            levels = Levels(np.frombuffer(_unpacked(coordinate.attrs[key]), "<f4").reshape(12, -1), key != "levels")
        return cls(grid, coords, sizes, scipy.sparse.csr_array((*entries, ends), shape), levels)

    def _means(self, values: Array, months: Array, levels: Levels | None) -> Array:
        leading = values.shape[: -len(self.grid)]
        totals = self.weights.astype(float).sum(axis=1)
        means = area_means(values.reshape(*leading, -1), self.weights, levels, months) / np.where(totals > 0, totals, 1)
        return means.reshape((*leading, *self.sizes.values()))

    def means(self, values: xr.Variable, months: xr.Variable | None = None) -> xr.Variable:
        """Average values on the grid by region. Given their calendar months, missing cells are allowed for."""
        return xr.apply_ufunc(
            self._means,
            values.chunk(dict.fromkeys(self.grid, -1)) if values.chunks else values,
            xr.Variable((), 0) if months is None else months,
            kwargs={"levels": None if months is None else self.levels},
            input_core_dims=[list(self.grid), []],
            output_core_dims=[list(self.sizes)],
            exclude_dims=set(self.grid),
            dask="parallelized",
            output_dtypes=[np.result_type(values.dtype, float)],
            dask_gufunc_kwargs={"output_sizes": self.sizes},
        )
