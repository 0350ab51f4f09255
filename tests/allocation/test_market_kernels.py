"""The market's kernels, compiled, against plain twins and brute force."""

import itertools
import math

import numba
import numpy as np
import pytest
from scipy.sparse import csr_array

from fairalloc.allocation.algorithms import nash_refine
from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.constraints.rules import CLOSED, NOTHING, no_rules
from fairalloc.allocation.market import candidates, envelope, money, multipliers, response
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.favourites import favourites
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.scores import Utilities


def compiled(kernel):
    """An inner kernel runs as Python when Python calls it, so call it from compiled code."""
    return numba.njit(lambda *arguments: kernel(*arguments))


def f(share):
    return share if share <= 1 else 1 + math.log(share)


def random_row(rng, products):
    row = rng.lognormal(0, 1.5, products).astype(np.float32)
    row[rng.random(products) < 0.1] = CLOSED
    return row


def greedy(scores, groups, cap, length):
    """The best products by `scores` under one cap, for which greed is exact."""
    chosen = []
    for j in sorted(scores, key=lambda j: -scores[j]):
        room = groups[j] < 0 or sum(groups[k] == groups[j] for k in chosen) < cap
        if room and len(chosen) < length:
            chosen.append(j)
    return chosen


def with_cap(groups, cap):
    return no_rules(1, len(groups))._replace(groups=groups[None], caps=np.array([cap]))


def empty_bracket(room):
    lists, best = np.zeros((2, room), np.int64), np.full(room, NOTHING)
    return envelope.Bracket(lists, np.zeros(2, np.int64), np.zeros(2), best, np.zeros(room))


def test_a_rating_is_the_envelope_plus_the_prices_or_a_little_more():
    rate, rng = compiled(candidates.rate), np.random.default_rng(0)
    row, (per_list, per_unit) = random_row(rng, 300), rng.normal(0, 0.1, (2, 300))
    most = np.where(rng.random(300) < 0.2, 1.0, 1e30)
    offers = candidates.Offers(*np.float32([per_list, per_unit, most]))
    ratings = np.zeros(300, np.float32)
    rate(row, 3.0, 2.0, offers, False, ratings)
    for j, w in enumerate(row):
        if w < 0 or 2 * w > most[j]:
            assert ratings[j] < candidates.EXCLUDED / 2
        else:
            excess = ratings[j] - (f(w / 3) + per_list[j] + 2 * w * per_unit[j])
            assert -1e-5 < excess < (1e-5 if w <= 3 else 0.061)


def test_the_candidates_are_the_best_of_each_lane():
    find, rng = compiled(candidates.find_candidates), np.random.default_rng(0)
    for products in 1, 63, 64, 65, 700:
        ratings = np.where(rng.random(products) < 0.5, rng.random(products), candidates.EXCLUDED)
        tournament, found = candidates.empty_tournament(products), np.zeros(65, np.int64)
        tournament[:products] = ratings
        lanes = [range(k, products, PARAMS.lanes) for k in range(min(products, PARAMS.lanes))]
        best = [max(lane, key=ratings.__getitem__) for lane in lanes]
        assert found[: find(tournament, found)].tolist() == [j for j in best if ratings[j] >= 0]


def test_no_single_swap_betters_an_improved_list():
    improve, rng = compiled(response.improve), np.random.default_rng(0)
    for _ in range(100):
        size, held, pins = 20, 5, int(rng.integers(3))
        values, prices = rng.lognormal(0, 1, size), rng.normal(0, 0.2, size)
        groups = np.append(np.arange(held), rng.integers(-1, 4, size - held)).astype(np.int32)
        pool = response.empty_pool(size, with_cap(groups, 2))
        pool.products[:], pool.values[:], pool.prices[:] = np.arange(size), values, prices
        pool.groups[0] = groups

        def score(chosen, values=values, prices=prices, groups=groups):
            fits = np.bincount(groups[chosen] + 1, minlength=2)[1:].max() <= 2
            return math.log(values[chosen].sum()) + prices[chosen].sum() if fits else -math.inf

        improve(pool, pins, held, size, 0.0)
        found = pool.products[:held].tolist()
        assert found[:pins] == list(range(pins)) and score(found) >= score(list(range(held)))
        swaps = itertools.product(range(pins, held), set(range(size)) - set(found))
        best = max(score([*found[:slot], j, *found[slot + 1 :]]) for slot, j in swaps)
        assert best <= score(found) + 1e-8


def test_a_price_reacts_only_outside_its_bounds():
    next_price = compiled(multipliers.next_price)

    def price(start, count):
        arrays = np.array([[start], [0.1], [10], [20], [2.0]])
        return next_price(multipliers.Multipliers(*arrays, np.array([count])), 0, 0)

    # The next entry is priced at its middle, so 7 entries are 2.5 short of the floor.
    counts = [(0, 7), (0, 15), (0, 23), (1, 12), (1.9, 0)]
    assert [price(*case) for case in counts] == pytest.approx([0.25, 0, -0.35, 0.75, 2.0])


def test_a_payment_is_the_integral_of_the_marginal_price():
    payment, marginal, book = map(compiled, (money.payment, money.marginal_price, money.book))
    one, first = np.ones(1), np.zeros(1, np.int64)
    for amount in 0.05, 1.0, 6.0:
        lists = np.zeros((1, 1)), 2 * one, 5 * one, 2.5 * one, 1.5 * one, first, one
        weights = 0.3, (0.7, 0.4), 0.1 * one, 0.2 * one, (0.1, 0.2)
        revenue = money.Revenue(*lists, *weights, 0.1 * one, 0.2 * one, 3 * one)
        paid, integral, step = payment(revenue, 0, amount), 0.0, amount / 1000
        book(revenue, 0, step / 2)
        for _ in range(1000):
            integral += step * marginal(revenue, 0)
            book(revenue, 0, step)
        assert paid == pytest.approx(integral, rel=1e-3)


def test_a_scan_finds_the_best_terms_and_the_favourites():
    select, rng = compiled(envelope.select), np.random.default_rng(0)
    for _ in range(50):
        products, weight = int(rng.integers(1, 400)), rng.lognormal(-2, 1)
        row, prices = random_row(rng, products), rng.normal(0, 0.3, products).astype(np.float32)
        groups, bracket = rng.integers(-1, 4, products).astype(np.int32), empty_bracket(8)
        choices = envelope.Choices(row, prices, np.zeros(0, np.int32), groups, 2, 8, 8)
        utility = {j: float(w) for j, w in enumerate(row) if w >= 0}
        for scale in 1, 3:  # the second scan starts from the first one's list
            terms = {j: f(scale * weight * w) + float(prices[j]) for j, w in utility.items()}
            length = select(choices, scale * weight, np.inf, bracket)
            assert bracket.best[:length].tolist() == greedy(terms, groups, 2, 8)
        best = favourites(row[None], np.zeros(1, np.int64), with_cap(groups, 2), 8)[0]
        assert best[best != NOTHING].tolist() == greedy(utility, groups, 2, 8)


def test_a_resellers_bound_is_just_above_its_best_list():
    minimise, tighten = compiled(envelope.minimise), compiled(envelope.tighten)
    rng, gaps = np.random.default_rng(0), []
    for _ in range(100):
        row, prices = np.float32([rng.lognormal(0, 1.5, 10), rng.normal(0, 0.5, 10)])
        free = np.full(10, -1, np.int32)
        choices, bracket = envelope.Choices(row, prices, free[:0], free, 0, 3, 3), empty_bracket(3)
        bound, reached, _ = minimise(choices, 0.0, np.inf, 0.0, 1e-6, bracket)
        lists = np.array(list(itertools.combinations(range(10), 3)))
        best = (np.log(row[lists].sum(1, float)) + prices[lists].sum(1, float)).max()
        gaps.append(tighten(choices, bound, reached, 1e-6, bracket) - best)
    assert min(gaps) > -1e-9 and np.mean(gaps) < 0.01


def test_a_large_stream_is_cleared_without_seals_lists(monkeypatch):
    rng, (size, products) = np.random.default_rng(0), (600, 300)
    factors = [rng.normal(0, 1, (count, 4)).astype(np.float32) for count in (products, size)]
    profiles = Profiles(factors[1], csr_array((size, products), dtype=np.float32))
    stream = Utilities(ProductModel(factors[0]), profiles, rng.lognormal(0, 1, products))
    counts = (size, 6), (size, 6), (products, 6), (products, size)
    problem = Problem(stream, Limits(*(np.full(*one) for one in counts)), no_rules(size, products))
    usual = nash_refine.refine_with_prices(problem)[0]
    monkeypatch.setattr(nash_refine, "PARAMS", PARAMS._replace(many_pairs=1))
    monkeypatch.setattr(nash_refine, "seal_lists", None)
    found = nash_refine.refine_with_prices(problem)[0]
    assert np.bincount(found.products, minlength=products).min() >= 6
    assert (np.bincount(found.resellers) == 6).all()
    logs = [
        np.log(np.bincount(one.resellers, stream[one.resellers, one.products])).mean()
        for one in (found, usual)
    ]
    assert logs[0] == pytest.approx(logs[1], abs=0.002)
