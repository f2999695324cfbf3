"""Skill on real and synthetic records, beside rivals. Run with ``python -m benchmarks.skill [--inner] [record ...]``.

With ``--inner`` the last quarter of each training period stands in for the test period. Choose settings on that.
"""

import sys
import warnings
from itertools import chain

import numpy as np

import xdiffcast

from .common import publish, stopwatch, table, with_interval
from .records import Case, real_cases, synthetic_cases
from .rivals import learners, nixtla, regressions


def ours(method):
    return lambda case: case.forecast_of(case.training.diffcast.fit(method=method, noise_variance=case.noise))


def baseline(name):
    return lambda case: case.forecast_of(getattr(case.training.baseline, name)(noise_variance=case.noise))


OURS = {"default": ours("auto"), "linear": baseline("linear")}
BASELINES = {"landmark": ours("landmark"), "lim": baseline("lim"), "persistence": baseline("persistence")}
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
    "default": ["train", "H", "score", "at lead 1", "spread / RMSE", "`linear`", "gain over `linear`"],
    "rivals": [*RIVALS, "the default's gain over the best"],
    "baselines": [f"`{name}`" for name in BASELINES],
    "crps": [*OURS, *BASELINES, "ESN", "simplex"],
    "seconds": [*OURS, *RIVALS],
}


def contest(case):
    """This record's row of each table."""
    losses, seconds = {}, {}
    for name, run in (OURS | BASELINES | RIVALS).items():
        with stopwatch() as watch:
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
            interval(lambda inits: case.score(own, inits)),
            float(case.rmse_by_lead(own)[0]),
            f"{spread.mean():.2f} ({spread.min():.2f} to {spread.max():.2f})",
            scores["linear"],
            gain("linear"),
        ],
        "rivals": [*(f"**{scores[n]:.3f}**" if n == best else scores.get(n, "") for n in RIVALS), gain(best)],
        "seconds": [seconds.get(name, "") for name in HEADERS["seconds"]],
    }
    if not case.large:
        rows["baselines"] = [scores[name] for name in BASELINES]
        rows["crps"] = [case.crps(losses[name]) for name in HEADERS["crps"]]
    return {name: [case.name, *row] for name, row in rows.items()}


def tables(results):
    return {n: table(["record", *header], [rows[n] for rows in results if n in rows]) for n, header in HEADERS.items()}


def warm_up():
    """Imports and compiling are no part of any job."""
    contest(Case("warming up", xdiffcast.lorenz96(steps=150, size=24, seed=0), 120, 2))


def calibration(cases):
    """Spread over RMSE at the worst leads, ensembles against Gaussians, and the blend against the paper's method."""
    named, rows = {case.name: case for case in cases if not case.year}, []
    for forcing in (6, 8):
        truth = xdiffcast.lorenz96(forcing, steps=10032, seed=0)
        named[f"Lorenz-96 field, F = {forcing}"] = Case("", truth, 5000, 32, noise=1.0)
    for name in ("noisy circle", "Lorenz-96 field, F = 6", "Lorenz-96 field, F = 8", "Lorenz-63 x", "laser"):
        if (case := named.get(name)) is None:
            continue
        model = case.training.diffcast.fit(noise_variance=case.noise, coupling="none" if "field" in name else "auto")
        skill = model.forecast(case.test, leads=case.leads).diffcast.verify(case.truth)
        if case.noise:
            for variable in case.scored:
                ratio = skill[f"{variable}_spread"] / skill[f"{variable}_rmse"]
                rows.append(
                    [
                        f"{name}, {variable}",
                        "spread / RMSE over leads 0 to 32",
                        f"{ratio.min():.2f} to {ratio.max():.2f}",
                    ]
                )
        else:
            variable = case.scored[0]
            members = model.ensemble(case.test, leads=case.leads, members=100, seed=0).diffcast.verify(case.truth)
            rows.append(
                [
                    name,
                    "CRPS of 100 members / that of a Gaussian",
                    float(members[f"{variable}_crps"].sum() / skill[f"{variable}_crps"].sum()),
                ]
            )
        if name == "noisy circle":
            exact = case.training.diffcast.fit(method="exact", coupling="joint", noise_variance=case.noise)
            theirs = exact.forecast(case.test, leads=case.leads).diffcast.verify(case.truth)
            ratio = np.hypot(skill.x_rmse, skill.y_rmse) / np.hypot(theirs.x_rmse, theirs.y_rmse)
            rows.append(
                [
                    name,
                    'RMSE / that of `method="exact"`: mean and worst lead',
                    f"{ratio.mean():.3f} and {ratio.max():.3f}",
                ]
            )
    return table(["record", "measure", "value"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    words = [word for word in sys.argv[1:] if word != "--inner"] or [""]
    cases = (case for case in chain(real_cases(), synthetic_cases()) if any(word in case.name for word in words))
    warm_up()
    for name, text in tables([contest(case.inner() if "--inner" in sys.argv else case) for case in cases]).items():
        print(text) if sys.argv[1:] else publish(f"skill-{name}", text)
    if not sys.argv[1:]:
        publish("skill-calibration", calibration(chain(real_cases(), synthetic_cases())))
