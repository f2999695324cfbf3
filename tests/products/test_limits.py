"""Variables with limits: rain, ice and flow."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import gamma, norm

import xdiffcast
from tests.support import dates, red_noise, rms, split
from xdiffcast.transforms.quantile_tables import KNOTS, climatological_quantiles

LATENT = red_noise((1500, 4), 0.7)
RAIN = np.maximum(LATENT - 0.2, 0) ** 2
ICE = np.clip(0.5 + 0.7 * LATENT, 0, 1)


def record(values, name="v", **attrs):
    return xr.Dataset({name: (("time", "place"), values, attrs)}, {"time": dates(len(values), "D")})


def limits_of(ds, **options):
    bounds = ds.baseline.linear(**options)._state.preprocessors[0].quantile_transform
    return None if bounds is None else bounds.limits


@pytest.mark.parametrize(
    ("ds", "expected"),
    [
        (record(RAIN), (0, np.inf)),
        (record(RAIN + np.where(RAIN == 0, 1e-9 * np.sign(LATENT[::-1]), 0), "tp"), (0, np.inf)),
        (record(np.exp(LATENT), "q", units="m3 s-1"), (0, np.inf)),
        (record(ICE), (0, 1)),
        (record(100 * ICE, "siconc", units="%"), (0, 100)),
        (record(RAIN - RAIN.mean(axis=0), "precip_anomaly", units="mm/day"), None),
        (record(LATENT, "precip", units="mm/day"), None),
        (record(np.exp(LATENT), "rainfall"), (0, np.inf)),
        (record(20 + LATENT, "strain_rate", long_name="above the terrain"), None),
        (record(np.maximum(LATENT, -1.8), "sst", units="degC"), None),
        (record(280 + LATENT, valid_range=[0, 400]), None),
        (record(np.round(LATENT).clip(-2, 2)), None),
    ],
)
def test_limits_are_found_where_they_are_and_nowhere_else(ds, expected):
    assert limits_of(ds.isel(time=slice(400))) == expected


def test_limits_can_be_given_or_refused():
    ds = record(RAIN[:300])
    assert limits_of(ds, limits=None) is None
    assert limits_of(ds, limits={"v": (0, 50)}) == (0, 50)
    with pytest.raises(ValueError, match="clip it first"):
        limits_of(ds, limits=(0, 1))
    with pytest.raises(ValueError, match="not valid"):
        limits_of(ds, limits=(1, 0))


@pytest.mark.parametrize(("values", "high"), [(RAIN, np.inf), (ICE, 1)])
def test_members_keep_within_limits_and_reach_them_as_often_as_the_truth(values, high):
    train, obs = split(record(values), 1000)
    model = train.diffcast.fit()
    members = model.ensemble(obs, leads=[0, 1, 10], members=20, seed=0).v
    assert members.min() == 0 and members.max() <= high
    for limit in (0, high):
        np.testing.assert_allclose(
            (members == limit).mean(["init", "member", "place"]), (obs.v == limit).mean(), atol=0.05
        )
    np.testing.assert_allclose(members.isel(lead=0, member=0), obs.v, atol=1e-4)


def test_the_chance_of_rain_is_near_that_of_the_process_itself():
    train, obs = split(record(RAIN), 1000)
    chance = train.diffcast.fit().probability(obs, leads=[1], above=0).v.values[:-1, 0]
    wet, ideal = RAIN[1001:] > 0, norm.sf(0.2, 0.7 * LATENT[1000:-1], np.sqrt(1 - 0.49))
    # The ideal forecast also sees how dry a dry day is.
    assert np.mean((chance - wet) ** 2) < 1.15 * np.mean((ideal - wet) ** 2) < wet.var()


def test_without_skill_the_forecast_is_the_season_s_past():
    rng, month = np.random.default_rng(0), np.arange(1200) % 12
    values = rng.gamma(0.7, size=(1200, 4)) * (rng.random((1200, 4)) < np.where(month < 6, 0.3, 0.9)[:, None])
    model = record(values, "rain").assign_coords(time=dates(1200, start="1900-01-01")).diffcast.fit()
    for lead in (27, 33):  # one station has a chance memory of a few months
        past = values[month == (lead - 1) % 12]
        np.testing.assert_allclose(model.probability(leads=[lead], below=0).rain[0, 0], (past == 0).mean(0), atol=0.05)
        upper = model.quantiles(leads=[lead], q=[0.8]).rain.values.ravel()
        np.testing.assert_allclose(
            (past <= upper).mean(axis=0).clip(0.8), np.maximum((past == 0).mean(0), 0.8), atol=0.05
        )


def test_a_trace_of_rain_in_a_desert_is_not_taken_for_rounding():
    values = RAIN.copy()
    values[:, 0] = 1e-5 * np.exp(LATENT[:, 0] / 3)
    edges = record(values[:600], "tp").baseline.linear().terciles(leads=[30]).tp_edges[0, 0, :, 0]
    np.testing.assert_allclose(edges, np.quantile(values[:600, 0], [1 / 3, 2 / 3]), rtol=1e-3)


def test_a_zero_that_packing_has_moved_is_still_a_dry_day():
    train, obs = split(record(RAIN + 1e-6, "tp"), 600)
    terciles = train.baseline.linear().terciles(obs, leads=[10])
    counts = terciles.diffcast.reliability(obs).sel(category="below")
    assert abs(counts.tp_frequency - counts.tp_probability).weighted(counts.tp_count).mean() < 0.08


def test_observations_beyond_the_limits_are_reported():
    train, obs = split(record(ICE), 400)
    with pytest.warns(xdiffcast.DataWarning, match="limits"):
        forecast = train.baseline.linear().forecast(obs.isel(time=slice(5)) * 1.3, leads=1)
    assert forecast.v.max() <= 1


def test_smoothed_quantiles_are_nearer_the_true_ones_than_the_record_s_own():
    steps, levels = np.arange(360), norm.cdf(KNOTS[12:25])
    size = np.exp(np.cos(np.pi * np.arange(12) / 6))
    values = size[steps % 12, None] * np.random.default_rng(0).gamma(2, size=(360, 30))
    true = size[:, None, None] * gamma.ppf(levels, 2)
    raw = np.quantile(values.reshape(30, 12, 30), levels, axis=0, method="hazen").transpose(1, 2, 0)
    found = climatological_quantiles(values, steps, (0, np.inf), 12, values, 1)[..., 12:25]
    assert rms(found / true - 1) < 0.7 * rms(raw / true - 1)
