import numpy as np
import pytest
import xarray as xr

from tests.support import assert_same_values, dates, field, globe, outlook, red_noise, series, split
from xdiffcast import DataWarning


@pytest.mark.parametrize("make", [field, globe])
def test_masks_and_constants(make):
    ds = make()
    ds.v[:, 0, 0], ds.v[:, 1, 1] = np.nan, 271.35
    ds["flat"] = 0 * ds.v + 7
    model = ds.diffcast.fit()
    forecast, ensemble = model.forecast(leads=2), model.ensemble(leads=2, members=3)
    for values in (forecast.v, forecast.v_std, forecast.flat, ensemble.v):
        assert values[..., 0, 0].isnull().all() and values.isnull().sum() == values[..., 0, 0].size
    assert (forecast.v[..., 1, 1] == 271.35).all() and (ensemble.v[..., 1, 1] == 271.35).all()
    assert not forecast.v_std[..., 1, 1].any() and forecast.flat.max() == forecast.flat.min() == 7


def test_a_wholly_constant_record():
    ds = series(np.full(50, 3.0))
    model = ds.diffcast.fit()
    assert model.forecast(ds.chunk(), leads=1).compute().isel(init=-1).to_dataarray().values.tolist() == [
        [3, 3],
        [0, 0],
    ]
    assert "constant" in repr(model)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20, -9999.0, 9.96921e36])
def test_scattered_bad_values_are_counted_and_estimated(bad):
    clean = field()
    ds = clean.copy(deep=True)
    ds.v[[10, 50, 119], 1, 2] = bad
    with pytest.warns(DataWarning, match=" 3 "):
        assert_same_values(outlook(ds, modes=3), outlook(clean, modes=3), 0.25)
    model = clean.baseline.lim(modes=3)
    with pytest.warns(DataWarning, match=" 3 "):
        assert_same_values(model.filter(ds), model.filter(clean), 0.1)


def test_a_declared_fill_value_is_a_mask():
    ds = field()
    masked = ds.where(ds.lon > 10)
    undecoded = masked.fillna(-5.0)
    undecoded.v.attrs["missing_value"] = -5.0
    with pytest.warns(DataWarning, match="480 infinite or fill"):
        assert_same_values(outlook(undecoded), outlook(masked))
    with pytest.raises(ValueError, match="decode_cf"):
        outlook(ds.v.assign_attrs(scale_factor=0.1))


def test_only_real_data_variables_are_fitted():
    ds = field().assign(
        crs=0,
        depth=lambda d: d.v[0].drop_vars("time"),
        note=("time", ["a"] * 120),
        edges=(("time", "nv"), np.ones((120, 2))),
    )
    ds.time.attrs["bounds"] = "edges"
    assert list(outlook(ds)) == ["v", "v_std"]
    with pytest.raises(ValueError, match="'note'"):
        outlook(ds, variables="note")
    with pytest.raises(ValueError, match="'v_std'"):
        outlook(ds.assign(v_std=ds.v))


@pytest.mark.parametrize("method", ["auto", "landmark"])
@pytest.mark.parametrize("form", ["descending", "float32", "rolled", "offset", "centred", "repeat"])
def test_forms_of_a_global_grid(form, method):
    ds = globe()
    other = {
        "descending": ds.isel(lat=slice(None, None, -1), lon=slice(None, None, -1)),
        "float32": ds.assign_coords(lat=ds.lat.astype("f4"), lon=ds.lon.astype("f4")),
        "rolled": ds.roll(lon=3, roll_coords=True),
        "offset": ds.assign_coords(lon=ds.lon.copy(data=np.where(ds.lon < 50, ds.lon + 360, ds.lon))).sortby("lon"),
        "centred": ds.assign_coords(lon=ds.lon.copy(data=(ds.lon + 180) % 360 - 180)).sortby("lon"),
        "repeat": xr.concat([ds, ds.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"),
    }[form]
    forecast, expected = (d.diffcast.fit(method=method, modes=4).forecast(leads=3) for d in (other, ds))
    for dim in ("lat", "lon"):
        xr.testing.assert_identical(forecast[dim], other[dim])
    assert_same_values(forecast, expected.sel(lat=other.lat.values, lon=other.lon.values % 360), 0.01)


def test_a_regional_box_is_not_periodic():
    ds = field()
    ds.lon.attrs["modulo"] = 360.0
    assert "wavenumber_lon" not in ds.diffcast.to_modes().coords
    with pytest.warns(DataWarning, match="no periodic dim"):
        assert "wavenumber_lon" in ds.diffcast.to_modes(transform="fourier").coords
    with pytest.raises(ValueError, match="masked cells"):
        outlook(globe().where(lambda d: d.lon > 0), transform="fourier")


def test_curvilinear_grids_levels_and_stations():
    plain = field()
    lat, lon = (c.variable for c in xr.broadcast(plain.lat, plain.lon))
    curved = (
        plain.assign_coords(TLAT=lat, TLONG=lon, height=2.0).drop_vars(["lat", "lon"]).expand_dims(level=[500], axis=1)
    )
    curved = curved.rename_dims(lat="j", lon="i")
    forecast = outlook(curved)
    assert forecast.v.dims == ("init", "lead", "level", "j", "i") and forecast.height == 2
    xr.testing.assert_identical(forecast.TLAT, curved.TLAT)
    np.testing.assert_allclose(forecast.v[:, :, 0], outlook(plain).v, atol=2e-3)
    stations = (
        plain.stack(station=["lat", "lon"]).reset_index("station").assign_coords(station=list("abcdefghijklmnopqrst"))
    )
    np.testing.assert_allclose(outlook(stations).v.values.ravel(), forecast.v.values.ravel(), atol=2e-3)


@pytest.mark.parametrize("method", ["auto", "landmark", "exact"])
@pytest.mark.parametrize("form", ["ties", "mostly zero", "regimes", "periodic"])
def test_awkward_distributions_give_finite_forecasts(form, method):
    noise = red_noise(400)
    values = {
        "ties": noise.round().astype("i2"),
        "mostly zero": np.maximum(noise - 1.2, 0).astype("f4"),
        "regimes": noise + 100 * (np.arange(400) // 100 % 2),
        "periodic": np.arange(400) % 4,
    }[form]
    forecast = series(values).diffcast.fit(method=method).forecast(leads=30)
    assert np.isfinite(forecast.to_dataarray()).all()
    assert abs(forecast.v[0, 0] - values[-1]) < 0.5 * values.std()
    assert (abs(forecast.v - values.mean()) < 1.5 * np.ptp(values)).all()


@pytest.fixture(scope="module")
def model_and_obs():
    train, obs = split(field(150).where(lambda d: (d.lat < 50) | (d.lon > 10)), 120)
    return train.baseline.lim(), obs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(1, None)), "'lon' has 4 points"),
        (lambda d: d.assign_coords(lon=d.lon + 1), "'lon'.*labels"),
        (lambda d: d.isel(lat=0), "lacks 'lat'"),
        (lambda d: d.expand_dims(level=2), "isel.level=0"),
        (lambda d: d.rename(v="w"), "'v'.* not found"),
        (lambda d: d.convert_calendar("noleap"), "noleap calendar"),
        (lambda d: d.assign_coords(time=dates(30, "D", "2001")), "step of 1 month"),
        (lambda d: d.isel(time=slice(None, None, 3)), "every 3 steps"),
        (lambda d: d.where(d.lat > -10), "another mask"),
        (lambda d: d.fillna(280), "another mask"),
        (lambda d: d.isel(time=slice(0)), "no valid time"),
    ],
)
def test_mismatched_observations_are_named(model_and_obs, change, message):
    model, obs = model_and_obs
    with pytest.raises(ValueError, match=message):
        model.forecast(change(obs), leads=1)


def test_reordered_observations_are_aligned(model_and_obs):
    model, obs = model_and_obs
    shuffled = obs.isel(lat=[2, 0, 3, 1], time=slice(None, None, -1)).transpose("lon", "lat", "time").rename(time="t")
    xr.testing.assert_allclose(model.forecast(shuffled, leads=1), model.forecast(obs, leads=1))
    with pytest.raises(ValueError, match=r"units 'degC'.*'K'"):
        model.forecast(obs.v.assign_attrs(units="degC"), leads=1)


def test_work_too_large_is_refused(model_and_obs, monkeypatch):
    with pytest.raises(ValueError, match=r"GB.*method='landmark'"):
        series(np.zeros(200_000)).diffcast.fit(method="exact")
    model, obs = model_and_obs
    with pytest.raises(ValueError, match=r"GB.*chunk"):
        model.ensemble(obs, leads=1000, members=10**6)
    monkeypatch.setattr("xdiffcast.runtime.memory.process_bytes", lambda: 10_000)
    with pytest.raises(ValueError, match="modes=50"):
        field().baseline.persistence()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"}, {"coupling": "full"}, {"transform": "pca"}, {"lags": -1}, {"lags": 2.5}, {"lags": 200},
        {"n_basis": 1000}, {"modes": 0}, {"modes": 1.5}, {"modes": [40]},
        {"noise_variance": -1}, {"noise_variance": {"w": 1}},
        {"periodic": "x"}, {"time": "t"}, {"seasonal": "yes"}, {"horizon": 0}, {"seed": -1}, {"spin_up": 5},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        field().diffcast.fit(**options)


def test_markup_stays_text_in_the_html_repr():
    html = field().rename(v='<b onload="x">&').diffcast.fit(method="landmark")._repr_html_()
    assert "&lt;b onload=&quot;x&quot;&gt;&amp;" in html and "<b onload" not in html
