"""The placement kernel on random lists, against plain counts and brute force."""

from itertools import permutations

import numpy as np
import pytest

from fairalloc.allocation.constraints.rules import no_rules, pairs_from
from fairalloc.campaigns.placement import (
    FREE,
    Market,
    Offers,
    RankedLists,
    Slack,
    Target,
    claim,
    push,
)

SIZE, PRODUCTS, LENGTH = 12, 9, 4


def shop(rng, free=100):
    values = rng.lognormal(size=(SIZE, PRODUCTS))
    items = np.argsort(-values)[:, :LENGTH].astype(np.int32)
    own, full = np.take_along_axis(values, items, 1), np.full(SIZE, LENGTH)
    due, placed = np.full(items.shape, FREE, np.int32), np.zeros(items.shape, bool)
    lists = RankedLists(items, own, own.copy(), due, placed, full, full.copy())
    slack = (Slack(*rng.integers(free // 2, free + 1, (2, count))) for count in (PRODUCTS, 3))
    zeros = np.zeros(PRODUCTS)
    market = Market(*slack, np.full(PRODUCTS, np.inf), zeros, np.arange(PRODUCTS) % 3, zeros.copy())
    return values, lists, market


def serve(values, lists, rules, market, products, rank, need, attention=None):
    member, ones = np.isin(np.arange(PRODUCTS), products), np.ones(SIZE)
    weights = 1.0 * (np.arange(LENGTH) < rank)
    target = Target(
        member, weights, ones if attention is None else attention, rank, rank, 9, False, ones
    )
    some = np.ascontiguousarray(values[:, products])
    offers = Offers(np.array(products), np.arange(SIZE), some, some.astype(np.float32))
    have = claim(lists, target, float(need))
    return have + push(lists, rules, market, target, offers, need - have)


@pytest.mark.parametrize("seed", range(60))
def test_no_move_breaks_a_rule_a_bound_or_an_earlier_campaign(seed):
    rng = np.random.default_rng(seed)
    values, lists, market = shop(rng, free=rng.choice([3, 100]))
    market.stock[::2] = rng.uniform(0, 3)
    closed = rng.random(values.shape) < 0.2
    np.put_along_axis(closed, lists.items, False, 1)
    groups = np.arange(PRODUCTS, dtype=np.int32)[None] // 3
    rules = no_rules(SIZE, PRODUCTS)._replace(
        blocked=pairs_from(*closed.nonzero(), SIZE), groups=groups, caps=np.array([3])
    )
    lists.due[::3, -1], before = LENGTH, lists.items.copy()
    limits = [np.array(one) for one in market[:2]]
    served = []
    for _ in range(3):
        products = rng.choice(PRODUCTS, rng.integers(1, 4), replace=False).tolist()
        rank, need = int(rng.integers(1, LENGTH + 1)), int(rng.integers(1, 20))
        served.append((products, rank, serve(values, lists, rules, market, products, rank, need)))
    for products, rank, claimed in served:
        assert np.isin(lists.items[:, :rank], products).sum() >= claimed
    assert not np.take_along_axis(closed, lists.items, 1).any()
    assert all(len(set(row)) == LENGTH for row in lists.items)
    assert all(pin in row for pin, row in zip(before[::3, -1], lists.items[::3], strict=True))
    change = np.subtract(
        *(np.bincount(one.ravel(), minlength=PRODUCTS) for one in (lists.items, before))
    )
    for moved, (room, spare) in zip((change, change.reshape(3, 3).sum(0)), limits, strict=True):
        assert (moved <= room).all() and (-moved <= spare).all()
    assert (market.added <= market.stock).all()
    discounts = 1 / np.log2(np.arange(LENGTH) + 2)
    for own, due in zip(lists.values, lists.due, strict=True):
        orders = (list(one) for one in permutations(range(LENGTH)))
        best = max(own[one] @ discounts for one in orders if (due[one] > np.arange(LENGTH)).all())
        assert (due > np.arange(LENGTH)).all() and own @ discounts == pytest.approx(best)


@pytest.mark.parametrize("seed", range(10))
def test_just_enough_is_delivered_and_all_that_can_be(seed):
    rules = no_rules(SIZE, PRODUCTS)
    for need, due in (10, 10), (99, 2 * SIZE):
        values, lists, market = shop(np.random.default_rng(seed))
        organic = np.isin(lists.items[:, :2], [0, 1, 2]).sum()
        serve(values, lists, rules, market, [0, 1, 2], 2, need)
        assert np.isin(lists.items[:, :2], [0, 1, 2]).sum() == max(due, organic)


def test_views_go_to_those_who_look():
    values, lists, market = shop(np.random.default_rng(0))
    attention = np.where(np.arange(SIZE) % 2, 1, 1e-3)
    serve(values, lists, no_rules(SIZE, PRODUCTS), market, [0], 1, 5, attention)
    assert lists.placed[1::2].any() and not lists.placed[::2].any()
