"""The forecasting calls, which a model and a backtest share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .core.checks import whole_number
from .experts.modes.protocol import Function
from .pipeline.predicting.forecasting import predict
from .pipeline.predicting.observations import EncodedObservations
from .pipeline.predicting.product import Product, Request
from .pipeline.predicting.question import Context, Question
from .products.members import Members
from .products.moments import Moments
from .products.probability import Probability
from .products.quantiles import Quantiles
from .products.terciles import Terciles


@dataclass
class Call:
    """What was asked for, checked before any observation is read."""

    product: Callable[[Context], Product]
    question: Question
    seed: int = 0
    log_likelihood: Function = None
    initial_density: Function = None

    def request(self, observed: EncodedObservations) -> Request:
        return replace(
            Context(self.question, observed.model, observed.times, observed.steps).request(self.product),
            seed=self.seed,
            log_likelihood=self.log_likelihood,
            initial_density=self.initial_density,
            offsets=observed.model.offsets if self.log_likelihood or self.initial_density else None,
        )

    def run(self, observed: EncodedObservations, progress: bool | None) -> xr.Dataset:
        return predict(observed, self.request(observed), progress)


def moments(question: Question, *functions: Function) -> Call:
    return Call(lambda _: Moments(), question, 0, *functions)


def ensemble(question: Question, members: int, seed: int | None, *functions: Function) -> Call:
    seed = int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
    product = Members(whole_number("members", members, 1))
    return Call(lambda _: product, question, seed, *functions)


def quantiles(question: Question, q: Any) -> Call:
    product = Quantiles(q)
    return Call(lambda _: product, question)


def probability(question: Question, *thresholds: Any) -> Call:
    return Call(lambda context: Probability(context, *thresholds), question)


def terciles(question: Question) -> Call:
    return Call(Terciles, question)
