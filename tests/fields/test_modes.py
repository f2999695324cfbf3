import operator

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.support import field, globe, nothing_computed
from xdiffcast.methods.planning import plan_of
from xdiffcast.pipeline.fitting.training import prepare
from xdiffcast.pipeline.recipe import Recipe
from xdiffcast.reading.record import read_record
from xdiffcast.transforms import eof
from xdiffcast.transforms.basis import Basis


def training_set(ds, **options):
    recipe = Recipe.of("climatology", "auto", {}, {}, **options)
    return prepare(recipe, plan_of(recipe), read_record(ds, None, None), [], [], False)


SHAPES = st.lists(st.integers(2, 7), min_size=1, max_size=3)


def noise(shape, steps=5, seed=0):
    dims = ["time", *"xyz"[: len(shape)]]
    return xr.Dataset({"v": (dims, np.random.default_rng(seed).standard_normal((steps, *shape)))}), dims[1:]


@given(SHAPES)
def test_fourier_modes_are_the_normalised_fft_with_each_pair_once(shape):
    ds, dims = noise(shape)
    modes = ds.diffcast.to_modes(periodic=dims)
    spectrum = np.fft.fftn(ds.v.values, axes=range(1, ds.v.ndim), norm="forward")
    np.testing.assert_allclose(
        modes.v, spectrum[(slice(None), *(modes[f"wavenumber_{d}"].values for d in dims))], atol=1e-12
    )
    real = 2 ** sum(size % 2 == 0 for size in shape)
    assert modes.sizes["mode"] == real + (np.prod(shape) - real) // 2
    xr.testing.assert_allclose(modes.diffcast.from_modes(), ds, atol=1e-12)


@pytest.mark.parametrize("transform", ["auto", "eof", "none", "fourier"])
@pytest.mark.parametrize("steps", [6, 50])
def test_round_trips_are_exact(transform, steps, tmp_path):
    ds = globe(steps).isel(lat=slice(None, None, -1)).roll(lon=3, roll_coords=True).transpose("lon", "time", "lat")
    ds["w"] = ds.v**2 if transform == "fourier" else ds.v.where((ds.lat < 50) | (ds.lon > 50)) ** 2
    ds["index"] = ds.v.mean(["lat", "lon"])
    ds.diffcast.to_modes(transform=transform).to_netcdf(tmp_path / "modes.nc", auto_complex=True)
    back = xr.load_dataset(tmp_path / "modes.nc", auto_complex=True).diffcast.from_modes()
    xr.testing.assert_allclose(back, ds, rtol=1e-10)
    assert back.v.attrs == ds.v.attrs


def test_eofs_match_an_area_weighted_svd():
    ds = field()
    weights = np.cos(np.radians(ds.lat)).broadcast_like(ds.v[0]).values.ravel()
    anomalies = (ds.v - ds.v.mean("time")).values.reshape(120, -1) * np.sqrt(weights / weights.sum())
    left, singular, _ = np.linalg.svd(anomalies, full_matrices=False)
    np.testing.assert_allclose(abs(ds.v.diffcast.to_modes(modes=3)), abs(left * singular)[:, :3], atol=1e-9)
    share = np.cumsum(singular**2) / (singular**2).sum()
    assert ds.diffcast.to_modes(modes=0.95).sizes["mode"] == np.searchsorted(share, 0.95) + 1


def test_randomised_eofs_match_the_svd():
    rng = np.random.default_rng(0)
    samples = (rng.standard_normal((150, 150)) * 0.8 ** np.arange(150)) @ rng.standard_normal((150, 2000))
    power, patterns = eof.of_bands(operator.call, np.array_split(samples.T[None], 3, axis=1), 150, np.ones(1, bool), 5)
    _, singular, right = np.linalg.svd(samples, full_matrices=False)
    np.testing.assert_allclose(power[0], singular[:5] ** 2, rtol=1e-5)
    np.testing.assert_allclose(abs(right[:5] @ patterns[0]), np.eye(5), atol=1e-4)


@pytest.mark.parametrize(
    "options", [dict(periodic=["x", "y"]), dict(periodic="x"), dict(transform="eof"), dict(transform="none")]
)
def test_noise_variance_reaches_each_column(options):
    ds, _ = noise((4, 5), steps=6000)
    ds = (np.sqrt(3) * ds).assign_coords(y=("y", [0.0, 20, 40, 60, 80], {"units": "degrees_north"}))
    prepared = training_set(ds, **options, complete=True, noise_variance=3.0)
    problem = prepared.problem(prepared.modes)
    np.testing.assert_allclose(problem.track.values.var(axis=0), problem.noise, rtol=0.12)


@pytest.mark.parametrize("periodic", [["x", "y"], ["x"], []])
def test_field_variance_is_that_of_independent_columns(periodic):
    prepared = training_set(noise((4, 5), 40)[0], periodic=periodic, modes=7)
    transform: Basis = prepared.preprocessors[0].basis
    matrix = transform.field(np.eye(transform.widths.sum()))
    variances = np.random.default_rng(0).random((3, len(matrix)))
    transform.__dict__["_matrix"] = None  # as for a large grid
    np.testing.assert_allclose(transform.field_variance(variances), variances @ matrix**2)


def test_wavenumbers_are_chosen_x_first_and_up_to_sign():
    run = xdiffcast.qg(steps=2, size=12, spin_up=0, seed=0).qg.barotropic()
    modes = run.assign(psi=0 * run.psi + np.cos(2 * run.x - run.y)).diffcast.to_modes(modes=[(0, 1), (-2, 1)])
    assert list(zip(modes.wavenumber_x.values, modes.wavenumber_y.values)) == [(0, 1), (2, -1)]
    np.testing.assert_allclose(modes.psi[0], [0, 0.5], atol=1e-12)
    with pytest.raises(ValueError, match=r"no wavenumber \(7, 0\)"):
        run.diffcast.to_modes(modes=[(7, 0)])


def test_the_most_energetic_modes_are_kept():
    run = xdiffcast.lorenz96(6, steps=500, seed=0)
    variance = np.fft.rfft(run.u).var(axis=0) * np.r_[1, [2] * 19, 1]
    assert run.diffcast.to_modes(modes=3).mode.values.tolist() == sorted(np.argsort(-variance)[:3])


def test_fourier_modes_and_noise_are_lazy():
    run = xdiffcast.lorenz96(steps=30, seed=0)
    with nothing_computed():
        lazy = run.chunk(time=7, x=10).diffcast.observe(1.0, stride=2, seed=0).diffcast.to_modes().diffcast.from_modes()
    xr.testing.assert_allclose(lazy.compute(), run.diffcast.observe(1.0, stride=2, seed=0))


def test_observe_adds_the_stated_independent_noise():
    zeros = 0 * noise((40,), 500)[0].assign(w=lambda ds: ds.v)
    observed = zeros.diffcast.observe({"v": 4.0}, stride=2, seed=0)
    assert observed.sizes["x"] == 20 and not observed.w.any()
    assert float(observed.v.var()) == pytest.approx(4, rel=0.05)
    assert abs(np.corrcoef(observed.v[1:].values.ravel(), observed.v[:-1].values.ravel())[0, 1]) < 0.03


def test_the_noise_floor_of_a_fine_grid_is_left_out():
    rng, x = np.random.default_rng(0), np.arange(2048)
    waves = rng.standard_normal((200, 3)) @ np.cos(2 * np.pi * np.outer([2, 5, 9], x) / len(x))
    ds = xr.Dataset({"v": (("time", "x"), waves + 0.15 * rng.standard_normal(waves.shape))})
    # The noise holds 1.5% of the variance, so no hundred modes reach the usual share.
    assert ds.baseline.climatology(periodic="x").summary().wavenumber_x.values.tolist() == [2, 5, 9]
