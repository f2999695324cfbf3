"""The fitted response of a variable's cells to predictors and forcing. ``fit.py`` has the method.

The difference between a regression with the inputs and one without is what the inputs tell. The stack adds that
increment with one weight, so useless inputs change next to nothing. A second weight lets the regression replace the
other experts, as it does for a river.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated

import numpy as np

from ...core.saved import saved
from ...core.series import interpolate_leads
from ...core.types import Array
from ...stats.stack import ExpertForecast
from ..history import History, HistorySpec, own_past, unknown
from ..protocol import FittedExpert, Known
from .features import Features, KnownAtInits, Lags, Window
from .kernel import ResponseKernel


@saved("lead_response")
class LeadResponse:
    """The two regressions at one lead: on each cell's own past, and on the inputs as well."""

    plain: Annotated[Array, "own cell"]
    informed: Annotated[Array, "_ cell"]
    effects: Annotated[Array, "_ cell"]
    """The response to a usual value of each input feature. In each cell their squares add up to 1."""
    shared: ResponseKernel | None = None
    """Of what the linear response leaves, in all the cells."""
    kernels: dict[int, ResponseKernel] = field(default_factory=dict)
    """The same for single cells."""
    kernel_weights: Annotated[Array, "2 cell"] | None = None
    """Of the shared kernel, and of the cell's own."""
    sizes: Annotated[Array, "_ cell"] | None = None
    """For kernels: the deviation of each feature, of the linear forecast and of its error."""

    def consistent(self) -> bool:
        return all(0 <= cell < self.plain.shape[1] for cell in self.kernels)

    def predict(self, features: Features) -> tuple[Array, Array]:
        """Forecast (row, cell) without the inputs, and with them."""
        counts = [part.shape[1] for part in (features.of_cell, *features.inputs)]
        of_cell, *of_inputs = np.split(self.informed, np.cumsum(counts)[:-1])
        informed = np.einsum("rfc,fc->rc", features.of_cell, of_cell)
        for values, weights in zip(features.inputs, of_inputs):
            informed += values[:, :, 0] @ weights if values.shape[2] == 1 else np.einsum("rfc,fc->rc", values, weights)
        if self.shared is not None and self.sizes is not None and self.kernel_weights is not None:
            points = np.concatenate([features.by_cell(), informed.T[..., None]], axis=2) / self.sizes.T[:, None, :-1]
            found = self.shared(points.reshape(-1, points.shape[2])).reshape(len(points), -1)
            found = found * self.kernel_weights[0, :, None]
            for cell, kernel in self.kernels.items():
                found[cell] += self.kernel_weights[1, cell] * kernel(points[cell])
            informed += found.T * self.sizes[-1]
        return np.einsum("rfc,fc->rc", features.of_cell, self.plain), informed


DRIFT_FEATURE = -2
"""Its place among a forced cell's own features, which end with those of ``known_ahead``."""


def known_ahead(cycle: Callable[[Array], Array], steps: Array, lead: int, drift: Array | float) -> Array:
    """Stack the climatology now and at the valid time, the drift expected then, and 1, as (row, 4, cell)."""
    now = cycle(steps)
    return np.stack([now, cycle(steps + lead), np.broadcast_to(drift, now.shape), np.ones_like(now)], axis=1)


@saved("response")
class Response(FittedExpert):
    """The expert. Its mean is the regression without the inputs, and its increment is what they add to that."""

    lags: list[Lags]
    scales: Annotated[Array, "scale"]
    """Of a cell's running means, in steps."""
    seasonal: bool
    season_step: float
    leads: Annotated[Array, "int: knot"]
    by_lead: list[LeadResponse]

    name = "regression on the inputs"

    def consistent(self) -> bool:
        inputs = sum(len(lags.penalty(self.seasonal)) for lags in self.lags)
        fitting = all(len(one.informed) - len(one.plain) == len(one.effects) == inputs for one in self.by_lead)
        return fitting and len(self.by_lead) == len(self.leads) and bool((self.scales >= 1).all())

    @property
    def needs(self) -> HistorySpec:
        input_steps = 2 * max(lags.span for lags in self.lags)
        return HistorySpec(2, tuple(self.scales.tolist()), input_steps, 1 + max(lags.source for lags in self.lags))

    @property
    def is_forced(self) -> bool:
        return any(len(lags.ahead) > 1 for lags in self.lags)

    def by_lags(self, values: Array) -> list[Array]:
        """Split an array along the input features into one part for each ``Lags``."""
        return np.split(values, np.cumsum([len(lags.penalty(self.seasonal)) for lags in self.lags])[:-1])

    def _known_at(self, history: History, known: Known, longest: int) -> KnownAtInits:
        """Gather what is known at the inits, with any forcing up to the lead ``longest``."""
        assert known.inputs is not None
        rows = known.inputs.rows(history.steps)
        start = max(int(rows[0]) - self.needs.input_steps, 0)
        windows = []
        for lags in self.lags:
            values = known.inputs.values[lags.source][start : int(rows[-1]) + longest + 1]
            if lags.is_local:
                windows.append(Window(lags, known.at_cells(values)[:, None]))
            else:
                modes = len(lags.memory)
                windows.append(Window(lags, values[:, :modes, None], values[:, modes : modes + modes**2]))
        season = history.steps * self.season_step % 1 if self.seasonal else None
        past = own_past(history, self.scales)
        past = np.where(np.isnan(past), known.estimate[:, None], past)
        return KnownAtInits(past, windows, rows - start, season, self.season_step, slice(None))

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        plain, informed, missing = unknown(3, len(history.steps), len(leads), history.now.shape[1])
        if known.inputs is None:
            return ExpertForecast(plain)
        at_inits = self._known_at(history, known, int(leads[-1]))
        drift = np.broadcast_to(known.drift(leads), plain.shape)
        for index, shares in enumerate(interpolate_leads(self.leads, np.eye(len(self.leads)), leads)):
            lead = int(leads[index])
            near = [(share, one) for share, one in zip(shares, self.by_lead) if share]
            ahead = known_ahead(known.cycle, history.steps, lead, drift[:, index]) if self.is_forced else None
            features = at_inits.features(lead, ahead)
            both = [share * np.array(one.predict(features)) for share, one in near]
            plain[:, index], informed[:, index] = np.sum(both, axis=0)
            missing[:, index] = sum(share * at_inits.lost(lead, self.by_lags(one.effects)) for share, one in near)
        return ExpertForecast(plain, informed - plain, missing)
