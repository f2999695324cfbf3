"""Probabilistic forecasts of gridded records. Importing registers .diffcast, .baseline, .l96 and .qg."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import accessors  # noqa: F401
from .core.types import DataWarning
from .core.version import VERSION
from .examples import example
from .testbeds.datasets import circle, lorenz96, qg

if TYPE_CHECKING:
    from . import plot
    from .backtest import Backtest
    from .model import Model, load
    from .verification.comparing import compare

__version__ = VERSION
__all__ = ["Backtest", "DataWarning", "Model", "circle", "compare", "example", "load", "lorenz96", "plot", "qg"]


def __getattr__(name: str) -> Any:
    # dask and scipy take longer to import than xarray does, so they wait until they are needed.
    if name in ("Backtest", "Model", "load"):
        return getattr(import_module(".model", __name__), name)
    if name == "compare":
        return import_module(".verification.comparing", __name__).compare
    if name == "plot":
        return import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
