"""Windows, macOS and other builds of LAPACK, each as its documentation describes it."""

import os
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from tests.formats.samples import open_sample
from tests.storage.test_places import method_at
from xdiffcast.runtime import memory
from xdiffcast.stats import linalg
from xdiffcast.stats.ridge import solve_ridge
from xdiffcast.storage import disk, netcdf


def test_windows_netcdf_is_given_only_ascii_paths(tmp_path, monkeypatch):
    old, new, dataset = open_sample(1, "lim"), open_sample(1, "msm"), netCDF4.Dataset
    monkeypatch.setattr(netcdf, "_WINDOWS", True)
    monkeypatch.setattr(netCDF4, "Dataset", lambda path, *rest: dataset(str(path).encode("ascii").decode(), *rest))
    (folder := tmp_path / "Año").mkdir()
    for model in (old, new):
        model.save(folder / "niño.nc")
    assert method_at(folder / "niño.nc") == "msm" and os.listdir(folder) == ["niño.nc"]


def test_windows_writers_wait_for_a_lock_file(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_fcntl", None)
    monkeypatch.setattr(disk, "_LOCK_TIMEOUT", 0.1)
    path = tmp_path / "model.zarr"
    with disk.sole_writer(path), pytest.raises(BlockingIOError, match="Another save"), disk.sole_writer(path):
        pass


def test_memory_is_measured_without_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=12345))
    assert memory.process_bytes() == 12345


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive(supported, tmp_path, monkeypatch):
    calls = []

    def fcntl(_, command):
        calls.append(command)
        if not supported:
            raise OSError("not on this file system")

    monkeypatch.setattr(disk, "_fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=fcntl))
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    (tmp_path / "file").touch()
    disk.sync(tmp_path / "file")
    assert calls == ([51] if supported else [51, "fsync"])


def test_an_ilp64_lapack_is_never_called_with_32_bit_integers(monkeypatch):
    assert linalg._is_callable()
    monkeypatch.setattr(linalg, "_signature", lambda _: b"void (char *, int64_t *, d *, int64_t *, int64_t *)")
    monkeypatch.setattr(linalg, "_is_callable", linalg._is_callable.__wrapped__)
    monkeypatch.setattr(linalg, "_routine", None)
    design, penalty = np.random.default_rng(0).standard_normal((90, 60)), np.full(60, 0.5)
    gram = design.T @ design
    inverse, root = np.linalg.inv(gram + np.diag(penalty)), linalg.inverse_root(gram, penalty)
    values, vectors = linalg.eigh_descending(gram.copy())
    np.testing.assert_allclose(solve_ridge(gram, penalty, np.eye(60)), inverse, atol=1e-12)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)
    np.testing.assert_allclose(vectors * values @ vectors.T, gram, atol=1e-10)
    assert (np.diff(values) < 0).all()
