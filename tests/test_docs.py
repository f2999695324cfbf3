"""The examples in the README and the docs run as they stand."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.archives import issued, summers
from tests.support import assert_same_values, dates, field, red_noise, series, split

ROOT = Path(__file__).parent.parent


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


@pytest.fixture
def sst_file(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    yield lambda steps: field(steps, lon=(-130.0, -120.0, -110.0)).rename(v="sst").to_netcdf("sst.nc")
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.slow
def test_the_readme(sst_file):
    names = run_examples("README.md")
    assert names["past"].diffcast.verify(names["sst"]).sst_rpss.item() > 0.2


def test_the_guide(sst_file):
    sst_file(160)
    rain, hindcasts = summers(0)
    rain[:-1].to_netcdf("rain.nc")
    hindcasts.to_netcdf("hindcasts.nc")
    rain = series(red_noise(420, 0.2) ** 2, dates(420, "D", "2003-01-01")).v.rename("rain")
    rain.to_dataset().assign(flow=rain.rolling(time=3, min_periods=1).mean()).to_netcdf("basin.nc")
    issued(rain, range(8), 0.2, members=4)[:, 370:400:7].clip(0).to_netcdf("ensembles.nc")
    names = run_examples("docs/guide.md")
    with names["sst"]:
        assert names["seasons_skill"].v_rpss.item() > 0.2
        assert names["flood"].flow.notnull().all()
        assert names["outlook"].sst_std.shape == (1, 13, 4, 3)
        assert_same_values(names["latest"], names["hindcast"].isel(init=[0]))


def test_the_users_expert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    polynomial, values = run_examples("docs/architecture.md")["Polynomial"](), [0.3]
    for _ in range(299):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    train, obs = split(ds := series(np.array(values)), 250)
    assert train.baseline.linear(experts=[polynomial]).forecast(obs, leads=[1]).diffcast.verify(ds).v_rmse < 0.01
