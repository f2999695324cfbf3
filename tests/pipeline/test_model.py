"""What every kind of model promises."""

import pickle

import numpy as np
import pytest
import scipy.stats
import xarray as xr

from tests.kinds import KINDS, example
from tests.support import assert_same_values, field, moments_of, nothing_computed, red_noise, rms, series, split

every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
def test_later_observations_never_change_a_forecast(kind):
    model, obs = example(kind)
    changed = obs.isel(time=[*range(10), *range(19, 9, -1)]).assign_coords(time=obs.time)
    changed = changed.where(obs.time <= obs.time[9], 0.5 * (obs + obs.shift(time=1)))
    before, after = (model.forecast(o, leads=3) for o in (obs, changed))
    assert_same_values(before.isel(init=slice(10)), after.isel(init=slice(10)), 1e-4)
    assert before.equals(after) == (kind == "climatology")


@every_kind
def test_chunks_inits_and_running_updates_give_the_same_forecast(kind):
    model, obs = example(kind)
    whole = model.forecast(obs, leads=3)
    with nothing_computed():
        lazy = model.forecast(obs.chunk(time=1), leads=3)
    assert all(values.chunks for values in lazy.values())
    assert_same_values(whole, lazy.compute())
    assert_same_values(
        whole.isel(init=[4, 15], lead=[1, 3]), model.forecast(obs, leads=[1, 3], inits=obs.time[[4, 15]])
    )
    running = model.start(obs.isel(time=slice(17))).update(obs.isel(time=17)).update(obs.isel(time=[18, 19]))
    # An ensemble filter's members depend on where it began.
    assert_same_values(whole.isel(init=[-1]), running.forecast(leads=3), 0.8 if kind in ("local", "perfect") else 0.02)


@every_kind
def test_ensembles_have_the_forecasts_moments_and_repeat(kind):
    model, obs = example(kind)
    options = dict(leads=[1, 2, 5], inits=obs.time[-2:])
    forecast, ensemble = model.forecast(obs, **options), model.ensemble(obs, members=600, seed=0, **options)
    for name, members in ensemble.items():
        spread = forecast[f"{name}_std"]
        assert members.dims == ("init", "lead", "member", *obs[name].dims[1:])
        assert float(abs((members.mean("member") - forecast[name]) / spread).mean()) < 0.15
        assert float(np.sqrt(members.var("member").mean() / (spread**2).mean())) == pytest.approx(1, abs=0.15)
        if kind == "perfect":  # the spread is where the members disagree
            assert xr.corr(members.std("member"), spread, "x").mean() > 0.9
    lazy = model.ensemble(obs.chunk(time=3), members=600, seed=0, leads=[1, 2, 5], inits=obs.time[-1:])
    assert_same_values(ensemble.isel(init=[1]), lazy.compute(), 0.02)


@pytest.mark.parametrize("kind", ["auto", "landmark", "exact", "persistence", "climatology", "lim", "ar3"])
def test_members_are_coherent_paths(kind):
    members = next(iter(example(kind)[0].ensemble(leads=[6, 7], members=300, seed=0).values()))
    assert xr.corr(members.isel(lead=0), members.isel(lead=1), "member").mean() > 0.6


@every_kind
def test_a_density_is_that_of_the_members_projected_on_the_mode(kind):
    model, obs = example(kind)
    pattern = model.patterns().isel(mode=1)
    name, options = pattern["variable"].item(), dict(leads=[1, 3], inits=obs.time[[-3, -1]])
    density = model.density(obs, mode=pattern.mode.item(), points=201, **options)
    density = density.integrate("imag").rename(real="value") if "imag" in density.dims else density
    np.testing.assert_allclose(density.integrate("value"), 1, atol=1e-3)  # nothing normalises it after the mixture
    dual = pattern[name] * (np.cos(np.radians(obs.lat)) if "lat" in obs.coords else 1)
    members = model.ensemble(obs, members=1000, seed=0, **options)[name]
    coefficients = (members * dual).sum(dual.dims) / (pattern[name] * dual).sum()
    mean, deviation = moments_of(density)
    # The moments of these come from a few dozen members, or from a basis that is cut short.
    rtol = 0.2 if kind in ("local", "perfect", "landmark") else 0.08
    np.testing.assert_allclose(deviation, coefficients.std("member"), rtol=rtol, atol=np.diff(density.value)[0] / 3)
    # Two forecasts of the same time differ by the same, whatever cycle was taken out of the mode.
    miss = (mean - coefficients.mean("member")).values
    assert abs(miss[0, 1] - miss[1, 0]) < 0.15 * deviation.max()


@pytest.mark.parametrize(("name", "tolerance"), [("msm", 0.04), ("auto", 0.08), ("landmark", 0.12)])
def test_the_density_of_red_noise_is_its_closed_form(name, tolerance):
    ds = series(np.append(red_noise(6000, 0.8), [1.2] * 6))
    model = ds.baseline.msm() if name == "msm" else ds.diffcast.fit(method=name, lags=0)
    density = model.density(leads=[2], mode=0).squeeze()
    exact = scipy.stats.norm.pdf(density.value, 1.2 * 0.8**2, np.sqrt(1 - 0.8**4))
    assert abs(density - exact).integrate("value") / 2 < tolerance


@pytest.mark.parametrize("kind", ["exact", "nonlinear", "ar3"])
def test_densities_have_the_forecasts_moments(kind):
    model, obs = example(kind)
    density = model.density(obs.chunk(), leads=[4], mode="y").compute()
    forecast = model.forecast(obs, leads=[4])
    mean, deviation = moments_of(density)
    np.testing.assert_allclose(mean, forecast.y, atol=0.01)
    np.testing.assert_allclose(deviation, forecast.y_std, rtol=0.05)


@every_kind
def test_models_pickle(kind):
    model, obs = example(kind)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(model)).forecast(obs, leads=2), model.forecast(obs, leads=2))


def test_coordinates_of_a_forecast():
    ds = field(130).astype("f4")
    train, obs = split(ds, 120)
    model = train.diffcast.fit(method="landmark")
    forecast = obs.diffcast.forecast(model, leads=2, inits=["2000-02", "2000-07-01"])
    assert forecast.v.dims == forecast.v_std.dims == ("init", "lead", "lat", "lon") and "time" not in forecast.coords
    assert forecast.v.dtype == np.float32 and forecast.init.dt.month.values.tolist() == [2, 7]
    assert forecast.lead.values.tolist() == [0, 1, 2] and forecast.lead.dtype.kind == "i"
    assert (
        forecast.v.attrs == ds.v.attrs | {"ancillary_variables": "v_std"}
        and forecast.v_std.units == "K"
        and "standard_name" not in forecast.v_std.attrs
    )
    analysis = obs.diffcast.filter(model)
    assert all(analysis[name].identical(obs[name]) for name in obs.coords)
    for bad in ({"leads": -1}, {"leads": [0.5]}, {"leads": 1, "inits": ["1950"]}, {"leads": 1, "inits": [3]}):
        with pytest.raises(ValueError, match=list(bad)[-1][:-1]):
            model.forecast(obs, **bad)


@pytest.mark.parametrize("method", ["auto", "landmark"])
def test_the_training_record_is_the_first_inits_history(method):
    ds = field(130)
    train, obs = split(ds, 120)
    model = train.diffcast.fit(method=method, noise_variance=0.01)
    everything = model.forecast(ds, leads=2)
    assert_same_values(model.forecast(obs, leads=2), everything.isel(init=slice(120, None)))
    assert_same_values(model.forecast(leads=2), everything.isel(init=[119]))
    assert rms(everything.v[:120, 0].values - train.v.values) < 0.4


def test_a_running_forecast_refuses_the_past():
    model, obs = example("msm")
    with pytest.raises(ValueError, match="not later"):
        model.start(obs).update(obs.isel(time=3))
