"""Wells: a memory of years, and readings that are rarer than the weather."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xdiffcast
from tests.archives import issued
from tests.support import assert_same_values, dates, red_noise, series
from xdiffcast.experts.response.slow import cut_off_means

RAIN = series(np.random.default_rng(0).exponential(2, 7000), dates(7000, "D")).v.rename("rain")


def well(memory):
    stored = lfilter([1 / memory], [1, 1 / memory - 1], RAIN - 2)
    return RAIN.copy(data=10 + stored / stored.std()).rename("v")


def errors(model, truth, leads):
    made = model.forecast(leads=range(1, leads), forcing=RAIN).isel(init=0)
    return made.v.values - truth.sel(time=made.valid_time.values).values, made.v_std.values


def test_cut_off_means_are_truncated_exponential_sums():
    values = red_noise(40)
    expected = sum(0.25 * 0.75**age * values[30 - age] for age in range(24))
    np.testing.assert_allclose(cut_off_means(values, np.array([1, 4]))[30], [values[30], expected], rtol=1e-5)


@cache
def weekly():
    return (well(400)[1000:5500:7] + 0.1 * red_noise(643, 0, 1)).baseline.linear(forcing=RAIN[:5500])


def test_a_weekly_well_is_forecast_years_ahead_from_daily_rain():
    missed, spread = errors(weekly(), well(400), 200)
    assert np.sqrt(np.mean(missed**2)) < 0.25
    assert np.mean(np.abs(missed) < 1.96 * spread) > 0.8 and spread.max() < 0.45


def test_the_spread_grows_past_the_leads_that_were_validated():
    spread = errors(weekly(), well(400), 214)[1]
    assert spread[-1] > 1.05 * spread[-53]


def test_a_well_that_overflows_is_learnt_by_the_kernel():
    truth = well(100).clip(max=10.3)
    fits = (fit(forcing=RAIN, limits=None) for fit in (truth[:5500:14].diffcast.fit, truth[:5500:14].baseline.linear))
    curved, straight = (np.sqrt(np.mean(errors(model, truth, 100)[0] ** 2)) for model in fits)
    assert curved < 0.7 * straight


def test_irregular_visits_are_forecast_at_their_usual_interval(tmp_path):
    days = np.cumsum(np.random.default_rng(1).integers(9, 20, 480))
    train, later = well(100)[days[:380]], well(100)[days[380:]]
    train.baseline.linear(forcing=RAIN).save(tmp_path / "well.nc")
    model = xdiffcast.load(tmp_path / "well.nc")
    assert np.sqrt(np.mean(errors(model, well(100), 90)[0] ** 2)) < 0.35
    hindcast = model.forecast(later[:60], leads=[2], forcing=RAIN)
    assert hindcast.lead == 28 and np.isin(hindcast.init, later.time).all()
    assert hindcast.diffcast.verify(later).v_rmse < 0.55
    with pytest.raises(ValueError, match="irregularly"):
        train.baseline.linear()


def test_the_forcing_must_keep_its_spacing_and_may_be_a_daily_archive():
    with pytest.raises(ValueError, match="7 values in each step"):
        weekly().forecast(leads=2, forcing=RAIN[1000::7])
    found = weekly().forecast(leads=2, forcing=issued(RAIN, range(1, 15))[5490:5500])
    assert_same_values(found, weekly().forecast(leads=2, forcing=RAIN), 1e-4)


def test_a_forecast_does_not_depend_on_the_other_inits_or_on_chunks():
    obs = well(400)[5501:6900:7]
    every = weekly().forecast(obs, leads=3, forcing=RAIN)
    last = weekly().forecast(obs.chunk(time=50), leads=3, inits=obs.time[-1], forcing=RAIN.chunk(time=1000))
    assert_same_values(last, every.isel(init=[-1]), 1e-4)


def test_monthly_means_take_the_days_of_their_own_month():
    months = RAIN.resample(time="MS").mean()[:229].rename("v") + 0.02 * red_noise(229)
    found = months[:200].baseline.linear(forcing=RAIN, limits=None).forecast(leads=range(1, 20), forcing=RAIN)
    assert abs(found.v[0] - xr.DataArray(months[200:219].values, dims="lead")).max() < 0.2
