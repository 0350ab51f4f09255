import math

import numpy as np
import pytest
from scipy.sparse import csr_array

from fairalloc import Bounds, InfeasibleError, InputError, Rules, allocate, upper_bound
from fairalloc.allocation.algorithms import ALGORITHMS
from fairalloc.allocation.arguments import checked_rules
from fairalloc.allocation.constraints.rules import pairs_from
from fairalloc.allocation.feasibility.reach import reach_counts
from tests.allocation import oracles

KEEPERS = ["nash_refine", "seal", "greedy_nash", "nash_max", "rev_max"]


def instance(seed, most_resellers, most_products):
    rng = np.random.default_rng(seed)
    shape = m, n = int(rng.integers(1, most_resellers + 1)), int(rng.integers(2, most_products + 1))
    low = rng.integers(0, n // 2 + 1, rng.choice([1, m])) * np.ones(m, int)
    high = low + rng.integers(0, rng.choice([1, 3]), m)
    floors = rng.poisson(low.sum() / n * rng.choice([0, 0.5, 0.9]), n).clip(0, m // 2 + 1)
    ceilings = floors + rng.integers(0, m + 1, n) + low.sum() // n if seed % 2 else None
    bounds = Bounds(low, high, floors, ceilings)
    return oracles.random_utility(rng, shape), bounds, oracles.random_rules(rng, shape)


def solved(utility, bounds, rules, algorithm):
    chosen = oracles.as_matrix(allocate(utility, bounds, algorithm, rules=rules), utility.shape)
    assert oracles.is_valid(chosen, bounds)
    assert oracles.keeps_rules(chosen, rules)
    return chosen


@pytest.mark.slow
def test_small_problems_against_brute_force():
    ratios = []
    for seed in range(500):
        utility, bounds, rules = instance(seed, 4, 5)
        every = oracles.every_allocation(bounds, utility.shape)
        every = every[oracles.keeps_rules(every, rules)]
        assert oracles.feasible_with_rules(bounds, rules) == bool(len(every))
        if not len(every):
            with pytest.raises(InfeasibleError):
                allocate(utility, bounds, rules=rules)
            continue
        worth = (every * utility).sum(axis=2)
        best = worth.prod(axis=1).max() ** (1 / len(utility))
        assert upper_bound(utility, bounds, rules=rules) >= best * (1 - 1e-9), seed
        richest = solved(utility, bounds, rules, "rev_max")
        assert (richest * utility).sum() == pytest.approx(worth.sum(axis=1).max()), seed
        if seed % 4 == 0:
            exact = solved(utility, bounds, rules, "nash_max")
            assert oracles.welfare(utility, exact) == pytest.approx(best, rel=1e-5), seed
        if best > 0:
            found = solved(utility, bounds, rules, "nash_refine")
            ratios.append(oracles.welfare(utility, found) / best)
    assert len(ratios) > 80
    assert np.mean(ratios) > 0.995


@pytest.mark.parametrize("algorithm", ["nash_refine", "seal", "greedy_nash", "rev_max"])
def test_whatever_a_flow_can_solve_is_solved(algorithm):
    feasible = 0
    for seed in range(250):
        utility, bounds, rules = instance(seed, 25, 14)
        if oracles.feasible_with_rules(bounds, rules):
            feasible += 1
            solved(utility, bounds, rules, algorithm)
        else:
            with pytest.raises(InfeasibleError):
                allocate(utility, bounds, algorithm, rules=rules)
    assert 50 < feasible < 220


def test_the_bound_under_rules_is_tight():
    rng = np.random.default_rng(0)
    utility = rng.lognormal(0, 1, (400, 120)) * rng.lognormal(0, 1, 120)
    allowed = rng.random(utility.shape) < 0.6
    rules = Rules(allowed, (np.arange(400), allowed.argmax(axis=1)), np.arange(120) % 6, 2)
    welfare = oracles.welfare(utility, solved(utility, Bounds(8, 8, 15), rules, "nash_refine"))
    bound = upper_bound(utility, Bounds(8, 8, 15), rules=rules)
    assert 0.99 * bound < welfare <= bound < 0.95 * upper_bound(utility, Bounds(8, 8, 15))


def test_reach_spreads_the_slots_and_its_floors_can_be_met():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        shape = m, n = int(rng.integers(1, 25)), int(rng.integers(2, 14))
        rules, slots = oracles.random_rules(rng, shape), int(rng.integers(1, n + 1))
        if not oracles.feasible_with_rules(Bounds(0, slots), rules):
            continue
        book = checked_rules(rules, m, n)
        if seed % 2:  # the same pairs closed by blocks
            blocked = pairs_from(*np.nonzero(~rules.allowed), m)
            book = book._replace(keys=np.zeros((m, 0), np.int32), blocked=blocked)
            book = book._replace(restricted=np.zeros(m, bool))
        reach = reach_counts(book, slots)
        longest, room, spread = reach.longest, reach.room, reach.spread
        kinds = [(rules.allowed & (rules.categories == c)).sum(axis=1) for c in (-1, 0, 1, 2)]
        assert (longest == kinds[0] + np.minimum(kinds[1:], rules.max_per_category).sum(0)).all()
        assert (room == rules.allowed.sum(axis=0)).all()
        lengths = np.minimum(longest, slots)
        assert spread.sum() == pytest.approx(lengths.sum() - len(rules.pinned[0]))
        floors = np.floor(spread + 1e-9)
        assert oracles.feasible_with_rules(Bounds(lengths, lengths, floors), rules), seed


@pytest.mark.parametrize("blank", [None, math.nan, "", -1])
def test_products_without_a_category_are_not_capped(blank):
    rules = Rules(categories=["tea", "tea", blank, blank, "rice"], max_per_category=1)
    assert allocate([[9, 8, 7, 6, 1]], Bounds(3, 3), rules=rules).products.tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("bounds", "rules", "words"),
    [
        (Bounds(1, 1), Rules(np.eye(3) > 0, ([0], [1])), "not eligible.*reseller 0 with product 1"),
        (Bounds(1, 1), Rules(pinned=([2, 2], [0, 1])), "longer than max_products: 2"),
        (Bounds(2, 2), Rules(None, ([1, 1], [0, 1]), [0, 0, 1], 1), "overfill a category"),
        (Bounds(2, 2), Rules(np.eye(3) > 0), "reseller 0 can list 1"),
        (Bounds(1, 2, [0, 2, 0]), Rules(np.eye(3) > 0), "product 1, but under eligibility"),
        (Bounds(1, 1, 0, 1), Rules(pinned=([0, 1], [2, 2])), "max_resellers allows 1.*product 2"),
    ],
)
def test_contradictions_are_named(bounds, rules, words):
    for call in allocate, upper_bound:
        with pytest.raises(InfeasibleError, match=words):
            call(np.ones((3, 3)), bounds, rules=rules)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"allowed": np.ones((3, 2), bool)}, "allowed must hold"),
        ({"allowed": np.full((2, 3), 0.5)}, "allowed must hold"),
        ({"pinned": ([0], [3])}, r"pair \(0, 3\)"),
        ({"pinned": ([0], [-1])}, "outside"),
        ({"pinned": ([0, 1], [1])}, "equally long"),
        ({"pinned": ([0.5], [1])}, "whole numbers"),
        ({"categories": [0, 1], "max_per_category": 1}, "each of the 3 products"),
        ({"max_per_category": 1}, "needs categories"),
        ({"categories": [0, 1, 2], "max_per_category": 0}, "at least 1"),
    ],
)
def test_malformed_rules_are_refused(parts, words):
    with pytest.raises(InputError, match=words):
        allocate(np.ones((2, 3)), Bounds(1, 1), rules=Rules(**parts))


@pytest.mark.parametrize("algorithm", sorted(set(ALGORITHMS) - set(KEEPERS)))
def test_baselines_refuse_rules(algorithm):
    with pytest.raises(InputError, match=f"{algorithm} is a baseline.*pins"):
        allocate(np.ones((2, 3)), Bounds(1, 1), algorithm, rules=Rules(pinned=([0], [0])))


def test_a_sparse_matrix_is_its_dense_one():
    rng = np.random.default_rng(1)
    utility = rng.random((30, 20)) * (rng.random((30, 20)) < 0.3)
    sparse, dense = (allocate(one, Bounds(3, 3, 4)) for one in (csr_array(utility), utility))
    assert sparse.products.tolist() == dense.products.tolist()
    with pytest.raises(InputError, match="scores to the job"):
        allocate(csr_array((100_000, 100_000)), Bounds(1, 1))
