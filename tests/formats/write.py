"""Add the samples and pins that are missing: ``python -m tests.formats.write``. Those that exist never change.

A released version's are written with that release's code.
"""

import warnings

import numpy as np

from tests.formats.samples import (
    CURRENT,
    FOLDER,
    SAMPLES,
    names_of,
    open_sample,
    path_of,
    pinned_forecasts,
    pinned_products,
    pins,
)
from tests.support import split
from xdiffcast.storage.files import FORMAT_VERSION


def add_samples():
    added = {}
    for name in CURRENT:
        make, fit = SAMPLES[name]
        if not (path := path_of(FORMAT_VERSION, name)).exists():
            train, obs = split(make(), -20)
            fit(train).save(path)
            model = open_sample(FORMAT_VERSION, name)
            names = [name for name in model.forecast(leads=0) if name in obs]
            added[f"{name} observed"] = values = obs[names].to_dataarray().values.astype("f4")
            added[name] = pinned_forecasts(model, values)
    return added


def add_products(version, added):
    known = pins(version) | added
    for name in names_of(version):
        if version == FORMAT_VERSION or f"{name} outlook" not in known:
            products = pinned_products(open_sample(version, name), known[f"{name} observed"], version)
            added |= {key: values for product, values in products.items() if (key := f"{name} {product}") not in known}
    if added:
        path = FOLDER / f"v{version}" / "products.npz"
        np.savez_compressed(path, **(dict(np.load(path)) if path.exists() else {}), **added)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (FOLDER / f"v{FORMAT_VERSION}").mkdir(exist_ok=True)
    for earlier in range(1, FORMAT_VERSION):
        add_products(earlier, {})
    add_products(FORMAT_VERSION, add_samples())
