"""A cell is forecast as well in company as alone, whatever the other cells are."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import xdiffcast
from tests.moving import drifting, on_grid
from tests.support import assert_same_values, dates, logistic_map, red_noise, rms

STEPS, TRAIN = 1500, 1200
pytestmark = pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")


def network(*columns, freq="D"):
    values = np.column_stack(columns)
    return xr.DataArray(values, {"time": dates(len(values), freq)}, ("time", "station"), name="v")


def error_of_first(record, leads=(1, 3), train=TRAIN, fit=lambda record: record.baseline.linear()):
    """Its RMSE, its spread over that, and the model."""
    model = fit(record[:train])
    made = model.forecast(record[train : -max(leads)], leads=list(leads)).isel(station=0)
    truth = record.values[np.arange(train, len(record) - max(leads))[:, None] + leads, 0]
    return rms(made.v.values - truth), rms(made.v_std.values) / rms(made.v.values - truth), model


def rhythm():
    """It echoes itself after nine steps."""
    return lfilter([1], [1, -0.2, *[0] * 7, -0.75], np.random.default_rng(1).standard_normal(STEPS))


KINDS = {
    "red": lambda: red_noise(STEPS, 0.95, 2),
    "rhythm": rhythm,
    "week": lambda: 0.3 * red_noise(STEPS, 0.5, 3) - (dates(STEPS, "D").day_of_week > 4),
    "trend": lambda: 0.01 * np.arange(STEPS) + red_noise(STEPS, 0.5, 4),
}


@settings(max_examples=8)
@given(st.sampled_from([8, 12, 16, 32]), st.sampled_from(list(KINDS)), st.sampled_from(list(KINDS)), st.floats(-3, 3))
def test_one_more_cell_of_any_kind_and_size_does_not_change_anothers_skill(count, kind, added, log_size):
    others = red_noise((STEPS, count - 1), 0.7, 9)
    before = error_of_first(network(KINDS[kind](), others))[0]
    after = error_of_first(network(KINDS[kind](), others, 10**log_size * np.roll(KINDS[added](), 700)[::-1]))[0]
    assert after == pytest.approx(before, rel=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_a_quiet_station_among_forty_has_its_own_skill_and_spread(kind):
    alone = error_of_first(network(KINDS[kind]()))[0]
    error, spread, _ = error_of_first(network(KINDS[kind](), 30 * red_noise((STEPS, 39), 0.7, 9)))
    assert error < 1.05 * alone
    # A trend that no climatology holds counts toward the recent errors, as it does alone.
    assert 0.8 < spread < (1.5 if kind == "trend" else 1.25)


def test_a_week_is_fitted_only_where_there_is_one():
    model = network(KINDS["week"](), red_noise((STEPS, 39), 0.7, 9)).baseline.linear()
    far = model.forecast(leads=range(700, 707)).v.isel(init=0).std("lead")
    assert far[0] > 0.4 and far[1:].max() < 0.02


def test_a_chaotic_station_gets_kernels_and_the_summary_shows_where(tmp_path):
    chaos = logistic_map(600)
    record = network(chaos, red_noise((600, 19), 0.7))
    error, _, model = error_of_first(record, (1, 2), 500, lambda record: record.diffcast.fit(limits=None, modes=3))
    assert error < 0.05 * np.std(chaos) and "kernels of its own past in" in repr(model)
    for weights in (model.summary().v_weight_map.rename(stacked="expert"), model.explain(leads=1).v_weight_map[0]):
        weights = weights.sel(expert="kernels of its own past")
        assert weights[0] > 0.9 and weights[1:].mean() < 0.1
    model.save(tmp_path / "model.nc")
    expected = model.forecast(record[500:503], leads=3).isel(init=[-1])
    assert_same_values(xdiffcast.load(tmp_path / "model.nc").start(record[500:503]).forecast(leads=3), expected, 1e-5)


def test_a_quiet_level_is_forecast_about_as_well_as_is_possible():
    values = np.stack([red_noise((720, 6, 6), 0.6, 1), 0.02 * red_noise((720, 6, 6), 0.95, 2)], axis=1)
    field = xr.DataArray(values, {"time": dates(720)}, ("time", "lev", "y", "x"), name="v")
    made = field[:600].baseline.linear().forecast(field[600:-3], leads=[3]).isel(lead=0, lev=1)
    error = rms(made.v.values - values[603:, 1])
    assert error < 1.05 * rms(0.95**3 * values[600:-3, 1] - values[603:, 1])
    assert rms(made.v_std.values) == pytest.approx(error, rel=0.1)


def test_patterns_that_are_chance_do_not_win_the_stack():
    values = red_noise((720, 8, 10), 0.97, 3)
    field = xr.DataArray(values, {"time": dates(720)}, ("time", "y", "x"), name="v")
    made = field[:600].baseline.linear().forecast(field[600:-6], leads=[6]).isel(lead=0)
    assert rms(made.v.values - values[606:]) < 1.08 * rms(0.97**6 * values[600:-6] - values[606:])


def test_each_level_moves_its_own_way():
    levels = [on_grid(drifting(54, (32, 32), velocity, 0.9), "D", "v") for velocity in ((0, 1.0), (0, -1.0))]
    flow = xr.concat(levels, "level").transpose("time", ...).diffcast.fit(modes=2).flow()
    speeds = next(one for name, one in flow.items() if name.endswith(levels[0].dims[-1]))
    np.testing.assert_allclose(speeds.median(levels[0].dims[1:]), [1, -1], atol=0.25)


def test_blocks_forecast_as_one_does_and_alike_from_chunks(monkeypatch):
    memory = np.where(np.arange(400).reshape(20, 20) % 7 < 2, 0.3, 0.95)
    values = np.where(memory < 0.5, 3 * red_noise((700, 20, 20), 0.3), red_noise((700, 20, 20), 0.95))
    field = xr.DataArray(values, {"time": np.arange(700)}, ("time", "y", "x"), name="v")
    monkeypatch.setattr("xdiffcast.pipeline.fitting.blocks._BLOCK_VALUES", 1)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.blocks._REGION_VALUES", 1)
    made = field[:600].baseline.linear(modes=3).forecast(field[600:-1], leads=[1]).isel(lead=0)
    for kind in (memory < 0.5, memory > 0.5):
        error = rms((made.v.values - values[601:])[:, kind])
        assert error < 1.03 * rms((memory * values[600:-1] - values[601:])[:, kind])
        assert rms(made.v_std.values[:, kind]) == pytest.approx(error, rel=0.05)
    monkeypatch.setattr("xdiffcast.runtime.memory.bytes_to_hold", lambda: 1)
    lazy = field[:600].chunk(time=170, x=7).baseline.linear(modes=3).forecast(field[600:-1], leads=[1]).isel(lead=0)
    assert_same_values(made, lazy)
