"""Blocked cross-validation inside the training record."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.linalg import solve_ridge
from ...core.series import as_real
from ...core.types import Array
from .designs import Design, LinearDesign
from .regression import Regressor, Training, as_forecast, as_targets, iterate, lead_bands, product

_LEADS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
LONGEST_LEAD = int(_LEADS[-1])
SKILFUL = 2.0
"""The significance, in standard errors, at which a gain counts as real."""
_WASTE = 0.12
_SCORED_VALUES = 30000
_MOST_SCORED_ROWS = 10000
_SIGNIFICANCE_BLOCKS = 16


@dataclass
class Trial:
    """A member and its out-of-fold errors, with axes (lead, mode, row); None is the climatology."""

    member: Regressor | None
    errors: Array


class Validation:
    """Folds of consecutive rows, each forecast by regressions that saw nothing within ``gap`` steps of it."""

    def __init__(self, training: Training, span: int, horizon: int, shares: Array) -> None:
        self.training, self.horizon, self.shares = training, horizon, shares
        rows = training.rows(span)
        known = training.known(rows, _LEADS).sum(axis=0)
        usable = (known >= max(8, 0.3 * known[0])) & (training.complete.sum() / 4 >= _LEADS)
        self.leads = _LEADS[: max(1, int(np.append(usable, False).argmin()))]

        everything = training.rows(1)
        folds = 10 if len(everything) < 2000 else 6
        self.edges = np.append(everything[np.arange(folds) * len(everything) // folds], len(training.series))
        self.gap = min(horizon, len(everything) // folds)
        budget = int(np.clip(_SCORED_VALUES // training.series.shape[1], 500, _MOST_SCORED_ROWS))
        # Not a regular stride, which could land on the same season every year.
        self.rows = np.sort(np.random.default_rng(0).permutation(rows)[:budget])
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

    def _trial(self, member: Regressor | None, forecast: Array) -> Trial:
        errors = (forecast - self.truth) * self.known[:, :, None]
        return Trial(member, as_real(np.ascontiguousarray(errors.transpose(1, 2, 0))))

    def climatology(self) -> Trial:
        return self._trial(None, np.zeros_like(self.truth))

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
        training = self.training
        rows = training.rows(design.span)
        history = training.history(rows)
        features = design.features(history)
        # Only slow, simple behaviour lasts far past the horizon, so the costly linear designs stop early.
        costly = iterated or (isinstance(design, LinearDesign) and (design.harmonics or len(design.shared) > 1))
        reached = self.leads[self.leads <= (max(3 * self.horizon, 24) if costly else LONGEST_LEAD)]
        leads = reached[:1] if iterated else reached
        is_complex = np.iscomplexobj(training.series)

        starts = np.searchsorted(rows, self.edges)
        before = np.searchsorted(rows, self.edges[:-1] - self.gap)
        after = np.searchsorted(rows, self.edges[1:] + self.gap)
        fold_grams = [product(features[:, a:b]) for a, b in pairwise(starts)]
        gram = np.sum(fold_grams, axis=0)
        penalty = len(rows) * design.penalty(gram / len(rows))
        scored, scored_starts = np.searchsorted(rows, self.rows), np.searchsorted(self.rows, self.edges)

        forecasts = np.zeros((len(dampings), *self.truth.shape), self.truth.dtype)
        for band, used in lead_bands(training.known(rows, leads), _WASTE):
            targets = as_targets(training.futures(rows, leads[band]) * used[:, None, None], features)
            cross, band_gram = product(features, targets), gram - product(features[:, ~used])
            for fold, fold_gram in enumerate(fold_grams):
                due = slice(scored_starts[fold], scored_starts[fold + 1])
                if due.start == due.stop:
                    continue
                inside, held = np.arange(starts[fold], starts[fold + 1]), slice(before[fold], after[fold])
                margin = np.r_[before[fold] : starts[fold], starts[fold + 1] : after[fold]]
                kept_gram = band_gram - fold_gram + product(features[:, inside[~used[inside]]])
                kept_gram -= product(features[:, margin[used[margin]]])
                kept_cross = cross - product(features[:, held], targets[:, held])
                held_features = features[:, scored[due]]
                for forecast, damping in zip(forecasts, dampings):
                    solution = solve_ridge(kept_gram, damping * penalty, kept_cross).astype(features.dtype)
                    if iterated:
                        part = history.subset(scored[due])
                        forecast[due, : len(reached)] = iterate(design, solution, part, reached, training.season_step)
                    else:
                        forecast[due, band] = as_forecast(held_features @ solution, len(leads[band]), is_complex)

        trials = [self._trial(Regressor(design, d, iterated, int(reached[-1])), f) for d, f in zip(dampings, forecasts)]
        scores = np.array([np.sqrt(self.mean_square(trial.errors) @ self.shares) for trial in trials])
        scores /= np.maximum(scores.min(axis=0), 1e-12)
        aimed = max(1, int((self.leads <= self.horizon).sum()))
        parts = [scores[:, : (aimed + 1) // 2], scores[:, aimed // 2 : aimed + 1]]
        parts += [scores[:, aimed:]] * (not costly and aimed < len(reached))
        best = {int(part.mean(axis=1).argmin()) for part in parts}
        return [trials[index] for index in sorted(best)]
