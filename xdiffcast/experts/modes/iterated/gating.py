"""Learning from held-out forecasts how far to follow the kernels, and what error to expect of the result.

    weight = w(lead) / (1 + (scatter / (tolerance * the blend's variance))^2)

So the blend takes over as the kernels' paths part. The stack's weights cannot depend on the state in this way.
"""

from dataclasses import replace

import numpy as np

from ....core.series import lead_nearness
from ....core.types import Array
from ....stats.noise import less_noise
from .forecaster import CEILING, Gate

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


def _choose_weights(gate: Gate, miss: Array, difference: Array, scatter: Array, variance: Array, horizon: int) -> Gate:
    """By absolute error: those of chaos are mostly tiny and now and then total, and squares see only the latter."""
    trials, squares, nearness = [], [], _nearness(gate.leads).T
    for tolerance in _TOLERANCES:
        gated = replace(gate, tolerance=tolerance).weight(gate.leads, scatter, variance) * difference
        trials.append([np.log(np.nanmean(np.abs(miss - w * gated), axis=0) + 1e-12).mean(axis=1) for w in _WEIGHTS])
        squares.append([np.log(np.nanmean((miss - w * gated) ** 2, axis=0) + 1e-24).mean(axis=1) for w in _WEIGHTS])
    losses = np.array(trials) @ nearness + _PREFERENCE * (1 - _WEIGHTS)[:, None]
    # Between two wings the absolute error is indifferent, and would follow a lost path for ever.
    past_horizon = np.arange(len(gate.leads)) > np.searchsorted(gate.leads, horizon)
    losses[(np.array(squares) > squares[0][0]) & past_horizon] = np.inf
    best = int(losses.min(axis=1).sum(axis=1).argmin())
    return replace(gate, weights=_WEIGHTS[losses[best].argmin(axis=0)], tolerance=_TOLERANCES[best])


def _choose_variances(gate: Gate, errors: Array, scatter: Array, noise: Array) -> Gate:
    """The shape by the Gaussian log score, and the level so that the mean variance is the mean square error."""
    scatter, squares = np.where(np.isnan(errors), np.nan, scatter), errors**2
    wanted = np.minimum(less_noise(np.nanmean(squares, axis=0), noise), CEILING) + 1e-14
    typical = np.nanmedian(scatter, axis=0) + 1e-14

    def fitted(floor: float, power: float) -> tuple[float, Gate]:
        trial = replace(
            gate,
            floors=floor * typical,
            gains=wanted / np.nanmean((scatter + floor * typical) ** power, axis=0),
            power=power,
        )
        for _ in range(4):  # the ceiling takes some away
            trial.gains = trial.gains * wanted / np.nanmean(trial.variance(gate.leads, scatter), axis=0)
        variance = trial.variance(gate.leads, scatter) + noise
        return float(np.nanmean(np.log(variance) + squares / variance)), trial

    return min((fitted(floor, power) for floor in _FLOORS for power in _POWERS), key=lambda pair: pair[0])[1]


def learn_gate(
    leads: Array, miss: Array, difference: Array, scatter: Array, variance: Array, noise: Array, horizon: int
) -> Gate:
    """Arrays are (row, lead, input), standardised: the truth and the kernels' forecast, each less the blend's; the
    paths' scatter; and the blend's variance.
    """
    ones = np.ones(miss.shape[1:])
    gate = _choose_weights(
        Gate(leads, np.ones(len(leads)), 1.0, ones, ones, 1.0), miss, difference, scatter, variance, horizon
    )
    return _choose_variances(gate, miss - gate.weight(leads, scatter, variance) * difference, scatter, noise)
