import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("XDIFFCAST_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("XDIFFCAST_TEST_DATA does not name a folder of real records")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread_per_process():
    """Test processes that run side by side would otherwise spend most of their time waiting for each other."""
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield
