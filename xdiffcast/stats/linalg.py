"""Linear algebra that the forecasters share."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg.cython_lapack

from ..core.types import Array

_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
# Up to this size, one call for the whole stack beats Cholesky's smaller count of operations.
_SMALL_SYSTEM = 48


def squared_distances(points: Array, others: Array) -> Array:
    left = np.column_stack([points, (points**2).sum(1), np.ones(len(points), points.dtype)])
    right = np.column_stack([-2 * others, np.ones(len(others), others.dtype), (others**2).sum(1)])
    distances = left @ right.T
    return np.maximum(distances, 0, out=distances)


def square_root(covariance: Array) -> Array:
    """A matrix S with S S^T equal to the (stack of) covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _signature(name: str) -> bytes:
    """The routine's C declaration, as SciPy gives it to Cython."""
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    return get_name(scipy.linalg.cython_lapack.__pyx_capi__[name])


@cache
def _is_callable() -> bool:
    """Whether LAPACK takes C ints. An ILP64 build takes 64-bit integers, and gets SciPy's own wrappers instead."""
    try:
        return _signature("dpotrf").startswith(b"void (char *, int *,")
    except (AttributeError, KeyError):
        return False


@cache
def _routine(name: str, arguments: int) -> Any:
    # scipy.linalg's own wrappers hold the GIL, which would let only one mode be fitted at a time.
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    address = get_pointer(scipy.linalg.cython_lapack.__pyx_capi__[name], _signature(name))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _lapack(name: str, dtype: np.dtype, *arguments: Any) -> None:
    info = ctypes.c_int(0)
    pointers = [
        ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else a if isinstance(a, bytes) else a.ctypes.data
        for a in arguments
    ]
    _routine(_PREFIX[dtype.char] + name, len(arguments) + 1)(*pointers, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with code {info.value}.")


def eigh_descending(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and column eigenvectors of a real symmetric matrix, in its own precision. Overwrites it."""
    if not _is_callable():
        values, vectors = scipy.linalg.eigh(matrix, lower=False, driver="evd", check_finite=False)
        return values[::-1], vectors[:, ::-1]
    matrix, n = np.ascontiguousarray(matrix), len(matrix)
    values = np.empty(n, matrix.dtype)
    work, integers = np.empty(1 + 70 * n + 2 * n * n, matrix.dtype), np.empty(3 + 5 * n, np.intc)
    _lapack("syevd", matrix.dtype, b"V", b"L", n, matrix, n, values, work, work.size, integers, integers.size)
    return values[::-1], matrix[::-1].T


def solve_positive(system: Array, right: Array) -> Array:
    """For a positive definite matrix in C order, or a stack of them, which it overwrites."""
    n = system.shape[-1]
    if n <= _SMALL_SYSTEM or not _is_callable():
        return np.linalg.solve(system, right)
    # LAPACK reads a C-ordered Hermitian matrix as its conjugate.
    right = np.broadcast_to(right.conj(), (*system.shape[:-1], right.shape[-1]))
    solution = np.array(right.swapaxes(-1, -2), system.dtype, order="C")
    for matrix, rows in zip(system.reshape(-1, n, n), solution.reshape(-1, *solution.shape[-2:])):
        _lapack("posv", system.dtype, b"L", n, len(rows), matrix, n, rows, n)
    return solution.conj().swapaxes(-1, -2)


def inverse_root(gram: Array, penalty: Array) -> Array:
    """A matrix R with R R^T the inverse of gram + diag(penalty), for a real ``gram``."""
    system, n = gram + np.diag(penalty), len(gram)
    if not _is_callable():
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(system), np.eye(n, dtype=system.dtype))
    _lapack("potrf", system.dtype, b"L", n, system, n)
    _lapack("trtri", system.dtype, b"L", b"N", n, system, n)
    return np.triu(system)
