"""Iterated kernels joined with the blend, which takes over as their paths part.

    weight = w(lead) / (1 + (scatter / (tolerance * the blend's variance))^2)
    variance = gain(lead) (scatter + floor(lead))^power

The scatter is the variance among the kernels' paths, so the spread grows with the flow's own instability. The stack's
weights cannot depend on the state in this way. All the constants are learnt from held-out forecasts.
"""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from ...core.arithmetic import ratio
from ...core.saved import saved
from ...core.series import Track, interpolate_leads, lead_nearness, named, take_rows
from ...core.types import Array
from ...forecaster import Forecaster, Generators
from ...stats.noise import less_noise
from .maps import KernelFlow

# The few paths show where the peaks are; the rest of a member's departure smooths them.
_PATH_SHARE = 0.75
# Members may always lie so many deviations from the mean, even where that is beyond the record's range.
_ROOM = 2.5
# Of the series' own variance. A forecast that has lost its way errs by more than the climatology, but not without end.
CEILING = 1.5
# The grids that are searched. The first tolerance is none at all.
_WEIGHTS = np.linspace(0, 1, 21)
_TOLERANCES = (1e3, 1.0, 0.5, 0.25)
_FLOORS = (0.03, 0.3, 1.0, 10.0)
_POWERS = (0.5, 0.75, 1.0)
# Neighbouring leads lend their evidence, but the skill of chaos ends abruptly.
_SMOOTHING_OCTAVES = 0.7
# The held-out maps lacked a stretch of the record, which costs a sharp kernel far more than it does the blend. So a
# lower weight must save this share of the error for each unit that it gives up.
_PREFERENCE = 0.15


def centre_and_scatter(paths: Array) -> tuple[Array, Array]:
    """Give the median and the variance of paths (..., path, input). A median ignores a map that runs away."""
    return np.median(paths, axis=-2), paths.var(axis=-2)


@saved("kernel_gate")
class Gate:
    """How far the kernels are followed, and what error to expect, given how much their paths scatter."""

    leads: Annotated[Array, "int: entry"]
    weights: Annotated[Array, "entry"]
    """Where the paths agree."""
    tolerance: float
    """The scatter, as a share of the blend's variance, at which the weight is halved."""
    floors: Annotated[Array, "entry input"]
    gains: Annotated[Array, "entry input"]
    power: float
    """The variance is gain (scatter + floor)^power, up to ``CEILING`` times the series' own."""

    def weight(self, leads: Array, scatter: Array, variance: Array) -> Array:
        """Give the kernels' weight, from their scatter and the blend's variance. All are (row, lead, input)."""
        if_agreed = interpolate_leads(self.leads, self.weights, leads)[:, None]
        return if_agreed / (1 + (ratio(scatter, variance) / self.tolerance) ** 2)

    def variance(self, leads: Array, scatter: Array) -> Array:
        """Give the standardised variance from the scatter, both (row, lead, input)."""
        floors, gains = (
            np.exp(interpolate_leads(self.leads, np.log(part), leads)) for part in (self.floors, self.gains)
        )
        return np.minimum(gains * (scatter + floors) ** self.power, CEILING)


@saved("iterated_blend")
class IteratedBlend(Forecaster):
    """A blend with iterated kernels. Its state is the blend's, and the window of the kernels' columns."""

    rest: Forecaster
    inputs: Annotated[Array, "int: input"]
    centre: Annotated[Array, "input"]
    scale: Annotated[Array, "input"]
    flow: KernelFlow
    gate: Gate
    max_lead: int
    """The last lead at which the kernels count."""
    report: dict[str, Any]

    resamples_history = True

    def consistent(self) -> bool:
        return bool((self.inputs >= 0).all()) and 0 < self.max_lead < 10**4

    @property
    def memory(self) -> int:
        return max(self.rest.memory, self.flow.span)

    @property
    def inits_at_once(self) -> int:
        return min(self.rest.inits_at_once, 512)

    def describe(self) -> dict[str, Any]:
        return self.rest.describe() | self.report

    def states(self, track: Track, inits: Array) -> Array:
        windows = take_rows(track.values[:, self.inputs], inits[:, None] + np.arange(1 - self.flow.span, 1))
        return named(rest=self.rest.states(track, inits), window=(windows - self.centre) / self.scale)

    def _joined(self, states: Array, leads: Array) -> tuple[Array, Array, Any, Array, Array]:
        """Forecast the mean and variance. Also give where the kernels count, their weights and paths.

        They do not count at an init whose window has a hole.
        """
        mean, variance = (np.array(part, float) for part in self.rest.moments(states["rest"], leads))
        rows = np.flatnonzero(np.isfinite(states["window"]).all(axis=(1, 2)))
        near = np.flatnonzero((leads > 0) & (leads <= self.max_lead))
        if not (rows.size and near.size):
            return mean, variance, None, mean[:0], mean[:0]
        paths = np.stack(list(self.flow.paths(states["window"][rows], leads[near])), 1)
        place = np.ix_(rows, near, self.inputs)
        of_kernels, scatter = centre_and_scatter(paths)
        weight = self.gate.weight(leads[near], scatter, variance[place] / self.scale**2)
        mean[place] += weight * (self.centre + self.scale * of_kernels - mean[place])
        variance[place] = self.scale**2 * self.gate.variance(leads[near], scatter)
        return mean, variance, place, weight, paths

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        return self._joined(states, leads)[:2]

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        mean, variance, place, weight, of_kernels = self._joined(states, leads)
        centre, spread = (part[:, :, None] for part in self.rest.moments(states["rest"], leads))
        of_blend = self.rest.paths(states["rest"], leads, members, rngs)
        scores = np.moveaxis(ratio(of_blend - centre, np.sqrt(spread), 0), 2, -1)
        if place is not None:
            departures = of_kernels - of_kernels.mean(axis=2, keepdims=True)
            of_kernels = ratio(departures, of_kernels.std(axis=2, keepdims=True), 0).swapaxes(2, 3)
            drawn = np.array([rngs[row].integers(of_kernels.shape[3], size=members) for row in place[0].ravel()])
            share = (_PATH_SHARE * weight * of_kernels.any(axis=3))[..., None]
            chosen = np.take_along_axis(of_kernels, drawn[:, None, None], axis=3)
            scores[place] = np.sqrt(share) * chosen + np.sqrt(1 - share) * scores[place]
            # A lone stray path has a huge score, which the calibrated spread would carry far off the attractor.
            low, high = (
                ratio(self.centre + self.scale * end - mean[place], variance[place] ** 0.5) for end in self.flow.limits
            )
            scores[place] = scores[place].clip(np.minimum(low, -_ROOM)[..., None], np.maximum(high, _ROOM)[..., None])
        return mean[:, :, None] + np.sqrt(variance)[:, :, None] * np.moveaxis(scores, -1, 2)


def _nearness(leads: Array) -> Array:
    nearness = lead_nearness(leads, _SMOOTHING_OCTAVES)
    return nearness / nearness.sum(axis=1, keepdims=True)


def _choose_weights(gate: Gate, miss: Array, difference: Array, scatter: Array, variance: Array, horizon: int) -> Gate:
    """Choose the weights and the tolerance by absolute error.

    The errors of chaos are mostly tiny and now and then total, and squares would see only the latter.
    """
    trials = []
    squares = []
    nearness = _nearness(gate.leads).T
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
    """Choose the variance's shape by the Gaussian log score, and its level to match the mean squared error."""
    scatter = np.where(np.isnan(errors), np.nan, scatter)
    squares = errors**2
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
    """Learn the gate from held-out forecasts, which are standardised and (row, lead, input).

    ``miss`` is the truth less the blend's forecast, and ``difference`` is the kernels' forecast less the blend's.
    ``scatter`` is that of the kernels' paths, and ``variance`` is the blend's.
    """
    ones = np.ones(miss.shape[1:])
    gate = Gate(leads, weights=np.ones(len(leads)), tolerance=1.0, floors=ones, gains=ones, power=1.0)
    gate = _choose_weights(gate, miss, difference, scatter, variance, horizon)
    errors = miss - gate.weight(leads, scatter, variance) * difference
    return _choose_variances(gate, errors, scatter, noise)
