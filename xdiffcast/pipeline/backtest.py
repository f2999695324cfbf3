"""Fitting a recipe again on parts of a record, so that each init has a model that never saw it."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array
from ..reading.durations import in_steps
from ..reading.issues import Archive
from ..reading.record import Record, fewest_steps
from ..reading.structure import MEMBER
from ..reading.timeline import Timeline
from ..runtime import parallel
from ..runtime.progress import bar
from ..stats.splits import Split, blocked, equal_edges, forward
from .exogenous import Outside
from .fitting.driver import fit_record
from .fitting.training import Plan
from .predicting.inits import choose_inits
from .predicting.observations import read_for
from .predicting.outside import Given, OutsideValues, RawInputs, read_given
from .recipe import Recipe
from .runs import runs_of
from .state import ModelState

# A year of months covers the leads of a seasonal outlook.
_LEAST_GAP = 12


@dataclass
class Fold:
    """One fit of a backtest, and the inits that it serves."""

    model: ModelState
    served: slice
    """The rows of the record that it forecasts from."""
    observed: slice
    """Those that it needs in order to."""
    seen_from: float
    """The first step after them that it was trained on."""


@dataclass
class Backtested:
    """A record, and the folds that forecast it."""

    record: Record
    given: Given
    folds: list[Fold]
    runs: Array | None = None
    """The labels of the record's members, if it has several."""

    def of_run(self, index: int) -> "Backtested":
        fields = {name: field.isel({MEMBER: index}) for name, field in self.record.fields.items()}
        return replace(self, record=replace(self.record, fields=fields), runs=None)

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.record.axis, self.record.stamps[:1])

    def is_forced(self, inits: Array, max_leads: Array) -> Array:
        """Say of each init whether every forcing reaches its last valid time."""
        model = self.folds[0].model
        origin = int(self.record.axis.locate(model.period[:1])[0][0])
        given = self.given.counted_from(origin)._replace(guidance=[None] * len(model.guidance))
        return OutsideValues.remembered(model).given(given, True).is_forced(inits - origin, max_leads)


def _fit_rows(
    recipe: Recipe, plan: Plan, record: Record, outside: list[Outside], guidance: list[Archive], rows: Array
) -> ModelState:
    """Fit the recipe on some rows of the record, with the steps counted from the first of them."""
    part = record.rows(slice(len(rows)) if rows[-1] == len(rows) - 1 else rows)
    first = int(part.steps[0])
    return fit_record(
        recipe,
        plan,
        part.counted_from(first),
        [one._replace(record=one.record.counted_from(first)) for one in outside],
        [archive.counted_from(first) for archive in guidance],
        False,
    )


def _as_trained_on(record: Record) -> Record:
    """Give a record the model's own labels, which say where its cells are and what its variables are."""
    fields = {}
    for name, field in record.fields.items():
        coords = {key: coord for key, coord in record.layout.coords.items() if set(coord.dims) <= set(field.dims)}
        fields[name] = xr.DataArray(field.data, coords, field.dims, name, record.layout.attrs[name] | field.attrs)
    return replace(record, fields=fields)


def _read_runs(model: ModelState, data: Any) -> Record:
    runs = [read_for(model, data.isel({MEMBER: index}, drop=True), "the record") for index in range(data.sizes[MEMBER])]
    return replace(
        runs[0], fields={name: xr.concat([run.fields[name] for run in runs], MEMBER) for name in runs[0].fields}
    )


def _rolling(record: Record, start: Any, every: Any) -> list[Split]:
    """Split the record so that each fit has all the steps before the ``every`` steps that it serves."""
    first = int(choose_inits(record.times, slice(start, None), record.axis)[0])
    steps = record.steps
    needed = fewest_steps(record.axis)
    if first < needed:
        raise ValueError(f"start={start!r} leaves {first} steps to fit on, and {needed} are needed. Start later.")
    every = int(steps[-1] - steps[first]) + 1 if every is None else whole_number("every", every, 1)
    cuts = np.unique(np.searchsorted(steps, np.arange(steps[first], steps[-1] + 1, every)))
    return forward(steps, np.r_[steps[0], steps[cuts], steps[-1] + 1])


def _blocked(model: ModelState, steps: Array, folds: Any, gap: Any) -> list[Split]:
    """Split the record into blocks. By default the gap after each is the longest lead that the model aimed at."""
    if whole_number("folds", folds, 2) > len(steps):
        raise ValueError(f"folds={folds} exceeds the record's {len(steps)} steps. Pass fewer.")
    if gap is None:
        horizons = [np.nanmax(group.forecaster.describe().get("horizon", 0)) for group in model.groups]
        gap = int(min(max([_LEAST_GAP, *horizons]), len(steps) // 8))
    splits = blocked(steps, equal_edges(steps, folds), 0, whole_number("gap", gap, 0))
    fewest = min(len(split.training) for split in splits)
    needed = fewest_steps(model.axis)
    if fewest < needed:
        cure = "Pass more folds=, or a smaller gap=." if len(steps) > needed else "Use a longer record."
        raise ValueError(f"A fold leaves {fewest} steps to fit on, and {needed} are needed. {cure}")
    return splits


def backtest(
    model: ModelState,
    plan: Plan,
    data: Any,
    start: Any,
    every: Any,
    folds: Any,
    gap: Any,
    raw: RawInputs,
    progress: bool | None,
) -> Backtested:
    """Check the arguments of ``Model.backtest``, split the record, and fit each part."""
    is_rolling = start is not None and folds is None and gap is None
    is_blocked = folds is not None and start is None and every is None
    if not (is_rolling or is_blocked):
        raise ValueError(
            "Pass start= and every= for a rolling backtest, or else folds= and perhaps gap= to leave out blocks."
        )
    runs = runs_of(data)
    read = read_for(model, data, "the record") if runs is None else _read_runs(model, data)
    every = in_steps("every", every, model.axis)
    gap = in_steps("gap", gap, model.axis)
    splits = _rolling(read, start, every) if folds is None else _blocked(model, read.steps, folds, gap)
    past = fit_splits(model, plan, read, read_given(model, data, raw), splits, progress)
    return past if runs is None else replace(past, runs=runs.values)


def resumed(models: list[ModelState], record: Record, given: Given) -> Backtested:
    """Make a rolling backtest from known models, on a record that may have grown. Each serves up to the next."""
    ends = [record.axis.locate(model.period[1:])[0][0] for model in models]
    rows = [*np.searchsorted(record.steps, ends, side="right").tolist(), len(record.steps)]
    served = [(model, slice(*span)) for model, span in zip(models, pairwise(rows)) if span[0] < span[1]]
    return Backtested(record, given, [Fold(model, span, span, np.inf) for model, span in served])


def fit_splits(
    model: ModelState, plan: Plan, read: Record, given: Given, splits: list[Split], progress: bool | None
) -> Backtested:
    """Fit the model's recipe on the training rows of each split, in parallel."""
    read = _as_trained_on(read)
    outside = []
    guidance = []
    again = "This model was fitted with {!r}, and must learn it again. Pass {} as {}=."
    for one, found in zip(model.outside, given.inputs):
        if found.record is None:
            raise ValueError(again.format(one.preprocessor.name, "what was observed too" if found else "it", one.role))
        found.record = _as_trained_on(found.record)
        outside.append(Outside(one.role, one.in_record, found.record, one.spacing))
    for learnt, archive in zip(model.guidance, given.guidance):
        if archive is None:
            raise ValueError(again.format(learnt.name, "it", "guidance"))
        guidance.append(archive)
    parts = [(slice(int(split.held[0]), int(split.held[-1]) + 1), split.training) for split in splits]
    if read.lazy:  # each fit is then itself a graph, which fills the cluster
        with bar(len(parts), "backtest", progress) as meter:

            def fit(rows: Array) -> ModelState:
                fitted = _fit_rows(model.recipe, plan, read, outside, guidance, rows)
                meter.update()
                return fitted

            models = parallel.overlapping(fit, [rows for _, rows in parts])
    else:
        shared = parallel.share(read), parallel.share(outside), parallel.share(guidance)
        calls = []
        for served, rows in parts:
            labelled = parallel.labelled(f"the fit for {read.stamps[served.start]}", _fit_rows)
            calls.append((labelled, model.recipe, plan, *shared, rows))
        models = parallel.run(calls, "backtest", progress)
    result = []
    for fitted, (served, rows) in zip(models, parts):
        later = read.steps[rows[rows >= served.stop]]
        # A model that ends where its inits begin remembers their history itself.
        first_needed = 0 if later.size or fitted.tail is None else rows[-1] + 1
        seen_from = later[0] if later.size else np.inf
        result.append(Fold(fitted, served, slice(first_needed, served.stop), seen_from))
    return Backtested(read, given, result)
