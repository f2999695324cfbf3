"""How numerics hand independent pieces of work to whatever threads their caller can spare."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MAPPER: ContextVar[Callable[..., Iterable[Any]]] = ContextVar("mapper", default=map)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``function`` of each item, in order. The calls may run side by side."""
    return list(MAPPER.get()(function, list(items)))
