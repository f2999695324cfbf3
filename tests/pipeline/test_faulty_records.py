"""Values that are no measurements are left out, values that only look so are kept, and training's end is remembered."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.support import dates, field, red_noise, series
from xdiffcast.reading.screening import Screen
from xdiffcast.transforms.raw_records import gross_errors, stuck


@pytest.mark.parametrize(
    ("seen", "value", "is_fill"),
    [
        ((1004, 1027), 999, False),
        ((1004, 1027), 9999, True),
        ((20, 85), 99.9, False),
        ((-3, 3), 99.9, True),
        ((-3, 3), -9.9, True),
        ((-5, 30), -9.9, False),
        ((0.5, 30), -9, False),
        ((0, 120), -9, True),
    ],
)
def test_a_customary_value_is_a_fill_only_out_of_the_datas_reach(seen, value, is_fill):
    assert Screen(seen=seen)(np.array([value], float))[1] == is_fill
    assert Screen()(np.append(np.linspace(*seen, 5000), [value] * 2))[1] == 2 * is_fill


@given(st.integers(0, 999), st.sampled_from([30, 300, 5000]), st.sampled_from([0.5, 1, 1.5]))
def test_floods_and_dry_spells_are_no_faults(seed, count, skew):
    scores = red_noise(count, 0.7, seed)
    for values in (np.exp(skew * scores).round(1), np.maximum(scores - 0.5, 0) ** (1 + skew)):
        assert not gross_errors(values).any() and not stuck(values).any()


def test_a_level_that_comes_back_every_winter_is_not_a_stuck_sensor():
    sea = np.maximum(3 * np.cos(np.arange(1500) / 58) + 0.1 * red_noise(1500), -1.8)
    sea[40] = -1.9
    assert not stuck(sea).any()


@pytest.mark.parametrize("factor", [100, 10, 0.1])
@pytest.mark.parametrize("gridded", [False, True])
def test_a_slipped_decimal_point_is_as_good_as_a_gap(factor, gridded):
    record = field(120).v if gridded else series(280 + red_noise(120, 0.8), dates(120)).v
    typed, without = record.copy(), record.copy()
    typed.values.reshape(120, -1)[[30, 70], 0] *= factor
    without.values.reshape(120, -1)[[30, 70], 0] = np.nan
    with pytest.warns(xdiffcast.DataWarning) as caught:
        model, expected = typed.baseline.linear(), without.baseline.linear()
        xr.testing.assert_allclose(model.terciles(typed, leads=2, inits="last"), expected.terciles(leads=2), atol=1e-3)
    assert any("slipped decimal point" in str(one.message) for one in caught)


def test_a_code_for_no_coverage_is_no_rain():
    rain = series(np.maximum(red_noise(400, 0.6), 0), dates(400, "D")).v.assign_attrs(units="mm/day")
    with pytest.warns(xdiffcast.DataWarning, match="10 infinite or fill"):
        model = rain.where((np.arange(400) // 10) != 7, -3).baseline.linear()
    assert model.quantiles(leads=[3], q=[0.01]).v.item() == 0


def test_months_that_were_always_dry_have_no_chance_of_a_wet_tercile():
    season = np.maximum(np.cos(np.pi * np.arange(420) / 6) + 0.3, 0)
    rain = series(80 * season * np.exp(0.6 * red_noise(420, 0.5)), dates(420)).v.assign_attrs(units="mm/month")
    assert rain.baseline.linear().terciles(leads=[6, 7, 8]).v.sel(category="above").max() < 0.03


@cache
def wandering():
    record = series(red_noise(1500, 0.95) + red_noise(1500, 0, 1).cumsum() / 4, dates(1500, "D")).v
    return record, record[:-6].baseline.linear(drift=True)


@pytest.mark.parametrize("repeated", [1, 12, 700])
@pytest.mark.parametrize("chunks", [None, 5])
def test_the_last_steps_of_training_give_the_forecast_from_its_end(repeated, chunks):
    record, model = wandering()
    obs = record[-6 - repeated : -6]
    found = model.forecast(obs if chunks is None else obs.chunk(time=chunks * repeated), leads=[1, 24], inits="last")
    xr.testing.assert_allclose(found.compute(), model.forecast(leads=[1, 24]), atol=1e-4)


@pytest.mark.parametrize("later", [0, 6])
def test_a_revision_moves_the_forecast_by_about_as_much(later):
    record, model = wandering()
    obs = record[-36 : len(record) - 6 + later]
    revised = obs + 0.01 * (obs.time == record.time[-7])
    found, before = (model.forecast(one, leads=[0, 1, 24], inits="last") for one in (revised, obs))
    assert abs(found.v - before.v).max() < 0.015
    assert (found.v - before.v).sel(lead=0).item() == pytest.approx(0.01 * (not later), abs=1e-5)


def test_another_run_over_the_same_dates_has_its_own_history():
    record, model = wandering()
    other = record[-200:].copy(data=red_noise(200, 0.95, 7))
    found = model.forecast(other, leads=[1], inits=other.time[-8:-4].values)
    assert abs(found.v[:, 0].values - other.values[-8:-4]).max() < 0.5
