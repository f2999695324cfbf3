import numpy as np
import pytest

from tests.kinds import example, sea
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
    shown, expected = (
        ax.collections[0].get_array().filled(np.nan),
        forecast[name][0, 3].values - obs[name][2].values,
    )
    np.testing.assert_allclose(shown if kind == "auto" else shown[3], expected)
