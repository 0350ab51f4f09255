"""Suppliers' bounds, stock and several caps, against max flow and brute force."""

from dataclasses import replace

import numpy as np
import pytest

from fairalloc import Bounds, InfeasibleError, InputError, Rules, Suppliers, allocate, upper_bound
from fairalloc.allocation.algorithms.nash_refine import refine_with_prices
from fairalloc.allocation.arguments import checked_rules
from fairalloc.allocation.constraints.bounds import expand
from fairalloc.allocation.constraints.rules import pairs_from
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import pinned_lists
from fairalloc.allocation.search.repair import repair
from tests.allocation import oracles
from tests.allocation.test_objective import middling
from tests.allocation.test_rules import instance


def test_whatever_a_flow_can_solve_is_solved():
    feasible = 0
    for seed in range(500):
        utility, bounds, rules = instance(seed, 20, 12)
        suppliers = oracles.random_suppliers(np.random.default_rng(seed), bounds, utility.shape)
        options = {"rules": rules, "suppliers": suppliers, "effort": 1}
        if oracles.feasible_with_rules(bounds, rules, suppliers):
            feasible += 1
            chosen = oracles.as_matrix(allocate(utility, bounds, **options), utility.shape)
            assert oracles.is_valid(chosen, bounds), seed
            assert oracles.keeps_rules(chosen, rules), seed
            assert oracles.keeps_suppliers(chosen, suppliers), seed
        else:
            with pytest.raises(InfeasibleError):
                allocate(utility, bounds, **options)
    assert 80 < feasible < 400


def test_a_suppliers_floor_goes_to_its_best_products_and_the_bound_is_tight():
    utility, codes = middling(3, (400, 120)), np.arange(120) ** 2 // 1200
    utility[:, codes == 5] /= 30
    suppliers, bounds = Suppliers(codes, [150] * 12, [500] * 12), Bounds(8, 8)
    chosen = oracles.as_matrix(allocate(utility, bounds, suppliers=suppliers), utility.shape)
    assert oracles.keeps_suppliers(chosen, suppliers)
    assert chosen.sum(axis=0)[codes == 5].argmax() == utility.sum(axis=0)[codes == 5].argmax()
    bound = upper_bound(utility, bounds, suppliers=suppliers)
    assert (
        0.99 * bound
        < oracles.welfare(utility, chosen)
        <= bound
        < 0.97 * upper_bound(utility, bounds)
    )


def with_stock_and_caps(utility, bounds, rules, groups, cap, max_utility):
    arrays = checked_rules(rules, *utility.shape)
    stacked = np.vstack([arrays.groups, groups], dtype=np.int32)
    arrays = arrays._replace(groups=stacked, caps=np.append(arrays.caps, cap))
    limits = expand(bounds, *utility.shape).clipped()
    return Problem(utility, limits, arrays, effort=6, max_utility=max_utility)


def test_with_stock_and_two_caps_no_rule_is_broken_and_no_bound_is_false():
    solvable, solved = 0, 0
    for seed in range(700):
        utility, bounds, rules = instance(seed, 4, 5)
        rng, n = np.random.default_rng(seed), utility.shape[1]
        second = replace(rules, categories=rng.integers(-1, 2, n), max_per_category=1 + seed % 2)
        stock = np.where(rng.random(n) < 0.5, utility.sum(axis=0) * rng.random(n), np.inf)
        every = oracles.every_allocation(bounds, utility.shape)
        every = every[oracles.keeps_rules(every, rules) & oracles.keeps_rules(every, second)]
        every = every[((every * utility).sum(axis=1) <= stock).all(axis=1)]
        given = second.categories, second.max_per_category, stock
        problem = with_stock_and_caps(utility, bounds, rules, *given)
        if not len(every):
            continue
        assert (reach_counts(problem.rules, 0).found >= bounds.min_products).all(), seed
        result, prices = refine_with_prices(problem)
        chosen = oracles.as_matrix(result, utility.shape)
        assert oracles.keeps_rules(chosen, rules), seed
        assert oracles.keeps_rules(chosen, second), seed
        solvable, solved = solvable + 1, solved + (every == chosen).all(axis=(1, 2)).any()
        best = max(oracles.welfare(utility, one) for one in every)
        assert best == 0 or np.exp(log_bound(problem, prices)[0] / len(utility)) >= best, seed
    assert solvable > 100
    assert solved > 0.95 * solvable


def test_stock_and_two_caps_come_near_their_bound():
    utility, bounds = middling(4, (500, 120)), Bounds(8, 8, 5)
    rules = Rules(categories=np.arange(120) % 6, max_per_category=2)
    free = (oracles.as_matrix(allocate(utility, bounds), utility.shape) * utility).sum(axis=0)
    stock = np.where(np.arange(120) % 3 == 0, free / 3, np.inf)
    problem = with_stock_and_caps(utility, bounds, rules, np.arange(120) // 12, 2, stock)
    result, prices = refine_with_prices(replace(problem, effort=24))
    chosen = oracles.as_matrix(result, utility.shape)
    assert oracles.is_valid(chosen, bounds)
    assert ((chosen * utility).sum(axis=0) <= stock).all()
    assert chosen.reshape(500, 10, 12).sum(axis=2).max() == 2
    assert (
        0.98 < oracles.welfare(utility, chosen) / np.exp(log_bound(problem, prices)[0] / 500) <= 1
    )


@pytest.mark.parametrize(
    ("suppliers", "error", "words"),
    [
        (Suppliers([0, 1, 1], [4, 0]), InfeasibleError, "min_entries asks for 4.*supplier 0"),
        (Suppliers([0, 0, 1], 0, [2, 3]), InfeasibleError, "max_entries allows"),
        (Suppliers([0, 0, 1], 3, 2), InfeasibleError, "above max_entries = 2 for supplier 0"),
        (Suppliers([0, 1]), InputError, "each of the 3 products"),
        (Suppliers(["a", "b", "b"]), InputError, "Number the suppliers"),
        (Suppliers([0, 1, 2], [1, 1]), InputError, "min_entries has 2 entries"),
    ],
)
def test_wrong_suppliers_are_named(suppliers, error, words):
    with pytest.raises(error, match=words):
        allocate(np.ones((3, 3)), Bounds(2, 2), suppliers=suppliers)


def test_other_algorithms_refuse_suppliers_bounds():
    with pytest.raises(InputError, match="seal can't take suppliers' bounds"):
        allocate(np.ones((3, 3)), Bounds(2, 2), "seal", suppliers=Suppliers([0, 1, -1], 1))


def test_repair_meets_a_floor_with_the_entries_that_its_stock_can_carry():
    # The first two resellers would gain most from product 1, but either would use up its stock.
    utility = np.array([[1, 9.0], [1, 9], [1, 2], [1, 2], [1, 2], [1, 2]])
    limits = expand(Bounds(1, 1, [0, 4]), *utility.shape).clipped()
    problem = Problem(utility, limits, checked_rules(None, 6, 2), max_utility=np.array([np.inf, 9]))
    lists = pinned_lists(limits, problem.rules, pairs_from(np.arange(6), np.zeros(6), 6))
    assert not repair(problem, lists)
    assert lists.items.ravel().tolist() == [0, 0, 1, 1, 1, 1]
