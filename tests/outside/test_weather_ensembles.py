"""A forcing with members, or as an archive."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import xdiffcast
from tests.archives import issued
from tests.support import assert_same_values, dates, nothing_computed, red_noise, series
from xdiffcast.stats.distributions import Mixture, Skewed

WEATHER = series(red_noise(900, 0), dates(900, "D")).v.rename("w")
LEVEL = (WEATHER + 0.5 * WEATHER.shift(time=1, fill_value=0) + 0.2 * red_noise(900, 0, 1)).rename("v")
TRAIN, OBS = LEVEL[:600], LEVEL[600:890]
MEMBERS = WEATHER[600:605] + xr.DataArray(red_noise((5, 6), 0, 2), dims=("time", "number"), name="w")


@cache
def model(limited=False):
    return (TRAIN.clip(0) if limited else TRAIN).baseline.linear(forcing=WEATHER[:600])


def test_a_mixtures_quantiles_are_those_of_its_sample():
    means, deviations = np.array([-2.0, 0.0, 5.0]), np.array([1.0, 0.3, 2.0])
    mixture = Mixture([Skewed(np.array([m]), np.array([d])) for m, d in zip(means, deviations)])
    sample = norm.rvs(means, deviations, (200_000, 3), random_state=0)
    for level in (0.05, 0.5, 0.8):
        assert mixture.quantile(level) == pytest.approx(np.quantile(sample, level), abs=0.02)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("window", [1, 2])
def test_every_product_is_the_mixture_of_those_of_the_members(limited, window):
    asked, fitted = {"leads": [1, 3], "window": window}, model(limited)

    def by_member(call, **more):
        return xr.concat(
            [call(forcing=one, **asked, **more) for one in MEMBERS.T.drop_vars("number", errors="ignore")], "k"
        )

    each, found = by_member(fitted.forecast), fitted.forecast(forcing=MEMBERS, **asked)
    np.testing.assert_allclose(found.v, each.v.mean("k"), atol=1e-4)
    np.testing.assert_allclose(found.v_std**2, (each.v_std**2).mean("k") + each.v.var("k"), rtol=1e-3)
    for call, more in ((fitted.probability, {"above": 0.5}), (fitted.terciles, {})):
        np.testing.assert_allclose(
            call(forcing=MEMBERS, **asked, **more).v, by_member(call, **more).v.mean("k"), atol=1e-4
        )
    upper = fitted.quantiles(q=0.8, forcing=MEMBERS, **asked).v.squeeze("quantile", drop=True)
    np.testing.assert_allclose(by_member(fitted.probability, below=upper).v.mean("k"), 0.8, atol=2e-3)
    paths = fitted.ensemble(members=1200, seed=0, forcing=MEMBERS, **asked).v
    np.testing.assert_allclose((paths <= upper).mean("member"), 0.8, atol=0.04)
    np.testing.assert_allclose(paths[..., 2::6].mean("member"), each.v[2], atol=0.08)


def reliable():
    """An ensemble that sees the weather through noise of variance 1, and says so."""
    centre = issued(WEATHER, [1, 2, 3], 1.0, 3) / 2
    return centre + xr.DataArray(0.5**0.5 * red_noise((20, 900, 3), 0, 4), dims=("member", "init", "lead"), name="w")


def test_a_hindcast_from_an_archive_has_the_error_and_the_spread_of_the_weather_forecast():
    scores = model().forecast(OBS, leads=[1, 3], forcing=[WEATHER, reliable()]).diffcast.verify(LEVEL)
    expected = np.sqrt([0.5 + 0.04, 1.25 * 0.5 + 0.04])
    np.testing.assert_allclose([scores.v_rmse, scores.v_spread], [expected] * 2, rtol=0.12)


def test_lazy_running_and_backtested_forecasts_take_an_archive():
    forcing = [WEATHER, reliable()[:, :, :3]]
    expected = model().forecast(OBS[:9], leads=3, forcing=forcing)
    with nothing_computed():
        lazy = model().forecast(OBS[:9].chunk(time=4), leads=3, forcing=forcing)
    assert_same_values(lazy, expected, 1e-5)
    running = model().start(forcing=forcing[1]).update(OBS[:9], forcing=WEATHER[600:609])
    assert_same_values(running.forecast(leads=3), expected.isel(init=[-1]), 1e-5)
    past = model().backtest(LEVEL[:620], start=OBS.time[0].values, forcing=[WEATHER, forcing[1][:609]])
    assert_same_values(past.forecast(leads=3), expected, 1e-4)
    with pytest.raises(ValueError, match="what was observed too"):
        model().backtest(LEVEL, folds=2, forcing=forcing[1])


def test_what_came_to_pass_does_not_stand_in_for_an_issue():
    sparse = issued(WEATHER, [1])[::2]
    with pytest.warns(xdiffcast.DataWarning, match="is missing for"):
        found = model().forecast(OBS, leads=[1], forcing=[WEATHER, sparse]).isel(init=slice(1, None, 2))
    scores = found.diffcast.verify(LEVEL)
    assert scores.v_rmse > 0.8 and scores.v_spread > 0.8
    with pytest.raises(ValueError, match="ends too soon"):
        model().forecast(OBS, leads=[2], forcing=[WEATHER, sparse])


def test_an_issue_with_fewer_members_borrows_none_from_an_older_one():
    archive = reliable()[600:602, :, :4]
    padded = archive.where((archive.init < archive.init[1]) | (xr.DataArray(np.arange(4), dims="member") < 2))
    found, expected = (model().forecast(OBS[:2], leads=2, forcing=[WEATHER, a]) for a in (padded, archive[..., :2]))
    assert_same_values(found.isel(init=1), expected.isel(init=1), 1e-5)
