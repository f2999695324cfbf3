"""The chances of the lower, middle and upper third of what is usual for the place and the season."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.seasons import NEARLY_TWO
from ..core.sharing import each
from ..core.target import Target
from ..core.types import Array, warn
from ..pipeline.predicting.no_skill import without_skill
from ..pipeline.predicting.observations import read_for
from ..pipeline.predicting.predictions import Prediction
from ..pipeline.predicting.product import Part, Product
from ..pipeline.state import ModelState
from ..reading.results import CATEGORIES
from ..reading.source import read_block
from ..reading.time_axis import TimeAxis
from ..runtime.arrays import rows_of
from ..transforms.codec import FieldCodec
from .probability import chance_attrs

# Each way: the season hardly changes in a week, and thirty years then give 450 values.
_SAME_SEASON_DAYS = 7
# A season takes in its neighbours until it has five windows; a cell with fewer than three values has no edges.
_FEWEST_WINDOWS, _FEWEST_VALUES = 5, 3

Reader = Callable[[Array], Array]
"""From rows of a record to their values (row, cell)."""


def _record(model: ModelState, codec: FieldCodec, normal: Any) -> tuple[Array, Reader]:
    if normal is not None:
        record = read_for(model, normal, "normal=")
        field = record.fields[codec.name]
        return (
            record.steps,
            lambda rows: (
                read_block(rows_of(field.variable, rows), rows, codec.grid, codec.screen.told(field.attrs)).values
            ),
        )
    if (kept := model.normals.get(codec.name)) is None:
        raise ValueError(
            f"This model does not hold the training record of {codec.name!r}, as one of format version 1 or of a very "
            "large record does not. Pass the record that defines the terciles: normal=training_data."
        )
    return kept.steps, kept.values.__getitem__


class _Seasons(NamedTuple):
    """The cycles by which a normal record is divided, in steps."""

    year: float | None
    day: int

    @classmethod
    def of(cls, axis: TimeAxis, steps: Array) -> "_Seasons":
        year, day, length = axis.steps_per_year or 0, axis.steps_per_day or 0, np.ptp(steps) + 1
        daily = day > NEARLY_TWO and abs(day - round(day)) < 1e-6 and len(steps) >= _FEWEST_VALUES * day
        return cls(year if year > NEARLY_TWO and length >= NEARLY_TWO * year else None, round(day) if daily else 1)

    def __call__(self, steps: Array) -> Array:
        """A step that stands for the time of year and of day of each of these."""
        hours = steps % self.day
        return (
            hours
            if self.year is None
            else np.round((steps - hours) % self.year / self.day).astype(int) * self.day + hours
        )


def _distance(steps: Array, season: int, year: float) -> Array:
    return np.abs((steps - season + year / 2) % year - year / 2)


def _same_season(seasons: _Seasons, starts: Array, season: int) -> Array:
    alike = np.flatnonzero(starts % seasons.day == season % seasons.day)
    if not alike.size or (year := seasons.year) is None:
        return alike
    distance = _distance(starts[alike], season, year)
    enough = np.sort(distance)[min(_FEWEST_WINDOWS, len(distance)) - 1]
    return alike[distance <= max(_SAME_SEASON_DAYS * year / 365 + 0.5 * (year > 20), enough, 0.49) + 1e-6]


def _edges(means: Array) -> Array:
    """(4, cell): the two edges of values (sample, cell), and the shares of the values that are at or below each."""
    ordered, count = np.sort(means, axis=0), np.isfinite(means).sum(axis=0)
    position = np.maximum(count - 1, 0) * np.array([[1 / 3], [2 / 3]])
    lower, upper = (
        np.take_along_axis(ordered, rounded(position.round(9)).astype(int), 0) for rounded in (np.floor, np.ceil)
    )
    edges = np.where(count >= _FEWEST_VALUES, lower + (position.round(9) % 1) * (upper - lower), np.nan)
    shares = np.stack([(means <= edge).sum(axis=0) for edge in edges]) / np.maximum(count, 1)
    # Without equal values, the shares differ from thirds only by the size of the sample.
    tied = (np.abs(shares - [[1 / 3], [2 / 3]]) > 0.05 + 1 / np.maximum(count, 1)).any(axis=0) | (edges[0] == edges[1])
    return np.vstack([edges, np.where(np.isnan(edges), np.nan, np.where(tied, shares, [[1 / 3], [2 / 3]]))])


class _Table(NamedTuple):
    season_of: _Seasons
    seasons: Array
    edges: Array
    """(season, 4, cell), as ``_edges`` gives them."""


def _table(model: ModelState, codec: FieldCodec, normal: Any, valid: Array, target: Target) -> _Table:
    (steps, read), per_year = _record(model, codec, normal), model.axis.steps_per_year or 0
    seasonal = (season_of := _Seasons.of(model.axis, steps)).year is not None
    window, reach = target.window, max(per_year / 24, 0.5)  # half a month
    whole = np.flatnonzero(steps[window - 1 :] - steps[: max(len(steps) - window + 1, 0)] == window - 1)

    if normal is not None and codec.seasonal and per_year > NEARLY_TWO and not seasonal:
        warn(f"normal= is under two years long, so the edges of {codec.name!r} ignore its seasons. Pass a longer one.")

    def edges(season: int) -> Array:
        if normal is not None and seasonal and whole.size and _distance(steps[whole], season, per_year).min() > reach:
            warn(f"normal= lacks the season of some valid times, whose terciles of {codec.name!r} are therefore NaN.")
            return np.full((4, codec.grid.cells), np.nan)
        if len(rows := whole[_same_season(season_of, steps[whole], season)]) < _FEWEST_VALUES:
            raise ValueError(
                f"The normal record holds {len(rows)} whole windows of {window} steps. "
                "Pass a longer normal=, or a shorter window=."
            )
        values = (read(rows + offset).astype(float) for offset in range(window))
        found = _edges(target.combine(values if codec.bounds is None else map(codec.bounds.at_limits, values)))
        if codec.bounds is not None:  # so that a truth which is at the limit but for rounding is judged to be at it
            found[:2] = np.maximum(found[:2], codec.bounds.low + codec.bounds.inner_rounding)
        return found

    seasons = np.unique(season_of(valid))
    return _Table(season_of, seasons, np.stack(each(edges, seasons.tolist())))


def _below(table: _Table, prediction: Prediction, seasons: Array) -> Array:
    """(init, lead, 2, cell): the chances of being at or below each edge of the ``seasons`` (init, lead)."""
    # The edges are issued in the forecast's precision, and the truth is judged against them as they are issued.
    edges = table.edges[seasons, :2].astype(prediction.dtype).astype(float)
    return np.stack([prediction.distribution.cdf(edges[:, :, side]) for side in range(2)], axis=2)


class Terciles(Product):
    needs_shape = True

    def __init__(self, model: ModelState, normal: Any, inits: Array, target: Target) -> None:
        self.axis, valid = model.axis, inits[:, None] + target.leads
        self.tables = {codec.name: _table(model, codec, normal, valid, target) for codec in model.codecs}
        # Edges from a few decades are not the true thirds, and knowing that is no skill.
        year, day = self.axis.steps_per_year or 1, max(round(self.axis.steps_per_day or 1), 1)
        middle = round(np.ptp(self.axis.locate(model.period)[0]) // (2 * year) * year / day) * day
        self.no_skill = {
            name: without_skill(model, name, self, table.seasons + middle, target.window, partial(_below, table))
            for name, table in self.tables.items()
        }

    def coords(self) -> dict[str, xr.Variable]:
        return {
            "category": xr.Variable("category", np.array(CATEGORIES), {"long_name": "tercile category"}),
            "edge": xr.Variable(
                "edge", np.array([1 / 3, 2 / 3]), {"long_name": "quantile of the normal record", "units": "1"}
            ),
        }

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        what, thirds = attrs.get("long_name", name), {"category": len(CATEGORIES)}
        tied = chance_attrs(attrs, f"whether equal values of {what}, as in a dry season, make its categories unequal")
        return {
            "": Part(
                chance_attrs(attrs, f"probability of each tercile of {what}")
                | {"ancillary_variables": f"{name}_edges {name}_normal {name}_no_skill {name}_tied"},
                thirds,
            ),
            "_edges": Part(attrs | {"long_name": f"tercile edges of {what}"}, {"edge": 2}),
            "_normal": Part(chance_attrs(attrs, f"share of each tercile of {what} in the normal record"), thirds),
            "_no_skill": Part(
                chance_attrs(attrs, f"probability of each tercile of {what} without observations"), thirds
            ),
            "_tied": Part(tied, dtype="bool"),
        }

    def make(self, prediction: Prediction) -> dict[str, Array]:
        table, valid = self.tables[prediction.name], prediction.inits[:, None] + prediction.target.leads
        seasons = np.searchsorted(table.seasons, table.season_of(valid))
        below = _below(table, prediction, seasons), table.edges[seasons, 2:], self.no_skill[prediction.name][seasons]
        chances, normal, no_skill = (np.maximum(np.diff(part, axis=2, prepend=0, append=1), 0) for part in below)
        tied = np.abs(normal - 1 / 3).max(axis=2) > 1e-6
        return {
            "": chances,
            "_edges": table.edges[seasons, :2],
            "_normal": normal,
            "_no_skill": no_skill,
            "_tied": tied,
        }
