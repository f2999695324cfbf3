"""The ensemble filter's update: the serial square-root filter of Whitaker and Hamill (2002).

Each observation y of error variance r in turn moves the mean by K (y - mean), and the departures from it by
-K d / (1 + sqrt(r / (s + r))). Here d are the departures at the observed point, s is their variance, and K is their
covariance with the state over s + r, tapered by distance. The cost is proportional to the number of observations.
"""

import numpy as np

from ...core.compiled import compiled, require_fitting
from ...core.types import Array
from .lattice import Lattice

# The taper is a Gaussian, cut at three deviations.
_TAPER_END = 9.0
# An innovation beyond 3.5 deviations, which chance gives once in 2000, shows that the filter has lost the truth there.
_SURPRISE = 3.5**2
# Of the variance, for one such innovation. The next ones raise it further.
_MOST_INFLATION = 25.0


@compiled(fastmath={"contract", "reassoc"}, allocates=True)
def _update(state: Array, observed: Array, noise: Array, offsets: Array, taper: Array, rows: int, columns: int) -> None:
    """Update ``state`` (entry, member) in place. Its entries are by (layer, row, column)."""
    points = rows * columns
    members = state.shape[1]
    layers = len(state) // points
    mean = np.empty(len(state), np.float32)
    for entry in range(len(state)):
        total = np.float32(0)
        for member in range(members):
            total += state[entry, member]
        mean[entry] = total / members
        for member in range(members):
            state[entry, member] -= mean[entry]
    here = np.empty(members, np.float32)
    for place in range(len(observed)):
        if np.isnan(observed[place]):
            continue
        row, column = divmod(place % points, columns)
        variance = np.float32(1e-20)
        for member in range(members):
            here[member] = state[place, member]
            variance += here[member] ** 2 / (members - 1)
        innovation = observed[place] - mean[place]
        widening = np.float32(0)
        if innovation**2 > _SURPRISE * (variance + noise[place]):
            widening = np.sqrt(min((innovation**2 / 4 - noise[place]) / variance, _MOST_INFLATION)) - 1
            variance *= (1 + widening) ** 2
            for member in range(members):
                here[member] *= 1 + widening
        expected = variance + noise[place]
        narrowing = 1 / (1 + np.sqrt(noise[place] / expected))
        for near in range(len(taper)):
            point = (row + offsets[near, 0]) % rows * columns + (column + offsets[near, 1]) % columns
            stretch = np.float32(1 + widening * taper[near])
            for layer in range(layers):
                departures = state[layer * points + point]
                covariance = np.float32(0)
                for member in range(members):
                    covariance += departures[member] * here[member]
                gain = taper[near] * stretch * covariance / ((members - 1) * expected)
                mean[layer * points + point] += gain * innovation
                pull = np.float32(narrowing * gain)
                for member in range(members):
                    departures[member] = stretch * departures[member] - pull * here[member]
    for entry in range(len(state)):
        for member in range(members):
            state[entry, member] += mean[entry]


def assimilate(lattice: Lattice, ensemble: Array, observed: Array, noise: Array, width: float) -> Array:
    """Update one ensemble (member, level * size) with a field (size) that is NaN where it was not observed.

    ``noise`` (size) is the observations' error variance, and ``width`` is the taper's deviation in grid steps.
    """
    require_fitting(len(observed) == len(noise) == lattice.size and ensemble.shape[1] % lattice.size == 0)
    offsets, chords = lattice.nearest_first
    taper = np.exp(-chords[chords <= _TAPER_END * width**2] / np.float32(2 * width**2))
    state = np.array(ensemble.T, np.float32, order="C")
    columns = lattice.shape[-1]
    _update(
        state, observed.astype(np.float32), noise.astype(np.float32), offsets, taper, lattice.points // columns, columns
    )
    return state.T
