"""Lazy arrays, cut into tasks and put together from them."""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ..core.types import Array
from .memory import require_room_for_result
from .parallel import read, share, task, together


def time_blocks(data: Any, rows: int) -> list[tuple[slice, Delayed]]:
    """Cut a dask array (member, time, *grid) into blocks of one member, about ``rows`` steps and the whole grid.

    They are cut to suit its own chunks, and share one graph, so that a chunk of several members is read once.
    """
    sizes: list[int] = []
    for size in data.chunks[1]:
        if sizes and sizes[-1] + size <= rows:
            sizes[-1] += size
        else:
            pieces = max(1, round(size / rows))
            sizes += [size // pieces + (piece < size % pieces) for piece in range(pieces)]
    stops = np.cumsum(sizes).tolist()
    # Chunks that hold the whole grid need only be cut and joined, for which dask would set up a shuffle.
    method = "tasks" if math.prod(data.numblocks[2:]) == 1 else None
    whole = data.rechunk({0: 1}, method="tasks").rechunk((1, tuple(sizes), *[-1] * (data.ndim - 2)), method=method)
    spans = [slice(stop - size, stop) for stop, size in zip(stops, sizes)]
    return list(zip(spans * len(data), whole.to_delayed().ravel()))


def from_tasks(pieces: Sequence[Delayed], chunks: Sequence[Sequence[int]], dtype: Any, part: str | None = None) -> Any:
    """Make a dask array from its chunks' tasks, in row-major order. ``part`` picks from tasks that return dicts."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name = f"xdiffcast-{uuid.uuid4().hex}"
    places = np.ndindex(*map(len, chunks))
    layer: Any = {(name, *place): (_pick, piece.key, part) for place, piece in zip(places, pieces, strict=True)}
    graph = HighLevelGraph.from_collections(name, layer, pieces)  # type: ignore[arg-type]
    return dask.array.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0,) * len(chunks), dtype))


def _pick(result: Any, part: str | None) -> Array:
    return result if part is None else result[part]


def map_rows(function: Callable[[Array], Array], data: Any, rows: int, trailing: Sequence[int], dtype: Any) -> Any:
    """Apply ``function`` to blocks of an array's first axis, lazily if the array is lazy."""
    if isinstance(data, np.ndarray):
        size = len(data) * math.prod(trailing) * np.dtype(dtype).itemsize
        require_room_for_result(size, "Call this on .chunk() of the data, to get a lazy result.")
        result = np.empty((len(data), *trailing), dtype)
        for i in range(0, len(data), rows):
            result[i : i + rows] = function(data[i : i + rows])
        return result
    spans, blocks = zip(*time_blocks(data[None], rows))
    shared = share(function)
    pieces = [task(_apply, shared, block, dtype) for block in blocks]
    chunks = [[span.stop - span.start for span in spans], *[[size] for size in trailing or [1]]]
    array = from_tasks(pieces, chunks, dtype)
    return array if trailing else array[:, 0]


def _apply(function: Callable[[Array], Array], block: Array, dtype: Any) -> Array:
    result = function(block[0]).astype(dtype, copy=False)
    return result if result.ndim > 1 else result[:, None]


def standard_normal(like: Any, seed: np.random.SeedSequence) -> Any:
    """Draw noise shaped like an array, and lazy if it is. Each step has its own stream, whatever the chunks."""
    if isinstance(like, np.ndarray):
        return _noise_rows(np.arange(len(like)), like.shape[1:], seed)
    import dask.array

    rows = dask.array.arange(len(like), chunks=like.chunks[0])
    chunks = (like.chunks[0], *[(size,) for size in like.shape[1:]])
    extra = list(range(1, like.ndim))
    return rows.map_blocks(
        _noise_rows, like.shape[1:], seed, chunks=chunks, new_axis=extra, meta=np.empty((0,) * like.ndim)
    )


def _noise_rows(rows: Array, shape: tuple[int, ...], seed: np.random.SeedSequence) -> Array:
    """Draw normal noise (row, *shape). Each row has its own place in the stream, so chunks do not matter."""
    noise = np.empty((len(rows), *shape))
    stream = np.random.PCG64(seed)
    start = stream.state
    rng = np.random.Generator(stream)
    for index, row in enumerate(rows):
        stream.state = start
        stream.advance(int(row) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)
        noise[index] = rng.standard_normal(shape)
    return noise


def rows_of(variable: Any, rows: Array) -> Array:
    """Read some rows of an xarray Variable now."""
    taken = variable[rows]
    return taken.values if taken.chunks is None else read(taken.data.rechunk(-1).to_delayed().item())


def values_of(arrays: list[Any]) -> list[Array]:
    """Read some dask arrays now, by one graph."""
    if not arrays:
        return []
    return read(together(*(array.rechunk(-1).to_delayed(optimize_graph=False).item() for array in arrays)))
