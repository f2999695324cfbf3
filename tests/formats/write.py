"""Write the sample files of a new format version: ``python -m tests.formats.write``. Old ones never change."""

from pathlib import Path

import numpy as np

from tests.kinds import KINDS, example
from xdiffcast.storage.files import FORMAT_VERSION

if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir()
    for kind in KINDS:
        example(kind)[0].save(folder / f"{kind}.nc")
    np.savez(
        folder / "forecasts.npz",
        **{kind: example(kind)[0].forecast(leads=2).to_array().values for kind in KINDS},
    )
