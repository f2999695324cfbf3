"""From the modes' forecasts to one calibrated prediction on the grid, and from that to a product."""

import math
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from ...core.arithmetic import blocks
from ...core.types import Array
from ...experts.modes.protocol import ModeForecast
from ...reading.layout import without_dangling
from ...reading.time_axis import TimeAxis
from ...runtime.memory import require_room_for_result
from ...transforms.climatology import in_unseen_season
from ..state import ModelState, VariableModel, column_slices
from ..tracking import Memory
from .mixture import MixedPrediction
from .outside import OutsideAtInits
from .predictions import prediction_type
from .product import Part, Request

# A prediction that needs many draws for each value is made this many values at a time.
_WORK_VALUES = 2**22
# Cutting one init's leads repeats work, so that waits until it has this many.
_INIT_VALUES = 2**25
# Fields in the memory of one step, with the built-in experts.
_USUAL_DEPTH = 24


def _joined(made: list[dict[str, Array]], axis: int) -> dict[str, Array]:
    return made[0] if len(made) == 1 else {key: np.concatenate([one[key] for one in made], axis) for key in made[0]}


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

    def _make(
        self, modes: ModeForecast, memory: Memory | None, known: OutsideAtInits | None, steps: Array, span: slice
    ) -> dict[str, Array]:
        codec, request = self.variable.codec, self.request
        kind = MixedPrediction if known and known.members > 1 else prediction_type(self.variable, request)
        made = request.product.make(
            kind(self.variable, self.number, self.columns, self.dtype, request, modes, memory, known, steps, span)
        )
        valid = steps[:, None, None] + request.target.part(span).windows
        unseen = (in_unseen_season(self.axis, codec.seen_seasons, valid)[..., None] | codec.unseen(valid)).any(axis=2)
        parts = {}
        for suffix, part in self.parts.items():
            values, shape = made[suffix], (*unseen.shape[:2], *part.dims.values(), codec.grid.cells)
            values = values if values.shape == shape else np.broadcast_to(values, shape)
            if unseen.any() and not part.dtype:
                values = np.where(unseen.reshape(*unseen.shape[:2], *[1] * len(part.dims), -1), np.nan, values)
            parts[suffix] = codec.grid.restore(np.require(values, part.dtype or self.dtype, ["C", "W"]))
        return parts

    def decode(
        self,
        modes: ModeForecast,
        memory: Memory | None,
        known: OutsideAtInits | None,
        steps: Array,
        inits: slice,
        span: slice,
    ) -> dict[str, Array]:
        """The product's parts (init, lead, ..., *grid). The memory is of just those inits."""
        modes, steps = modes.map(lambda part: part[inits]), steps[inits]
        depth = prediction_type(self.variable, self.request).depth(self.request) * self.request.target.window
        depth *= known.members if known else 1
        per_lead, leads = depth * self.variable.codec.grid.cells, range(span.start, span.stop)
        spans = [slice(leads[part].start, leads[part].stop) for part in blocks(len(leads), _INIT_VALUES // per_lead)]
        made = []
        for rows in blocks(
            len(steps), _WORK_VALUES // max(per_lead * len(leads), known.values_per_init if known else 0)
        ):
            inputs = modes.map(itemgetter(rows)), memory and memory.rows(rows), known, steps[rows]
            made.append(_joined([self._make(*inputs, part) for part in spans], axis=1))
        return _joined(made, axis=0)

    def shape(self, suffix: str) -> list[int]:
        """Of a part, after its init and lead."""
        return [*self.parts[suffix].dims.values(), *self.variable.codec.grid.sizes]

    @property
    def values_per_field(self) -> int:
        """The most that a part holds for one init and lead."""
        return max(math.prod(self.shape(suffix)) for suffix in self.parts)

    def inits_remembered(self, budget: int) -> int:
        """How many inits' memories to hold at once: one for each field of the budget, or fewer if they are deep."""
        depth = max(self.variable.tracker.depth if self.variable.tracker else 0, _USUAL_DEPTH)
        return max(1, budget * _USUAL_DEPTH // depth // self.variable.codec.grid.cells)

    def tiles(self, inits: int, budget: int) -> tuple[list[slice], list[slice]]:
        """Blocks of inits and of leads whose fields hold about ``budget`` values."""
        fields, leads = max(1, budget // self.values_per_field), len(self.request.target.leads)
        # Where few fields fit, single leads keep selecting one lead cheap.
        span = leads if fields >= 64 * leads else 1
        if self.variable.tracker is not None:  # but an init's memory is as large as many fields, and serves them all
            span = min(leads, fields)
            fields = min(fields, span * self.inits_remembered(budget))
        return list(blocks(inits, fields // span)), list(blocks(leads, span))


def _require_free_names(model: ModelState, request: Request, decoders: list[Decoder]) -> None:
    taken = {*model.layout.coords, *(dim for sizes in model.layout.sizes.values() for dim in sizes)}
    needed = {d.variable.codec.name + suffix for d in decoders for suffix in d.parts if suffix}
    needed |= {*request.product.coords(), *["window"] * (request.target.window > 1)}
    if clash := sorted(needed & (taken | {d.variable.codec.name for d in decoders})):
        raise ValueError(
            f"The name {clash[0]!r} is needed for this result itself. Rename it, and fit again: "
            f"`ds = ds.rename({{{clash[0]!r}: '{clash[0]}_'}})`."
        )


def decoders_of(model: ModelState, request: Request) -> list[Decoder]:
    decoders = []
    for number, (variable, columns) in enumerate(zip(model.variables, column_slices(model.codecs))):
        name, layout = variable.codec.name, model.layout
        attrs = without_dangling(layout.attrs[name], [*layout.coords, *layout.sizes[name]])
        if parts := request.product.parts(name, attrs):
            decoders.append(Decoder(variable, number, columns, layout.dtypes[name], model.axis, request, parts))
    _require_free_names(model, request, decoders)
    return decoders


def require_room(decoders: list[Decoder], inits: int) -> None:
    field_bytes = sum(math.prod(d.shape(suffix)) * np.dtype(d.dtype).itemsize for d in decoders for suffix in d.parts)
    require_room_for_result(inits * len(decoders[0].request.target.leads) * field_bytes)
