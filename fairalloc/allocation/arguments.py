"""Check what callers give to `allocate`, and put it in the form that the kernels read."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse

from fairalloc.allocation.constraints.bounds import (
    UNLIMITED,
    SupplierLimits,
    one_each,
    whole_numbers,
)
from fairalloc.allocation.constraints.rules import PairSet, RuleArrays, no_rules, pairs_from
from fairalloc.errors import InputError

_MAX_SPARSE_CELLS = 2_000_000_000
_MAX_UNUSED_SUPPLIERS = 1_000_000
# With no more of the pairs open, walking through them is quicker than masking whole rows.
_SPARSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Rules:
    """Which lists are allowed, beside the bounds. Every part is optional.

    Parameters
    ----------
    allowed
        Resellers × products, boolean, dense or sparse. A pair that is False is never listed.
    pinned
        The rows and the columns of pairs that are always listed.
    categories, max_per_category
        A category for each product, and how many of one a list may hold. A product whose category
        is None, NaN, empty or negative is not capped.
    """

    allowed: ArrayLike | None = None
    pinned: tuple[ArrayLike, ArrayLike] | None = None
    categories: ArrayLike | None = None
    max_per_category: int | None = None

    def __post_init__(self) -> None:
        cap = self.max_per_category
        if cap is not None and (not isinstance(cap, Integral) or isinstance(cap, bool) or cap < 1):
            raise InputError(f"max_per_category must be a whole number of at least 1, not {cap!r}.")
        if cap is not None and self.categories is None:
            raise InputError("max_per_category needs categories: give one for each product.")


@dataclass(frozen=True, eq=False)
class Suppliers:
    """Who supplies each product, and how many entries on all lists each supplier is promised.

    Parameters
    ----------
    of_product
        A supplier's number, from 0, for each product. With -1 a product stands alone, unbounded.
    min_entries, max_entries
        One whole number, or one for each supplier. A maximum of None is no ceiling.
    """

    of_product: ArrayLike
    min_entries: ArrayLike = 0
    max_entries: ArrayLike | None = None

    def __post_init__(self) -> None:
        whole_numbers("min_entries", self.min_entries)
        whole_numbers("max_entries", self.max_entries)


def checked_utility(utility: Any) -> np.ndarray:
    """Return `utility` as the kernels want it, copied only if need be, or raise `InputError`."""
    try:
        matrix = np.asarray(_dense("utility", utility))
        if matrix.dtype.kind not in "biufO":
            raise TypeError
        matrix = np.require(
            matrix, np.float32 if matrix.dtype == np.float32 else float, ["C", "W", "E"]
        )
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError("utility must be a matrix of real numbers.") from None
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


def checked_rules(rules: Rules | None, resellers: int, products: int) -> RuleArrays:
    """Return `rules` for a matrix of this shape, or raise `InputError`."""
    book = no_rules(resellers, products)
    if rules is None:
        return book
    if not isinstance(rules, Rules):
        raise InputError(f"rules must be a fairalloc.Rules, not {type(rules).__name__}.")
    if rules.allowed is not None:
        book = _with_allowed(book, rules.allowed, (resellers, products))
    if rules.pinned is not None:
        book = book._replace(pinned=checked_pairs("pinned", rules.pinned, resellers, products))
    if rules.categories is not None:
        codes = category_codes(rules.categories)
        if codes.shape != (products,):
            raise InputError(f"categories must name one for each of the {products:,} products.")
        if rules.max_per_category is not None:
            cap = min(int(rules.max_per_category), products)
            book = book._replace(groups=codes[None], caps=np.full(1, cap))
    return book


def _with_allowed(rules: RuleArrays, allowed: Any, shape: tuple[int, int]) -> RuleArrays:
    mask = csr_array(allowed) if issparse(allowed) else np.asarray(allowed)
    cells = mask.data if issparse(mask) else mask
    if mask.shape != shape or (mask.dtype != bool and not np.isin(cells, (0, 1)).all()):
        raise InputError(
            f"allowed must hold True or False for {shape[0]:,} resellers × {shape[1]:,} "
            f"products, as utility does, but it is {mask.dtype} of shape {mask.shape}."
        )
    share = np.count_nonzero(cells) / (shape[0] * shape[1])
    if share == 1:
        return rules
    if share <= _SPARSE_SHARE:
        rows, columns = mask.nonzero()
        pairs = pairs_from(rows, columns, shape[0])
        return rules._replace(allowed=pairs, restricted=np.ones(shape[0], bool))
    offered = np.require(_dense("allowed", mask), bool, ["C", "W"])
    return rules._replace(keys=np.arange(shape[0], dtype=np.int32)[:, None].copy(), offered=offered)


def checked_suppliers(suppliers: Suppliers, products: int) -> SupplierLimits:
    """Return `suppliers` for so many products, or raise `InputError`."""
    if not isinstance(suppliers, Suppliers):
        raise InputError(
            f"suppliers must be a fairalloc.Suppliers, not {type(suppliers).__name__}."
        )
    codes = np.asarray(suppliers.of_product)
    if codes.shape != (products,) or codes.dtype.kind not in "iu":
        raise InputError(
            f"of_product must hold a whole number for each of the {products:,} products, but it "
            f"is {codes.dtype} of shape {codes.shape}. Number the suppliers from 0."
        )
    bounds: dict[str, Any] = {
        "min_entries": suppliers.min_entries,
        "max_entries": suppliers.max_entries,
    }
    count = max(int(codes.max()) + 1, *(np.size(one) * np.ndim(one) for one in bounds.values()))
    if count > products + _MAX_UNUSED_SUPPLIERS:
        raise InputError(f"of_product holds {codes.max():,}. Number the suppliers from 0.")
    floors, ceilings = (one_each(name, one, count, "suppliers") for name, one in bounds.items())
    alone = codes < 0
    return SupplierLimits(
        np.where(alone, count + np.cumsum(alone) - 1, codes.astype(np.int64)),
        np.pad(floors, (0, alone.sum())),
        np.pad(ceilings, (0, alone.sum()), constant_values=UNLIMITED),
    )


def checked_pairs(name: str, pairs: Any, resellers: int, products: int) -> PairSet:
    """Return `pairs`, given as rows and columns, or raise `InputError`."""
    try:
        rows, columns = (np.asarray(side) for side in pairs)
        if rows.ndim != 1 or rows.shape != columns.shape:
            raise ValueError
        if rows.size and not {rows.dtype.kind, columns.dtype.kind} <= set("iu"):
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold rows and columns: two arrays of whole numbers, equally long."
        ) from None
    if (wrong := (rows < 0) | (rows >= resellers) | (columns < 0) | (columns >= products)).any():
        raise InputError(
            f"{name} holds the pair ({rows[wrong][0]}, {columns[wrong][0]}), which is outside "
            f"utility's {resellers:,} × {products:,}. Number its pairs by this matrix."
        )
    return pairs_from(rows, columns, resellers)


def category_codes(categories: Any) -> np.ndarray:
    """Number the categories from 0, with -1 for a product that has none."""
    import pandas as pd  # slow to load, and seldom needed

    values = np.asarray(categories, object)
    codes, names = pd.factorize(values.ravel())
    blank = [name == "" or (isinstance(name, int | float) and name < 0) for name in names]
    return np.where(np.append(blank, True)[codes], -1, codes).astype(np.int32).reshape(values.shape)


def _dense(name: str, matrix: Any) -> Any:
    """Fill in a SciPy sparse matrix: floors can put any pair on a list, so all are needed."""
    if not hasattr(matrix, "toarray"):
        return matrix
    if (cells := int(np.prod(matrix.shape, dtype=object))) > _MAX_SPARSE_CELLS:
        raise InputError(
            f"{name} has {cells:,} cells with its zeros, and at most {_MAX_SPARSE_CELLS:,} are "
            "taken. Give the scores to the job, as expertise.path."
        )
    return matrix.toarray()
