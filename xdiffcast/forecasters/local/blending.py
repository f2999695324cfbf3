"""Weighing the local model against separate modes, on steps that it was not fitted to."""

import numpy as np

from ...core.folds import LEADS, HeldOut
from ...core.forecaster import Fit, Group, ModeForecast, Problem, side_by_side
from ...core.noise import of_truth
from ...core.series import Track, complete_rows, take_rows
from ...core.types import Array
from .forecaster import LocalBlend, LocalFilter
from .learning import Run

_INIT_POINTS = 6400
_TASKS = 4
_LONGEST_LEAD = 96
# The local model is dropped from the lead at which it removes less of the squared error than this.
_SPENT = 0.01
_WORTH_KEEPING = 0.05


def held_out_steps(steps: int) -> int:
    return int(np.clip(steps // 5, 20, 700))


def _local_hindcast(
    local: LocalFilter, track: Track, rows: Array, leads: Array, variance: Array, importance: Array
) -> ModeForecast:
    """It stops once the ensemble is as wide as the separate modes' ``variance``."""
    ensembles, parts = local.states(track, rows), []
    for lead in leads:
        ensembles = local.step(ensembles, lead) if lead else ensembles
        columns = local.to_columns(ensembles)[:, None]
        parts.append(ModeForecast(columns.mean(axis=2), columns.var(axis=2, ddof=1)))
        if lead >= 8 and parts[-1].variance.mean(axis=(0, 1)) @ importance > 0.95 * variance[lead]:
            break
    return ModeForecast.join(parts, 1)


def blend_with_modes(
    local: LocalFilter, groups: list[Group], problem: Problem, first: int, run: Run
) -> tuple[Fit, bool]:
    """The blend, and whether it is clearly better than the separate modes. Rows from ``first`` on are held out."""
    track, importance = problem.track, problem.importance
    rows = first + np.flatnonzero(complete_rows(track.values[first:]))
    tried = np.arange(min(_LONGEST_LEAD, len(rows) // 4) + 1)
    rows = rows[: -tried[-1]]
    rows = rows[:: max(1, len(rows) // max(48, _INIT_POINTS // len(local.offset)))]
    separate = side_by_side([g.columns for g in groups], run([(Group.hindcast, g, track, rows, tried) for g in groups]))
    breadth = separate.variance.mean(axis=0) @ importance
    parts = run(
        [(_local_hindcast, local, track, part, tried, breadth, importance) for part in np.array_split(rows, _TASKS)]
    )
    leads = tried[: min(part.mean.shape[1] for part in parts)]
    own = ModeForecast.join([part.map(lambda values: values[:, : len(leads)]) for part in parts], 0)
    modes = separate.mean[:, : len(leads)]
    observed = take_rows(track.values, rows[:, None] + leads)
    known = np.isfinite(observed).all(axis=2, keepdims=True)

    def by_column(values: Array) -> Array:
        return np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)

    def by_lead(values: Array) -> Array:
        return by_column(values) @ importance

    def smoothed(values: Array) -> Array:
        padded = np.pad(values[1:], 1, mode="edge")
        later = np.convolve(padded, [0.25, 0.5, 0.25], "valid")
        return np.append(later[0], later)  # lead 0 has seen the observation that would judge it

    miss, difference = observed - modes, own.mean - modes
    weights = smoothed(np.clip(by_lead(miss * difference) / (by_lead(difference**2) + 1e-300), 0, 1))
    weights[0] *= problem.noise.any()
    errors, plain = by_column((miss - weights[:, None] * difference) ** 2), by_column(miss**2)
    noise = problem.noise @ importance
    gain = 1 - of_truth(errors @ importance, noise) / (of_truth(plain @ importance, noise) + 1e-300)
    count = max(2, 1 + int(np.append(gain[1:] < _SPENT, True).argmax()))

    # The summary's skill is that of the separate modes, improved by what the local model gained here.
    blend = LocalBlend(local, groups, weights[:count], {})
    report = blend.describe()
    horizon = int(min(count - 1, np.nanmax(report.get("horizon", 4))))
    left = np.sqrt(errors[1 : horizon + 1] / (plain[1 : horizon + 1] + 1e-300)).mean(axis=0)
    blend.report = {"method": "local", "local_weight": float(weights[1 : horizon + 1].mean())}
    if "skill" in report:
        weight = blend.report["local_weight"]
        blend.report |= {
            "skill": 1 - (1 - report["skill"]) * left,
            "skill_horizon": np.maximum(report["skill_horizon"], (left < 0.975) * (gain[1:count] > 0.05).sum()),
            "nonlinear_gain": 1 - (1 - report["nonlinear_gain"]) * left,
            "nonlinear_weight": weight + (1 - weight) * report["nonlinear_weight"],
        }
    for blended, local_part in ((separate.mean, own.mean), (separate.variance, own.variance)):
        blended[:, :count] += weights[:count, None] * (local_part[:, :count] - blended[:, :count])
    scored = LEADS[: np.searchsorted(LEADS, tried[-1], side="right")]
    return Fit(blend, HeldOut(rows, scored, separate.mean[:, scored], separate.variance[:, scored])), bool(
        gain[1:5].mean() > _WORTH_KEEPING
    )
