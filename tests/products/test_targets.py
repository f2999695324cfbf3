"""Totals, seasons, extremes, anomalies and spells, against the same things done by hand."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xdiffcast
from tests.formats.samples import open_sample
from tests.kinds import KINDS, example
from tests.support import dates, nothing_computed, red_noise, rms
from xdiffcast.core.months import Season
from xdiffcast.core.target import Target
from xdiffcast.reading.units import as_total

ATTRS = {"units": "mm/day", "long_name": "rain", "standard_name": "lwe_precipitation_rate"}


def rain(count, freq="MS", calendar="standard", memory=0.7, places=3):
    time = dates(count, freq, "1980-01-01", calendar)
    cycle = 0.6 * np.cos(2 * np.pi * xr.DataArray(time).dt.dayofyear.values / 365)[:, None]
    values = np.maximum(np.exp(0.4 * red_noise((count, places), memory) + cycle) - 0.35, 0)
    return xr.DataArray(values, {"time": time, "station": list("abcdef")[:places]}, name="rain", attrs=ATTRS)


@cache
def monthly():
    record = rain(480)
    return record, record[:360].baseline.linear(), record[360:]


@cache
def daily():
    record = rain(3653, "D", memory=0.9, places=2)
    return record, record[:2922].baseline.linear(), record[2922:]


def winters(record, how="sum"):
    """By hand, and labelled by their first days."""
    days = record.time.dt.days_in_month if record.time.dt.day.max() == 1 else 1
    seasons = getattr((record * days if how == "sum" else record).resample(time="QS-DEC"), how)()
    return seasons.isel(time=(seasons.time.dt.month == 12).values)[1:-1]


def error_of(forecast, expected):
    return pytest.approx(rms((forecast - expected).values), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "first", "months"),
    [("DJF", 11, 3), ("jjas", 5, 4), ("Jun-Sep", 5, 4), ("March", 2, 1), ("ON", 9, 2), ("October to Sept", 9, 12)],
)
def test_seasons_are_read_as_people_write_them(text, first, months):
    assert Season.of(text) == Season(first, months, "")


@pytest.mark.parametrize(
    ("units", "total"),
    [
        *((f"mm{per}", ("mm", "d")) for per in ("/day", " d-1", " day**-1", " per day", ".d^-1", " / DAY", " d⁻¹")),
        *((f"kg{per}", ("kg m-2", "s")) for per in ("/m2/s", "/(m2 s)", "m-2s-1")),
        ("h/day", ("h", "d")),
        ("Wm-2", ("J m-2", "s")),
        ("cfs", ("ft3", "s")),
        ("gC/m2/yr", ("gC m-2", "year")),
        ("m3 s-1", ("m3", "s")),
        ("mm/month", ("mm", "month")),
        ("mm/min", ("mm", "min")),
        ("kW m-2", ("kJ m-2", "s")),
        ("day-1", ("1", "d")),
        *((units, None) for units in ("mm", "K", "m s-2", "m2 s-2", "days", "kWh", "", None)),
    ],
)
def test_a_rate_is_known_by_its_units(units, total):
    assert as_total(units) == total


@given(st.lists(st.booleans(), min_size=1, max_size=12), st.integers(1, 5))
def test_a_spell_is_a_run(flags, spell):
    found = Target(np.ones(1, int), len(flags), spell=spell).has_spell(np.array(flags)[:, None])
    assert found.item() == ("1" * spell in "".join(str(int(flag)) for flag in flags))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("freq", ["MS", "ME", "D"])
def test_a_season_s_total_takes_each_step_s_length(calendar, freq):
    record = rain(3653 if freq == "D" else 120, freq, calendar, places=1)
    model, inits = record.baseline.climatology(), record.time.sel(time=["1981-11", "1983-11"][0])[-1:]
    inits = np.append(inits, record.time.sel(time=slice("1982-12", "1983-11"))[[0, -1]])
    total = model.forecast(record, season="DJF", how="sum", inits=inits)
    assert total.sizes["lead"] == 1 and total.rain.units == "mm" and "standard_name" not in total.rain.attrs
    assert total.valid_time.dt.strftime("%Y-%m").values.ravel().tolist() == ["1981-12", "1983-12", "1983-12"]
    assert total.valid_time_bounds[1, 0].dt.strftime("%Y-%m-%d").values.tolist() == ["1983-12-01", "1984-03-01"]
    steps = model.forecast(record, leads=range(1, 100), inits=inits[-1:]).rain[0].swap_dims(lead="valid_time")
    steps, truth = steps.sel(valid_time=slice("1983-12", "1984-02")), record * 1
    if freq != "D":
        steps, truth = steps * steps.valid_time.dt.days_in_month, record * record.time.dt.days_in_month
    np.testing.assert_allclose(total.rain[2, 0], steps.sum("valid_time"), rtol=1e-9)
    happened = [truth.sel(time=slice(f"{y}-12", f"{y + 1}-02")).sum().item() for y in (1981, 1983, 1983)]
    assert total.diffcast.verify(record).rain_rmse.item() == error_of(total.rain.squeeze(), happened)


@pytest.mark.parametrize("how", ["mean", "sum", "max", "min"])
def test_every_product_is_of_the_members_combined_by_hand(how):
    record, model, obs = monthly()
    asked = dict(leads=[1], window=3, how=how, inits=obs.time[[5, 12]])
    steps = model.ensemble(obs, leads=[1, 2, 3], members=3000, seed=0, inits=asked["inits"]).rain
    steps = steps * steps.valid_time.dt.days_in_month if how == "sum" else steps
    members = getattr(steps, how)("lead")
    np.testing.assert_allclose(model.ensemble(obs, members=3000, seed=0, **asked).rain[:, 0], members, rtol=1e-6)
    moments, spread = model.forecast(obs, **asked).isel(lead=0), members.std("member")
    assert abs((moments.rain - members.mean("member")) / spread).max() < 0.1
    np.testing.assert_allclose(moments.rain_std, spread, rtol=0.12)
    high = model.quantiles(obs, q=0.8, **asked).rain.isel(lead=0, quantile=0, drop=True)
    np.testing.assert_allclose((members <= high).mean("member"), 0.8, atol=0.04)
    chances = model.probability(obs, above=high.drop_vars("valid_time"), **asked)
    np.testing.assert_allclose(chances.rain, 0.2, atol=0.005)
    rolled = (record * record.time.dt.days_in_month if how == "sum" else record).rolling(time=3)
    truth = getattr(rolled, how)().shift(time=-2).sel(time=moments.valid_time)
    assert moments.diffcast.verify(record).rain_rmse.item() == error_of(moments.rain, truth)
    assert chances.diffcast.verify(record).rain_brier.item() == pytest.approx(rms(chances.rain - (truth > high)) ** 2)


def test_anomalies_and_edges_are_of_the_normal_years():
    record, model, obs = monthly()
    asked, usual = (
        dict(season="DJF", how="sum", inits=obs.time[10:-12:12]),
        winters(record.sel(time=slice("1985", "2004"))),
    )
    plain, anomaly = model.forecast(obs, **asked), model.forecast(obs, anomaly=True, normal=("1985", 2004), **asked)
    np.testing.assert_allclose(anomaly.rain, plain.rain - usual.mean("time"), atol=1e-9)
    assert anomaly.normal_period == "1985-2004" and anomaly.rain.long_name == "anomaly of total rain"
    for score in ("rain_rmse", "rain_crps", "rain_acc"):
        assert anomaly.diffcast.verify(record)[score] == pytest.approx(plain.diffcast.verify(record)[score])
    terciles, shifted = (model.terciles(obs, normal=(1985, 2004), anomaly=flag, **asked) for flag in (False, True))
    np.testing.assert_allclose(terciles.rain_edges[0, 0], usual.quantile([1 / 3, 2 / 3], "time"))
    np.testing.assert_allclose(shifted.rain_edges[0, 0], terciles.rain_edges[0, 0] - usual.mean("time"))
    np.testing.assert_array_equal(shifted.rain, terciles.rain)
    assert shifted.diffcast.verify(record).rain_rps == pytest.approx(terciles.diffcast.verify(record).rain_rps)
    with pytest.raises(ValueError, match="is lost from this result"):
        anomaly.drop_vars("rain_climatology").diffcast.verify(record)


def test_a_normal_that_the_record_lacks_is_never_silent():
    _, model, _ = monthly()
    with pytest.warns(xdiffcast.DataWarning, match="only part of normal=.*1991-01-01 to 2009-12-01"):
        assert model.terciles(season="DJF", normal=("1991", "2020")).normal_period == "1991-2009"
    with pytest.raises(ValueError, match="lies outside the record, which covers 1980-2009"):
        model.terciles(season="DJF", normal=("1931", "1960"))
    with pytest.warns(xdiffcast.DataWarning, match="serves only terciles"):
        model.forecast(leads=1, normal=(1981, 2000))


def test_a_spell_over_each_day_s_own_quantile():
    record, model, obs = daily()
    asked = dict(leads=[1], window=12, inits=obs.time[:700:100])
    chances = model.probability(obs, above_quantile=0.7, spell=4, **asked)
    edges = xr.Variable(["init", "lead", "station"], chances.rain_above[:, 0])
    day = record.time.dt.dayofyear[:2922] - (obs.time[100].dt.dayofyear + 6)
    np.testing.assert_allclose(edges[1, 5], record[:2922][abs(day).values <= 7].quantile(0.7, "time"), rtol=0.05)

    def in_spell(values):
        return (values > edges).astype(float).rolling(lead=4).sum().max("lead") == 4

    members = model.ensemble(obs, leads=range(1, 13), inits=asked["inits"], members=4000, seed=1).rain
    np.testing.assert_allclose(chances.rain[:, 0], in_spell(members).mean("member"), atol=0.04)
    happened = in_spell(record.sel(time=members.valid_time))
    assert 0 < happened.mean() < 1 and "for 4 steps in a row" in chances.rain.long_name
    assert chances.diffcast.verify(record).rain_brier.item() == pytest.approx(rms(chances.rain - happened) ** 2)
    assert chances.diffcast.reliability(record).rain_count.sum() == happened.size


def test_a_spell_of_one_step_is_a_peak_and_may_be_of_anomalies_in_a_season():
    record, model, obs = daily()
    asked = dict(season="February", inits=obs.time[[25, 390]])  # of 29 days, and of 28
    peak, spell = (model.probability(obs, above=2.0, **asked, **more) for more in ({"how": "max"}, {"spell": 1}))
    np.testing.assert_allclose(spell.rain, peak.rain, atol=0.002)
    assert spell.diffcast.verify(record).rain_brier == pytest.approx(peak.diffcast.verify(record).rain_brier, abs=0.002)
    dry = model.probability(obs, below=0.0, anomaly=True, spell=28, **asked)
    assert dry.rain.max() < 0.6 and dry.rain_climatology.sizes["window_step"] == 29
    assert dry.diffcast.verify(record).rain_brier.notnull()


def test_a_quantile_threshold_is_of_the_same_quantity():
    record, model, _ = monthly()
    dry = model.probability(season="DJF", how="min", below_quantile=0.2)
    np.testing.assert_allclose(dry.rain_below[0, 0], winters(record[:360], "min").quantile(0.2, "time"))


def test_the_target_survives_files_selection_and_concatenation(tmp_path):
    record, model, obs = monthly()
    whole = model.forecast(obs, season="JJA", how="sum", anomaly=True, inits=obs.time[:48:5])
    expected = whole.diffcast.verify(record).rain_rmse.item()
    whole.to_netcdf(tmp_path / "a.nc")
    pieces = [whole.isel(init=[i]) for i in range(10)]
    for result in (
        xr.load_dataset(tmp_path / "a.nc"),
        xr.concat(pieces, "init", coords="all", data_vars="all"),
        whole.rain.isel(lead=0),
    ):
        assert result.diffcast.verify(record).rain_rmse.item() == pytest.approx(expected)
    other = model.forecast(obs, season="JAS", how="sum", anomaly=True, inits=obs.time[50:52])
    with pytest.raises(ValueError, match="several seasons"):
        xr.concat([whole, other], "init", coords="different", compat="equals").diffcast.verify(record)
    with pytest.raises(ValueError, match="another season"):
        whole.diffcast.verify(record, reference=other)
    with pytest.raises(ValueError, match="units 'mm' in the truth"):
        whole.diffcast.verify(record.assign_attrs(units="mm"))


def test_lazy_running_and_backtested_forecasts_take_the_target():
    record, model, obs = monthly()
    asked = dict(season="DJF", how="max", anomaly=True, normal=(1981, 2000))
    expected = model.forecast(obs[:14], **asked)
    with nothing_computed():
        lazy = model.forecast(obs[:14].chunk(time=5), **asked)
    xr.testing.assert_allclose(lazy.compute(), expected)
    last = expected.isel(init=[-1])
    xr.testing.assert_allclose(model.start(obs[:14]).forecast(inits="last", **asked), last)
    xr.testing.assert_allclose(model.forecast(obs.where(obs.time <= obs.time[13]), inits="last", **asked), last)
    past = model.backtest(record, start="2010", every=60)
    xr.testing.assert_allclose(past.forecast(inits=obs.time[:14], **asked), expected)
    own = past.terciles(season="DJF", inits=obs.time[[10, 70]])
    assert own.normal_period == "1980-2009, 1980-2014"
    assert past.terciles(season="DJF", normal=(1990, 2019), inits="last").normal_period == "1990-2019"


def test_another_system_s_archive_is_put_through_the_target():
    record, model, obs = monthly()
    ours = model.forecast(obs, season="DJF", how="sum", inits=obs.time[10:-12:12])
    starts = xr.DataArray(obs.time.values[11:-12:12], dims="S")
    valid = xr.DataArray(obs.time.values[np.arange(11, 108, 12)[:, None] + np.arange(4)], dims=["S", "L"])
    perfect = record.sel(time=valid).rename(time="valid_time").assign_coords(S=starts, L=("L", np.arange(4) + 0.5))
    combined = ours.diffcast.combine(perfect, record)
    assert combined.rain.units == "mm" and combined.season == "DJF"
    assert combined.diffcast.verify(record).rain_rmse < 0.9 * ours.diffcast.verify(record).rain_rmse
    assert ours.diffcast.verify(record, reference=perfect + 0.01).rain_rmse_skill.item() == pytest.approx(
        1 - ours.diffcast.verify(record).rain_rmse.item() / 0.9025, rel=0.002
    )


def test_anomalies_are_combined_as_the_values_are():
    record, model, obs = monthly()
    plain, anomaly = (model.forecast(obs, leads=[1], anomaly=flag) for flag in (False, True))
    other = record.sel(time=plain.valid_time[:-1]).drop_vars("time")
    expected = plain.diffcast.combine(other, record).rain - anomaly.rain_climatology
    found = anomaly.diffcast.combine(other - anomaly.rain_climatology, record).rain
    np.testing.assert_allclose(found.where(plain.rain > 0.5), expected.where(plain.rain > 0.5), atol=1e-6)


def test_a_record_that_is_too_large_to_keep_still_has_its_own_terciles(monkeypatch, tmp_path):
    record, asked = rain(3600, places=2, calendar="noleap"), {"season": "DJF", "how": "sum"}
    expected = record.baseline.linear().terciles(**asked)
    monkeypatch.setattr("xdiffcast.pipeline.fitting.last_pass.MOST_KEPT", 0)
    model = record.baseline.linear()
    xr.testing.assert_allclose(model.terciles(**asked), expected)
    model.save(tmp_path / "model.nc")
    loaded = xdiffcast.load(tmp_path / "model.nc")
    with pytest.raises(ValueError, match=r"too large to be saved.*normal="):
        loaded.terciles(**asked)
    xr.testing.assert_allclose(loaded.terciles(normal=record, **asked), expected)
    anomalies = loaded.forecast(anomaly=True, **asked)
    xr.testing.assert_allclose(anomalies, model.forecast(anomaly=True, **asked))
    np.testing.assert_allclose(anomalies.rain_climatology.squeeze(), winters(record).mean("time"), rtol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_peaks_that_exceed_its_means(kind):
    for model in (example(kind)[0], open_sample(1, kind)):
        peak, mean = (model.forecast(leads=[1], window=3, how=how) for how in ("max", "mean"))
        name = next(iter(peak.data_vars))
        assert (peak[name] - mean[name]).min() > -0.1 * mean[f"{name}_std"].max() and (
            peak[name] - mean[name]
        ).mean() > 0


def test_a_title_says_what_is_forecast():
    record, model, _ = monthly()
    axes = xdiffcast.plot.plume(model.forecast(season="DJF", how="sum"), record, station="a").axes[0]
    assert axes.get_title().startswith("Total rain, DJF 2010/11, from 2009-12") and "[mm]" in axes.get_ylabel()
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), winters(record).sel(station="a")[:31])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (dict(season="DJF", leads=3), "takes the place of"),
        (dict(season="winter"), "initials of months"),
        (dict(season="DFJ"), "initials of months"),
        (dict(leads=1, how="median"), "how='median' is unknown"),
        (dict(leads=1, window=3, spell=4), "cannot happen within 3"),
        (dict(leads=1, window=3, spell=2, how="max"), "Leave out how="),
        (dict(leads=1, above_quantile=0.9), "both above= and above_quantile="),
        (dict(leads=1, below_quantile=90), "between 0 and 1"),
        (dict(leads=1, anomaly=True, normal=("2020", "1991")), "first and the last year"),
        (dict(leads=1, anomaly="yes"), "anomaly='yes' is unknown"),
    ],
)
def test_targets_without_a_meaning_are_refused(asked, message):
    with pytest.raises(ValueError, match=message):
        monthly()[1].probability(above=1.0, **asked)


def test_a_season_needs_whole_steps_of_a_calendar():
    seasons = rain(100, "QS-DEC").baseline.climatology()
    assert seasons.forecast(season="JJA").valid_time.dt.month.item() == 6
    with pytest.raises(ValueError, match="not made of whole steps of 3 months"):
        seasons.forecast(season="JAS")
    with pytest.raises(ValueError, match="needs a record with dates"):
        example("msm")[0].forecast(season="JJA")
    with pytest.warns(xdiffcast.DataWarning, match="each step for a whole year"):
        rain(40, "YS-JUL").baseline.climatology().forecast(leads=[1], how="sum")
