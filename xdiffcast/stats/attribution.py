"""How much of a forecast's skill each expert accounts for.

The held-out anomalies are regressed on the experts' held-out forecasts, with weights from 0 to 1.3. Each
stretch of the record is scored with weights from the others. An expert's gain alone is the share of the climatology's
RMSE that it removes by itself. Its gain when added last is the share of the others' RMSE that it removes. Experts that
know the same thing have a large gain alone, and none when added last.
"""

from typing import Annotated

import numpy as np
import scipy.optimize

from ..core.arithmetic import ratio
from ..core.saved import saved
from ..core.types import Array

# No stacking weight is larger. A small, slow term would otherwise be stretched to fit the record.
_LARGEST_WEIGHT = 1.3


def _held_out_error(products: Array, terms: Array) -> float:
    """Cross-validate the last term's regression on ``terms``, from their products (stretch, term, term)."""
    total = 0.0
    for held in products:
        others = products.sum(axis=0) - held
        residual = np.eye(len(held))[-1]
        used = terms[others.diagonal()[terms] > 0]
        if used.size:
            gram = others[np.ix_(used, used)]
            root = np.linalg.cholesky(gram + 1e-5 * np.diag(gram.diagonal()))  # experts may be all but equal
            size = np.sqrt(others[-1, -1]) or 1.0  # the solver's tolerance is absolute
            problem = root.T / size, np.linalg.solve(root, others[used, -1]) / size
            residual[used] = -scipy.optimize.lsq_linear(*problem, (0, _LARGEST_WEIGHT), "bvls").x
        total += residual @ held @ residual
    return max(total, 0)


@saved("input_effect")
class InputEffect:
    """What a predictor or a forcing adds to a linear regression that has each cell's own past too."""

    source: int
    leads: Annotated[Array, "int: entry"]
    gains: Annotated[Array, "entry 2"]
    """Alone, and added last."""
    pattern: Annotated[Array, "entry _"]
    """The covariance of its modes with the leading component of what it adds, standardised."""


@saved("attribution")
class Attribution:
    """The sums from which ``model.explain`` works out each expert's gains."""

    leads: Annotated[Array, "int: validated"]
    names: list[str]
    """The expert of each term."""
    products: Annotated[Array, "validated _ term term"]
    """By stretch, the sums of products of those terms, the error of the whole forecast, and the anomaly."""
    inputs: list[InputEffect]

    def consistent(self) -> bool:
        return self.products.shape[-1] == len(self.names) + 2

    @property
    def experts(self) -> list[str]:
        return list(dict.fromkeys(self.names))

    @property
    def skill(self) -> Array:
        """The share of the climatology's RMSE that the whole forecast removes, by lead."""
        total = self.products.sum(axis=1, dtype=float)
        return 1 - np.sqrt(ratio(total[:, -2, -2], total[:, -1, -1]))

    def gains(self) -> Array:
        """Compute each expert's gains (lead, expert, 2): alone, and when added last."""
        found = np.zeros((len(self.leads), len(self.experts), 2))
        every = np.arange(len(self.names))
        for row, products in zip(found, self.products.astype(float)):
            nothing, everything = (_held_out_error(products, terms) for terms in (every[:0], every))
            for gains, expert in zip(row, self.experts):
                is_own = np.array(self.names) == expert
                alone, without = (_held_out_error(products, every[chosen]) for chosen in (is_own, ~is_own))
                gains[:] = 1 - np.sqrt(ratio(np.array([alone, everything]), np.array([nothing, without])))
        return found
