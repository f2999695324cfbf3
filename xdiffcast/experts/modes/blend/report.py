"""What validation found, for the summary."""

from typing import Any

import numpy as np

from ....core.types import Array
from .designs import KernelDesign
from .validation import SKILFUL, Trial, Validation

# On a long record even less would be significant, and still be of no use.
_USEFUL_VARIANCE = 0.05


def describe_blend(
    validation: Validation, trials: list[Trial], weights: Array, errors: Array, linear_errors: Array
) -> dict[str, Any]:
    """What validation found, mode by mode."""
    leads, near = validation.leads, validation.leads <= validation.horizon
    climatology = trials[0].errors
    reference = validation.mean_square(climatology) + 1e-30
    ratio = validation.mean_square(errors) / reference
    useful = (ratio < 1 - _USEFUL_VARIANCE) & (validation.significance(errors, climatology) > SKILFUL)
    # Skill counts until it has been absent at two validated leads in a row.
    padded = np.vstack([useful, np.zeros((2, useful.shape[1]), bool)])
    ends = (~padded[:-1] & ~padded[1:]).argmax(axis=0)
    steps = np.arange(1, validation.horizon + 1)

    def relative_rmse(squared: Array) -> Array:
        return np.array([np.interp(steps, leads, np.sqrt(column), right=1).mean() for column in squared.T])

    candidates = [trial.candidate for trial in trials[1:] if trial.candidate]
    mean_weights = weights[1:, near].mean(axis=1)
    total = np.maximum(mean_weights.sum(axis=0), 1e-30)
    kernels = np.array([candidate.nonlinear for candidate in candidates])
    seasonal = np.array(
        [
            bool(d.embedding.season_weight if isinstance(d := m.design, KernelDesign) else d.harmonics)
            for m in candidates
        ]
    )
    n_basis, dimension = np.zeros(len(total)), np.full(len(total), np.nan)
    strongest = np.where(kernels[:, None], mean_weights, 0)
    for index in np.unique(strongest.argmax(axis=0)):
        design, modes = candidates[index].design, (strongest.argmax(axis=0) == index) & strongest.any(axis=0)
        if isinstance(design, KernelDesign):
            n_basis[modes] = len(design.kernel.landmarks)
            dimension[modes] = design.kernel.dimension(design.embedding(validation.training.history(validation.rows)))
    return {
        "lags": np.array([candidates[index].design.span - 1 for index in mean_weights.argmax(axis=0)]),
        "n_basis": n_basis,
        "dimension": dimension,
        "skill": 1 - relative_rmse(ratio),
        "skill_horizon": np.append(0, leads)[np.minimum(ends, len(leads))],
        "nonlinear_weight": mean_weights[kernels].sum(axis=0) / total,
        "nonlinear_gain": 1
        - relative_rmse(ratio) / relative_rmse(validation.mean_square(linear_errors) / reference + 1e-30),
        "seasonal_weight": mean_weights[seasonal].sum(axis=0) / total,
    }
