"""The mean and the standard deviation."""

from typing import Any

from ..core.types import Array
from ..pipeline.predicting.product import Part, Product
from ..pipeline.predicting.targeted import TargetPrediction


class Moments(Product):
    def parts(self, name: str, attrs: dict[str, Any]) -> dict[str, Part]:
        spread = {key: value for key, value in attrs.items() if key != "standard_name"}
        spread["long_name"] = f"standard deviation of {attrs.get('long_name', name)}"
        return {"": Part(attrs | {"ancillary_variables": f"{name}_std"}), "_std": Part(spread)}

    def make(self, prediction: TargetPrediction) -> dict[str, Array]:
        return {"": prediction.departure(prediction.mean), "_std": prediction.deviation}
