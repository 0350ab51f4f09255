"""The compact model: expertise = link(reseller factors · product factors + sparse adjustments).

`scores.py` computes it. The sparse matrices have a row for each reseller and a column for each
product, but may end at the last product that has an entry.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

_TILE = 7_000


@dataclass(frozen=True, eq=False)
class ResellerUnits:
    """What multiplies a product's units: a reseller's `own` factor, and those of some `pairs`."""

    own: np.ndarray
    pairs: csr_array


@dataclass(frozen=True, eq=False)
class Profiles:
    """The resellers' side of the model. `lift` has a factor for the pairs whose own is not 1."""

    factors: np.ndarray
    adjustments: csr_array
    units: ResellerUnits | None = None
    lift: csr_array | None = None

    def take(self, rows: np.ndarray) -> "Profiles":
        """Return the profiles of `rows`, in that order."""
        units = self.units and ResellerUnits(self.units.own[rows], self.units.pairs[rows])
        lift = None if self.lift is None else self.lift[rows]
        return Profiles(self.factors[rows], self.adjustments[rows], units, lift)

    def for_products(self, products: np.ndarray, count: int) -> "Profiles":
        """Return the profiles for a model of only these `products`, out of `count`."""

        def some(matrix: csr_array) -> csr_array:
            arrays = matrix.data, matrix.indices, matrix.indptr
            return csr_array(arrays, (matrix.shape[0], count))[:, products].sorted_indices()

        units = self.units and ResellerUnits(self.units.own, some(self.units.pairs))
        lift = None if self.lift is None else some(self.lift)
        return Profiles(self.factors, some(self.adjustments), units, lift)


@dataclass(frozen=True, eq=False)
class ProductModel:
    """The products' side, which every task holds whole. Without `units`, a sale is one unit.

    The first `embedding_size` factors say which products are alike. The others are biases.
    """

    factors: np.ndarray
    link: Literal["sigmoid", "clip"] = "sigmoid"
    units: np.ndarray | None = None
    embedding_size: int = 0

    @cached_property
    def tiles(self) -> list[np.ndarray]:
        """The factors with a column for each product, in parts that fit the processor's cache."""
        parts = np.array_split(self.factors, max(1, len(self.factors) // _TILE))
        return [np.ascontiguousarray(part.T) for part in parts]

    def for_products(self, products: np.ndarray) -> "ProductModel":
        """Return the model of only these `products`."""
        units = None if self.units is None else self.units[products]
        return replace(self, factors=self.factors[products], units=units)
