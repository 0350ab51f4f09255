"""RevMax: the highest total revenue within the bounds, as a min-cost flow in OR-Tools."""

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import as_masks
from fairalloc.allocation.problem import Allocation, Problem, from_pairs

_BLOCK_CELLS = 2**20


def rev_max(
    problem: Problem, groups: np.ndarray | None = None, targets: np.ndarray | None = None
) -> Allocation:
    """Solve source → resellers → products → sink, with one unit of flow for each pair.

    Under a cap, a reseller's flow passes through a node for each category. Pins are taken out of
    the bounds beforehand.

    The solver takes whole costs, so utilities are rounded to the finest grid that can't overflow
    it: a billionth of the largest or finer, for up to 20,000 resellers and products.

    Parameters
    ----------
    groups, targets
        A group for each product, and a total exposure for each group. Coming as near as possible
        to the targets then goes before revenue.
    """
    utility, rules = problem.utility, problem.rules
    resellers, products = utility.shape
    pins = rules.pinned.resellers, rules.pinned.products
    held = np.bincount(pins[0], minlength=resellers), np.bincount(pins[1], minlength=products)
    limits = Limits(*((bound - held[k // 2]).clip(0) for k, bound in enumerate(problem.limits)))
    categories, cap = rules.first_cap()
    crowded = np.flatnonzero(np.bincount(categories + 1)[1:] > cap)
    gate = np.where(np.isin(categories, crowded), np.searchsorted(crowded, categories), -1)
    source, sink = resellers + products, resellers + products + 1
    priority = 1 if groups is None else min(resellers, products) + 2
    gates = sink + 3 + np.arange(resellers * len(crowded)).reshape(resellers, len(crowded))
    grid = min(2**44, max(2**16, 2**59 // (sink + 3 + gates.size) ** 2 // priority))
    flow = SimpleMinCostFlow()

    def connect(*columns: np.ndarray | int) -> None:
        tails, heads, capacities, costs = (a.ravel() for a in np.broadcast_arrays(*columns))
        flow.add_arcs_with_capacity_and_unit_cost(tails, heads, capacities, costs)

    rows, columns = np.arange(resellers), resellers + np.arange(products)
    largest, step = float(utility.max()) or 1.0, max(1, _BLOCK_CELLS // products)
    for start in range(0, resellers, step):
        costs = np.rint(utility[start : start + step].astype(np.float64) / largest * -grid)
        some = rows[start : start + step]
        opened, pinned = as_masks(rules, some)
        tails = np.column_stack([gates[some], some])[:, gate]
        connect(tails, columns, (opened & ~pinned).astype(np.int64), costs.astype(np.int64))
    room = np.full((resellers, len(crowded) + 1), cap)
    np.subtract.at(room, (pins[0], gate[pins[1]]), 1)
    connect(rows[:, None], gates, room[:, :-1], 0)
    # The minimums are supplies and demands; the arcs carry only what lies above them.
    connect(source, rows, limits.max_products - limits.min_products, 0)
    outlets = np.full(products, sink) if groups is None else sink + 1 + groups
    connect(columns, outlets, limits.max_resellers - limits.min_resellers, 0)
    connect(sink, source, utility.size, 0)
    if groups is not None and targets is not None:
        floors = np.bincount(groups, limits.min_resellers, len(targets)).astype(np.int64)
        hubs = sink + 1 + np.arange(len(targets))
        connect(hubs, sink, np.maximum(targets - floors, 0), -grid * priority)
        connect(hubs, sink, utility.size, grid * priority)
    ends = [-limits.min_products.sum(), limits.min_resellers.sum()]
    supplies = np.concatenate([limits.min_products, -limits.min_resellers, ends])
    flow.set_nodes_supplies(np.arange(len(supplies)), supplies)
    if (status := flow.solve()) != flow.OPTIMAL:
        raise RuntimeError(f"the min-cost flow of a feasible problem ended with {status}")
    used = np.flatnonzero(flow.flows(np.arange(utility.size, dtype=np.int32)))
    return from_pairs(*np.hstack([np.divmod(used, products), pins]))
