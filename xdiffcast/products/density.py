"""One mode's forecast probability density, on a grid of its values."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ..core.forecaster import Group, Mixture
from ..core.series import Track
from ..core.types import Array
from ..encoding.fourier import find_wave
from ..pipeline.labels import time_coordinates
from ..pipeline.observations import EncodedObservations
from ..pipeline.prediction import Request, init_blocks
from ..pipeline.state import Mode, ModelState
from ..runtime import arrays, memory, parallel

_INITS_PER_TASK = 256
# The grid spans this many times the training range.
_MARGIN = 1.75


def find_mode(model: ModelState, mode: Any) -> Mode:
    """By its number in the summary, by its wavenumber, or as the leading mode of a variable."""
    if isinstance(mode, str):
        found = [m for m in model.modes if m.variable.name == mode]
    elif isinstance(mode, Integral):
        found = [m for m in model.modes if m.number == mode]
    elif np.ndim(mode) == 1:
        transforms = {variable: variable.transform for variable in model.variables if variable.transform.shape}
        waves = {variable: find_wave(transform.shape, tuple(mode)) for variable, transform in transforms.items()}
        found = [m for m in model.modes if waves.get(m.variable) == m.variable.transform.wave[m.position]]
    else:
        found = []
    if not found:
        numbers = [m.number for m in model.modes]
        raise ValueError(f"mode={mode!r} is not in this model, whose modes are {numbers}. See model.summary().")
    return max(found, key=lambda m: m.share)


def _on_cells(mixture: Mixture, edges: list[Array]) -> Array:
    """The mean density in each cell; the tails are folded into the last cells that count."""
    masses = []
    for centres, width, cuts in zip(mixture.centres.T, mixture.width, edges):
        below = ndtr((cuts[1:-1] - centres[:, None]) / max(width, 1e-6 * (cuts[1] - cuts[0])))
        masses.append(np.diff(below, prepend=0, append=1) / (cuts[1] - cuts[0]))
        # The end cells stay empty, so that the trapezoidal rule and the plain sum both give 1.
        masses[-1][:, [1, -2]] += masses[-1][:, [0, -1]]
        masses[-1][:, [0, -1]] = 0
    weighted = masses[0].T * mixture.weights
    return np.maximum(weighted.sum(axis=1) if len(masses) == 1 else weighted @ masses[1], 0)


def _densities(group: Group, track: Track, steps: Array, request: Request, columns: Array, edges: list[Array]) -> Array:
    forecaster = request.tailor(group)
    states = forecaster.states(track.columns(group.columns), steps - track.start)
    return np.array([[_on_cells(m, edges) for m in forecaster.mixtures(s, request.leads, columns)] for s in states])


def density(observed: EncodedObservations, request: Request, mode: Mode, points: int | None) -> xr.DataArray:
    model = observed.model
    group = next(group for group in model.groups if mode.columns[0] in group.columns)
    request.tailor(group)
    columns = np.flatnonzero(np.isin(group.columns, mode.columns))
    points = points or (401 if len(columns) == 1 else 81)
    low, high = model.centre[mode.columns] + np.outer([-_MARGIN, _MARGIN], model.radius[mode.columns])
    edges = [np.linspace(a, b, points + 1) for a, b in zip(low, high)]
    shape = (len(observed.steps), len(request.leads), *[points] * len(columns))
    if not observed.lazy:
        memory.require_room_for_result(8 * int(np.prod(shape)))

    shared, spans = parallel.share(group), list(init_blocks(observed, _INITS_PER_TASK))
    tasks = [
        parallel.task(
            parallel.labelled(group.label, _densities),
            shared,
            observed.track(s),
            observed.steps[s],
            request,
            columns,
            edges,
        )
        for s in spans
    ]
    if observed.lazy:
        chunks = [[span.stop - span.start for span in spans], *[[size] for size in shape[1:]]]
        values = arrays.lazy_array([[item] for item in tasks], chunks, float)
    else:
        values = np.concatenate(parallel.compute(tasks))

    name, dims = mode.variable.name, ["value"] if len(columns) == 1 else ["real", "imag"]
    units = {key: value for key, value in model.layout.attrs[name].items() if key == "units"}
    coords = time_coordinates(model, observed.stamps, request.leads) | {"mode": xr.Variable((), mode.number)}
    for dim, cuts, offset in zip(dims, edges, model.offsets[mode.columns]):
        coords[dim] = xr.Variable(
            dim,
            offset + (cuts[1:] + cuts[:-1]) / 2,
            units | {"long_name": f"{mode}" if dim == "value" else f"{dim} part of {mode}"},
        )
    return xr.DataArray(values, coords, ["init", "lead", *dims], "density", {"long_name": "probability density"})
