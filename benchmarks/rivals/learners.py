"""A reservoir and simplex projection, which see a field through its EOFs."""

from itertools import product

import numpy as np
import pandas as pd

from xdiffcast.stats.noise import less_noise

# As many as xdiffcast keeps, or fewer if that validates better.
_COMPONENTS = (10, 50)


def components(case):
    """By rising count: series (step, series) of about unit size, and their orthogonal patterns (series, cell)."""
    training = case.anomalies[: case.train]
    if len(case.present) > 1:
        choices = [np.diag(training.std(axis=0))]
    else:
        _, singular, right = np.linalg.svd(training, full_matrices=False)
        every = right[singular > 1e-3 * singular[0]] * singular[0] / np.sqrt(case.train)
        choices = [every[:count] for count in sorted({min(count, len(every)) for count in _COMPONENTS})]
    return ((case.anomalies @ np.linalg.pinv(patterns), patterns) for patterns in choices)


def _tuned(case, forecaster, settings):
    """``forecaster`` returns a forecast (init, lead, series) for each variant of a setting."""
    cut, season, trials = case.inner_train, case.waves(1), []
    for series, patterns in components(case):
        left_out = (case.anomalies - series @ patterns)[cut : case.train, case.is_scored] ** 2
        patterns = patterns[:, case.is_scored]
        for setting in settings:
            variants = forecaster(series[: case.train], season[: case.train], cut, case.ahead, setting)
            for variant, forecast in enumerate(variants):
                errors = forecast - series[case.inner_valid]
                squares = (errors**2).mean(axis=0) @ (patterns**2).mean(axis=1) + left_out.mean()
                trials.append((np.sqrt(squares).mean(), setting, variant, series, patterns, errors, left_out))
                trials = [min(trials, key=lambda trial: trial[0])]
    _, setting, variant, series, patterns, errors, left_out = trials[0]
    # Neither has a spread of its own, so each gets that of its validation errors.
    variance = ((errors @ patterns) ** 2).mean(axis=0) + left_out.mean(axis=0)
    deviation = np.sqrt(less_noise(variance, case.noise or 0))
    return case.restored(forecaster(series, season, case.train, case.ahead, setting)[variant] @ patterns, deviation)


def _echo_state(series, season, train, leads, setting):
    from reservoirpy.nodes import Reservoir

    radius, leak, scaling, with_season = setting
    season = season if with_season else season[:, :0]
    states = Reservoir(500, sr=radius, lr=leak, input_scaling=scaling, seed=0).run(np.hstack([series, season]))
    by_season = (series[:, :, None] * season[:, None]).reshape(len(series), -1)
    features = np.column_stack([states, series, by_season, np.ones(len(series))])
    rows = np.arange(min(100, train // 10), train - leads[-1])
    values, vectors = np.linalg.eigh(features[rows].T @ features[rows] / len(rows))
    cross = vectors.T @ (features[rows].T @ series[rows[:, None] + leads].reshape(len(rows), -1)) / len(rows)
    rotated = features[train : -leads[-1]] @ vectors
    return [
        (rotated @ (cross / (values + ridge)[:, None])).reshape(len(rotated), len(leads), -1)
        for ridge in 10.0 ** np.arange(-8, 2)
    ]


def echo_state_network(case):
    """reservoirpy's reservoir of 500 units, with a ridge readout for each lead."""
    seasons = (False, True)[: 1 + bool(case.waves(1).size)]
    return _tuned(case, _echo_state, list(product((0.6, 0.95, 1.25), (0.1, 0.4, 1.0), (0.2, 1.0), seasons)))


def _simplex(series, season, train, leads, setting):
    import pyEDM

    dimension, spacing, neighbours, count, season_weight = setting
    coordinates = np.hstack([series[:, :count], *[season_weight * season] * bool(season_weight)])
    names = [f"c{i}" for i in range(coordinates.shape[1])]
    found = pyEDM.Simplex(
        dataFrame=pd.DataFrame({"time": np.arange(len(series)), **dict(zip(names, coordinates.T))}),
        columns=names,
        target="c0",
        lib=[1, train - int(leads[-1]) + 1],
        pred=[train + 1, len(series) - int(leads[-1])],
        E=dimension,
        tau=-spacing,
        knn=neighbours or min(dimension * len(names) + 1, train // 4),
        Tp=1,
        returnObject=True,
    )
    # pyEDM's neighbours and weights do not depend on the lead, so one search serves every lead and series.
    weights = np.exp(-found.knn_distances / np.maximum(found.knn_distances[:, :1], 1e-6))
    weights /= weights.sum(axis=1, keepdims=True)
    return [np.stack([np.einsum("nk,nkc->nc", weights, series[found.knn_neighbors + lead]) for lead in leads], axis=1)]


def simplex(case):
    """pyEDM's simplex projection. Its distance is between the leading series, or between all of them."""
    counts, seasons = (3, 50)[: 1 + (case.values.shape[1] > 3)], (0, 0.5)[: 1 + bool(case.waves(1).size)]
    settings = product((2, 4, 8, 16, 32), (1, 3, 6), (0, 30), counts, seasons)
    return _tuned(case, _simplex, [s for s in settings if s[0] * s[1] < case.train / 8 and s[0] * s[3] <= 100])
