"""Caps on several columns, stock, lift, suppliers and pins together, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csr_array

from fairalloc import Bounds, Objective, Rules, allocate
from fairalloc.allocation.algorithms.nash_refine import refine_with_prices
from fairalloc.allocation.arguments import checked_rules, checked_suppliers
from fairalloc.allocation.constraints.bounds import expand
from fairalloc.allocation.constraints.rules import pairs_from
from fairalloc.allocation.feasibility.conflicts import wrong_pins
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.favourites import top_utility
from fairalloc.allocation.search.lists import pinned_lists
from fairalloc.allocation.search.longest import longest_list
from fairalloc.allocation.search.repair import repair, violations
from tests.allocation import oracles
from tests.allocation.test_objective import middling


def stacked(caps, shape):
    """The arrays of several `Rules` that differ only in their cap."""
    each = [checked_rules(one, *shape) for one in caps]
    groups, sizes = (np.concatenate([getattr(one, n) for one in each]) for n in ("groups", "caps"))
    return each[0]._replace(groups=groups, caps=sizes)


def capped_problem(utility, bounds, caps, **more):
    """As in the job, no list need be longer than its rules allow."""
    rules, limits = stacked(caps, utility.shape), expand(bounds, *utility.shape).clipped()
    reach = reach_counts(rules, 0, limits.max_products.max())
    limits = limits._replace(
        min_products=np.minimum(limits.min_products, reach.found),
        max_products=np.minimum(limits.max_products, reach.longest),
    )
    return Problem(utility, limits, rules, **more)


def random_caps(rng, shape, columns, groups):
    rules = oracles.random_rules(rng, shape)
    return [
        replace(
            rules,
            categories=rng.integers(-(rng.random() < 0.3), groups, shape[1]),
            max_per_category=int(rng.choice([1, 1, 2])),
        )
        for _ in range(columns)
    ]


def sparse_lift(factors):
    return csr_array(np.where(factors == 1, 0, factors))


def tiny_shop(seed):
    """Return a problem, its caps, every valid allocation and their scores, if there are any."""
    rng = np.random.default_rng(seed)
    shape = m, n = int(rng.integers(1, 5)), int(rng.integers(3, 7))
    caps, sales = random_caps(rng, shape, 2 + seed % 2, 3), oracles.random_utility(rng, shape)
    lists = oracles.every_allocation(Bounds(0, n), (1, n)).repeat(m, axis=1)
    longest = []
    for i in range(m):
        pins = caps[0].pinned[1][caps[0].pinned[0] == i]
        own = [replace(one, allowed=one.allowed[[i]], pinned=(0 * pins, pins)) for one in caps]
        kept = np.all([oracles.keeps_rules(lists[:, [i]], one) for one in own], axis=0)
        longest.append(lists[kept, i].sum(axis=1).max(initial=0))
    low = int(rng.integers(1, 4))
    floors = rng.poisson(low * m / n * rng.choice([0, 0.3]), n)
    ceilings = floors + rng.integers(1, m + 1, n) if rng.random() < 0.3 else None
    asked = Bounds(low, low + int(rng.random() < 0.3), floors, ceilings)
    bounds = replace(asked, min_products=np.minimum(low, longest))
    every = oracles.every_allocation(bounds, shape)
    for one in caps:
        every = every[oracles.keeps_rules(every, one)]

    factors, more = np.ones(shape), {}
    if rng.random() < 0.7:
        stock = np.where(rng.random(n) < 0.5, sales.sum(axis=0) * rng.random(n), np.inf)
        every, more["max_utility"] = every[((every * sales).sum(axis=1) <= stock).all(1)], stock
    if rng.random() < 0.5:
        factors = rng.choice([1e-6, 0.1, 0.5, 1, 1, 1, 3], shape)
        more["lift"] = sparse_lift(factors)
    suppliers = oracles.random_suppliers(rng, bounds, shape)
    if rng.random() < 0.5:
        every = every[oracles.keeps_suppliers(every, suppliers)]
        more["suppliers"] = checked_suppliers(suppliers, n)
    if not len(every):
        return None
    utility = sales * factors
    problem = capped_problem(utility, asked, caps, effort=6, **more)
    objective = Objective(*rng.choice([0, 0.5], 3)) if rng.random() < 0.3 else Objective()
    top = top_utility(problem)[1]
    if objective != Objective():
        problem = replace(problem, score=ScoreTerms(objective, m, top, suppliers.of_product))
    scores = oracles.weighted_score(utility, every, objective, top.sum() or 1, suppliers.of_product)
    return problem, caps, every, scores


def solve_tiny_shops(seeds):
    """Return how many were feasible, how many of those were refused, and the others' quality."""
    feasible, refused, ratios = 0, 0, []
    for seed in seeds:
        if (shop := tiny_shop(seed)) is None:
            continue
        (problem, caps, every, scores), feasible = shop, feasible + 1
        assert not wrong_pins(problem.rules, problem.limits.max_products, range(9), range(9))
        result, prices = refine_with_prices(problem)
        chosen = oracles.as_matrix(result, problem.utility.shape)
        assert all(oracles.keeps_rules(chosen, one) for one in caps), seed
        assert not problem.limits.lengths.outside(chosen.sum(axis=1)), seed
        if scores.max() > 0:
            assert log_bound(problem, prices)[0] / len(chosen) >= np.log(scores.max()) - 1e-9, seed
        held = result.resellers, result.products
        used = np.bincount(held[1], problem.utility[held] / problem.lift_of(*held), chosen.shape[1])
        same = (every == chosen).all(axis=(1, 2))
        # Lists are refused exactly where brute force finds that they break something.
        assert bool(violations(problem, chosen.sum(axis=0), used)) != same.any(), seed
        refused += not same.any()
        if same.any() and scores.max() > 0:
            ratios.append(scores[same][0] / scores.max())
    return feasible, refused, ratios


def test_no_rule_is_broken_no_bound_is_false_and_few_are_refused():
    feasible, refused, ratios = solve_tiny_shops(range(900))
    assert feasible > 250
    assert refused < 0.03 * feasible
    assert np.mean(ratios) > 0.95


def test_two_caps_of_one_leave_the_list_that_first_fit_misses():
    caps = [Rules(categories=one, max_per_category=1) for one in ([1, 1, 2], [1, 2, 1])]
    problem = capped_problem(np.array([[5.0, 4, 4]]), Bounds(2, 2), caps)
    result, prices = refine_with_prices(problem)
    assert result.products.tolist() == [1, 2]
    assert np.exp(log_bound(problem, prices)[0]) >= 8


@pytest.mark.parametrize("columns", [2, 3, 4])
def test_the_longest_list_against_an_integer_programme(columns):
    short = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(5, 70))
        caps = random_caps(rng, (1, n), columns, int(rng.integers(2, 15)))
        pins = caps[0].pinned[1][:1]
        caps = [replace(one, pinned=(0 * pins, pins)) for one in caps]
        kept = [
            LinearConstraint(one.categories == np.arange(15)[:, None], ub=one.max_per_category)
            for one in caps
        ]
        limits = np.isin(np.arange(n), pins), caps[0].allowed[0]
        best = round(-milp(-np.ones(n), constraints=kept, integrality=1, bounds=limits).fun)
        items = np.zeros(n, np.int32)
        found, longest = longest_list(stacked(caps, (1, n)), 0, items)
        chosen = np.isin(np.arange(n), items[:found])[None]
        assert chosen.sum() == found <= best <= longest, seed
        assert all(oracles.keeps_rules(chosen, one) for one in caps), seed
        assert columns > 2 or found == longest, seed
        short += found < best
    assert short < 20


@pytest.mark.parametrize("factor", [1e-6, 0.1, 1, 10])
def test_stock_counts_the_whole_utility_whatever_the_lift(factor):
    factors, limits = np.tile([factor, 1], (5, 1)), expand(Bounds(1, 1), 5, 2).clipped()
    utility, stock = np.tile([4, 1e-9], (5, 1)) * factors, np.array([9, np.inf])
    problem = Problem(utility, limits, checked_rules(None, 5, 2), max_utility=stock)
    problem = replace(problem, lift=sparse_lift(factors))
    assert (refine_with_prices(problem)[0].products == 0).sum() == 2
    lists = pinned_lists(limits, problem.rules, pairs_from(np.arange(5), np.zeros(5), 5))
    assert not repair(problem, lists)
    assert lists.exposure[0] == 2


@pytest.mark.parametrize("weighted", [False, True])
def test_lifted_lists_keep_their_stock_and_come_near_their_bound(weighted):
    sales, bounds, rng = middling(4, (500, 120)), Bounds(8, 8, 5), np.random.default_rng(0)
    best = sales > np.quantile(sales, 0.85, axis=1)[:, None]
    factors = np.where(best, rng.choice([1e-6, 0.3, 0.6, 1, 2], sales.shape), 1)
    utility = sales * factors
    free = (oracles.as_matrix(allocate(utility, bounds), sales.shape) * sales).sum(axis=0)
    stock = np.where(np.arange(120) % 3 == 0, free / 3, np.inf)
    limits, rules = expand(bounds, *sales.shape).clipped(), checked_rules(None, *sales.shape)
    problem = Problem(utility, limits, rules, max_utility=stock, lift=sparse_lift(factors))
    objective, top = Objective(0.5, 0.2) if weighted else Objective(), top_utility(problem)[1]
    if weighted:
        problem = replace(problem, score=ScoreTerms(objective, 500, top))
    result, prices = refine_with_prices(problem)
    chosen = oracles.as_matrix(result, sales.shape)
    assert oracles.is_valid(chosen, bounds)
    assert ((chosen * sales).sum(axis=0) <= stock).all()
    score = oracles.weighted_score(utility, chosen, objective, top.sum(), np.arange(120))
    assert 0.98 < score / np.exp(log_bound(problem, prices)[0] / 500) <= 1
