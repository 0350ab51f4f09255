"""A seeded sweep of odd sizes, bounds and rules. scripts/test-bounds checks every index in it."""

import os
from dataclasses import replace

import numpy as np
import pytest

from fairalloc import Bounds, InfeasibleError, InputError, Objective, Rules, allocate, upper_bound
from fairalloc.allocation.algorithms import ALGORITHMS
from fairalloc.allocation.algorithms.nash_refine import find_warm_start, refine_with_prices
from fairalloc.allocation.arguments import checked_suppliers
from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import RuleArrays, as_masks, no_rules, pairs_from
from fairalloc.allocation.feasibility.conflicts import attainable, wrong_pins
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.market.bound import demand, log_bound
from fairalloc.allocation.market.clipping import clip_prices
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.favourites import top_utility
from fairalloc.allocation.search.lists import pinned_lists
from fairalloc.allocation.search.repair import can_help, violations
from tests.allocation import oracles
from tests.allocation.test_mixed import sparse_lift


def odd_utility(rng):
    shape = rng.choice([1, 2, 3, 9, 50]), rng.choice([1, 2, 3, 8, 63, 64, 65, 129])
    utility = oracles.random_utility(rng, shape) * rng.choice([0, 1e-20, 1, 1, 1, 1, 1e20])
    return utility.astype(rng.choice([np.float32, np.float64]))


def odd_counts(rng, size, most):
    """Counts at the edges, the same for all or one for each."""
    return np.resize(rng.choice([0, 1, 1, 2, 3, most, most + 1], rng.choice([1, size])), size)


def some_pairs(rng, shape, *shares):
    return rng.random(shape) < rng.choice(shares)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_odd_arguments_are_refused_or_give_lists_that_keep_them(algorithm):
    traits, solved = ALGORITHMS[algorithm], 0
    for seed in range(60 if algorithm == "nash_max" else 300):
        rng = np.random.default_rng(seed)
        utility = odd_utility(rng)[:, : 8 if algorithm == "nash_max" else None]
        m, n = utility.shape
        lengths = odd_counts(rng, m, n), odd_counts(rng, m, n)
        floors = odd_counts(rng, n, m) * (rng.random() < 0.2)
        ceilings = odd_counts(rng, n, m) if rng.random() < 0.3 else None
        bounds = Bounds(*(np.sort(lengths, axis=0) if seed % 5 else lengths), floors, ceilings)
        rules = None
        if traits.keeps_rules and seed % 2:
            pinned = np.nonzero(some_pairs(rng, (m, n), 0, 0, 0.02, 1))
            caps = rng.integers(-1, rng.choice([0, 1, n]), n), int(rng.choice([1, 2, 1000]))
            rules = Rules(some_pairs(rng, (m, n), 0, 0.08, 0.9, 1), pinned, *caps)
        try:
            result = allocate(utility, bounds, algorithm, rules=rules, effort=1, time_limit=0.05)
        except (InfeasibleError, InputError):
            given = rules or Rules(np.ones((m, n), bool), np.zeros((2, 0), int), -np.ones(n))
            assert not oracles.feasible_with_rules(bounds, given), seed
            continue
        chosen, solved = oracles.as_matrix(result, (m, n)), solved + 1
        assert oracles.is_valid(chosen, bounds) if traits.keeps_bounds else chosen.max() <= 1, seed
        assert rules is None or oracles.keeps_rules(chosen, rules), seed
        if algorithm == "nash_refine":
            assert upper_bound(utility, bounds, rules=rules) >= oracles.welfare(utility, chosen)
    assert solved > 10


def odd_rules(rng, m, n):
    """Every kind of rule that the job can make. Pins may contradict the others."""
    shares = (0, 0.1, 1), (0, 0.3, 1), (0, 0, 0.5 / n)
    blocked, allowed, pinned = (some_pairs(rng, (m, n), *one) for one in shares)
    columns, caps = rng.integers(3), rng.integers(4)
    return RuleArrays(
        rng.integers(0, 3, (m, columns), np.int32),
        some_pairs(rng, (3, n), 0.8, 1),
        pairs_from(*np.nonzero(blocked & ~pinned & some_pairs(rng, (m, 1), 0.3)), m),
        pairs_from(*np.nonzero(allowed | pinned), m),
        some_pairs(rng, m, 0, 0.5, 1),
        pairs_from(*np.nonzero(pinned), m),
        rng.integers(-1, rng.choice([0, 1, 3, n]), (caps, n), np.int32),
        rng.choice([1, 2, 1000], caps),
    )


def test_a_shard_with_odd_quotas_keeps_its_rules_and_lengths():
    solved = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        utility = odd_utility(rng).clip(max=1e9).astype(np.float32)
        m, n = utility.shape
        rules = odd_rules(rng, m, n)
        shortest, longest = np.sort([odd_counts(rng, m, n), odd_counts(rng, m, n)], axis=0)
        reach = reach_counts(rules, shortest, longest.max())
        lengths = np.minimum(shortest, reach.found), np.minimum(longest, reach.longest)
        floors, ceilings = np.sort([odd_counts(rng, n, m), odd_counts(rng, n, m)], axis=0)
        floors = np.minimum(floors, reach.room) * rng.integers(2)
        limits = Limits(*lengths, floors, np.where(ceilings >= reach.room, m, ceilings))
        previous = pairs_from(*np.nonzero(some_pairs(rng, (m, n), 0, 0.1, 1)), m)
        lists = pinned_lists(limits, rules, previous)
        if wrong_pins(rules, longest, range(m), range(n)):
            continue
        suppliers = oracles.random_suppliers(rng, Bounds(*lengths), (m, n))
        features = {
            "previous": previous,
            "suppliers": checked_suppliers(suppliers, n),
            "max_utility": rng.choice([0, utility.mean(), utility.sum(), np.inf], n),
            "lift": sparse_lift(rng.choice([1e-6, 1, 1, 5], (m, n))),
        }
        features = {name: one for name, one in features.items() if rng.random() < 0.5}
        problem = Problem(utility, limits, rules, effort=1, min_gain=seed % 3 / 2, **features)
        worth, top = top_utility(problem)
        if worth.any() and rng.random() < 0.4:
            weights = Objective(*rng.choice([0, 0.5, 100], 3))
            terms = ScoreTerms(weights, np.count_nonzero(worth), top, suppliers.of_product)
            problem = replace(problem, score=terms)
        for cut in violations(problem, lists.exposure):
            assert len(can_help(problem, lists, cut)) == m
        problem = attainable(problem)
        result, prices = refine_with_prices(problem, find_warm_start(problem) if seed % 2 else None)
        assert np.isfinite(prices).all(), seed
        assert not np.isnan(log_bound(problem, clip_prices(problem, prices))[0]), seed
        assert np.isfinite(demand(problem, prices, 1e-3).counts).all(), seed

        chosen, (opened, pinned) = oracles.as_matrix(result, (m, n)), as_masks(rules, np.arange(m))
        assert (pinned <= chosen).all() and (chosen <= opened).all(), seed
        assert not limits.lengths.outside(chosen.sum(axis=1)), seed
        for groups, cap in zip(rules.groups, rules.caps, strict=True):
            assert (chosen @ (groups[:, None] == np.arange(n + 3)) <= cap).all(), seed
        solved += 1
    assert solved > 150


def test_lists_that_cant_hold_their_minimum_never_reach_a_kernel():
    limits = Limits(*np.array([[3, 3], [2, 2], [0, 0], [2, 2]]))
    with pytest.raises(ValueError, match="minimum length is above its maximum"):
        refine_with_prices(Problem(np.ones((2, 2)), limits, no_rules(2, 2)))


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for scripts/test-bounds")
def test_indices_are_checked_inside_the_kernels_that_other_kernels_call():
    rules = no_rules(1, 2)._replace(
        keys=np.full((1, 1), 9, np.int32), offered=np.ones((1, 2), bool)
    )
    with pytest.raises(IndexError):
        wrong_pins(rules._replace(pinned=pairs_from([0], [0], 1)), np.ones(1), "r", "pq")
