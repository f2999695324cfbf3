"""statsforecast's exponential smoothing, and LightGBM on mlforecast's features."""

import numpy as np
import pandas as pd

from .learners import components


def _long(values):
    steps, cells = values.shape
    return pd.DataFrame(
        {"unique_id": np.arange(cells).repeat(steps), "ds": np.tile(np.arange(steps), cells), "y": values.T.ravel()}
    )


def exponential_smoothing(case):
    """AutoETS by cell. A seasonal record is tried with and without its cycle, and the better result is kept."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    def forecast(removed, period):
        library = StatsForecast([AutoETS(period, alias="model")], freq=1, n_jobs=2)
        frame = _long((case.values - removed)[:, case.is_scored])
        found = library.cross_validation(df=frame, h=case.leads, n_windows=len(case.valid), step_size=1, refit=False)
        mean = found.sort_values(["cutoff", "ds", "unique_id"])["model"].values.reshape(*case.valid.shape, -1)
        return case.restored(mean + (removed - case.normal)[:, case.is_scored][case.valid])

    tried = [forecast(case.normal, 1)]
    if case.seasonal and case.year == 12:
        tried.append(forecast(0 * case.normal, 12))
    return min(tried, key=lambda one: case.score(case.losses(one)))


def _features(case):
    """(step, scored cell, feature): its last values and running means, the season, and the leading series."""
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import ExponentiallyWeightedMean

    own = case.anomalies[:, case.is_scored]
    means = {1: [ExponentiallyWeightedMean(1 / steps) for steps in (4, 12, 48)]}
    library = MLForecast({}, freq=1, lags=range(1, 13 if case.year else 25), lag_transforms=means)
    # A row's features are those known a step before it.
    frame = library.preprocess(_long(np.vstack([own, own[-1:]])), dropna=False).sort_values(["ds", "unique_id"])
    lagged = frame.drop(columns=["unique_id", "ds", "y"]).values.reshape(len(own) + 1, own.shape[1], -1)[1:]
    shared = np.hstack([case.waves(1), *[next(components(case))[0]] * (case.values.shape[1] > 1)])
    cells = np.broadcast_to(np.arange(own.shape[1])[:, None], (*own.shape, 1))
    return np.concatenate([lagged, shared[:, None].repeat(own.shape[1], axis=1), cells], axis=2, dtype="f4")


def boosted_trees(case):
    """One model for each lead, pooled over the cells; tuned at the first lead and at the middle one."""
    import lightgbm

    features, targets, cut = _features(case), case.anomalies[:, case.is_scored], case.inner_train
    common = {"learning_rate": 0.08, "feature_fraction": 0.7, "verbose": -1, "feature_pre_filter": False}

    def samples(first, stop, lead, columns):
        rows = features[first : stop - lead, :, columns]
        return lightgbm.Dataset(rows.reshape(-1, rows.shape[2]), targets[first + lead : stop].ravel())

    def tuned(lead):
        """The leading series are the same for every cell, so trees can overfit them, and are tried without."""
        trials, own = [], features.shape[2] - 1 - min(case.values.shape[1], 10)
        for columns in [slice(None), *[slice(own)] * (case.values.shape[1] > 3)]:
            for leaf in (10, 200):
                settings, stop = common | {"min_data_in_leaf": leaf}, [lightgbm.early_stopping(20, verbose=False)]
                judged = [samples(cut, case.train, lead, columns)]
                trees = lightgbm.train(settings, samples(0, cut, lead, columns), 400, judged, callbacks=stop)
                trials.append((trees.best_score["valid_0"]["l2"], settings, trees.best_iteration, columns))
        return min(trials, key=lambda trial: trial[0])[1:]

    first, middle, forecasts = tuned(1), tuned(case.leads // 2), []
    for lead in case.ahead:
        settings, count, columns = first if lead**2 <= case.leads // 2 else middle
        trees = lightgbm.train(settings, samples(0, case.train, lead, columns), count)
        inits = features[case.train : -case.leads, :, columns]
        forecasts.append(trees.predict(inits.reshape(-1, inits.shape[2])).reshape(len(inits), -1))
    return case.restored(np.stack(forecasts, axis=1))
