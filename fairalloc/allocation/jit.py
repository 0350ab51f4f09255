"""Compile kernels with Numba, cached on disk where that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder can hold the cache: compile once in this process
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def kernel(function: Function) -> Function:
    """Compile `function` with exact floating-point semantics."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile a loop for SIMD. It must see no NaN or infinity; sums keep their order."""
    return _compile(function, fastmath={"nnan", "ninf", "nsz", "contract"})
