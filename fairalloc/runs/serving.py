"""Lists between two runs: replace products in stored lists, and make a list for a newcomer."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.values.labels import parse_ids, parse_tags
from fairalloc.runs.list_builder import ListBuilder
from fairalloc.runs.prices import StoredPrices, read_prices
from fairalloc.runs.rules import FREE, StoredRules
from fairalloc.runs.scores import StoredModel
from fairalloc.runs.tables import StoredTables, flatten

# The pairs scored at once. Smaller blocks were slower, and larger ones no quicker.
_BLOCK_CELLS = 1_000_000
_TYPICAL_SAMPLE = 10_000


class ListServer:
    """Answers from a run's stored lists, model, rules and prices. Its tables are read once."""

    def __init__(self, run: StoredTables, model: StoredModel) -> None:
        self._run, self._model, self._rules = run, model, StoredRules(run)
        self._experiment = run.facts.assignment
        self._ids: list[str] = model.product_ids.tolist()
        self._id_array = pa.array(self._ids, pa.string())
        self._numbers = {name: number for number, name in enumerate(self._ids)}
        self._prices: dict[str | None, StoredPrices] = {}

    def product_id(self, typed: str) -> str | None:
        """Return a product's id as the run has it, or None if it has no such product."""
        name = typed if typed in self._numbers else as_read(typed)
        return name if name in self._numbers else None

    def list_for(
        self, reseller_id: str, without: Sequence[str], match: Mapping[str, str | None]
    ) -> list[str]:
        """Do the work of `Run.list_for`."""
        values, gone = self._match_values(match), self._mask(without)
        entries = self._run.read("allocations", ["product_id", "rank"], [reseller_id])
        listed = entries.sort_by("rank")["product_id"].to_pylist()
        numbers = [self._numbers[product] for product in listed]
        if listed and not values and not gone[numbers].any():
            return listed
        if len(rows := self._profiles([reseller_id])):
            if not listed and all(rows["match"][0][at].as_py() == values[at] for at in values):
                return []
        elif (name := as_read(reseller_id)) not in (None, reseller_id):
            return self.list_for(name, without, match)
        else:
            rows = self._newcomer
        if values:
            cells = [values.get(at, old) for at, old in enumerate(rows["match"][0].as_py())]
            column = pa.array([cells], pa.list_(pa.string()))
            rows = rows.drop_columns("match").append_column("match", column)
        [chosen] = self._complete([reseller_id], rows, np.array([numbers], np.int64), gone)
        return [self._ids[product] for product in chosen if product != FREE]

    def replace(self, entries: pa.Table, without: Sequence[str]) -> pa.Table:
        """Return whole lists of ``allocations`` with the products `without` replaced.

        A new entry has only its ``reseller_id``, ``product_id`` and ``rank``; the rest is null.
        """
        gone, names = self._mask(without), entries["reseller_id"].combine_chunks()
        products = pc.index_in(entries["product_id"], self._id_array).to_numpy()
        if not gone[products].any():
            return entries
        encoded = names.dictionary_encode()
        owners, everyone = encoded.indices.to_numpy().astype(np.int64), encoded.dictionary
        old_pairs = pa.array(owners * len(gone) + products)
        ranks, touched = entries["rank"].to_numpy(), np.unique(owners[gone[products]])
        lists = np.full((len(everyone), ranks.max()), FREE)
        lists[owners, ranks - 1] = products
        ids = everyone.take(touched).to_pylist()
        changed = self._complete(ids, self._profiles(ids), lists[touched], gone)
        lists = _widened(lists, changed.shape[1])
        lists[touched] = changed

        owners, slots = np.nonzero(lists != FREE)
        new = {
            "reseller_id": everyone.take(owners),
            "product_id": self._id_array.take(lists[owners, slots]),
            "rank": pa.array(slots + 1, entries["rank"].type),
        }
        if others := [name for name in entries.column_names if name not in new]:
            rows = pc.index_in(owners * len(gone) + lists[owners, slots], old_pairs)
            new |= {name: entries[name].take(rows) for name in others}
        return pa.table(new).select(entries.column_names)

    def _complete(
        self, ids: list[str], rows: pa.Table, lists: np.ndarray, gone: np.ndarray
    ) -> np.ndarray:
        """Return `lists` with their closed and `gone` entries replaced, or filled if empty."""
        experiment, idle = self._experiment, self._idle(ids)
        arms = np.array([experiment and experiment.arm_of(name) for name in ids], object)
        active = np.array([name not in idle for name in ids])
        step, blocks = max(1, _BLOCK_CELLS // len(gone)), []
        for arm in self._rules.keep_best.keys() & set(arms):  # the arms that have lists
            if arm not in self._prices:
                self._prices[arm] = read_prices(self._run, arm)
            members = np.flatnonzero(arms == arm)
            profiles = rows.take(members).combine_chunks()
            rules = self._rules.for_resellers(profiles, arms[members])
            for start in range(0, len(members), step):
                some, own = members[start : start + step], list(islice(rules, step))
                model, block = self._model, profiles.slice(start, step)
                scores = (
                    model.utility(block, np.float32),
                    model.lift(block) if model.has_lift else None,
                )
                builder = ListBuilder(self._rules, self._prices[arm], own, *scores, active[some])
                keep = self._rules.keep_best[arm], self._run.has_table("campaigns")
                blocks.append((some, builder.build(lists[some], gone, *keep)))
        lists = _widened(lists, max((built.shape[1] for _, built in blocks), default=0))
        for some, built in blocks:
            lists[some] = _widened(built, lists.shape[1])
        return lists

    def _idle(self, ids: list[str]) -> set[str]:
        if not self._run.facts.rules.idle_resellers:
            return set()
        rows = self._run.read("resellers", ["reseller_id", "active"], ids)
        return set(rows["reseller_id"].filter(pc.invert(rows["active"])).to_pylist())

    def _profiles(self, ids: list[str]) -> pa.Table:
        """Read the rows of `ids` in the table's order, which is theirs if they are sorted."""
        return self._run.read("model/resellers", self._model.columns + self._rules.columns, ids)

    @cached_property
    def _newcomer(self) -> pa.Table:
        """The row that a reseller without events would have in ``model/resellers``."""
        if (factors := self._run.facts.model.newcomer) is None:
            # Earlier releases stored no such profile. The mean reseller's stands in for it.
            sample = next(self._run.batches("model/resellers", ["factors"], _TYPICAL_SAMPLE))
            stored = flatten(sample["factors"], np.float32)
            factors = stored.reshape(len(sample), len(stored) // len(sample)).mean(axis=0).tolist()
        row = {
            "factors": factors,
            "units": 1.0,
            "match": [None] * len(self._rules.match),
        }
        return pa.Table.from_pylist(
            [row | {name: [] for name in ("history", "adjustments", "bought", "unit_factors")}],
            pa.schema(field.with_nullable(True) for field in self._profiles([]).schema),
        )

    def _mask(self, products: Sequence[str]) -> np.ndarray:
        unknown = [name for name in products if name not in self._numbers]
        names = [*products, *(parse_ids(pa.array(unknown)).values.to_pylist() if unknown else ())]
        return self._rules.mask([self._numbers[name] for name in names if name in self._numbers])

    def _match_values(self, match: Mapping[str, str | None]) -> dict[int, str | None]:
        """Return the values as the roster's would be read, by their places in ``rules.match``."""
        places = {name.casefold(): at for at, name in enumerate(self._rules.match)}
        values = {}
        for name, value in match.items():
            if name.casefold() not in places:
                raise InputError(
                    f"match names {name!r}, but the run {self._run.location} has rules.match = "
                    f"{self._rules.match}. Give only those columns."
                )
            text = parse_tags(pa.array([None if value is None else str(value)], pa.string()))
            values[places[name.casefold()]] = cell = text.values[0].as_py()
            if isinstance(value, list | tuple | set) or "|" in (cell or ""):
                raise InputError(f"match gives {name!r} as {value!r}: a reseller has one value.")
        return values


def _widened(lists: np.ndarray, width: int) -> np.ndarray:
    return np.pad(lists, [(0, 0), (0, max(0, width - lists.shape[1]))], constant_values=FREE)


def as_read(typed: str) -> str | None:
    """Return an id as the job reads it from a file, where ``17850.0`` is ``17850``."""
    return parse_ids(pa.array([typed], pa.string())).values[0].as_py()
