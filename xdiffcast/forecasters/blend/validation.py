"""Blocked cross-validation inside the training record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.folds import LEADS, LONGEST_LEAD, Folds
from ...core.linalg import solve_ridge
from ...core.series import as_complex, as_real
from ...core.types import Array
from .designs import Design, LinearDesign
from .regression import FEWEST_PAIRS, Candidate, as_forecast, as_targets, iterate, lead_bands, product
from .training import Training

SKILFUL = 2.0
"""The significance, in standard errors, at which a gain counts as real."""
_WASTE = 0.12
_SCORED_VALUES = 30000
_SCORED_ROWS = (500, 10000)
_SHARED_PURGE = 0.03
_SIGNIFICANCE_BLOCKS = 16


def _apply_ridge(features: Array, gram: Array, penalty: Array, cross: Array) -> Array:
    """features @ solve_ridge(gram, penalty, cross), solving for whichever side is narrower."""
    if cross.shape[-1] <= features.shape[1]:
        return features @ solve_ridge(gram, penalty, cross).astype(features.dtype)
    influence = solve_ridge(gram, penalty, features.conj().swapaxes(1, 2))
    return influence.astype(features.dtype).conj().swapaxes(1, 2) @ cross.astype(features.dtype)


def _as_run(rows: Array) -> Array | slice:
    """A slice takes no copy."""
    return slice(rows[0], rows[-1] + 1) if rows.size and rows[-1] - rows[0] < rows.size else rows


@dataclass
class Trial:
    """A candidate and its out-of-fold errors, with axes (lead, mode, row); None is the climatology."""

    candidate: Candidate | None
    errors: Array


class Validation:
    """Each fold is forecast by regressions whose windows and targets touch none of its targets."""

    def __init__(self, training: Training, folds: Folds, span: int, horizon: int, shares: Array) -> None:
        self.training, self.folds, self.horizon, self.shares = training, folds, horizon, shares
        rows = training.rows(span)
        known = training.known(rows, LEADS).sum(axis=0)
        dates = len(np.unique(folds.dates[training.complete]))
        usable = (known >= max(FEWEST_PAIRS, 0.3 * known[0])) & (dates / 4 >= LEADS)
        self.leads = LEADS[: max(1, int(np.append(usable, False).argmin()))]
        self.rows = folds.sample(rows, int(np.clip(_SCORED_VALUES // training.series.shape[1], *_SCORED_ROWS)))
        self._look_ahead()

    def _look_ahead(self) -> None:
        self.known = self.training.known(self.rows, self.leads)
        self.truth = self.training.futures(self.rows, self.leads)

    def shorten(self, count: int, trials: Sequence[Trial]) -> None:
        """Stop validating past the first ``count`` leads."""
        self.leads = self.leads[:count]
        self._look_ahead()
        for trial in trials:
            trial.errors = trial.errors[:count].copy()

    def _trial(self, candidate: Candidate | None, forecast: Array) -> Trial:
        errors = (forecast - self.truth) * self.known[:, :, None]
        return Trial(candidate, as_real(np.ascontiguousarray(errors.transpose(1, 2, 0))))

    def climatology(self) -> Trial:
        return self._trial(None, np.zeros_like(self.truth))

    def forecasts(self, errors: Array) -> Array:
        """The forecasts (row, lead, column) that have these errors; NaN where the truth is unknown."""
        by_row = (as_complex(errors) if np.iscomplexobj(self.truth) else errors).transpose(2, 0, 1)
        return np.where(self.known[:, :, None], as_real(self.truth + by_row), np.nan)

    def mean_square(self, errors: Array) -> Array:
        """Axes (lead, mode)."""
        return np.einsum("lmr,lmr->lm", errors, errors) / np.maximum(self.known.sum(axis=0), 1)[:, None]

    def loss(self, errors: Array) -> float:
        """The field's relative RMSE, averaged over leads with those past the horizon counting less."""
        emphasis = np.minimum(1, self.horizon / self.leads)
        return float(emphasis @ np.sqrt(self.mean_square(errors) @ self.shares) / emphasis.sum())

    def significance(self, errors: Array, reference: Array, pooled: bool = False) -> Array:
        """By how many standard errors ``errors`` are smaller than ``reference``, at each lead and mode."""
        gain = reference**2 - errors**2
        if pooled:
            gain = np.einsum("lmr,m->lr", gain, self.shares)
        parts = np.array_split(gain, min(_SIGNIFICANCE_BLOCKS, gain.shape[-1]), axis=-1)
        sums = np.stack([part.sum(axis=-1, dtype=float) for part in parts])
        return sums.mean(axis=0) * np.sqrt(len(parts) - 1) / np.maximum(sums.std(axis=0), 1e-30)

    def run(self, design: Design, dampings: Sequence[float], iterated: bool = False) -> list[Trial]:
        """Trials of the design, at the dampings that are best at short, middle and long leads."""
        training, folds = self.training, self.folds
        rows = training.rows(design.span)
        history = training.history(rows)
        features = design.features(history)
        # Only slow, simple behaviour lasts far past the horizon, so the costly linear designs stop early.
        costly = iterated or (isinstance(design, LinearDesign) and (design.harmonics or len(design.shared) > 1))
        reached = self.leads[self.leads <= (max(3 * self.horizon, 24) if costly else LONGEST_LEAD)]
        leads = reached[:1] if iterated else reached
        is_complex = np.iscomplexobj(training.series)

        fold_of, scored, scored_fold = folds.of(rows), np.searchsorted(rows, self.rows), folds.of(self.rows)
        in_fold = [_as_run(np.flatnonzero(fold_of == fold)) for fold in range(len(folds))]
        fold_grams = [product(features[:, inside]) for inside in in_fold]
        gram = np.sum(fold_grams, axis=0)
        penalty = len(rows) * design.penalty(gram / len(rows))
        # Leads that share a factorisation share the purge of the longest, which must not cost the shortest much.
        furthest = np.searchsorted(leads, np.maximum(2 * leads, leads + _SHARED_PURGE * folds.length), side="right")
        forecasts = np.zeros((len(dampings), *self.truth.shape), self.truth.dtype)
        for band, used in lead_bands(training.known(rows, leads), _WASTE, furthest):
            targets = as_targets(training.futures(np.where(used, rows, len(training.series)), leads[band]), features)
            crosses = [product(features[:, inside], targets[:, inside]) for inside in in_fold]
            cross, band_gram = sum(crosses), gram - product(features[:, ~used])
            ahead = min(reached[-1], self.horizon) if iterated else leads[band][-1]
            for fold, (fold_gram, fold_cross) in enumerate(zip(fold_grams, crosses)):
                due, inside = np.flatnonzero(scored_fold == fold), fold_of == fold
                purged = used & ~inside & ~folds.may_train(fold, rows, design.span, ahead)
                if not due.size or (used & ~inside).sum() - purged.sum() < FEWEST_PAIRS:
                    continue
                kept_gram = band_gram - fold_gram - product(near := features[:, purged])
                if (unused := inside & ~used).any():
                    kept_gram += product(features[:, unused])
                kept_cross = cross - fold_cross - product(near, targets[:, purged])
                held = features[:, scored[due]]
                for forecast, damping in zip(forecasts, dampings):
                    if iterated:
                        solution = solve_ridge(kept_gram, damping * penalty, kept_cross).astype(features.dtype)
                        part = history.subset(scored[due])
                        forecast[due, : len(reached)] = iterate(design, solution, part, reached, training.season_step)
                    else:
                        result = _apply_ridge(held, kept_gram, damping * penalty, kept_cross)
                        forecast[due, band] = as_forecast(result, len(leads[band]), is_complex)

        trials = [self._trial(Candidate(design, d, iterated, int(reached[-1])), f) for d, f in zip(dampings, forecasts)]
        scores = np.array([np.sqrt(self.mean_square(trial.errors) @ self.shares) for trial in trials])
        scores /= np.maximum(scores.min(axis=0), 1e-12)
        aimed = max(1, int((self.leads <= self.horizon).sum()))
        parts = [scores[:, : (aimed + 1) // 2], scores[:, aimed // 2 : aimed + 1]]
        parts += [scores[:, aimed:]] * (not costly and aimed < len(reached))
        best = {int(part.mean(axis=1).argmin()) for part in parts}
        return [trials[index] for index in sorted(best)]
