"""What an allocation earns, how evenly, and which bounds it breaks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.allocation.problem import Allocation

#: With more ordered pairs of resellers than this, a sample of `_SAMPLE` stands for them.
MAX_PAIRS = 250_000
_SAMPLE, _MAX_CELLS = 20_000, 1_000_000
# Sums of the same utilities may differ by their order.
_SLACK = 1 + 1e-12
# A bound from poor prices can be too large for a float.
_LARGEST_LOG = np.log(np.finfo(float).max)


class Failures(NamedTuple):
    """The shares of ordered pairs of resellers that fail EF1 and EQ1."""

    ef1_failure_share: float
    eq1_failure_share: float
    pairs_sampled: bool


def reseller_utilities(utility: np.ndarray, allocation: Allocation) -> np.ndarray:
    """Return what each reseller's list is worth."""
    values = utility[allocation.resellers, allocation.products]
    return np.bincount(allocation.resellers, values, utility.shape[0]).astype(np.float64)


def nash_welfare(utilities: ArrayLike) -> float:
    """Return the geometric mean of the utilities that are above 0, or 0 if none is."""
    return welfare_from_logs(*nash_rank(np.asarray(utilities)))


def welfare_from_logs(earners: int, logs: float) -> float:
    """Return the Nash welfare of so many `earners`, whose log utilities add up to `logs`."""
    return float(np.exp(min(logs / earners, _LARGEST_LOG))) if earners else 0.0


def nash_rank(utilities: np.ndarray) -> tuple[int, float]:
    """Order allocations: by how many resellers earn anything, then by their sum of logs."""
    positive = utilities[utilities > 0]
    return len(positive), float(np.log(positive).sum())


def gini(values: np.ndarray) -> float:
    """Return the Gini coefficient: 0 if all are equal, near 1 if one has everything."""
    ordered, size = np.sort(values).astype(np.float64), len(values)
    total = ordered.sum()
    weights = 2 * np.arange(size) - (size - 1)
    return max(0.0, float((weights * ordered).sum() / (size * total))) if total > 0 else 0.0


def reseller_metrics(utilities: np.ndarray, lengths: np.ndarray) -> dict[str, float]:
    """Summarise the resellers' side from each list's worth and length."""
    short, median, long = np.percentile(lengths, [5, 50, 95])
    return {
        "resellers": len(utilities),
        "nash_welfare": nash_welfare(utilities),
        "zero_utility_resellers": int(np.count_nonzero(utilities == 0)),
        "revenue": float(utilities.sum()),
        "utility_p10": float(np.percentile(utilities, 10)),
        "reseller_gini": gini(utilities),
        "income_gap": float(np.ptp(utilities)),
        "length_p5": float(short),
        "length_p50": float(median),
        "length_p95": float(long),
        "length_variance": float(lengths.var()),
    }


def measure(utility: np.ndarray, allocation: Allocation, limits: Limits) -> dict[str, float]:
    """Summarise both sides of one allocation, and count its violations of `limits`."""
    resellers, products = utility.shape
    lengths = np.bincount(allocation.resellers, minlength=resellers)
    exposure = np.bincount(allocation.products, minlength=products)
    values = utility[allocation.resellers, allocation.products]
    return reseller_metrics(reseller_utilities(utility, allocation), lengths) | {
        "product_gini": gini(np.bincount(allocation.products, values, products)),
        "exposure_gini": gini(exposure),
        "violations": limits.lengths.outside(lengths) + limits.exposure.outside(exposure),
    }


def pair_failures(utility: Any, allocation: Allocation, seed: int = 0, parts: int = 1) -> Failures:
    """Test pairs (i, k): is i's list worth as much as k's without its best product?

    For envy-freeness (EF1), k's list is valued by i; for equitability (EQ1), by k. An allocation
    has the property if no pair fails and none was left out by sampling. `utility` is a matrix or
    a stream, of one of `parts` that share the sample.
    """
    size = utility.shape[0]
    count = size * (size - 1)
    if count == 0:
        return Failures(0.0, 0.0, False)
    sampled = count > (MAX_PAIRS if parts == 1 else _SAMPLE // parts)
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, count, _SAMPLE // parts + 1) if sampled else np.arange(count)
    viewers, others = np.divmod(codes, size - 1)
    others += others >= viewers
    starts = np.searchsorted(allocation.resellers, np.arange(size + 1))
    products = allocation.products
    listed, places = np.unique(products, return_inverse=True)
    if 0 < size * len(listed) <= _MAX_CELLS and not sampled:  # lists overlap, so score a pair once
        cells = np.repeat(np.arange(size), len(listed)), np.tile(listed, size)
        utility, products = utility[cells].reshape(size, -1), places

    def value(judges: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what each owner's list is worth to its judge, whole and without the best."""
        rest, best = np.zeros(len(judges)), np.zeros(len(judges))
        lengths = np.diff(starts)[owners]
        for slot in range(lengths.max()):
            at = np.flatnonzero(lengths > slot)
            entry = utility[judges[at], products[starts[owners[at]] + slot]]
            rest[at] += np.minimum(best[at], entry)
            best[at] = np.maximum(best[at], entry)
        return rest + best, rest

    own, own_rest = value(np.arange(size), np.arange(size))
    mine = own[viewers] * _SLACK
    envious, behind = mine < value(viewers, others)[1], mine < own_rest[others]
    return Failures(float(envious.mean()), float(behind.mean()), sampled)
