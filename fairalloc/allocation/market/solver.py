"""A market in exposure, which finds near-optimal lists and the prices that support them.

This is the method of multipliers, applied to the bounds of products and suppliers and to stock. In
a sweep, each reseller in turn improves its list against the prices. A price reacts at once to every
list that takes or drops its product, by its penalty, and after the sweep keeps what it has reached.
The penalty starts high, so prices find their level; falls, so that small gains count; and rises
again until every bound is kept.
"""

from dataclasses import replace

import numpy as np

from fairalloc.allocation.blocks import as_float32, blocks
from fairalloc.allocation.constraints.bounds import one_supplier
from fairalloc.allocation.constraints.rules import no_pairs, pairs_from
from fairalloc.allocation.market.candidates import Offers, empty_tournament
from fairalloc.allocation.market.lift import stocked_lift
from fairalloc.allocation.market.money import MoneyPrices
from fairalloc.allocation.market.multipliers import BoundPrices
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.market.prices import Prices, normalize_prices, zero_prices
from fairalloc.allocation.market.response import empty_pool
from fairalloc.allocation.market.sweep import (
    MarketState,
    ResellerConstraints,
    refresh_all_offers,
    sweep,
)
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, pairs_of


class Market:
    """Improves `lists` in place, sweep by sweep.

    The lists keep their rules and their bounds on length, while products may be outside theirs.

    Parameters
    ----------
    problem
        Its floors and ceilings may be fractions, as for a sample.
    prices
        To start from. Without them, the lists must already be fair ones, such as SeAl's.
    """

    def __init__(self, problem: Problem, lists: Lists, prices: Prices | None = None) -> None:
        limits, rules, (resellers, products) = problem.limits, problem.rules, problem.utility.shape
        scaled, units = as_float32(problem.utility)
        self._problem, self._lists = replace(problem, utility=scaled), lists
        self._money, self._lift = MoneyPrices(problem, lists, units, prices), stocked_lift(problem)
        if prices is None:
            shares = _mean_shares(self._problem, lists)
            prices = normalize_prices(zero_prices(products)._replace(product=-shares), problem)
        else:  # what a product is paid less than others, its holders get from it
            paid = prices.product + prices.supplier
            shares = np.clip(np.quantile(paid, 0.9) - paid, 0, 1)
        stocked = np.isfinite(self._money.revenue.max_utility)
        self._products = BoundPrices(
            limits, lists.exposure, limits.exposure, resellers, prices.product, shares, stocked
        )

        self._supplier_limits = suppliers = problem.suppliers or one_supplier(products)
        sizes, entries = suppliers.total(np.ones(products)), suppliers.total(lists.exposure)
        self._suppliers = BoundPrices(
            limits,
            entries,
            suppliers.entries,
            limits.max_products.sum(),
            suppliers.total(prices.supplier) / sizes.clip(1),
            suppliers.total(shares * lists.exposure) / entries.clip(1),
            suppliers.total(stocked) == sizes,
        )
        self._supplier_members = pairs_from(suppliers.of_product, np.arange(products), len(sizes))

        previous = no_pairs(resellers) if problem.previous is None else problem.previous
        bonus = float(np.log1p(problem.min_gain))
        members = rules.group_members()
        self._constraints = ResellerConstraints(*limits.lengths, rules, members, previous, bonus)
        room = 2 * lists.items.shape[1] + np.diff(previous.starts).max() + 2 * PARAMS.lanes + 1
        self._scratch = empty_pool(room, rules), empty_tournament(products)
        self._rng = np.random.default_rng(problem.seed)

    @property
    def prices(self) -> Prices:
        """The prices that the last sweep reached."""
        supplier = self._suppliers.prices[self._supplier_limits.of_product]
        return self._money.prices(self._products.prices, supplier)

    @property
    def cleared(self) -> bool:
        """Whether every bound and all stock is kept."""
        return self._products.kept and self._suppliers.kept and not self._money.excess.any()

    def sweep(self, strength: float, trust_region: float) -> int:
        """Let every reseller trade, in a random order. Return how many lists changed."""
        order = self._rng.permutation(len(self._lists.length))
        return self._trade(strength, order, trust_region)

    def sweep_excess(self, strength: float) -> int:
        """Let only some holders of what is in excess trade, which leaves less for `repair`."""
        items, length = self._lists[:2]
        share = np.maximum(self._products.repairing_share, PARAMS.repairers[1] * self._money.excess)
        if (suppliers := self._problem.suppliers) is not None:
            share = np.maximum(share, self._suppliers.repairing_share[suppliers.of_product])
        held = np.arange(items.shape[1]) < length[:, None]
        chosen = self._rng.random(len(length)) < (share[items] * held).max(axis=1)
        # With any trust region, the level of prices under such a penalty would swing ever wider.
        return self._trade(strength, self._rng.permutation(np.flatnonzero(chosen)), 0.0)

    def _trade(self, strength: float, order: np.ndarray, trust_region: float) -> int:
        problem, lists, suppliers = self._problem, self._lists, self._supplier_limits
        products, money = len(lists.exposure), self._money
        money.begin_sweep(strength)
        priced = products * money.in_use
        most = np.minimum(money.revenue.max_utility[:priced], 1e38).astype(np.float32)
        state = MarketState(
            self._products.multipliers(strength, trust_region),
            self._suppliers.multipliers(strength, trust_region),
            suppliers.of_product[: products * (problem.suppliers is not None)],
            self._supplier_members,
            np.zeros(len(suppliers.min_entries), np.int64),
            money.revenue,
            Offers(np.empty(products, np.float32), np.empty(priced, np.float32), most),
            self._lift,
        )
        changes, shares = 0, np.zeros((2, products))
        for block, (resellers, rows) in enumerate(blocks(problem.utility, problem.rules, order)):
            if block == 0 or problem.score or problem.suppliers:
                refresh_all_offers(state)
            restarts = self._rng.random(len(rows)) < PARAMS.restart_share
            changes += sweep(
                rows, resellers, restarts, self._constraints, lists, state, *self._scratch, shares
            )
        self._products.update(state.products, *shares)
        if problem.suppliers is not None:
            self._suppliers.update(state.suppliers, *map(suppliers.total, shares))
        money.update(shares[0], shares[1], lists.exposure)
        return changes


def _mean_shares(problem: Problem, lists: Lists) -> np.ndarray:
    """Return the mean share that each product has in the worth of the lists that hold it."""
    resellers, products = pairs_of(lists)
    values = problem.utility[resellers, products].astype(np.float64)
    totals = np.bincount(resellers, values) + 1e-300
    shares = np.bincount(products, values / totals[resellers], len(lists.exposure))
    return shares / np.maximum(lists.exposure, 1)
