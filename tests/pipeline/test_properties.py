from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import assert_same_values, field, globe, moments_of, red_noise, series

RECORDS = {"box": field, "globe": globe}
METHODS = st.sampled_from(["auto", "landmark", "exact"])


def forecast_of(ds, method):
    return ds.diffcast.fit(method=method, modes=2).forecast(ds.isel(time=slice(-20, None)), leads=2).compute()


@cache
def reference(record, method):
    return forecast_of(RECORDS[record](80), method)


@given(
    st.sampled_from(list(RECORDS)),
    METHODS,
    st.permutations(["time", "lat", "lon"]),
    st.sampled_from([1, -1]),
    st.sampled_from([None, {"time": 1}, {"time": 33, "lon": 2}, {"lat": 1}]),
)
def test_layout_is_irrelevant(record, method, order, direction, chunks):
    ds = RECORDS[record](80).transpose(*order).isel(lat=slice(None, None, direction))
    assert_same_values(reference(record, method), forecast_of(ds.chunk(chunks) if chunks else ds, method).sortby("lat"))


@given(
    st.sampled_from(list(RECORDS)),
    METHODS,
    st.sampled_from([1e-25, 1e-9, -3.0, 1e5, 1e22]),
    st.sampled_from([0, 1e5]),
)
def test_scale_and_offset_carry_through(record, method, scale, offset):
    forecast = forecast_of((RECORDS[record](80) + offset) * scale, method)
    assert_same_values(
        reference(record, method),
        forecast.assign(v=forecast.v / scale - offset, v_std=forecast.v_std / abs(scale)),
    )


@pytest.mark.parametrize("options", [{}, {"method": "landmark", "coupling": "joint"}])
def test_one_variables_units_do_not_affect_another(options):
    ds = xr.Dataset({name: ("time", values) for name, values in zip("ab", red_noise((2, 200), 0.8).cumsum(axis=1))})
    plain, scaled = (d.diffcast.fit(**options).forecast(leads=3) for d in (ds, ds.assign(b=1e-9 * ds.b)))
    np.testing.assert_allclose([scaled.a, 1e9 * scaled.b], [plain.a, plain.b], atol=1e-3)


@settings(max_examples=25)
@pytest.mark.filterwarnings("ignore::xdiffcast.DataWarning")
@given(
    st.sampled_from(["auto", "landmark", "exact", "persistence", "msm", "ar3", "spekf", "lim"]),
    st.integers(45, 200),
    st.floats(-0.9, 0.99),
    st.sampled_from([None, 0.0, 0.1, 5.0]),
    st.sets(st.integers(0, 44), max_size=4),
)
def test_spread_is_finite_densities_agree_with_it_and_inputs_are_untouched(name, steps, memory, noise, gaps):
    values = red_noise(steps, memory) ** 3
    values[list(gaps)] = np.nan
    values.flags.writeable = False
    ds = series(values)
    before = ds.copy(deep=True)
    fit = getattr(ds.baseline, name, None) or (lambda **options: ds.diffcast.fit(method=name, **options))
    model = fit(noise_variance=noise)
    forecast, density = model.forecast(ds, leads=[0, 1, 40]), model.density(ds, leads=[1], mode=0, inits=ds.time[-1:])
    assert np.isfinite(forecast.to_dataarray()).all() and forecast.v_std.min() >= 0
    assert np.isfinite(model.ensemble(ds, leads=2, members=2).v).all()
    (mean, deviation), cell = moments_of(density[-1, 0]), density.value.diff("value")[0].item()
    assert abs(mean - forecast.v[-1, 1]) < 0.1 * deviation + cell
    assert abs(deviation - forecast.v_std[-1, 1]) < 0.1 * deviation + cell
    xr.testing.assert_identical(ds, before)
