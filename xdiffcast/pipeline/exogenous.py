"""Predictors and forcing: learning each one's modes, and its values for a fit.

An input is its own anomaly, or up to ten EOFs of it. One on the target's grid also gives each cell its own value.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from ..core.saved import saved
from ..core.types import Array, warn
from ..experts.training_data import InputSeries
from ..reading.calendars import format_stamp
from ..reading.grid import Grid
from ..reading.layout import Layout
from ..reading.record import Record, fewest_steps
from ..reading.screening import not_data
from ..reading.source import Block, Source
from ..transforms.decomposition import grid_for, learn_preprocessor
from ..transforms.forced import ForcedTerms, are_slow, held
from ..transforms.mode_choice import ModeOptions
from ..transforms.preprocessor import Preprocessor

# More would cost each cell's regression more in noise than they tell. A forcing on the same grid acts in place.
_MODES = 10
_MODES_IF_LOCAL = {"predictors": 6, "forcing": 2}
_FEW_CELLS = 32
# A model keeps this many of an input's values, and at least the steps that its windows need.
KEPT_VALUES = 2 * 10**6
HISTORY = 512
# In steps: as much of a forcing from before the record as the slowest response can use.
_SPIN_UP = 4096
# In training ranges. A record storm stays within the first, and a dry season's drizzle spans more than the second.
_FAR = 2.0
_NARROW = 0.002
_ENOUGH_TO_TELL = 30


@saved("outside_input")
class OutsideInput:
    """What a model knows of one predictor or forcing."""

    role: str
    in_record: bool
    """Whether it is a variable of the observations."""
    layout: Layout
    preprocessor: Preprocessor
    is_local: bool
    """Whether it is on a target's grid."""
    steps: Annotated[Array, "int: kept"]
    values: Annotated[Array, "kept _"]
    """What it was in training, which is the history of what is given later: its modes, and its cells if it is local."""
    error_rows: Annotated[Array, "int: broken"]
    errors: Annotated[Array, "broken _"]
    """At those of the steps that had holes, the covariance of the errors of its modes."""
    gain: float = 0.0
    """The share of the held-out RMSE that it removes, beside the other inputs."""
    spacing: float = 1.0
    """Of its values as they were given, in steps. Finer ones are averaged."""
    sets_level: bool = False
    """Whether it is slow forcing, which is a term of the climatology and no input of the experts."""

    def dims(self) -> dict[str, int]:
        return {"cell": self.preprocessor.grid.cells}

    def consistent(self) -> bool:
        errors = self.error_columns.stop - self.error_columns.start
        fitting = self.values.shape[1] == self.width - errors and self.errors.size == len(self.errors) * errors
        inside = bool(((self.error_rows >= 0) & (self.error_rows < len(self.steps))).all())
        is_one_variable = list(self.layout.sizes) == [self.preprocessor.name]
        return self.role in _MODES_IF_LOCAL and fitting and inside and is_one_variable

    @property
    def error_columns(self) -> slice:
        """The columns of ``encode`` that hold the covariance of the modes' errors."""
        return slice(self.preprocessor.columns, self.preprocessor.columns + self.preprocessor.columns**2)

    @property
    def width(self) -> int:
        return self.error_columns.stop + self.is_local * self.preprocessor.grid.cells

    @property
    def is_value(self) -> Array:
        """Whether each column is a mode or a cell, and not a covariance."""
        is_value = np.ones(self.width, bool)
        is_value[self.error_columns] = False
        return is_value

    def remembered(self) -> Array:
        """Give its values (step, column) in training, as ``encode`` gives them."""
        encoded = np.zeros((len(self.steps), self.width), np.float32)
        encoded[:, self.is_value] = self.values
        encoded[np.isnan(self.values[:, : self.preprocessor.columns]).any(axis=1), self.error_columns] = np.nan
        if self.errors.size:
            encoded[self.error_rows, self.error_columns] = self.errors
        return encoded

    def encode(self, block: Block) -> Array:
        """Turn a block into (step, column): its modes, their errors' covariance, and its cells if local."""
        anomalies = self.preprocessor.anomalies(block)
        modes = self.preprocessor.project(anomalies) / self.preprocessor.climate.unit
        errors = self.preprocessor.column_errors(anomalies).reshape(len(anomalies), -1)
        errors[np.isnan(modes).any(axis=1)] = np.nan
        parts = [modes, errors, anomalies] if self.is_local else [modes, errors]
        return np.hstack(parts, dtype=np.float32)

    def encode_new(self, block: Block) -> Array:
        """Encode values that are given to a fitted model, and warn if they are unlike those of training."""
        name = self.preprocessor.name
        low, high = self.preprocessor.screen.seen or (-np.inf, np.inf)
        if block.screened:
            warn(not_data(name, block.screened))
        values = block.values[np.isfinite(block.values)]
        width = high - low
        if values.size and np.isfinite(width):
            is_far = (values < low - _FAR * width) | (values > high + _FAR * width)
            far = is_far.all() if self.sets_level else is_far.any()  # a scenario is meant to leave the range
            if far or (np.ptp(values) < _NARROW * width and len(np.unique(values)) >= _ENOUGH_TO_TELL):
                warn(
                    f"{name!r} of {self.role}= runs from {values.min():.3g} to {values.max():.3g}, but ran from "
                    f"{low:.3g} to {high:.3g} in training, so the response to it is a guess. Check its units."
                )
        return self.encode(block)


class Outside(NamedTuple):
    """A predictor or a forcing, as it was given."""

    role: str
    in_record: bool
    record: Record
    spacing: float


def learn_input(given: Outside, target: Record, grids: dict[str, Grid], progress: bool | None) -> OutsideInput:
    """Learn an input's modes from the target's steps alone, so that nothing later or held out shapes them."""
    role, in_record, record, spacing = given
    (name,) = record.fields
    shared = np.flatnonzero(np.isin(record.steps, target.steps))
    fewest = fewest_steps(target.axis)
    if len(shared) < min(fewest, len(target.steps)):
        first, last = map(format_stamp, record.stamps[[0, -1]])
        raise ValueError(
            f"{name!r} in {role}= runs from {first} to {last}, and shares {len(shared)} steps with the record, where "
            f"{fewest} are needed. Leave it out, or fit on a period that it covers."
        )
    part = record.rows(slice(shared[0], shared[-1] + 1) if np.ptp(shared) < len(shared) else shared)
    sizes = record.layout.sizes[name]
    grid = next(
        (g for key, g in grids.items() if g.cells > 1 and _same_grid(record.layout, name, target.layout, key)), None
    )
    modes = _MODES if grid is None else _MODES_IF_LOCAL[role]
    options = ModeOptions("eof", modes=modes)
    source = Source(part.fields[name], grid or grid_for(part.fields[name], list(sizes), options), part.steps, progress)
    if grid is not None and grid.periodic:  # EOFs of its waves would be no summary of it
        options = ModeOptions("auto", modes=modes)
    preprocessor = learn_preprocessor(source, record.axis, options, None, None)[0]
    if role == "forcing" and not preprocessor.climate.varying.any():
        warn(f"{name!r} of {role}= never varies in training, so nothing is learnt of it, and it will have no effect.")
    if grid is not None and role == "forcing" and grid.cells <= _FEW_CELLS:
        no_modes = preprocessor.basis.subset(np.zeros(0, int))
        preprocessor = replace(preprocessor, basis=no_modes, shares=preprocessor.shares[:0])
    return OutsideInput(
        role=role,
        in_record=in_record,
        layout=record.layout,
        preprocessor=preprocessor,
        is_local=grid is not None,
        steps=np.zeros(0, int),
        values=np.zeros((0, 0), np.float32),
        error_rows=np.zeros(0, int),
        errors=np.zeros((0, 0), np.float32),
        spacing=spacing,
    )


def _same_grid(of_input: Layout, name: str, target: Layout, variable: str) -> bool:
    labels = [
        key for key, coord in target.coords.items() if coord.ndim and set(coord.dims) <= set(target.sizes[variable])
    ]
    same = all(key in of_input.coords and of_input.coords[key].equals(target.coords[key]) for key in labels)
    return same and list(of_input.sizes[name].items()) == list(target.sizes[variable].items())


def source_of(outside: OutsideInput, record: Record) -> Source:
    preprocessor = outside.preprocessor
    return Source(record.fields[preprocessor.name], preprocessor.grid, record.steps, learnt=preprocessor.screen)


def _at_cells(block: Block, outside: OutsideInput, cells: Array) -> list[Array]:
    first_cell = outside.error_columns.stop
    own_cells = cells if outside.is_local else cells[:0]
    columns = np.append(np.arange(first_cell), first_cell + own_cells)
    return [outside.encode(block)[:, columns]]


def read_values(outside: OutsideInput, record: Record, cells: Array) -> Array:
    """Encode a record as (member, step, column), with only some of its cells."""
    source = source_of(outside, record)
    values = np.concatenate(source.fold(_at_cells, outside, cells))
    return values.reshape(len(source.members), len(record.steps), values.shape[1])


def slow_drivers(inputs: list[tuple[OutsideInput, Record]], target: Record) -> ForcedTerms | None:
    """Find the forcings that change as a climate does, and mark them as setting the level. Members are averaged."""
    forced = []
    for source, (outside, record) in enumerate(inputs):
        if outside.role == "forcing" and not outside.is_local and outside.preprocessor.columns:
            values = read_values(outside, record, np.zeros(0, int)).mean(axis=0)[:, : outside.preprocessor.columns]
            in_training = _at_steps(values[None], record.steps, target.steps[None])
            if are_slow(in_training, target.axis.steps_per_year).all():
                outside.sets_level = True
                forced.append((source, record.steps, values))
    if not forced:
        return None
    columns = np.array([(source, column) for source, _, values in forced for column in range(values.shape[1])])
    first = min(steps[0] for _, steps, _ in forced)
    steps = np.arange(first, max(steps[-1] for _, steps, _ in forced) + 1)
    drivers = np.hstack([_at_steps(values[None], known, steps[None]) for _, known, values in forced])
    return ForcedTerms(columns, int(first), held(drivers).astype(float))


def with_history(outside: OutsideInput, record: Record, end: int, history: int) -> OutsideInput:
    """Keep an input's values round the step at which training ends."""
    width = int(outside.is_value.sum())
    count = KEPT_VALUES // max(width, 1)
    kept = record.rows(slice(*np.searchsorted(record.steps, [end - max(count, history), end + 1 + count])))
    if len(source_of(outside, record).members) > 1 or not width or not len(kept.steps):
        return replace(outside, values=np.zeros((0, width), np.float32))
    encoded = read_values(outside, kept, np.arange(outside.preprocessor.grid.cells))[0]
    errors = encoded[:, outside.error_columns]
    rows = np.flatnonzero((errors > 0).any(axis=1))
    return replace(outside, steps=kept.steps, values=encoded[:, outside.is_value], error_rows=rows, errors=errors[rows])


def _at_steps(values: Array, known: Array, steps: Array) -> Array:
    """Take values (member, known step, column) at ``steps`` (member, row), as (member * row, column)."""
    rows = np.minimum(np.searchsorted(known, steps), len(known) - 1)
    found = values[np.arange(len(steps))[:, None] % len(values), rows]
    return np.where((known[rows] == steps)[..., None], found, np.nan).reshape(steps.size, values.shape[2])


def _cycle_of_modes(preprocessor: Preprocessor, steps: Array) -> Array:
    return (preprocessor.project(preprocessor.cycle(steps, slice(None))) / preprocessor.climate.unit)[..., None]


def _cycle_of_cells(preprocessor: Preprocessor, cells: Array, steps: Array) -> Array:
    return preprocessor.cycle(steps, cells)[:, None]


def input_series(
    inputs: list[tuple[OutsideInput, Record]], grid: Grid, cells: Array, steps: Array
) -> list[InputSeries]:
    """Lay the inputs on the training track, whose rows are at ``steps`` (member, row), for some cells."""
    found = []
    for source, (outside, record) in enumerate(inputs):
        if outside.sets_level:
            continue
        of_input = outside.preprocessor.grid
        columns = outside.preprocessor.columns
        is_forcing = outside.role == "forcing"
        is_here = outside.is_local and of_input.orders.keys() == grid.orders.keys() and of_input.shape == grid.shape
        values = read_values(outside, record, cells[: None if is_here else 0])
        if len(values) not in (1, len(steps)):
            name = outside.preprocessor.name
            raise ValueError(f"{name!r} has {len(values)} members, and the record {len(steps)}. Select from them.")
        spin_up = int(np.clip(steps[0, 0] - record.steps[0], 0, _SPIN_UP * is_forcing))
        both = [_at_steps(values, record.steps, wanted) for wanted in (steps, steps[:1, :1] + np.arange(-spin_up, 0))]
        if columns:
            now, earlier = (part[:, :columns, None] for part in both)
            errors = both[0][:, outside.error_columns].copy()
            cycle = partial(_cycle_of_modes, outside.preprocessor)
            found.append(InputSeries(source, False, is_forcing, now, earlier, cycle, errors))
        if is_here:
            now, earlier = (part[:, None, outside.error_columns.stop :] for part in both)
            cycle = partial(_cycle_of_cells, outside.preprocessor, cells)
            found.append(InputSeries(source, True, is_forcing, now, earlier, cycle))
    return found
