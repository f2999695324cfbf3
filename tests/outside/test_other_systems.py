"""``others=`` and ``reference=`` are matched by their labels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdiffcast
from tests.support import dates, field, red_noise, series, split

TRUTH = field(150).assign_coords(time=dates(150, "D"))
TRAIN, OBS = split(TRUTH.isel(time=slice(140)), 100)


@cache
def model():
    return TRAIN.baseline.lim(modes=3)


@cache
def ours():
    return model().forecast(OBS, leads=[1, 2, 7])


@cache
def other():
    happened = TRUTH.v.sel(time=ours().valid_time).drop_vars(["time", "valid_time"])
    return (happened + 0.2 * np.random.default_rng(0).standard_normal(happened.shape)).drop_attrs(deep=False)


def combined(given):
    return ours().diffcast.combine(given, TRUTH)


def skill(given):
    return ours().diffcast.verify(TRUTH, dim="init", reference=given)[["v_rmse_skill"]]


def packed(da):
    return ((da - 280) * 1e6).round().astype("i4").assign_attrs(scale_factor=1e-6, add_offset=280.0)


FORMS = {
    "reversed": lambda da: da.isel({dim: slice(None, None, -1) for dim in da.dims}).transpose(),
    "renamed": lambda da: da.rename("temperature").rename(lat="latitude", lon="longitude"),
    "larger": lambda da: da.reindex(lat=[*da.lat.values, 80.0], fill_value=280.0),
    "timedelta": lambda da: da.assign_coords(lead=pd.to_timedelta(da.lead.values, "D")),
    "hours": lambda da: da.assign_coords(lead=("lead", 24 * da.lead.values, {"units": "hours"})),
    "counted from 0": lambda da: da.assign_coords(valid_time=ours().valid_time.variable).assign_coords(lead=[0, 1, 6]),
    "members": lambda da: da.expand_dims(number=[1, 2]),
    "packed": packed,
    "chunked": lambda da: da.chunk(init=7),
    "later issues": lambda da: xr.concat([da, da.assign_coords(init=da.init + np.timedelta64(1, "h")) + 1], "init"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("call", [combined, skill])
def test_the_form_of_another_system_changes_nothing(call, form):
    xr.testing.assert_allclose(call(FORMS[form](other())), call(other()), atol=1e-4)


def test_a_reference_gives_the_skill_of_its_own_errors():
    own, theirs = (((f - TRUTH.v.sel(time=ours().valid_time)) ** 2).mean("init") ** 0.5 for f in (ours().v, other()))
    np.testing.assert_allclose(skill(other()).v_rmse_skill, 1 - own / theirs, rtol=1e-5)


def test_leads_that_differ_by_init_and_in_weeks():
    swapped = xr.DataArray(np.where(np.arange(40)[:, None] % 2, [2, 0, 1], [0, 1, 2]), dims=["init", "lead"])
    shuffled = other().assign_coords(valid_time=ours().valid_time.variable).drop_vars("lead").isel(lead=swapped)
    xr.testing.assert_allclose(combined(shuffled.assign_coords(lead=[1, 2, 3])), combined(other()))
    weekly = other().sel(lead=[7]).assign_coords(lead=("lead", [1], {"units": "weeks"}))
    xr.testing.assert_allclose(combined(weekly), combined(other().sel(lead=[7])))


@pytest.mark.parametrize("call", [combined, skill])
def test_fill_values_are_missing(call):
    issued = other().init != other().init[3]
    with pytest.warns(xdiffcast.DataWarning, match="fill values"):
        xr.testing.assert_allclose(call(other().where(issued, -999.0)), call(other().where(issued)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda da: da.convert_calendar("noleap", dim="init"), "calendar"),
        (lambda da: da.assign_coords(lead=("lead", [1, 2, 7], {"units": "months"})), "units 'months'"),
        (lambda da: da.assign_attrs(units="degC"), "units 'degC'"),
        (lambda da: da.assign_coords(window=3), "window"),
        (lambda da: da.assign_coords(lat=da.lat + 200), "other labels"),
        (lambda da: da.expand_dims(quantile=[0.1, 0.9]), "quantiles"),
    ],
)
@pytest.mark.parametrize("call", [combined, skill])
def test_what_cannot_be_matched_is_refused(call, change, message):
    with pytest.raises(ValueError, match=message):
        call(change(other()))


def test_doubtful_systems_are_complained_of():
    with pytest.warns(xdiffcast.DataWarning, match="lie far from"):
        found = combined(other() - 273.15)
    assert (abs(found.v - TRUTH.v.sel(time=ours().valid_time)) / found.v_std).max() < 8
    with pytest.warns(xdiffcast.DataWarning, match="along 'level'"):
        combined(other().expand_dims(level=[500, 850]))


def test_a_reference_must_be_of_the_same_event():
    def against(product, own, theirs):
        forecast, reference = (getattr(model(), product)(OBS, leads=[1], **options) for options in (own, theirs))
        return forecast.diffcast.verify(TRUTH, reference=reference)

    levels = TRAIN.v.quantile([0.2, 0.8], "time")
    assert not against("quantiles", {"q": [0.1, 0.9]}, {"q": [0.9, 0.5, 0.1]}).v_pinball_skill.any()
    assert not against("probability", {"above": levels}, {"above": levels[::-1]}).v_brier_skill.any()
    for theirs in ({"above": 281}, {"below": 280}):
        with pytest.raises(ValueError, match="another event"):
            against("probability", {"above": 280}, theirs)
    with pytest.raises(ValueError, match="quantile labels"):
        against("quantiles", {"q": 0.1}, {"q": 0.9})
    with pytest.warns(xdiffcast.DataWarning, match="other tercile edges"):
        against("terciles", {}, {"normal": TRAIN + 1})


def test_a_combination_keeps_to_the_limits():
    wet = np.where(dates(260).month <= 6, 8.0, 0.05) * np.exp(0.4 * red_noise(260, 0.3))
    rain = series(wet, dates(260)).v.rename("rain")
    own = rain[:150].baseline.linear().forecast(rain[150:-1], leads=[1])
    assert own.diffcast.combine(own.rain.copy(data=1.3 * wet[151:, None]), rain).rain.min() == 0
