"""explain, analogues and refit, on made-up records whose driver and whose twin are known."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.formats.samples import open_sample
from tests.support import dates, field, red_noise, series


@cache
def driven():
    """Rain follows the west of an ocean, two steps later. One index repeats that, and another knows nothing."""
    steps, rng = 500, np.random.default_rng(0)
    west, east, idle = red_noise((steps, 3), 0.0).T
    lon = np.arange(10.0, 90, 10)
    values = np.where(lon < 45, west[:, None], east[:, None])[:, None] + 0.2 * rng.standard_normal((steps, 3, 8))
    ocean = xr.DataArray(values, {"time": dates(steps), "lat": [0.0, 5, 10], "lon": lon}, name="sst")
    twin, idle = (series(v, ocean.time).v.rename(n) for n, v in {"twin": west, "idle": idle}.items())
    record = series(-np.roll(west, 2) + 0.5 * rng.standard_normal(steps), ocean.time.values)
    return record, [ocean, twin, idle], record.baseline.linear(predictors=[ocean, twin, idle])


def test_the_driver_its_lead_and_its_place_are_found():
    found = driven()[2].explain(leads=4)
    best = 1 - 0.5 / np.hypot(1, 0.5)
    assert found.lead.values.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(found.v_skill[1:], [best, 0, 0], atol=0.06)
    at_two = found.sel(lead=2)
    np.testing.assert_allclose(at_two.v_input_gain_alone.sel(input=["sst", "twin", "idle"]), [best, best, 0], atol=0.08)
    assert abs(at_two.v_input_gain_last).max() < 0.1
    for gains in (at_two.v_expert_gain_alone, at_two.v_expert_gain_last):
        assert gains.idxmax() == "regression on the inputs" and gains.max() == pytest.approx(best, abs=0.06)
        assert abs(gains.sel(expert="modes")) < 0.03


def test_a_predictor_s_pattern_is_where_it_acts():
    record, (ocean, *_), _ = driven()
    other = ocean.isel(lon=[6, 7]).rename("other")
    found = record.baseline.linear(predictors=[ocean, other]).explain(leads=[2]).squeeze()
    np.testing.assert_allclose(found.v_pattern_sst.mean("lat"), [-1] * 4 + [0] * 4, atol=0.2)
    assert found.v_pattern_other.sizes == {"lat_other": 3, "lon_other": 2}


def test_the_skill_of_red_noise_is_its_closed_form_and_is_saved(tmp_path):
    model = series(red_noise(3000, 0.8)).baseline.linear()
    found = model.explain(leads=[1, 3, 10**4])
    np.testing.assert_allclose(found.v_skill, [*(1 - np.sqrt(1 - 0.8 ** np.array([2, 6]))), np.nan], atol=0.03)
    # The modes and the local regression know the same.
    assert found.v_expert_gain_alone[0, :2].min() > 0.35 and abs(found.v_expert_gain_last[0]).max() < 0.01
    model.save(tmp_path / "model.nc")
    xr.testing.assert_identical(xdiffcast.load(tmp_path / "model.nc").explain(), model.explain())
    with pytest.raises(ValueError, match="refit"):
        open_sample(2, "auto").explain()


@pytest.mark.parametrize(
    "fit", [lambda ds: ds.diffcast.fit(method="landmark"), lambda ds: ds.baseline.linear(drift=False)]
)
def test_a_twin_is_the_first_analogue(fit):
    record = field(300)
    record.v[-12:] = record.v[96:108].values + 0.02 * red_noise((12, 4, 5), 0, seed=5)
    model = fit(record.isel(time=slice(270)))
    for obs in (record, record.chunk(time=100)):
        found = model.analogues(obs, n=4, leads=3)
        assert found.date[0] == record.time[107] and found.init == record.time[-1]
    assert found.weight.sum() == pytest.approx(1) and (found.weight.diff("analogue") <= 0).all()
    assert np.diff(np.sort(found.date)).min() > np.timedelta64(150, "D")
    np.testing.assert_allclose(found.v[0], record.v[107:111])


def test_analogues_keep_to_the_season_and_show_the_target():
    record = field(360)
    record["v"] = record.v + 5 * np.cos(np.pi * record.time.dt.month / 6)
    model = record.baseline.linear()
    found = model.analogues(n=6, season="MAM", anomaly=True)
    assert set(found.date.dt.month.values) <= {11, 12, 1} and len(set(found.valid_time.values.ravel())) == 6
    springs = record.v.resample(time="QS-DEC").mean()[1::4]
    np.testing.assert_allclose(found.v, (springs - springs.mean("time")).sel(time=found.valid_time), atol=1e-9)
    with pytest.raises(ValueError, match="no whole state from before"):
        model.analogues(record, init=record.time[5])
    with pytest.raises(ValueError, match="record="):
        open_sample(1, "auto").analogues()


def test_refit_is_the_same_fit_of_a_longer_record():
    record, (_, twin, idle), _ = driven()
    whole = record.assign(twin=twin, unwanted=idle)
    options = dict(predictors=["twin", idle], drift=False, seasonal=False)
    model = whole[["v", "twin"]].isel(time=slice(100)).baseline.linear(**options)
    expected = whole.isel(time=slice(150)).baseline.linear(variables="v", **options).forecast(leads=2)
    xr.testing.assert_identical(model.refit(whole.isel(time=slice(150)), predictors=idle).forecast(leads=2), expected)
    with pytest.raises(ValueError, match="'idle', and must learn it again"):
        model.refit(whole)


def test_the_examples_are_real_records():
    sst, wind = xdiffcast.example("sst").sst, xdiffcast.example("wind")
    nino = sst.sel(lat=slice(-5, 5), lon=slice(190, 240)).mean(["lat", "lon"])
    assert nino.idxmax().dt.year == 2015 and wind.u.sel(lat=0, lon=220).mean() < -3
    with pytest.raises(ValueError, match="choose from 'sst', 'wind'"):
        xdiffcast.example("rain")
