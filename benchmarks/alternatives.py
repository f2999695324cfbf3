"""Time and score beside what a user might pick instead. Run with ``python -m benchmarks.alternatives``.

Each takes the values (step, cell) and their seasonal cycle, and returns forecasts (init, lead, cell).
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import xdiffcast

from .common import publish, stopwatch, table
from .fields import FIELDS, seasonal_cycle

FILES = ("ersst5_bering", "xmca_sst", "HadISST_sst_5x5")


def _valid(field, steps, train=None):
    return np.arange(train or field.train, steps - field.leads)[:, None] + np.arange(1, field.leads + 1)


def _cross_validated(library, field, values, **options):
    """One fit up to the first init, which Nixtla's libraries count as a training step."""
    steps, cells = values.shape
    frame = pd.DataFrame({"unique_id": np.arange(cells).repeat(steps), "ds": np.tile(np.arange(steps), cells)})
    windows = {"h": field.leads, "n_windows": len(_valid(field, steps)), "step_size": 1, "refit": False}
    found = library.cross_validation(df=frame.assign(y=values.T.ravel()), **windows, **options)
    return found.sort_values(["cutoff", "ds", "unique_id"])["model"].values.reshape(-1, field.leads, cells)


def exponential_smoothing(field, values, cycle, of_anomalies):
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    library = StatsForecast([AutoETS(1 if of_anomalies else 12, alias="model")], freq=1, n_jobs=2)
    removed = cycle * of_anomalies
    return _cross_validated(library, field, values - removed) + removed[_valid(field, len(values))]


def _month(steps):
    return steps % 12


def boosted_trees(field, values, cycle):
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import ExponentiallyWeightedMean

    means = {1: [ExponentiallyWeightedMean(1 / steps) for steps in (4, 12, 48)]}
    trees = LGBMRegressor(n_estimators=200, learning_rate=0.05, min_child_samples=200, verbose=-1)
    library = MLForecast({"model": trees}, freq=1, lags=range(1, 13), lag_transforms=means, date_features=[_month])
    return _cross_validated(library, field, values - cycle, max_horizon=field.leads) + cycle[_valid(field, len(values))]


def inverse_model(field, values, cycle):
    from xeofs.single import EOF

    anomalies = xr.DataArray(values - cycle, {"time": range(len(values)), "cell": range(values.shape[1])})

    def forecast(train, stop, modes):
        eofs = EOF(n_modes=modes, random_state=0).fit(anomalies[:train], "time")
        series, patterns = eofs.transform(anomalies[:stop]).transpose("time", "mode").values, eofs.components().values
        step = np.linalg.lstsq(series[: train - 1], series[1:train], rcond=None)[0]
        ahead = [series[train : -field.leads] @ np.linalg.matrix_power(step, k + 1) for k in range(field.leads)]
        return np.stack(ahead, axis=1) @ patterns + anomalies[:train].values.mean(axis=0)

    def loss(modes):
        cut = 3 * field.train // 4
        return np.mean((forecast(cut, field.train, modes) - anomalies.values[_valid(field, field.train, cut)]) ** 2)

    best = min((modes for modes in (5, 10, 15, 20, 30, 50) if modes < values.shape[1]), key=loss)
    return forecast(field.train, len(values), best) + cycle[_valid(field, len(values))]


def default(field, values, cycle):
    record = field.read().transpose("time", ...)
    model = record[: field.train].diffcast.fit()
    mean = model.forecast(record[field.train : -field.leads], leads=range(1, field.leads + 1))[field.variable].values
    return mean.reshape(*mean.shape[:2], -1)[..., record.notnull().all("time").values.ravel()]


MODELS = {
    "xdiffcast": default,
    "statsforecast: AutoETS by cell": partial(exponential_smoothing, of_anomalies=False),
    "the same, of anomalies": partial(exponential_smoothing, of_anomalies=True),
    "mlforecast: LightGBM": boosted_trees,
    "xeofs: linear inverse model": inverse_model,
}


def contest(field):
    values = field.read().transpose("time", ...).values
    values = values.reshape(len(values), -1)[:, np.isfinite(values).all(axis=0).ravel()].astype(float)
    cycle, valid = seasonal_cycle(values, field.train, field.steps_per_year), _valid(field, len(values))
    cells = []
    for name, model in MODELS.items():
        with stopwatch() as watch:
            forecast = model(field, values, cycle)
        error, usual = (np.mean((guess - values[valid]) ** 2, axis=(0, 2)) ** 0.5 for guess in (forecast, cycle[valid]))
        cells.append(f"{np.mean(error / usual):.3f}, {watch.seconds:.1f} s")
        print(field.name, name, cells[-1], flush=True)
    return f"{field.name}, {values.shape[1]} cells", *cells


if __name__ == "__main__":
    import mlforecast  # noqa: F401  (imports are no part of any job)
    import statsforecast.models  # noqa: F401
    import xeofs  # noqa: F401

    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    fields = [field for field in FIELDS if field.file in FILES]
    fields[0].read()[:100, :3, :3].diffcast.fit().forecast(leads=1)
    header, *rows = zip(["score, time", *MODELS], *map(contest, fields))
    publish("alternatives", table(header, rows))
