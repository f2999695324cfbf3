"""A slow forcing sets the level, and guidance does not count that level twice."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xdiffcast
from tests.support import assert_same_values, red_noise, rms

YEARS, TRAIN = 250, 165
TIMES = xr.date_range("1850", periods=YEARS, freq="YS", calendar="noleap", use_cftime=True)
GRID = {"lat": np.linspace(-50, 50, 6), "lon": np.linspace(0, 140, 8)}
SLOPES = np.linspace(0.5, 2, 48).reshape(6, 8)
NOISE = 0.3


def warming(end=4.0):
    values = np.interp(np.arange(YEARS), [0, 100, TRAIN, YEARS], [0, 0.2, 1.2, end])
    return xr.DataArray(values, {"time": TIMES}, name="warming")


def weather(seed=0):
    noise = red_noise((YEARS, 6, 8), 0.3, seed)
    return NOISE * noise / noise.std()


def run(driver, seed=0):
    return xr.DataArray(driver.values[:, None, None] * SLOPES + weather(seed), {"time": TIMES, **GRID}, name="v")


def pattern_scaling(field, driver):
    """Each cell's straight line, 80 years after training."""
    slope, intercept = np.polyfit(driver[:TRAIN], field[:TRAIN].values.reshape(TRAIN, -1), 1)
    return (intercept + slope * driver.values[TRAIN + 79]).reshape(SLOPES.shape)


@pytest.fixture(scope="module")
def model():
    return run(warming())[:TRAIN].baseline.linear(forcing=warming()[:TRAIN])


@pytest.mark.parametrize("end", [0.5, 4.0])
def test_the_level_follows_a_scenario_that_the_fit_never_saw(model, end):
    made = model.forecast(leads=[80], forcing=warming(end)).isel(init=0, lead=0)
    truth = warming(end).values[TRAIN + 79] * SLOPES
    assert rms(made.v.values - truth) < 1.05 * rms(pattern_scaling(run(warming()), warming(end)) - truth) + 0.02
    assert "level set by the forcing" in repr(model)


def test_the_spread_grows_only_as_the_forcing_leaves_its_range(model):
    inside, outside = (rms(model.forecast(leads=[80], forcing=warming(end)).v_std.values) for end in (1.0, 4.0))
    assert inside == pytest.approx(NOISE, rel=0.15) and outside > 1.7 * inside


@pytest.mark.parametrize("cells", [np.s_[:], np.s_[:, 0, :3]], ids=["field", "series"])
def test_members_have_the_runs_variability_about_levels_of_their_own(cells):
    model = run(warming())[:TRAIN][cells].baseline.linear(forcing=warming())
    members = model.ensemble(leads=range(1, 86), members=60, seed=0).v.isel(init=0, lead=slice(-30, None))
    issued = model.forecast(leads=range(56, 86)).isel(init=0)
    assert rms((members - issued.v).diff("lead").values) == pytest.approx(rms(np.diff(weather(), axis=0)), rel=0.2)
    assert rms((members - issued.v).values) == pytest.approx(rms(issued.v_std.values), rel=0.15)
    of_mean = model.forecast(leads=[56], window=30).v_std.values
    assert rms((members - issued.v).mean("lead").values) == pytest.approx(rms(of_mean), rel=0.25)


def test_a_response_that_lags_goes_on_after_the_forcing_stops():
    driver = xr.DataArray(
        np.interp(np.arange(YEARS), [0, 50, 80, 120, TRAIN], [0, 0, 1, 1, 3]), {"time": TIMES}, name="f"
    )
    lagged = driver.copy(data=driver.to_pandas().ewm(alpha=1 / 20, adjust=False).mean().values)
    made = run(lagged)[:TRAIN].baseline.linear(forcing=driver).forecast(leads=[80])
    truth = lagged.values[TRAIN + 79] * SLOPES
    assert rms(made.v.values - truth) < 0.5 * rms(pattern_scaling(run(lagged), driver) - truth)


def test_a_field_that_does_not_respond_is_not_extrapolated():
    made = run(0 * warming())[:TRAIN].baseline.linear(forcing=warming()).forecast(leads=[80])
    assert rms(made.v.values) < 0.3 * NOISE


def test_members_of_the_forcing_each_set_their_own_level(model):
    both = xr.concat([warming(1.0), warming(4.0)], "member")[:, TRAIN:]
    made = model.forecast(leads=[80], forcing=both)
    low, high = (model.forecast(leads=[80], forcing=one) for one in both)
    np.testing.assert_allclose(made.v, (low.v + high.v) / 2, atol=1e-3)
    np.testing.assert_allclose(made.v_std**2, (low.v_std**2 + high.v_std**2) / 2 + (high.v - low.v) ** 2 / 4, rtol=0.02)


def test_what_came_to_pass_does_not_leak_past_an_archive(model):
    starts = TIMES[TRAIN : TRAIN + 5]
    archive = xr.DataArray(
        np.full((5, 3), 1.3), {"init": starts, "lead": ("lead", [1, 2, 3], {"units": "years"})}, name="warming"
    )
    obs, observed = run(warming())[TRAIN : TRAIN + 1], warming()
    other = observed.where(observed.time <= TIMES[TRAIN], observed + 1)
    first, second = (model.forecast(obs, leads=3, forcing=[one, archive]) for one in (observed, other))
    assert_same_values(first, second, 1e-4)


def test_lazy_running_and_loaded_forecasts_agree_in_a_scenario(model, tmp_path):
    obs = run(warming())[TRAIN:200]
    expected = model.forecast(obs, leads=5, forcing=warming(), inits="last")
    assert rms(expected.v.values[0, 5] - warming().values[204] * SLOPES) < 0.2
    assert_same_values(
        model.forecast(obs.chunk(time=9), leads=5, forcing=warming().chunk(), inits="last"), expected, 1e-5
    )
    model.save(tmp_path / "model.nc")
    running = xdiffcast.load(tmp_path / "model.nc").start(obs[:10], forcing=warming()[:180])
    running.update(obs[10:], forcing=warming()[175:200])
    assert_same_values(running.forecast(leads=5, forcing=warming()[200:]), expected, 1e-4)


def test_several_members_give_a_surer_slope(model):
    members = xr.concat([run(warming(), seed) for seed in range(6)], "member")[:, :TRAIN]
    fitted = members.baseline.linear(forcing=warming())
    truth = warming().values[TRAIN + 79] * SLOPES
    errors = [
        rms(m.forecast(members[0], leads=[80], inits="last", forcing=warming()).v.values - truth)
        for m in (fitted, model)
    ]
    assert errors[0] < 0.7 * errors[1]


def hindcasts(values, error, leads, units, seed=5):
    """Of a record: an issue from each step."""
    rng = np.random.default_rng(seed)
    parts = [values.shift(time=-lead) + error * rng.standard_normal(values.shape) for lead in leads]
    found = xr.concat(parts, "lead").rename(time="init").rename("system")
    return found.assign_coords(lead=("lead", leads, {"units": units}))


@pytest.mark.parametrize("cells", [np.s_[:], np.s_[:, 0, 0]], ids=["field", "series"])
def test_a_warming_in_both_the_guidance_and_the_drift_counts_once(cells):
    truth = run(warming())[cells][100:]
    guidance = hindcasts(truth - truth[:50].mean("time"), 0.15, [1, 2], "years")
    made = truth[:65].baseline.linear(guidance=guidance).forecast(truth[65:-2], leads=[2], guidance=guidance)
    errors = made.v.values[:, 0] - truth.values[67:]
    assert abs(errors.mean()) < 0.08 and rms(errors) < 0.75 * NOISE


@pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")
def test_six_weeks_of_guidance_help_a_long_record_as_the_season_moves_on():
    times = xr.date_range("2000", "2008-05-31")
    values = 12 * np.cos(2 * np.pi * times.day_of_year.values / 365.25)[:, None] + 2 * red_noise((len(times), 5), 0.7)
    truth = xr.DataArray(values, {"time": times, "station": list("abcde")}, name="v")
    guidance = hindcasts(truth + 3, 0.5, [1, 2], "days").sel(init=slice("2008-02-15", None))
    model = truth.sel(time=slice("2008-03-31")).baseline.linear(guidance=guidance)
    later = truth.sel(time=slice("2008-04-01", None))
    errors = model.forecast(later[:-2], leads=[2], guidance=guidance).v.values[:, 0] - later.values[2:]
    assert rms(errors) < 0.55 * rms(model.forecast(later[:-2], leads=[30]).v_std.values) and abs(errors.mean()) < 0.4


def seasonal_set(kind, seed):
    """Thirty years to learn from and a hundred to test on, with four systems."""
    rng, coords = np.random.default_rng(seed), {"lat": np.arange(10.0), "lon": np.arange(10.0)}
    fields = gaussian_filter(rng.standard_normal((6, 130, 10, 10)), (0, 0, 2, 2), mode="wrap")
    signal, noise, *systems = fields / fields.std()
    systems = np.array(systems)
    if kind == "one good":
        systems[0] = signal + 0.5 * systems[0]
    if kind == "displaced":
        systems += np.roll(signal, 4, axis=2)
    truth = xr.DataArray(0.7 * (signal + noise), {"time": TIMES[:130], **coords}, name="v")
    labels = {"model": list("abcd"), "init": TIMES[:129], "lead": ("lead", [1], {"units": "years"})}
    return truth, xr.DataArray(systems[:, 1:, None], labels | coords, name="systems")


@pytest.mark.parametrize(("kind", "most"), [("none", 1.025), ("one good", 0.9), ("displaced", 0.95)])
def test_thirty_years_of_guidance_help_if_they_can_and_hardly_hurt_if_not(kind, most):
    ratios = []
    for seed in range(3):
        truth, guidance = seasonal_set(kind, seed)
        made = (
            truth[:30].baseline.linear(**given).forecast(truth[30:-1], leads=[1], **given)
            for given in ({"guidance": guidance}, {})
        )
        guided, alone = (rms(one.v.values[:, 0] - truth.values[31:]) for one in made)
        ratios.append(guided / alone)
    assert np.mean(ratios) < most
