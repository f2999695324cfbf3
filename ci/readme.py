"""Run the README's examples with the xdiffcast that is installed, and check what they show."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import xdiffcast

assert Path(xdiffcast.__file__).is_relative_to(sys.prefix)
plt.switch_backend("Agg")
readme = (Path(__file__).resolve().parent.parent / "README.md").read_text("utf-8")
names = {}
for code in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
    exec(code, names)
assert len(plt.get_fignums()) == 2
assert names["past"].diffcast.verify(names["sst"]).sst_rpss > 0.2
