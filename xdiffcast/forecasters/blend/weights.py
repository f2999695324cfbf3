"""Blend weights from validation errors. Averaging is used because picking one winner overfits."""

from collections.abc import Sequence

import numpy as np

from ...core.types import Array
from .validation import Trial, Validation

_ROUNDS = 8
_SMOOTHING_OCTAVES = 1.0


def greedy_average(gram: Array, rounds: int = _ROUNDS) -> Array:
    """Forward selection with replacement, given error Gram matrices (..., trial, trial)."""
    counts = np.zeros(gram.shape[:-1])
    own = np.diagonal(gram, axis1=-2, axis2=-1)
    for _ in range(rounds):
        growth = 2 * (gram @ counts[..., None])[..., 0] + own
        counts += np.arange(gram.shape[-1]) == growth.argmin(axis=-1)[..., None]
    return counts / rounds


def blend_weights(validation: Validation, trials: Sequence[Trial]) -> Array:
    """Weights (trial, lead, mode). Neighbouring leads and the other modes lend their evidence."""
    grams = []
    for lead in range(len(validation.leads)):
        errors = np.stack([trial.errors[lead] for trial in trials], axis=1).astype(float)
        grams.append(errors @ errors.swapaxes(1, 2))
    octaves = np.log2(validation.leads)
    nearness = np.exp(-0.5 * ((octaves[:, None] - octaves) / _SMOOTHING_OCTAVES) ** 2)

    def smoothed(gram: Array) -> Array:
        best = np.diagonal(gram, axis1=-2, axis2=-1).min(axis=-1)
        return np.tensordot(nearness, gram / np.maximum(best, 1e-30)[..., None, None], axes=1)

    by_mode = smoothed(np.stack(grams))
    own = greedy_average(by_mode)
    pooled = greedy_average(smoothed(np.einsum("lmab,m->lab", np.stack(grams), validation.shares)))
    pooled = np.broadcast_to(pooled[:, None], own.shape)
    own_loss, pooled_loss = (np.einsum("lma,lmab,lmb->lm", w, by_mode, w) for w in (own, pooled))
    # A mode goes its own way only as far as that clearly pays.
    trust = 0.7 * np.minimum(own_loss / np.maximum(pooled_loss, 1e-30), 1)[..., None] ** 4
    return ((1 - trust) * own + trust * pooled).transpose(2, 0, 1)


def blended_errors(trials: Sequence[Trial], weights: Array) -> Array:
    total = np.zeros_like(trials[0].errors)
    for trial, weight in zip(trials, weights):
        if weight.any():
            total += weight[:, :, None].astype(np.float32) * trial.errors
    return total
