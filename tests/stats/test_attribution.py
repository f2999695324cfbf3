"""The experts' gains, against closed forms."""

import numpy as np
import pytest

from xdiffcast.stats.attribution import Attribution


def gains_of(terms, anomaly):
    both = np.stack([*terms.values(), anomaly - sum(terms.values()), anomaly], axis=-1)
    return Attribution(np.array([1]), list(terms), (both.swapaxes(1, 2) @ both)[None], []).gains()[0]


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_independent_experts_gain_their_shares_of_the_variance(unit):
    first, second, noise = unit * np.random.default_rng(0).standard_normal((3, 8, 4000))
    found = gains_of({"first": 2 * first, "second": second}, 2 * first + second + noise)
    np.testing.assert_allclose(found, 1 - np.sqrt([[2 / 6, 1 / 5], [5 / 6, 1 / 2]]), atol=0.01)


def test_a_term_that_is_only_rounding_takes_nothing_from_the_others():
    signal, noise = np.random.default_rng(0).standard_normal((2, 8, 4000))
    found = gains_of({"real": signal, "rounding": 1e-17 * (signal + noise)}, signal + noise)
    np.testing.assert_allclose(found, [[1 - np.sqrt(0.5)] * 2, [0, 0]], atol=0.01)
