"""The blend as a forecaster: its mean, with errors calibrated on the validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.forecaster import Forecaster, Generators, match_moments
from ..core.linalg import blocks
from ..core.saved import derived, saved
from ..core.series import Track, as_real, interpolate_leads, run_lengths, take_rows
from ..core.types import Array
from .analogues import Analogues
from .blend import Blend
from .designs import History, annual_waves
from .windows import fill_holes, window_precisions, windows_at

_LIBRARY_VALUES = 2_000_000
_LONGEST_COAST = 256
# If the stated noise explains nearly all of the error, this share is still counted as real.
_LEAST_ERROR_SHARE = 0.02


@dataclass
class Library:
    """The blend's hindcasts of its own training record."""

    rows: Array
    descriptors: Array
    errors: Array
    """(row, lead up to the reach, column), of mean square 1, with the observation noise filtered out."""
    mean_square: Array
    """(lead, column), against the noisy observations."""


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
    analogues: Analogues | None = None

    resamples_history = True

    @property
    def state_size(self) -> int:
        return self._span * len(self.centre)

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
        present = np.isfinite(series)
        elapsed = run_lengths(~present.any(axis=1))[inits]
        lost = (elapsed > inits) | (elapsed > self.memory - self._span)
        origins = np.where(lost, inits, inits - elapsed)

        windows = windows_at(series, origins, self._span)
        missing = np.isnan(windows[:, ::-1])
        ages = np.where(missing.all(axis=1), self.blend.reach + 1, missing.argmin(axis=1))
        broken = missing.any(axis=2)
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
        leads = self.blend.leads[self.blend.leads <= max(self.horizon, 4)]
        forecast = self.blend.predict(history, leads) * np.sqrt(self.shares)
        parts = [forecast.reshape(len(forecast), -1)]
        if history.season is not None:
            parts.append(annual_waves(history.season, 1)[:, 1:])
        return np.hstack(parts)

    @derived
    def library(self) -> Library:
        training, leads = self.blend.training, np.arange(self.blend.reach + 1)
        everywhere = training.rows(self._span - 1)
        denoised = np.where(training.complete[:, None], self.blend.series, np.nan)
        if (settled := training.rows(self._span)).size:
            denoised[settled] = self._analysis(training.history(settled))
        size = int(np.clip(_LIBRARY_VALUES // (len(leads) * len(self.centre)), 400, 6000))
        rows = np.sort(np.random.default_rng(0).permutation(everywhere)[:size])
        history = training.history(rows)
        forecast = self.blend.predict(history, leads)
        errors = take_rows(denoised, rows[:, None] + leads) - forecast
        known = np.isfinite(errors[:, :, 0])
        raw = np.where(known[..., None], take_rows(self.blend.series, rows[:, None] + leads) - forecast, 0)
        mean_square = (raw**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1)[:, None]
        for lead in leads[1:]:
            # Futures that are not in the record borrow the errors of rows that are.
            have, lack = np.flatnonzero(known[:, lead]), np.flatnonzero(~known[:, lead])
            if len(have) < 2:
                errors[:, lead], mean_square[lead] = errors[:, lead - 1], mean_square[lead - 1]
            else:
                errors[lack, lead] = errors[have[lack % len(have)], lead]
        errors[:, 0] = errors[:, 1]
        errors /= np.sqrt((errors**2).mean(axis=0)) + 1e-30
        return Library(rows, self._descriptors(history), errors, mean_square + 1e-20)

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

    def _mean(self, history: History, leads: Array, depth: Array | None) -> Array:
        mean = self.blend.predict(history, leads)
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
        return np.concatenate(
            [library.errors[:, leads[leads <= reach]], self.blend.series[complete[later]]], 1
        )

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """The mean plus whole paths of past errors, drawn from similar situations where that pays."""
        mean, variance = self.moments(states, leads)
        result = np.empty((len(states), len(leads), members, len(self.centre)))
        for starts in self._unpack(states, leads):
            errors, nearest = self._error_paths(starts.leads), self._nearest(starts.history)
            squares = errors**2
            for part in blocks(len(starts.index), 256):
                index = starts.index[part]
                # Drawn first and by date, so that groups given equal generators share their past times.
                dates = np.array([rngs[i].random(members) for i in index]) * len(self.blend.series)
                spread_out = self._ranks_of(dates)
                centre, square = errors.mean(axis=0), squares.mean(axis=0)
                if self.analogues is not None and nearest is not None:
                    count = self.analogues.count
                    turns = np.array([np.resize(rngs[i].permutation(count), members) for i in index])
                    local = np.array([rngs[i].random(members) for i in index]) < self.analogues.trust
                    spread_out = np.where(local, np.take_along_axis(nearest[part], turns, 1), spread_out)
                    centre, square = (self.analogues.average(nearest[part], x) for x in (errors, squares))
                drawn = errors[spread_out].swapaxes(1, 2)
                result[index] = match_moments(drawn, mean[index], variance[index], centre, square - centre**2)
        return result

    def _ranks_of(self, dates: Array) -> Array:
        """The library row nearest after each date; dates in a gap or a first window are dealt out evenly."""
        rows = self.library.rows
        ranks = np.minimum(np.searchsorted(rows, dates.astype(int)), len(rows) - 1)
        uncovered = self.blend.training.runs[dates.astype(int)] < self._span - 1
        return np.where(uncovered, (dates % 1 * len(rows)).astype(int), ranks)
