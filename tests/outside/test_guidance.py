"""Learning from other systems' hindcasts."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.archives import issued, summers
from tests.support import assert_same_values, dates, nothing_computed, red_noise, series
from xdiffcast.experts.guidance.canonical import canonical_regression

TRUTH = series(red_noise(700, 0.5), dates(700, start="1950-01-01")).v
TRAIN, OBS = TRUTH[:400], TRUTH[400:690]
# With an error of 0.5 beside a memory of 0.5, the least error at lead 1 is this.
BEST = (1 / 0.75 + 1 / 0.25) ** -0.5


def system(error=0.5, seed=0):
    """In other units, with a bias that depends on the season and the lead."""
    archive = issued(TRUTH, range(3), error, seed)
    return 30 * archive + 500 + 60 * np.sin(archive.init.dt.month + archive.lead)


def scores(guidance, model=None):
    model = model or TRAIN.baseline.linear(guidance=guidance)
    return model.forecast(OBS, leads=[1, 3, 5], guidance=guidance).diffcast.verify(TRUTH)


@cache
def fitted():
    return TRAIN.baseline.linear(guidance=system())


def test_it_comes_near_the_best_forecast_and_does_without_beyond_its_leads():
    found = scores(system(), fitted())
    np.testing.assert_allclose(found.v_rmse, [BEST, 5**-0.5, 1], rtol=0.12)
    np.testing.assert_allclose(found.v_spread, found.v_rmse, rtol=0.15)
    assert "regression on the guidance" in repr(fitted())


def test_useless_systems_do_no_harm():
    useless = [system(0, 0).copy(data=red_noise((700, 3), 0.5, seed)) for seed in (1, 2)]
    assert scores(xr.concat([system(), *useless], "model")).v_rmse[0] < 1.12 * BEST
    assert scores(useless[0]).v_rmse[0] < 1.05 * 0.75**0.5


def test_systems_may_start_late_drop_out_and_lack_leads():
    early, late = system(1.0, 1), system(0.3, 2)
    both = xr.concat([early, late.where((late.init.dt.year > 1965) & (late.lead < 2))], "model")
    model = TRAIN.baseline.linear(guidance=(both := both.assign_coords(model=["early", "late"])))
    for given, error in ((both, 0.3), (both.sel(model="early"), 1.0), (both.isel(model=[1, 0]), 0.3)):
        found = scores(given, model)
        assert found.v_rmse[0] == pytest.approx((1 / 0.75 + error**-2) ** -0.5, rel=0.2)
        assert found.v_spread[0] == pytest.approx(found.v_rmse[0].item(), rel=0.2)


def test_a_system_that_covers_only_the_warm_years_is_not_too_cold():
    warming = (TRUTH + 2.0 * (TRUTH.time.dt.year > 1969)).rename("v")
    archive = issued(warming, range(2), 0.3).sel(init=slice("1970", None))
    model = warming[:400].baseline.linear(guidance=archive, drift=False)
    errors = model.forecast(warming[400:690], leads=[1], guidance=archive).v.values.ravel() - warming.values[401:691]
    assert abs(errors.mean()) < 0.1


def test_without_an_issue_it_warns_and_widens():
    model = TRAIN.baseline.linear(guidance=system()[:390])
    with pytest.warns(xdiffcast.DataWarning, match="has no issue for"):
        found = scores(None, model)
    np.testing.assert_allclose([found.v_rmse[0], found.v_spread[0]], 0.75**0.5, rtol=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda a: a / 1000, "Check its units"), (lambda a: a.expand_dims(model=["x", "y"]), "holds")],
)
def test_other_guidance_than_was_learnt_is_complained_of(change, message):
    with pytest.raises((ValueError, xdiffcast.DataWarning), match=message):
        fitted().forecast(OBS, leads=1, guidance=change(system()))
    with pytest.raises(ValueError, match="fit it with guidance="):
        TRAIN.baseline.persistence().forecast(leads=1, guidance=system())


@pytest.mark.parametrize("guidance", ["v", ["v"], {"v": TRUTH}, np.zeros(3)])
def test_guidance_that_is_no_archive_is_refused(guidance):
    with pytest.raises(TypeError, match="guidance= takes archives of forecasts"):
        TRAIN.baseline.linear(guidance=guidance)


def test_a_start_month_without_hindcasts_is_left_out():
    model = TRAIN.baseline.linear(guidance=system()[4::12])
    with pytest.warns(xdiffcast.DataWarning, match="too few hindcasts"):
        model.forecast(OBS, leads=1, inits=OBS.time[11], guidance=system())


def test_saved_lazy_and_running_forecasts_agree(tmp_path):
    fitted().save(tmp_path / "model.nc")
    expected = fitted().forecast(OBS[:6], leads=4, guidance=system())
    with nothing_computed():
        lazy = xdiffcast.load(tmp_path / "model.nc").forecast(OBS[:6].chunk(time=2), leads=4, guidance=system())
    assert_same_values(lazy, expected, 1e-5)
    running = TRAIN.baseline.linear(guidance=system()[:401]).start().update(OBS[:6], guidance=system()[401:407])
    assert_same_values(running.forecast(leads=4), expected.isel(init=[-1]), 1e-3)


def test_daily_records_take_weekly_issues():
    days = series(red_noise(1500, 0.8), dates(1500, "D")).v
    archive = issued(days, range(15), 0.3)[::7]
    found = days[:1200].baseline.linear(guidance=archive).forecast(days[1200:1480], leads=[7], guidance=archive)
    assert found.diffcast.verify(days).v_rmse < 0.35


def test_canonical_regression_with_every_pair_is_least_squares():
    x, y = red_noise((50, 3), 0, 1), red_noise((50, 4), 0, 2)
    np.testing.assert_allclose(canonical_regression(x, y, 5), np.linalg.lstsq(x, y, rcond=None)[0], atol=1e-9)


@pytest.mark.parametrize(("shift", "folds"), [(0, 30), (150, 6)])
@pytest.mark.slow
def test_thirty_seasons_are_backtested_with_guidance_here_or_far_away(shift, folds):
    rain, hindcasts = summers(shift)
    past = rain.baseline.linear(guidance=hindcasts).backtest(rain, folds=folds, gap=1, guidance=hindcasts)
    found = past.forecast(leads=[1], inits=rain.time[:-1]).diffcast.verify(rain)
    assert 0.5 < found.v_rmse < 0.68  # the noise is 0.5, and the whole 1.1
    assert found.v_spread == pytest.approx(found.v_rmse.item(), rel=0.25)
