"""Fair product lists for resellers: the highest Nash welfare within two-sided bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fairalloc.errors import InfeasibleError, InputError

if TYPE_CHECKING:
    from fairalloc.allocation.arguments import Rules, Suppliers
    from fairalloc.allocation.constraints.bounds import Bounds
    from fairalloc.allocation.objective import Objective
    from fairalloc.allocation.problem import Allocation
    from fairalloc.allocation.solve import allocate, upper_bound
    from fairalloc.pipeline.embedded import run_job
    from fairalloc.runs.run import load_run

__all__ = [
    "Allocation",
    "Bounds",
    "InfeasibleError",
    "InputError",
    "Objective",
    "Rules",
    "Suppliers",
    "allocate",
    "load_run",
    "run_job",
    "upper_bound",
]

# Loaded on first use, so that reading a run doesn't wait for Numba.
_HOMES = {
    "Allocation": "allocation.problem",
    "Bounds": "allocation.constraints.bounds",
    "Objective": "allocation.objective",
    "Rules": "allocation.arguments",
    "Suppliers": "allocation.arguments",
    "allocate": "allocation.solve",
    "load_run": "runs.run",
    "run_job": "pipeline.embedded",
    "upper_bound": "allocation.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fairalloc' has no attribute {name!r}")
    return getattr(import_module(f"fairalloc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
