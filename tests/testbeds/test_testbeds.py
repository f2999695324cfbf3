from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xdiffcast
from tests.support import split
from xdiffcast.testbeds.qg import Parameters, Solver, preset


def test_lorenz96_follows_its_equations():
    u = xdiffcast.lorenz96(8, steps=2, seed=0).u.values

    def slope(_, v):
        return (np.roll(v, -1) - np.roll(v, 2)) * np.roll(v, 1) - v + 8

    np.testing.assert_allclose(u[1], solve_ivp(slope, (0, 1 / 8), u[0], rtol=1e-10).y[:, -1], atol=1e-3)


@pytest.mark.parametrize(("forcing", "deviation"), [(6, 2.84), (8, 3.64), (16, 6.32)])
def test_lorenz96_climate(forcing, deviation):
    assert float(xdiffcast.lorenz96(forcing, steps=3000, seed=0).u.std()) == pytest.approx(deviation, rel=0.02)


def test_lorenz96_continues_exactly():
    whole, rest = xdiffcast.lorenz96(steps=20, seed=1), xdiffcast.lorenz96(steps=12, seed=1).l96.run(8)
    xr.testing.assert_identical(rest, whole.isel(time=slice(12, None)))
    with pytest.raises(ValueError, match="'forcing' attribute"):
        whole.drop_attrs().l96.run(1)


def test_circle_has_its_drift_and_diffusion():
    run = xdiffcast.circle(steps=20000, seed=0)
    theta = np.unwrap(np.arctan2(run.y, run.x))
    residual = np.diff(theta) - 0.1 * (2 + (np.sin(theta[1:]) + np.sin(theta[:-1])) / 2)
    assert (residual.mean(), residual.var()) == pytest.approx((0, 0.01), abs=2e-3, rel=0.03)


@pytest.mark.parametrize(("forcing", "error"), [(6, 0.23), (8, 0.31), (16, 0.47)])
def test_perfect_model_reaches_its_analysis_error(forcing, error):
    truth = xdiffcast.lorenz96(forcing, steps=1100, seed=0)
    train, test = split(truth.diffcast.observe(1.0, seed=1), 800)
    skill = train.l96.perfect_model(1.0).forecast(test, leads=0).diffcast.verify(truth)
    assert 0.7 * error < skill.u_rmse.item() < 1.05 * error
    assert skill.u_spread.item() == pytest.approx(skill.u_rmse.item(), rel=0.2)


def test_perfect_model_sees_only_the_modes_named():
    truth = xdiffcast.lorenz96(6, steps=1000, seed=0)
    train, test = split(truth.diffcast.observe(1.0, seed=1), 800)
    forecast = train.l96.perfect_model(1.0, modes=[8]).forecast(test, leads=0)
    assert forecast.diffcast.verify(truth).u_rmse.item() == pytest.approx(2.68, rel=0.1)
    assert forecast.diffcast.to_modes(modes=[8]).diffcast.verify(truth.diffcast.to_modes()).u_rmse.item() < 0.18


@pytest.mark.parametrize(
    ("kd2", "shear", "drag", "k", "rate"),
    [
        (32, 0.13, 0, 4, 0.249711 + 0.333333j),
        (32, 0.13, 0.08, 4, 0.224620 + 0.324490j),
        (320, 0.05, 0, 12, 0.365033 + 0.109195j),
        (320, 0.05, 0.05, 12, 0.349021 + 0.109255j),
    ],
)
def test_qg_linear_growth(kd2, shear, drag, k, rate):
    solver = Solver(Parameters(kd2, shear, drag, 2.0, 0.0), 40)
    psi = np.zeros((2, 40, 14), complex)
    psi[0, 0, k] = 1e-20
    psi = solver.integrate(psi, 0.1, 400)
    assert np.log(solver.integrate(psi, 0.1, 10)[0, 0, k] / psi[0, 0, k]) == pytest.approx(rate, abs=2e-6)


def vorticity(solver, psi):
    return -solver.squared * psi + solver.parameters.kd2 / 2 * (psi[::-1] - psi)


def test_qg_conserves_energy_and_enstrophy():
    solver = Solver(Parameters(32, 0, 0, 2.0, 0), 32)
    before = 2 * solver.random_state(np.random.default_rng(0))
    after = solver.integrate(before, 0.01, 300)

    def invariants(psi):
        q = solver.to_grid(vorticity(solver, psi))
        return (solver.to_grid(psi) * q).mean(), (q**2).mean()

    assert np.abs(after - before).max() > 0.3 * np.abs(before).max()
    assert invariants(after) == pytest.approx(invariants(before), rel=1e-6)


@pytest.mark.parametrize("size", [24, 27])
def test_qg_advection_matches_the_plain_jacobian(size):
    solver = Solver(replace(preset("atmosphere", size), shear=0, beta=0, drag=0), size)
    psi = solver.random_state(np.random.default_rng(0))
    (psi_x, psi_y), (q_x, q_y) = (
        [solver.to_grid(1j * k * f) for k in (solver.k, solver.l)] for f in (psi, vorticity(solver, psi))
    )
    np.testing.assert_allclose(
        vorticity(solver, solver.tendency(psi)), -solver.from_grid(psi_x * q_y - psi_y * q_x), atol=1e-12
    )


@pytest.mark.parametrize("keep", [{}, {"keep": "barotropic", "points": 6}])
def test_qg_restarts_whatever_it_keeps(keep):
    options = dict(size=32, seed=0, spin_up=5, **keep)
    whole, start = xdiffcast.qg(steps=6, **options), xdiffcast.qg(steps=4, **options)
    xr.testing.assert_allclose(start.qg.run(2).psi, whole.psi[4:], atol=1e-10)
    if keep:
        with pytest.raises(ValueError, match="full state"):
            start.isel(time=[0]).qg.run(1)


def test_qg_network_lies_at_its_true_positions():
    run = xdiffcast.qg("ocean", steps=2, size=24, seed=0, spin_up=1)
    xr.testing.assert_allclose(run.qg.network().psi, run.psi.mean("layer")[:, ::4, ::4])
    wave = run.assign(psi=0 * run.psi + np.cos(3 * run.x - 2 * run.y)).qg.network(5)
    xr.testing.assert_allclose(wave.psi, 0 * wave.psi + np.cos(3 * wave.x - 2 * wave.y))


def test_qg_errors_name_the_cure():
    with pytest.raises(FloatingPointError, match=r"blew up.*drag"):
        xdiffcast.qg(steps=400, size=12, spin_up=0, seed=0, shear=30, drag=0, viscosity=0)
    with pytest.raises(ValueError, match="'atmosphere' or 'ocean'"):
        xdiffcast.qg("mars")
    with pytest.raises(ValueError, match="'kd2'"):
        xdiffcast.qg(kd=3)
