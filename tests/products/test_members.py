"""Members move from step to step as the record does."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.support import dates, red_noise, rms
from xdiffcast.calibration.serial import SerialCorrelation, shock_response, with_coherence
from xdiffcast.core.series import LeadTable


def record(values, **attrs):
    return xr.DataArray(values, {"time": dates(len(values), "D")}, ["time", "x"][: values.ndim], "v", attrs)


def test_the_response_to_a_shock_is_that_of_the_autoregression():
    response = lfilter([1], [1, -1.2, 0.6], np.eye(1, 300)[0])
    autocovariance = np.correlate(response, response, "full")[299:]
    found = shock_response(autocovariance / autocovariance[0], 10**4)
    np.testing.assert_allclose(found, response[: len(found)], atol=1e-4)


@given(st.integers(0, 999), st.floats(0.1, 1))
def test_any_leads_have_a_valid_correlation_and_the_variance_of_its_mean(seed, coherence):
    rng = np.random.default_rng(seed)
    sizes = LeadTable(np.array([1, 9]), rng.random(2) + 0.1)
    serial = SerialCorrelation(rng.random(2), rng.random(4), rng.standard_normal(6), sizes)
    leads, deviations = np.sort(rng.choice(40, 12, replace=False)), rng.random(12)
    correlation = serial.among(leads)
    assert serial.variance_of_mean(leads, deviations) == pytest.approx(deviations @ correlation @ deviations / 144)
    mixed = with_coherence(correlation, coherence)
    assert mixed.mean() == pytest.approx(coherence) and np.linalg.eigvalsh(mixed).min() > -1e-6


@pytest.mark.parametrize("poles", [[1, -1.6, 0.64], [1, -1.4, 0.85], [1, -0.5]])
@pytest.mark.parametrize("first_lead", [2, 60])
def test_a_fields_members_change_as_the_record_does(poles, first_lead):
    values = lfilter([1], poles, red_noise((1300, 40), 0), axis=0)[100:]
    members = record(values).baseline.linear().ensemble(leads=range(first_lead, first_lead + 9), members=20, seed=0).v
    for lag in (1, 4):
        assert rms(members[:, lag:].values - members[:, :-lag].values) == pytest.approx(
            rms(values[lag:] - values[:-lag]), rel=0.15
        )


def test_a_rivers_members_rise_seldom_and_fall_slowly():
    storms = np.maximum(red_noise(3000, 0) - 1, 0) ** 2
    flow = record(0.2 + lfilter([1], [1, -0.85], storms), units="m3/s")
    model = flow[:2000].baseline.linear()
    changes = model.ensemble(flow[2000:], leads=10, members=10, seed=0, inits=flow.time[2020::40].values).v.diff("lead")
    assert (flow.diff("time") > 0).mean() < 0.15 and (changes > 0).mean() < 0.35
    assert abs(changes).mean() == pytest.approx(abs(flow.diff("time")).mean().item(), rel=0.3)


def test_the_mean_of_a_long_window_takes_less_than_two_matrices_of_its_steps():
    model = record(red_noise((200, 40), 0.5)).baseline.linear(modes=1)
    model.forecast(leads=1, window=2)
    tracemalloc.start()
    try:
        model.forecast(leads=[1], window=3000)
        assert tracemalloc.get_traced_memory()[1] < 2 * 8 * 3000**2
    finally:
        tracemalloc.stop()
