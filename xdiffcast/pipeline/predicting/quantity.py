"""What a target makes of one variable: its places, its units and its labels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arithmetic import has_nan
from ...core.target import HOWS, Target
from ...core.types import Array, warn
from ...reading.grid import Grid
from ...reading.layout import Layout, without_dangling
from ...reading.levels import Levels, Matrix, area_means, months_of
from ...reading.regions import WEIGHTS, Regions, weights_coordinate
from ...reading.timeline import Timeline
from ...reading.units import as_total, units_of_rate
from ...transforms.limits import Extremes, find_limits
from ...transforms.preprocessor import Preprocessor
from ..state import ModelState

# In deviations of the anomalies: from so far, a field never comes to 0 and stays there.
_FAR_FROM_ZERO = 4
_WORDS = {"sum": "total", "max": "highest", "min": "lowest"}


@dataclass
class Quantity:
    """The places of one variable's result, and how its steps are weighed in a sum."""

    timeline: Timeline
    grid: Grid
    """Of the result."""
    weights: Matrix | None = None
    """From the variable's cells to the result's, if those are regions."""
    per: str | None = None
    """If a rate is summed, the unit of time that it is per."""
    levels: Levels | None = None
    """Of the cells, if some of a region's may be missing."""

    def on_grid(self, values: Array, steps: Array) -> Array:
        """Bring values (..., cell) to the result's places. ``steps`` broadcast to their leading axes."""
        if self.weights is None:
            return values
        if self.levels is None or not has_nan(values):
            return area_means(values, self.weights)
        return area_means(values, self.weights, self.levels, months_of(self.timeline.stamps(steps)))

    def lengths(self, steps: Array) -> Array | None:
        return None if self.per is None else self.timeline.lengths(steps, self.per)


def _labels(name: str, attrs: dict[Any, Any], target: Target, is_regional: bool) -> dict[Any, Any]:
    """Rewrite a variable's attrs for what the target makes of it."""
    attrs = dict(attrs)
    what = str(attrs.get("long_name", name))
    is_combined = not target.spell and (target.window > 1 or target.season is not None or target.how == "sum")
    methods = [attrs.get("cell_methods")]
    if is_regional:
        methods.append("area: mean")
    if is_combined:
        methods.append(f"time: {HOWS[target.how]}")
    if any(methods):
        attrs["cell_methods"] = " ".join(filter(None, methods))
    if target.how == "sum" and (total := as_total(units_of_rate(attrs))):
        attrs["units"] = total[0]
        attrs.pop("GRIB_stepType", None)
    if is_combined and (word := _WORDS.get(target.how)) and not what.lower().startswith(word):
        what = attrs["long_name"] = f"{word} {what}"
    if target.anomaly:
        attrs["long_name"] = f"anomaly of {what}"
    if target.anomaly or target.how == "sum":
        attrs.pop("standard_name", None)
    return {
        key: value for key, value in attrs.items() if not (is_regional and key in ("grid_mapping", "cell_measures"))
    }


def _land(preprocessor: Preprocessor, attrs: dict[Any, Any]) -> Array:
    """Find the cells where a model wrote 0 for want of a value, as ocean models do over land."""
    climate = preprocessor.climate
    means = preprocessor.climate.coefficients[0]
    is_zero = ~climate.varying & (means == 0)
    seen = preprocessor.screen.seen
    if not is_zero.any() or not climate.varying.any() or preprocessor.quantile_transform is not None or seen is None:
        return np.zeros_like(is_zero)
    stated, _ = find_limits(preprocessor.name, attrs, Extremes(seen[0], seen[1], at_low=0, at_high=0, count=1))
    if stated[0] == 0:
        return np.zeros_like(is_zero)  # as where it never rains
    found = f"{preprocessor.name!r} is always 0 in {is_zero.sum()} cells"
    if abs(np.median(means[climate.varying])) > _FAR_FROM_ZERO * np.sqrt(preprocessor.variance) * climate.unit:
        warn(f"{found}, which are taken for land, and left out of the regions.")
        return is_zero
    warn(f"{found}, which count in the regions' means. If they are land, mask them: `ds = ds.where(ds != 0)`.")
    return np.zeros_like(is_zero)


def quantities_of(model: ModelState, target: Target, regions: Any) -> tuple[dict[str, Quantity], Layout]:
    """Give each variable's Quantity, and the layout of the result."""
    layout = model.layout
    timeline = model.timeline
    areas = None if regions is None else Regions.read(regions, layout)
    quantities = {}
    sizes = dict(layout.sizes)
    attrs = {}
    added: dict[str, Any] = {}
    for preprocessor in model.preprocessors:
        name = preprocessor.name
        given = layout.attrs[preprocessor.name]
        quantities[name] = quantity = Quantity(timeline, preprocessor.grid)
        if areas is not None and (own := areas.sizes_of(name, sizes[name])) is not None:
            sizes[name] = own
            left_out = preprocessor.climate.masked | _land(preprocessor, given)
            quantity.weights = areas.weights(name, preprocessor.grid, left_out)
            quantity.levels = model.levels.get(name)
            orders = {dim: np.arange(size) for dim, size in own.items()}
            quantity.grid = Grid(list(own), list(own.values()), list(own), [], orders, np.ones([1] * len(own)))
            added |= areas.coords | {
                name + WEIGHTS: weights_coordinate(quantity.weights, preprocessor.grid, layout, own, quantity.levels)
            }
        if target.how == "sum" and (total := as_total(units_of_rate(given))):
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
