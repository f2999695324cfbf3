"""Regional totals, peaks and spells, out of sample. Run with ``python -m benchmarks.targets``."""

import sys
import warnings

import numpy as np
import xarray as xr

import xdiffcast

from .common import publish, read, table


def boxes(field, size):
    """Labels of squares of so many cells on a side."""
    rows, columns = (xr.DataArray(np.arange(field.sizes[d]) // size, {d: field[d]}) for d in ("lat", "lon"))
    return 100 * rows + columns


def totals():
    rain = read("era5_peru_monthly").tp
    past, rows = rain.diffcast.fit().backtest(rain, start="1995", every=48), []
    for name, size in [("2° squares", 4), ("5.5° squares", 11), ("the whole box", 45)]:
        regions, inits = boxes(rain, size), rain.time.sel(time=slice("1995", "2020-08"))
        totals = past.forecast(leads=[1], window=3, how="sum", regions=regions, inits=inits)
        by_region, pooled = totals.diffcast.verify(rain, dim="init"), totals.diffcast.verify(rain)
        by_season = totals.groupby("init.season").map(lambda part: part.diffcast.verify(rain))
        ratios = [scores.tp_spread / scores.tp_rmse for scores in (pooled, by_region, by_season)]
        ranges = "{:.2f} to {:.2f}".format(*ratios[1].quantile([0.1, 0.9]).values)
        seasons = f"{ratios[2].min():.2f} to {ratios[2].max():.2f}"
        rows.append([name, totals.sizes["region"], ratios[0].item(), ranges, seasons])
    header = ["regions", "count", "spread over RMSE", "in the middle 80% of regions", "by season of the init"]
    publish("regional totals", table(header, rows))


def event(name, record, end, every, **asked):
    """A row of the table."""
    train, test = record.sel(time=slice(None, end)), record.sel(time=slice(str(int(end) + 1), None))
    models = train.diffcast.fit(), train.baseline.climatology(), train.baseline.persistence()
    ours, *others = (one.probability(test, leads=[1], inits=test.time[:-31:every], **asked) for one in models)
    skills = [ours.diffcast.verify(record, reference=other).squeeze() for other in others]
    counts = ours.diffcast.reliability(record).squeeze()
    count, frequency, stated = (counts[f"{record.name}_{entry}"] for entry in ("count", "frequency", "probability"))
    print(np.round([stated, frequency, count], 3))
    return [
        name,
        *(float(values.weighted(count).mean()) for values in (stated, frequency)),
        float(np.sqrt(((frequency - stated) ** 2).weighted(count).mean())),
        *(
            "{:.2f} ({:.2f} to {:.2f})".format(
                *(one[f"{record.name}_brier_skill{end}"] for end in ("", "_low", "_high"))
            )
            for one in skills
        ),
    ]


def events():
    flow = read("camels_fr_daily").discharge
    flow, sst = flow.isel(basin=flow.notnull().all("time").values), read("oisst_tasman_daily").sst[:, ::2, ::2]
    usual = flow.sel(time=slice(None, "2012"))
    rows = [
        event(
            f"A week's peak over the river's {level:.0%} daily flow",
            *(flow, "2012", 1),
            window=7,
            how="max",
            above=usual.quantile(level, "time").drop_vars("quantile"),
        )
        for level in (0.9, 0.99)
    ]
    rows += [
        event(
            f"Five days over the 90% quantile of SST, within {window}",
            *(sst, "2006", 15),
            window=window,
            above_quantile=0.9,
            spell=5,
        )
        for window in (10, 30)
    ]
    header = ["event", "mean probability", "frequency", "RMS distance from the diagonal"]
    publish("events", table([*header, "Brier skill over the climatology", "over persistence"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in sys.argv[1:] or ["totals", "events"]:
        {"totals": totals, "events": events}[part]()
