"""What both regressions on guidance share: their cases, and a ridge regression of each cell that leans on the field's.

    coefficients of a cell = (G + k mean(G) + penalty)^-1 (g + k mean(g))

G and g are the cell's sums of products, the means are over the cells, and k is a fixed number of cases over its own.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.seasons import NEARLY_TWO, annual_waves
from ...core.types import Array
from ...stats.ridge import solve_ridge
from ...stats.splits import LEADS, Split
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Expert, Inits, State, Trainer, Validation
from .ageing import DELAYS, Ageing, ages_of, learn_ageing

# In independent cases. With thirty years a cell's slope is then 60% the field's, and the field's is shrunk a little.
_POOLING, _PENALTY = 45.0, 3.0
# A change with the season needs examples of each, and is expected to be smaller than the slope itself.
_FEWEST_YEARS, _SEASON_PENALTY = 6, 4.0
# Every lead up to the first has its own fit, if it has so many cases. The last limits the work on a long record.
_EVERY_LEAD_TO, _FEWEST_CASES, _VALUES = 12, 8, 2**20
# How an issue ages is pooled over the cells, so a sample of the rows shows it.
_AGEING_VALUES, _AGEING_ROWS = 2**17, 400


def seasonal_year(problem: FieldProblem) -> float:
    """In steps; 0 if the coefficients are not to change with the season."""
    year = problem.steps_per_year or 0
    return year if year >= NEARLY_TWO and len(problem.panel.rows) >= _FEWEST_YEARS * year else 0.0


def by_season(values: Array, valid: Array, year: float) -> Array:
    """(row, ..., term): the values, and perhaps those times the cosine and sine of the season."""
    waves = annual_waves(valid % (year or 1) / (year or 1), int(year > 0))
    return values[..., None] * waves.reshape(len(waves), *[1] * (values.ndim - 1), -1)


@dataclass
class Cases:
    """At one lead: the rows that have guidance. Values are in units of each sampled cell's size, and 0 if unknown."""

    lead: int
    rows: Array
    steps: Array
    splits: list[Split]
    sizes: Array
    known: Array
    targets: Array
    past: Array
    """(row, cell, 2): the departure now, and the drift that is expected."""
    independent_rows: float
    """For each row."""
    independent_cells: float
    is_complete: bool
    """Whether the rows are all that have guidance, and not a sample."""

    @classmethod
    def of(cls, problem: FieldProblem, rows: Array, lead: int, is_complete: bool) -> "Cases":
        panel, targets = problem.panel, problem.targets(rows, slice(None), lead)
        known, now = np.isfinite(targets), problem.departures[np.ix_(rows, panel.sampled)]
        sizes = np.sqrt(ratio(np.nansum(targets**2, axis=0), known.sum(axis=0))).astype(np.float32) + np.float32(1e-20)
        targets = np.nan_to_num(targets / sizes)
        past = np.nan_to_num(np.stack([now, problem.expected_drift(rows, slice(None), lead)], axis=2) / sizes[:, None])
        # Bretherton et al. (1999), in space and in time.
        sample, memory = targets[evenly(len(rows), 200)].astype(float), float(problem.autocorrelation[1]) ** 2
        gram = sample @ sample.T
        memory **= max(float(np.median(np.diff(panel.rows[rows]))), 1)
        share = max((1 - memory) / (1 + memory), min(_FEWEST_CASES / len(rows), 1))
        cells = max(float(ratio(np.trace(gram) ** 2, (gram**2).sum())), 1)
        splits = problem.folds.splits(panel.rows[rows], 1, lead)
        return cls(lead, rows, panel.steps[rows], splits, sizes, known, targets, past, share, cells, is_complete)

    def regress(self, features: Array, rows: Array) -> Array:
        """(cell, feature), from some rows of features (row, cell, feature). Any past the third are seasonal."""
        both = (
            np.concatenate([features[rows], self.targets[rows, :, None]], axis=2) * self.known[rows, :, None]
        ).swapaxes(0, 1)
        sums, count = (both.swapaxes(1, 2) @ both).astype(float), max(len(rows) * self.independent_rows, 1)
        pooled, pooling = sums.mean(axis=0), _POOLING / count * (len(sums) > 1)
        sums = (sums + pooling * pooled) / (1 + pooling)
        weights = np.where(np.arange(features.shape[2]) > 2, _SEASON_PENALTY, 1) * _PENALTY / self.independent_cells
        squares = np.diag(pooled)[:-1].copy()
        squares[1] = max(squares[1], pooled[-1, -1])  # the drift may be all but zero in training, and large later
        penalty = weights / count * squares + 1e-9 * len(rows) + 1e-30
        return solve_ridge(sums[:, :-1, :-1], penalty, sums[:, :-1, -1:])[..., 0].astype(np.float32)

    def fits(self) -> Iterator[tuple[Array, Array]]:
        """The rows to learn from and those to forecast: for each fold, and last for the model itself."""
        yield from ((split.training, split.held) for split in self.splits if split.held.size and split.training.size)
        yield np.arange(len(self.rows)), np.zeros(0, int)

    def at(self, rows: Array, mean: Array, increment: Array, missing: Array) -> ExpertForecast:
        """Held-out forecasts (case, cell) at some rows of the panel."""
        places = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        sizes = np.where((self.rows[places] == rows)[:, None], self.sizes, np.float32(np.nan))
        return ExpertForecast(
            (mean[places] * sizes)[:, None], (increment[places] * sizes)[:, None], missing[places, None]
        )


def cases_by_lead(problem: FieldProblem, scored: Array) -> Iterator[Cases]:
    """``scored`` are the rows that validation will ask for."""
    panel, longest = problem.panel, max(series.issues.values.shape[1] for series in problem.guidance)
    leads, every = np.arange(1, longest), np.arange(len(panel.rows))
    covered = np.any([series.issues.covers(panel.steps, leads) for series in problem.guidance], axis=0)
    covered &= np.array([panel.later(every, lead) >= 0 for lead in leads]).T
    usable = leads[covered.sum(axis=0) >= _FEWEST_CASES]
    for lead in usable[(np.arange(len(usable)) < _EVERY_LEAD_TO) | np.isin(usable, [*LEADS, *usable[-1:]])].tolist():
        rows = np.flatnonzero(covered[:, lead - 1])
        rows = np.union1d(rows[evenly(len(rows), _VALUES // len(panel.sampled))], np.intersect1d(rows, scored))
        yield Cases.of(problem, rows, lead, len(rows) == covered[:, lead - 1].sum())


class OnGuidance(Expert):
    """Its mean is a regression without the guidance, and its increment is what that adds."""

    leads: Array
    nearest_sampled: Array
    by_lead: list[Any]
    ageing: list[Ageing]

    adds_increment_to_mean = False
    """Whether its mean holds the guidance too, so that it can take the place of the experts before it."""

    def consistent(self) -> bool:
        return len(self.leads) == len(self.by_lead) == len(self.ageing)

    def start(self, cells: int) -> State:
        return {}

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, None]:
        return {}, None

    @abstractmethod
    def at_lead(self, fit: int, past: Array, guidance: list[Array], valid: Array) -> tuple[Array, Array, Array]:
        """The mean without guidance, the increment and the share that is missing, all (row, cell).

        ``guidance`` is each variable's (row, system, its cell).
        """

    def aged(self, fit: int, ages: Array, plain: Array, increment: Array, missing: Array) -> tuple[Array, Array, Array]:
        """What ``at_lead`` gave, as the stack takes it, if the issues are of these ages."""
        increment, missing = self.ageing[fit](ages, increment, missing)
        return plain + increment if self.adds_increment_to_mean else plain, increment, missing

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        mean, increment, missing = np.full((3, len(inits.steps), len(leads), len(self.nearest_sampled)), np.nan, "f4")
        if inits.inputs is None or not self.leads.size:
            return ExpertForecast(mean)
        now, drift = (
            np.where(np.isnan(state["now"]), inits.estimate, state["now"]),
            np.broadcast_to(inits.drift(leads), mean.shape),
        )
        for index, lead in enumerate(leads.tolist()):
            guidance = [issues.at_lead(inits.steps, lead) for issues in inits.inputs.guidance]
            past, fit = np.stack([now, drift[:, index]], axis=2), int(np.abs(self.leads - lead).argmin())
            fresh = self.at_lead(fit, past, guidance, inits.steps + lead)
            ages = ages_of(inits.inputs.guidance, inits.steps, lead)
            mean[:, index], increment[:, index], missing[:, index] = self.aged(fit, ages, *fresh)
        return ExpertForecast(mean, increment, missing)


class GuidanceTrainer(Trainer):
    expert: OnGuidance
    problem: FieldProblem

    @abstractmethod
    def fit(self, cases: Cases) -> tuple[Any, list[Array]]:
        """One lead's coefficients, and its held-out forecasts of the cases as ``at_lead`` gives them."""

    @abstractmethod
    def forecast(
        self, fitted: Any, past: Array, guidance: list[Array], valid: Array, sizes: Array
    ) -> tuple[Array, ...]:
        """As ``at_lead``, for the sampled cells and in units of their sizes."""

    def _ageing(self, fitted: Any, cases: Cases) -> Ageing:
        rows = evenly(len(cases.rows), max(_AGEING_VALUES // len(cases.sizes), _AGEING_ROWS))
        inits, archives = cases.steps[rows], [series.issues for series in self.problem.guidance]
        longest = max(issues.values.shape[1] for issues in archives)
        ages, products = [], []
        for delay in (delay for delay in DELAYS if cases.lead + delay < longest):
            guidance = [issues.at_lead(inits - delay, cases.lead + delay) for issues in archives]
            plain, increment, missing = self.forecast(
                fitted, cases.past[rows], guidance, inits + cases.lead, cases.sizes
            )
            added = (1 - missing) * increment * cases.known[rows]
            errors = (cases.targets[rows] - plain) * cases.known[rows]
            ages.append(ages_of(archives, inits, cases.lead, delay))
            products.append(np.stack([added**2, added * errors, errors**2], axis=2).sum(axis=1, dtype=float))
        return learn_ageing(np.array(ages), np.array(products), cases.independent_rows * cases.independent_cells)

    def fit_each_lead(self, rows: Array, leads: Array, priors: list[Prior]) -> Validation:
        """Fill in the expert."""
        expert, problem, found = self.expert, self.problem, {}
        for index, cases in enumerate(cases_by_lead(problem, rows)):
            fitted, held = self.fit(cases)
            expert.by_lead.append(fitted)
            expert.ageing.append(self._ageing(fitted, cases))
            ages = ages_of([series.issues for series in problem.guidance], cases.steps, cases.lead)
            found[cases.lead] = cases.at(rows, *expert.aged(index, ages, *held))
        expert.leads, last = np.array(list(found), int), max(found, default=0)
        nothing = np.full((len(rows), 1, len(problem.panel.sampled)), np.nan, np.float32)
        wanted = leads[: max(np.searchsorted(leads, last, side="right"), 1)].tolist()
        forecasts = [found.get(lead, ExpertForecast(nothing, nothing)) for lead in wanted]
        return Validation(forecasts, max(last, 1) + 1, priors, holds_to=last)
