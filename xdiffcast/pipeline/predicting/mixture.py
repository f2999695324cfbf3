"""A forcing with members: the forecast is the mixture of those that each member gives."""

from dataclasses import fields, replace

import numpy as np

from ...core.saved import derived
from ...core.types import Array
from ...stats.distributions import Distribution, Mixture
from .predictions import Prediction, prediction_type


class MixedPrediction(Prediction):
    def _given(self, member: int) -> Prediction:
        assert self.known is not None
        arguments = {one.name: getattr(self, one.name) for one in fields(self)}
        arguments["known"] = replace(self.known, member=member)
        return prediction_type(self.variable, self.request)(**arguments)

    @derived
    def _parts(self) -> list[Prediction]:
        assert self.known is not None
        return list(map(self._given, range(self.known.members)))

    @derived
    def batches(self) -> list[slice]:
        return self._parts[0].batches

    @property
    def step_means(self) -> Array:
        return np.mean([part.step_means for part in self._parts], axis=0)

    @derived
    def mean(self) -> Array:
        return np.mean([part.mean for part in self._parts], axis=0)

    @derived
    def deviation(self) -> Array:
        return np.sqrt(np.mean([part.deviation**2 + (part.mean - self.mean) ** 2 for part in self._parts], axis=0))

    @derived
    def distribution(self) -> Distribution:
        return Mixture([part.distribution for part in self._parts])

    def paths(self, batch: int) -> Array:
        """They take the forcing's members in turn; if those are more, at even intervals."""
        assert self.known is not None
        count, runs = self._members_wanted, self.known.members
        run_of = np.arange(count) % runs if count >= runs else (2 * np.arange(count) + 1) * runs // (2 * count)
        run_of = run_of[self.batches[batch]]
        found = [self._parts[run].paths(batch)[:, :, np.flatnonzero(run_of == run)] for run in np.unique(run_of)]
        return np.concatenate(found, axis=2)[:, :, np.argsort(np.argsort(run_of, kind="stable"))]
