"""Forecast noisy Lorenz-96, print the skill by lead and save a figure: ``python -m xdiffcast.demo [figure.png]``."""

import sys

import pandas as pd

import xdiffcast

from .runtime.extras import require


def main(path: str = "demo.png") -> None:
    require("matplotlib", "plot").use("Agg")
    pyplot = require("matplotlib.pyplot", "plot")
    truth = xdiffcast.lorenz96(forcing=8, steps=2500, seed=0)
    observed = truth.diffcast.observe(noise_variance=1.0, seed=1)
    train, test = observed.isel(time=slice(2000)), observed.isel(time=slice(2000, -24))
    models = {
        "xdiffcast": train.diffcast.fit(noise_variance=1.0),
        "linear": train.baseline.linear(noise_variance=1.0),
        "persistence": train.baseline.persistence(noise_variance=1.0),
    }
    forecasts = {name: model.forecast(test, leads=24, inits=test.time[::4]) for name, model in models.items()}
    skill = {name: forecast.diffcast.verify(truth) for name, forecast in forecasts.items()}
    table = pd.DataFrame({name: scores["u_rmse"].to_series() for name, scores in skill.items()})
    table.insert(1, "its spread", skill["xdiffcast"]["u_spread"].to_series())
    print(models["xdiffcast"], "\nRMSE against the truth, by lead:", table.iloc[::2].round(2), sep="\n")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    xdiffcast.plot.plume(forecasts["xdiffcast"], observed, x=0, ax=left)
    xdiffcast.plot.skill(skill, ax=right)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
