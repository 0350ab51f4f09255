"""Compile kernels with Numba, cached on disk where that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from fairalloc.allocation.kernel_cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough for SIMD. Such a loop must see no NaN or infinity, and its sums keep their order.
_SIMD = {"nnan", "ninf", "nsz", "contract"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, with exact floating-point semantics."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile a function that Python calls, for SIMD."""
    return _compile(function, fastmath=_SIMD)


def summing_kernel(function: Function) -> Function:
    """Like `vector_kernel`, for sums in float64 that are rounded to float32, so in any order."""
    return _compile(function, fastmath=_SIMD | {"reassoc"})


def inner_kernel(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it runs as Python.

    Numba then builds no wrapper for it, which takes longer than compiling the function.
    """
    return _register(function, fastmath=False, _nrt=True)


def leaf_kernel(function: Function) -> Function:
    """Like `inner_kernel`, for a function that allocates nothing and returns no array.

    Numba then keeps no reference counts in it, which would cost more than its work.
    """
    return _register(function, fastmath=False, _nrt=False)


def vector_leaf(function: Function) -> Function:
    """Like `leaf_kernel`, for SIMD."""
    return _register(function, fastmath=_SIMD, _nrt=False)


def _register(function: Function, **options: Any) -> Function:
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    return function if compiled is function else cached(compiled)  # NUMBA_DISABLE_JIT leaves it
