"""Where each expert is used, from a variable's stack."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..core.types import Array
from ..experts.protocol import FittedExpert
from ..pipeline.state import ModelState, VariableModel
from ..pipeline.tracking import StackEntry


class ExpertUse(NamedTuple):
    """How one expert is used over the first leads, summed over all its entries in the stack."""

    expert: FittedExpert
    cells: int
    """How many of those that vary it was fitted to."""
    mean_weight: float
    gain: float
    """The share of those cells' held-out RMSE that it removed."""


def uses_of(variable: VariableModel) -> dict[str, ExpertUse]:
    by_name: dict[str, list[StackEntry]] = {}
    for entry in variable.stack:
        by_name.setdefault(entry.expert.name, []).append(entry)
    uses = {}
    for name, entries in by_name.items():
        counts = [int(variable.preprocessor.climate.varying[entry.cells].sum()) for entry in entries]
        figures = [(entry.weights.mean_weight, entry.weights.gain) for entry in entries]
        uses[name] = ExpertUse(entries[0].expert, sum(counts), *np.average(figures, axis=0, weights=counts).tolist())
    return uses


def weights_on_grid(variable: VariableModel, names: list[str], leads: Array) -> Array:
    """Map the larger of each expert's weight and its increment's, as (lead, expert, cell).

    It is 0 where an expert is not used. Names that are not in the stack, and cells that do not vary, have NaN.
    """
    found = np.full((len(leads), len(names), variable.preprocessor.grid.cells), np.nan, np.float32)
    found[:, np.isin(names, list(uses_of(variable)))] = 0
    for entry in variable.stack:
        if entry.expert.name in names:
            found[:, names.index(entry.expert.name), entry.cells] = entry.weights.at(leads).max(axis=0)
    return np.where(variable.preprocessor.climate.varying, found, np.nan)


def weight_map(
    model: ModelState, variable: VariableModel, weights: Array, dims: list[str], long_name: str
) -> xr.DataArray:
    """Label weights (*dims, cell) with the variable's grid."""
    grid = variable.preprocessor.grid
    coords = {key: c for key, c in model.layout.fresh_coords().items() if c.ndim and set(c.dims) <= set(grid.dims)}
    return xr.DataArray(grid.restore(weights), coords, [*dims, *grid.dims], attrs={"long_name": long_name})
