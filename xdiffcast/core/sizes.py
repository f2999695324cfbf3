"""How much memory a value holds."""

from dataclasses import fields, is_dataclass
from typing import Any


def bytes_held(value: Any) -> int:
    """Add up the bytes of the arrays in a value, through any dataclasses and containers."""
    if is_dataclass(value):
        return sum(bytes_held(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, list | tuple):
        return sum(map(bytes_held, value))
    if isinstance(value, dict):
        return bytes_held(list(value.values()))
    return getattr(value, "nbytes", 0)


class Sized:
    """A base for dataclasses that pass between tasks. A cluster spills only what it knows to be large."""

    def __sizeof__(self) -> int:
        return bytes_held(self)
