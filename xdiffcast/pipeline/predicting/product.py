"""What a forecasting call asks for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...core.target import Target
from ...core.types import Array
from ...experts.modes.protocol import Forecaster, Function, Group, ModeForecast
from ...reading.layout import Layout
from .quantity import Quantity

if TYPE_CHECKING:
    from .normals import Table
    from .targeted import TargetPrediction


@dataclass
class Part:
    """One variable of a result."""

    attrs: dict[str, Any]
    dims: dict[str, int] = field(default_factory=dict)
    """Those between the lead and the grid."""
    dtype: str | None = None
    """By default, the variable's."""
    is_coordinate: bool = False


class Product(ABC):
    """Makes a result out of predictions. Its parts are keyed by what they add to the variable's name."""

    draws: int = 0
    """How many members it issues."""
    needs_shape: bool = False
    """Whether it asks for quantiles or probabilities."""

    def coords(self) -> dict[str, xr.Variable]:
        return {}

    @abstractmethod
    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        """For the variable of this name and these attrs; none if it is to be left out."""

    @abstractmethod
    def make(self, prediction: "TargetPrediction") -> dict[str, Array]:
        """Axes (init, lead, the part's own dims, cell)."""


class Shape(Product):
    """Stands in for a product where just the distribution is wanted."""

    needs_shape = True

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        return {}

    def make(self, prediction: "TargetPrediction") -> dict[str, Array]:
        return {}


@dataclass
class Request:
    product: Product
    target: Target
    quantities: dict[str, Quantity]
    layout: Layout
    """Of the result."""
    climatologies: dict[str, "Table"] = field(default_factory=dict)
    """What is subtracted from each variable, if anomalies are wanted."""
    normal_period: str = ""
    seed: int = 0
    log_likelihood: Function = None
    initial_density: Function = None
    offsets: Array | None = None
    """From columns to the values that those two functions expect."""

    draws: int = 0
    """How many paths the forecasters are to draw: the members, or those that show a shape or a window's variance."""
    normal: bool = False
    """Whether every forecaster's distribution is normal."""
    kept: dict[Any, Array] = field(default_factory=dict, init=False)
    """Noise that serves every init."""

    def is_sampled(self, name: str) -> bool:
        """Whether a variable's target is known only from members."""
        return not self.target.is_linear or self.quantities[name].weights is not None

    def tailor(self, group: Group) -> Forecaster:
        if self.log_likelihood is None and self.initial_density is None:
            return group.forecaster
        offset = 0 if self.offsets is None else self.offsets[group.columns]

        def shifted(function: Function) -> Function:
            return None if function is None else lambda *columns: function(*(c + offset for c in columns))

        return group.forecaster.customised(shifted(self.log_likelihood), shifted(self.initial_density))

    def generators(self, steps: Array, *stream: int) -> list[np.random.Generator]:
        """One for each init, so that its members do not depend on chunking or on the other inits."""
        # Paths that are not issued are drawn alike at every init, so that nothing flickers from one to the next.
        steps = steps * bool(self.product.draws)
        return [np.random.default_rng([self.seed, step % 2**63, *stream]) for step in steps.tolist()]

    def from_states(self, group: Group, states: Array, steps: Array) -> ModeForecast:
        forecaster = group.forecaster
        forecast = forecaster.predict(states, self.target.steps)
        if self.draws:
            rngs = self.generators(steps, 0, 0 if forecaster.resamples_history else 1 + int(group.columns[0]))
            forecast.paths = forecaster.paths(states, self.target.steps, self.draws, rngs)
        return forecast
