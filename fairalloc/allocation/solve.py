"""The public calls of the allocation core."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.allocation import algorithms
from fairalloc.allocation.algorithms.nash_refine import refine_with_prices
from fairalloc.allocation.bounds import Bounds, Limits, expand
from fairalloc.allocation.feasibility import check_feasible
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.problem import Allocation, Problem, checked_utility
from fairalloc.errors import InputError


def allocate(
    utility: ArrayLike,
    bounds: Bounds,
    algorithm: str = algorithms.DEFAULT_ALGORITHM,
    seed: int = 0,
    *,
    effort: int = Problem.effort,
    time_limit: float = Problem.time_limit,
) -> Allocation:
    """Choose each reseller's list.

    Parameters
    ----------
    utility
        Resellers × products: finite, and at least 0. It is not changed.
    bounds
        The limits on list length and exposure.
    algorithm
        One of the names in ``docs/algorithms.md``.
    seed
        Fixes every random choice.
    effort
        For ``nash_refine``: how many times each reseller reconsiders its list.
    time_limit
        For ``nash_max``: the seconds after which it returns its best answer so far.

    Raises
    ------
    InputError
        If an argument is wrong, or the matrix is too large for the algorithm.
    InfeasibleError
        If no allocation keeps the bounds.
    """
    for name, value, least in ("seed", seed, 0), ("effort", effort, 1):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    matrix = checked_utility(utility)
    algorithms.check_size(algorithm, *matrix.shape)
    problem = Problem(matrix, _limits(matrix, bounds), int(seed), int(effort), float(time_limit))
    return algorithms.load(algorithm)(problem)


def upper_bound(utility: ArrayLike, bounds: Bounds) -> float:
    """Return a Nash welfare that no allocation within `bounds` exceeds.

    Nash welfare is the geometric mean of the resellers' utilities. The arguments and the errors
    are those of `allocate`.
    """
    matrix = checked_utility(utility)
    problem = Problem(matrix, _limits(matrix, bounds))
    return math.exp(log_bound(problem, refine_with_prices(problem)[1]) / len(matrix))


def _limits(matrix: np.ndarray, bounds: Bounds) -> Limits:
    if not isinstance(bounds, Bounds):
        raise InputError(f"bounds must be a fairalloc.Bounds, not {type(bounds).__name__}.")
    limits = expand(bounds, *matrix.shape)
    check_feasible(limits)
    return limits.clipped()
