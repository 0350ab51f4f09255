"""What every algorithm promises."""

import subprocess
import sys

import numpy as np
import pytest

from fairalloc import Bounds, InfeasibleError, InputError, allocate, upper_bound
from fairalloc.allocation.algorithms import ALGORITHMS
from tests.allocation import oracles, plain

KEEPERS = [name for name, traits in ALGORITHMS.items() if traits.keeps_bounds]


@pytest.mark.parametrize("algorithm", KEEPERS)
def test_a_valid_allocation_is_returned_exactly_when_one_exists(algorithm):
    outcomes = set()
    rounds, largest = {"nash_max": (40, 5), "nash_refine": (200, 13)}.get(algorithm, (600, 13))
    for seed in range(rounds):
        rng = np.random.default_rng(seed)
        shape = tuple(rng.integers(1, largest, 2))
        utility, bounds = oracles.random_utility(rng, shape), oracles.random_bounds(rng, shape)
        feasible = oracles.feasible_by_flow(bounds, shape)
        outcomes.add(feasible)
        if feasible:
            result = allocate(utility, bounds, algorithm, effort=3)
            assert oracles.is_valid(oracles.as_matrix(result, shape), bounds), seed
        else:
            with pytest.raises(InfeasibleError):
                allocate(utility, bounds, algorithm)
    assert outcomes == {True, False}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_results_repeat_hold_no_pair_twice_and_leave_the_input_alone(algorithm):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        utility = oracles.random_utility(rng, (5, 4))
        bounds, before = oracles.random_bounds(rng, (5, 4), feasible=True), utility.copy()
        first, second = (
            oracles.as_matrix(allocate(utility, bounds, algorithm, seed=3), (5, 4)) for _ in "12"
        )
        assert first.max() <= 1
        assert (first == second).all()
        assert (utility == before).all()


@pytest.mark.parametrize(
    "algorithm",
    ["seal", "greedy_nash", "greedy_revenue", "fair_rec", "tfrom", "lpt", "uncons_greedy_nash"],
)
def test_kernels_equal_their_plain_twins(algorithm):
    compared = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        m, n = rng.integers(6, 14), rng.integers(6, 14) if seed % 10 else 70
        low = int(rng.integers(2, 5))
        floor = int(rng.choice([0.5, 1]) * low * m / n)
        limits = low, low + int(rng.integers(3)), floor, int(rng.choice([m, min(m, floor + 3)]))
        utility, bounds = rng.lognormal(0, 1, (m, n)), Bounds(*limits)
        if not oracles.feasible_by_flow(bounds, (m, n)) or limits[3] * n < m:
            continue
        expected = getattr(plain, algorithm)(utility, *limits)
        if algorithm not in KEEPERS or oracles.is_valid(expected, bounds):
            compared += 1
            found = oracles.as_matrix(allocate(utility, bounds, algorithm), (m, n))
            assert (found == expected).all(), seed
    assert compared > 30


def test_a_pick_is_the_first_best_across_blocks_and_signed_zeros():
    utility = np.full((2, 1500), -0.0, np.float32)
    utility[0, [700, 1400]] = 2
    assert allocate(utility, Bounds(1, 1), "seal").products.tolist() == [700, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: allocate([[1, np.nan]], Bounds(1, 1)), r"utility\[0, 1\] is nan"),
        (lambda: allocate([[1], [-2]], Bounds(1, 1)), r"utility\[1, 0\] is -2"),
        (lambda: upper_bound([[np.inf]], Bounds(1, 1)), r"utility\[0, 0\] is inf"),
        (lambda: allocate([1, 2], Bounds(1, 1)), "shape"),
        (lambda: allocate([["a"]], Bounds(1, 1)), "real numbers"),
        (lambda: allocate([[1]], Bounds([1, 1], 1)), "min_products has 2 entries"),
        (lambda: Bounds(1.5, 2), "min_products must be whole"),
        (lambda: Bounds(1, 2, -1), "min_resellers must be whole and at least 0"),
        (lambda: allocate([[1]], Bounds(1, 1), "sael"), "Did you mean 'seal'"),
        (lambda: allocate([[1]], Bounds(1, 1), effort=0), "effort"),
        (lambda: allocate(np.ones((400, 400)), Bounds(1, 1), "nash_max"), "at most 100,000"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (Bounds(2, 2, 3), "min_resellers = 3 needs 12 slots, but 5 resellers .* Lower it to 2"),
        (Bounds(3, 3, 0, 3), "min_products = 3 needs 15 slots.* raise max_resellers to 4"),
        (Bounds(5, 5), "only 4 products"),
        (Bounds(1, 1, [0, 2, 0, 0], 1), "above max_resellers = 1 for product 1"),
        (Bounds(0, [4, 4, 1, 1, 1], [5, 0, 5, 0]), r"\(product 0, product 2\) need 10 slots"),
    ],
)
def test_infeasible_bounds_name_what_blocks(bounds, message):
    with pytest.raises(InfeasibleError, match=message):
        allocate(np.ones((5, 4)), bounds)


@pytest.mark.parametrize("order", [("nash_max", "rev_max"), ("rev_max", "nash_max")])
def test_both_solvers_load_in_one_process_and_spark_does_not(order):
    script = (
        "import sys, fairalloc as f\n"
        f"for name in {order}: f.allocate([[1, 2], [3, 9]], f.Bounds(1, 1, 1), name)\n"
        "print('pyspark' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
