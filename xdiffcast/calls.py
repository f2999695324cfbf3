"""The forecasting calls, which a model and a backtest share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .core.checks import whole_number
from .core.target import Target
from .experts.modes.protocol import Function
from .pipeline.predicting.forecasting import predict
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

    product: Callable[[EncodedObservations], Product]
    target: Target
    seed: int = 0
    log_likelihood: Function = None
    initial_density: Function = None

    def request(self, observed: EncodedObservations) -> Request:
        offsets = observed.model.offsets if self.log_likelihood or self.initial_density else None
        functions = self.log_likelihood, self.initial_density
        return Request(self.product(observed), self.target, self.seed, *functions, offsets)

    def run(self, observed: EncodedObservations, progress: bool | None) -> xr.Dataset:
        return predict(observed, self.request(observed), progress)


def moments(target: Target, *functions: Function) -> Call:
    return Call(lambda _: Moments(), target, 0, *functions)


def ensemble(target: Target, members: int, seed: int | None, *functions: Function) -> Call:
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
    product = Members(whole_number("members", members, 1))
    return Call(lambda _: product, target, seed, *functions)


def quantiles(target: Target, q: Any) -> Call:
    product = Quantiles(q)
    return Call(lambda _: product, target)


def probability(target: Target, above: Any, below: Any) -> Call:
    return Call(lambda obs: Probability(obs.model, above, below, obs.times, obs.steps, target.leads), target)


def terciles(target: Target, normal: Any) -> Call:
    return Call(lambda obs: Terciles(obs.model, normal, obs.steps, target), target)
