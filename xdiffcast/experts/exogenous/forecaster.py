"""The fitted response of a variable's cells."""

from dataclasses import field
from typing import Annotated

import numpy as np

from ...core.saved import saved
from ...core.series import interpolate_leads
from ...core.types import Array
from .features import Features, KnownAtInits, Lags
from .kernel import ResponseKernel


@saved("lead_response")
class LeadResponse:
    """At one lead: a regression on each cell's own past, and one on the inputs as well."""

    plain: Annotated[Array, "own site"]
    informed: Annotated[Array, "_ site"]
    importance: Annotated[Array, "_"]
    """Each input feature's share in the response."""
    shared: ResponseKernel | None = None
    kernels: list[ResponseKernel] = field(default_factory=list)
    """Where the sites are few, each has its own too, and the two are averaged."""
    sizes: Annotated[Array, "_ site"] | None = None
    """For kernels: the deviation of each feature, of the linear forecast and of its error."""

    def predict(self, features: Features, site_of: Array) -> tuple[Array, Array]:
        """Both forecasts (row, cell)."""
        parts = np.split(
            self.informed[:, site_of], np.cumsum([part.shape[1] for part in (features.own, *features.inputs)])[:-1]
        )
        informed = np.einsum("rfc,fc->rc", features.own, parts[0])
        for values, weights in zip(features.inputs, parts[1:]):
            informed += values[:, :, 0] @ weights if values.shape[2] == 1 else np.einsum("rfc,fc->rc", values, weights)
        if self.shared is not None and self.sizes is not None:
            sizes = self.sizes[:, site_of].T
            points = np.concatenate([features.of_sites(), informed.T[..., None]], axis=2) / sizes[:, None, :-1]
            found = self.shared(points.reshape(-1, points.shape[2])).reshape(len(points), -1)
            if self.kernels:
                found = (found + [self.kernels[site](own) for site, own in zip(site_of, points)]) / 2
            informed += found.T * sizes[:, -1]
        return np.einsum("rfc,fc->rc", features.own, self.plain[:, site_of]), informed


@saved("response")
class Response:
    lags: list[Lags]
    seasonal: bool
    season_step: float
    site_of: Annotated[Array, "int: cell"]
    leads: Annotated[Array, "int: knot"]
    by_lead: list[LeadResponse]
    validated: Annotated[Array, "int: entry"]
    weights: Annotated[Array, "entry 2"]
    """Of what the inputs add to the plain regression, and of that regression against the rest of the model."""
    widening: Annotated[Array, "entry site"]
    """The variance without the inputs, over that with them."""

    def consistent(self) -> bool:
        sites = self.widening.shape[1]
        inputs = sum(len(lags.penalty(self.seasonal)) for lags in self.lags)
        fitting = all(
            one.informed.shape == (len(one.plain) + inputs, sites)
            and len(one.importance) == inputs
            and len(one.kernels) in (0, sites)
            for one in self.by_lead
        )
        return (
            fitting
            and len(self.by_lead) == len(self.leads)
            and bool(((self.site_of >= 0) & (self.site_of < sites)).all())
        )

    @property
    def is_forced(self) -> bool:
        return any(len(lags.ahead) > 1 for lags in self.lags)

    def by_lags(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(lags.penalty(self.seasonal)) for lags in self.lags])[:-1])

    def improve(self, setting: KnownAtInits, lead: int, known: Array | None, forecast: Array) -> tuple[Array, Array]:
        """What to add to the rest of the model's ``forecast`` (row, cell), and the factor for its variance."""
        added, replaced = interpolate_leads(self.validated, self.weights, np.array([lead]))[0]
        shares = interpolate_leads(self.leads, np.eye(len(self.leads)), np.array([lead]))[0]
        near = [(share, one) for share, one in zip(shares, self.by_lead) if share]
        lost = setting.lost(lead, self.by_lags(np.sum([share * one.importance for share, one in near], axis=0)))
        factor = 1 + lost * (interpolate_leads(self.validated, self.widening, np.array([lead]))[0, self.site_of] - 1)
        if not added:
            return np.zeros_like(forecast), factor
        features = setting.features(lead, known)
        plain, informed = np.sum([share * np.array(one.predict(features, self.site_of)) for share, one in near], axis=0)
        return (1 - lost) * (added * (informed - plain) + replaced * (plain - forecast)), factor
