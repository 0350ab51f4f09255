"""The rules that a run kept, read from its files. This shares no code with the optimiser."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.layout import DamagedError
from fairalloc.runs.run import Run


class StoredRules:
    """The products' side of the rules. The methods take rows of ``model/resellers``.

    Attributes
    ----------
    match
        The names of the columns of ``rules.match``.
    columns
        Which of ``match``, ``blocked`` and ``pinned`` those rows need.
    cap, categories
        The most products of one category on a list, or None, and each product's category as a
        number. Category -1 is not capped.
    """

    def __init__(self, run: Run) -> None:
        settings = run.manifest.get("settings", {})
        rules = settings.get("rules") or {}
        self.match: list[str] = rules.get("match") or []
        self.cap: int | None = rules.get("max_per_category")
        pairs = [name for name in ("blocked", "pinned") if settings.get(name) is not None]
        self.columns = ["match"] * bool(self.match) + pairs
        wanted = ["product_id"] + ["match"] * bool(self.match) + ["category"] * bool(self.cap)
        products = run.read("products", wanted)
        self.products = len(products)
        self.categories = np.full(self.products, -1)
        if self.cap:
            names = products["category"].cast(pa.string()).combine_chunks()
            codes = pc.if_else(pc.equal(names, ""), None, names).dictionary_encode()
            self.categories = codes.indices.fill_null(-1).to_numpy().astype(np.int64)
        self._offers = [_offers(_cells(products, at)) for at in range(len(self.match))]

    def keys(self, rows: pa.Table) -> np.ndarray:
        """Number each reseller's value in each match column, as columns × resellers."""
        keys = np.zeros((len(self.match), len(rows)), np.int64)
        for at, (values, _) in enumerate(self._offers):
            keys[at] = pc.index_in(_cells(rows, at), values).fill_null(len(values)).to_numpy()
        return keys

    def offered(self, column: int, keys: np.ndarray, products: np.ndarray | slice) -> np.ndarray:
        """Tell for each pair of a key and a product whether one match column allows it."""
        return self._offers[column][1][keys, products]

    def eligible(self, keys: np.ndarray) -> np.ndarray:
        """Tell which products all the match columns allow for one reseller's `keys`."""
        allowed = np.ones(self.products, bool)
        for column, key in enumerate(keys):
            allowed &= self.offered(column, key, slice(None))
        return allowed

    def pairs(self, rows: pa.Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``blocked`` or ``pinned`` pairs, as places in `rows` and in ``products``."""
        if name not in self.columns:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        sizes = pc.list_value_length(rows[name]).fill_null(0).to_numpy()
        products = pc.list_flatten(rows[name]).cast(pa.int64()).fill_null(-1).to_numpy()
        if ((products < 0) | (products >= self.products)).any():
            raise DamagedError(f"model/resellers has a {name} product that is not in products.")
        return np.repeat(np.arange(len(rows)), sizes), products

    def longest(self, rows: pa.Table) -> np.ndarray:
        """Return the most products that the rules let each reseller's list hold."""
        owner, blocked = self.pairs(rows, "blocked")
        kinds = self.categories + 1
        count = int(kinds.max(initial=0)) + 1
        caps = np.append(self.products, np.full(count - 1, self.cap or 0))
        groups, group = np.unique(self.keys(rows).T, axis=0, return_inverse=True)
        group, longest = group.ravel(), np.zeros(len(rows), np.int64)
        for number, keys in enumerate(groups):
            eligible = self.eligible(keys)
            sizes = np.bincount(kinds[eligible], minlength=count)
            fitting = np.minimum(sizes, caps)
            longest[group == number] = fitting.sum()
            lost = (group[owner] == number) & eligible[blocked]
            cells, gone = np.unique(owner[lost] * count + kinds[blocked[lost]], return_counts=True)
            reseller, kind = np.divmod(cells, count)
            left = np.minimum(sizes[kind] - gone, caps[kind])
            np.subtract.at(longest, reseller, fitting[kind] - left)
        return longest


def _cells(table: pa.Table, column: int) -> pa.Array:
    return pc.list_element(table["match"], column).cast(pa.string()).combine_chunks()


def _offers(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the values that products name, and for each, then for any other, who is offered."""
    named = pc.split_pattern(cells, "|")
    values = pc.list_flatten(named).dictionary_encode()
    offered = np.zeros((len(values.dictionary) + 1, len(cells)), bool)
    offered[values.indices.to_numpy(), pc.list_parent_indices(named).to_numpy()] = True
    offered[:, cells.is_null().to_numpy(zero_copy_only=False)] = True
    return values.dictionary, offered
