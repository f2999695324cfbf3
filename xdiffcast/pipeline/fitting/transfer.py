"""Giving one model's modes and their dynamics to another record, as from a control run to observations.

The patterns are interpolated to the record's grid, and made orthonormal again with the least change (Löwdin 1950).
The forecasters are kept, and see the record's modes scaled to the variance that they were trained on. All the rest is
learnt from the record as in any fit, with the forecasters' forecasts of it in place of held-out ones.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.arithmetic import ratio
from ...core.series import complete_rows
from ...core.types import Array
from ...forecaster import Group, Rescaled
from ...reading.grid import Grid
from ...reading.layout import Layout
from ...reading.record import Record, read_record
from ...reading.unwrapping import as_dataset
from ...stats.splits import HeldOut
from ...transforms.basis import Basis
from ...transforms.decomposition import full_basis
from ...transforms.preprocessor import Preprocessor
from ..recipe import Recipe
from ..regridding import PlacedGrid, by_labels, interpolation
from ..state import ModelState, column_slices
from .driver import fit_record
from .hindcast import leads_to_score
from .training import FittedGroup, Plan, TrainingSet

# Patterns that are seen in less than this share of their cells cannot be told apart.
_LEAST_COVERED = 0.5
# A month of 30 days is still a month.
_STEP_TOLERANCE = 0.05
# Enough inits to weigh the modes and to calibrate them.
_ROWS = 1000


def _nearest_orthonormal(patterns: Array, weights: Array) -> Array:
    """Make patterns (mode, cell) orthonormal. Sums of them that the cells cannot show are left out."""
    left, sizes, right = np.linalg.svd(patterns * np.sqrt(weights), full_matrices=False)
    return (left * (sizes > 1e-6 * sizes[0])) @ right / np.sqrt(weights)


def _basis_for(model: ModelState, layout: Layout, name: str, grid: Grid, varying: Array) -> Basis:
    """Bring the model's modes of one variable to a record's grid."""
    preprocessor = next(preprocessor for preprocessor in model.preprocessors if preprocessor.name == name)
    theirs = PlacedGrid(model.layout, name, preprocessor.grid)
    ours = PlacedGrid(layout, name, grid)
    cells = by_labels(theirs, ours)
    is_same = cells is not None and np.array_equal(cells, np.arange(preprocessor.grid.cells))
    if is_same and np.array_equal(varying, preprocessor.climate.varying):
        return preprocessor.basis
    if model.uses_points or not preprocessor.columns:
        raise ValueError(f"This model of {name!r} serves only its own grid and mask. Interpolate the record to those.")
    covered = interpolation(ours, varying, theirs)[1][:, preprocessor.climate.varying].any(axis=(0, 2)).mean()
    if covered < _LEAST_COVERED:
        raise ValueError(
            f"{name!r} covers {covered:.0%} of the model's cells. Give both a latitude and a longitude, or the same "
            "labels, and fit the model on the region that is observed."
        )
    neighbours, weights = interpolation(theirs, preprocessor.climate.varying, ours)
    base = full_basis(replace(grid, periodic=[]), varying, "eof")
    fields = preprocessor.basis.field(np.eye(preprocessor.columns))
    patterns = np.array([(field[neighbours] * weights[0]).sum(axis=1)[varying] for field in fields])
    patterns = _nearest_orthonormal(ratio(patterns, np.sqrt(_importance(preprocessor))[:, None], 0), base.weights)
    count = len(patterns)
    return replace(base, wave=np.zeros(count, int), rank=np.arange(count), patterns=patterns, ranks=count)


def _importance(preprocessor: Preprocessor) -> Array:
    """Give the field's mean square for each unit of a column's, as (column,)."""
    return preprocessor.basis.importance.repeat(preprocessor.basis.widths)


def _scales(model: ModelState, training: TrainingSet) -> Array:
    """Give the record's size over the model's, as (column,)."""
    scales = np.ones(model.columns)
    for theirs, ours, columns in zip(model.preprocessors, training.preprocessors, column_slices(model.preprocessors)):
        before, after = (
            preprocessor.shares.sum() * preprocessor.variance * preprocessor.climate.unit**2
            for preprocessor in (theirs, ours)
        )
        scales[columns] = np.sqrt(ratio(after * _importance(theirs), before * _importance(ours)))
    return np.where(scales > 0, scales, 1)


def _borrowed_groups(
    model: ModelState, recipe: Recipe, training: TrainingSet, progress: bool | None
) -> tuple[str, list[FittedGroup]]:
    """Rescale the model's forecasters, and let their forecasts of the record serve as held-out ones."""
    scales = _scales(model, training)
    leads = leads_to_score(training.folds)
    rows = training.folds.sample(np.flatnonzero(complete_rows(training.track.values)), _ROWS)
    groups = []
    for group in model.groups:
        group = Group(group.columns, Rescaled.of(group.forecaster, scales[group.columns]), group.label)
        made = group.hindcast(training.track, np.sort(rows), leads)
        order = np.argsort(np.argsort(rows))
        groups.append(FittedGroup(group, HeldOut(rows, leads, made.mean[order], made.variance[order])))
    return model.coupling, groups


def _with_same_rings(model: ModelState, recipe: Recipe, record: Record) -> list[Recipe]:
    """Make the dims that the model found to be periodic so in a record of the same sizes."""
    periodic = list(dict.fromkeys(dim for preprocessor in model.preprocessors for dim in preprocessor.grid.periodic))
    if not periodic or record.layout.sizes != model.layout.sizes:
        return [recipe]
    options = replace(recipe.encoding, periodic=periodic, complete=recipe.encoding.complete or model.uses_points)
    return [replace(recipe, encoding=options, drift=recipe.drift is True if model.uses_points else recipe.drift)]


def transfer_plan(model: ModelState, plan: Plan) -> Plan:
    """Put the model's own modes and forecasters into the plan of its recipe, in place of new ones."""
    return plan._replace(
        attempts=partial(_with_same_rings, model),
        fit_modes=partial(_borrowed_groups, model),
        precheck=int,
        borrowed_basis=partial(_basis_for, model),
    )


def transfer(model: ModelState, plan: Plan, data: Any, progress: bool | None) -> ModelState:
    inputs = [*(one.preprocessor.name for one in model.outside), *(one.name for one in model.guidance)]
    if inputs:
        raise ValueError(f"A model's response to {inputs[0]!r} cannot be transferred. Fit it without, or use refit.")
    names = [preprocessor.name for preprocessor in model.preprocessors]
    ds = as_dataset(data)
    if isinstance(data, xr.DataArray) and len(names) == 1:
        ds = ds.rename({next(iter(ds.data_vars)): names[0]})
    record = read_record(ds, model.recipe.time if model.recipe.time in ds.variables else None, names)
    if abs(record.axis.length / model.axis.length - 1) > _STEP_TOLERANCE:
        raise ValueError(
            f"The record has steps of {record.axis.describe()}, and the model of {model.axis.describe()}. Resample it."
        )
    return fit_record(model.recipe, transfer_plan(model, plan), record, [], [], progress)
