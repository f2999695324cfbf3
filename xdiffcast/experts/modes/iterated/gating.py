"""Learning from held-out forecasts how far to follow the kernels, and what error to expect of the result."""

from dataclasses import replace

import numpy as np

from ....core.series import lead_nearness
from ....core.types import Array
from ....stats.noise import of_truth
from .forecaster import Trust

# The grids that are searched. The first tolerance is none at all.
_WEIGHTS, _TOLERANCES = np.linspace(0, 1, 21), (1e3, 1.0, 0.5, 0.25)
_FLOORS, _POWERS = (0.03, 0.3, 1.0, 10.0), (0.5, 0.75, 1.0)
# Neighbouring leads lend their evidence, but the skill of chaos ends abruptly.
_SMOOTHING_OCTAVES = 0.7
# The held-out maps lacked a stretch of the record, which costs a sharp kernel far more than it does the blend. So a
# lower weight must save this share of the error for each unit that it gives up.
_PREFERENCE = 0.15


def _nearness(leads: Array) -> Array:
    nearness = lead_nearness(leads, _SMOOTHING_OCTAVES)
    return nearness / nearness.sum(axis=1, keepdims=True)


def _choose_weights(
    trust: Trust, miss: Array, difference: Array, scatter: Array, variance: Array, horizon: int
) -> Trust:
    """By absolute error: those of chaos are mostly tiny and now and then total, and squares see only the latter."""
    trials, squares, nearness = [], [], _nearness(trust.leads).T
    for tolerance in _TOLERANCES:
        gated = replace(trust, tolerance=tolerance).weight(trust.leads, scatter, variance) * difference
        trials.append([np.log(np.nanmean(np.abs(miss - w * gated), axis=0) + 1e-12).mean(axis=1) for w in _WEIGHTS])
        squares.append([np.log(np.nanmean((miss - w * gated) ** 2, axis=0) + 1e-24).mean(axis=1) for w in _WEIGHTS])
    losses = np.array(trials) @ nearness + _PREFERENCE * (1 - _WEIGHTS)[:, None]
    # Between two wings the absolute error is indifferent, and would follow a lost path for ever.
    past_horizon = np.arange(len(trust.leads)) > np.searchsorted(trust.leads, horizon)
    losses[(np.array(squares) > squares[0][0]) & past_horizon] = np.inf
    best = int(losses.min(axis=1).sum(axis=1).argmin())
    return replace(trust, weights=_WEIGHTS[losses[best].argmin(axis=0)], tolerance=_TOLERANCES[best])


def _choose_variances(trust: Trust, errors: Array, scatter: Array, noise: Array) -> Trust:
    """The shape by the Gaussian log score, and the level so that the mean variance is the mean square error."""
    scatter, squares = np.where(np.isnan(errors), np.nan, scatter), errors**2
    wanted = np.minimum(of_truth(np.nanmean(squares, axis=0), noise), trust.ceiling) + 1e-14
    typical = np.nanmedian(scatter, axis=0) + 1e-14

    def fitted(floor: float, power: float) -> tuple[float, Trust]:
        trial = replace(
            trust,
            floors=floor * typical,
            gains=wanted / np.nanmean((scatter + floor * typical) ** power, axis=0),
            power=power,
        )
        for _ in range(4):  # the ceiling takes some away
            trial.gains = trial.gains * wanted / np.nanmean(trial.variance(trust.leads, scatter), axis=0)
        variance = trial.variance(trust.leads, scatter) + noise
        return float(np.nanmean(np.log(variance) + squares / variance)), trial

    return min((fitted(floor, power) for floor in _FLOORS for power in _POWERS), key=lambda pair: pair[0])[1]


def learn_trust(
    leads: Array, miss: Array, difference: Array, scatter: Array, variance: Array, noise: Array, horizon: int
) -> Trust:
    """Arrays are (row, lead, input), standardised: the truth and the kernels' forecast, each less the blend's; the
    paths' scatter; and the blend's variance.
    """
    ones = np.ones(miss.shape[1:])
    trust = _choose_weights(
        Trust(leads, np.ones(len(leads)), 1.0, ones, ones, 1.0), miss, difference, scatter, variance, horizon
    )
    return _choose_variances(trust, miss - trust.weight(leads, scatter, variance) * difference, scatter, noise)
