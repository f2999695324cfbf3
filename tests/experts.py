"""Forecasters that a user might bring, and a record on which the first is right."""

import numpy as np
import xarray as xr

from .support import dates


def folded(steps=420, seed=0):
    """Each cell is a V-shaped function of the next one along, which no linear model can see."""
    noise = np.random.default_rng(seed).standard_normal((steps, 2, 3))
    values = noise.copy()
    for step in range(1, steps):
        values[step] = 1.2 - 1.3 * np.abs(np.roll(values[step - 1], 1, axis=1)).clip(max=2) + 0.4 * noise[step]
    coords = {"time": dates(steps, "D"), "lat": [10.0, 0.0], "lon": [30.0, 20.0, 10.0]}
    return xr.Dataset({"v": (("time", "lat", "lon"), 280 + 5 * values, {"units": "K"})}, coords)


class Folded:
    """It knows the size of the fold in kelvins, and learns the rest. As is usual, fit changes it and returns it."""

    memory = 2

    def __init__(self, slope=1.3):
        self.slope = slope

    def _step(self, last):
        return -self.slope * np.abs(np.roll(last, 1, axis=-1) + self.mean).clip(max=10)

    def fit(self, anomalies):
        def misfit(mean):
            self.mean = mean
            return np.nanvar(anomalies[1:] - self._step(anomalies[:-1]))

        self.mean = min(np.linspace(-5, 5, 41), key=misfit)
        self.level = np.nanmean(anomalies[1:] - self._step(anomalies[:-1]))
        return self

    def predict(self, history, leads):
        forecast, last = [], history[:, -1]
        for _ in leads:
            forecast.append(last := self.level + self._step(last))
        return np.stack(forecast, axis=1)


class Memoriser:
    """Perfect on whatever it was fitted to: it looks up the nearest past field, and recites what followed."""

    memory = 1

    def fit(self, anomalies):
        self.record = anomalies
        return self

    def predict(self, history, leads):
        flat = self.record.reshape(len(self.record), -1)
        distance = np.square(history.reshape(len(history), 1, -1) - flat).sum(axis=2)
        return self.record.take(np.nanargmin(distance, axis=1)[:, None] + leads, axis=0, mode="clip")
