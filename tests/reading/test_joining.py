"""Files that divide a record in any way are joined by their labels, and nothing is lost."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.support import dates, field, red_noise
from xdiffcast.reading.joining import join_parts

COORDS = {"time": dates(12), "station": list("abc"), "plev": [500.0, 850.0], "member": [0, 1]}
WHOLE = xr.Dataset({name: (list(COORDS), red_noise((12, 3, 2, 2), 0, seed)) for seed, name in enumerate("uv")}, COORDS)
WHOLE = WHOLE.assign_coords(lat=("station", [1.0, 2, 3]))


def cut(part, dim, data):
    """In two, or into a file for each label, which then has it as a scalar."""
    if dim == "variable":
        return [part[[name]] for name in part]
    if data.draw(st.booleans()):
        return [part.isel({dim: index}) for index in range(part.sizes[dim])]
    at = data.draw(st.integers(1, part.sizes[dim] - 1))
    return [part.isel({dim: slice(at + (dim == "time"))}), part.isel({dim: slice(at, None)})]


@given(st.lists(st.sampled_from([*COORDS, "variable"]), min_size=1, max_size=2, unique=True), st.data())
def test_any_division_in_any_order_gives_the_record_back(dims, data):
    parts = [WHOLE]
    for dim in dims:
        parts = [piece for part in parts for piece in cut(part, dim, data)]
    joined = join_parts(data.draw(st.permutations(parts)))
    xr.testing.assert_equal(joined.sortby(list(COORDS)).transpose(*COORDS), WHOLE)


def test_an_update_that_lacks_a_station_keeps_its_past():
    joined = join_parts([WHOLE.isel(time=slice(10)), WHOLE.isel(time=slice(3, None), station=[0, 1])])
    xr.testing.assert_equal(joined, WHOLE.where((WHOLE.station != "c") | (WHOLE.time < WHOLE.time[10])))


def test_a_later_file_may_revise_the_end_of_an_earlier_one_but_not_all_of_it():
    old = WHOLE.isel(time=slice(10))
    with pytest.warns(xdiffcast.DataWarning, match="revises 24 values"):
        xr.testing.assert_equal(join_parts([WHOLE, old + (old.time >= old.time[8])]), WHOLE)
    for other in (old + 1, WHOLE + (WHOLE.time == WHOLE.time[-1])):
        with pytest.raises(ValueError, match="other values of 'u' at the same times"):
            join_parts([WHOLE, other])


def test_rounded_coordinates_are_one_grid_and_interleaved_ones_are_not():
    record = field(20).assign_coords(lat=field(20).lat + 1 / 3)
    early, late = record.isel(time=slice(10)), record.isel(time=slice(10, None))
    xr.testing.assert_equal(join_parts([early, late.assign_coords(lat=late.lat.astype("f4"))]), record)
    with pytest.raises(ValueError, match="different grids along 'lon'"):
        join_parts([early, late.assign_coords(lon=late.lon + 5)])


def test_variables_that_are_stamped_at_other_hours_or_heights_share_their_steps():
    wind = field(20).rename(v="wind").assign_coords(time=dates(20) + pd.Timedelta("6h"), height=10)
    joined = join_parts([field(20).assign_coords(height=2), wind])
    assert (
        joined.sizes["time"] == 20 and joined.wind.notnull().all() and (joined.v_height, joined.wind_height) == (2, 10)
    )


def test_experiments_that_follow_each_other_are_one_run_with_its_bounds():
    record = field(20).assign(time_bnds=(("time", "nv"), np.c_[dates(21)[:-1], dates(21)[1:]]))
    record.time.attrs["bounds"] = "time_bnds"
    parts = [
        record.isel(time=rows).assign_coords(experiment=name)
        for name, rows in dict(past=slice(9), ssp=slice(9, None)).items()
    ]
    xr.testing.assert_identical(join_parts(parts), record)


def test_chunked_files_stay_chunked():
    joined = join_parts([WHOLE.isel(time=slice(6)).chunk(), WHOLE.isel(time=slice(6, None)).chunk()])
    assert joined.u.chunks and joined.compute().equals(WHOLE)
