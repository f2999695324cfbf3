"""The spread knows what a forecast's inputs lacked: a station, a fresh issue, or the truth of a forcing."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import xdiffcast
from tests.archives import issued
from tests.support import dates, red_noise, rms, series
from xdiffcast.transforms.holes import Infill

pytestmark = pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")
TRAIN = 900


def daily(values, name="v"):
    coords = {"time": dates(len(values), "D")}
    coords |= {"station": list("abcdef"[: values.shape[1]])} if values.ndim > 1 else {}
    return xr.DataArray(values, coords, list(coords), name)


def spread_over_error(forecast, truth):
    scores = forecast.diffcast.verify(truth)
    return (scores[f"{truth.name}_spread"] / scores[f"{truth.name}_rmse"]).values


def assert_honest(forecast, truth, within=1.25):
    np.testing.assert_allclose(np.log(spread_over_error(forecast, truth)), 0, atol=np.log(within))


@given(st.integers(0, 999))
def test_the_covariance_of_filled_sums_is_the_gaussian_conditional_one(seed):
    rng = np.random.default_rng(seed)
    root, weights, missing = rng.standard_normal((5, 8)), rng.standard_normal((5, 3)), rng.random(5) < 0.5
    covariance = root @ root.T
    given_rest = covariance - covariance[:, ~missing] @ np.linalg.solve(
        covariance[~missing][:, ~missing], covariance[~missing]
    )
    found = Infill(np.arange(5), np.linalg.inv(covariance)).covariance(missing[None], weights)[0]
    np.testing.assert_allclose(found, weights.T @ given_rest @ weights, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("role", ["predictors", "forcing"])
def test_an_inputs_station_widens_the_spread_only_if_it_mattered(role, tmp_path):
    gauges = daily(red_noise((1300, 3), 0.5), "p")
    target = daily(np.roll(gauges.values[:, 0], role == "predictors") + 0.2 * red_noise(1300, 0, 1))
    target[:TRAIN].baseline.linear(**{role: gauges[:TRAIN]}).save(tmp_path / "model.nc")
    model, spreads = xdiffcast.load(tmp_path / "model.nc"), {}
    for lost in "ab":
        made = model.forecast(target[TRAIN:-1], leads=[1], **{role: gauges[TRAIN:].where(gauges.station != lost)})
        assert_honest(made, target, 1.35)
        spreads[lost] = made.v_std.mean()
    assert spreads["a"] > 3 * spreads["b"]


def test_a_station_that_was_missing_as_training_ended_is_remembered():
    gauges = daily(red_noise((TRAIN, 3), 0.5), "p")
    target = daily(np.roll(gauges.values[:, 0], 1) + 0.2 * red_noise(TRAIN, 0, 1))
    gauges[-5:, 0] = np.nan
    assert target.baseline.linear(predictors=gauges).forecast(leads=[1]).v_std.item() > 0.7


@cache
def guided(placed=False):
    target = daily(red_noise((1400, 3), 0.3))
    if placed:
        target = target.assign_coords(lat=("station", [1.0, 5, 9]), lon=("station", [3.0, 20, 7]))
    errors = xr.DataArray([0.2, 0.8, 1.8], dims="lead")
    archive = issued(target, [1, 2, 3])
    archive = archive + errors * archive.copy(data=np.random.default_rng(3).standard_normal(archive.shape))
    return target, archive, target[:TRAIN].baseline.linear(guidance=archive)


@pytest.mark.parametrize("placed", [False, True])
def test_a_station_that_guidance_lacks_has_its_own_spread_and_the_others_keep_theirs(placed):
    target, archive, model = guided(placed)
    made = model.forecast(target[TRAIN:], leads=[1], guidance=archive.where(archive.station != "a"))
    for station in "ab":
        assert_honest(made.sel(station=[station]), target.sel(station=[station]))
    assert made.v_std.sel(station="b").mean() < 0.3


@pytest.mark.parametrize(("age", "least_error"), [(0, 0.2), (1, 0.61), (2, 0.84)])
def test_an_old_issue_has_the_error_and_the_spread_of_its_age(age, least_error):
    target, archive, model = guided()
    made = model.forecast(target[TRAIN:], leads=[1], guidance=archive[TRAIN::3]).isel(init=slice(age, None, 3))
    assert_honest(made, target)
    assert made.diffcast.verify(target).v_rmse.item() < 1.15 * least_error


def test_issues_that_came_every_third_day_in_training_too():
    target, archive, _ = guided()
    made = (
        target[:TRAIN].baseline.linear(guidance=archive[::3]).forecast(target[TRAIN:], leads=[1], guidance=archive[::3])
    )
    for age in range(3):
        assert_honest(made.isel(init=slice(age, None, 3)), target)


@cache
def river():
    weather = daily(red_noise(1400, 0.3), "w")
    flow = daily(lfilter([1], [1, -0.6], weather.values) + 0.15 * red_noise(1400, 0, 1))
    return weather, flow, flow[:TRAIN].baseline.linear(forcing=weather[:TRAIN])


def from_archive(archive, inits=slice(1100, -5), chunks=None):
    weather, flow, model = river()
    obs = flow[TRAIN:] if chunks is None else flow[TRAIN:].chunk(time=chunks)
    return model.forecast(obs, leads=[1, 3], forcing=[weather, archive], inits=flow.time[inits].values).compute()


@pytest.mark.parametrize(
    ("members", "shared_error", "own_error", "bias", "scale"),
    [(None, 0.6, 0, 0, 1), (6, 0.6, 0.1, 1, 1), (6, 0.2, 1.5, 0, 1), (40, 0.5, 0.3, -1, 2)],
)
def test_a_forcing_that_is_a_forecast_is_corrected_by_its_past_errors(members, shared_error, own_error, bias, scale):
    weather, flow, _ = river()
    archive = issued(weather, [1, 2, 3], shared_error)
    if members:
        archive = archive + xr.DataArray(
            own_error * red_noise((members, *archive.shape), 0, 5), dims=["member", *archive.dims]
        )
    made = from_archive(scale * archive + bias)
    assert_honest(made, flow)
    variance = shared_error**2 + own_error**2 / (members or 1)
    assert made.diffcast.verify(flow).v_rmse[0] < 1.2 * np.sqrt(variance / (1 + variance) + 0.03)


def test_the_correction_is_the_same_however_the_inits_are_cut_and_in_a_running_forecast():
    weather, flow, model = river()
    archive = issued(weather, [1, 2, 3], 0.6) + 1
    whole = from_archive(archive, slice(1100, 1110))
    xr.testing.assert_allclose(from_archive(archive, slice(1105, 1110), 50), whole.isel(init=slice(5, None)), atol=1e-4)
    running = model.start(flow[TRAIN:1109], forcing=[weather[:1109], archive[:1109]])
    running.update(flow[1109:1110], forcing=[weather[1109:1110], archive[1109:1110]])
    xr.testing.assert_allclose(running.forecast(leads=[1, 3]), whole.isel(init=[-1]), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_that_was_nothing_in_training_cannot_blow_up_a_forced_forecast(seed):
    years = dates(240, "YS", "1850")
    warming = np.maximum(np.arange(240) - 130, 0) / 25
    forcing = xr.DataArray(warming + 0.1 * red_noise(240, 0.3, seed), {"time": years}, name="global_mean")
    field = xr.DataArray(warming[:, None] + red_noise((240, 12), 0, seed + 9), {"time": years}, ["time", "cell"], "v")
    made = field[:150].diffcast.fit(forcing=forcing).forecast(field[150:200], leads=[1, 40], forcing=forcing)
    assert made.diffcast.verify(field).v_rmse.max() < 5


def test_an_untried_system_does_not_inherit_a_good_ones_spread():
    x = series(red_noise(560, 0.5), dates(560)).v
    own, truth = x[:200].baseline.linear().forecast(x[200:-1], leads=[1]), x.values[201:, None]
    good, untried = (
        own.v.copy(data=v) for v in (truth + 0.2 * red_noise(truth.shape, 0, 1), red_noise(truth.shape, 0, 2))
    )
    early = xr.DataArray(np.arange(len(truth)) < 300, dims="init")
    replaced, joined = (own.diffcast.combine([one, untried.where(~early)], x) for one in (good.where(early), good))
    assert rms(((replaced.v - truth) / replaced.v_std)[300:324]) < 1.5
    assert rms((joined.v - truth)[300:324]) < 0.35
