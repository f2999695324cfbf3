import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xdiffcast.core.series import lagged_products, run_lengths
from xdiffcast.modes.ensemble import square_root_update
from xdiffcast.stats.linalg import eigh_descending
from xdiffcast.stats.ridge import solve_ridge


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_run_lengths_match_a_loop(present):
    expected, run = [], 0
    for flag in present:
        expected.append(run := (run + 1) * flag)
    assert run_lengths(np.array(present)).tolist() == expected


def test_lagged_products_skip_gaps():
    x = np.random.default_rng(0).standard_normal((40, 2)).view(complex)
    x[[3, 17]] = np.nan
    sums, pairs = lagged_products(x, 5)
    products = x[5:] * x[:-5].conj()
    assert sums[5, 0] == pytest.approx(np.nansum(products))
    assert pairs[5, 0] == np.isfinite(products).sum()


@pytest.mark.parametrize("size", [5, 60])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_ridge_matches_numpy(size, imaginary):
    rng = np.random.default_rng(0)
    x, right = (rng.standard_normal(s) + imaginary * rng.standard_normal(s) for s in [(2, 90, size), (2, size, 3)])
    gram = x.conj().swapaxes(1, 2) @ x
    np.testing.assert_allclose(solve_ridge(gram, 0.3, right), np.linalg.solve(gram + 0.3 * np.eye(size), right))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_eigh_rebuilds_the_matrix(dtype):
    matrix = np.cov(np.random.default_rng(0).standard_normal((30, 50))).astype(dtype)
    values, vectors = eigh_descending(matrix.copy())
    assert (np.diff(values) <= 0).all()
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-5)


def test_square_root_update_is_the_symmetric_etkf():
    rng = np.random.default_rng(0)
    ensemble, operator, observed = (
        rng.standard_normal((9, 6)),
        rng.standard_normal((6, 4)),
        rng.standard_normal(4),
    )
    observed[2] = np.nan
    seen = [0, 1, 3]
    anomalies = ensemble - ensemble.mean(0)
    predicted = anomalies @ operator[:, seen]
    values, vectors = np.linalg.eigh(8 * np.eye(9) + predicted @ predicted.T)
    weights = vectors / values @ vectors.T @ predicted @ (observed[seen] - ensemble.mean(0) @ operator[:, seen])
    expected = ensemble.mean(0) + (weights + vectors * np.sqrt(8 / values) @ vectors.T) @ anomalies
    np.testing.assert_allclose(
        square_root_update(ensemble[None], (ensemble @ operator)[None], observed[None])[0], expected
    )
