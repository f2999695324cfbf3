"""Fitting a recipe again on parts of a record, so that each init has a model that never saw it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array
from ..reading.record import FEWEST_STEPS, read_observations
from ..runtime import parallel
from ..runtime.progress import bar
from .driver import fit
from .inits import choose_inits
from .state import ModelState

# A year of months covers the leads of a seasonal outlook.
_LEAST_GAP = 12


@dataclass
class Fold:
    model: ModelState
    served: slice
    """The rows of the record that it forecasts from."""
    observed: slice
    """Those that it needs in order to."""
    seen_from: float
    """The first step after them that it was trained on."""


@dataclass
class Backtested:
    record: xr.Dataset
    """With dims (time, *grid), in ascending time."""
    stamps: Array
    steps: Array
    folds: list[Fold]


def _fit_rows(recipe: Any, record: xr.Dataset, time: str, rows: Array) -> ModelState:
    return fit(recipe, record.isel({time: slice(len(rows)) if rows[-1] == len(rows) - 1 else rows}), False)


def _rolling(model: ModelState, stamps: Array, steps: Array, start: Any, every: Any) -> list[tuple[slice, Array]]:
    first = int(choose_inits(stamps, slice(start, None), model.axis)[0])
    if first < FEWEST_STEPS:
        raise ValueError(f"start={start!r} leaves {first} steps to fit on, and {FEWEST_STEPS} are needed. Start later.")
    every = int(steps[-1] - steps[first]) + 1 if every is None else whole_number("every", every, 1)
    cuts = np.unique(np.append(np.searchsorted(steps, np.arange(steps[first], steps[-1] + 1, every)), len(steps)))
    return [(slice(a, b), np.arange(a)) for a, b in zip(cuts[:-1].tolist(), cuts[1:].tolist())]


def _blocked(model: ModelState, steps: Array, folds: Any, gap: Any) -> list[tuple[slice, Array]]:
    if whole_number("folds", folds, 2) > len(steps):
        raise ValueError(f"folds={folds} exceeds the record's {len(steps)} steps. Pass fewer.")
    if gap is None:
        horizons = [np.nanmax(group.forecaster.describe().get("horizon", 0)) for group in model.groups]
        gap = int(min(max([_LEAST_GAP, *horizons]), len(steps) // 8))
    gap, plans = whole_number("gap", gap, 0), []
    for rows in np.array_split(np.arange(len(steps)), folds):
        kept = np.flatnonzero((steps < steps[rows[0]]) | (steps > steps[rows[-1]] + gap))
        if len(kept) < FEWEST_STEPS:
            raise ValueError(
                f"A fold leaves {len(kept)} steps to fit on, and {FEWEST_STEPS} are needed. "
                "Pass more folds=, or a smaller gap=."
            )
        plans.append((slice(int(rows[0]), int(rows[-1]) + 1), kept))
    return plans


def backtest(
    model: ModelState, data: Any, start: Any, every: Any, folds: Any, gap: Any, progress: bool | None
) -> Backtested:
    if (
        (start is None) == (folds is None)
        or (every is not None and start is None)
        or (gap is not None and folds is None)
    ):
        raise ValueError(
            "Pass start= and every= for a rolling backtest, or else folds= and perhaps gap= to leave out blocks."
        )
    read, time = read_observations(data, model.layout, model.axis, "the record"), model.layout.time
    variables = {
        name: xr.Variable([time, *field.dims[1:]], field.data, field.attrs) for name, field in read.fields.items()
    }
    times = xr.Variable(time, read.stamps, {"units": model.axis.units} if model.axis.units else {})
    record = xr.Dataset(variables, model.layout.coords | {time: times}, {})
    plans = (
        _rolling(model, read.stamps, read.steps, start, every)
        if folds is None
        else _blocked(model, read.steps, folds, gap)
    )

    if read.lazy:  # each fit is then itself a graph, which fills the cluster
        with bar(len(plans), "backtest", progress) as meter:
            models = [(_fit_rows(model.recipe, record, time, rows), meter.update())[0] for _, rows in plans]
    else:
        shared = parallel.share(record)
        calls = [
            (parallel.labelled(f"the fit for {read.stamps[served.start]}", _fit_rows), model.recipe, shared, time, rows)
            for served, rows in plans
        ]
        models = parallel.run(calls, "backtest", progress)
    result = []
    for fitted, (served, rows) in zip(models, plans):
        later = read.steps[rows[rows >= served.stop]]
        # A model that ends where its inits begin remembers their history itself.
        result.append(
            Fold(
                fitted,
                served,
                slice(0 if later.size else rows[-1] + 1, served.stop),
                later[0] if later.size else np.inf,
            )
        )
    return Backtested(record, read.stamps, read.steps, result)
