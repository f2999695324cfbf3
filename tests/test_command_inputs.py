"""What the command reads, when it fits again, and the cures that its errors show."""

import re
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.archives import as_cfgrib, issued
from tests.support import dates, field, red_noise, series
from xdiffcast.cli.main import main
from xdiffcast.cli.opening import open_inputs, open_record
from xdiffcast.reading.table import TableOptions

RECORD = series(10 + red_noise(35, 0.6), dates(35)).v


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outlook(*arguments):
    return main(["outlook", *arguments, "--leads", "1", "--out", "out"])


def written():
    return xr.load_dataset("out/forecast.nc", decode_timedelta=False)


@pytest.fixture
def no_fit(monkeypatch):
    def refuse(*_):
        raise RuntimeError("the fit began")

    return lambda: monkeypatch.setattr("xdiffcast.pipeline.fitting.driver.prepare", refuse)


def test_a_model_is_reused_only_if_all_that_it_was_fitted_on_is_unchanged(no_fit, capsys):
    index, archive = RECORD.shift(time=-1, fill_value=10).rename("p"), issued(RECORD, [0, 1], 0.3)
    files = {"y.nc": RECORD[1:-1], "p.nc": index[:-1], "g.nc": archive[:-1]}

    def run(**changed):
        for name, data in files.items():
            changed.get(name[0], data).to_netcdf(name)
        outlook("y.nc", "--predictors", "p.nc", "--guidance", "g.nc")
        return capsys.readouterr().out

    run()
    no_fit()
    one_value = 1e-3 * (np.arange(35) == 20)
    assert "the record were revised or added" in run(y=RECORD[:-1])
    assert "the record were revised" in run(y=(RECORD + one_value)[1:-1])
    assert "'p' of the predictors were revised" in run(p=index + one_value)
    assert "'v' of the guidance were revised" in run(g=archive + one_value[:, None])
    assert "Reusing" in run(y=RECORD[1:], p=index, g=archive)


def test_a_run_that_is_killed_among_its_renames_and_a_users_groups_do_no_harm():
    RECORD.rename("rain (mm)").to_series().rename("rain mm/day").to_csv("y.csv")
    script = """
import os
from xdiffcast.cli.main import main
replace = os.replace
def and_die(source, target):
    replace(source, target)
    if str(target).startswith("out/backtest"):
        os._exit(9)
os.replace = and_die
main(["outlook", "y.csv", "--out", "out"])
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 9 or sys.platform == "win32"
    )
    assert outlook("y.csv") == 0
    for name in ("model", "forecast"):
        xr.Dataset({"approved": 1}).to_netcdf(f"out/{name}.nc", mode="a", group="notes")
    assert outlook("y.csv", "--refit") == 0 and "rain mm_day_mean" in written()
    for name in ("model", "forecast"):
        with netCDF4.Dataset(f"out/{name}.nc") as file:
            assert file["notes/approved"][...] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--regions", "elsewhere.nc"], "other labels"),
        (["--normal", "1950", "1960"], "lies outside the record"),
        (["--forcing", "short.nc"], "forcing ends too soon"),
        (["--select", "lat=9"], "within the sizes"),
        (["--limits", "-inf", "100", "--variable", "rain"], "['v']"),
    ],
)
def test_what_can_fail_does_so_before_the_fit(arguments, message, no_fit, capsys):
    field(40).to_netcdf("y.nc")
    field(40).v[0].drop_vars("time").assign_coords(lon=field().lon + 3).to_netcdf("elsewhere.nc")
    series(red_noise(40), dates(40)).to_netcdf("short.nc")
    no_fit()
    assert outlook("y.nc", *arguments) == 1 and message in capsys.readouterr().err


def test_an_out_that_is_a_url_makes_no_folder(tmp_path):
    assert main(["outlook", "example:sst", "--out", "s3://bucket/out"]) == 1 and not list(tmp_path.iterdir())


def visits():
    days = dates(1, "D")[0] + pd.to_timedelta(np.random.default_rng(0).integers(9, 20, 44).cumsum(), "D")
    series(red_noise(44), days).v.to_series().to_csv("y.dat")


def water_years():
    months = pd.date_range("2000-10", periods=12, freq="MS").strftime("%b")
    pd.DataFrame(red_noise((3, 12)), pd.Index([2001, 2002, 2003], name="Year"), months).to_csv("y.dat")


@pytest.mark.parametrize(
    "write",
    [
        visits,
        water_years,
        lambda: RECORD.expand_dims(member=2).to_netcdf("y.dat"),
        lambda: series(red_noise(32), dates(32, "YS", "1915")).v.to_series().to_csv("y.dat", date_format="%d-%b-%y"),
    ],
)
def test_the_option_that_an_error_names_cures_it(write, capsys):
    write()
    assert outlook("y.dat") == 1
    cure = re.search(r"(--[\w-]+) ([\w=]+)", capsys.readouterr().err).groups()
    assert outlook("y.dat", *cure) == 0 and written().init.dt.year < 2005


def test_a_forcing_may_be_what_was_observed_and_a_weather_ensemble(capsys):
    rain = series(red_noise(130, 0), dates(130, "D")).v.rename("rain")
    (rain + 0.1 * red_noise(130, 0, 1))[:120].rename("flow").to_netcdf("flow.nc")
    rain[:120].to_netcdf("past.nc")
    as_cfgrib(issued(rain, [1, 2], 0.01, members=3).isel(init=[119])).to_netcdf("coming.nc")
    assert outlook("flow.nc", "--forcing", "past.nc", "coming.nc") == 0
    assert written().flow_mean.item() == pytest.approx(rain[120].item(), abs=0.15)
    with open("out/report.html", encoding="utf-8") as page:
        assert "had skill when they were told the rain that followed" in page.read()


def test_hindcasts_and_a_larger_latest_ensemble_are_one_archive_and_a_variable_keeps_its_bounds():
    archive = issued(RECORD, [0, 1])
    archive[:-1].expand_dims(number=range(2)).to_netcdf("hindcasts.nc")
    archive[-1:].expand_dims(number=range(5)).to_netcdf("latest.nc")
    field(35).assign(w=RECORD, time_bnds=(("time", "nv"), np.c_[dates(35), dates(36)[1:]])).to_netcdf("run.nc")
    joined, picked = open_inputs(["hindcasts.nc", "latest.nc", "run.nc::w"], xr.Dataset(), TableOptions())
    xr.testing.assert_allclose(joined.v.mean("number"), archive)
    assert set(picked) == {"w", "time_bnds"}


def test_tables_of_the_same_stations_are_one_record_only_if_they_follow_each_other():
    table = pd.DataFrame(red_noise((20, 2)), dates(20).rename("date"), ["a", "b"])
    for name, rows in {"rain_old": table[:10], "rain_new": table[10:], "heat": table[10:] + 1}.items():
        rows.to_csv(f"{name}.csv")
    with pytest.warns(UserWarning, match="parts of one record, 'rain'"):
        np.testing.assert_allclose(open_record(["rain_*.csv"], TableOptions()).rain, table)
    assert set(open_record(["rain_new.csv", "heat.csv"], TableOptions())) == {"rain_new", "heat"}


def test_a_large_file_on_a_model_calendar_is_read_in_blocks(monkeypatch):
    edges = dates(41, calendar="noleap").values
    ds = field(40).assign_coords(time=edges[:-1]).assign(time_bnds=(("time", "nv"), np.c_[edges[:-1], edges[1:]]))
    ds.to_netcdf("run.nc")
    monkeypatch.setattr("xdiffcast.cli.opening._IN_MEMORY_BYTES", 0)
    opened = open_record(["run.nc"], TableOptions())
    assert opened.v.chunks and opened.compute().equals(ds)


def test_attributes_that_netcdf_cannot_hold_become_text():
    RECORD.assign_attrs(kind={"precision": "double"}, checked=True, none=None).to_zarr("y.zarr", consolidated=False)
    assert outlook("y.zarr") == 0 and written().v_mean.kind == '{"precision": "double"}'


def test_grib_opens_through_cfgrib_and_leaves_no_index(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    with open("t.grib2", "wb") as file:
        for day in range(1, 4):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set(message, "dataDate", 20200100 + day)
            eccodes.codes_set_values(message, np.full(eccodes.codes_get_size(message, "values"), 270.0 + day))
            eccodes.codes_write(message, file)
    (values,) = open_record(["t.grib2"], TableOptions()).values()
    np.testing.assert_allclose(values.mean(["latitude", "longitude"]), [271, 272, 273])
    assert values.time.dt.day.values.tolist() == [1, 2, 3] and [path.name for path in tmp_path.iterdir()] == ["t.grib2"]
