"""Learning a variable's limits and climatology, in a few passes over it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arithmetic import evenly
from ..core.types import Array
from ..reading.source import Block, Source, add_each
from ..reading.time_axis import TimeAxis
from .bounds import Bounds
from .bounds_fit import learn_bounds
from .climatology import Climate, Cycles
from .cycle_search import find_cycles
from .mode_choice import ModeOptions
from .pooling import pooled, should_pool
from .raw_records import find_faults, warn_of_resets
from .survey import Survey, survey, survey_with
from .trend_choice import with_lasting_trend

# Cycles are sought in so many cells, and unasked only in a record of up to so many values or steps.
_SEARCHED_CELLS, _SEARCHED_VALUES, _SEARCHED_STEPS = 12, 10**8, 10**6


def _series(block: Block, cells: Array) -> tuple[list[Array], list[Array]]:
    return [block.values[:, cells]], [(block.values if block.original is None else block.original)[:, cells]]


@dataclass
class ClimateFit:
    source: Source
    axis: TimeAxis
    options: ModeOptions

    @property
    def _least_share(self) -> float:
        return 0.5 * (self.options.transform != "none")

    def survey(self, seasonal: bool | str) -> Survey:
        trend = self.options.trend or "steady" * self.options.steady_trend
        return survey(self.source, self.axis, seasonal, trend, least_share=self._least_share)

    def first_survey(self) -> Survey:
        """The source then leaves out any faults that it shows."""
        found = self.survey(self.options.seasonal)
        if (faults := find_faults(self.source, found.ranges, may_be_stuck=self.options.automatic)) is None:
            return found
        self.source = replace(self.source, learnt=replace(self.source.learnt, faults=faults))
        return replace(self.survey(self.options.seasonal), remarks=found.remarks)

    def _further_terms(self, climate: Climate) -> Cycles | None:
        """What the series of a few cells show, beyond the year and the day."""
        source, options, steps, live = self.source, self.options, self.source.steps, np.flatnonzero(climate.varying)
        asked = options.cycles != "auto" and bool(options.cycles)
        daily = (self.axis.steps_per_day or 0) >= 1 and source.field.size <= _SEARCHED_VALUES
        if not (live.size and (asked or (options.automatic and (daily or source.grid.is_network)))):
            return None
        cells, cycles = live[evenly(len(live), _SEARCHED_CELLS)], climate.cycles
        values, original = (np.concatenate(part)[: len(steps)] for part in source.fold(_series, cells, merge=add_each))
        anomalies, sparse = (
            values - cycles(steps) @ climate.coefficients[:, cells],
            np.ptp(steps) > min(_SEARCHED_STEPS, 20 * len(steps)),
        )
        if options.automatic:
            warn_of_resets(source.members[0], original, steps)
        seen = np.isfinite(anomalies).sum(axis=0) > 1
        if seen.any() and (asked or (options.cycles and daily and options.seasonal and not sparse)):
            found = find_cycles(anomalies[:, seen], steps, self.axis, cycles, options.cycles, source.grid.cells)
            cycles = replace(cycles, cycles=cycles.cycles + found.cycles, dates=found.dates)
        if options.steady_trend and len(live) == 1:
            cycles = with_lasting_trend(cycles, values[:, 0], steps, self.axis.steps_per_year)
        return cycles if cycles.terms > climate.cycles.terms else None

    def finish(self, first: Survey, limits: Any, noisy: bool, space: float | None) -> tuple[Survey, Bounds | None]:
        """From a first survey. The source then gives the quantity that is regressed."""
        pooling = self.options.automatic and not noisy and should_pool(self.source, self.axis, first.climate)
        found, bounds, seasonal = first, None, self.options.seasonal is True if pooling else self.options.seasonal
        if limits is not None and first.extremes is not None:
            cells = ~first.climate.masked if pooling else first.climate.varying
            bounds = learn_bounds(
                self.source, self.axis, limits, first.extremes, cells, noisy, space, seasonal, pooling
            )
        if bounds is not None or seasonal != self.options.seasonal:
            self.source = replace(self.source, warp=bounds)
            found = self.survey(seasonal)
        cycles = None if pooling and self.options.cycles == "auto" else self._further_terms(found.climate)
        if cycles is not None:
            found = survey_with(self.source, cycles, self.axis, self._least_share)
        return replace(found, climate=pooled(found.climate)) if pooling else found, bounds
