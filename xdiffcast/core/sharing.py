"""How numerics hand independent pieces of work to whatever threads or workers their caller can spare."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MAPPER: ContextVar[Callable[..., Iterable[Any]]] = ContextVar("mapper", default=map)
TASK_MAPPER: ContextVar[Callable[..., list[Any]] | None] = ContextVar("task_mapper", default=None)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply ``function`` to each item, in order. The calls may run side by side."""
    return list(MAPPER.get()(function, list(items)))


def as_tasks(function: Callable[[Item], Result], items: Iterable[Item], label: str) -> list[Result]:
    """Do as ``each`` does, for calls that take seconds and change nothing. They may go to a cluster."""
    mapper = TASK_MAPPER.get()
    return each(function, items) if mapper is None else mapper(function, list(items), label)
