"""Learning a variable's limits and climatology, in a few passes over it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arithmetic import evenly, ratio
from ..core.types import Array
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from .climatology import Climate, Cycles
from .cycle_search import find_cycles
from .forced import ForcedTerms, choose_forced
from .mode_choice import ModeOptions
from .pooling import pooled, should_pool
from .quantile_transform import NormalQuantileTransform
from .quantile_transform_fit import learn_quantile_transform
from .raw_records import find_faults, warn_of_resets
from .survey import Survey, survey, survey_with
from .trend_choice import with_lasting_trends

# Cycles are sought unasked only in a record of up to so many values or steps.
_SEARCHED_VALUES = 10**8
_SEARCHED_STEPS = 10**6
# So many values are screened for them, in at least so many cells. A network has a larger share of unlike cells.
_SCREENED_VALUES = 2**20
_SCREENED_IF_NETWORK = 2**25
_FEWEST_SCREENED = 12
# The cells that were not screened have a term if this share of the others do.
_COMMON = 0.25


def _series(block: Block, cells: Array) -> tuple[list[Array], list[Array]]:
    return [block.values[:, cells]], [(block.values if block.original is None else block.original)[:, cells]]


@dataclass
class ClimateFit:
    """The passes that find a variable's faults, limits, cycles, trends and forced level, in that order."""

    source: Source
    axis: TimeAxis
    options: ModeOptions
    drivers: ForcedTerms | None = None
    """Slow forcing, which is to set the level."""

    @property
    def _least_share(self) -> float:
        return 0.0 if self.options.transform == "none" else 0.5

    def survey(self, seasonal: bool | str) -> Survey:
        trend = self.options.trend or ("steady" if self.options.steady_trend else False)
        by_station = self.options.automatic and self.source.grid.is_network
        return survey(self.source, self.axis, seasonal, trend, least_share=self._least_share, by_station=by_station)

    def first_survey(self) -> Survey:
        """Survey the record, and again without any faults that this shows. The source then omits them."""
        found = self.survey(self.options.seasonal)
        faults = find_faults(self.source, found.ranges, may_be_stuck=self.options.automatic)
        if faults is None:
            return found
        self.source = replace(self.source, learnt=replace(self.source.learnt, faults=faults))
        return replace(self.survey(self.options.seasonal), remarks=found.remarks)

    def _further_terms(self, climate: Climate) -> tuple[Cycles, Array] | None:
        """Add what single cells' series show beyond the year and the day. Also say which (term, cell) are used."""
        source = self.source
        options = self.options
        steps = self.source.steps
        live = np.flatnonzero(climate.varying)
        is_network = source.grid.is_network
        is_asked = options.cycles != "auto" and bool(options.cycles)
        is_daily = (self.axis.steps_per_day or 0) >= 1 and source.field.size <= _SEARCHED_VALUES
        if not (live.size and (is_asked or (options.automatic and (is_daily or is_network)))):
            return None
        count = (_SCREENED_IF_NETWORK if is_network else _SCREENED_VALUES) // (len(steps) * len(source.members))
        cells = live[evenly(len(live), max(count, _FEWEST_SCREENED))]
        values, original = (np.concatenate(part)[: len(steps)] for part in source.fold(_series, cells, merge=add_each))
        if options.automatic:
            warn_of_resets(source.members[0], original[:, evenly(len(cells), _FEWEST_SCREENED)], steps)
        is_seen = np.isfinite(values).sum(axis=0) > 1
        cells = cells[is_seen]
        values = values[:, is_seen]
        cycles = climate.cycles
        used = climate.coefficients != 0
        used[0] = True
        is_sparse = np.ptp(steps) > min(_SEARCHED_STEPS, 20 * len(steps))
        if cells.size and (is_asked or (options.cycles and is_daily and options.seasonal and not is_sparse)):
            anomalies = values - cycles(steps) @ climate.coefficients[:, cells]
            found, in_cells = find_cycles(anomalies, steps, self.axis, cycles, options.cycles, source.grid.cells)
            everywhere = np.repeat(in_cells.mean(axis=1, keepdims=True) >= _COMMON, used.shape[1], axis=1)
            everywhere[:, cells] = in_cells if is_network else in_cells | everywhere[:, cells]
            cycles = replace(cycles, cycles=cycles.cycles + found.cycles, dates=found.dates)
            used = np.vstack([used, everywhere])
        if options.steady_trend and (is_network or len(live) == 1):
            series = np.full((len(steps), used.shape[1]), np.nan) if len(cells) < used.shape[1] else values
            series[:, cells] = values
            cycles, used = with_lasting_trends(cycles, used, series, steps, self.axis.steps_per_year)
        is_same = used.shape == climate.coefficients.shape and np.array_equal(used[1:], climate.coefficients[1:] != 0)
        return None if is_same else (cycles, used)

    def _with_forced_level(self, found: Survey, drivers: ForcedTerms) -> Survey:
        """Survey again with the forced level in place of any trend, and shrink its slopes."""
        climate = found.climate
        steps = self.source.steps
        live = np.flatnonzero(climate.varying)
        cells = live[evenly(len(live), max(_SCREENED_VALUES // len(found.present), _FEWEST_SCREENED))]
        values = np.concatenate(self.source.fold(_series, cells, merge=add_each)[0]).reshape(-1, len(steps), len(cells))
        mean = ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0), np.nan)
        steady = replace(climate.cycles, trend=np.zeros(0), seasonal_trend=0)
        coefficients = np.delete(climate.coefficients, [1] if climate.cycles.trend.size else [], axis=0)[: steady.terms]
        anomalies = mean - steady(steps) @ coefficients[:, cells]
        choice = choose_forced(drivers, anomalies, steps, self.axis.steps_per_year)
        used = np.vstack([coefficients != 0, np.ones((choice.terms.count, coefficients.shape[1]), bool)])
        used[0] = True
        terms = choice.terms
        found = survey_with(self.source, replace(steady, forced=terms), used, self.axis, self._least_share)
        slopes = found.climate.coefficients[steady.terms :]
        found.climate.coefficients[0] += terms(steps).mean(axis=0) * (1 - choice.shrinkage) @ slopes
        slopes *= choice.shrinkage[:, None]
        return found

    def finish(
        self, first: Survey, limits: Any, noisy: bool, space: float | None
    ) -> tuple[Survey, NormalQuantileTransform | None]:
        """Complete a first survey, and learn any limits. The source then gives the quantity to regress."""
        pooling = self.options.automatic and not noisy and should_pool(self.source, self.axis, first.climate)
        found = first
        transform = None
        seasonal = self.options.seasonal is True if pooling else self.options.seasonal
        if limits is not None and first.extremes is not None:
            cells = ~first.climate.masked if pooling else first.climate.varying
            transform = learn_quantile_transform(
                self.source, self.axis, limits, first.extremes, cells, noisy, space, seasonal, pooling
            )
        if transform is not None or seasonal != self.options.seasonal:
            self.source = replace(self.source, transform=transform)
            found = self.survey(seasonal)
        terms = None if pooling and self.options.cycles == "auto" else self._further_terms(found.climate)
        if terms is not None:
            found = survey_with(self.source, *terms, self.axis, self._least_share)
        if self.drivers is not None and not pooling and found.climate.varying.any():
            found = self._with_forced_level(found, self.drivers)
        if pooling:
            found = replace(found, climate=pooled(found.climate, self.source.grid))
        return found, transform
