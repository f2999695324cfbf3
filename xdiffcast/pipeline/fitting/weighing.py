"""The weights of the cells' regression and of the response to inputs, from a variable's hindcast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.arithmetic import ratio
from ...core.series import LeadTable
from ...core.types import Array
from ...experts.exogenous.forecaster import Response
from ...experts.exogenous.joining import response_weights
from ...stats.jackknife import STRETCHES, stretch_sums
from ...stats.stack import Joining, Products, joining_weights
from ..responding import ResponseStage
from .hindcast import FieldHindcast, LeadHindcast

# The summary's figures are means over the leads up to this one.
_REPORTED_LEAD = 6
# A weight of its own for the span of the modes costs every forecast two more transforms. It must remove this share of
# the squared error in that span, which it does where a few modes were picked out of many that matter.
_SEPARATE_GAIN = 0.05


def _sums(miss: Array, difference: Array, area: Array) -> list[Array]:
    return [stretch_sums(a * b @ area) for a, b in ((miss, difference), (difference, difference), (miss, miss))]


def _products(hindcast: FieldHindcast, split: bool) -> tuple[Array, Array | None]:
    """(product, stretch, lead): of the whole field, and if it is to be ``split``, of its part within the modes."""
    whole, within = [], []
    for part, _ in zip(hindcast, hindcast.cell_leads):
        whole.append(_sums(part.miss, part.difference, hindcast.area))
        if split:
            miss, difference = map(hindcast.within_modes, (part.miss, part.difference))
            within.append(_sums(miss, difference, hindcast.area))
    if not whole:  # too short a record to hold anything out
        return np.zeros((3, STRETCHES, 1)), None
    return np.transpose(whole, (1, 2, 0)), np.transpose(within, (1, 2, 0)) if split else None


def weigh_cells(hindcast: FieldHindcast, steps: int, complete: bool) -> tuple[Joining, dict[str, float]]:
    """The cells' weight against the modes, which are ``complete`` if they leave nothing out; and the summary's part."""
    columns, sites = hindcast.patterns.shape
    sums, sums_within = _products(hindcast, not complete and hindcast.codec.basis.kind != "none" and columns < sites)
    whole, leads = Products(*sums), hindcast.cell_leads[: sums.shape[2]]
    weights, near = joining_weights(leads, whole, steps, complete), leads <= _REPORTED_LEAD
    chosen, remaining = [weights], whole.remaining(weights)
    if sums_within is not None:
        rest, within = Products(*(sums - sums_within)), Products(*sums_within)
        pair = [joining_weights(leads, rest, steps, False), joining_weights(leads, within, steps, True)]
        left, left_within = rest.remaining(pair[0]), within.remaining(pair[1])
        if (remaining - left - left_within)[near].sum() > _SEPARATE_GAIN * left_within[near].sum():
            chosen, remaining = pair, left + left_within
    gain = 1 - np.sqrt(ratio(remaining, whole.misses.sum(axis=0)))
    report = {"cell_weight": float(chosen[0][near].mean()), "cell_gain": float(gain[near].mean())}
    return Joining(*(LeadTable(np.append(leads, leads[-1] + 1), np.append(w, np.float32(0))) for w in chosen)), report


def response_directions(driven: ResponseStage, index: int, part: LeadHindcast, pull: Array) -> tuple[Array, Array]:
    """The two ways (2, row, site) in which the response may move a forecast, and the share of the inputs lost."""
    plain, informed, lost = driven.held_out[index]
    return np.stack([informed - plain, plain - (part.forecast + pull)]) * ((1 - lost) * part.known), lost


def weigh_response(driven: ResponseStage, hindcast: FieldHindcast, joining: Joining) -> Response | None:
    def parts() -> Iterator[tuple[Array, Array, Array]]:
        for index, part in zip(range(len(driven.held_out)), hindcast):
            pull = hindcast.pull_of_cells(part, joining)
            yield part.miss - pull, *response_directions(driven, index, part, pull)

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
