"""What is amiss in some observations, and telling the user."""

from dataclasses import dataclass

import numpy as np

from ..core.types import Array, warn
from ..reading.screening import not_data
from ..reading.source import Block
from .preprocessor import Preprocessor

MASK_STEPS = 12
"""The first steps of some observations, on which their mask is judged. Any dropout that is shorter is just that."""
# Fewer cells than this share are a failed sensor, and are estimated from the others.
_MASK_SHARE = 0.05


def _another_mask(name: str, cause: str) -> ValueError:
    return ValueError(
        f"{name!r} has another mask than in training: {cause}. Give the observations the training mask, as in "
        f"obs.where(training[{name!r}].notnull().any('time')) after filling any holes, or fit again on the common mask."
    )


def check_mask(opening: Block, preprocessor: Preprocessor) -> None:
    """Refuse a gridded field that from its start lacks a region. A network's stations may come and go."""
    missing = np.isnan(opening.values)
    climate = preprocessor.climate
    gridded = sum(size > 1 for size in preprocessor.grid.sizes) > 1 and preprocessor.basis.kind != "none"
    if gridded and (~missing.all(axis=1)).sum() >= MASK_STEPS:
        absent = int((missing.all(axis=0) & ~climate.gappy).sum())
        if absent > max(1, _MASK_SHARE * (~climate.masked).sum()):
            raise _another_mask(
                preprocessor.name, f"{absent} cells that had data are missing at each of the first {MASK_STEPS} steps"
            )


@dataclass
class DataWarnings:
    """What was amiss, as counts, so that the verdict on a record is the same however it is cut up."""

    screened: int = 0
    holes: int = 0
    outside: int = 0
    beyond_limits: int = 0
    unlearnt: int = 0
    changed: int = 0

    @classmethod
    def of(cls, block: Block, preprocessor: Preprocessor) -> "DataWarnings":
        """Count what is amiss in one block, and refuse it if masked cells have data."""
        missing = np.isnan(block.values)
        climate = preprocessor.climate
        unlearnt = int((~missing[:, climate.masked]).sum()) if preprocessor.grid.is_network else 0
        intruding = int((~missing.all(axis=0) & climate.masked & ~climate.sparse).sum())
        if intruding and not unlearnt:
            raise _another_mask(preprocessor.name, f"{intruding} masked cells have data")
        holes = int((missing[~missing.all(axis=1)] & climate.varying).sum())
        transform = preprocessor.quantile_transform
        beyond = 0 if transform is None or block.original is None else transform.outside(block.original)
        changed = 0 if climate.varying.any() else int((np.abs(block.values - climate.coefficients[0]) > 0).sum())
        return cls(
            screened=block.screened,
            holes=0 if preprocessor.basis.kind == "none" else holes,
            beyond_limits=beyond,
            unlearnt=unlearnt,
            changed=changed,
        )

    def with_columns(self, columns: Array, limits: Array) -> "DataWarnings":
        """Add the steps at which ``columns`` (step, column) lie outside ``limits`` (2, column)."""
        return self + DataWarnings(outside=int(((columns < limits[0]) | (columns > limits[1])).any(axis=1).sum()))

    def __add__(self, other: "DataWarnings") -> "DataWarnings":
        return DataWarnings(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def report(self, name: str) -> None:
        if self.screened:
            warn(not_data(name, self.screened))
        if self.holes:
            warn(
                f"{name!r} has {self.holes} scattered missing values. They are estimated from the other cells; "
                "a step that lacks most of its cells counts as a gap."
            )
        if self.unlearnt:
            warn(
                f"{name!r} has {self.unlearnt} values at places that had too few in training, and are not forecast. "
                "To include them, fit again on a record that has them."
            )
        if self.changed:
            warn(
                f"{name!r} was constant in training, and is forecast to stay so, but {self.changed} values now differ. "
                "Fit again on a record in which it varies."
            )
        if self.beyond_limits:
            warn(f"{name!r} has {self.beyond_limits} values beyond the model's limits, which are taken to be at them.")
        if self.outside:
            warn(
                f"At {self.outside} steps {name!r} lies well outside the range seen in training, so forecasts from "
                "them are extrapolations. Check its units; for a drifting record, fit with drift=True or trend=True, "
                "or on later data."
            )
