"""A user's own forecasters."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.experts import Folded, Memoriser, folded
from tests.support import assert_same_values, dates, field, red_noise, rms, series, split

RECORD = folded(900)
TRAIN, OBS = split(RECORD, 400)


@cache
def model():
    return TRAIN.baseline.linear(experts=[Folded()])


def test_a_good_expert_takes_over_with_an_honest_spread_in_every_product():
    alone, scores = (
        m.forecast(OBS, leads=[1, 2, 30]).diffcast.verify(RECORD) for m in (TRAIN.baseline.linear(), model())
    )
    assert scores.v_rmse[0].item() == pytest.approx(5 * 0.4, rel=0.03) and alone.v_rmse[0] > 3
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.08)
    members = model().ensemble(OBS, leads=[1], members=40, seed=0).diffcast.verify(RECORD)
    np.testing.assert_allclose([members.v_rmse, members.v_spread], 5 * 0.4, rtol=0.1)
    covered = model().quantiles(OBS, leads=[1], q=[0.1, 0.9]).diffcast.verify(RECORD).v_coverage
    np.testing.assert_allclose(covered, [[0.1, 0.9]], atol=0.03)
    assert model().terciles(OBS, leads=[1], window=2).diffcast.verify(RECORD).v_rpss > 0.25
    summary = model().summary().sel(expert="Folded")
    assert summary.expert_weight.min() > 0.3 and summary.expert_gain.min() > 0.07 and "Folded: weight" in repr(model())
    assert model().patterns().v.dims == ("mode", "lat", "lon")


@pytest.mark.parametrize("seed", range(3))
def test_one_that_memorises_gets_no_weight(seed):
    train, obs = split(field(260, seed=seed), 200)
    fitted = train.baseline.linear(experts=[Memoriser()], modes=3)
    assert fitted.summary().expert_weight.max() < 0.03
    alone = train.baseline.linear(modes=3).forecast(obs, leads=6)
    assert rms((fitted.forecast(obs, leads=6).v - alone.v).values) < 0.03 * rms(alone.v_std.values)


def test_it_is_given_what_it_was_promised():
    seen = []

    class Spy:
        memory = 3

        def fit(self, anomalies):
            seen.append(anomalies)
            return self

        def predict(self, history, leads):
            assert history.shape[1:] == (3, 5, 4) and leads.tolist() == list(range(1, len(leads) + 1))
            return np.full((len(history), len(leads), 5, 4), np.nan)

    ds = (field() - 279).clip(0).rename(v="rain").transpose("lon", "time", "lat").sortby("lat", ascending=False)
    ds = ds.where((ds.lat < 50) | (ds.lon > 15)).drop_attrs()
    fitted = ds.drop_isel(time=7).baseline.linear(experts=Spy(), seasonal=False, drift=False)
    expected = ds.rain.where(ds.time != ds.time[7]).transpose("time", ...)
    np.testing.assert_allclose(seen[0], expected - expected.mean("time"), atol=1e-5)
    hidden = np.isnan(seen[1:]).all(axis=(2, 3))
    assert hidden.any(axis=0).all() and hidden.mean(axis=1).max() < 0.25 and not fitted.summary().expert_weight.any()


def test_where_it_has_no_opinion_the_others_forecast_and_the_spread_says_so():
    class Shy(Folded):
        def predict(self, history, leads):
            return np.where(history[:, :1, :1, :1] > 0, np.nan, super().predict(history, leads))

    forecast = TRAIN.baseline.linear(experts=[Shy()]).forecast(OBS, leads=[1])
    silent = (RECORD.v.shift(time=1)[400:, 0, 0] - TRAIN.v[:, 0, 0].mean()).values
    for inits, low, high in ((silent < -1, 1.8, 2.3), (silent > 1, 2.9, 3.6)):
        scores = forecast.isel(init=inits).diffcast.verify(RECORD)
        assert low < scores.v_rmse < high and abs(scores.v_spread / scores.v_rmse - 1) < 0.12


def test_running_lazy_and_gappy_forecasts_agree(monkeypatch):
    obs = OBS.isel(time=[0, 1, 2, 5, 6, 7, 8])
    expected, running = model().forecast(obs.reindex(time=OBS.time[:9]), leads=3), model().start()
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 12)
    assert_same_values(model().forecast(obs.chunk(time=2), leads=3).compute(), expected.sel(init=obs.time.values), 1e-4)
    for time in obs.time.values:
        assert_same_values(running.update(obs.sel(time=time)).forecast(leads=3), expected.sel(init=[time]), 1e-4)


def test_a_file_holds_no_code_and_takes_the_same_objects_back(tmp_path):
    model().save(path := tmp_path / "model.nc")
    loaded = xdiffcast.load(path, experts=[Folded()])
    xr.testing.assert_identical(loaded.forecast(OBS, leads=2), model().forecast(OBS, leads=2))
    past = loaded.backtest(RECORD, start=OBS.time[0], every=250).forecast(leads=[1])
    assert past.diffcast.verify(RECORD).v_rmse < 2.2
    for wrong in ([], [Memoriser()], [Folded(), Folded()]):
        with pytest.raises(ValueError, match=r"fitted with the experts \['Folded'\]"):
            xdiffcast.load(path, experts=wrong)
    with pytest.warns(xdiffcast.DataWarning, match="'Folded' forecasts differently"):
        xdiffcast.load(path, experts=[Folded(0.5)])


def test_several_experts_variables_and_members():
    ds = xr.concat([folded(200, seed) for seed in range(2)], "member")
    ds["noise"] = ds.v.copy(data=np.random.default_rng(5).standard_normal(ds.v.shape))
    mine = Folded()
    summary = ds.baseline.linear(experts=[Folded(0.0), mine], modes=2).summary()
    weight = summary.expert_weight.groupby("variable").mean().sel(expert="Folded 2")
    assert weight.sel(variable="v") > 0.3 and weight.sel(variable="noise") < 0.05 and vars(mine) == {"slope": 1.3}


def broken(**methods):
    works = {"fit": lambda self, _: self, "predict": lambda self, past, leads: past.repeat(len(leads), axis=1)}
    return type("Mine", (), {"memory": 1} | works | methods)


@pytest.mark.parametrize(
    ("expert", "message"),
    [
        (broken(fit=lambda *_: 1 / 0)(), "'Mine' failed in fit, with ZeroDivisionError"),
        (broken(predict=lambda *_: [][0])(), "'Mine' failed in predict, with IndexError"),
        (broken(predict=lambda self, past, leads: past[:, 0])(), "'Mine' predicted the shape"),
        (broken(predict=lambda *_: "soon")(), "'Mine' failed in predict"),
        (broken(fit=lambda *_: None)(), "'Mine' returned a NoneType"),
        (broken(memory=2.5)(), "memory=2.5"),
        (broken(memory=999)(), "memory=999"),
        (broken(fit=None)(), "'Mine' has no fit"),
        (broken(), "Pass Mine()"),
    ],
)
def test_an_expert_that_fails_is_named(expert, message):
    with pytest.raises(ValueError, match=message):
        series(red_noise(60), dates(60)).baseline.linear(experts=[expert])


def test_a_method_without_a_stack_refuses_experts():
    with pytest.raises(ValueError, match="experts= does not apply"):
        series(red_noise(60)).diffcast.fit(method="landmark", experts=[broken()()])
