"""The registry of classes that a model file may hold."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")

REGISTRY: dict[str, type] = {}


def saved_fields(record: Any) -> list[str]:
    return [one.name for one in fields(record) if not one.metadata.get("unsaved")]


def _fields_only(self: Any) -> dict[str, Any]:
    return {one.name: getattr(self, one.name) for one in fields(self)}


@dataclass_transform(eq_default=False)
def saved(name: str, frozen: bool = False) -> Callable[[type[T]], type[T]]:
    """Make a dataclass whose fields are written to model files. docs/architecture.md says how one may change.

    An array's annotation names its dims, as in ``Annotated[Array, "int: lead column"]``, and loading checks
    that equal names have equal sizes, here and in the records below. ``dims()`` may give sizes that come from
    elsewhere, and ``consistent()`` may check what shapes cannot say.
    """

    def register(cls: type[T]) -> type[T]:
        assert REGISTRY.get(name, cls).__module__ == cls.__module__, f"{name} names two saved classes"
        cls.__getstate__ = _fields_only  # type: ignore[method-assign]
        REGISTRY[name] = dataclass(eq=False, repr=False, frozen=frozen)(cls)
        return cls

    return register


def unsaved(default: Any) -> Any:
    """A field that goes to workers but into no file, since it holds a user's code or data."""
    return field(default_factory=lambda: copy(default), metadata={"unsaved": True})


class derived(Generic[T]):
    """An attribute rebuilt from the fields on first use, and neither saved nor pickled.

    Unlike ``functools.cached_property`` on Python 3.11, it holds no lock that all instances share.
    """

    def __init__(self, build: Callable[[Any], T]) -> None:
        self.build = build
        self.__doc__ = build.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.build.__name__, self.build(instance))
