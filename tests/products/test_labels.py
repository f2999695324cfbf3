"""Results, thresholds and normals are read by their labels."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.support import dates, field, red_noise, series, split
from xdiffcast.reading.units import same_units

TRUTH = field(160)
TRAIN, OBS = split(TRUTH, 120)


@cache
def model():
    return TRAIN.baseline.lim(modes=3)


def test_categories_edges_and_windows_survive_sorting_and_concatenation():
    past = model().terciles(OBS, leads=[1], window=3)
    shuffled = past.sortby("category").isel(edge=[1, 0])
    stitched = xr.concat([shuffled.isel(init=slice(9)), shuffled.isel(init=slice(9, None))], "init", coords="all")
    xr.testing.assert_allclose(stitched.diffcast.verify(TRUTH), past.diffcast.verify(TRUTH))


def test_thresholds_are_aligned_and_screened():
    levels = TRAIN.v.quantile([0.1, 0.9], "time")
    expected = model().probability(OBS, leads=[1], above=levels.rename(quantile="threshold"))
    found = model().probability(OBS, leads=[1], above=levels.rename(lat="latitude").sortby("latitude", ascending=False))
    np.testing.assert_array_equal(found.v, expected.v)
    np.testing.assert_allclose(found.diffcast.verify(TRUTH).v_brier, expected.diffcast.verify(TRUTH).v_brier)
    with pytest.warns(xdiffcast.DataWarning, match="fill values"):
        filled = model().probability(leads=[1], above=levels[0].where(levels.lat != 0, -999))
    assert (filled.v.isnull() == (filled.lat == 0)).all()


def test_a_normal_without_the_season_gives_no_terciles():
    with pytest.warns(xdiffcast.DataWarning, match="lacks the season"):
        found = model().terciles(leads=[1, 7], normal=TRAIN.sel(time=TRAIN.time.dt.season == "JJA"))
    assert found.v.sel(lead=1).isnull().all()
    xr.testing.assert_allclose(found.sel(lead=[7]), model().terciles(leads=[7]))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("v_normal", lambda m: m.terciles(leads=1)),
        ("category", lambda m: m.terciles(leads=1)),
        ("v_above", lambda m: m.probability(leads=1, above=0.0)),
        ("quantile", lambda m: m.quantiles(leads=1, q=0.5)),
        ("window", lambda m: m.forecast(leads=1, window=2)),
    ],
)
def test_a_variable_with_a_products_name_is_never_lost(name, call):
    ds = series(red_noise(60)).assign({name: ("time", red_noise(60, seed=1))})
    fitted = ds.baseline.msm()
    with pytest.raises(ValueError, match=f"'{name}' is needed"):
        call(fitted)
    assert f"{name}_rmse" in fitted.forecast(ds, leads=[1]).diffcast.verify(ds)


def test_one_real_value_has_no_pattern_correlation():
    past = model().forecast(OBS, leads=[1])
    assert past.diffcast.verify(TRUTH).v_pattern_correlation.notnull().all()
    assert past.isel(lat=0, lon=0).diffcast.verify(TRUTH).v_pattern_correlation.isnull().all()


@pytest.mark.parametrize(
    ("trained", "given"), [("QS", "QE"), ("QE", "QS"), ("QS-DEC", "QE-NOV"), ("YS-OCT", "YE-SEP"), ("YE", "YS")]
)
def test_means_match_whichever_end_they_are_stamped_at(trained, given):
    months = series(red_noise(600), dates(600))
    own, other = (months.resample(time=rule).mean() for rule in (trained, given))
    fitted = own.isel(time=slice(40)).baseline.msm()
    expected, found = (fitted.forecast(ds.isel(time=slice(40, 46)), leads=2) for ds in (own, other))
    np.testing.assert_array_equal(found.v, expected.v)
    for result in (expected, found):
        np.testing.assert_array_equal(result.diffcast.verify(other).v_rmse, expected.diffcast.verify(own).v_rmse)
    assert found.diffcast.verify(own).v_rmse[0] < 1e-6


@pytest.mark.parametrize(("freq", "start"), [("3MS", "1940-02"), ("12MS", "1940-01")])
def test_stamps_of_other_seasons_are_complained_of(freq, start):
    fitted = series(red_noise(60), dates(60, freq, "1939-12")).baseline.msm()
    with pytest.warns(xdiffcast.DataWarning, match="other periods"):
        fitted.filter(series(red_noise(60), dates(60, freq, start)))


@pytest.mark.parametrize(
    ("values", "attrs", "limits"),
    [
        (30 * np.exp(red_noise(300)), {"units": "ft3/s"}, (0, np.inf)),
        (30 * np.exp(red_noise(300)), {"units": "cfs"}, (0, np.inf)),
        (100 / (1 + np.exp(-2 - red_noise(300))), {"standard_name": "relative_humidity"}, (0, 100)),
        (np.exp(red_noise(300)), {"standard_name": "sea_surface_wave_significant_height"}, (0, np.inf)),
        (50 + red_noise(300), {"standard_name": "relative_humidity"}, None),
    ],
)
def test_limits_from_metadata(values, attrs, limits):
    bounds = (
        xr.DataArray(values, dims="time", name="v", attrs=attrs)
        .baseline.linear()
        ._state.preprocessors[0]
        .quantile_transform
    )
    assert (bounds and tuple(bounds.limits)) == limits


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("kg m-2 s-1", "kg/(m2 s)", True),
        ("W m-2 K-1", "W/(m^2*K)", True),
        ("mm/day", "MM/DAY", True),
        ("MJ m-2", "MJ/m2", True),
        ("Mg m-2", "mg m-2", False),
        ("MW", "mW", False),
        ("Pg", "pg", False),
        ("kgm-2s-1", "mm/s", True),
        ("cfs", "cubic feet per second", True),
        ("L/s", "dm3 s-1", True),
        ("deg C/day", "K d-1", True),
        ("mb", "Pa", False),
        ("9**9**9**9", "0", False),
    ],
)
def test_spellings_of_units(one, other, same):
    assert same_units(one, other) == same
