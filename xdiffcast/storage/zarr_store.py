"""A model as a Zarr store, which may hold a user's groups too.

A save writes the arrays into a new subgroup, and then replaces the one file of the root's attributes, which name that
subgroup. So a reader sees the earlier model or the new one, wherever a save is stopped.
"""

import json
import re
import uuid
from typing import Any

import numpy as np

from ..core.types import Array
from ..runtime.extras import require
from .container import ATTRS, VARIABLES, is_model, is_plausible, require_plausible
from .places import Place

_OWN_GROUP = re.compile(r"model-[0-9a-f]{12}")
_ROOT_FILES = {3: ("zarr.json",), 2: (".zgroup", ".zattrs")}
# Formats 1 to 3 kept the arrays in the root. While a save of theirs was unfinished, this folder held the model.
_JOURNAL = ".xdiffcast-journal"
# What Zarr's defaults have written. Opening an array runs its codecs' code, and the pickle codec's is the file's own.
_CODECS = {"bytes", "zstd", "blosc"}


def _attrs_in(place: Place, prefix: str) -> dict[str, Any]:
    if place.is_file(f"{prefix}zarr.json"):
        return json.loads(place.read(f"{prefix}zarr.json")).get("attributes", {})
    return json.loads(place.read(f"{prefix}.zattrs")) if place.is_file(f"{prefix}.zattrs") else {}


def locate(place: Place) -> tuple[dict[str, Any], str]:
    """Find the model's attributes, and the prefix of its arrays' keys."""
    attrs = _attrs_in(place, "")
    if _OWN_GROUP.fullmatch(str(attrs.get("model_group"))):
        return attrs, f"{attrs['model_group']}/"
    journal = _attrs_in(place, f"{_JOURNAL}/")
    if journal:
        return journal, f"{_JOURNAL}/"
    return attrs, ""


def is_taken(place: Place) -> bool:
    """Say whether the folder holds more than a first save that was killed would leave."""
    return not all(map(_OWN_GROUP.fullmatch, place.entries()))


def _vet(files: dict[str, bytes], dtype: str) -> tuple[int, int]:
    """Check an array's metadata, and give its Zarr format and the bytes that reading it takes."""
    if "zarr.json" in files:
        metadata = json.loads(files["zarr.json"])
        version = 3
        codecs = [codec["name"] for codec in metadata["codecs"] + metadata.get("storage_transformers", [])]
        found = metadata["data_type"]
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    else:
        metadata = json.loads(files[".zarray"])
        version = 2
        codecs = [codec["id"] for codec in [metadata["compressor"], *(metadata["filters"] or [])] if codec]
        found = metadata["dtype"]
        chunks = metadata["chunks"]
    foreign = set(codecs) - _CODECS
    if foreign:
        raise ValueError(f"it names the codec {foreign.pop()!r}, which xdiffcast never writes and will not run")
    if np.dtype(found) != np.dtype(dtype) or len(metadata["shape"]) != 1:
        raise ValueError("its variables are not flat arrays of the right types")
    return version, max(*metadata["shape"], *chunks) * np.dtype(dtype).itemsize


def read(place: Place) -> tuple[dict[str, Any], dict[str, Array]]:
    zarr = require("zarr", "zarr")
    attrs, prefix = locate(place)
    if not is_model(attrs):
        return attrs, {}
    stored = {
        name: {key.removeprefix(f"{prefix}{name}/"): place.read(key) for key in place.keys(prefix + name)}
        for name in VARIABLES
    }
    versions, sizes = zip(*(_vet(stored[name], dtype) for name, dtype in VARIABLES.items()))
    require_plausible(sum(sizes), sum(len(content) for files in stored.values() for content in files.values()))
    as_buffer = zarr.core.buffer.cpu.Buffer.from_bytes
    arrays = {}
    for (name, files), version in zip(stored.items(), versions):
        store = zarr.storage.MemoryStore({key: as_buffer(content) for key, content in files.items()}, read_only=True)
        arrays[name] = np.asarray(zarr.open_array(store, mode="r", zarr_format=version)[:])
    return attrs, arrays


def _encoded(attrs: dict[str, Any], arrays: dict[str, Array], version: int, compressed: bool) -> dict[str, bytes]:
    """Make the store's files in memory, since Zarr's own thread would go on writing after an interrupt."""
    zarr = require("zarr", "zarr")
    # The user's Zarr configuration could otherwise choose a codec that loading refuses.
    compressor = zarr.codecs.ZstdCodec() if version == 3 else {"id": "zstd", "level": 0}
    options = {"compressors": compressor if compressed else None, "config": {"write_empty_chunks": True}}
    files: dict[str, Any] = {}
    root = zarr.create_group(zarr.storage.MemoryStore(files), zarr_format=version, attributes=attrs)
    group = root.create_group(attrs["model_group"])
    for name, values in arrays.items():
        dims = [f"{name}_index"]  # for xarray, which a user may open the store with
        naming = {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
        stored = group.create_array(name, shape=values.shape, dtype=values.dtype, fill_value=None, **options, **naming)
        stored[:] = values
    return {key: content.to_bytes() for key, content in files.items()}


def write(place: Place, attrs: dict[str, Any], arrays: dict[str, Array], keep_others: bool) -> None:
    """Write a model. With ``keep_others`` the place holds one, whose store keeps its other groups and its format."""
    earlier, prefix = locate(place) if keep_others else ({}, "")
    version = 2 if keep_others and place.is_file(".zgroup") else 3
    group = f"model-{uuid.uuid4().hex[:12]}"
    attrs = {key: value for key, value in earlier.items() if key not in ATTRS} | attrs | {"model_group": group}
    files = _encoded(attrs, arrays, version, compressed=True)
    if not is_plausible(2 * sum(values.nbytes for values in arrays.values()), sum(map(len, files.values()))):
        files = _encoded(attrs, arrays, version, compressed=False)  # loading would take it for a bomb
    if place.is_file():
        place.remove()
    root_files = _ROOT_FILES[version]
    outdated = [prefix.rstrip("/") or _JOURNAL, ".zmetadata"]
    if not keep_others:
        outdated = [name for name in place.entries() if name not in root_files]
    elif "model_group" not in earlier:
        outdated += VARIABLES
    try:
        for key in [*(key for key in files if key not in root_files), *root_files]:
            place.write(files[key], key, like=root_files[-1])
    finally:
        is_switched = place.is_file(root_files[-1]) and group.encode() in place.read(root_files[-1])
        for name in outdated if is_switched else [group]:
            place.remove(name)
