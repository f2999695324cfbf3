"""The blend as a forecaster: its mean, the errors that it expects, and its paths.

Whole paths of past errors set the members' ranks at each lead, which keeps paths coherent and modes correlated. The
values at those ranks come from past forecasts of similar mean and spread, which keeps skewness and separate peaks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ...core.saved import derived, saved
from ...core.series import Track, as_real, interpolate_leads, named, run_lengths
from ...core.types import Array
from ...forecaster import Forecaster, Generators
from .analogues import FOR_MEMBERS, AnalogueMean, Analogues, descriptors_of
from .designs import Lookback
from .past import ErrorQuantiles, PastForecasts, denoise, forecast_the_past, quantiles, standardised
from .regression import Blend
from .windows import fill_holes, window_precisions, windows_at

# A forecast across a gap needs that much more history to be held.
_LONGEST_GAP = 256
# Enough past errors to show a distribution's shape.
_CLASS_SIZE = 200
# No group's window takes up this share of the record, so after it all groups have errors at the same dates.
_FIRST_WINDOW = 1 / 14


@dataclass
class Starts:
    """States that share the number of steps since their last observation."""

    index: Array
    history: Lookback
    leads: Array
    """From that observation."""
    ages: Array
    depth: Array


@saved("expected_errors")
class ExpectedErrors:
    """Mean squared errors against the truth, by lead from 0. At the last lead they are the climatology's."""

    leads: Annotated[Array, "int: knot"]
    variances: Annotated[Array, "knot column"]
    depths: Annotated[Array, "int: depth"]
    short_history_variance: Annotated[Array, "depth knot column"]
    """What is added by knowing no more history than each depth."""

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.variances, leads)

    def added_by(self, depth: Array, leads: Array) -> Array:
        """Give the variance (init, lead, column) that each init's short history adds."""
        index = np.maximum(np.searchsorted(self.depths, depth, side="right") - 1, 0)
        return interpolate_leads(self.leads, self.short_history_variance.swapaxes(0, 1), leads).swapaxes(0, 1)[index]


@saved("blend_forecaster")
class BlendForecaster(Forecaster):
    """A fitted blend. Its state is the window up to the last observation, and what was missing from that."""

    blend: Blend
    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    shares: Annotated[Array, "column"]
    """Of the group's variance."""
    gain: Annotated[Array, "column"]
    """The Kalman gain that joins the one-step forecast with the newest observation; 1 without noise."""
    lone_gain: Annotated[Array, "column"]
    """The same for an observation that has only the climatology to lean on."""
    correlations: Annotated[Array, "window mode"]
    """By lag, for filling holes."""
    past_rows: Annotated[Array, "int: situation"]
    descriptor_leads: Annotated[Array, "int: _"]
    """Those whose forecasts describe a situation."""
    errors: ExpectedErrors
    report: dict[str, Any]
    analogue_mean: AnalogueMean | None = None
    analogues: Analogues | None = None

    resamples_history = True

    def dims(self) -> dict[str, int]:
        descriptors = self.descriptor_leads.size * self.centre.size + 2 * (self.blend.season is not None)
        return self.blend.dims() | {
            "window": self.window,
            "validated": self.blend.leads.size,
            "descriptor": descriptors,
        }

    def consistent(self) -> bool:
        rows = self.past_rows
        inside = rows.size > 0 and self.blend.span - 1 <= rows.min() and rows.max() < len(self.blend.series)
        return bool(inside)

    @property
    def inits_at_once(self) -> int:
        return 2**21 // (self.window * len(self.centre))

    @property
    def window(self) -> int:
        return self.blend.span + 1  # the analysis also needs the forecast from one step earlier

    @property
    def memory(self) -> int:
        return self.window + min(self.blend.max_lead, _LONGEST_GAP)

    def describe(self) -> dict[str, Any]:
        return self.report

    @derived
    def _precisions(self) -> Array:
        return window_precisions(self.correlations)

    def states(self, track: Track, inits: Array) -> Array:
        first = max(0, inits[0] - self.memory)
        track = track.rows(first, inits[-1] + 1)
        inits = inits - first
        series = self.blend.as_modes(((track.values - self.centre) / self.scale).astype(np.float32))
        elapsed = run_lengths(np.asarray(np.isnan(series).all(axis=1)))[inits]
        lost = (elapsed > inits) | (elapsed > self.memory - self.window)
        origins = np.where(lost, inits, inits - elapsed)

        windows = windows_at(series, origins, self.window)
        missing = np.isnan(windows[:, ::-1])
        ages = np.where(missing.all(axis=1), self.blend.max_lead + 1, missing.argmin(axis=1))
        broken = np.asarray(missing.any(axis=2))
        if broken.any():
            fill_holes(windows, self._precisions)
        return named(
            elapsed=np.where(lost, self.blend.max_lead + 1, elapsed),
            # How many unbroken steps of history were observed.
            depth=np.where(broken.any(axis=1), broken.argmax(axis=1), self.window),
            season=(np.zeros(len(inits)) if track.season is None else track.season[origins]).astype(np.float32),
            # Steps from each column's last observation to the group's.
            ages=ages.repeat(self.blend.width, axis=1),
            window=windows,
        )

    def history(self, windows: Array, season: Array) -> Lookback:
        """Lay windows (init, step, mode) end to end, as a series to look back along."""
        ends = np.arange(1, len(windows) + 1) * self.window - 1
        return Lookback(windows.reshape(ends[-1] + 1, -1), ends, None if self.blend.season is None else season)

    def _unpack(self, states: Array, leads: Array) -> Iterator[Starts]:
        """Group the states by the steps since their last observation."""
        for elapsed in np.unique(states["elapsed"]):
            index = np.flatnonzero(states["elapsed"] == elapsed)
            history = self.history(states["window"][index], states["season"][index])
            yield Starts(index, history, leads + int(elapsed), states["ages"][index], states["depth"][index])

    def _descriptors(self, history: Lookback) -> Array:
        return descriptors_of(self.blend.predict(history, self.descriptor_leads), self.shares, history.season)

    @derived
    def _denoised(self) -> Array:
        return denoise(self.blend, self.gain)

    @derived
    def _latest_past(self) -> dict[bytes, PastForecasts]:
        return {}

    def past(self, leads: Array) -> PastForecasts:
        """Forecast the training record at those leads that have skill. The last result is kept for reuse."""
        leads = leads[leads <= self.blend.max_lead]
        key = leads.tobytes()
        past = self._latest_past.get(key)
        if past is None:
            past = forecast_the_past(self.blend, self._denoised, self.past_rows, leads, self.analogue_mean)
            self.__dict__["_latest_past"] = {key: past}
        return past

    def mean(self, history: Lookback, leads: Array, depth: Array) -> Array:
        """Forecast the standardised mean (init, lead, column), with ``depth`` unbroken steps at each init."""
        mean = self.blend.predict(history, leads)
        near = leads[leads <= self.blend.max_lead]
        if self.analogue_mean is not None and near.size:
            futures = self.past(near).futures
            descriptors = self._descriptors(history)
            mean[:, : len(near)] = self.analogue_mean.apply(mean[:, : len(near)], near, futures, descriptors)
        if leads[0] == 0:
            mean[:, 0] = self.blend.analysis(history, self.gain)
            mean[depth == 1, 0] = self.lone_gain * as_real(history.series[history.rows[depth == 1]])
        return mean

    def _nearest(self, history: Lookback) -> Array | None:
        if self.analogues is None:
            return None
        return self.analogues.situations.nearest(self._descriptors(history), self.analogues.count)[1]

    def _variance(self, starts: Starts) -> Array:
        """Forecast the standardised variance (init, lead, column)."""
        beyond = self.blend.max_lead + 1
        leads = np.minimum(starts.leads, beyond)
        variance = np.repeat(self.errors.at(leads)[None], len(starts.index), axis=0)
        near = leads < beyond
        if self.analogues is not None and near.any():
            level = interpolate_leads(self.blend.leads, self.analogues.level, leads[near])
            nearest = np.asarray(self._nearest(starts.history))
            variance[:, near] *= self.analogues.average(nearest, self.past(leads).errors ** 2) / level
        short = np.flatnonzero(starts.depth < self.window)
        if short.size:
            # A column that went unobserved is as uncertain as if the forecast had begun that much earlier.
            ages = starts.ages[short, None, :]
            table = self.errors.at(np.arange(beyond + 1))
            stale = table[np.minimum(leads[:, None] + ages, beyond), np.arange(table.shape[1])] * (ages > 0)
            variance[short] = np.maximum(variance[short] + self.errors.added_by(starts.depth[short], leads), stale)
        return variance

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        mean = np.empty((len(states), len(leads), len(self.centre)), np.float32)
        variance = np.empty_like(mean)
        for starts in self._unpack(states, leads):
            mean[starts.index] = self.mean(starts.history, starts.leads, starts.depth)
            variance[starts.index] = self._variance(starts)
        return self.centre + self.scale * mean, self.scale**2 * variance

    def _error_paths(self, leads: Array) -> Array:
        """Give past errors (situation, lead, column); past the last lead with skill, the record itself."""
        complete = np.flatnonzero(self.blend.training.complete)
        max_lead = self.blend.max_lead
        later = (np.searchsorted(complete, self.past_rows)[:, None] + leads[leads > max_lead]) % len(complete)
        far = self.blend.series[complete[later]]
        return far if leads[0] > max_lead else np.concatenate([self.past(leads).errors, far], 1)

    def _draw(self, rng: np.random.Generator, members: int, nearest: Array | None) -> Array:
        """Draw a past situation for each member."""
        # Drawn first and by date, so that groups given equal generators share their past times.
        rows = self._ranks_of(rng.uniform(_FIRST_WINDOW, 1, members) * len(self.blend.series))
        if self.analogues is None or nearest is None:
            return rows
        is_analogue = rng.random(members) < self.analogues.nearest_share
        return np.where(is_analogue, np.resize(rng.permutation(nearest), members), rows)

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """Draw members in the order of past error paths, with values from ``ErrorQuantiles``."""
        mean, variance = self.moments(states, leads)
        result = np.empty((len(states), len(leads), members, len(self.centre)))
        for starts in self._unpack(states, leads):
            errors = self._error_paths(starts.leads)
            nearest = self._nearest(starts.history)
            plain = np.sort(standardised(errors, axis=0), axis=0).swapaxes(0, 1)
            shaped = np.flatnonzero((starts.leads >= 1) & (starts.leads <= self.blend.max_lead))
            samples = self._samples(starts, shaped, (mean[starts.index] - self.centre) / self.scale, nearest)
            for row, init in enumerate(starts.index):
                drawn = errors[self._draw(rngs[init], members, None if nearest is None else nearest[row])]
                ranks = drawn.swapaxes(0, 1).argsort(axis=1, kind="stable").argsort(axis=1)
                levels = (ranks + rngs[init].random((members, 1))) / members
                standard = quantiles(plain, levels)
                if shaped.size:
                    standard[shaped] = quantiles(next(samples), levels[shaped])
                result[init] = mean[init, :, None] + np.sqrt(variance[init, :, None]) * standard
        return result

    def _samples(self, starts: Starts, shaped: Array, means: Array, nearest: Array | None) -> Iterator[Array]:
        """Yield each init's sorted errors (lead in ``shaped``, sample, column) of forecasts like its own."""
        past = self.past(starts.leads)
        errors = past.errors[:, shaped]
        means = means[:, shaped]
        variances = np.ones_like(errors)
        relative = np.ones_like(means)
        if self.analogues is not None and nearest is not None:
            situations = self.analogues.situations
            others = situations.tree.query(situations.points, self.analogues.count + 1)[1][:, 1:]
            variances = self.analogues.average(others, errors**2) + 1e-12
            relative = self.analogues.average(nearest, errors**2)
        table = ErrorQuantiles(past.forecast[:, shaped], variances, errors, _CLASS_SIZE)
        closest = np.empty((*means.shape[:2], 0, len(self.centre)))
        pull = self.analogue_mean
        if pull is not None:  # where analogues steer the mean, they show the peaks too
            found = pull.situations.nearest(self._descriptors(starts.history), FOR_MEMBERS)[1]
            closest = standardised(past.futures[found[:, None], shaped[:, None]], axis=2).repeat(2, axis=2)
        for mean, variance, futures in zip(means, relative, closest):
            yield np.sort(np.hstack([table.like(mean, variance), futures]), axis=1)

    def _ranks_of(self, dates: Array) -> Array:
        """Find the past situation next after each date. Dates in a gap are dealt out evenly."""
        rows = self.past_rows
        ranks = np.minimum(np.searchsorted(rows, dates.astype(int)), len(rows) - 1)
        uncovered = self.blend.training.runs[dates.astype(int)] < self.window - 1
        return np.where(uncovered, (dates % 1 * len(rows)).astype(int), ranks)
