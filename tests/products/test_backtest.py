import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.support import cluster, dates, field


def results(past, inits=None):
    return past.forecast(leads=[1, 3], inits=inits), past.terciles(leads=[1, 3], inits=inits)


def test_each_fold_is_the_recipe_fitted_on_what_came_before():
    record = field(150)
    past = record.baseline.linear(modes=2).backtest(record, start=record.time.values[90], every=40)
    by_hand = record.isel(time=slice(130)).baseline.linear(modes=2)
    for found, call in zip(results(past), (by_hand.forecast, by_hand.terciles)):
        assert found.sizes["init"] == 60
        expected = call(record.isel(time=slice(130, None)), leads=[1, 3])
        xr.testing.assert_allclose(found.isel(init=slice(40, None)), expected, atol=1e-4)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("rolling", [False, True])
def test_changing_held_out_data_changes_no_forecast_issued_before_it(rolling, bounded):
    record = field(180)
    record = (record - 280).clip(0).drop_attrs() if bounded else record
    changed = record.copy(deep=True)
    # The second of three blocks is rows 60 to 119, and its gap runs to 131.
    changed.v[100 : None if rolling else 132] += 0.5
    plan = dict(start=record.time.values[60], every=60) if rolling else dict(folds=3, gap=12)
    model = record.diffcast.fit(modes=2)
    before, after = (results(model.backtest(ds, **plan), record.time[60:105]) for ds in (record, changed))
    for a, b in zip(before, after):
        xr.testing.assert_allclose(a.isel(init=slice(40)), b.isel(init=slice(40)), rtol=1e-6)
        assert abs(a.v - b.v).isel(init=-1).max() > 1e-3


@pytest.mark.parametrize("plan", [dict(start="2000", every=120), dict(folds=4)])
@pytest.mark.slow
def test_white_noise_gets_no_skill(plan):
    values = np.random.default_rng(0).standard_normal((360, 40))
    record = xr.Dataset({"v": (("time", "x"), values)}, {"time": dates(360)})
    past = record.diffcast.fit().backtest(record, **plan)
    assert (abs(past.terciles(leads=[1, 2]).diffcast.verify(record).v_rpss) < 0.08).all()
    scores = past.forecast(leads=[1, 2]).diffcast.verify(record)
    assert (scores.v_rmse > 0.99 * values.std()).all() and (scores.v_acc < 0.03).all()
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.06)


def test_chunks_and_a_cluster_change_nothing():
    record = field(120)
    model = record.baseline.lim(modes=3)
    expected = model.backtest(record, folds=2).quantiles(leads=[1], q=[0.3])
    lazy = model.backtest(record.chunk(time=50), folds=2).quantiles(leads=[1], q=[0.3])
    assert lazy.v.chunks
    np.testing.assert_allclose(lazy.v, expected.v, atol=2e-3)
    with cluster(n_workers=2, processes=False) as client, client.as_current():
        np.testing.assert_allclose(
            model.backtest(record, folds=2).quantiles(leads=[1], q=[0.3]).v, expected.v, atol=2e-3
        )


def test_a_lead_that_reaches_past_the_gap_is_reported():
    record = field(120)
    past = record.baseline.msm().backtest(record, folds=2, gap=2)
    past.forecast(leads=2)
    with pytest.warns(xdiffcast.DataWarning, match="gap=4"):
        past.forecast(leads=2, window=3)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({}, "start="),
        (dict(start="1995", folds=3), "start="),
        (dict(start="1991"), "Start later"),
        (dict(folds=1), "folds"),
    ],
)
def test_a_plan_that_cannot_work_is_refused(plan, message):
    record = field(120)
    with pytest.raises(ValueError, match=message):
        record.baseline.climatology().backtest(record, **plan)
