"""A model as a Zarr store."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..core.types import Array
from ..runtime.extras import require
from .container import ATTRS, VARIABLES, is_model, is_plausible, require_plausible

ATTRS_FILES = ("zarr.json", ".zattrs")
OWN_ENTRIES = (*VARIABLES, *ATTRS_FILES, ".zgroup", ".zmetadata")
# What Zarr's defaults have written. Opening an array runs its codecs' code, and the pickle codec's is the file's own.
_CODECS = {"bytes", "zstd", "blosc"}


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))


def read_attrs(path: Path) -> dict[str, Any]:
    return _json(path / "zarr.json").get("attributes", {}) if (path / "zarr.json").exists() else _json(path / ".zattrs")


def _vet(folder: Path, dtype: str) -> tuple[int, int]:
    """An array's Zarr format and the bytes that reading it takes, from its metadata alone."""
    if (folder / "zarr.json").exists():
        metadata, version = _json(folder / "zarr.json"), 3
        codecs = [codec["name"] for codec in metadata["codecs"] + metadata.get("storage_transformers", [])]
        found, chunks = metadata["data_type"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
    else:
        metadata, version = _json(folder / ".zarray"), 2
        codecs = [codec["id"] for codec in [metadata["compressor"], *(metadata["filters"] or [])] if codec]
        found, chunks = metadata["dtype"], metadata["chunks"]
    if foreign := set(codecs) - _CODECS:
        raise ValueError(f"it names the codec {foreign.pop()!r}, which xdiffcast never writes and will not run")
    if np.dtype(found) != np.dtype(dtype) or len(metadata["shape"]) != 1:
        raise ValueError("its variables are not flat arrays of the right types")
    return version, max(*metadata["shape"], *chunks) * np.dtype(dtype).itemsize


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    zarr, attrs = require("zarr", "zarr"), read_attrs(path)
    if not is_model(attrs) or not all((path / name).is_dir() for name in VARIABLES):
        return attrs, {}
    versions, sizes = zip(*(_vet(path / name, dtype) for name, dtype in VARIABLES.items()))
    require_plausible(sum(sizes), sum(file.stat().st_size for name in VARIABLES for file in (path / name).rglob("*")))
    arrays = (zarr.open_array(path / name, mode="r", zarr_format=version) for name, version in zip(VARIABLES, versions))
    return attrs, {name: np.asarray(array[:]) for name, array in zip(VARIABLES, arrays)}


def write(path: Path, attrs: dict[str, Any], arrays: dict[str, Array], earlier: Path | None) -> None:
    """``earlier`` is the model that this one is to replace. Its other groups stay, and so must its Zarr format."""
    zarr = require("zarr", "zarr")
    others = {} if earlier is None else {key: value for key, value in read_attrs(earlier).items() if key not in ATTRS}
    version = 3 if earlier is None or (earlier / "zarr.json").exists() else 2
    # The user's Zarr configuration could otherwise choose a codec that loading refuses.
    compressor = zarr.codecs.ZstdCodec() if version == 3 else {"id": "zstd", "level": 0}
    files = _encoded(others | attrs, arrays, version, compressor)
    size = sum(values.nbytes for values in arrays.values())
    if not is_plausible(2 * size, sum(map(len, files.values()))):  # loading would take it for a bomb
        files = _encoded(others | attrs, arrays, version, None)
    for key, content in files.items():
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        (path / key).write_bytes(content.as_numpy_array().data)


def _encoded(attrs: dict[str, Any], arrays: dict[str, Array], version: int, compressor: Any) -> dict[str, Any]:
    """The store's files, in memory: Zarr's own thread would go on writing to a folder after an interrupt."""
    files: dict[str, Any] = {}
    zarr = require("zarr", "zarr")
    group = zarr.create_group(zarr.storage.MemoryStore(files), zarr_format=version, attributes=attrs)
    for name, values in arrays.items():
        dims = [f"{name}_index"]  # for xarray, which a user may open the store with
        naming = {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
        options = dict(compressors=compressor, fill_value=None, config={"write_empty_chunks": True}, **naming)
        group.create_array(name, shape=values.shape, dtype=values.dtype, **options)[:] = values
    return files
