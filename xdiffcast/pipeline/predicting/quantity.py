"""What a target makes of one variable: its places, its units and its labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.target import HOWS, Target
from ...core.types import Array, warn
from ...reading.grid import Grid
from ...reading.layout import Layout, without_dangling
from ...reading.regions import WEIGHTS, Matrix, Regions, area_means, weights_coordinate
from ...reading.timeline import Timeline
from ...reading.units import as_total
from ..state import ModelState

_WORDS = {"sum": "total", "max": "highest", "min": "lowest"}


@dataclass
class Quantity:
    timeline: Timeline
    grid: Grid
    """Of the result."""
    weights: Matrix | None = None
    """From the variable's cells to the result's, if those are regions."""
    per: str | None = None
    """If a rate is summed, the unit of time that it is per."""

    def on_grid(self, values: Array) -> Array:
        return values if self.weights is None else area_means(values, self.weights)

    def lengths(self, steps: Array) -> Array | None:
        return None if self.per is None else self.timeline.lengths(steps, self.per)


def _labels(name: str, attrs: dict[Any, Any], target: Target, is_regional: bool) -> dict[Any, Any]:
    attrs, what = dict(attrs), str(attrs.get("long_name", name))
    is_combined = not target.spell and (target.window > 1 or target.season is not None or target.how == "sum")
    methods = [attrs.get("cell_methods"), *["area: mean"] * is_regional]
    methods += [f"time: {HOWS[target.how]}"] * is_combined
    if any(methods):
        attrs["cell_methods"] = " ".join(filter(None, methods))
    if target.how == "sum" and (total := as_total(attrs.get("units"))):
        attrs["units"] = total[0]
    if is_combined and (word := _WORDS.get(target.how)) and not what.lower().startswith(word):
        what = attrs["long_name"] = f"{word} {what}"
    if target.anomaly:
        attrs["long_name"] = f"anomaly of {what}"
    if target.anomaly or target.how == "sum":
        attrs.pop("standard_name", None)
    return {
        key: value for key, value in attrs.items() if not (is_regional and key in ("grid_mapping", "cell_measures"))
    }


def quantities_of(model: ModelState, target: Target, regions: Any) -> tuple[dict[str, Quantity], Layout]:
    """By variable; and how the result is laid out."""
    layout, timeline = model.layout, model.timeline
    areas = None if regions is None else Regions.read(regions, layout)
    quantities, sizes, attrs = {}, dict(layout.sizes), {}
    added: dict[str, Any] = {}
    for codec in model.codecs:
        name, given = codec.name, layout.attrs[codec.name]
        quantities[name] = quantity = Quantity(timeline, codec.grid)
        if areas is not None and (own := areas.sizes_of(name, sizes[name])) is not None:
            sizes[name], quantity.weights = own, areas.weights(name, codec.grid, codec.climate.masked)
            orders = {dim: np.arange(size) for dim, size in own.items()}
            quantity.grid = Grid(list(own), list(own.values()), list(own), [], orders, np.ones([1] * len(own)))
            added |= areas.coords | {name + WEIGHTS: weights_coordinate(quantity.weights, codec.grid, layout, own)}
        if target.how == "sum" and (total := as_total(given.get("units"))):
            quantity.per = total[1]
            is_yearly = (timeline.axis.steps_per_year or np.inf) < 1.01
            if is_yearly and total[1] != "year" and timeline.axis.bounds is None:
                warn(
                    f"The total of {name!r} takes each step for a whole year. If a step is one season of the year, "
                    "give the record time bounds, and fit again."
                )
        given = without_dangling(given, [*layout.coords, *layout.sizes[name]])
        attrs[name] = _labels(name, given, target, quantity.weights is not None)
    dims = {dim for own in sizes.values() for dim in own}
    coords = {name: coord for name, coord in layout.coords.items() if set(coord.dims) <= dims}
    return quantities, replace(layout, coords=coords | added, sizes=sizes, attrs=attrs)
