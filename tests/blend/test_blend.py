import itertools

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xdiffcast
from benchmarks.records import lorenz63
from tests.support import dates, field, red_noise, rms, series, split
from xdiffcast.modes.blend.candidates import Catalogue
from xdiffcast.modes.blend.designs import KernelDesign, LinearDesign, Lookback, Training, block_edges
from xdiffcast.modes.blend.regression import Candidate, fit_regressors
from xdiffcast.modes.blend.validation import Validation, greedy_average
from xdiffcast.modes.blend.windows import fill_holes
from xdiffcast.stats.splits import Folds


def test_block_means_match_slices():
    values, edges = red_noise((60, 2)), block_edges(30, 0.5)
    expected = [values[50 - b + 1 : 50 - a + 1].mean(axis=0) for a, b in itertools.pairwise(edges)]
    np.testing.assert_allclose(Lookback(values, np.array([50]), None).block_means(edges)[0], expected)


@pytest.mark.parametrize(("members", "lead"), [(1, 1), (1, 24), (2, 6)])
def test_validation_matches_refitting_without_what_the_fold_touches(members, lead):
    values = np.pad(red_noise((300, members)).T.astype("f4"), ((0, 0), (0, 40)), constant_values=np.nan)
    values[0, 140:143] = np.nan
    flat = values.ravel()
    training, folds = Training(flat[:, None], None, 0.0), Folds.cut(np.isfinite(flat), members)
    validation = Validation(training, folds, 3, 5, np.ones(1))
    validation.leads = np.array([lead])
    validation.shorten(1, [])
    (trial,) = validation.run(LinearDesign(np.arange(4), np.zeros(1, int), np.zeros(0, int), np.zeros(0)), [0.01])

    rows, dates = training.rows(3), np.arange(len(flat)) % values.shape[1]
    targets = set(range(folds.edges[4], folds.edges[5] + lead))
    kept = [r for r in rows if r + lead < len(flat) and np.isfinite(flat[r + lead])]
    kept = np.array([r for r in kept if not targets & set(range(dates[r] - 2, dates[r] + lead + 1))])
    held = (
        (dates[validation.rows] >= folds.edges[4]) & (dates[validation.rows] < folds.edges[5]) & validation.known[:, 0]
    )
    x, z = (flat[index[:, None] - np.arange(3)] for index in (kept, validation.rows[held]))
    slopes = np.linalg.solve(x.T @ x + 0.01 * len(rows) * np.diag([1, 2, 3]), x.T @ flat[kept + lead])
    assert held.sum() > 20
    np.testing.assert_allclose(trial.errors[0, 0, held], z @ slopes - flat[validation.rows[held] + lead], atol=1e-5)


def test_kernel_ridge_is_the_damped_diffusion_forecast():
    training = Training(red_noise((400, 1)).astype("f4"), None, 0.0)
    catalogue = Catalogue(training, np.ones(1), 2, True, False)
    design = catalogue.kernel(next(catalogue.embeddings()), 30, 0)
    history = training.history(np.arange(1, 399))
    assert isinstance(design, KernelDesign)
    kernel = design.features(history)[0].astype(float)
    kernel /= np.sqrt(kernel.mean(axis=0))
    values, vectors = np.linalg.eigh(kernel.T @ kernel / len(kernel))
    basis = kernel @ vectors / np.sqrt(values)
    expected = basis @ (values / (values + 0.05) * (basis.T @ training.series[2:, 0]) / len(basis))
    (regressor,) = fit_regressors([(Candidate(design, 0.05, False, 1), np.ones((1, 1)))], training, np.array([1]))
    np.testing.assert_allclose(regressor.predict(history, np.array([1]), 0)[:, 0, 0], expected, atol=0.04)


def test_greedy_average_shares_out_between_independent_errors():
    np.testing.assert_allclose(greedy_average(np.diag([1.0, 1.0, 100.0])), [0.5, 0.5, 0])


def test_holes_get_the_gaussian_bridge():
    window = np.array([1.0, np.nan, 3.0]).reshape(1, 3, 1)
    fill_holes(window, np.linalg.inv(scipy.linalg.toeplitz(0.8 ** np.arange(3)))[None])
    assert window[0, 1, 0] == pytest.approx(0.8 * 4 / 1.64)


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_is_said_to_have_no_skill(seed):
    train, test = split(series(red_noise(900, 0.0, seed)), 600)
    model = train.diffcast.fit()
    assert "no skill" in repr(model) and model.summary().skill_horizon.item() == 0
    assert rms(model.forecast(test, leads=[1, 5]).v - train.v.mean()) < 0.08


def test_given_settings_are_obeyed():
    model = xdiffcast.circle(steps=500, seed=0).diffcast.fit(lags=3, n_basis=25, horizon=7)
    members = model._state.groups[0].forecaster.blend.regressors
    assert {member.design.span for member in members} == {4}
    assert {len(member.design.kernel.landmarks) for member in members if member.leverage is not None} == {25}
    assert model.summary()[["lags", "n_basis", "horizon"]].isel(mode=0).to_dataarray().values.tolist() == [
        3,
        25,
        7,
    ]


@pytest.mark.slow
def test_chaos_is_forecast_nonlinearly_and_ensembles_beat_a_gaussian():
    truth = lorenz63(3000)
    train, test = split(truth, 2000)
    model = train.diffcast.fit(n_basis=300)
    assert model.summary().verdict.item() == "nonlinearity helps"
    skill = model.forecast(test, leads=20).diffcast.verify(truth)
    assert skill.x_rmse[5] < 0.4 * train.baseline.linear().forecast(test, leads=5).diffcast.verify(truth).x_rmse[5]
    ensemble = model.ensemble(test, leads=20, members=100, seed=0)
    gaussian = ensemble.mean("member").assign(x_std=ensemble.x.std("member"))
    assert ensemble.diffcast.verify(truth).x_crps.mean() < gaussian.diffcast.verify(truth).x_crps.mean()


def test_seasonal_dynamics_are_found():
    memory, rng, values = 0.55 + 0.4 * np.cos(np.pi * np.arange(1500) / 6), np.random.default_rng(0), [0.0]
    for share in memory[:-1]:
        values.append(share * values[-1] + np.sqrt(1 - share**2) * rng.standard_normal())
    train, test = split(series(values, dates(1500)), 1200)
    model = train.diffcast.fit()
    forecast = model.forecast(test, leads=[1]).isel(lead=0)
    assert model.summary().seasonal_weight.item() > 0.6
    assert rms(forecast.v.values - memory[1200:] * test.v.values) < 0.12
    assert forecast.v_std[::12].mean() < 0.65 * forecast.v_std[6::12].mean()


@pytest.mark.parametrize("system", ["circle", "lorenz96"])
@pytest.mark.slow
def test_spread_matches_error_at_every_lead(system):
    if system == "circle":
        truth, noise, options = xdiffcast.circle(steps=9000, seed=0), 0.05, dict(n_basis=200)
    else:
        truth = xdiffcast.lorenz96(6, steps=6000, size=16, seed=0)
        noise = 1.0
        options = dict(coupling="none", modes=6)
    train, test = split(truth.diffcast.observe(noise, seed=1), 4000)
    skill = train.diffcast.fit(noise_variance=noise, **options).forecast(test, leads=32).diffcast.verify(truth)
    spread, error = (sum(skill[f"{name}_{score}"] ** 2 for name in truth) for score in ("spread", "rmse"))
    np.testing.assert_allclose(np.sqrt(spread / error), 1, atol=0.1)


def test_long_leads_relax_to_the_climatology():
    ds = series(5 + 2 * red_noise(1500))
    far = ds.diffcast.fit().forecast(leads=[700, 5000])
    np.testing.assert_allclose(far.v[0], ds.v.mean(), rtol=1e-3)
    assert far.v_std[0, 0] == far.v_std[0, 1] == pytest.approx(2, rel=0.08)


def test_spread_allows_for_correlated_modes():
    # Variance that depends on longitude is correlation between Fourier modes.
    deviation = 1 + 0.8 * np.cos(np.arange(8) * np.pi / 4)
    ds = xr.Dataset({"v": (("time", "x"), deviation * red_noise((1500, 8), 0.6))})
    np.testing.assert_allclose(
        ds.baseline.climatology(periodic="x").forecast(leads=0).v_std[0, 0], deviation, atol=0.15
    )
    model = ds.baseline.linear(periodic="x")
    np.testing.assert_allclose(model.forecast(leads=[1]).v_std[0, 0], 0.8 * deviation, atol=0.12)
    np.testing.assert_allclose(
        model.ensemble(leads=[1], members=2000, seed=0).v.std("member")[0, 0], 0.8 * deviation, atol=0.12
    )


def test_modes_left_out_go_into_the_spread():
    ds = field(600)
    far = ds.diffcast.fit(modes=1).forecast(leads=[400])
    np.testing.assert_allclose(far.v_std[0, 0], ds.v.std("time"), rtol=0.12)


def test_a_short_history_widens_the_spread():
    wave = np.sin(0.7 * np.arange(900)) + 0.05 * red_noise(900, 0.0)
    train, test = split(series(wave), 700)
    cold = train.baseline.linear().forecast(test.isel(time=slice(100, None)).assign_coords(time=range(100)), leads=[2])
    assert cold.v_std[0] > 5 * cold.v_std[-1]
