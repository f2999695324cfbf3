"""The blend as a forecaster: its mean, with errors calibrated on the validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...core.forecaster import Forecaster, Generators
from ...core.saved import derived, saved
from ...core.series import Track, as_real, interpolate_leads, run_lengths
from ...core.types import Array
from .analogue_mean import AnalogueMean
from .analogues import Analogues
from .designs import History
from .error_quantiles import ErrorQuantiles, quantiles, standardised
from .mean import Blend
from .past import PastForecasts, describe_situations, forecast_the_past
from .windows import fill_holes, window_precisions, windows_at

_LONGEST_COAST = 256
_CLOSEST = 16
# If the stated noise explains nearly all of the error, this share is still counted as real.
_LEAST_ERROR_SHARE = 0.02


@dataclass
class Starts:
    """Unpacked states that share the number of steps since their last observation."""

    index: Array
    history: History
    leads: Array
    ages: Array
    """(init, column): steps from the column's last observation to the group's."""
    depth: Array
    """How many unbroken steps of history were observed."""


@saved("blend_forecaster")
class BlendForecaster(Forecaster):
    """A state is the window that ends at the last observation, and a note of what was missing from it."""

    blend: Blend
    centre: Array
    scale: Array
    noise: Array
    """Standardised observation error variance by column."""
    shares: Array
    """Of the group's variance, by column."""
    horizon: int
    validated: Array
    """Out-of-fold mean square error, (validated lead, column)."""
    report: dict[str, Any]
    nudge: AnalogueMean | None = None
    analogues: Analogues | None = None

    resamples_history = True

    @property
    def inits_at_once(self) -> int:
        return 2**21 // (self._span * len(self.centre))

    @property
    def _span(self) -> int:
        return self.blend.span + 1  # the analysis also needs the forecast from one step earlier

    @property
    def memory(self) -> int:
        return self._span + min(self.blend.reach, _LONGEST_COAST)

    def describe(self) -> dict[str, Any]:
        return self.report

    @derived
    def _precisions(self) -> Array:
        return window_precisions(self.blend.training.series, self._span)

    def states(self, track: Track, inits: Array) -> Array:
        first = max(0, inits[0] - self.memory)
        track, inits = track.rows(first, inits[-1] + 1), inits - first
        series = self.blend.as_modes(((track.values - self.centre) / self.scale).astype(np.float32))
        elapsed = run_lengths(np.asarray(np.isnan(series).all(axis=1)))[inits]
        lost = (elapsed > inits) | (elapsed > self.memory - self._span)
        origins = np.where(lost, inits, inits - elapsed)

        windows = windows_at(series, origins, self._span)
        missing = np.isnan(windows[:, ::-1])
        ages = np.where(missing.all(axis=1), self.blend.reach + 1, missing.argmin(axis=1))
        broken = np.asarray(missing.any(axis=2))
        depth = np.where(broken.any(axis=1), broken.argmax(axis=1), self._span)
        if broken.any():
            fill_holes(windows, self._precisions)
        season = np.zeros(len(inits)) if track.season is None else track.season[origins]
        notes = [np.where(lost, self.blend.reach + 1, elapsed), depth, season]
        columns = [*notes, ages.repeat(self.blend.width, axis=1), as_real(windows).reshape(len(inits), -1)]
        return np.column_stack([column.astype(np.float32) for column in columns])

    def _history(self, windows: Array, season: Array) -> History:
        ends = np.arange(1, len(windows) + 1) * self._span - 1
        return History(windows.reshape(ends[-1] + 1, -1), ends, None if self.blend.season is None else season)

    def _unpack(self, states: Array, leads: Array) -> Iterator[Starts]:
        columns = len(self.centre)
        for elapsed in np.unique(states[:, 0]):
            index = np.flatnonzero(states[:, 0] == elapsed)
            part = states[index]
            windows = self.blend.as_modes(part[:, 3 + columns :].reshape(len(index), self._span, columns))
            ages = part[:, 3 : 3 + columns].astype(int)
            yield Starts(index, self._history(windows, part[:, 2]), leads + int(elapsed), ages, part[:, 1])

    def _of_truth(self, mean_square: Array) -> Array:
        return np.maximum(mean_square - self.noise, _LEAST_ERROR_SHARE * mean_square)

    @derived
    def _gain(self) -> Array:
        """The Kalman gain that joins the one-step forecast with the newest observation."""
        prior = self._of_truth(self.validated[0]) + 1e-30
        return (prior / (prior + self.noise)).astype(np.float32)

    def _analysis(self, history: History, depth: Array | None = None) -> Array:
        observed = as_real(history.series[history.rows])
        if not self.noise.any():
            return observed
        season = None if history.season is None else history.season - self.blend.season_step
        prior = self.blend.predict(History(history.series, history.rows - 1, season), np.array([1]))[:, 0]
        analysis = prior + self._gain * (observed - prior)
        if depth is not None:  # a lone observation has only the climatology to lean on
            analysis[depth == 1] = observed[depth == 1] * self._of_truth(np.ones(1))
        return analysis

    def _descriptors(self, history: History) -> Array:
        return describe_situations(self.blend, history, self.horizon, self.shares)

    @derived
    def library(self) -> PastForecasts:
        training, denoised = self.blend.training, self.blend.series.copy()
        if self.noise.any() and (settled := training.rows(self._span)).size:
            denoised[settled] = self._analysis(training.history(settled))
        return forecast_the_past(self.blend, denoised, self.horizon, self.shares, self.nudge)

    @derived
    def _variances(self) -> Array:
        """Mean square error against the truth, for leads from 0 to one past the reach."""
        fitted, grid = self.library.mean_square, self.blend.leads
        # Hindcast errors give the shape between the validated leads, and validation gives the level.
        optimism = interpolate_leads(grid, self.validated / fitted[grid], np.arange(len(fitted)))
        climatology = np.nanvar(self.blend.series, axis=0).reshape(-1, self.blend.width).mean(axis=1)
        table = self._of_truth(np.vstack([fitted * optimism, climatology.repeat(self.blend.width)]))
        table[0] = self._gain * self.noise
        return table.astype(np.float32)

    @derived
    def _cold_start(self) -> tuple[Array, Array]:
        """Depths of history, and the variance (depth, lead, column) that knowing no more than that adds."""
        training, leads = self.blend.training, np.arange(self.blend.reach + 2)
        depths = np.unique(np.minimum(2 ** np.arange(11), self._span))
        extra = np.zeros((len(depths), len(leads), len(self.centre)), np.float32)
        rows = np.random.default_rng(0).permutation(training.rows(self._span))[:200]
        if not rows.size:
            return depths, extra
        windows = windows_at(training.series, rows, self._span)
        season = np.zeros(len(rows)) if training.season is None else training.season[rows]
        informed = self._mean(self._history(windows, season), leads, None)
        for index, depth in enumerate(depths[:-1]):
            unseen, guessed = self._span - depth, windows.copy()
            for mode, precision in enumerate(self._precisions):
                weights = np.linalg.solve(precision[:unseen, :unseen], precision[:unseen, unseen:])
                guessed[:, :unseen, mode] = -windows[:, unseen:, mode] @ weights.T
            forecast = self._mean(self._history(guessed, season), leads, np.full(len(rows), depth))
            extra[index] = ((forecast - informed) ** 2).mean(axis=0)
        return depths, extra

    @derived
    def _tree(self) -> KDTree:
        assert self.analogues is not None
        return KDTree(self.library.descriptors @ self.analogues.projection)

    @derived
    def _nudge_tree(self) -> KDTree:
        assert self.nudge is not None
        return KDTree(self.library.descriptors @ self.nudge.projection)

    @derived
    def _shapes(self) -> ErrorQuantiles:
        library, variances = self.library, np.ones_like(self.library.errors)
        if self.analogues is not None:
            others = self._tree.query(self._tree.data, self.analogues.count + 1)[1][:, 1:]
            variances = self.analogues.average(others, library.errors**2) + 1e-12
        return ErrorQuantiles(library.forecast, variances, library.errors)

    def _mean(self, history: History, leads: Array, depth: Array | None) -> Array:
        mean = self.blend.predict(history, leads)
        if self.nudge is not None and (near := leads[leads <= self.blend.reach]).size:
            past = self._nudge_tree, self.library.futures[:, near]
            mean[:, : len(near)] = self.nudge.apply(mean[:, : len(near)], self._descriptors(history), near, *past)
        if leads[0] == 0:
            mean[:, 0] = self._analysis(history, depth)
        return mean

    def _nearest(self, history: History) -> Array | None:
        if self.analogues is None:
            return None
        return self.analogues.nearest(self._tree, self._descriptors(history))

    def _variance(self, starts: Starts, nearest: Array | None) -> Array:
        table, beyond = self._variances, self.blend.reach + 1
        leads = np.minimum(starts.leads, beyond)
        variance = np.repeat(table[leads][None], len(starts.index), axis=0)
        if self.analogues is not None and nearest is not None:
            near = leads < beyond
            squares = self.library.errors[:, leads[near]] ** 2
            if near.any():
                level = interpolate_leads(self.blend.leads, self.analogues.level, leads[near])
                variance[:, near] *= self.analogues.average(nearest, squares) / level
        if (cold := np.flatnonzero(starts.depth < self._span)).size:
            depths, extra = self._cold_start
            index = np.maximum(np.searchsorted(depths, starts.depth[cold], side="right") - 1, 0)
            # A column that went unobserved is as uncertain as if the forecast had begun that much earlier.
            older = np.minimum(leads[:, None] + starts.ages[cold, None, :], beyond)
            stale = table[older, np.arange(table.shape[1])] * (starts.ages[cold, None, :] > 0)
            variance[cold] = np.maximum(variance[cold] + extra[index][:, leads], stale)
        return variance

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        mean = np.empty((len(states), len(leads), len(self.centre)), np.float32)
        variance = np.empty_like(mean)
        for starts in self._unpack(states, leads):
            mean[starts.index] = self._mean(starts.history, starts.leads, starts.depth)
            variance[starts.index] = self._variance(starts, self._nearest(starts.history))
        return self.centre + self.scale * mean, self.scale**2 * variance

    def _error_paths(self, leads: Array) -> Array:
        """The library's errors; past the reach, where the forecast is the mean, the record itself."""
        library, reach = self.library, self.blend.reach
        complete = np.flatnonzero(self.blend.training.complete)
        later = (np.searchsorted(complete, library.rows)[:, None] + leads[leads > reach]) % len(complete)
        return np.concatenate([library.errors[:, leads[leads <= reach]], self.blend.series[complete[later]]], 1)

    def _draw(self, rng: np.random.Generator, members: int, nearest: Array | None) -> Array:
        """Library rows, one for each member."""
        # Drawn first and by date, so that groups given equal generators share their past times.
        rows = self._ranks_of(rng.random(members) * len(self.blend.series))
        if self.analogues is None or nearest is None:
            return rows
        return np.where(rng.random(members) < self.analogues.trust, np.resize(rng.permutation(nearest), members), rows)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """Past error paths from similar situations order the members; ``Shapes`` gives each lead its values."""
        mean, variance = self.moments(states, leads)
        result = np.empty((len(states), len(leads), members, len(self.centre)))
        for starts in self._unpack(states, leads):
            errors, nearest = self._error_paths(starts.leads), self._nearest(starts.history)
            shaped = np.flatnonzero((starts.leads >= 1) & (starts.leads <= self.blend.reach))
            relative = np.ones_like(mean[starts.index][:, shaped])
            if self.analogues is not None and nearest is not None and shaped.size:
                relative = self.analogues.average(nearest, errors[:, shaped] ** 2)
            plain = np.sort(standardised(errors, axis=0), axis=0).swapaxes(0, 1)
            closest = self._closest_futures(starts.history, starts.leads[shaped])
            for row, init in enumerate(starts.index):
                drawn = errors[self._draw(rngs[init], members, None if nearest is None else nearest[row])]
                ranks = drawn.swapaxes(0, 1).argsort(axis=1, kind="stable").argsort(axis=1)
                levels = (ranks + rngs[init].random((members, 1))) / members
                centres = (mean[init, shaped] - self.centre) / self.scale
                alike = self._shapes.like(centres, relative[row], starts.leads[shaped])
                standard = quantiles(plain, levels)
                standard[shaped] = quantiles(np.sort(np.hstack([alike, closest[row]]), axis=1), levels[shaped])
                result[init] = mean[init, :, None] + np.sqrt(variance[init, :, None]) * standard
        return result

    def _closest_futures(self, history: History, leads: Array) -> Array:
        """(init, lead, sample, column), standardised: where analogues steer the mean, they show the peaks too."""
        if self.nudge is None:
            return np.empty((len(history.rows), len(leads), 0, len(self.centre)))
        nearest = self._nudge_tree.query(self._descriptors(history) @ self.nudge.projection, _CLOSEST)[1]
        return standardised(self.library.futures[nearest[:, None], leads[:, None]], axis=2).repeat(2, axis=2)

    def _ranks_of(self, dates: Array) -> Array:
        """The library row nearest after each date; dates in a gap or a first window are dealt out evenly."""
        rows = self.library.rows
        ranks = np.minimum(np.searchsorted(rows, dates.astype(int)), len(rows) - 1)
        uncovered = self.blend.training.runs[dates.astype(int)] < self._span - 1
        return np.where(uncovered, (dates % 1 * len(rows)).astype(int), ranks)
