"""Clip the highest prices, where that tightens the upper bound.

A product with few copies has a noisy price. In the bound every reseller takes the same few fillers
whose prices came out too high, so that noise counts once for each list.
"""

import numpy as np

from fairalloc.allocation.market.bound import dual_constant, reseller_bounds
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.market.prices import Prices
from fairalloc.allocation.problem import Problem

_TOLERANCE = 1e-3


def clip_prices(
    problem: Problem, prices: Prices, quantiles: tuple[float, ...] = PARAMS.clip_quantiles
) -> Prices:
    """Return `prices`, or clipped ones if a sample of resellers shows that they prove more."""
    if max(prices.product.max(), prices.supplier.max()) <= 0:
        return prices
    size, limits = problem.utility.shape[0], (problem.limits, problem.suppliers)
    options = [prices, *(_clipped(prices, quantile) for quantile in quantiles)]
    sample = np.random.default_rng(problem.seed).permutation(size)[: PARAMS.clip_sample]
    offers = [(option, problem.score) for option in options]
    bounds = reseller_bounds(problem, offers, _TOLERANCE, resellers=sample)[:, sample]
    changes = bounds - bounds[0]
    # A price may be high for a reason that few resellers show, so the gain must be beyond chance.
    error = changes.std(axis=1) * np.sqrt(1 / len(sample) - 1 / size)
    constants = np.array([dual_constant(option, None, *limits) for option in options])
    return options[int(np.argmin(size * (changes.mean(axis=1) + 2 * error) + constants))]


def _clipped(prices: Prices, quantile: float) -> Prices:
    def clip(values: np.ndarray) -> np.ndarray:
        paid = values[values > 0]
        return values.clip(max=np.quantile(paid, quantile)) if len(paid) else values

    return prices._replace(product=clip(prices.product), supplier=clip(prices.supplier))
