"""Score pairs from a run's stored model, in plain NumPy.

The optimiser has a compiled scorer of its own. This one lets the verifier check it, and lets a
reader start without Numba.
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.runs.layout import DamagedError
from fairalloc.runs.tables import StoredTables, flatten, list_owners


class StoredModel:
    """The products' side. Methods take rows of ``model/resellers``, and give rows × products.

    Attributes
    ----------
    columns
        What those rows need.
    counts_units
        Whether a sale can move anything but one unit.
    product_ids, revenue
        For each product, in the order of the ``products`` table.
    """

    def __init__(self, run: StoredTables) -> None:
        description, table = run.facts.model, run.read("model/products")
        self._link = description.link
        if self._link not in ("sigmoid", "clip"):
            raise DamagedError(f"The manifest's model.link is {self._link!r}, not sigmoid or clip.")
        self.product_ids = pd.Index(table["product_id"].to_pylist(), name="product_id")
        self.revenue = run.read("products", ["revenue"])["revenue"].to_numpy()
        factors = flatten(table["factors"], np.float32).reshape(len(table), -1)
        self._factors = np.ascontiguousarray(factors.T)
        self._units = table["units"].to_numpy() if description.units == "learned" else None
        self._most = table["max_units"].to_numpy() if "max_units" in table.column_names else None
        self.counts_units = self._units is not None or self._most is not None
        self.columns = ["factors", "history", "adjustments"]
        if self._units is not None:
            self.columns += ["units", "bought", "unit_factors"]
        self.has_lift = run.facts.lift is not None
        self.columns += ["lifted", "lifts"] * self.has_lift

    def expertise(self, rows: pa.Table) -> np.ndarray:
        """Return the probabilities of a sale."""
        factors = flatten(rows["factors"], np.float32).reshape(len(rows), len(self._factors))
        scores = factors @ self._factors
        np.add.at(scores, _pairs(rows["history"]), flatten(rows["adjustments"], np.float32))
        if self._link == "clip":
            return scores.clip(0, 1, out=scores)
        with np.errstate(over="ignore"):  # the limit, 0, is the right answer
            np.exp(np.negative(scores, out=scores), out=scores)
        scores += 1
        return np.reciprocal(scores, out=scores)

    def units(self, rows: pa.Table) -> np.ndarray:
        """Return the units that a sale moves: 1 unless they were learned, and at most the stock."""
        if self._units is None:
            units = np.ones((len(rows), len(self.revenue)), np.float32)
        else:
            units = np.outer(rows["units"].to_numpy(), self._units)
            units[_pairs(rows["bought"])] *= flatten(rows["unit_factors"], np.float32)
        return units if self._most is None else np.minimum(units, self._most, out=units)

    def utility(self, rows: pa.Table, dtype: type = np.float64) -> np.ndarray:
        """Return expertise × units × revenue."""
        sales = self.expertise(rows)
        if self.counts_units:
            sales *= self.units(rows)
        utility: np.ndarray = sales.astype(dtype, copy=False)
        utility *= self.revenue.astype(dtype, copy=False)
        return utility

    def lift(self, rows: pa.Table) -> np.ndarray:
        """Return the factors by which the lists were chosen, beside the utilities."""
        lift = np.ones((len(rows), len(self.revenue)), np.float32)
        if self.has_lift:
            lift[_pairs(rows["lifted"])] = flatten(rows["lifts"], np.float32)
        return lift


def _pairs(products: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    return list_owners(products), flatten(products, np.intp)
