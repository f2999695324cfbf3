"""The modes, drawn on the grid."""

import numpy as np
import xarray as xr

from ..pipeline.state import ModelState, column_slices
from ..runtime.memory import require_room_for_result
from .summary import summarise


def patterns(model: ModelState) -> xr.Dataset:
    """Make the result of ``Model.patterns``."""
    variables = {}
    cells = sum(preprocessor.grid.cells for preprocessor in model.preprocessors)
    require_room_for_result(8 * len(model.modes) * cells, "Fit with fewer modes=.")
    for preprocessor, columns in zip(model.preprocessors, column_slices(model.preprocessors)):
        positions = [index for index, mode in enumerate(model.modes) if mode.preprocessor is preprocessor]
        units = np.zeros((len(positions), preprocessor.columns))
        units[np.arange(len(positions)), [model.modes[index].columns[0] - columns.start for index in positions]] = 1
        fields = np.full((len(model.modes), preprocessor.grid.cells), np.nan)
        if positions:
            fields[positions] = np.where(preprocessor.climate.masked, np.nan, preprocessor.basis.field(units))
        attrs = {"long_name": f"pattern of {preprocessor.name}", "units": "1"}
        variables[preprocessor.name] = xr.Variable(
            ["mode", *preprocessor.grid.dims], preprocessor.grid.restore(fields), attrs
        )
    summary = summarise(model).drop_dims(["input", "expert", "stacked"], errors="ignore").set_coords("variance_share")
    return xr.Dataset(variables, dict(summary.coords) | model.layout.fresh_coords())
