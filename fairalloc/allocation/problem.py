"""What an algorithm is given, and what it returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.allocation.constraints.bounds import Limits, SupplierLimits
from fairalloc.allocation.objective import ScoreTerms

if TYPE_CHECKING:  # every command imports this module, and most need no Numba
    from scipy.sparse import csr_array

    from fairalloc.allocation.constraints.rules import PairSet, RuleArrays

DEFAULT_EFFORT = 24
DEFAULT_TIME_LIMIT = 30.0


class Stream(Protocol):
    """Utilities that are computed when asked for, and indexed as a matrix is."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of resellers and of products."""

    def __getitem__(self, index: Any) -> np.ndarray:
        """Return the rows ``[resellers]`` in float32, or the pairs ``[resellers, products]``.

        The caller may write to rows, which last until the next are asked for.
        """

    def each(self, parts: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the rows of each of `parts`, perhaps from work ahead. Ask for no rows meanwhile."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked, feasible instance, and the options of the algorithms that take any.

    Attributes
    ----------
    utility
        C-contiguous float32 or float64, not to be written to. ``nash_refine`` also takes a
        `Stream`. It is None where the only question is whether any lists exist.
    limits
        Clipped.
    previous, min_gain
        The last lists, and the share of a list's worth that replacing an entry must gain.
    suppliers
        The suppliers' bounds.
    max_utility
        For each product, the most that its entries may be worth together: its stock times its
        revenue, or infinity.
    score
        What is maximised beside Nash welfare.
    lift
        Resellers × products: the factor that a pair's utility includes, where that is not 1. The
        score counts the utility as it is given, and stock counts it without that factor.
    """

    utility: Any
    limits: Limits
    rules: "RuleArrays"
    seed: int = 0
    effort: int = DEFAULT_EFFORT
    time_limit: float = DEFAULT_TIME_LIMIT
    previous: "PairSet | None" = None
    min_gain: float = 0.0
    suppliers: SupplierLimits | None = None
    max_utility: np.ndarray | None = None
    score: ScoreTerms | None = None
    lift: "csr_array | None" = None

    @property
    def prices_only_places(self) -> bool:
        """Whether the products' floors and ceilings are all that needs a price."""
        return self.suppliers is None and self.max_utility is None and self.score is None

    def lift_of(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray | float:
        """Return what to divide these pairs' utilities by, to count them against `max_utility`."""
        if self.lift is None or self.max_utility is None or not len(resellers):
            return 1.0
        factors = np.ravel(self.lift[resellers, products]).astype(np.float64)
        return np.where(factors > 0, factors, 1.0)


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
