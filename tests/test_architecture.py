"""Imports point one way, and the numerics see neither xarray nor dask."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "xdiffcast"
# Each may import those after it.
LAYERS = [
    "__main__", "cli", "__init__", "examples", "accessors", "report", "plot", "model", "backtest", "calls", "products",
    "storage", "verification", "methods",
    "pipeline", "testbeds", "calibration", "transforms", "experts", "stats", "reading", "runtime", "core",
]  # fmt: skip
NUMERICS = ("core", "stats", "experts", "calibration", "testbeds")
WITH_DATASETS = ("testbeds/datasets.py", "testbeds/observing.py")
MODULES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))


def imported(source, package):
    """The layers and the other packages that some source imports, however it spells them."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    parts = [[*name.split("."), "__init__"] for name in names]
    return {(inner if inner in LAYERS else "__init__") if root == "xdiffcast" else root for root, inner, *_ in parts}


def test_every_spelling_of_an_import_is_seen():
    source = "import dask.array, xdiffcast.plot\nfrom xdiffcast import model, load\ndef f():\n from ..storage import a"
    assert imported(source, "xdiffcast.core") == {"dask", "plot", "model", "__init__", "storage"}


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_one_way(module):
    path = Path(module)
    layer = path.parts[0].removesuffix(".py")
    found = imported((PACKAGE / path).read_text(encoding="utf-8"), ".".join(["xdiffcast", *path.parent.parts]))
    assert not found & set(LAYERS[: LAYERS.index(layer)])
    assert layer == "runtime" or not found & {"dask", "distributed"}
    if layer in NUMERICS and module not in WITH_DATASETS:
        assert not found & {"xarray", "pandas", *(set(LAYERS) - set(NUMERICS))}


@pytest.mark.parametrize("module", [name for name in MODULES if name.startswith(("pipeline/", "calibration/"))])
def test_the_pipeline_names_no_expert(module):
    named = re.findall(r"experts\.([\w.]+) import", (PACKAGE / module).read_text(encoding="utf-8"))
    assert set(named) <= {"protocol", "problem", "modes.protocol"}
