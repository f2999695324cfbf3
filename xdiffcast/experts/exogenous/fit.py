"""Fitting each cell's response to predictors and forcing: a distributed-lag ridge regression for each lead.

Each cell has two regressions, on its own past alone and on that with the inputs. The penalty on an input's coefficient
grows as the root of its age, and validation sets its overall size. A kernel then takes up what is not linear.
"""

from typing import NamedTuple

import numpy as np

from ...core.arithmetic import blocks, evenly, ratio
from ...core.seasons import NEARLY_TWO
from ...core.series import lagged_products
from ...core.sharing import each
from ...core.types import Array
from ...stats.attribution import InputEffect
from ...stats.jackknife import stretch_sums
from ...stats.ridge import FoldProducts, as_run, solve_in_blocks, solve_ridge
from ...stats.splits import Split
from ...stats.stack import ExpertForecast, Prior
from ..cells.fit import CellFeatures
from ..problem import FieldProblem
from ..protocol import Trainer, Validation
from .expert import DRIFT_FEATURE, LeadResponse, Response, known_ahead
from .features import KnownAtInits, Lags, Window
from .kernel import ResponseKernel, fit_kernel
from .slow import is_slow

# In steps of data: what the prior on an input's coefficient is worth, and the little that the cell's own have.
_PENALTIES, _CELL_PENALTY = (0.1, 3.0, 30.0, 150.0, 600.0, 2500.0), 0.05
# The drift may be all but zero in training and large later, so it is measured by the target's size and not its own.
# This is a prior deviation of about a half on its coefficient.
_DRIFT_PENALTY = 4.0
# Inputs that add nothing beside the others get this many times the penalty, so that the rest can have less; but only
# if together they leave less than this share of the squared error, as weak ones cannot be told from useless ones.
_IF_USELESS, _STRONG = 20, 0.85
# The penalty is common to all sampled cells and leads, so a sample chooses it. The last limits a task's memory.
_JUDGING_CELLS, _JUDGING_LEADS, _FEATURE_VALUES = 48, (1, 3, 8), 2**21
# Up to so many sampled cells each have a kernel. More share one, fitted to so many samples.
_FEW_CELLS, _KERNEL_SAMPLES = 16, 30_000
# The share of the squared error that kernels must remove.
_WORTHWHILE = 0.02
# In standard errors. The stack gives no weight to an increment that is less sure than this to point the right way.
_PROMISING = 1.0
# Coefficients that change with the season need several examples of each.
_FEWEST_YEARS = 6
# A window takes up to this share of the record, and no longer than the ocean remembers.
_WINDOW_SHARE, _WINDOW_YEARS = 1 / 10, 4
# Past this lead a predictor has little to tell, and the response to a forcing has stopped changing, unless it is slow.
_LONGEST_LEAD, _EVERY_LEAD_TO = 48, 10
# Of the weights of the plain regression and of the increment. The ridge shrinks the increment, so more than all of it
# may be right; and it is a difference of nested fits, which the folds judge fairly.
_PRIORS = [Prior(0.0, 0.5, threshold=2.0), Prior(0.0, 2.0, threshold=1.0, most=1.3, cv_error_floor=0.0)]


class Sample(NamedTuple):
    """For some sampled cells at one lead, with zero at the rows that cannot be used."""

    features: Array
    """(cell, row, feature)"""
    targets: Array
    used: Array
    of_cell: int
    """How many of the features are the cell's own."""


class Fitted(NamedTuple):
    plain: Array
    informed: Array
    """Coefficients (cell, feature)."""
    held_plain: Array
    held_informed: Array
    """Forecasts (cell, row), each by regressions that lack its fold."""
    sizes: Array
    """(cell, feature)"""


def _windows(problem: FieldProblem) -> list[Window]:
    channels = sum(series.values.shape[1] for series in problem.inputs)
    steps, years = len(problem.panel.rows) / problem.panel.members, _WINDOW_YEARS * (problem.steps_per_year or np.inf)
    longest, windows = max(3, int(min(_WINDOW_SHARE * steps, max(years, 24)))), []
    for source, is_local, is_forcing, values, *_, errors in problem.inputs:
        sample = values[:, :, :32]
        sums, pairs = (
            part.reshape(2, *sample.shape[1:]).sum(axis=2)
            for part in lagged_products(sample.reshape(len(values), -1), 1)
        )
        variance, covariance = sums / np.maximum(pairs, 1) + 1e-30
        memory, strength = np.clip(covariance / variance, 0, 0.999), np.sqrt(variance / variance.max())
        lags = Lags.of(source, is_local, is_forcing, memory, strength, channels, longest)
        windows.append(Window(lags, values, errors))
    return windows


def _pattern(added: Array, modes: Array) -> Array:
    """The covariance of an input's modes (row, column) with the leading component of what it adds (cell, row)."""
    added = added - added.mean(axis=1, keepdims=True)
    loadings = np.linalg.eigh(added @ added.T)[1][:, -1]
    component = np.copysign(1, loadings.sum()) * loadings @ added
    return ratio(component, component.std(), 0) @ np.nan_to_num(modes) / len(component)


class ResponseTrainer(Trainer):
    expert: Response

    def __init__(self, problem: FieldProblem) -> None:
        self.problem, self.panel, self.cells, self.windows = (
            problem,
            problem.panel,
            CellFeatures(problem),
            _windows(problem),
        )
        year = problem.steps_per_year or np.inf
        seasonal = year >= NEARLY_TWO and len(self.panel.rows) >= _FEWEST_YEARS * year
        self.season = self.panel.steps % year / year if seasonal else None
        lags = [window.lags for window in self.windows]
        self._penalty = [one.penalty(seasonal) for one in lags]
        self._is_common = np.repeat([not one.is_local for one in lags], list(map(len, self._penalty)))
        self.expert = Response(
            lags, self.cells.scales, seasonal, 1 / year, problem.nearest_sampled, np.zeros(0, int), []
        )

    def _known_at(self, sampled: Array, rows: Array | slice = slice(None)) -> KnownAtInits:
        past = self.cells.features(sampled, 0).transpose(1, 2, 0)[rows]
        season = None if self.season is None else self.season[rows]
        return KnownAtInits(past, self.windows, self.panel.rows[rows], season, self.expert.season_step, sampled)

    def _sample(self, sampled: Array, lead: int) -> Sample:
        known, panel, ahead = self._known_at(sampled), self.panel, None
        targets = self.problem.targets(np.arange(len(panel.rows)), sampled, lead).T
        alike = [np.full((len(p), 1), (len(p) * len(self._penalty)) ** -0.5) for p in self._penalty]
        evenly_lost = known.lost(lead, alike)
        used = np.isfinite(targets) & (evenly_lost.T < 0.95)
        if self.expert.is_forced:
            drift = self.problem.expected_drift(np.arange(len(panel.rows)), sampled, lead)
            ahead = known_ahead(self.problem.transform, panel.steps, lead, drift, panel.cells[panel.sampled[sampled]])
        features = known.features(lead, ahead)
        design = features.by_cell() * used[..., None]
        return Sample(design, np.where(used, targets, np.float32(0)), used, features.of_cell.shape[1])

    def _splits(self, lead: int) -> list[Split]:
        return self.problem.folds.splits(self.panel.rows, 2, lead)

    def _fit(self, sample: Sample, lead: int, penalties: list[Array]) -> list[Fitted]:
        """One for each penalty on the inputs' features."""
        splits, features, count = self._splits(lead), sample.features, sample.of_cell
        is_common = np.append(np.zeros(count, bool), self._is_common)
        # Cells that have the same rows share the products of an input's modes, which are most of the features.
        common = features[: 1 if (sample.used == sample.used[0]).all() else None][..., is_common]
        own = np.concatenate([features[..., ~is_common], sample.targets[..., None]], axis=2)
        of_own, mixed, of_common = (
            FoldProducts.of(*pair, splits).whole_and_without_each(splits)
            for pair in ((own, own), (common, own), (common, common))
        )
        squares = np.empty((len(features), len(is_common)))
        squares[:, ~is_common], squares[:, is_common] = (
            np.einsum("sff->sf", s[0]) for s in (of_own[..., :-1, :-1], of_common)
        )
        squares /= np.maximum(sample.used.sum(axis=1, keepdims=True), 1)

        sizes, least = np.sqrt(squares), np.full(squares.shape, 1e-30)
        if self.expert.is_forced:
            drift = count + DRIFT_FEATURE
            target_squares = of_own[0, :, -1, -1] / np.maximum(sample.used.sum(axis=1), 1)
            least[:, drift] += _DRIFT_PENALTY * target_squares
            sizes[:, drift] = np.sqrt(np.maximum(squares[:, drift], target_squares))

        def ridge(penalty: Array) -> Array:
            relative = np.maximum(penalty, 2e-6 * features.shape[1])
            return relative * squares[:, : len(penalty)] + least[:, : len(penalty)]

        def with_forecast(solutions: Array) -> tuple[Array, Array]:
            forecast, solutions = np.empty(sample.targets.shape, np.float32), solutions.astype(np.float32)
            for split, solution in zip(splits, solutions[1:]):
                forecast[:, split.held] = (features[:, as_run(split.held), : solution.shape[1]] @ solution)[..., 0]
            return solutions[0, ..., 0], forecast

        def informed(penalty: Array) -> tuple[Array, Array]:
            by_feature, solutions = ridge(np.append(of_cell, penalty)), np.empty((len(of_own), *squares.shape, 1))
            solutions[:, :, ~is_common], solutions[:, :, is_common] = solve_in_blocks(
                of_own, mixed, of_common, by_feature[:, ~is_common], by_feature[: len(common), is_common]
            )
            return with_forecast(solutions)

        of_cell = np.full(count, _CELL_PENALTY)
        plain, held_plain = with_forecast(
            solve_ridge(of_own[..., :count, :count], ridge(of_cell), of_own[..., :count, -1:])
        )
        return [Fitted(plain, found, held_plain, held, sizes) for found, held in map(informed, penalties)]

    def _parts(self, sampled: Array) -> list[Array]:
        size = len(self.panel.rows) * (sum(map(len, self._penalty)) + 12)
        return [sampled[part] for part in blocks(len(sampled), min(_FEATURE_VALUES // size, -(-len(sampled) // 2)))]

    def _losses(self, lead: int, penalties: list[Array]) -> Array:
        """The held-out squared error with each penalty, over that without inputs: the mean over some sampled cells."""

        def of(sampled: Array) -> Array:
            sample = self._sample(sampled, lead)
            fits = self._fit(sample, lead, penalties)
            errors = [
                np.square(sample.targets - forecast).sum(axis=1, dtype=float)
                for forecast in (fits[0].held_plain, *(fit.held_informed for fit in fits))
            ]
            return (np.array(errors[1:]) / (errors[0] + 1e-30)).sum(axis=1)

        sampled = evenly(len(self.panel.sampled), _JUDGING_CELLS)
        return np.sum(each(of, self._parts(sampled)), axis=0) / len(sampled) + 1e-30

    def judge(self, longest: int) -> tuple[Array, dict[int, float]]:
        """The penalty on the inputs' features, and the share of the RMSE that each input removes beside the others."""
        leads, prior = [lead for lead in _JUDGING_LEADS if lead <= longest], np.concatenate(self._penalty)

        def losses(penalties: list[Array]) -> Array:
            return np.mean([np.log(self._losses(lead, penalties)) for lead in leads], axis=0)

        def best_scaled(prior: Array) -> Array:
            return _PENALTIES[int(losses([strength * prior for strength in _PENALTIES]).argmin())] * prior

        def rises(penalty: Array, groups: Array) -> Array:
            found = losses([penalty, *(np.where(groups == group, 1e12, penalty) for group in np.unique(groups))])
            return found[1:] - found[0]

        penalty, window_of = best_scaled(prior), np.repeat(np.arange(len(self.windows)), list(map(len, self._penalty)))
        is_strong = len(self.windows) > 1 and losses([penalty])[0] < np.log(_STRONG)
        if is_strong and 0 < (useful := rises(penalty, window_of) > 0).sum() < len(useful):
            penalty = best_scaled(prior * np.where(useful, 1, _IF_USELESS)[window_of])
        sources = np.array([window.lags.source for window in self.windows])[window_of]
        return penalty, dict(zip(np.unique(sources).tolist(), (1 - np.exp(-rises(penalty, sources) / 2)).tolist()))

    def _effects(self, penalty: Array, leads: Array) -> tuple[list[InputEffect], Array]:
        """What each input adds alone, and beside the others; and by lead, whether all together show any promise."""
        of_feature = np.repeat([window.lags.source for window in self.windows], list(map(len, self._penalty)))
        sources, sampled = np.unique(of_feature).tolist(), evenly(len(self.panel.sampled), _JUDGING_CELLS)
        # An input that was penalised for adding nothing beside the others is spared that when any is left out.
        prior, penalties = np.concatenate(self._penalty), [penalty]
        for own in (of_feature == source for source in sources if len(sources) > 1):
            penalties += [np.where(keep, prior * (penalty / prior).min(), 1e12) for keep in (own, ~own)]
        modes = {one.source: one.values[self.panel.rows, :, 0] for one in self.problem.inputs if not one.is_local}

        def held_out(lead: int, part: Array) -> Array:
            sample = self._sample(part, lead)
            fits = self._fit(sample, lead, penalties)
            return np.array([sample.targets, fits[0].held_plain, *(fit.held_informed for fit in fits)])

        def at(lead: int) -> tuple[list[tuple[Array, Array]], bool]:
            targets, plain, whole, *rest = np.concatenate(
                [held_out(lead, part) for part in self._parts(sampled)], axis=1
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

    def _kernels(self, lead: int, fit: Fitted, response: LeadResponse) -> bool:
        """Add them to the response and to its held-out forecasts, if they help."""
        sampled, panel = np.arange(len(fit.plain)), self.panel
        pooled = evenly(len(sampled), max(_KERNEL_SAMPLES // fit.held_plain.shape[1], 4))
        groups = [pooled, *(np.split(sampled, len(sampled)) if 1 < len(sampled) <= _FEW_CELLS else [])]
        sizes = np.ones((len(sampled), fit.sizes.shape[1] + 2), np.float32)

        def prepared(part: Array) -> tuple[Sample, Array, Array]:
            sample = self._sample(part, lead)
            linear = (sample.features @ fit.informed[part, :, None])[..., 0]
            spreads = [
                np.sqrt(np.square(v).sum(axis=1) / np.maximum(sample.used.sum(axis=1), 1))
                for v in (linear, sample.targets - linear)
            ]
            sizes[part] = np.column_stack([fit.sizes[part], *spreads]) + 1e-20
            points = np.concatenate([sample.features, linear[..., None]], axis=2) / sizes[part, None, :-1]
            return sample, points, (sample.targets - linear) / sizes[part, -1:]

        def one(part: Array) -> tuple[ResponseKernel, Array]:
            sample, points, residuals = prepared(part)
            effects = (np.abs(fit.informed[part]) * sizes[part, :-2] / sizes[part, -1:]).mean(axis=0)
            row_of, forecast = np.nonzero(sample.used)[1], np.zeros(sample.used.shape, np.float32)
            splits = self.problem.folds.splits(panel.rows[row_of], 2, lead)
            least = np.zeros(points.shape[2])
            least[sample.of_cell + DRIFT_FEATURE] = self.expert.is_forced
            kernel, forecast[sample.used] = fit_kernel(
                points[sample.used], np.append(effects, effects.max()), residuals[sample.used], splits, least=least
            )
            return kernel, forecast

        (shared, *of_cell), (of_pooled, *alone) = zip(*each(one, groups))
        own = np.concatenate(alone) if alone else None
        before = (self._sample(pooled, lead).targets - fit.held_informed[pooled]) / sizes[pooled, -1:]
        after = before - (of_pooled if own is None else (of_pooled + own[pooled]) / 2)
        if np.square(after).sum() > (1 - _WORTHWHILE) * np.square(before).sum():
            return False
        added = np.empty_like(fit.held_informed)
        added[pooled] = of_pooled
        for part in self._parts(np.setdiff1d(sampled, pooled)):
            points = prepared(part)[1]
            added[part] = shared(points.reshape(-1, points.shape[2])).reshape(len(part), -1)
        added = added if own is None else (added + own) / 2
        fit.held_informed[:] += added * sizes[:, -1:]
        response.shared, response.kernels, response.sizes = shared, list(of_cell), sizes.T
        return True

    def _linear(self, lead: int, penalty: Array) -> tuple[Fitted, LeadResponse]:
        parts = each(
            lambda part: self._fit(self._sample(part, lead), lead, [penalty])[0],
            self._parts(np.arange(len(self.panel.sampled))),
        )
        fit = Fitted(*map(np.concatenate, zip(*parts)))
        effects = (fit.informed * fit.sizes)[:, fit.plain.shape[1] :].T
        effects = ratio(effects, np.linalg.norm(effects, axis=0), 0)
        return fit, LeadResponse(fit.plain.T, fit.informed.T, effects.astype(np.float32))

    def validate(self, rows: Array, leads: Array) -> Validation:
        response, leads = self.expert, leads if is_slow(self.problem) else leads[leads <= _LONGEST_LEAD]
        (penalty, gains), known = self.judge(int(leads[-1])), self._known_at(np.arange(len(self.panel.sampled)), rows)
        effects, promising = self._effects(penalty, leads)
        # On a field, the sample shows at which leads predictors are worth fitting in every cell.
        if is_screened := len(self.panel.sampled) > _JUDGING_CELLS and not response.is_forced:
            leads = leads[: 1 + np.flatnonzero(promising).max(initial=0)]
        # The first steps of a forcing act in ways that no interpolation between leads would get right.
        response.leads = np.union1d(leads, np.arange(1, min(_EVERY_LEAD_TO * response.is_forced, leads[-1]) + 1))
        forecasts, misses = [], 0
        for lead in response.leads.tolist():
            fit, one = self._linear(lead, penalty)
            # Kernels are given up once they have failed at three leads in a row, or at one where they cost most.
            if self.problem.nonlinear and misses < (1 if is_screened else 3):
                misses = 0 if self._kernels(lead, fit, one) else misses + 1
            response.by_lead.append(one)
            if lead in leads:
                plain, informed = (part[:, rows].T[:, None] for part in (fit.held_plain, fit.held_informed))
                missing = known.lost(lead, response.by_lags(one.effects))[:, None]
                forecasts.append(ExpertForecast(plain, informed - plain, missing))
        # A predictor's use ends with the leads that were validated.
        reach = np.inf if response.is_forced else 2 * leads[-1]
        return Validation(forecasts, reach, _PRIORS, input_gains=gains, input_effects=effects)


def learn_response(problem: FieldProblem) -> list[Trainer]:
    return [ResponseTrainer(problem)] if problem.inputs else []
