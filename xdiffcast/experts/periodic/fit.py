"""Fitting the periodic regression: ridge regressions in overlapping windows of the year."""

import numpy as np

from ...core.types import Array
from ...stats.ridge import solve_ridge
from ...stats.splits import LEADS
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem
from ..protocol import Trainer, Validation
from .expert import PeriodicRegression

# Each window has about one independent case a year, so it needs many years; and each cell has its own fit.
_FEWEST_YEARS, _MOST_CELLS, _STEPS_PER_YEAR = 15, 16, (50, 400)
# In years: the deviation of a window, the running means' time scales, and the longest lead.
_PHASES, _WIDTH, _SCALES, _REACH = 24, 0.025, (0.05, 1.0), 0.55
# A window leans this much on the whole year, and the ridge is this share of each feature's mean square.
_WHOLE_YEAR, _RIDGE = 0.03, 0.003
# It is about as good as the blend, and an average of the two is steadier than a choice.
_PRIOR = Prior(0.5, 0.5)


class PeriodicTrainer(Trainer):
    expert: PeriodicRegression

    def __init__(self, problem: FieldProblem, year: float) -> None:
        self.problem, panel, leads = problem, problem.panel, LEADS[_REACH * year >= LEADS]
        self.expert = PeriodicRegression(year, np.maximum(year * np.array(_SCALES), 2), leads, np.zeros((0, 0, 0, 0)))
        now, elapsed = problem.departures[:, panel.sampled], np.diff(panel.rows, prepend=-1)
        start, every = self.expert.start(now.shape[1]), np.ones(len(now), bool)
        means = [self.expert.follow(start, now[run], elapsed[run], every[run])[0]["means"] for run in panel.runs]
        self.features = np.concatenate([now[:, None], np.concatenate(means)], axis=1)
        apart = (panel.steps / year - np.arange(_PHASES)[:, None] / _PHASES + 0.5) % 1 - 0.5
        windows = np.exp(-0.5 * (apart / _WIDTH) ** 2)
        self.windows = windows + _WHOLE_YEAR * windows.mean()

    def _fits(self, lead: int) -> Array:
        """(split, phase, cell, feature): without each fold, and last of all with every row."""
        problem, rows = self.problem, np.arange(len(self.features))
        both = np.concatenate([self.features, problem.targets(rows, slice(None), lead)[:, None]], axis=1).astype(float)
        both = np.where(np.isfinite(both).all(axis=1, keepdims=True), both, 0)
        products = np.einsum("ric,rjc->rcij", both[:, :-1], both)
        used = [split.training for split in problem.folds.splits(problem.panel.rows, 1, lead)]
        sums = np.array([np.tensordot(self.windows[:, some], products[some], 1) for some in (*used, rows)])
        penalty = _RIDGE * np.diagonal(sums, axis1=-2, axis2=-1) + 1e-30
        return solve_ridge(sums[..., :-1], penalty, sums[..., -1:])[..., 0].astype(np.float32)

    def validate(self, rows: Array, leads: Array) -> Validation:
        panel, expert = self.problem.panel, self.expert
        fits = np.stack([self._fits(lead) for lead in expert.leads.tolist()], axis=1)
        expert.coefficients = fits[-1][:, :, self.problem.nearest_sampled]
        means = np.empty((len(rows), len(expert.leads), len(panel.sampled)), np.float32)
        for fit, (held, _, _) in zip(fits, self.problem.folds.splits(panel.rows[rows])):
            means[held] = expert.forecast(fit, self.features[rows[held]], panel.steps[rows[held]])
        forecasts = [ExpertForecast(means[:, [index]]) for index in range(min(len(leads), len(expert.leads)))]
        return Validation(forecasts, 1.5 * expert.leads[-1], [_PRIOR])


def learn_periodic(problem: FieldProblem) -> list[Trainer]:
    year = problem.steps_per_year or 0
    suits = _STEPS_PER_YEAR[0] < year < _STEPS_PER_YEAR[1] and len(problem.panel.rows) >= _FEWEST_YEARS * year
    return (
        [PeriodicTrainer(problem, year)]
        if suits and len(problem.masked) <= _MOST_CELLS and not problem.is_noisy
        else []
    )
