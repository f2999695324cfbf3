"""From the modes' forecasts to one calibrated prediction on the grid, and from that to a product."""

import math
from dataclasses import dataclass

import numpy as np

from ..calibration.spread import Situation, Spread
from ..core.forecaster import ModeForecast
from ..core.linalg import blocks
from ..core.types import Array
from ..encoding.climate import in_unseen_season
from ..reading.time_axis import TimeAxis
from .product import Part, Request
from .state import ModelState, VariableModel, column_slices
from .tracking import Memory


@dataclass
class Prediction:
    """One distribution, in the variable's own units, with axes (init, lead, cell)."""

    mean: Array
    deviation: Array
    members: Array | None
    """(init, lead, member, cell), if the product needs them."""


def expect(
    variable: VariableModel, modes: ModeForecast, memory: Memory | None, steps: Array, leads: Array, dtype: str
) -> tuple[Array, Spread]:
    """The anomalies (init, lead, cell) that the modes, the cells and the drift together expect, and their spread."""
    codec, tracker, verified = variable.codec, variable.tracker, variable.calibration.verified
    mean, situation = codec.field(modes.mean, dtype), Situation(steps, leads)
    if tracker is not None and memory is not None:
        missing = np.isnan(memory.observed)
        situation = Situation(steps, leads, missing, memory.recent, memory.evidence)
        if tracker.cells is not None and variable.cell_weights is not None:
            weights = variable.cell_weights.at(leads)
            if (used := np.flatnonzero((weights > 0) & (leads > 0))).size:
                part = mean[:, used[0] : used[-1] + 1]
                change = tracker.cells.predict(tracker.past(memory), leads[used[0] : used[-1] + 1])
                change -= part
                # A cell that was constant in training is in no mode, so should it begin to vary it has only itself.
                change *= np.where(codec.climate.varying, weights[used[0] : used[-1] + 1, None], 1)
                np.add(part, change, out=part, where=~missing[:, None] if missing.any() else True)
        mean += tracker.moving_mean(memory, leads)
        if verified is not None and leads[0] == 0:
            weight = verified.observation_weight
            mean[:, 0] = np.where(missing, mean[:, 0], weight * memory.observed + (1 - weight) * mean[:, 0])
    return mean, variable.calibration.spread(codec.field_variance(modes.variance, dtype, modes.pattern), situation)


@dataclass
class Decoder:
    """Makes a request's product for one variable."""

    variable: VariableModel
    number: int
    columns: slice
    dtype: str
    axis: TimeAxis
    request: Request
    parts: dict[str, Part]

    def predict(self, modes: ModeForecast, memory: Memory | None, steps: Array, span: slice) -> Prediction:
        """At the leads in ``span``, from inits at ``steps``."""
        codec, calibration, request = self.variable.codec, self.variable.calibration, self.request
        modes, leads = modes.map(lambda part: part[:, span, ..., self.columns]), request.leads[span]
        mean, spread = expect(self.variable, modes, memory, steps, leads, self.dtype)
        valid = steps[:, None] + leads
        unit = np.where(codec.climate.masked, np.nan, codec.climate.unit).astype(self.dtype)
        prediction = Prediction(codec.values(mean, valid), np.sqrt(spread.variance, dtype=self.dtype) * unit, None)
        if modes.paths is not None:
            leftover = None
            if spread.floor.any():
                draws, observed = modes.paths.shape[2], calibration.verified is not None
                rngs = request.generators(steps, 1, self.number)
                leftover = np.stack(
                    [calibration.leftover.paths(request.leads[: span.stop], draws, r, observed)[span] for r in rngs]
                )
            departures = calibration.departures(
                spread, codec.field(modes.paths - modes.mean[:, :, None], self.dtype), leftover
            )
            prediction.members = (prediction.mean[:, :, None] + departures * unit).astype(self.dtype, copy=False)
        unseen = in_unseen_season(self.axis, codec.seen_seasons, valid)
        for field in vars(prediction).values():
            if field is not None:
                field[unseen] = np.nan
        return prediction

    def decode(
        self, modes: ModeForecast, memory: Memory | None, steps: Array, inits: slice, span: slice
    ) -> dict[str, Array]:
        """The product's parts (init, lead, ..., *grid). The memory is of just those inits."""
        prediction = self.predict(modes.map(lambda part: part[inits]), memory, steps[inits], span)
        grid = self.variable.codec.grid
        return {
            suffix: grid.restore(part.astype(self.dtype, copy=False))
            for suffix, part in self.request.product.make(prediction).items()
        }

    def shape(self, suffix: str) -> list[int]:
        """Of a part, after its init and lead."""
        return [*self.parts[suffix].dims.values(), *self.variable.codec.grid.sizes]

    @property
    def values_per_field(self) -> int:
        """The most that is held for one init and lead."""
        drawn = self.request.product.draws * math.prod(self.variable.codec.grid.sizes)
        return max(drawn, *(math.prod(self.shape(suffix)) for suffix in self.parts))

    def tiles(self, inits: int, budget: int) -> tuple[list[slice], list[slice]]:
        """Blocks of inits and of leads whose fields hold about ``budget`` values."""
        fields, leads = max(1, budget // self.values_per_field), len(self.request.leads)
        # Where few fields fit, single leads keep selecting one lead cheap.
        span = leads if fields >= 64 * leads else 1
        return list(blocks(inits, fields // span)), list(blocks(leads, span))


def decoders_of(model: ModelState, request: Request) -> list[Decoder]:
    decoders = []
    for number, (variable, columns) in enumerate(zip(model.variables, column_slices(model.codecs))):
        name, layout = variable.codec.name, model.layout
        parts = request.product.parts(name, {k: v for k, v in layout.attrs[name].items() if k != "ancillary_variables"})
        decoders.append(Decoder(variable, number, columns, layout.dtypes[name], model.axis, request, parts))
    return decoders
