"""Predictors, forcing and other systems' forecasts. Run with ``python -m benchmarks.outside [--inner] [case ...]``.

With ``--inner`` the last quarter of each training period stands in for the test period. Choose settings on that.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm, rankdata

import xdiffcast

from .common import cpu_stopwatch, path_of, publish, read, table, with_interval
from .rivals.regressions import xro_forecast

WEATHER = ["precip", "temp", "pet"]
# The median and the best efficiency in Collenteur et al. (2024).
CHALLENGE = {"Netherlands": ("0.75", "0.89"), "USA": ("0.89", "0.94"), "Sweden": ("0.52", "0.66")}


def inner_split(record, train, inner):
    return (record.isel(time=slice(train)), 3 * train // 4) if inner else (record, train)


def principal_components(rain, indices, train, like):
    """Terciles laid out as ours, from a regression of the coming season's normal scores."""
    coming = rain.rolling(time=3).mean().shift(time=-3).values.reshape(len(rain), -1)
    x = indices.to_dataarray().sel(time=rain.time, method="nearest").values.T
    x = (x - x[:train].mean(axis=0)) / x[:train].std(axis=0)
    components = x @ np.linalg.svd(x[:train], full_matrices=False)[2].T
    chances = np.empty((like.sizes["init"], 3, coming.shape[1]))
    for month in range(12):
        rows, inits = np.arange(month, train - 3, 12), np.arange((month - train) % 12, len(chances), 12)
        scores, fits = norm.ppf(rankdata(coming[rows], axis=0) / (len(rows) + 1)), []
        for count in range(1, 7):
            design = np.column_stack([np.ones(len(x)), components[:, :count]])
            solver = np.linalg.pinv(design[rows])
            misses = (scores - design[rows] @ solver @ scores) / (1 - np.diag(design[rows] @ solver))[:, None]
            fits.append(
                (np.mean(misses**2), design[train + inits] @ solver @ scores, np.sqrt(np.mean(misses**2, axis=0)))
            )
        _, mean, deviation = min(fits, key=lambda fit: fit[0])
        below = [norm.cdf(edge, mean, deviation + 1e-9) for edge in norm.ppf([1 / 3, 2 / 3])]
        chances[inits] = np.diff(np.stack(below, axis=1), axis=1, prepend=0, append=1)
    return like.assign(tp=like.tp.copy(data=chances.reshape(like.tp.shape)))


def rain(inner):
    tp, indices = read("era5_peru_monthly").tp.transpose("time", ...)[:, ::2, ::2], read("oras5_indices")
    (tp, train), rows = inner_split(tp, 540, inner), []

    def rpss(terciles):
        skill = terciles.diffcast.verify(tp, reference=terciles.assign(tp=terciles.tp_no_skill)).squeeze()
        return "{:.3f} ({:.3f} to {:.3f})".format(*(skill[f"tp_rps_skill{end}"] for end in ("", "_low", "_high")))

    for label, inputs in (("default, alone", {}), ("default, with the indices", {"predictors": indices})):
        with cpu_stopwatch() as watch:
            terciles = tp[:train].diffcast.fit(**inputs).terciles(tp[train:-3], leads=[1], window=3, **inputs)
        rows.append([label, rpss(terciles), f"{watch.seconds:.0f}"])
    with cpu_stopwatch() as watch:
        rival = principal_components(tp, indices, train, terciles)
    rows.append(["principal-component regression", rpss(rival), f"{watch.seconds:.0f}"])
    return table(["model", "RPSS", "seconds"], rows)


def boosted_trees(basin, train, lead):
    """The flow ``lead`` days after each day from ``train`` on."""
    import lightgbm

    frame, day = basin[WEATHER].to_dataframe()[WEATHER], 2 * np.pi * basin.time.dt.dayofyear.values / 365.25
    root, frame["surplus"] = np.sqrt(basin.discharge.to_series()), frame.precip - frame.pet
    columns = [root.shift(lag) for lag in range(3)] + [root.diff(), *(root.ewm(span).mean() for span in (7, 30))]
    columns += [frame.ewm(span).mean() for span in (1, 3, 10, 30, 90)] + [frame.shift(-k) for k in range(1, lead + 1)]
    x = np.column_stack(
        [pd.concat([*columns, frame.rolling(lead).sum().shift(-lead)], axis=1), np.cos(day), np.sin(day)]
    )
    settings = {"learning_rate": 0.03, "num_leaves": 15, "min_data_in_leaf": 10, "feature_fraction": 0.6, "verbose": -1}
    trees = lightgbm.train(
        settings, lightgbm.Dataset(x[: train - lead], (root.shift(-lead) - root).values[: train - lead]), 600
    )
    return np.maximum(root.values[train:] + trees.predict(x[train:]), 0) ** 2


def rivers(inner):
    ds = read("camels_fr_daily")
    ds, train = inner_split(ds.isel(basin=ds.discharge.notnull().all("time").values), 5114, inner)
    test, flow, rows = ds.isel(time=slice(train, None)), ds.discharge.transpose("time", "basin").values, []
    count = test.sizes["time"] - 7

    def efficiency(forecast, lead):
        truth = flow[train + lead :][:count]
        squares = (forecast[:count] - truth) ** 2
        return with_interval(
            lambda days: np.median(1 - squares[days].mean(axis=0) / truth[days].var(axis=0)), count, 90
        )

    for label, forcing in (("default, alone", None), ("default, with the weather", WEATHER)):
        with cpu_stopwatch() as watch:
            model = ds.isel(time=slice(train)).diffcast.fit(variables="discharge", forcing=forcing)
            forecast = model.forecast(test, leads=[1, 7], inits=test.time[:count]).discharge
        rows.append(
            [label, *(efficiency(forecast.sel(lead=lead).values, lead) for lead in (1, 7)), f"{watch.seconds:.0f}"]
        )
    with cpu_stopwatch() as watch:
        basins = [ds.isel(basin=index) for index in range(ds.sizes["basin"])]
        scores = [efficiency(np.column_stack([boosted_trees(b, train, lead) for b in basins]), lead) for lead in (1, 7)]
    return table(["model", "at 1 day", "at 7 days", "seconds"], [*rows, ["LightGBM", *scores, f"{watch.seconds:.0f}"]])


def wells(inner):
    rows = []
    for name, published in CHALLENGE.items():
        ds = read(f"well_{name.lower()}")
        heads, weather = ds["head"].dropna("time"), ds.drop_vars("head")
        heads, train = inner_split(heads, int((heads.time <= np.datetime64(ds.last_training_day)).sum()), inner)
        past, test = heads[:train], heads[train:]
        leads = round(float((test.time[-1] - past.time[-1]) / np.median(np.diff(past.time))))
        with cpu_stopwatch() as watch:
            made = past.diffcast.fit(forcing=weather).forecast(leads=leads, forcing=weather).isel(init=0)
        made = made.swap_dims(lead="valid_time").sel(valid_time=test.time.values, method="nearest")
        errors = made["head"].values - test.values
        scores = 1 - np.mean(errors**2) / test.values.var(), np.mean(abs(errors) < 1.96 * made.head_std.values)
        rows.append([name, *map(float, scores), f"{watch.seconds:.0f}", *published])
    return table(
        ["well", "Nash-Sutcliffe efficiency", "inside the 95% range", "seconds", "median team", "best team"], rows
    )


def canonical_chances(rain, signal, held, eofs, pairs):
    """(held year, edge, cell): the chance of lying below each tercile. Both arrays are (time, cell)."""
    from xeofs.cross import CCA

    def predicted(training, wanted):
        scores = rain[training].copy(data=norm.ppf(rankdata(rain[training], axis=0) / (len(training) + 1)))
        model = CCA(n_modes=pairs, use_pca=True, n_pca_modes=eofs, random_state=0).fit(signal[training], scores, "time")
        return model.inverse_transform(Y=model.predict(signal[wanted])).transpose("time", ...).values

    training = np.setdiff1d(np.arange(len(rain)), held)
    left_out = np.vstack([predicted(np.setdiff1d(training, year), [year]) for year in training])
    deviation = (left_out - norm.ppf(rankdata(rain[training], axis=0) / (len(training) + 1))).std(axis=0)
    return norm.cdf(norm.ppf([[1 / 3], [2 / 3]]), predicted(training, held)[:, None], deviation)


def monsoon(_):
    rain, hindcasts = read("monsoon_observed").precip, read("monsoon_hindcasts").precip
    wet = (rain.notnull().all("time") & (rain.quantile(1 / 3, "time") > 0.02 * rain.mean())).values
    rain, rows = rain.where(wet), []

    def rpss(below, edges):
        """Of every year but the first, which has no init."""
        seen = rain.values[1:, None, wet] <= edges
        own, usual = (((chances - seen) ** 2).mean(axis=(1, 2)) for chances in (below, np.array([[1 / 3], [2 / 3]])))
        return with_interval(lambda years: 1 - own[years].mean() / usual[years].mean(), len(own))

    for label, given in (("default, alone", {}), ("default, with the guidance", {"guidance": hindcasts})):
        past = rain.diffcast.fit(**given).backtest(rain, folds=6, gap=1, **given)
        made = past.terciles(leads=[1], inits=rain.time.values[:-1]).isel(lead=0)
        rows.append(
            [label, rpss(made.precip.values[..., wet].cumsum(axis=1)[:, :2], made.precip_edges.values[..., wet])]
        )
    signal = ((hindcasts - hindcasts.mean("init")) / hindcasts.std("init")).mean(["model", "lead"]).fillna(0)
    flat = [
        xr.DataArray(v, {"time": np.arange(len(v))}, ["time", "cell"])
        for v in (rain.values[:, wet], signal.values.reshape(len(signal), -1))
    ]
    flat = [one.assign_coords(cell=np.arange(one.shape[1])) for one in flat]
    blocks = np.array_split(np.arange(len(rain)), 6)
    edges = np.vstack(
        [[np.quantile(np.delete(flat[0].values, held, 0), [1 / 3, 2 / 3], axis=0)] * len(held) for held in blocks]
    )
    for eofs, pairs in ((3, 2), (5, 3), (8, 3)):
        below = np.vstack([canonical_chances(*flat, held, eofs, pairs) for held in blocks])
        rows.append([f"canonical correlation, {eofs} EOFs and {pairs} pairs", rpss(below[1:], edges[1:])])
    return table(["model", "RPSS"], rows)


def plume(_):
    issued, indices = read("iri_plume"), read("oras5_indices")
    # A plume issued in some month has seen the month before; its first season is centred on the month after.
    others = issued.forecast.assign_coords(init=issued.indexes["init"].shift(-1, "MS")).rename("Nino34")
    centres = xr.DataArray(
        [issued.indexes["init"].shift(int(lead), "MS") for lead in issued.lead], dims=["lead", "init"]
    )
    truth = issued.observed.reindex(time=np.unique(centres)).sel(time=centres).drop_vars("time")
    model, later = indices.sel(time=slice("2001")).diffcast.fit(), indices.sel(time=slice("2002", None))
    ours = model.forecast(later, leads=issued.lead.values, window=3, inits=others.init)[["Nino34", "Nino34_std"]]
    dynamical, statistical = (others.sel(model=others.model_type == kind) for kind in "DS")

    xro = np.lib.stride_tricks.sliding_window_view(xro_forecast(indices, 44 * 12, ours.sizes["lead"] + 2), 3, axis=1)
    xro = xr.DataArray(xro.mean(axis=2), {"init": later.time.values, "lead": np.arange(xro.shape[1])})

    def row(name, forecast):
        theirs, own = (
            ((one - truth).where(forecast.notnull()) ** 2).dropna("init", how="all").dropna("lead", how="all")
            for one in (forecast, ours.Nino34)
        )
        theirs, own = (squares.transpose("init", "lead").values for squares in (theirs, own))

        def rmse(squares):
            return float(np.nanmean(np.sqrt(np.nanmean(squares, axis=0))))

        gain = with_interval(lambda inits: rmse(theirs[inits]) - rmse(own[inits]), len(own), 18)
        return [name, len(own), rmse(theirs), rmse(own), gain]

    named = {
        "default": ours.Nino34,
        "default, combined with the dynamical models": ours.diffcast.combine(dynamical, indices).Nino34,
        "XRO, on the same indices": xro.sel(init=ours.init, lead=ours.lead),
        "mean of the dynamical models": dynamical.mean("model"),
        "mean of the statistical models": statistical.mean("model"),
    }
    rows = [row(name, forecast) for name, forecast in named.items()]
    singles = {str(name): others.sel(model=name) for name in others.model.values}
    singles = [row(name, one) for name, one in singles.items() if one.notnull().any("lead").sum() >= 100]
    winners = [single for single in singles if single[2] < single[3]]
    header = ["model", "starts", "RMSE", "the default, on the same starts and leads", "its gain"]
    return table(header, rows + winners) + f"\nThe default wins against {len(singles) - len(winners)} other models.\n"


def decadal(_):
    record = xr.load_dataset(path_of("dple_global_sst"), decode_timedelta=False)
    observed, cesm, leads = record.sst, record.hindcast, [1, 2, 3, 5]
    alone = observed.diffcast.fit().backtest(observed, start=1985, every=5)
    guided = observed.diffcast.fit(guidance=cesm).backtest(observed, start=1985, every=5, guidance=cesm)
    systems = {
        "CESM": cesm,
        "default, alone": alone.forecast(leads=leads),
        "default, with CESM as guidance": guided.forecast(leads=leads),
    }
    errors = xdiffcast.compare(systems, observed, debias=True).sst_rmse
    rows = [[name, *errors.sel(system=name).values.tolist()] for name in systems]
    return table(["model", *(f"year {lead}" for lead in leads)], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    inner, words = "--inner" in sys.argv, [word for word in sys.argv[1:] if word != "--inner"]
    for case in (rain, rivers, wells, monsoon, plume, decadal):
        if case.__name__ in words or not words:
            print(case(inner)) if inner else publish(f"outside-{case.__name__}", case(inner))
