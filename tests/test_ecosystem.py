import cf_xarray
import numpy as np
import pytest
import xarray as xr

from tests.support import dates, field, red_noise, series, split

TRUTH = field(200)


@pytest.fixture(scope="module")
def results():
    train, obs = split(TRUTH.isel(time=slice(-3)), 150)
    model = train.baseline.lim(modes=3)
    return model.forecast(obs, leads=3), model.ensemble(obs, leads=3, members=8, seed=0)


def test_an_ensemble_goes_straight_into_climpred(results, monkeypatch):
    climpred = pytest.importorskip("climpred")
    # climpred would download the CF standard name table.
    monkeypatch.setattr(cf_xarray.accessor.CFAccessor, "add_canonical_attributes", lambda self, **_: self._obj)
    hindcast = climpred.HindcastEnsemble(results[1]).add_observations(TRUTH)
    theirs = hindcast.verify(metric="rmse", comparison="e2o", dim="init", alignment="maximize").v
    ours = results[1].diffcast.verify(TRUTH, dim="init").v_rmse
    np.testing.assert_allclose(ours, theirs.transpose(*ours.dims))


def test_scores_equal_xskillscores(results):
    xs = pytest.importorskip("xskillscore")
    forecast, ensemble = results
    truth = TRUTH.v.sel(time=forecast.valid_time).drop_vars("time")
    options = dict(
        dim=["init", "lat", "lon"],
        weights=np.cos(np.radians(truth.lat)).broadcast_like(truth.isel(lead=0, drop=True)),
    )
    skill, mean = forecast.diffcast.verify(TRUTH), TRUTH.v.mean("time")
    np.testing.assert_allclose(skill.v_rmse, xs.rmse(forecast.v, truth, **options))
    np.testing.assert_allclose(skill.v_acc, xs.pearson_r(forecast.v - mean, truth - mean, **options))
    np.testing.assert_allclose(skill.v_crps, xs.crps_gaussian(truth, forecast.v, forecast.v_std, **options))
    np.testing.assert_allclose(ensemble.diffcast.verify(TRUTH).v_crps, xs.crps_ensemble(truth, ensemble.v, **options))


def test_cf_xarray_finds_the_axes(results):
    names = {
        "forecast_reference_time": "init",
        "forecast_period": "lead",
        "realization": "member",
        "time": "valid_time",
        "latitude": "lat",
    }
    assert {key: results[1].cf[key].name for key in names} == names


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("freq", ["MS", "D", "6h"])
@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
def test_forecasts_survive_files(calendar, freq, engine, tmp_path):
    truth = series(red_noise(100), dates(100, freq, calendar=calendar))
    train, obs = split(truth, 80)
    forecast, path = train.baseline.msm().forecast(obs, leads=3), tmp_path / "forecast"
    forecast.to_zarr(path, consolidated=False) if engine == "zarr" else forecast.to_netcdf(path)
    options = {"engine": engine} | ({"consolidated": False} if engine == "zarr" else {})
    xr.testing.assert_identical(xr.load_dataset(path, decode_timedelta=False, **options), forecast)
    reloaded = xr.load_dataset(path, decode_timedelta=True, **options)
    np.testing.assert_allclose(reloaded.diffcast.verify(truth).v_rmse, forecast.diffcast.verify(truth).v_rmse)
