"""Ridge regression of the future on a design, directly at each lead or one step at a time; and the blend's mean.

That mean is a weighted sum of such regressions, lead by lead and mode by mode.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...core.arithmetic import blocks
from ...core.saved import derived, saved
from ...core.seasons import annual_waves
from ...core.series import as_complex, as_real, interpolate_leads
from ...core.types import Array
from ...stats.linalg import inverse_root
from ...stats.ridge import product, solve_ridge
from ...stats.splits import LONGEST_LEAD
from .designs import Design, KernelDesign, LinearDesign, Lookback, Training

# So that the targets of all leads stay small.
_ROWS_AT_ONCE = 4096
# Share of the pairs that a lead may give up in order to share one factorisation with longer leads.
_FINAL_WASTE = 0.02
# With fewer, a regression forecasts the climatology.
FEWEST_PAIRS = 8
# A step that is its own only neighbour would otherwise have no forecast left once it is left out.
_MOST_LEVERAGE = 0.95
# No forecast lies further from the mean than this many training deviations plus its own start.
_RUNAWAY = 30.0


def lead_bands(known: Array, waste: float, furthest: Array | None = None) -> Iterator[tuple[slice, Array]]:
    """Yield runs of leads that can share one factorisation, each with the rows that are known at all of them.

    ``known`` is (row, lead). A run may ``waste`` that share of its rows, and later runs more. ``furthest`` is where a
    run that begins at each lead must stop.
    """
    counts = known.sum(axis=0)
    first = 0
    while first < known.shape[1]:
        stop = first + 1
        rows = known[:, first]
        share = (1 - waste) * max(0.7, counts[first] / max(counts[0], 1)) ** 2
        limit = len(counts) if furthest is None else furthest[first]
        while stop < limit and (rows & known[:, stop]).sum() >= share * counts[first : stop + 1].max():
            rows = rows & known[:, stop]
            stop += 1
        yield slice(first, stop), rows
        first = stop


def as_targets(futures: Array, features: Array) -> Array:
    """Reshape futures (row, lead, mode) to (batch, row, target), with the lead slowest within a row."""
    batched = (
        futures.reshape(1, len(futures), -1) if len(features) == 1 else np.ascontiguousarray(futures.transpose(2, 0, 1))
    )
    return batched if np.iscomplexobj(features) else as_real(batched)


def as_forecast(targets: Array, leads: int, is_complex: bool) -> Array:
    """Undo ``as_targets``, after any leading axes."""
    if is_complex and not np.iscomplexobj(targets):
        targets = as_complex(targets)
    if targets.shape[-3] == 1:
        return targets.reshape(*targets.shape[:-3], targets.shape[-2], leads, -1)
    return np.moveaxis(targets, -3, -1)


def iterate(design: Design, coefficients: Array, history: Lookback, leads: Array, season_step: float) -> Array:
    """Apply one-step linear regressions (..., batch, feature, target) to their own output, each by itself.

    The history's rows are (..., row), and broadcast with them.
    """
    assert isinstance(design, LinearDesign) and not design.split
    span = design.span
    modes = history.series.shape[1]
    # The regression's response to each entry of the window is its matrix, one for each annual wave.
    impulses = np.eye(span * modes, dtype=history.series.dtype).reshape(-1, modes)
    responses = design.features(Lookback(impulses, np.arange(1, span * modes + 1) * span - 1, None))
    waves = np.split(coefficients, 1 + 2 * design.harmonics, axis=-2)
    matrix = np.concatenate([as_forecast(responses @ part, 1, False)[..., 0, :] for part in waves], axis=-1)

    window = history.series[history.rows[..., None] + np.arange(1 - span, 1)].reshape(*history.rows.shape, -1)
    limit = _RUNAWAY + np.abs(window).max(axis=-1, keepdims=True)
    shape = (*matrix.shape[:-2], history.rows.shape[-1])
    window = np.broadcast_to(window, (*shape, span * modes))
    forecast = np.empty((*shape, len(leads), modes), window.dtype)
    lead = 0
    phases = None
    if design.harmonics and history.season is not None:
        seasons = np.add.outer((np.arange(leads[-1]) * season_step).astype(history.season.dtype), history.season)
        phases = annual_waves(seasons.ravel(), design.harmonics).reshape(*seasons.shape, -1)
    for index, target in enumerate(leads):
        while lead < target:
            step = window @ matrix
            if phases is not None:
                step = np.einsum("...w,...wm->...m", phases[lead], step.reshape(*shape, -1, modes))
            size = np.abs(step)
            step *= size > 1e-12  # subnormal numbers are slow
            if size.max() > _RUNAWAY:
                step *= limit / np.maximum(size, limit)
            window = np.concatenate([window[..., modes:], step], axis=-1)
            lead = lead + 1
        forecast[..., index, :] = window[..., -modes:]
    return forecast


@dataclass
class Candidate:
    """A regression that validation has tried."""

    design: Design
    penalty: float
    iterated: bool
    max_lead: int
    """Past this lead it forecasts the climatology."""

    @property
    def nonlinear(self) -> bool:
        return isinstance(self.design, KernelDesign)

    @property
    def seasonal(self) -> bool:
        if isinstance(self.design, KernelDesign):
            return bool(self.design.embedding.season_weight)
        return bool(self.design.harmonics)


@saved("regressor")
class Regressor:
    """One fitted regression in a blend."""

    design: Design
    iterated: bool
    leads: Annotated[Array, "int: knot"]
    """Those of the coefficients, which are interpolated between them. Just 1 if it is iterated."""
    coefficients: Annotated[Array, "batch feature knot target"]
    weights: Annotated[Array, "_ mode"]
    """In the blend, from lead 1 to the last at which it counts."""
    leverage: Annotated[Array, "step"] | None = None
    """For a kernel: the weight of each training step's own future in its forecast."""

    def fits(self, width: int) -> bool:
        """Tell whether the coefficients suit the design, for modes of ``width`` columns."""
        batch, features, _, targets = self.coefficients.shape
        modes = self.weights.shape[1]
        parts = 1 if np.iscomplexobj(self.coefficients) else width
        named = bool(((self.design.modes >= 0) & (self.design.modes < modes)).all())
        if isinstance(self.design, KernelDesign):
            named &= self.design.kernel.landmarks.shape[1] == self.design.embedding.size(width)
        return named and features == self.design.feature_count(width) and batch * targets == modes * parts

    def predict(self, history: Lookback, leads: Array, season_step: float) -> Array:
        """Forecast (row, lead, mode), before weighting."""
        if self.iterated:
            return iterate(self.design, self.coefficients[:, :, 0], history, leads, season_step)
        chosen = np.moveaxis(interpolate_leads(self.leads, np.moveaxis(self.coefficients, 2, 0), leads), 0, 2)
        targets = self.design.features(history) @ chosen.reshape(*chosen.shape[:2], -1)
        return as_forecast(targets, len(leads), np.iscomplexobj(history.series))


def fit_regressors(chosen: Sequence[tuple[Candidate, Array]], training: Training, knots: Array) -> list[Regressor]:
    """Fit candidates that differ only in penalty, each with its weights (lead from 1, mode), on the whole record."""
    design = chosen[0][0].design
    iterated = chosen[0][0].iterated
    max_lead = max(len(weights) for _, weights in chosen)
    leads = knots[: 1 if iterated else np.searchsorted(knots, max_lead) + 1]
    rows = training.rows(design.span)
    features = design.features(training.history(rows))
    gram = product(features)
    penalties = [candidate.penalty * len(rows) * design.penalty(gram / len(rows)) for candidate, _ in chosen]
    bands = []
    for band, used in lead_bands(training.known(rows, leads), _FINAL_WASTE):
        cross: Array | float = 0.0
        for part in blocks(len(rows), _ROWS_AT_ONCE):
            futures = training.futures(np.where(used[part], rows[part], len(training.series)), leads[band])
            cross = cross + product(features[:, part], as_targets(futures, features))
        band_gram = gram - product(features[:, ~used])
        bands.append([solve_ridge(band_gram, p, np.asarray(cross)) * (used.sum() >= FEWEST_PAIRS) for p in penalties])
    solutions = [np.concatenate(parts, -1).reshape(*gram.shape[:2], len(leads), -1) for parts in zip(*bands)]

    if isinstance(design, LinearDesign) and not iterated:
        # A weighted sum of regressions on the same features is one regression.
        total = sum(s * _by_target(weights, leads, s) for s, (_, weights) in zip(solutions, chosen))
        ones = np.ones((max_lead, training.series.shape[1]), np.float32)
        return [Regressor(design, False, leads, np.asarray(total, features.dtype), ones)]
    regressors = []
    for (_, weights), solution, penalty in zip(chosen, solutions, penalties):
        regressors.append(Regressor(design, iterated, leads, solution.astype(features.dtype), weights))
        if not iterated:
            root = inverse_root(gram[0], penalty[0]).astype(np.float32)
            leverage = np.zeros(len(training.series), "f4")
            for part in blocks(len(rows), _ROWS_AT_ONCE):
                leverage[rows[part]] = np.square(features[0, part] @ root).sum(axis=1)
            regressors[-1].leverage = np.minimum(leverage, _MOST_LEVERAGE)
    return regressors


def _by_target(weights: Array, leads: Array, coefficients: Array) -> Array:
    """Lay out the weights (lead from 1, mode) at ``leads``, so that they multiply the coefficients."""
    chosen = np.pad(weights, ((0, 1), (0, 0)))[np.minimum(leads - 1, len(weights))]
    if len(coefficients) > 1:
        return chosen.T[:, None, :, None]
    return chosen.repeat(coefficients.shape[-1] // weights.shape[1], axis=1)


@saved("blend")
class Blend:
    """The weighted regressions, with the series that they were fitted to."""

    series: Annotated[Array, "step column"]
    """The standardised training series."""
    width: int
    """Columns to a mode."""
    season: Annotated[Array, "step"] | None
    season_step: float
    regressors: list[Regressor]
    """What their weights leave of 1 goes to the climatology."""
    leads: Annotated[Array, "int: _"]
    """The leads that were validated. Past the last of them the forecast is the climatology."""

    def dims(self) -> dict[str, int]:
        return {"mode": self.series.shape[1] // self.width}

    def consistent(self) -> bool:
        fitting = all(regressor.fits(self.width) for regressor in self.regressors)
        return self.width in (1, 2) and fitting and 0 < self.max_lead <= LONGEST_LEAD and self.span <= len(self.series)

    @property
    def max_lead(self) -> int:
        return int(self.leads[-1])

    @property
    def span(self) -> int:
        return max((regressor.design.span for regressor in self.regressors), default=1)

    def as_modes(self, columns: Array) -> Array:
        return as_complex(columns) if self.width == 2 else columns

    @derived
    def training(self) -> Training:
        return Training(self.as_modes(self.series), self.season, self.season_step)

    def predict(self, history: Lookback, leads: Array, leave_out: bool = False) -> Array:
        """Forecast the standardised columns (row, lead, column) at ascending leads. Lead 0 is left at zero.

        With ``leave_out``, the rows are training steps, and the kernels, which can follow single points,
        forecast each as if they had not seen it.
        """
        total = np.zeros((len(history.rows), len(leads), history.series.shape[1]), history.series.dtype)
        for regressor in self.regressors:
            active = np.flatnonzero((leads >= 1) & (leads <= len(regressor.weights)))
            if active.size:
                span = slice(active[0], active[-1] + 1)
                steps = leads[active]
                for rows in blocks(len(total), 4096):
                    forecast = regressor.predict(history.subset(rows), steps, self.season_step)
                    if leave_out and regressor.leverage is not None:
                        at = history.rows[rows]
                        leverage = regressor.leverage[at, None, None] * self.training.known(at, steps)[..., None]
                        forecast = (forecast - leverage * self.training.futures(at, steps)) / (1 - leverage)
                    total[rows, span] += regressor.weights[steps - 1] * forecast
        return as_real(total)

    def analysis(self, history: Lookback, gain: Array) -> Array:
        """Join the newest observation with the forecast from a step earlier, by a Kalman gain (column,)."""
        observed = as_real(history.series[history.rows])
        if (gain == 1).all():
            return observed
        season = None if history.season is None else history.season - self.season_step
        prior = self.predict(Lookback(history.series, history.rows - 1, season), np.array([1]))[:, 0]
        return prior + gain * (observed - prior)
