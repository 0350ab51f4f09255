"""The public calls of the allocation core."""

import math
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.allocation import algorithms
from fairalloc.allocation.algorithms.nash_refine import find_warm_start
from fairalloc.allocation.arguments import (
    Rules,
    Suppliers,
    checked_pairs,
    checked_rules,
    checked_suppliers,
    checked_utility,
)
from fairalloc.allocation.constraints.bounds import UNLIMITED, Bounds, expand
from fairalloc.allocation.feasibility.conflicts import check_rules
from fairalloc.allocation.feasibility.counting import check_feasible
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.market.clipping import clip_prices
from fairalloc.allocation.metrics import welfare_from_logs
from fairalloc.allocation.objective import Objective, ScoreTerms
from fairalloc.allocation.problem import Allocation, Problem
from fairalloc.allocation.search.favourites import top_utility
from fairalloc.errors import InputError


def allocate(
    utility: ArrayLike,
    bounds: Bounds,
    algorithm: str = algorithms.DEFAULT_ALGORITHM,
    seed: int = 0,
    *,
    effort: int = Problem.effort,
    time_limit: float = Problem.time_limit,
    rules: Rules | None = None,
    previous: Allocation | None = None,
    min_gain: float = 0.0,
    objective: Objective | None = None,
    suppliers: Suppliers | None = None,
) -> Allocation:
    """Choose each reseller's list.

    Parameters
    ----------
    utility
        Resellers × products: finite, and at least 0. It may be a SciPy sparse matrix, and is
        not changed.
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
    rules
        The pairs that are allowed or pinned, and a cap on each category.
    previous, min_gain
        For ``nash_refine``: the last lists, numbered by this matrix. An entry of theirs is replaced
        only where that gains more than `min_gain` of the list's worth, or a bound or rule needs it.
    objective
        For ``nash_refine``: the weights of revenue, products and suppliers beside Nash welfare.
    suppliers
        For ``nash_refine``: each product's supplier, and the suppliers' bounds.

    Raises
    ------
    InputError
        If an argument is wrong, or the matrix is too large for the algorithm.
    InfeasibleError
        If no allocation keeps the bounds and the rules.
    """
    for name, value, least in ("seed", seed, 0), ("effort", effort, 1):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    if not isinstance(min_gain, Real) or not 0 <= float(min_gain) < math.inf:
        raise InputError(f"min_gain must be a share of at least 0, such as 0.01, not {min_gain!r}.")
    if previous is not None and not isinstance(previous, Allocation):
        raise InputError(f"previous must be a fairalloc.Allocation, not {type(previous).__name__}.")
    matrix = checked_utility(utility)
    algorithms.check_size(algorithm, *matrix.shape)
    problem = _problem(matrix, bounds, rules, objective, suppliers, algorithm)[0]
    problem = replace(problem, seed=int(seed), effort=int(effort), time_limit=float(time_limit))
    if previous is not None:
        algorithms.check_takes(algorithm, [], steady=True)
        pairs = checked_pairs("previous", (previous.resellers, previous.products), *matrix.shape)
        problem = replace(problem, previous=pairs, min_gain=float(min_gain))
    return algorithms.load(algorithm)(problem)


def upper_bound(
    utility: ArrayLike,
    bounds: Bounds,
    *,
    rules: Rules | None = None,
    objective: Objective | None = None,
    suppliers: Suppliers | None = None,
) -> float:
    """Return a score that no allocation within the bounds and the rules exceeds.

    Without an `objective` the score is Nash welfare, the geometric mean of the resellers'
    utilities. A reseller whom no list could give any utility is left out of that mean. The
    arguments and the errors are those of `allocate`.
    """
    given = bounds, rules, objective, suppliers, algorithms.DEFAULT_ALGORITHM
    problem, unit = _problem(checked_utility(utility), *given)
    total, earners = log_bound(problem, clip_prices(problem, find_warm_start(problem).prices))
    return unit * welfare_from_logs(earners, total)


def _problem(
    matrix: np.ndarray,
    bounds: Bounds,
    rules: Rules | None,
    objective: Objective | None,
    suppliers: Suppliers | None,
    algorithm: str,
) -> tuple[Problem, float]:
    """Return the checked problem, and what 1 in its utilities stands for."""
    if not isinstance(bounds, Bounds):
        raise InputError(f"bounds must be a fairalloc.Bounds, not {type(bounds).__name__}.")
    objective = Objective() if objective is None else objective
    if not isinstance(objective, Objective):
        raise InputError(
            f"objective must be a fairalloc.Objective, not {type(objective).__name__}."
        )
    if objective.supplier_weight and suppliers is None:
        raise InputError("supplier_weight needs suppliers: give a fairalloc.Suppliers.")
    limits, arrays = expand(bounds, *matrix.shape), checked_rules(rules, *matrix.shape)
    given = None if suppliers is None else checked_suppliers(suppliers, matrix.shape[1])
    bounded = given is not None and (given.min_entries.any() or given.max_entries.min() < UNLIMITED)
    weighted = objective != Objective()
    priced = ["an objective's weights"] * weighted + ["suppliers' bounds"] * bool(bounded)
    algorithms.check_takes(algorithm, arrays.in_force, steady=False, market_only=priced)
    check_feasible(limits)
    problem = Problem(matrix, limits.clipped(), arrays, suppliers=given if bounded else None)
    if arrays.in_force or bounded:
        check_rules(problem)
    if not weighted:
        return problem, 1.0
    # Revenue is priced in float32, which an extreme unit would overflow.
    unit = float(matrix.max()) or 1.0
    if 1e-9 < unit < 1e9:
        unit = 1.0
    else:
        problem = replace(problem, utility=(matrix / np.float64(unit)).astype(np.float64))
    by_reseller, by_product = top_utility(problem)
    earners = int(np.count_nonzero(by_reseller))
    terms = ScoreTerms(objective, earners, by_product, given and given.of_product)
    return replace(problem, score=terms), unit
