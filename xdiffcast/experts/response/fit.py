"""Fitting each cell's response to predictors and forcing: a distributed-lag ridge regression for each lead.

    plain(h) = a[h] . own past        informed(h) = a'[h] . own past + b[h] . inputs + kernel(all features)

The penalty on an input's coefficient grows as the root of its age, and validation sets its overall size. Laplace
kernels are added where they remove 2% of the squared error: one that all cells share, and one of its own for each cell
whose response is curved. On a field, a sample of the cells first shows up to which lead the predictors add anything.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arithmetic import TINY, blocks, evenly, ratio
from ...core.series import lagged_products
from ...core.sharing import each
from ...core.types import Array
from ...stats.attribution import InputEffect
from ...stats.sampling_error import stretch_sums
from ...stats.stack import ExpertForecast, Prior
from ..cell_ridge import CellRidge, held_out
from ..neighbourhood import memory_scales
from ..protocol import BlockFit, ChosenExpert
from ..training_data import Sample, TrainingData
from .expert import DRIFT_FEATURE, LeadResponse, Response, known_ahead
from .features import KnownAtInits, Lags, Window
from .kernel import ResponseKernel, fit_kernel, is_curved
from .slow import slow_columns

# In steps of data: what the prior on an input's coefficient is worth, and the little that the cell's own have.
_PENALTIES = (0.1, 3.0, 30.0, 150.0, 600.0, 2500.0)
_CELL_PENALTY = 0.05
# The drift may be all but zero in training and large later, so it is measured by the target's size and not its own.
# This is a prior deviation of about a half on its coefficient.
_DRIFT_PENALTY = 4.0
# Inputs that add nothing beside the others get this many times the penalty, so that the rest can have less; but only
# if together they leave less than this share of the squared error, as weak ones cannot be told from useless ones.
_IF_USELESS = 20
_STRONG = 0.85
# The penalty is common to all cells and leads, so a sample chooses it. The last limits a task's memory.
_JUDGING_CELLS = 48
_JUDGING_LEADS = (1, 3, 8)
_FEATURE_VALUES = 2**21
# In a network, a station takes a penalty this many times lighter or heavier if that removes this share of its error.
_OWN_PENALTY = 30.0
_OWN_PENALTY_GAIN = 0.03
# The kernel that the cells share is fitted to so many samples.
_KERNEL_SAMPLES = 30_000
# Of the shared kernel and of a cell's own. Choosing by cell would fit noise, so the first must be clearly beaten.
_KERNEL_MIXES = np.array([[0.5, 0.5], [1, 0], [0, 1], [0, 0]], np.float32)
# The share of the squared error that kernels must remove.
_WORTHWHILE = 0.02
# In standard errors. The stack gives no weight to an increment that is less sure than this to point the right way.
_PROMISING = 1.0
# For one cell among many: in standard errors, and as a share of its variance.
_SURE = 4.0
_CLEAR_GAIN = 0.05
# Coefficients that change with the season need several examples of each.
_FEWEST_YEARS = 6
# A window takes up to this share of the record, and no longer than the ocean remembers.
_WINDOW_SHARE = 1 / 10
_WINDOW_YEARS = 4
# Past this lead a predictor has little to tell, and the response to a forcing has stopped changing, unless it is slow.
_LONGEST_LEAD = 48
_EVERY_LEAD_TO = 10
# Of the weights of the plain regression and of the increment. The ridge shrinks the increment, so more than all of it
# may be right; and it is a difference of nested fits, which the folds judge fairly.
_PRIORS = [Prior(0.0, 0.5, threshold=2.0), Prior(0.0, 2.0, threshold=1.0, most=1.3, cv_error_floor=0.0)]


class Rows(NamedTuple):
    """The regression's rows for some cells at one lead, with zero at those that cannot be used."""

    features: Array
    """(cell, row, feature)"""
    targets: Array
    used: Array
    of_cell: int
    """How many of the features are the cell's own."""


class Fitted(NamedTuple):
    """Both linear regressions of some cells at one lead."""

    plain: Array
    informed: Array
    """Coefficients (cell, feature)."""
    held_plain: Array
    held_informed: Array
    """Forecasts (cell, row), each by regressions that lack its fold."""
    sizes: Array
    """(cell, feature)"""


def _lags_of(data: TrainingData) -> list[Lags]:
    """Choose each input's blocks of ages, and measure its channels' memory and strength."""
    channels = sum(series.values.shape[1] for series in data.inputs)
    steps = len(data.time) / data.time.members
    years = _WINDOW_YEARS * (data.time.steps_per_year or np.inf)
    longest = max(3, int(min(_WINDOW_SHARE * steps, max(years, 24))))
    found = []
    for series in data.inputs:
        few = series.values[:, :, :32]
        products = lagged_products(few.reshape(len(few), -1), 1)
        sums, pairs = (part.reshape(2, *few.shape[1:]).sum(axis=2) for part in products)
        variance, covariance = sums / np.maximum(pairs, 1) + TINY
        memory = np.clip(covariance / variance, 0, 0.999)
        strength = np.sqrt(variance / variance.max())
        found.append(Lags.of(series.source, series.is_local, series.is_forcing, memory, strength, channels, longest))
    return found


def _pattern(added: Array, modes: Array) -> Array:
    """Find the covariance of an input's modes (row, column) with the leading component of what it adds (cell, row)."""
    added = added - added.mean(axis=1, keepdims=True)
    loadings = np.linalg.eigh(added @ added.T)[1][:, -1]
    component = np.copysign(1, loadings.sum()) * loadings @ added
    return ratio(component, component.std(), 0) @ np.nan_to_num(modes) / len(component)


class _Regressions:
    """The rows and the regressions of some cells."""

    def __init__(self, data: TrainingData, lags: list[Lags]) -> None:
        self.data = data
        self.time = data.time
        self.windows = [Window(one, series.values, series.errors) for one, series in zip(lags, data.inputs)]
        year = data.time.seasonal_year(_FEWEST_YEARS)
        self.season = data.time.steps % year / year if year else None
        self._penalty = [one.penalty(bool(year)) for one in lags]
        self._is_common = np.repeat([not one.is_local for one in lags], list(map(len, self._penalty)))
        scales = memory_scales(data.time.steps_per_year)
        season_step = 1 / (data.time.steps_per_year or np.inf)
        self.expert = Response(lags, scales, bool(year), season_step, np.zeros(0, int), [])

    def known_at(self, columns: Array, rows: Array | slice = slice(None)) -> KnownAtInits:
        past = np.nan_to_num(self.data.own_past(columns, self.expert.scales)[rows])
        season = None if self.season is None else self.season[rows]
        return KnownAtInits(past, self.windows, self.time.places[rows], season, self.expert.season_step, columns)

    def _sample(self, columns: Array, lead: int) -> Rows:
        """Make the features and the targets of some cells at one lead."""
        known = self.known_at(columns)
        every = np.arange(len(self.time))
        targets = self.data.targets(every, columns, lead).T
        alike = [np.full((len(p), 1), (len(p) * len(self._penalty)) ** -0.5) for p in self._penalty]
        used = np.isfinite(targets) & (known.lost(lead, alike).T < 0.95)
        ahead = None
        if self.expert.is_forced:
            cycle = partial(self.data.variable.transform.cycle, cells=self.data.cells[columns])
            ahead = known_ahead(cycle, self.time.steps, lead, self.data.expected_drift(every, columns, lead))
        features = known.features(lead, ahead)
        design = features.by_cell() * used[..., None]
        return Rows(design, np.where(used, targets, np.float32(0)), used, features.of_cell.shape[1])

    def _fit(self, sample: Rows, lead: int, penalties: list[Array]) -> list[Fitted]:
        """Solve the regressions once for each penalty on the inputs' features."""
        features = sample.features
        count = sample.of_cell
        splits = self.time.splits(behind=2, ahead=lead)
        is_common = np.append(np.zeros(count, bool), self._is_common)
        # Cells that have the same rows share the products of an input's modes, which are most of the features.
        common = features[: 1 if (sample.used == sample.used[0]).all() else None][..., is_common]
        ridge = CellRidge.of(features[..., ~is_common], sample.targets[..., None], splits, shared=common)
        in_order = np.argsort(np.argsort(is_common, kind="stable"))
        rows_used = np.maximum(sample.used.sum(axis=1), 1)
        squares = np.einsum("crf,crf->cf", features, features).astype(float) / rows_used[:, None]
        sizes = np.sqrt(squares)
        least = np.zeros(squares.shape)
        if self.expert.is_forced:
            drift = count + DRIFT_FEATURE
            target_squares = np.square(sample.targets).sum(axis=1) / rows_used
            least[:, drift] = _DRIFT_PENALTY * target_squares
            sizes[:, drift] = np.sqrt(np.maximum(squares[:, drift], target_squares))

        def scaled(penalty: Array) -> Array:
            relative = np.maximum(penalty, 2e-6 * features.shape[1])
            return relative * squares[:, : len(penalty)] + least[:, : len(penalty)]

        def with_forecast(solutions: Array) -> tuple[Array, Array]:
            return solutions[-1, ..., 0], held_out(features, solutions, splits)[..., 0]

        def informed(penalty: Array) -> tuple[Array, Array]:
            by_feature = scaled(np.append(of_cell, penalty))
            solutions = ridge.solve(by_feature[:, ~is_common], by_feature[: len(common), is_common])
            return with_forecast(solutions[:, :, in_order])

        of_cell = np.full(count, _CELL_PENALTY)
        plain, held_plain = with_forecast(ridge.leading(count).solve(scaled(of_cell)))
        return [Fitted(plain, found, held_plain, held, sizes) for found, held in map(informed, penalties)]

    def _parts(self, columns: Array) -> list[Array]:
        size = len(self.time) * (sum(map(len, self._penalty)) + 12)
        return [columns[part] for part in blocks(len(columns), min(_FEATURE_VALUES // size, -(-len(columns) // 2)))]

    def _losses(self, lead: int, penalties: list[Array]) -> Array:
        """Give the held-out squared error with each penalty over that without inputs, averaged over cells."""

        def of(columns: Array) -> Array:
            sample = self._sample(columns, lead)
            fits = self._fit(sample, lead, penalties)
            errors = [
                np.square(sample.targets - forecast).sum(axis=1, dtype=float)
                for forecast in (fits[0].held_plain, *(fit.held_informed for fit in fits))
            ]
            return (np.array(errors[1:]) / (errors[0] + 1e-30)).sum(axis=1)

        columns = evenly(len(self.data.cells), _JUDGING_CELLS)
        return np.sum(each(of, self._parts(columns)), axis=0) / len(columns) + 1e-30

    def judge(self, longest: int) -> tuple[Array, dict[int, float]]:
        """Choose the inputs' penalty, and find the share of the RMSE that each removes beside the others."""
        leads = [lead for lead in _JUDGING_LEADS if lead <= longest]
        prior = np.concatenate(self._penalty)

        def losses(penalties: list[Array]) -> Array:
            return np.mean([np.log(self._losses(lead, penalties)) for lead in leads], axis=0)

        def best_scaled(prior: Array) -> Array:
            return _PENALTIES[int(losses([strength * prior for strength in _PENALTIES]).argmin())] * prior

        def rises(penalty: Array, groups: Array) -> Array:
            found = losses([penalty, *(np.where(groups == group, 1e12, penalty) for group in np.unique(groups))])
            return found[1:] - found[0]

        penalty = best_scaled(prior)
        window_of = np.repeat(np.arange(len(self.windows)), list(map(len, self._penalty)))
        is_strong = len(self.windows) > 1 and losses([penalty])[0] < np.log(_STRONG)
        if is_strong:
            useful = rises(penalty, window_of) > 0
            if 0 < useful.sum() < len(useful):
                penalty = best_scaled(prior * np.where(useful, 1, _IF_USELESS)[window_of])
        sources = np.array([window.lags.source for window in self.windows])[window_of]
        return penalty, dict(zip(np.unique(sources).tolist(), (1 - np.exp(-rises(penalty, sources) / 2)).tolist()))

    def effects(self, penalty: Array, leads: Array) -> tuple[list[InputEffect], Array]:
        """Find what each input adds, alone and last; and by lead, whether all together show any promise."""
        of_feature = np.repeat([window.lags.source for window in self.windows], list(map(len, self._penalty)))
        sources = np.unique(of_feature).tolist()
        columns = evenly(len(self.data.cells), _JUDGING_CELLS)
        # An input that was penalised for adding nothing beside the others is spared that when any is left out.
        prior = np.concatenate(self._penalty)
        penalties = [penalty]
        for own in (of_feature == source for source in sources if len(sources) > 1):
            penalties += [np.where(keep, prior * (penalty / prior).min(), 1e12) for keep in (own, ~own)]
        modes = {one.source: one.values[self.time.places, :, 0] for one in self.data.inputs if not one.is_local}

        def forecasts(lead: int, part: Array) -> Array:
            sample = self._sample(part, lead)
            fits = self._fit(sample, lead, penalties)
            return np.array([sample.targets, fits[0].held_plain, *(fit.held_informed for fit in fits)])

        def at(lead: int) -> tuple[list[tuple[Array, Array]], bool]:
            targets, plain, whole, *rest = np.concatenate(
                [forecasts(lead, part) for part in self._parts(columns)], axis=1
            )
            found = []
            for source, alone, without in zip(sources, rest[::2] or [whole], rest[1::2] or [plain]):
                errors = np.square(targets - np.array([alone, whole, plain, without])).sum(axis=2, dtype=float)
                gains = 1 - np.sqrt(ratio(errors[:2], errors[2:]).mean(axis=1))
                found.append((gains, _pattern(whole - without, modes.get(source, np.zeros((plain.shape[1], 0))))))
            overlaps = stretch_sums(((whole - plain) * (targets - plain)).sum(axis=0))
            return found, overlaps.mean() * np.sqrt(len(overlaps) - 1) > _PROMISING * overlaps.std()

        by_lead, promising = zip(*each(at, leads.tolist()))
        by_source = zip(sources, (zip(*found) for found in zip(*by_lead)))
        effects = [InputEffect(s, leads, *(np.array(part, np.float32) for part in parts)) for s, parts in by_source]
        return effects, np.array(promising)

    def add_kernels(self, lead: int, fit: Fitted, response: LeadResponse, are_tried: Array) -> Array:
        """Add kernels to the response and to its held-out forecasts. Return the cells that they help.

        A cell that ``are_tried`` gets one of its own if its errors are a curved function of the linear forecast.
        """
        columns = self.data.columns
        sizes = np.ones((len(columns), fit.sizes.shape[1] + 2), np.float32)

        def prepared(part: Array) -> tuple[Rows, Array, Array]:
            sample = self._sample(part, lead)
            linear = (sample.features @ fit.informed[part, :, None])[..., 0]
            rows_used = np.maximum(sample.used.sum(axis=1), 1)
            spreads = [np.sqrt(np.square(one).sum(axis=1) / rows_used) for one in (linear, sample.targets - linear)]
            sizes[part] = np.column_stack([fit.sizes[part], *spreads]) + 1e-20
            points = np.concatenate([sample.features, linear[..., None]], axis=2) / sizes[part, None, :-1]
            return sample, points, (sample.targets - linear) / sizes[part, -1:]

        def fitted(part: Array) -> tuple[ResponseKernel, Array]:
            sample, points, residuals = prepared(part)
            effects = (np.abs(fit.informed[part]) * sizes[part, :-2] / sizes[part, -1:]).mean(axis=0)
            splits = self.time.splits(np.nonzero(sample.used)[1], 2, lead)
            least = np.zeros(points.shape[2])
            least[sample.of_cell + DRIFT_FEATURE] = self.expert.is_forced
            forecast = np.zeros(sample.used.shape, np.float32)
            kernel, forecast[sample.used] = fit_kernel(
                points[sample.used], np.append(effects, effects.max()), residuals[sample.used], splits, least=least
            )
            return kernel, forecast

        pooled = evenly(len(columns), max(_KERNEL_SAMPLES // len(self.time), 4))
        shared, of_pooled = fitted(pooled)
        errors = np.nan_to_num(self.data.targets(np.arange(len(self.time)), columns, lead).T - fit.held_informed)
        errors *= fit.held_informed != 0
        before = errors[pooled] / sizes[pooled, -1:]
        helps = np.square(before - of_pooled).sum() < (1 - _WORTHWHILE) * np.square(before).sum()
        added = np.zeros((2, *errors.shape), np.float32)
        for part in self._parts(np.setdiff1d(columns, pooled)) if helps else ():
            points = prepared(part)[1]
            added[0, part] = shared(points.reshape(-1, points.shape[2])).reshape(len(part), -1)
        added[0, pooled] = of_pooled * helps
        # A grid's cells are alike, so one needs its own kernel only for what the shared one leaves.
        left = errors if self.data.variable.is_network else errors - added[0] * sizes[:, -1:]
        own = np.flatnonzero(are_tried & is_curved(fit.held_plain, fit.held_informed, left) & (len(columns) > 1))
        kernels = each(fitted, own[:, None])
        weights = np.outer([helps, 0], np.ones(len(columns), np.float32))
        for column, (_, forecast) in zip(own, kernels):
            added[1, column] = forecast[0]
            mixes = _KERNEL_MIXES * [helps, 1]
            squares = np.square(errors[column] / sizes[column, -1] - mixes @ added[:, column]).sum(axis=1)
            squares[1:] *= 1 + _WORTHWHILE
            weights[:, column] = mixes[squares.argmin()]
        if weights.any():
            fit.held_informed[:] += np.einsum("kc,kcr->cr", weights, added) * sizes[:, -1:]
            response.shared = shared
            response.kernel_weights = weights.astype(np.float32)
            response.sizes = sizes.T
            response.kernels = {int(cell): kernel for cell, (kernel, _) in zip(own, kernels) if weights[1, cell]}
        return np.asarray(weights.any(axis=0))

    def linear(self, lead: int, penalty: Array) -> tuple[Fitted, LeadResponse]:
        """Fit the linear regressions of every cell at one lead. A station may take a penalty of its own."""
        is_unlike = self.data.variable.is_network and len(self.data.cells) > 1
        penalties = [penalty, penalty / _OWN_PENALTY, penalty * _OWN_PENALTY] if is_unlike else [penalty]

        def fit_part(columns: Array) -> Fitted:
            sample = self._sample(columns, lead)
            fits = self._fit(sample, lead, penalties)
            squares = np.array([np.square(sample.targets - one.held_informed).sum(axis=1) for one in fits])
            squares[0] *= 1 - _OWN_PENALTY_GAIN
            return Fitted(*(np.array(parts)[squares.argmin(axis=0), np.arange(len(columns))] for parts in zip(*fits)))

        fit = Fitted(*map(np.concatenate, zip(*each(fit_part, self._parts(self.data.columns)))))
        effects = (fit.informed * fit.sizes)[:, fit.plain.shape[1] :].T
        effects = ratio(effects, np.linalg.norm(effects, axis=0), 0)
        return fit, LeadResponse(fit.plain.T, fit.informed.T, effects.astype(np.float32))


def _gains_clearly(block: TrainingData, lead: int, fit: Fitted) -> bool:
    """Tell whether the inputs help in any one cell, by far more than chance would in some."""
    targets = np.nan_to_num(block.targets(np.arange(len(block.time)), slice(None), lead))
    gains = stretch_sums(np.square(targets - fit.held_plain.T) - np.square(targets - fit.held_informed.T))
    is_sure = gains.mean(axis=0) * np.sqrt(len(gains) - 1) > _SURE * gains.std(axis=0)
    return bool((is_sure & (gains.sum(axis=0) > _CLEAR_GAIN * np.square(targets).sum(axis=0))).any())


@dataclass
class ChosenResponse(ChosenExpert):
    """The inputs' lags and penalty, which all cells share."""

    lags: list[Lags]
    penalty: Array
    leads: Array
    """Those that are validated."""
    promising_to: int
    """Past this lead, they go on only while some cell gains clearly."""
    patience: int
    """Kernels are given up once they have failed at so many leads in a row."""
    input_gains: Mapping[int, float] = field(default_factory=dict)
    input_effects: Sequence[InputEffect] = ()

    def fit(self, block: TrainingData, errors: Array) -> BlockFit:
        regressions = _Regressions(block, self.lags)
        response = regressions.expert
        known = regressions.known_at(block.columns, block.scored)
        # The first steps of a forcing act in ways that no interpolation between leads would get right.
        every_lead_to = min(_EVERY_LEAD_TO, self.leads[-1]) if response.is_forced else 0
        response.leads = np.union1d(self.leads, np.arange(1, every_lead_to + 1))
        misses = np.zeros(len(block.cells), int)
        forecasts = []
        for lead in response.leads.tolist():
            fit, one = regressions.linear(lead, self.penalty)
            if lead > self.promising_to and not _gains_clearly(block, lead, fit):
                break
            are_tried = misses < self.patience
            if block.variable.nonlinear and are_tried.any():
                misses = np.where(regressions.add_kernels(lead, fit, one, are_tried), 0, misses + 1)
            response.by_lead.append(one)
            if lead in self.leads:
                plain, informed = (part[:, block.scored].T[:, None] for part in (fit.held_plain, fit.held_informed))
                missing = known.lost(lead, response.by_lags(one.effects))[:, None]
                forecasts.append(ExpertForecast(plain, informed - plain, missing))
        response.leads = response.leads[: len(response.by_lead)]
        # A predictor's use ends with the leads that were validated.
        max_lead = np.inf if response.is_forced else 2 * response.leads[-1]
        return BlockFit(response, block.columns, forecasts, max_lead, _PRIORS)


def choose_response(sample: Sample) -> list[ChosenExpert]:
    """Choose the lags, the penalty and the leads, if there are any inputs."""
    data = sample.data
    if not data.inputs:
        return []
    regressions = _Regressions(data, _lags_of(data))
    leads = data.leads if slow_columns(data).size else data.leads[data.leads <= _LONGEST_LEAD]
    penalty, gains = regressions.judge(int(leads[-1]))
    effects, promising = regressions.effects(penalty, leads)
    # With many cells, the sample shows up to which lead predictors are worth fitting in all of them.
    is_screened = len(data.cells) > _JUDGING_CELLS and not regressions.expert.is_forced
    promising_to = leads[np.flatnonzero(promising).max(initial=0) if is_screened else -1]
    patience = 1 if is_screened else 3
    return [ChosenResponse(regressions.expert.lags, penalty, leads, promising_to, patience, gains, effects)]
