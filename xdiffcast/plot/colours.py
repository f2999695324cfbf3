"""The customary colours of a quantity."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ..reading.screening import is_amount

_TEMPERATURE = re.compile(r"temperature|\b(sst|tas|t2m|tos|temp)\b|^(k|kelvin|°c|deg_?[cf]|degrees?_?c\w*)$")
_SKILL = re.compile(r"_(rpss|acc|pattern_correlation|skill(_low|_high)?)$")


def colours_of(layer: xr.DataArray, is_departure: bool = False, is_chance: bool = False) -> dict[str, Any]:
    """Choose a colour map and its ends. A few extreme cells do not set the scale."""
    name = str(layer.name)
    values = layer.values[np.isfinite(layer.values)]
    low, high = np.quantile(values, [0.005, 0.995] if values.size > 400 else [0, 1]) if values.size else (0, 1)
    size = max(-low, high) or 1
    wet = is_amount(name, layer.attrs)
    if is_chance:
        return {"cmap": "Purples", "vmin": 0, "vmax": 1 if high > 0.3 else size}
    if _SKILL.search(name):
        return {"cmap": "PiYG", "vmin": -min(size, 1), "vmax": min(size, 1)}
    if name.endswith(("_std", "_rmse", "_crps", "_spread", "_rps", "_brier")):
        return {"cmap": "magma_r", "vmin": 0, "vmax": size}
    words = [str(text).lower() for text in (name, *(layer.attrs.get(key, "") for key in ("long_name", "units")))]
    is_temperature = not wet and any(map(_TEMPERATURE.search, words))
    if is_departure or (low < -0.2 * size < 0.2 * size < high):
        return {"cmap": "BrBG" if wet else "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "YlGnBu" if wet else "RdYlBu_r" if is_temperature else "viridis", "vmin": low, "vmax": high}
