"""One small model of every kind, with observations that follow its training record."""

from functools import cache

import numpy as np

import xdiffcast

from .support import field, globe, split


@cache
def ring():
    return xdiffcast.lorenz96(8, steps=460, size=8, seed=0).diffcast.observe(0.25, seed=1)


def sea():
    ds = field(150)
    ds["v"] = ds.v.where((ds.lat < 50) | (ds.lon > 15)) + 3 * np.cos(np.pi * ds.time.dt.month / 6)
    ds.v.attrs["units"] = "K"
    return ds.convert_calendar("360_day", align_on="date")


def circle():
    return xdiffcast.circle(steps=330, seed=0).diffcast.observe(0.01, seed=1)


KINDS = {
    "auto": (sea, lambda ds: ds.diffcast.fit(modes=3, trend=True)),
    "nonlinear": (circle, lambda ds: ds.diffcast.fit(noise_variance=0.01, n_basis=20)),
    "landmark": (lambda: globe(150), lambda ds: ds.diffcast.fit(method="landmark", modes=3)),
    "exact": (
        circle,
        lambda ds: ds.diffcast.fit(method="exact", coupling="joint", n_basis=20, noise_variance=0.01),
    ),
    "local": (ring, lambda ds: ds.diffcast.fit(coupling="local", noise_variance=0.25, lags=2, n_basis=8)),
    "persistence": (sea, lambda ds: ds.baseline.persistence()),
    "climatology": (sea, lambda ds: ds.baseline.climatology(modes=3)),
    "msm": (ring, lambda ds: ds.baseline.msm(noise_variance=0.25)),
    "ar3": (circle, lambda ds: ds.baseline.ar3(noise_variance=0.01)),
    "spekf": (ring, lambda ds: ds.baseline.spekf(noise_variance=0.25, modes=[0, 2])),
    "linear": (ring, lambda ds: ds.baseline.linear(noise_variance=0.25, modes=2)),
    "lim": (sea, lambda ds: ds.baseline.lim(modes=4)),
    "perfect": (ring, lambda ds: ds.l96.perfect_model(0.25, members=24)),
}


@cache
def example(kind):
    make, fit = KINDS[kind]
    train, obs = split(make(), -20)
    return fit(train), obs


def every_result(model, obs):
    """What each method of a model gives."""
    mode = int(model.summary().mode[0])
    return {
        "outlook": model.forecast(leads=3),
        "hindcast": model.forecast(obs, leads=[0, 2], inits=obs.time[-2:]),
        "ensemble": model.ensemble(obs, leads=1, members=2, seed=1, inits=obs.time[-1:]),
        "filter": model.filter(obs.isel(time=slice(3))),
        "density": model.density(leads=[2], mode=mode, points=9).to_dataset(),
        "summary": model.summary(),
    }
