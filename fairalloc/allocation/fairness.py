"""Envy-freeness and equitability up to one product (EF1 and EQ1)."""

from typing import Any, NamedTuple

import numpy as np

from fairalloc.allocation.problem import Allocation

#: With more ordered pairs of resellers than this, a sample of `_SAMPLE` stands for them.
MAX_PAIRS = 250_000
_SAMPLE, _MAX_CELLS = 20_000, 1_000_000
# Sums of the same utilities may differ by their order.
_SLACK = 1 + 1e-12


class Failures(NamedTuple):
    """The shares of ordered pairs of resellers that fail each test."""

    ef1_failure_share: float
    eq1_failure_share: float
    pairs_sampled: bool


def pair_failures(utility: Any, allocation: Allocation, seed: int = 0, parts: int = 1) -> Failures:
    """Test pairs (i, k): is i's list worth as much as k's without its best product?

    For EF1, k's list is valued by i; for EQ1, by k. An allocation has the property if no pair
    fails and none was left out by sampling. `utility` is a matrix or a stream, of one of
    `parts` that share the sample.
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
