"""The pipeline's arithmetic on the driver and in a task, without Spark."""

import datetime
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse import csr_array

from fairalloc import Bounds
from fairalloc.allocation.constraints.bounds import Range
from fairalloc.allocation.constraints.rules import pairs_from
from fairalloc.allocation.market.prices import zero_prices
from fairalloc.errors import FairallocError
from fairalloc.expertise.model import ProductModel, Profiles, ResellerUnits
from fairalloc.pipeline.bounds.arms import share_among_arms
from fairalloc.pipeline.bounds.derived import derived_floors, set_bounds
from fairalloc.pipeline.bounds.scope import Counts, Quota
from fairalloc.pipeline.output.sums import entries_of
from fairalloc.pipeline.previous import PreviousRun, carried_over
from fairalloc.pipeline.products import product_data
from fairalloc.pipeline.sharding.shard import Shard, TaskConfig
from fairalloc.pipeline.sharding.strategies import Market
from fairalloc.pipeline.sharding.top_lists import best_lists
from fairalloc.pipeline.stages import certify
from fairalloc.settings.load import checked
from tests.allocation import oracles

N = 6
BLANK = np.full(N, np.nan)


def settings(**sections):
    return checked({"purchases": {"path": "log"}, "output": {"path": "out"}} | sections, "They")


def products(supplier=None, stock=np.nan, model=None):
    catalog = {"product_id": list("abcdef"), "revenue": 1.0, "supplier": supplier, "stock": stock}
    return product_data(pd.DataFrame(catalog), model, settings().rules)


def counts(resellers, length, pinned=0, kept=0):
    each, lengths = np.ones(N, int), np.full(resellers, length)
    places = resellers * each, resellers * length / N * each, pinned * each, kept * each, 0 * each
    return Counts(*places, *np.zeros((5, N)), lengths, lengths)


def requested(data, floors=BLANK, ceilings=BLANK, entries=np.nan):
    suppliers = Range(*np.full((2, data.supplier_count), np.nan))
    suppliers.ceilings[0] = entries
    return Quota(Range(np.array(floors, float), np.array(ceilings, float)), suppliers, data.stock)


def scope_of(allocation, asked, counted, data):
    derived, nothing = derived_floors(allocation, asked, counted, data), (np.zeros(N), np.zeros(3))
    return set_bounds("", allocation, asked, derived, counted, data, nothing)


@pytest.mark.parametrize(
    ("asked", "kept", "floors"),
    [
        ({}, 0, [10] * 6),
        ({"ceilings": [4, *BLANK[1:]]}, 0, [4, 10, 10, 10, 10, 10]),
        ({"entries": 9}, 0, [4, 4, 10, 10, 10, 10]),
        ({"floors": [20, *BLANK[1:]]}, 0, [20, 8, 8, 8, 8, 8]),
        ({}, np.array([10, 5, 0, 0, 0, 0]), [10] * 6),
        ({}, np.array([30, 0, 0, 0, 0, 0]), [6] * 6),
    ],
)
def test_derived_floors_give_way_only_as_far_as_they_must(asked, kept, floors):
    data, allocation = (
        products(list("xxyyzz")),
        settings(allocation={"exposure_share": 1}).allocation,
    )
    scope = scope_of(allocation, requested(data, **asked), counts(30, 2, 0, kept), data)
    assert list(scope.products.floors) == floors


@pytest.mark.parametrize(
    ("held", "contract", "stock", "gained", "lost"),
    [
        ([10] * 6, (np.nan, np.nan), np.nan, 0, 0),
        ([10] * 6, (45, np.nan), np.nan, 25, 0),
        ([10] * 6, (np.nan, 14), np.nan, 0, 6),
        ([0, 20, 10, 10, 10, 10], (22, np.nan), np.nan, 5, 0),  # the product's floor serves both
        ([0, 20, 10, 10, 10, 10], (np.nan, 20), np.nan, 5, 5),
        ([10] * 6, (np.nan, np.nan), [3.5, *BLANK[1:]], 0, 3),
    ],
)
def test_contracts_and_stock_force_changes(held, contract, stock, gained, lost):
    data, held = products(list("xxyyzz"), stock), np.array(held)
    asked = requested(data, entries=contract[1])
    asked.suppliers.floors[0] = contract[0]
    before = replace(counts(30, 2), held=held, held_units=held / 2)
    scope = scope_of(settings().allocation, asked, before, data)
    assert scope.changes_needed(data, scope.planned) == (gained, lost)


def test_every_arm_can_keep_its_part_of_bounds_with_no_slack():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        sizes, data = rng.integers(1, 12, rng.integers(2, 5)), products()
        lists = [np.argsort(rng.random((size, N)) * np.arange(1, N + 1))[:, :3] for size in sizes]
        exposure = np.bincount(np.concatenate(lists).ravel(), minlength=N)
        floors, ceilings = [(exposure, BLANK), (BLANK, exposure), (exposure, exposure)][seed % 3]
        asked, longest = [requested(data, floors, ceilings)] * len(sizes), 3 + (seed % 6 == 5)
        each = [replace(counts(size, 3), longest=np.full(size, longest)) for size in sizes]
        arms = share_among_arms(asked, each, sizes / sizes.sum(), data, seed)
        low, high = (np.array([arm.products[side] for arm in arms]) for side in (0, 1))
        np.testing.assert_array_equal([low.sum(axis=0), high.sum(axis=0)], [floors, ceilings])
        for size, own in zip(
            sizes, zip(np.fmax(low, 0), np.fmin(high, 99), strict=True), strict=True
        ):
            assert oracles.feasible_by_flow(Bounds(3, longest, *own), (size, N)), seed


def test_arms_together_keep_the_users_bounds():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        sizes, data = rng.integers(20, 60, 3), products(stock=rng.integers(0, 9, N))
        floors = rng.integers(0, 15, N)
        ceilings = floors + rng.choice([0, 1, 40], N)
        asked = [requested(data, floors, ceilings)] * 2 + [requested(data, BLANK, ceilings)]
        shares = sizes / (sizes.sum() + rng.choice([0, 30]))
        arms = share_among_arms(asked, [counts(size, 2) for size in sizes], shares, data, seed)
        low, high = (np.nan_to_num([arm.products[side] for arm in arms]) for side in (0, 1))
        assert (low.sum(axis=0) == floors).all() and (low <= high).all()
        assert (high.sum(axis=0) <= ceilings).all()
        assert (high.sum(axis=0) >= ceilings * shares.sum() - 1e-6).all()
        assert np.abs(low[0] - floors * sizes[0] / sizes[:2].sum()).max() < 1
        assert np.array([arm.stock for arm in arms]) == pytest.approx(np.outer(shares, data.stock))


@pytest.mark.parametrize(
    ("tonight", "reused"),
    [
        ({"seed": 1}, True),
        ({"expertise": {"units": "learned"}}, False),
        ({"expertise": {"model": "logistic"}}, False),
        ({"allocation": {"scope": "cluster"}}, False),
        ({"objective": {"revenue_weight": 1}}, False),
    ],
)
def test_prices_are_reused_only_under_the_same_settings(tonight, reused):
    then = settings().model_dump(mode="json")
    facts = SimpleNamespace(date=datetime.date(2025, 7, 1), stored_settings=then, experiment=None)
    stored = pd.DataFrame({"product_id": list("abcdef"), "price": 0.5, "utility": 1.0})
    base = PreviousRun(SimpleNamespace(facts=facts), None, None, {"products": stored})
    found = carried_over(base, settings(**tonight), None, 1, products(), datetime.date(2025, 7, 2))
    assert (found.prices is not None) == reused


def shard(scores, min_gain=0.0, **columns):
    """One reseller with lists of 3, whose expertise is `scores`."""
    data = products(model=ProductModel(np.array(scores, np.float32)[:, None], "clip"))
    allocation = settings(allocation={"min_products": 3}).allocation
    config = TaskConfig(SimpleNamespace(value=data), allocation, Market(False), 0, min_gain)
    row = {"reseller_id": ["r"], "shard": [0], "factors": pa.array([[1]], pa.list_(pa.float32()))}
    row |= dict.fromkeys(["history", "adjustments"], pa.array([[]], pa.list_(pa.int32())))
    return Shard(pa.table(row | columns), config)


@pytest.mark.parametrize(("min_gain", "kept"), [(0, [0, 1]), (0.05, [0, 2]), (0.5, [2, 3])])
def test_keep_best_changes_only_for_more_than_min_gain(min_gain, kept):
    one = shard([0.6, 0.41, 0.4, 0.3, 0.2, 0.1], min_gain, previous=[[2, 3, 4]])
    top, _, found = best_lists(one, 2)
    assert list(top.products) == [0, 1, 2] and list(found.products) == kept


def test_a_large_buyer_is_counted_at_the_stock():
    stock, usual = np.array([6, 6, 0, 6, 50, np.nan]), np.array([5, 1, 5, 5, 5, 5], np.float32)
    data = products(stock=stock, model=ProductModel(np.full((N, 1), 4, np.float32), units=usual))
    own, pairs = np.float32([2, 1]), np.float32([[0, 9, 2, 0.2, 0, 3], [2, 0, 0, 0, 20, 0]])
    units = ResellerUnits(own, csr_array(pairs))
    stream = data.utilities(Profiles(np.ones((2, 1), np.float32), csr_array(0 * pairs), units))
    due = np.fmin(np.outer(own, usual) * np.where(pairs, pairs, 1), stock)
    cells, chance = tuple(np.indices((2, N)).reshape(2, -1)), 1 / (1 + np.exp(-4))
    assert stream.units(*cells) == pytest.approx(due.ravel())
    assert stream[cells] == pytest.approx(chance * due.ravel())
    assert stream[np.arange(2)] == pytest.approx(chance * due, rel=1e-5)
    assert (stream[np.arange(2)] <= data.max_utility(data.stock)).all()


def test_a_list_above_its_bound_is_a_fault(monkeypatch):
    one, honest = shard([0.6, 0.5, 0.4, 0.3, 0.2, 0.1]), certify.reseller_bounds
    entries = entries_of(one, pairs_from(np.zeros(3, int), np.arange(3), 1))
    arguments = one, entries, {"score": certify._Proof(zero_prices(N), None)}, one.data.stock, None
    assert certify._prove(*arguments)[1]["score"] == pytest.approx(np.log(1.5), abs=1e-3)
    monkeypatch.setattr(certify, "reseller_bounds", lambda *given: honest(*given) - 0.002)
    with pytest.raises(FairallocError, match="above its proven bound"):
        certify._prove(*arguments)
