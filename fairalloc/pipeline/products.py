"""The products' side of the problem, as arrays that every task holds whole."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.allocation.arguments import category_codes
from fairalloc.allocation.constraints.eligibility import Matching
from fairalloc.errors import InputError
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.scores import Utilities
from fairalloc.runs.shortfalls import Cause
from fairalloc.settings.rules import RuleSettings

# A task holds a byte for each of a match column's values and each product.
_MAX_MATCH_CELLS = 250_000_000
# The core counts stock in revenue. So a stocked product without revenue is given this share of
# the lowest revenue, which shows its units and moves no list.
_NOMINAL_REVENUE = 1e-6
#: The share of a stock that all lists leave, so that sums in float32 don't pass it. Pins leave
#: more, and a single pair more again, so that each surely fits within the one before.
STOCK_MARGIN, PIN_MARGIN, _PAIR_MARGIN = 1e-6, 2e-6, 3e-6


@dataclass(frozen=True, eq=False)
class ProductData:
    """The products, in the order of their ids.

    Attributes
    ----------
    model
        None in ``check``, which asks only whether any lists exist.
    groups, caps
        As in `RuleArrays`.
    supplier
        Each product's supplier: first those of `supplier_ids`, then one for each product that
        names none.
    supplier_cap
        The most products of one supplier on a list.
    stock
        In units. It is infinite where there is no limit.
    """

    model: ProductModel | None
    ids: pa.Array
    revenue: np.ndarray
    matching: Matching
    groups: np.ndarray
    caps: np.ndarray
    supplier_ids: pa.Array
    supplier: np.ndarray
    supplier_cap: int
    stock: np.ndarray

    def __len__(self) -> int:
        return len(self.revenue)

    @cached_property
    def supplier_count(self) -> int:
        """The number of suppliers, where a product that names none counts as one."""
        return int(self.supplier.max()) + 1

    @cached_property
    def named(self) -> np.ndarray:
        """Which suppliers the catalogue names."""
        return np.arange(self.supplier_count) < len(self.supplier_ids)

    @property
    def has_stock(self) -> bool:
        """Whether stock limits any product. Without a model, no units are known."""
        return self.model is not None and bool(np.isfinite(self.stock).any())

    @cached_property
    def sold_out(self) -> np.ndarray:
        """Which products have no stock. They are closed to everyone."""
        return self.stock <= 0

    @property
    def is_limited(self) -> bool:
        """Whether a promise may have to give way to stock."""
        return self.has_stock or bool(self.sold_out.any())

    def cause(self, products: Any) -> Cause:
        """Say why a promise for some `products` gave way: by their stock, or else by others'."""
        stock = self.stock[products]
        stock = stock if np.isfinite(stock).any() else self.stock
        return "low_stock" if stock[np.isfinite(stock)].any() else "sold_out"

    @cached_property
    def max_units(self) -> np.ndarray | None:
        """The most units that one pair can sell, which is the product's stock."""
        if self.model is None or not self.has_stock:
            return None
        certain = self.model.link == "clip"  # only then can a chance be 1, and use all the stock
        return (self.stock * (1 - _PAIR_MARGIN * certain)).astype(np.float32)

    def utilities(
        self, profiles: Profiles, helpers: int = 0, products: np.ndarray | None = None
    ) -> Utilities:
        """Return some resellers' expected revenue with each of `products`, or all, as a stream."""
        model, revenue, most = self.model, self.scored_revenue, self.max_units
        assert model is not None
        if products is not None:
            model, revenue = model.for_products(products), revenue[products]
            profiles = profiles.for_products(products, len(self))
            most = None if most is None else most[products]
        return Utilities(model, profiles, revenue, helpers, most)

    @cached_property
    def scored_revenue(self) -> np.ndarray:
        """The revenue that the optimiser sees."""
        nominal = _NOMINAL_REVENUE * self.revenue[self.revenue > 0].min(initial=1)
        return np.where((self.revenue == 0) & np.isfinite(self.stock), nominal, self.revenue)

    def max_utility(self, stock: np.ndarray) -> np.ndarray | None:
        """Return `stock` as the core takes it, in revenue."""
        if not self.has_stock:
            return None
        return stock * np.where(np.isfinite(stock), self.scored_revenue, 1) * (1 - STOCK_MARGIN)

    def by_supplier(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis, which has the products, by supplier."""
        return sum_by(self.supplier, values, self.supplier_count)

    def supplier_room(self, room: np.ndarray, lists: np.ndarray | int) -> np.ndarray:
        """Return the most entries of each supplier on so many `lists`, given `room` by product."""
        return np.minimum(self.by_supplier(room), self.supplier_cap * lists)


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up the last axis of `values` into `count` groups. Whole numbers stay whole."""
    sums = [np.bincount(groups, row, count) for row in np.atleast_2d(values)]
    return np.reshape(sums, (*values.shape[:-1], count)).astype(np.result_type(values, np.int64))


def product_data(
    catalog: pd.DataFrame, model: ProductModel | None, rules: RuleSettings
) -> ProductData:
    """Number the catalogue's match values, capped groups and suppliers."""
    count = len(catalog)
    matching = Matching([texts(catalog[name]).to_pylist() for name in match_columns(rules)], count)
    for name, naming in zip(rules.match, matching.naming, strict=True):
        if len(naming) * count > _MAX_MATCH_CELLS:
            raise InputError(
                f"rules.match: the catalogue's column {name!r} has {len(naming) - 1:,} values, but "
                f"with {count:,} products at most {_MAX_MATCH_CELLS // count:,} "
                "are taken. Match on a coarser column, such as a region for a postcode."
            )
    supplier, names = pd.factorize(catalog["supplier"], sort=True)
    supplier[supplier < 0] = len(names) + np.arange((supplier < 0).sum())
    return ProductData(
        model,
        texts(catalog["product_id"]),
        catalog["revenue"].to_numpy(np.float64),
        matching,
        *_caps(catalog, rules),
        pa.array(list(names), pa.string()),
        supplier.astype(np.int64),
        rules.max_per.get("supplier", count),
        catalog["stock"].to_numpy(np.float64, na_value=np.inf),
    )


def match_columns(rules: RuleSettings) -> list[str]:
    """Return the names that the inputs give to the columns of ``rules.match``."""
    return [f"match_{k}" for k in range(len(rules.match))]


def group_columns(rules: RuleSettings) -> list[str]:
    """Return the names that the inputs give to the columns of ``rules.max_per``."""
    return [f"group_{k}" for k in range(len(rules.max_per))]


def has_several_caps(rules: RuleSettings) -> bool:
    """Tell whether the settings cap more than one column."""
    return len(rules.max_per.keys() | ({"category"} if rules.max_per_category else set())) > 1


def texts(column: pd.Series) -> pa.Array:
    """Return a column of text, with nulls for its blanks."""
    return pa.array(column, pa.string(), from_pandas=True)


def _caps(catalog: pd.DataFrame, rules: RuleSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups and the caps. Caps on equal groups become one, which keeps it a flow."""
    asked = list(zip(group_columns(rules), rules.max_per.values(), strict=True))
    if rules.max_per_category:
        asked.append(("category", rules.max_per_category))
    caps: dict[bytes, int] = {}
    for column, cap in asked:
        codes = category_codes(catalog[column]).astype(np.int32)
        if np.bincount(codes[codes >= 0], minlength=1).max() > cap:
            caps[codes.tobytes()] = min(cap, caps.get(codes.tobytes(), cap))
    groups = np.frombuffer(b"".join(caps), np.int32).reshape(len(caps), len(catalog)).copy()
    return groups, np.array(list(caps.values()), np.int64)
