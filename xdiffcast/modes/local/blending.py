"""Weighing the local model against separate modes, on a fold that neither was fitted to.

Its weight at each lead follows the stack's rule, and is 0 from the first lead at which it is no help. It is kept only
if it removes 5% of the separate modes' squared error over the first four leads.
"""

from typing import Any

import numpy as np

from ...core.arithmetic import evenly, ratio
from ...core.series import Track, complete_rows, take_rows
from ...core.types import Array
from ...forecaster import Group, ModeForecast, Problem
from ...stats.noise import less_noise
from ...stats.splits import LEADS, HeldOut
from ...stats.stack import Prior, solve_weights, sums_of_products
from .flow_fit import Run
from .forecaster import LocalBlend, LocalFilter, variance_share

# Every point of every init is a case, so a larger field needs fewer inits. So many values are stepped, at most.
_INIT_POINTS = 6400
_STEPPED_VALUES = 2 * 10**7
_FEWEST_INITS = 24
# Fixed, so that the result is the same on any number of cores.
_TASKS = 4
# An ensemble that has this share of the separate modes' variance has nothing more to say.
_SATURATED = 0.95
# The local model is dropped from the lead at which it removes less of the squared error than this.
_SPENT = 0.01
# It makes a forecast many times slower, so it must remove this share over the first leads.
_WORTH_KEEPING = 0.05
# Its weight goes from 1 to 0 as its skill ends, so next to nothing is assumed of it.
_PRIOR = Prior(0.5, 3.0, cv_error_floor=0.0)


def _local_hindcast(local: LocalFilter, track: Track, rows: Array, leads: Array) -> ModeForecast:
    return local.predict(local.states(track, rows), leads)


def _saturation_lead(local: LocalFilter, problem: Problem, rows: Array, variance: Array) -> int:
    """Find the lead at which a few ensembles are as wide as the modes' ``variance``, or stop widening."""
    states = local.states(problem.track, rows)[:, : local.members]
    before = 0.0
    for index, columns in enumerate(local.visits(states, LEADS)):
        width = columns.var(axis=1, ddof=1).mean(axis=0) @ problem.importance
        of_modes = variance[min(index, len(variance) - 1)]
        if LEADS[index] >= 8 and (width > _SATURATED * of_modes or 0.2 * of_modes < width < before / _SATURATED):
            break
        before = width
    return int(LEADS[index])


def _inits(local: LocalFilter, dates: Array, longest: int) -> Array:
    """Pick regularly spaced positions among the held-out ``dates``, with room after them for most of the leads."""
    room = min(longest, np.ptp(dates) // 4)
    usable = np.flatnonzero(dates <= dates.max() - room)
    size = len(local.offset)
    count = max(min(_INIT_POINTS // size, _STEPPED_VALUES // (size * local.members * longest)), _FEWEST_INITS)
    return usable[np.unique(np.linspace(0, len(usable) - 1, count).round().astype(int))]


def blend_with_modes(
    local: LocalFilter, groups: list[Group], problem: Problem, separate: HeldOut, noise: Array | None, run: Run
) -> tuple[LocalBlend, HeldOut, bool]:
    """Make the blend and its held-out forecasts. Also tell whether it clearly beats the ``separate`` modes.

    ``noise`` is the variance that the filter removes without having been told of it.
    """
    track = problem.track
    importance = problem.importance
    fields = local.as_fields(track).values
    # Modes that are made from fields with holes lack the holes' variance.
    breadth = np.nanmean(np.asarray(separate.variance), axis=0) @ importance / np.isfinite(fields[separate.rows]).mean()
    pilots = np.sort(separate.rows[evenly(len(separate.rows), _TASKS)])
    (longest,) = run([(_saturation_lead, local, problem, pilots, breadth)])
    dates = problem.folds.dates[separate.rows]
    tried = separate.leads[separate.leads <= max(np.ptp(dates) // 2, 1)]
    leads = tried[tried <= longest]
    chosen = _inits(local, dates, longest)
    chosen = chosen[np.argsort(separate.rows[chosen])]
    rows = separate.rows[chosen]
    mean, variance = (np.asarray(part)[chosen, : len(tried)] for part in (separate.mean, separate.variance))
    parts = np.array_split(rows, min(_TASKS, len(rows)))
    of_local = ModeForecast.join(run([(_local_hindcast, local, track, part, leads) for part in parts]), 0)
    of_local.variance += 0 if noise is None else noise
    modes = mean[:, : len(leads)]
    # Only the points that were observed count.
    miss = take_rows(fields, rows[:, None] + leads) - (local.fields_of(modes) + local.offset)
    known = np.isfinite(miss)
    miss = local.columns_of(np.where(known, miss, 0))
    difference = local.columns_of(np.where(known, local.fields_of(of_local.mean - modes), 0))

    def by_column(values: Array) -> Array:
        return values.sum(axis=0) / np.maximum(known.mean(axis=2).sum(axis=0), 1)[:, None]

    products = [sums_of_products([difference[:, i], miss[:, i]], importance) for i in range(len(leads))]
    weights = solve_weights(leads, np.array(products), len(track), [_PRIOR]).weights[:, 0]
    errors = by_column((miss - weights[:, None] * difference) ** 2)
    plain = by_column(miss**2)
    declared = problem.noise @ importance
    gain = 1 - less_noise(errors @ importance, declared) / (less_noise(plain @ importance, declared) + 1e-300)
    used = max(1, int(np.append(gain < _SPENT, True).argmax()))
    weights[used:] = 0
    # It fades out by the first lead at which it was no help or, if the record is too short to show one, at saturation.
    end = leads[used] if used < len(leads) else max(longest, leads[-1] + 1)
    every = np.interp(np.arange(end), [*leads[:used], end], [*weights[:used], 0])
    # Lead 0 has seen the observation that would judge it, and takes the weight of lead 1.
    every[0] *= problem.noise.any() or local.uses_points
    # A mode is taken to forget its past in about the time that the field can be forecast.
    climate_error = float(np.sqrt(longest / complete_rows(track.values).sum()) / 2)
    blend = LocalBlend(local, groups, every, {}, noise, climate_error)
    blend.report = _report(blend, leads[:used], errors[:used] / (plain[:used] + 1e-300), gain[:used])
    mean[:, : len(leads)] += weights[:, None] * (of_local.mean - modes)
    variance[:, : len(leads)] += variance_share(weights)[:, None] * (of_local.variance - variance[:, : len(leads)])
    return blend, HeldOut(rows, tried, mean, variance), bool(gain[:4].mean() > _WORTH_KEEPING)


def relative_difficulty(problem: Problem, separate: HeldOut, rows: Array) -> Array:
    """Measure, by lead, how much harder ``rows`` were for the separate modes than all their rows were."""
    sampled = np.isin(separate.rows, rows)
    declared = problem.noise @ problem.importance
    found = []
    for index, lead in enumerate(separate.leads.tolist()):
        miss = take_rows(problem.track.values, separate.rows + lead) - separate.mean[:, index]
        squares = miss**2 @ problem.importance
        issued = np.asarray(separate.variance)[:, index] @ problem.importance
        known = np.isfinite(squares + issued)
        there, everywhere = (
            ratio(less_noise(squares[used].sum(), declared * used.sum()), issued[used].sum())
            for used in (known & sampled, known)
        )
        found.append(ratio(there, everywhere) if there > 0 and (known & sampled).any() else 1.0)
    return np.array(found)


def _report(blend: LocalBlend, leads: Array, ratios: Array, gain: Array) -> dict[str, Any]:
    """Update the separate modes' summary with what the local model gains. ``ratios`` are of the squared errors."""
    before = blend.describe()
    near = leads <= np.nanmax(before.get("horizon", 4))
    left = np.sqrt(ratios[near]).mean(axis=0)
    weight = float(blend.weights[leads[near]].mean())
    report: dict[str, Any] = {"method": "local", "local_weight": weight}
    if "skill" not in before:
        return report
    before = {name: np.nan_to_num(values) for name, values in before.items()}  # faint modes have no skill of their own
    return report | {
        "skill": 1 - (1 - before["skill"]) * left,
        "skill_horizon": np.maximum(before["skill_horizon"], (left < 0.975) * (leads * (gain > 0.05)).max()),
        "nonlinear_gain": 1 - (1 - before["nonlinear_gain"]) * left,
        "nonlinear_weight": weight + (1 - weight) * before["nonlinear_weight"],
    }
