import numpy as np
import pytest
import xarray as xr

from tests.kinds import example, sea
from tests.support import dates, field, red_noise, series
from xdiffcast import plot

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_skill_draws_each_model():
    (model, obs), (other, _) = example("auto"), example("lim")
    scores = {
        name: m.forecast(obs, leads=3).diffcast.verify(obs, climatology=sea())
        for name, m in (("a", model), ("b", other))
    }
    figure, ax = pyplot.subplots()
    assert plot.skill(scores, ax=ax) is figure
    np.testing.assert_array_equal(
        next(line for line in ax.lines if line.get_label() == "b").get_ydata(), scores["b"].v_rmse
    )
    assert ax.get_xlabel() == "lead [months]" and ax.get_ylabel().endswith("[K]")


@pytest.mark.parametrize("members", [0, 5])
def test_plume_on_a_cftime_axis(members):
    model, obs = example("auto")
    forecast = model.ensemble(obs, leads=4, members=members) if members else model.forecast(obs, leads=4)
    lines = {line.get_label(): line.get_ydata() for line in plot.plume(forecast, obs, lat=1, lon=21).axes[0].lines}
    assert len(lines["forecast"]) == 5 and lines["observed"][-1] == obs.v.sel(lat=0, lon=20)[-1]
    with pytest.raises(ValueError, match="Select a point"):
        plot.plume(forecast)


@pytest.mark.parametrize(("kind", "mode"), [("exact", "x"), ("msm", 2)])
def test_density_has_lead_along_x(kind, mode):
    ax = plot.density(example(kind)[0].density(leads=4, mode=mode)).axes[0]
    assert ax.get_xlabel() == "lead" and ax.collections[0].get_array().shape[1] == 5


def test_spectrum_shows_variance_and_predictability():
    model = example("auto")[0]
    bars, dots = plot.spectrum(model).axes
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], 100 * model.summary().variance_share)
    np.testing.assert_array_equal(dots.lines[0].get_ydata(), model.summary().skill_horizon)


@pytest.mark.parametrize("kind", ["auto", "msm"])
def test_maps_and_hovmoller_plots(kind):
    model, obs = example(kind)
    forecast, name = model.forecast(leads=3), next(iter(obs))
    ax = plot.field(forecast, obs).axes[2]
    assert ax.get_title().startswith("error")
    shown = ax.collections[0].get_array().filled(np.nan)
    expected = forecast[name][0, 3].values - obs[name][2].values
    np.testing.assert_allclose(shown if kind == "auto" else shown[3], expected)


def drawn(mesh):
    return mesh.get_array().filled(np.nan)


def test_the_anomaly_has_a_diverging_scale_and_a_date_as_coarse_as_the_step():
    forecast = example("auto")[0].forecast(leads=3)
    ax = plot.field(forecast, climatology=sea()).axes[0]
    low, high = ax.collections[0].get_clim()
    assert ax.get_title() == "anomaly at 2001-01" and low == -high and high < 10


def test_an_outlook_shades_the_likeliest_tercile_where_there_was_skill():
    model, obs = example("auto")
    terciles, skill = model.terciles(leads=[1]), model.terciles(obs, leads=[1]).diffcast.verify(obs, dim="init")
    skill["v_rpss"] = 0 * skill.v_rps + (skill.lat > 10) - 0.5
    chances = terciles.v.squeeze().values
    *shaded, unskilful, missing = plot.outlook(terciles, skill=skill).axes[0].collections[:5]
    is_land = np.isnan(chances[0])
    assert unskilful.get_hatch() != missing.get_hatch() and len(missing.get_paths()) == is_land.sum()
    assert len(unskilful.get_paths()) == (~is_land[obs.lat.values <= 10]).sum()
    for index, mesh in enumerate(shaded):
        shown = (chances.argmax(axis=0) == index) & (chances[index] >= 0.38) & (obs.lat.values > 10)[:, None]
        np.testing.assert_allclose(drawn(mesh), np.where(shown, 100 * chances[index], np.nan), rtol=1e-5)


def test_skill_by_month_reliability_and_ranks():
    model, obs = example("auto")
    terciles = model.terciles(obs, leads=[1, 2])
    scores = terciles.diffcast.verify(obs, by="month")
    mesh = plot.skill(scores, score="rpss").axes[0].collections[0]
    np.testing.assert_allclose(np.sort(drawn(mesh), axis=None), np.sort(scores.v_rpss, axis=None))
    assert {"below", "near", "above"} <= set(
        plot.reliability(terciles.diffcast.reliability(obs)).axes[0].get_legend_handles_labels()[1]
    )
    ranks = model.ensemble(obs, leads=[1], members=4, seed=0).diffcast.reliability(obs)
    heights = [bar.get_height() for bar in plot.reliability(ranks).axes[0].containers[0]]
    np.testing.assert_allclose(heights, ranks.v_frequency.squeeze(), atol=0.03)


def test_a_map_lands_in_its_place_on_a_cartopy_axis():
    projection = pytest.importorskip("cartopy.crs").PlateCarree(central_longitude=100)
    _, ax = pyplot.subplots(subplot_kw={"projection": projection})
    plot.field(example("auto")[0].forecast(leads=1), show="mean", ax=ax)
    np.testing.assert_allclose(ax.get_xlim(), [5 - 100, 55 - 100], atol=1)


def test_a_plume_keeps_to_the_limits_and_shows_window_means_beside_window_means():
    rain = series(np.maximum(30 * np.exp(red_noise(140, 0.4)) - 10, 0), dates(140)).v.rename("rain")
    axes = plot.plume(rain[:120].baseline.linear().forecast(leads=6, window=3), rain).axes[0]
    assert min(band.get_paths()[0].vertices[:, 1].min() for band in axes.collections) == 0
    (line,) = (line for line in axes.lines if line.get_label() == "observed")
    np.testing.assert_allclose(line.get_ydata(), rain.rolling(time=3).mean().shift(time=-2).sel(time=line.get_xdata()))


def test_users_text_is_drawn_as_it_is():
    ds = series(red_noise(60))
    ds.v.attrs = {"long_name": "loss in US$ at 5% discount", "units": "US$"}
    past = ds.baseline.msm().forecast(ds, leads=2)
    figures = plot.plume(past), plot.skill({"_a$%$": past.diffcast.verify(ds)})
    for figure in figures:
        figure.canvas.draw()
    assert [text.get_text() for text in figures[1].axes[0].get_legend().get_texts()] == [r"_a\$%\$", "spread"]


def test_each_plot_draws_or_refuses_other_products():
    model = (ds := field()).baseline.lim(modes=3)
    chance = model.probability(leads=[1], above=280.0)
    (mesh,) = plot.field(chance, ds).axes[0].collections
    np.testing.assert_array_equal(mesh.get_array(), chance.v.squeeze())
    for call, message in [
        (lambda: plot.field(model.terciles(leads=[1])), "outlook"),
        (lambda: plot.field(model.patterns()), "no valid_time"),
        (lambda: plot.plume(chance, ds, lat=0, lon=10), "holds probabilities"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_outlook_matches_its_skill_by_labels_and_fits_the_users_figure():
    model = (ds := field()).baseline.lim(modes=3)
    skill = model.terciles(ds, leads=[1]).diffcast.verify(ds, dim="init")
    skill = skill.where(skill.lat > 0, -1).sortby("lat", ascending=False).rename(lat="latitude")
    axes = pytest.importorskip("matplotlib.pyplot").subplots()[1]
    plot.outlook(model.terciles(leads=[1]), skill=skill, ax=axes).canvas.draw()
    northern_edges = [path.get_extents().ymax for path in axes.collections[3].get_paths()]
    assert sorted(northern_edges) == [-10] * 5 + [15] * 5  # the two southern rows are hatched
    assert min(bar.get_tightbbox().y0 for bar in axes.child_axes) >= 0
    with pytest.raises(ValueError, match="window"):
        plot.outlook(model.terciles(leads=[1], window=6), skill=skill)


def rain_at(lat, lon):
    coords = {"time": dates(60), "lat": np.array(lat, float), "lon": np.array(lon, float)}
    values = np.exp(red_noise((60, len(lat), len(lon))))
    return xr.DataArray(values, coords, name="tp", attrs={"long_name": "rain", "units": "mm/day"})


@pytest.mark.parametrize("lon", [range(165, 200, 5), [-175, -170, -165, 165, 170, 175, 180]])
def test_a_map_has_its_title_its_colours_and_its_coasts_across_the_date_line(lon):
    total = rain_at(range(-50, -10, 5), lon).baseline.climatology(modes=2).forecast(season="DJF", how="sum")
    axes, bar = plot.map(total).axes
    assert axes.get_title() == "Total rain, DJF 1995/96\nfrom 1994-12" and bar.get_xlabel() == "mm"
    assert axes.collections[0].get_cmap().name == "YlGnBu" and axes.get_xlim() == (162.5, 197.5)
    np.testing.assert_allclose(drawn(axes.collections[0])[:, 0], total.tp.sel(lon=165).squeeze())
    for place in ([174.8, -41.3], [187.5, -13.5]):  # Wellington, and Samoa
        assert np.nanmin(np.hypot(*(axes.lines[-1].get_xydata() - place).T)) < 0.3


def test_regions_scores_and_patterns_are_mapped():
    model = (record := rain_at(range(0, 40, 10), range(0, 40, 10))).baseline.lim(modes=2)
    masks = xr.concat([(record.lat > 5) & (record.lon > -1), (record.lat > 25) & (record.lon > 25)], "region")
    regional = model.forecast(record, leads=[1], regions=masks, anomaly=True)
    large, small = regional.tp[-1, 0].values
    (mesh,) = plot.map(regional).axes[0].collections
    np.testing.assert_array_equal(drawn(mesh)[:, 3], [np.nan, large, large, small])
    assert mesh.get_cmap().name == "BrBG"
    scores = regional.diffcast.verify(record, dim="init")
    assert drawn(plot.map(scores).axes[0].collections[0])[3, 3] == scores.tp_acc[0, 1]
    axes = plot.map(model.patterns(), mode=1).axes[0]
    np.testing.assert_array_equal(drawn(axes.collections[0]), model.patterns().tp[1])
    assert (
        "mode 1" in axes.get_title() and len(plot.map(model.terciles(leads=[1], regions=masks)).axes[0].child_axes) == 3
    )


@pytest.mark.parametrize(("south", "name"), [(-80, "Robinson"), (60, "NorthPolarStereo")])
def test_a_large_map_is_projected_if_cartopy_is_there(south, name, monkeypatch):
    pytest.importorskip("cartopy")
    layer = rain_at(range(south, 90, 10), range(0, 360, 30))[0]
    assert type(plot.map(layer).axes[0].projection).__name__ == name
    monkeypatch.setattr("xdiffcast.plot.geography.find_spec", lambda _: None)
    assert plot.map(layer).axes[0].get_xlim() == (-15, 345)
