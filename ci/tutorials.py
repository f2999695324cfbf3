"""Run the tutorials, or those named. With --write, store the notebooks' outputs, so that readers need not run them."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).resolve().parent.parent / "tutorials"
WIDGET = "application/vnd.jupyter.widget-view+json"


def run_notebook(path, folder, write):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    if write:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars and logs say nothing to a reader
                cell.outputs = [
                    o for o in cell.outputs if o.get("name") != "stderr" and WIDGET not in o.get("data", {})
                ]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    # The kernel must be this environment's Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    named = [Path(argument).resolve() for argument in sys.argv[1:] if argument != "--write"]
    for path in named or sorted([*TUTORIALS.glob("*.ipynb"), *TUTORIALS.glob("*.py")]):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".py":
                subprocess.run([sys.executable, path], cwd=folder, check=True)
            else:
                run_notebook(path, folder, "--write" in sys.argv)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
