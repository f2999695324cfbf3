"""Values that are not data, and variables that are not fields."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.support import dates, field, red_noise, series, split
from xdiffcast.reading.screening import Screen
from xdiffcast.reading.units import check_units

RNG = np.random.default_rng(0)
DATA = {
    "index": RNG.standard_normal(500),
    "rain": np.maximum(RNG.lognormal(1, 1.5, 500) - 3, 0).round(1),
    "flow": RNG.lognormal(5, 1, 500),
    "cold": (RNG.normal(-20, 10, 500)).round(),
}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("fills", [[-99], [-99.9], [-999, -8888], [-1e31], [9.96921e36, -9999], [99999.0]], ids=str)
@pytest.mark.parametrize("kind", DATA)
def test_customary_fills_are_found_in_any_data_and_nothing_else_is(kind, fills, dtype):
    values = np.append(DATA[kind], np.repeat(fills, 3)).astype(dtype)
    for screen in (Screen(), Screen(seen=(DATA[kind].min(), DATA[kind].max()))):
        np.testing.assert_array_equal(np.isnan(screen(values)[0]), np.arange(len(values)) >= 500)


@given(st.integers(0, 1000), st.sampled_from([99.9, 999.0, -99.0, 9999.0]))
def test_a_customary_number_among_its_like_is_data(seed, end):
    values = end * np.random.default_rng(seed).uniform(0.2, 1.1, 300).clip(max=1)
    assert Screen()(values)[1] == 0


def test_a_fill_value_that_arrives_alone_is_still_one():
    train, obs = split(series(100 + red_noise(100)), 99)
    with pytest.warns(xdiffcast.DataWarning, match="1 infinite or fill"):
        assert abs(train.baseline.msm().start().update(0 * obs + 999.9).forecast(leads=1).v - 100).max() < 3


def test_a_valid_range_in_packed_units_is_unpacked(tmp_path):
    ice = series(np.where(np.arange(100) % 10, 0.5 + 0.1 * red_noise(100), 2.54))
    ice.v.attrs["valid_range"] = np.array([0, 100], "u1")
    ice.to_netcdf(tmp_path / "ice.nc", encoding={"v": {"dtype": "u1", "scale_factor": 0.01, "_FillValue": 255}})
    with pytest.warns(xdiffcast.DataWarning, match="holds 10 "):
        assert abs(xr.load_dataset(tmp_path / "ice.nc").baseline.climatology().forecast(leads=0).v - 0.5) < 0.1


def test_a_valid_range_that_arithmetic_has_outdated_is_ignored():
    anomalies = series(red_noise(200))
    expected = anomalies.baseline.msm().forecast(anomalies, leads=1)
    anomalies.v.attrs["valid_range"] = [0, 500]
    xr.testing.assert_allclose(anomalies.baseline.msm().forecast(anomalies, leads=1), expected)


@pytest.mark.parametrize(
    ("a", "b"),
    [("K", "kelvin"), ("degC", "deg C"), ("°C", "degree_Celsius"), ("mm/day", "mm d-1"), ("m s**-1", "meter / second"),
     ("kg m-2 s-1", "kg/m^2/s"), ("hPa", "millibar"), ("1", "(0 - 1)"), ("psu", "1e-3"), ("m3/s", "m³ s⁻¹")],
)  # fmt: skip
def test_spellings_of_one_unit_agree_and_other_units_do_not(a, b):
    check_units("v", a, b, "the truth")
    with pytest.raises(ValueError, match="'Pa' are expected"):
        check_units("v", b, "Pa", "the truth")


def test_bookkeeping_flags_and_repeated_coordinates_are_not_forecast():
    ds = field(60)
    once = ds.assign(area=ds.v[0].drop_vars("time").drop_attrs() * 0 + np.arange(1, 6), crs=0)
    once.v.attrs |= {"cell_measures": "area: area", "grid_mapping": "crs"}
    repeated = xr.concat(split(once, 30), "time", data_vars="all").assign(
        date=ds.time.dt.strftime("%Y%m%d").astype(int),
        datesec=0 * ds.time.dt.year,
        v_qc=(ds.v > 280).drop_attrs().astype(int),
        source=(ds.v > 281).astype(int).drop_attrs().assign_attrs(flag_values=[0, 1]),
    )
    xr.testing.assert_identical(*(d.baseline.lim().forecast(d, leads=1) for d in (repeated, once)))


@pytest.mark.parametrize("name", ["realization", "number", "member_id"])
def test_members_under_other_names(name):
    ds = xr.Dataset({"v": (("time", "member"), red_noise((40, 5)))}, {"time": dates(40)})
    found, expected = (d.baseline.msm().forecast(ds.isel(member=0), leads=1) for d in (ds.rename(member=name), ds))
    xr.testing.assert_identical(found, expected)


def test_a_direction_beside_other_variables_is_left_out():
    ds = series(red_noise(60)).assign(wdir=("time", 20 * red_noise(60) % 360, {"units": "degrees"}))
    with pytest.warns(xdiffcast.DataWarning, match="'wdir' is a direction"):
        assert "wdir" not in ds.baseline.msm().forecast(leads=1)


def test_pint_quantities_keep_their_units():
    data = xr.DataArray(pytest.importorskip("pint").Quantity(red_noise(60), "m/s"), {"time": dates(60)}, name="v")
    assert data.baseline.msm().forecast(leads=1).v_std.units == "meter / second"


def test_results_name_nothing_that_they_lack(tmp_path):
    ds = field(60).assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    ds.v.attrs |= {"grid_mapping": "crs", "cell_measures": "area: areacello", "ancillary_variables": "error"}
    ds.v.attrs["cell_methods"] = "area: mean where sea time: mean (interval: 6 hour) depth: mean"
    ds.lat.attrs["bounds"] = "lat_bnds"
    ds.baseline.lim().forecast(leads=1).to_netcdf(tmp_path / "out.nc")
    out = xr.load_dataset(tmp_path / "out.nc")
    assert out.v.grid_mapping == "crs" and out.crs.grid_mapping_name and out.v.ancillary_variables == "v_std"
    assert out.v.cell_methods == "area: mean where sea" and not {"cell_measures", "bounds"} & {
        *out.v.attrs,
        *out.lat.attrs,
    }


@pytest.mark.parametrize("dtype", [">f4", ">f8", "f2", "longdouble"])
@pytest.mark.slow
def test_floats_of_any_width_and_byte_order_are_read(dtype):
    odd = xr.DataArray(red_noise((80, 3)).astype(dtype), {"time": dates(80)}, ("time", "x"), "v")
    found, expected = (v.baseline.linear().forecast(v, leads=1) for v in (odd, odd.astype(float)))
    np.testing.assert_allclose(found.v, expected.v, atol=1e-3)
    scores = found.assign(v=found.v.astype(dtype)).diffcast.verify(odd)
    np.testing.assert_allclose(scores.v_rmse, expected.diffcast.verify(odd).v_rmse, atol=2e-3)
