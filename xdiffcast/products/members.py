"""Sample paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array
from ..pipeline.predicting.product import Part, Product
from ..pipeline.predicting.targeted import TargetPrediction


@dataclass
class Members(Product):
    draws: int

    def coords(self) -> dict[str, xr.Variable]:
        return {"member": xr.Variable("member", np.arange(self.draws), {"standard_name": "realization", "units": "1"})}

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        return {"": Part(attrs, {"member": self.draws})}

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        return {"": prediction.departure(prediction.members[:, :, : self.draws])}
