"""Blend weights from validation errors, by greedy selection with replacement (Caruana et al. 2004).

Each round adds the candidate that most lowers w' G w, for the Gram matrix G of the held-out errors. Picking one winner
would overfit.
"""

from collections.abc import Sequence

import numpy as np

from ....core.series import lead_nearness
from ....core.sharing import each
from ....core.types import Array
from ....stats.ridge import as_run
from ....stats.splits import blocked, equal_edges
from .validation import Trial, Validation

# Weights are multiples of one over this; finer ones would only fit the validation's noise (Caruana et al. 2004).
_ROUNDS = 8
# Weights from three quarters of the rows are nearly as good as those from all.
_PARTS = 4
# The best candidates change little from one lead to twice that.
_SMOOTHING_OCTAVES = 1.0


def greedy_average(gram: Array, rounds: int = _ROUNDS) -> Array:
    """Forward selection with replacement, given error Gram matrices (..., trial, trial)."""
    counts, growth = np.zeros(gram.shape[:-1]), np.diagonal(gram, axis1=-2, axis2=-1).copy()
    for _ in range(rounds):
        best = growth.argmin(axis=-1)[..., None]
        counts += np.arange(gram.shape[-1]) == best
        growth += 2 * np.take_along_axis(gram, best[..., None], axis=-2)[..., 0, :]
    return counts / rounds


def _grams(trials: Sequence[Trial]) -> Array:
    """Axes (lead, mode, trial, trial)."""
    stacks = (np.stack([trial.errors[lead] for trial in trials], axis=1) for lead in range(len(trials[0].errors)))
    return np.stack([errors @ errors.swapaxes(1, 2) for errors in stacks])


def blend_weights(validation: Validation, trials: Sequence[Trial]) -> Array:
    """Weights (trial, lead, mode). Neighbouring leads and the other modes lend their evidence."""
    return _weights(validation, _grams(trials))


def unseen_errors(validation: Validation, trials: Sequence[Trial]) -> Array:
    """The blend's errors with weights chosen on the other parts of the record.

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
    total = np.zeros_like(trials[0].errors)
    for trial, weight in zip(trials, weights):
        if weight.any():
            total += weight[:, :, None].astype(np.float32) * trial.errors
    return total
