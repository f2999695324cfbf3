"""Ridge regression of the future on a design: directly at each lead, or one step at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.linalg import blocks, inverse_root, solve_ridge
from ...core.saved import saved
from ...core.series import as_complex, as_real, complete_rows, run_lengths, take_rows
from ...core.types import Array
from .designs import Design, History, KernelDesign, LinearDesign, annual_waves

_ROWS_AT_ONCE = 4096
# Share of the pairs that a lead may give up in order to share one factorisation with longer leads.
_FINAL_WASTE = 0.02
_FEWEST_PAIRS = 8
# No forecast lies further from the mean than this many training deviations plus its own start.
_RUNAWAY = 30.0


@dataclass
class Training:
    """A standardised training series, with what every regression on it needs."""

    series: Array
    season: Array | None
    season_step: float

    def __post_init__(self) -> None:
        self.complete = complete_rows(self.series)
        self.runs = run_lengths(self.complete)
        self._everything = History(self.series, np.arange(len(self.series)), self.season)

    def history(self, rows: Array) -> History:
        return self._everything.subset(rows)

    def rows(self, span: int) -> Array:
        """The rows whose last ``span`` steps are unbroken."""
        return np.flatnonzero(self.runs >= span)

    def known(self, rows: Array, leads: Array) -> Array:
        """Whether each row's future at each lead is in the record."""
        return np.append(self.complete, False)[np.minimum(rows[:, None] + leads, len(self.series))]

    def futures(self, rows: Array, leads: Array) -> Array:
        """Axes (row, lead, mode), with zero where unknown."""
        return np.nan_to_num(take_rows(self.series, rows[:, None] + leads), copy=False)


def lead_bands(known: Array, waste: float) -> Iterator[tuple[slice, Array]]:
    """Runs of leads, each with the rows known at all of them. Later runs may waste more."""
    counts, first = known.sum(axis=0), 0
    while first < known.shape[1]:
        stop, rows = first + 1, known[:, first]
        share = (1 - waste) * max(0.7, counts[first] / max(counts[0], 1)) ** 2
        while stop < len(counts) and (rows & known[:, stop]).sum() >= share * counts[first : stop + 1].max():
            stop, rows = stop + 1, rows & known[:, stop]
        yield slice(first, stop), rows
        first = stop


def product(left: Array, right: Array | None = None) -> Array:
    """The sum over rows of conj(left) right, or of conj(left) left, in double precision."""
    dtype = np.result_type(left, float)
    total = np.zeros((len(left), left.shape[2], (left if right is None else right).shape[2]), dtype)
    for rows in blocks(left.shape[1], _ROWS_AT_ONCE):
        block = left[:, rows].astype(dtype)
        adjoint = (block.conj() if dtype.kind == "c" else block).swapaxes(1, 2)
        total += adjoint @ (block if right is None else right[:, rows].astype(dtype))
    return total


def as_targets(futures: Array, features: Array) -> Array:
    """(row, lead, mode) to (batch, row, target), with the lead slowest within a row."""
    batched = futures.reshape(1, len(futures), -1) if len(features) == 1 else futures.transpose(2, 0, 1)
    return batched if np.iscomplexobj(features) else as_real(batched)


def as_forecast(targets: Array, leads: int, is_complex: bool) -> Array:
    """The inverse of ``as_targets``."""
    if is_complex and not np.iscomplexobj(targets):
        targets = as_complex(targets)
    return targets.reshape(targets.shape[1], leads, -1) if len(targets) == 1 else targets.transpose(1, 2, 0)


def iterate(design: Design, coefficients: Array, history: History, leads: Array, season_step: float) -> Array:
    """Apply a one-step linear regression to its own output."""
    assert isinstance(design, LinearDesign) and not design.split
    span, count, modes = design.span, len(history.rows), history.series.shape[1]
    # The regression's response to each entry of the window is its matrix, one for each annual wave.
    impulses = np.eye(span * modes, dtype=history.series.dtype).reshape(-1, modes)
    responses = design.features(History(impulses, np.arange(1, span * modes + 1) * span - 1, None))
    waves = np.split(coefficients, 1 + 2 * design.harmonics, axis=1)
    matrix = np.hstack([as_forecast(responses @ part, 1, False)[:, 0] for part in waves])

    window = history.series[history.rows[:, None] + np.arange(1 - span, 1)].reshape(count, -1)
    limit = _RUNAWAY + np.abs(window).max(axis=1, keepdims=True)
    forecast, lead = np.empty((count, len(leads), modes), window.dtype), 0
    for index, target in enumerate(leads):
        while lead < target:
            step = window @ matrix
            if design.harmonics and history.season is not None:
                phases = annual_waves(history.season + lead * season_step, design.harmonics)
                step = np.einsum("nw,nwm->nm", phases, step.reshape(count, -1, modes))
            size = np.abs(step)
            step *= (size > 1e-12) * (limit / np.maximum(size, limit))
            window, lead = np.hstack([window[:, modes:], step]), lead + 1
        forecast[:, index] = window[:, -modes:]
    return forecast


@saved("member")
class Regressor:
    """One regression in a blend. Its coefficients are cheap to rebuild, so they are not saved."""

    design: Design
    damping: float
    iterated: bool
    reach: int
    """Past this lead it forecasts the climatology."""

    @property
    def nonlinear(self) -> bool:
        return isinstance(self.design, KernelDesign)

    def fit(self, training: Training, reach: int) -> tuple[Array, Array | None]:
        """Coefficients (batch, feature, lead, target) for leads 1 to ``reach``, or for lead 1 if iterated.

        For a kernel, also each training step's leverage: the weight of its own future in its forecast.
        """
        leads = np.arange(1, 2 if self.iterated else reach + 1)
        rows = training.rows(self.design.span)
        features = self.design.features(training.history(rows))
        gram = product(features)
        penalty = self.damping * len(rows) * self.design.penalty(gram / len(rows))
        solutions = []
        for band, used in lead_bands(training.known(rows, leads), _FINAL_WASTE):
            cross: Array | float = 0.0
            for part in blocks(len(rows), _ROWS_AT_ONCE):
                futures = training.futures(rows[part], leads[band]) * used[part, None, None]
                cross = cross + product(features[:, part], as_targets(futures, features))
            solution = solve_ridge(gram - product(features[:, ~used]), penalty, np.asarray(cross))
            solutions.append((solution * (used.sum() >= _FEWEST_PAIRS)).astype(features.dtype))
        leverage = None
        if self.nonlinear:
            root = inverse_root(gram[0], penalty[0]).astype(np.float32)
            leverage = np.zeros(len(training.series), np.float32)
            for part in blocks(len(rows), _ROWS_AT_ONCE):
                leverage[rows[part]] = np.square(features[0, part] @ root).sum(axis=1)
        return np.concatenate(solutions, axis=-1).reshape(*gram.shape[:2], len(leads), -1), leverage

    def predict(self, coefficients: Array, history: History, leads: Array, season_step: float) -> Array:
        """Axes (row, lead, mode), for leads from 1 to the fitted reach."""
        if self.iterated:
            return iterate(self.design, coefficients[:, :, 0], history, leads, season_step)
        chosen = coefficients[:, :, leads - 1].reshape(*coefficients.shape[:2], -1)
        return as_forecast(self.design.features(history) @ chosen, len(leads), np.iscomplexobj(history.series))
