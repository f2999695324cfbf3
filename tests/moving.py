"""Made-up fields that move at a known velocity."""

import numpy as np
import xarray as xr
from scipy import ndimage

from .support import dates, red_noise


def drifting(steps=60, shape=(32, 40), velocity=(0.7, -1.2), memory=0.97, seed=0):
    """A smooth periodic pattern of unit variance, which moves and slowly changes. The velocity may change by step."""
    frames = ndimage.gaussian_filter(red_noise((steps, *shape), memory, seed), (0, 2, 2), mode="wrap")
    shifts = np.cumsum(np.broadcast_to(velocity, (steps, 2)), axis=0)
    moved = [ndimage.shift(frame, shift, mode="grid-wrap") for frame, shift in zip(frames, shifts)]
    return np.array(moved, np.float32) / frames.std().astype(np.float32)


def on_grid(values, freq="5min", name="rain", **attrs):
    coords = {"time": dates(len(values), freq), "y": np.arange(values.shape[1]), "x": np.arange(values.shape[2])}
    return xr.DataArray(values, coords, ["time", "y", "x"], name, attrs)


def storm(**options):
    return on_grid(4 * np.maximum(drifting(**options) - 0.3, 0) ** 1.5, units="mm h-1")
