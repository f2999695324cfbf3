"""The learnt equation, against the equations that made the records."""

import numpy as np
import pytest
import scipy.integrate
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xdiffcast
from tests.support import red_noise, rms, split
from xdiffcast.modes.ensemble import square_root_update
from xdiffcast.modes.local.analysis import assimilate
from xdiffcast.modes.local.dynamics import Dynamics, Stepper
from xdiffcast.modes.local.equation import Equation, Terms, factor_filters, operators
from xdiffcast.modes.local.equation_fit import find_terms, weak_fit
from xdiffcast.modes.local.lattice import ColumnMap, Lattice
from xdiffcast.transforms.periodicity import is_periodic


def solved(rate, start, steps, step, skip=100):
    times = step * np.arange(skip + steps)
    return scipy.integrate.solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-8, atol=1e-8).y.T[skip:]


def lorenz96(steps, size=16):
    def rate(_, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    return solved(rate, np.random.default_rng(0).standard_normal(size), steps, 0.05)


def unlabelled(values):
    return xr.DataArray(values, {"time": np.arange(len(values))}, ("time", "x"), name="u")


def burgers(lattice, viscosity, substeps):
    """du/dt = -(u^2)_x / 2 + viscosity u_xx, in grid steps."""
    k = lattice.angles[0]
    terms = Terms(lattice, np.array([[0, 0, -1]]), True, np.full(len(factor_filters(lattice)), 10.0))
    coefficients = np.array([[-viscosity * k**2, 0 * k, -0.5j * k]])
    return Equation(terms, coefficients, substeps, np.zeros((1, 3, len(operators(lattice)))))


def test_a_step_matches_cole_and_hopfs_solution_of_burgers_equation():
    lattice, viscosity, k = Lattice((64,), 1), 2.0, 2 * np.pi / 64
    phases = k * np.arange(64)

    def exact(time):
        decayed = 0.8 * np.exp(-viscosity * k**2 * time)
        return 2 * viscosity * k * decayed * np.sin(phases) / (1 + decayed * np.cos(phases))

    np.testing.assert_allclose(burgers(lattice, viscosity, 2)(exact(0)[None])[0], exact(1), atol=2e-6)


def test_the_vorticity_equation_is_found_in_two_dims():
    lattice, rng = Lattice((16, 16), 1), np.random.default_rng(0)
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(48)] * 2, indexing="ij")
    ky, kx = 3 * ky, 3 * kx
    square, is_kept = kx**2 + ky**2, np.maximum(abs(kx), abs(ky)) < 3
    inverse = np.where(square > 0, -1 / np.maximum(square, 1e-9), 0)

    def rate(_, flat):
        w = np.fft.fft2(flat.reshape(48, 48))
        psi_x, psi_y, w_x, w_y = (np.fft.ifft2(1j * k * f).real for f in (inverse * w, w) for k in (kx, ky))
        return np.fft.ifft2(is_kept * (np.fft.fft2(psi_y * w_x - psi_x * w_y) - 0.002 * square * w)).real.ravel()

    start = np.fft.ifft2(np.fft.fft2(rng.standard_normal((48, 48))) * is_kept * (square > 0)).real
    fields = solved(rate, start.ravel(), 130, 0.5, skip=0).reshape(-1, 48, 48)[:, ::3, ::3].reshape(130, -1)
    fields, clean = fields.astype(np.float32), np.zeros((1, 16, 16))
    terms, left = find_terms(lattice, fields[:100], clean)
    equation, fitter = weak_fit(terms, fields[:100], clean)
    equation = fitter.refined(equation, fields[:99], fields[1:100])
    assert terms.is_padded and left < 1e-3
    assert rms(equation(fields[100:-1]) - fields[101:]) < 0.01 * rms(np.diff(fields[100:], axis=0))


@pytest.fixture(scope="module")
def ring():
    """With no options, and nothing in the labels that says that it is a ring."""
    train, test = split(unlabelled(lorenz96(1900)), 1500)
    return train.diffcast.fit(), train, test


def test_the_terms_of_lorenz96_are_found_with_no_options(ring):
    model, train, test = ring
    found = model.dynamics().coefficient.to_series() / 0.05
    mean = float(train.mean())
    expected = {"u": -1, "1": 8 - mean, "(u)[x+1]": mean, "(u)[x-2]": -mean}
    expected |= {"(u · u[x+2])[x-1]": 1, "(u · u[x+1])[x-2]": -1}
    assert found[abs(found) > 0.01].to_dict() == pytest.approx(expected, abs=0.01)
    # Sixty steps are five Lyapunov times.
    scores = model.forecast(test, leads=[60], inits=test.time[:300:20]).diffcast.verify(test)
    assert scores.u_rmse < 0.05 * test.std()


def test_a_member_is_a_run_of_the_equations_and_keeps_the_climate(ring):
    model, train, _ = ring
    run = model.ensemble(leads=range(1, 1500), members=2, seed=0).u[0, 600:, 0].values

    def rate(u):
        return (np.roll(u, -1, 1) - np.roll(u, 2, 1)) * np.roll(u, 1, 1) - u + 8

    simpson = 0.05 / 3 * (rate(run[:-2]) + 4 * rate(run[1:-1]) + rate(run[2:]))
    assert rms(run[2:] - run[:-2] - simpson) < 0.15 * rms(simpson)
    assert run.std() == pytest.approx(float(train.std()), rel=0.12)
    assert np.diff(run, axis=0).std() == pytest.approx(float(train.diff("time").std()), rel=0.15)


def test_a_few_sensors_recover_the_field(ring):
    model, _, test = ring
    later = test.assign_coords(time=test.time + 10**4)
    analysis = model.filter(later.where(np.arange(16) % 4 == 0)).isel(time=slice(200, None))
    assert rms(analysis.u - later) < 0.1 * later.std()
    assert 0.4 < rms(analysis.u_std) / rms(analysis.u - later) < 4


def test_sensors_may_come_without_the_other_points():
    truth = xdiffcast.lorenz96(8, steps=330, size=8, seed=0)
    train, test = split(truth, 300)
    model = train.diffcast.fit(coupling="local")
    xr.testing.assert_allclose(
        model.filter(test.isel(x=[4, 0, 2])).u, model.filter(test.where(test.x.isin(test.x[[0, 2, 4]]))).u
    )


def test_a_few_series_get_their_equation():
    def rate(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    values = solved(rate, [1.0, 2, 20], 260, 0.05)
    ds = xr.Dataset({name: ("time", series) for name, series in zip("xyz", values.T)}, {"time": np.arange(260)})
    train, test = split(ds, 150)
    model = train.diffcast.fit()
    found = model.dynamics()
    assert float(found.coefficient[(found.rate_of == "z") & (found.term == "x · y")][0]) == pytest.approx(
        0.05, rel=0.02
    )
    assert model.forecast(test, leads=[10]).diffcast.verify(ds).x_rmse < 0.05 * ds.x.std()


@pytest.mark.slow
def test_a_noisy_record_takes_fewer_substeps_than_a_clean_one():
    """Substeps are most of a hindcast's time, and noise hides what they gain."""
    clean = xdiffcast.lorenz96(6, steps=5000, seed=0)
    found = []
    for record, noise in ((clean.diffcast.observe(1.0, seed=1), 1.0), (clean, None)):
        model = record.diffcast.fit(noise_variance=noise, coupling="local")
        found.append(model._state.groups[0].forecaster.local.dynamics.stepper.equation.substeps)
    assert found[0] == 1 < found[1]


def test_the_serial_update_has_the_moments_of_the_kalman_filter():
    rng = np.random.default_rng(0)
    ensemble, noise = rng.standard_normal((12, 10)), np.full(5, 0.5)
    observed = np.array([0.3, np.nan, -1, 0.5, np.nan])
    found = assimilate(Lattice((5,), 1), ensemble, observed, noise, width=1e4)
    expected = square_root_update(ensemble[None], ensemble[None, :, :5] / noise**0.5, observed[None] / noise**0.5)[0]
    np.testing.assert_allclose(found.mean(axis=0), expected.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(np.cov(found.T), np.cov(expected.T), atol=1e-5)


def test_a_filter_that_has_lost_the_truth_finds_it_again(ring):
    model, train, test = ring
    dynamics = model._state.groups[0].forecaster.local.dynamics
    truth = ((test - train.mean()) / train.std()).values.astype(np.float32)
    # All members agree on a field that has nothing to do with the truth.
    ensemble = np.tile(truth[-1], (1, 40, 1))
    for step, field in enumerate(truth[:150]):
        ensemble = dynamics.update(
            dynamics.step(ensemble, np.array([step])), np.where(np.arange(16) % 2, field, np.nan)[None]
        )
    assert rms(ensemble[0].mean(axis=0) - truth[149]) < 0.05


@settings(max_examples=15, deadline=None)
@given(st.floats(-50, 5), st.floats(0, 1e6))
def test_no_equation_can_diverge(viscosity, size):
    lattice = Lattice((12,), 1)
    fields = (size * np.random.default_rng(0).standard_normal((1, 3, 12))).astype(np.float32)
    with np.errstate(all="ignore"):
        stepper = Stepper(lattice, burgers(lattice, viscosity, 1), None)
        dynamics = Dynamics(stepper, np.ones((1, 12)), np.zeros(12), 5.0, 6.0, fields[0])
        for step in range(20):
            fields = dynamics.step(fields, np.array([step]))
    assert (np.abs(fields) <= 5).all()


@pytest.mark.parametrize("shape", [(7,), (8,), (4, 6), (5, 3)])
def test_the_column_map_matches_its_dense_matrix(shape):
    ds = xr.DataArray(red_noise((40, 2, *shape)), dims=("time", "layer", *"yx"[: len(shape)]), name="v")
    basis = ds.baseline.climatology(periodic=list(ds.dims[2:]), modes=1.0)._state.preprocessors[0].basis
    dense = basis.field(np.eye(basis.widths.sum()))
    lattice = Lattice(basis.shape, 2)
    columns, rng = ColumnMap.of(lattice, [dense]), np.random.default_rng(0)
    fields, noise = rng.standard_normal((3, lattice.size)), np.repeat([1.0, 3.0], lattice.points)
    inverse = np.linalg.pinv(dense)
    np.testing.assert_allclose(columns.to_columns(fields), fields @ inverse, atol=1e-6)
    np.testing.assert_allclose(columns.to_fields(fields @ inverse), fields @ inverse @ dense, atol=1e-6)
    np.testing.assert_allclose(columns.column_variances(noise), noise @ inverse**2, rtol=1e-5)
    np.testing.assert_allclose(columns.noise_spectrum(columns.column_variances(np.ones(lattice.size))), 1, rtol=1e-5)


def smooth_ring(steps, size, width, seed):
    noise = red_noise((steps, size), 0.7, seed)
    return np.fft.irfft(np.fft.rfft(noise) * np.exp(-((np.fft.rfftfreq(size) * width) ** 2)), size)


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 1000), st.integers(16, 64), st.floats(3, 30), st.integers(1, 40), st.sampled_from([60, 1000]))
def test_a_box_is_never_taken_for_a_ring(seed, size, width, cut, steps):
    assert not is_periodic(smooth_ring(steps, size + cut, width, seed)[:, :size], 1)


def test_rings_are_found_and_their_look_alikes_are_not():
    ring, white = smooth_ring(1000, 32, 6, 0), red_noise((1000, 32), 0.7, 1)
    assert is_periodic(ring + np.arange(32), 1) and is_periodic(lorenz96(1500), 1)
    with_repeated_end, uneven = np.hstack([ring, ring[:, :1]]), ring * (2 + np.cos(np.arange(32) * np.pi / 16))
    for values in (white, white + 3 * white[:, :1], with_repeated_end, uneven, lorenz96(500)[:, :15]):
        assert not is_periodic(values, 1)


def test_only_the_dim_that_joins_is_periodic_and_a_regional_longitude_never():
    channel = np.cumsum(smooth_ring(300 * 9, 16, 5, 0).reshape(9, 300, 16), axis=0).swapaxes(0, 1)
    field = xr.DataArray(channel, dims=("time", "y", "x"), name="v")
    assert [name for name in field.diffcast.fit(lags=1).summary().coords if "wavenumber" in name] == ["wavenumber_x"]
    regional = field.isel(y=0).rename(x="lon").assign_coords(lon=np.arange(16.0))
    assert "wavenumber_lon" not in regional.diffcast.fit(lags=1).summary().coords
