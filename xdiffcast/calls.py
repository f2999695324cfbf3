"""The forecasting calls, which a model and a backtest share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .core.checks import whole_number
from .core.types import Array
from .experts.modes.protocol import Function
from .pipeline.predicting.forecasting import predict
from .pipeline.predicting.labels import read_leads, read_window
from .pipeline.predicting.observations import EncodedObservations
from .pipeline.predicting.product import Product, Request
from .products.members import Members
from .products.moments import Moments
from .products.probability import Probability
from .products.quantiles import Quantiles
from .products.terciles import Terciles


@dataclass
class Call:
    """What was asked for, checked before any observation is read."""

    product: Callable[[EncodedObservations, "Call"], Product]
    leads: Any
    window: int
    seed: int = 0
    log_likelihood: Function = None
    initial_density: Function = None

    def __post_init__(self) -> None:
        self.leads: Array = read_leads(self.leads)  # type: ignore[no-redef]
        self.window = read_window(self.window)

    @property
    def reach(self) -> int:
        return int(self.leads[-1]) + self.window - 1

    def request(self, observed: EncodedObservations) -> Request:
        offsets = observed.model.offsets if self.log_likelihood or self.initial_density else None
        functions = self.log_likelihood, self.initial_density
        return Request(self.product(observed, self), self.leads, self.window, self.seed, *functions, offsets)

    def run(self, observed: EncodedObservations, progress: bool | None) -> xr.Dataset:
        return predict(observed, self.request(observed), progress)


def moments(leads: Any, window: int, log_likelihood: Function = None, initial_density: Function = None) -> Call:
    return Call(lambda *_: Moments(), leads, window, 0, log_likelihood, initial_density)


def ensemble(
    leads: Any,
    window: int,
    members: int,
    seed: int | None,
    log_likelihood: Function = None,
    initial_density: Function = None,
) -> Call:
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
    product = Members(whole_number("members", members, 1))
    return Call(lambda *_: product, leads, window, seed, log_likelihood, initial_density)


def quantiles(leads: Any, window: int, q: Any) -> Call:
    product = Quantiles(q)
    return Call(lambda *_: product, leads, window)


def probability(leads: Any, window: int, above: Any, below: Any) -> Call:
    return Call(lambda obs, call: Probability(obs.model, above, below, obs.times, obs.steps, call.leads), leads, window)


def terciles(leads: Any, window: int, normal: Any) -> Call:
    return Call(
        lambda obs, call: Terciles(obs.model, normal, obs.steps[:, None] + call.leads, call.window), leads, window
    )
