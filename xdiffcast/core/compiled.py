"""Loops compiled by numba."""

import threading
from collections.abc import Callable
from functools import wraps
from pickle import UnpicklingError
from typing import Any

from .types import Array

_LOCK = threading.Lock()


def as_native_floats(values: Array) -> Array:
    """Convert to single or double precision in the machine's byte order, which is all the loops take."""
    return values.astype("f4" if values.dtype.kind == "f" and values.itemsize <= 4 else "f8", copy=False)


def require_fitting(shapes_fit: bool) -> None:
    """Stop before a loop, which would read or write out of bounds without noticing."""
    if not shapes_fit:
        raise ValueError("The arrays given do not have the model's shapes. If it came from a file, save it again.")


def compiled(allocates: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on first use, without the GIL. Nothing checks the loop's indices, so its caller must.

    A loop that ``allocates`` arrays must say so.
    """

    # Without a wrapper for C, checks for division by zero or counts of references, there is less to compile.
    options |= {"no_cfunc_wrapper": True, "error_model": "numpy", "_nrt": allocates}

    def decorate(loop: Callable[..., Any]) -> Callable[..., Any]:
        kernel = None

        @wraps(loop)
        def call(*arguments: Any) -> Any:
            nonlocal kernel
            with _LOCK:
                kernel = kernel or _jit(loop, options)
            try:
                return kernel(*arguments)
            except (OSError, EOFError, UnpicklingError):  # from the cache, so before the loop has run
                kernel = _jit(loop, options, cache=False)
                return kernel(*arguments)

        return call

    return decorate


def _jit(loop: Callable[..., Any], options: dict[str, Any], cache: bool = True) -> Any:
    """Compile a loop, with a cache on disk if one can be written."""
    from numba import njit

    try:
        return njit(cache=cache, nogil=True, **options)(loop)
    except RuntimeError:  # there is no folder in which a cache could be written
        return njit(nogil=True, **options)(loop)
