"""From the prediction of a variable's cells and steps to that of the target, which is what a product reads.

A mean or a sum over a window has the prediction's own distribution. A region's mean, an extreme and a spell depend on
how errors correlate in space and time, so they are taken from 512 to 2048 members, a batch of which is on the grid at
a time. Those are drawn alike at every init, so results repeat, but a probability has a sampling error of up to 0.02.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...core.arithmetic import ratio
from ...core.saved import derived
from ...core.types import Array
from ...experts.history import History
from ...forecaster import ModeForecast
from ...stats.distributions import Distribution, Mixture, Scaled, Tabled, shaped_like
from ..state import VariableModel
from .outside import OutsideAtInits
from .predictions import Prediction, prediction_type
from .request import Request


class TargetPrediction:
    """The target's forecast (init, lead, cell of the result), before any normal is subtracted."""

    def __init__(self, prediction: Prediction) -> None:
        self.name = prediction.name
        self.inits = prediction.inits
        self.dtype = prediction.dtype
        self.span = prediction.span
        self.target = prediction.target
        self.quantity = prediction.quantity
        self._cells = prediction
        self._usual = prediction.request.climatologies.get(self.name)
        self._lengths = prediction.lengths

    @property
    def valid(self) -> Array:
        """The first step (init, lead) of each window."""
        return self.inits[:, None] + self.target.leads

    @derived
    def climatology(self) -> Array:
        """What is subtracted to give anomalies, as it is issued; by step of the window too, for a spell."""
        return np.zeros((1, 1, 1), self.dtype) if self._usual is None else self._usual.at(self.valid).astype(self.dtype)

    def departure(self, values: Array) -> Array:
        """Subtract the climatology from values (init, lead, ..., cell), if anomalies are wanted."""
        if self._usual is None:
            return values
        return values - np.expand_dims(self.climatology, tuple(range(2, 2 + values.ndim - self.climatology.ndim)))

    @derived
    def _scale(self) -> Any:
        """The ratio of the window's sum to its mean."""
        if self._lengths is not None:
            return self._lengths.sum(axis=2, keepdims=True)
        return np.full((1, 1, 1), self.target.window if self.target.how == "sum" else 1)

    def _scaled(self, values: Array) -> Array:
        if self.target.how != "sum":
            return values
        return values * np.expand_dims(self._scale, tuple(range(3, values.ndim)))

    @derived
    def mean(self) -> Array:
        return self._scaled(self._cells.mean)

    @derived
    def deviation(self) -> Array:
        return self._scaled(self._cells.deviation)

    @derived
    def distribution(self) -> Distribution:
        return Scaled(self._cells.distribution, self._scale) if self.target.how == "sum" else self._cells.distribution

    @derived
    def members(self) -> Array:
        """The members (init, lead, member, cell)."""
        return self._scaled(self._cells.members)

    def paths(self) -> Iterator[Array]:
        """Yield batches of members (init, step, member, cell) at every step of the windows."""
        cells = self._cells
        for batch in range(len(cells.batches)):
            yield self._at_places(cells.paths(batch))

    def _at_places(self, values: Array) -> Array:
        steps = np.expand_dims(self.inits[:, None] + self.target.steps, tuple(range(2, values.ndim - 1)))
        if self.quantity.weights is not None and self._cells.preprocessor.coverage:
            values = np.where(self._cells.preprocessor.unseen(steps), np.nan, values)
        return self.quantity.on_grid(values, steps)


class SampledTarget(TargetPrediction):
    """A target that is known only from members."""

    @derived
    def members(self) -> Array:
        return np.concatenate([self.target.of_steps(paths, self._lengths) for paths in self.paths()], axis=2)

    @derived
    def mean(self) -> Array:
        if not self.target.is_linear:
            return self.members.mean(axis=2, dtype=float)
        return self.target.of_steps(self._at_places(self._cells.step_means), self._lengths)

    @derived
    def deviation(self) -> Array:
        return (self.members - self.members[:, :, :1]).std(axis=2, ddof=1, dtype=float)  # exactly 0 if all agree

    @derived
    def distribution(self) -> Distribution:
        transform = self._cells.preprocessor.quantile_transform
        sample = self.members.swapaxes(2, 3)
        if transform is None and self.target.is_linear:
            return shaped_like(sample, self.mean, self.deviation)
        ordered = np.sort(sample, axis=3).astype(float) / self._scale[..., None]
        if transform is not None and self.target.is_linear and np.isfinite(transform.low):
            # The mean is known exactly. Scaling to it keeps the members that are at the limit there.
            found = ordered.mean(axis=3) - transform.low
            wanted = self.mean / self._scale - transform.low
            ordered = transform.low + (ordered - transform.low) * ratio(wanted, found)[..., None].clip(0.5, 2)
        return Scaled(
            Tabled.of_sample(ordered, (-np.inf, np.inf) if transform is None else transform.limits), self._scale
        )


def predict_target(
    variable: VariableModel,
    number: int,
    columns: slice,
    dtype: str,
    request: Request,
    modes: ModeForecast,
    history: History | None,
    known: OutsideAtInits | None,
    inits: Array,
    span: slice,
) -> TargetPrediction:
    """Predict the target of one variable, for some inits and a ``span`` of the leads."""
    kind = MixedPrediction if known and known.members > 1 else prediction_type(variable, request)
    prediction = kind(variable, number, columns, dtype, request, modes, history, known, inits, span)
    return (SampledTarget if request.is_sampled(variable.preprocessor.name) else TargetPrediction)(prediction)


class MixedPrediction(Prediction):
    """The equal mixture of the predictions that each member of a forcing gives."""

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
        """Draw a batch of paths, which take the forcing's members in turn, or evenly if those are more."""
        assert self.known is not None
        count = self._members_wanted
        runs = self.known.members
        run_of = np.arange(count) % runs if count >= runs else (2 * np.arange(count) + 1) * runs // (2 * count)
        run_of = run_of[self.batches[batch]]
        found = [self._parts[run].paths(batch)[:, :, np.flatnonzero(run_of == run)] for run in np.unique(run_of)]
        return np.concatenate(found, axis=2)[:, :, np.argsort(np.argsort(run_of, kind="stable"))]
