"""One-step maps of a delay vector, and the paths that come of iterating them.

    x(t + stride) = sum over centres c of coefficient_c exp(-|weighted delay vector - c|^2)

Each is a kernel ridge regression, whose errors on whatever is left out have a closed form (Rifkin and Lippert 2007).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from ...core.arithmetic import blocks, evenly
from ...core.saved import saved
from ...core.series import complete_rows, run_lengths
from ...core.types import Array
from ...stats.linalg import eigh_descending
from ...stats.splits import leave_out

# Of a kernel matrix at a time, so that it stays in cache.
_ENTRIES = 2**15
# From interpolating clean data to smoothing noisy data.
_RIDGES = np.array([1e-9, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0])
# Directions of the centres' kernel that are weaker than this are rounding error.
_NULL = 1e-11
# Paths may pass the record's extremes by this many deviations.
_OVERSHOOT = 0.3


def _lifted(points: Array) -> Array:
    """Extend points so that their product with the centres' ``_dual`` is minus the squared distance."""
    return np.column_stack([points, -np.square(points).sum(axis=1), np.ones(len(points))])


def _dual(centres: Array) -> Array:
    return np.vstack([2 * centres.T, np.ones(len(centres)), -np.square(centres).sum(axis=1)])


def _kernel(lifted: Array, dual: Array) -> Array:
    kernel = lifted @ dual
    return np.exp(np.maximum(kernel, -60, out=kernel), out=kernel)


def gaussian(points: Array, centres: Array) -> Array:
    """Evaluate the kernel (point, centre) between two arrays (point, coordinate)."""
    return _kernel(_lifted(points), _dual(centres))


@saved("kernel_map")
class KernelMap:
    """A map from a window to the value ``stride`` steps on. It all but interpolates, so needs double precision."""

    stride: int
    weights: Annotated[Array, "delay input"]
    """Of the values 0, 1, 2... strides old, over the kernel's width."""
    centres: Annotated[Array, "centre _"]
    coefficients: Annotated[Array, "centre input"]
    error: Annotated[Array, "input"]
    """The size of a usual one-step error."""

    def consistent(self) -> bool:
        return 1 <= self.stride < 10**4 and self.centres.shape[1] == self.weights.size > 0

    @property
    def span(self) -> int:
        return len(self.weights) * self.stride

    def next(self, delays: Array, coefficients: Array | None = None) -> Array:
        """Map ``delays`` (row, delay, input) to (row, input), by its own coefficients or by each row's."""
        points = _lifted((delays * self.weights).reshape(len(delays), -1))
        dual = _dual(self.centres)
        result = np.empty(delays[:, 0].shape)
        for rows in blocks(len(points), max(_ENTRIES // len(self.centres), 16)):
            kernel = _kernel(points[rows], dual)
            result[rows] = (
                kernel @ self.coefficients if coefficients is None else (kernel[:, None] @ coefficients[rows])[:, 0]
            )
        return result


@saved("kernel_flow")
class KernelFlow:
    """Several maps, each run with a few patterns of noise. Their paths part as fast as the dynamics make them."""

    maps: list[KernelMap]
    perturbations: Annotated[Array, "_ path input"]
    """By step, going round. Each pattern comes with its opposite, so small errors leave the mean where it was."""
    limits: Annotated[Array, "2 input"]
    """No path leaves these."""

    def consistent(self) -> bool:
        return len(self.maps) > 0 and self.perturbations.size > 0

    @property
    def span(self) -> int:
        return max(one.span for one in self.maps)

    def _run(self, number: int, windows: Array, leads: Array, coefficients: Array | None) -> Iterator[Array]:
        """Yield one map's values (row, path, input) at each lead.

        Steps that are a stride apart form a chain of their own, and only the chains that reach a lead are run.
        """
        one = self.maps[number]
        count = self.perturbations.shape[1]
        coefficients = None if coefficients is None else coefficients.repeat(count, axis=0)
        chains: dict[int, tuple[int, Array]] = {}
        for lead in leads.tolist():
            back = -lead % one.stride
            if back not in chains:
                chains[back] = -back, windows[:, -1 - back :: -one.stride][:, : len(one.weights)].repeat(count, axis=0)
            reached, delays = chains[back]
            while reached < lead:
                reached += one.stride
                turn = (reached - 1) // one.stride + 7 * number
                perturbation = one.error * self.perturbations[turn % len(self.perturbations)]
                value = np.clip(one.next(delays, coefficients) + np.tile(perturbation, (len(windows), 1)), *self.limits)
                delays = np.concatenate([value[:, None], delays[:, :-1]], axis=1)
            chains[back] = reached, delays
            yield delays[:, 0].reshape(len(windows), count, -1)

    def paths(self, windows: Array, leads: Array, coefficients: list[Array] | None = None) -> Iterator[Array]:
        """Yield (row, path, input) at each ascending lead from 1, from windows (row, step, input)."""
        runs = [self._run(i, windows, leads, coefficients and coefficients[i]) for i in range(len(self.maps))]  # type: ignore[arg-type]
        return (np.concatenate(parts, axis=1) for parts in zip(*runs))


class MapSetting(NamedTuple):
    """The shape of one map's delay vector, and its kernel's width."""

    stride: int
    delays: int
    fading: float
    """The oldest delay weighs exp(-fading) of the newest."""
    width: float


@dataclass
class Series:
    """The record that the maps are fitted to."""

    values: Array
    """(step, input), standardised."""
    emphasis: Array
    """Of each input in the distance; the squares sum to 1."""
    dates: Array
    """Of each step. Members that share a date are left out together."""

    def __post_init__(self) -> None:
        self.runs = run_lengths(complete_rows(self.values))
        self.limits = np.array(
            [np.nanmin(self.values, axis=0) - _OVERSHOOT, np.nanmax(self.values, axis=0) + _OVERSHOOT]
        )

    def rows(self, stride: int, delays: int) -> Array:
        """Find the rows that have a window and a target. Rows much closer than a stride add nothing but cost."""
        return (np.flatnonzero(self.runs > delays * stride) - stride)[:: -max(1, stride // 2)][::-1]

    def windows(self, rows: Array, stride: int, delays: int) -> Array:
        """Take the delay vectors (row, delay, input), newest first."""
        return self.values[rows[:, None] - stride * np.arange(delays)]

    def weights(self, setting: MapSetting) -> Array:
        by_age = np.exp(-setting.fading * np.arange(setting.delays) / setting.delays)
        return np.outer(by_age / np.linalg.norm(by_age), self.emphasis) / setting.width


def _spread_out(points: Array, count: int) -> Array:
    """Pick points that are each the furthest from those before, which covers an attractor's rare parts too."""
    points = points.astype(np.float32)
    chosen = [0]
    distance = np.full(len(points), np.inf, np.float32)
    squares = (points**2).sum(axis=1)
    for _ in range(count - 1):
        np.minimum(distance, squares - 2 * (points @ points[chosen[-1]]) + squares[chosen[-1]], out=distance)
        chosen.append(int(distance.argmax()))
    return np.unique(chosen)


class Ridge:
    """One map's regression, at the ridge that has the least leave-one-out error."""

    def __init__(self, series: Series, setting: MapSetting, most_rows: int, most_centres: int) -> None:
        """Find orthogonal kernel features of the delay vectors, from which any penalty's fit follows cheaply."""
        rows = series.rows(setting.stride, setting.delays)
        weights = series.weights(setting)
        self.setting = setting
        self.rows = rows[evenly(len(rows), most_rows)]
        points = (series.windows(self.rows, setting.stride, setting.delays) * weights).reshape(len(self.rows), -1)
        targets = series.values[self.rows + setting.stride]
        centres = points if len(points) <= most_centres else points[_spread_out(points, most_centres)]
        power, basis = eigh_descending(gaussian(centres, centres))
        basis = basis[:, power > _NULL]
        power = power[power > _NULL]
        features = basis * np.sqrt(power)
        basis = basis / np.sqrt(power)
        if centres is not points:  # Nystrom's features, turned so that they are orthogonal too
            features = gaussian(points, centres) @ basis
            power, turn = eigh_descending(features.T @ features)
            features = features @ turn
            basis = basis @ turn
        inverse = 1 / (np.maximum(power, 0)[:, None] + _RIDGES)
        solutions = inverse[:, :, None] * (features.T @ targets)[:, None]
        residuals = targets[:, None] - np.tensordot(features, solutions, 1)
        left_out = np.abs(residuals) / np.maximum(1 - features**2 @ inverse, 1e-12)[..., None]
        losses = left_out.mean(axis=0) @ series.emphasis**2
        best = int(losses.argmin())
        self.loss = float(losses[best])
        root = np.sqrt(inverse[:, best])
        self.map = KernelMap(
            setting.stride, weights, centres, basis @ solutions[:, best], np.median(left_out[:, best], axis=0)
        )
        self._features = features * root
        self._basis = basis * root
        self._residuals = residuals[:, best]

    def _without(self, dropped: Array) -> Array:
        """Give the coefficients that it would have had without some of its rows."""
        features = self._features[dropped]
        residuals = self._residuals[dropped]
        if len(features) <= features.shape[1]:
            system = (1 + 1e-12) * np.eye(len(features)) - features @ features.T
            change = features.T @ np.linalg.solve(system, residuals)
        else:
            system = (1 + 1e-12) * np.eye(features.shape[1]) - features.T @ features
            change = np.linalg.solve(system, features.T @ residuals)
        return self.map.coefficients - self._basis @ change

    def unseen(self, dates: Array, rows: Array, max_lead: int, blocks: int) -> Array:
        """Give coefficients (row, centre, input) for held-out forecasts from rows in order of date.

        Folds would take too much of a short record, so each few rows leave out just the stretch that they forecast.
        """
        targets = dates[self.rows + self.setting.stride]
        result = np.empty((len(rows), *self.map.coefficients.shape))
        for split in leave_out(targets, dates[rows], max_lead, blocks):
            result[split.held] = self._without(split.purged)
        return result
