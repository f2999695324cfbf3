"""Weighing the local model against separate modes, on a fold that neither was fitted to."""

from typing import Any

import numpy as np

from ...core.arithmetic import ratio
from ...core.series import Track, take_rows
from ...core.types import Array
from ...forecaster import Group, ModeForecast, Problem
from ...stats.noise import less_noise
from ...stats.splits import HeldOut
from ...stats.stack import Prior, solve_weights, sums_of_products
from .forecaster import LocalBlend, LocalFilter
from .learning import Run

# Every point of every init is a case, so a larger field needs fewer inits.
_INIT_POINTS = 6400
# Fixed, so that the result is the same on any number of cores.
_TASKS = 4
# The ensemble runs through every step, so later leads are left to the modes.
_LONGEST_LEAD = 96
# The local model is dropped from the lead at which it removes less of the squared error than this.
_SPENT = 0.01
# It makes a forecast many times slower, so it must remove this share over the first leads.
_WORTH_KEEPING = 0.05
# Its weight goes from 1 to 0 as its skill ends, so next to nothing is assumed of it.
_PRIOR = Prior(0.5, 3.0, cv_error_floor=0.0)


def _local_hindcast(
    local: LocalFilter, track: Track, rows: Array, leads: Array, variance: Array, importance: Array
) -> ModeForecast:
    """It stops once the ensemble is as wide as the separate modes' ``variance``."""
    parts = []
    for lead, breadth, columns in zip(leads.tolist(), variance, local.visits(local.states(track, rows), leads)):
        parts.append(ModeForecast(columns.mean(axis=1)[:, None], columns.var(axis=1, ddof=1)[:, None]))
        if lead >= 8 and parts[-1].variance.mean(axis=(0, 1)) @ importance > 0.95 * breadth:
            break
    return ModeForecast.join(parts, 1)


def blend_with_modes(
    local: LocalFilter, groups: list[Group], problem: Problem, separate: HeldOut, noise: Array | None, run: Run
) -> tuple[LocalBlend, HeldOut, bool]:
    """The blend, its held-out forecasts, and whether it is clearly better than the ``separate`` modes' are.

    ``noise`` is the variance that the filter removes without having been told of it.
    """
    track, importance = problem.track, problem.importance
    tried = separate.leads[separate.leads <= max(min(_LONGEST_LEAD, len(separate.rows) // 4), 1)]
    chosen = np.arange(max(len(separate.rows) - tried[-1], _TASKS))
    chosen = chosen[:: max(1, len(chosen) // max(48, _INIT_POINTS // len(local.offset)))]
    chosen = chosen[np.argsort(separate.rows[chosen])]
    rows, mean, variance = (
        separate.rows[chosen],
        *(np.asarray(part)[chosen, : len(tried)] for part in (separate.mean, separate.variance)),
    )
    fields = local.as_fields(track).values
    # Modes that are made from fields with holes lack the holes' variance.
    breadth = np.nanmean(variance, axis=0) @ importance / np.isfinite(fields[rows]).mean()
    parts = run(
        [(_local_hindcast, local, track, part, tried, breadth, importance) for part in np.array_split(rows, _TASKS)]
    )
    leads = tried[: min(part.mean.shape[1] for part in parts)]
    of_local = ModeForecast.join([part.map(lambda values: values[:, : len(leads)]) for part in parts], 0)
    of_local.variance += 0 if noise is None else noise
    modes = mean[:, : len(leads)]
    # Only the points that were observed count.
    miss = take_rows(fields, rows[:, None] + leads) - (modes @ local.synthesis + local.offset)
    known = np.isfinite(miss)
    miss, difference = (
        np.where(known, part, 0) @ local.analysis for part in (miss, (of_local.mean - modes) @ local.synthesis)
    )

    def by_column(values: Array) -> Array:
        return values.sum(axis=0) / np.maximum(known.mean(axis=2).sum(axis=0), 1)[:, None]

    products = [sums_of_products([difference[:, i], miss[:, i]], importance) for i in range(len(leads))]
    weights = solve_weights(leads, np.array(products), len(track), [_PRIOR]).weights[:, 0]
    errors, plain = by_column((miss - weights[:, None] * difference) ** 2), by_column(miss**2)
    declared = problem.noise @ importance
    gain = 1 - less_noise(errors @ importance, declared) / (less_noise(plain @ importance, declared) + 1e-300)
    used = max(1, int(np.append(gain < _SPENT, True).argmax()))
    weights[used:] = 0
    # Lead 0 has seen the observation that would judge it, and takes the weight of lead 1.
    every = np.interp(np.arange(leads[used] if used < len(leads) else leads[-1] + 1), leads, weights)
    every[0] *= problem.noise.any() or local.uses_points
    blend = LocalBlend(local, groups, every, {}, noise=noise)
    blend.report = _report(blend, leads[:used], errors[:used] / (plain[:used] + 1e-300), gain[:used])
    for blended, local_part in ((mean, of_local.mean), (variance, of_local.variance)):
        blended[:, : len(leads)] += weights[:, None] * (local_part - blended[:, : len(leads)])
    return blend, HeldOut(rows, tried, mean, variance), bool(gain[:4].mean() > _WORTH_KEEPING)


def relative_difficulty(problem: Problem, separate: HeldOut, rows: Array) -> Array:
    """By lead: the separate modes' squared error over their variance at ``rows``, relative to that at all of theirs."""
    sampled, declared, found = np.isin(separate.rows, rows), problem.noise @ problem.importance, []
    for index, lead in enumerate(separate.leads.tolist()):
        miss = take_rows(problem.track.values, separate.rows + lead) - separate.mean[:, index]
        squares, issued = miss**2 @ problem.importance, np.asarray(separate.variance)[:, index] @ problem.importance
        known = np.isfinite(squares + issued)
        there, everywhere = (
            ratio(less_noise(squares[used].sum(), declared * used.sum()), issued[used].sum())
            for used in (known & sampled, known)
        )
        found.append(ratio(there, everywhere) if there > 0 and (known & sampled).any() else 1.0)
    return np.array(found)


def _report(blend: LocalBlend, leads: Array, ratios: Array, gain: Array) -> dict[str, Any]:
    """The separate modes' summary, improved by what the local model gained. ``ratios`` are of the squared errors."""
    before = blend.describe()
    near = leads <= np.nanmax(before.get("horizon", 4))
    left, weight = np.sqrt(ratios[near]).mean(axis=0), float(blend.weights[leads[near]].mean())
    report: dict[str, Any] = {"method": "local", "local_weight": weight}
    if "skill" not in before:
        return report
    return report | {
        "skill": 1 - (1 - before["skill"]) * left,
        "skill_horizon": np.maximum(before["skill_horizon"], (left < 0.975) * (leads * (gain > 0.05)).max()),
        "nonlinear_gain": 1 - (1 - before["nonlinear_gain"]) * left,
        "nonlinear_weight": weight + (1 - weight) * before["nonlinear_weight"],
    }
