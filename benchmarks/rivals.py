"""Other people's forecasters, tuned on the last quarter of the training period."""

from itertools import product

import numpy as np
import pandas as pd

_MOST_COMPONENTS = 10


class Components:
    """A case's observations as a few standardised series: leading EOFs for a field, without the monthly means."""

    def __init__(self, case):
        self.case = case
        names = list(case.observed.data_vars)
        parts = [case.observed[name].values.reshape(case.observed.sizes["time"], -1) for name in names]
        values = np.hstack(parts).astype(float)
        self.scored = np.concatenate([np.full(part.shape[1], name in case.scored) for name, part in zip(names, parts)])
        self.normal = np.broadcast_to(values[: case.train].mean(axis=0), values.shape)
        if case.monthly_reference:
            self.normal = case.monthly_means(values)
        anomalies = np.nan_to_num(values - self.normal)
        if len(names) > 1:
            self.patterns = np.diag(anomalies[: case.train].std(axis=0))
        else:
            _, singular, right = np.linalg.svd(anomalies[: case.train], full_matrices=False)
            self.patterns = right[singular > 0.05 * singular[0]][:_MOST_COMPONENTS] * singular[0] / np.sqrt(case.train)
        self.series = anomalies @ np.linalg.pinv(self.patterns)

    def run(self, forecaster, settings):
        """Scores of the setting that validates best. ``forecaster`` maps to (setting's variant, init, lead, series)."""
        case, leads = self.case, np.arange(1, self.case.leads + 1)
        cut = 3 * case.train // 4
        truth = self.series[np.arange(cut, case.train - case.leads)[:, None] + leads]
        trials = []
        for setting in settings:
            for variant, forecast in enumerate(forecaster(self.series[: case.train], cut, leads, setting)):
                errors = ((forecast - truth) @ self.patterns)[..., self.scored]
                trials.append((np.sqrt((errors**2).mean(axis=(0, 2))).mean(), setting, variant, forecast - truth))
        _, setting, variant, errors = min(trials, key=lambda trial: trial[0])
        forecast = forecaster(self.series, case.train, leads, setting)[variant]
        mean = (forecast @ self.patterns + self.normal[case.valid])[..., self.scored]
        # Neither rival has a spread of its own, so each gets that of its validation errors.
        left_out = np.nanvar(
            case.matrix(case.training, "time") - (self.series @ self.patterns + self.normal)[: case.train, self.scored],
            axis=0,
        )
        variance = ((errors @ self.patterns)[..., self.scored] ** 2).mean(axis=0) + left_out
        deviation = np.sqrt(np.maximum(variance - (case.noise or 0), 0.02 * variance))
        return case.score(mean, np.broadcast_to(deviation, mean.shape))


def _echo_state(series, train, leads, setting):
    from reservoirpy.nodes import Reservoir

    radius, leak, scaling = setting
    states = Reservoir(500, sr=radius, lr=leak, input_scaling=scaling, seed=0).run(series)
    features, rows = (
        np.column_stack([states, series, np.ones(len(series))]),
        np.arange(min(100, train // 10), train - leads[-1]),
    )
    values, vectors = np.linalg.eigh(features[rows].T @ features[rows] / len(rows))
    cross = vectors.T @ features[rows].T @ series[rows[:, None] + leads].reshape(len(rows), -1) / len(rows)
    rotated = features[train : -leads[-1]] @ vectors
    return [
        (rotated @ (cross / (values + ridge)[:, None])).reshape(len(rotated), len(leads), -1)
        for ridge in 10.0 ** np.arange(-8, 2)
    ]


def echo_state_network(case):
    """reservoirpy's reservoir of 500 units, with a ridge readout for each lead."""
    return Components(case).run(_echo_state, list(product((0.6, 0.95, 1.25), (0.1, 0.4, 1.0), (0.2, 1.0))))


def _simplex(series, train, leads, setting):
    import pyEDM

    (dimension, spacing, neighbours), count = setting, min(series.shape[1], 3)
    frame = pd.DataFrame({"time": np.arange(len(series)), **{f"c{i}": series[:, i] for i in range(count)}})
    found = pyEDM.Simplex(
        dataFrame=frame,
        columns=[f"c{i}" for i in range(count)],
        target="c0",
        lib=[1, train - int(leads[-1]) + 1],
        pred=[train + 1, len(series) - int(leads[-1])],
        E=dimension,
        tau=-spacing,
        knn=neighbours or dimension * count + 1,
        Tp=1,
        returnObject=True,
    )
    # pyEDM's neighbours and weights do not depend on the lead, so one search serves every lead and series.
    weights = np.exp(-found.knn_distances / np.maximum(found.knn_distances[:, :1], 1e-6))
    weights /= weights.sum(axis=1, keepdims=True)
    return [np.stack([np.einsum("nk,nkc->nc", weights, series[found.knn_neighbors + lead]) for lead in leads], axis=1)]


def simplex(case):
    """pyEDM's simplex projection, on up to three leading series."""
    settings = product((2, 4, 8, 16, 32), (1, 3, 6), (0, 30))
    return Components(case).run(_simplex, [s for s in settings if s[0] * s[1] < case.train / 8])
