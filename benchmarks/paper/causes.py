"""Experiments that trace the claims that fail to their causes. A score is the mean RMSE over leads 1 to 32."""

import numpy as np
from scipy.spatial import KDTree

from xdiffcast.core.series import lagged_products

from ..common import table
from .claims import listed, scores
from .experiments import REGIMES
from .figures import leading_modes

# The state of a mode has so many training points within the distance that is judged.
NEIGHBOURS = 20


def _coefficients(e, system, mode, observed=False):
    modes = e.data(system)[1].diffcast.to_modes() if observed else e.truth_modes(system)
    return next(iter(modes.values())).sel(mode=e.number(system, mode)).values


def _verifying(e, truth):
    """(init, lead), from lead 1."""
    return truth[np.arange(e.size.train, len(truth) - e.size.leads)[:, None] + np.arange(1, e.size.leads + 1)]


def _score(errors):
    return float(np.sqrt((abs(errors) ** 2).mean(axis=0)).mean())


def integral_limits(e):
    """MSM, started from the observation, with its rate from the correlation time. The paper gives no upper limit."""
    observed, truth, train = _coefficients(e, 6, 8, True), _coefficients(e, 6, 8), e.size.train
    series = observed[:train] - observed[:train].mean()
    limits = train // 250 + 1, train // 25, train // 10, 2 * train // 5
    sums, pairs = lagged_products(series[:, None], limits[-1])
    correlation, found = (sums / pairs)[:, 0], {}
    for limit in limits:
        rate = -correlation[0] / np.trapezoid(correlation[: limit + 1])
        decay = np.exp(complex(-abs(rate.real), rate.imag) * np.arange(1, e.size.leads + 1))
        found[f"{limit} lags"] = _score(observed[train : -e.size.leads, None] * decay - _verifying(e, truth))
    return listed(found | {"climatology": e.climatology(6, [8])})


def inflations(e):
    forecasts = {
        "inflation 1": e.forecast(6, "perfect", [13], inflation=1.0),
        "inflation 1.05": e.forecast(6, "perfect", [13]),
    }
    return listed(scores({name: e.mode_skill(6, forecast, [13]) for name, forecast in forecasts.items()}))


def by_distance(e, regime, mode):
    """Apart for the half of the inits that lie nearest to the training record, and for the rest."""
    truth, train = _coefficients(e, regime, mode), e.size.train
    points = np.column_stack([truth.real, truth.imag])
    distance = KDTree(points[:train]).query(points[train : -e.size.leads], NEIGHBOURS)[0][:, -1]
    near, forecasts, found = distance <= np.median(distance), e.contest(regime, [mode]), {}
    for half, inits in (("near", near), ("far", ~near)):
        for name in ("diffusion", "spekf"):
            values = forecasts[name].psi.sel(mode=e.number(regime, mode)).transpose("init", "lead").values
            found[f"{half}: {name}"] = _score((values[:, 1:] - _verifying(e, truth))[inits])
    return listed(found)


def causes_table(e):
    rows = [
        ["F = 6, mode 8: MSM, by the upper limit of the correlation time's integral", integral_limits(e)],
        ["F = 6, mode 13: the perfect model that sees that mode, by its filter's inflation", inflations(e)],
    ]
    for regime in REGIMES:
        for mode in leading_modes(e, regime)[0]:
            rows.append([f"QG {regime}, mode {mode}: by the distance from training", by_distance(e, regime, mode)])
    return table(["experiment", "our numbers"], rows)
