import numpy as np
import pytest
import scipy.stats
import xarray as xr

from tests.support import dates, field, nothing_computed, split
from xdiffcast.verification.scores import ensemble_crps, gaussian_crps


@pytest.fixture(scope="module")
def case():
    truth = field(200).where(lambda d: (d.lat < 50) | (d.lon > 10))
    train, obs = split(truth, 150)
    return train.baseline.lim(modes=2).forecast(obs, leads=3), truth


def test_scores_match_their_definitions(case):
    forecast, truth = case
    skill = forecast.diffcast.verify(truth).sel(lead=2)
    wet = truth.v[0].notnull().values
    f, t, s = forecast.v.values[:-2, 2, wet], truth.v.values[152:, wet], forecast.v_std.values[:-2, 2, wet]
    w = np.cos(np.radians(truth.lat)).broadcast_like(truth.v[0]).values[wet]
    mean = truth.v.values[:, wet].mean(0)
    assert skill.v_rmse == pytest.approx(np.sqrt(np.average((f - t) ** 2, 1, w).mean()))
    assert skill.v_spread == pytest.approx(np.sqrt(np.average(s**2, 1, w).mean()))
    f, t = f - mean, t - mean
    assert skill.v_pattern_correlation == pytest.approx(np.mean(f * t @ w / np.sqrt((f**2 @ w) * (t**2 @ w))))
    covariance = np.cov(f.ravel(), t.ravel(), aweights=np.tile(w, len(f)))
    assert skill.v_acc == pytest.approx(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))


def test_crps_matches_its_integral():
    x = np.linspace(-20, 20, 400001)
    integral = np.trapezoid((scipy.stats.norm.cdf(x, 0.7, 2) - (x >= 0)) ** 2, x)
    assert gaussian_crps(np.array([0.7, -3]), np.array([2, 0.0])) == pytest.approx([integral, 3], abs=1e-3)
    assert ensemble_crps(scipy.stats.norm.ppf((np.arange(999) + 0.5) / 999, 0.7, 2)) == pytest.approx(
        integral, abs=1e-3
    )


def test_dim_keeps_or_reduces_grid_dims(case):
    forecast, truth = case
    maps = forecast.diffcast.verify(truth, dim="init").v_rmse
    assert maps.dims == ("lead", "lat", "lon") and maps.isnull().sum() == 4
    point = forecast.sel(lat=[0], lon=[20]).diffcast.verify(truth).v_rmse
    np.testing.assert_allclose(maps.sel(lat=0, lon=20), point)
    assert forecast.diffcast.verify(truth, dim="lon").v_acc.dims == ("lead", "lat")
    assert forecast.isel(lead=2, init=0).diffcast.verify(truth).sizes == {"lead": 1}


def test_lazy_scores_are_lazy_and_equal(case):
    forecast, truth = case
    truth = truth + np.cos(np.pi * truth.time.dt.month / 6)
    with nothing_computed():
        lazy = (
            forecast.chunk(init=20).assign_coords(valid_time=forecast.valid_time).diffcast.verify(truth.chunk(time=30))
        )
    xr.testing.assert_allclose(lazy.compute(), forecast.diffcast.verify(truth))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(time=slice(50)), "holds none"),
        (lambda d: d.assign_coords(lon=d.lon + 1), "'lon'"),
        (lambda d: d.rename(v="w"), "'v' is not in the truth"),
        (lambda d: d.convert_calendar("noleap"), "calendar"),
        (lambda d: d.assign_coords(time=dates(200, "D", "2003")), "finer steps"),
    ],
)
def test_a_mismatched_truth_is_named(case, change, message):
    with pytest.raises(ValueError, match=message):
        case[0].diffcast.verify(change(case[1]))


def test_only_forecasts_can_be_verified(case):
    with pytest.raises(ValueError, match="needs a forecast"):
        case[1].diffcast.verify(case[0])
