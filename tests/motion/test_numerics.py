"""The loops of the moving experts, against SciPy and known motions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.moving import drifting
from xdiffcast.core.raster import Raster
from xdiffcast.experts.motion.flow import FlowRule
from xdiffcast.experts.motion.screen import is_moving
from xdiffcast.stats.ridge import log_linear


@given(st.integers(2, 9), st.integers(2, 9), st.booleans(), st.integers(0, 99))
def test_smoothing_and_sampling_are_scipys(height, width, periodic, seed):
    rng, raster = np.random.default_rng(seed), Raster(height, width, (periodic, periodic))
    field, points = rng.standard_normal((height, width, 2)), rng.uniform(-12, 12, (2, 30))
    expected, mode = field, "grid-wrap" if periodic else "nearest"
    for axis in range(2):
        expected = ndimage.correlate1d(expected, [0.25, 0, 0.5, 0, 0.25], axis, mode=mode)
    np.testing.assert_allclose(raster.smooth(field, 2), expected, atol=1e-5)
    expected = ndimage.map_coordinates(field[..., 1], points, order=1, mode=mode)
    np.testing.assert_allclose(raster.sample(field, points)[:, 1], expected, atol=1e-4)


@pytest.mark.parametrize("velocity", [(0, 0), (0.4, -0.3), (-3.5, 2)])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_flow_of_a_drifting_pattern_is_its_velocity(velocity, periodic):
    raster = Raster(48, 50, (periodic, periodic))
    frames = drifting(4, raster.shape, velocity).transpose(1, 2, 0)
    found = FlowRule.of(raster)(raster, frames, np.ones(4, bool)).at(raster.points())
    assert np.abs(found.T - velocity).mean() < 0.1


def test_the_screen_tells_moving_from_changing():
    def moves(velocity):
        return is_moving(list(drifting(16, velocity=velocity).reshape(4, 4, -1)), Raster(32, 40, (False, False)))

    assert moves((0.7, -1.2)) and moves((2, 2)) and not moves((0, 0))


@pytest.mark.parametrize("power", [1, 2])
def test_a_log_linear_fit_finds_its_coefficients(power):
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((20000, 2)) + 3
    sizes = np.exp(-7 + terms @ [0.6, -0.4]) * rng.exponential(1, len(terms))
    np.testing.assert_allclose(log_linear(terms, sizes, power), [-7, 0.6, -0.4], atol=0.08)
