"""The blend's mean: a weighted sum of regressions, lead by lead and mode by mode."""

import numpy as np

from ...core.linalg import blocks
from ...core.saved import derived, saved
from ...core.series import as_complex, as_real, interpolate_leads
from ...core.types import Array
from .designs import History
from .regression import Regressor, Training


@saved("blend")
class Blend:
    series: Array
    """The standardised training series, as real columns."""
    width: int
    season: Array | None
    season_step: float
    members: list[Regressor]
    leads: Array
    """The leads that were validated. Past the last of them the forecast is the climatology."""
    weights: Array
    """(member, lead, mode); what they leave of 1 goes to the climatology."""

    @property
    def reach(self) -> int:
        return int(self.leads[-1])

    @property
    def span(self) -> int:
        return max((member.design.span for member in self.members), default=1)

    def as_modes(self, columns: Array) -> Array:
        return as_complex(columns) if self.width == 2 else columns

    @derived
    def training(self) -> Training:
        return Training(self.as_modes(self.series), self.season, self.season_step)

    @derived
    def _fitted(self) -> list[tuple[Array, Array | None, Array]]:
        """Each member's coefficients, leverages and weights, up to the last lead at which it counts."""
        fitted = []
        for member, weights in zip(self.members, self.weights):
            weights = interpolate_leads(self.leads, weights, np.arange(1, self.reach + 1))
            weights = weights[: min(member.reach, np.flatnonzero(weights.any(axis=1))[-1] + 1)]
            fitted.append((*member.fit(self.training, len(weights)), weights))
        return fitted

    def predict(self, history: History, leads: Array, leave_out: bool = False) -> Array:
        """Standardised forecasts (row, lead, column) at ascending leads; lead 0 is left at zero.

        With ``leave_out``, the rows are training steps, and the kernels, which can follow single points,
        forecast each as if they had not seen it.
        """
        total = np.zeros((len(history.rows), len(leads), history.series.shape[1]), history.series.dtype)
        for member, (coefficients, leverage, weights) in zip(self.members, self._fitted):
            active = np.flatnonzero((leads >= 1) & (leads <= len(weights)))
            if active.size:
                span, steps = slice(active[0], active[-1] + 1), leads[active]
                for rows in blocks(len(total), 4096):
                    forecast = member.predict(coefficients, history.subset(rows), steps, self.season_step)
                    if leave_out and leverage is not None:
                        at = history.rows[rows]
                        own = np.minimum(leverage[at], 0.95)[:, None, None] * self.training.known(at, steps)[..., None]
                        forecast = (forecast - own * self.training.futures(at, steps)) / (1 - own)
                    total[rows, span] += weights[steps - 1] * forecast
        return as_real(total)
