"""The command keeps each outlook as it was issued, and scores those."""

import numpy as np
import pytest
import xarray as xr

from tests.support import dates, red_noise
from xdiffcast.cli.main import main

RECORD = xr.DataArray(15 + red_noise((130, 2), 0.9), {"time": dates(130), "station": ["<b>a", "b"]}, name="v")


def issue(folder, record, *options):
    record.to_netcdf(folder / "record.nc")
    assert main(["outlook", str(folder / "record.nc"), "--out", str(folder / "out"), "--quiet", *options]) == 0
    return xr.load_dataset(folder / "out" / "forecast.nc", decode_timedelta=False)


def test_outlooks_are_kept_and_scored_as_first_issued(tmp_path, capsys):
    out, verify = tmp_path / "out", ["verify", str(tmp_path / "out"), str(tmp_path / "record.nc"), "--quiet"]
    first = issue(tmp_path, RECORD[:120], "--leads", "1M")
    assert main(verify) == 1 and "no outlook yet" in capsys.readouterr().err
    (path,) = (out / "issued").iterdir()
    kept = path.read_bytes()
    issue(tmp_path, RECORD[:120], "--leads", "1")
    assert len(list((out / "issued").iterdir())) == 1
    second = issue(tmp_path, RECORD[:121], "--leads", "1")
    issue(tmp_path, RECORD[:121].where(RECORD.time[:121] < RECORD.time[120], RECORD[121]), "--leads", "1")
    assert len(list((out / "issued").iterdir())) == 3 and path.read_bytes() == kept
    assert "1 outlook has been verified" in (out / "report.html").read_text(encoding="utf-8")

    RECORD.to_netcdf(tmp_path / "record.nc")
    assert main(verify) == 0
    scores = xr.load_dataset(out / "verification.nc", decode_timedelta=False)
    errors = np.array([one.v_mean.values.ravel() for one in (first, second)]) - RECORD.values[120:122]
    assert scores.v_rmse.item() == pytest.approx(np.sqrt((errors**2).mean()))
    np.testing.assert_allclose(scores.v_outlook_error[0], errors.mean(axis=1))
    assert "2 outlooks have been verified" in (out / "verification.html").read_text(encoding="utf-8")

    issue(tmp_path, RECORD[:122], "--season", "June", "--anomaly")
    RECORD.to_netcdf(tmp_path / "record.nc")
    assert main(verify) == 0
    assert xr.load_dataset(out / "verification.nc", decode_timedelta=False).v_rpss.notnull().sum() == 2


def test_a_folder_without_outlooks_is_an_error(tmp_path, capsys):
    RECORD.to_netcdf(tmp_path / "record.nc")
    assert main(["verify", str(tmp_path / "none"), str(tmp_path / "record.nc")]) == 1
    assert "holds no outlooks" in capsys.readouterr().err and not (tmp_path / "none").exists()
