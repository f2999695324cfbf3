"""A model is safe inside tasks and threads, on a read-only install, and under any memory limit."""

import os
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.support import assert_same_values, cluster, dates, field, red_noise, series, split
from xdiffcast.runtime import memory


@pytest.fixture(scope="module")
def lone_worker():
    """One thread, so that a task that waits for another never ends."""
    with cluster(n_workers=1, memory_limit="2GB") as client:
        yield client


@pytest.fixture
def client(lone_worker):
    with lone_worker.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield lone_worker


def job(ds):
    return ds.diffcast.fit(modes=2, lags=1).forecast(leads=2).drop_vars("valid_time")


def filtered(ds):
    return ds.baseline.lim(modes=2).filter(ds)[["v"]]


@pytest.mark.parametrize("form", [lambda ds: ds, lambda ds: ds.chunk(time=40), lambda ds: ds.chunk(time=40).persist()])
def test_a_fit_inside_a_submitted_task(client, form):
    ds = form(field())
    assert_same_values(client.submit(job, ds, pure=False).result(60), job(field()))


@pytest.mark.parametrize("where", ["cluster", "pool"])
def test_a_fit_inside_map_blocks(client, where):
    ds = field()
    lazy = ds.chunk(lat=2).map_blocks(filtered, template=ds.chunk(lat=2))
    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler="threads", pool=pool):
        found = client.compute(lazy).result(60) if where == "cluster" else lazy.compute()
    assert_same_values(found.isel(lat=[2, 3]), filtered(ds.isel(lat=[2, 3])))


def test_a_fit_for_each_group_inside_a_task(client):
    ds = field().assign_coords(band=("lat", [0, 0, 1, 1]))
    found = client.submit(lambda: ds.groupby("band").map(filtered), pure=False).result(60)
    assert_same_values(found.isel(lat=[0, 1]), filtered(ds.isel(lat=[0, 1])))


def test_a_persisted_truth_is_verified(client):
    train, obs = split(ds := field(160), 100)
    forecast = train.baseline.lim(modes=3).forecast(obs, leads=1)
    lazy = forecast.diffcast.verify(ds.chunk(time=60).persist())
    xr.testing.assert_allclose(client.compute(lazy).result(60), forecast.diffcast.verify(ds))


def test_a_workers_warning_reaches_the_client(client):
    train, obs = split(field(130), 120)
    obs.v[3, 1, 1] = np.inf
    lazy = train.baseline.lim(modes=3).forecast(obs.chunk(), leads=1)
    with pytest.warns(xdiffcast.DataWarning) as seen:
        lazy.compute()
        deadline = time.monotonic() + 20  # it travels apart from the result
        while len(seen) < 2 and time.monotonic() < deadline:
            time.sleep(0.02)
    assert any("1 infinite or fill" in str(warning.message) for warning in seen)


def test_a_lazy_result_outlives_its_client(client):
    train, obs = split(field(3100).assign_coords(time=range(3100)), 3000)
    model = train.diffcast.fit(method="landmark", modes=1)
    expected = model.forecast(obs, leads=1)
    with cluster(n_workers=1, processes=False) as first, first.as_current():
        lazy = model.forecast(obs.chunk(), leads=1)
        assert_same_values(lazy.compute(), expected)
        for other in ("synchronous", "threads"):
            assert_same_values(lazy.compute(scheduler=other), expected)
            assert_same_values(lazy.persist(scheduler=other).compute(), expected)
    assert_same_values(lazy.compute(), expected)
    with dask.config.set(scheduler="threads"):
        assert_same_values(lazy.compute(), expected)


def test_the_guards_measure_the_workers(client):
    assert memory.task_bytes() == client.submit(memory.process_bytes).result() == 2 * 10**9
    with pytest.raises(ValueError, match="at most 10000 steps"):
        xr.DataArray(np.zeros(12000), dims="time").diffcast.fit(method="exact")


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    train, obs = split(field(130), 120)
    model = train.baseline.lim(modes=3)
    expected, filters = model.forecast(obs, leads=2), list(warnings.filters)
    # Not safe in threads, so it must not be used at all.
    monkeypatch.setattr(warnings, "catch_warnings", None)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: model.forecast(obs, leads=2, progress=True), range(8)))
    monkeypatch.undo()
    assert warnings.filters == filters and all(result.equals(expected) for result in results)


@pytest.mark.slow
def test_there_need_be_no_folder_for_a_cache(tmp_path):
    package = Path(xdiffcast.__file__).parent
    shutil.copytree(package, tmp_path / "xdiffcast", ignore=shutil.ignore_patterns("__pycache__"))
    for folder, _, _ in list(os.walk(tmp_path / "xdiffcast")):
        Path(folder, "__pycache__").touch()  # a file in its place stops even root
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")} | {"HOME": os.devnull}
    script = (
        "import xdiffcast; xdiffcast.lorenz96(steps=60).baseline.msm().forecast(leads=1); print(xdiffcast.__file__)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True, capture_output=True)
    assert str(tmp_path) in done.stdout.decode()


def test_the_warnings_of_a_backtests_fits_come_back_once(client):
    model, spoilt = field(60).baseline.climatology(), field(60)
    spoilt.v[5, 1, 1] = np.inf
    with pytest.warns(xdiffcast.DataWarning) as seen:
        model.backtest(spoilt, start="1994", every=6)
    assert [one.filename for one in seen if "infinite" in str(one.message)] == [__file__]


def test_every_result_is_held_to_the_memory_limit(monkeypatch):
    model = (ds := field(60)).baseline.climatology(modes=3)
    past, modes = model.backtest(ds, start="1994", every=3), ds.diffcast.to_modes()
    monkeypatch.setattr(memory, "process_bytes", lambda: 500)
    for call in (
        lambda: model.start().forecast(leads=3),
        model.patterns,
        modes.diffcast.from_modes,
        lambda: xdiffcast.lorenz96(steps=10),
        lambda: xdiffcast.circle(steps=100),
    ):
        with pytest.raises(ValueError, match="would take"):
            call()
    monkeypatch.setattr(memory, "process_bytes", lambda: 4000)  # room for each fold's part, but not for all
    with pytest.raises(ValueError, match="backtest on record"):
        past.forecast(leads=[1])


def test_long_windows_take_little_memory():
    model = series(red_noise(400), dates(400, "D")).baseline.msm()
    model.forecast(leads=1, window=2)
    tracemalloc.start()
    model.forecast(leads=180, window=90)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


def test_an_init_may_be_decoded_a_few_leads_at_a_time(monkeypatch):
    model = (field() - 280).clip(0).drop_attrs().baseline.linear(modes=2)
    expected = model.ensemble(leads=4, window=2, members=3, seed=0)
    monkeypatch.setattr("xdiffcast.pipeline.predicting.decoding._INIT_VALUES", 1)
    assert_same_values(model.ensemble(leads=4, window=2, members=3, seed=0), expected, 1e-6)
