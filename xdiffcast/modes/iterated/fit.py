"""Iterated kernels: learning one step of a nearly deterministic record, and repeating it.

The diffusion forecast projects one step of the dynamics onto smooth functions. That averages neighbours, so its error
falls slowly with more data. Kernel ridge regression of the next value is the same step in the limit of a complete basis
and almost no penalty, and iterating it moves points where the diffusion forecast moves densities.

A group's leading columns are screened, ``search.py`` finds the maps, and they are kept if they beat the blend when held
out. Each few inits leave out only the stretch that they forecast, so a record of 100 steps can show its skill.
"""

from dataclasses import dataclass

import numpy as np

from ...core.series import standardise, take_rows
from ...core.sharing import each
from ...core.types import Array
from ...forecaster import Fit, Problem
from ...stats.splits import LEADS, HeldOut
from .forecaster import IteratedBlend, centre_and_scatter, learn_gate
from .maps import KernelFlow, Ridge, Series
from .search import PROMISING, best_ridges, find_stride, promise

# In more dimensions no record has close neighbours. Columns past this share of the variance add only noise.
_MOST_INPUTS = 8
_INPUT_SHARE = 0.98
# Half the usual one-step error, since the maps' disagreement supplies the rest; and so many steps' worth of noise.
_PERTURBATION = 0.5
_PERTURBATION_STEPS = 53
# Each block of held-out rows costs a solve for every map.
_SCORED_ROWS = 600
_BLOCKS = 40
# Past so many strides, where neighbouring rows' paths overlap most, half of the rows are run.
_EVERY_ROW_TO = 128
# The kernels must remove this share of the blend's absolute error over the first leads, and are dropped from the lead
# at which they are as wrong as this share of the climatology.
_WORTHWHILE = 0.05
_SPENT = 0.95


@dataclass
class Inputs:
    """The columns that the kernels forecast, and what the screen found."""

    columns: Array
    centre: Array
    scale: Array
    series: Series
    stride: int
    promise: float


def promising_inputs(problem: Problem) -> Inputs | None:
    """Pick the group's leading columns, if a kernel predicts them far better than a line does."""
    centre, scale = standardise(problem.track.values, problem.width)
    shares = problem.importance * scale**2 / (problem.importance @ scale**2)
    order = np.argsort(-shares.round(6), kind="stable")
    enough = int(np.searchsorted(np.cumsum(shares[order]), _INPUT_SHARE)) + 1
    columns = np.sort(order[: min(enough + enough % problem.width, _MOST_INPUTS)])
    values = (problem.track.values[:, columns] - centre[columns]) / scale[columns]
    series = Series(values, np.sqrt(shares[columns] / shares[columns].sum()), problem.folds.dates)
    stride = find_stride(series)
    found = promise(series, stride)
    return Inputs(columns, centre[columns], scale[columns], series, stride, found) if found < PROMISING else None


def _held_out(
    flow: KernelFlow, ridges: list[Ridge], inputs: Inputs, rows: Array, leads: Array, horizon: int
) -> tuple[Array, Array]:
    """Forecast the kernels' held-out median and scatter (row, lead, input), until they have no skill."""
    values = inputs.series.values
    dates = inputs.series.dates
    # Blocks much shorter than the stretch that they forecast would leave out next to no less.
    blocks = int(np.clip(2 * np.ptp(dates) // leads[-1], _BLOCKS // 3, _BLOCKS))
    coefficients = each(lambda ridge: ridge.unseen(dates, rows, leads[-1], blocks), ridges)

    def run(part: tuple[Array, list[Array], Array]) -> Array:
        starts, unseen, wanted = part
        found = []
        windows = take_rows(values, starts[:, None] + np.arange(1 - flow.span, 1))
        for lead, paths in zip(wanted, flow.paths(windows, wanted, unseen)):
            found.append(centre_and_scatter(paths))
            truth = take_rows(values, starts + lead)
            if lead >= max(horizon, 4) and np.nansum(np.abs(found[-1][0] - truth)) > _SPENT * np.nansum(np.abs(truth)):
                break
        return np.stack(found, axis=2)

    # Each takes every fourth row, so that they lose their skill at about the same lead.
    near = leads[leads <= max(_EVERY_ROW_TO * inputs.stride, horizon)]
    firsts = (0, 2, 1, 3)
    parts = each(run, [(rows[i::4], [one[i::4] for one in coefficients], near if i % 2 else leads) for i in firsts])
    count = min(part.shape[2] for part in parts[:2])
    both = np.full((2, len(rows), count, values.shape[1]), np.nan)
    for first, part in zip(firsts, parts):
        both[:, first::4, : part.shape[2]] = part[:, :, :count]
    return both[0], both[1]


def _extended(held: HeldOut, problem: Problem, chosen: Array, leads: Array) -> HeldOut:
    """Select some rows of held-out forecasts, and add the climatology at any further leads."""
    count = max(len(leads), len(held.leads))
    values = problem.track.values
    mean, variance = (np.tile(moment(values, axis=0), (len(chosen), count, 1)) for moment in (np.nanmean, np.nanvar))
    mean[:, : len(held.leads)] = held.mean[chosen]
    variance[:, : len(held.leads)] = np.asarray(held.variance)[chosen]
    return HeldOut(held.rows[chosen], LEADS[:count], mean, variance)


def add_kernels(blend: Fit, problem: Problem, inputs: Inputs) -> Fit | None:
    """Join iterated kernels with a fitted blend. Give None if they do not pay."""
    series = inputs.series
    folds = problem.folds
    held = blend.held_out
    assert held is not None
    horizon = blend.forecaster.describe()["horizon"]
    ridges = best_ridges(series, inputs.stride)
    rng = np.random.default_rng(problem.seed)
    perturbations = _PERTURBATION * rng.standard_normal((_PERTURBATION_STEPS, 1, len(inputs.columns)))
    flow = KernelFlow([ridge.map for ridge in ridges], np.hstack([perturbations, -perturbations]), series.limits)
    unbroken = held.rows[series.runs[held.rows] >= flow.span]
    chosen = np.flatnonzero(np.isin(held.rows, folds.sample(unbroken, _SCORED_ROWS)))
    rows = held.rows[chosen]
    known = np.isfinite(take_rows(series.values[:, 0], rows[:, None] + LEADS)).sum(axis=0)
    is_usable = (known >= max(16, 0.3 * known[0])) & (folds.length / 4 >= LEADS)
    leads = LEADS[: int(np.append(is_usable, False).argmin())]
    if not leads.size:
        return None
    median, scatter = _held_out(flow, ridges, inputs, rows, leads, horizon)
    leads = leads[: median.shape[1]]
    held = _extended(held, problem, chosen, leads)
    place = np.s_[:, : len(leads), inputs.columns]
    assert held.variance is not None
    mean = (held.mean[place] - inputs.centre) / inputs.scale
    variance = held.variance[place] / inputs.scale**2
    miss = np.where(np.isnan(median), np.nan, take_rows(series.values, rows[:, None] + leads) - mean)
    noise = problem.noise[inputs.columns] / inputs.scale**2
    gate = learn_gate(leads, miss, median - mean, scatter, variance, noise, horizon)
    weight = gate.weight(leads, scatter, variance)
    errors = miss - weight * (median - mean)
    near = leads <= max(horizon, 4)
    if np.mean(np.nanmean(np.abs(errors), axis=0)[near] / np.nanmean(np.abs(miss), axis=0)[near]) > 1 - _WORTHWHILE:
        return None
    held.mean[place] += inputs.scale * weight * (median - mean)
    held.variance[place] = inputs.scale**2 * gate.variance(leads, scatter)
    report = _report(blend, inputs.columns, leads, horizon, errors, miss, np.nanmean(weight, axis=0))
    max_lead = int(leads[-1]) * 5 // 4
    joined = IteratedBlend(blend.forecaster, inputs.columns, inputs.centre, inputs.scale, flow, gate, max_lead, report)
    return Fit(joined, held)


def _report(
    blend: Fit, columns: Array, leads: Array, horizon: int, errors: Array, miss: Array, weights: Array
) -> dict[str, Array]:
    """Update the blend's summary with what the kernels gain. Errors are in units of the series' deviation."""
    before = blend.forecaster.describe()
    report = {
        name: np.array(before[name], float) for name in ("skill", "skill_horizon", "nonlinear_gain", "nonlinear_weight")
    }

    def to_horizon(values: Array) -> Array:
        return np.array([np.interp(np.arange(1, horizon + 1), leads, column).mean() for column in values.T])

    now, then = (np.sqrt(np.nanmean(part**2, axis=0)) for part in (errors, miss))
    report["iterated_weight"] = np.zeros_like(report["skill"])
    report["iterated_weight"][columns] = weight = to_horizon(weights)
    report["nonlinear_weight"][columns] += weight * (1 - report["nonlinear_weight"][columns])
    for name in ("skill", "nonlinear_gain"):
        report[name][columns] = 1 - (1 - report[name][columns]) * to_horizon(now) / to_horizon(then)
    lasting = (leads[:, None] * np.logical_and.accumulate(now < 0.9, axis=0)).max(axis=0)
    report["skill_horizon"][columns] = np.maximum(report["skill_horizon"][columns], lasting)
    return report
