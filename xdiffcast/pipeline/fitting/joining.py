"""Joining the blocks' results into the tables of one model."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ...calibration.far_error import Wandering
from ...calibration.learning import ErrorStatistics
from ...calibration.recent import relative_slowness
from ...calibration.shape import Skew
from ...calibration.spread import HeldOutFactors
from ...core.series import interpolate_leads
from ...core.sizes import Sized
from ...core.types import Array
from ...experts.history import History
from ...experts.protocol import ChosenExpert
from ...stats.stack import Weights
from ..tracking import StackEntry, Tracker
from .blocks import CellLayout


@dataclass
class BlockResult(Sized):
    """All that the model keeps of one block."""

    cells: Array
    entries: dict[int, StackEntry]
    """By the position of the chosen expert that was fitted."""
    end: History
    usual_errors: Array
    """(2, cell): the mean squares of the two kinds of error that the spread follows."""
    statistics: ErrorStatistics | None
    wandering: Wandering | None


def _side_by_side(leads: Array, tables: list[tuple[Array, Array]]) -> Array:
    """Join tables (lead, ..., cell), each with leads of its own, into one at these leads."""
    return np.concatenate([interpolate_leads(own, table, leads) for own, table in tables], axis=-1)


def _joined_weights(parts: list[Weights]) -> Weights:
    leads = reduce(np.union1d, [part.leads for part in parts])
    counts = [part.weights.shape[2] for part in parts]
    inflations = [(part.leads, part.inflation) for part in parts if part.inflation is not None]
    return Weights(
        leads,
        _side_by_side(leads, [(part.leads, part.weights) for part in parts]),
        interpolate_leads(parts[0].leads, parts[0].in_modes, leads),
        _side_by_side(leads, inflations) if inflations else None,
        mean_weight=float(np.average([part.mean_weight for part in parts], weights=counts)),
        gain=float(np.average([part.gain for part in parts], weights=counts)),
    )


def join_stack(
    chosen: list[ChosenExpert], results: list[BlockResult], layout: CellLayout, varying: Array
) -> list[StackEntry]:
    """Join the blocks' experts and weights into the variable's stack."""
    stack = []
    for position, settings in enumerate(chosen):
        entries = [result.entries[position] for result in results if position in result.entries]
        if not entries:
            continue
        fitted = np.concatenate([entry.cells for entry in entries])
        cells = settings.joined_cells
        if cells is None:
            stack += entries
            continue
        owners = layout.owners(fitted, cells)
        weights = _joined_weights([entry.weights for entry in entries]).of_cells(owners)
        # A cell that was constant is in no mode, so it needs the first expert should it come to vary.
        is_counted = weights.weights[:, :1].any(axis=2, keepdims=True) & (position == 0)
        weights.weights[:, :1] = np.where(varying[cells], weights.weights[:, :1], is_counted)
        stack.append(StackEntry(settings.join([entry.expert for entry in entries], owners), cells, weights))
    return stack


def join_end(tracker: Tracker, results: list[BlockResult], of_drift: History | None, cells: int) -> History:
    """Join the blocks' histories at the end of training. Cells that are in no block have been zero throughout."""
    end = tracker.fresh(int(results[0].end.steps[0]) + 1, cells)
    for name in ("observed", "frames", "expected"):
        end.arrays[name][:] = 0
    for result in results:
        own = result.end
        for name in ("observed", "expected", "recent", "evidence", "spell"):
            end.arrays[name][..., result.cells] = own.arrays[name]
        frames = own.frames[:, -end.frames.shape[1] :]
        end.frames[..., result.cells] = np.nan
        end.frames[:, -frames.shape[1] :, result.cells] = frames
        for scale in set(own.scales) & set(end.scales):
            end.means[:, end.scales.index(scale), result.cells] = own.means[:, own.scales.index(scale)]
    end.drift = None if of_drift is None else of_drift.drift
    return end


def join_factors(of_field: HeldOutFactors, results: list[BlockResult], layout: CellLayout) -> HeldOutFactors:
    """Put every cell's own tables in the field's factors, in place of the sample's."""
    statistics = [result.statistics for result in results if result.statistics is not None]
    fitted = np.concatenate([result.cells for result in results])
    leads = of_field.leads[1:]
    gain = _side_by_side(leads, [(one.leads, one.gain) for one in statistics])
    joined = replace(of_field, gain=np.vstack([np.ones_like(gain[0]), gain]), owners=layout.owners(fitted))

    def or_zeros(tables: list[Any], name: str) -> list[tuple[Array, Array]]:
        zeros = [(leads[:1], np.zeros((1, len(result.cells)), np.float32)) for result in results]
        return [empty if one is None else (one.leads, getattr(one, name)) for one, empty in zip(tables, zeros)]

    joined.seasons = [
        replace(season, factors=_side_by_side(season.leads, [(one.leads, one.factors) for one in of_blocks]))
        for season, *of_blocks in zip(of_field.seasons, *(one.seasons for one in statistics))
    ]
    if of_field.skew is not None:
        joined.skew = Skew(leads, _side_by_side(leads, or_zeros([one.skew for one in statistics], "shapes")))
    wanderings = [result.wandering for result in results]
    first = next(filter(None, wanderings), None)
    if first is not None:
        joined.wandering = Wandering(first.leads, _side_by_side(first.leads, or_zeros(wanderings, "variance")))
    assert of_field.recent is not None
    usual = np.zeros((2, len(layout.positions)), np.float32)
    usual[:, fitted] = np.hstack([result.usual_errors for result in results])
    joined.recent = replace(of_field.recent, usual=usual, slowness=relative_slowness(usual))
    return joined
