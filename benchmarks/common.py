"""What the benchmarks share."""

import os
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr

DOCS = Path(__file__).parent.parent / "docs"
CACHE = Path(__file__).parent / "cache"


@contextmanager
def stopwatch(clock=time.perf_counter):
    watch = SimpleNamespace(seconds=None)
    start = clock()
    yield watch
    watch.seconds = clock() - start


def cpu_stopwatch():
    """Count the process's CPU time, which is fair to a rival that uses one core."""
    return stopwatch(time.process_time)


def table(header, rows):
    """As Markdown, with three decimals."""

    def line(cells):
        return "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)]) + "\n"


def publish(name, text):
    """Print a result, and put it between its markers in the docs."""
    print(text, flush=True)
    opening, closing = f"<!-- measured: {name} -->", "<!-- end -->"
    (page,) = (path for path in DOCS.glob("*.md") if opening in path.read_text(encoding="utf-8"))
    before, rest = page.read_text(encoding="utf-8").split(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n{rest[rest.index(closing) :]}", encoding="utf-8")


def block_resamples(count, block):
    """(resample, case): a circular block bootstrap (Politis and Romano 1992), always of at least five blocks."""
    length = int(np.clip(block, 1, max(count // 5, 1)))
    starts = np.random.default_rng(0).integers(count, size=(1000, -(-count // length), 1))
    return ((starts + np.arange(length)) % count).reshape(1000, -1)[:, :count]


def with_interval(statistic, count, block=1, form=".3f"):
    """A statistic of ``count`` cases, with its 95% interval from a circular bootstrap of blocks of them."""
    low, high = np.quantile([statistic(rows) for rows in block_resamples(count, block)], [0.025, 0.975])
    return f"{statistic(np.arange(count)):z{form}} ({low:z{form}} to {high:z{form}})"


def path_of(name):
    """A real record's file, in the folder that XDIFFCAST_TEST_DATA names."""
    return Path(os.environ["XDIFFCAST_TEST_DATA"]) / f"{name}.nc"


def read(name):
    return xr.load_dataset(path_of(name))
