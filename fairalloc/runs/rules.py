"""The rules of a single list, read from a run's files. This shares no code with the optimiser."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.layout import DamagedError
from fairalloc.runs.tables import StoredTables, list_owners
from fairalloc.settings.rules import PAIR_INPUTS, PAIR_RULES, Does, PairRule, pair_rules

#: An empty slot in a matrix of lists.
FREE = -1
_LENGTHS = ("min_products", "max_products")
# Each reseller's arm, if an experiment was running.
_Arms = Sequence[str | None] | np.ndarray | None


class Cap(NamedTuple):
    """A list holds at most `limit` products of one group. `codes` has each product's, or -1."""

    name: str
    limit: int
    codes: np.ndarray

    def has_room(self, listed: list[int], product: int) -> bool:
        """Tell whether a list stays within this cap if it gains a product."""
        group = self.codes[product]
        return group < 0 or self.codes[listed].tolist().count(group) < self.limit


class ResellerRules(NamedTuple):
    """One reseller's side of the rules. Products are row numbers of the ``products`` table.

    Attributes
    ----------
    closed
        A mask of products for each rule that closes some: a `PairRule`, or a match column's name.
    open
        The products that no rule closes, and that are not sold out.
    """

    closed: dict[PairRule | str, np.ndarray]
    open: np.ndarray
    pinned: np.ndarray
    kept: np.ndarray
    min_products: int
    max_products: int


class StoredRules:
    """The products' side of the rules. The methods take rows of ``model/resellers``.

    Attributes
    ----------
    match
        The names of the columns of ``rules.match``.
    columns
        What those rows need.
    closing
        The rules on pairs that close some in this run.
    caps
        ``rules.max_per_category``, and then each of ``rules.max_per``.
    sold_out
        A mask of the products that are closed to everyone, as they have no stock.
    keep_best
        Its value for each arm that has lists. Without an experiment, the only arm is None.
    """

    def __init__(self, run: StoredTables) -> None:
        facts, settings = run.facts, run.facts.settings
        self.match = settings.rules.match
        self.keep_best: dict[str | None, int] = {}
        self._lengths: dict[str | None, tuple[int, int]] = {}
        self.products: int = len(run.read("products", ["product_id"]))
        self._holdouts, stored = facts.holdouts, run.column_names("model/resellers")
        for arm in None, *facts.arms_with_lists:
            own = facts.settings_of(arm)
            bounds = facts.part(arm).bounds or own.allocation
            self._lengths[arm] = bounds.min_products, bounds.max_products
            if arm in facts.arms_with_lists:
                self.keep_best[arm] = own.rules.keep_best

        self.columns = ["match"] * bool(self.match)
        # An input's column is asked for even if it is missing, since the run is then damaged.
        self.columns += [name for name in PAIR_INPUTS if getattr(settings, name) is not None]
        made = [name for name in (*pair_rules(), *_LENGTHS) if name not in PAIR_INPUTS]
        self.columns += [name for name in made if name in stored]
        closing = set(pair_rules(Does.CLOSES, Does.RESTRICTS)) & set(self.columns)
        self.closing = [rule for rule in PAIR_RULES if rule.name in closing]
        self.columns += [name for name in stored if name == "dropped_pins"]
        self.sold_out = np.zeros(self.products, bool)
        if "max_units" in run.column_names("model/products"):
            self.sold_out = run.read("model/products", ["max_units"])[0].to_numpy() == 0
        self.caps = _read_caps(run)
        cells = run.read("products", ["match"])["match"] if self.match else None
        self._offers = [_offers(_element(cells, at)) for at in range(len(self.match))]

    def keys(self, rows: pa.Table) -> np.ndarray:
        """Number each reseller's value in each match column, as columns × resellers."""
        keys = np.zeros((len(self.match), len(rows)), np.int64)
        for at, (values, _) in enumerate(self._offers):
            found = pc.index_in(_element(rows["match"], at), values)
            keys[at] = found.fill_null(len(values)).to_numpy()
        return keys

    def offered(self, column: int, keys: np.ndarray, products: np.ndarray | slice) -> np.ndarray:
        """Tell for each pair of a key and a product whether one match column allows it."""
        return self._offers[column][1][keys, products]

    def pairs(self, rows: pa.Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of the rule `name`: rows and products."""
        if name not in self.columns:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        products = pc.list_flatten(rows[name]).cast(pa.int64()).fill_null(-1).to_numpy()
        if ((products < 0) | (products >= self.products)).any():
            raise DamagedError(f"model/resellers has a {name} product that is not in products.")
        return list_owners(rows[name]), products

    def closes(
        self, rule: PairRule, rows: pa.Table, owners: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        """Tell for each pair of a row and a product whether one of `closing` closes it."""
        own_rows, own_products = self.pairs(rows, rule.name)
        named = np.isin(owners * self.products + products, own_rows * self.products + own_products)
        if rule.does is Does.CLOSES:
            return named
        return rows[rule.name].is_valid().to_numpy()[owners] & ~named

    def lengths(self, rows: pa.Table, arms: _Arms = None) -> np.ndarray:
        """Return ``min_products`` and ``max_products``, as 2 × resellers. A holdout's are 0."""
        names = np.array([None] * len(rows) if arms is None else arms, object)
        lengths = np.zeros((2, len(rows)), np.int64)
        for arm, usual in self._lengths.items():
            lengths[:, names == arm] = np.array(usual)[:, None]
        own = np.full(lengths.shape, -1)
        for at, name in enumerate(_LENGTHS):
            if name in self.columns:
                own[at] = rows[name].cast(pa.int64()).fill_null(-1).to_numpy()
        # Where a reseller sets one end only, the other gives way to it.
        shortest = np.where(own[1] < 0, lengths[0], np.minimum(lengths[0], own[1]))
        lengths = np.where(own < 0, [shortest, np.maximum(lengths[1], own[0])], own)
        for arm in self._holdouts:
            lengths[:, names == arm] = 0
        return lengths

    def for_resellers(self, rows: pa.Table, arms: _Arms = None) -> Iterator[ResellerRules]:
        """Yield the rules of each row."""
        keys, lengths, by_row = self.keys(rows), self.lengths(rows, arms), {}
        named = {rule: rows[rule.name].is_valid().to_numpy() for rule in self.closing}
        for name in pair_rules():
            owner, products = self.pairs(rows, name)
            by_row[name] = products, np.searchsorted(owner, np.arange(len(rows) + 1))
        for row in range(len(rows)):
            own = {name: found[at[row] : at[row + 1]] for name, (found, at) in by_row.items()}
            closed: dict[PairRule | str, np.ndarray] = {
                name: ~self.offered(column, keys[column, row], slice(None))
                for column, name in enumerate(self.match)
            }
            for rule in self.closing:
                if rule.does is Does.RESTRICTS and named[rule][row]:
                    closed[rule] = ~self.mask(own[rule.name])
                elif len(own[rule.name]):
                    closed[rule] = self.mask(own[rule.name])
            is_open = ~self.sold_out
            for mask in closed.values():
                is_open &= ~mask
            pinned = np.unique(np.concatenate([own[name] for name in pair_rules(Does.PINS)]))
            yield ResellerRules(closed, is_open, pinned, own["kept"], *lengths[:, row].tolist())

    def mask(self, products: np.ndarray | list[int]) -> np.ndarray:
        """Return a mask over all products that is true for these."""
        mask = np.zeros(self.products, bool)
        mask[products] = True
        return mask

    def fitting(self, listed: np.ndarray | list[int]) -> np.ndarray:
        """Tell which products a list could gain without a repeat, and within every cap.

        Given a matrix of lists, with `FREE` in empty slots, it returns a row for each.
        """
        lists = np.atleast_2d(np.asarray(listed, np.int64))
        fits, held = np.ones((len(lists), self.products), bool), lists != FREE
        fits[np.nonzero(held)[0], lists[held]] = False
        for _, limit, codes in self.caps:
            groups = np.sort(np.where(held, codes[lists], -1), axis=1)
            ends = groups[:, limit - 1 :]
            full = (ends >= 0) & (ends == groups[:, : ends.shape[1]])
            for row, group in zip(np.nonzero(full)[0].tolist(), ends[full].tolist(), strict=True):
                fits[row] &= codes != group
        return fits if np.ndim(listed) == 2 else fits[0]

    def fill(
        self, scores: np.ndarray, candidates: np.ndarray, start: Sequence[int], length: int
    ) -> list[int]:
        """Extend `start` to `length` with the `candidates` of the highest scores that fit."""
        chosen = list(start)
        while len(chosen) < length and (fits := candidates & self.fitting(chosen)).any():
            left = np.flatnonzero(fits)
            # Sorting a few is quicker than sorting all, and the caps seldom pass over more.
            if len(left) > (few := 4 * length):
                left = np.sort(left[np.argpartition(-scores[left], few)[:few]])
            for product in left[np.argsort(-scores[left], kind="stable")].tolist():
                if len(chosen) == length:
                    break
                if all(cap.has_room(chosen, product) for cap in self.caps):
                    chosen.append(product)
        return chosen

    def top_list(self, utility: np.ndarray, rules: ResellerRules) -> np.ndarray:
        """Return a reseller's pins, and then its best products within the rules, best first."""
        chosen = self.fill(utility, rules.open, rules.pinned.tolist(), rules.max_products)
        return np.array(chosen, np.int64)


def _read_caps(run: StoredTables) -> list[Cap]:
    caps, rules = [], run.facts.settings.rules
    if limit := rules.max_per_category:
        categories = run.read("products", ["category"])["category"].combine_chunks()
        caps.append(Cap("category", limit, _codes(categories)))
    if limits := rules.max_per:
        groups = run.read("products", ["groups"])["groups"]
        for at, (name, limit) in enumerate(limits.items()):
            caps.append(Cap(name, limit, _codes(_element(groups, at))))
    return caps


def _codes(values: pa.Array) -> np.ndarray:
    names = values.cast(pa.string())
    codes = pc.if_else(pc.equal(names, ""), None, names).dictionary_encode()
    return codes.indices.fill_null(-1).to_numpy().astype(np.int32)


def _element(lists: pa.ChunkedArray, at: int) -> pa.Array:
    return pc.list_element(lists, at).cast(pa.string()).combine_chunks()


def _offers(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the values that products name, and for each, then for any other, who is offered."""
    named = pc.split_pattern(cells, "|")
    values = pc.list_flatten(named).dictionary_encode()
    offered = np.zeros((len(values.dictionary) + 1, len(cells)), bool)
    offered[values.indices.to_numpy(), pc.list_parent_indices(named).to_numpy()] = True
    offered[:, cells.is_null().to_numpy(zero_copy_only=False)] = True
    return values.dictionary, offered
