"""The blend's mean: a weighted sum of regressions, lead by lead and mode by mode."""

from typing import Annotated

import numpy as np

from ....core.arithmetic import blocks
from ....core.saved import derived, saved
from ....core.series import as_complex, as_real
from ....core.types import Array
from ....stats.splits import LONGEST_LEAD
from .designs import Lookback
from .regression import Regressor
from .training import Training


@saved("blend")
class Blend:
    series: Annotated[Array, "step column"]
    """The standardised training series."""
    width: int
    """Columns to a mode."""
    season: Annotated[Array, "step"] | None
    season_step: float
    regressors: list[Regressor]
    """What their weights leave of 1 goes to the climatology."""
    leads: Annotated[Array, "int: _"]
    """The leads that were validated. Past the last of them the forecast is the climatology."""

    def dims(self) -> dict[str, int]:
        return {"mode": self.series.shape[1] // self.width}

    def consistent(self) -> bool:
        fitting = all(regressor.fits(self.width) for regressor in self.regressors)
        return self.width in (1, 2) and fitting and 0 < self.reach <= LONGEST_LEAD and self.span <= len(self.series)

    @property
    def reach(self) -> int:
        return int(self.leads[-1])

    @property
    def span(self) -> int:
        return max((regressor.design.span for regressor in self.regressors), default=1)

    def as_modes(self, columns: Array) -> Array:
        return as_complex(columns) if self.width == 2 else columns

    @derived
    def training(self) -> Training:
        return Training(self.as_modes(self.series), self.season, self.season_step)

    def predict(self, history: Lookback, leads: Array, leave_out: bool = False) -> Array:
        """Standardised forecasts (row, lead, column) at ascending leads; lead 0 is left at zero.

        With ``leave_out``, the rows are training steps, and the kernels, which can follow single points,
        forecast each as if they had not seen it.
        """
        total = np.zeros((len(history.rows), len(leads), history.series.shape[1]), history.series.dtype)
        for regressor in self.regressors:
            active = np.flatnonzero((leads >= 1) & (leads <= len(regressor.weights)))
            if active.size:
                span, steps = slice(active[0], active[-1] + 1), leads[active]
                for rows in blocks(len(total), 4096):
                    forecast = regressor.predict(history.subset(rows), steps, self.season_step)
                    if leave_out and regressor.leverage is not None:
                        at = history.rows[rows]
                        leverage = regressor.leverage[at, None, None] * self.training.known(at, steps)[..., None]
                        forecast = (forecast - leverage * self.training.futures(at, steps)) / (1 - leverage)
                    total[rows, span] += regressor.weights[steps - 1] * forecast
        return as_real(total)

    def analysis(self, history: Lookback, gain: Array) -> Array:
        """The newest observation joined with the forecast from one step earlier, by a Kalman gain."""
        observed = as_real(history.series[history.rows])
        if (gain == 1).all():
            return observed
        season = None if history.season is None else history.season - self.season_step
        prior = self.predict(Lookback(history.series, history.rows - 1, season), np.array([1]))[:, 0]
        return prior + gain * (observed - prior)
