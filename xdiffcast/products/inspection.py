"""Opening a model: its modes' coefficients, its diffusion basis, and the eigenmodes of its linear dynamics.

With G the matrix that moves the modes one step, an eigenvalue exp(-1 / decay time + 2 pi i / period) belongs to a
principal oscillation pattern (Hasselmann 1988). The largest growth of the variance over h steps is the square of the
leading singular value of G^h, and its right singular vector is the optimal initial pattern (Penland and
Sardeshmukh 1995).
"""

from itertools import groupby
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial import KDTree

from ..core.arithmetic import TINY
from ..core.series import Track, complete_rows
from ..core.types import Array
from ..diffusion.basis import LandmarkBasis, delay_vectors, window_rows
from ..diffusion.forecast import DiffusionForecaster
from ..forecaster import Forecaster, Group, Problem, Rescaled
from ..modes.baselines.kalman import StateSpace
from ..modes.baselines.lim import fit_lim
from ..modes.local.forecaster import LocalBlend
from ..pipeline.predicting.observations import encode_record, read_for
from ..pipeline.predicting.outside import RawInputs, read_given
from ..pipeline.state import Mode, ModelState, column_slices
from ..reading.durations import target_on
from ..reading.record import Record
from ..reading.source import Block, Source
from ..runtime import parallel
from ..runtime.memory import require_room_for_result
from ..stats.splits import Folds
from ..transforms.preprocessor import Preprocessor
from .analogues import training_record

# The paper's basis is known only at the training points, and is interpolated between so many of the nearest.
_NEIGHBOURS = 8
# Two years of months, which covers ENSO's growth.
_LEADS = range(1, 25)


def _columns(block: Block, preprocessor: Preprocessor) -> list[Array]:
    return [preprocessor.project(preprocessor.anomalies(block))]


def _project(preprocessor: Preprocessor, field: xr.DataArray, steps: Array) -> Array:
    """Project a field's anomalies on the modes, as (step, column)."""
    transform = preprocessor.quantile_transform
    source = Source(field, preprocessor.grid, steps, transform=transform, learnt=preprocessor.screen)
    return np.concatenate(source.fold(_columns, preprocessor))


def _time(model: ModelState, record: Record) -> dict[str, xr.Variable]:
    return {model.layout.time: model.axis.labelled(model.layout.time, record.stamps, {})}


def project(model: ModelState, obs: Any) -> xr.Dataset:
    """Make the result of ``Model.project``."""
    record = read_for(model, obs)
    variables = {}
    for preprocessor in model.preprocessors:
        own = preprocessor.basis.from_columns(_project(preprocessor, record.fields[preprocessor.name], record.steps))
        own = own * (1 + preprocessor.basis.is_of_complex)  # a wave's coefficient is half of its amplitude
        values = np.full((len(own), len(model.modes)), np.nan, own.dtype)
        values[:, [mode.preprocessor is preprocessor for mode in model.modes]] = own
        attrs = {"long_name": f"coefficient of {preprocessor.name}"}
        variables[preprocessor.name] = xr.Variable((model.layout.time, "mode"), values, attrs)
    return xr.Dataset(variables, _time(model, record) | {"mode": [mode.number for mode in model.modes]})


def _unscaled(group: Group) -> tuple[Forecaster, Array]:
    """Give a group's forecaster as it was trained, and the size of the model's columns over that forecaster's."""
    forecaster = group.forecaster
    if isinstance(forecaster, Rescaled):
        return forecaster.inner, forecaster.scales
    return forecaster, np.ones(len(group.columns))


def _eigenfunctions(forecaster: DiffusionForecaster, columns: Array) -> Array:
    """Evaluate the basis (step, function) at consecutive steps; NaN where a delay vector lacks a value."""
    lags = forecaster.lags
    decay = forecaster.decay
    basis = forecaster.basis
    series = ((columns - forecaster.centre) / forecaster.scale).astype(forecaster.series.dtype)
    found = np.full((len(series), len(basis.eigenvalues)), np.nan, np.float32)
    rows = window_rows(series, lags)
    if not rows.size:
        return found
    points = delay_vectors(series, rows, lags, decay)
    if isinstance(basis, LandmarkBasis):
        found[rows] = basis.evaluate(points)[0]
        return found
    trained = KDTree(delay_vectors(forecaster.series, forecaster.rows, lags, decay))
    distances, nearest = trained.query(points, _NEIGHBOURS)
    weights = 1 / (distances**2 + TINY)
    weights /= weights.sum(axis=1, keepdims=True)
    found[rows] = sum(weights[:, [index]] * basis.functions[nearest[:, index]] for index in range(_NEIGHBOURS))
    return found


def diffusion_basis(model: ModelState, obs: Any) -> xr.Dataset:
    """Make the result of ``Model.basis``."""
    groups = [(group, *_unscaled(group)) for group in model.groups]
    fitted = [(group, one, scales) for group, one, scales in groups if isinstance(one, DiffusionForecaster)]
    if not fitted:
        raise ValueError(
            f"A model of method={model.recipe.method!r} has no single diffusion basis. "
            "Fit with method='landmark', or with the paper's method='exact'."
        )
    record = training_record(model, "obs") if obs is None else read_for(model, obs)
    size = max(len(one.basis.eigenvalues) for _, one, _ in fitted)
    require_room_for_result(4 * len(fitted) * size * (size + len(record.steps)), "Fit with fewer modes= or n_basis=.")
    observed = encode_record(model, record, np.arange(len(record.steps)), read_given(model, None, RawInputs()))
    track = observed.track(slice(None))
    track = parallel.read(track) if observed.lazy else track
    eigenvalues = np.full((len(fitted), size), np.nan)
    functions = np.full((len(fitted), len(record.steps), size), np.nan, np.float32)
    operators = np.full((len(fitted), size, size), np.nan, np.float32)
    for index, (group, one, scales) in enumerate(fitted):
        own = slice(len(one.basis.eigenvalues))
        eigenvalues[index, own] = one.basis.eigenvalues
        operators[index, own, own] = one.shift
        on_track = _eigenfunctions(one, track.values[:, group.columns] / scales)
        functions[index, :, own] = on_track[record.steps - track.start]
    numbers = {int(mode.columns[0]): mode.number for mode in model.modes}
    of_what = "kernel" if isinstance(fitted[0][1].basis, LandmarkBasis) else "generator"
    variables = {
        "eigenvalue": (("mode", "basis"), eigenvalues, {"long_name": f"eigenvalue of the {of_what}"}),
        "eigenfunction": (("mode", model.layout.time, "basis"), functions, {"long_name": "eigenfunction"}),
        "operator": (("mode", "basis", "basis_from"), operators, {"long_name": "shift operator"}),
    }
    labels = {"mode": [numbers[int(group.columns[0])] for group, _, _ in fitted], "basis": np.arange(size)}
    return xr.Dataset(variables, labels | {"basis_from": np.arange(size)} | _time(model, record))


def _matrix(forecaster: StateSpace, scales: Array | float = 1.0) -> Array:
    """Give the matrix that steps the columns themselves, which the forecaster holds standardised."""
    sizes = forecaster.scale * scales
    return sizes[:, None] * forecaster.transition / sizes


def _training_columns(model: ModelState) -> Array:
    """Give the training record's modes (row, column), with an empty row at each gap and between members."""
    parts = []
    for preprocessor in model.preprocessors:
        kept = model.normals.get(preprocessor.name)
        if kept is None:
            raise ValueError(
                "This model does not hold its training record, from which its linear dynamics are found. "
                "Fit baseline.lim() to that record, and ask that model."
            )
        field = xr.DataArray(preprocessor.grid.restore(kept.values), name=preprocessor.name)
        parts.append(_project(preprocessor, field, kept.steps))
    steps = model.normals[model.preprocessors[0].name].steps
    return np.insert(np.hstack(parts), np.flatnonzero(np.diff(steps) != 1) + 1, np.nan, axis=0)


def _linear_parts(model: ModelState, importance: Array) -> list[tuple[Array, Array]]:
    """Find the sets of columns that move apart from the rest, each with its matrix.

    A linear model gives its own. For any other, a linear inverse model is fitted to the modes of each wavenumber.
    """
    groups = [(group.columns, *_unscaled(group)) for group in model.groups]
    own = [
        (columns, _matrix(one, scales))
        for columns, one, scales in groups
        if isinstance(one, StateSpace) and len(one.transition) == len(columns)
    ]
    if len(own) == len(groups):
        return own

    def wave(mode: Mode) -> tuple[Any, int]:
        return mode.wavenumber, len(mode.columns)

    values = _training_columns(model)
    parts = []
    noise = np.concatenate(
        [(preprocessor.noise or 0.0) * preprocessor.basis.column_noise for preprocessor in model.preprocessors]
    )
    for (_, width), family in groupby(sorted(model.modes, key=wave), wave):
        columns = np.concatenate([mode.columns for mode in family])
        track = Track(values[:, columns], 0, None)
        widths = np.full(len(columns) // width, width)
        folds = Folds.cut(complete_rows(track.values))
        fitted = fit_lim(Problem(track, noise[columns], widths, importance[columns], folds))
        assert isinstance(fitted.forecaster, StateSpace)
        parts.append((columns, _matrix(fitted.forecaster)))
    return parts


def _fields(model: ModelState, columns: Array, dim: str, ending: str, long_name: str) -> dict[str, xr.Variable]:
    """Turn columns (``dim``, column), which may be complex, into each variable's fields."""
    found = {}
    for preprocessor, own in zip(model.preprocessors, column_slices(model.preprocessors)):
        fields = preprocessor.basis.field(columns[:, own].real)
        if np.iscomplexobj(columns):
            fields = fields + 1j * preprocessor.basis.field(columns[:, own].imag)
        fields = preprocessor.grid.restore(np.where(preprocessor.climate.masked, np.nan, fields))
        found[preprocessor.name + ending] = xr.Variable(
            [dim, *preprocessor.grid.dims], fields, {"long_name": f"{long_name} of {preprocessor.name}"}
        )
    return found


def _with_largest_positive(vector: Array) -> Array:
    """Fix an eigenvector's arbitrary phase, by making its largest entry positive."""
    largest = vector[np.abs(vector).argmax()]
    return vector * abs(largest) / largest


def _channels(preprocessor: Preprocessor) -> list[str]:
    count = len(preprocessor.basis.live)
    return [preprocessor.name] if count == 1 else [f"{preprocessor.name}{number}" for number in range(count)]


def _equation(model: ModelState) -> dict[str, xr.Variable]:
    """List the sparse terms of a learnt equation, if the model has one."""
    forecaster, scales = _unscaled(model.groups[0])
    if not isinstance(forecaster, LocalBlend) or (equation := forecaster.local.dynamics.stepper.equation) is None:
        return {}
    lattice = equation.terms.lattice
    local = forecaster.local
    # The columns of an anomaly of 1 in each channel show the channel's scale.
    preprocessors = model.preprocessors
    ones = [
        preprocessor.basis.to_columns(preprocessor.basis.project(np.ones((1, preprocessor.grid.cells))))[0]
        for preprocessor in preprocessors
    ]
    deviations = 1 / local.fields_of(np.concatenate(ones) / scales)[:: lattice.points]
    channels = [name for preprocessor in preprocessors for name in _channels(preprocessor)]
    of_what, names, values = zip(*equation.readable(channels, deviations))
    return {
        "term": xr.Variable("term", np.array(names)),
        "rate_of": xr.Variable("term", np.array(of_what), {"long_name": "the variable whose rate has the term"}),
        "coefficient": xr.Variable("term", np.array(values), {"long_name": "coefficient, per step and in grid steps"}),
    }


def dynamics(model: ModelState, leads: Any) -> xr.Dataset:
    """Make the result of ``Model.dynamics``."""
    if not model.columns:
        raise ValueError("This model has no modes, since its record is constant. Fit one that varies.")
    steps = target_on(model.axis, _LEADS if leads is None else leads).leads
    cells = sum(preprocessor.grid.cells for preprocessor in model.preprocessors)
    require_room_for_result(16 * (model.columns + len(steps)) * (cells + model.columns), "Fit with fewer modes=.")
    importance = np.concatenate([preprocessor.column_importance for preprocessor in model.preprocessors])
    roots = []
    vectors = []
    growth = np.full(len(steps), -1.0)
    optimal = np.zeros((len(steps), model.columns))
    for columns, matrix in _linear_parts(model, importance):
        # In these units a vector's squared length is its share of the variance.
        root = np.sqrt(importance[columns])
        weighted = root[:, None] * matrix / root
        for value, vector in zip(*(part.T for part in scipy.linalg.eig(weighted))):
            if value.imag >= 0:
                roots.append(value)
                vectors.append(np.zeros(model.columns, complex))
                vectors[-1][columns] = _with_largest_positive(vector) / root
        for index, lead in enumerate(steps.tolist()):
            _, sizes, right = np.linalg.svd(np.linalg.matrix_power(weighted, lead))
            if sizes[0] ** 2 > growth[index]:
                growth[index] = sizes[0] ** 2
                optimal[index] = 0
                optimal[index, columns] = _with_largest_positive(right[0]) / root
    order = np.argsort(-np.abs(roots), kind="stable")
    with np.errstate(divide="ignore"):
        period = 2 * np.pi / np.abs(np.angle(roots))[order]
        decay_time = 1 / np.abs(np.log(np.abs(roots)))[order]
    in_steps = f"in steps of {model.axis.describe()}"
    variables = {
        "period": xr.Variable("eigenmode", period, {"long_name": f"period, {in_steps}"}),
        "decay_time": xr.Variable("eigenmode", decay_time, {"long_name": f"e-folding time, {in_steps}"}),
        "growth": xr.Variable("lead", growth, {"long_name": "largest growth of the variance"}),
    } | _equation(model)
    clash = [
        preprocessor.name for preprocessor in model.preprocessors if preprocessor.name in (*variables, "eigenmode")
    ]
    if clash:
        raise ValueError(f"The name {clash[0]!r} is needed for the result. Rename the variable, and fit again.")
    variables |= _fields(model, np.array(vectors)[order], "eigenmode", "", "oscillation pattern")
    variables |= _fields(model, optimal, "lead", "_optimal", "optimal initial pattern")
    labels = {"eigenmode": np.arange(len(order)), "lead": model.axis.lead_coordinate(steps)}
    labels |= {name: variables.pop(name) for name in ("term", "rate_of") if name in variables}
    return xr.Dataset(variables, model.layout.fresh_coords() | labels)
