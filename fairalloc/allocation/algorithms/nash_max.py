"""NashMax: the highest Nash welfare by mixed-integer programming, within a time limit."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pulp

from fairalloc.allocation.algorithms.nash_refine import nash_refine, refine_with_prices
from fairalloc.allocation.constraints.rules import as_masks
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.metrics import nash_rank, reseller_utilities
from fairalloc.allocation.problem import Allocation, Problem, from_pairs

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


class _WarmHighs(pulp.HiGHS):
    """PuLP's interface to HiGHS, starting from the variables' present values."""

    def callSolver(self, lp: pulp.LpProblem) -> None:
        known = [one for one in lp.variables() if one.varValue is not None]
        columns = np.array([one.index for one in known], np.int32)
        lp.solverModel.setSolution(len(known), columns, np.array([one.varValue for one in known]))
        super().callSolver(lp)


class NashProgramme:
    """Binary pairs within the bounds and rules, and each reseller's log utility under tangents.

    Reseller i's utility is counted in `units[i]`, near its final value, so that the solver's
    tolerances mean the same for all. Only the resellers marked `able` can earn anything.
    """

    def __init__(
        self, problem: Problem, units: np.ndarray, able: np.ndarray, everyone_earns: bool
    ) -> None:
        self._utility, self._units = problem.utility, units
        self._model = model = pulp.LpProblem("nash", pulp.LpMinimize)
        variable = getattr(model, "add_variable", pulp.LpVariable)
        limits, rules = problem.limits, problem.rules
        opened, pinned = as_masks(rules, np.arange(len(units)))
        self._pairs = np.empty(problem.utility.shape, object)
        for i, j in np.ndindex(self._pairs.shape):
            low, high = int(pinned[i, j]), int(opened[i, j])
            self._pairs[i, j] = variable(f"x_{i}_{j}", low, high, pulp.LpInteger)
        categories, cap = rules.first_cap()
        for category in np.unique(categories[categories >= 0]):
            for line in self._pairs[:, categories == category]:
                model += pulp.lpSum(line) <= cap
        for lines, (lows, highs) in (self._pairs, limits.lengths), (self._pairs.T, limits.exposure):
            for line, low, high in zip(lines, lows.tolist(), highs.tolist(), strict=True):
                model += pulp.lpSum(line) >= low
                model += pulp.lpSum(line) <= high
        self._earns, self._logs = {}, {}
        self._touched: set[tuple[int, float]] = set()
        for i in np.flatnonzero(able).tolist():
            row = problem.utility[i].astype(np.float64)
            self._earns[i] = variable(f"earns_{i}", int(everyone_earns), 1, pulp.LpInteger)
            self._logs[i] = variable(f"log_{i}")
            model += self._earns[i] <= pulp.lpSum(self._pairs[i][row > 0])
            model += self._logs[i] <= (math.log(row.sum()) - math.log(units[i])) * self._earns[i]

    def add_tangents(self, points: np.ndarray) -> bool:
        """Make each log exact where utility is `points[i]`; return whether any was new."""
        before = len(self._touched)
        for i, log in self._logs.items():
            if points[i] == 0 or (i, points[i]) in self._touched:
                continue
            self._touched.add((i, points[i]))
            # Shares above 1 count as in `envelope`, which keeps the coefficients small.
            shares = self._utility[i].astype(np.float64) / points[i]
            terms = np.minimum(shares, 1) + np.log(np.maximum(shares, 1))
            held = pulp.LpAffineExpression(list(zip(self._pairs[i], terms.tolist(), strict=True)))
            intercept = math.log(points[i] / self._units[i]) - 1
            self._model += log <= intercept * self._earns[i] + held
        return len(self._touched) > before

    def most_earners(self, start: Allocation, deadline: float) -> tuple[Allocation | None, float]:
        """Maximise how many resellers earn; return the best found, and a bound on that number."""
        return self._maximise(pulp.lpSum(self._earns.values()), start, deadline)

    def best_welfare(
        self, start: Allocation, earners: int, deadline: float
    ) -> tuple[Allocation | None, float]:
        """Maximise the sum of logs of that many earners; return the best found, and a bound."""
        self._model += pulp.lpSum(self._earns.values()) == earners
        logs = (log + math.log(self._units[i]) * self._earns[i] for i, log in self._logs.items())
        return self._maximise(pulp.lpSum(logs), start, deadline)

    def _maximise(
        self, objective: Any, start: Allocation, deadline: float
    ) -> tuple[Allocation | None, float]:
        for pair in self._pairs.flat:
            pair.varValue = 0.0
        for pair in self._pairs[start.resellers, start.products]:
            pair.varValue = 1.0
        worth = reseller_utilities(self._utility, start)
        for i, log in self._logs.items():
            self._earns[i].varValue = float(worth[i] > 0)
            log.varValue = math.log(worth[i] / self._units[i]) if worth[i] > 0 else 0.0
        self._model.setObjective(-objective)
        seconds = max(0.01, deadline - time.monotonic())
        self._model.solve(_WarmHighs(msg=False, timeLimit=seconds, gapRel=0, gapAbs=1e-9))
        solver = self._model.solverModel
        if not solver.getSolution().value_valid or solver.getInfo().primal_solution_status != 2:
            return None, math.inf
        chosen = np.array([[pair.varValue > 0.5 for pair in line] for line in self._pairs])
        resellers, products = np.nonzero(chosen)
        return from_pairs(resellers, products), -solver.getInfo().mip_dual_bound
