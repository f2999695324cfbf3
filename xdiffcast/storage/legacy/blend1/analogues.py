"""Past errors from similar situations, which tell a forecast whether to expect a large error or a small one."""

from typing import Annotated

from ....core.types import Array
from . import record
from .situations import Situations


@record("analogues")
class Analogues:
    situations: Situations
    count: int
    trust: float
    """The share of errors drawn from the nearest ``count`` situations, the rest being drawn from all."""
    level: Annotated[Array, "validated column"]
    """The mean of the local variance ratio, which is divided out."""

    def consistent(self) -> bool:
        return 1 < self.count < len(self.situations.points)
