"""A large record is cut into bands, tiles and chunks. None of that may change a result."""

import threading
import time

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.experts import Folded
from tests.support import assert_same_values, cluster, red_noise, split
from xdiffcast.runtime import parallel


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("xdiffcast.pipeline.fitting.training.MOST_KEPT", 0)
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 20_000)
    monkeypatch.setattr("xdiffcast.transforms.decomposition._PIECE_VALUES", 50_000)
    monkeypatch.setattr("xdiffcast.pipeline.predicting.normals._BAND_VALUES", 50_000)


def globe(steps=240, members=1, land=False):
    """Seasons, two travelling waves and noise, by month."""
    lat, lon = np.linspace(-80, 80, 18), np.arange(0, 360, 15)
    months = np.arange(steps)[:, None, None, None]
    waves = red_noise((steps, members, 4), 0.8) @ np.array(
        [f(k * np.radians(lon)) for k in (1, 3) for f in (np.cos, np.sin)]
    )
    values = waves[:, :, None] * np.cos(np.radians(lat))[:, None] + 0.3 * red_noise((steps, members, 18, 24), 0.5, 1)
    values += 280 + lat[:, None] / 20 * np.cos(np.pi * months / 6)
    values[..., :5, :4] = np.nan if land else values[..., :5, :4]
    coords = {"time": xr.date_range("1980", periods=steps, freq="MS"), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, ("time", "member", "lat", "lon"), name="v").squeeze()


@pytest.mark.filterwarnings("ignore:.*scattered missing")
@pytest.mark.parametrize("land", [False, True])
def test_bands_give_the_model_that_the_whole_grid_does(land, request, monkeypatch):
    record = globe(land=land)
    record[::7, 10, 5] = np.nan
    train, test = split(record, 220)
    expected = train.baseline.linear(modes=4).forecast(test, leads=2)
    request.getfixturevalue("as_if_large")
    monkeypatch.setattr("xdiffcast.transforms.eof._DENSE_ENTRIES", 0)
    for cut in (train, train.chunk(time=50)):
        xr.testing.assert_allclose(cut.baseline.linear(modes=4).forecast(test, leads=2), expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("chunks", [{"time": 40}, {"lat": 6}, {"member": 1}])
def test_each_chunk_is_read_six_times_at_most(chunks, as_if_large, monkeypatch):
    monkeypatch.setattr("xdiffcast.pipeline.fitting.blocks._BLOCK_VALUES", 1)
    monkeypatch.setattr("xdiffcast.transforms.eof._DENSE_ENTRIES", 0)
    record, reads = globe(120, members=2, land=True).chunk(chunks), []

    def counted(block, block_id=None):
        reads.append(block_id)
        return block

    with dask.config.set(scheduler="synchronous"):
        record.copy(data=record.data.map_blocks(counted, meta=record.data._meta)).baseline.linear()
    assert 0 < max(map(reads.count, reads)) <= 6


def test_the_strongest_waves_are_found_among_many_rows(monkeypatch):
    field = xr.DataArray(0.1 * red_noise((200, 100, 96)), dims=("time", "y", "x"), name="v")
    field += red_noise((200, 1, 1), seed=1) * np.cos(2 * np.pi * 40 * np.arange(96) / 96)
    summary = field.baseline.lim(periodic="x").summary()
    assert summary.wavenumber_x[summary.variance_share.argmax("mode")] == 40


def test_a_pattern_at_some_cells_is_that_of_the_whole_field():
    field = xr.DataArray(red_noise((60, 3, 4, 6)), dims=("time", "z", "y", "x"), name="v")
    cells = np.array([0, 7, 30, 71])
    for options in ({"periodic": ["x", "y"]}, {"periodic": "x"}, {"periodic": "x", "transform": "fourier"}, {}):
        basis = field.baseline.climatology(**options)._state.preprocessors[0].basis
        np.testing.assert_allclose(basis.at_cells(cells), basis.field(np.eye(basis.widths.sum()))[:, cells], atol=1e-5)


@pytest.mark.parametrize("regional", [False, True])
def test_a_lazy_normal_is_read_once_and_gives_the_same_terciles(regional, as_if_large):
    record, reads = globe(), []
    model = record[:100].baseline.lim(modes=2)
    lazy = record.chunk(time=60)
    lazy = lazy.copy(data=lazy.data.map_blocks(lambda block: (reads.append(1), block)[1], meta=lazy.data._meta))
    asked = {
        "leads": [1, 2, 3],
        "window": 2,
        "regions": (record[0] * 0 + record.lat > 0).drop_vars("time") if regional else None,
    }
    assert_same_values(model.terciles(normal=lazy, **asked), model.terciles(normal=record, **asked))
    assert len(reads) == 4


@pytest.mark.parametrize("options", [{}, {"dim": "init"}, {"by": "valid_season"}, {"dim": "lon", "debias": True}])
def test_lazy_scores_are_a_few_tasks_for_each_chunk_and_match_those_in_memory(options):
    record = globe()
    train, test = split(record, 160)
    ours, theirs = (
        model.forecast(test, leads=[1, 2, 3]) for model in (train.baseline.msm(), train.baseline.climatology())
    )
    expected = ours.diffcast.verify(record, reference=theirs, **options)
    lazy = ours.chunk(init=15, lead=2).diffcast.verify(record.chunk(time=50), reference=theirs, **options)
    xr.testing.assert_allclose(lazy.compute(), expected)
    assert len(ours.chunk(init=10).diffcast.verify(record.chunk(time=50)).__dask_graph__()) < 15 * 8


def test_lazy_reliability_matches_that_in_memory():
    record = globe()
    model = record[:160].baseline.msm()
    for made in (
        model.terciles(record[160:], leads=[1, 2]),
        model.ensemble(record[160:], leads=[1], members=3, seed=0),
    ):
        xr.testing.assert_allclose(
            made.chunk(init=25).diffcast.reliability(record).compute(), made.diffcast.reliability(record)
        )


def test_calls_overlap_on_a_cluster_and_an_error_in_one_stops_the_rest():
    together = threading.Barrier(2, timeout=30)

    def work(seconds):
        together.wait()
        if seconds is None:
            time.sleep(0.5)
            raise KeyError("lost")
        return sum(parallel.run([(time.sleep, seconds)] * 40).count(None) for _ in range(2))

    with (
        cluster(n_workers=1, processes=False) as client,
        client.as_current(),
        dask.config.set(scheduler="dask.distributed"),
    ):
        assert parallel.overlapping(work, [0, 0]) == [80, 80]
        with pytest.raises(KeyError, match="lost"):
            parallel.overlapping(work, [0.2, None])
        time.sleep(0.5)
        assert not any(client.processing().values())


def test_variables_that_overlap_give_the_model_that_they_give_in_turn(as_if_large):
    ds = xr.Dataset({"a": globe(120), "b": globe(120)[:, ::2].rename(lat="y") ** 2})
    expected = ds.baseline.linear(modes=3).forecast(leads=2)
    with (
        cluster(n_workers=1, processes=False) as client,
        client.as_current(),
        dask.config.set(scheduler="dask.distributed"),
    ):
        found = ds.chunk(time=60).baseline.linear(modes=3).forecast(leads=2)
    xr.testing.assert_allclose(found, expected, rtol=1e-4)


def test_blocks_that_score_fewer_rows_than_the_sample_find_their_experts_forecasts(monkeypatch):
    train, test = split(globe(400), 360)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.blocks._BLOCK_VALUES", 1)
    expected = train.baseline.linear(experts=[Folded()]).forecast(test, leads=[1, 4]).diffcast.verify(test)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.hindcast._GRID_VALUES", 1)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.hindcast._FEWEST_IN_BLOCKS", 200)
    found = train.baseline.linear(experts=[Folded()]).forecast(test, leads=[1, 4]).diffcast.verify(test)
    np.testing.assert_allclose(
        found[["v_rmse", "v_spread"]].to_dataarray(), expected[["v_rmse", "v_spread"]].to_dataarray(), rtol=0.05
    )


def test_cells_that_learn_from_some_members_forecast_as_well_as_from_all(monkeypatch):
    record = globe(330, members=6, land=True)
    train, test = record[:300], record[300:].isel(member=5)
    expected = train.baseline.linear(modes=4).forecast(test, leads=[1, 3]).diffcast.verify(test)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.variable._ENOUGH_ROWS", 900)
    found = train.baseline.linear(modes=4).forecast(test, leads=[1, 3]).diffcast.verify(test)
    assert not found.equals(expected)
    np.testing.assert_allclose([found.v_rmse, found.v_spread], [expected.v_rmse, expected.v_spread], rtol=0.03)
