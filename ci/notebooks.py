"""Execute the tutorials. With --write, store their outputs, so that readers see the figures without running them."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parent.parent / "tutorials"
WIDGET = "application/vnd.jupyter.widget-view+json"
data = os.environ.get("XDIFFCAST_TEST_DATA")
if data:
    os.environ["SST_FILE"] = str(Path(data).resolve() / "kaplan_sst.nc")
# The kernel must be this environment's Python.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

for path in sorted(TUTORIALS.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    if "SST_FILE" in str(notebook.cells) and "SST_FILE" not in os.environ:
        print(f"{path.name}: skipped, since neither SST_FILE nor XDIFFCAST_TEST_DATA is set")
        continue
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if "--write" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars and logs say nothing to a reader
                cell.outputs = [
                    o for o in cell.outputs if o.get("name") != "stderr" and WIDGET not in o.get("data", {})
                ]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
