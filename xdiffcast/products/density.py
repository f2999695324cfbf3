"""One mode's forecast probability density, on a grid of its values."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ..core.arithmetic import ratio
from ..core.series import Track
from ..core.types import Array
from ..experts.history import History
from ..forecaster import Group, Mixture, ModeForecast
from ..pipeline.predicting.expectation import expect
from ..pipeline.predicting.forecasting import init_blocks
from ..pipeline.predicting.labels import time_coordinates
from ..pipeline.predicting.observations import EncodedObservations
from ..pipeline.predicting.request import Request
from ..pipeline.state import Mode, ModelState, VariableModel, column_slices
from ..runtime import arrays, memory, parallel
from ..transforms.fourier import find_wave

# Limits on a task's memory.
_INITS_PER_TASK = 256
_FIELD_VALUES = 2**21
# The grid spans this many times the training range.
_MARGIN = 1.75


@dataclass
class _Place:
    """A mode's columns, and the edges of its density's cells along each."""

    in_group: Array
    in_variable: Array
    edges: list[Array]


def find_mode(model: ModelState, mode: Any) -> Mode:
    """Find a mode by its number in the summary, by its wavenumber, or as the leading mode of a variable."""
    if isinstance(mode, str):
        found = [m for m in model.modes if m.preprocessor.name == mode]
    elif isinstance(mode, Integral):
        found = [m for m in model.modes if m.number == mode]
    elif np.ndim(mode) == 1:
        transforms = {variable: variable.basis for variable in model.preprocessors if variable.basis.shape}
        waves = {variable: find_wave(basis.shape, tuple(mode)) for variable, basis in transforms.items()}
        found = [m for m in model.modes if waves.get(m.preprocessor) == m.preprocessor.basis.wave[m.position]]
    else:
        found = []
    if not found:
        numbers = [m.number for m in model.modes]
        raise ValueError(f"mode={mode!r} is not in this model, whose modes are {numbers}. See model.summary().")
    return max(found, key=lambda m: m.share)


def _on_cells(mixture: Mixture, edges: list[Array]) -> Array:
    """Give a mixture's mean density in each cell. The tails are folded into the last cells that count."""
    masses = []
    for centres, width, cuts in zip(mixture.centres.T, mixture.width, edges):
        below = ndtr((cuts[1:-1] - centres[:, None]) / max(width, 1e-6 * (cuts[1] - cuts[0])))
        masses.append(np.diff(below, prepend=0, append=1) / (cuts[1] - cuts[0]))
        # The end cells stay empty, so that the trapezoidal rule and the plain sum both give 1.
        masses[-1][:, [1, -2]] += masses[-1][:, [0, -1]]
        masses[-1][:, [0, -1]] = 0
    weighted = masses[0].T * mixture.weights
    return np.maximum(weighted.sum(axis=1) if len(masses) == 1 else weighted @ masses[1], 0)


def _calibrated(
    variable: VariableModel, columns: Array, of_mode: ModeForecast, memory: History | None, steps: Array, leads: Array
) -> tuple[Array, Array]:
    """Give a mode's mean and its variance's factor (init, lead, column), as part of the calibrated field."""
    preprocessor = variable.preprocessor
    modes = of_mode.map(lambda part: np.zeros((*part.shape[:2], variable.preprocessor.columns)))
    modes.mean[..., columns] = of_mode.mean
    modes.variance[..., columns] = of_mode.variance
    modes.pattern = None
    field, spread = expect(variable, modes, memory, None, steps, leads, "float64")
    mean = preprocessor.project(field.reshape(-1, preprocessor.grid.cells))[:, columns].reshape(of_mode.mean.shape)
    weights = preprocessor.field_variance(modes.variance, "float64") * preprocessor.grid.cell_weights
    scale = (weights * spread.factor).sum(axis=2) * variable.calibration.mode_scale.at(leads)
    return mean, ratio(scale, weights.sum(axis=2))[..., None]


def _densities(
    group: Group,
    variable: VariableModel,
    track: Track,
    memory: History | None,
    steps: Array,
    request: Request,
    place: _Place,
) -> Array:
    """Give the densities (init, lead, *cells) of some inits, moved and scaled to the calibrated moments."""
    forecaster = request.tailor(group)
    columns = place.in_group
    states = forecaster.states(track.columns(group.columns), steps - track.start)
    of_mode = forecaster.predict(states, request.target.leads).map(lambda part: part[..., columns])
    means, scales = _calibrated(variable, place.in_variable, of_mode, memory, steps, request.target.leads)
    densities = []
    for state, *moves in zip(states, of_mode.mean, means, np.sqrt(scales)):
        moved = zip(forecaster.mixtures(state, request.target.leads, columns), *moves)
        by_lead = []
        for mixture, old_mean, new_mean, factor in moved:
            centres = new_mean + factor * (mixture.centres - old_mean)
            by_lead.append(_on_cells(Mixture(centres, mixture.weights, factor * mixture.width), place.edges))
        densities.append(by_lead)
    return np.array(densities)


def density(observed: EncodedObservations, request: Request, mode: Mode, points: int | None) -> xr.DataArray:
    """Make the result of ``Model.density``, on so many ``points`` along each of the mode's columns."""
    model = observed.model
    group = next(group for group in model.groups if mode.columns[0] in group.columns)
    request.tailor(group)
    columns = np.flatnonzero(np.isin(group.columns, mode.columns))
    points = points or (401 if len(columns) == 1 else 81)
    low, high = model.centre[mode.columns] + np.outer([-_MARGIN, _MARGIN], model.radius[mode.columns])
    number = model.preprocessors.index(mode.preprocessor)
    variable = model.variables[number]
    own_columns = mode.columns - column_slices(model.preprocessors)[number].start
    if variable.tracker is not None and (drift := variable.tracker.drift) is not None:
        levels = mode.preprocessor.project(drift.rule.level(drift.states, drift.steps))[:, own_columns]
        low = low + _MARGIN * levels.min(axis=0).clip(max=0)
        high = high + _MARGIN * levels.max(axis=0).clip(min=0)
    edges = [np.linspace(a, b, points + 1) for a, b in zip(low, high)]
    shape = (len(observed.steps), len(request.target.leads), *[points] * len(columns))
    if not observed.lazy:
        memory.require_room_for_result(8 * int(np.prod(shape)))

    size = int(np.clip(_FIELD_VALUES // (len(request.target.leads) * mode.preprocessor.grid.cells), 1, _INITS_PER_TASK))
    shared = parallel.share(group)
    spans = list(init_blocks(observed, size))
    shared_variable = parallel.share(variable)
    place = _Place(columns, own_columns, edges)
    tasks = [
        parallel.task(
            parallel.labelled(group.label, _densities),
            shared,
            shared_variable,
            observed.track(s),
            observed.history_at(number, observed.steps[s]),
            observed.steps[s],
            request,
            place,
        )
        for s in spans
    ]
    if observed.lazy:
        chunks = [[span.stop - span.start for span in spans], *[[size] for size in shape[1:]]]
        values = arrays.from_tasks(tasks, chunks, float)
    else:
        values = np.concatenate(parallel.compute(tasks))

    name = mode.preprocessor.name
    dims = ["value"] if len(columns) == 1 else ["real", "imag"]
    units = {key: value for key, value in model.layout.attrs[name].items() if key == "units"}
    coords = time_coordinates(model, observed.times, request.target) | {"mode": xr.Variable((), mode.number)}
    for dim, cuts, offset in zip(dims, edges, model.offsets[mode.columns]):
        coords[dim] = xr.Variable(
            dim,
            offset + (cuts[1:] + cuts[:-1]) / 2,
            units | {"long_name": f"{mode}" if dim == "value" else f"{dim} part of {mode}"},
        )
    return xr.DataArray(values, coords, ["init", "lead", *dims], "density", {"long_name": "probability density"})
