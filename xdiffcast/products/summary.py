"""What a model tells about itself, as a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ..experts.motion.motion import Motion
from ..experts.motion.stencil import Stencil
from ..experts.neighbourhood import CellRegression
from ..experts.user import UserExpert
from ..pipeline.state import ModelState, column_slices
from .experts import uses_of, weight_map, weights_on_grid

_ENTRIES = {
    "lags": "earlier steps in the window (of the heaviest candidate, in a blend)",
    "n_basis": "diffusion basis functions",
    "dimension": "intrinsic dimension of the delay embedding",
    "horizon": "steps that validation aimed at",
    "skill": "1 - RMSE / climatological RMSE in validation, averaged up to the horizon",
    "skill_horizon": "last validated step with skill",
    "nonlinear_weight": "weight of the nonlinear models",
    "nonlinear_gain": "share of the validation RMSE that the nonlinear models removed",
    "seasonal_weight": "weight of the models whose dynamics depend on the season",
    "iterated_weight": "weight of the iterated kernels, up to the horizon",
    "local_weight": "weight of the local model at short leads",
    "cell_weight": "weight of the cells' regression against the modes, over the first six leads",
    "cell_gain": "share of the held-out RMSE that the cells' regression removed, over the same leads",
    "motion_weight": "weight of advection against all before it, over the same leads; NaN if it was not tried",
    "stencil_weight": "weight of the shared stencil, likewise",
    "noise_variance": "observation error variance at one cell, as given or estimated",
    "drift_steps": "time scale of the drift; 0 if none is followed",
    "drift_gain": "share of the RMSE that the drift removed in forward validation",
}
_EXPERT_ENTRIES = {
    "expert_weight": "stacking weight of the user's expert against all before it, over the first six leads",
    "expert_gain": "share of the held-out RMSE that the user's expert removed, over the same leads",
}
_INPUT_GAIN = "share of the held-out RMSE that the input removes beside the others, in a linear response"
# Among so many candidates, a smaller gain may be luck.
_NONLINEAR_GAIN = 0.02
_FIRST_LEADS = np.array([1, 2, 3, 4, 6])


def summarise(model: ModelState) -> xr.Dataset:
    """Make the result of ``Model.summary``."""
    modes = model.modes
    first_columns = np.array([mode.columns[0] for mode in modes], int)
    table = {name: np.full(model.columns, np.nan) for name in _ENTRIES} | {"method": np.full(model.columns, "", object)}
    for group in model.groups:
        for name, value in group.forecaster.describe().items():
            table[name][group.columns] = value
    names = model.recipe.expert_names
    by_expert = np.full((2, len(names), model.columns), np.nan)
    for variable, columns in zip(model.variables, column_slices(model.preprocessors)):
        drift = variable.tracker and variable.tracker.drift
        found = {"drift_steps": drift.rule.steps if drift else 0, "drift_gain": drift.gain if drift else 0}
        found["noise_variance"] = variable.preprocessor.noise or 0.0
        for weights in uses_of(variable).values():
            expert = weights.expert
            if isinstance(expert, CellRegression):
                found |= {"cell_weight": weights.mean_weight, "cell_gain": weights.gain}
            elif isinstance(expert, Motion | Stencil):
                found[f"{expert.name}_weight"] = weights.mean_weight
            elif isinstance(expert, UserExpert):
                by_expert[:, names.index(expert.name), columns] = [[weights.mean_weight], [weights.gain]]
        for name, value in found.items():
            table[name][columns] = value
    summary = xr.Dataset(
        {
            "variance_share": (
                "mode",
                [m.share for m in modes],
                {"long_name": "share of the variable's anomaly variance"},
            ),
            "cycles": ("mode", np.array([", ".join(m.preprocessor.climate.cycles.names) for m in modes], str)),
            "method": ("mode", table.pop("method")[first_columns].astype(str)),
            **{name: ("mode", values[first_columns], {"long_name": _ENTRIES[name]}) for name, values in table.items()},
        },
        {
            "mode": np.array([m.number for m in modes], int),
            "variable": ("mode", np.array([m.preprocessor.name for m in modes], str)),
        },
        {
            "method": model.recipe.method,
            "coupling": model.coupling,
            "step": model.axis.describe(),
            "training_steps": model.steps,
        },
    )
    if model.outside:
        summary["input_gain"] = "input", [one.gain for one in model.outside], {"long_name": _INPUT_GAIN}
        summary.coords["input"] = [one.preprocessor.name for one in model.outside]
        summary.coords["role"] = "input", [one.role for one in model.outside]
    if names:
        summary.coords["expert"] = names
        for (name, long_name), values in zip(_EXPERT_ENTRIES.items(), by_expert[:, :, first_columns]):
            summary[name] = ("expert", "mode"), values, {"long_name": long_name}
    summary = summary.assign(_where_used(model, set(summary.variables)))
    periodic = [dict(zip(m.preprocessor.grid.periodic, m.wavenumber)) for m in modes]
    for dim in dict.fromkeys(dim for numbers in periodic for dim in numbers):
        summary.coords[f"wavenumber_{dim}"] = "mode", [numbers.get(dim, 0) for numbers in periodic]
    verdicts = zip(*(summary[name].values for name in ("skill_horizon", "nonlinear_gain")))
    return summary.assign(verdict=("mode", np.array([_verdict(*pair) for pair in verdicts], str)))


def _where_used(model: ModelState, taken: set[Any]) -> dict[str, xr.DataArray]:
    """Map each expert's weight, for each variable of several cells."""
    names = list(dict.fromkeys(name for variable in model.variables for name in uses_of(variable)))
    maps = {}
    for variable in model.variables:
        if variable.stack and variable.preprocessor.grid.cells > 1:
            weights = weights_on_grid(variable, names, _FIRST_LEADS).mean(axis=0)
            found = weight_map(model, variable, weights, ["stacked"], "stacking weight, over the first six leads")
            clashes = {name: f"{name}_{variable.preprocessor.name}" for name in {*found.coords, *found.dims} & taken}
            maps[f"{variable.preprocessor.name}_weight_map"] = found.rename(clashes).assign_coords(stacked=names)
    return maps


def _verdict(skill_horizon: float, gain: float) -> str:
    if np.isnan(skill_horizon):
        return "not validated"
    if skill_horizon == 0:
        return "no skill"
    return "nonlinearity helps" if gain > _NONLINEAR_GAIN else "linear is enough"
