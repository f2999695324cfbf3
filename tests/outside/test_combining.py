"""Joining a forecast with other systems'."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

from tests.support import dates, red_noise, series, split

TRUTH = series(red_noise(1100, 0.8), dates(1100, start="1930-01-01"))


@cache
def ours():
    train, obs = split(TRUTH, 500)
    return train.baseline.linear().forecast(obs.isel(time=slice(590)), leads=[1, 3])


def system(error, bias=0.0, seed=0):
    happened = TRUTH.v.sel(time=ours().valid_time).reset_coords(drop=True)
    return happened + bias + error * np.random.default_rng(seed).standard_normal(happened.shape)


def late_scores(forecast):
    return forecast.isel(init=slice(200, None)).diffcast.verify(TRUTH)


@pytest.mark.parametrize("error", [0.2, 0.7, 5.0])
def test_it_comes_near_the_best_weighting_with_an_honest_spread(error):
    scores, alone = late_scores(ours().diffcast.combine(system(error, bias=1.5), TRUTH)), late_scores(ours())
    np.testing.assert_allclose(scores.v_rmse, (alone.v_rmse**-2 + error**-2) ** -0.5, rtol=0.12)
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.35)


def test_it_starts_from_equal_weights_and_keeps_ours_where_nothing_was_issued():
    others = xr.concat([system(0.5), system(0.5, seed=1).expand_dims(member=3)], "model")
    others[{"init": 7}] = np.nan
    combined = ours().diffcast.combine(others.isel(init=slice(300)), TRUTH)
    np.testing.assert_allclose(combined.v[0], (ours().v[0] + others.mean(["model", "member"])[0]) / 2)
    xr.testing.assert_allclose(combined.isel(init=[7, 400]), ours().isel(init=[7, 400]))


def test_only_what_was_verified_by_an_init_counts():
    changed = TRUTH.where(TRUTH.time <= ours().init[100].values, 9.0)
    before, after = (ours().diffcast.combine(system(0.5), truth) for truth in (TRUTH, changed))
    xr.testing.assert_equal(before.isel(init=slice(101)), after.isel(init=slice(101)))
    assert (before.v[101] != after.v[101]).all()


def test_other_labels_are_refused():
    with pytest.raises(ValueError, match="none of the forecast's lead labels"):
        ours().diffcast.combine(system(0.5).assign_coords(lead=[30, 90]), TRUTH)


@pytest.mark.parametrize("of", ["init", "valid_time"])
def test_a_bias_that_changes_with_the_season_is_learnt(of):
    bias = 1.5 * np.sin(2 * np.pi * ours()[of].dt.month / 12).reset_coords(drop=True)
    plain, biased = (late_scores(ours().diffcast.combine(system(0.3, one), TRUTH)).v_rmse for one in (0, bias))
    assert (biased < 1.15 * plain).all()  # left in, it would double the error


def test_useless_systems_do_not_spoil_a_good_one():
    alone, among = (
        late_scores(ours().diffcast.combine([system(0.3), *(system(1.5, seed=k) for k in range(1, count))], TRUTH))
        for count in (1, 5)
    )
    assert (among.v_rmse < 1.05 * alone.v_rmse).all()


def test_a_system_whose_anomalies_are_too_large_is_damped():
    scores, alone = late_scores(ours().diffcast.combine(2 * system(0.3), TRUTH)), late_scores(ours())
    assert (scores.v_rmse < 1.3 * (alone.v_rmse**-2 + 0.3**-2) ** -0.5).all()
