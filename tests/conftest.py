import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
