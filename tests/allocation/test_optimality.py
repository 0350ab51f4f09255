"""The exact solvers, nash_refine and the bound, against brute force and known values."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from fairalloc import Bounds, allocate, upper_bound
from fairalloc.allocation.algorithms.foeir import split_products
from fairalloc.allocation.algorithms.nash_refine import refine_with_prices
from fairalloc.allocation.constraints.bounds import expand
from fairalloc.allocation.constraints.rules import no_rules
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.market.prices import zero_prices
from fairalloc.allocation.problem import Problem
from tests.allocation import oracles


def small_instances(count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 5), rng.integers(1, 5)
        bounds = oracles.random_bounds(rng, shape, feasible=True)
        if seed % 2:
            bounds = Bounds(1, int(rng.integers(1, 3)), shape[0] // shape[1])
        yield (
            rng,
            oracles.random_utility(rng, shape),
            bounds,
            oracles.every_allocation(bounds, shape),
        )


def solve(utility, bounds, algorithm, **options):
    return oracles.as_matrix(allocate(utility, bounds, algorithm, **options), utility.shape)


def test_rev_max_equals_brute_force():
    for _, utility, bounds, every in small_instances(150):
        best = (every * utility).sum(axis=(1, 2)).max()
        assert (solve(utility, bounds, "rev_max") * utility).sum() == pytest.approx(best, 1e-11)


def test_nash_max_equals_brute_force_from_a_poor_start(monkeypatch):
    def poor_start(problem):
        return allocate(problem.utility.max() - problem.utility, bounds, "seal"), zero_prices(
            problem.utility.shape[1]
        )

    monkeypatch.setattr("fairalloc.allocation.algorithms.nash_max._RESTARTS", 0)
    monkeypatch.setattr("fairalloc.allocation.algorithms.nash_max.refine_with_prices", poor_start)
    for _, utility, bounds, every in small_instances(120):
        earners, logs = max(oracles.score(utility, chosen) for chosen in every)
        result = allocate(utility, bounds, "nash_max")
        found = oracles.score(utility, oracles.as_matrix(result, utility.shape))
        assert found == (earners, pytest.approx(logs, abs=1e-6))
        assert result.gap < 1e-5


def test_nash_max_out_of_time_keeps_its_start_and_reports_a_gap():
    utility, bounds = np.random.default_rng(0).lognormal(0, 1, (40, 40)), Bounds(5, 5, 5)
    result = allocate(utility, bounds, "nash_max", time_limit=1e-3)
    start = oracles.welfare(utility, solve(utility, bounds, "nash_refine"))
    assert oracles.welfare(utility, oracles.as_matrix(result, (40, 40))) >= start
    assert 0 < result.gap < 0.05


def test_foeir_equals_its_linear_programme():
    m, n = 6, 8
    for seed in range(5):
        utility = np.random.default_rng(seed).lognormal(0, 1, (m, n))
        rows, columns = np.kron(np.eye(m), np.ones(n)), np.tile(np.eye(n), m)
        parity = (1 - 2 * split_products(n, seed)) @ columns
        programme = linprog(
            -utility.ravel(),
            np.vstack([columns, -columns]),
            [4] * n + [-1] * n,
            np.vstack([rows, parity]),
            [3] * m + [0],
            bounds=(0, 1),
        )
        chosen = solve(utility, Bounds(3, 3, 1, 4), "foeir", seed=seed)
        assert parity @ chosen.ravel() == 0
        assert (chosen * utility).sum() == pytest.approx(-programme.fun)


def test_the_bound_is_never_below_the_optimum_at_any_scale_or_price():
    for rng, utility, bounds, every in small_instances(200):
        utility *= 10.0 ** rng.integers(-100, 100, (len(utility), 1))
        if rng.random() < 0.3:
            utility *= 10.0 ** rng.integers(-40, 40, utility.shape)
        best = max(oracles.welfare(utility, chosen) for chosen in every)
        assert upper_bound(utility, bounds) >= best
        problem = Problem(
            utility, expand(bounds, *utility.shape).clipped(), no_rules(*utility.shape)
        )
        prices = zero_prices(utility.shape[1])._replace(product=rng.normal(0, 2, utility.shape[1]))
        assert np.exp(log_bound(problem, prices)[0] / len(utility)) >= best


def test_nash_refine_is_never_worse_than_seal():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        shape = tuple(rng.integers(2, 25, 2))
        utility, bounds = (
            oracles.random_utility(rng, shape),
            oracles.random_bounds(rng, shape, True),
        )
        refined = oracles.score(utility, solve(utility, bounds, "nash_refine", effort=1 + seed % 4))
        earners, logs = oracles.score(utility, solve(utility, bounds, "seal"))
        assert refined >= (earners, logs - 1e-9)


@pytest.mark.parametrize(
    "bounds", [Bounds(10, 10, 13), Bounds(8, 12, 6, 14), Bounds(8, 12, 6), Bounds(10, 10, 0, 20)]
)
def test_nash_refine_comes_near_the_bound_on_skewed_utilities(bounds):
    rng = np.random.default_rng(0)
    tastes = np.exp(0.4 * rng.normal(size=(400, 5)) @ rng.normal(size=(5, 300)))
    utility = tastes * rng.lognormal(0, 1.2, 300)
    found = oracles.welfare(utility, solve(utility, bounds, "nash_refine"))
    assert 0.99 < found / upper_bound(utility, bounds) <= 1


def test_a_price_is_what_more_exposure_costs():
    rng = np.random.default_rng(1)
    utility = rng.lognormal(0, 0.5, (600, 30)) * rng.lognormal(0, 0.7, 30)
    floors, logs, prices = np.full(30, 60), [], []
    weakest = utility.sum(axis=0).argmin()
    for extra in 0, 20:
        floors[weakest] += extra
        result, found = refine_with_prices(
            Problem(utility, expand(Bounds(5, 5, floors), 600, 30).clipped(), no_rules(600, 30))
        )
        logs.append(oracles.score(utility, oracles.as_matrix(result, utility.shape))[1])
        prices.append(found.product[weakest])
    assert (logs[0] - logs[1]) / 20 == pytest.approx(np.mean(prices), rel=0.1)


@pytest.mark.slow
def test_the_authors_instances(utilities):
    known, bounds = pd.read_csv(utilities / "paper_instances.csv"), Bounds(15, 15, 15)
    matrices = np.load(utilities / "paper_instances.npy")

    def logs(algorithm):
        return np.array([oracles.score(one, solve(one, bounds, algorithm))[1] for one in matrices])

    assert (logs("seal") - known.seal).abs().max() <= 0.1
    assert (logs("greedy_nash") - known.greedy_nash).abs().max() <= 0.4
    shortfall = known.best_known - logs("nash_refine")
    assert np.exp(-shortfall / 100).mean() >= 0.9995
    hardest = shortfall.idxmax()
    exact = solve(matrices[hardest], bounds, "nash_max", time_limit=4)
    assert oracles.score(matrices[hardest], exact)[1] >= known.best_known[hardest] - 0.05
    revenues = [(solve(one, bounds, "rev_max") * one).sum() for one in matrices]
    assert revenues == known.max_revenue.tolist()


@pytest.mark.parametrize(
    ("floor", "greedy", "seal", "target", "bound", "revenue"),
    [(16, 0.3264, 0.4864, 0.610, 0.6143, 2185.6), (8, 0.6418, 1.1655, 1.202, 1.2039, 2892.6)],
)
def test_the_retail_sample(utilities, floor, greedy, seal, target, bound, revenue):
    utility, bounds = np.load(utilities / "retail_1000x887.npy"), Bounds(15, 15, floor)

    def welfare(algorithm):
        return oracles.welfare(utility, solve(utility, bounds, algorithm))

    assert (welfare("greedy_nash"), welfare("seal")) == pytest.approx((greedy, seal), abs=1e-4)
    assert welfare("nash_refine") >= target
    assert upper_bound(utility, bounds) == pytest.approx(bound, rel=0.005)
    assert (solve(utility, bounds, "rev_max") * utility).sum() == pytest.approx(revenue, abs=0.05)


@pytest.mark.parametrize("density", [0.025, 1])
def test_lists_of_one_reach_the_exact_assignment(density):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        utility = rng.lognormal(0, 1, (300, 300)) * (rng.random((300, 300)) < density)
        utility[np.arange(300), rng.permutation(300)] += 0.01  # so that all can earn
        logs = np.log(utility, out=np.full(utility.shape, -1e6), where=utility > 0)
        best = np.exp(logs[linear_sum_assignment(logs, maximize=True)].mean())
        chosen = solve(utility, Bounds(1, 1, 0, 1), "nash_refine")
        assert oracles.welfare(utility, chosen) == pytest.approx(best, rel=1e-5)


def test_the_bound_leaves_out_a_reseller_who_cannot_earn():
    assert upper_bound([[0, 0], [2, 8], [1, 2]], Bounds(1, 1)) == pytest.approx(4, rel=1e-5)


def test_the_bound_is_tight_with_one_or_two_copies_of_each_product():
    rng = np.random.default_rng(0)
    utility = rng.lognormal(0, 1, (1200, 4000)).astype(np.float32)
    utility[np.arange(1200), rng.integers(4000, size=1200)] = 3000
    bounds = Bounds(10, 10, rng.integers(1, 3, 4000))
    chosen = oracles.as_matrix(allocate(utility, bounds), utility.shape)
    assert 0.99 < oracles.welfare(utility, chosen) / upper_bound(utility, bounds) <= 1
