"""Each expert's weights, from the hindcast of those before it. ``stats.stack`` has the rule."""

import numpy as np

from ...core.arithmetic import ratio
from ...core.types import Array
from ...stats.jackknife import STRETCHES
from ...stats.shrinkage import shrinkage_factor
from ...stats.stack import Weights, solve_weights, sums_of_products
from .hindcast import FieldHindcast

# The summary's figures are means over the leads up to this one.
_REPORTED_LEAD = 6
# A weight of its own for the span of the modes costs every forecast two more transforms. It must remove this share of
# the squared error in that span, which it does where a few modes were picked out of many that matter.
_SEPARATE_GAIN = 0.05


def _products(hindcast: FieldHindcast, stack: list[Weights], separate: bool) -> tuple[Array, Array | None]:
    """(lead, stretch, term, term) for the next expert: of the whole field, and perhaps of its part within the modes."""
    validation, whole, within = hindcast.validations[len(stack)], [], []
    for expert, part in zip(validation.forecasts, hindcast.stacked(stack)):
        *terms, _ = part.masked(expert).terms(part.forecast[:, None])
        fields = [*(term[:, 0] for term in terms if term is not None), part.errors]
        whole.append(sums_of_products(fields, hindcast.area))
        if separate:
            within.append(sums_of_products(list(map(hindcast.within_modes, fields)), hindcast.area))
    if not whole:  # too short a record to hold anything out
        return np.zeros((1, STRETCHES, *[len(validation.priors) + 1] * 2)), None
    return np.array(whole), np.array(within) if separate else None


def _inflation(hindcast: FieldHindcast, stack: list[Weights], weights: Weights) -> Array:
    """(lead, cell): the squared error without the next expert over that with it, where it was not missing."""
    found, sampled = np.ones((len(weights.leads), len(hindcast.cells)), np.float32), np.arange(len(hindcast.cells))
    for row, expert, part in zip(found, hindcast.validations[len(stack)].forecasts, hindcast.stacked(stack)):
        expert, before = part.masked(expert), part.errors
        missing = expert.terms(part.forecast[:, None])[2]
        weights.apply(
            part.forecast[:, None], expert, np.array([part.lead]), hindcast.within_modes, sampled >= 0, sampled
        )
        # Rows that lack part of its information would make it look worse than it is whole, so they hardly count.
        present = 1 if missing is None else (1 - missing[:, 0]) ** 4
        before, after = ((present * errors**2).sum(axis=0, dtype=float) for errors in (before, part.errors))
        own, pooled = (np.log(ratio(*pair) + 1e-30) for pair in ((before, after), (before.sum(), after.sum())))
        # One cell's ratio is noisy, so it counts for half unless it stands out from the field's beyond doubt.
        independent = np.maximum((present * part.known).sum(axis=0) / part.lead, 1)
        trust = np.maximum(shrinkage_factor((own - pooled) ** 2, 4 / independent, threshold=4), 0.5)
        row[:] = np.maximum(np.exp(pooled + trust * (own - pooled)), 1)
    return found


def _next_weights(hindcast: FieldHindcast, stack: list[Weights], complete: bool) -> Weights:
    validation, steps, (columns, sampled) = (
        hindcast.validations[len(stack)],
        len(hindcast.panel.rows),
        hindcast.patterns.shape,
    )
    priors, in_modes = validation.priors, validation.prior_in_modes
    separate = in_modes is not None and not complete and hindcast.codec.basis.kind != "none" and columns < sampled
    whole, within = _products(hindcast, stack, separate)
    leads, table = hindcast.modes.leads[: len(whole)], np.zeros((len(whole), 3), np.float32)
    near, priors_in_modes = leads <= _REPORTED_LEAD, [in_modes or priors[0], *priors[1:]]
    found, left = solve_weights(leads, whole, steps, priors_in_modes if complete else priors)
    table[:, [0, 2][: len(priors)]] = found
    if within is not None:
        rest, inner = (
            solve_weights(leads, whole - within, steps, priors),
            solve_weights(leads, within, steps, priors_in_modes),
        )
        if (left - (both := rest.squared_error + inner.squared_error))[
            near
        ].sum() > _SEPARATE_GAIN * inner.squared_error[near].sum():
            table[:, 0], table[:, 1], left = rest.weights[:, 0], (inner.weights - rest.weights)[:, 0], both
    gain = 1 - np.sqrt(ratio(left, whole[:, :, -1, -1].sum(axis=1)))
    reported = float(table[near][:, ::2].mean(axis=0).max()), float(gain[near].mean())
    if np.isfinite(validation.reach):
        last = validation.reach if len(leads) == len(validation.forecasts) else leads[-1] + 1
        if leads[-1] < validation.holds_to < last:
            leads, table = np.append(leads, validation.holds_to), np.pad(table, ((0, 1), (0, 0)), "edge")
        leads, table = np.append(leads, int(last)), np.pad(table, ((0, 1), (0, 0)))
    weights = Weights(leads, table, None, float(validation.is_fallback), *reported)
    if not (validation.is_fallback or hindcast.problem.is_pooled):
        weights.inflation = _inflation(hindcast, stack, weights)
    return weights


def learn_stack(hindcast: FieldHindcast, complete: bool) -> list[Weights]:
    """The modes are ``complete`` if they leave nothing out."""
    stack: list[Weights] = []
    for _ in hindcast.validations:
        stack.append(_next_weights(hindcast, stack, complete))
    return stack
