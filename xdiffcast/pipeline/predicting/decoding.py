"""From the modes' forecasts to one calibrated prediction on the grid, and from that to a product."""

import math
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from ...core.arithmetic import blocks
from ...core.types import Array
from ...experts.history import History
from ...forecaster import ModeForecast
from ...reading.grid import Grid
from ...reading.results import CLIMATOLOGY, WINDOW_STEP, target_coordinates
from ...reading.time_axis import TimeAxis
from ...runtime.memory import require_room_for_result
from ...transforms.climatology import in_unseen_season
from ..state import ModelState, VariableModel, column_slices
from .outside import OutsideAtInits
from .predictions import prediction_type
from .request import Part, Request
from .targeted import predict_target

# A prediction that needs many draws for each value is made this many values at a time.
_WORK_VALUES = 2**22
# Any is made in tiles of this many, which stay in cache and need no fresh pages.
_TILE_VALUES = 2**18
# Cutting one init's leads repeats work, so that waits until it has this many.
_INIT_VALUES = 2**25
# Fields in the history of one step, with the built-in experts.
_USUAL_DEPTH = 24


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

    @property
    def grid(self) -> Grid:
        """The grid of the result."""
        return self.request.quantities[self.variable.preprocessor.name].grid

    def _make(
        self,
        into: dict[str, Array],
        modes: ModeForecast,
        history: History | None,
        known: OutsideAtInits | None,
        steps: Array,
        span: slice,
    ) -> None:
        """Fill ``into`` with the product's parts, for a few inits and a span of the leads."""
        preprocessor = self.variable.preprocessor
        request = self.request
        grid = self.grid
        prediction = predict_target(
            self.variable, self.number, self.columns, self.dtype, request, modes, history, known, steps, span
        )
        made = request.product.make(prediction) | {CLIMATOLOGY: prediction.climatology}
        valid = steps[:, None, None] + prediction.target.windows
        in_cells = preprocessor.unseen(valid) if prediction.quantity.weights is None else False
        unseen = (in_unseen_season(self.axis, preprocessor.seen_seasons, valid)[..., None] | in_cells).any(axis=2)
        for suffix, part in self.parts.items():
            values = made[suffix]
            shape = (*unseen.shape[:2], *part.dims.values(), grid.cells)
            values = values if values.shape == shape else np.broadcast_to(values, shape)
            if unseen.any() and not part.dtype:
                values = np.where(unseen.reshape(*unseen.shape[:2], *[1] * len(part.dims), -1), np.nan, values)
            into[suffix][:] = grid.restore(values)

    def decode(
        self,
        into: dict[str, Array],
        modes: ModeForecast,
        history: History | None,
        known: OutsideAtInits | None,
        steps: Array,
        inits: slice,
        span: slice,
    ) -> None:
        """Fill in the product's parts, a tile at a time. They and the history are of just the ``inits``."""
        modes = modes.map(lambda part: part[inits])
        steps = steps[inits]
        depth = prediction_type(self.variable, self.request).depth(self.request, self.variable.preprocessor.name)
        depth *= self.request.target.window * (known.members if known else 1)
        per_lead = depth * self.variable.preprocessor.grid.cells
        leads = range(span.start, span.stop)
        work = max(per_lead * len(leads), known.values_per_init if known else 0)
        for rows in blocks(len(steps), min(_WORK_VALUES // work, _TILE_VALUES // (len(leads) * self.values_per_field))):
            inputs = modes.map(itemgetter(rows)), history and history.rows(rows), known, steps[rows]
            for part in blocks(len(leads), _INIT_VALUES // per_lead):
                tile = {suffix: array[rows, part] for suffix, array in into.items()}
                self._make(tile, *inputs, slice(leads[part].start, leads[part].stop))

    def empty(self, inits: int, leads: int) -> dict[str, Array]:
        """Allocate the product's parts (init, lead, ..., *grid)."""
        return {key: np.empty((inits, leads, *self.shape(key)), p.dtype or self.dtype) for key, p in self.parts.items()}

    def shape(self, suffix: str) -> list[int]:
        """Give a part's shape, after its init and lead."""
        return [*self.parts[suffix].dims.values(), *self.grid.sizes]

    @property
    def values_per_field(self) -> int:
        """The most that the grid or a part holds for one init and lead."""
        return max(self.variable.preprocessor.grid.cells, *(math.prod(self.shape(suffix)) for suffix in self.parts))

    def inits_remembered(self, budget: int) -> int:
        """Count the inits whose histories are held at once: one for each field of the budget, or fewer."""
        depth = max(self.variable.tracker.depth if self.variable.tracker else 0, _USUAL_DEPTH)
        return max(1, budget * _USUAL_DEPTH // depth // self.variable.preprocessor.grid.cells)

    def tiles(self, inits: int, budget: int) -> tuple[list[slice], list[slice]]:
        """Cut the inits and the leads into blocks whose fields hold about ``budget`` values."""
        fields = max(1, budget // self.values_per_field)
        leads = len(self.request.target.leads)
        # Where few fields fit, single leads keep selecting one lead cheap.
        span = leads if fields >= 64 * leads else 1
        if self.variable.tracker is not None:  # but an init's history is as large as many fields, and serves them all
            span = min(leads, fields)
            fields = min(fields, span * self.inits_remembered(budget))
        return list(blocks(inits, fields // span)), list(blocks(leads, span))


def _require_free_names(model: ModelState, request: Request, decoders: list[Decoder]) -> None:
    layout = request.layout
    own = target_coordinates(request.target, model.layout)
    taken = {*layout.coords, *(dim for sizes in layout.sizes.values() for dim in sizes)}
    taken -= {name for name in own if name in layout.coords and not layout.coords[name].ndim}
    needed = {d.variable.preprocessor.name + suffix for d in decoders for suffix in d.parts if suffix}
    needed |= {*request.product.coords(), *own}
    clash = sorted(needed & (taken | {d.variable.preprocessor.name for d in decoders}))
    if clash:
        raise ValueError(
            f"The name {clash[0]!r} is needed for this result itself. Rename it, and fit again: "
            f"`ds = ds.rename({{{clash[0]!r}: '{clash[0]}_'}})`."
        )


def decoders_of(model: ModelState, request: Request) -> list[Decoder]:
    """Make a decoder for each variable that the product has parts for."""
    decoders = []
    for number, (variable, columns) in enumerate(zip(model.variables, column_slices(model.preprocessors))):
        name = variable.preprocessor.name
        layout = request.layout
        attrs = layout.attrs[name]
        parts = request.product.parts(name, attrs)
        if parts:
            target = request.target
            if target.anomaly:
                attrs = attrs | {"long_name": attrs["long_name"].replace("anomaly of", "normal of", 1)}
                parts[CLIMATOLOGY] = Part(attrs, {WINDOW_STEP: target.window} if target.spell else {}, None, True)
            decoders.append(Decoder(variable, number, columns, layout.dtypes[name], model.axis, request, parts))
    _require_free_names(model, request, decoders)
    return decoders


def require_room(decoders: list[Decoder], inits: int) -> None:
    field_bytes = sum(math.prod(d.shape(suffix)) * np.dtype(d.dtype).itemsize for d in decoders for suffix in d.parts)
    require_room_for_result(inits * len(decoders[0].request.target.leads) * field_bytes)
