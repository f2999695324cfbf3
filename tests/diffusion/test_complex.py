"""A complex variable is one complex mode, as in the paper."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xdiffcast

STEP = 0.97 * np.exp(0.4j)
BEST = np.sqrt(1 - 0.97**8)


def white(seed):
    return np.random.default_rng(seed).standard_normal((1500, 2)) @ [1, 1j] / np.sqrt(2)


MODE = xr.DataArray(2 - 1j + lfilter([np.sqrt(1 - 0.97**2)], [1, -STEP], white(0)), {"time": np.arange(1500)}, name="u")


def size(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("method", ["msm", "lim", "linear", "landmark", "auto"])
@pytest.mark.parametrize("noise", [None, 0.1])
def test_it_is_forecast_as_well_as_is_possible_and_has_that_spread(method, noise):
    observed = MODE + np.sqrt(noise or 0) * white(1)
    train = observed[:1200]
    fit = getattr(train.baseline, method, None) or (lambda **options: train.diffcast.fit(method=method, **options))
    made = fit(noise_variance=noise).forecast(observed[1200:-4], leads=[4]).isel(lead=0)
    error = size(made.u.values - MODE.values[1204:])
    assert error < 1.3 * BEST and made.u_std.dtype.kind == "f"
    assert size(made.u_std.values) == pytest.approx(error, rel=0.35 if method == "landmark" else 0.15)


def test_members_files_and_chunks(tmp_path):
    model = MODE[:1200].baseline.linear()
    made, members = model.forecast(leads=[4]), model.ensemble(leads=[4], members=2000, seed=0).u
    assert size(members - made.u) == pytest.approx(made.u_std.item(), rel=0.06)
    model.save(tmp_path / "model.nc")
    later = xdiffcast.load(tmp_path / "model.nc").forecast(MODE[1200:].chunk(time=100), leads=[4]).compute()
    np.testing.assert_allclose(later.u, model.forecast(MODE[1200:], leads=[4]).u, atol=1e-5)
    assert later.diffcast.verify(MODE).u_rmse.item() == pytest.approx(size(later.u.values[:-4, 0] - MODE.values[1204:]))
    assert model.dynamics().period.item() == pytest.approx(2 * np.pi / 0.4, rel=0.03)
    np.testing.assert_allclose(abs(model.project(MODE).u[:, 0]), abs(MODE - MODE[:1200].mean()), atol=1e-6)
    with pytest.raises(ValueError, match="is complex"):
        model.terciles(leads=[1])


def test_the_modes_of_a_field_are_forecast_as_the_field_is():
    run = xdiffcast.lorenz96(6, steps=700, size=8, seed=0)
    modes = run.diffcast.to_modes()
    of_modes, of_field = (
        one.isel(time=slice(600)).baseline.msm().forecast(one.isel(time=slice(600, None)), leads=[2])
        for one in (modes, run)
    )
    np.testing.assert_allclose(of_modes.u[..., 1:4], of_field.diffcast.to_modes().u[..., 1:4], atol=1e-3)
    assert of_modes.diffcast.verify(modes, dim="init").u_spread.min() > 0
    assert of_field.diffcast.to_modes().diffcast.verify(modes).u_spread.isnull().all()
