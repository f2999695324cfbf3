"""The learnt model as a stochastic map of standardised fields, and its ensemble Kalman smoother."""

from typing import Annotated

import numpy as np

from ...core.saved import derived, saved
from ...core.series import take_rows
from ...core.types import Array
from ..ensemble import square_root_update
from .flow import Flow

# The mean of so many has an error 1% over that of infinitely many, and the cost is proportional.
MEMBERS = 40
# A prime, so that the table falls in step with no cycle of the record.
_NOISE_DRAWS = 53
# A field that is observed at most points forgets the filter's start within about ten steps.
SPIN_UP = 16
# Later observations of a chaotic field say little more about a state.
_SMOOTHER_LAG = 3


@saved("local_dynamics")
class Dynamics:
    """An ensemble is (stream, member, level * size): the field now, then at earlier steps."""

    flow: Flow
    model_error: Array
    """The spectrum of the noise added at each step."""
    noise: Annotated[Array, "size"]
    """The observation error variance at each entry of a field."""
    bound: float
    """Fields are clipped at this size, so that no forecast can diverge."""
    localisation: float
    perturbations: Annotated[Array, "draw member size"]
    """That noise, as a table indexed by step, which makes the filter a function of the observations alone."""
    climate: Annotated[Array, "member size"]
    """An ensemble with the climatological spread."""

    @classmethod
    def drawn(
        cls, flow: Flow, model_error: Array, noise: Array, bound: float, localisation: float, seed: int
    ) -> "Dynamics":
        lattice = flow.stencil.lattice
        perturbations = lattice.noise(model_error, _NOISE_DRAWS * MEMBERS, np.random.default_rng(seed))
        perturbations = perturbations.reshape(_NOISE_DRAWS, MEMBERS, -1)
        climate = np.random.default_rng(seed).standard_normal((MEMBERS, lattice.size), np.float32)
        centred = perturbations - perturbations.mean(axis=1, keepdims=True), climate - climate.mean(axis=0)
        return cls(flow, model_error, noise, bound, localisation, *centred)

    def dims(self) -> dict[str, int]:
        return {"size": self.flow.stencil.lattice.size}

    def consistent(self) -> bool:
        lattice = self.flow.stencil.lattice
        return (
            self.model_error.shape == (lattice.channels, *lattice.shape)
            and len(self.perturbations) > 0
            and self.members > 1
            and self.localisation > 0
        )

    @property
    def members(self) -> int:
        return len(self.climate)

    @derived
    def _taper(self) -> Array:
        lattice = self.flow.stencil.lattice
        return np.tile(lattice.taper(self.localisation), (lattice.channels, lattice.channels))

    def ignorant(self, count: int, levels: int) -> Array:
        """Ensembles with the climatological spread."""
        return np.tile(self.climate, (count, 1, levels))

    def step(self, ensembles: Array, steps: Array) -> Array:
        fields = self.flow(ensembles.reshape(-1, ensembles.shape[2])).reshape(*ensembles.shape[:2], -1)
        fields += self.perturbations[steps % len(self.perturbations)]
        np.clip(fields, -self.bound, self.bound, out=fields)
        if fields.shape == ensembles.shape:
            return fields
        return np.concatenate([fields, ensembles[:, :, : -fields.shape[2]]], axis=2)

    def update(self, ensembles: Array, observed: Array) -> Array:
        size, error = len(self.noise), np.sqrt(self.noise).astype(np.float32)
        tapers = self._taper, np.tile(self._taper, ensembles.shape[2] // size)
        observed = np.clip(observed, -self.bound, self.bound).astype(np.float32)
        return square_root_update(ensembles, ensembles[:, :, :size] / error, observed / error, tapers)


def smooth(dynamics: Dynamics, observed: Array, starts: Array, length: int) -> tuple[Array, Array, Array]:
    """Run the smoother over ``length`` steps from each start.

    Returns the smoothed fields (start, step, size); the filter's own histories (start, step, level * size);
    and the spectrum by which the innovations exceed the forecast spread.
    """
    lattice, size = dynamics.flow.stencil.lattice, observed.shape[1]
    ensembles = dynamics.ignorant(len(starts), _SMOOTHER_LAG + 1)
    means, excess, counted = [], np.zeros_like(dynamics.model_error), 0
    for offset in range(-SPIN_UP, length + _SMOOTHER_LAG):
        fields = take_rows(observed, starts + offset)
        if offset > -SPIN_UP:
            ensembles = dynamics.step(ensembles, starts + offset)
        # Just after a gap or a start, the innovation is a matter of ignorance and not of model error.
        recent = take_rows(observed, (starts + offset)[:, None] - np.arange(5))
        settled = np.all(np.isfinite(recent).any(axis=2), axis=1)
        if offset >= 0 and settled.any():
            forecast = ensembles[settled, :, :size]
            centre = forecast.mean(axis=1, keepdims=True)
            spread = (
                lattice.spectrum(forecast[:, offset % 4 :: 4] - centre)
                * (dynamics.members + 1)
                / (dynamics.members - 1)
            )
            excess += settled.sum() * (lattice.spectrum(fields[settled] - centre[:, 0]) - spread)
            counted += int(settled.sum())
        ensembles = dynamics.update(ensembles, fields)
        means.append(ensembles.mean(axis=1))
    history = np.stack(means[SPIN_UP:], axis=1)
    return (
        history[:, _SMOOTHER_LAG:, -size:],
        history[:, :length],
        excess / counted if counted else excess * np.nan,
    )
