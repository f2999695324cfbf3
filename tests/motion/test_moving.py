"""Fields that move, from the record to every product."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.moving import drifting, on_grid, storm
from tests.support import assert_same_values, dates, red_noise, rms

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside the range|scattered missing)")
RAIN = storm()
TRAIN, OBS = RAIN[:40], RAIN[40:56]


@cache
def model():
    return TRAIN.diffcast.fit()


def skill(fitted, record, train=40, lead=3):
    """The RMSE over that of persistence, and the spread over the RMSE."""
    made, truth = fitted.forecast(record[train:-lead], leads=[lead]), record.values[train + lead :]
    error = (made[record.name].values[:, 0] - truth)[4:]
    known = np.isfinite(error)
    persistence = np.nan_to_num(record.values[train:-lead] - truth)[4:]
    return rms(error[known]) / rms(persistence[known]), rms(made[f"{record.name}_std"].values[4:, 0][known]) / rms(
        error[known]
    )


def test_rain_is_carried_along_with_an_honest_spread():
    error, spread = skill(model(), RAIN)
    assert error < 0.5 and spread == pytest.approx(1, abs=0.25)
    assert model().summary().motion_weight.min() > 0.9 and "one climatology for all cells" in repr(model())
    flow = model().flow(OBS)
    assert (flow.rain_y.median(), flow.rain_x.median()) == pytest.approx((0.7, -1.2), abs=0.15)


def test_a_heavier_storm_from_another_side_is_followed():
    other = 3 * storm(velocity=(-1.5, 0.5), seed=1).assign_coords(time=RAIN.time + np.timedelta64(3, "D"))
    error, spread = skill(model(), other)
    assert error < 0.6 and spread == pytest.approx(1, abs=0.3)


def test_the_spread_follows_the_rain_and_a_dry_sky_stays_dry():
    made = model().forecast(OBS, leads=[2])
    assert made.rain_std.where(made.rain > 5).mean() > 5 * made.rain_std.where(made.rain < 0.1).mean()
    dry = model().forecast(0 * OBS, leads=[0, 1, 2], inits=OBS.time[-1:])
    assert dry.rain[0, 0].max() == 0 and dry.rain.median() < 0.1 and np.isfinite(dry.rain_std).all()
    np.testing.assert_allclose(model().forecast(OBS, leads=[0]).rain[:, 0], OBS, atol=1e-3)


def test_members_are_as_sharp_and_as_often_dry_as_rain_and_agree_with_the_other_products():
    members = model().ensemble(leads=range(1, 5), members=100, seed=0).rain[0]
    assert rms(members[-1].diff("x")) / rms(RAIN.diff("x")) == pytest.approx(1, abs=0.3)
    assert float((members[-1] < 0.1).mean()) == pytest.approx(float((RAIN[43] < 0.1).mean()), abs=0.1)
    chance = model().probability(leads=range(1, 5), above=1).rain[0]
    np.testing.assert_allclose((members > 1).mean("member"), chance, atol=0.011)
    np.testing.assert_allclose(model().terciles(leads=[1]).rain.sum("category"), 1, atol=1e-5)
    window = model().forecast(leads=[1], window=4)
    assert rms(members.mean("lead").std("member")) == pytest.approx(rms(window.rain_std), rel=0.2)


def test_saving_chunking_running_and_backtesting_give_the_same_forecast(tmp_path):
    asked = {"leads": [1, 5, 30]}
    expected = model().forecast(OBS, inits=OBS.time[-1:], **asked)
    model().save(tmp_path / "model.nc")
    running = xdiffcast.load(tmp_path / "model.nc").start(OBS[:-1]).update(OBS[-1])
    assert_same_values(running.forecast(**asked), expected)
    assert_same_values(model().forecast(OBS.chunk(time=3), inits=OBS.time[-1:], **asked).compute(), expected)
    assert_same_values(TRAIN.chunk(time=7).diffcast.fit().forecast(OBS, inits=OBS.time[-1:], **asked), expected, 0.05)
    past = model().backtest(RAIN[:44], start=RAIN.time.values[40]).forecast(leads=[1])
    assert_same_values(past.sel(init=OBS.time.values[:3]), model().forecast(OBS[:3], leads=[1]), 0.05)
    assert model().flow(OBS.chunk(time=5)).equals(model().flow(OBS))


def test_descending_and_transposed_axes_change_nothing():
    def turned(record):
        return record.isel(y=slice(None, None, -1)).transpose("x", "time", "y")

    fitted = turned(TRAIN).diffcast.fit()
    assert_same_values(model().forecast(leads=[2]), fitted.forecast(leads=[2]).sortby("y"))
    assert fitted.flow().rain_y.median() == pytest.approx(0.7, abs=0.1)


def test_a_mask_missing_frames_separate_storms_and_a_moved_schedule():
    second = storm(velocity=(-1, 0.5), seed=1).assign_coords(time=RAIN.time + np.timedelta64(1441, "m"))
    record = xr.concat([RAIN[:25], second], "time").where((RAIN.x - 20) ** 2 + (RAIN.y - 16) ** 2 < 400)
    record[[10, 70]] = np.nan
    record[75, 14:18, 20:24] = np.nan
    fitted = record[:55].diffcast.fit()
    error, spread = skill(fitted, record, 55)
    assert error < 0.65 and spread == pytest.approx(1, abs=0.35)
    made = fitted.forecast(record[55:], leads=[1, 2])
    assert (made.rain.notnull() == record[0].notnull()).all() and made.valid_time.diff("lead")[0] == pd.Timedelta(
        "5min"
    )


def test_variables_that_are_no_rain_are_carried_along_a_changing_flow_round_a_periodic_axis():
    turning = 1.5 * np.column_stack([np.sin(np.arange(70) / 12), np.cos(np.arange(70) / 12)])
    ds = xr.Dataset({name: on_grid(drifting(70, velocity=turning, seed=seed), "h") for seed, name in enumerate("ab")})
    ds = ds.assign_coords(x=("x", 9.0 * np.arange(40), {"units": "degrees_east"}))
    fitted = ds.isel(time=slice(45)).diffcast.fit(modes=4)
    made = fitted.forecast(ds.isel(time=slice(45, -2)), leads=[2])
    for name in "ab":
        errors = made[name].values[:, 0] - ds[name].values[47:]
        assert rms(errors) < 0.55 and rms(errors[..., [0, -1]]) < 0.65  # the best possible is 0.34, the mean's 1


def test_a_shared_stencil_learns_a_steady_drift_about_each_cells_own_mean_from_a_short_record():
    shore = np.arange(40) > 3
    field = on_grid(
        np.where(shore, drifting(90, velocity=(0, 0.3), memory=0.9) + np.arange(32)[:, None], np.nan), "D", "u"
    )
    fitted = field[:60].baseline.linear(modes=4)
    made = fitted.forecast(field[60:-3], leads=[3])
    assert fitted.summary().stencil_weight.min() > 0.9
    error = rms((made.u.values[:, 0] - field.values[63:])[..., shore])
    # The best possible is 0.68, and the mean of so short a record has an error of 0.55 itself.
    assert error < 0.86 and rms(made.u_std[..., shore]) == pytest.approx(error, rel=0.2)


def test_still_fields_and_stations_are_passed_over():
    monthly = on_grid(red_noise((60, 16, 16), 0.5) + np.arange(16), "MS", "v")
    for record in (monthly, monthly.stack(station=["y", "x"]).drop_vars(["station", "y", "x"])):
        fitted = record.diffcast.fit(modes=2)
        assert fitted.summary()[["motion_weight", "stencil_weight"]].to_dataarray().isnull().all()
        with pytest.raises(ValueError, match="no field that moves"):
            fitted.flow()


def test_a_downpour_where_there_were_only_traces_does_not_flood_the_neighbours():
    values = np.exp(1.5 * red_noise((300, 1), 0.7) + 0.3 * red_noise((300, 6), 0.5, 1)) * [1e-3, 1, 1, 1, 1, 1]
    rain = xr.DataArray(values, {"time": dates(300, "D")}, ["time", "cell"], "rain")
    fitted = rain[:-1].baseline.linear(transform="eof")
    rain[-1, 0] = 20
    made = fitted.forecast(rain[-1:], leads=[0, 1]).rain[0]
    assert "normal scores" in repr(fitted) and made[0, 0].item() == pytest.approx(20, rel=0.01)
    assert made[1].max() < 3 * values.max()


def test_an_expert_that_blows_up_is_bounded():
    class Explosive:
        memory = 1

        def fit(self, anomalies):
            return self

        def predict(self, history, leads):
            last = history[:, -1:]
            return np.where(np.abs(last) > 2.5, 1e9, 1 - 1.8 * np.abs(last + 0.1)) + 0.0 * leads

    values = np.zeros(400)
    for step, shock in enumerate(0.03 * np.random.default_rng(0).standard_normal(399)):
        values[step + 1] = np.clip(1 - 1.8 * abs(values[step]) + shock, -1, 1)
    record = xr.DataArray(values, {"time": np.arange(400)}, name="v")
    fitted = record[:-1].baseline.linear(experts=[Explosive()], limits=None)
    record[-1] = 3
    assert fitted.summary().expert_weight.min() > 0.1 and fitted.forecast(record[-1:], leads=[1]).v.item() < 12


def test_the_first_rain_after_a_dry_record_is_warned_of():
    fitted = (0 * TRAIN).diffcast.fit()
    with pytest.warns(xdiffcast.DataWarning, match="constant in training"):
        fitted.forecast(OBS, leads=[1])
