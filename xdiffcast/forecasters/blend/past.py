"""The blend's hindcasts of its own training record, from which its errors are learnt."""

from dataclasses import dataclass

import numpy as np

from ...core.series import take_rows
from ...core.types import Array
from .analogue_mean import AnalogueMean
from .designs import History, annual_waves
from .mean import Blend

_VALUES = 2_000_000
_SITUATIONS = (400, 6000)


@dataclass
class PastForecasts:
    """Arrays over past situations have axes (situation, lead from 0 to the reach, column)."""

    rows: Array
    descriptors: Array
    forecast: Array
    futures: Array
    """With the observation noise filtered out; the forecast where the record does not say."""
    errors: Array
    """Against those futures, scaled to a mean square of 1."""
    mean_square: Array
    """(lead, column), against the noisy observations."""


def describe_situations(blend: Blend, history: History, horizon: int, shares: Array, leave_out: bool = False) -> Array:
    """A situation is known by its forecast, then by the phase of the year if there is one."""
    forecast = blend.predict(history, blend.leads[blend.leads <= max(horizon, 4)], leave_out) * np.sqrt(shares)
    parts = [forecast.reshape(len(forecast), -1)]
    if history.season is not None:
        parts.append(annual_waves(history.season, 1)[:, 1:])
    return np.hstack(parts)


def forecast_the_past(
    blend: Blend, denoised: Array, horizon: int, shares: Array, nudge: AnalogueMean | None
) -> PastForecasts:
    leads = np.arange(blend.reach + 1)
    size = int(np.clip(_VALUES // (len(leads) * len(shares)), *_SITUATIONS))
    rows = np.sort(np.random.default_rng(0).permutation(blend.training.rows(blend.span))[:size])
    history = blend.training.history(rows)
    descriptors = describe_situations(blend, history, horizon, shares, leave_out=True)
    forecast, known = blend.predict(history, leads, leave_out=True), blend.training.known(rows, leads)
    futures = np.where(known[..., None], take_rows(denoised, rows[:, None] + leads), forecast)
    if nudge is not None:
        forecast = nudge.apply_to_past(forecast, descriptors, leads, rows, futures)
    errors = futures - forecast
    raw = np.where(known[..., None], take_rows(blend.series, rows[:, None] + leads) - forecast, 0)
    mean_square = (raw**2).sum(axis=0) / np.maximum(known.sum(axis=0), 1)[:, None]
    for lead in leads[1:]:
        # Futures that are not in the record borrow the errors of situations whose futures are.
        have, lack = np.flatnonzero(known[:, lead]), np.flatnonzero(~known[:, lead])
        if len(have) < 2:
            errors[:, lead], mean_square[lead] = errors[:, lead - 1], mean_square[lead - 1]
        else:
            errors[lack, lead] = errors[have[lack % len(have)], lead]
    errors[:, 0] = errors[:, 1]
    errors /= np.sqrt((errors**2).mean(axis=0)) + 1e-30
    return PastForecasts(rows, descriptors, forecast, futures, errors, mean_square + 1e-20)
