"""Coefficients, the diffusion basis and the linear dynamics, against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from scipy.signal import lfilter

import xdiffcast
from tests.support import dates, red_noise


def linear_system(matrix, steps=20000):
    rng, states = np.random.default_rng(0), np.zeros((steps, len(matrix)))
    for step in range(1, steps):
        states[step] = matrix @ states[step - 1] + rng.standard_normal(len(matrix))
    return xr.DataArray(states, {"time": np.arange(steps)}, ("time", "x"), name="v")


def test_coefficients_and_patterns_rebuild_the_anomalies():
    both = xr.Dataset(
        {name: (("time", "x"), 5 + red_noise((200, 4), 0.7, seed)) for seed, name in enumerate("ab")},
        {"time": dates(200)},
    )
    model = both.baseline.msm(seasonal=False)
    rebuilt = (model.project(both.chunk(time=70)) * model.patterns()[["a", "b"]]).sum("mode")
    for name in "ab":
        np.testing.assert_allclose(rebuilt[name], both[name] - both[name].mean("time"), atol=1e-6)


@pytest.mark.parametrize("method", ["lim", "ar3"])
def test_a_damped_rotation_has_its_period_decay_and_pattern(method):
    angle = 2 * np.pi / 12
    matrix = np.diag([0, 0, 0.5])
    matrix[:2, :2] = 0.9 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    found = getattr(linear_system(matrix).baseline, method)().dynamics()
    np.testing.assert_allclose(found.period, [12, np.inf], rtol=0.03)
    np.testing.assert_allclose(found.decay_time, -1 / np.log([0.9, 0.5]), rtol=0.08)
    np.testing.assert_allclose(found.v[0] / found.v[0, 0], [1, -1j, 0], atol=0.05)


def test_the_optimal_pattern_is_the_leading_singular_vector():
    matrix = np.array([[0.8, 1.0], [0.0, 0.7]])
    found = linear_system(matrix).baseline.lim().dynamics(leads=[3])
    _, sizes, right = np.linalg.svd(np.linalg.matrix_power(matrix, 3))
    optimal = found.v_optimal.values[0]
    assert found.growth.item() == pytest.approx(sizes[0] ** 2, rel=0.06)
    assert abs(optimal @ right[0]) > 0.999 * np.linalg.norm(optimal)


def test_a_travelling_wave_is_one_eigenmode():
    noise = np.random.default_rng(0).standard_normal((6000, 2)) @ [1, 1j]
    field = (lfilter([1], [1, -0.95 * np.exp(0.4j)], noise)[:, None] * np.exp(2j * np.pi * np.arange(8) / 4)).real
    record = xr.DataArray(field, {"time": np.arange(6000)}, ("time", "x"), name="v")
    found = record.baseline.msm(periodic="x", modes=[2]).dynamics()
    assert found.period.item() == pytest.approx(2 * np.pi / 0.4, rel=0.02)
    np.testing.assert_allclose(found.v[0] / found.v[0, 0], np.exp(2j * np.pi * np.arange(8) / 4), atol=1e-6)


def test_tropical_sst_has_an_oscillation_of_some_years_and_grows_for_months():
    found = xdiffcast.example("sst").baseline.linear(modes=12).dynamics()
    assert ((found.period[:4] > 24) & (found.period[:4] < 72)).any()
    assert found.growth.max() > 1.5 and 3 <= found.growth.idxmax() <= 12
    assert xdiffcast.plot.dynamics(found).axes[1].lines[0].get_ydata().tolist() == found.growth.values.tolist()
    plt.close("all")


@pytest.mark.parametrize("method", ["landmark", "exact"])
def test_the_first_eigenfunction_of_red_noise_is_linear_and_decays_as_the_noise_does(method):
    record = xr.DataArray(red_noise(1300, 0.8), {"time": np.arange(1300)}, name="v")
    model = record[:1000].diffcast.fit(method=method, lags=0, n_basis=12)
    trained, later = model.basis().isel(mode=0), model.basis(record[1000:]).isel(mode=0)
    np.testing.assert_allclose(trained.eigenfunction[:, 0], 1, atol=1e-3)
    for found, values in ((trained, record[:1000]), (later, record[1000:])):
        assert abs(np.corrcoef(found.eigenfunction[:, 1], values)[0, 1]) > 0.85
    assert trained.operator[1, 1] == pytest.approx(0.8, abs=0.12)
    assert len(xdiffcast.plot.basis(model.basis()).axes[1].lines) == 3
    plt.close("all")


def test_the_operator_moves_coefficients_forward():
    run = xdiffcast.circle(steps=600, seed=0)[["x"]]
    found = run.diffcast.fit(method="landmark", lags=3, n_basis=8).basis().isel(mode=0).dropna("time")
    functions = found.eigenfunction.values
    np.testing.assert_allclose(found.operator, functions[1:].T @ functions[:-1] / (len(functions) - 1), atol=0.02)


def test_a_model_without_a_basis_names_the_fit_that_has_one():
    with pytest.raises(ValueError, match="method='landmark'"):
        xdiffcast.circle(steps=100, seed=0).baseline.msm().basis()


def test_the_dynamics_match_xeofs_principal_oscillation_patterns():
    xeofs = pytest.importorskip("xeofs")
    rng, state, states = np.random.default_rng(0), np.zeros(4), []
    turn = 0.95 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    step = scipy.linalg.block_diag(turn, 0.8, 0.5)
    for _ in range(4000):
        states.append(state := step @ state + rng.standard_normal(4))
    field = xr.DataArray(np.array(states) @ rng.standard_normal((4, 7)), {"time": range(4000), "x": range(7)}, name="v")
    theirs = xeofs.single.POP(n_modes=4, n_pca_modes=4).fit(field, "time")
    ours = field.baseline.lim(modes=4).dynamics()
    assert float(ours.period[0]) == pytest.approx(float(abs(theirs.periods()).min()), rel=0.01)
    assert float(ours.decay_time[0]) == pytest.approx(float(theirs.damping_times().max()), rel=0.05)
    pattern = theirs.components().isel(mode=int(np.argmin(abs(theirs.periods().values)))).values
    overlap = max(abs(np.vdot(ours.v[0].values, one)) for one in (pattern, pattern.conj()))
    assert overlap > 0.999 * np.linalg.norm(ours.v[0].values) * np.linalg.norm(pattern)


def test_each_panel_of_the_figures_has_its_own_scale():
    pytest.importorskip("matplotlib").use("Agg")
    run = xdiffcast.circle(steps=300, seed=0)
    of_basis = xdiffcast.plot.basis(run.diffcast.fit(method="landmark", n_basis=40).basis()).axes
    of_dynamics = xdiffcast.plot.dynamics(run.baseline.lim().dynamics()).axes
    assert of_basis[0].get_ylim()[1] == pytest.approx(1, abs=0.1)
    assert of_dynamics[0].get_ylim() != of_dynamics[1].get_ylim()
