"""TFROM (Wu et al. 2021), offline, with equal budgets. It knows no floors or ceilings."""

import numpy as np

from fairalloc.allocation.algorithms.picking import available_products, masked_argmax
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Allocation, Problem, from_pairs
from fairalloc.allocation.search.lists import starting_lists


def tfrom(problem: Problem, worst_served_first: bool = True) -> Allocation:
    """Fill the lists position by position, within each product's budget of attention.

    Public implementations let the best-served reseller pick first; ``docs/paper.md`` compares.
    """
    utility, lengths = problem.utility, problem.limits.max_products
    attention = 1 / np.log2(np.arange(lengths.max()) + 2)
    wanted = np.arange(len(attention)) < lengths[:, None]
    budget = (wanted * attention).sum() / utility.shape[1] + 1e-9
    ideal = np.array(
        [
            (np.sort(row)[::-1][:k] * attention[:k]).sum()
            for row, k in zip(utility, lengths, strict=True)
        ]
    )
    bits = available_products(utility, problem.limits, starting_lists(problem)).bits
    slots, spent = np.full(wanted.shape, -1), np.zeros(utility.shape[1])
    gain = np.zeros(len(utility))
    order = np.random.default_rng(problem.seed).permutation(len(utility))
    for position, weight in enumerate(attention):
        mask = (spent + weight <= budget).astype(bits.dtype) * np.iinfo(bits.dtype).max
        _fill(bits, mask, slots, spent, order[wanted[order, position]], position, weight, budget)
        served = np.flatnonzero(slots[:, position] >= 0)
        gain[served] += weight * utility[served, slots[served, position]]
        quality = gain / np.where(ideal > 0, ideal, 1)
        order = np.argsort(quality if worst_served_first else -quality, kind="stable")
    _fill_gaps(slots, spent, lengths, attention)
    return from_pairs(np.nonzero(wanted)[0], slots[wanted])


@kernel
def _fill(
    bits: np.ndarray,
    mask: np.ndarray,
    slots: np.ndarray,
    spent: np.ndarray,
    order: np.ndarray,
    position: int,
    weight: float,
    budget: float,
) -> None:
    for i in order:
        held = slots[i][slots[i] >= 0]
        saved = mask[held]
        mask[held] = 0
        product = slots[i, position] = masked_argmax(bits[i], mask)
        mask[held] = saved
        if product >= 0:
            spent[product] += weight
            if spent[product] + weight > budget:
                mask[product] = 0


@kernel
def _fill_gaps(
    slots: np.ndarray, spent: np.ndarray, lengths: np.ndarray, attention: np.ndarray
) -> None:
    for position in range(len(attention)):
        for i in range(len(slots)):
            if position < lengths[i] and slots[i, position] < 0:
                offered = spent.copy()
                offered[slots[i][slots[i] >= 0]] = np.inf
                slots[i, position] = offered.argmin()
                spent[slots[i, position]] += attention[position]
