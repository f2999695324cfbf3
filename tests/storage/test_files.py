import itertools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.kinds import KINDS, every_result, example
from tests.support import assert_same_values, field
from xdiffcast.storage.packing import pack, unpack

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_every_method_survives_saving_in_a_new_process(tmp_path):
    observed = {}
    for kind, name in itertools.product(KINDS, ("nc", "zarr")):
        path = tmp_path / f"{kind}.{name}"
        model, observed[path] = example(kind)
        model.save(path)
    script = """
import pickle, sys, xdiffcast
from tests.kinds import every_result
observed = pickle.load(sys.stdin.buffer)
pickle.dump({path: every_result(xdiffcast.load(path), obs) for path, obs in observed.items()}, sys.stdout.buffer)
"""
    found = pickle.loads(
        subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(observed), cwd=ROOT)
    )
    for kind in KINDS:
        for (name, expected), form in itertools.product(every_result(*example(kind)).items(), ("nc", "zarr")):
            result = found[tmp_path / f"{kind}.{form}"][name]
            xr.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-4)
            assert [v.attrs for v in result.variables.values()] == [v.attrs for v in expected.variables.values()]


def test_attrs_and_odd_arrays_keep_their_types():
    value = {
        "plain": [None, True, 1, 2.5, "é<", b"\x00", (1, "a"), float("inf")],
        "scalars": [np.float32(0.1), np.int16(3), np.datetime64("2000-01-01")],
        "arrays": [
            np.array(x) for x in ([1 + 2j], [True, False, True], ["ab", "c"], np.zeros((0, 3)), np.array([2**63], "u8"))
        ],
    }
    value["pandas"] = [pd.Interval(0, 1.5), pd.Period("2000-03"), pd.Timestamp("2000", tz="UTC"), pd.Timedelta("3h")]
    value["text"] = np.array(["oslo", "é"], np.dtypes.StringDType())
    assert repr(unpack(*pack(value))) == repr(value)
    with pytest.warns(xdiffcast.DataWarning, match="set can be saved only as text"):
        assert unpack(*pack({"attr": {1}})) == {"attr": "{1}"}


@pytest.fixture
def saved(tmp_path):
    example("lim")[0].save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def test_files_are_plain_real_arrays(saved):
    with xr.open_dataset(saved) as ds:
        assert {v.dtype.kind for v in ds.variables.values()} <= {"f", "i"} and ds.attrs["format_version"] == 4


def test_bad_files_get_clear_errors(saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:5000])
    field().to_netcdf(tmp_path / "data.nc")
    for name, message in (("cut.nc", "truncated"), ("data.nc", "not an xdiffcast model")):
        with pytest.raises(ValueError, match=message):
            xdiffcast.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        xdiffcast.load(tmp_path / "absent.nc")
    with netCDF4.Dataset(saved, "a") as file:
        file["float64"][3] = 1.0
    with pytest.raises(ValueError, match="damaged"):
        xdiffcast.load(saved)
    with netCDF4.Dataset(saved, "a") as file:
        file.format_version = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        xdiffcast.load(saved)


def test_a_missing_zarr_chunk_is_noticed(tmp_path):
    example("lim")[0].save(tmp_path / "model.zarr")
    next(path for path in tmp_path.glob("model.zarr/*/float64/**/0") if path.is_file()).unlink()
    with pytest.raises(ValueError, match="damaged"):
        xdiffcast.load(tmp_path / "model.zarr")


@pytest.mark.parametrize("name", ["data.nc", "data.zarr"])
def test_only_models_are_overwritten_unasked(name, tmp_path):
    path, first, second = tmp_path / name, example("lim")[0], example("persistence")[0]
    field().to_netcdf(path) if name.endswith("nc") else field().to_zarr(path, consolidated=False)
    with pytest.raises(ValueError, match="overwrite=True"):
        first.save(path)
    first.save(path, overwrite=True)
    second.save(path)
    assert xdiffcast.load(path).summary().attrs["method"] == "persistence" and os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["model.nc", "model.zarr"])
def test_a_failed_save_leaves_the_earlier_model_whole(name, tmp_path, monkeypatch):
    first, replace = example("lim")[0], os.replace
    first.save(tmp_path / name)

    def fail_at_the_last_step(source, target):
        if Path(target) in (tmp_path / name, tmp_path / name / "zarr.json"):
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_at_the_last_step)
    with pytest.raises(KeyboardInterrupt):
        example("persistence")[0].save(tmp_path / name)
    assert os.listdir(tmp_path) == [name]
    assert_same_values(xdiffcast.load(tmp_path / name).forecast(leads=1), first.forecast(leads=1))


def test_a_missing_extra_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match="pip install zarr"):
        example("lim")[0].save(tmp_path / "model.zarr")
