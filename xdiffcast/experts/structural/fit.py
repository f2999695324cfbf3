"""The structural models' prior. Nothing is fitted, so each training forecast is from the steps before it."""

from dataclasses import replace
from itertools import product

import numpy as np

from ...core.series import take_rows
from ...core.sharing import each
from ...core.types import Array
from ...stats.stack import ExpertForecast, Prior
from ..problem import FieldProblem, is_short_and_seasonal
from ..protocol import Trainer, Validation
from .expert import Structural, StructuralModels

_MEMORY_YEARS = 10
# The weather's memory in years, its white share, and whether it is smooth.
_WEATHER = (
    (0.07, 1, 0), (0.07, 0, 0), (0.16, 0, 0), (0.16, 0.5, 0), (0.5, 0, 0), (0.5, 0.4, 0), (2, 0, 0), (2, 0.15, 0),
    (0.17, 0.03, 1), (0.5, 0.03, 1),
)  # fmt: skip
# The seasonal cycle's variance, the power by which its harmonics fall, and its change in a year. A strong cycle tends
# to be a smooth one.
_SEASONS = (
    (0, 3, 0.01), (0.3, 2, 0.01), (2, 2, 0.01), (2, 4, 0.01), (20, 3, 0.01), (20, 5, 0.01), (200, 4, 0.01),
    (20, 1.5, 0), (20, 3, 0),
)  # fmt: skip
# The log prior of a slope, which few records keep to.
_SLOPE = -2.0
# A field's prior is learnt from its cells (empirical Bayes), and keeps just the likeliest models.
_FEW_CELLS, _KEPT = 8, 24
# The other experts' folds have seen the climatology of both sides, so they are trusted as the record grows.
_YEARS, _WEIGHTS = (3, 7), (1.0, 0.5)


def _all_models(year: float) -> StructuralModels:
    rows = [
        (*weather, level, slope, *season)
        for weather, level, slope, season in product(_WEATHER, (0, 1), (0, 2), _SEASONS)
    ]
    return StructuralModels(year, parameters := np.array(rows, float), _SLOPE * (parameters[:, 4] > 0))


class StructuralTrainer(Trainer):
    expert: Structural

    def __init__(self, problem: FieldProblem, year: float) -> None:
        panel, models = problem.panel, _all_models(year)
        self.problem, self.cells, self.years = problem, panel.cells[panel.sampled], len(panel.rows) / year
        self.series = panel.on_track(
            problem.departures[:, panel.sampled] + problem.transform.cycle(panel.steps, self.cells)
        )
        if len(self.cells) > _FEW_CELLS:
            values = self.series[panel.rows[panel.runs[0]]][:, problem.sample]
            values = np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))
            whitening = models.whitening(panel.steps[-1] - panel.steps[panel.runs[0]])
            shares = models.weights(whitening, whitening @ values)[0].mean(axis=1)
            kept = np.sort(np.argsort(-shares)[:_KEPT])
            models = replace(models, parameters=models.parameters[kept], log_priors=np.log(shares[kept] + 1e-12))
        self.expert = Structural(models, round(_MEMORY_YEARS * year))

    def validate(self, rows: Array, leads: Array) -> Validation:
        panel, ages = self.problem.panel, np.arange(1 - self.expert.memory, 1)

        def forecast(row: int) -> Array:
            found = self.expert.forecast(take_rows(self.series, panel.rows[row] + ages), leads)
            found[0] -= self.problem.transform.cycle(panel.steps[row] + leads, self.cells)
            # On its first steps it is far worse than it will be in use.
            return (
                found if row % (len(panel.rows) // panel.members) >= 1.5 * self.expert.models.year else found * np.nan
            )

        means = np.stack(each(forecast, rows))[:, 0, :, None].swapaxes(0, 1)
        prior = Prior(float(np.interp(self.years, _YEARS, _WEIGHTS)), 0.1, cv_error_floor=0.5)
        return Validation(list(map(ExpertForecast, means)), np.inf, [prior])


def learn_structural(problem: FieldProblem) -> list[Trainer]:
    suits = is_short_and_seasonal(len(problem.panel.rows), problem.steps_per_year, len(problem.masked))
    # It would take a drift's departures for the record itself, and observation noise for the truth.
    if not suits or problem.drift.terms.size or problem.is_noisy or problem.is_pooled:
        return []
    return [StructuralTrainer(problem, float(problem.steps_per_year or 1))]
