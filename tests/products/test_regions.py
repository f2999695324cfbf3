"""Area means, against xarray's weighted means of members and of the truth."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.formats.samples import open_sample
from tests.support import dates, field, nothing_computed, red_noise, rms, split


@cache
def pacific():
    """Across the date line, and with some land."""
    record = field(260, np.arange(150.0, 250, 10)).v
    record = record.where((record.lat < 50) | (record.lon > 175))
    train, obs = split(record, 200)
    return record, train.baseline.linear(modes=2), obs


def overlapping(record):
    masks = [(abs(record.lon - 180) < 15) & (record.lat < 90), (record.lat > 10) * (record.lon / 250)]
    return xr.concat([mask.transpose("lat", "lon") * 1.0 for mask in masks], "region").assign_coords(region=["a", "b"])


def by_hand(values, masks):
    """The rows are far from evenly spaced, but too few for that to count."""
    return values.weighted(masks * np.cos(np.radians(masks.lat))).mean(["lat", "lon"])


def test_gauges_of_unlike_size_count_alike_in_a_region():
    flows = xr.DataArray(red_noise((200, 3)) * [1, 30, 1000], {"time": dates(200), "gauge": list("abc")}, name="v")
    model, whole = flows.baseline.linear(), xr.DataArray(["all"] * 3, {"gauge": flows.gauge})
    by_gauge, of_region = (model.forecast(leads=2, regions=regions).v for regions in (None, whole))
    np.testing.assert_allclose(of_region[..., 0], by_gauge.mean("gauge"), rtol=1e-6)
    assert of_region[0, 0].item() == pytest.approx(flows[-1].mean().item())


@pytest.mark.parametrize("how", ["mean", "max"])
def test_regions_are_the_area_means_of_the_members_and_of_the_truth(how):
    record, model, obs = pacific()
    masks, inits = overlapping(record), obs.time[:40:10]
    turned = masks.assign_coords(lon=(masks.lon + 180) % 360 - 180).sortby("lon").rename(lat="latitude")[:, ::-1]
    asked = dict(leads=[1], window=2, how=how, regions=turned, inits=inits)
    steps = model.ensemble(obs, leads=[1, 2], members=2000, seed=0, inits=inits).v
    members = getattr(by_hand(steps, masks), how)("lead")
    np.testing.assert_allclose(model.ensemble(obs, members=2000, seed=0, **asked).v[:, 0], members, rtol=1e-7)
    result = model.forecast(obs, **asked)
    assert result.v.dims == ("init", "lead", "region") and "lat" not in result.coords
    assert result.v.cell_methods == f"area: mean time: {'mean' if how == 'mean' else 'maximum'}"
    assert abs((result.v - members.mean("member")) / result.v_std).max() < 0.1
    np.testing.assert_allclose(result.v_std[:, 0], members.std("member"), rtol=0.1)
    truth = getattr(by_hand(record.sel(time=steps.valid_time), masks), how)("lead")
    for given in (record.fillna(0), record.chunk(time=50, lat=2), by_hand(record, masks)):
        assert result.diffcast.verify(given).v_rmse.values == pytest.approx(rms(result.v - truth), rel=1e-5)


def test_labels_bands_and_single_masks():
    record, model, _ = pacific()
    north, cells = (record.lat > 10) & (record.lon > 0), model.forecast(leads=[1]).v
    expected = by_hand(cells, north).item()
    numbered = xr.where(north, 7.0, np.nan).assign_attrs(flag_values=[7], flag_meanings="NORTH")
    for regions in (xr.where(north, "N", ""), numbered, north, record.lat > 10, north.expand_dims(province=["x"])):
        assert model.forecast(leads=[1], regions=regions).v.item() == pytest.approx(expected)
    assert model.forecast(leads=[1], regions=numbered).names.item() == "NORTH"


def test_an_empty_region_is_named():
    record, model, _ = pacific()
    labels = xr.where(record[0].isnull(), "land", "sea")
    with pytest.warns(xdiffcast.DataWarning, match=r"\['land'\] hold no cell"):
        result = model.terciles(season="JJA", regions=labels)
    assert result.v.sel(region="land").isnull().all() and result.v.sel(region="sea").sum() == pytest.approx(1)
    usual = by_hand(record[:200], labels == "sea").resample(time="QS-DEC").mean()[2::4]
    np.testing.assert_allclose(result.v_edges.sel(region="sea").squeeze(), usual.quantile([1 / 3, 2 / 3]))
    assert result.diffcast.verify(record, dim="init").v_rps.notnull().values.tolist() == [[False, True]]


def test_regions_survive_files_selection_and_concatenation(tmp_path):
    record, model, obs = pacific()
    masks, asked = overlapping(record), dict(leads=[1], inits=obs.time[:20:4], above_quantile=0.6)
    whole = model.probability(obs, regions=masks, **asked)
    expected = whole.diffcast.verify(record, dim="init").v_brier
    whole.to_netcdf(tmp_path / "a.nc")
    apart = [model.probability(obs, regions=masks[[i]], **asked) for i in range(2)]
    with nothing_computed():
        lazy = model.probability(obs.chunk(time=7), regions=masks, **asked)
    for result in (xr.load_dataset(tmp_path / "a.nc"), xr.concat(apart, "region"), whole.v, lazy):
        np.testing.assert_allclose(result.diffcast.verify(record, dim="init").v_brier, expected, rtol=1e-5)
    assert whole.sel(region="b").diffcast.verify(record).v_brier.item() == pytest.approx(expected[0, 1].item())


def test_a_reference_has_the_same_regions_or_is_put_through_them():
    record, model, obs = pacific()
    masks, asked = overlapping(record), dict(leads=[1], inits=obs.time[:40:4])
    ours, cells = model.forecast(obs, regions=masks, **asked), model.forecast(obs, **asked)
    for reference in (ours, cells.v):
        assert ours.diffcast.verify(record, reference=reference).v_rmse_skill.item() == pytest.approx(0, abs=1e-4)
    with pytest.raises(ValueError, match="spread says nothing of a region's"):
        ours.diffcast.verify(record, reference=cells)
    swapped = model.forecast(obs, regions=masks.assign_coords(region=["b", "a"]), **asked)
    with pytest.raises(ValueError, match="other regions under the same labels"):
        ours.diffcast.verify(record, reference=swapped)


def test_levels_stay_and_a_variable_off_the_grid_is_left_alone():
    record = pacific()[0][:100]
    ds = xr.Dataset(
        {"v": record * xr.DataArray([1.0, 2.0], {"depth": [5, 50]}), "index": record[:, 0, 0].drop_vars(["lat", "lon"])}
    )
    model, masks = ds.baseline.climatology(modes=2), overlapping(record)
    result = model.forecast(ds, leads=[1], regions=masks, inits=ds.time[:3])
    cells = model.forecast(ds, leads=[1], inits=ds.time[:3])
    np.testing.assert_allclose(result.v, by_hand(cells.v, masks).transpose(*result.v.dims))
    np.testing.assert_allclose(result["index"], cells["index"])
    errors = (result.v - by_hand(ds.v.sel(time=result.valid_time), masks)).sel(depth=50)
    assert result.sel(depth=50).diffcast.verify(ds).v_rmse.item() == pytest.approx(rms(errors), rel=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_models_of_earlier_releases_have_regions_and_terciles(version):
    model = open_sample(version, "auto")
    cells = model.ensemble(leads=[1], members=3000, seed=0).v
    masks = (cells.lat > -90) & (cells.lon > 15)
    result = model.forecast(leads=[1], regions=masks)
    assert result.v_std.item() == pytest.approx(by_hand(cells, masks).std().item(), rel=0.1)
    assert model.terciles(season="DJF", regions=masks).v.sum() == pytest.approx(1)


def test_all_members_of_all_cells_are_never_held_at_once():
    coords = {"time": dates(60), "y": np.arange(80.0), "x": np.arange(80.0)}
    record = xr.DataArray(red_noise((60, 80, 80), 0.5), coords, name="v")
    model, regions = record.baseline.climatology(modes=2), (record.x // 40 + 0 * record.y).astype(int)
    tracemalloc.start()
    model.ensemble(leads=[1], window=2, members=4000, regions=regions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * 4000 * 2 * 6400


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda masks: masks.values, "must be one DataArray"),
        (lambda masks: 2 * masks, "fractions from 0 to 1"),
        (lambda masks: 0 * masks, "holds no cell"),
        (lambda masks: masks.assign_coords(lon=masks.lon + 3), "other labels"),
        (lambda masks: masks.expand_dims(time=2), "has the dims"),
    ],
)
def test_bad_regions_are_refused(make, message):
    record, model, _ = pacific()
    with pytest.raises(ValueError, match=message):
        model.forecast(leads=1, regions=make(overlapping(record)))
