"""The paper's examples and counterexamples, and the metrics against their definitions."""

import itertools

import numpy as np
import pytest

from fairalloc import Bounds, allocate
from fairalloc.allocation.constraints.bounds import expand, floor_for_share
from fairalloc.allocation.metrics import measure, pair_failures
from fairalloc.allocation.problem import from_pairs
from tests.allocation import oracles, plain


def failures(utility, chosen):
    return pair_failures(utility, from_pairs(*np.nonzero(chosen)))


@pytest.mark.parametrize(
    ("second", "greedy", "seal"), [([5.5, 2, 2.5], 337.5, 320), ([6, 1.5, 2.5], 337.5, 340)]
)
def test_appendix_d(second, greedy, seal):
    utility = np.array([[7, 1, 2], second, [5, 4, 1]])
    for algorithm, expected in ("greedy_nash", greedy), ("seal", seal):
        chosen = oracles.as_matrix(allocate(utility, Bounds(2, 2, 2, 2), algorithm), (3, 3))
        assert (chosen * utility).sum(axis=1).prod() == expected


@pytest.mark.parametrize(("alpha", "exists"), [(1, False), (5.3, False), (8, True)])
def test_theorem_3_eq1_may_not_exist(alpha, exists):
    utility = np.array([[alpha / 4] * 4 + [10 - alpha]] * 4 + [[2] * 5])
    every = oracles.every_allocation(Bounds(3, 3, 3, 3), (5, 5))
    assert len(every) == 2040
    assert any(failures(utility, chosen).eq1_failure_share == 0 for chosen in every) == exists


def test_proposition_6_round_robin_depends_on_the_order():
    utility, bounds = np.array([[3, 3, 2, 1, 1]] * 4 + [[1, 1, 2, 3, 3]]), Bounds(3, 3, 3, 3)
    outcomes = set()
    for order in itertools.permutations(range(5)):
        market = plain.Market(utility)
        for i in order * 3:
            market.pick(i, 3)
        chosen = market.matrix()
        fair = oracles.is_valid(chosen, bounds) and failures(utility, chosen).ef1_failure_share == 0
        outcomes.add((order.index(4), bool(fair)))
    assert (4, False) in outcomes
    assert (0, True) in outcomes
    assert len(outcomes) == 5  # only the place of the fifth reseller matters


def test_theorem_7_the_nash_optimum_may_not_be_ef1():
    utility, bounds = np.array([[1, 1, 2.1, 2.1], [0.1, 0.1, 3, 3]]), Bounds(2, 2, 1, 1)
    every = oracles.every_allocation(bounds, (2, 4))
    best = max(every, key=lambda chosen: oracles.welfare(utility, chosen))
    assert best.tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]
    assert failures(utility, best).ef1_failure_share == 0.5
    assert (oracles.as_matrix(allocate(utility, bounds, "nash_max"), (2, 4)) == best).all()


def test_metrics_equal_their_definitions():
    def gini(values):
        return np.abs(values[:, None] - values).sum() / (2 * len(values) * values.sum())

    for seed in range(30):
        rng = np.random.default_rng(seed)
        utility, chosen = rng.integers(1, 9, (7, 6)).astype(float), rng.random((7, 6)) < 0.5
        earned, lengths, exposure = (utility * chosen).sum(axis=1), chosen.sum(1), chosen.sum(0)
        limits = expand(Bounds(2, 4, 3, 4), 7, 6)
        found = measure(utility, from_pairs(*np.nonzero(chosen)), limits)
        expected = {
            "nash_welfare": earned[earned > 0].prod() ** (1 / (earned > 0).sum()),
            "revenue": earned.sum(),
            "reseller_gini": gini(earned),
            "product_gini": gini((utility * chosen).sum(axis=0)),
            "exposure_gini": gini(exposure),
            "income_gap": earned.max() - earned.min(),
            "length_variance": np.var(lengths),
            "violations": sum(k not in (2, 3, 4) for k in lengths)
            + sum(k not in (3, 4) for k in exposure),
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected)
        pairs = [(i, k) for i, k in itertools.permutations(range(7), 2) if chosen[k].any()]
        envy = sum(earned[i] < sum(sorted(utility[i, chosen[k]])[:-1]) for i, k in pairs)
        lag = sum(earned[i] < sum(sorted(utility[k, chosen[k]])[:-1]) for i, k in pairs)
        assert failures(utility, chosen) == pytest.approx((envy / 42, lag / 42, False))


def test_a_large_cluster_is_sampled_and_says_so():
    chosen = np.zeros((1000, 3), bool)
    chosen[:500] = True
    found = failures(np.ones((1000, 3)), chosen)
    assert found.pairs_sampled
    assert found[:2] == pytest.approx((0.25, 0.25), abs=0.015)


def test_the_floor_is_rounded_down_from_the_exact_share():
    assert floor_for_share(0.29, 10, 10, 1) == 29
    assert floor_for_share(1, 15, 1000, 887) == 16
