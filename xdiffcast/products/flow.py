"""The flow along which a field is carried."""

import numpy as np
import xarray as xr

from ..experts.motion.motion import Motion, Scene
from ..pipeline.predicting.observations import EncodedObservations
from ..runtime import parallel


def flow(observed: EncodedObservations) -> xr.Dataset:
    model, variables = observed.model, {}
    for number, variable in enumerate(model.variables):
        for index, expert in enumerate(variable.experts):
            if isinstance(expert, Motion):
                memory, grid = observed.memory(number, observed.steps[-1:]), variable.codec.grid
                scene = Scene(expert, (parallel.read(memory) if observed.lazy else memory).states[index]["history"][0])
                velocity = np.where(expert.masked | ~scene.usable, np.nan, scene.flow.at(expert.raster.points()))
                dims = [dim for dim, size in zip(grid.canonical_dims, grid.shape) if size > 1]
                for dim, values in zip(dims, grid.restore(velocity)):
                    attrs = {"long_name": f"cells a step that {variable.codec.name} moves toward larger {dim}"}
                    variables[f"{variable.codec.name}_{dim}"] = xr.Variable(grid.dims, values, attrs | {"units": "1"})
    if not variables:
        raise ValueError("This model found no field that moves, and so has no flow. Its repr lists what it uses.")
    return xr.Dataset(variables, model.layout.fresh_coords())
