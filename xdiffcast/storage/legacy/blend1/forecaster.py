"""The blend as a forecaster: its mean, the errors that it expects, and its paths."""

from typing import Annotated, Any

import numpy as np

from ....core.saved import derived
from ....core.series import as_real, interpolate_leads
from ....core.types import Array
from . import record
from .analogue_mean import AnalogueMean
from .analogues import Analogues
from .designs import History
from .mean import Blend
from .past import PastForecasts, denoise, forecast_the_past
from .situations import descriptors_of

# A forecast across a gap needs that much more history to be held.
_LONGEST_COAST = 256
# Enough past errors to show a distribution's shape.
_CLASS_SIZE = 200


@record("expected_errors")
class ExpectedErrors:
    """Mean squares against the truth. The leads run from 0 to one past the reach, where they are the climatology's."""

    leads: Annotated[Array, "int: knot"]
    variances: Annotated[Array, "knot column"]
    depths: Annotated[Array, "int: depth"]
    cold: Annotated[Array, "depth knot column"]
    """What is added by knowing no more history than each depth."""

    def at(self, leads: Array) -> Array:
        return interpolate_leads(self.leads, self.variances, leads)


@record("blend_forecaster")
class BlendForecaster:
    """A state is the window that ends at the last observation, and a note of what was missing from it."""

    blend: Blend
    centre: Annotated[Array, "column"]
    scale: Annotated[Array, "column"]
    shares: Annotated[Array, "column"]
    """Of the group's variance."""
    gain: Annotated[Array, "column"]
    """The Kalman gain that joins the one-step forecast with the newest observation; 1 without noise."""
    lone_gain: Annotated[Array, "column"]
    """The same for an observation that has only the climatology to lean on."""
    correlations: Annotated[Array, "window mode"]
    """By lag, for filling holes."""
    past_rows: Annotated[Array, "int: situation"]
    telling_leads: Annotated[Array, "int: _"]
    """Those whose forecasts describe a situation."""
    errors: ExpectedErrors
    report: dict[str, Any]
    analogue_mean: AnalogueMean | None = None
    analogues: Analogues | None = None
    longest_coast: int = _LONGEST_COAST
    class_size: int = _CLASS_SIZE

    resamples_history = True

    def dims(self) -> dict[str, int]:
        descriptors = self.telling_leads.size * self.centre.size + 2 * (self.blend.season is not None)
        return self.blend.dims() | {
            "window": self.window,
            "validated": self.blend.leads.size,
            "descriptor": descriptors,
        }

    def consistent(self) -> bool:
        rows = self.past_rows
        inside = rows.size > 0 and self.blend.span - 1 <= rows.min() and rows.max() < len(self.blend.series)
        return bool(inside) and self.class_size > 0 and self.longest_coast >= 0

    @property
    def window(self) -> int:
        return self.blend.span + 1  # the analysis also needs the forecast from one step earlier

    def history(self, windows: Array, season: Array) -> History:
        ends = np.arange(1, len(windows) + 1) * self.window - 1
        return History(windows.reshape(ends[-1] + 1, -1), ends, None if self.blend.season is None else season)

    def _descriptors(self, history: History) -> Array:
        return descriptors_of(self.blend.predict(history, self.telling_leads), self.shares, history.season)

    @derived
    def _denoised(self) -> Array:
        return denoise(self.blend, self.gain)

    @derived
    def _latest_past(self) -> dict[bytes, PastForecasts]:
        return {}

    def past(self, leads: Array) -> PastForecasts:
        """At those of the leads that are within the reach. Blocks of inits ask for the same ones again and again."""
        leads = leads[leads <= self.blend.reach]
        if (past := self._latest_past.get(key := leads.tobytes())) is None:
            past = forecast_the_past(self.blend, self._denoised, self.past_rows, leads, self.analogue_mean)
            self.__dict__["_latest_past"] = {key: past}
        return past

    def mean(self, history: History, leads: Array, depth: Array) -> Array:
        mean = self.blend.predict(history, leads)
        if self.analogue_mean is not None and (near := leads[leads <= self.blend.reach]).size:
            futures, descriptors = self.past(near).futures, self._descriptors(history)
            mean[:, : len(near)] = self.analogue_mean.apply(mean[:, : len(near)], near, futures, descriptors)
        if leads[0] == 0:
            mean[:, 0] = self.blend.analysis(history, self.gain)
            mean[depth == 1, 0] = self.lone_gain * as_real(history.series[history.rows[depth == 1]])
        return mean
