"""Blocked cross-validation inside the training record, and the blend's weights that follow from it.

Picking one winner would overfit, so the weights come from greedy selection with replacement (Caruana et al. 2004). Each
round adds the candidate that most lowers w' G w, for the Gram matrix G of the held-out errors. Neighbouring leads and
the other modes lend their evidence to G.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...core.arithmetic import blocks
from ...core.series import as_complex, as_real, lead_nearness
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import FoldProducts, as_run, solve_ridge
from ...stats.splits import LEADS, LONGEST_LEAD, SHARED_PURGE, Folds, blocked, equal_edges
from .designs import Design, LinearDesign, Training
from .regression import FEWEST_PAIRS, Candidate, as_forecast, as_targets, iterate, lead_bands

SKILFUL = 2.0
"""The significance, in standard errors, at which a gain counts as real."""
# The share of its pairs that a lead may give up to share a factorisation; ranking candidates needs less than fitting.
_WASTE = 0.12
# Every trial's errors are held at once, so a large group is scored on fewer rows.
_SCORED_VALUES = 30000
_SCORED_ROWS = (500, 10000)
# Folds are solved together up to this many values, which fit in cache. Many small calls would hold Python's lock.
_SOLVED_VALUES = 2**17
# Enough for a standard error, and few enough that each block outlasts most correlation.
_SIGNIFICANCE_BLOCKS = 16
# Weights are multiples of one over this; finer ones would only fit the validation's noise (Caruana et al. 2004).
_ROUNDS = 8
# Weights from three quarters of the rows are nearly as good as those from all.
_PARTS = 4
# The best candidates change little from one lead to twice that.
_SMOOTHING_OCTAVES = 1.0


def _apply_ridge(features: Array, gram: Array, penalties: Array, cross: Array) -> Array:
    """Compute features @ solve_ridge(gram, penalties, cross), solving for whichever side is narrower."""
    if cross.shape[-1] <= features.shape[-2]:
        return features @ solve_ridge(gram, penalties, cross).astype(features.dtype)
    influence = solve_ridge(gram, penalties, features.conj().swapaxes(-1, -2))
    return influence.astype(features.dtype).conj().swapaxes(-1, -2) @ cross.astype(features.dtype)


@dataclass
class Trial:
    """A candidate, or None for the climatology, and its held-out errors (lead, mode, row)."""

    candidate: Candidate | None
    errors: Array


class _Equations(NamedTuple):
    """The normal equations for a band of leads without each of some folds, whose scored rows are ``due``."""

    band: slice
    due: Array
    """(fold, row), in which a short fold repeats its last row."""
    gram: Array
    cross: Array
    penalty: Array


class Validation:
    """The scoring of candidates. A fold is forecast by regressions whose windows touch none of its targets."""

    def __init__(self, training: Training, folds: Folds, span: int, horizon: int, shares: Array) -> None:
        self.training = training
        self.folds = folds
        self.horizon = horizon
        self.shares = shares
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
        """Recover the forecasts (row, lead, column) that have these errors; NaN where the truth is unknown."""
        by_row = (as_complex(errors) if np.iscomplexobj(self.truth) else errors).transpose(2, 0, 1)
        return np.where(self.known[:, :, None], as_real(self.truth + by_row), np.nan)

    def mean_square(self, errors: Array) -> Array:
        """Give the mean square (lead, mode) of errors (lead, mode, row)."""
        return np.einsum("lmr,lmr->lm", errors, errors) / np.maximum(self.known.sum(axis=0), 1)[:, None]

    def loss(self, errors: Array) -> float:
        """Give the field's relative RMSE, averaged over the leads. Those past the horizon count less."""
        emphasis = np.minimum(1, self.horizon / self.leads)
        return float(emphasis @ np.sqrt(self.mean_square(errors) @ self.shares) / emphasis.sum())

    def significance(self, errors: Array, reference: Array, pooled: bool = False) -> Array:
        """Measure by how many standard errors ``errors`` beat ``reference``, by (lead, mode)."""
        gain = reference**2 - errors**2
        if pooled:
            gain = np.einsum("lmr,m->lr", gain, self.shares)
        parts = np.array_split(gain, min(_SIGNIFICANCE_BLOCKS, gain.shape[-1]), axis=-1)
        sums = np.stack([part.sum(axis=-1, dtype=float) for part in parts])
        return sums.mean(axis=0) * np.sqrt(len(parts) - 1) / np.maximum(sums.std(axis=0), 1e-30)

    def skilful_leads(self, errors: Array, climatology: Array) -> int:
        """Count the leads to keep: up to one past the last with skill, before three in a row without."""
        pooled = self.significance(errors, climatology, pooled=True)
        best_mode = self.significance(errors, climatology).max(axis=1)
        skilful = (pooled > 1) | (best_mode > 2 * SKILFUL)
        last = -1
        for index in np.flatnonzero(skilful):
            if index - last <= 3:
                last = int(index)
        return min(last + 2, len(skilful))

    def _equations(self, design: Design, features: Array, leads: Array, iterated_to: int) -> Iterator[_Equations]:
        """Yield the normal equations for each band of leads, without each fold.

        ``iterated_to`` is how far one step will be iterated, or 0.
        """
        training = self.training
        folds = self.folds
        rows = training.rows(design.span)
        whole_folds = folds.splits(rows)
        scored = folds.splits(self.rows)
        grams = FoldProducts.of(features, None, whole_folds)
        penalty = len(rows) * design.penalty(grams.total / len(rows))
        # Leads that share a factorisation share the purge of the longest, which must not cost the shortest much.
        furthest = np.searchsorted(leads, np.maximum(2 * leads, leads + SHARED_PURGE * folds.length), side="right")
        for band, used in lead_bands(training.known(rows, leads), _WASTE, furthest):
            targets = as_targets(training.futures(np.where(used, rows, len(training.series)), leads[band]), features)
            sums = grams.only(used, whole_folds), FoldProducts.of(features, targets, whole_folds)
            splits = enumerate(folds.splits(rows, design.span, iterated_to or leads[band][-1]))
            usable = [(k, s) for k, s in splits if scored[k].held.size and used[s.training].sum() >= FEWEST_PAIRS]
            for part in blocks(len(usable), _SOLVED_VALUES // (grams.total.size + sums[1].total.size)):
                held = [scored[fold].held for fold, _ in usable[part]]
                due = np.array([rows.take(np.arange(max(map(len, held))), mode="clip") for rows in held])
                yield _Equations(band, due, sums[0].without(usable[part]), sums[1].without(usable[part]), penalty)

    def run(self, design: Design, strengths: Sequence[float], iterated: bool = False) -> list[Trial]:
        """Try a design at ascending penalties, and keep those that are best at short, middle and long leads."""
        training = self.training
        history = training.history(training.rows(design.span))
        features = design.features(history)
        scored = np.searchsorted(history.rows, self.rows)
        # Only slow, simple behaviour lasts far past the horizon, so the costly designs stop early.
        costly = iterated or (isinstance(design, LinearDesign) and (design.harmonics or len(design.shared) > 1))
        reached = self.leads[self.leads <= (max(3 * self.horizon, 24) if costly else LONGEST_LEAD)]
        leads, iterated_to = (reached[:1], min(reached[-1], self.horizon)) if iterated else (reached, 0)

        forecasts = np.zeros((len(strengths), len(self.rows), len(reached), self.truth.shape[2]), self.truth.dtype)
        max_leads = np.full(len(strengths), reached[-1])
        weakest = 0
        for band, equations in groupby(self._equations(design, features, leads, iterated_to), attrgetter("band")):
            # A longer lead has more noise, so penalties below the last lead's best drop out.
            if band.start and training.is_large:
                last = slice(band.start - 1, band.start)
                best = weakest + int(self._scores(self._errors(forecasts[weakest:, :, last], last)).argmin())
                max_leads[weakest:best] = leads[last]
                weakest = best
            for _, due, gram, cross, penalty in equations:
                penalties = np.multiply.outer(strengths[weakest:], np.atleast_2d(penalty))[:, None]
                if iterated:
                    solutions = solve_ridge(gram, penalties, cross).astype(features.dtype)
                    part = history.subset(scored[due])
                    forecasts[:, due] = iterate(design, solutions, part, reached, training.season_step)
                else:
                    results = _apply_ridge(features.take(scored[due], axis=1).swapaxes(0, 1), gram, penalties, cross)
                    forecasts[weakest:, due, band] = as_forecast(results, len(leads[band]), np.iscomplexobj(self.truth))

        errors = self._errors(forecasts, slice(len(reached)))
        beyond = -self.truth[:, len(reached) :]
        return [
            self._trial(Candidate(design, strengths[i], iterated, int(max_leads[i])), np.hstack([errors[i], beyond]))
            for i in self._best(self._scores(errors), bool(costly))
        ]

    def _errors(self, forecasts: Array, leads: slice) -> Array:
        """Give the errors of forecasts (choice, row, lead, mode), with zero where the truth is unknown."""
        errors = forecasts - self.truth[:, leads]
        if not self.known[:, leads].all():
            errors[:, ~self.known[:, leads]] = 0
        return errors

    def _scores(self, errors: Array) -> Array:
        """Give each choice's RMSE over the least, as (choice, lead)."""
        flat = as_real(errors).reshape(*errors.shape[:2], -1)
        squares = np.einsum("crk,crk->ck", flat, flat).reshape(len(errors), errors.shape[2], len(self.shares), -1)
        scores = np.sqrt(squares.sum(axis=3) @ self.shares)
        return scores / np.maximum(scores.min(axis=0), 1e-12)

    def _best(self, scores: Array, costly: bool) -> list[int]:
        """Pick the best choices at short leads, at the horizon, and unless the design is costly, past that."""
        aimed = max(1, int((self.leads <= self.horizon).sum()))
        parts = [scores[:, : (aimed + 1) // 2], scores[:, aimed // 2 : aimed + 1]]
        if not costly and aimed < scores.shape[1]:
            parts.append(scores[:, aimed:])
        return sorted({int(part.mean(axis=1).argmin()) for part in parts})


def greedy_average(gram: Array, rounds: int = _ROUNDS) -> Array:
    """Find weights (..., trial) by selection with replacement, from Gram matrices (..., trial, trial)."""
    counts = np.zeros(gram.shape[:-1])
    growth = np.diagonal(gram, axis1=-2, axis2=-1).copy()
    for _ in range(rounds):
        best = growth.argmin(axis=-1)[..., None]
        counts += np.arange(gram.shape[-1]) == best
        growth += 2 * np.take_along_axis(gram, best[..., None], axis=-2)[..., 0, :]
    return counts / rounds


def _grams(trials: Sequence[Trial]) -> Array:
    """Compute the Gram matrices (lead, mode, trial, trial) of the errors."""
    stacks = (np.stack([trial.errors[lead] for trial in trials], axis=1) for lead in range(len(trials[0].errors)))
    return np.stack([errors @ errors.swapaxes(1, 2) for errors in stacks])


def blend_weights(validation: Validation, trials: Sequence[Trial]) -> Array:
    """Find the weights (trial, lead, mode)."""
    return _weights(validation, _grams(trials))


def unseen_errors(validation: Validation, trials: Sequence[Trial]) -> Array:
    """Give the blend's errors (lead, mode, row), with weights chosen on the other parts of the record.

    Among so many trials some are lucky, so weights flatter the rows that chose them by several per cent.
    """
    order = np.arange(trials[0].errors.shape[2])
    splits = blocked(order, equal_edges(order, _PARTS))
    parts = [[Trial(None, trial.errors[:, :, as_run(split.held)]) for trial in trials] for split in splits]
    grams = each(_grams, parts)
    whole = sum(grams)
    errors = (blended_errors(part, _weights(validation, whole - gram)) for part, gram in zip(parts, grams))
    return np.concatenate(list(errors), axis=2)


def _weights(validation: Validation, grams: Array) -> Array:
    """Find each mode's own weights and the group's, and mix them."""
    nearness = lead_nearness(validation.leads, _SMOOTHING_OCTAVES).astype(np.float32)

    def smoothed(gram: Array) -> Array:
        best = np.diagonal(gram, axis1=-2, axis2=-1).min(axis=-1)
        return np.tensordot(nearness, gram / np.maximum(best, 1e-20)[..., None, None], axes=1)

    by_mode = smoothed(grams)
    separate = greedy_average(by_mode)
    pooled = greedy_average(smoothed(np.tensordot(validation.shares.astype(np.float32), grams, (0, 1))))
    pooled = np.broadcast_to(pooled[:, None], separate.shape)
    own_loss, pooled_loss = (
        ((by_mode @ w[..., None].astype("f4"))[..., 0] * w).sum(axis=2) for w in (separate, pooled)
    )
    # A mode goes its own way only as far as that clearly pays.
    pooled_share = 0.7 * np.minimum(own_loss / np.maximum(pooled_loss, 1e-30), 1)[..., None] ** 4
    return ((1 - pooled_share) * separate + pooled_share * pooled).transpose(2, 0, 1)


def blended_errors(trials: Sequence[Trial], weights: Array) -> Array:
    """Sum the trials' errors (lead, mode, row) by their weights (trial, lead, mode)."""
    total = np.zeros_like(trials[0].errors)
    for trial, weight in zip(trials, weights):
        if weight.any():
            total += weight[:, :, None].astype(np.float32) * trial.errors
    return total
