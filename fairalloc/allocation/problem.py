"""What an algorithm is given, and what it returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.allocation.bounds import Limits
from fairalloc.errors import InputError

DEFAULT_EFFORT = 24
DEFAULT_TIME_LIMIT = 30.0


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked, feasible instance, and the options of the algorithms that take any.

    `utility` is C-contiguous float32 or float64, and must not be written to. `limits` is clipped.
    """

    utility: np.ndarray
    limits: Limits
    seed: int = 0
    effort: int = DEFAULT_EFFORT
    time_limit: float = DEFAULT_TIME_LIMIT


@dataclass(frozen=True, eq=False)
class Allocation:
    """The chosen pairs, sorted by reseller and then by product.

    Attributes
    ----------
    resellers, products
        Row and column numbers of the utility matrix.
    gap
        From ``nash_max``: the best possible Nash welfare is at most ``1 + gap`` times this one's.
    """

    resellers: np.ndarray
    products: np.ndarray
    gap: float | None = None


def from_pairs(resellers: ArrayLike, products: ArrayLike, gap: float | None = None) -> Allocation:
    """Make an `Allocation` of pairs in any order."""
    rows, columns = np.asarray(resellers, np.int64), np.asarray(products, np.int64)
    order = np.lexsort((columns, rows))
    return Allocation(rows[order], columns[order], gap)


def checked_utility(utility: ArrayLike) -> np.ndarray:
    """Return `utility` as the kernels want it, copied only if need be, or raise `InputError`."""
    try:
        matrix = np.asarray(utility)
        if matrix.dtype.kind not in "biufO":
            raise TypeError
        matrix = np.require(
            matrix, np.float32 if matrix.dtype == np.float32 else float, ["C", "W", "E"]
        )
    except (TypeError, ValueError):
        raise InputError("utility must be a dense matrix of real numbers.") from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(
            f"utility must have a row for each reseller and a column for each product, at least "
            f"one of each, but its shape is {matrix.shape}."
        )
    if not (matrix.min() >= 0 and np.isfinite(matrix.max())):
        row, column = np.argwhere(~(matrix >= 0) | np.isinf(matrix))[0]
        raise InputError(
            f"utility[{row}, {column}] is {matrix[row, column]}. Every utility must be finite "
            "and at least 0: use 0 for a product that a reseller can't sell."
        )
    return matrix
