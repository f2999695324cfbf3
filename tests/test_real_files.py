import numpy as np
import pytest
import xarray as xr

import xdiffcast
from benchmarks.records import Case

pytestmark = pytest.mark.filterwarnings("ignore:Ambiguous reference date")

# The unit of each file's leads, whether it has a seasonal cycle, and the warning that it deserves.
FILES = {
    "A1B_north_america": ("years", False, None),
    "FOSI.SST.eastern_pacific": (None, False, None),
    "HadISST_sst_5x5": ("months", True, None),
    "XRO_indices_oras5": ("months", False, None),
    "era5_ice_packed": ("months", True, "season never seen"),
    "ersst5_bering": ("months", True, None),
    "fice": ("days", True, None),
    "giss_tas_daily": ("days", True, None),
    "hgt_djf": ("years", False, None),
    "kaplan_sst": ("months", False, None),
    "laser": (None, False, None),
    "mjo_rmm": ("days", False, None),
    "nino34": ("months", False, None),
    "rmm_gaps": ("days", False, "NaT"),
    "sunspots": ("months", False, None),
    "xmca_sst": ("months", True, None),
}
QUICK = ("FOSI.SST.eastern_pacific", "HadISST_sst_5x5", "era5_ice_packed", "hgt_djf", "nino34")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FILES])
def test_a_file_fits_forecasts_and_reloads_with_no_options(name, data_folder, tmp_path, recwarn):
    units, seasonal, warning = FILES[name]
    with xr.open_dataset(data_folder / f"{name}.nc") as ds:
        if ds.time.dtype.kind == "m":  # older versions of xarray decode fice's days, which are then seen to be months
            units = "months"
        ds = ds.isel(time=slice(2500)) if name == "laser" else ds  # all of it takes the kernels most of a minute
        model = ds.diffcast.fit()
        forecast = model.forecast(leads=12)
        model.save(tmp_path / "model.nc")
        xr.testing.assert_allclose(xdiffcast.load(tmp_path / "model.nc").forecast(leads=12), forecast, atol=1e-3)
        assert forecast.lead.attrs.get("units") == units and ("seasonal cycle" in repr(model)) == seasonal
        for variable in set(forecast) & set(ds):
            last, year_on = ds[variable].isel(time=-1), forecast.isel(init=0, lead=12)
            np.testing.assert_array_equal(np.isfinite(year_on[variable] + year_on[f"{variable}_std"]), last.notnull())
            assert abs(forecast[variable][0, 0] - last.values).mean() < 0.2 * ds[variable].std()
    messages = [str(w.message) for w in recwarn if w.category is xdiffcast.DataWarning]
    assert bool(messages) == bool(warning) and all(warning in message for message in messages)


def test_a_climatology_is_refused_but_its_grid_is_read(data_folder):
    ds = xr.load_dataset(data_folder / "sstdata_netcdf.nc")
    with pytest.raises(ValueError, match=r"12 steps.*at least 30"):
        ds.diffcast.fit()
    modes = ds.diffcast.to_modes(transform="fourier")
    assert modes.wavenumber_longitude.max() == 90
    np.testing.assert_allclose(modes.diffcast.from_modes().sst, ds.sst, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "train", "options", "target"),
    [("nino34", 600, {}, 0.79), ("kaplan_sst", 1500, {"method": "landmark"}, 0.82)],
)
@pytest.mark.slow
def test_skill_on_real_records(name, train, options, target, data_folder):
    case = Case(name, xr.load_dataset(data_folder / f"{name}.nc"), train, 12)
    assert case.score(case.losses(case.forecast_of(case.training.diffcast.fit(**options)))) < target
