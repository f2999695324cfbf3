"""Tails, spells and paths, on made-up records whose true distribution is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import xdiffcast
from tests.support import dates, red_noise, rms, series
from xdiffcast.calibration.serial import learn_serial_correlation
from xdiffcast.calibration.shape import learn_level_factor, learn_tails
from xdiffcast.stats.distributions import Reshaped, Skewed, with_serial_correlation
from xdiffcast.verification.scores import skill_with_interval

ONE = np.ones(1, int)


def daily(values, name="v"):
    return xr.DataArray(values, {"time": dates(len(values), "D")}, ["time", "cell"][: values.ndim], name)


def learnt_quantiles(errors):
    tails = learn_tails(ONE, errors[:, None], np.zeros(1))
    return tails.knots, tails.quantiles(tails.knots, tails.at(ONE)[0])


def test_many_errors_give_their_own_quantiles_and_a_few_normal_ones_the_normal():
    knots, found = learnt_quantiles(stats.t(4).rvs((4000, 30), random_state=0))
    inner = np.abs(knots) <= 3
    np.testing.assert_allclose(found[inner], stats.t(4).ppf(stats.norm.cdf(knots[inner])), rtol=0.05, atol=0.05)
    short = [learnt_quantiles(np.random.default_rng(seed).standard_normal((200, 1)))[1] for seed in range(20)]
    assert rms(np.array(short)[:, inner] - knots[inner]) < 0.11  # the sample's own quantiles stray by 0.17


@given(st.integers(0, 99), st.floats(-4, 4))
def test_a_reshaped_distribution_inverts_its_quantiles(seed, score):
    knots, quantiles = learnt_quantiles(np.random.default_rng(seed).exponential(1, (300, 2)) - 1)
    distribution = Reshaped(Skewed(np.array([3.0]), np.array([2.0])), knots, quantiles)
    assert distribution.score(distribution.at(score)) == pytest.approx(score, abs=1e-4)


def test_the_level_factor_finds_the_law_of_the_errors_sizes():
    rng = np.random.default_rng(0)
    centre, spread = rng.uniform(-2, 2, (4000, 1, 3)), rng.uniform(0.1, 1, (4000, 1, 3))
    errors = rng.laplace(size=centre.shape) * np.exp(0.3 * centre) * spread**-0.5
    found = learn_level_factor(ONE, errors, centre, spread).coefficients[0]
    np.testing.assert_allclose(found[1:], [0.3, -0.5], atol=0.04)


def test_the_serial_correlation_is_that_of_an_autoregression_and_paths_take_it_on():
    rng, leads = np.random.default_rng(0), np.array([1, 2, 3, 4, 6, 8, 12])
    errors = lfilter([1], [1, -0.8], rng.standard_normal((3000, 12, 4)), axis=1)
    squares = errors[:, leads - 1].var(axis=(0, 2))
    serial = learn_serial_correlation(
        leads, errors[:, leads - 1] / np.sqrt(squares)[:, None], squares, 0 * squares, np.full(1, 99.0)
    )
    steps = np.arange(1, 13)
    variance = 1 - 0.8 ** (2 * steps)
    exact = (
        0.8 ** abs(steps - steps[:, None]) * np.minimum.outer(variance, variance) / np.outer(variance, variance) ** 0.5
    )
    np.testing.assert_allclose(serial.among(steps), exact, atol=0.04)
    paths = with_serial_correlation(rng.standard_normal((12, 500, 3)), exact).reshape(12, -1)
    np.testing.assert_allclose(np.corrcoef(paths), exact, atol=0.04)


def test_a_fat_tailed_field_passes_its_far_quantiles_as_often_as_they_say_and_its_products_agree():
    x = daily(lfilter([0.6], [1, -0.8], stats.t(4).rvs((2000, 40), random_state=1), axis=0))
    model = x[:1200].baseline.linear()
    found = model.quantiles(x[1200:-1], leads=[1], q=[0.001, 0.999]).v.values[:, 0]
    assert 0.001 < np.mean((x.values[1201:] < found[:, 0]) | (x.values[1201:] > found[:, 1])) < 0.004  # normal: 0.012
    for window in (1, 5):
        high = model.quantiles(leads=[1], window=window, q=[0.98]).v.squeeze(drop=True)
        np.testing.assert_allclose(model.probability(leads=[1], window=window, above=high).v, 0.02, atol=1e-3)
        members = model.ensemble(leads=[1], window=window, members=1000, seed=0).v
        assert float((members > high).mean()) == pytest.approx(0.02, abs=0.005)


def test_a_fields_members_change_from_step_to_step_as_the_record_does():
    values = red_noise((1500, 34), 0.97)
    members = daily(values).baseline.linear().ensemble(leads=range(20, 31), members=20, seed=0).v
    assert rms(members.diff("lead")) / rms(np.diff(values, axis=0)) == pytest.approx(1, abs=0.15)


def test_the_spread_follows_stormy_and_calm_spells():
    stormy = np.arange(4000) // 100 % 3 == 2
    x = daily(lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(4000) * np.where(stormy, 3, 1)))
    spread = x[:2500].baseline.linear().forecast(x[2500:-1], leads=[1]).v_std.values[:, 0]
    settled = np.arange(2501, 4000) % 100 > 50
    assert rms(spread[settled & stormy[2501:]]) == pytest.approx(3, rel=0.15)
    assert rms(spread[settled & ~stormy[2501:]]) == pytest.approx(1, rel=0.25)


def test_one_wild_value_is_forgotten():
    x = series(red_noise(540, 0.7), dates(540)).v
    model = x[:480].baseline.linear()
    x[481] = 50
    with pytest.warns(xdiffcast.DataWarning, match="outside"):
        spread = model.forecast(x[480:], leads=[1], inits=x.time[-1:]).v_std.item()
    assert spread == pytest.approx(np.sqrt(1 - 0.7**2), rel=0.5)


def test_a_river_has_its_floods_as_often_as_it_says():
    rng = np.random.default_rng(1)
    storms = (rng.random((4000, 4)) < 0.1) * rng.exponential(1, (4000, 4))
    flow = daily(0.2 + lfilter([1], [1, -0.9], storms, axis=0), "discharge")
    found = flow[:2500].baseline.linear().quantiles(flow[2500:-1], leads=[1], q=[0.01, 0.99, 0.999]).discharge[:, 0]
    passed = (flow.values[2501:, None] > found.values).mean(axis=(0, 2))
    assert 0.005 < passed[1] < 0.02 and passed[2] < 0.006 and found.min() > 0


@pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")
def test_a_river_that_never_ran_dry_is_not_forecast_to_in_a_drought():
    logs = 0.6 * red_noise(2500, 0.98)
    flow = daily(np.exp(np.append(logs, np.linspace(logs[-1], logs.min() - np.log(2), 60))), "discharge")
    low = flow[:2500].baseline.linear().quantiles(flow[2500:], leads=[1], q=[0.05], inits=flow.time[-1:]).discharge
    assert 0.5 < low.item() / flow.values[-1] < 1.1  # the truth is 0.87


def test_the_quantiles_of_a_long_bounded_window_are_those_of_its_members():
    model = daily(
        np.exp(0.7 * red_noise((3000, 3), 0.99) + 0.7 * red_noise((3000, 3), 0.6, 1)), "rain"
    ).baseline.linear()
    low = model.quantiles(leads=[1], window=90, q=[0.05]).rain.squeeze("quantile")
    members = model.ensemble(leads=[1], window=90, members=2000, seed=0).rain
    assert float((members < low).mean()) == pytest.approx(0.05, abs=0.02)


def test_the_night_stays_dark():
    time = pd.date_range("2020-03-01", periods=24 * 70, freq="h")
    sun = np.maximum(-np.cos(np.pi * time.hour.values / 12) - 0.01, 0)
    power = xr.DataArray(sun * stats.norm.cdf(red_noise(len(time))), {"time": time}, name="power")
    made = power.baseline.linear().quantiles(leads=range(1, 25), q=[0.5, 0.999]).power[0]
    assert (made[sun[:24] == 0] == 0).all() and (made[sun[:24] > 0.4] > 0).all()


def test_a_forced_window_has_the_spread_of_what_the_forcing_leaves():
    forcing = daily(red_noise(640), "f")
    model = daily(forcing.values + 0.3 * red_noise(640, 0, 1))[:600].baseline.linear(forcing=forcing[:600])
    assert model.forecast(leads=[1], window=14, forcing=forcing).v_std.item() == pytest.approx(0.3 / 14**0.5, rel=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_running_total_is_followed_with_the_error_of_a_random_walk(seed):
    total = series(np.cumsum(np.random.default_rng(seed).gamma(2, 1, 600)), dates(600)).v
    made = total[:480].diffcast.fit().forecast(total[480:588], leads=[12])
    assert rms(total.values[492:] - made.v.values[:, 0]) < 1.3 * np.sqrt(24)
    assert rms(made.v_std) == pytest.approx(np.sqrt(24), rel=0.3)


def test_a_random_walk_is_not_taken_for_a_trend():
    walks = np.random.default_rng(0).standard_normal((200, 12)).cumsum(axis=0)
    models = [series(walk, dates(200)).baseline.linear() for walk in walks.T]
    assert not any("trend removed" in repr(model) for model in models)


@pytest.mark.parametrize("cells", [1, 30])
def test_the_spread_of_a_random_walk_goes_on_growing_and_that_of_red_noise_does_not(cells):
    def far_spreads(make):
        records = (xr.DataArray(make(seed), dims=["time", "cell"], name="v") for seed in range(6 // min(cells, 6)))
        return np.array([record.baseline.linear().forecast(leads=[120, 480]).v_std[0] for record in records])

    of_walks = far_spreads(lambda seed: red_noise((120, cells), 0, seed).cumsum(axis=0))
    np.testing.assert_allclose(np.log(np.median(of_walks, axis=(0, 2))), np.log([120, 480]) / 2, atol=0.5)
    of_noise = far_spreads(lambda seed: red_noise((240, cells), 0.6, seed))
    np.testing.assert_allclose(np.median(of_noise, axis=(0, 2)), 1, rtol=0.15)


def test_white_noise_has_no_tercile_skill():
    x = xr.DataArray(red_noise((540, 40), 0), {"time": dates(540)}, ["time", "cell"], "v")
    past = x[:180].baseline.linear().terciles(x[180:], leads=[1], window=3)
    assert abs(past.diffcast.verify(x).v_rpss.item()) < 0.015
    assert past.drop_vars("v_no_skill").diffcast.verify(x).v_rpss.item() > 0.02


@pytest.mark.parametrize(("count", "memory"), [(40, 0), (100, 0.8), (1000, 0.9)])
def test_skill_intervals_cover_what_they_say(count, memory):
    shared, first, second = (red_noise((count, 1000), memory, seed).T for seed in range(3))
    skill = skill_with_interval((shared + first) ** 2, (shared + second) ** 2, 1, True)
    assert np.mean((skill[:, 1] <= 0) & (skill[:, 2] >= 0)) == pytest.approx(0.95, abs=0.03)
