"""Fitting one diffusion forecaster."""

import numpy as np

from ....core.series import complete_rows, run_lengths, standardise, take_rows
from ....core.types import Array
from ..protocol import Problem
from .embedding import delay_vectors, window_rows
from .exact import ExactBasis, exact_basis
from .forecaster import DiffusionForecaster
from .landmark import LandmarkBasis, landmark_basis

# The paper's L and M.
LAGS = 4
_EXACT_FUNCTIONS = 2000
# A kernel on so many landmarks resolves about half as many functions.
_LANDMARKS = 500
_LANDMARK_FUNCTIONS = 250
# The shift operator is a mean over them.
_FEWEST_PAIRS = 10
# From the paper's 10 steps up, until two filters agree to within this many deviations.
_SPIN_UP = (10, 200)
_FORGOTTEN = 1e-3


def fit_diffusion(
    problem: Problem,
    *,
    exact: bool,
    lags: int | None = None,
    n_basis: int | None = None,
    delay_decay: float = 0.0,
    neighbours: int = 512,
    spin_up: int | None = None,
) -> DiffusionForecaster:
    values = problem.track.values
    centre, scale = standardise(values, 1)
    # One scale for the group, so that each mode keeps its share of the geometry.
    unit = np.sqrt(problem.importance)
    scale = np.sqrt(np.mean((scale * unit) ** 2)) / unit
    series = ((values - centre) / scale).astype(np.float32)
    lags = usable_lags(series, lags)
    points = delay_vectors(series, window_rows(series, lags), lags, delay_decay)
    if n_basis is not None and n_basis > len(points):
        raise ValueError(f"n_basis={n_basis} exceeds the {len(points)} training windows: lower it.")

    basis: ExactBasis | LandmarkBasis
    if exact:
        basis = exact_basis(points, n_basis or min(_EXACT_FUNCTIONS, 2 * len(points) // 5), neighbours)
    else:
        size = n_basis or int(np.clip(len(points) // 12, 4, _LANDMARK_FUNCTIONS))
        basis = landmark_basis(points, size, max(size, min(_LANDMARKS, len(points) // 3)), problem.seed)

    # A likelihood narrower than the spacing of the training points would see only one of them.
    finest = 1e-3 * len(points) ** min(0, 1 - 2 / series.shape[1])
    width = np.maximum(problem.noise / scale**2, finest)
    model = DiffusionForecaster(series, centre, scale, lags, delay_decay, basis, width, _SPIN_UP[0])
    if exact:
        model.stabilise()
    if not (problem.noise > 0).all():
        model.width = np.where(problem.noise > 0, width, _resolution(model))
    model.spin_up = spin_up or _forgetting_steps(model, values)
    return model


def usable_lags(series: Array, lags: int | None) -> int:
    """The given lags if enough unbroken windows exist; by default 4, or as many as the stretches allow."""
    runs = run_lengths(complete_rows(series))
    if lags is None:
        lags = LAGS
        while lags and (runs > lags + 1).sum() < max(_FEWEST_PAIRS, (runs > 1).sum() / 2):
            lags -= 1
    if (pairs := int((runs > lags + 1).sum())) < _FEWEST_PAIRS:
        raise ValueError(
            f"With lags={lags} the record holds {pairs} pairs of consecutive unbroken windows, and "
            f"{_FEWEST_PAIRS} are needed. Lower lags, or fill or resample over the gaps."
        )
    return lags


def _resolution(model: DiffusionForecaster) -> Array:
    """A likelihood variance for exact data: a share of the error with which the basis sees the present."""
    functions, weights = model._evaluated
    relative_variance = functions @ model._observables[:, : model.newest.shape[1]]
    resolution = weights @ (relative_variance - model.newest) ** 2 / len(weights)
    return np.clip(0.25 * resolution, 2e-3, 0.05)


def _forgetting_steps(model: DiffusionForecaster, values: Array) -> int:
    """How long two filters with different starts take to agree."""
    starts = model.rows[np.linspace(0, len(model.rows) // 2, 6).astype(int)]
    states = model.first_states(2 * len(starts))
    half, first, longest = len(starts), *_SPIN_UP
    for step in range(-3, longest):
        # Only one of each pair sees the first observations.
        observed = take_rows(values, np.tile(starts + step + 3, 2))
        observed[: half * (step < 0)] = np.nan
        states = model.assimilate(states, observed, starts)
        if step + 1 >= first and step % 2:
            mean, _ = model._standard_moments(states, np.arange(3))
            if np.sqrt(np.mean((mean[:half] - mean[half:]) ** 2)) < _FORGOTTEN:
                return step + 1
    return longest
