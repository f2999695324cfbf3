"""The chances of the lower, middle and upper third of what is usual for the place and the season."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.predicting.no_skill import without_skill
from ..pipeline.predicting.normals import NormalRecord
from ..pipeline.predicting.observations import EncodedObservations
from ..pipeline.predicting.request import Part, Product, Request
from ..pipeline.predicting.targeted import TargetPrediction
from ..pipeline.predicting.usual import Table
from ..reading.results import CATEGORIES
from .probability import chance_attrs


def _below(prediction: TargetPrediction, edges: Array) -> Array:
    """Give the chances (init, lead, 2, cell) of being at or below the two edges, which have that shape."""
    # The edges are issued in the forecast's precision, and the truth is judged against them as they are issued.
    edges = edges.astype(prediction.dtype).astype(float)
    return np.stack([prediction.distribution.cdf(edges[:, :, side]) for side in range(2)], axis=2)


def _below_in_seasons(edges: Array, prediction: TargetPrediction, seasons: Array) -> Array:
    return _below(prediction, edges[seasons])


@dataclass
class Terciles(Product):
    """The chances of the three categories, with their edges and the chances without skill."""

    tables: dict[str, Table] = field(default_factory=dict)
    """Of the two edges, the shares of the normal at or below them, and the chances of that without skill."""

    needs_shape = True
    needs_normal = True

    def prepared(self, observed: EncodedObservations, request: Request, normals: dict[str, NormalRecord]) -> "Terciles":
        model = observed.model
        target = request.target
        tables = {}
        for name, normal in normals.items():
            table = normal.table(target, model.timeline.firsts(target, observed.steps), (1 / 3, 2 / 3))
            # Edges from a few decades are not the true thirds, and knowing that is no skill.
            below = partial(_below_in_seasons, table.values[:, 1:3])
            no_skill = without_skill(model, name, normal.quantity, target, table.examples, below)
            tables[name] = replace(table, values=np.concatenate([table.values[:, 1:], no_skill], axis=1))
        return Terciles(tables)

    def coords(self) -> dict[str, xr.Variable]:
        return {
            "category": xr.Variable("category", np.array(CATEGORIES), {"long_name": "tercile category"}),
            "edge": xr.Variable(
                "edge", np.array([1 / 3, 2 / 3]), {"long_name": "quantile of the normal record", "units": "1"}
            ),
        }

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        what = attrs.get("long_name", name)
        thirds = {"category": len(CATEGORIES)}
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

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        edges, *usual = np.split(self.tables[prediction.name].at(prediction.valid), 3, axis=2)
        below = _below(prediction, edges), *usual
        chances, normal, no_skill = (np.maximum(np.diff(part, axis=2, prepend=0, append=1), 0) for part in below)
        return {
            "": chances,
            "_edges": prediction.departure(edges),
            "_normal": normal,
            "_no_skill": no_skill,
            "_tied": np.abs(normal - 1 / 3).max(axis=2) > 1e-6,
        }
