"""The examples in the README and the docs run as they stand."""

import re
from pathlib import Path

import numpy as np
import pytest

import xdiffcast
from tests.support import assert_same_values, field, moments_of
from xdiffcast.methods import catalogue as methods
from xdiffcast.methods import partitions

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


def test_the_readme(sst_file):
    sst_file(264)
    names = run_examples("README.md")
    with names["sst"] as sst:
        assert names["past"].diffcast.verify(sst).sst_rpss.item() > 0.2


def test_the_guide(sst_file):
    sst_file(160)
    names = run_examples("docs/guide.md")
    with names["sst"]:
        assert names["outlook"].sst_std.shape == (1, 13, 4, 3)
        assert_same_values(names["latest"], names["hindcast"].isel(init=[0]))


def test_a_new_forecaster_gets_everything(tmp_path, monkeypatch):
    fit = methods.unvalidated(run_examples("docs/architecture.md")["fit_decay"])
    monkeypatch.setitem(methods.METHODS, "decay", methods.Method(fit, partitions.separately))
    ds = field()
    ds.baseline._fit("decay", {}).save(tmp_path / "model.nc")
    model = xdiffcast.load(tmp_path / "model.nc")
    anomaly = model.forecast(ds.chunk(), leads=[0, 10]).v - ds.v.mean("time")
    np.testing.assert_allclose(anomaly[:, 1], anomaly[:, 0] / np.e, atol=1e-9)
    spreads = moments_of(model.density(leads=[2, 10], mode=0))[1].values[0]
    assert (spreads[0] / spreads[1]) ** 2 == pytest.approx((1 - np.exp(-0.4)) / (1 - np.exp(-2)), rel=0.02)
