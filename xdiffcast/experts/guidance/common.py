"""What both regressions on guidance share: their cases, and a ridge regression of each cell that leans on the field's.

    coefficients of a cell = (G + k mean(G) + penalty)^-1 (g + k mean(g))

G and g are the cell's sums of products, the means are over the cells, and k is a fixed number of cases over its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.saved import saved
from ...core.seasons import annual_waves
from ...core.types import Array
from ...stats.seasonal_means import seasonal_means, year_and_harmonics
from ...stats.splits import LEADS, Split
from ...stats.stack import ExpertForecast, Prior
from ..cell_ridge import CellRidge
from ..history import History, unknown
from ..protocol import BlockFit, FittedExpert, Known
from ..training_data import GuidanceSeries, TrainingData
from .ageing import DELAYS, Ageing, ages_of, learn_ageing

# In independent cases. With thirty years a cell's slope is then 60% the field's, and the field's is shrunk a little.
_POOLING = 45.0
_PENALTY = 3.0
# A change with the season needs examples of each, and is expected to be smaller than the slope itself.
FEWEST_YEARS = 6
_SEASON_PENALTY = 4.0
# Every lead up to the first has its own fit, if it has so many cases. The last limits the work on a long record.
_EVERY_LEAD_TO = 12
_FEWEST_CASES = 8
_VALUES = 2**20
# Guidance in the target's units, or in none, is of the same quantity if its anomalies are within this factor in size.
_ALIKE = 5.0
LARGEST_ANOMALY = 6.0
"""In deviations: no value of the guidance counts for more."""
# How an issue ages is pooled over the cells, so a sample of the rows shows it.
_AGEING_VALUES = 2**17
_AGEING_ROWS = 400


def by_season(values: Array, valid: Array, year: float) -> Array:
    """Give the values (row, ..., term), and if there is a ``year``, those times the season's cosine and sine."""
    waves = annual_waves(valid % (year or 1) / (year or 1), int(year > 0))
    return values[..., None] * waves.reshape(len(waves), *[1] * (values.ndim - 1), -1)


@dataclass
class Cases:
    """The rows that have guidance at one lead. Values are in units of each cell's size, and 0 if unknown."""

    lead: int
    rows: Array
    steps: Array
    splits: list[Split]
    sizes: Array
    known: Array
    targets: Array
    past: Array
    """(row, cell, 2): the departure now, and the drift that is expected."""
    level: Array
    """(row, cell): that drift with the climatology's cycles and trend, which the forecast has without any guidance."""
    independent_rows: float
    """For each row."""
    independent_cells: float
    is_complete: bool
    """Whether the rows are all that have guidance, and not a sample."""

    @classmethod
    def of(cls, data: TrainingData, rows: Array, lead: int, is_complete: bool) -> "Cases":
        """Gather one lead's standardised targets and features, and estimate how many of the cases are independent."""
        targets = data.targets(rows, slice(None), lead)
        known = np.isfinite(targets)
        now = data.departures[rows]
        sizes = np.sqrt(ratio(np.nansum(targets**2, axis=0), known.sum(axis=0))).astype(np.float32) + np.float32(1e-20)
        targets = np.nan_to_num(targets / sizes)
        past = np.nan_to_num(np.stack([now, data.expected_drift(rows, slice(None), lead)], axis=2) / sizes[:, None])
        # Bretherton et al. (1999), in space and in time.
        sample = targets[evenly(len(rows), 200)].astype(float)
        memory = float(data.autocorrelation[1]) ** 2
        gram = sample @ sample.T
        memory **= max(float(np.median(np.diff(data.time.places[rows]))), 1)
        share = max((1 - memory) / (1 + memory), min(_FEWEST_CASES / len(rows), 1))
        cells = max(float(ratio(np.trace(gram) ** 2, (gram**2).sum())), 1)
        splits = data.time.splits(rows, 1, lead)
        steps = data.time.steps[rows]
        level = past[..., 1] + data.variable.transform.cycle(steps + lead, data.cells) / sizes
        return cls(lead, rows, steps, splits, sizes, known, targets, past, level, share, cells, is_complete)

    def regress(self, features: Array, rows: Array) -> Array:
        """Fit coefficients (cell, feature) on some rows of features (row, cell, feature).

        Any features past the third are seasonal.
        """
        known = self.known[rows, :, None]
        targets = (self.targets[rows, :, None] * known).swapaxes(0, 1)
        ridge = CellRidge.of((features[rows] * known).swapaxes(0, 1), targets)
        count = max(len(rows) * self.independent_rows, 1)
        pooled = ridge.mean()
        squares = pooled.squares.ravel().copy()
        # The drift may be all but zero in training, and large later.
        squares[1] = max(squares[1], np.square(targets).sum() / len(targets))
        weights = np.where(np.arange(features.shape[2]) > 2, _SEASON_PENALTY, 1) * _PENALTY / self.independent_cells
        return ridge.pooled(pooled, _POOLING / count).solve(weights / count * squares + 1e-9 * len(rows))[0, ..., 0]

    def fits(self) -> Iterator[tuple[Array, Array]]:
        """Yield the rows to learn from and those to forecast: for each fold, and last for the model itself."""
        yield from ((split.training, split.held) for split in self.splits if split.held.size and split.training.size)
        yield np.arange(len(self.rows)), np.zeros(0, int)

    def at(self, rows: Array, mean: Array, increment: Array, missing: Array) -> ExpertForecast:
        """Look up held-out forecasts (case, cell) at some rows of the record, in the climatology's unit."""
        places = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        sizes = np.where((self.rows[places] == rows)[:, None], self.sizes, np.float32(np.nan))
        return ExpertForecast(
            (mean[places] * sizes)[:, None], (increment[places] * sizes)[:, None], missing[places, None]
        )


@saved("guidance_level")
class GuidanceLevel:
    """How far the target's level has moved from what it was in the hindcasts, by season.

    A system forecasts that change too. It is taken out of the guidance, or a warming would be counted twice.
    """

    year: float
    usual: Annotated[Array, "_ cell"]
    """By annual wave."""

    @classmethod
    def of(cls, cases: Cases, steps_per_year: float | None, rows: Array | slice = slice(None)) -> "GuidanceLevel":
        year, harmonics = year_and_harmonics(steps_per_year)
        usual = seasonal_means(cases.level[rows], (cases.steps[rows] + cases.lead) / year, harmonics)
        return cls(year, usual.astype(np.float32))

    def change(self, level: Array, valid: Array) -> Array:
        """Give the level (row, cell) less what was usual at those times of year."""
        return level - annual_waves(valid % self.year / self.year, len(self.usual) // 2) @ self.usual


def standard_units(data: TrainingData, series: GuidanceSeries, cases: Cases) -> Array | None:
    """Express a departure of 1 as a standardised anomaly (system, its cell) of the guidance.

    The result is None unless the guidance is of the target's own quantity.
    """
    if series.deviations is None or not len(series.weights):
        return None
    issues = series.issues
    newest = np.hstack(
        [issues.newest(cases.steps, cases.steps[:, None] + cases.lead, run) for run in range(issues.runs)]
    )
    ahead = (cases.steps[:, None] + cases.lead - issues.first[newest])[newest >= 0]
    deviations = data.variable.transform.in_own_unit(series.deviations[int(np.median(ahead)) if ahead.size else 0])
    if deviations is None or not deviations.any():
        return None
    anomalies = (cases.targets + cases.level - cases.level.mean(axis=0)) * cases.sizes
    typical = np.median(deviations[deviations > 0])
    if not cases.sizes.mean() / _ALIKE < typical < _ALIKE * anomalies.std(axis=0).mean():
        return None
    return ratio(np.ones_like(deviations), deviations, 0)


def cases_by_lead(data: TrainingData, scored: Array) -> Iterator[Cases]:
    """Yield the cases of each lead that is to be fitted. They include the ``scored`` rows."""
    longest = max(series.issues.values.shape[1] for series in data.guidance)
    leads = np.arange(1, longest)
    every = np.arange(len(data.time))
    covered = np.any([series.issues.covers(data.time.steps, leads) for series in data.guidance], axis=0)
    covered &= np.array([data.time.later(every, lead) >= 0 for lead in leads]).T
    usable = leads[covered.sum(axis=0) >= _FEWEST_CASES]
    for lead in usable[(np.arange(len(usable)) < _EVERY_LEAD_TO) | np.isin(usable, [*LEADS, *usable[-1:]])].tolist():
        rows = np.flatnonzero(covered[:, lead - 1])
        rows = np.union1d(rows[evenly(len(rows), _VALUES // len(data.cells))], np.intersect1d(rows, scored))
        yield Cases.of(data, rows, lead, len(rows) == covered[:, lead - 1].sum())


class OnGuidance(FittedExpert):
    """An expert whose mean is a regression without the guidance, and whose increment is what that adds."""

    leads: Array
    by_lead: list[Any]
    ageing: list[Ageing]

    adds_increment_to_mean = False
    """Whether its mean holds the guidance too, so that it can take the place of the experts before it."""

    def consistent(self) -> bool:
        return len(self.leads) == len(self.by_lead) == len(self.ageing)

    @abstractmethod
    def at_lead(
        self, fit: int, past: Array, level: Array, guidance: list[Array], valid: Array
    ) -> tuple[Array, Array, Array]:
        """Forecast the mean without guidance, the increment and the share that is missing, all (row, cell).

        ``guidance`` is each variable's (row, system, its cell).
        """

    def aged(self, fit: int, ages: Array, plain: Array, increment: Array, missing: Array) -> tuple[Array, Array, Array]:
        """Correct what ``at_lead`` gave for the issues' ages, and give it as the stack takes it."""
        increment, missing = self.ageing[fit](ages, increment, missing)
        return plain + increment if self.adds_increment_to_mean else plain, increment, missing

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        mean, increment, missing = unknown(3, len(history.steps), len(leads), history.now.shape[1])
        if known.inputs is None or not self.leads.size:
            return ExpertForecast(mean)
        now = np.where(np.isnan(history.now), known.estimate, history.now)
        drift = np.broadcast_to(known.drift(leads), mean.shape)
        for index, lead in enumerate(leads.tolist()):
            guidance = [issues.at_lead(history.steps, lead) for issues in known.inputs.guidance]
            past = np.stack([now, drift[:, index]], axis=2)
            fit = int(np.abs(self.leads - lead).argmin())
            level = drift[:, index] + known.cycle(history.steps + lead)
            fresh = self.at_lead(fit, past, level, guidance, history.steps + lead)
            ages = ages_of(known.inputs.guidance, history.steps, lead)
            mean[:, index], increment[:, index], missing[:, index] = self.aged(fit, ages, *fresh)
        return ExpertForecast(mean, increment, missing)


class GuidanceFit(ABC):
    """The fit of an expert on guidance to one block, lead by lead."""

    expert: OnGuidance
    data: TrainingData

    @abstractmethod
    def fit(self, cases: Cases) -> tuple[Any, list[Array]]:
        """Fit one lead. Also give the held-out forecasts of its cases, as ``at_lead`` gives them."""

    @abstractmethod
    def forecast(
        self, fitted: Any, past: Array, level: Array, guidance: list[Array], valid: Array, sizes: Array
    ) -> tuple[Array, ...]:
        """Forecast as ``at_lead`` does, but in units of the cells' sizes."""

    def _ageing(self, fitted: Any, cases: Cases) -> Ageing:
        """Measure what old issues are worth, by forecasting as if each had come late."""
        rows = evenly(len(cases.rows), max(_AGEING_VALUES // len(cases.sizes), _AGEING_ROWS))
        inits = cases.steps[rows]
        archives = [series.issues for series in self.data.guidance]
        longest = max(issues.values.shape[1] for issues in archives)
        ages = []
        products = []
        for delay in (delay for delay in DELAYS if cases.lead + delay < longest):
            guidance = [issues.at_lead(inits - delay, cases.lead + delay) for issues in archives]
            plain, increment, missing = self.forecast(
                fitted, cases.past[rows], cases.level[rows], guidance, inits + cases.lead, cases.sizes
            )
            added = (1 - missing) * increment * cases.known[rows]
            errors = (cases.targets[rows] - plain) * cases.known[rows]
            ages.append(ages_of(archives, inits, cases.lead, delay))
            products.append(np.stack([added**2, added * errors, errors**2], axis=2).sum(axis=1, dtype=float))
        return learn_ageing(np.array(ages), np.array(products), cases.independent_rows * cases.independent_cells)

    def fit_each_lead(self, priors: list[Prior]) -> BlockFit:
        """Fill in the expert, and collect its held-out forecasts."""
        expert = self.expert
        data = self.data
        found = {}
        rows = data.scored
        leads = data.leads
        for index, cases in enumerate(cases_by_lead(data, rows)):
            fitted, held = self.fit(cases)
            expert.by_lead.append(fitted)
            expert.ageing.append(self._ageing(fitted, cases))
            ages = ages_of([series.issues for series in data.guidance], cases.steps, cases.lead)
            found[cases.lead] = cases.at(rows, *expert.aged(index, ages, *held))
        expert.leads = np.array(list(found), int)
        last = max(found, default=0)
        nothing = np.full((len(rows), 1, len(data.cells)), np.nan, np.float32)
        wanted = leads[: max(np.searchsorted(leads, last, side="right"), 1)].tolist()
        forecasts = [found.get(lead, ExpertForecast(nothing, nothing)) for lead in wanted]
        return BlockFit(expert, data.columns, forecasts, max(last, 1) + 1, priors, holds_to=last)
