"""The flow along which a field is carried."""

import numpy as np
import xarray as xr

from ..core.types import Array
from ..experts.history import History
from ..experts.motion.motion import Motion, Scene
from ..pipeline.predicting.observations import EncodedObservations
from ..pipeline.state import VariableModel
from ..runtime import parallel


def _velocity(variable: VariableModel, history: History) -> Array:
    """Give the velocity (2, cell) along the two horizontal dims. It is NaN on a level that does not move."""
    velocity = np.full((2, variable.preprocessor.grid.cells), np.nan, np.float32)
    for entry in variable.stack:
        expert = entry.expert
        if isinstance(expert, Motion):
            scene = Scene(expert, entry.shown(history).frames[0])
            found = scene.flow.at(expert.raster.points())
            velocity[:, entry.cells] = np.where(expert.masked | ~scene.usable, np.nan, found)
    return velocity


def flow(observed: EncodedObservations) -> xr.Dataset:
    """Make the result of ``Model.flow``."""
    model = observed.model
    variables = {}
    for number, variable in enumerate(model.variables):
        if any(isinstance(expert, Motion) for expert in variable.experts):
            name = variable.preprocessor.name
            grid = variable.preprocessor.grid
            history = observed.history_at(number, observed.steps[-1:])
            velocity = _velocity(variable, parallel.read(history) if observed.lazy else history)
            for axis, values in zip(grid.horizontal_axes, grid.restore(velocity)):
                dim = grid.canonical_dims[axis]
                attrs = {"long_name": f"cells a step that {name} moves toward larger {dim}", "units": "1"}
                variables[f"{name}_{dim}"] = xr.Variable(grid.dims, values, attrs)
    if not variables:
        raise ValueError("This model found no field that moves, and so has no flow. Its repr lists what it uses.")
    return xr.Dataset(variables, model.layout.fresh_coords())
