"""Tercile outlooks in a rolling backtest, and their figures. Run with ``python -m benchmarks.outlooks``."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import xdiffcast

from .common import DOCS, publish, read, table

CASES = [
    ("HadISST", "HadISST_sst_5x5", "sst", "2009", 24),
    ("western South America's rain", "era5_peru_monthly", "tp", "1995", 48),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", xdiffcast.DataWarning)
    figure, panels = plt.subplots(2, 3, figsize=(14, 9), layout="constrained", width_ratios=[1.3, 1, 1])
    rows = []
    for (name, file, variable, start, every), axes in zip(CASES, panels):
        record = read(file)[variable]
        model = record.diffcast.fit()
        past = model.backtest(record, start=start, every=every).terciles(leads=range(1, 5), window=3)
        first = past.sel(lead=[1])
        counts, skill = first.diffcast.reliability(record), first.diffcast.verify(record, dim="init")
        outlook = model.terciles(leads=[1], window=3)
        xdiffcast.plot.outlook(outlook, skill=skill, ax=axes[0])
        xdiffcast.plot.reliability(counts, ax=axes[1])
        xdiffcast.plot.skill(past.diffcast.verify(record, by="month"), ax=axes[2])
        axes[1].set_title(f"{name}, lead 1")
        count, frequency, stated = (counts[f"{variable}_{entry}"] for entry in ("count", "frequency", "probability"))
        if variable == "sst":
            front = xdiffcast.plot.outlook(outlook, skill=skill)
            front.savefig(DOCS / "figures" / "outlook.png", dpi=90)
        error = float(np.sqrt(((frequency - stated) ** 2).weighted(count).mean()))
        rows.append([name, start, every, first.diffcast.verify(record)[f"{variable}_rpss"].item(), error])
    figure.savefig(DOCS / "figures" / "outlooks.png", dpi=70)
    publish(
        "outlooks",
        table(["record", "from", "refitted every", "RPSS at lead 1", "RMS distance from the diagonal"], rows),
    )
