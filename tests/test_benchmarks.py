"""The benchmarks run too long for the tests, but must at least keep in step with the package and each other."""

from importlib import import_module
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "benchmarks"


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("[a-z]*.py")))
def test_a_benchmark_imports(name):
    for extra in {"out_of_core": ["psutil", "distributed"], "outlooks": ["matplotlib"]}.get(name, []):
        pytest.importorskip(extra)
    assert import_module(f"benchmarks.{name}").__doc__
