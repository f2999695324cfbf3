"""Rain, beside past values of the same season. Run with ``python -m benchmarks.bounded [--inner]``."""

import sys
import warnings

import numpy as np

import xdiffcast

from .common import publish, read, table

CASES = [
    ("French basins, daily", "camels_fr_daily", "precip", 5114, [1, 5]),
    ("western South America, monthly", "era5_peru_monthly", "tp", 540, [1, 3]),
]
LEVELS = (np.arange(100) + 0.5) / 100


def fair_crps(members, truth):
    """The mean over all else, with the members along the first axis (Ferro 2014)."""
    count = len(members)
    spread = np.tensordot(2 * np.arange(count) + 1 - count, np.sort(members, axis=0), 1) / (count * (count - 1))
    return np.nanmean(np.abs(members - truth).mean(axis=0) - spread)


def rows(name, file, variable, train, leads, inner):
    record, monthly = read(file)[variable].transpose("time", ...), "monthly" in file
    if inner:
        record, train = record[:train], 3 * train // 4
    model, test, values = record[:train].diffcast.fit(), record[train : -leads[-1]], record.values
    season = record.time.dt.month.values if monthly else record.time.dt.dayofyear.values
    for lead in leads:
        valid = np.arange(train, train + len(test)) + lead
        apart = np.abs(season[valid, None] - season[:train])
        alike = apart == 0 if monthly else np.minimum(apart, 365 - apart) <= 7
        past = np.mean([fair_crps(values[:train][rows], values[step]) for rows, step in zip(alike, valid)])
        members = np.moveaxis(model.ensemble(test, leads=[lead], members=40, seed=0)[variable].values[:, 0], 1, 0)
        miss = values[valid] - np.moveaxis(model.quantiles(test, leads=[lead], q=LEVELS)[variable].values[:, 0], 1, 0)
        exact = 2 * np.nanmean(miss.T * (LEVELS - (miss.T < 0)))
        zeros = f"{(members == 0).mean():.3f}, {(values[valid] <= 0).mean():.3f}"
        yield [
            name,
            lead,
            float(fair_crps(members, values[valid]) / past),
            float(exact / past),
            int((members < 0).sum()),
            zeros,
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    header = [
        "record",
        "lead",
        "fair CRPS of 40 members",
        "CRPS of 100 quantiles",
        "negative members",
        "share of zeros: members, truth",
    ]
    text = table(header, [row for case in CASES for row in rows(*case, "--inner" in sys.argv)])
    print(text) if "--inner" in sys.argv else publish("bounded", text)
