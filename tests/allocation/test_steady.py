import numpy as np
import pytest

from fairalloc import Allocation, Bounds, InputError, allocate, upper_bound
from tests.allocation import oracles
from tests.allocation.test_rules import instance

FIRST_TWO = Allocation(np.array([0, 0]), np.array([0, 1]))


@pytest.mark.parametrize(("rival", "listed"), [(40.9, [0, 1]), (41.1, [0, 2])])
def test_an_entry_goes_only_for_more_than_min_gain(rival, listed):
    result = allocate([[60, 40, rival]], Bounds(2, 2), previous=FIRST_TWO, min_gain=0.01)
    assert result.products.tolist() == listed


def test_noise_changes_little_and_real_change_gets_through():
    rng = np.random.default_rng(0)
    shape, bounds = (500, 150), Bounds(10, 10, 20)
    utility = rng.lognormal(0, 0.5, shape) * rng.lognormal(0, 1, 150)
    first = allocate(utility, bounds)

    def night(tonight, **steady):
        chosen = oracles.as_matrix(allocate(tonight, bounds, seed=1, **steady), shape)
        assert oracles.is_valid(chosen, bounds)
        changed = 1 - chosen[first.resellers, first.products].mean()
        return changed, oracles.welfare(tonight, chosen) / upper_bound(tonight, bounds)

    noisy = utility * rng.lognormal(0, 0.05, shape)
    changed, share = night(noisy, previous=first, min_gain=0.01)
    assert changed < night(noisy)[0] / 5
    assert share > 0.99
    assert night(utility, previous=first, min_gain=0.01)[0] < 0.002
    assert night(utility[::-1], previous=first, min_gain=0.01)[1] > 0.98


def test_bounds_and_rules_go_before_steadiness():
    tried = 0
    for seed in range(150):
        utility, bounds, rules = instance(seed, 15, 10)
        if oracles.feasible_with_rules(bounds, rules):
            tried += 1
            old = Allocation(*np.nonzero(np.random.default_rng(seed).random(utility.shape) < 0.5))
            result = allocate(utility, bounds, rules=rules, previous=old, min_gain=5)
            chosen = oracles.as_matrix(result, utility.shape)
            assert oracles.is_valid(chosen, bounds), seed
            assert oracles.keeps_rules(chosen, rules), seed
    assert tried > 30


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"previous": FIRST_TWO, "min_gain": -0.1}, "min_gain must be"),
        ({"previous": FIRST_TWO, "min_gain": float("nan")}, "min_gain must be"),
        ({"previous": [(0, 1)]}, "fairalloc.Allocation"),
        ({"previous": Allocation(np.array([1]), np.array([0]))}, "outside"),
        ({"previous": FIRST_TWO, "min_gain": 0.1, "algorithm": "seal"}, "can't keep lists steady"),
    ],
)
def test_wrong_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        allocate([[1, 2, 3]], Bounds(2, 2), **arguments)
