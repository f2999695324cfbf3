"""Blocked cross-validation inside the training record."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....core.series import as_complex, as_real
from ....core.types import Array
from ....stats.ridge import FoldProducts, as_run, solve_ridge
from ....stats.splits import LEADS, LONGEST_LEAD, SHARED_PURGE, Folds
from .designs import Design, LinearDesign
from .regression import FEWEST_PAIRS, Candidate, as_forecast, as_targets, iterate, lead_bands
from .training import Training

SKILFUL = 2.0
"""The significance, in standard errors, at which a gain counts as real."""
# The share of its pairs that a lead may give up to share a factorisation; ranking candidates needs less than fitting.
_WASTE = 0.12
# Every trial's errors are held at once, so a large group is scored on fewer rows.
_SCORED_VALUES, _SCORED_ROWS = 30000, (500, 10000)
# Enough for a standard error, and few enough that each block outlasts most correlation.
_SIGNIFICANCE_BLOCKS = 16


def _apply_ridge(features: Array, gram: Array, penalties: Array, cross: Array) -> Array:
    """features @ solve_ridge(gram, penalty, cross) for each penalty, solving for whichever side is narrower."""
    grams = np.broadcast_to(gram, (len(penalties), *gram.shape))
    if cross.shape[-1] <= features.shape[1]:
        return features @ solve_ridge(grams, penalties, cross[None]).astype(features.dtype)
    influence = solve_ridge(grams, penalties, features.conj().swapaxes(1, 2)[None])
    return influence.astype(features.dtype).conj().swapaxes(-1, -2) @ cross.astype(features.dtype)


@dataclass
class Trial:
    """A candidate and its out-of-fold errors, with axes (lead, mode, row); None is the climatology."""

    candidate: Candidate | None
    errors: Array


class _Equations(NamedTuple):
    """The normal equations for a band of leads, without a fold whose scored rows are ``due``."""

    band: slice
    due: Array | slice
    gram: Array
    cross: Array
    penalty: Array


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

    @staticmethod
    def _trial(candidate: Candidate | None, errors: Array) -> Trial:
        return Trial(candidate, as_real(np.ascontiguousarray(errors.transpose(1, 2, 0))))

    def climatology(self) -> Trial:
        return self._trial(None, -self.truth)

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

    def _equations(self, design: Design, features: Array, leads: Array, iterated_to: int) -> Iterator[_Equations]:
        """For each band of leads and each fold. ``iterated_to`` is how far one step will be iterated, or 0."""
        training, folds = self.training, self.folds
        rows = training.rows(design.span)
        whole_folds, scored = folds.splits(rows), folds.splits(self.rows)
        grams = FoldProducts.of(features, None, whole_folds)
        penalty = len(rows) * design.penalty(grams.total / len(rows))
        # Leads that share a factorisation share the purge of the longest, which must not cost the shortest much.
        furthest = np.searchsorted(leads, np.maximum(2 * leads, leads + SHARED_PURGE * folds.length), side="right")
        for band, used in lead_bands(training.known(rows, leads), _WASTE, furthest):
            targets = as_targets(training.futures(np.where(used, rows, len(training.series)), leads[band]), features)
            sums = grams.only(used, whole_folds), FoldProducts.of(features, targets, whole_folds)
            for fold, split in enumerate(folds.splits(rows, design.span, iterated_to or leads[band][-1])):
                if (due := scored[fold].held).size and used[split.training].sum() >= FEWEST_PAIRS:
                    yield _Equations(
                        band, as_run(due), sums[0].without(fold, split), sums[1].without(fold, split), penalty
                    )

    def run(self, design: Design, strengths: Sequence[float], iterated: bool = False) -> list[Trial]:
        """Trials of the design, at the penalties that are best at short, middle and long leads."""
        training = self.training
        history = training.history(training.rows(design.span))
        features, scored = design.features(history), np.searchsorted(history.rows, self.rows)
        # Only slow, simple behaviour lasts far past the horizon, so the costly linear designs stop early.
        costly = iterated or (isinstance(design, LinearDesign) and (design.harmonics or len(design.shared) > 1))
        reached = self.leads[self.leads <= (max(3 * self.horizon, 24) if costly else LONGEST_LEAD)]
        leads, iterated_to = (reached[:1], min(reached[-1], self.horizon)) if iterated else (reached, 0)

        forecasts = np.zeros((len(strengths), *self.truth.shape), self.truth.dtype)
        for band, due, gram, cross, penalty in self._equations(design, features, leads, iterated_to):
            penalties = np.multiply.outer(strengths, np.atleast_2d(penalty))
            if iterated:
                part = history.subset(scored[due])
                solutions = solve_ridge(np.broadcast_to(gram, (len(penalties), *gram.shape)), penalties, cross[None])
                found = iterate(design, solutions.astype(features.dtype), part, reached, training.season_step)
                forecasts[:, due, : len(reached)] = found
            else:
                results = _apply_ridge(features.take(scored[due], axis=1), gram, penalties, cross)
                for forecast, result in zip(forecasts, results):
                    forecast[due, band] = as_forecast(result, len(leads[band]), np.iscomplexobj(self.truth))

        forecasts -= self.truth
        forecasts *= self.known[:, :, None]
        best = self._best(forecasts, 0 if costly else len(reached))
        return [self._trial(Candidate(design, strengths[i], iterated, int(reached[-1])), forecasts[i]) for i in best]

    def _best(self, errors: Array, reached: int) -> list[int]:
        """Of errors (choice, row, lead, mode): the best at short leads, the horizon, and up to ``reached`` leads."""
        squares = np.einsum("crlm,crlm->clm", as_real(errors), as_real(errors))
        scores = np.sqrt(squares @ self.shares.repeat(squares.shape[2] // len(self.shares)))
        scores /= np.maximum(scores.min(axis=0), 1e-12)
        aimed = max(1, int((self.leads <= self.horizon).sum()))
        parts = [scores[:, : (aimed + 1) // 2], scores[:, aimed // 2 : aimed + 1]]
        parts += [scores[:, aimed:]] * (aimed < reached)
        return sorted({int(part.mean(axis=1).argmin()) for part in parts})
