"""Check a run from its files alone, without Spark and in bounded memory."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import layout
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.run import Run

_ENTRIES_AT_ONCE = 250_000
_RESELLERS_RECOMPUTED = 8
_ENTRY_COLUMNS = ["reseller_id", "product_id", "rank", "cluster_id", "expertise", "utility"]
_RESELLER_COLUMNS = ["reseller_id", "cluster_id", "products", "utility"]


def verify_run(run: Run, checksums: bool = True) -> list[str]:
    """Return a sentence for each kind of fault in a run; none if it is sound.

    Parameters
    ----------
    checksums
        False skips them, for a caller that has just computed them from the files.
    """
    with plain_errors(run.source):
        if checksums and (faults := check_files(run)):
            return faults
        audit = _Audit(run)
        try:
            audit.check()
        except InputError as error:  # what follows can't be checked
            audit.faults.append(str(error))
        except (KeyError, IndexError, TypeError, ValueError, pa.ArrowException) as error:
            audit.faults.append(f"The run does not follow the stored format: {error!r}.")
        return audit.sentences()


def require_sound(run: Run, consequence: str, checksums: bool = True) -> None:
    """Raise an error that lists the run's faults, if it has any, and ends with `consequence`."""
    if faults := verify_run(run, checksums):
        lines = [f"The run {run.location} fails verification:", *(f"  {f}" for f in faults)]
        raise FairallocError("\n".join([*lines, consequence]))


def checksum(source: Storage, path: str) -> str:
    """Return a file's SHA-256, in hexadecimal."""
    digest = hashlib.sha256()
    with source.open(path) as file:
        while piece := file.read(1 << 22):
            digest.update(piece)
    return digest.hexdigest()


def check_files(run: Run) -> list[str]:
    """Return a sentence for each file that is not what the manifest says."""
    faults = []
    for name, entry in run.manifest["files"].items():
        try:
            if checksum(run.source, within(run.folder, name)) != entry["sha256"]:
                faults.append(f"{name} has changed since it was written.")
        except FileNotFoundError:
            faults.append(f"{name} is missing.")
    # Whoever reads a table as a folder would take these in.
    found = set(filter(layout.is_data_file, run.source.files(run.folder)))
    strays = sorted(found - run.manifest["files"].keys())
    return faults + [f"{name} is not in the manifest." for name in strays]


def _differ(found: Any, expected: Any) -> np.ndarray:
    """Compare within what sums of float32 can lose. NaN differs from everything."""
    return ~np.isclose(found, expected, rtol=1e-4, atol=1e-30)


def _numbers(table: pa.Table, column: str) -> np.ndarray:
    """Return a column as float64, with NaN for null."""
    return table[column].cast(pa.float64(), safe=False).to_numpy()


def _unequal(left: pa.ChunkedArray, right: pa.ChunkedArray) -> np.ndarray:
    return pc.not_equal(left, right).fill_null(True).to_numpy()


def _out_of_order(ids: pa.ChunkedArray) -> np.ndarray:
    return np.append(False, pc.greater_equal(ids[:-1], ids[1:]).fill_null(True).to_numpy())


class _Cursor:
    """Hands out a table's rows in order, in pieces of any size."""

    def __init__(self, run: Run, table: str, columns: list[str]) -> None:
        self._table = table
        self._batches = run.batches(table, columns)
        self._held = run.read(table, columns, resellers=[])

    def take(self, rows: int) -> pa.Table:
        if not self._fill(rows):
            raise DamagedError(f"{self._table} has fewer rows than resellers calls for.")
        taken, self._held = self._held.slice(0, rows), self._held.slice(rows)
        return taken

    def finish(self) -> None:
        if self._fill(1):
            raise DamagedError(f"{self._table} has more rows than resellers calls for.")

    def _fill(self, rows: int) -> bool:
        while len(self._held) < rows:
            if (batch := next(self._batches, None)) is None:
                return False
            parts = [self._held, pa.table(batch)]
            self._held = pa.concat_tables(parts, promote_options="permissive")
        return True


class _Audit:
    """Walks the tables that are sorted by reseller side by side, and keeps sums by product."""

    def __init__(self, run: Run) -> None:
        self.faults: list[str] = []
        self._run = run
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._cluster_sizes: Counter[float] = Counter()
        self._cluster_revenue: dict[float, float] = {}
        self._log_utility = 0.0
        self._sample: list[str] = []

    def sentences(self) -> list[str]:
        return [
            f"{fault}: {count:,}, such as {self._examples[fault]!r}."
            for fault, count in self._counts.items()
        ] + self.faults

    def check(self) -> None:
        columns = ["product_id", "revenue", "min_resellers", "max_resellers", "resellers"]
        self._products = self._run.read("products", [*columns, "utility"]).combine_chunks()
        self._exposure = np.zeros(len(self._products), np.int64)
        self._product_utility = np.zeros(len(self._products))
        entries = _Cursor(self._run, "allocations", _ENTRY_COLUMNS)
        model = _Cursor(self._run, "model/resellers", ["reseller_id"])
        for resellers in self._reseller_pieces():
            ids = resellers["reseller_id"]
            lengths = resellers["products"].to_numpy()
            self._check_resellers(resellers)
            self._check_lists(resellers, entries.take(int(lengths.sum())))
            unlike = _unequal(ids, model.take(len(ids))["reseller_id"])
            self._flag("Resellers out of step with model/resellers", unlike, ids)
        entries.finish()
        model.finish()
        self._check_products()
        self._check_totals()
        if not self._counts:
            self._check_model()

    def _flag(self, fault: str, wrong: np.ndarray, ids: pa.ChunkedArray) -> None:
        if wrong.any():
            self._counts[fault] += int(wrong.sum())
            self._examples.setdefault(fault, ids[int(wrong.argmax())].as_py())

    def _reseller_pieces(self) -> Iterator[pa.Table]:
        """Yield resellers in pieces whose lists fit in memory together."""
        last: list[pa.Array] = []
        for batch in self._run.batches("resellers", _RESELLER_COLUMNS):
            table = pa.table(batch)
            ids = pa.chunked_array([*last, batch["reseller_id"]])
            self._flag("Resellers repeated or out of order", _out_of_order(ids), ids)
            last = [batch["reseller_id"][-1:]]
            lengths = _numbers(table, "products")
            if not (lengths >= 0).all():
                raise DamagedError("resellers has a list length that is null or negative.")
            piece = np.cumsum(lengths) // _ENTRIES_AT_ONCE
            _, starts, sizes = np.unique(piece, return_index=True, return_counts=True)
            for start, size in zip(starts, sizes, strict=True):
                yield table.slice(start, size)

    def _check_resellers(self, resellers: pa.Table) -> None:
        ids, bounds = resellers["reseller_id"], self._run.manifest["bounds"]
        lengths, utility = _numbers(resellers, "products"), _numbers(resellers, "utility")
        least, most = bounds["min_products"], bounds["max_products"]
        self._flag(f"Lists shorter than min_products = {least}", lengths < least, ids)
        if most is not None:
            self._flag(f"Lists longer than max_products = {most}", lengths > most, ids)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._log_utility += np.log(utility).sum()
        clusters, members = np.unique(_numbers(resellers, "cluster_id"), return_inverse=True)
        sums = zip(clusters, np.bincount(members), np.bincount(members, utility), strict=True)
        for cluster, size, revenue in sums:
            self._cluster_sizes[cluster] += int(size)
            self._cluster_revenue[cluster] = self._cluster_revenue.get(cluster, 0) + revenue
        if len(self._sample) < _RESELLERS_RECOMPUTED:
            self._sample += [ids[0].as_py(), ids[-1].as_py()]

    def _check_lists(self, resellers: pa.Table, entries: pa.Table) -> None:
        ids, owners = resellers["reseller_id"], entries["reseller_id"]
        lengths = resellers["products"].to_numpy().astype(np.int64)
        owner = np.repeat(np.arange(len(ids)), lengths)
        if (astray := _unequal(owners, ids.take(owner))).any():
            raise DamagedError(
                "allocations disagrees with the order or the list lengths in resellers, "
                f"from {ids[int(owner[astray.argmax()])].as_py()!r} on."
            )
        known = pc.index_in(entries["product_id"], self._products["product_id"])
        if known.null_count:
            stranger = entries["product_id"].filter(known.is_null())[0].as_py()
            raise DamagedError(f"allocations lists {stranger!r}, which is not in products.")
        product, count = known.to_numpy(), len(self._products)
        expertise, utility = _numbers(entries, "expertise"), _numbers(entries, "utility")
        self._exposure += np.bincount(product, minlength=count)
        self._product_utility += np.bincount(product, utility, minlength=count)

        pairs = np.sort(owner * count + product)
        self._flag("Products repeated in a list", np.diff(pairs, prepend=-1) == 0, owners)
        # A list's rows may be stored in any order.
        first = (np.cumsum(lengths) - lengths)[owner]
        rank = _numbers(entries, "rank")
        by_rank = np.argsort(first + np.clip(rank, 1, lengths[owner]), kind="stable")
        place = np.arange(len(owner)) - first + 1
        self._flag("Ranks that don't count up from 1", rank[by_rank] != place, owners)
        ranked = utility[by_rank]
        above = np.roll(ranked, 1)
        rising = (place > 1) & (ranked > above * (1 + 1e-4))
        self._flag("Entries ranked below one of less utility", rising, owners)

        probable = (expertise >= 0) & (expertise <= 1)
        self._flag("Entries whose expertise is not a probability", ~probable, owners)
        expected = expertise * _numbers(self._products, "revenue")[product]
        wrong = _differ(utility, expected) | ~np.isfinite(utility) | (utility < 0)
        self._flag("Entries whose utility is not expertise times revenue", wrong, owners)
        moved = _numbers(entries, "cluster_id") != _numbers(resellers, "cluster_id")[owner]
        self._flag("Entries outside their reseller's cluster", moved, owners)
        wrong = _differ(_numbers(resellers, "utility"), np.bincount(owner, utility, len(ids)))
        self._flag("Resellers whose utility is not their list's", wrong, ids)

    def _check_products(self) -> None:
        products, exposure = self._products, self._exposure
        ids = products["product_id"]
        self._flag("Products repeated or out of order", _out_of_order(ids), ids)
        floors, ceilings = _numbers(products, "min_resellers"), _numbers(products, "max_resellers")
        self._flag("Products in fewer lists than their min_resellers", exposure < floors, ids)
        self._flag("Products in more lists than their max_resellers", exposure > ceilings, ids)
        wrong = _numbers(products, "resellers") != exposure
        self._flag("Products whose count of resellers is not the lists'", wrong, ids)
        wrong = _differ(_numbers(products, "utility"), self._product_utility)
        self._flag("Products whose utility is not the lists'", wrong, ids)
        modelled = self._run.read("model/products", ["product_id"])["product_id"]
        if modelled.to_pylist() != ids.to_pylist():
            raise DamagedError("model/products does not have the rows of products, in order.")

    def _check_totals(self) -> None:
        resellers = self._cluster_sizes.total()
        if not resellers:
            raise DamagedError("The run has no resellers.")
        found = {
            "resellers": resellers,
            "products": len(self._products),
            "pairs": int(self._exposure.sum()),
            "revenue": sum(self._cluster_revenue.values()),
            "nash_welfare": float(np.exp(self._log_utility / resellers)),
        }
        totals = self._run.manifest["totals"]
        self._compare("The manifest", totals, found)
        bound = totals.get("upper_bound")
        if bound is not None and found["nash_welfare"] > bound * (1 + 1e-4):
            self.faults.append(f"The Nash welfare is above its upper bound, {bound:g}.")

        rows = self._run.read("metrics").to_pylist()
        by_cluster = {row["cluster_id"]: row for row in rows}
        occupied = {row["cluster_id"] for row in rows if row["resellers"]}
        if len(by_cluster) < len(rows) or occupied != {None, *self._cluster_sizes}:
            raise DamagedError("metrics does not have one row for each cluster and the platform.")
        platform = {name: found[name] for name in ("resellers", "revenue", "nash_welfare")}
        self._compare("The platform's metrics row", by_cluster[None], platform | {"violations": 0})
        settings = self._run.manifest.get("settings", {}).get("allocation", {})
        for cluster, size in self._cluster_sizes.items():
            sums = {"resellers": size, "revenue": self._cluster_revenue[cluster]}
            if settings.get("scope") == "cluster":  # then the quotas are promises too
                sums["violations"] = 0
            self._compare(f"Cluster {cluster:.0f}'s metrics row", by_cluster[cluster], sums)

    def _compare(self, where: str, stated: dict[str, Any], found: dict[str, Any]) -> None:
        for name, value in found.items():
            claim = stated.get(name)
            if claim is None or (
                claim != value if isinstance(value, int) else _differ(claim, value)
            ):
                self.faults.append(f"{where} has {name} = {claim}, where {value:.10g} is due.")

    def _check_model(self) -> None:
        """Recompute a few lists' expertise, which catches a model that isn't theirs."""
        expertise = self._run.expertise(sorted(set(self._sample)))
        entries = self._run.read("allocations", resellers=self._sample)
        rows = expertise.index.get_indexer(entries["reseller_id"].to_pylist())
        columns = expertise.columns.get_indexer(entries["product_id"].to_pylist())
        found = expertise.to_numpy()[rows, columns]
        wrong = ~np.isclose(found, _numbers(entries, "expertise"), rtol=1e-3, atol=1e-5)
        self._flag("Sampled entries that the model doesn't give", wrong, entries["reseller_id"])
