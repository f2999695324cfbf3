"""Cross-validating a user's expert. Each fold is hidden from a fresh copy, along with all that its inits forecast."""

import numpy as np

from ...core.types import Array
from ...stats.splits import LEADS, blocked
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Trainer, Validation
from .expert import UserExpert, fit_copy, forecast_from

# Every lead costs each fit as many steps, so they reach a tenth of the record, or if it is short, a year of months.
_REACH_SHARE, _REACH, _LONGEST_SHARE = 1 / 10, (12, 128), 1 / 6
# Nothing is known of it, and it has no weight unless that stands out from chance.
_PRIOR = Prior(0.0, 1.0, threshold=2.0)


class UserTrainer(Trainer):
    expert: UserExpert

    def __init__(self, name: str, problem: FieldProblem, record: Array) -> None:
        self.problem, self.original = problem, problem.user_experts[name]
        self.expert = UserExpert.of(name, self.original, record, problem.transform)

    def validate(self, rows: Array, leads: Array) -> Validation:
        (name, record), folds, panel = (self.expert.name, self.expert.record), self.problem.folds, self.problem.panel
        reach = min(np.clip(_REACH_SHARE * folds.length, *_REACH), max(_LONGEST_SHARE * folds.length, 1))
        leads, inits, transform = leads[leads <= reach], panel.rows[rows], self.problem.transform
        means, sampled = (
            np.empty((len(leads), len(rows), 1, len(panel.sampled)), np.float32),
            panel.cells[panel.sampled],
        )
        for split, scored in zip(blocked(folds.dates[: len(record)], folds.edges, 0, leads[-1]), folds.splits(inits)):
            if scored.held.size:
                seen = np.full_like(record, np.nan)
                seen[split.training] = record[split.training]
                fitted = fit_copy(name, self.original, seen, transform)
                found = forecast_from(name, fitted, record, inits[scored.held], leads, transform)
                means[:, scored.held, 0] = found[:, :, sampled].swapaxes(0, 1)
        return Validation(list(map(ExpertForecast, means)), LEADS[len(leads)], [_PRIOR])


def learn_user_experts(problem: FieldProblem) -> list[Trainer]:
    if not problem.user_experts:
        return []
    record = problem.panel.on_track(problem.frames(np.arange(len(problem.panel.rows))))
    return [UserTrainer(name, problem, record) for name in problem.user_experts]
