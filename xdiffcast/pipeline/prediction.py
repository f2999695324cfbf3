"""Running the forecasters over blocks of inits, and putting their results back on the grid."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.forecaster import Forecaster, Group
from ..core.linalg import blocks
from ..core.series import Track
from ..core.sharing import each
from ..core.types import Array
from ..encoding.climate import in_unseen_season
from ..encoding.codec import FieldCodec
from ..forecasters.diffusion.forecaster import DiffusionForecaster
from ..reading.time_axis import TimeAxis
from ..runtime import memory, parallel, scheduler
from ..runtime.arrays import lazy_array
from .observations import EncodedObservations
from .state import ModelState, column_slices

_MODE_VALUES = 2**24
_LAZY_MODE_VALUES = 2**21
_FIELD_VALUES = 2**22
_MOST_INITS = 10_000


@dataclass
class Request:
    leads: Array
    members: int = 0
    """Zero asks for the mean and the variance."""
    seed: int = 0
    log_likelihood: Callable[..., Array] | None = None
    initial_density: Callable[..., Array] | None = None
    offsets: Array | None = None
    """From columns to the values that those two functions expect."""

    def tailor(self, group: Group) -> Forecaster:
        forecaster = group.forecaster
        if self.log_likelihood is None and self.initial_density is None:
            return forecaster
        if not isinstance(forecaster, DiffusionForecaster):
            raise ValueError(
                "log_likelihood= and initial_density= need the Bayesian filter: "
                "fit with method='landmark' or method='exact'."
            )
        offset = 0 if self.offsets is None else self.offsets[group.columns]

        def shifted(function: Callable[..., Array] | None) -> Callable[..., Array] | None:
            return None if function is None else lambda *columns: function(*(c + offset for c in columns))

        return forecaster.customised(shifted(self.log_likelihood), shifted(self.initial_density))

    def generators(self, steps: Array, *stream: int) -> list[np.random.Generator]:
        """One for each init, so that its members do not depend on chunking or on the other inits."""
        return [np.random.default_rng([self.seed, step % 2**63, *stream]) for step in steps.tolist()]

    def from_states(self, group: Group, states: Array, steps: Array) -> tuple[Array, ...]:
        forecaster = group.forecaster
        if not self.members:
            return forecaster.statistics(states, self.leads)
        stream = 0 if forecaster.resamples_history else 1 + int(group.columns[0])
        return (forecaster.paths(states, self.leads, self.members, self.generators(steps, 0, stream)),)


def _predict(group: Group, track: Track, steps: Array, request: Request) -> tuple[Array, ...]:
    """A group's mean and variance, or its paths."""
    forecaster, track = request.tailor(group), track.columns(group.columns)
    results = []
    for part in blocks(len(steps), max(64, forecaster.inits_at_once)):
        states = forecaster.states(track, steps[part] - track.start)
        results.append(request.from_states(group, states, steps[part]))
    joined = tuple(np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in zip(*results))
    if not all(np.isfinite(part).all() for part in joined):
        raise ValueError("the forecast is not finite. Check the observations for absurd values.")
    return joined


def gather(columns: list[Array], *results: tuple[Array, ...]) -> tuple[Array, ...]:
    """The groups' results side by side, in column order."""
    order = np.argsort(np.concatenate(columns))
    joined = [np.concatenate(parts, axis=-1) for parts in zip(*results)]
    return tuple(joined if (order == np.arange(len(order))).all() else [part[..., order] for part in joined])


def no_modes(inits: int, request: Request) -> tuple[Array, ...]:
    """The results of a model whose variables are all constant."""
    shape = (inits, len(request.leads))
    return (np.zeros((*shape, request.members, 0)),) if request.members else (np.zeros((*shape, 0)),) * 2


@dataclass
class Decoder:
    """Turns one variable's columns into fields."""

    variable: FieldCodec
    number: int
    columns: slice
    dtype: str
    axis: TimeAxis
    request: Request

    def decode(self, results: tuple[Array, ...], steps: Array, inits: slice, leads: slice) -> tuple[Array, ...]:
        """The mean and deviation (init, lead, *grid), or the members (init, lead, member, *grid)."""
        variable, request, steps = self.variable, self.request, steps[inits]
        first, *rest = (part[inits, leads, ..., self.columns] for part in results)
        valid = steps[:, None] + request.leads[leads]
        if request.members:
            extra = None
            if variable.leftover.any():
                rngs = request.generators(steps, 1, self.number)
                extra = np.stack(
                    [variable.leftover_paths(request.leads[: leads.stop], request.members, rng)[leads] for rng in rngs]
                )
            fields = [variable.field(first, valid[..., None].repeat(request.members, -1), self.dtype, extra)]
        else:
            fields = [
                variable.field(first, valid, self.dtype),
                variable.deviation(request.leads[leads], self.dtype, *rest),
            ]
        unseen = in_unseen_season(self.axis, variable.seen_seasons, valid)
        for field in fields:
            field[unseen] = np.nan
        return tuple(variable.grid.restore(field) for field in fields)

    @property
    def trailing(self) -> list[int]:
        return [self.request.members] * bool(self.request.members) + self.variable.grid.sizes

    def tiles(self, inits: int, budget: int) -> tuple[list[slice], list[slice]]:
        """Blocks of inits and of leads whose fields hold about ``budget`` values."""
        fields, leads = max(1, budget // math.prod(self.trailing)), len(self.request.leads)
        # Where few fields fit, single leads keep selecting one lead cheap.
        span = leads if fields >= 64 * leads else 1
        return list(blocks(inits, fields // span)), list(blocks(leads, span))


def decoders_of(model: ModelState, request: Request) -> list[Decoder]:
    return [
        Decoder(variable, number, columns, model.layout.dtypes[variable.name], model.axis, request)
        for number, (variable, columns) in enumerate(zip(model.variables, column_slices(model.variables)))
    ]


def init_blocks(observed: EncodedObservations, size: int) -> Iterator[slice]:
    """Runs of at most ``size`` inits, cut further where they lie so far apart that the track would be long."""
    steps, first = observed.steps, 0
    longest = max(size, _MODE_VALUES // max(observed.model.columns, 1) // (16 if observed.lazy else 1))
    while first < len(steps):
        stop = min(first + size, int(np.searchsorted(steps, steps[first] + longest)))
        yield slice(first, stop)
        first = stop


def _values_per_init(model: ModelState, request: Request) -> int:
    return len(request.leads) * max(model.columns, 1) * max(request.members, 1)


def predict(observed: EncodedObservations, request: Request, progress: bool | None) -> dict[str, tuple[Any, ...]]:
    """For each variable, its mean and deviation or its members."""
    for group in observed.model.groups:
        request.tailor(group)
    decoders = decoders_of(observed.model, request)
    return _lazily(observed, request, decoders) if observed.lazy else _eagerly(observed, request, decoders, progress)


def _eagerly(
    observed: EncodedObservations, request: Request, decoders: list[Decoder], progress: bool | None
) -> dict[str, tuple[Any, ...]]:
    model, count = observed.model, 1 if request.members else 2
    shapes = [(len(observed.steps), len(request.leads), *decoder.trailing) for decoder in decoders]
    size = count * sum(math.prod(shape) * np.dtype(p.dtype).itemsize for shape, p in zip(shapes, decoders))
    memory.require_room_for_result(size)
    outputs = [tuple(np.empty(shape, p.dtype) for _ in range(count)) for shape, p in zip(shapes, decoders)]
    shared, columns = (
        [parallel.share(group) for group in model.groups],
        [group.columns for group in model.groups],
    )
    for inits in init_blocks(observed, int(np.clip(_MODE_VALUES // _values_per_init(model, request), 1, _MOST_INITS))):
        steps, track = observed.steps[inits], parallel.share(observed.track(inits))
        # With fewer groups than cores, the inits are shared out instead.
        ways = max(1, min(scheduler.workers() // max(len(shared), 1), len(steps) // 50))
        parts = list(blocks(len(steps), math.ceil(len(steps) / ways)))
        calls = [
            (parallel.labelled(group.label, _predict), node, track, steps[part], request)
            for part in parts
            for group, node in zip(model.groups, shared)
        ]
        done = parallel.run(calls, "forecasting", progress)
        for part in parts:
            results = gather(columns, *done[: len(shared)]) if shared else no_modes(len(steps[part]), request)
            del done[: len(shared)]
            for decoder, arrays in zip(decoders, outputs):
                _decode_into([array[inits][part] for array in arrays], decoder, results, steps[part])
    return {decoder.variable.name: arrays for decoder, arrays in zip(decoders, outputs)}


def _decode_into(arrays: list[Array], decoder: Decoder, results: tuple[Array, ...], steps: Array) -> None:
    every_lead = slice(0, len(decoder.request.leads))

    def decode(rows: slice) -> None:
        for array, field in zip(arrays, decoder.decode(results, steps, rows, every_lead)):
            array[rows] = field

    each(decode, blocks(len(steps), _FIELD_VALUES // 16 // arrays[0][0].size))


def _lazily(observed: EncodedObservations, request: Request, decoders: list[Decoder]) -> dict[str, tuple[Any, ...]]:
    model = observed.model
    shared, columns = (
        [parallel.share(group) for group in model.groups],
        [group.columns for group in model.groups],
    )
    shared_decoders = [parallel.share(decoder) for decoder in decoders]
    size = min(
        int(np.clip(observed.chunk, 256, _MOST_INITS)),
        max(1, _LAZY_MODE_VALUES // _values_per_init(model, request)),
    )
    # Zarr needs equal chunks, which whole tiles in every block give without a rechunk.
    height = min(decoder.tiles(size, _FIELD_VALUES)[0][0].stop for decoder in decoders)
    size -= size % height
    tiles: list[list[list[Any]]] = [[] for _ in decoders]
    heights: list[list[int]] = [[] for _ in decoders]
    for inits in init_blocks(observed, size):
        steps, track = observed.steps[inits], observed.track(inits)
        parts = [
            parallel.task(parallel.labelled(group.label, _predict), node, track, steps, request)
            for group, node in zip(model.groups, shared)
        ]
        results = parallel.task(gather, columns, *parts) if parts else parallel.task(no_modes, len(steps), request)
        for decoder, node, rows, sizes in zip(decoders, shared_decoders, tiles, heights):
            init_tiles, lead_tiles = decoder.tiles(len(steps), _FIELD_VALUES)
            for tile in init_tiles:
                rows.append([parallel.task(Decoder.decode, node, results, steps, tile, leads) for leads in lead_tiles])
                sizes.append(tile.stop - tile.start)
    outputs = {}
    for decoder, rows, sizes in zip(decoders, tiles, heights):
        widths = [tile.stop - tile.start for tile in decoder.tiles(1, _FIELD_VALUES)[1]]
        chunks = [sizes, widths, *[[length] for length in decoder.trailing]]
        outputs[decoder.variable.name] = tuple(
            lazy_array(rows, chunks, decoder.dtype, part).rechunk({0: max(sizes)})
            for part in range(1 if request.members else 2)
        )
    return outputs
