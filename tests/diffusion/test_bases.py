import numpy as np
import pytest
import scipy.stats

from xdiffcast.diffusion.basis import (
    delay_vectors,
    exact_basis,
    landmark_basis,
    shift_operator,
    stabilise,
    tune_bandwidth,
    window_rows,
)

BUILDERS = {"exact": lambda x: exact_basis(x, 40), "landmark": lambda x: landmark_basis(x, 40, 120, 0)}
NOISE = np.random.default_rng(0).standard_normal((600, 3))
CLOUDS = {
    "gaussian": NOISE,
    "two regimes": NOISE + 200 * (np.arange(600) > 300)[:, None],
    "ties": NOISE.round(),
}


def test_ornstein_uhlenbeck_spectrum():
    x = scipy.stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    basis = exact_basis(x[:, None], 4)
    np.testing.assert_allclose(basis.eigenvalues, [0, -0.995, -1.97, -2.91], rtol=0.015, atol=2e-3)
    assert basis.dimension == pytest.approx(1, abs=0.02)
    assert abs(np.corrcoef(basis.functions[:, 1], x)[0, 1]) > 0.999


def test_circle_spectrum():
    angles = 2 * np.pi * np.arange(2000) / 2000
    basis = exact_basis(np.column_stack([np.cos(angles), np.sin(angles)]), 5)
    np.testing.assert_allclose(basis.eigenvalues, [0, -1, -1, -4, -4], rtol=0.03, atol=2e-3)
    assert basis.dimension == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", BUILDERS)
@pytest.mark.parametrize("cloud", CLOUDS)
def test_bases_are_orthonormal_and_start_with_the_constant(method, cloud):
    functions, weights = BUILDERS[method](CLOUDS[cloud]).evaluate(CLOUDS[cloud])
    gram = functions.T @ (weights[:, None] * functions) / len(functions)
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=2e-3)
    assert (functions[:, 0] == 1).all()


def test_histogram_tuning_matches_the_full_sums():
    scaled = np.random.default_rng(0).chisquare(3, 4000)
    scaled[:40] = 0
    grid = 2.0 ** (np.arange(-100, 60) / 10)
    powers = np.diff(np.log([np.exp(-scaled / epsilon).sum() for epsilon in grid])) / np.diff(np.log(grid))
    assert tune_bandwidth(scaled) == pytest.approx((grid[powers.argmax() + 1], 2 * powers.max()), rel=0.08)


def test_windows_are_weighted_and_span_no_gap():
    values = np.array([0, 1, 2, np.nan, 4, 5, 6, 7.0])[:, None]
    rows = window_rows(values, 2)
    assert rows.tolist() == [2, 6, 7]
    np.testing.assert_allclose(delay_vectors(values, rows, 2, np.log(2))[1], [6, 2.5, 1])


def test_landmark_shift_is_the_mean_over_pairs_and_contracts():
    functions, weights = BUILDERS["landmark"](NOISE).evaluate(NOISE)
    paired = np.arange(600) % 50 != 49
    shift = shift_operator(functions, weights, paired)
    plain = sum(np.outer(functions[i + 1], functions[i]) for i in np.flatnonzero(paired)) / 600
    np.testing.assert_allclose(shift[1:], plain[1:], atol=1e-5)
    assert np.linalg.norm(shift[1:, 1:], 2) <= 1


def test_only_growing_eigenvalues_are_pulled_back():
    shift = np.array([[1, 0, 0, 0], [0, 0, -1.2, 0.3], [0, 1.2, 0, 0], [0, 0, 0, 0.5]], "f4")
    np.testing.assert_allclose(np.sort(np.abs(np.linalg.eigvals(stabilise(shift)))), [0.5, 1, 1, 1], atol=1e-5)
