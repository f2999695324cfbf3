"""Why a model forecasts as it does, as a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.series import interpolate_leads
from ..core.types import Array
from ..pipeline.exogenous import OutsideInput
from ..pipeline.state import ModelState, VariableModel
from ..reading.durations import target_on
from ..stats.attribution import Attribution, InputEffect
from .experts import uses_of, weight_map, weights_on_grid

_GAINS = {
    "alone": "share of the held-out RMSE that the {} removes by itself",
    "last": "share of the held-out RMSE that the {} removes when added last",
}


def _at(validated: Array, values: Array, leads: Array) -> Array:
    """Interpolate values (validated lead, ...) to ``leads``, with NaN past the last that was validated."""
    found = interpolate_leads(validated, values, leads)
    return np.where((leads <= validated[-1]).reshape(-1, *[1] * (values.ndim - 1)), found, np.nan)


def _gains(name: str, kind: str, gains: Array, labels: list[str]) -> dict[str, xr.DataArray]:
    return {
        f"{name}_{kind}_gain_{key}": xr.DataArray(
            gains[..., index], {kind: labels}, ["lead", kind], attrs={"long_name": text.format(kind)}
        )
        for index, (key, text) in enumerate(_GAINS.items())
    }


def _weights(model: ModelState, variable: VariableModel, experts: list[str], leads: Array) -> dict[str, xr.DataArray]:
    name = variable.preprocessor.name
    grid = variable.preprocessor.grid
    by_cell = weights_on_grid(variable, experts, leads)
    long_name = "stacking weight against the experts before it"
    mean = by_cell[..., variable.preprocessor.climate.varying].mean(axis=2, dtype=float)
    found = {f"{name}_expert_weight": xr.DataArray(mean, dims=["lead", "expert"], attrs={"long_name": long_name})}
    if grid.cells > 1:
        found[f"{name}_weight_map"] = weight_map(model, variable, by_cell, ["lead", "expert"], long_name)
    return {key: weights.assign_coords(expert=experts) for key, weights in found.items()}


def _pattern(one: OutsideInput, effect: InputEffect, name: str, leads: Array, taken: dict[Any, Any]) -> xr.DataArray:
    """Map the anomaly of an input that leads to more of the target, by lead."""
    preprocessor = one.preprocessor
    attrs = one.layout.attrs[preprocessor.name]
    unit = preprocessor.climate.unit
    fields = preprocessor.field(np.nan_to_num(effect.pattern) * unit, "float64") * unit
    values = preprocessor.grid.restore(np.where(preprocessor.climate.masked, np.nan, _at(effect.leads, fields, leads)))
    attrs = {key: attrs[key] for key in ("units",) if key in attrs}
    attrs["long_name"] = f"anomaly of {preprocessor.name} that leads to more {name}"
    coords = {
        key: c for key, c in one.layout.fresh_coords().items() if c.ndim and set(c.dims) <= set(preprocessor.grid.dims)
    }
    pattern = xr.DataArray(values, coords, ["lead", *preprocessor.grid.dims], attrs=attrs)
    # Two inputs may have different grids under the same names.
    if any(key in taken and not taken[key].equals(pattern[key].variable) for key in (*coords, *preprocessor.grid.dims)):
        pattern = pattern.rename({key: f"{key}_{preprocessor.name}" for key in {*coords, *preprocessor.grid.dims}})
    taken |= {key: pattern[key].variable for key in (*pattern.coords, *pattern.dims[1:])}
    return pattern


def _of_variable(
    model: ModelState, variable: VariableModel, found: Attribution, leads: Array, taken: dict[Any, Any]
) -> dict[str, xr.DataArray]:
    name = variable.preprocessor.name
    skill = {"long_name": "1 - RMSE / climatological RMSE, held out"}
    result = {f"{name}_skill": xr.DataArray(_at(found.leads, found.skill, leads), dims="lead", attrs=skill)}
    result |= _gains(name, "expert", _at(found.leads, found.gains(), leads), found.experts)
    result |= _weights(model, variable, list(dict.fromkeys([*found.experts, *uses_of(variable)])), leads)
    if found.inputs:
        inputs = [model.outside[effect.source] for effect in found.inputs]
        gains = np.stack([_at(effect.leads, effect.gains, leads) for effect in found.inputs], axis=1)
        result |= _gains(name, "input", gains, [one.preprocessor.name for one in inputs])
        for one, effect in zip(inputs, found.inputs):
            if one.preprocessor.grid.cells > 1 and effect.pattern.shape[1]:
                result[f"{name}_pattern_{one.preprocessor.name}"] = _pattern(one, effect, name, leads, taken)
    return result


def explain(model: ModelState, leads: Any) -> xr.Dataset:
    """Make the result of ``Model.explain``."""
    known = [(variable, variable.attribution) for variable in model.variables if variable.attribution is not None]
    if not known:
        raise ValueError(
            "This model holds no held-out forecasts to explain. The default and baseline.linear do, on a record that "
            "varies; if it is one of those from an earlier release, fit it again with model.refit(record)."
        )
    steps = max((found.leads for _, found in known), key=len) if leads is None else target_on(model.axis, leads).leads
    steps = steps[steps > 0]
    if not steps.size:
        raise ValueError("Lead 0 is no forecast. Pass leads from 1 up.")
    result: dict[str, xr.DataArray] = {}
    taken: dict[Any, Any] = {
        dim: xr.Variable(dim, np.arange(size)) for one in model.layout.sizes.values() for dim, size in one.items()
    }
    taken |= model.layout.fresh_coords()
    for variable, found in known:
        result |= _of_variable(model, variable, found, steps, taken)
    experts = list(dict.fromkeys(name for variable, found in known for name in (*found.experts, *uses_of(variable))))
    aligned = {key: v.reindex(expert=experts) if "expert" in v.dims else v for key, v in result.items()}
    return xr.Dataset(aligned, {"lead": model.axis.lead_coordinate(steps)})
