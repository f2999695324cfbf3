"""Sharp, displaced fields whose ranks a moving field's members take (ensemble copula coupling; Schefzik et al. 2013).

Each is the last frame, carried along a perturbed flow and multiplied by a noise that moves with it, after STEPS (Bowler
et al. 2006). Only their order among the members is used, so the calibrated distribution of each cell is kept.
"""

import numpy as np

from ...core.raster import Raster
from ...core.sharing import each
from ...core.types import Array
from .flow import Flow

# After one step, the deviations of the position, in cells of a grid of about 100, and of the intensity's logarithm.
_DISPLACEMENT, _GROWTH = 0.8, 0.35
# Both grow as this power of the lead: between a random walk and a steady error.
_POWER = 0.7


def _noise(raster: Raster, levels: range, channels: int, rng: np.random.Generator) -> Array:
    """Of unit variance, shared equally among some levels of a pyramid."""
    total, white = (
        np.zeros((*raster.shape, channels), np.float32),
        rng.standard_normal((*raster.shape, channels), "f4"),
    )
    for copy in raster.pyramid(white, levels[-1])[levels[0] :]:
        total += copy / (copy.std() + np.float32(1e-30))
    return total / (total.std() + np.float32(1e-30))


def perturbed_fields(
    flow: Flow, now: Array, sources: dict[int, Array], finest: int, count: int, rng: np.random.Generator
) -> Array:
    """(lead, member, cell), from the last frame (y, x, 1) and the points that the flow comes from at each lead."""
    raster, found = flow.raster, np.empty((len(sources), count, flow.raster.cells), np.float32)
    # Where it is dry all round, the noise alone decides the order.
    logs = np.log(now - now.min() + np.float32(0.03) * now.std() + np.float32(1e-20))
    endless, rngs = Raster(*raster.shape, (True, True)), rng.spawn(count)

    def fill(member: int) -> None:
        shift = Flow(raster, flow.blocks, _noise(flow.blocks, range(2, 4), 2, rngs[member])).at(raster.points())
        noises = _noise(raster, range(finest + 1, finest + 5), 2, rngs[member])
        carried = np.concatenate([logs, noises[..., :1]], axis=2)
        # What flows in has not been seen, and would otherwise be streaks of the edge.
        inflow = logs.mean() + logs.std() * noises[..., 1:]
        for index, (lead, points) in enumerate(sources.items()):
            size = np.float32(lead**_POWER)
            points = points + np.float32(_DISPLACEMENT * 2**finest) * size * shift
            intensity, noise = raster.sample(carried, points).T
            field, unseen = intensity + np.float32(_GROWTH) * size * noise, raster.outside(points)
            outside = np.flatnonzero(unseen)
            share = np.minimum(unseen[outside] / 2 ** (finest + 1), 1)
            field[outside] += share * (endless.sample(inflow, points[:, outside])[:, 0] - field[outside])
            found[index, member] = field

    each(fill, range(count))
    return found
