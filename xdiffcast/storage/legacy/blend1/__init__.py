"""The blend as format 1 defined it. It is a frozen copy, and must never follow the live code.

Files of that format hold a blend's training series and choices but no coefficients, so the fit is part of the format.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

T = TypeVar("T")
RECORDS: dict[str, type] = {}


@dataclass_transform(eq_default=False)
def record(name: str) -> Callable[[type[T]], type[T]]:
    """As ``core.saved.saved``, under the names and with the fields of format 2."""

    def register(cls: type[T]) -> type[T]:
        RECORDS[name] = dataclass(eq=False, repr=False)(cls)
        return cls

    return register
