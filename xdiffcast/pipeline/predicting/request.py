"""What a forecasting call asks for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ...core.arithmetic import blocks
from ...core.series import Track
from ...core.target import Target
from ...core.types import Array
from ...forecaster import Forecaster, Function, Group, ModeForecast, side_by_side
from ..state import ModelState
from .observations import EncodedObservations
from .quantity import Quantity, quantities_of
from .usual import Table


def as_years(normal: Any) -> tuple[int, int] | None:
    """Read ``normal=`` as a first and a last year; None if it is a record."""
    ends = (normal.start, normal.stop) if isinstance(normal, slice) else normal
    if not isinstance(ends, tuple | list | str):
        return None
    years = [int(end) for end in ends if isinstance(end, Integral | str) and str(end).strip().isdigit()]
    if isinstance(ends, str) or not len(years) == len(ends) == 2 or years[0] > years[1]:
        raise ValueError(
            f"normal={normal!r} is not valid: pass the first and the last year, as in ('1991', '2020'), or a record."
        )
    return years[0], years[1]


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
    needs_normal: bool = False
    """Whether it asks what is usual."""

    def prepared(self, observed: EncodedObservations, request: "Request", normals: dict[str, Any]) -> "Product":
        """Add what the product needs of one model and its inits. ``normals`` are each variable's NormalRecord."""
        return self

    def coords(self) -> dict[str, xr.Variable]:
        return {}

    @abstractmethod
    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        """Describe the parts for a variable of this name and these attrs; none if it is to be left out."""

    @abstractmethod
    def make(self, prediction: Any) -> dict[str, Array]:
        """Turn a ``TargetPrediction`` into arrays (init, lead, the part's own dims, cell)."""


class Shape(Product):
    """Stands in for a product where just the distribution is wanted."""

    needs_shape = True

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        return {}

    def make(self, prediction: Any) -> dict[str, Array]:
        return {}


@dataclass
class Request:
    """One forecasting call. The caller's part is checked before any data are read; ``prepare`` fills in the rest."""

    product: Product
    target: Target
    regions: Any = None
    normal: Any = None
    seed: int = 0
    log_likelihood: Function = None
    initial_density: Function = None

    quantities: dict[str, Quantity] = field(default_factory=dict)
    layout: Any = None
    """The ``Layout`` of the result."""
    climatologies: dict[str, Table] = field(default_factory=dict)
    """What is subtracted from each variable, if anomalies are wanted."""
    normal_period: str = ""
    offsets: Array | None = None
    """From columns to the values that the caller's two functions expect."""
    draws: int = 0
    """How many paths the forecasters are to draw: the members, or those that show a shape or a window's variance."""
    is_gaussian: bool = False
    """Whether every forecaster's distribution is normal."""
    has_own_runs: bool = False
    """Whether the paths are runs of one model of the whole field."""
    kept: dict[Any, Array] = field(default_factory=dict, init=False)
    """Noise that serves every init."""

    def __post_init__(self) -> None:
        as_years(self.normal)

    def placed(self, model: ModelState) -> "Request":
        """Add the length of the season, and each variable's places and units."""
        target = self.target
        if target.season is not None:
            target = replace(target, window=model.timeline.longest(target.season))
        if target.spell > target.window:
            raise ValueError(f"spell={target.spell} cannot happen within {target.window} steps. Pass a longer window=.")
        quantities, layout = quantities_of(model, target, self.regions)
        return replace(self, target=target, quantities=quantities, layout=layout, regions=None)

    def is_sampled(self, name: str) -> bool:
        """Say whether a variable's target is known only from members."""
        return not self.target.is_linear or self.quantities[name].weights is not None

    def tailor(self, group: Group) -> Forecaster:
        """Give a group's forecaster, with the caller's own likelihood or initial density if there is one."""
        if self.log_likelihood is None and self.initial_density is None:
            return group.forecaster
        offset = 0 if self.offsets is None else self.offsets[group.columns]

        def shifted(function: Function) -> Function:
            return None if function is None else lambda *columns: function(*(c + offset for c in columns))

        return group.forecaster.customised(shifted(self.log_likelihood), shifted(self.initial_density))

    def generators(self, steps: Array, *stream: int) -> list[np.random.Generator]:
        """Make a generator for each init, so that its members depend neither on chunking nor on other inits."""
        # Paths that are not issued are drawn alike at every init, so that nothing flickers from one to the next.
        if not self.product.draws:
            steps = np.zeros_like(steps)
        return [np.random.default_rng([self.seed, step % 2**63, *stream]) for step in steps.tolist()]

    def from_states(self, group: Group, states: Array, steps: Array) -> ModeForecast:
        forecaster = group.forecaster
        forecast = forecaster.predict(states, self.target.steps)
        if self.draws:
            rngs = self.generators(steps, 0, 0 if forecaster.resamples_history else 1 + int(group.columns[0]))
            forecast.paths = forecaster.paths(states, self.target.steps, self.draws, rngs)
        return forecast


def forecast_group(
    group: Group, track: Track, steps: Array, request: Request, states: Array | None = None
) -> ModeForecast:
    """Forecast one group of modes from the inits at ``steps``. A running forecast knows its ``states`` already."""
    forecaster = request.tailor(group)
    track = track.columns(group.columns)
    results = []
    for part in blocks(len(steps), max(64, forecaster.inits_at_once)):
        known = forecaster.states(track, steps[part] - track.start) if states is None else states
        results.append(request.from_states(group, known, steps[part]))
    joined = ModeForecast.join(results, 0)
    if not all(np.isfinite(part).all() for part in vars(joined).values() if part is not None):
        raise ValueError("the forecast is not finite. Check the observations for absurd values.")
    return joined


def gather(columns: list[Array], inits: int, request: Request, *results: ModeForecast) -> ModeForecast:
    """Put the groups' results side by side. A model whose variables are all constant has none."""
    if results:
        return side_by_side(columns, results)
    nothing = np.zeros((inits, len(request.target.steps), 0))
    draws = request.draws
    return ModeForecast(
        nothing, nothing, paths=np.zeros((inits, len(request.target.steps), draws, 0)) if draws else None
    )
