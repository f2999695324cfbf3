"""Chronos-2, a pretrained forecaster: as a rival, and as an expert."""

from functools import cache

import numpy as np


@cache
def pipeline():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def quantiles(histories, leads, levels):
    """(history, lead from 1, level)"""
    contexts = [np.asarray(history, np.float32) for history in histories]
    found, _ = pipeline().predict_quantiles(contexts, prediction_length=leads, quantile_levels=list(levels))
    return np.concatenate([one.numpy() for one in found])


class Chronos:
    def __init__(self, memory):
        self.memory = memory

    def fit(self, anomalies):
        return self

    def predict(self, history, leads):
        return quantiles(history, len(leads), [0.5])[..., 0]
