"""Quantiles, probabilities, terciles and windows."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from tests.formats.samples import SAMPLES, open_sample
from tests.kinds import KINDS, example
from tests.support import dates, field, nothing_computed, red_noise, series, split


def wide_field(steps=300):
    return field(steps, lon=np.arange(10.0, 110, 10))


def rain(steps=900):
    values = np.maximum(red_noise((steps, 3), 0.6) + 0.2, 0) ** 2
    return xr.Dataset({"v": (("time", "gauge"), values, {"units": "mm/day"})}, {"time": dates(steps, "D")})


@cache
def fitted(name):
    record = {"field": wide_field, "rain": rain, "series": lambda: series(red_noise(500, 0.8))}[name]()
    train, obs = split(record, -20)
    return train.baseline.linear(), obs


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(["field", "rain", "series"]), st.floats(0.05, 0.95), st.integers(1, 4), st.integers(1, 3))
def test_quantiles_probabilities_and_members_agree(name, level, lead, window):
    model, obs = fitted(name)
    asked = dict(leads=[lead], window=window, inits=obs.time[-1:])
    quantile = model.quantiles(obs, q=[level], **asked).v.isel(quantile=0, drop=True).drop_vars("valid_time")
    chance = model.probability(obs, below=quantile, **asked).v
    members = model.ensemble(obs, members=2000, seed=0, **asked).v
    # A dry day is an atom, so its probability may pass the level.
    assert ((abs(chance - level) < 2e-3) | ((quantile == 0) & (chance > level))).all()
    assert abs((members <= quantile).mean("member") - chance).max() < 0.05
    moments = model.forecast(obs, **asked)
    assert (abs(members.mean("member") - moments.v) < 0.1 * moments.v_std).all()
    # The deviation of 2000 amounts of rain is itself uncertain by 6%.
    np.testing.assert_allclose(members.std("member"), moments.v_std, rtol=0.2 if name == "rain" else 0.1)


def test_a_gaussian_process_gets_its_closed_form():
    record = series(red_noise(6000, 0.8))
    model, last = record.baseline.linear(), record.v.values[-1]
    steps = np.arange(2, 5)
    lagged = 0.8 ** np.abs(steps - steps[:, None]) - 0.8 ** (steps + steps[:, None])
    exact = norm(last * np.mean(0.8**steps), np.sqrt(lagged.mean()))
    asked = dict(leads=[2], window=3)
    assert model.forecast(**asked).v_std.item() == pytest.approx(exact.std(), rel=0.06)
    np.testing.assert_allclose(
        model.quantiles(q=[0.1, 0.5, 0.9], **asked).v[0, 0], exact.ppf([0.1, 0.5, 0.9]), atol=0.12
    )
    between = model.probability(above=-0.5, below=0.7, **asked).v.item()
    assert between == pytest.approx(exact.cdf(0.7) - exact.cdf(-0.5), abs=0.04)


def test_quantiles_keep_the_skewness_of_a_series_and_of_a_field():
    for cells in (1, 40):
        values = np.random.default_rng(0).gamma(2, size=(1500, cells)) - 2
        low, middle, high = (
            xr.DataArray(values, dims=["time", "x"], name="v").baseline.linear(limits=None)
            .quantiles(leads=[2], q=[0.05, 0.5, 0.95]).v.mean("x").values.ravel()
        )  # fmt: skip
        np.testing.assert_allclose([low, middle, high], [-1.645, -0.322, 2.744], atol=0.25)


@pytest.mark.parametrize("name", ["field", "rain", "series"])
def test_a_window_is_the_mean_of_its_steps(name):
    model, obs = fitted(name)
    steps, window = model.forecast(obs, leads=[2, 3, 4]), model.forecast(obs, leads=[2], window=3)
    assert (abs(window.v.isel(lead=0) - steps.v.mean("lead")) < 0.05 * window.v_std.isel(lead=0)).all()
    assert (window.v_std.isel(lead=0) < steps.v_std.mean("lead")).all()
    assert (window.v_std.isel(lead=0) > steps.v_std.mean("lead") / np.sqrt(3)).all()


@pytest.mark.parametrize("name", ["field", "rain", "series"])
def test_products_are_lazy_and_depend_on_neither_chunks_nor_other_inits(name):
    model, obs = fitted(name)
    for call, options in [
        ("quantiles", {"q": [0.2, 0.9]}),
        ("probability", {"above": obs.v.mean().item()}),
        ("terciles", {}),
    ]:
        make, options = getattr(model, call), options | {"leads": [1, 3], "window": 2}
        with nothing_computed():
            lazy = make(obs.chunk(time=7), **options)
        eager = make(obs, **options)
        assert lazy.v.chunks
        np.testing.assert_allclose(lazy.v, eager.v, rtol=1e-5, atol=2e-3)
        np.testing.assert_allclose(make(obs, inits=obs.time[[11]], **options).v, eager.v[[11]], rtol=1e-5, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_terciles_that_its_probabilities_confirm(kind):
    model, obs = example(kind)
    name, asked = next(iter(obs)), dict(leads=[2], window=2, inits=obs.time[-1:])
    terciles = model.terciles(obs, **asked)
    lower = terciles[f"{name}_edges"].isel(edge=0, drop=True).drop_vars("valid_time")
    below = model.probability(obs, below={name: lower}, **asked)[name]
    np.testing.assert_allclose(below, terciles[name].sel(category="below"), atol=1e-4)
    present = obs[name][-1].notnull().values
    np.testing.assert_allclose(terciles[name].sum("category").values[0, 0][present], 1, atol=1e-5)


@pytest.mark.parametrize("name", ["auto", "landmark"])
def test_a_version_1_model_takes_a_normal_for_its_terciles(name):
    model, record = open_sample(1, name), SAMPLES[name][0]()
    terciles, members = model.terciles(leads=[1], normal=record), model.ensemble(leads=[1], members=2000, seed=0).v
    lower = terciles.v_edges.isel(edge=0)
    expected = (members <= lower).mean("member").where(lower.notnull())
    np.testing.assert_allclose(terciles.v.sel(category="below"), expected, atol=0.06)


def test_edges_are_those_of_the_same_cell_season_and_window():
    record = wide_field(240)
    record["v"] = record.v + 3 * np.cos(np.pi * record.time.dt.month / 6)
    model = record.baseline.climatology()
    for normal in (None, record.isel(time=slice(120))):
        means = (record if normal is None else normal).v.rolling(time=3).mean().shift(time=-2)
        expected = means.sel(time=means.time.dt.month == 2).quantile([1 / 3, 2 / 3], "time")
        np.testing.assert_allclose(
            model.terciles(leads=[2], window=3, normal=normal).v_edges[0, 0], expected, atol=1e-4
        )


def test_a_dry_place_has_tied_terciles_with_their_true_shares():
    record = rain()
    record.v[:, 0] = np.maximum(red_noise(900, 0.0) - 1.3, 0)
    terciles = record.isel(time=slice(600)).baseline.linear().terciles(leads=[20]).squeeze()
    assert terciles.v_tied[0] and (terciles.v_edges[:, 0] == 0).all()
    np.testing.assert_allclose(terciles.v[:, 0], [0.9, 0, 0.1], atol=0.04)
    np.testing.assert_allclose(terciles.v_normal[:, 0], [0.9, 0, 0.1], atol=0.04)


def test_thresholds_may_have_dims_of_their_own():
    model, _ = fitted("field")
    several = model.probability(leads=[1], above=xr.DataArray([279.0, 281.0], dims="level")).v
    np.testing.assert_allclose(several.isel(level=1), model.probability(leads=[1], above=281).v, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("quantiles", {"q": [0.5, 50]}, "q"),
        ("probability", {}, "above"),
        ("probability", {"above": 2, "below": 1}, "below"),
        ("probability", {"above": {"w": 1}}, "'w'"),
        ("terciles", {"window": 0}, "window"),
    ],
)
def test_bad_requests_are_refused(call, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(fitted("series")[0], call)(leads=2, **options)


def test_patterns_are_the_weighted_eofs():
    record = wide_field()
    patterns = record.baseline.climatology(modes=3, seasonal=False).patterns().v
    weights = np.sqrt(np.cos(np.radians(record.lat)) / np.cos(np.radians(record.lat)).mean())
    weighted = ((record.v - record.v.mean("time")) * weights).values.reshape(300, -1)
    expected = np.linalg.svd(weighted, full_matrices=False)[2][:3] * np.sqrt(weighted.shape[1])
    found = (patterns * weights).values.reshape(3, -1)
    np.testing.assert_allclose(found * np.sign((found * expected).sum(axis=1, keepdims=True)), expected, atol=1e-3)
