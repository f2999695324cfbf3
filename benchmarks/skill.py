"""Skill on real and synthetic records, beside rivals. Run with ``python -m benchmarks.skill [--inner] [record ...]``.

With ``--inner`` the last quarter of each training period stands in for the test period. Choose settings on that.
"""

import sys
import warnings
from itertools import chain

import numpy as np

import xdiffcast

from .common import cpu_stopwatch, publish, table, with_interval
from .records import Case, real_cases, synthetic_cases
from .rivals import learners, nixtla, regressions


def ours(method):
    return lambda case: case.forecast_of(case.training.diffcast.fit(method=method, noise_variance=case.noise))


def baseline(name):
    return lambda case: case.forecast_of(getattr(case.training.baseline, name)(noise_variance=case.noise))


OURS = {"default": ours("auto"), "linear": baseline("linear"), "landmark": ours("landmark")}
RIVALS = {
    "cells": regressions.cell_regression,
    "xeofs": regressions.inverse_model,
    "ESN": learners.echo_state_network,
    "simplex": learners.simplex,
    "AutoETS": nixtla.exponential_smoothing,
    "LightGBM": nixtla.boosted_trees,
    "XRO": regressions.recharge_oscillator,
}
CHEAP = ("default", "linear", "cells", "xeofs")
HEADERS = {
    "default": ["train", "H", "score", "CRPS", "spread / RMSE", "gain over `linear`", "`landmark`"],
    "rivals": ["best rival", "its score", "our gain", "our seconds", "its seconds"],
}


def contest(case):
    """This record's row of each table."""
    losses, seconds = {}, {}
    for name, run in (OURS | RIVALS).items():
        with cpu_stopwatch() as watch:
            forecast = run(case) if name in CHEAP or not case.large else None
        if forecast is not None:
            losses[name], seconds[name] = case.losses(forecast), f"{watch.seconds:.1f}"
            print(case.name, name, f"{case.score(losses[name]):.3f}", seconds[name], sep=" | ", flush=True)
    own, scores = losses["default"], {name: case.score(found) for name, found in losses.items()}

    def interval(statistic):
        # Errors stay correlated for about as long as forecasts overlap, and a whole year shares its climate.
        return with_interval(statistic, len(case.valid), max(2 * case.leads, round(case.year or 0)))

    def gain(other):
        return interval(lambda inits: case.score(losses[other], inits) - case.score(own, inits))

    best = min(RIVALS.keys() & losses.keys(), key=scores.get)
    spread = np.sqrt(own.variance.mean(axis=0) / own.squares.mean(axis=0))
    rows = {
        "default": [
            case.train,
            case.leads,
            scores["default"],
            case.crps(own),
            f"{spread.mean():.2f}",
            gain("linear"),
            scores.get("landmark", ""),
        ],
        "rivals": [best, scores[best], gain(best), seconds["default"], seconds[best]],
    }
    return {name: [case.name, *row] for name, row in rows.items()}


def tables(results):
    return {n: table(["record", *header], [rows[n] for rows in results]) for n, header in HEADERS.items()}


def warm_up():
    """Imports and compiling are no part of any job."""
    contest(Case("warming up", xdiffcast.lorenz96(steps=150, size=24, seed=0), 120, 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    words = [word for word in sys.argv[1:] if word != "--inner"] or [""]
    cases = (case for case in chain(real_cases(), synthetic_cases()) if any(word in case.name for word in words))
    warm_up()
    for name, text in tables([contest(case.inner() if "--inner" in sys.argv else case) for case in cases]).items():
        print(text) if sys.argv[1:] else publish(f"skill-{name}", text)
