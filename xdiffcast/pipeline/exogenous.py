"""Predictors and forcing: learning each one's modes, and holding its values for a forecast."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from ..core.saved import saved
from ..core.types import Array, warn
from ..experts.problem import InputSeries
from ..experts.protocol import InputValues
from ..reading.calendars import format_stamp
from ..reading.grid import Grid
from ..reading.layout import Layout
from ..reading.record import FEWEST_STEPS, Record
from ..reading.screening import not_data
from ..reading.source import Block, Source
from ..reading.stamps import Times
from ..reading.time_axis import TimeAxis
from ..runtime import parallel
from ..transforms.codec import FieldCodec
from ..transforms.decomposition import grid_for, learn_codec
from ..transforms.mode_choice import ModeOptions

# More would cost each cell's regression more in noise than they tell. A forcing on the same grid acts in place.
_MODES, _MODES_IF_LOCAL, _FEW_CELLS = 10, {"predictors": 6, "forcing": 2}, 32
# A model keeps this many of an input's values, and at least the steps that its windows need.
_KEPT_VALUES, HISTORY = 2 * 10**6, 512
# In training ranges. A record storm stays within the first, and a dry season's drizzle spans more than the second.
_FAR, _NARROW, _ENOUGH_TO_TELL = 2.0, 0.002, 30


@dataclass
class Values:
    """An input's modes, and then its cells if it is local, at ascending steps."""

    steps: Array
    values: Any
    """(step, column), or a task that gives that."""


@saved("outside_input")
class OutsideInput:
    role: str
    in_record: bool
    """Whether it is a variable of the observations."""
    layout: Layout
    codec: FieldCodec
    is_local: bool
    """Whether it is on a target's grid."""
    steps: Annotated[Array, "int: kept"]
    values: Annotated[Array, "kept _"]
    """What it was in training, which is the history of what is given later."""
    gain: float = 0.0
    """The share of the held-out RMSE that it removes, beside the other inputs."""

    def dims(self) -> dict[str, int]:
        return {"cell": self.codec.grid.cells}

    def consistent(self) -> bool:
        return (
            self.role in _MODES_IF_LOCAL
            and self.values.shape[1] == self.width
            and list(self.layout.sizes) == [self.codec.name]
        )

    @property
    def width(self) -> int:
        return self.codec.columns + self.is_local * self.codec.grid.cells

    def encode(self, block: Block) -> Array:
        anomalies = self.codec.anomalies(block)
        parts = [self.codec.project(anomalies) / self.codec.climate.unit, *[anomalies] * self.is_local]
        return np.hstack(parts, dtype=np.float32)

    def encode_new(self, block: Block) -> Array:
        """As ``encode``, for values that are given to a fitted model."""
        name, (low, high) = self.codec.name, self.codec.screen.seen or (-np.inf, np.inf)
        if block.screened:
            warn(not_data(name, block.screened))
        values, width = block.values[np.isfinite(block.values)], high - low
        if values.size and np.isfinite(width):
            far = values.min() < low - _FAR * width or values.max() > high + _FAR * width
            if far or (np.ptp(values) < _NARROW * width and len(np.unique(values)) >= _ENOUGH_TO_TELL):
                warn(
                    f"{name!r} of {self.role}= runs from {values.min():.3g} to {values.max():.3g}, but ran from "
                    f"{low:.3g} to {high:.3g} in training, so the response to it is a guess. Check its units."
                )
        return self.encode(block)


def learn_input(
    record: Record, role: str, in_record: bool, target: Record, grids: dict[str, Grid], progress: bool | None
) -> OutsideInput:
    """From the target's steps alone, so that nothing later, and nothing held out, shapes it."""
    (name,), shared = record.fields, np.flatnonzero(np.isin(record.steps, target.steps))
    if len(shared) < min(FEWEST_STEPS, len(target.steps)):
        first, last = map(format_stamp, record.stamps[[0, -1]])
        raise ValueError(
            f"{name!r} in {role}= runs from {first} to {last}, and shares {len(shared)} steps with the record, where "
            f"{FEWEST_STEPS} are needed. Leave it out, or fit on a period that it covers."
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
    codec = learn_codec(source, record.axis, options, None, None)[0]
    if role == "forcing" and not codec.climate.varying.any():
        warn(f"{name!r} of {role}= never varies in training, so nothing is learnt of it, and it will have no effect.")
    if grid is not None and role == "forcing" and grid.cells <= _FEW_CELLS:
        codec = replace(codec, basis=codec.basis.subset(np.zeros(0, int)), shares=codec.shares[:0])
    return OutsideInput(
        role, in_record, record.layout, codec, grid is not None, np.zeros(0, int), np.zeros((0, 0), np.float32)
    )


def _same_grid(of_input: Layout, name: str, target: Layout, variable: str) -> bool:
    labels = [
        key for key, coord in target.coords.items() if coord.ndim and set(coord.dims) <= set(target.sizes[variable])
    ]
    same = all(key in of_input.coords and of_input.coords[key].equals(target.coords[key]) for key in labels)
    return same and list(of_input.sizes[name].items()) == list(target.sizes[variable].items())


def _source(outside: OutsideInput, record: Record) -> Source:
    codec = outside.codec
    return Source(record.fields[codec.name], codec.grid, record.steps, learnt=codec.screen)


def _at_cells(block: Block, outside: OutsideInput, cells: Array) -> list[Array]:
    columns = np.append(
        np.arange(outside.codec.columns), outside.codec.columns + cells[: len(cells) * outside.is_local]
    )
    return [outside.encode(block)[:, columns]]


def read_values(outside: OutsideInput, record: Record, cells: Array) -> Array:
    """(member, step, column): its modes, and its values at some cells."""
    source = _source(outside, record)
    values = np.concatenate(source.fold(_at_cells, outside, cells))
    return values.reshape(len(source.members), len(record.steps), values.shape[1])


def with_history(outside: OutsideInput, record: Record, end: int) -> OutsideInput:
    """Keeping its values round the step at which training ends."""
    if len(_source(outside, record).members) > 1 or not outside.width:
        return replace(outside, values=np.zeros((0, outside.width), np.float32))
    count = max(_KEPT_VALUES // outside.width, HISTORY)
    kept = record.rows(slice(*np.searchsorted(record.steps, [end - count, end + 1 + _KEPT_VALUES // outside.width])))
    if not len(kept.steps):
        return replace(outside, values=np.zeros((0, outside.width), np.float32))
    return replace(outside, steps=kept.steps, values=read_values(outside, kept, np.arange(outside.codec.grid.cells))[0])


def _lay(first: int, stop: int, width: int, steps: list[Array], *parts: Array) -> Array:
    laid = np.full((stop - first, width), np.nan, np.float32)
    for of_input, values in zip(steps, parts):
        rows = slice(*np.searchsorted(of_input, [first, stop]))
        laid[of_input[rows] - first] = values[rows]
    return laid


def _known(first: int, inits: Array, reach: int, inputs: list[tuple[str, str]], *values: Array) -> InputValues:
    for (role, name), laid in zip(inputs, values):
        absent = np.append(0, (np.isnan(laid).all(axis=1) & bool(laid.size)).cumsum())
        if count := int((absent[inits - first + 1 + reach * (role == "forcing")] > absent[inits - first]).sum()):
            warn(
                f"{name!r} of {role}= is missing for {count} inits. They make do with its earlier values, and have a "
                f"wider spread. If it is known, pass it to this call as {role}=."
            )
    return InputValues(first, list(values))


class OutsideValues:
    """What a model remembers of its inputs, and what it has been given since."""

    def __init__(self, inputs: list[OutsideInput], parts: list[list[Values]] | None = None, lazy: bool = False) -> None:
        self.inputs, self.lazy = inputs, lazy
        self.parts = (
            [[Values(one.steps, one.values)] * bool(len(one.steps)) for one in inputs] if parts is None else parts
        )

    def given(self, records: list[Record | None], lazy: bool) -> "OutsideValues":
        """A record takes the place of all that was known from its first step on."""
        lazy, parts = lazy and any(record is not None and record.lazy for record in records), []
        call, share = parallel.caller(lazy)
        for one, earlier, record in zip(self.inputs, self.parts, records):
            if record is not None:
                stops = [int(np.searchsorted(part.steps, record.steps[0])) for part in earlier]
                earlier = [Values(part.steps[:stop], part.values[:stop]) for part, stop in zip(earlier, stops) if stop]
                shared, source = share(one), _source(one, record)
                earlier += [
                    Values(record.steps[rows], call(OutsideInput.encode_new, shared, block))
                    for rows, block in source.blocks(lazy and source.lazy)
                ]
            parts.append(earlier)
        return OutsideValues(self.inputs, parts, lazy)

    def since(self, step: int) -> "OutsideValues":
        """Less what no init from this step on can need."""
        return OutsideValues(
            self.inputs, [[part for part in parts if part.steps[-1] >= step - HISTORY] for parts in self.parts]
        )

    def last_forced(self) -> float:
        """The last step that every forcing reaches."""
        ends = [
            parts[-1].steps[-1] if parts else -np.inf
            for one, parts in zip(self.inputs, self.parts)
            if one.role == "forcing"
        ]
        return min(ends, default=np.inf)

    def require_forcing(self, times: Times, steps: Array, reach: int, axis: TimeAxis) -> None:
        if reach and steps[-1] + reach > self.last_forced():
            last = axis.labelled("time", axis.later(times.stamps[-1:], np.array([reach]))[0], {}).values[0]
            raise ValueError(
                f"The forcing ends too soon: it must reach {format_stamp(last)}, the last valid time. "
                f"Pass forcing= that runs that far, or ask for {'earlier inits= or ' * (len(steps) > 1)}shorter leads."
            )

    def at(self, inits: Array, reach: int, lazy: bool) -> Any:
        """All that some inits may depend on: InputValues, or a task that makes it; None without inputs."""
        if not self.inputs or not reach:
            return None
        call = parallel.caller(lazy)[0]
        first, stop, laid = int(inits[0]) - HISTORY, int(inits[-1]) + 1 + reach * np.isfinite(self.last_forced()), []
        for one, parts in zip(self.inputs, self.parts):
            needed = [part for part in parts if part.steps[0] < stop and part.steps[-1] >= first]
            laid.append(
                call(_lay, first, stop, one.width, [part.steps for part in needed], *(part.values for part in needed))
            )
        return call(_known, first, inits, reach, [(one.role, one.codec.name) for one in self.inputs], *laid)


def input_series(
    inputs: list[tuple[OutsideInput, Record]], grid: Grid, cells: Array, steps: Array
) -> list[InputSeries]:
    """On the training track, whose rows are at ``steps`` (member, row); and at some cells of a target's grid."""
    found = []
    for source, (outside, record) in enumerate(inputs):
        of_input, columns, is_forcing = outside.codec.grid, outside.codec.columns, outside.role == "forcing"
        is_here = outside.is_local and of_input.orders.keys() == grid.orders.keys() and of_input.shape == grid.shape
        values = read_values(outside, record, cells[: None if is_here else 0])
        if len(values) not in (1, len(steps)):
            raise ValueError(
                f"{outside.codec.name!r} has {len(values)} members, and the record {len(steps)}. Select from them."
            )
        rows = np.minimum(np.searchsorted(record.steps, steps), len(record.steps) - 1)
        values = np.where(
            (record.steps[rows] == steps)[..., None], values[np.arange(len(steps))[:, None] % len(values), rows], np.nan
        )
        values = values.reshape(steps.size, values.shape[2])
        found += [InputSeries(source, False, is_forcing, values[:, :columns, None])] * bool(columns)
        found += [InputSeries(source, True, is_forcing, values[:, None, columns:])] * is_here
    return found
