"""The flow of a field, from its last few frames (Lucas and Kanade 1981).

Within a window, the velocity v minimises the squares of z(x, t) - z(x - v, t - 1). It is found on a smooth copy of the
frames first, and then refined on ever sharper ones.
"""

from dataclasses import dataclass

import numpy as np

from ...core.raster import Raster
from ...core.saved import saved
from ...core.types import Array

# What a pair of frames counts for beside the next, since the flow changes.
_MEMORY = 0.6
# What a window four times as wide counts for. It lends a flow to places with nothing to track.
_WIDE_SHARE = 0.05
# The pull toward the coarser estimate, which settles the flow along an edge, where the frames say nothing of it.
_DAMPING = 0.01


@dataclass
class Flow:
    """A velocity field on a grid, which is known in blocks of cells."""

    raster: Raster
    blocks: Raster
    velocity: Array
    """(block row, block column, 2), in cells a step."""

    def at(self, points: Array) -> Array:
        """Interpolate the velocity (2, point) at ``points`` (2, point)."""
        scale = (np.array(self.blocks.shape) / self.raster.shape).astype(np.float32)[:, None]
        return self.blocks.sample(self.velocity, points * scale + (scale - 1) / 2).T


@saved("flow_rule", frozen=True)
class FlowRule:
    """The scales at which a flow is estimated."""

    block: int
    """The cells on a side of the blocks that have a velocity each. The window is about two blocks wide."""
    levels: int
    """Of the smoothest copy, which must be as wide as a step's displacement."""
    finest: int

    def consistent(self) -> bool:
        return self.block >= 1 and 0 <= self.finest <= self.levels < 12

    @classmethod
    def of(cls, raster: Raster) -> "FlowRule":
        """Choose the scales for a grid. A larger grid is taken for a finer one."""
        finer = int(np.log2(max(min(raster.shape) / 100, 1)) + 0.5)
        return cls(4 << finer, 4 + finer, finer)

    def _block_sums(self, flow: Flow, frames: Array, pairs: Array, stride: int) -> Array:
        """Sum the normal equations in each block, giving (block row, block column, 5).

        The five are gy gy, gy gx and gx gx, for the gradient g; and gy and gx times the change.
        """
        raster = flow.raster
        along = [np.arange(0, size, stride) for size in flow.raster.shape]
        points = np.array(np.meshgrid(*along, indexing="ij"), np.float32).reshape(2, -1)
        velocity = flow.at(points)
        shape = (len(along[0]), len(along[1]), -1)
        old = raster.sample(frames[..., :-1], points - velocity).reshape(shape)
        now = frames[::stride, ::stride, 1:]
        inside = raster.outside(points - velocity).reshape(shape) == 0
        gy, gx = np.gradient((now + old) / (2 * stride), axis=(0, 1))
        vy, vx = velocity.reshape(2, *shape)
        change = old - now + gy * vy + gx * vx
        sums = np.stack([a * b @ pairs for a, b in ((gy, gy), (gy, gx), (gx, gx), (gy, change), (gx, change))], -1)
        sums *= inside
        for axis, count in enumerate(flow.blocks.shape):
            sums = np.add.reduceat(sums, np.arange(count) * len(along[axis]) // count, axis)
        return sums

    def __call__(self, raster: Raster, frames: Array, known: Array) -> Flow:
        """Estimate the flow from frames (y, x, step) without holes, of which only some are ``known``."""
        blocks = Raster(max(raster.height // self.block, 1), max(raster.width // self.block, 1), raster.periodic)
        flow = Flow(raster, blocks, np.zeros((*blocks.shape, 2), np.float32))
        pairs = ((known[1:] & known[:-1]) * _MEMORY ** np.arange(len(known) - 1)[::-1]).astype(np.float32)
        copies = raster.pyramid(frames / (np.abs(frames).max() + np.float32(1e-30)), self.levels)
        for level in range(self.levels, self.finest - 1, -1):
            stride = min(max(2**level // 4, 2**self.finest), self.block)
            windows = blocks.pyramid(self._block_sums(flow, copies[level], pairs, stride), 5)
            near = (windows[2] + windows[3]) / 2 if level < self.levels else windows[3]
            yy, xy, xx, ry, rx = np.moveaxis(near + _WIDE_SHARE * (windows[4] + windows[5]) / 2, 2, 0).astype(float)
            pull = _DAMPING * (yy + xx) + 1e-12
            yy = yy + pull
            xx = xx + pull
            ry = ry + pull * flow.velocity[..., 0]
            rx = rx + pull * flow.velocity[..., 1]
            solved = np.stack([xx * ry - xy * rx, yy * rx - xy * ry], axis=-1) / (yy * xx - xy**2)[..., None]
            flow.velocity = solved.clip(-2 * 2**self.levels, 2 * 2**self.levels).astype(np.float32)
        return flow
