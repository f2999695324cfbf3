import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "xdiffcast"
MAY_IMPORT = {
    "core": set(),
    "diffusion": {"core"},
    "baselines": {"core"},
    "testbeds": {"core"},
    "local": {"core"},
    "selection": {"core", "diffusion"},
    "fields": {"core", "parallel", "xarray"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    found = set()
    for path in (PACKAGE / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if getattr(node, "module", None) else [alias.name for alias in node.names]
                roots = {name.partition(".")[0] for name in names}
                found |= roots if getattr(node, "level", 0) == 2 else roots & {"xarray", "dask"}
    assert found <= MAY_IMPORT[folder]
