"""The local model as a stochastic map of standardised fields, with its ensemble Kalman filter and smoother.

    next field = clip(correction(equation(field), field, earlier fields) + noise)

Either the equation or the correction may be absent. The noise is white in time, and has a learnt spectrum in space.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...core.saved import derived, saved
from ...core.series import complete_rows, take_rows
from ...core.types import Array
from .analysis import assimilate
from .equation import Equation
from .flow import Flow
from .lattice import Lattice

MEMBERS = 40
"""The mean of so many has an error 1% over that of infinitely many, and the cost is proportional."""
SPIN_UP = 16
"""A field that is observed at most points forgets the filter's start within about ten steps."""
# A prime, so that the table falls in step with no cycle of the record.
_NOISE_DRAWS = 53
# Later observations of a chaotic field say little more about a state.
_SMOOTHER_LAG = 3
# Of the ensemble's variance. More exact observations would magnify the sampling error of the covariances.
_LEAST_NOISE = 0.02
# In grid steps, by the number of dims. With every point observed, the taper's weights then sum to under the members.
_NARROWEST_TAPER = {1: 6.0, 2: 2.5}
# Of the departures at each update, for the variance that so few members lose: with all points observed, and with few.
_INFLATION = 0.01
_INFLATION_IF_SPARSE = 0.03


@saved("local_stepper")
class Stepper:
    """The deterministic part of a step. It acts on histories (row, level * size): the field now, then earlier."""

    lattice: Lattice
    equation: Equation | None
    flow: Flow | None
    """The correction. It takes the equation's result for the newest level."""

    def consistent(self) -> bool:
        lattices = [self.equation.terms.lattice] if self.equation else []
        lattices += [self.flow.stencil.lattice] if self.flow else []
        return {(one.shape, one.channels) for one in lattices} == {(self.lattice.shape, self.lattice.channels)}

    @property
    def depth(self) -> int:
        """How many levels of a history it reads."""
        return 1 if self.flow is None else max(self.flow.stencil.depth - (self.equation is not None), 1)

    def moved(self, histories: Array) -> Array:
        """Put the equation's result in front of the histories, as the correction is given them."""
        if self.equation is None:
            return histories
        return np.hstack([self.equation(histories[:, : self.lattice.size]), histories])

    def __call__(self, histories: Array) -> Array:
        """Give the next fields (row, size)."""
        if self.flow is not None:
            return self.flow(self.moved(histories))
        assert self.equation is not None
        return self.equation(histories[:, : self.lattice.size])


@saved("local_dynamics")
class Dynamics:
    """The stochastic model, with its filter. It acts on ensembles (stream, member, level * size)."""

    stepper: Stepper
    model_error: Array
    """The spectrum (channel, *shape) of the noise that is added at each step."""
    noise: Annotated[Array, "size"]
    """The observation error variance at each entry of a field."""
    bound: float
    """Fields are clipped at this size, so that no forecast can diverge."""
    localisation: float
    """The widest that the filter's taper becomes, in grid steps, as the observations thin out."""
    climate: Annotated[Array, "member size"]
    """An ensemble with the climatological spread."""
    seed: int = 0

    def dims(self) -> dict[str, int]:
        return {"size": self.lattice.size}

    def consistent(self) -> bool:
        is_spectrum = self.model_error.shape == (self.lattice.channels, *self.lattice.shape)
        return is_spectrum and len(self.climate) > 1 and self.localisation > 0 and self.seed >= 0

    @property
    def lattice(self) -> Lattice:
        return self.stepper.lattice

    @derived
    def _perturbations(self) -> Array:
        """A table (draw, member, size) of noise by step, which makes the filter repeatable."""
        fields = self.lattice.noise(
            self.model_error, _NOISE_DRAWS * len(self.climate), np.random.default_rng(self.seed)
        )
        return fields.reshape(_NOISE_DRAWS, *self.climate.shape)

    def ignorant(self, count: int, levels: int) -> Array:
        """Make ensembles that have the climatological spread."""
        return np.tile(self.climate, (count, 1, levels))

    def step(self, ensembles: Array, steps: Array) -> Array:
        """Move ensembles of any of the first members on to ``steps`` (stream). The noise leaves their mean alone."""
        noise = self._perturbations[steps % _NOISE_DRAWS, : ensembles.shape[1]]
        return self.step_with(ensembles, noise - noise.mean(axis=1, keepdims=True))

    def step_with(self, ensembles: Array, noise: Array) -> Array:
        """Move ensembles one step on, and add this noise."""
        fields = self.stepper(ensembles.reshape(-1, ensembles.shape[-1])).reshape(*ensembles.shape[:-1], -1)
        fields += noise
        # An equation whose every wave grows could overflow within a step.
        fields = np.nan_to_num(fields, copy=False).clip(-self.bound, self.bound)
        if fields.shape == ensembles.shape:
            return fields
        return np.concatenate([fields, ensembles[..., : -fields.shape[-1]]], axis=-1)

    def is_exact(self, observed: Array) -> Array:
        """Tell which fields (row, size) are whole and free of noise, and so need no filter."""
        return complete_rows(observed) & (not self.noise.any())

    def update(self, ensembles: Array, observed: Array) -> Array:
        """Update each ensemble with a field (stream, size), which is NaN where it was not observed."""
        lattice = self.lattice
        updated = ensembles.copy()
        observed = np.clip(observed, -self.bound, self.bound)
        is_exact = self.is_exact(observed)
        updated[is_exact, :, : lattice.size] = observed[is_exact, None]
        shares = np.isfinite(observed).mean(axis=1)
        narrowest = _NARROWEST_TAPER[len(lattice.shape)]
        for stream in np.flatnonzero((shares > 0) & ~is_exact):
            width = max(min(narrowest / shares[stream] ** (1 / len(lattice.shape)), self.localisation), narrowest)
            departures = ensembles[stream] - ensembles[stream].mean(axis=0)
            noise = np.maximum(self.noise, _LEAST_NOISE * np.square(departures[:, : lattice.size]).mean() + 1e-12)
            inflation = np.interp(shares[stream], [0, 1], [_INFLATION_IF_SPARSE, _INFLATION])
            inflated = ensembles[stream] + np.float32(inflation) * departures
            updated[stream] = assimilate(lattice, inflated, observed[stream], noise, width)
        return updated


@dataclass
class Smoothed:
    """What a run of the smoother gives, by (stream, step)."""

    fields: Array
    """Each from the observations up to a few steps later."""
    histories: Array
    """The filter's own means, with their earlier levels."""
    innovations: Array
    """The observations less the mean that was forecast; NaN until the filter has settled."""
    spread: Array
    """The mean spectrum (stream, channel, *shape) of the errors that the forecasts expected there."""


def smooth(dynamics: Dynamics, observed: Array, starts: Array, length: int) -> Smoothed:
    """Run the smoother over ``length`` steps of fields (step, size), from each of the rows ``starts``."""
    lattice = dynamics.lattice
    size = observed.shape[1]
    ensembles = dynamics.ignorant(len(starts), _SMOOTHER_LAG + 1)
    means = []
    innovations = np.full((len(starts), length, size), np.nan, np.float32)
    spreads = []
    for offset in range(-SPIN_UP, length + _SMOOTHER_LAG):
        fields = take_rows(observed, starts + offset)
        if offset > -SPIN_UP:
            ensembles = dynamics.step(ensembles, starts + offset)
        # Just after a gap or a start, the innovation is a matter of ignorance and not of model error.
        recent = take_rows(observed, (starts + offset)[:, None] - np.arange(SPIN_UP // 2))
        is_settled = ~np.any(np.isnan(recent).all(axis=2), axis=1)
        if 0 <= offset < length and is_settled.any():
            forecast = ensembles[is_settled, :, :size]
            centre = forecast.mean(axis=1, keepdims=True)
            innovations[is_settled, offset] = fields[is_settled] - centre[:, 0]
            spreads.append(lattice.spectrum(forecast[:, offset % 4 :: 4] - centre))
        ensembles = dynamics.update(ensembles, fields)
        means.append(ensembles.mean(axis=1))
    history = np.stack(means[SPIN_UP:], axis=1)
    members = len(dynamics.climate)
    spread = np.mean(spreads or [dynamics.model_error], axis=0) * (members + 1) / (members - 1)
    return Smoothed(
        history[:, _SMOOTHER_LAG:, -size:], history[:, :length], innovations, spread[None].repeat(len(starts), 0)
    )
