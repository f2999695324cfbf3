"""From a model's run to observations, and records that have members."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xdiffcast
from tests.support import assert_same_values, dates, red_noise, rms

TURN = 0.97 * np.exp(2j * np.pi / 17)


def wave(steps, seed, points=10, size=1.0, mean=0.0):
    """One damped oscillation, which travels east across a region. Also its part of the field without the noise."""
    rng = np.random.default_rng(seed)
    mode = lfilter([np.sqrt(1 - abs(TURN) ** 2)], [1, -TURN], rng.standard_normal((steps + 200, 2)) @ [1, 1j])[200:]
    lat, lon = np.linspace(-10, 10, points), np.linspace(150, 250, points + 2)
    pattern = np.cos(lat / 12)[:, None] * np.exp(1j * (lon - 150) / 25)
    signal = size * mode[:, None, None] * pattern
    values = mean + signal.real + 0.2 * size * rng.standard_normal(signal.shape)
    return xr.DataArray(values, {"time": dates(steps), "lat": lat, "lon": lon}, name="v"), signal


@pytest.fixture(scope="module")
def control():
    return wave(1500, 0)[0].baseline.linear(modes=2)


@pytest.mark.parametrize("points", [10, 7, 14], ids=["same", "coarser", "finer"])
def test_a_short_record_gets_the_runs_skill_in_its_own_climate(control, points, tmp_path):
    observed, signal = wave(520, 1, points, size=3.0, mean=280.0)
    model = control.transfer(observed[:120])
    made = model.forecast(observed[120:-4], leads=[4]).isel(lead=0)
    error = rms(made.v.values - observed.values[124:])
    assert error < 1.15 * rms(280 + (TURN**4 * signal[120:-4]).real - observed.values[124:])
    assert rms(made.v_std.values) == pytest.approx(error, rel=0.25)
    model.save(tmp_path / "model.nc")
    assert_same_values(xdiffcast.load(tmp_path / "model.nc").forecast(leads=3), model.forecast(leads=3), 1e-5)
    assert model.terciles(leads=[1]).v_edges.mean() == pytest.approx(280, abs=1)


def test_a_backtest_keeps_the_dynamics():
    run = xr.DataArray(red_noise(3000, 0.9), {"time": np.arange(3000)}, name="v")
    white = run.copy(data=red_noise(3000, 0.0, 1))[:300]
    past = run.baseline.msm().transfer(white).backtest(white, start=200).forecast(leads=[1])
    assert np.polyfit(white[200:], past.v[:, 0], 1)[0] == pytest.approx(0.9, abs=0.03)


def test_a_periodic_globe_goes_to_another_grid():
    def globe(count, seed):
        lon = np.arange(count) * 360 / count
        noise = np.random.default_rng(seed).standard_normal((600, 2)) @ [1, 1j]
        values = (lfilter([0.25], [1, -TURN], noise)[:, None, None] * np.exp(1j * np.deg2rad(lon))).real * np.ones(
            (4, 1)
        )
        return xr.DataArray(values, {"time": dates(600), "lat": [-30, -10, 10, 30], "lon": lon}, name="v")

    observed = 5 * globe(18, 1)
    made = globe(24, 0).baseline.msm(modes=1).transfer(observed[:60]).forecast(observed[60:-4], leads=[4])
    assert rms(made.v.values[:, 0] - observed.values[64:]) < 0.65 * observed.std()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda obs: obs.assign_coords(lon=obs.lon - 140), "covers .* of the model's cells"),
        (lambda obs: obs.assign_coords(time=dates(120, "D")), "steps of 1 day"),
    ],
)
def test_a_record_that_the_dynamics_cannot_serve_is_refused(control, change, message):
    with pytest.raises(ValueError, match=message):
        control.transfer(change(wave(120, 1)[0]))


def test_each_member_of_a_record_is_forecast_and_verified_by_itself():
    members = xr.DataArray(red_noise((240, 3), 0.8), {"time": dates(240), "member": list("abc")}, name="v")
    model = members[:200].baseline.msm()
    made = model.forecast(members[200:], leads=[1, 2])
    assert_same_values(made.sel(member="b", drop=True), model.forecast(members[200:, 1], leads=[1, 2]))
    assert model.ensemble(members[200:], leads=[1], members=4).v.sizes == dict(init=40, lead=1, run=3, member=4)
    past = model.backtest(members, start="2000").forecast(leads=[1])
    errors = past.v.isel(lead=0).values[:-1] - members.sel(time=slice("2000", None)).values[1:]
    np.testing.assert_allclose(past.diffcast.verify(members, dim="init").v_rmse[0], np.sqrt((errors**2).mean(axis=0)))
