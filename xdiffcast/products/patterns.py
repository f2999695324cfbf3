"""The modes, drawn on the grid."""

import numpy as np
import xarray as xr

from ..pipeline.state import ModelState, column_slices
from ..runtime.memory import require_room_for_result
from .summary import summarise


def patterns(model: ModelState) -> xr.Dataset:
    variables = {}
    cells = sum(codec.grid.cells for codec in model.codecs)
    require_room_for_result(8 * len(model.modes) * cells, "Fit with fewer modes=.")
    for codec, columns in zip(model.codecs, column_slices(model.codecs)):
        positions = [index for index, mode in enumerate(model.modes) if mode.codec is codec]
        units = np.zeros((len(positions), codec.columns))
        units[np.arange(len(positions)), [model.modes[index].columns[0] - columns.start for index in positions]] = 1
        fields = np.full((len(model.modes), codec.grid.cells), np.nan)
        if positions:
            fields[positions] = np.where(codec.climate.masked, np.nan, codec.basis.field(units))
        attrs = {"long_name": f"pattern of {codec.name}", "units": "1"}
        variables[codec.name] = xr.Variable(["mode", *codec.grid.dims], codec.grid.restore(fields), attrs)
    summary = summarise(model).drop_dims(["input", "expert", "stacked"], errors="ignore").set_coords("variance_share")
    return xr.Dataset(variables, dict(summary.coords) | model.layout.fresh_coords())
