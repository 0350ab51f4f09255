"""Compile kernels with Numba, cached on disk where that is possible."""

import functools
import hashlib
import re
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Imports inside a function are left out, as compiled code sees only a module's globals.
_IMPORT = re.compile(r"^(?:from|import) (fairalloc[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
# Enough for SIMD. Such a loop must see no NaN or infinity, and its sums keep their order.
_SIMD = {"nnan", "ninf", "nsz", "contract"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, with exact floating-point semantics."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile a function that Python calls, for SIMD."""
    return _compile(function, fastmath=_SIMD)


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
    # Numba checks only a kernel's own file, though compiled code includes the kernels that it
    # calls. It names the cache's files after the function, so the digest goes into that name.
    name, options = function.__qualname__, options | {"no_cfunc_wrapper": True}
    function.__qualname__ = f"{name}-{_source_digest(function.__module__)}"
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder can hold the cache: compile once in this process
        return numba.njit(nogil=True, error_model="numpy", **options)(function)
    finally:
        function.__qualname__ = name


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a module, and all that it imports from fairalloc, directly or through others."""
    sources, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = _source(name)
            for parent, names in _IMPORT.findall(sources[name]):
                waiting += [parent, *(f"{parent}.{one}" for one in re.findall(r"\w+", names))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12]


@functools.cache
def _source(name: str) -> str:
    """Return the source of one of fairalloc's modules, or nothing if `name` is none of them."""
    path = "/".join(name.split(".")[1:]) or "__init__"
    for file in f"{path}.py", f"{path}/__init__.py":
        if (found := resources.files("fairalloc") / file).is_file():
            return found.read_text("utf-8")
    return ""
