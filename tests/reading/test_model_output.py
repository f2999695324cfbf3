"""Records and hindcasts as reanalyses, models and other forecasting tools write them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.archives import issued
from tests.support import dates, field, red_noise, series, split
from xdiffcast.reading.issues import read_archive
from xdiffcast.reading.record import read_record


def test_a_version_along_time_changes_nothing(tmp_path):
    field(60).assign_coords(expver=("time", ["0001"] * 57 + ["0005"] * 3)).to_netcdf(tmp_path / "era5.nc")
    found, expected = (
        train.baseline.lim().forecast(obs, leads=1)
        for train, obs in (split(ds, 48) for ds in (xr.load_dataset(tmp_path / "era5.nc"), field(60)))
    )
    xr.testing.assert_allclose(found, expected)


def test_monthly_means_of_daily_amounts_add_up_by_the_day():
    rain = series(0.003 + 1e-5 * red_noise(72, 0), dates(72))
    rain.v.attrs = {"units": "m", "GRIB_stepType": "avgad"}
    total = rain.isel(time=slice(60)).baseline.climatology().forecast(season="MAM", how="sum")
    assert total.v.item() == pytest.approx(0.276, rel=0.01) and total.v.units == "m"
    assert total.diffcast.verify(rain).v_rmse < 0.003


@pytest.mark.parametrize(
    ("name", "spelling"), [("xtime", "%Y-%m-%d_%H:%M:%S   "), ("Time", "%Y-%m-%d"), ("date", "%Y-%m")]
)
@pytest.mark.parametrize("dtype", ["S64", str, object])
def test_dates_as_text(name, spelling, dtype):
    ds = xr.Dataset({"v": ("Time", red_noise(60)), name: ("Time", np.array(dates(60).strftime(spelling), dtype))})
    assert ds.baseline.persistence().forecast(leads=[1]).valid_time == np.datetime64("1995-01-01")


def test_land_that_is_zero_is_no_part_of_a_sea_but_a_desert_is_part_of_a_country():
    everywhere = xr.ones_like(field().v[0].drop_vars("time"), bool)
    sea = field().where(field().lat > 0, 0)
    with pytest.warns(xdiffcast.DataWarning, match="taken for land"):
        assert sea.baseline.lim().forecast(leads=[1], regions=everywhere).v.item() == pytest.approx(280, abs=3)
    sea.v.attrs = {"units": "mm/day"}
    assert sea.baseline.lim().forecast(leads=[1], regions=everywhere).v.item() < 140


@pytest.mark.parametrize("attrs", [{"units": "%"}, {}])
def test_a_mask_in_per_cent_is_one_region(attrs):
    model, share = field().baseline.lim(), xr.DataArray([0, 50, 100, 100], {"lat": field().lat}, attrs=attrs)
    found, expected = (
        model.forecast(leads=1, regions=mask).v for mask in (share, (share / 100).drop_attrs(deep=False))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:.*scattered missing")
@pytest.mark.parametrize("kind", ["temperature", "rain"])
def test_a_regional_mean_does_not_jump_when_a_station_opens_or_closes(kind):
    weather = red_noise((360, 1), 0.3) + 0.2 * red_noise((360, 3), 0, 1)
    season = np.cos(np.pi * np.arange(360) / 6)[:, None]
    values = (
        [22, 20, 2] + [2, 2, 9] * season + weather if kind == "temperature" else [10, 20, 90] * np.exp(0.3 * weather)
    )
    whole = xr.DataArray(values, {"time": dates(360), "station": list("abc")}, name=kind)
    holed = whole.where((whole.station != "c") | ((whole.time >= whole.time[150]) & (whole.time < whole.time[300])))
    asked = {"leads": [1], "regions": xr.DataArray(["all"] * 3, whole.station.coords)}
    models = [record[:240].baseline.linear() for record in (holed, whole)]
    found, expected = (model.terciles(whole[240:], **asked)[f"{kind}_edges"] for model in models)
    size = whole.mean("station").groupby("time.month").std().mean()
    assert abs(found - expected).mean() < 0.15 * size
    made = models[0].forecast(whole[240:], **asked)
    found, expected = (
        made.diffcast.verify(truth)[f"{kind}_rmse"].values.item() for truth in (holed.chunk(time=50), whole)
    )
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("starts", [slice(None), slice(10, None, 12)])
def test_monthly_hindcasts_at_the_steps_to_each_months_end(starts):
    record = series(red_noise(60), dates(60))
    by_month = issued(record.v, range(3))[starts].dropna("init")
    ends = np.column_stack(
        [(by_month.indexes["init"].shift(k, "MS") - by_month.indexes["init"]).values for k in (1, 2, 3)]
    )
    steps = np.unique(ends)
    values = np.full((len(ends), len(steps)), np.nan)
    np.put_along_axis(values, np.searchsorted(steps, ends), by_month.values, 1)
    as_grib = xr.DataArray(values, {"time": by_month.init.values, "step": steps}, name="v")
    found, expected = (read_archive(one, read_record(record, None, None).axis, "it") for one in (as_grib, by_month))
    np.testing.assert_array_equal(found.field, expected.field)
    np.testing.assert_array_equal(found.known, expected.known)


def test_hindcasts_along_their_valid_times_with_the_starts_beside_them():
    signal, middles = red_noise(35, 0), dates(35, "YS-JUL") + pd.Timedelta("16D")
    rain = xr.DataArray(signal + 0.1 * red_noise(35, 0, 1), {"T": middles}, name="v")
    along = {name: ("T", dates(35, f"YS-{month}")) for name, month in dict(S="MAY", Ti="JUN", Tf="SEP").items()}
    hindcasts = xr.DataArray(signal, {"T": middles} | along, ["T"], "v")
    made = rain[:25].baseline.linear(guidance=hindcasts).forecast(rain[24:-1], leads=[1], guidance=hindcasts)
    scores = made.diffcast.verify(rain, reference=hindcasts)
    assert scores.v_rmse < 0.4 and scores.v_rmse / (1 - scores.v_rmse_skill) < 0.15
