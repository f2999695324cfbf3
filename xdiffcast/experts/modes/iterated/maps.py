"""One-step maps of a delay vector, and the paths that come of iterating them."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ....core.arithmetic import blocks
from ....core.saved import saved
from ....core.types import Array

# Of a kernel matrix at a time, so that it stays in cache.
_ENTRIES = 2**15


def _lifted(points: Array) -> Array:
    """The product of these with the centres' ``_dual`` is minus the squared distance, in one pass."""
    return np.column_stack([points, -np.square(points).sum(axis=1), np.ones(len(points))])


def _dual(centres: Array) -> Array:
    return np.vstack([2 * centres.T, np.ones(len(centres)), -np.square(centres).sum(axis=1)])


def _kernel(lifted: Array, dual: Array) -> Array:
    kernel = lifted @ dual
    return np.exp(np.maximum(kernel, -60, out=kernel), out=kernel)


def gaussian(points: Array, centres: Array) -> Array:
    return _kernel(_lifted(points), _dual(centres))


@saved("kernel_map")
class KernelMap:
    """From a window to the value ``stride`` steps after it. It all but interpolates, so needs double precision."""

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
        """From (row, delay, input). ``coefficients`` (row, centre, input) stand in for the map's own."""
        points, dual = _lifted((delays * self.weights).reshape(len(delays), -1)), _dual(self.centres)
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
        """Steps that are a stride apart form a chain of their own, and only the chains that reach a lead are run."""
        one, count = self.maps[number], self.perturbations.shape[1]
        coefficients = None if coefficients is None else coefficients.repeat(count, axis=0)
        chains: dict[int, tuple[int, Array]] = {}
        for lead in leads.tolist():
            if (back := -lead % one.stride) not in chains:
                chains[back] = -back, windows[:, -1 - back :: -one.stride][:, : len(one.weights)].repeat(count, axis=0)
            reached, delays = chains[back]
            while reached < lead:
                reached += one.stride
                perturbation = (
                    one.error * self.perturbations[((reached - 1) // one.stride + 7 * number) % len(self.perturbations)]
                )
                value = np.clip(one.next(delays, coefficients) + np.tile(perturbation, (len(windows), 1)), *self.limits)
                delays = np.concatenate([value[:, None], delays[:, :-1]], axis=1)
            chains[back] = reached, delays
            yield delays[:, 0].reshape(len(windows), count, -1)

    def paths(self, windows: Array, leads: Array, coefficients: list[Array] | None = None) -> Iterator[Array]:
        """(row, path, input) at each ascending lead from 1, from windows (row, step, input), oldest step first."""
        runs = [self._run(i, windows, leads, coefficients and coefficients[i]) for i in range(len(self.maps))]  # type: ignore[arg-type]
        return (np.concatenate(parts, axis=1) for parts in zip(*runs))
