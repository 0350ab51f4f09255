"""Named sums that merge across shards, clusters and arms, and travel as rows of a DataFrame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

#: A row holds its own names, so a new sum needs no new column.
FIELDS = {
    **dict.fromkeys(["total_names", "product_names"], pa.list_(pa.string())),
    **dict.fromkeys(["totals", "by_product"], pa.list_(pa.float64())),
    "products": pa.list_(pa.int64()),
}


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over some resellers: single `totals`, and arrays with a sum for each of `products`."""

    totals: dict[str, float]
    by_product: dict[str, np.ndarray]
    products: np.ndarray

    def as_row(self) -> dict[str, Any]:
        """Return the values of `FIELDS`."""
        return {
            "total_names": list(self.totals),
            "product_names": list(self.by_product),
            "totals": list(map(float, self.totals.values())),
            "by_product": np.concatenate([np.zeros(0), *self.by_product.values()]),
            "products": self.products.astype(np.int64),
        }


def read_sums(rows: pa.Table) -> Iterator[Sums]:
    """Undo `Sums.as_row` for each row."""
    for at in range(len(rows)):
        row = {name: rows[name][at].values for name in FIELDS}
        names, products = row["product_names"].to_pylist(), row["products"].to_numpy()
        arrays = row["by_product"].to_numpy().reshape(len(names), len(products))
        totals = zip(row["total_names"].to_pylist(), row["totals"].to_pylist(), strict=True)
        yield Sums(dict(totals), dict(zip(names, arrays, strict=True)), products)


def merge(parts: Sequence[Sums], products: int) -> Sums:
    """Add up `parts` in their order. The result's arrays have all the `products`."""
    totals: dict[str, float] = {}
    by_product: dict[str, np.ndarray] = {}
    for part in parts:
        for name, total in part.totals.items():
            totals[name] = totals.get(name, 0.0) + total
        for name, values in part.by_product.items():
            if name not in by_product:
                by_product[name] = np.zeros(products)
            by_product[name][part.products] += values
    return Sums(totals, by_product, np.arange(products))
