"""From a caller's keywords to the request for one model and its inits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...core.saved import derived
from ...core.target import Target
from ...core.types import Array, warn
from ...reading.stamps import Times
from ..state import ModelState
from .normals import NormalRecord, as_years
from .product import Product, Request
from .quantity import quantities_of


@dataclass
class Question:
    """What is to be forecast, checked as far as it can be without a model."""

    target: Target
    regions: Any = None
    normal: Any = None

    @classmethod
    def of(
        cls, leads: Any, window: Any, how: Any, season: Any, regions: Any, anomaly: Any, normal: Any, spell: Any = None
    ) -> "Question":
        as_years(normal)
        return cls(Target.of(leads, window, how, season, anomaly, spell), regions, normal)


class Context:
    """The same for one model and its inits: all that a product is built from."""

    def __init__(self, question: Question, model: ModelState, times: Times, inits: Array) -> None:
        target, self._normal = question.target, question.normal
        self.model, self.times, self.inits = model, times, inits
        self.target = target if target.season is None else replace(target, window=model.timeline.longest(target.season))
        self.valid = model.timeline.firsts(self.target, inits)
        if target.spell > self.target.window:
            raise ValueError(
                f"spell={target.spell} cannot happen within {self.target.window} steps. Pass a longer window=."
            )
        self.quantities, self.layout = quantities_of(model, self.target, question.regions)

    @derived
    def normals(self) -> dict[str, NormalRecord]:
        return NormalRecord.of(self.model, self.quantities, self._normal)

    def request(self, make: Callable[["Context"], Product]) -> Request:
        request = Request(make(self), self.target, self.quantities, self.layout)
        if self.target.anomaly:
            request.climatologies = {
                name: normal.table(self.target, self.valid).part(0) for name, normal in self.normals.items()
            }
        if "normals" in vars(self):
            request.normal_period = ", ".join(dict.fromkeys(normal.period for normal in self.normals.values()))
        elif self._normal is not None:
            warn("normal= serves only terciles, anomalies and quantile thresholds. Pass anomaly=True, or leave it out.")
        return request
