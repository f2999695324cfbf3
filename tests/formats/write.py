"""Write the samples of the current format version: ``python -m tests.formats.write``. Released ones never change."""

import warnings

import numpy as np

from tests.formats.samples import FOLDER, SAMPLES, open_sample, pinned_forecasts
from tests.support import split
from xdiffcast.storage.files import FORMAT_VERSION

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, pinned = FOLDER / f"v{FORMAT_VERSION}", {}
    folder.mkdir()
    for name, (make, fit) in SAMPLES.items():
        train, obs = split(make(), -20)
        fit(train).save(folder / f"{name}.nc")
        pinned[f"{name} observed"] = values = obs.to_dataarray().values.astype("f4")
        pinned[name] = pinned_forecasts(open_sample(FORMAT_VERSION, name), values)
    np.savez_compressed(folder / "hindcasts.npz", **pinned)
