"""The shared ridge, splits and shrinkage, against plain slow versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xdiffcast.experts.cell_ridge import CellRidge
from xdiffcast.stats.ridge import FoldProducts, solve_ridge
from xdiffcast.stats.sampling_error import shrinkage_factor
from xdiffcast.stats.splits import Folds, blocked, equal_edges, forward, leave_out


@given(st.integers(40, 2500), st.integers(0, 9), st.integers(0, 9), st.booleans(), st.booleans())
def test_a_fit_without_a_split_is_a_fit_to_its_training_rows(rows, before, after, is_complex, shuffled):
    rng = np.random.default_rng(rows)
    x, y = (
        rng.standard_normal((2, rows, size)) + is_complex * 1j * rng.standard_normal((2, rows, size)) for size in (4, 2)
    )
    dates, used = rng.permutation(rows) if shuffled else np.arange(rows), rng.random(rows) < 0.8
    splits = blocked(dates, equal_edges(dates, 4), before, after)
    grams, crosses = (FoldProducts.of(x, right, splits).only(used, splits).without_each(splits) for right in (None, y))
    for split, found in zip(splits, solve_ridge(grams, 0.25, crosses)):
        kept = split.training[used[split.training]]
        padded = np.vstack([x[1, kept], 0.5 * np.eye(4)]), np.vstack([y[1, kept], np.zeros((4, 2))])
        np.testing.assert_allclose(found[1], np.linalg.lstsq(*padded, rcond=None)[0], atol=1e-9)


@given(st.integers(1, 4), st.integers(0, 60), st.booleans())
def test_shared_features_are_solved_for_as_any_others(own, common, is_shared):
    rng = np.random.default_rng(common)
    x, z = rng.standard_normal((3, 80, own + 1)), rng.standard_normal((1 if is_shared else 3, 80, common))
    found = CellRidge.of(x[..., :-1], x[..., -1:], shared=z).solve(0.5, 2.0)
    both = np.hstack([x[2, :, :-1], z[-1]])
    expected = np.linalg.solve(both.T @ both + np.diag([0.5] * own + [2.0] * common), both.T @ x[2, :, -1])
    np.testing.assert_allclose(found[0, 2, :, 0], expected, atol=1e-5)


def test_a_cell_s_ridge_is_weighted_least_squares_on_the_pooled_rows_of_each_split():
    rng, splits = np.random.default_rng(0), Folds.cut(np.ones(60, bool)).splits(np.arange(60), 1, 2)
    x, y, weights = rng.standard_normal((2, 60, 3)), rng.standard_normal((2, 60, 1)), rng.random((4, 60))
    ridge = CellRidge.of(x, y, splits, row_weights=weights)
    found = ridge.pooled(ridge.mean(), 1.0).solve(0.0)
    for fit, rows in zip(found, [*(split.training for split in splits), np.arange(60)]):
        root = np.sqrt(np.outer([3, 1], weights[2, rows]))[..., None]  # its own rows, and half of the mean's
        expected = np.linalg.lstsq((root * x[:, rows]).reshape(-1, 3), (root * y[:, rows]).ravel(), rcond=None)[0]
        np.testing.assert_allclose(fit[2, 0, :, 0], expected, atol=1e-5)


@given(st.integers(1, 3), st.integers(1, 6), st.integers(0, 9))
def test_no_training_row_touches_a_folds_targets(members, behind, ahead):
    folds, rows = Folds.cut(np.ones(90 * members, bool), members), np.arange(90 * members)
    splits = folds.splits(rows, behind, ahead)
    assert sorted(np.concatenate([split.held for split in splits])) == rows.tolist()
    for split in splits:
        targets = {date + lead for date in folds.dates[split.held] for lead in range(ahead + 1)}
        touching = [row for row in rows if targets & {folds.dates[row] + lag for lag in range(1 - behind, ahead + 1)}]
        assert sorted([*split.held, *split.purged]) == touching == np.setdiff1d(rows, split.training).tolist()


def test_forward_and_leave_out_splits():
    dates = np.arange(6)
    found = [[part.tolist() for part in split] for split in forward(dates, equal_edges(dates, 3))]
    assert found == [[[2, 3], [4, 5], [0, 1]], [[4, 5], [], [0, 1, 2, 3]]]
    assert [split.purged.tolist() for split in leave_out(dates, np.array([0, 1, 3]), 2, 2)] == [[1, 2, 3], [4, 5]]


def test_shrinkage_beats_the_raw_estimates_as_james_and_stein_showed():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(5000)
    raw = truth + rng.standard_normal(5000)
    assert np.mean((shrinkage_factor(np.mean(raw**2), 1.0) * raw - truth) ** 2) == pytest.approx(0.5, rel=0.05)
    assert shrinkage_factor(np.array([0, 1, 8.0]), 1.0, 2).tolist() == [0, 0, 0.75]
