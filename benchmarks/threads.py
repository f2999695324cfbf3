"""The default fit beside itself on one BLAS thread, alone and as a pair. Run with ``python -m benchmarks.threads``."""

import os
import subprocess
import sys

from .common import publish, table

SCRIPT = """
import os, time, xarray as xr, xdiffcast
sst = xr.load_dataset(os.environ["XDIFFCAST_TEST_DATA"] + "/HadISST_sst_5x5.nc")
start = time.perf_counter()
sst.diffcast.fit()
print(time.perf_counter() - start)
"""


def seconds(processes, **variables):
    """Of the slowest process."""
    env = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")} | variables
    started = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=env, stdout=subprocess.PIPE) for _ in range(processes)
    ]
    return max(float(process.communicate()[0]) for process in started)


if __name__ == "__main__":
    rows = []
    for label, processes in (("alone", 1), ("two at once", 2)):
        # In turns, so that a slow spell of the machine falls on both.
        runs = [(seconds(processes, OPENBLAS_NUM_THREADS="1"), seconds(processes)) for _ in range(3)]
        pinned, default = map(min, zip(*runs))
        rows.append([label, f"{pinned:.1f}", f"{default:.1f}", f"{default / pinned:.2f}"])
    publish("threads", table(["HadISST", "seconds with `OPENBLAS_NUM_THREADS=1`", "with nothing set", "ratio"], rows))
