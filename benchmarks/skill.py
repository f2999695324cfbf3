"""Skill on real and synthetic records, beside baselines and rivals. Run with ``python -m benchmarks.skill``.

Real records are read from the folder that XDIFFCAST_TEST_DATA names.
"""

import warnings

import numpy as np

import xdiffcast

from . import rivals
from .common import publish, stopwatch, table
from .records import real_cases, synthetic_cases


def ours(method, **options):
    return lambda case: case.score_model(
        case.training.diffcast.fit(method=method, noise_variance=case.noise, **options)
    )


def baseline(name):
    return lambda case: case.score_model(getattr(case.training.baseline, name)(noise_variance=case.noise))


MODELS = {
    "auto": ours("auto"),
    "landmark": ours("landmark"),
    "persistence": baseline("persistence"),
    "linear": baseline("linear"),
    "LIM": baseline("lim"),
    "ESN": rivals.echo_state_network,
    "simplex": rivals.simplex,
}


def contest(cases, models=MODELS):
    """Markdown tables of RMSE, of CRPS and of seconds, with the best of each row in bold."""
    results = {}
    for case in cases:
        for name, run in models.items():
            with stopwatch() as watch:
                scores = run(case)
            results[case.name, name] = scores | {"seconds": watch.seconds}
            print(case.name, name, results[case.name, name], flush=True)

    def cells(case, score, form=".3f"):
        texts = [format(results[case.name, name][score], form) for name in models]
        return [f"**{text}**" if score != "seconds" and text == min(texts, key=float) else text for text in texts]

    return {
        "rmse": table(
            ["record", "train", "H", "target", *models],
            [[c.name, c.train, c.leads, c.target or "", *cells(c, "rmse")] for c in cases],
        ),
        "crps": table(
            ["record", *models, "spread / RMSE of auto"],
            [[c.name, *cells(c, "crps"), f"{results[c.name, 'auto']['spread']:.2f}"] for c in cases],
        ),
        "seconds": table(["record", *models], [[c.name, *cells(c, "seconds", ".1f")] for c in cases]),
    }


def calibration(cases):
    """Spread over RMSE at the worst leads, ensembles against Gaussians, and the blend against the paper's method."""
    named, rows = {case.name: case for case in cases}, []
    for forcing in (6, 8):
        truth = xdiffcast.lorenz96(forcing, steps=10032, seed=0)
        named[f"Lorenz-96 field, F = {forcing}"] = type(cases[0])("", truth, 5000, 32, noise=1.0)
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
    cases = real_cases() + synthetic_cases()
    for name, text in contest(cases).items():
        publish(f"skill-{name}", text)
    publish("skill-calibration", calibration(cases))
