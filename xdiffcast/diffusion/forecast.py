"""The diffusion forecast and its Bayesian filter (Berry, Giannakis and Harlim 2015; Berry and Harlim 2016).

A density on the training points x_i, relative to the climatological one, is a sum of basis functions:

    p(x_i) = sum over j of c_j phi_j(x_i)

A step of the forecast takes the coefficients c to A c, for the shift operator A. An observation multiplies p by its
likelihood, and the product is projected back onto the basis. The forecast of any function f is the mean of w f p over
the points, for the basis's weights w.

Without a declared noise, the likelihood's variance is a quarter of the error with which the basis represents the newest
value, kept within 0.2% to 5% of the mode's variance.
"""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Annotated, Any

import numpy as np

from ..core.arithmetic import blocks
from ..core.saved import derived, saved
from ..core.series import Track, complete_rows, run_lengths, standardise, take_rows
from ..core.types import Array
from ..forecaster import Filter, Generators, Mixture, Problem, match_moments
from ..stats.linalg import squared_distances
from .basis import (
    ExactBasis,
    LandmarkBasis,
    delay_vectors,
    exact_basis,
    landmark_basis,
    shift_operator,
    stabilise,
    window_rows,
)

# The paper's L and M.
LAGS = 4
_EXACT_FUNCTIONS = 2000
# A kernel on so many landmarks resolves about half as many functions.
_LANDMARKS = 500
_LANDMARK_FUNCTIONS = 250
# The shift operator is a mean over them.
_FEWEST_PAIRS = 10
# From the paper's 10 steps up, until two filters agree to within this many deviations.
_SPIN_UP = (10, 200)
_FORGOTTEN = 1e-3


LogLikelihood = Callable[[Array, Array], Array]
Density = Callable[[Array], Array]

# Likelihoods at a time: few enough for the cache, and enough for efficient matrix products.
_WORK_CELLS = 2**20
# A floor on the likelihood, relative to its peak, that keeps every product a normal float.
_LOWEST_EXPONENT = -50.0
# The prior's floor, relative to the climatology: an observation it rules out restarts the filter.
_PRIOR_FLOOR = 1e-6
# A truncated density's variance can come out negative; it is kept above this share of the likelihood's.
_LEAST_VARIANCE = 0.05


@saved("diffusion")
class DiffusionForecaster(Filter):
    """The paper's model of one group of modes. A state is a density's coefficients c."""

    series: Annotated[Array, "step column"]
    """The training series, standardised."""
    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    lags: int
    decay: float
    basis: ExactBasis | LandmarkBasis
    width: Annotated[Array, "column"]
    """The likelihood's variance in each standardised column."""
    spin_up: int
    stabilised_shift: Annotated[Array, "function function"] | None = None
    """Stored only if stabilisation changed it; otherwise it is rebuilt."""

    log_likelihood = None  # type: LogLikelihood | None
    initial_density = None  # type: Density | None

    def dims(self) -> dict[str, int]:
        return {"function": self.basis.eigenvalues.size, "coordinate": (self.lags + 1) * self.centre.size}

    def consistent(self) -> bool:
        points = len(self.rows) if isinstance(self.basis, LandmarkBasis) else len(self.basis.functions)
        return super().consistent() and self.lags >= 0 and 0 < len(self.rows) == points

    def customised(
        self, log_likelihood: LogLikelihood | None, initial_density: Density | None
    ) -> "DiffusionForecaster":
        """Make a view of the model that uses a caller's likelihood or starting density."""
        view = copy(self)
        view.__dict__.update(self.__dict__)
        view.log_likelihood = log_likelihood
        view.initial_density = initial_density
        return view

    @derived
    def rows(self) -> Array:
        return window_rows(self.series, self.lags)

    @derived
    def newest(self) -> Array:
        """Each training point's newest delay coordinate, which is all that is observed."""
        return self.series[self.rows]

    @derived
    def _paired(self) -> Array:
        return np.append(np.diff(self.rows) == 1, False)

    @derived
    def _evaluated(self) -> tuple[Array, Array]:
        return self.basis.evaluate(delay_vectors(self.series, self.rows, self.lags, self.decay))

    @derived
    def shift(self) -> Array:
        if self.stabilised_shift is not None:
            return self.stabilised_shift
        return shift_operator(*self._evaluated, self._paired)

    def stabilise(self) -> None:
        """Pull the shift operator's growing eigenvalues back onto the unit circle, as the paper does."""
        stable = stabilise(self.shift)
        if stable is not self.shift:
            self.stabilised_shift = self.__dict__["shift"] = stable

    def first_states(self, count: int) -> Array:
        """Give ``count`` copies (state, function) of the climatological density."""
        states = np.zeros((count, len(self.basis.eigenvalues)), np.float32)
        states[:, 0] = 1
        return states

    def states(self, track: Track, inits: Array) -> Array:
        if self.initial_density is None:
            return super().states(track, inits)
        return np.repeat(self._project_density(self.initial_density), len(inits), axis=0)

    def _project_density(self, density: Density) -> Array:
        """Turn a caller's density of the newest coordinate into one state (1, function)."""
        values = np.asarray(density(self.centre + self.scale * self.newest), float)
        if values.shape != (len(self.newest),) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                f"initial_density got states of shape {self.newest.shape} and returned shape {values.shape}: "
                "it must return one finite, non-negative value per state."
            )
        if not values.any():
            raise ValueError("initial_density is zero at every training state: widen it, or check its units.")
        # The sampling density of the newest coordinate, by a kernel estimate.
        count, columns = self.newest.shape
        others = self.newest[:: max(1, count // 4000)]
        variance = 0.5 * len(others) ** (-2 / (4 + columns))
        sampling = np.concatenate(
            [
                np.exp(squared_distances(self.newest[rows], others) / (-2 * variance)).sum(axis=1)
                for rows in blocks(count, 256)
            ]
        )
        mass = (values / values.max() / np.maximum(sampling, 1)).astype(np.float32)
        return (mass / mass.sum())[None] @ self._evaluated[0]

    def _log_likelihoods(self, observed: Array) -> Array:
        """Give log-likelihoods (observation, training point), up to a constant in each row."""
        if self.log_likelihood is not None:
            states = self.centre + self.scale * self.newest
            logs = np.asarray(self.log_likelihood(observed[:, None, :], states[None]), float)
            if logs.shape != (len(observed), len(states)) or not (logs < np.inf).all():
                raise ValueError(
                    f"log_likelihood returned shape {logs.shape}, where {(len(observed), len(states))} "
                    "was expected, or a NaN: sum over the last axis, and return -inf for the impossible."
                )
            return np.maximum(logs - np.maximum(logs.max(axis=1, keepdims=True), -1e30), -1e30).astype("f4")
        present = np.isfinite(observed)
        anomalies = np.clip(np.where(present, (observed - self.centre) / self.scale, 0), -1e6, 1e6)
        return (np.hstack([anomalies, present]) / np.tile(self.width, 2)).astype(np.float32) @ self._quadratic

    @derived
    def _quadratic(self) -> Array:
        """The terms x and -x^2 / 2, which make the Gaussian log-likelihood one matrix product."""
        return np.vstack([self.newest.T, -0.5 * self.newest.T**2])

    def assimilate(self, states: Array, observed: Array, steps: Array) -> Array:
        """Advance each density one step and apply Bayes' rule (Berry and Harlim 2016, §2.3).

            prior(x_i) = max(sum over j of (A c)_j phi_j(x_i), floor)
            new c_j is proportional to the sum over i of w_i phi_j(x_i) prior(x_i) likelihood(y | x_i), with c_0 = 1

        ``states`` and the result are (state, function). ``observed`` is (state, column), and NaN where nothing was
        seen.
        """
        states = states @ self.shift.T
        functions, weights = self._evaluated
        present = np.isfinite(observed)
        seen = np.flatnonzero(present.any(axis=1) if self.log_likelihood is None else present.all(axis=1))
        for part in blocks(len(seen), max(64, _WORK_CELLS // len(functions))):
            live = seen[part]
            likelihood = self._log_likelihoods(observed[live])
            likelihood -= likelihood.max(axis=1, keepdims=True)
            np.exp(np.maximum(likelihood, _LOWEST_EXPONENT, out=likelihood), out=likelihood)
            posterior = states[live] @ functions.T
            np.maximum(posterior, _PRIOR_FLOOR, out=posterior)
            posterior *= likelihood
            if isinstance(self.basis, ExactBasis):
                posterior *= weights * np.float32(1e9)
            projected = posterior @ functions
            states[live] = projected / projected[:, :1]
        return states

    def _shifted(self, columns: Array, matrix: Array, leads: Array) -> Iterator[Array]:
        """Yield ``matrix`` to the power of each lead, times ``columns``."""
        for steps in np.diff(leads, prepend=0):
            for _ in range(steps):
                columns = matrix @ columns
                columns[np.abs(columns) < 1e-20] = 0
            yield columns

    @derived
    def _observables(self) -> Array:
        """The coefficients (function, 2 column) of the newest values, and of their squares."""
        functions, weights = self._evaluated
        return functions.T @ (weights[:, None] * np.hstack([self.newest, self.newest**2])) / len(functions)

    def _standard_moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        """Forecast the standardised mean and variance, both (state, lead, column)."""
        # Moving a few observables back costs far less than moving every density forward.
        moved = np.hstack(list(self._shifted(self._observables, self.shift.T, leads)))
        both = (states @ moved).reshape(len(states), len(leads), 2, -1)
        low = self.newest.min(axis=0)
        high = self.newest.max(axis=0)
        # A truncated density can be negative in places, so its moments can leave their true range.
        mean = np.clip(both[:, :, 0], low, high)
        floor = _LEAST_VARIANCE * np.minimum(self.width, 1).astype(np.float32)
        return mean, np.minimum(np.maximum(both[:, :, 1] - mean**2, floor), (high - low) ** 2 / 4)

    def moments(self, states: Array, leads: Array) -> tuple[Array, Array]:
        mean, variance = self._standard_moments(states, leads)
        return self.centre + self.scale * mean, self.scale**2 * variance

    def _masses(self, state: Array) -> Array:
        """Give one state's probability at each training point."""
        functions, weights = self._evaluated
        mass = np.maximum(functions @ state, _PRIOR_FLOOR).astype(float) * weights
        return mass / mass.sum()

    def mixtures(self, state: Array, leads: Array, columns: Array) -> list[Mixture]:
        """Forecast the density of some columns at each lead, as a smooth mixture."""
        mean, variance = (moment[0][:, columns] for moment in self.moments(state[None], leads))
        densities = self._shifted(state, self.shift, leads)
        points = self.newest[:, columns]
        return [Mixture.smoothing(points, self._masses(c), m, v) for c, m, v in zip(densities, mean, variance)]

    @derived
    def _successors(self) -> Array:
        """Each point's successor; at the end of a stretch, that of the most similar point."""
        points = delay_vectors(self.series, self.rows, self.lags, self.decay)
        successors = np.arange(1, len(points) + 1)
        sources = np.flatnonzero(self._paired)
        ends = np.flatnonzero(~self._paired)
        for part in blocks(len(ends), 256):
            successors[ends[part]] = sources[squared_distances(points[ends[part]], points[sources]).argmin(1)] + 1
        return successors

    def paths(self, states: Array, leads: Array, members: int, rngs: Generators) -> Array:
        """Draw training points from the density, and follow the training record on from each."""
        position = np.arange(len(self.newest))
        visited = []
        for steps in np.diff(leads, prepend=0):
            for _ in range(steps):
                position = self._successors[position]
            visited.append(self.newest[position])
        futures = np.stack(visited)
        squares = futures**2
        mean, variance = self.moments(states, leads)
        result = np.empty((len(states), len(leads), members, mean.shape[-1]))
        for i, (state, rng) in enumerate(zip(states, rngs)):
            mass = self._masses(state)
            drawn = rng.choice(len(mass), members, p=mass)
            centre = mass.astype(np.float32) @ futures
            spread = np.maximum(mass.astype(np.float32) @ squares - centre**2, 1e-4 * self.width)
            result[i] = match_moments(futures[:, drawn], mean[i], variance[i], centre, spread)
        return result

    def describe(self) -> dict[str, Any]:
        return {
            "method": "exact" if isinstance(self.basis, ExactBasis) else "landmark",
            "lags": self.lags,
            "n_basis": len(self.basis.eigenvalues),
            "dimension": self.basis.dimension,
            "nonlinear_weight": 1.0,
        }


def fit_diffusion(
    problem: Problem,
    *,
    exact: bool,
    lags: int | None = None,
    n_basis: int | None = None,
    delay_decay: float = 0.0,
    neighbours: int = 512,
    spin_up: int | None = None,
) -> DiffusionForecaster:
    """Fit the diffusion forecast to one group of modes, on the exact basis or on the landmark one."""
    values = problem.track.values
    centre, scale = standardise(values, 1)
    # One scale for the group, so that each mode keeps its share of the geometry.
    unit = np.sqrt(problem.importance)
    scale = np.sqrt(np.mean((scale * unit) ** 2)) / unit
    series = ((values - centre) / scale).astype(np.float32)
    lags = usable_lags(series, lags)
    points = delay_vectors(series, window_rows(series, lags), lags, delay_decay)
    if n_basis is not None and n_basis > len(points):
        raise ValueError(f"n_basis={n_basis} exceeds the {len(points)} training windows: lower it.")

    basis: ExactBasis | LandmarkBasis
    if exact:
        basis = exact_basis(points, n_basis or min(_EXACT_FUNCTIONS, 2 * len(points) // 5), neighbours)
    else:
        size = n_basis or int(np.clip(len(points) // 12, 4, _LANDMARK_FUNCTIONS))
        basis = landmark_basis(points, size, max(size, min(_LANDMARKS, len(points) // 3)), problem.seed)

    # A likelihood narrower than the spacing of the training points would see only one of them.
    finest = 1e-3 * len(points) ** min(0, 1 - 2 / series.shape[1])
    width = np.maximum(problem.noise / scale**2, finest)
    model = DiffusionForecaster(series, centre, scale, lags, delay_decay, basis, width, _SPIN_UP[0])
    if exact:
        model.stabilise()
    if not (problem.noise > 0).all():
        model.width = np.where(problem.noise > 0, width, _resolution(model))
    model.spin_up = spin_up or _forgetting_steps(model, values)
    return model


def usable_lags(series: Array, lags: int | None) -> int:
    """Check that the record has enough unbroken windows for ``lags``. By default take 4, or as many as fit."""
    runs = run_lengths(complete_rows(series))
    if lags is None:
        lags = LAGS
        while lags and (runs > lags + 1).sum() < max(_FEWEST_PAIRS, (runs > 1).sum() / 2):
            lags -= 1
    pairs = int((runs > lags + 1).sum())
    if pairs < _FEWEST_PAIRS:
        raise ValueError(
            f"With lags={lags} the record holds {pairs} pairs of consecutive unbroken windows, and "
            f"{_FEWEST_PAIRS} are needed. Lower lags, or fill or resample over the gaps."
        )
    return lags


def _resolution(model: DiffusionForecaster) -> Array:
    """Choose a likelihood variance for exact data, from the error with which the basis sees the present."""
    functions, weights = model._evaluated
    represented = functions @ model._observables[:, : model.newest.shape[1]]
    resolution = weights @ (represented - model.newest) ** 2 / len(weights)
    return np.clip(0.25 * resolution, 2e-3, 0.05)


def _forgetting_steps(model: DiffusionForecaster, values: Array) -> int:
    """Count the steps that two filters with different starts take to agree."""
    starts = model.rows[np.linspace(0, len(model.rows) // 2, 6).astype(int)]
    states = model.first_states(2 * len(starts))
    half = len(starts)
    first, longest = _SPIN_UP
    for step in range(-3, longest):
        # Only one of each pair sees the first observations.
        observed = take_rows(values, np.tile(starts + step + 3, 2))
        observed[: half * (step < 0)] = np.nan
        states = model.assimilate(states, observed, starts)
        if step + 1 >= first and step % 2:
            mean, _ = model._standard_moments(states, np.arange(3))
            if np.sqrt(np.mean((mean[:half] - mean[half:]) ** 2)) < _FORGOTTEN:
                return step + 1
    return longest
