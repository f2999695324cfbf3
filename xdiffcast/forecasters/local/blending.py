"""Weighing the local model against separate modes, on steps that it was not fitted to."""

import numpy as np

from ...core.forecaster import Forecaster, Group, Problem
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


def _hindcast(forecaster: Forecaster, track: Track, rows: Array, leads: Array) -> Array:
    return np.stack(forecaster.moments(forecaster.states(track, rows), leads))


def _local_hindcast(
    local: LocalFilter, track: Track, rows: Array, leads: Array, variance: Array, importance: Array
) -> Array:
    """As ``_hindcast``, but it stops once the ensemble is as wide as the separate modes' ``variance``."""
    ensembles = local.states(track, rows).reshape(len(rows), local.members, -1)
    moments = []
    for lead in leads:
        ensembles = local.step(ensembles, lead) if lead else ensembles
        columns = local.to_columns(ensembles)
        moments.append([columns.mean(axis=1), columns.var(axis=1, ddof=1)])
        if lead >= 8 and moments[-1][1].mean(axis=0) @ importance > 0.95 * variance[lead]:
            break
    return np.array(moments).transpose(1, 2, 0, 3)


def blend_with_modes(
    local: LocalFilter, groups: list[Group], problem: Problem, first: int, run: Run
) -> tuple[LocalBlend, bool]:
    """The blend, and whether it is clearly better than the separate modes. Rows from ``first`` on are held out."""
    track, importance = problem.track, problem.importance
    rows = first + np.flatnonzero(complete_rows(track.values[first:]))
    leads = np.arange(min(_LONGEST_LEAD, len(rows) // 4) + 1)
    rows = rows[: -leads[-1]]
    rows = rows[:: max(1, len(rows) // max(48, _INIT_POINTS // len(local.offset)))]
    separate = np.empty((2, len(rows), len(leads), len(importance)))
    for group, part in zip(
        groups, run([(_hindcast, g.forecaster, track.columns(g.columns), rows, leads) for g in groups])
    ):
        separate[..., group.columns] = part
    width = separate[1].mean(axis=0) @ importance
    parts = run(
        [(_local_hindcast, local, track, part, leads, width, importance) for part in np.array_split(rows, _TASKS)]
    )
    leads = leads[: min(part.shape[2] for part in parts)]
    own, separate = (
        np.concatenate([part[:, :, : len(leads)] for part in parts], axis=1),
        separate[:, :, : len(leads)],
    )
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

    miss, difference = observed - separate[0], own[0] - separate[0]
    weights = smoothed(np.clip(by_lead(miss * difference) / (by_lead(difference**2) + 1e-300), 0, 1))
    weights[0] *= problem.noise.any()
    errors, plain = by_column((miss - weights[:, None] * difference) ** 2), by_column(miss**2)
    noise = problem.noise @ importance
    of_truth, plain_of_truth = (
        np.maximum(e @ importance - noise, 0.02 * e @ importance + 1e-300) for e in (errors, plain)
    )
    variance = by_lead(weights[:, None] * own[1] + (1 - weights[:, None]) * separate[1])
    calibration = smoothed(np.clip(of_truth / (variance + 1e-300), 0.25, 4))
    # At lead 0 a share of the error, equal to the filter's gain, is observation noise and needs no calibration.
    calibration[0] += (1 - calibration[0]) * min(1, variance[0] / (noise + 1e-300))
    gain = 1 - of_truth / plain_of_truth
    count = max(2, 1 + int(np.append(gain[1:] < _SPENT, True).argmax()))

    # The summary's skill is that of the separate modes, improved by what the local model gained here.
    blend = LocalBlend(local, groups, weights[:count], calibration[:count], {})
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
    return blend, bool(gain[1:5].mean() > _WORTH_KEEPING)
