"""Saving loses nothing that was there, wherever that is."""

import datetime
import decimal
import os
import stat
import subprocess
import sys

import cftime
import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.formats.samples import FOLDER, open_sample
from tests.support import field, red_noise, series

both_forms = pytest.mark.parametrize("name", ["model.nc", "model.zarr"])


def method_at(path):
    return xdiffcast.load(path).summary().attrs["method"]


@both_forms
def test_permissions_and_the_owning_group_are_kept(name, tmp_path):
    open_sample(1, "lim").save(path := tmp_path / name)
    group = 4242 if os.geteuid() == 0 else os.getgroups()[-1]
    for entry in (path, *path.rglob("*")):
        os.chown(entry, -1, group)
        entry.chmod(0o750 if entry.is_dir() else 0o640)
    open_sample(1, "msm").save(path)
    found = {
        (entry.is_dir(), stat.S_IMODE(entry.stat().st_mode), entry.stat().st_gid) for entry in (path, *path.rglob("*"))
    }
    assert found <= {(True, 0o750, group), (False, 0o640, group)} and method_at(path) == "msm"


@pytest.mark.parametrize("name", ["model.nc", "model.zarr", "memory://shared/model.zarr"])
def test_other_groups_are_kept(name, tmp_path):
    if "://" in name:  # which Zarr itself needs, to add the group
        pytest.importorskip("fsspec.implementations.asyn_wrapper")
    path, model = name if "://" in name else tmp_path / name, open_sample(1, "lim")
    model.save(path)
    outlook = model.forecast(leads=1).assign(note=("init", np.array(["mine"], object)))
    options = {} if name.endswith("nc") else {"consolidated": False}
    (outlook.to_zarr if options else outlook.to_netcdf)(path, group="runs/outlook", mode="a", **options)
    options |= {"engine": "zarr"} if options else {}
    before = xr.load_dataset(path, group="runs/outlook", **options)
    open_sample(1, "msm").save(path)
    xr.testing.assert_identical(xr.load_dataset(path, group="runs/outlook", **options), before)
    assert method_at(path) == "msm"


@both_forms
def test_urls(name):
    url, system = f"memory://models-{name[6:]}/{name}", fsspec.filesystem("memory")
    with pytest.raises(FileNotFoundError):
        xdiffcast.load(url)
    system.pipe(url if name.endswith("nc") else f"{url}/notes", b"someone's")
    with pytest.raises(ValueError, match="overwrite=True"):
        open_sample(1, "lim").save(url)
    open_sample(1, "lim").save(url, overwrite=True)
    (model := open_sample(1, "msm")).save(url)
    xr.testing.assert_identical(xdiffcast.load(url).forecast(leads=1), model.forecast(leads=1))
    assert len(system.ls(url.rpartition("/")[0])) == 1


@both_forms
def test_everything_is_synced_before_it_is_renamed(name, tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    open_sample(1, "lim").save(tmp_path / name)
    assert synced == {entry.stat().st_ino for entry in tmp_path.rglob("*") if entry.is_file()}


@pytest.mark.slow
def test_threads_save_and_load(tmp_path):
    script = """
import sys, xdiffcast
from concurrent.futures import ThreadPoolExecutor
model = xdiffcast.load(sys.argv[1])
def work(k):
    model.save(f"{sys.argv[2]}/{k % 3}.nc")
    return xdiffcast.load(f"{sys.argv[2]}/{k % 3}.nc").summary().sizes["mode"]
assert set(ThreadPoolExecutor(4).map(work, range(120))) == {4}
"""
    assert (
        subprocess.run([sys.executable, "-c", script, FOLDER / "v1" / "lim.nc", tmp_path], check=False).returncode == 0
    )


@pytest.mark.filterwarnings("ignore:.*saved only as text")
@pytest.mark.parametrize(
    "labels",
    [
        np.array(["oslo", "lima"], np.dtypes.StringDType()),
        np.array([b"a", b"bc"]),
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"]),
        pd.period_range("2000", periods=2, freq="Y"),
        pd.to_timedelta([1, 2], "h"),
        np.array([datetime.date(2000, 1, 1), datetime.date(2001, 1, 1)]),
        np.array([decimal.Decimal("0.1"), decimal.Decimal("0.2")]),
        np.array([True, False]),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_any_labels_still_match_their_observations(labels, tmp_path):
    ds = xr.Dataset({"v": (("time", "place"), red_noise((60, 2)))}, {"place": labels})
    (model := ds.baseline.lim(time="time")).save(tmp_path / "model.nc")
    np.testing.assert_array_equal(xdiffcast.load(tmp_path / "model.nc").filter(ds).v, model.filter(ds).v)
    np.testing.assert_allclose(ds.diffcast.to_modes(time="time").diffcast.from_modes().v, ds.v, atol=1e-9)


def test_a_file_records_its_recipe_and_the_package(tmp_path):
    field().diffcast.fit(modes=np.int64(2), lags=1, noise_variance={"v": 0.01}, variables=("v",)).save(
        tmp_path / "model.nc"
    )
    recipe = xdiffcast.load(tmp_path / "model.nc")._state.recipe
    assert (recipe.method, recipe.settings, recipe.encoding.modes, recipe.noise_variance) == (
        "auto",
        {"lags": 1},
        2,
        {"v": 0.01},
    )
    with xr.open_dataset(tmp_path / "model.nc") as ds:
        assert ds.attrs["package_version"] == xdiffcast.__version__


def test_types_that_a_user_defined_are_kept(tmp_path):
    open_sample(1, "lim").save(path := tmp_path / "model.nc")
    pair = np.dtype([("a", "f4"), ("b", "i4")])
    with netCDF4.Dataset(path, "a") as file:
        sky, group = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1}), file.createGroup("notes")
        group.createDimension("x", 2)
        group.createVariable("cloud", sky, "x")[0] = np.uint8(1)
        group.createVariable("pairs", group.createCompoundType(pair, "pair"), "x")[:] = np.array([(1, 2), (3, 4)], pair)
        group.createVariable("ragged", group.createVLType("i4", "row"), "x")[1] = np.arange(3, dtype="i4")
    open_sample(1, "msm").save(path)
    with netCDF4.Dataset(path) as file:
        assert file["notes/cloud"].datatype.enum_dict == {"clear": 0, "cloudy": 1}
        assert np.ma.getdata(file["notes/cloud"][:]).tolist() == [1, 255]
        assert file["notes/pairs"][:].tolist() == [(1, 2), (3, 4)] and file["notes/ragged"][1].tolist() == [0, 1, 2]


@pytest.mark.parametrize("allowed", [2**28, 0])
def test_a_mostly_masked_model_loads_from_zarr(allowed, tmp_path, monkeypatch):
    monkeypatch.setattr("xdiffcast.storage.container._ALWAYS_ALLOWED", allowed)
    monkeypatch.setattr("xdiffcast.storage.container._MOST_COMPRESSION", 3)
    model = field().where(lambda ds: (ds.lat == 0) & (ds.lon == 10)).baseline.climatology()
    model.save(path := tmp_path / "model.zarr")
    xr.testing.assert_identical(xdiffcast.load(path).forecast(leads=1), model.forecast(leads=1))


@pytest.mark.skipif(not hasattr(cftime, "DatetimeTAI"), reason="this cftime lacks the calendar")
def test_the_tai_calendar(tmp_path):
    model = series(red_noise(60), cftime.num2date(np.arange(60), "days since 2000-01-01", "tai")).baseline.climatology()
    model.save(path := tmp_path / "model.nc")
    xr.testing.assert_identical(xdiffcast.load(path).forecast(leads=1), model.forecast(leads=1))


@pytest.mark.parametrize("offset", [9, 24, 25, 32, 48])
def test_a_flipped_bit_in_the_heap_is_refused_and_can_be_overwritten(offset, tmp_path):
    open_sample(1, "lim").save(path := tmp_path / "model.nc")
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"GCOL") + offset] ^= 8
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        xdiffcast.load(path)
    open_sample(1, "msm").save(path, overwrite=True)
    assert method_at(path) == "msm"


@pytest.mark.slow
@pytest.mark.skipif(netCDF4.__hdf5libversion__ == "1.14.2", reason="after a failed write this HDF5 crashes at exit")
def test_a_full_disk_fails_a_save_cleanly_and_stops_no_compiled_loop(tmp_path):
    open_sample(1, "lim").save(path := tmp_path / "model.nc")
    script = """
import resource, sys, numba, pytest, xdiffcast
model = xdiffcast.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
xdiffcast.lorenz96(steps=20)
pytest.raises(OSError, model.save, sys.argv[2]).match("full disk")
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run([sys.executable, "-c", script, FOLDER / "v1" / "msm.nc", path], env=env, check=True)
    assert method_at(path) == "lim"
