"""The one distribution that every product describes: its moments, its quantiles and its members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...calibration.serial import SerialCorrelation, with_coherence
from ...calibration.shape import Tails
from ...calibration.spread import Spread
from ...core.arithmetic import blocks, ratio
from ...core.saved import derived
from ...core.target import Target
from ...core.types import Array
from ...experts.history import History
from ...forecaster import ModeForecast
from ...stats.distributions import (
    Distribution,
    Reshaped,
    Skewed,
    Tabled,
    in_rank_order,
    look_up_members,
    normal_ranked_like,
    scores_ranked_like,
    shaped_like,
    skewed,
    standardised,
    with_serial_correlation,
)
from ...transforms import latent
from ...transforms.quantile_transform import NormalQuantileTransform
from ..state import ModelState, VariableModel
from .expectation import expect
from .outside import OutsideAtInits
from .request import Request

# Up to this many cells, an ensemble large enough to show each forecast's own shape is affordable.
_FEW_CELLS = 32
# Paths give a window's variance to a few per cent in each mode; and a shape's probabilities to about one.
_WINDOW_PATHS = 256
_SHAPE_VALUES = 8000
_SHAPE_PATHS = (600, 4000)
# The ranks of fewer paths would lose the correlation between modes, so a small ensemble is the start of a larger.
_FEWEST_PATHS = 24
# Evenly spaced scores would lose the tails if there were fewer.
_FEWEST_TEMPLATES = 20
# Members are random sums of at least so many paths, and of more on a small grid; but the cost is their square.
_MIXED_PATHS = (64, 256)
_MIXED_VALUES = 20_000
# Members take the ranks of past errors where so many paths are affordable. The ranks of fewer would make them jitter.
_RANKED_PATHS = 256
# However long the window, its paths hold no more values than this.
_WINDOW_VALUES = 2**21
# Members that stand for a target: 512 give its spread to 3%, and a small grid can afford enough for rare events.
_TARGET_VALUES = 2**17
_TARGET_PATHS = (512, 2048)
# Of those, so many values are on the grid at a time; and so many of their noise are kept for the next init.
_BATCH_VALUES = 2**22
_KEPT_VALUES = 2**24
# The share of the RMSE that an expert removes.
_TAKEN_OVER = 0.05
# A cell's window has one of these times the pooled coherence, which gives its spread to within 4%.
_COHERENCE_FACTORS = np.geomspace(1 / 3, 3, 17)


@dataclass
class Prediction:
    """The predictive distribution of a field, for some inits and a span of the request's leads.

    It is normal, or as skewed as the held-out errors were. Results are (init, lead, cell), in the variable's units.
    They are of the mean over each window, weighted by the lengths of its steps if a total is wanted.
    """

    variable: VariableModel
    number: int
    columns: slice
    dtype: str
    request: Request
    all_modes: ModeForecast
    history: History | None
    known: OutsideAtInits | None
    inits: Array
    span: slice

    def __post_init__(self) -> None:
        self.preprocessor = self.variable.preprocessor
        self.calibration = self.variable.calibration
        self.name = self.preprocessor.name
        self.target = self.request.target.part(self.span)
        self._steps = self.target.steps
        self._averaged = Target(self.target.leads, self.target.window).of_steps
        self.quantity = self.request.quantities[self.name]
        self.lengths = self.quantity.lengths(self.inits[:, None, None] + self.target.windows)
        self._shares = None if self.lengths is None else self.lengths / self.lengths.mean(axis=2, keepdims=True)
        self._windows = np.searchsorted(self._steps, self.target.windows)
        self._places = np.searchsorted(self.request.target.steps, self._steps)
        self._modes = self.all_modes.map(lambda part: part[..., self.columns][:, self._places])
        self._unit = np.where(self.preprocessor.climate.masked, np.nan, self.preprocessor.climate.unit).astype(
            self.dtype
        )

    @staticmethod
    def depth(request: Request, name: str) -> int:
        """Count the values that it holds for each that it stands for."""
        return max(request.draws * bool(request.product.draws or request.is_sampled(name)), 1)

    @derived
    def _expected(self) -> tuple[Array, Spread]:
        anomalies, spread = expect(
            self.variable, self._modes, self.history, self.known, self.inits, self._steps, self.dtype
        )
        return self.preprocessor.values(anomalies, self.inits[:, None] + self._steps), spread

    @derived
    def _step_deviation(self) -> Array:
        deviation = np.sqrt(self._expected[1].variance, dtype=self.dtype)
        return np.multiply(deviation, self._unit, out=deviation)

    @property
    def _serial(self) -> SerialCorrelation | None:
        return getattr(self.calibration.verified, "serial", None)

    @property
    def _tails(self) -> Tails | None:
        return getattr(self.calibration.verified, "tails", None)

    @derived
    def _coherence(self) -> Array:
        """A window's variance, over what it would be if its steps' errors were all one."""
        coherence = self._coherence_of_weather()
        lasting = self._expected[1].lasting
        return coherence if lasting is None else coherence + self._averaged(lasting) * (1 - coherence)

    def _coherence_of_weather(self) -> Array:
        """Find the coherence without any forced level's error, from the paths and the leftover."""
        spread = self._expected[1]
        paths = np.asarray(self._modes.paths)
        observed = self.calibration.verified is not None
        at_most = self._averaged(np.sqrt(self._modes.variance)) ** 2
        by_column = ratio(self._averaged(paths).var(axis=2), self._averaged(paths.std(axis=2)) ** 2)
        of_modes = ratio(
            self.preprocessor.field_variance(by_column * at_most, "f8"), self.preprocessor.field_variance(at_most, "f8")
        )
        outside = np.broadcast_to(spread.factor * spread.floor, spread.variance.shape)
        inside = np.sqrt(np.maximum(spread.variance - outside, 0))
        outside = np.sqrt(outside)
        variance = of_modes * self._averaged(inside) ** 2
        for index, window in enumerate(self._windows):
            leftover = self.calibration.leftover
            variance[:, index] += leftover.variance_of_mean(self._steps[window], outside[:, window], observed)
        coherence = np.minimum(ratio(variance, self._averaged(np.sqrt(spread.variance)) ** 2), 1)
        serial = self._serial
        varying = self.preprocessor.climate.varying
        if serial is None or not varying.any():
            return coherence
        # The paths tell one cell from another, and the held-out errors give the level.
        sizes = np.sqrt(spread.variance[..., varying].mean(axis=2))[:, self._windows]
        of_means = [serial.variance_of_mean(steps, sizes[:, lead]) for lead, steps in enumerate(self.target.windows)]
        wanted = ratio(np.stack(of_means, axis=1), sizes.mean(axis=2) ** 2)
        return np.minimum(coherence * ratio(wanted, coherence[..., varying].mean(axis=2))[..., None], 1)

    @property
    def step_means(self) -> Array:
        """The means (init, step, cell) at every step of the windows."""
        return self._expected[0]

    @derived
    def mean(self) -> Array:
        return self._averaged(self.step_means, self._shares)

    @derived
    def deviation(self) -> Array:
        deviation = self._averaged(self._step_deviation, self._shares)
        return deviation if self.target.window == 1 else deviation * np.sqrt(self._coherence)

    @derived
    def _lognormal_shape(self) -> Array | None:
        verified = self.calibration.verified
        if (
            verified is None
            or verified.skew is None
            or (self.preprocessor.grid.cells <= _FEW_CELLS and not self._tails)
        ):
            return None
        return verified.skew.at(self._steps).take(verified.owners, axis=1)[None]

    def _standard_quantiles(self, lognormal_shape: Array | None, departures: Array) -> Array:
        """Make standardised quantiles (1, lead, cell or 1, knot), from tails (1, lead, knot)."""
        tails = self._tails
        assert tails is not None
        smooth = tails.knots if lognormal_shape is None else skewed(tails.knots, lognormal_shape[..., None])
        return standardised(tails.knots, tails.quantiles(smooth, departures[:, :, None]))

    @derived
    def distribution(self) -> Distribution:
        shape = self._lognormal_shape
        tails = self._tails
        window = self.target.window
        # A mean is the nearer to normal, the less its steps agree.
        if tails is None or self._serial is None:
            shape = shape if shape is None or window == 1 else self._averaged(shape) * np.sqrt(self._coherence)
            return Skewed(self.mean, self.deviation, shape)
        kept = np.sqrt([self._serial.variance_of_mean(steps, np.ones(window)) for steps in self.target.windows])
        kept = kept[:, None]
        shape = None if shape is None else self._averaged(shape) * kept
        quantiles = self._standard_quantiles(shape, self._averaged(tails.at(self._steps)[None]) * kept)
        return Reshaped(Skewed(self.mean, self.deviation), tails.knots, quantiles)

    @property
    def _members_wanted(self) -> int:
        return self.request.product.draws or self.request.draws

    @derived
    def batches(self) -> list[slice]:
        """The batches of members, each of which is made from its own paths."""
        request = self.request
        cells = self.preprocessor.grid.cells
        size = self.request.draws
        if self._serial is not None and self.calibration.pooled is None:
            size = int(np.clip(_MIXED_VALUES // cells, *_MIXED_PATHS))
        elif request.is_sampled(self.name):
            size = max(_BATCH_VALUES // (cells * len(request.target.steps)), _FEWEST_PATHS)
        edges = np.linspace(0, request.draws, max(request.draws // size, 1) + 1).astype(int).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def _generators(self, batch: int, *stream: int) -> list[np.random.Generator]:
        return self.request.generators(self.inits, *((*stream, batch) if batch else stream))

    def _leftover(self, batch: int, members: int) -> Array:
        """Draw the leftover's paths (init or 1, step, member, cell).

        Paths that are not issued are alike at every init, and are kept if they are small.
        """
        request = self.request
        key = (self.number, batch, self.span.start, self.span.stop)
        found = request.kept.get(key)
        if found is None:
            earlier = request.target.steps[: self._places[-1] + 1]
            observed = self.calibration.verified is not None
            rngs = self._generators(batch, 1, self.number)[: None if request.product.draws else 1]
            found = np.stack(
                [self.calibration.leftover.paths(earlier, members, rng, observed)[self._places] for rng in rngs]
            )
            if not request.product.draws and request.draws * len(request.target.steps) * found.shape[3] <= _KEPT_VALUES:
                request.kept[key] = found
        return found

    def _departures(self, batch: int) -> Array:
        """Sum the forecasters' paths and the leftover's, less their mean, as (init, step, member, cell)."""
        spread = self._expected[1]
        paths = np.asarray(self._modes.paths)[:, :, self.batches[batch]]
        leftover = self._leftover(batch, paths.shape[2]) if spread.floor.any() else None
        modes = self.preprocessor.field(paths - self._modes.mean[:, :, None], self.dtype)
        if self.request.has_own_runs:  # a factor that differed from cell to cell would change a run's spectrum
            factor = np.broadcast_to(spread.factor * spread.mode_scale, spread.variance.shape).mean(
                axis=2, keepdims=True
            )
            spread = replace(spread, mode_scale=ratio(factor, spread.factor, 0))
        return self.calibration.departures(spread, modes, leftover)

    def _templates(self, batch: int) -> Array | None:
        """Make evenly spaced normal scores in the rank order of an expert's fields, if it has any."""
        tracker = self.variable.tracker
        members = self.batches[batch]
        if self.calibration.pooled is None or tracker is None or self.history is None:
            return None
        count = max(min(members.stop, self._members_wanted) - members.start, _FEWEST_TEMPLATES)
        rngs = self._generators(batch, 3, self.number)
        fields = None
        for entry in tracker.stack:
            found = entry.expert.templates(entry.shown(self.history), self._steps, count, rngs)
            if found is not None:
                fields = np.zeros((*found.shape[:3], self.preprocessor.grid.cells), "f4") if fields is None else fields
                fields[..., entry.index] = found
        return None if fields is None else scores_ranked_like(fields)

    @derived
    def _from_first_lead(self) -> "Prediction":
        return replace(self, span=slice(0, self.span.stop))

    def _with_lasting_error(self, scores: Callable[["Prediction"], Array]) -> Array:
        """Give scores (init, step, member, cell) one draw, for all steps, of a forced level's error.

        That draw is another member's first step, and so has the field's correlation in space.
        """
        lasting = self._expected[1].lasting
        if lasting is None:
            return scores(self)
        first = int(self.request.target.leads[0] == 0 and len(self.request.target.leads) > 1)
        draws = np.roll(scores(replace(self, span=slice(first, first + 1)))[:, :1], 1, axis=2)
        return np.sqrt(1 - lasting)[:, :, None] * scores(self) + np.sqrt(lasting)[:, :, None] * draws

    def _scores(self, batch: int) -> Array:
        return self._with_lasting_error(lambda part: part._weather_scores(batch))

    def _weather_scores(self, batch: int) -> Array:
        """Turn the departures into normal scores, so that members follow each cell's distribution."""
        rngs = self._generators(batch, 2)
        templates = self._templates(batch)
        if templates is not None:
            return templates
        if self._serial is None:
            return np.stack([normal_ranked_like(*pair) for pair in zip(self._departures(batch), rngs)])
        # A lead's members depend on the earlier leads, whichever part of the result is being made.
        whole = self._from_first_lead if self.span.start else self
        correlation = self._serial.among(whole._steps)
        scores: list[Array] = []
        for paths, rng in zip(whole._departures(batch), rngs):
            if self.request.product.draws or not scores:
                mixing = rng.standard_normal((paths.shape[1],) * 2, np.float32)
            fields = with_serial_correlation(paths, correlation)[np.searchsorted(whole._steps, self._steps)]
            # Random sums are normal in time too. Ranks keep what past errors had: a river's sudden rise and slow fall.
            scores.append(in_rank_order(mixing @ fields, fields) if len(mixing) >= _RANKED_PATHS else mixing @ fields)
        return np.stack(scores)

    def _paths_as_drawn(self, batch: int) -> Array:
        if self._expected[1].lasting is None:
            return self._expected[0][:, :, None] + self._departures(batch) * self._unit
        scores = self._with_lasting_error(
            lambda part: ratio(part._departures(batch), np.sqrt(part._expected[1].variance)[:, :, None], 0)
        )
        return self._expected[0][:, :, None] + self._step_deviation[:, :, None] * scores

    @derived
    def _step_quantiles(self) -> Array:
        assert self._tails is not None
        return self._standard_quantiles(self._lognormal_shape, self._tails.at(self._steps)[None])

    def paths(self, batch: int) -> Array:
        """(init, step, member, cell)"""
        if self.calibration.verified is None or self.request.has_own_runs:
            return self._paths_as_drawn(batch)
        scores = self._scores(batch)
        shape = self._lognormal_shape
        tails = self._tails
        if tails is not None:
            tables = self._step_quantiles.reshape(-1, len(tails.knots))
            rows = np.arange(len(tables)).reshape(self._step_quantiles.shape[:-1])
            scores = look_up_members(tails.knots, tables, rows, scores)
        elif shape is not None:
            scores = skewed(scores, shape[:, :, None])
        return self._expected[0][:, :, None] + self._step_deviation[:, :, None] * scores

    @derived
    def members(self) -> Array:
        """The members (init, lead, member, cell)."""
        found = [self._averaged(self.paths(batch), self._shares) for batch in range(len(self.batches))]
        return found[0] if len(found) == 1 else np.concatenate(found, axis=2)


class SampledPrediction(Prediction):
    """The distribution of a series or a few, with the skewness or the peaks that its own paths have."""

    @staticmethod
    def depth(request: Request, name: str) -> int:
        return max(request.draws, 1)

    @property
    def _serial(self) -> None:
        """Nothing, since its paths are past errors and have their correlation already."""

    def paths(self, batch: int) -> Array:
        return self._paths_as_drawn(batch)

    @derived
    def distribution(self) -> Distribution:
        return shaped_like(self.members.swapaxes(2, 3), self.mean, self.deviation)


class BoundedPrediction(Prediction):
    """The distribution of a variable with limits: a normal score, passed through its climatology's quantiles."""

    @staticmethod
    def depth(request: Request, name: str) -> int:
        return max(
            Prediction.depth(request, name),
            40 if request.target.window == 1 else latent.WINDOW_DRAWS // request.target.window,
        )

    @property
    def _transform(self) -> NormalQuantileTransform:
        assert self.preprocessor.quantile_transform is not None
        return self.preprocessor.quantile_transform

    @derived
    def _latent(self) -> tuple[Array, Array, Array]:
        """The rows of the quantile tables, and the score's centre and spread, each (init, step, cell)."""
        steps = self.inits[:, None] + self._steps
        level = getattr(self.calibration.verified, "level", None)
        rows, centre, spread = self._transform.latent(self._expected[0], self._step_deviation, steps)
        return rows, centre, spread if level is None else spread * level.at(self._steps, centre, spread)

    @derived
    def _score_quantiles(self) -> Array:
        """The score's quantiles (step, knot), about its centre and in units of its spread."""
        tails = self._tails
        assert tails is not None
        return tails.quantiles(tails.knots, tails.at(self._steps))

    def _shapes(self, steps: Array | slice) -> latent.Shapes:
        return None if self._tails is None else (self._tails.knots, self._score_quantiles[steps])

    @derived
    def _moments(self) -> Array:
        """The mean and the deviation (2, init, step, cell)."""
        transform = self._transform
        found = []
        for step in blocks(len(self._steps), 1 if self._tails else len(self._steps)):
            rows, centre, spread = (part[:, step] for part in self._latent)
            found.append(
                latent.moments(
                    transform.knots, transform.tables, rows, centre, spread, transform.limits, self._shapes(step)
                )
            )
        return np.concatenate(found, axis=2)

    def _window_means(self, lead: int) -> Array:
        """Draw one window's means (init, cell, draw), from scores that have its coherence in time."""
        transform = self._transform
        steps = self._windows[lead]
        coherence = self._coherence[:, lead]
        rows, centre, spread = (part[:, steps].swapaxes(1, 2) for part in self._latent)
        means = partial(
            latent.window_means, transform.knots, transform.tables, limits=transform.limits, shapes=self._shapes(steps)
        )
        shares = np.ones(1) if self._shares is None else self._shares[:, lead, None]
        scores = rows, centre, spread, np.broadcast_to(shares, rows.shape)
        if self._serial is None:
            length = len(steps)
            lags = np.arange(1, length)
            memories = np.linspace(0, 1, 101)
            coherences = (1 + 2 * memories[:, None] ** lags @ (1 - lags / length)) / length
            return means(scores, latent.sobol_draws(length), np.interp(coherence, coherences, memories))
        pooled = self._serial.among(self._steps[steps])
        coherences = np.minimum(pooled.mean() * _COHERENCE_FACTORS, 1)
        nearest = np.abs(coherence[..., None] - coherences).argmin(axis=2)
        found = np.empty((*nearest.shape, latent.WINDOW_DRAWS))
        for index in np.unique(nearest):
            alike = nearest == index
            draws = latent.correlated_draws(with_coherence(pooled, coherences[index]))
            found[alike] = means([part[alike] for part in scores], draws, 0.0)
        return found

    @derived
    def _window_sample(self) -> Array:
        """The windows' means (init, lead, cell, draw), sorted along the last axis."""
        return np.sort(np.stack([self._window_means(lead) for lead in range(len(self._windows))], axis=1), axis=-1)

    @property
    def step_means(self) -> Array:
        return self._moments[0]

    @derived
    def deviation(self) -> Array:
        return self._moments[1] if self.target.window == 1 else self._window_sample.std(axis=-1)

    @derived
    def distribution(self) -> Distribution:
        if self.target.window == 1:
            normal = self._transform.distribution(*self._latent)
            return (
                normal if self._tails is None else Reshaped(normal, self._tails.knots, self._score_quantiles[:, None])
            )
        return Tabled.of_sample(self._window_sample, self._transform.limits)

    def paths(self, batch: int) -> Array:
        rows, centre, spread = self._latent
        transform = self._transform
        scores = self._scores(batch)
        if self._tails is not None:
            steps = np.arange(len(self._steps))[:, None]
            scores = look_up_members(self._tails.knots, self._score_quantiles, steps, scores)
        scores = centre[:, :, None] + spread[:, :, None] * scores
        if transform.pooled:  # its members stay within its table
            scores = scores.clip(transform.knots[0], transform.knots[-1])
        values = look_up_members(transform.knots, transform.tables, rows, scores)
        return np.clip(values, *transform.limits, out=values)


def prediction_type(variable: VariableModel, request: Request) -> type[Prediction]:
    """Choose the kind of distribution that a variable gets."""
    if variable.preprocessor.quantile_transform is not None:
        return BoundedPrediction
    if variable.preprocessor.grid.cells > _FEW_CELLS or request.is_gaussian:
        return Prediction
    # The modes' paths say nothing of the errors that are left once another expert has taken over.
    is_replaced = any(entry.weights.gain > _TAKEN_OVER for entry in variable.stack[1:])
    return Prediction if is_replaced else SampledPrediction


def with_draws(request: Request, model: ModelState) -> Request:
    """Give the request as many paths as its predictions need."""
    request = replace(
        request,
        is_gaussian=all(group.forecaster.is_normal for group in model.groups),
        has_own_runs=any(group.forecaster.has_own_runs for group in model.groups),
    )
    kinds = [prediction_type(variable, request) for variable in model.variables]
    product = request.product
    draws = _WINDOW_PATHS * (request.target.window > 1)
    if (SampledPrediction in kinds and product.needs_shape) or (
        request.target.window > 1 and model.columns <= _FEW_CELLS
    ):
        draws = int(np.clip(_SHAPE_VALUES // max(model.columns, 1), *_SHAPE_PATHS))
        draws = min(draws, max(_WINDOW_VALUES // request.target.window // max(model.columns, 1), _WINDOW_PATHS))
    if any(map(request.is_sampled, request.quantities)):
        values = request.target.window * max(preprocessor.grid.cells for preprocessor in model.preprocessors)
        draws = max(draws, int(np.clip(_TARGET_VALUES // values, *_TARGET_PATHS)))
    if product.draws:
        is_small = max(preprocessor.grid.cells for preprocessor in model.preprocessors) * _RANKED_PATHS <= _MIXED_VALUES
        is_ranked = any(
            kind is not SampledPrediction and getattr(variable.calibration.verified, "serial", None)
            for kind, variable in zip(kinds, model.variables)
        )
        draws = max(
            product.draws, _RANKED_PATHS if is_small and is_ranked and not request.has_own_runs else _FEWEST_PATHS
        )
    return replace(request, draws=draws)
