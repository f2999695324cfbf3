"""The weights of the cells' regression and of the response to inputs, from a variable's hindcast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.arithmetic import ratio
from ..core.jackknife import stretch_sums
from ..core.series import LeadTable
from ..core.types import Array
from ..forecasters.cells.joining import joining_weights
from ..forecasters.response.forecaster import Response
from ..forecasters.response.joining import response_weights
from .hindcast import FieldHindcast, LeadHindcast
from .responding import ResponseStage

# The summary's figures are means over the leads up to this one.
_REPORTED_LEAD = 6


def weigh_cells(hindcast: FieldHindcast, area: Array, steps: int, complete: bool) -> tuple[LeadTable, dict[str, float]]:
    """The cells' weight against the modes, which are ``complete`` if they leave nothing out; and the summary's part."""
    sums = []
    for part, _ in zip(hindcast, hindcast.cell_leads):
        pairs = (part.miss, part.difference), (part.difference, part.difference), (part.miss, part.miss)
        sums.append([stretch_sums(a * b @ area) for a, b in pairs])
    if not sums:  # too short a record to hold anything out
        sums = [[np.zeros_like(stretch_sums(area))] * 3]
    overlaps, squares, misses = np.transpose(sums, (1, 2, 0))
    leads = hindcast.cell_leads[: len(sums)]
    weights = joining_weights(leads, overlaps, squares, misses, steps, complete)
    remaining = (misses - 2 * weights * overlaps + weights**2 * squares).sum(axis=0)
    left, near = np.sqrt(ratio(remaining, misses.sum(axis=0)).clip(0)), leads <= _REPORTED_LEAD
    report = {"cell_weight": float(weights[near].mean()), "cell_gain": float(1 - left[near].mean())}
    return LeadTable(np.append(leads, leads[-1] + 1), np.append(weights, np.float32(0))), report


def response_directions(
    driven: ResponseStage, index: int, part: LeadHindcast, weights: LeadTable
) -> tuple[Array, Array]:
    """The two ways (2, row, site) in which the response may move a forecast, and the share of the inputs lost."""
    plain, informed, lost = driven.held_out[index]
    rest = part.forecast + part.pull_of_cells(weights)
    return np.stack([informed - plain, plain - rest]) * ((1 - lost) * part.known), lost


def weigh_response(driven: ResponseStage, hindcast: FieldHindcast, weights: LeadTable) -> Response | None:
    def parts() -> Iterator[tuple[Array, Array, Array]]:
        for index, part in zip(range(len(driven.held_out)), hindcast):
            yield part.miss - part.pull_of_cells(weights), *response_directions(driven, index, part, weights)

    products = []
    for miss, directions, _ in parts():
        all_three = np.vstack([directions, miss[None]]).swapaxes(0, 1)
        products.append(stretch_sums(all_three @ all_three.swapaxes(1, 2)))
    if not products:
        return None
    leads = driven.response.validated[: len(products)]
    found, widening = response_weights(leads, np.swapaxes(products, 0, 1)), []
    for pair, (miss, directions, lost) in zip(found, parts()):
        before, after = (
            ((1 - lost) * errors**2).sum(axis=0, dtype=float)
            for errors in (miss, miss - np.tensordot(pair, directions, 1))
        )
        # Half by site and half pooled, as one site's ratio is noisy.
        widening.append(np.maximum(np.sqrt(ratio(before, after) * ratio(before.sum(), after.sum())), 1))
    if not driven.response.is_forced:  # a predictor's use ends with the leads that were validated
        leads = np.append(leads, 2 * leads[-1])
        found = np.vstack([found, [0, 0]])
        widening = [*widening, np.ones_like(widening[0])]
    return replace(
        driven.response, validated=leads, weights=found.astype(np.float32), widening=np.array(widening, np.float32)
    )
