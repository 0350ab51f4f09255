"""The price of revenue during the sweeps: what the weights pay for it, and what stock charges."""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.jit import leaf_kernel
from fairalloc.allocation.market.prices import Prices, money_prices, zero_prices
from fairalloc.allocation.objective import OFFSET, Objective, ScoreTerms
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import Lists, pairs_of


class Revenue(NamedTuple):
    """The lists' revenue, and its prices. The sweeps change the first five in place.

    Attributes
    ----------
    amounts
        What each entry of each list has added to `utility`.
    utility, supplier_utility
        The revenue of each product, and of each supplier.
    stock_used
        The revenue of each product without the lift, which is what its stock must carry.
    stock_per_unit
        For the reseller whose turn it is, the stock that a unit of revenue uses: 1 ÷ the lift.
    units
        What 1 in each reseller's row of float32 utilities stands for.
    price
        The part of the price that is the same for all revenue.
    weights, offsets, supplier_offsets, floors
        Each product gains ``weights[0] × log(max(utility + offsets, floors[0]))``, and each
        supplier likewise with index 1.
    stock_prices, penalty, max_utility
        A unit of stock costs its price, plus the penalty for each unit beyond `max_utility`.
    """

    amounts: np.ndarray
    utility: np.ndarray
    supplier_utility: np.ndarray
    stock_used: np.ndarray
    stock_per_unit: np.ndarray
    supplier_of: np.ndarray
    units: np.ndarray
    price: float
    weights: tuple[float, float]
    offsets: np.ndarray
    supplier_offsets: np.ndarray
    floors: tuple[float, float]
    stock_prices: np.ndarray
    penalty: np.ndarray
    max_utility: np.ndarray


@leaf_kernel
def _log_gain(amount: float, base: float) -> float:
    ratio = amount / base
    return ratio / (1 + ratio / 2) if ratio < 0.1 else np.log1p(ratio)


@leaf_kernel
def _bases(revenue: Revenue, j: int) -> tuple[float, float]:
    s = revenue.supplier_of[j]
    return (
        max(revenue.utility[j] + revenue.offsets[j], revenue.floors[0]),
        max(revenue.supplier_utility[s] + revenue.supplier_offsets[s], revenue.floors[1]),
    )


@leaf_kernel
def _stock_price(revenue: Revenue, j: int, used: float) -> float:
    if revenue.penalty[j] == 0:
        return 0.0
    excess = revenue.stock_used[j] + used - revenue.max_utility[j]
    return max(0.0, revenue.stock_prices[j] + revenue.penalty[j] * excess)


@leaf_kernel
def marginal_price(revenue: Revenue, j: int) -> float:
    """Return what product j's next small amount of revenue is paid, for each unit."""
    own, supplier = _bases(revenue, j)
    paid = revenue.price + revenue.weights[0] / own + revenue.weights[1] / supplier
    return paid - _stock_price(revenue, j, 0.0) * revenue.stock_per_unit[j]


@leaf_kernel
def payment(revenue: Revenue, j: int, amount: float) -> float:
    """Return what a list is paid for adding `amount` to product j's revenue."""
    (own, supplier), paid = _bases(revenue, j), revenue.price * amount
    if revenue.weights[0]:
        paid += revenue.weights[0] * _log_gain(amount, own)
    if revenue.weights[1]:
        paid += revenue.weights[1] * _log_gain(amount, supplier)
    used = amount * revenue.stock_per_unit[j]
    last = _stock_price(revenue, j, used)
    if last > 0:
        first = _stock_price(revenue, j, 0.0)
        paid -= (first + last) / 2 * min(used, last / revenue.penalty[j])
    return paid


@leaf_kernel
def book(revenue: Revenue, j: int, amount: float) -> None:
    revenue.utility[j] += amount
    revenue.supplier_utility[revenue.supplier_of[j]] += amount
    revenue.stock_used[j] += amount * revenue.stock_per_unit[j]


class MoneyPrices:
    """Keeps the `revenue` from one sweep to the next. It is idle without weights and stock."""

    def __init__(
        self, problem: Problem, lists: Lists, units: np.ndarray, start: Prices | None
    ) -> None:
        products = len(lists.exposure)
        self._stocked = problem.max_utility is not None
        self.in_use = problem.score is not None or self._stocked
        self._terms = terms = problem.score or ScoreTerms(Objective(), 1, np.zeros(products))
        amounts, (utility, used) = np.zeros(lists.items.shape), np.zeros((2, products))
        if self.in_use:
            held = pairs_of(lists)
            values, lift = problem.utility[held], problem.lift_of(*held)
            if start is not None and problem.previous is None and problem.score is not None:
                # These lists are arbitrary, so each entry stands for a usual one until its turn.
                usual = ((start.utility - terms.own_elsewhere) / terms.scale).clip(0)
                values = (usual / np.maximum(lists.exposure, 1))[held[1]] * lift
            amounts[np.arange(lists.items.shape[1]) < lists.length[:, None]] = values
            utility += np.bincount(held[1], values, products)
            used += np.bincount(held[1], values / lift, products)
        (own, suppliers), elsewhere = terms.log_terms, terms.own_elsewhere
        self.revenue = Revenue(
            amounts,
            utility,
            np.bincount(suppliers.of_product, utility),
            used,
            np.ones(products),
            suppliers.of_product,
            units,
            terms.revenue_price,
            (own.weight / terms.scale, suppliers.weight / terms.scale),
            own.padded(elsewhere) / terms.scale,
            suppliers.padded(elsewhere) / terms.scale,
            (OFFSET * own.unit / terms.scale, OFFSET * suppliers.unit / terms.scale),
            (start or zero_prices(products)).stock.copy(),
            np.zeros(products),
            np.full(products, np.inf) if problem.max_utility is None else problem.max_utility,
        )
        # What a unit of each product's stock adds to its holders' log utility, at a guess.
        self._sensitivity = np.full(products, len(lists.length) / max(used.sum(), 1e-30))
        if problem.score is not None:
            self._sensitivity[:] = terms.earners / terms.top_revenue

    @property
    def excess(self) -> np.ndarray:
        """The share of each product's revenue that its stock can't carry."""
        used = self.revenue.stock_used
        return (used - self.revenue.max_utility).clip(0) / used.clip(1e-30)

    def prices(self, product: np.ndarray, supplier: np.ndarray) -> Prices:
        """Return all prices, given those for each list."""
        utility = self._terms.platform_utility(self.revenue.utility)
        return Prices(product, supplier, self.revenue.stock_prices.copy(), utility)

    def begin_sweep(self, strength: float) -> None:
        """Set the penalty: revenue of twice the stock costs `strength` times what it is worth."""
        if not self._stocked:
            return
        revenue, stock = self.revenue, self.revenue.max_utility
        now = self.prices(stock, stock)._replace(stock=-revenue.stock_prices)
        worth = self._sensitivity + money_prices(now, self._terms)
        # Without stock, any entry that could sell is too much.
        revenue.penalty[:] = strength * worth / np.maximum(stock, 1e-9 / self._sensitivity)

    def update(self, shares: np.ndarray, seen: np.ndarray, exposure: np.ndarray) -> None:
        """Keep the prices that a sweep reached, as `BoundPrices.update` does."""
        if not self._stocked:
            return
        revenue, used = self.revenue, self.revenue.stock_used
        limited = np.isfinite(revenue.max_utility)
        step = revenue.penalty * np.where(limited, used - revenue.max_utility, 0)
        highest = 1e9 * np.median(self._sensitivity)
        revenue.stock_prices[:] = np.clip(revenue.stock_prices + step, 0, highest) * limited
        known = (seen >= exposure) & (shares > 1e-3) & (used > 0)
        self._sensitivity[known] = shares[known] / used[known]
