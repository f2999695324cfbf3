"""One regression, shared by all points, as a map from a field's recent past to its next step."""

import numpy as np

from ...core.arithmetic import blocks
from ...core.saved import derived, saved
from ...core.sharing import each
from ...core.types import Array
from ...stats.ridge import solve_ridge
from .lattice import Lattice
from .regression import Regression
from .stepping import step_fields

# The derivatives of so many stay in cache.
_PATCHES_AT_ONCE = 1500
# Fixed, so that sums are taken in the same order on any number of cores.
_TASKS = 4
# Of each parameter. Fields are standardised, so a useful one is of order 1.
_PRIOR_VARIANCE = 4.0
# Far beyond what any fit chooses; they only keep a damaged file from asking for endless work.
_DEEPEST = 16
_MOST_SUBSTEPS = 64
# Each stage's weight in the step, and how far its slope carries the next stage.
_ONE_STAGE = ((1.0, 0.0),)
_RUNGE_KUTTA = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


@saved("local_stencil")
class Stencil:
    """A patch: the points within ``radius``, in every channel, at the last ``depth`` steps."""

    lattice: Lattice
    radius: float
    depth: int
    substeps: int
    """Runge-Kutta steps over which the regression is integrated as a rate; 0 if it is the whole change."""

    def consistent(self) -> bool:
        return 1 <= self.depth <= _DEEPEST and 0 <= self.substeps <= _MOST_SUBSTEPS and self.radius >= 0

    @derived
    def index(self) -> Array:
        """The patch's positions (input, point) in a history (level, channel, point), whose newest level is first."""
        starts = np.arange(self.depth * self.lattice.channels) * self.lattice.points
        return (starts[:, None, None] + self.lattice.neighbours(self.radius).T).reshape(-1, self.lattice.points)

    @derived
    def stages(self) -> Array:
        return np.array(_RUNGE_KUTTA if self.substeps else _ONE_STAGE, np.float32) / max(self.substeps, 1)

    def inputs(self, histories: Array) -> Array:
        """Gather histories (entry, history) into the regression's inputs (input then 1, point * history)."""
        inputs = np.empty((len(self.index) + 1, self.lattice.points, histories.shape[1]), np.float32)
        histories.take(self.index, axis=0, out=inputs[:-1], mode="clip")
        inputs[-1] = 1
        return inputs.reshape(len(inputs), -1)


@saved("local_flow")
class Flow:
    """The correction: a regression on each point's patch."""

    stencil: Stencil
    regression: Regression

    def consistent(self) -> bool:
        return self.regression.affine.shape == (self.stencil.lattice.channels, len(self.stencil.index) + 1)

    @classmethod
    def start(cls, stencil: Stencil, histories: Array, futures: Array) -> "Flow":
        """Fit an affine map of the change from ``histories`` (sample, entry) to ``futures`` (sample, size)."""
        change = (futures - histories[:, : futures.shape[1]]).T.reshape(stencil.lattice.channels, -1)
        inputs = stencil.inputs(np.ascontiguousarray(histories.T))
        seen = np.isfinite(change).any(axis=0)
        return cls(stencil, Regression.affine_fit(inputs[:, seen], np.nan_to_num(change[:, seen])))

    def linearised(self, histories: Array) -> tuple[Array, Array]:
        """Give the next fields (history, size), and their derivatives (history, size, parameter)."""
        size = self.stencil.lattice.size
        count = len(histories)
        stage = np.array(histories[:, : size * self.stencil.depth].T, np.float32, order="C")
        total: Array | None = None
        for _ in range(max(self.stencil.substeps, 1)):
            start = stage[:size].copy()
            result = stage[:size].copy()
            carried = before = total
            for weight, carry in self.stencil.stages:
                slope, by_parameter, by_input = self.regression.linearised(self.stencil.inputs(stage))
                result += weight * slope.reshape(size, count)
                tangent = np.ascontiguousarray(by_parameter.reshape(-1, size, count).transpose(2, 1, 0))
                if carried is not None:
                    tangent += self._spread(by_input) @ carried
                total = weight * tangent if total is None else total + weight * tangent
                carried = carry * tangent if before is None else before + carry * tangent
                stage[:size] = start + carry * slope.reshape(size, count)
            stage[:size] = result
        return result.T, np.asarray(total)

    def _spread(self, by_input: Array) -> Array:
        """Spread the derivatives by each patch's inputs into matrices (history, size, size) on the newest level."""
        lattice = self.stencil.lattice
        index = self.stencil.index[: len(self.stencil.index) // self.stencil.depth]
        values = by_input[:, : len(index)].reshape(lattice.channels, *index.shape, -1)
        matrices = np.zeros((values.shape[-1], lattice.size, lattice.size), np.float32)
        matrices[:, np.arange(lattice.size).reshape(lattice.channels, 1, -1), index] = values.transpose(3, 0, 1, 2)
        return matrices

    def __call__(self, histories: Array) -> Array:
        """Advance histories (history, entry) by one step, giving fields (history, size)."""
        stencil = self.stencil
        needed = histories[:, : self.stencil.lattice.size * self.stencil.depth]
        return step_fields(needed, stencil.index, self.regression.lines, stencil.stages, max(stencil.substeps, 1))

    def error(self, histories: Array, futures: Array) -> float:
        """Give the mean square error of one step, over the ``futures`` that are known."""
        return float(np.nanmean(np.square(self(histories) - futures, dtype=float)))

    def _normal_equations(self, samples: tuple[Array, Array]) -> tuple[Array, Array]:
        """Give the Gauss-Newton curvature and slope, for some histories and their futures."""
        histories, futures = samples
        count = len(self.regression.parameters)
        curvature = np.zeros((count, count))
        slope = np.zeros(count)
        for rows in blocks(len(histories), _PATCHES_AT_ONCE // futures.shape[1]):
            forecast, derivatives = self.linearised(histories[rows])
            jacobian = derivatives.reshape(-1, count)
            misses = (futures[rows] - forecast).ravel()
            if np.isnan(misses).any():
                jacobian = jacobian[np.isfinite(misses)]
                misses = misses[np.isfinite(misses)]
            curvature += jacobian.T @ jacobian
            slope += misses @ jacobian
        return curvature, slope

    def improved(self, histories: Array, futures: Array, steps: int) -> "Flow":
        """Take Levenberg-Marquardt steps on the squared error, under a Gaussian prior. Futures may have holes."""
        flow = self
        error = self.error(histories, futures)
        damping = 1e-4
        for _ in range(steps):
            values = flow.regression.parameters
            decay = error / _PRIOR_VARIANCE
            curvature = np.zeros((len(values), len(values)))
            slope = -decay * values
            parts = zip(np.array_split(histories, _TASKS), np.array_split(futures, _TASKS))
            for part_curvature, part_slope in each(flow._normal_equations, parts):
                curvature += part_curvature
                slope += part_slope
            floor = 1e-6 * np.diag(curvature)  # what single precision leaves uncertain
            while damping < 10:
                try:
                    move = solve_ridge(curvature, decay + floor + damping * futures.size, slope[:, None])
                except np.linalg.LinAlgError:  # steep derivatives leave rounding errors above the floor
                    damping *= 5
                    continue
                moved = values + move[:, 0]
                candidate = Flow(flow.stencil, flow.regression.with_parameters(moved))
                new_error = candidate.error(histories, futures)
                if (new_error - error) * futures.size < decay * (values @ values - moved @ moved):
                    flow = candidate
                    error = new_error
                    damping = max(damping / 4, 1e-6)
                    break
                damping *= 5
        return flow
