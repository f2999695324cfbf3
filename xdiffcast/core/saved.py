"""The registry of classes that a model file may hold."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")

REGISTRY: dict[str, type] = {}


def _fields_only(self: Any) -> dict[str, Any]:
    return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass_transform(eq_default=False)
def saved(name: str, frozen: bool = False) -> Callable[[type[T]], type[T]]:
    """Make a dataclass whose fields are written to model files. docs/architecture.md says how one may change.

    An array's annotation names its dims, as in ``Annotated[Array, "int: lead column"]``, and loading checks
    that equal names have equal sizes, here and in the records below. ``dims()`` may give sizes that come from
    elsewhere, and ``consistent()`` may check what shapes cannot say.
    """

    def register(cls: type[T]) -> type[T]:
        cls.__getstate__ = _fields_only  # type: ignore[method-assign]
        REGISTRY[name] = dataclass(eq=False, repr=False, frozen=frozen)(cls)
        return cls

    return register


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
