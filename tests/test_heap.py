"""On a dask worker, freed arrays are used again during our work, and given back after it."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource, threading
import numpy as np
from xdiffcast.runtime import heap

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with heap.reused():
    during = faults()
for thread in threading.enumerate():
    if thread.name == "xdiffcast-heap":
        thread.join()
print(during, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
@pytest.mark.parametrize(("also", "reused"), [({}, True), ({"MALLOC_ARENA_MAX": "2"}, False)])
def test_only_the_worker_s_own_setting_is_changed_and_it_is_put_back(also, reused):
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("MALLOC_", "GLIBC_"))}
    env = plain | {"MALLOC_TRIM_THRESHOLD_": "65536"} | also
    during, after = map(int, subprocess.check_output([sys.executable, "-c", SCRIPT], env=env).split())
    assert (during < after / 10) == reused
