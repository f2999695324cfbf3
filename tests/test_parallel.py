import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import dask
import dask.array
import numba
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from distributed import get_task_stream

import xdiffcast
from tests.archives import summers
from tests.experts import Folded, folded
from tests.support import assert_same_values, cluster, field, nothing_computed, red_noise, split
from xdiffcast.cli.main import main
from xdiffcast.core.sharing import each
from xdiffcast.methods import catalogue as methods
from xdiffcast.runtime import parallel, scheduler
from xdiffcast.runtime.progress import showing_compilation

RUN = xdiffcast.lorenz96(6, steps=700, size=8, seed=0).diffcast.observe(0.5, seed=1)


@contextmanager
def using(client):
    with client.as_current(), dask.config.set(scheduler="dask.distributed"):
        assert scheduler.client() is client
        yield


def job(ds, **options):
    train, obs = split(ds, 600)
    model = train.diffcast.fit(noise_variance=0.5, coupling="none", modes=[0, 1, 2], seed=3, **options)
    members = model.ensemble(obs, leads=2, members=2, seed=0).u
    return model.forecast(obs, leads=2).assign(members=members).compute()


@pytest.fixture(scope="module")
def client():
    with cluster(n_workers=2) as client:
        yield client


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "landmark", "exact"])
def test_schedulers_agree(client, method):
    with dask.config.set(scheduler="synchronous"):
        expected = job(RUN, method=method)
    assert_same_values(expected, job(RUN, method=method))
    with using(client):
        assert_same_values(expected, job(RUN, method=method))
        assert_same_values(expected, job(RUN.chunk(time=100), method=method))


def test_the_local_model_is_judged_alike_on_a_cluster(client):
    ring = xdiffcast.lorenz96(8, steps=400, size=6, seed=0)
    expected = ring.diffcast.fit(method="landmark", coupling="local").forecast(leads=2)
    with using(client):
        found = ring.diffcast.fit(method="landmark", coupling="local").forecast(leads=2).compute()
    assert_same_values(expected, found)


def test_short_replays_give_the_same_lazy_forecast_and_count_holes_once(monkeypatch):
    monkeypatch.setattr("xdiffcast.pipeline.predicting.observations._REPLAYED_VALUES", 1)
    train, obs = split(field(170), 120)
    obs = obs.copy(deep=True)
    obs.v[30, 0, 0] = np.nan
    model = train.diffcast.fit()
    with pytest.warns(xdiffcast.DataWarning, match="has 1 scattered") as caught:
        assert_same_values(model.forecast(obs, leads=2), model.forecast(obs.chunk(), leads=2).compute(), 1e-5)
    assert [str(one.message)[:9] for one in caught if "scattered" in str(one.message)] == ["'v' has 1"] * 2


def test_a_callers_likelihood_reaches_the_workers(client):
    model = RUN.diffcast.fit(method="landmark", modes=[1])
    call = partial(model.filter, log_likelihood=lambda observed, state: -abs(observed - state).sum(-1))
    expected = call(RUN)
    with using(client):
        assert_same_values(expected, call(RUN.chunk(time=300)).compute())


def die_once(marker, fit, problem, **options):
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return fit(problem, **options)
    os._exit(1)


@pytest.fixture
def expendable():
    """With workers to spare, since distributed does not always restart one that died."""
    with cluster(n_workers=3) as client:
        yield client


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(expendable, monkeypatch, tmp_path):
    long = xdiffcast.lorenz96(6, steps=20000, size=8, seed=0)  # long enough for its modes to be sent apart
    expected = long.diffcast.fit(method="landmark", n_basis=20).forecast(leads=2)
    method = methods.METHODS["landmark"]
    monkeypatch.setitem(
        methods.METHODS, "landmark", replace(method, fit=partial(die_once, tmp_path / "died", method.fit))
    )
    with using(expendable):
        assert_same_values(expected, long.diffcast.fit(method="landmark", n_basis=20).forecast(leads=2))
    assert (tmp_path / "died").exists()


def test_a_failure_names_its_mode(monkeypatch):
    def fail_on_real_modes(problem, **options):
        return 1 / (problem.width - 1)

    monkeypatch.setattr(methods, "fit_diffusion", fail_on_real_modes)
    with pytest.raises(RuntimeError, match="mode 4 of 'u' failed with ZeroDivisionError"):
        RUN.diffcast.fit(method="landmark", modes=[1, 4])


def blas_threads():
    return {info["num_threads"] for info in threadpoolctl.threadpool_info() if info["user_api"] == "blas"}


def test_work_is_shared_out_on_one_blas_thread():
    def pieces():
        gate = threading.Barrier(2, timeout=10)  # passed only if the two run side by side
        return each(lambda _: (gate.wait(), blas_threads())[1], range(2))

    with threadpoolctl.threadpool_limits(2), dask.config.set(num_workers=2):
        assert parallel.run([(blas_threads,)] * 4) == [{1}] * 4
        assert parallel.run([(pieces,)]) == [[{1}, {1}]]
        assert blas_threads() == {2}


LAZY_TASKS = """
import time, dask, threadpoolctl
from xdiffcast.runtime import parallel

def threads():
    time.sleep(0.01)
    return max(info["num_threads"] for info in threadpoolctl.threadpool_info() if info["user_api"] == "blas")

print(threads(), max(dask.compute(*(parallel.task(threads) for _ in range(6)), scheduler="threads")), threads())
"""


def test_lazy_tasks_limit_blas_and_restore_it():
    """In a process of its own, since the tests themselves hold a limit."""
    before, during, after = map(int, subprocess.check_output([sys.executable, "-c", LAZY_TASKS]).split())
    assert (during, after) == (1, before)


def test_an_interrupt_leaves_no_threads(monkeypatch):
    def interrupt(*_, **__):
        time.sleep(0.05)
        raise KeyboardInterrupt

    monkeypatch.setattr(methods, "fit_diffusion", interrupt)
    before, threads = blas_threads(), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        RUN.diffcast.fit(method="landmark", progress=True)
    assert set(threading.enumerate()) <= threads and blas_threads() == before


def test_the_progress_bar_counts_modes(capsys):
    RUN.diffcast.fit(method="landmark", progress=True)
    assert "5/5" in capsys.readouterr().err
    RUN.diffcast.fit(method="landmark")
    assert not capsys.readouterr().err


def counted(ds, rows, reads):
    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    data = dask.array.from_array(ds.v.values, (rows, -1, -1)).map_blocks(read, meta=np.empty((0, 0, 0)))
    return ds.assign(v=ds.v.copy(data=data))


@pytest.mark.parametrize(("most_kept", "passes"), [(10**6, 1), (0, 3)])
def test_the_source_is_read_a_few_times_and_one_init_reads_little(monkeypatch, most_kept, passes):
    monkeypatch.setattr("xdiffcast.pipeline.fitting.training.MOST_KEPT", most_kept)
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 100 * 20)
    reads = []
    ds = counted(field(3000).assign_coords(time=range(3000)), 100, reads)
    model = ds.baseline.lim(modes=3)
    assert np.bincount(reads).tolist() == [passes] * 30
    reads.clear()
    model.forecast(ds, leads=2).isel(init=1500, lead=1).compute()
    assert len(reads) == len(set(reads)) <= 6


def test_a_tiled_hindcast_goes_to_zarr(monkeypatch, tmp_path):
    pytest.importorskip("zarr")
    monkeypatch.setattr("xdiffcast.pipeline.predicting.forecasting._FIELD_VALUES", 70 * 20)
    ds = field(700)
    model = ds.baseline.lim(modes=3)
    lazy = model.forecast(ds.chunk(time=50), leads=2)
    assert lazy.chunks["lead"] == (1, 1, 1)
    lazy.to_zarr(tmp_path / "out.zarr", consolidated=False)
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr", consolidated=False).compute(), model.forecast(ds, leads=2)
    )


def test_importing_is_light_and_changes_no_global_state():
    script = """
import os, sys, warnings, numpy as np, xarray as xr
def state():
    seed = np.random.get_state()[1].tolist()
    return dict(os.environ), list(warnings.filters), dict(xr.get_options()), np.geterr(), seed
before, loaded = state(), set(sys.modules)
import xdiffcast
assert state() == before
heavy = {"dask", "scipy", "numba", "matplotlib", "pyfftw"} & (set(sys.modules) - loaded)
assert not heavy, heavy
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_lone_group_s_candidates_are_tasks(client):
    from distributed import get_task_stream

    expected = field(200).diffcast.fit().forecast(leads=3)
    with using(client), get_task_stream(client) as stream:
        assert_same_values(expected, field(200).diffcast.fit().forecast(leads=3))
    assert len({task["worker"] for task in stream.data if task["key"].startswith("unpacked_call")}) == 2


def exit_once(block, marker, block_id=None):
    return die_once(marker, np.copy, block) if block_id[0] == 3 else block


@pytest.mark.slow
def test_a_worker_killed_in_a_pass_changes_nothing_for_the_default(expendable, tmp_path, monkeypatch):
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 600)

    def fragile(ds, name):
        chunks = ds.v.chunk(time=30).data
        return ds.copy(data={"v": chunks.map_blocks(exit_once, tmp_path / name, meta=chunks._meta)})

    train, obs = split(field(360), 210)
    expected = train.diffcast.fit().forecast(obs, leads=2)
    with using(expendable):
        model = fragile(train, "fit").diffcast.fit()
        assert_same_values(expected, model.forecast(fragile(obs, "forecast"), leads=2).compute())
    assert {path.name for path in tmp_path.iterdir()} == {"fit", "forecast"}


def test_tiles_of_a_lazy_forecast_go_on_from_each_other(monkeypatch):
    train, obs = split(field(260), 200)
    model = train.baseline.linear()
    monkeypatch.setattr("xdiffcast.pipeline.predicting.forecasting._FIELD_VALUES", 7 * 3 * 20)
    lazy = model.forecast(obs.chunk(time=25), leads=2)
    assert lazy.chunks["init"][0] == 7
    assert_same_values(model.forecast(obs, leads=2), lazy.compute(), 1e-5)


def test_a_very_large_record_finds_its_modes_on_some_of_its_steps(monkeypatch):
    whole = field(900).baseline.lim(modes=2).patterns()
    monkeypatch.setattr("xdiffcast.transforms.decomposition._VERY_LARGE", 0)
    monkeypatch.setattr("xdiffcast.transforms.decomposition._STEPS_FOR_MODES", 150)
    eager, lazy = (ds.baseline.lim(modes=2).patterns().v for ds in (field(900), field(900).chunk(time=70)))
    np.testing.assert_allclose(eager, lazy, atol=1e-6)
    assert 0.9 < abs(xr.corr(eager[0], whole.v[0])) < 1 - 1e-9


def test_guidance_goes_to_the_workers(client):
    rain, hindcasts = summers(0)

    def forecast(record, guidance):
        return record[:25].baseline.linear(guidance=guidance).forecast(record[25:29], leads=1, guidance=guidance)

    expected = forecast(rain, hindcasts)
    with using(client):
        assert_same_values(expected, forecast(rain.chunk(time=10), hindcasts.chunk(init=7)).compute(), 1e-4)


@pytest.mark.slow
def test_a_users_expert_goes_to_the_workers(client):
    class Local(Folded):
        """As in a notebook, it cannot be imported."""

    def backtested(record):
        model = record.isel(time=slice(150)).baseline.linear(experts=[Local()])
        return model.backtest(record, start=record.time[150]).forecast(leads=2).compute()

    expected = backtested(folded(170))
    with using(client):
        assert_same_values(expected, backtested(folded(170)))
        assert_same_values(expected, backtested(folded(170).chunk(time=80)))


class Fatal(Folded):
    """Kills the first worker that fits it."""

    def __init__(self, marker):
        super().__init__()
        self.marker = marker

    def fit(self, anomalies):
        return die_once(self.marker, super().fit, anomalies) if scheduler.on_worker() else super().fit(anomalies)


@pytest.mark.slow
def test_a_worker_killed_while_it_fits_an_expert_changes_nothing(expendable, tmp_path):
    record, experts = field(120), [Fatal(tmp_path / "died")]
    model = record.diffcast.fit(experts=experts)
    expected = model.backtest(record, folds=2).forecast(leads=2)
    with using(expendable):
        assert_same_values(expected, model.backtest(record, folds=2).forecast(leads=2))
    assert (tmp_path / "died").exists()


def test_a_grid_too_large_for_the_machine_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr("xdiffcast.pipeline.fitting.training.process_bytes", lambda: 50_000)
    with nothing_computed(), pytest.raises(ValueError, match=r"coarsen\(lat=2, lon=2, boundary='trim'\)"):
        field(60).chunk().diffcast.fit()
    assert field(60).coarsen(lat=2, lon=2, boundary="trim").mean().baseline.linear().forecast(leads=1).v.size == 8


def test_compiling_is_shown(capsys):
    def loop(values):
        values[0] = 2

    loop.__module__, values = "xdiffcast.made_up", np.zeros(1)
    with showing_compilation(True):
        numba.njit(loop)(values)
    assert values[0] == 2 and "compiling" in capsys.readouterr().err


def test_a_chunk_of_several_members_is_read_once_in_each_pass():
    reads, values = [], red_noise((200, 8, 3))
    lazy = xr.DataArray(values, {"time": np.arange(200)}, ("time", "member", "x"), name="v").chunk(time=100)
    counted = lazy.copy(data=lazy.data.map_blocks(lambda block: (reads.append(1), block)[1], meta=values[:0]))
    with dask.config.set(scheduler="synchronous"):
        model = counted.baseline.linear()
    assert len(reads) <= 8 * lazy.data.npartitions
    obs = lazy.isel(member=0).compute()
    assert_same_values(*(one.forecast(obs, leads=2, inits="last") for one in (model, lazy.compute().baseline.linear())))


def test_the_command_works_on_the_cluster_that_it_is_given(client, tmp_path):
    field(100).to_netcdf(tmp_path / "record.nc")
    address = client.scheduler.address
    with get_task_stream(client) as stream:
        assert (
            main(["outlook", str(tmp_path / "record.nc"), "--out", str(tmp_path / "out"), "--scheduler", address]) == 0
        )
    assert stream.data
