"""The one distribution that every product describes: its moments, its quantiles and its members."""

from dataclasses import dataclass, replace

import numpy as np

from ...calibration.spread import Spread
from ...core.arithmetic import ratio
from ...core.saved import derived
from ...core.types import Array
from ...experts.modes.protocol import ModeForecast
from ...experts.protocol import InputValues
from ...stats.distributions import Distribution, Skewed, Tabled, look_up, normal_ranked_like, shaped_like, skewed
from ...transforms import latent
from ...transforms.bounds import Bounds
from ..state import ModelState, VariableModel
from ..tracking import Memory
from .expectation import expect
from .product import Request

# Up to this many cells, an ensemble large enough to show each forecast's own shape is affordable.
_FEW_CELLS = 32
# Paths give a window's variance to a few per cent in each mode; and a shape's probabilities to about one.
_WINDOW_PATHS, _SHAPE_VALUES, _SHAPE_PATHS = 256, 8000, (600, 4000)
# The ranks of fewer paths would lose the correlation between modes, so a small ensemble is the start of a larger.
_FEWEST_PATHS = 24


@dataclass
class Prediction:
    """For some inits, and a span of the request's leads. Results are in the variable's units, by (init, lead, cell).

    This kind is for a field: it is normal, or as skewed as the held-out errors were. Privately, it works on every
    step of every window.
    """

    variable: VariableModel
    number: int
    columns: slice
    dtype: str
    request: Request
    all_modes: ModeForecast
    memory: Memory | None
    known: InputValues | None
    inits: Array
    span: slice

    def __post_init__(self) -> None:
        self.codec, self.calibration = self.variable.codec, self.variable.calibration
        self.name, self.target = self.codec.name, self.request.target.part(self.span)
        self._steps, self._averaged = self.target.steps, self.target.of_steps
        self._windows = np.searchsorted(self._steps, self.target.windows)
        self._places = np.searchsorted(self.request.target.steps, self._steps)
        self._modes = self.all_modes.map(lambda part: part[..., self.columns][:, self._places])
        self._unit = np.where(self.codec.climate.masked, np.nan, self.codec.climate.unit).astype(self.dtype)

    @staticmethod
    def depth(request: Request) -> int:
        """How many values it holds for each that it stands for."""
        return max(request.draws * bool(request.product.draws), 1)

    @derived
    def _expected(self) -> tuple[Array, Spread]:
        anomalies, spread = expect(
            self.variable, self._modes, self.memory, self.known, self.inits, self._steps, self.dtype
        )
        return self.codec.values(anomalies, self.inits[:, None] + self._steps), spread

    @derived
    def _step_deviation(self) -> Array:
        deviation = np.sqrt(self._expected[1].variance, dtype=self.dtype)
        return np.multiply(deviation, self._unit, out=deviation)

    @derived
    def _coherence(self) -> Array:
        """A window's variance, over what it would be if its steps' errors were all one."""
        spread = self._expected[1]
        paths = np.asarray(self._modes.paths)
        observed = self.calibration.verified is not None
        at_most = self._averaged(np.sqrt(self._modes.variance)) ** 2
        by_column = ratio(self._averaged(paths).var(axis=2), self._averaged(paths.std(axis=2)) ** 2)
        of_modes = ratio(self.codec.field_variance(by_column * at_most, "f8"), self.codec.field_variance(at_most, "f8"))
        outside = np.broadcast_to(spread.factor * spread.floor, spread.variance.shape)
        inside, outside = np.sqrt(np.maximum(spread.variance - outside, 0)), np.sqrt(outside)
        variance = of_modes * self._averaged(inside) ** 2
        for index, window in enumerate(self._windows):
            correlations = self.calibration.leftover.correlations(self._steps[window], observed) / len(window) ** 2
            variance[:, index] += (correlations @ outside[:, window] * outside[:, window]).sum(axis=1)
        return np.minimum(ratio(variance, self._averaged(np.sqrt(spread.variance)) ** 2), 1)

    @derived
    def mean(self) -> Array:
        return self._averaged(self._expected[0])

    @derived
    def deviation(self) -> Array:
        deviation = self._averaged(self._step_deviation)
        return deviation if self.target.window == 1 else deviation * np.sqrt(self._coherence)

    @derived
    def _lognormal_shape(self) -> Array | None:
        verified = self.calibration.verified
        if verified is None or verified.skew is None or self.codec.grid.cells <= _FEW_CELLS:
            return None
        return verified.skew.at(self._steps).take(verified.nearest_sampled, axis=1)[None]

    @derived
    def distribution(self) -> Distribution:
        lognormal_shape = self._lognormal_shape
        if (
            lognormal_shape is not None and self.target.window > 1
        ):  # a mean is the less skewed, the less its steps agree
            lognormal_shape = self._averaged(lognormal_shape) * np.sqrt(self._coherence)
        return Skewed(self.mean, self.deviation, lognormal_shape)

    def _departures(self) -> Array:
        """(init, step, member, cell): the forecasters' paths and the leftover's, less their mean."""
        request, spread, paths = self.request, self._expected[1], np.asarray(self._modes.paths)
        leftover = None
        if spread.floor.any():
            earlier, observed = request.target.steps[: self._places[-1] + 1], self.calibration.verified is not None
            leftover = np.stack(
                [
                    self.calibration.leftover.paths(earlier, paths.shape[2], rng, observed)[self._places]
                    for rng in request.generators(self.inits, 1, self.number)
                ]
            )
        modes = self.codec.field(paths - self._modes.mean[:, :, None], self.dtype)
        return self.calibration.departures(spread, modes, leftover)

    def _scores(self) -> Array:
        """The same as standard normal scores, so that each cell's members follow its distribution exactly."""
        rngs = self.request.generators(self.inits, 2)
        return np.stack([normal_ranked_like(*pair) for pair in zip(self._departures(), rngs)])

    def _members_as_drawn(self) -> Array:
        return self._averaged(self._expected[0][:, :, None] + self._departures() * self._unit)

    @derived
    def members(self) -> Array:
        """(init, lead, member, cell)"""
        if self.calibration.verified is None:
            return self._members_as_drawn()
        scores = (
            self._scores()
            if self._lognormal_shape is None
            else skewed(self._scores(), self._lognormal_shape[:, :, None])
        )
        return self._averaged(self._expected[0][:, :, None] + self._step_deviation[:, :, None] * scores)


class SampledPrediction(Prediction):
    """For a series or a few: each forecast has the skewness, or the several peaks, that its own paths have."""

    @staticmethod
    def depth(request: Request) -> int:
        return max(request.draws, 1)

    @derived
    def members(self) -> Array:
        return self._members_as_drawn()

    @derived
    def distribution(self) -> Distribution:
        return shaped_like(self.members.swapaxes(2, 3), self.mean, self.deviation)


class BoundedPrediction(Prediction):
    """For a variable with limits: a normal score, passed through its climatological quantiles."""

    @staticmethod
    def depth(request: Request) -> int:
        return max(
            Prediction.depth(request),
            40 if request.target.window == 1 else latent.WINDOW_DRAWS // request.target.window,
        )

    @property
    def _bounds(self) -> Bounds:
        assert self.codec.bounds is not None
        return self.codec.bounds

    @derived
    def _latent(self) -> tuple[Array, Array, Array]:
        return self._bounds.latent(self._expected[0], self._step_deviation, self.inits[:, None] + self._steps)

    @derived
    def _moments(self) -> tuple[Array, Array]:
        return latent.moments(self._bounds.knots, self._bounds.tables, *self._latent, self._bounds.limits)

    @derived
    def _window_sample(self) -> Array:
        """Sorted along the last axis. The steps' scores are taken as the red noise that has the window's coherence."""
        lags, memories = np.arange(1, length := self.target.window), np.linspace(0, 1, 101)
        coherences = (1 + 2 * memories[:, None] ** lags @ (1 - lags / length)) / length
        steps = (np.moveaxis(part[:, self._windows], 2, -1) for part in self._latent)
        memory, bounds = np.interp(self._coherence, coherences, memories), self._bounds
        return np.sort(latent.window_means(bounds.knots, bounds.tables, *steps, memory, bounds.limits), axis=-1)  # type: ignore[call-arg, arg-type]

    @derived
    def mean(self) -> Array:
        return self._averaged(self._moments[0])

    @derived
    def deviation(self) -> Array:
        return self._moments[1] if self.target.window == 1 else self._window_sample.std(axis=-1)

    @derived
    def distribution(self) -> Distribution:
        if self.target.window == 1:
            return self._bounds.distribution(*self._latent)
        return Tabled.of_sample(self._window_sample, self._bounds.limits)

    @derived
    def members(self) -> Array:
        (rows, centre, spread), bounds = (part[:, :, None] for part in self._latent), self._bounds
        values = look_up(bounds.knots, bounds.tables[rows], centre + spread * self._scores())
        return self._averaged(np.clip(values, *bounds.limits))


def prediction_type(variable: VariableModel, request: Request) -> type[Prediction]:
    if variable.codec.bounds is not None:
        return BoundedPrediction
    return SampledPrediction if variable.codec.grid.cells <= _FEW_CELLS and not request.normal else Prediction


def with_draws(request: Request, model: ModelState) -> Request:
    """The request, with as many paths as its predictions need."""
    request = replace(request, normal=all(group.forecaster.is_normal for group in model.groups))
    kinds, product = [prediction_type(variable, request) for variable in model.variables], request.product
    draws = _WINDOW_PATHS * (request.target.window > 1)
    if (SampledPrediction in kinds and product.needs_shape) or (
        request.target.window > 1 and model.columns <= _FEW_CELLS
    ):
        draws = int(np.clip(_SHAPE_VALUES // max(model.columns, 1), *_SHAPE_PATHS))
    return replace(request, draws=max(product.draws, _FEWEST_PATHS) if product.draws else draws)
