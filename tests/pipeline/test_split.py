import numpy as np

from fairalloc import Bounds
from fairalloc.allocation.constraints.bounds import Range
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.bounds.split import ShardDemand, plan_places, split_products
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
        stakes = np.stack([counts * rng.random(counts.shape), counts], 1)
        room, reachable = np.tile(sizes[:, None], n), np.minimum(ceilings, m)
        claims, slots = (
            ShardDemand(room, room * low / n, counts.round(), stakes),
            sizes * min(high, n),
        )
        wanted, bounds = [floors, counts.sum(0)], Range(floors, reachable)
        quota = Quota(bounds, Range(0 * floors, reachable), None)
        totals = plan_places(slots.sum(), quota, rng.normal(size=n), wanted, np.arange(n))
        (lows, highs), _ = split_products(slots, bounds, totals, claims, rng)
        assert (lows.sum(axis=0) == floors).all()
        assert (highs.sum(axis=0) == np.minimum(ceilings, m)).all()
        for size, *quotas in zip(sizes, lows, highs, strict=True):
            assert oracles.feasible_by_flow(Bounds(low, high, *quotas), (size, n)), seed
    assert tried > 200


def test_a_product_goes_to_the_shard_with_most_at_stake():
    counts = np.array([[[10.0, 0], [10, 10]], [[0, 10], [10, 10]]])
    ten, even = np.array([10, 10]), np.ones((2, 2), int)
    claims = ShardDemand(10 * even, 5 * even, even, counts)
    (floors, _), _ = split_products(ten, Range(ten, 2 * ten), ten, claims, np.random.default_rng(0))
    assert floors.tolist() == [[10, 0], [0, 10]]


def test_the_plan_keeps_the_suppliers_bounds():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        exposure, supplier = rng.integers(0, 9, 12), rng.permutation(12) % 4
        entries = np.bincount(supplier, exposure).astype(int)
        floors, ceilings = (
            (exposure - rng.integers(0, 9, 12)).clip(0),
            exposure + rng.integers(0, 9, 12),
        )
        low, high = entries - rng.integers(0, 3, 4), entries + rng.integers(0, 3, 4)
        wanted = [floors, rng.integers(0, 20, 12)]
        quota = Quota(Range(floors, ceilings), Range(low, high), None)
        plan = plan_places(exposure.sum(), quota, rng.normal(size=12), wanted, supplier)
        planned = np.bincount(supplier, plan)
        assert plan.sum() == exposure.sum() and ((floors <= plan) & (plan <= ceilings)).all()
        assert ((low <= planned) & (planned <= high)).all()
