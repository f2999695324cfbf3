"""The array alias and the package's warning."""

import os
import sys
import warnings
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class DataWarning(UserWarning):
    """The input was usable, but something in it was dropped, filled or is cause for doubt."""


def warn(message: str) -> None:
    """Issue a DataWarning that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
