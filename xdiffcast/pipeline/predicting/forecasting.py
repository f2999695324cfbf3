"""Running a request over blocks of inits: in memory, lazily, or from a running forecast."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ...core.arithmetic import blocks
from ...core.sharing import each
from ...core.types import Array, warn
from ...forecaster import ModeForecast
from ...reading.phases import as_complex, require_linear
from ...runtime import parallel, scheduler
from ...runtime.arrays import from_tasks
from ...runtime.progress import bar
from ..state import ModelState
from ..tracking import Tracker
from .decoding import Decoder, decoders_of, require_room
from .labels import as_forecast
from .normals import NormalRecord
from .observations import EncodedObservations, recall
from .outside import OutsideAtInits
from .predictions import with_draws
from .request import Request, forecast_group, gather

# Values that are held at once: of modes, eagerly and in one task; and of a lazy result's chunk.
_MODE_VALUES = 2**24
_LAZY_MODE_VALUES = 2**21
_FIELD_VALUES = 2**21
# In one block, so that a long hindcast still shows its progress.
_MOST_INITS = 10_000

Outputs = list[dict[str, Any]]
"""For each variable, its parts."""


def init_blocks(observed: EncodedObservations, size: int) -> Iterator[slice]:
    """Cut the inits into runs of at most ``size``, and further where they lie so far apart as to need a long track."""
    steps = observed.steps
    first = 0
    longest = max(size, _MODE_VALUES // max(observed.model.columns, 1) // (16 if observed.lazy else 1))
    while first < len(steps):
        stop = min(first + size, int(np.searchsorted(steps, steps[first] + longest)))
        yield slice(first, stop)
        first = stop


def _values_per_init(model: ModelState, request: Request) -> int:
    return len(request.target.steps) * max(model.columns, 1) * max(request.draws, 1)


def _in_order(outputs: list[Outputs], rows: list[Array]) -> Outputs:
    """Join the outputs of several groups of inits, which are at these ``rows``."""
    if len(outputs) == 1:
        return outputs[0]
    order = np.argsort(np.concatenate(rows))

    def joined(parts: list[Any]) -> Any:
        whole = np.concatenate(parts)[order]
        return whole if isinstance(whole, np.ndarray) else whole.rechunk({0: max(whole.chunks[0])})

    return [{key: joined([one.pop(key) for one in alike]) for key in list(alike[0])} for alike in zip(*outputs)]


def prepare(observed: EncodedObservations, request: Request) -> Request:
    """Complete a request for one model and its inits."""
    model = observed.model
    request = request.placed(model)
    normals = {}
    if request.target.anomaly or request.product.needs_normal:
        normals = NormalRecord.of(model, request.quantities, request.normal)
    elif request.normal is not None:
        warn("normal= serves only terciles, anomalies and quantile thresholds. Pass anomaly=True, or leave it out.")
    if request.target.anomaly:
        valid = model.timeline.firsts(request.target, observed.steps)
        request.climatologies = {name: one.table(request.target, valid).part(0) for name, one in normals.items()}
    return replace(
        request,
        product=request.product.prepared(observed, request, normals),
        normal=None,
        normal_period=", ".join(dict.fromkeys(normal.period for normal in normals.values())),
        offsets=model.offsets if request.log_likelihood or request.initial_density else None,
    )


def predict(observed: EncodedObservations, request: Request, progress: bool | None) -> xr.Dataset:
    """Make the request's product from every init."""
    model = observed.model
    request = prepare(observed, request)
    for name in (preprocessor.name for preprocessor in model.preprocessors if preprocessor.basis.is_of_complex):
        require_linear(name, request.target, request.product.needs_shape)
    max_leads = model.timeline.max_leads(request.target, observed.steps)
    observed.outside.require_forcing(observed.times, observed.steps, max_leads)
    for group in model.groups:
        request.tailor(group)
    decoders = decoders_of(model, request)
    if not observed.lazy:
        require_room(decoders, len(observed.steps))
    # A season lies another number of steps ahead of each init, so inits that are alike in that go together.
    alike = list(model.timeline.windows(request.target, observed.steps))
    outputs = []
    with bar(len(alike), "forecasting", progress if len(alike) > 1 else False) as meter:
        for rows, target in alike:
            part = replace(observed, times=observed.times.rows(rows), steps=observed.steps[rows])
            own = with_draws(replace(request, target=target), model)
            own_decoders = [replace(decoder, request=own) for decoder in decoders]
            outputs.append(_forecast(part, own, own_decoders, progress if len(alike) == 1 else False))
            meter.update()
    joined = _in_order(outputs, [rows for rows, _ in alike])
    return as_complex(as_forecast(model, decoders, joined, observed.times, observed.steps))


class _InMemory:
    """One variable's parts, which are filled in at once."""

    def __init__(self, observed: EncodedObservations, decoder: Decoder) -> None:
        self.observed = observed
        self.decoder = decoder
        self.arrays = decoder.empty(len(observed.steps), len(decoder.request.target.leads))

    def add(self, inits: slice, modes: ModeForecast, outside: OutsideAtInits | None) -> None:
        decoder = self.decoder
        steps = self.observed.steps[inits]
        every_lead = slice(0, len(decoder.request.target.leads))

        def decode(batch: slice) -> None:
            history = self.observed.history_at(decoder.number, steps[batch])
            into = {key: array[inits][batch] for key, array in self.arrays.items()}
            decoder.decode(into, modes, history, outside, steps, batch, every_lead)

        for_each_thread = max(50, -(-len(steps) // scheduler.local_threads()))
        each(decode, blocks(len(steps), min(decoder.inits_remembered(_FIELD_VALUES // 2), for_each_thread)))

    def result(self) -> dict[str, Any]:
        return self.arrays


def _lightened(decoder: Decoder) -> Decoder:
    """Drop the tracker, which is on the cluster already; and the leftover's patterns, unless paths are drawn."""
    calibration = decoder.variable.calibration
    if not decoder.request.draws:
        calibration = replace(calibration, leftover=replace(calibration.leftover, patterns=None))
    return replace(decoder, variable=replace(decoder.variable, tracker=None, calibration=calibration))


def _decode(
    decoder: Decoder,
    tracker: Tracker | None,
    modes: ModeForecast,
    past: list[Any],
    outside: OutsideAtInits | None,
    steps: Array,
    inits: slice,
    span: slice,
) -> dict[str, Array]:
    """Make one tile of a lazy result.

    Its history is as large as the tile, and is made here. As tasks of their own, all histories would be made first, and
    spilled.
    """
    decoder = replace(decoder, variable=replace(decoder.variable, tracker=tracker))
    known = None if tracker is None else recall(tracker, past, steps[inits])
    arrays = decoder.empty(inits.stop - inits.start, span.stop - span.start)
    decoder.decode(arrays, modes, known, outside, steps, inits, span)
    return arrays


class _AsTasks:
    """One variable's parts, as dask arrays whose chunks are tiles of inits and leads."""

    def __init__(self, observed: EncodedObservations, decoder: Decoder) -> None:
        self.observed = observed
        self.decoder = decoder
        self.shared = parallel.share(_lightened(decoder))
        self.tiles: list[Any] = []
        self.heights: list[int] = []

    def add(self, inits: slice, modes: Any, outside: Any) -> None:
        number = self.decoder.number
        steps = self.observed.steps[inits]
        tracker = self.observed.variables[number].tracker
        init_tiles, lead_tiles = self.decoder.tiles(len(steps), _FIELD_VALUES)
        for tile in init_tiles:
            past = self.observed.blocks_at(number, steps[tile]) if self.decoder.variable.tracker else []
            arguments = self.shared, tracker, modes, past, outside, steps, tile
            self.tiles += [parallel.task(_decode, *arguments, span) for span in lead_tiles]
            self.heights.append(tile.stop - tile.start)

    def result(self) -> dict[str, Any]:
        decoder = self.decoder
        arrays = {}
        widths = [tile.stop - tile.start for tile in decoder.tiles(1, _FIELD_VALUES)[1]]
        for suffix, part in decoder.parts.items():
            chunks = [self.heights, widths, *[[length] for length in decoder.shape(suffix)]]
            array = from_tasks(self.tiles, chunks, part.dtype or decoder.dtype, suffix)
            arrays[suffix] = array.rechunk({0: max(self.heights)})
        return arrays


def _block_size(observed: EncodedObservations, request: Request, decoders: list[Decoder]) -> int:
    """Count the inits whose modes are forecast together."""
    per_init = _values_per_init(observed.model, request)
    if not observed.lazy:
        return int(np.clip(_MODE_VALUES // per_init, 1, _MOST_INITS))
    size = min(int(np.clip(observed.chunk, 256, _MOST_INITS)), max(1, _LAZY_MODE_VALUES // per_init))
    # Zarr needs equal chunks, which whole tiles in every block give without a rechunk.
    return size - size % min(decoder.tiles(size, _FIELD_VALUES)[0][0].stop for decoder in decoders)


def _forecast_modes(
    observed: EncodedObservations, groups: list[Any], request: Request, inits: slice, progress: bool | None
) -> Any:
    """Forecast the modes from some inits, or make the task that does. ``groups`` are the model's, shared."""
    model = observed.model
    steps = observed.steps[inits]
    columns = [group.columns for group in model.groups]
    functions = [parallel.labelled(group.label, forecast_group) for group in model.groups]
    track = observed.track(inits)
    if observed.lazy:
        parts = [parallel.task(function, group, track, steps, request) for function, group in zip(functions, groups)]
        return parallel.task(gather, columns, len(steps), request, *parts)
    if observed.states is not None:
        known = zip(functions, model.groups, observed.states)
        return gather(columns, 1, request, *(call(group, track, steps, request, state) for call, group, state in known))
    # With fewer groups than cores, the inits are shared out instead.
    shares = np.array_split(steps, max(1, min(scheduler.workers() // max(len(groups), 1), len(steps) // 50)))
    track = parallel.share(track)
    calls = [(function, group, track, some, request) for some in shares for function, group in zip(functions, groups)]
    done = iter(parallel.run(calls, "forecasting", progress))
    return ModeForecast.join([gather(columns, len(some), request, *islice(done, len(groups))) for some in shares], 0)


def _forecast(
    observed: EncodedObservations, request: Request, decoders: list[Decoder], progress: bool | None
) -> Outputs:
    """Run the one loop of every forecast: for each block of inits, forecast the modes and put them on the grid."""
    results = [(_AsTasks if observed.lazy else _InMemory)(observed, decoder) for decoder in decoders]
    groups = [parallel.share(group) for group in observed.model.groups]
    for inits in init_blocks(observed, _block_size(observed, request, decoders)):
        modes = _forecast_modes(observed, groups, request, inits, progress)
        outside = observed.outside.at(observed.steps[inits], request.target.last_step, observed.lazy)
        for result in results:
            result.add(inits, modes, outside)
    return [result.result() for result in results]
