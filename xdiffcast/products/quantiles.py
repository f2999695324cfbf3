"""Quantiles."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.predicting.product import Part, Product
from ..pipeline.predicting.targeted import TargetPrediction


class Quantiles(Product):
    needs_shape = True

    def __init__(self, q: Any) -> None:
        levels = np.atleast_1d(q)
        if levels.ndim > 1 or not levels.size or levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q={q!r} is not valid: pass levels strictly between 0 and 1, such as [0.1, 0.5, 0.9].")
        self.levels = levels.astype(float)

    def coords(self) -> dict[str, xr.Variable]:
        return {"quantile": xr.Variable("quantile", self.levels, {"long_name": "quantile", "units": "1"})}

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        return {"": Part(attrs, {"quantile": len(self.levels)})}

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        found = [prediction.distribution.quantile(level) for level in self.levels]
        return {"": prediction.departure(np.stack(found, axis=2))}
