"""Cell areas, station networks, and picking a place."""

import numpy as np
import pytest
import xarray as xr

import xdiffcast
from tests.support import dates, field, red_noise, rms, split
from xdiffcast.reading.areas import area_weights
from xdiffcast.reading.structure import with_mesh_areas
from xdiffcast.transforms.holes import learn_infill, pair_sums

pytestmark = pytest.mark.filterwarnings("ignore:.*scattered missing")


def weights(**coords):
    array = xr.Dataset(coords=coords)
    array = xr.DataArray(np.zeros(tuple(array.sizes.values())), array.coords, list(array.sizes))
    found = area_weights(array, array.dims).set_dims(array.sizes).values
    return found / found.mean()


def test_equal_area_grids_have_equal_weights():
    bands = np.degrees(np.arcsin(np.linspace(-0.95, 0.95, 20)))
    spiral = np.arange(20) * 137.5 % 360
    x, y = np.meshgrid(*[np.linspace(-0.6, 0.6, 30)] * 2)
    polar = {
        "lat": (("y", "x"), 90 - 2 * np.degrees(np.arcsin(np.hypot(x, y) / 2))),
        "lon": (("y", "x"), np.degrees(np.arctan2(y, x))),
    }
    for coords in ({"lat": bands}, {"lat": ("cell", bands), "lon": ("cell", spiral)}, polar):
        np.testing.assert_allclose(weights(**coords), 1, atol=0.02)


def test_radians_weigh_as_degrees_do():
    lat = np.array([0.0, 30, 60])
    np.testing.assert_allclose(weights(lat=("lat", np.radians(lat), {"units": "radian"})), weights(lat=lat))


def test_a_mesh_s_areas_come_from_its_corners():
    size = np.array([[0.01], [0.02]])
    ds = xr.Dataset(
        {"clon_bnds": (("cell", "nv"), size * [0, 1, 0]), "clat_bnds": (("cell", "nv"), size * [0, 0, 1])},
        {name: ("cell", size[:, 0] / 3, {"units": "radian", "bounds": f"{name}_bnds"}) for name in ("clon", "clat")},
    )
    np.testing.assert_allclose(with_mesh_areas(ds).cell_area, size[:, 0] ** 2 / 2, rtol=1e-3)


def network(steps=2600):
    values = (
        red_noise((steps, 1), 0.8) + 0.3 * red_noise((steps, 6), 0.5, 1) + 3 * np.cos(np.arange(steps) / 58.13)[:, None]
    )
    coords = {"lat": ("station", 46 + np.arange(6) / 10), "lon": ("station", 11 + np.arange(6) ** 2 / 30)}
    return xr.Dataset(
        {"v": (("time", "station"), values)}, coords | {"time": dates(steps, "D"), "station": list("abcdef")}
    )


def test_an_estimate_is_the_gaussian_conditional_one():
    covariance = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))
    values = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 20000)
    values[:8000, 0], values[-8000:, 3] = np.nan, np.nan
    infill, row = learn_infill(pair_sums(values), np.arange(4)), np.array([[np.nan, 1.0, -2.0, np.nan]])
    np.testing.assert_allclose(infill.fill(row), [[0.8, 1, -2, -1.6]], atol=0.08)
    np.testing.assert_allclose(infill.variance(np.isnan(row)), [[0.36, 0, 0, 0.36]], atol=0.03)


def test_stations_that_come_and_go_are_forecast_with_an_honest_spread():
    truth = network()
    train, obs = split(truth.copy(deep=True), 2000)
    train.v[:1500, 0], train.v[700:, 1], train.v[:, 2], obs.v[:, 3] = np.nan, np.nan, np.nan, np.nan
    model = train.diffcast.fit()
    with pytest.warns(xdiffcast.DataWarning, match="not forecast"):
        forecast = model.forecast(obs, leads=1)
        np.testing.assert_allclose(model.forecast(obs.chunk(time=5), leads=1).v, forecast.v, atol=1e-4)
        xr.testing.assert_allclose(model.forecast(obs.drop_sel(station="d"), leads=1), forecast)
    scores = forecast.diffcast.verify(truth, dim="init").drop_sel(station="c")
    assert scores.v_rmse.sel(lead=0, station="d") < 0.45 and (scores.v_rmse.sel(lead=1) < 0.8).all()
    np.testing.assert_allclose(scores.v_spread, scores.v_rmse, rtol=0.25, atol=1e-4)


@pytest.mark.parametrize("dropped", [[], ["station"]])
def test_stations_in_another_order_are_matched_by_name_or_by_place(dropped):
    ds = network(100).drop_vars(dropped)
    shuffled = ds.isel(station=[3, 1, 5, 0, 2, 4])
    assert (ds.baseline.persistence().forecast(shuffled, leads=0).diffcast.verify(shuffled).v_rmse < 1e-5).all()


def test_a_cell_is_nan_in_the_season_that_it_was_never_seen_in():
    truth = network(1500)
    ds = truth.where((truth.station != "a") | truth.time.dt.month.isin(range(4, 11)))
    with pytest.warns(xdiffcast.DataWarning, match="never seen"):
        forecast = ds.diffcast.fit().forecast(leads=365).isel(init=0)
    month, own = forecast.valid_time.dt.month, forecast.v.sel(station="a")
    assert own[month.isin([12, 1, 2])].isnull().all() and own[month.isin(range(4, 11))].notnull().all()
    assert abs(own - forecast.v.sel(station="b")).max() < 1 and forecast.v.drop_sel(station="a").notnull().all()


@pytest.mark.slow
def test_the_trentino_network_beats_damped_persistence(data_folder):
    ds = xr.load_dataset(data_folder / "trentino_stations.nc")[["tmax"]]
    train, obs = ds.sel(time=slice("1988", "2002")), ds.sel(time=slice("2003", None))
    with pytest.warns(xdiffcast.DataWarning, match="scattered missing"):
        model = train.diffcast.fit()
    with pytest.warns(xdiffcast.DataWarning, match="not forecast"):
        forecast = model.forecast(obs, leads=[1]).tmax.isel(lead=0)
    np.testing.assert_array_equal(forecast.notnull().all("init"), train.tmax.count("time") >= 365)
    waves = np.exp(2j * np.pi * np.outer(np.arange(len(train.time) + len(obs.time)), range(4)) / 365.25).view(float)
    seen = [np.flatnonzero(np.isfinite(column)) for column in train.tmax.values.T]
    terms = [np.linalg.pinv(waves[rows]) @ column[rows] for rows, column in zip(seen, train.tmax.values.T)]
    cycle = np.where(forecast.notnull(), waves[len(train.time) :] @ np.transpose(terms), np.nan)
    anomaly = obs.tmax.values - cycle
    scored = np.isfinite(anomaly[1:] + anomaly[:-1])
    damped = np.sqrt(1 - np.corrcoef(anomaly[1:][scored], anomaly[:-1][scored])[0, 1] ** 2) * rms(anomaly[1:][scored])
    assert rms((forecast.values[:-1] - obs.tmax.values[1:])[scored]) < 0.97 * damped


class TestPicking:
    @pytest.fixture(autouse=True)
    def headless(self):
        pyplot = pytest.importorskip("matplotlib.pyplot")
        pyplot.switch_backend("Agg")
        yield
        pyplot.close("all")

    def drawn(self, ds, obs=None, **point):
        forecast = ds.baseline.persistence().forecast(leads=1)
        lines = xdiffcast.plot.plume(forecast, ds if obs is None else obs, **point).axes[0].lines
        return lines[0].get_ydata()[0], lines[1].get_ydata()[-1]

    def test_by_name_or_by_coordinates(self):
        stations, grid = network(100), field(60, lon=(200.0, 220.0, 240.0))
        lat, lon = (c.variable for c in xr.broadcast(grid.lat, grid.lon))
        curved = grid.assign_coords(TLAT=lat, TLONG=lon).drop_vars(["lat", "lon"]).rename_dims(lat="j", lon="i")
        for point in ({"station": "c"}, {"lat": 46.21, "lon": 11.13}):
            np.testing.assert_allclose(self.drawn(stations, **point), stations.v[-1, 2].item())
        for ds, obs in ((grid, None), (curved, None), (grid, grid.v.isel(lat=2, lon=2))):
            np.testing.assert_allclose(self.drawn(ds, obs, latitude=28, lon=-121), grid.v[-1, 2, 2].item())

    @pytest.mark.parametrize(
        ("point", "message"),
        [({"lat": 0, "lon": -120}, "off the grid"), ({"lat": 60, "lon": 10}, "on land"), ({"x": 1}, "choose from")],
    )
    def test_nowhere_is_an_error(self, point, message):
        with pytest.raises(ValueError, match=message):
            self.drawn(field(60).where(lambda d: d.lat < 50), **point)


def test_whole_numbers_that_name_stations_are_never_taken_for_near_ones():
    ds = network(100).reset_coords(drop=True).assign_coords(station=[10, 55, 60, 900, 901, 7000])
    forecast = ds.baseline.persistence().forecast(ds.drop_sel(station=55), leads=0)
    np.testing.assert_allclose(forecast.v.sel(station=60, lead=0), ds.v.sel(station=60), atol=1e-5)
    with pytest.raises(ValueError, match="station=56 is unknown"):
        xdiffcast.plot.plume(forecast, ds, station=56)


def test_a_level_is_checked_whether_it_is_a_scalar_or_a_dim():
    with pytest.raises(ValueError, match="at level 850, but 500"):
        field().assign_coords(level=500).baseline.persistence().forecast(field().expand_dims(level=[850]), leads=1)
