"""Anyone's hindcasts, scored fairly: against climpred, xskillscore, plain sums and white noise."""

import os
from datetime import timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
import xskillscore

import xdiffcast
from tests.support import assert_same_values, dates, red_noise

GRID = {"lat": [0.0, 2.0, 4.0], "lon": [10.0, 12.0, 14.0, 16.0]}
TRUTH = xr.DataArray(18 + red_noise((360, 3, 4), 0.8), {"time": dates(360), **GRID}, name="v")


def hindcasts(error=0.5, members=5, bias=0.0, seed=1):
    """In climpred's layout, where lead 0 is the month of the start. They start in the last twenty years."""
    values = xr.concat([TRUTH.shift(time=-lead) for lead in range(3)], "lead").rename(time="init")[:, 121:-3]
    noise = np.random.default_rng(seed).standard_normal((members + 1, *values.shape))
    found = values + bias + error * xr.DataArray(noise[:1] + noise[1:], dims=["member", *values.dims])
    return found.assign_coords(lead=("lead", [0, 1, 2], {"units": "months"})).rename("v")


def observed_at(archive):
    return xr.concat([TRUTH.shift(time=-lead) for lead in range(3)], "lead").rename(time="init").sel(init=archive.init)


@pytest.fixture(scope="module")
def ours():
    return TRUTH[:120].baseline.msm().forecast(TRUTH[120:], leads=[1, 2, 3, 4])


LAYOUTS = {
    "climpred": lambda a: a,
    "copernicus": lambda a: a.rename(
        init="forecast_reference_time", member="number", lead="forecastMonth"
    ).assign_coords(forecastMonth=[1, 2, 3]),
    "iri": lambda a: a.rename(init="S", member="M", lead="L").assign_coords(
        L=("L", [0.5, 1.5, 2.5], {"units": "months"})
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_archive_is_scored_as_xskillscore_scores_it(layout):
    archive = hindcasts()
    scores, truth = LAYOUTS[layout](archive).diffcast.verify(TRUTH, dim="init"), observed_at(archive)
    assert (
        scores.lead.values.tolist() == {"climpred": [0, 1, 2], "copernicus": [1, 2, 3], "iri": [0.5, 1.5, 2.5]}[layout]
    )
    assert LAYOUTS[layout](archive.isel(init=slice(0, None, 12))).diffcast.verify(TRUTH, by="month").month == [2]
    np.testing.assert_allclose(scores.v_rmse, xskillscore.rmse(archive.mean("member"), truth, "init"))
    np.testing.assert_allclose(scores.v_crps, xskillscore.crps_ensemble(truth, archive, dim="init"))
    ranks = LAYOUTS[layout](archive).diffcast.reliability(TRUTH).v_frequency
    np.testing.assert_allclose(ranks, 1 / 6, atol=0.04)


def test_each_system_of_an_archive_is_scored_apart():
    both = xr.concat([hindcasts(0.2), hindcasts(0.8)], xr.DataArray(["a", "b"], dims="model"))
    assert_same_values(both.diffcast.verify(TRUTH).sel(model="b", drop=True), hindcasts(0.8).diffcast.verify(TRUTH))


@pytest.mark.parametrize("spacing", [0.5, 5.0])
def test_another_grid_is_brought_to_the_truths(spacing):
    def plane(lat, lon):
        values = (
            TRUTH[:, 0, 0].reset_coords(drop=True) + xr.DataArray(lat, {"lat": lat}) - xr.DataArray(lon, {"lon": lon})
        )
        return values.rename("v")

    theirs = plane(np.arange(-3.25, 9, spacing), np.arange(5.25, 22, spacing))
    archive = theirs.rename(time="init").expand_dims(lead=[0]).assign_coords(lead=("lead", [0], {"units": "months"}))
    scores = archive.diffcast.verify(plane(*GRID.values()), dim="init")
    assert scores.v_rmse.shape == (1, 3, 4) and scores.v_rmse.max() < 0.02


def test_the_bias_is_that_of_the_same_month_in_other_years():
    archive = hindcasts(members=1).squeeze("member")
    archive = archive + archive.init.dt.month.rename("v") * (1 + archive.lead.rename("v")) - 18
    errors = archive - observed_at(archive)
    left = errors.groupby("init.month").map(lambda e: e - (e.sum("init") - e) / (e.sizes["init"] - 1))
    np.testing.assert_allclose(
        archive.diffcast.verify(TRUTH, dim="init", debias=True).v_rmse, np.sqrt((left**2).mean("init"))
    )
    with pytest.raises(ValueError, match="at least two years"):
        archive.isel(init=slice(10)).diffcast.verify(TRUTH, debias=True)


@pytest.mark.parametrize("by", ["season", "year", "valid_month", "valid_season"])
def test_scores_by_a_part_of_the_calendar(ours, by):
    squares = (ours.v - TRUTH.reindex(time=dates(364)).sel(time=ours.valid_time))[:, 2] ** 2
    key = getattr(squares["valid_time" if "valid" in by else "init"].dt, by.removeprefix("valid_")).rename(by)
    scores = ours.diffcast.verify(TRUTH, dim="init", by=by, reference=ours).isel(lead=2)
    assert scores[by].size >= 4
    expected = np.sqrt(squares.groupby(key).mean()).reindex({by: scores[by].values})
    np.testing.assert_allclose(scores.v_rmse, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_reference_of_anomalies_is_refused_until_it_is_debiased(ours, lazy):
    anomalies, truth = hindcasts(bias=-18), TRUTH.chunk() if lazy else TRUTH
    with pytest.raises(ValueError, match="debias=True"):
        ours.diffcast.verify(truth, reference=anomalies).compute()
    scores = ours.diffcast.verify(truth, reference=anomalies, debias=True).compute()
    assert_same_values(scores, ours.diffcast.verify(TRUTH, reference=hindcasts(), debias=True))
    assert scores.v_rmse_skill_high[:3].max() < 0


def test_an_ensemble_does_not_lose_for_being_small():
    scores = hindcasts(members=30).diffcast.verify(TRUTH, reference=hindcasts(members=2, seed=2))
    assert scores.v_rmse_skill.min() > 0.1 and abs(scores.v_crps_skill).max() < 0.07
    assert "v_crps_skill" not in hindcasts().diffcast.verify(TRUTH, reference=hindcasts().mean("member"))


def test_members_as_the_reference_of_terciles_get_the_fair_rps():
    terciles = TRUTH[:120].baseline.msm().terciles(TRUTH[120:-4], leads=[1])
    archive = hindcasts().isel(lead=0, drop=True)
    edges = terciles.v_edges.isel(lead=0, drop=True).assign_coords(init=archive.init).rename(edge="category_edge")
    truth = TRUTH.rename(time="init").sel(init=archive.init)
    theirs = xskillscore.rps(
        truth, archive, edges.drop_vars(["valid_time", "category_edge"], errors="ignore"), "init", fair=True
    )
    scores = terciles.diffcast.verify(TRUTH, dim="init", reference=hindcasts()).isel(lead=0)
    np.testing.assert_allclose(scores.v_rps / (1 - scores.v_rps_skill), theirs)


def test_white_noise_is_significant_no_more_often_than_the_rate_and_real_skill_is_found():
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        truth = xr.DataArray(rng.standard_normal((101, 60)), {"time": np.arange(101)}, ("time", "x"), name="v")
        coords = {"init": np.arange(100), "lead": [1], "valid_time": (("init", "lead"), np.arange(1, 101)[:, None])}
        a, b = (xr.DataArray(rng.standard_normal((100, 1, 60)), coords, ("init", "lead", "x"), name="v") for _ in "ab")
        found.append(a.diffcast.verify(truth, dim="init", reference=b).v_rmse_skill_significant.any())
    assert np.mean(found) <= 0.1
    a[:, 0, :30] = 0.8 * truth.values[1:, :30]
    holds = a.diffcast.verify(truth, dim="init", reference=b).v_rmse_skill_significant[0]
    assert holds[:30].all() and holds[30:].sum() <= 4


def test_systems_are_compared_on_the_cases_that_all_have(ours):
    theirs = hindcasts(bias=-18).isel(init=slice(60, None))
    systems = {"$ours": ours, "theirs": theirs, "their mean": theirs.mean("member")}
    scores = xdiffcast.compare(systems, TRUTH, debias=True)
    shared = ours.isel(init=slice(60, -4), lead=slice(3))
    np.testing.assert_allclose(scores.v_rmse[0], shared.diffcast.verify(TRUTH, debias=True).v_rmse)
    np.testing.assert_allclose(scores.v_crps[1], theirs.diffcast.verify(TRUTH, debias=True, fair=True).v_crps)
    assert scores.v_crps[2].isnull().all() and (scores.v_rmse_skill_low[1:, 1:] > 0).all()
    texts = [text.get_text() for text in xdiffcast.plot.scorecard(scores).axes[0].texts]
    plt.close("all")
    assert ["▲" in text for text in texts] == (scores.v_rmse_skill_low > 0).values.ravel().tolist()
    with pytest.raises(ValueError, match="debias=True"):
        xdiffcast.compare(systems, TRUTH, reference="theirs")


@pytest.mark.skipif("XDIFFCAST_TEST_DATA" not in os.environ, reason="needs the real records")
def test_real_decadal_hindcasts_are_scored_as_by_plain_sums_and_xskillscore():
    ds = xr.load_dataset(Path(os.environ["XDIFFCAST_TEST_DATA"]) / "dple_global_sst.nc", decode_timedelta=False)
    scores = ds.hindcast.diffcast.verify(ds.sst, debias=True)
    for lead in (1, 5, 10):
        members = ds.hindcast.sel(lead=lead).assign_coords(init=ds.init + lead).rename(init="time").astype(float)
        members, truth = xr.align(members, ds.sst.astype(float))
        errors = members.mean("member") - truth
        members = members - (errors.sum() - errors) / (errors.size - 1)
        assert scores.hindcast_crps.sel(lead=lead).item() == pytest.approx(
            xskillscore.crps_ensemble(truth, members).item(), rel=1e-3
        )


def test_durations_stand_for_steps():
    daily = xr.DataArray(red_noise(400, 0.9), {"time": dates(400, "D")}, name="v")
    model = daily.baseline.lim(horizon=np.timedelta64(2, "W"))
    assert_same_values(
        model.forecast(leads=["15D"], window="2W"), daily.baseline.lim(horizon=14).forecast(leads=[15], window=14)
    )
    assert model.forecast(leads=timedelta(hours=72)).lead.values.tolist() == [0, 1, 2, 3]
    assert "2 fits" in repr(model.backtest(daily, start=daily.time[300], every="50D"))
    monthly = TRUTH.baseline.msm()
    assert monthly.forecast(leads=["3M", "1 year"]).lead.values.tolist() == [3, 12]
    for one, leads in ((model, "36h"), (model, "3M"), (model, "3"), (monthly, "30D")):
        with pytest.raises(ValueError, match="no whole number of steps"):
            one.forecast(leads=leads)
