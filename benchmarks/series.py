"""Series beside Chronos-2, and September's sea ice: ``python -m benchmarks.series [rival] [stack] [ice]``."""

import sys
import warnings

import numpy as np
import pandas as pd

import xdiffcast

from .common import cpu_stopwatch, publish, read, table
from .rivals import chronos

DECILES = np.arange(1, 10) / 10
# The file, the training steps, the leads, and the number of starts.
RECORDS = {
    "solar flux, daily": ("f107_daily", 16000, 27, 60),
    "tide, hourly": ("tide_hourly", 26304, 48, 60),
    "NO₂, hourly": ("no2_hourly", 26304, 48, 60),
    "solar power, hourly": ("pv_hourly", 15048, 48, 60),
    "electricity, daily": ("load_daily", 2922, 14, 60),
    "length of day, daily": ("lod_daily", 9131, 30, 60),
    "CO₂, weekly": ("co2_weekly", 1560, 52, 60),
    **{f"12 series of {months} months": ("short_monthly", months, 6, 6) for months in (36, 60, 96)},
}
CONTEXTS = (2048, 8192)


def pinball(truth, deciles):
    error = truth[..., None] - deciles
    return np.maximum(DECILES * error, (DECILES - 1) * error).mean(-1)


def usual_deciles(series, train, valid):
    """Of the training values of the same month, or of the same hour within 15 days."""
    date, past = series.time.dt, series.values[:train]
    day, hour, month = date.dayofyear.values, date.hour.values, date.month.values
    monthly = np.median(np.diff(series.time)) > np.timedelta64(20, "D")

    def alike(step):
        near = (np.abs((day[:train] - day[step] + 182) % 365 - 182) <= 15) & (hour[:train] == hour[step])
        return np.nanquantile(past[month[:train] == month[step] if monthly else near], DECILES)

    distinct, index = np.unique(valid, return_inverse=True)
    return np.array(list(map(alike, distinct)))[index.reshape(valid.shape)]


def score(name, forecast, leads=None):
    """The pinball loss over the climatology's, and the seconds. ``forecast`` takes a series, inits and leads."""
    file, train, reach, starts = RECORDS[name]
    # Even starts can all fall on one hour, and a far lead would then be scored by night alone.
    earlier = 0 if leads is None else (7 * np.arange(starts)) % 24
    leads, losses, seconds = np.arange(1, reach + 1) if leads is None else leads, [], 0
    for series in read(file).data_vars.values():
        last = min(len(series) - 1 - leads[-1], train + 15 if starts < 10 else len(series))
        inits = np.linspace(train, last, starts).astype(int)
        inits = np.unique(np.maximum(inits - earlier, train))
        with cpu_stopwatch() as watch:
            found = forecast(series, train, inits, leads)
        truth, usual = series.values[inits[:, None] + leads], usual_deciles(series, train, inits[:, None] + leads)
        losses.append([pinball(truth, one) / np.nanmean(pinball(truth, usual)) for one in (found, usual)])
        seconds += watch.seconds
    own, usual = np.nanmean(losses, axis=(0, 2))
    return float((own / usual).mean()), seconds


def ours(**options):
    def forecast(series, train, inits, leads):
        model = series[:train].diffcast.fit(**options)
        return model.quantiles(series[train:], leads=leads, inits=series.time.values[inits], q=DECILES)[
            series.name
        ].values

    return forecast


def theirs(context):
    def forecast(series, train, inits, leads):
        return chronos.quantiles([series.values[: init + 1][-context:] for init in inits], len(leads), DECILES)

    return forecast


def rival():
    chronos.pipeline()
    rows = []
    for name, (_, train, reach, starts) in RECORDS.items():
        (own, seconds), (other, its_seconds) = (
            score(name, ours()),
            min(score(name, theirs(context)) for context in CONTEXTS[: 1 + (train > CONTEXTS[0])]),
        )
        far = score(name, ours(), 5 * reach + np.arange(0, 24, 2))[0] if starts > 10 else ""
        rows.append([name, train, reach, own, other, own / other, f"{seconds:.0f}, {its_seconds:.0f}", far])
    rows.append(["geometric mean", *[""] * 4, float(np.exp(np.mean(np.log([row[5] for row in rows])))), "", ""])
    publish(
        "series", table(["record", "train", "H", "default", "Chronos-2", "ratio", "seconds", "default at 5 H"], rows)
    )


def stack():
    rows = []
    for name in ("electricity, daily", "CO₂, weekly"):
        (alone, _), (both, seconds) = (score(name, ours(experts=experts)) for experts in ([], [chronos.Chronos(256)]))
        rows.append([name, alone, both, f"{seconds:.0f}"])
    publish("series-stack", table(["record", "default", "with Chronos-2 as an expert", "seconds"], rows))


def ice():
    extent, errors = read("arctic_extent_daily").extent, []
    for year in range(2008, 2023):
        if year % 5 == 3:
            model, years = extent.sel(time=slice(str(year - 1))).diffcast.fit(), np.arange(1979, year)
        september = extent.where(extent.time.dt.month == 9).groupby("time.year").mean()
        for init in (pd.Timestamp(year, month, 1) - pd.Timedelta(days=1) for month in (6, 7, 8, 9)):
            lead = (pd.Timestamp(year, 9, 1) - init).days
            made = model.forecast(extent.sel(time=slice(init)), inits=[init], leads=[lead], window=30).extent.item()
            last = extent.dropna("time").sel(time=[init.replace(year=y) for y in (*years, year)], method="ffill").values
            terms = np.column_stack([np.ones(len(last)), np.append(years, year), last])
            line = terms[-1] @ np.linalg.lstsq(terms[:-1], september.sel(year=years).values, rcond=None)[0]
            errors.append(np.array([made, line]) - september.sel(year=year).item())
    found = np.sqrt(np.square(errors).reshape(-1, 4, 2).mean(axis=0)).T.tolist()
    rows = [
        [name, *row, float(np.mean(row))]
        for name, row in zip(("default", "regression on the year and the last value"), found)
    ]
    publish("sea-ice", table(["from the first of", "June", "July", "August", "September", "mean"], rows))


def main():
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    for part in (rival, stack, ice):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()


if __name__ == "__main__":
    main()
