"""NashMax: the highest Nash welfare by mixed-integer programming, within a time limit."""

import math
import time
from dataclasses import replace

import numpy as np

from fairalloc.allocation.algorithms.milp import NashProgramme
from fairalloc.allocation.algorithms.nash_refine import nash_refine, refine_with_prices
from fairalloc.allocation.constraints.rules import as_masks
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.metrics import nash_rank, reseller_utilities
from fairalloc.allocation.problem import Allocation, Problem

# In the mean log utility.
_TOLERANCE = 1e-7
_RESTARTS = 4
_FIRST_TANGENTS = (0.25, 0.5, 0.8, 0.93, 0.98, 1.0, 1.02, 1.07, 1.25, 2.0, 4.0)


def nash_max(problem: Problem) -> Allocation:
    """Start from `nash_refine`, and solve with more tangents of log until they are exact.

    If not everyone can earn, as many as possible do, and the gap is that of their welfare.
    """
    deadline = time.monotonic() + problem.time_limit
    utility = problem.utility

    def rank(allocation: Allocation) -> tuple[int, float]:
        return nash_rank(reseller_utilities(utility, allocation))

    best, prices = refine_with_prices(problem)
    for restart in range(1, _RESTARTS + 1):
        if time.monotonic() < deadline - problem.time_limit / 2:
            again = replace(problem, seed=problem.seed + restart, effort=problem.effort * restart)
            best = max(best, nash_refine(again), key=rank)
    opened, _ = as_masks(problem.rules, np.arange(len(utility)))
    able = (utility * opened).any(axis=1) & (problem.limits.max_products > 0)
    worth = reseller_utilities(utility, best)
    units = np.where(worth > 0, worth, np.where(able, utility.max(axis=1), 1.0))
    programme = NashProgramme(problem, units, able, everyone_earns=rank(best)[0] == able.sum())
    if rank(best)[0] < able.sum():
        found, most = programme.most_earners(best, deadline)
        best = max(best, found or best, key=rank)
        if most >= rank(best)[0] + 0.999:
            return replace(best, gap=math.inf)
    earners = rank(best)[0]
    if earners == 0:
        return replace(best, gap=0.0)
    bound = log_bound(problem, prices)[0] if earners == able.sum() else math.inf
    for factor in _FIRST_TANGENTS:
        programme.add_tangents(units * factor)
    while time.monotonic() < deadline and bound - rank(best)[1] > _TOLERANCE * earners:
        found, ceiling = programme.best_welfare(best, earners, deadline)
        best, bound = max(best, found or best, key=rank), min(bound, ceiling)
        if found is None or not programme.add_tangents(reseller_utilities(utility, found)):
            break
    return replace(best, gap=math.expm1(min(700.0, max(0.0, bound - rank(best)[1]) / earners)))
