"""Advection: the field and its growth are carried along the recent flow, and their small scales fade with lead.

    forecast(x, h) = sum over k of a[h, k] z_k(x_h) + b[h, k] g_k(x_h) + terms for what flows in and what stands still

x_h is where the flow was h steps ago that is now at x (semi-Lagrangian; Germann and Zawadzki 2002). z_k and g_k are
the last frame and its change along the flow, at level k of a pyramid. The coefficients are shared by all cells, which
does the work of the cascade of autoregressions in S-PROG (Seed 2003).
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
from .members import perturbed_fields

# Three pairs give the flow.
FRAMES = 4


class Scene:
    """The last frames (step, cell) at one init."""

    def __init__(self, expert: "Motion", history: Array, flow: Flow | None = None) -> None:
        raster, levels, present = expert.raster, expert.rule.levels + 1, np.isfinite(history)
        known = present[:, ~expert.masked].mean(axis=1) > 0.5
        self.raster, self.usable = raster, known[-1] and (known[1:] & known[:-1]).any()
        self.floor = np.float32(expert.floor)
        frames = raster.filled(np.where(expert.masked, np.nan, history - self.floor).T.reshape(*raster.shape, -1))
        self.flow = flow or expert.rule(raster, frames, known)
        self._edge = 2**expert.rule.finest
        self.now, self.mean = frames[..., -1:], frames[..., -1].ravel()[~expert.masked].mean()
        source = raster.points() - self.flow.at(raster.points())
        growth = self.now - raster.sample(frames[..., -2:-1], source).reshape(self.now.shape)
        growth *= ((raster.outside(source) == 0) & known[-2]).reshape(self.now.shape)
        seen = (present[-1] & ~expert.masked).reshape(self.now.shape).astype(np.float32)
        self.scales = np.concatenate(raster.pyramid(self.now, levels), axis=2)
        changes = raster.pyramid(growth, levels - 1)[expert.rule.finest :]
        self.carried = np.concatenate([seen, self.scales, *changes], axis=2)

    def sources(self, cells: Array | None, count: int) -> Iterator[Array]:
        """For each lead from 1, the points (2, cell) from which the flow comes."""
        points = self.raster.points(cells)
        for _ in range(count):
            yield (points := points - self.flow.at(points))

    def features(self, cells: Array | None, points: Array) -> Array:
        """(cell, feature)"""
        moved, scales = self.raster.sample(self.carried, points), self.scales.reshape(self.raster.cells, -1)
        # Just past the edge the field is still much as it was at the edge.
        beyond, wide = self.raster.outside(points)[:, None] / self._edge, scales.shape[1]
        inside = moved[:, :1] / (1 + beyond * beyond)
        inflow = np.column_stack([moved[:, [wide - 2, wide]] / (1 + beyond / 8), np.full_like(inside, self.mean)])
        still = scales[slice(None) if cells is None else cells, ::2]
        return np.concatenate([inside * moved[:, 1:], (1 - inside) * inflow, still, inside * self.mean], 1)

    @derived
    def _squares(self) -> list[Array]:
        return self.raster.pyramid(np.square(self.now), self.scales.shape[2] - 1)

    def activity(self, points: Array, lead: int) -> Array:
        """The mean square of the field near where it comes from, within about a cell for each step of lead."""
        squares, (near, wide) = self._squares, self._levels_at(lead)
        local = self.raster.sample(squares[near], points)[:, 0] + self.raster.sample(squares[wide], points)[:, 0] / 4
        unseen = 1 - 1 / (1 + self.raster.outside(points) / self._edge / 8)
        return local + unseen * (squares[0].mean() - local)

    def _levels_at(self, lead: int) -> tuple[int, int]:
        level = self.scales.shape[2] - 5 + int(np.log2(lead) + 0.5)
        return min(level, self.scales.shape[2] - 1), min(level + 2, self.scales.shape[2] - 1)

    def forecast(self, cells: Array | None, leads: Array, coefficients: Array) -> Array:
        """(2, lead, cell): the mean and the activity, by coefficients (lead, feature) for the first so many leads."""
        found = np.full((2, len(leads), self.raster.cells if cells is None else len(cells)), np.nan, np.float32)
        if self.usable and len(coefficients):
            for lead, points in enumerate(self.sources(cells, leads[len(coefficients) - 1]), 1):
                for index in np.flatnonzero(leads == lead):
                    found[:, index] = (
                        self.features(cells, points) @ coefficients[index] + self.floor,
                        self.activity(points, lead),
                    )
        return found


@saved("motion")
class Motion(FittedExpert):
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
