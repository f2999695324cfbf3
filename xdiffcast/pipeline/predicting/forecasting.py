"""Running the forecasters over blocks of inits, in memory or lazily."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.arithmetic import blocks
from ...core.series import Track
from ...core.sharing import each
from ...core.types import Array
from ...experts.modes.protocol import Group, ModeForecast, side_by_side
from ...runtime import parallel, scheduler
from ...runtime.arrays import lazy_array
from ...runtime.progress import bar
from ..state import ModelState
from ..tracking import Tracker
from .decoding import Decoder, decoders_of, require_room
from .labels import as_forecast
from .observations import EncodedObservations, recall
from .outside import OutsideAtInits
from .predictions import with_draws
from .product import Request

# Values that are held at once: of modes, eagerly and in one task; and of a lazy result's chunk.
_MODE_VALUES, _LAZY_MODE_VALUES, _FIELD_VALUES = 2**24, 2**21, 2**21
# In one block, so that a long hindcast still shows its progress.
_MOST_INITS = 10_000

Outputs = list[dict[str, Any]]
"""For each variable, its parts."""


def _predict(group: Group, track: Track, steps: Array, request: Request) -> ModeForecast:
    forecaster, track = request.tailor(group), track.columns(group.columns)
    results = []
    for part in blocks(len(steps), max(64, forecaster.inits_at_once)):
        results.append(request.from_states(group, forecaster.states(track, steps[part] - track.start), steps[part]))
    joined = ModeForecast.join(results, 0)
    if not all(np.isfinite(part).all() for part in vars(joined).values() if part is not None):
        raise ValueError("the forecast is not finite. Check the observations for absurd values.")
    return joined


def gather(columns: list[Array], inits: int, request: Request, *results: ModeForecast) -> ModeForecast:
    """The groups' results side by side; a model whose variables are all constant has none."""
    if results:
        return side_by_side(columns, results)
    nothing, draws = np.zeros((inits, len(request.target.steps), 0)), request.draws
    return ModeForecast(
        nothing, nothing, paths=np.zeros((inits, len(request.target.steps), draws, 0)) if draws else None
    )


def init_blocks(observed: EncodedObservations, size: int) -> Iterator[slice]:
    """Runs of at most ``size`` inits, cut further where they lie so far apart that the track would be long."""
    steps, first = observed.steps, 0
    longest = max(size, _MODE_VALUES // max(observed.model.columns, 1) // (16 if observed.lazy else 1))
    while first < len(steps):
        stop = min(first + size, int(np.searchsorted(steps, steps[first] + longest)))
        yield slice(first, stop)
        first = stop


def _values_per_init(model: ModelState, request: Request) -> int:
    return len(request.target.steps) * max(model.columns, 1) * max(request.draws, 1)


def _in_order(outputs: list[Outputs], rows: list[Array]) -> Outputs:
    """From those of several groups of inits."""
    if len(outputs) == 1:
        return outputs[0]
    order = np.argsort(np.concatenate(rows))

    def joined(parts: list[Any]) -> Any:
        whole = np.concatenate(parts)[order]
        return whole if isinstance(whole, np.ndarray) else whole.rechunk({0: max(whole.chunks[0])})

    return [{key: joined([one.pop(key) for one in alike]) for key in list(alike[0])} for alike in zip(*outputs)]


def predict(observed: EncodedObservations, request: Request, progress: bool | None) -> xr.Dataset:
    model, outputs = observed.model, []
    reach = model.timeline.reaches(request.target, observed.steps)
    observed.outside.require_forcing(observed.times, observed.steps, reach)
    for group in model.groups:
        request.tailor(group)
    decoders, groups = decoders_of(model, request), list(model.timeline.windows(request.target, observed.steps))
    if not observed.lazy:
        require_room(decoders, len(observed.steps))
    with bar(len(groups), "forecasting", progress if len(groups) > 1 else False) as meter:
        for rows, target in groups:
            part = replace(observed, times=observed.times.rows(rows), steps=observed.steps[rows])
            own = with_draws(replace(request, target=target), model)
            run = _lazily if observed.lazy else partial(_eagerly, progress=progress if len(groups) == 1 else False)
            outputs.append(run(part, own, [replace(decoder, request=own) for decoder in decoders]))
            meter.update()
    joined = _in_order(outputs, [rows for rows, _ in groups])
    return as_forecast(model, decoders, joined, observed.times, observed.steps)


def _eagerly(
    observed: EncodedObservations, request: Request, decoders: list[Decoder], progress: bool | None
) -> Outputs:
    model = observed.model
    outputs = [decoder.empty(len(observed.steps), len(request.target.leads)) for decoder in decoders]
    shared, columns = [parallel.share(group) for group in model.groups], [group.columns for group in model.groups]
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
            modes = gather(columns, len(steps[part]), request, *done[: len(shared)])
            del done[: len(shared)]
            outside = observed.outside.at(steps[part], request.target.reach, False)
            for decoder, arrays in zip(decoders, outputs):
                _decode_into(
                    {key: array[inits][part] for key, array in arrays.items()},
                    decoder,
                    observed,
                    modes,
                    outside,
                    steps[part],
                )
    return outputs


def _decode_into(
    arrays: dict[str, Array],
    decoder: Decoder,
    observed: EncodedObservations,
    modes: ModeForecast,
    outside: OutsideAtInits | None,
    steps: Array,
) -> None:
    every_lead = slice(0, len(decoder.request.target.leads))

    def decode(batch: slice) -> None:
        known, into = observed.memory(decoder.number, steps[batch]), {key: a[batch] for key, a in arrays.items()}
        decoder.decode(into, modes, known, outside, steps, batch, every_lead)

    rows = min(decoder.inits_remembered(_FIELD_VALUES // 2), max(50, -(-len(steps) // scheduler.local_threads())))
    each(decode, blocks(len(steps), rows))


def _lightened(decoder: Decoder) -> Decoder:
    """Without the tracker, which is on the cluster already, or the leftover's patterns, unless paths are drawn."""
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
    """The memory is as large as the result. As tasks of their own, all memories would be made first, and spilled."""
    decoder = replace(decoder, variable=replace(decoder.variable, tracker=tracker))
    known = None if tracker is None else recall(tracker, past, steps[inits])
    arrays = decoder.empty(inits.stop - inits.start, span.stop - span.start)
    decoder.decode(arrays, modes, known, outside, steps, inits, span)
    return arrays


def _lazily(observed: EncodedObservations, request: Request, decoders: list[Decoder]) -> Outputs:
    model = observed.model
    shared, columns = [parallel.share(group) for group in model.groups], [group.columns for group in model.groups]
    shared_decoders = [parallel.share(_lightened(decoder)) for decoder in decoders]
    size = min(
        int(np.clip(observed.chunk, 256, _MOST_INITS)), max(1, _LAZY_MODE_VALUES // _values_per_init(model, request))
    )
    # Zarr needs equal chunks, which whole tiles in every block give without a rechunk.
    size -= size % min(decoder.tiles(size, _FIELD_VALUES)[0][0].stop for decoder in decoders)
    tiles: list[list[list[Any]]] = [[] for _ in decoders]
    heights: list[list[int]] = [[] for _ in decoders]
    for inits in init_blocks(observed, size):
        steps, track = observed.steps[inits], observed.track(inits)
        parts = [
            parallel.task(parallel.labelled(group.label, _predict), node, track, steps, request)
            for group, node in zip(model.groups, shared)
        ]
        modes = parallel.task(gather, columns, len(steps), request, *parts)
        outside = observed.outside.at(steps, request.target.reach, True)
        for decoder, node, rows, sizes in zip(decoders, shared_decoders, tiles, heights):
            init_tiles, lead_tiles = decoder.tiles(len(steps), _FIELD_VALUES)
            tracker = observed.variables[decoder.number].tracker
            for tile in init_tiles:
                past = observed.blocks_at(decoder.number, steps[tile]) if decoder.variable.tracker else []
                rows.append(
                    [parallel.task(_decode, node, tracker, modes, past, outside, steps, tile, s) for s in lead_tiles]
                )
                sizes.append(tile.stop - tile.start)
    outputs: Outputs = []
    for decoder, rows, sizes in zip(decoders, tiles, heights):
        widths = [tile.stop - tile.start for tile in decoder.tiles(1, _FIELD_VALUES)[1]]
        outputs.append({})
        for suffix in decoder.parts:
            chunks = [sizes, widths, *[[length] for length in decoder.shape(suffix)]]
            outputs[-1][suffix] = lazy_array(
                rows, chunks, decoder.parts[suffix].dtype or decoder.dtype, suffix
            ).rechunk({0: max(sizes)})
    return outputs
