"""The command and its report."""

import html
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.support import dates, field, red_noise, series
from xdiffcast.cli.main import main

HOSTILE = '<script>alert("$x$")</script>'


def outlook(*arguments):
    return main(["outlook", *map(str, arguments)])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def text_of(page):
    return " ".join(
        html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", page.read_text(encoding="utf-8"))).split()
    )


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Of a record in two files, by region."""
    folder, record = tmp_path_factory.mktemp("outlook"), field(203)
    record.v.attrs["long_name"] = f"heat {HOSTILE}"
    record.v[50, 0, 0] = np.inf
    record.isel(time=slice(100)).to_netcdf(folder / "part1.nc")
    record.isel(time=slice(90, 202)).to_netcdf(folder / "part2.nc")
    xr.where(record.lat > 10, HOSTILE, "south").rename("names").to_netcdf(folder / "regions.nc")
    options = "--season", "DJF", "--regions", folder / "regions.nc"
    assert outlook(folder / "part*.nc", *options, "--out", folder / "out") == 0
    return folder, record, options


@pytest.fixture
def again(first_run, tmp_path):
    folder, record, options = first_run
    shutil.copytree(folder / "out", tmp_path / "out")
    return tmp_path / "out", record, (*options, "--out", tmp_path / "out")


@pytest.mark.filterwarnings("ignore:.*infinite or fill")
def test_the_files_and_the_page_say_what_the_model_does(first_run):
    folder = first_run[0]
    regions, written = xr.load_dataarray(folder / "regions.nc"), xr.load_dataset(folder / "out" / "forecast.nc")
    model, page = xdiffcast.load(folder / "out" / "model.nc"), folder / "out" / "report.html"
    expected = model.terciles(season="DJF", regions=regions)
    np.testing.assert_allclose(written.v, expected.v, atol=1e-4)
    np.testing.assert_allclose(written.v_mean, model.forecast(season="DJF", regions=regions).v, atol=1e-4)
    assert written.diffcast.verify(field(220)).v_rps.notnull()
    south = " ".join(f"{chance:.0%}" for chance in expected.v.sel(region="south").values.ravel())
    assert all(part in text_of(page) for part in (f"south {south}", "DJF 2006/07", HOSTILE, "infinite or fill values"))
    source = page.read_text(encoding="utf-8")
    assert "<script" not in source and not re.search(r'(src|href)="(?!data:|#)', source)


def test_a_longer_record_reuses_the_model_and_the_backtest(again, tmp_path, monkeypatch, capsys):
    out, record, options = again
    record.to_zarr(tmp_path / "longer.zarr", consolidated=False)
    before = contents(out)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.driver.prepare", None)
    assert outlook(tmp_path / "longer.zarr", *options) == 0 and "Reusing" in capsys.readouterr().out
    assert {path.name for path, old in before.items() if path.read_bytes() != old} == {"forecast.nc", "report.html"}
    assert xr.load_dataset(out / "forecast.nc").init == record.time[-1]
    assert "outlooks were made" in text_of(out / "report.html")


@pytest.mark.parametrize(
    ("change", "extra", "reason"),
    [
        (lambda ds: ds.assign_coords(lon=ds.lon + 1), [], "the grid changed"),
        (lambda ds: ds.assign(v=ds.v.assign_attrs(units="degC")), [], "the variables changed"),
        (lambda ds: ds.assign(v=ds.v.copy(data=ds.v + 1)), [], "past values of the record were revised"),
        (lambda ds: ds.isel(time=slice(150)), [], "ends before"),
        (lambda ds: ds, ["--limits", "0", "inf"], "the options changed"),
        (lambda ds: ds, ["--refit"], "--refit was given"),
    ],
)
def test_a_change_is_noticed_and_a_failure_leaves_the_output_whole(again, change, extra, reason, monkeypatch, capsys):
    out, record, options = again
    change(record).to_netcdf(out.parent / "changed.nc")
    before = contents(out)

    def run_out_of_memory(*_):
        raise MemoryError("no\nroom")

    monkeypatch.setattr("xdiffcast.pipeline.fitting.driver.prepare", run_out_of_memory)
    assert outlook(out.parent / "changed.nc", *options, *extra) == 1 and contents(out) == before
    printed = capsys.readouterr()
    assert reason in printed.out and printed.err == "xdiffcast: error: no room\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.nc"], "no file 'absent.nc'"),
        (["broken.nc"], "cannot be read as netCDF"),
        (["good.nc", "--season", "winter"], "--season 'winter' is not valid"),
        (["good.nc", "--variable", "rain"], "['v']"),
        (["good.nc", "--predictors", "nino"], "neither a file nor"),
        (["good.nc", "--out", "theirs"], "was not written by xdiffcast"),
        (["good.nc", "--out", "good.nc"], "is a file"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "theirs").mkdir()
    for name in ("good.nc", "theirs/forecast.nc"):
        field(40).to_netcdf(name)
    (tmp_path / "broken.nc").write_bytes((tmp_path / "good.nc").read_bytes()[:500])
    assert outlook("--out", "out", *arguments) == 1 and not (tmp_path / "out").exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_command_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "xdiffcast", "outlook", "x.nc"], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "--out" in done.stderr


def test_a_table_with_a_forcing_that_runs_ahead(tmp_path):
    rain = red_noise(130, 0)
    table = pd.DataFrame(
        {"flow": np.convolve(rain, [1, 0.5])[:130] + 0.1 * red_noise(130, 0, 1), "rain": rain}, dates(130)
    )
    expected, table.iloc[-3:, 0] = table.flow[-3:].mean(), np.nan
    table.to_csv(tmp_path / "basin.csv", sep=";", decimal=",", date_format="%d/%m/%Y")
    assert outlook(tmp_path / "basin.csv", "--forcing", "rain", "--quiet", "--out", tmp_path) == 0
    assert xr.load_dataset(tmp_path / "forecast.nc").flow_mean.item() == pytest.approx(expected, abs=0.15)
    table.iloc[-3:, 1] += 1  # a new weather forecast, and no new observation
    table.to_csv(tmp_path / "basin.csv")
    assert outlook(tmp_path / "basin.csv", "--forcing", "rain", "--quiet", "--out", tmp_path) == 0
    assert xr.load_dataset(tmp_path / "forecast.nc").flow_mean.item() == pytest.approx(expected + 4 / 3, abs=0.2)
    assert "had skill" in (text := text_of(tmp_path / "report.html")) and re.search(r"rain input [89]\d%", text)


def test_a_report_says_when_there_is_no_skill_or_no_way_to_tell(tmp_path):
    noise = xr.DataArray(red_noise((300, 2), 0), {"time": dates(300)}, ["time", "gauge"], "v")
    result = noise.diffcast.report(tmp_path / "a.html", noise.baseline.linear(), leads=2)
    assert "no skill" in text_of(tmp_path / "a.html")[:400] and result.lead.values.tolist() == [1, 2]
    (short := series(red_noise(33))).diffcast.report(tmp_path / "a.html", short.baseline.persistence())
    assert "skill of this outlook is not known" in text_of(tmp_path / "a.html")
    (tmp_path / "b.html").write_text("mine", encoding="utf-8")
    with pytest.raises(ValueError, match="not an xdiffcast report"):
        noise.diffcast.report(tmp_path / "b.html")


def test_the_page_fits_a_desktop_and_a_phone(first_run):
    if not (browser := os.environ.get("XDIFFCAST_TEST_BROWSER") or shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH, and XDIFFCAST_TEST_BROWSER names no browser")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=browser, args=["--disable-quic"]).new_page(), []
        page.on("request", lambda request: events.append(request.url))
        page.on("dialog", lambda dialog: events.append(dialog.dismiss()))
        page.goto(address := (first_run[0] / "out" / "report.html").as_uri())
        assert [event for event in events if not str(event).startswith("data:")] == [address]
        assert HOSTILE in page.inner_text("h1") and page.get_by_role("rowheader", name=HOSTILE).is_visible()
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            shown = page.evaluate("[...document.images].map(i => i.naturalWidth && i.width)")
            assert len(shown) == 8 and min(shown) > 250


def test_text_as_zarr_gives_it_is_text_like_any_other(tmp_path):
    def widened(ds, name):
        return ds.assign_coords({name: ds[name].values.astype(np.dtypes.StringDType())})

    plain = xr.Dataset({"v": (("time", "station"), red_noise((120, 2)))}, {"time": dates(120), "station": ["a", "b"]})
    wide, results = widened(plain, "station"), []
    for record in plain, wide:
        model, both = record.isel(time=slice(100)).baseline.linear(), xr.DataArray(["all"] * 2, record.station.coords)
        terciles = model.terciles(record.isel(time=slice(100, None)), leads=[1], regions=both)
        results.append((terciles if record is plain else widened(terciles, "category")).diffcast.verify(record).v_rps)
    np.testing.assert_array_equal(*results)
    drawn = xdiffcast.plot.plume(widened(forecast := model.forecast(leads=2), "station"), station="b").axes[0].lines[0]
    np.testing.assert_array_equal(drawn.get_ydata(), forecast.v[0, :, 1])
    wide.to_zarr(tmp_path / "v.zarr", consolidated=False)
    assert outlook(tmp_path / "v.zarr", "--leads", 1, "--out", tmp_path / "out") == 0
