"""The four bounds, as users give them and as the algorithms read them."""

import math
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fairalloc.errors import InputError

_LARGEST = 2**40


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
            _whole_numbers(field.name, getattr(self, field.name))


class Limits(NamedTuple):
    """The bounds as int64 arrays, one entry a reseller or product."""

    min_products: np.ndarray
    max_products: np.ndarray
    min_resellers: np.ndarray
    max_resellers: np.ndarray

    def clipped(self) -> "Limits":
        """Lower each maximum to the size of the other side, beyond which it means nothing."""
        return self._replace(
            max_products=np.minimum(self.max_products, len(self.min_resellers)),
            max_resellers=np.minimum(self.max_resellers, len(self.min_products)),
        )


def expand(bounds: Bounds, resellers: int, products: int) -> Limits:
    """Give every reseller and product its own entry of `bounds`."""

    def side(name: str, size: int, noun: str) -> np.ndarray:
        values = _whole_numbers(name, getattr(bounds, name))
        if values.ndim == 1 and len(values) != size:
            raise InputError(
                f"{name} has {len(values):,} entries, but there are {size:,} {noun}. "
                "Give one number, or one for each."
            )
        return np.broadcast_to(values, size).copy()

    return Limits(
        side("min_products", resellers, "resellers"),
        side("max_products", resellers, "resellers"),
        side("min_resellers", products, "products"),
        side("max_resellers", products, "products"),
    )


def floor_for_share(share: float, min_products: int, resellers: int, products: int) -> int:
    """Return the floor that spreads `share` of the guaranteed slots evenly over the products."""
    # As a decimal fraction, since 0.29 * 100 falls short of 29 in floating point.
    return math.floor(Fraction(str(share)) * min_products * resellers / products)


def _whole_numbers(name: str, value: ArrayLike | None) -> np.ndarray:
    if value is None and name.startswith("max"):
        return np.array(_LARGEST)
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise InputError(f"{name} must be a whole number or a one-dimensional array of them.")
    wrong = ~(values >= 0) | (values != np.floor(values))
    if wrong.any():
        raise InputError(f"{name} must be whole and at least 0, but holds {values[wrong][0]}.")
    return np.asarray(np.minimum(values.astype(np.float64), _LARGEST)).astype(np.int64)
