"""The tails, the members' paths, and the diffusion forecast as a source of shape: ``python -m benchmarks.tails``."""

import warnings

import numpy as np

import xdiffcast

from .common import publish, read, table

LEVELS = (np.arange(50) + 0.5) / 50


def rivers():
    flow = read("camels_fr_daily").discharge.transpose("time", ...)
    return flow[:, flow.notnull().all("time").values]


def sea():
    return read("oisst_tasman_daily").sst.squeeze().transpose("time", ...)[:, ::4, ::4]


def crps(quantiles, truth):
    """Of quantiles (..., level)."""
    miss = truth[..., None] - quantiles
    return 2 * float(np.nanmean(miss * (LEVELS - (miss < 0))))


def variogram(members, truth, axis):
    """Of order 1/2 (Scheuerer and Hamill 2015), over neighbours along an axis. The members are on the first."""
    made, seen = (np.sqrt(np.abs(np.diff(part, axis=axis))) for part in (members, truth))
    return float(np.nanmean((made.mean(axis=0) - seen) ** 2))


def tails_and_paths():
    tails, paths = [], []
    for name, x, train in (("French rivers", rivers(), 5114), ("Tasman Sea SST", sea(), 9131)):
        model, truth = x[:train].diffcast.fit(), x.values[train + 1 :]
        q = model.quantiles(x[train:-1], leads=[1], q=[0.001, 0.01, 0.99, 0.999])[x.name].values[:, 0]
        beyond = truth < q[:, 0], truth < q[:, 1], truth > q[:, 2], truth > q[:, 3]
        tails.append([name, *(f"{100 * part[np.isfinite(truth)].mean():.2f}" for part in beyond), (q[:, 1] == 0).sum()])

        inits = np.arange(train, len(x) - 14, 10)
        made = model.ensemble(x[train:], leads=range(1, 15), inits=x.time.values[inits], members=50, seed=0)[x.name]
        members, truth = made.transpose("member", ...).values, x.values[inits[:, None] + np.arange(1, 15)]
        shuffled = np.random.default_rng(0).permuted(members, axis=0)
        changes = [np.nanmean(np.abs(np.diff(part, axis=1 - truth.ndim))) for part in (members, truth)]
        scores = [variogram(members, truth, a) / variogram(shuffled, truth, a) for a in (1 - truth.ndim, -1)]
        score = crps(np.moveaxis(np.sort(members, axis=0), 0, -1), truth)
        paths.append([name, score, *scores, float(changes[0] / changes[1])])
    publish("tails", table(["record", "0.1%", "1%", "99%", "99.9%", "1% quantiles that are zero"], tails))
    header = ["record", "CRPS", "variogram score in time", "in space", "size of daily changes"]
    publish("paths", table(header, paths))


def diffusion_shapes():
    rows = []
    for name, x, train, leads in (
        ("Niño-3.4", read("nino34").to_dataarray()[0], 600, [3, 9]),
        ("MJO, first index", read("mjo_rmm").sel(time=slice("1979", None)).to_dataarray()[0], 11000, [5, 15]),
        ("a French river", rivers()[:, 0], 5114, [1, 7]),
        ("sunspots", read("sunspots").to_dataarray()[0], 2400, [6, 36]),
    ):
        x = x.reset_coords(drop=True).rename(x.name or "v")
        inits = np.linspace(train, len(x) - 1 - leads[-1], min(400, len(x) - train - leads[-1])).astype(int)
        own, other = (
            x[:train]
            .diffcast.fit(method=method)
            .quantiles(x[train:], leads=leads, inits=x.time.values[inits], q=LEVELS)
            for method in ("auto", "landmark")
        )
        own, other, truth = own[x.name].values, other[x.name].values, x.values[inits[:, None] + leads]
        shape = (other - other.mean(-1, keepdims=True)) / (other.std(-1, keepdims=True) + 1e-12)
        borrowed = own.mean(-1, keepdims=True) + own.std(-1, keepdims=True) * shape
        rows.append([name, *(crps(own + share * (borrowed - own), truth) / crps(own, truth) for share in (0.5, 1))])
    publish("diffusion-shape", table(["record", "half its shape", "all its shape"], rows))


def main():
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    tails_and_paths()
    diffusion_shapes()


if __name__ == "__main__":
    main()
