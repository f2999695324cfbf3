"""The fitted response of a variable's cells."""

from dataclasses import field
from typing import Annotated

import numpy as np

from ...core.saved import saved
from ...core.series import interpolate_leads
from ...core.types import Array
from ...stats.stack import ExpertForecast
from ..cells.expert import CellPast
from ..problem import Transform
from ..protocol import Expert, Inits, State
from .features import Features, KnownAtInits, Lags, Window
from .kernel import ResponseKernel


@saved("lead_response")
class LeadResponse:
    """At one lead: a regression on each cell's own past, and one on the inputs as well."""

    plain: Annotated[Array, "own sampled"]
    informed: Annotated[Array, "_ sampled"]
    effects: Annotated[Array, "_ sampled"]
    """The response to a usual value of each input feature. In each cell their squares add up to 1."""
    shared: ResponseKernel | None = None
    kernels: list[ResponseKernel] = field(default_factory=list)
    """Where the sampled cells are few, each has its own too, and the two are averaged."""
    sizes: Annotated[Array, "_ sampled"] | None = None
    """For kernels: the deviation of each feature, of the linear forecast and of its error."""

    def predict(self, features: Features, nearest_sampled: Array) -> tuple[Array, Array]:
        """Both forecasts (row, cell)."""
        parts = np.split(
            self.informed[:, nearest_sampled],
            np.cumsum([part.shape[1] for part in (features.of_cell, *features.inputs)])[:-1],
        )
        informed = np.einsum("rfc,fc->rc", features.of_cell, parts[0])
        for values, weights in zip(features.inputs, parts[1:]):
            informed += values[:, :, 0] @ weights if values.shape[2] == 1 else np.einsum("rfc,fc->rc", values, weights)
        if self.shared is not None and self.sizes is not None:
            sizes = self.sizes[:, nearest_sampled].T
            points = np.concatenate([features.by_cell(), informed.T[..., None]], axis=2) / sizes[:, None, :-1]
            found = self.shared(points.reshape(-1, points.shape[2])).reshape(len(points), -1)
            if self.kernels:
                found = (found + [self.kernels[cell](of_cell) for cell, of_cell in zip(nearest_sampled, points)]) / 2
            informed += found.T * sizes[:, -1]
        return np.einsum("rfc,fc->rc", features.of_cell, self.plain[:, nearest_sampled]), informed


DRIFT_FEATURE = -2
"""Its place among a forced cell's own features, which end with those of ``known_ahead``."""


def known_ahead(transform: Transform, steps: Array, lead: int, drift: Array | float, cells: Array | slice) -> Array:
    """(row, 4, cell): the climatology now and at the valid time, the drift that is expected then, and 1."""
    parts = [transform.cycle(at, cells) for at in (steps, steps + lead)]
    return np.stack([*parts, np.broadcast_to(drift, parts[0].shape), np.ones_like(parts[0])], axis=1)


@saved("response")
class Response(Expert):
    """Its mean is the regression without the inputs, and its increment is what they add to that."""

    lags: list[Lags]
    scales: Annotated[Array, "scale"]
    """Of a cell's running means, in steps."""
    seasonal: bool
    season_step: float
    nearest_sampled: Annotated[Array, "int: cell"]
    leads: Annotated[Array, "int: knot"]
    by_lead: list[LeadResponse]

    name = "regression on the inputs"

    def consistent(self) -> bool:
        sampled, inputs = self.by_lead[0].plain.shape[1], sum(len(lags.penalty(self.seasonal)) for lags in self.lags)
        fitting = all(
            one.informed.shape == (len(one.plain) + inputs, sampled) and len(one.effects) == inputs
            for one in self.by_lead
        )
        fitting &= all(len(one.kernels) in (0, sampled) for one in self.by_lead) and len(self.by_lead) == len(
            self.leads
        )
        return fitting and bool(
            ((self.nearest_sampled >= 0) & (self.nearest_sampled < sampled)).all() and (self.scales >= 1).all()
        )

    @property
    def inputs_needed(self) -> int:
        return 1 + max(lags.source for lags in self.lags)

    @property
    def input_history(self) -> int:
        return 2 * max(lags.span for lags in self.lags)

    @property
    def is_forced(self) -> bool:
        return any(len(lags.ahead) > 1 for lags in self.lags)

    def by_lags(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(lags.penalty(self.seasonal)) for lags in self.lags])[:-1])

    def start(self, cells: int) -> State:
        return CellPast.blank(len(self.scales), cells).state

    def follow(self, before: State, departures: Array, elapsed: Array, kept: Array) -> tuple[State, None]:
        past = CellPast.following(CellPast(**before), departures, elapsed, self.scales)
        return {name: values[kept] for name, values in past.state.items()}, None

    def _known_at(self, state: State, inits: Inits, longest: int) -> KnownAtInits:
        assert inits.inputs is not None
        inputs, rows, steps, now = inits.inputs.values, inits.inputs.rows(inits.steps), inits.steps, state["now"]
        previous = np.where(np.isnan(state["previous"]), now, state["previous"])
        past = np.concatenate([now[:, None], previous[:, None], state["means"]], axis=1)
        start, windows = max(int(rows[0]) - self.input_history, 0), []
        for lags in self.lags:
            values = inputs[lags.source][start : int(rows[-1]) + longest + 1]
            if lags.is_local:
                windows.append(Window(lags, values[:, None, -now.shape[1] :]))
            else:
                modes = len(lags.memory)
                windows.append(Window(lags, values[:, :modes, None], values[:, modes : modes + modes**2]))
        season = steps * self.season_step % 1 if self.seasonal else None
        past = np.where(np.isnan(past), inits.estimate[:, None], past)
        return KnownAtInits(past, windows, rows - start, season, self.season_step, slice(None))

    def predict(self, state: State, inits: Inits, leads: Array) -> ExpertForecast:
        if inits.inputs is None:
            return ExpertForecast(
                np.full((len(inits.steps), len(leads), len(self.nearest_sampled)), np.nan, np.float32)
            )
        known, drift = self._known_at(state, inits, int(leads[-1])), inits.drift(leads)
        plain, informed, missing = np.empty((3, len(inits.steps), len(leads), len(self.nearest_sampled)), np.float32)
        for index, shares in enumerate(interpolate_leads(self.leads, np.eye(len(self.leads)), leads)):
            lead, near = int(leads[index]), [(share, one) for share, one in zip(shares, self.by_lead) if share]
            then = np.broadcast_to(drift, plain.shape)[:, index]
            ahead = known_ahead(inits.transform, inits.steps, lead, then, slice(None)) if self.is_forced else None
            features = known.features(lead, ahead)
            both = [share * np.array(one.predict(features, self.nearest_sampled)) for share, one in near]
            plain[:, index], informed[:, index] = np.sum(both, axis=0)
            missing[:, index] = sum(
                share * known.lost(lead, self.by_lags(one.effects[:, self.nearest_sampled])) for share, one in near
            )
        return ExpertForecast(plain, informed - plain, missing)
