"""The products that describe a forecast's distribution: its moments, its members and its quantiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import whole_number
from ..core.types import Array
from ..pipeline.predicting.request import Part, Product
from ..pipeline.predicting.targeted import TargetPrediction


class Moments(Product):
    """The mean and the standard deviation."""

    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        spread = {key: value for key, value in attrs.items() if key != "standard_name"}
        spread["long_name"] = f"standard deviation of {attrs.get('long_name', name)}"
        return {"": Part(attrs | {"ancillary_variables": f"{name}_std"}), "_std": Part(spread)}

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        return {"": prediction.departure(prediction.mean), "_std": prediction.deviation}


@dataclass
class Members(Product):
    """Sample paths."""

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
    """Check the caller's seed, or draw a fresh one if there is none."""
    return int(np.random.default_rng().integers(2**63)) if seed is None else whole_number("seed", seed, 0)


class Quantiles(Product):
    """The quantiles at some levels."""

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
