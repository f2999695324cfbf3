"""Periodic autoregression (Jones and Brelsford 1967), fitted directly at each lead.

    forecast(h) = a[season, h] now + sum over time scales k of b[season, h, k] mean_k

The season is that of the init. It serves a record whose memory changes sharply through the year, as sea ice's does.
"""

from typing import Annotated

import numpy as np

from ...core.saved import saved
from ...core.series import interpolate_leads
from ...core.types import Array
from ...stats.running import running_mean
from ...stats.stack import ExpertForecast
from ..protocol import Expert, Inits, State


@saved("periodic_regression")
class PeriodicRegression(Expert):
    year: float
    scales: Annotated[Array, "scale"]
    """Of the running means. Both are in steps."""
    leads: Annotated[Array, "int: knot"]
    coefficients: Annotated[Array, "knot _ cell _"]
    """(lead, phase, cell, feature)"""

    name = "periodic regression"

    def consistent(self) -> bool:
        return self.year > 0 and self.coefficients.shape[3] == 1 + len(self.scales) and bool((self.scales >= 1).all())

    def start(self, cells: int) -> State:
        return {"means": np.zeros((1, len(self.scales), cells), np.float32)}

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, None]:
        means = [running_mean(departures, *pair, elapsed)[kept] for pair in zip(self.scales, before["means"][0])]
        return {"means": np.stack(means, axis=1)}, None

    def forecast(self, coefficients: Array, features: Array, steps: Array) -> Array:
        """(init, lead, cell), from features (init, feature, cell). Coefficients are interpolated between phases."""
        before, share = np.divmod(steps % self.year / self.year * (phases := coefficients.shape[1]), 1)
        first, second = (
            np.einsum("licf,ifc->ilc", coefficients[:, (before.astype(int) + k) % phases], features) for k in range(2)
        )
        return (first + share[:, None, None] * (second - first)).astype(np.float32)

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        features = np.concatenate([state["now"][:, None], state["means"]], axis=1)
        return ExpertForecast(
            self.forecast(interpolate_leads(self.leads, self.coefficients, leads), features, inits.steps)
        )
