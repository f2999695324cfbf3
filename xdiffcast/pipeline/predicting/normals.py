"""What is usual for a target at each place and time of year: in a record, or else in the model's own climate.

The normal is the same quantity in each window of the normal record that begins at the same time of year: in the same
month, or within seven days at the same time of day. For a ``season`` it is just that season of each year.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.arithmetic import blocks
from ...core.seasons import NEARLY_TWO, season_distance
from ...core.sharing import each
from ...core.target import Target
from ...core.types import Array, warn
from ...reading.record import Record
from ...reading.source import Block, Source, block_rows, joined_runs, read_block
from ...reading.timeline import Timeline
from ...runtime import parallel
from ...runtime.arrays import rows_of
from ...transforms.preprocessor import Preprocessor
from ..state import ModelState
from .no_skill import without_skill
from .observations import read_for
from .quantity import Quantity
from .request import as_years
from .targeted import TargetPrediction
from .usual import FEWEST_VALUES, Seasons, Table

# Each way: the season hardly changes in a week, and thirty years then give 450 values.
_SAME_SEASON_DAYS = 7
# A season takes in its neighbours until it has so many windows.
_FEWEST_WINDOWS = 5
# Of a lazy record, a task holds so many values: a band of places over all of time.
_BAND_VALUES = 2**23


def within_years(timeline: Timeline, steps: Array, years: tuple[int, int]) -> Array:
    """Give the positions of the steps that lie in these years, and warn if they cover only part of them."""
    asked = f"normal=({years[0]}, {years[1]})"
    first, last = years
    found = timeline.years(steps)
    if found is None:
        raise ValueError(f"{asked} needs a record with dates. Pass the part of the record that is normal instead.")
    rows = np.flatnonzero((found >= first) & (found <= last))
    if not rows.size:
        raise ValueError(
            f"{asked} lies outside the record, which covers {timeline.period(steps)}. Pass years within it, or a "
            "record of those years as normal=."
        )
    beyond = timeline.years(np.array([steps[rows].min() - 1, steps[rows].max() + 1]))
    assert beyond is not None
    covered = len(np.unique(found[rows]))
    if covered <= last - first or beyond[0] >= first or beyond[1] <= last:
        ends = timeline.axis.labelled("time", timeline.stamps(steps[rows[[0, -1]]]), {}).values
        warn(
            f"The record covers only part of {asked}: {covered} years, from {str(ends[0])[:10]} to "
            f"{str(ends[1])[:10]}. The normal is of that part. Pass whole years that it has, or another record."
        )
    return rows


def _same_season(seasons: Seasons, starts: Array, season: int) -> Array:
    alike = np.flatnonzero(starts % seasons.day == season % seasons.day)
    year = seasons.year
    if not alike.size or year is None:
        return alike
    distance = season_distance(starts[alike], season, year)
    enough = np.sort(distance)[min(_FEWEST_WINDOWS, len(distance)) - 1]
    return alike[distance <= max(_SAME_SEASON_DAYS * year / 365 + 0.5 * (year > 20), enough, 0.49) + 1e-6]


def _statistics(sample: Array, levels: Array) -> Array:
    """Stack the mean of values (sample, cell), their quantiles, and the shares that are at or below those."""
    count = np.isfinite(sample).sum(axis=0)
    mean = np.nansum(sample, axis=0) / np.where(count >= FEWEST_VALUES, count, np.nan)
    if not levels.size:
        return mean[None]
    ordered = np.sort(sample, axis=0)
    position = (np.maximum(count - 1, 0) * levels[:, None]).round(9)
    lower, upper = (np.take_along_axis(ordered, rounded(position).astype(int), 0) for rounded in (np.floor, np.ceil))
    edges = np.where(count >= FEWEST_VALUES, lower + (position % 1) * (upper - lower), np.nan)
    shares = np.stack([(sample <= edge).sum(axis=0) for edge in edges]) / np.maximum(count, 1)
    return np.vstack([mean, edges, _shares(edges, shares, levels, 1 / np.maximum(count, 1))])


def _shares(edges: Array, found: Array, levels: Array, resolution: Array | float) -> Array:
    """Give the shares (..., level, cell) that were found where values are tied, and otherwise the levels."""
    tied = (np.abs(found - levels[:, None]) > 0.05 + resolution).any(axis=-2, keepdims=True)
    tied |= (np.diff(edges, axis=-2) == 0).any(axis=-2, keepdims=True)
    return np.where(np.isnan(edges), np.nan, np.where(tied, found, levels[:, None]))


class _Windows(NamedTuple):
    """Some windows of one length."""

    rows: Array
    """At which they begin."""
    target: Target
    lengths: Array | None
    """(step of the window, window), if a rate is summed."""


def _window_values(read: Callable[[Array], Array], windows: _Windows) -> Array:
    """Give the target's value (window, place) in each window."""
    rows, target, lengths = windows
    needed = np.unique(rows[:, None] + np.arange(target.window))
    values = read(needed)
    places = np.searchsorted(needed, rows)
    by_step = (values[places + offset] for offset in range(target.window))
    return target.combine(by_step, None if lengths is None else lengths[..., None])


def _season_statistics(read: Callable[[Array], Array], levels: Array, of_season: list[_Windows]) -> Array:
    if not of_season:
        return np.full((1 + 2 * len(levels), read(np.zeros(1, int)).shape[1]), np.nan)
    return _statistics(np.concatenate([_window_values(read, windows) for windows in of_season]), levels)


def _at_places(values: Array, steps: Array, preprocessor: Preprocessor, quantity: Quantity) -> Array:
    values = values.astype(float)
    return quantity.on_grid(
        values if preprocessor.quantile_transform is None else preprocessor.quantile_transform.at_limits(values), steps
    )


def _into_bands(block: Block, preprocessor: Preprocessor, quantity: Quantity, bands: list[slice]) -> list[Array]:
    values = _at_places(block.values, block.steps, preprocessor, quantity)
    # A limit must stay exact, and otherwise the record's own precision loses nothing.
    dtype = block.values.dtype if preprocessor.quantile_transform is None and quantity.weights is None else float
    return [values[:, band].astype(dtype) for band in bands]


def _band_table(rows: Array, levels: Array, seasons: list[list[_Windows]], *runs: tuple[Array, ...]) -> Array:
    values = joined_runs(runs)
    return np.stack([_season_statistics(lambda some: values[rows[some]].astype(float), levels, one) for one in seasons])


@dataclass
class NormalRecord:
    """One variable's values in the period that is normal."""

    model: ModelState
    preprocessor: Preprocessor
    quantity: Quantity
    steps: Array
    read: Callable[[Array], Array] | None
    """From rows to their values (row, cell). None if the model holds no record, and its climate has to serve."""
    is_given: bool
    lazy: tuple[Source, Array] | None = None
    """If the record is lazy, it and the rows of it that are normal. A table is then made in one pass, by tasks."""

    @classmethod
    def of(cls, model: ModelState, quantities: dict[str, Quantity], normal: Any) -> dict[str, "NormalRecord"]:
        """Find each variable's normal, from what was passed as ``normal=``."""
        years = as_years(normal)
        found = {}
        record = None if years else normal
        if record is not None and not isinstance(record, Record):
            record = read_for(model, record, "normal=")
        for preprocessor in model.preprocessors:
            name = preprocessor.name
            if record is None:
                steps, read, lazy = _kept(model, preprocessor, years)
            else:
                steps, read, lazy = _of_rows(model, record, preprocessor, None)
            found[name] = cls(model, preprocessor, quantities[name], steps, read, normal is not None, lazy)
        return found

    @property
    def period(self) -> str:
        is_stand_in = self.read is None and self.preprocessor.name not in self.model.too_large
        period = self.model.timeline.period(self.steps)
        return f"{period} (from the model's climatology)" if is_stand_in else period

    def _values(self, rows: Array) -> Array:
        """Read some rows, as (row, place of the result)."""
        assert self.read is not None
        parts = [rows[block] for block in blocks(len(rows), block_rows(self.preprocessor.grid.cells))]
        return np.concatenate(
            [_at_places(self.read(part), self.steps[part], self.preprocessor, self.quantity) for part in parts]
        )

    def _sample(self, rows: Array, target: Target) -> Array:
        return _window_values(self._values, self._sampling(rows, target))

    def _sampling(self, rows: Array, target: Target) -> _Windows:
        return _Windows(rows, target, self.quantity.lengths(self.steps[rows] + np.arange(target.window)[:, None]))

    def _whole(self, window: int) -> Array:
        """Find the rows at which a window without gaps begins."""
        steps = self.steps
        return np.flatnonzero(steps[window - 1 :] - steps[: max(len(steps) - window + 1, 0)] == window - 1)

    def at(self, target: Target, firsts: Array) -> Array:
        """Give the target's value (window, cell) in the windows that begin at these steps; NaN if one has a gap."""
        found = np.full((len(firsts), self.quantity.grid.cells), np.nan)
        counts = self.model.timeline.counts(target, firsts)
        for count in np.unique(counts).tolist():
            known = (counts == count) & np.isin(firsts, self.steps[self._whole(count)])
            if known.any():
                found[known] = self._sample(np.searchsorted(self.steps, firsts[known]), replace(target, window=count))
        return found

    def _windows(self, target: Target, season_of: Seasons, season: int) -> dict[int, Array] | None:
        """Find the first rows of the windows at a time of year, by their length. None if the record lacks it."""
        steps = self.steps
        per_year = self.model.axis.steps_per_year or 0
        if target.season is not None:
            first, count = self.model.timeline.next_season(target.season, steps - 1)
            return {
                n: np.intersect1d(self._whole(n), np.flatnonzero((first == steps) & (count == n)))
                for n in np.unique(count).tolist()
            }
        whole = self._whole(target.window)
        half_month = max(per_year / 24, 0.5)
        may_lack = self.is_given and season_of.year and whole.size
        if may_lack and season_distance(steps[whole], season, per_year).min() > half_month:
            return None
        return {target.window: whole[_same_season(season_of, steps[whole], season)]}

    def _of_season(self, target: Target, season_of: Seasons, season: int, levels: Array) -> list[_Windows]:
        """Gather the windows of one time of year, and complain if they are too few for these ``levels``."""
        windows = self._windows(target, season_of, season)
        if windows is None:
            warn(f"normal= lacks the season of some valid times, at which {self.preprocessor.name!r} is therefore NaN.")
            return []
        count = sum(map(len, windows.values()))
        if count < FEWEST_VALUES:
            what = f"windows of {target.window} steps" if target.season is None else f"{target.season.name} seasons"
            cure = "Pass a longer normal=" if target.season else "Pass a longer normal=, or a shorter window="
            raise ValueError(f"The normal record holds {count} whole {what}. {cure}.")
        rarest = np.minimum(levels, 1 - levels).min(initial=1)
        if rarest * count < 0.5:
            warn(
                f"The normal record has {count} values of {self.preprocessor.name!r} at some times of year, too few "
                f"to show what happens once in {1 / rarest:.0f}. Pass a longer normal=, or a threshold of your own."
            )
        return [self._sampling(rows, replace(target, window=count)) for count, rows in windows.items() if rows.size]

    def _of_record(self, seasons: list[list[_Windows]], levels: Array) -> Array:
        """Tabulate ``_statistics`` by season from the record, in one pass if it is lazy."""
        if self.lazy is None:
            return np.stack(each(partial(_season_statistics, self._values, levels), seasons))
        source, rows = self.lazy
        bands = list(blocks(self.quantity.grid.cells, _BAND_VALUES // (len(source.steps) * len(source.members))))
        pieces = zip(*source.by_part(_into_bands, len(bands), self.preprocessor, self.quantity, bands))
        shared = parallel.share(seasons)
        tables = [parallel.task(_band_table, rows, levels, shared, *own) for own in pieces]
        return np.concatenate(parallel.read(parallel.together(*tables)), axis=2)

    def _of_model(self, target: Target, examples: Array, levels: Array) -> Array:
        """Tabulate the same statistics from the model's climatological distribution."""

        def statistics(prediction: TargetPrediction, _: Array) -> Array:
            if not levels.size:
                return prediction.mean[:, :, None]
            edges = [prediction.distribution.quantile(level) for level in levels]
            shares = np.stack([prediction.distribution.cdf(edge) for edge in edges], axis=2)
            found = np.stack([prediction.mean, *edges], axis=2)
            return np.concatenate([found, _shares(found[:, :, 1:], shares, levels, 0.0)], axis=2)

        return without_skill(self.model, self.preprocessor.name, self.quantity, target, examples, statistics)

    def _is_of_model(self, target: Target, levels: Sequence[float]) -> bool:
        """Say whether the model's climatology serves. It can stand in for a record's mean alone."""
        if self.preprocessor.name not in self.model.too_large or self.is_given:
            return self.read is None
        if not levels and target.how in ("mean", "sum"):
            return True
        if self.read is None:
            raise ValueError(
                f"The record of {self.preprocessor.name!r} was too large to be saved with this model. "
                "Pass it, or the years of it that are normal, as normal=; it may be chunked."
            )
        return False

    def table(self, target: Target, valid: Array, levels: Sequence[float] = ()) -> Table:
        """Tabulate ``_statistics`` of the windows that begin at ``valid``; for a spell, of each of their steps."""
        axis = self.model.axis
        timeline = self.model.timeline
        transform = self.preprocessor.quantile_transform
        steps = 0
        if target.spell:
            steps = target.window
            valid = valid[..., None] + np.arange(target.window)
            target = Target(target.leads)
        season_of = Seasons(None, 1) if target.season else Seasons.of(axis, self.steps)
        ignores_seasons = not target.season and (axis.steps_per_year or 0) > NEARLY_TWO and not season_of.year
        if self.is_given and self.preprocessor.seasonal and ignores_seasons:
            name = self.preprocessor.name
            warn(f"normal= is under two years long, so it ignores the seasons of {name!r}. Pass a longer one.")
        year = axis.steps_per_year or 1
        day = max(round(axis.steps_per_day or 1), 1)
        middle = round(np.ptp(axis.locate(self.model.period)[0]) // (2 * year) * year / day) * day
        seasons = np.unique(season_of(valid))
        examples = seasons + middle
        examples = timeline.firsts(target, examples)[:, 0] if target.season else examples
        wanted = np.array(levels)
        if self._is_of_model(target, levels):
            values = self._of_model(target, examples, wanted).astype(float)
        else:
            values = self._of_record(
                [self._of_season(target, season_of, one, wanted) for one in seasons.tolist()], wanted
            )
        if transform is not None:  # so that a truth which is at the limit but for rounding is judged to be at it
            lengths = self.quantity.lengths(examples + np.arange(target.window)[:, None])
            least = target.combine([transform.low + transform.inner_rounding] * target.window, lengths)
            edges = values[:, 1 : 1 + len(levels)]
            np.maximum(edges, np.reshape(least, (-1, 1, 1)), out=edges)
        return Table(season_of, seasons, examples, values, steps)


def _of_rows(
    model: ModelState, record: Record, preprocessor: Preprocessor, years: tuple[int, int] | None
) -> tuple[Any, ...]:
    """Give the ``steps``, ``read`` and ``lazy`` of a record, or of some years of it. Members follow one another."""
    source = Source(record.fields[preprocessor.name], preprocessor.grid, record.steps, learnt=preprocessor.screen)
    steps = np.tile(record.steps, len(source.members))
    used = np.arange(len(steps)) if years is None else within_years(model.timeline, steps, years)
    members = source.members
    screen = source.screen

    def read(rows: Array) -> Array:
        of_members = np.divmod(used[rows], len(record.steps))
        parts = []
        for member in np.unique(of_members[0]):
            own = of_members[1][of_members[0] == member]
            raw = rows_of(members[member].variable, own)
            parts.append(read_block(raw, record.steps[own], preprocessor.grid, screen).values)
        return np.concatenate(parts)

    return steps[used], read, (source, used) if source.lazy else None


def _kept(model: ModelState, preprocessor: Preprocessor, years: tuple[int, int] | None) -> tuple[Any, ...]:
    """Give what ``_of_rows`` does for the training record, which the model may not hold."""
    if preprocessor.name in model.too_large and model.training is not None:
        return _of_rows(model, model.training, preprocessor, years)
    kept = model.normals.get(preprocessor.name)
    if kept is None:
        first, last = model.axis.locate(model.period)[0]
        steps = np.arange(first, last + 1)
        if years and len(within_years(model.timeline, steps, years)) < len(steps):
            raise ValueError(
                f"This model does not hold the training record of {preprocessor.name!r}, as a file of format "
                "version 1 or of a very large record does not. Pass those years of it: "
                f"normal=record.sel({model.layout.time}=slice('{years[0]}', '{years[1]}'))."
            )
        return steps, None, None
    rows = np.arange(len(kept.steps))
    if years:
        rows = np.flatnonzero(np.isfinite(kept.values).any(axis=1))
        rows = rows[within_years(model.timeline, kept.steps[rows], years)]
    return kept.steps[rows], lambda wanted: kept.values[rows[wanted]], None
