import numpy as np

from fairalloc import Bounds
from fairalloc.allocation.market.quotas import Wishes, split_bounds
from tests.allocation import oracles


def test_quotas_add_up_and_leave_every_shard_feasible():
    tried = 0
    for seed in range(500):
        rng = np.random.default_rng(seed)
        sizes, n = rng.choice([1, 2, 3, 9, 20], rng.integers(1, 6)), int(rng.integers(1, 10))
        m, low = sizes.sum(), int(rng.integers(1, n + 1))
        high = low + int(rng.choice([0, 0, 2]))
        odds = rng.lognormal(0, 2, n)
        picks = [rng.choice(n, low, replace=False, p=odds / odds.sum()) for _ in range(m)]
        exposure = np.bincount(np.concatenate(picks), minlength=n)
        floors = np.maximum(exposure - rng.integers(-(high > low), rng.choice([1, 5]), n), 0)
        ceilings = floors + rng.integers(0, rng.choice([1, 6, 500]), n)
        if not oracles.feasible_by_flow(Bounds(low, high, floors, ceilings), (m, n)):
            continue
        tried += 1
        counts = rng.random((len(sizes), n)) ** 3 * sizes[:, None]
        wishes = Wishes(np.stack([counts * rng.random(counts.shape), counts], 1), counts.round())
        lows, highs = split_bounds(sizes, high, floors, ceilings, rng.normal(size=n), wishes, rng)
        assert (lows.sum(axis=0) == floors).all()
        assert (highs.sum(axis=0) == np.minimum(ceilings, m)).all()
        for size, *quotas in zip(sizes, lows, highs, strict=True):
            assert oracles.feasible_by_flow(Bounds(low, high, *quotas), (size, n)), seed
    assert tried > 200


def test_a_product_goes_to_the_shard_with_most_at_stake():
    counts = np.array([[[10.0, 0], [10, 10]], [[0, 10], [10, 10]]])
    floors, _ = split_bounds(
        np.array([10, 10]),
        1,
        np.array([10, 10]),
        np.array([20, 20]),
        np.zeros(2),
        Wishes(counts, np.ones((2, 2))),
        np.random.default_rng(0),
    )
    assert floors.tolist() == [[10, 0], [0, 10]]
