"""The drift and the cells' regression."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.support import assert_same_values, dates, field, globe, red_noise, rms, series, split
from xdiffcast.core import neighbours
from xdiffcast.experts.history import History, frames_at, unknown
from xdiffcast.experts.neighbourhood import CellRegression, CellRows, ChosenCellRegression
from xdiffcast.experts.training_data import DriftTerms, Neighbours, TrainingData, TrainingTime, Variable
from xdiffcast.stats.running import running_means
from xdiffcast.stats.splits import LEADS, Folds
from xdiffcast.transforms.drift import DriftRule


@given(st.floats(1, 50), st.sets(st.integers(0, 29)), st.integers(0, 30))
def test_running_means_match_a_plain_loop_wherever_they_are_cut(steps, holes, cut):
    values, mean, expected, ones = red_noise((30, 1)), 0.5, [], np.ones(30)
    values[list(holes)] = np.nan
    for (value,) in values:
        mean += (np.nan_to_num(value) - mean) / steps
        expected.append(mean)
    first = np.vstack([[[[0.5]]], running_means(values[:cut], [steps], [[0.5]], ones[:cut])])
    found = np.vstack([first[1:], running_means(values[cut:], [steps], first[-1], ones[cut:])])
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)
    kept = np.flatnonzero(np.isfinite(values[:, 0]))  # a step that is skipped is one that is missing
    found = running_means(values[kept], [steps], [[0.5]], np.diff(kept, prepend=-1))
    np.testing.assert_allclose(found.ravel(), np.array(expected)[kept], atol=1e-5)


def test_a_drift_with_a_slope_follows_a_line_and_a_changing_season():
    steps = np.arange(3000)
    values = (0.01 * steps + np.cos(np.pi * steps / 6 + 1))[:, None]
    rule = DriftRule(200.0, 1.0, harmonics=(1.0,), year=12.0, season_steps=120.0)
    states = rule.follow(rule.start(np.zeros(1)), values[:-20], steps[:-20])
    np.testing.assert_allclose(rule.ahead(states[-1:], steps[-21:-20], np.arange(1, 21))[0], values[-20:], atol=0.04)


def cell_data(values, table, scored=None):
    rows, cells = np.arange(len(values)), np.arange(values.shape[1])
    time, drift = TrainingTime(rows, rows, 1, Folds.cut(rows >= 0), None), DriftTerms.none(*values.shape)
    return TrainingData(
        Variable(None, len(cells)), time, cells, values, drift, Neighbours(values, table), scored, LEADS[:2]
    )


def test_the_compiled_forecast_uses_the_features_that_were_fitted():
    values = red_noise((40, 300)).astype("f4")
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    table = neighbours.on_lattice((15, 20), [0, 1], [1], np.ones(300, bool))
    data, weights = cell_data(values, table), np.random.default_rng(1).standard_normal((2, 17, 300), "f4")
    rows = CellRows(data)
    frames = frames_at(unknown(2, 300), values, np.ones(40, int), slice(None))
    history = History(np.arange(40), values, frames, data.time.running_means(values, rows.scales), tuple(rows.scales))
    found = (
        CellRegression(rows.scales, table, np.arange(300), LEADS[:2], weights).predict(history, None, LEADS[:2]).mean
    )
    expected = np.einsum("srf,lfs->rls", rows.features(np.arange(300)), weights)
    np.testing.assert_allclose(found, np.where(np.isnan(values)[:, None], np.nan, expected), atol=1e-4)


def test_a_folds_forecasts_come_from_least_squares_without_it():
    values, scored, table = red_noise((400, 1), 0.7).astype("f4"), np.arange(160, 200), np.zeros((0, 1), int)
    data = cell_data(values, table, scored)
    features, targets = CellRows(data).features(np.array([0]))[0], np.roll(values[:, 0], -2)
    kept = np.r_[:158, 203:398]
    expected = features[scored] @ np.linalg.lstsq(features[kept], targets[kept], rcond=None)[0]
    fit = ChosenCellRegression(table, LEADS[:2], 0.0).fit(data, np.zeros((2, len(scored), 1)))
    np.testing.assert_allclose(fit.forecasts[1].mean.ravel(), expected, atol=0.02)


def test_a_block_that_scores_no_lead_gets_the_same_regression_without_folds():
    table = neighbours.on_lattice((5, 6), [0, 1], [], np.ones(30, bool))
    data = cell_data(red_noise((200, 30), 0.7).astype("f4"), table, np.arange(190))
    chosen = ChosenCellRegression(table, LEADS[:2], 30.0)
    scored, unscored = (chosen.fit(data, np.zeros((leads, 190, 30))) for leads in (2, 0))
    assert (len(scored.forecasts), len(unscored.forecasts)) == (2, 0)
    np.testing.assert_allclose(unscored.expert.coefficients, scored.expert.coefficients, atol=1e-4)
    np.testing.assert_allclose(unscored.next_step, scored.next_step, atol=1e-4)


def test_neighbours_wrap_and_avoid_land():
    varying = np.ones(20, bool)
    varying[6] = False
    assert neighbours.on_lattice((4, 5), [0, 1], [1], varying)[:, 5].tolist() == [10, 0, 5, 9, 15, 0, 7, 8]


def advected(steps=700, size=400):
    """White in space, so that no mode holds much; each cell takes 0.9 of its neighbour's last value."""
    rng, values = np.random.default_rng(0), np.zeros((steps, size // 20, 20))
    for step in range(1, steps):
        values[step] = 0.9 * np.roll(values[step - 1], 1, axis=1) + np.sqrt(0.19) * rng.standard_normal(
            values.shape[1:]
        )
    return xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": np.arange(steps)})


@pytest.mark.parametrize("grid", ["regular", "masked", "periodic", "curvilinear", "stations", "large"])
def test_what_the_modes_leave_out_is_forecast_on_every_grid(grid, monkeypatch):
    ds = advected()
    if grid == "large":  # so that it has several blocks
        monkeypatch.setattr("xdiffcast.pipeline.fitting.blocks._BLOCK_VALUES", 10**4)
    elif grid == "masked":
        ds = ds.where(ds.y > 1)
    elif grid == "curvilinear":
        ds = ds.assign_coords(lat=ds.y + 0.3 * ds.x, lon=ds.x - 0.2 * ds.y)
    elif grid == "stations":  # in no order, so that each has only its own past
        ds = xr.Dataset({"v": (("time", "station"), red_noise((700, 400)))}, {"time": ds.time})
    train, test = split(ds, 500)
    model = train.baseline.linear(modes=5, periodic="x" if grid == "periodic" else None)
    skill = model.forecast(test, leads=1).diffcast.verify(ds)
    # The first column of a box cannot see where its values come from.
    assert skill.v_rmse[0] < 1e-9 and skill.v_rmse[1] < (0.45 if grid in ("periodic", "stations") else 0.53)
    assert skill.v_spread[0] == 0 and skill.v_spread[1] == pytest.approx(skill.v_rmse[1].item(), rel=0.07)
    assert (
        model.summary().cell_weight[0] > 0.6
        and model.summary().cell_gain[0] > 0.1
        and "local regression: weight" in repr(model)
    )


def warming(kind, steps=600):
    ramp = {"steady": 0.01 * np.arange(steps), "late": 0.03 * np.maximum(np.arange(steps) - 400, 0)}[kind]
    return xr.Dataset(
        {"v": (("time", "cell"), ramp[:, None] + red_noise((steps, 20), 0.3))},
        {"time": dates(steps, "YS", "1600", "noleap")},
    )


@pytest.mark.parametrize("kind", ["steady", "late"])
def test_a_drift_is_followed_even_if_it_begins_after_training(kind):
    train, test = split(ds := warming(kind), 400)
    tracked, fixed = (
        train.diffcast.fit(drift=d).forecast(test, leads=[5]).diffcast.verify(ds) for d in ("auto", False)
    )
    assert tracked.v_rmse < min(1.12, fixed.v_rmse) and (tracked.v_spread / tracked.v_rmse).item() == pytest.approx(
        1, abs=0.12
    )


def test_a_plain_method_follows_a_drift_only_if_asked():
    train, test = split(ds := warming("steady"), 400)
    plain, asked = (
        train.baseline.msm(modes=2, **o).forecast(test, leads=[40]).diffcast.verify(ds) for o in ({}, {"drift": True})
    )
    assert asked.v_rmse < 1.3 and plain.v_rmse > 1.5


@pytest.mark.parametrize("time", [dates(1500, calendar="noleap"), np.arange(1500)], ids=["calendar", "numbers"])
def test_a_steady_record_loses_nothing(time):
    excess = []
    for seed in range(6):
        train, test = split(series(values := red_noise(1500, 0.8, seed), time), 700)
        forecast = train.baseline.linear().forecast(test.isel(time=slice(-6)), leads=[1, 6]).v.values
        truth, best = np.column_stack([values[701:-5], values[706:]]), np.outer(values[700:-6], [0.8, 0.8**6])
        excess.append(np.sqrt(((forecast - truth) ** 2).mean(axis=0) / ((best - truth) ** 2).mean(axis=0)))
    assert (np.mean(excess, axis=0) < [1.012, 1.03]).all()


@pytest.mark.parametrize("make", [field, globe])
def test_nothing_depends_on_blocks_gaps_as_rows_or_other_inits(make, monkeypatch):
    ds = make(200)
    ds["v"] = ds.v + 0.03 * xr.DataArray(np.arange(200), dims="time") * ds.lat / 60
    train, obs = split(ds, 150)
    options = dict(leads=[0, 1, 7], inits=obs.time[[3, 30, 49]])
    skipping = obs.drop_isel(time=[10, 11, 29])
    expected = (
        train.diffcast.fit(modes=3, drift=True).forecast(skipping, leads=[0, 1, 7]).sel(init=options["inits"].values)
    )
    monkeypatch.setattr("xdiffcast.reading.source._BLOCK_VALUES", 7 * ds.v[0].size)
    model = train.chunk(time=11).diffcast.fit(modes=3, drift=True)
    for form in (
        skipping,
        skipping.reindex(time=obs.time),
        skipping.chunk(time=5),
        xr.concat([train, skipping], "time"),
    ):
        assert_same_values(expected, model.forecast(form, **options).compute())


def test_a_cell_that_wakes_is_followed_and_gets_a_spread():
    ds = field(200)
    ds.v[:150, 0, 0] = 280.0
    train, obs = split(ds, 150)
    cell = train.diffcast.fit(modes=3).forecast(obs, leads=1).isel(lat=0, lon=0)
    np.testing.assert_allclose(cell.v[:, 0], obs.v[:, 0, 0])
    assert rms(cell.v[:-1, 1] - obs.v[1:, 0, 0].values) < 0.8 * rms(obs.v[:, 0, 0] - 280) and cell.v_std[-1, 1] > 0.3


@given(st.integers(1, 6), st.lists(st.integers(1, 8), min_size=1, max_size=12))
def test_frames_are_the_last_steps_of_a_regular_axis(count, elapsed):
    steps, regular = count - 1 + np.cumsum(elapsed), np.full((200, 1), np.nan)
    regular[:count, 0], regular[steps, 0] = np.arange(count), steps
    found = frames_at(regular[:count], regular[steps], np.array(elapsed), slice(None))
    np.testing.assert_array_equal(found, [regular[step + 1 - count : step + 1] for step in steps])


def running_mean(values, scale, mean):
    """It holds through a hole."""
    return np.array([mean := np.where(np.isnan(row), mean, mean + (row - mean) / scale) for row in values])


def test_observations_of_another_climate_are_followed_as_the_evidence_grows():
    run = xr.DataArray(red_noise(1200, 0.5), {"time": dates(1200, start="1850-01-01")}, name="v")
    observed = xr.DataArray(2 + red_noise(240, 0.5, 1), {"time": dates(240, start="2000-01-01")}, name="v")
    made = run.baseline.linear().forecast(observed, leads=[12]).v.values[:, 0]
    assert abs(made[-48:].mean() - observed.mean()) < 0.15


def test_the_drift_s_loop_is_the_plain_recursion():
    rule, steps = DriftRule(9.0, 0.5, 0.05, (0.8,), 12.0, 20.0), np.arange(60)
    values = red_noise((60, 5)).astype("f4")
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    first = running_mean(values, 9, np.zeros(5))
    level = first + 0.5 * (first - running_mean(first + 0 * values, 9, np.zeros(5)))
    season = running_mean(2 * np.cos(steps * np.pi / 6)[:, None] * (values - level), 20, np.zeros(5))
    states, means = rule.advance(rule.start(np.zeros(5)), values, steps, steps >= 0, 2)
    np.testing.assert_allclose(states[5:, 2, 0], np.maximum(1 - 0.05 / (level[5:] ** 2).mean(axis=1), 0), atol=1e-4)
    np.testing.assert_allclose(states[:, 3], season, atol=1e-5)
    np.testing.assert_allclose(means.swapaxes(0, 1), rule.ahead(states, steps, np.arange(2)), atol=1e-5)


@pytest.mark.parametrize("noise", [None, 1.0])
@pytest.mark.slow
def test_the_cells_add_to_a_few_chosen_waves_and_leave_those_as_good_as_they_were(noise):
    truth = xdiffcast.lorenz96(6, steps=2400, size=20, seed=0)
    train, test = split(truth.diffcast.observe(noise, seed=1), 2000)
    few, every = (
        train.baseline.linear(modes=modes, noise_variance=noise).forecast(test, leads=[0, 2, 8])
        for modes in ([3, 4, 5], None)
    )
    errors = [f.diffcast.to_modes(modes=[4]).diffcast.verify(truth.diffcast.to_modes()).u_rmse for f in (few, every)]
    np.testing.assert_allclose(*errors, rtol=0.02, atol=1e-5)
    skill, waves_alone = (
        f.diffcast.verify(truth) for f in (few, few.diffcast.to_modes(modes=[0, 3, 4, 5]).diffcast.from_modes())
    )
    assert skill.u_rmse[1] < 0.9 * waves_alone.u_rmse[1]
    np.testing.assert_allclose(skill.u_spread, skill.u_rmse, rtol=0.08, atol=1e-4)
