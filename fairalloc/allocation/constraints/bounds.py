"""The bounds, as users give them and as the algorithms read them."""

import math
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.errors import InputError

#: Stands for no ceiling.
UNLIMITED = 2**40


@dataclass(frozen=True, eq=False)
class Bounds:
    """How long each list may be, and how many lists may hold each product.

    Parameters
    ----------
    min_products, max_products
        The length of a list: one whole number, or one for each reseller.
    min_resellers, max_resellers
        A product's exposure: one whole number, or one for each product. A maximum of None is
        no ceiling.
    """

    min_products: ArrayLike
    max_products: ArrayLike | None
    min_resellers: ArrayLike = 0
    max_resellers: ArrayLike | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            whole_numbers(field.name, getattr(self, field.name))


class Range(NamedTuple):
    """A floor and a ceiling on a count, for each reseller, product or supplier."""

    floors: np.ndarray
    ceilings: np.ndarray

    def clip(self, counts: np.ndarray) -> np.ndarray:
        """Return the nearest counts that are within these bounds."""
        return np.clip(counts, self.floors, self.ceilings)

    def outside(self, counts: np.ndarray) -> int:
        """Return how many of `counts` are below their floor or above their ceiling."""
        return int(np.count_nonzero((counts < self.floors) | (counts > self.ceilings)))

    def whole(self) -> "Range":
        """Round fractional bounds outwards."""
        return Range(self.floors.astype(np.int64), np.ceil(self.ceilings).astype(np.int64))


class Limits(NamedTuple):
    """The bounds as int64 arrays, one entry a reseller or product."""

    min_products: np.ndarray
    max_products: np.ndarray
    min_resellers: np.ndarray
    max_resellers: np.ndarray

    @property
    def lengths(self) -> Range:
        """The resellers' bounds."""
        return Range(self.min_products, self.max_products)

    @property
    def exposure(self) -> Range:
        """The products' bounds."""
        return Range(self.min_resellers, self.max_resellers)

    def clipped(self) -> "Limits":
        """Lower each maximum to the size of the other side, beyond which it means nothing."""
        return self._replace(
            max_products=np.minimum(self.max_products, len(self.min_resellers)),
            max_resellers=np.minimum(self.max_resellers, len(self.min_products)),
        )


class SupplierLimits(NamedTuple):
    """Each product's supplier, and the least and the most entries of each supplier on all lists."""

    of_product: np.ndarray
    min_entries: np.ndarray
    max_entries: np.ndarray

    @property
    def entries(self) -> Range:
        """The suppliers' bounds."""
        return Range(self.min_entries, self.max_entries)

    def total(self, by_product: np.ndarray) -> np.ndarray:
        """Add up a figure over each supplier's products."""
        sums = np.bincount(self.of_product, by_product, len(self.min_entries))
        return sums.astype(np.result_type(by_product, np.int64))


def one_supplier(products: int) -> SupplierLimits:
    """Return the limits of a problem that has no suppliers' bounds."""
    return SupplierLimits(
        np.zeros(products, np.int64), np.zeros(1, np.int64), np.full(1, UNLIMITED)
    )


def expand(bounds: Bounds, resellers: int, products: int) -> Limits:
    """Give every reseller and product its own entry of `bounds`."""
    return Limits(
        one_each("min_products", bounds.min_products, resellers, "resellers"),
        one_each("max_products", bounds.max_products, resellers, "resellers"),
        one_each("min_resellers", bounds.min_resellers, products, "products"),
        one_each("max_resellers", bounds.max_resellers, products, "products"),
    )


def one_each(name: str, value: ArrayLike | None, size: int, noun: str) -> np.ndarray:
    """Return the bound `name` as an array of `size` entries, or raise `InputError`."""
    values = whole_numbers(name, value)
    if values.ndim == 1 and len(values) != size:
        raise InputError(
            f"{name} has {len(values):,} entries, but there are {size:,} {noun}. "
            "Give one number, or one for each."
        )
    return np.broadcast_to(values, size).copy()


def plan_exposure(
    prices: np.ndarray, limits: Limits, suppliers: SupplierLimits | None = None
) -> np.ndarray:
    """Return the exposure within all bounds for which `prices` add up to the least.

    The bounds are nested (product, supplier, all lists), so taking the cheapest first is exact.
    """
    suppliers = suppliers or one_supplier(len(prices))
    fewest, most = limits.min_products.sum(), limits.max_products.sum()
    floors = limits.min_resellers
    room = np.clip(limits.max_resellers - floors, 0, most)
    order, totals = np.lexsort((prices, suppliers.of_product)), suppliers.total(room)
    cheaper = np.empty_like(room)
    cheaper[order] = np.cumsum(room[order]) - room[order]
    cheaper += (suppliers.total(floors) - np.cumsum(totals) + totals)[suppliers.of_product]
    low, high = (np.clip(one[suppliers.of_product] - cheaper, 0, room) for one in suppliers.entries)
    exposure, room = floors + low, np.maximum(high - low, 0)
    spare = np.clip(exposure.sum() + room[prices < 0].sum(), fewest, most) - exposure.sum()
    order = np.argsort(prices, kind="stable")
    taken = np.clip(spare - (np.cumsum(room[order]) - room[order]), 0, room[order])
    return exposure + taken[np.argsort(order)]


def floor_for_share(share: float, min_products: int, resellers: int, products: int) -> int:
    """Return the floor that spreads `share` of the guaranteed slots evenly over the products."""
    # As a decimal fraction, since 0.29 * 100 falls short of 29 in floating point.
    return math.floor(Fraction(str(share)) * min_products * resellers / products)


def whole_numbers(name: str, value: ArrayLike | None) -> np.ndarray:
    """Return the bound `name` in int64, or raise `InputError`."""
    if value is None and name.startswith("max"):
        return np.array(UNLIMITED)
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise InputError(f"{name} must be a whole number or a one-dimensional array of them.")
    wrong = ~(values >= 0) | (values != np.floor(values))
    if wrong.any():
        raise InputError(f"{name} must be whole and at least 0, but holds {values[wrong][0]}.")
    return np.asarray(np.minimum(values.astype(np.float64), UNLIMITED)).astype(np.int64)
