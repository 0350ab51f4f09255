"""The prices that stand for the bounds, the stock and the weights, in units of log utility.

A list is paid one price for holding a product, and another for each unit of revenue that it is
expected to make with it.
"""

from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits, Range
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.problem import Problem


class Prices(NamedTuple):
    """Four arrays by product, so that prices can be stacked and averaged as one table.

    Attributes
    ----------
    product, supplier
        Paid to each list that holds the product, for its own bounds and for its supplier's. A
        positive price supports a floor, and a negative one a ceiling.
    stock
        Charged for each unit of revenue. It is never negative.
    utility
        The product's expected revenue on the platform, at which the weights are priced.
    """

    product: np.ndarray
    supplier: np.ndarray
    stock: np.ndarray
    utility: np.ndarray


def zero_prices(products: int) -> Prices:
    """Return the prices of a market in which nothing is scarce."""
    return Prices(*np.zeros((4, products)))


def money_prices(prices: Prices, terms: ScoreTerms | None) -> np.ndarray:
    """Return what a list is paid for a unit of revenue: by the weights, less the stock's price."""
    if terms is None:
        return -prices.stock
    slopes = (one.weight / one.padded(prices.utility)[one.of_product] for one in terms.log_terms)
    return terms.revenue_price + sum(slopes) - prices.stock


def normalize_prices(prices: Prices, problem: Problem) -> Prices:
    """Shift the prices for each list, so that what is within its bounds has the price 0."""
    limits, suppliers = problem.limits, problem.suppliers
    product = _normalize(prices.product, limits.exposure, len(limits.min_products), limits)
    if suppliers is None:
        return prices._replace(product=product)
    own = np.zeros(len(suppliers.min_entries))
    own[suppliers.of_product] = prices.supplier
    own = _normalize(own, suppliers.entries, limits.max_products.sum(), limits)
    return prices._replace(product=product, supplier=own[suppliers.of_product])


def _normalize(prices: np.ndarray, bounds: Range, most: int, limits: Limits) -> np.ndarray:
    """Shift `prices` so that the last to take a spare slot of full lists is at 0.

    Full lists don't care if all prices shift together. A ceiling of `most` can't be broken, so it
    gets no price.
    """
    floors, ceilings = bounds
    order = np.argsort(prices, kind="stable")
    room = np.cumsum((np.minimum(ceilings, most) - floors).clip(0)[order])
    last = np.searchsorted(room, limits.max_products.sum() - floors.sum() - 1e-6)
    if last < len(order):  # else the ceilings leave lists short
        level = prices[order[last]]
        if (limits.min_products < limits.max_products).any():
            level = min(level, 0.0)  # lower prices would shorten the lists
        prices = prices - level
    return np.where(ceilings < most, prices, prices.clip(0))
