"""The array alias, arrays of text, and the package's warning."""

import os
import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

Steps = int | str | timedelta | np.timedelta64
"""A count of a record's steps, or a duration."""
Array = NDArray[Any]

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def as_strings(labels: Array) -> Array:
    """Convert labels to fixed-width text. Zarr's variable-width strings refuse a plain ``astype(str)``."""
    return (labels.astype(object) if labels.dtype.kind == "T" else labels).astype(str)


class DataWarning(UserWarning):
    """The input was usable, but something in it was dropped, filled or is cause for doubt."""


WARNING_SINK: ContextVar[Callable[[str], None] | None] = ContextVar("warning_sink", default=None)
"""Takes the warnings of work that runs where its caller would not see them."""


def warn(message: str) -> None:
    """Issue a DataWarning that points at the caller's line, not at ours."""
    sink = WARNING_SINK.get()
    if sink is not None:
        return sink(message)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
