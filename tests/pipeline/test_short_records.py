"""The structural models, and a few years of months."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.support import assert_same_values, dates, red_noise, rms
from xdiffcast.experts.structural import Structural, StructuralModels

PARAMETERS = np.array([[0.3, 0.1, 0, 1, 0, 2, 3, 0.01], [0.2, 0, 1, 0, 2, 0, 3, 0.04]], float)


@pytest.mark.parametrize("gap", [[], [5, 20]])
def test_the_average_is_that_of_the_models_conditional_normals_by_their_likelihoods(gap):
    models, leads, values = StructuralModels(12.0, PARAMETERS, np.array([0, -1.0])), np.array([1, 7]), red_noise(30)
    values[gap] = np.nan
    ages, y = 29 - np.flatnonzero(np.isfinite(values)), values[np.isfinite(values)] - np.nanmean(values)
    means, logs = [], []
    for inner, cross, prior in zip(models.covariances(ages, ages), models.covariances(-leads, ages), (0, -1)):
        means.append(cross @ np.linalg.solve(inner, y) + np.nanmean(values))
        scale = y @ np.linalg.solve(inner, y) / (len(y) - 1)
        logs.append(prior + stats.multivariate_normal(cov=scale * inner).logpdf(y) + np.log(scale) / 2)
    found = Structural(models, 40).forecast(np.append([np.nan] * 10, values)[:, None], leads)
    np.testing.assert_allclose(found[0, :, 0], np.average(means, 0, np.exp(np.array(logs) - max(logs))), atol=1e-4)


def test_three_years_of_a_field_give_near_the_best_forecast_and_an_honest_spread():
    cycle = 3 * np.cos(np.pi * np.arange(80)[:, None, None] / 6 + np.arange(12))
    x = xr.DataArray(cycle + red_noise((80, 5, 12), 0.8), {"time": dates(80)}, ["time", "y", "x"], "v")
    model = x[:36].diffcast.fit()
    made = model.forecast(x[36:-3], leads=[1, 3])
    for index, lead in enumerate([1, 3]):
        error = rms(made.v.values[:, index] - x.values[36 + lead :][:41])
        assert error < 1.2 * np.sqrt(1 - 0.8 ** (2 * lead)) and rms(made.v_std[:, index]) == pytest.approx(
            error, rel=0.2
        )
    assert_same_values(model.start(x[36:75]).update(x[75:77]).forecast(leads=[1, 3]), made.isel(init=[-1]))
    members = model.ensemble(x[36:-3], leads=[3], inits=x.time[-4:-3], members=200, seed=0).v
    assert rms(members.std("member")) == pytest.approx(rms(made.v_std[-1, 1]), rel=0.1)
