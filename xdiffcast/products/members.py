"""Sample paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array
from ..pipeline.predicting.product import Part, Product
from ..pipeline.predicting.targeted import TargetPrediction


@dataclass
class Members(Product):
    draws: int

    def __post_init__(self) -> None:
        self.draws = whole_number("members", self.draws, 1)

    def coords(self) -> dict[str, xr.Variable]:
        return {"member": xr.Variable("member", np.arange(self.draws), {"standard_name": "realization", "units": "1"})}

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        return {"": Part(attrs, {"member": self.draws})}

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        return {"": prediction.departure(prediction.members[:, :, : self.draws])}


def seed_of(seed: int | None) -> int:
    """A fresh one, if the caller gave none."""
    return int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)
