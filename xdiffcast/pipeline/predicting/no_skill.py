"""What a model would forecast if it had no observations: its own climatological distribution."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np

from ...core.arithmetic import blocks
from ...core.series import Track
from ...core.target import Target
from ...core.types import Array
from ..state import ModelState, column_slices
from .predictions import prediction_type, with_draws
from .quantity import Quantity
from .request import Request, Shape, forecast_group, gather
from .targeted import TargetPrediction, predict_target

_WORK_VALUES = 2**22


def without_skill(
    model: ModelState,
    name: str,
    quantity: Quantity,
    target: Target,
    valid: Array,
    make: Callable[[TargetPrediction, Array], Array],
) -> Array:
    """Apply ``make`` to the climatological prediction of the windows that begin at each ``valid`` step.

    ``make`` is also told the positions in ``valid`` of the windows that it has.
    """
    number = [preprocessor.name for preprocessor in model.preprocessors].index(name)
    variable = model.variables[number]
    columns = column_slices(model.preprocessors)[number]
    # The spread is that of the longest lead, where nothing is left of the skill.
    lead = 1 if variable.calibration.verified is None else int(variable.calibration.verified.leads[-1])
    target = replace(target, leads=np.array([lead]), window=int(model.timeline.counts(target, valid)[0]))
    request = with_draws(Request(Shape(), target, quantities={name: quantity}, layout=model.layout), model)
    first = np.zeros(1, int)
    blank = Track(np.full((1, model.columns), np.nan), 0, model.axis.season(first))
    blank.points = blank.values if model.uses_points else None
    parts = [forecast_group(group, blank, first, request) for group in model.groups]
    modes = gather([group.columns for group in model.groups], 1, request, *parts)
    found = []
    cells = variable.preprocessor.grid.cells
    dtype = model.layout.dtypes[name]
    depth = prediction_type(variable, request).depth(request, name)
    for rows in blocks(len(valid), _WORK_VALUES // (depth * target.window * max(cells, model.columns))):
        index = np.arange(rows.start, rows.stop)
        inits = valid[rows] - lead
        history = None
        if variable.tracker is not None:
            history = variable.tracker.fresh(0, cells).rows(0 * index)
            history.steps = inits
            history.drift = None
        alike = modes.map(itemgetter(0 * index))
        prediction = predict_target(
            variable,
            number,
            columns,
            dtype,
            request,
            modes=alike,
            history=history,
            known=None,
            inits=inits,
            span=slice(0, 1),
        )
        found.append(make(prediction, index[:, None])[:, 0])
    return np.concatenate(found)
