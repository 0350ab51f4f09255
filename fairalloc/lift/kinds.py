"""The kinds of pair, and their factors.

A pair's kind is whether its reseller has sold the product, and for how many weeks it was ignored.
A table of factors is indexed by those two: ``factors[repeat, weeks]``.
"""

import numpy as np

from fairalloc.lift.fatigue import MAX_WEEKS
from fairalloc.settings.lift import LiftSettings

#: The least number of ignored weeks in each range that is measured.
WEEKS = np.array([0, 1, 2, 4])
KINDS = 2 * len(WEEKS)
#: A factor of 0 becomes this, so that such pairs still have an order, and fill a list last.
LEAST_FACTOR = 1e-6


def kind_of(repeat: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Number the kinds: first the new products' ranges of weeks, then the repeats'."""
    return repeat * len(WEEKS) + np.searchsorted(WEEKS, weeks, side="right") - 1


def fixed_factors(settings: LiftSettings) -> np.ndarray:
    """Return the table of factors that the settings give."""
    factors = np.outer([1, settings.repeat], settings.fatigue ** np.arange(MAX_WEEKS + 1))
    return factors.clip(LEAST_FACTOR)


def as_factors(by_kind: np.ndarray) -> np.ndarray:
    """Return the table in which each kind has the given factor."""
    return by_kind[kind_of(*np.indices((2, MAX_WEEKS + 1)))].clip(LEAST_FACTOR)


def by_kind(factors: np.ndarray) -> np.ndarray:
    """Return the factor of each kind, at the least of its weeks."""
    return factors[:, WEEKS].ravel()
