"""Run the paper's experiments, draw its figures and test its claims. An interrupted run resumes."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import xdiffcast

from ..common import CACHE, DOCS, publish
from .causes import causes_table
from .claims import claims_table, testbed_table
from .experiments import FULL, REDUCED, Experiments
from .figures import all_figures

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--reduced", type=Path, metavar="FOLDER", help="run at a small size, and write only to this folder")
reduced = parser.parse_args().reduced
experiments = Experiments(REDUCED, reduced) if reduced else Experiments(FULL, CACHE)
warnings.simplefilter("ignore", xdiffcast.DataWarning)
plt.switch_backend("Agg")

folder = reduced or DOCS / "figures"
folder.mkdir(parents=True, exist_ok=True)
for name, draw in all_figures(experiments):
    draw().savefig(path := folder / f"{name}.png", dpi=90)
    plt.close("all")
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)  # a third of the size, for the repository
for name, make in (("claims", claims_table), ("causes", causes_table), ("testbeds", testbed_table)):
    print(make(experiments)) if reduced else publish(f"paper-{name}", make(experiments))
