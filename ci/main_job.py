"""The main job, for an installation without extras."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xdiffcast

package = Path(xdiffcast.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()

phase = 0.4 * np.arange(200)[:, None] + np.radians(np.arange(0, 360, 60))
coords = {"time": xr.date_range("2000", periods=200, freq="D"), "lon": np.arange(0, 360, 60)}
truth = xr.Dataset({"v": (("time", "lon"), np.cos(phase))}, coords).diffcast.observe(0.01, seed=0)
with tempfile.TemporaryDirectory() as folder:
    truth.isel(time=slice(150)).diffcast.fit().save(f"{folder}/model.nc")
    model = xdiffcast.load(f"{folder}/model.nc")
skill = model.forecast(truth.isel(time=slice(150, None)), leads=4).diffcast.verify(truth)
assert skill.v_rmse.max() < 0.2, skill

try:
    xdiffcast.plot.skill(skill)
except ImportError as error:
    assert "pip install matplotlib" in str(error)
else:
    raise AssertionError("matplotlib should not come with the plain installation")
