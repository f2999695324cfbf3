"""A save that is stopped at any point leaves a whole model, and all that its user put beside it."""

import itertools
import os
import shutil
import threading
from contextlib import suppress

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import xdiffcast
from tests.formats.samples import FOLDER, open_sample
from tests.storage.test_places import method_at
from tests.support import red_noise, series
from xdiffcast.pipeline.predicting.outside import OutsideValues
from xdiffcast.storage.places import Place

zarr = pytest.importorskip("zarr")
RUNS = series(red_noise(20))


@pytest.fixture
def store(tmp_path):
    open_sample(1, "lim").save(path := tmp_path / "model.zarr")
    RUNS.to_zarr(path, group="runs", mode="a", consolidated=False)
    return path


def assert_whole(store, methods=("lim", "msm")):
    assert method_at(store) in methods
    xr.testing.assert_equal(xr.load_dataset(store, engine="zarr", group="runs", consolidated=False), RUNS)
    assert os.listdir(store.parent) == [store.name]


def after_call(patch, owner, names, number, action):
    """Do something once, as the call of this number to any of the functions returns."""
    calls = itertools.count()

    def wrapped(function):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            if next(calls) == number:
                action()
            return result

        return call

    for name in names:
        patch.setattr(owner, name, wrapped(getattr(owner, name)))


def ctrl_c():
    raise KeyboardInterrupt


def stopped_saves(model, path, owner, names, monkeypatch, stride=1):
    """Interrupt a save one call later each time, until it ends."""
    for number in itertools.count(0, stride):
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            after_call(patch, owner, names, number, ctrl_c)
            model.save(path, overwrite=True)
            assert number > 1
            return
        yield


def test_an_interrupt_after_any_rename(store, monkeypatch, tmp_path_factory):
    first = shutil.copytree(store, tmp_path_factory.mktemp("copy") / "first")
    for _ in stopped_saves(open_sample(1, "msm"), store, os, ["replace", "rename"], monkeypatch):
        assert_whole(store)
        shutil.rmtree(store)
        shutil.copytree(first, store)
    assert_whole(store, ["msm"])


def test_a_journal_that_an_earlier_release_left_opens_and_is_cleared_up(tmp_path):
    (store := tmp_path / "model.zarr").mkdir()
    shutil.copytree(FOLDER / "v1" / "stations.zarr", store / ".xdiffcast-journal")
    shutil.copytree(FOLDER / "v2" / "store.zarr", store, dirs_exist_ok=True)
    RUNS.to_zarr(store, group="runs", mode="a", consolidated=False)
    assert "station" in xdiffcast.load(store).forecast(leads=1).dims
    open_sample(1, "persistence").save(store)
    assert_whole(store, ["persistence"])
    assert sorted(name[:6] for name in os.listdir(store)) == ["model-", "runs", "zarr.j"]


def test_an_interrupt_while_a_foreign_folder_is_overwritten(tmp_path, monkeypatch):
    (path := tmp_path / "model.zarr").mkdir()
    (path / "notes").write_text("mine")
    next(stopped_saves(open_sample(1, "msm"), path, os, ["replace"], monkeypatch))
    assert (path / "notes").read_text() == "mine" and os.listdir(tmp_path) == [path.name]


def test_an_interrupt_anywhere_in_an_upload(monkeypatch):
    url, system = "memory://interrupted/model.zarr", fsspec.filesystem("memory")
    open_sample(1, "lim").save(url)
    system.pipe(f"{url}/runs/notes", b"mine")
    calls = ["pipe_file", "cp_file", "rm_file"]
    found = {method_at(url) for _ in stopped_saves(open_sample(1, "msm"), url, MemoryFileSystem, calls, monkeypatch, 2)}
    assert found == {"lim", "msm"} and system.cat(f"{url}/runs/notes") == b"mine"


@pytest.mark.parametrize("name", ["run[1].zarr", "run*.zarr", "run[1].nc", "r?n1.nc"])
def test_a_url_is_no_glob(name, tmp_path):
    folder, system = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    open_sample(1, "lim").save(neighbour := f"{folder}/run1.{name.rpartition('.')[2]}")
    system.pipe_file(f"{folder}/{name}" + "/notes" * name.endswith("zarr"), b"scratch")
    open_sample(1, "msm").save(f"{folder}/{name}", overwrite=True)
    assert (method_at(neighbour), method_at(f"{folder}/{name}"), len(system.ls(folder))) == ("lim", "msm", 2)


def test_two_saves_at_once_leave_one_model_whole(store, monkeypatch):
    second = threading.Thread(target=open_sample(1, "persistence").save, args=[store])
    after_call(monkeypatch, os, ["replace"], 1, lambda: (second.start(), second.join(0.3)))
    open_sample(1, "msm").save(store)
    second.join()
    assert_whole(store, ["msm", "persistence"])


def test_a_store_that_is_replaced_during_a_load(store, monkeypatch):
    after_call(monkeypatch, Place, ["keys"], 1, lambda: open_sample(1, "msm").save(store))
    assert method_at(store) == "msm"


def test_an_interrupted_update_changes_nothing(monkeypatch):
    ds = series(red_noise(122))
    model = ds.isel(time=slice(120)).baseline.msm(noise_variance=0.2)
    running, before = model.start(), model.forecast(leads=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_call(patch, OutsideValues, ["since"], 0, ctrl_c)
        running.update(ds.isel(time=[120]))
    xr.testing.assert_allclose(running.forecast(leads=1), before)
    expected = model.start().update(ds.isel(time=[120, 121])).forecast(leads=1)
    xr.testing.assert_allclose(running.update(ds.isel(time=[120, 121])).forecast(leads=1), expected)
