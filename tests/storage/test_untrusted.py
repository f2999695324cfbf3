"""A file is checked before it is used."""

import json
import shutil
import tracemalloc

import netCDF4
import numpy as np
import pytest

import xdiffcast
from tests.formats.samples import FOLDER, open_sample
from xdiffcast.storage import netcdf
from xdiffcast.storage.container import VARIABLES, checksum
from xdiffcast.storage.files import FORMAT_VERSION, _decode
from xdiffcast.storage.packing import Stored, build, pack, parse


def read(version, name):
    attrs, arrays = netcdf.read((FOLDER / f"v{version}" / f"{name}.nc").read_bytes())
    return attrs, arrays.pop("manifest").tobytes().decode(), arrays


def rewrite(path, version, name, change):
    """A sample whose manifest is changed, and whose checksum is right."""
    attrs, manifest, arrays = read(version, name)
    changed = change(manifest)
    assert json.loads(changed) != json.loads(manifest)
    arrays["manifest"] = np.frombuffer(changed.encode(), np.int8)
    path.write_bytes(netcdf.encode(attrs | {"crc32": checksum(arrays)}, arrays))
    return path


def edit(record, field, **entries):
    def change(manifest):
        def visit(item):
            if item.get("record", [None])[0] == record:
                fields = item["record"][1]
                fields[field] = (
                    {"array": fields[field]["array"] | entries} if "value" not in entries else entries["value"]
                )
            return item

        return json.dumps(json.loads(manifest, object_hook=visit))

    return change


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("local", edit("patch_regression", "heights", shape=[-1, 1])),
        ("local", edit("lattice", "channels", value=10**9)),
        ("local", edit("local_filter", "spin_up", value=10**12)),
        ("lim", edit("climate", "varying", shape=[10**10])),
        ("lim", edit("climate", "coefficients", start=0)),
        ("lim", edit("climate", "coefficients", dtype="V1000000000")),
        ("lim", edit("grid", "sizes", value=[10**5, 10**5])),
        ("lim", edit("climate", "unit", value="1")),
        ("msm", edit("transform", "shape", value={"tuple": [10**9]})),
        ("stations", lambda manifest: manifest.replace('"items"', '"dtype":"<U100000000","items"')),
    ],
)
def test_a_changed_manifest_is_refused_in_little_memory(name, change, version, tmp_path):
    path = rewrite(tmp_path / "model.nc", version, name, change)
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        xdiffcast.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def arrays_in(value):
    """Each record and field that holds an array, once for each kind of record."""
    if isinstance(value, Stored):
        for name, field in value.fields.items():
            yield from [(value, name)] if isinstance(field, np.ndarray) else arrays_in(field)
    elif isinstance(value, list):
        for item in value[:2]:
            yield from arrays_in(item)


@pytest.mark.parametrize(
    "name", ["drift", "local", "nudge", "exact", "landmark", "perfect", "persistence", "spekf", "lim"]
)
def test_every_shape_is_checked(name):
    stored, accepted = parse(*pack(open_sample(2, name)._state)), set()
    for record, field in list(arrays_in(stored)):
        whole = record.fields[field]
        for axis in np.flatnonzero(np.array(whole.shape) > 1):
            record.fields[field] = np.delete(whole, -1, axis)
            try:
                _decode(*pack(build(stored)), FORMAT_VERSION)
                accepted.add((record.name, field, int(axis)))
            except (ValueError, IndexError):
                pass
        record.fields[field] = whole
    # Only a length on which nothing else depends may change.
    free = {
        ("leftover", "patterns", 0), ("regressor", "weights", 0), ("local_blend", "weights", 0),
        ("local_dynamics", "climate", 0), ("seasonal_factor", "factors", 1), ("track", "values", 0),
        ("blend", "leads", 0), ("blend", "series", 0), ("blend_forecaster", "past_rows", 0),
        ("blend_forecaster", "descriptor_leads", 0), ("diffusion", "series", 0),
    }  # fmt: skip
    assert accepted <= free


def test_a_declared_length_is_not_believed(tmp_path):
    with netCDF4.Dataset(tmp_path / "model.nc", "w") as file:
        file.setncatts({"format": "xdiffcast model", "format_version": 1, "crc32": "0"})
        for name, dtype in VARIABLES.items():
            file.createDimension(name, 10**10 if name == "float64" else 1)
            file.createVariable(name, dtype, name, zlib=True)
    with pytest.raises(ValueError, match="claim to hold 8000"):
        xdiffcast.load(tmp_path / "model.nc")


@pytest.mark.parametrize(
    ("entry", "value", "message"),
    [
        ("codecs", [{"name": "bytes"}, {"name": "numcodecs.pickle", "configuration": {}}], "codec 'numcodecs.pickle'"),
        ("codecs", [{"name": "sharding_indexed", "configuration": {"codecs": []}}], "codec 'sharding_indexed'"),
        ("shape", [10**11], "claim to hold"),
        ("chunk_grid", {"name": "regular", "configuration": {"chunk_shape": [10**11]}}, "claim to hold"),
    ],
)
def test_a_zarr_store_is_vetted_before_zarr_opens_it(entry, value, message, tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("zarr"), "open_array", None)
    metadata = shutil.copytree(FOLDER / "v1" / "stations.zarr", tmp_path / "model.zarr") / "float64" / "zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {entry: value}))
    with pytest.raises(ValueError, match=message):
        xdiffcast.load(tmp_path / "model.zarr")
