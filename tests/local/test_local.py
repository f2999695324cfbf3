import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.formats.samples import folded_ring
from tests.support import field, red_noise, split
from xdiffcast.modes.local.flow import Flow, Stencil
from xdiffcast.modes.local.lattice import Lattice
from xdiffcast.modes.local.regression import Regression
from xdiffcast.modes.local.stepping import step_fields


def random_flow(lattice, depth, substeps):
    rng, shape = np.random.default_rng(0), Stencil(lattice, 1, depth, substeps)
    inputs = len(shape.index) + 1
    sizes = (3, inputs), (lattice.channels, 3), (lattice.channels, inputs)
    flow = Flow(shape, Regression(*(0.2 * rng.standard_normal(size, np.float32) for size in sizes)))
    return flow, rng.standard_normal((4, depth * lattice.size), np.float32)


@pytest.mark.parametrize(
    ("shape", "channels", "depth", "substeps"), [((7,), 1, 2, 0), ((6,), 2, 1, 1), ((4, 5), 1, 1, 2)]
)
def test_derivatives_match_finite_differences(shape, channels, depth, substeps):
    flow, histories = random_flow(Lattice(shape, channels), depth, substeps)
    values = flow.regression.parameters
    direction = np.random.default_rng(1).standard_normal(len(values))
    ahead, behind = (
        Flow(flow.stencil, flow.regression.with_parameters(values + h * direction))(histories) for h in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(flow.linearised(histories)[1] @ direction, (ahead - behind) / 2e-3, atol=0.01)


def test_the_model_is_the_same_at_every_point():
    flow, histories = random_flow(Lattice((4, 5), 2), 1, 1)

    def moved(fields):
        return np.roll(fields.reshape(4, 2, 4, 5), (1, 2), (2, 3)).reshape(4, -1)

    np.testing.assert_allclose(flow(moved(histories)), moved(flow(histories)), atol=1e-5)


@pytest.mark.slow
def test_auto_finds_the_coupling_of_lorenz96():
    truth = xdiffcast.lorenz96(8, steps=2300, size=16, seed=0)
    train, test = split(truth.diffcast.observe(1.0, seed=1), 1800)
    model = train.diffcast.fit(noise_variance=1.0, lags=6, n_basis=10)
    assert model.summary().coupling == "local"
    options = dict(leads=[0, 2, 4, 8, 16, 100], inits=test.time[::3])
    forecast = model.forecast(test, **options)
    skill = forecast.diffcast.verify(truth)
    uniform = forecast.assign(u_std=0 * forecast.u_std + np.sqrt((forecast.u_std**2).mean("x")))
    assert (skill.u_crps < uniform.diffcast.verify(truth).u_crps)[:4].all()
    separate = train.baseline.linear(noise_variance=1.0).forecast(test, **options).diffcast.verify(truth)
    assert (skill.u_rmse[:3] < [0.48, 0.85, 1.38]).all()
    assert (skill.u_rmse < 1.02 * separate.u_rmse).all()
    np.testing.assert_allclose(skill.u_spread / skill.u_rmse, 1, atol=0.2)


@pytest.mark.slow
def test_two_dims_and_two_variables():
    # Each variable is driven by the square of the other's neighbour, which no mode can see alone.
    rng, state, states = np.random.default_rng(0), np.zeros((2, 4, 5)), []
    for _ in range(500):
        state = np.stack([np.cos(2 * np.roll(state[1], 1, 0)), np.cos(2 * np.roll(state[0], 1, 1))])
        states.append(state := state + 0.15 * rng.standard_normal(state.shape))
    ds = xr.Dataset({n: (("time", "y", "x"), np.array(states)[:, i]) for i, n in enumerate("ab")}, {"time": range(500)})
    train, test = split(ds, 450)
    model = train.diffcast.fit(method="landmark", coupling="local", periodic=["x", "y"])
    skill = model.forecast(test, leads=[1]).diffcast.verify(ds)
    np.testing.assert_allclose([skill.a_rmse, skill.b_rmse, skill.a_spread], 0.15, rtol=0.15)


def test_a_calm_last_fold_does_not_narrow_the_spread():
    strength = np.ones(2400)
    strength[1000:1200] = 0.5
    ds = xr.Dataset({"v": (("time", "x"), strength[:, None] * red_noise((2400, 6), 0.6))}, {"time": range(2400)})
    train, test = split(ds, 1200)
    model = train.diffcast.fit(method="landmark", coupling="local", periodic="x")
    skill = model.forecast(test, leads=[1, 3], inits=test.time[600::2]).diffcast.verify(ds)
    np.testing.assert_allclose(skill.v_spread, skill.v_rmse, rtol=0.15)


@pytest.mark.parametrize("method", ["landmark", "exact"])
@pytest.mark.slow
def test_beside_plain_diffusion_models_it_serves_the_later_leads_too(method):
    truth = xdiffcast.lorenz96(8, steps=1000, size=12, seed=0)
    train, test = split(truth, 800)
    models = (train.diffcast.fit(method=method, n_basis=60, coupling=coupling) for coupling in ("local", "none"))
    local, separate = (m.forecast(test, leads=[2, 4], inits=test.time[::4]).diffcast.verify(truth) for m in models)
    assert (local.u_rmse < 0.5 * separate.u_rmse).all()


def test_auto_leaves_a_linear_field_alone():
    ds = xr.Dataset({"v": (("time", "x"), red_noise((600, 6)))})
    assert ds.diffcast.fit(periodic="x", lags=1).summary().coupling == "none"


def test_refusals_name_the_cure():
    with pytest.raises(ValueError, match="periodic="):
        field().diffcast.fit(coupling="local")
    for size, modes in ((40, [0, 1]), (16400, [8200])):
        with pytest.raises(ValueError, match=r"grid values.*modes="):
            xdiffcast.lorenz96(steps=40, size=size).diffcast.fit(coupling="local", modes=modes)
    with pytest.raises(ValueError, match="at most 4"):
        xdiffcast.lorenz96(steps=40).expand_dims(level=5).diffcast.fit(coupling="local")
    with pytest.raises(ValueError, match="80 steps"):
        xdiffcast.lorenz96(steps=60).diffcast.fit(coupling="local")


def plain_step(flow, histories):
    """In double precision, with the library's exponential and the textbook's Runge-Kutta rule."""
    stencil, regression = flow.stencil, flow.regression
    now, past = np.split(histories.astype(float), [stencil.lattice.size], axis=1)

    def rate(field):
        patches = np.insert(np.hstack([field, past])[:, stencil.index], len(stencil.index), 1, axis=1)
        bumps = np.exp(-((regression.directions @ patches) ** 2))
        return (regression.affine @ patches + regression.heights @ bumps).reshape(field.shape)

    for dt in [1 / max(stencil.substeps, 1)] * stencil.substeps:
        k1 = rate(now)
        k2 = rate(now + dt / 2 * k1)
        k3 = rate(now + dt / 2 * k2)
        now = now + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(now + dt * k3))
    return now if stencil.substeps else now + rate(now)


@pytest.mark.parametrize(
    ("shape", "channels", "depth", "substeps"),
    [((7,), 1, 1, 0), ((7,), 1, 3, 0), ((6,), 2, 1, 1), ((4, 5), 3, 2, 2), ((5,), 4, 1, 1)],
)
def test_the_compiled_step_matches_numpy(shape, channels, depth, substeps):
    flow, few = random_flow(Lattice(shape, channels), depth, substeps)
    histories = 4 * np.random.default_rng(0).standard_normal((301, few.shape[1]), np.float32)
    for found in (flow(histories), flow.linearised(histories)[0]):
        np.testing.assert_allclose(found, plain_step(flow, histories), rtol=1e-6, atol=1e-5)
    histories[:200] = np.nan
    np.testing.assert_allclose(flow(histories)[200:], flow(histories[200:]), atol=1e-6)


def test_the_compiled_step_refuses_shapes_that_it_would_misread():
    flow, histories = random_flow(Lattice((7,), 1), 1, 0)
    stencil, lines = flow.stencil, flow.regression.lines
    for arguments in (
        (histories[:, :-1], stencil.index, lines),
        (histories, stencil.index[:-1], lines),
        (histories, stencil.index, lines._replace(heights=lines.heights[:, :-1])),
    ):
        with pytest.raises(ValueError, match="shapes"):
            step_fields(*arguments, stencil.stages, 1)


@pytest.mark.filterwarnings("ignore:.*scattered missing")
@pytest.mark.slow
def test_it_learns_from_and_filters_with_just_the_points_that_were_seen():
    truth = xdiffcast.lorenz96(8, steps=1900, size=12, seed=0)
    seen = truth.diffcast.observe(0.25, seed=1).where(np.random.default_rng(0).random(truth.u.shape) < 0.7)
    train, obs = seen.isel(time=slice(1100)), seen.isel(time=slice(1100, None))
    model = train.diffcast.fit(noise_variance=0.25, coupling="local")
    forecast = model.forecast(obs, leads=[0, 2], inits=obs.time[::4])
    scores = forecast.diffcast.verify(truth.where(seen.u.isnull()))
    assert scores.u_rmse[0] < 0.8 and scores.u_rmse[1] < 1.3  # the climatology's is 3.6
    np.testing.assert_allclose(scores.u_spread, scores.u_rmse, rtol=0.3)
    running = model.start(obs.isel(time=slice(4))).update(obs.isel(time=4)).forecast(leads=[0, 2])
    np.testing.assert_allclose(running.u, forecast.u[[1]], atol=0.3)


@pytest.mark.slow
def test_undeclared_noise_is_removed_but_the_values_are_forecast_as_observed():
    truth = xdiffcast.lorenz96(6, steps=1300, size=20, seed=0)
    noisy = truth.diffcast.observe(1.0, seed=1)
    obs = noisy.isel(time=slice(1100, None))
    forecast = noisy.isel(time=slice(1100)).diffcast.fit().forecast(obs, leads=[0, 1], inits=obs.time[::3])
    scores = forecast.diffcast.verify(noisy)
    assert scores.u_rmse[0] < 1e-4 and scores.u_spread[0] == 0 and forecast.diffcast.verify(truth).u_rmse[1] < 0.7
    assert scores.u_spread[1] == pytest.approx(scores.u_rmse[1].item(), rel=0.12)


def test_the_spread_at_long_leads_is_each_cells_own():
    ring = xdiffcast.lorenz96(steps=400, size=6, seed=0)
    ring = ring.copy(data={"u": red_noise((400, 6), 0.3) * (1 + 0.7 * np.cos(np.arange(6) * np.pi / 3))})
    spread = ring.diffcast.fit(method="landmark", n_basis=10, coupling="local").forecast(leads=[30, 300]).u_std[0]
    np.testing.assert_allclose(spread / ring.u.std("time"), 1, atol=0.2)


def test_a_map_with_a_corner_is_learned_although_its_steep_derivatives_spoil_some_steps_of_the_fit():
    truth = folded_ring()
    model = truth.isel(time=slice(300)).diffcast.fit(coupling="local", lags=1, n_basis=8, limits=None)
    scores = model.forecast(truth, leads=[1], inits=truth.time[300:-1]).diffcast.verify(truth)
    assert scores.u_rmse < 0.3 * truth.u.std()
    assert 0.7 < scores.u_spread / scores.u_rmse < 1.4
