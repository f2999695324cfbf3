"""Each expert's weights, from the held-out errors of those before it. ``stats.stack`` has the rule."""

from collections.abc import Iterator

import numpy as np

from ...core.arithmetic import TINY, ratio
from ...core.types import Array
from ...experts.history import unknown
from ...experts.protocol import BlockFit
from ...stats.linalg import reproduced_share
from ...stats.ridge import as_run
from ...stats.sampling_error import STRETCHES, shrinkage_factor
from ...stats.stack import Weights, in_own_scale, products_by_cell, solve_weights, sums_of_products, weights_by_cell
from .hindcast import CellHindcast

# The summary's figures are means over the leads up to this one.
_REPORTED_LEAD = 6
# A weight of its own for the span of the modes costs every forecast two more transforms. It must remove this share of
# the squared error in that span, which it does where a few modes were picked out of many that matter.
_SEPARATE_GAIN = 0.05
# EOFs that keep the first share of their variance in new data are chance, and those that keep the second are real.
_REPRODUCED = (0.25, 0.5)


def _terms(hindcast: CellHindcast, fit: BlockFit) -> Iterator[list[Array]]:
    """Yield each lead's fields (row, cell): the expert's change to the forecast, any increment, and the error."""
    columns = as_run(fit.columns)
    for index, expert in enumerate(fit.forecasts[: hindcast.count]):
        *terms, _ = hindcast.masked(expert, index, columns).terms(hindcast.forecast[index][:, None, columns])
        yield [*(term[:, 0] for term in terms if term is not None), hindcast.errors(index, columns)]


def _separate_in_modes(hindcast: CellHindcast, fit: BlockFit, leads: Array) -> tuple[Array, Array] | None:
    """Find the weights (lead, 1) outside the span of the modes and within it, if they should differ."""
    columns, cells = hindcast.patterns.shape
    is_whole = hindcast.is_whole and len(fit.columns) == cells
    if fit.prior_in_modes is None or not is_whole or hindcast.preprocessor.basis.kind == "none" or columns >= cells:
        return None
    whole, within = np.empty((2, len(leads), STRETCHES, 2, 2))
    for index, fields in enumerate(_terms(hindcast, fit)):
        whole[index] = sums_of_products(fields, hindcast.area)
        within[index] = sums_of_products(list(map(hindcast.within_modes, fields)), hindcast.area)
    steps = len(hindcast.block.time)
    together = solve_weights(leads, whole, steps, fit.priors)
    rest = solve_weights(leads, whole - within, steps, fit.priors)
    inner = solve_weights(leads, within, steps, [fit.prior_in_modes])
    near = leads <= _REPORTED_LEAD
    gain = (together.squared_error - rest.squared_error - inner.squared_error)[near].sum()
    # Once one expert pays for the transforms, the rest have them for little.
    hindcast.is_separate |= bool(gain > _SEPARATE_GAIN * inner.squared_error[near].sum())
    return (rest.weights, inner.weights) if hindcast.is_separate else None


def _trust_in_modes(hindcast: CellHindcast) -> float:
    """Judge, from 0 to 1, how far the modes' held-out skill can be believed.

    The EOFs were found with the held-out rows. Among slow, independent cells they pick out sums that happen to swing
    regularly in training, and those are forecast well in every fold but not afterwards.
    """
    if hindcast.preprocessor.basis.patterns is None or hindcast.preprocessor.is_borrowed:
        return 1.0
    return float(np.interp(reproduced_share(np.nan_to_num(hindcast.block.few_series)), _REPRODUCED, (0, 1)))


def _inflation(before: Array, after: Array, present: Array, lead: int) -> Array:
    """Give each cell's squared error without an expert over that with it, from errors (row, cell)."""
    before, after = ((present * errors**2).sum(axis=0, dtype=float) for errors in (before, after))
    own = np.log(ratio(before, after) + TINY)
    pooled = np.log(ratio(before.sum(), after.sum()) + TINY)
    # One cell's ratio is noisy, so it counts for half unless it stands out from the field's beyond doubt.
    independent = np.maximum(present.sum(axis=0) / lead, 1)
    trust = np.maximum(shrinkage_factor((own - pooled) ** 2, 4 / independent, threshold=4), 0.5)
    return np.maximum(np.exp(pooled + trust * (own - pooled)), 1)


def _apply(hindcast: CellHindcast, fit: BlockFit, weights: Weights) -> None:
    """Move the held-out forecasts, and fill in the weights' gain and inflation."""
    columns = as_run(fit.columns)
    gains = []
    for index, (lead, expert) in enumerate(zip(hindcast.leads.tolist(), fit.forecasts)):
        expert = hindcast.masked(expert, index, columns)
        before = hindcast.errors(index, columns)
        forecast = hindcast.forecast[index][:, None, columns]
        weights.apply(forecast, expert, np.array([lead]), hindcast.within_modes)
        hindcast.forecast[index][:, columns] = forecast[:, 0]
        after = hindcast.errors(index, columns)
        if lead <= _REPORTED_LEAD:
            squares = [np.einsum("rc,rc->c", errors, errors) @ hindcast.area[columns] for errors in (after, before)]
            gains.append(1 - np.sqrt(ratio(*squares)))
        if weights.inflation is not None:
            missing = np.where(np.isnan(expert.mean), np.float32(1), 0 if expert.missing is None else expert.missing)
            # Rows that lack part of its information would make it look worse than it is whole, so they hardly count.
            weights.inflation[index] = _inflation(before, after, np.square(np.square(1 - missing[:, 0])), lead)
            hindcast.inflation = np.require(hindcast.inflation, requirements=["C", "W"])
            hindcast.inflation[index][:, columns] *= 1 + missing[:, 0] * (weights.inflation[index] - 1)
        if expert.activity is not None:
            hindcast.activity = unknown(*hindcast.truth.shape) if hindcast.activity is None else hindcast.activity
            hindcast.activity[index][:, columns] = expert.activity[:, 0]
    weights.gain = float(np.mean(gains)) if gains else 0.0
    if weights.weights[-1].any():  # the expert goes on as at its last validated lead, and so must the spread
        hindcast.count = min(hindcast.count, len(fit.forecasts))


def _faded(leads: Array, fit: BlockFit, *tables: Array) -> tuple[Array, ...]:
    """Extend the leads, and tables by lead, with the entries by which the weight falls to 0."""
    if np.isfinite(fit.max_lead):
        last = fit.max_lead if len(leads) == len(fit.forecasts) else leads[-1] + 1
        if leads[-1] < fit.holds_to < last:
            leads = np.append(leads, fit.holds_to)
            tables = tuple(np.concatenate([table, table[-1:]]) for table in tables)
        leads = np.append(leads, int(last))
        tables = tuple(np.concatenate([table, 0 * table[-1:]]) for table in tables)
    return leads, *(table.astype(np.float32) for table in tables)


def stack_expert(hindcast: CellHindcast, fit: BlockFit, is_complete: bool) -> Weights:
    """Learn an expert's weights, and move the held-out forecasts by it.

    The modes are ``is_complete`` if they leave nothing out.
    """
    block = hindcast.block
    priors = [fit.prior_in_modes, *fit.priors[1:]] if is_complete and fit.prior_in_modes else fit.priors
    products = np.array([products_by_cell(fields) for fields in _terms(hindcast, fit)])
    if not len(products):  # too short a record to hold anything out
        products = np.zeros((1, STRETCHES, len(priors) + 1, len(priors) + 1, len(fit.columns)))
    leads = block.leads[: len(products)]
    in_modes = np.zeros(len(leads))
    of_field = products.sum(axis=-1) if block.variable.is_pooled else in_own_scale(products, hindcast.area[fit.columns])
    weights = solve_weights(leads, of_field, len(block.time), priors).weights
    by_cell = np.zeros((len(leads), 2, len(fit.columns)))
    by_cell[:, : len(priors)] = weights[..., None]
    separate = _separate_in_modes(hindcast, fit, leads) if hindcast.count and not is_complete else None
    if separate:
        by_cell[:, 0] = separate[0]
        in_modes = (separate[1] - separate[0])[:, 0]
    elif len(fit.columns) > 1 and not block.variable.is_pooled:
        by_cell[:, : len(priors)] = weights_by_cell(leads, products, weights, priors)
    trust = 1.0 if fit.next_step is None else _trust_in_modes(hindcast)
    if trust < 1:
        by_cell[:, 0] = 1 - trust * (1 - by_cell[:, 0])
        in_modes = trust * in_modes
    mean_weight = float(by_cell[leads <= _REPORTED_LEAD].mean(axis=(0, 2)).max())
    leads, by_cell, in_modes = _faded(leads, fit, by_cell, in_modes)
    # The calibration allows for the absence of the first expert, which lacks only cells that are missing.
    is_inflated = fit.next_step is None and not block.variable.is_pooled
    inflation = np.ones((len(leads), len(fit.columns)), np.float32) if is_inflated else None
    result = Weights(leads, by_cell, in_modes, inflation, mean_weight, 0.0)
    _apply(hindcast, fit, result)
    return result
