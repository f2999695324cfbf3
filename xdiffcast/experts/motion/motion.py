"""Advection: the field and its growth are carried along the recent flow, and their small scales fade with lead.

    forecast(x, h) = sum over k of a[h, k] z_k(x_h) + b[h, k] g_k(x_h) + terms for what flows in and what stands still

x_h is where the flow was h steps ago that is now at x (semi-Lagrangian; Germann and Zawadzki 2002). z_k and g_k are the
last frame and its change along the flow, at level k of a pyramid. The coefficients are shared by all cells, which does
the work of the cascade of autoregressions in S-PROG (Seed 2003).

That mean is blurred, so members take their ranks from sharp templates (ensemble copula coupling; Schefzik et al. 2013).
Each template is the last frame, carried along a perturbed flow and multiplied by a noise that moves with it, after
STEPS (Bowler et al. 2006). Only the templates' order is used, so each cell keeps its calibrated distribution.
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from ...core.raster import Raster
from ...core.saved import derived, saved
from ...core.sharing import each
from ...core.types import Array
from ...stats.stack import ExpertForecast
from ..history import History, HistorySpec
from ..protocol import FittedExpert, Known
from .flow import Flow, FlowRule

# Three pairs give the flow.
FRAMES = 4
# After one step, the deviations of the position, in cells of a grid of about 100, and of the intensity's logarithm.
_DISPLACEMENT = 0.8
_GROWTH = 0.35
# Both grow as this power of the lead: between a random walk and a steady error.
_POWER = 0.7


class Scene:
    """The last frames (step, cell) at one init, with their flow and their pyramids."""

    def __init__(self, expert: "Motion", history: Array, flow: Flow | None = None) -> None:
        raster = expert.raster
        levels = expert.rule.levels + 1
        present = np.isfinite(history)
        known = present[:, ~expert.masked].mean(axis=1) > 0.5
        self.raster = raster
        self.usable = known[-1] and (known[1:] & known[:-1]).any()
        self.floor = np.float32(expert.floor)
        frames = raster.filled(np.where(expert.masked, np.nan, history - self.floor).T.reshape(*raster.shape, -1))
        self.flow = flow or expert.rule(raster, frames, known)
        self._edge = 2**expert.rule.finest
        self.now = frames[..., -1:]
        self.mean = frames[..., -1].ravel()[~expert.masked].mean()
        source = raster.points() - self.flow.at(raster.points())
        growth = self.now - raster.sample(frames[..., -2:-1], source).reshape(self.now.shape)
        growth *= ((raster.outside(source) == 0) & known[-2]).reshape(self.now.shape)
        seen = (present[-1] & ~expert.masked).reshape(self.now.shape).astype(np.float32)
        self.scales = np.concatenate(raster.pyramid(self.now, levels), axis=2)
        changes = raster.pyramid(growth, levels - 1)[expert.rule.finest :]
        self.carried = np.concatenate([seen, self.scales, *changes], axis=2)

    def sources(self, cells: Array | None, count: int) -> Iterator[Array]:
        """Yield, for each lead from 1, the points (2, cell) from which the flow comes."""
        points = self.raster.points(cells)
        for _ in range(count):
            points = points - self.flow.at(points)
            yield points

    def features(self, cells: Array | None, points: Array) -> Array:
        """Make the features (cell, feature) of cells whose flow comes from ``points`` (2, cell)."""
        moved = self.raster.sample(self.carried, points)
        scales = self.scales.reshape(self.raster.cells, -1)
        # Just past the edge the field is still much as it was at the edge.
        beyond = self.raster.outside(points)[:, None] / self._edge
        wide = scales.shape[1]
        inside = moved[:, :1] / (1 + beyond * beyond)
        inflow = np.column_stack([moved[:, [wide - 2, wide]] / (1 + beyond / 8), np.full_like(inside, self.mean)])
        still = scales[slice(None) if cells is None else cells, ::2]
        return np.concatenate([inside * moved[:, 1:], (1 - inside) * inflow, still, inside * self.mean], 1)

    @derived
    def _squares(self) -> list[Array]:
        return self.raster.pyramid(np.square(self.now), self.scales.shape[2] - 1)

    def activity(self, points: Array, lead: int) -> Array:
        """Give the field's mean square near where it comes from, within about a cell for each step of lead."""
        squares = self._squares
        near, wide = self._levels_at(lead)
        local = self.raster.sample(squares[near], points)[:, 0] + self.raster.sample(squares[wide], points)[:, 0] / 4
        unseen = 1 - 1 / (1 + self.raster.outside(points) / self._edge / 8)
        return local + unseen * (squares[0].mean() - local)

    def _levels_at(self, lead: int) -> tuple[int, int]:
        level = self.scales.shape[2] - 5 + int(np.log2(lead) + 0.5)
        return min(level, self.scales.shape[2] - 1), min(level + 2, self.scales.shape[2] - 1)

    def forecast(self, cells: Array | None, leads: Array, coefficients: Array) -> Array:
        """Forecast the mean and the activity (2, lead, cell), for as many leads as have ``coefficients``."""
        found = np.full((2, len(leads), self.raster.cells if cells is None else len(cells)), np.nan, np.float32)
        if self.usable and len(coefficients):
            for lead, points in enumerate(self.sources(cells, leads[len(coefficients) - 1]), 1):
                for index in np.flatnonzero(leads == lead):
                    found[0, index] = self.features(cells, points) @ coefficients[index] + self.floor
                    found[1, index] = self.activity(points, lead)
        return found


@saved("motion")
class Motion(FittedExpert):
    """The fitted advection of one level."""

    raster: Raster
    masked: Annotated[Array, "bool: cell"]
    rule: FlowRule
    coefficients: Annotated[Array, "_ _"]
    """(lead from 1, feature)"""
    floor: float
    """The departure that is no rain at all, or 0. Twice the rain above it gives twice the forecast."""

    name = "motion"

    def consistent(self) -> bool:
        return self.raster.cells == len(self.masked)

    @property
    def needs(self) -> HistorySpec:
        return HistorySpec(FRAMES)

    def predict(self, history: History, known: Known, leads: Array) -> ExpertForecast:
        fit = self.coefficients[leads[leads <= len(self.coefficients)] - 1]
        mean, activity = np.stack(each(lambda one: Scene(self, one).forecast(None, leads, fit), history.frames), 1)
        return ExpertForecast(mean, activity=activity)

    def templates(self, history: History, leads: Array, count: int, rngs: list[np.random.Generator]) -> Array:
        def fields(init: int) -> Array:
            scene = Scene(self, history.frames[init])
            reached = np.minimum(leads, len(self.coefficients))
            points = [self.raster.points(), *scene.sources(None, reached[-1])]
            sources = [(lead, points[nearest]) for lead, nearest in zip(leads.tolist(), reached)]
            return perturbed_fields(scene.flow, scene.now, dict(sources), self.rule.finest, count, rngs[init])

        return np.stack(each(fields, range(len(rngs))))


def _noise(raster: Raster, levels: range, channels: int, rng: np.random.Generator) -> Array:
    """Draw a field (y, x, channel) of unit variance, which is shared equally among some levels of a pyramid."""
    total = np.zeros((*raster.shape, channels), np.float32)
    white = rng.standard_normal((*raster.shape, channels), "f4")
    for copy in raster.pyramid(white, levels[-1])[levels[0] :]:
        total += copy / (copy.std() + np.float32(1e-30))
    return total / (total.std() + np.float32(1e-30))


def perturbed_fields(
    flow: Flow, now: Array, sources: dict[int, Array], finest: int, count: int, rng: np.random.Generator
) -> Array:
    """Make templates (lead, member, cell), from the last frame (y, x, 1) and each lead's source points."""
    raster = flow.raster
    found = np.empty((len(sources), count, flow.raster.cells), np.float32)
    # Where it is dry all round, the noise alone decides the order.
    logs = np.log(now - now.min() + np.float32(0.03) * now.std() + np.float32(1e-20))
    endless = Raster(*raster.shape, (True, True))
    rngs = rng.spawn(count)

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
            field = intensity + np.float32(_GROWTH) * size * noise
            unseen = raster.outside(points)
            outside = np.flatnonzero(unseen)
            share = np.minimum(unseen[outside] / 2 ** (finest + 1), 1)
            field[outside] += share * (endless.sample(inflow, points[:, outside])[:, 0] - field[outside])
            found[index, member] = field

    each(fill, range(count))
    return found
