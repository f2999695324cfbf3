"""The stacking weights, and the one way in which they are applied."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xdiffcast.stats.stack import ExpertForecast, Prior, Weights, solve_weights, sums_of_products

LEADS = np.array([1, 2, 4])


def weights_for(truths, terms, priors, steps=10**5):
    products = [sums_of_products([*terms, truth], np.ones(1)) for truth in truths]
    return solve_weights(LEADS, np.array(products), steps, priors).weights


def noise(seed, rows=4000):
    return np.random.default_rng(seed).standard_normal((rows, 1))


def test_weights_reach_0_and_1_and_are_otherwise_those_of_least_squares():
    a, b, sceptical = noise(0), noise(1), Prior(0, 1, threshold=2)
    found = weights_for([a, 0.4 * a + 0.1 * b, b], [a], [sceptical])[:, 0]
    assert found[0] > 1 - 1e-6 and abs(found[1] - 0.4) < 0.01 and found[2] == 0
    both = weights_for([0.3 * a + 0.6 * (b + 0.3 * a) + 0.1 * noise(2)] * 3, [a, b + 0.3 * a], [sceptical] * 2)
    np.testing.assert_allclose(both, [[0.3, 0.6]] * 3, atol=0.01)


def test_weights_keep_to_their_prior_without_evidence():
    a = noise(0, 32)
    np.testing.assert_allclose(
        weights_for([0.9 * a + 30 * noise(1, 32)] * 3, [a], [Prior(0.5, 0.3)], 32), 0.5, atol=0.03
    )


@given(st.floats(0, 1), st.floats(-1, 1), st.floats(0, 1.3), st.booleans())
def test_apply_is_the_formula(weight, in_modes, of_increment, partly_missing):
    forecast, mean, increment, missing = np.random.default_rng(0).random((4, 5, 1, 3))
    mean[0, 0, 1], missing = np.nan, missing * partly_missing
    entry = Weights(LEADS[:1], np.array([[[weight], [of_increment]]]), np.array([in_modes]), np.full((1, 3), 4.0), 0, 0)
    found = forecast.copy()
    expert = ExpertForecast(mean, increment, missing if partly_missing else None)
    factor = entry.apply(found, expert, LEADS[:1], lambda field: field / 2)
    lost = np.where(np.isnan(mean), 1, missing)
    change = (weight + in_modes / 2) * np.nan_to_num(mean - forecast) + of_increment * increment
    np.testing.assert_allclose(found, forecast + (1 - lost) * change, atol=1e-6)
    np.testing.assert_allclose(factor, 1 + 3 * lost, atol=1e-6)


def test_a_prior_can_withhold_the_weight_at_the_first_leads():
    weights = weights_for([noise(0) + 0.1 * noise(1)] * 3, [noise(0)], [Prior(1.0, 0.5, after_lead=2)])[:, 0]
    assert not weights[:2].any() and weights[2] > 0.95
