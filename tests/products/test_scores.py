"""The scores of each product, against xskillscore and closed forms."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.stats import mannwhitneyu

from tests.support import dates, red_noise, split

xs = pytest.importorskip("xskillscore")
RECORD = xr.Dataset({"v": (("time", "x"), red_noise((600, 5), 0.7))}, {"time": dates(600)})
TRAIN, OBS = split(RECORD, 360)
ASKED = dict(leads=[1], inits=OBS.time[:-6])


@cache
def model():
    return TRAIN.baseline.msm()


def truth_for(result, record=RECORD):
    return record.v.sel(time=result.valid_time).drop_vars("time")


def test_brier_and_roc_area():
    result = model().probability(OBS, above=0.5, **ASKED)
    scores, happened = result.diffcast.verify(RECORD), truth_for(result) > 0.5
    np.testing.assert_allclose(scores.v_brier, xs.brier_score(happened, result.v, dim=["init", "x"]), rtol=1e-5)
    chances, happened = result.v.values.ravel(), happened.transpose(*result.v.dims).values.ravel()
    area = mannwhitneyu(chances[happened], chances[~happened]).statistic / (happened.sum() * (~happened).sum())
    assert scores.v_roc_area.item() == pytest.approx(area, abs=1e-5)


def test_ranked_probability_score_of_window_means():
    result = model().terciles(OBS, window=3, **ASKED)
    truth = truth_for(result, RECORD.rolling(time=3).mean().shift(time=-2))
    outcome = ((truth > result.v_edges).sum("edge") == xr.DataArray([0, 1, 2], [result.category])).astype(float)
    own, usual = (
        xs.rps(outcome, chances, None, dim=["init", "x"], input_distributions="p")
        for chances in (result.v.astype(float), result.v_no_skill.astype(float))
    )
    scores = result.diffcast.verify(RECORD)
    np.testing.assert_allclose(scores.v_rps, own, rtol=1e-5)
    np.testing.assert_allclose(scores.v_rpss, 1 - own / usual, rtol=1e-4)


def test_pinball_losses_add_up_to_the_crps():
    levels = (np.arange(200) + 0.5) / 200
    result = model().quantiles(OBS, q=levels, **ASKED)
    scores = result.diffcast.verify(RECORD)
    crps = xs.crps_ensemble(truth_for(result), result.v, member_dim="quantile", dim=["init", "x"])
    np.testing.assert_allclose(2 * scores.v_pinball.mean("quantile"), crps, rtol=1e-4)
    np.testing.assert_allclose(scores.v_coverage.squeeze(), levels, atol=0.06)


def test_the_fair_crps_of_few_members_is_that_of_their_distribution():
    moments = model().forecast(OBS, **ASKED)
    draws = xr.DataArray(np.random.default_rng(0).standard_normal((234, 5, 3)), dims=["init", "x", "member"])
    members, truth = (moments.v + moments.v_std * draws).to_dataset(name="v"), truth_for(moments)
    pairs = abs(members.v - members.v.rename(member="other")).sum(["member", "other"]) / 12
    fair = members.diffcast.verify(RECORD, fair=True).v_crps.item()
    assert fair == pytest.approx((abs(members.v - truth).mean("member") - pairs).mean().item(), rel=1e-5)
    assert fair == pytest.approx(xs.crps_gaussian(truth, moments.v, moments.v_std).item(), rel=0.06)
    assert members.diffcast.verify(RECORD).v_crps.item() > 1.2 * fair


def test_scores_by_month_are_those_of_each_month_s_inits():
    result = model().terciles(OBS, **ASKED)
    march = result.sel(init=result.init.dt.month == 3).diffcast.verify(RECORD)
    xr.testing.assert_allclose(result.diffcast.verify(RECORD, by="month").sel(month=3, drop=True), march)


def test_skill_against_a_reference_has_an_interval_that_covers_the_truth():
    covered, ideal = 0, model().forecast(OBS, **ASKED)
    for seed in range(40):
        record = RECORD.copy(data={"v": red_noise((600, 5), 0.7, seed)})
        ideal.v[:] = 0.7 * record.v.values[360:-6, None]
        scores = ideal.diffcast.verify(record, reference=ideal * 0).squeeze()
        truth = truth_for(ideal, record)
        assert scores.v_rmse_skill.item() == pytest.approx(
            1 - (xs.rmse(ideal.v, truth) / xs.rmse(0 * truth, truth)).item(), rel=1e-4
        )
        covered += bool(scores.v_rmse_skill_low < 1 - np.sqrt(0.51) < scores.v_rmse_skill_high)
        assert scores.v_rmse_skill_high - scores.v_rmse_skill_low < 0.2
    assert covered >= 36


def test_reliability_and_ranks():
    result = model().probability(OBS, above=0, **ASKED)
    table = result.diffcast.reliability(RECORD, bins=5).squeeze()
    expected = xs.reliability(truth_for(result) > 0, result.v, probability_bin_edges=np.linspace(0, 1, 6))
    np.testing.assert_allclose(table.v_frequency, expected, rtol=1e-5)
    np.testing.assert_array_equal(table.v_count, expected.samples)
    members = model().ensemble(OBS, members=6, seed=0, **ASKED)
    np.testing.assert_allclose(
        members.diffcast.reliability(RECORD).v_count.squeeze(), xs.rank_histogram(truth_for(members), members.v)
    )


def test_lazy_results_give_the_same_scores():
    result = model().terciles(OBS, **ASKED)
    for call in ("verify", "reliability"):
        lazy = getattr(result.chunk(init=50).diffcast, call)(RECORD.chunk(time=100))
        xr.testing.assert_allclose(lazy.compute(), getattr(result.diffcast, call)(RECORD))
