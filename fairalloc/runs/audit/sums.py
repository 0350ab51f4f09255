"""Check that the figures agree: entries with lists, lists with products, and all with totals."""

from collections import Counter

import numpy as np
import pyarrow as pa

from fairalloc.runs.audit.findings import Findings, differ, numbers, out_of_order
from fairalloc.runs.audit.pieces import Piece
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.run import Run

_RESELLERS_RECOMPUTED = 8


class Sums:
    """Checks each piece, and keeps sums by product and by cluster for the end.

    Attributes
    ----------
    columns
        What it needs of each table.
    """

    def __init__(self, run: Run, products: pa.Table, findings: Findings) -> None:
        self._run, self._products, self._findings = run, products, findings
        self._flag, self._compare = findings.flag, findings.compare
        self._exposure = np.zeros(len(products), np.int64)
        self._product_utility = np.zeros(len(products))
        self._cluster_sizes: Counter[float] = Counter()
        self._cluster_revenue: dict[float, float] = {}
        self._log_utility = 0.0
        self._sample: list[str] = []
        self._has_units = "units" in run.manifest["model"]  # older runs lack the column
        listed = ["reseller_id", "product_id", "rank", "cluster_id", "expertise", "utility"]
        self.columns = {
            "allocations": listed + ["units"] * self._has_units,
            "resellers": ["reseller_id", "cluster_id", "products", "utility"],
            "model/resellers": ["reseller_id"],
        }

    def check(self, piece: Piece) -> None:
        """Check some resellers' lists."""
        self._add_resellers(piece.resellers)
        self._check_order(piece)
        self._check_worth(piece)

    def finish(self) -> None:
        """Check the products, the totals and the model."""
        self._check_products()
        self._check_totals()
        if not self._findings.sentences():
            self._check_model()

    def _add_resellers(self, resellers: pa.Table) -> None:
        ids, utility = resellers["reseller_id"], numbers(resellers, "utility")
        with np.errstate(divide="ignore", invalid="ignore"):
            self._log_utility += np.log(utility).sum()
        clusters, members = np.unique(numbers(resellers, "cluster_id"), return_inverse=True)
        sums = zip(clusters, np.bincount(members), np.bincount(members, utility), strict=True)
        for cluster, size, revenue in sums:
            self._cluster_sizes[cluster] += int(size)
            self._cluster_revenue[cluster] = self._cluster_revenue.get(cluster, 0) + revenue
        if len(self._sample) < _RESELLERS_RECOMPUTED:
            self._sample += [ids[0].as_py(), ids[-1].as_py()]

    def _check_order(self, piece: Piece) -> None:
        entries, owner, owners = piece.entries, piece.owner, piece.entries["reseller_id"]
        self._flag("Products repeated in a list", np.diff(piece.pairs, prepend=-1) == 0, owners)
        lengths = piece.resellers["products"].to_numpy().astype(np.int64)
        first = (np.cumsum(lengths) - lengths)[owner]
        place = np.arange(len(owner)) - first + 1
        rank, ranked = numbers(entries, "rank"), numbers(entries, "utility")
        if (rank != place).any():  # a list's rows may be stored in any order
            by_rank = np.argsort(first + np.clip(rank, 1, lengths[owner]), kind="stable")
            self._flag("Ranks that don't count up from 1", rank[by_rank] != place, owners)
            ranked = ranked[by_rank]
        rising = (place > 1) & (ranked > np.roll(ranked, 1) * (1 + 1e-4))
        self._flag("Entries ranked below one of less utility", rising, owners)

    def _check_worth(self, piece: Piece) -> None:
        resellers, entries, owner, product = (
            piece.resellers,
            piece.entries,
            piece.owner,
            piece.product,
        )
        ids, owners, count = resellers["reseller_id"], entries["reseller_id"], len(self._products)
        expertise, utility = numbers(entries, "expertise"), numbers(entries, "utility")
        self._exposure += np.bincount(product, minlength=count)
        self._product_utility += np.bincount(product, utility, minlength=count)
        probable = (expertise >= 0) & (expertise <= 1)
        self._flag("Entries whose expertise is not a probability", ~probable, owners)
        expected = expertise * numbers(self._products, "revenue")[product]
        if self._has_units:
            expected *= numbers(entries, "units")
        wrong = differ(utility, expected) | ~np.isfinite(utility) | (utility < 0)
        self._flag(
            "Entries whose utility is not expertise times revenue times units", wrong, owners
        )
        moved = numbers(entries, "cluster_id") != numbers(resellers, "cluster_id")[owner]
        self._flag("Entries outside their reseller's cluster", moved, owners)
        wrong = differ(numbers(resellers, "utility"), np.bincount(owner, utility, len(ids)))
        self._flag("Resellers whose utility is not their list's", wrong, ids)

    def _check_products(self) -> None:
        products, exposure = self._products, self._exposure
        ids = products["product_id"]
        self._flag("Products repeated or out of order", out_of_order(ids), ids)
        wrong = numbers(products, "resellers") != exposure
        self._flag("Products whose count of resellers is not the lists'", wrong, ids)
        wrong = differ(numbers(products, "utility"), self._product_utility)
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
            self._findings.said.append(f"The Nash welfare is above its upper bound, {bound:g}.")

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

    def _check_model(self) -> None:
        """Recompute a few lists, which catches a model that isn't theirs."""
        ids = sorted(set(self._sample))
        expertise, entries = self._run.expertise(ids), self._run.read("allocations", resellers=ids)
        rows = expertise.index.get_indexer(entries["reseller_id"].to_pylist())
        columns = expertise.columns.get_indexer(entries["product_id"].to_pylist())
        found = expertise.to_numpy()[rows, columns]
        wrong = ~np.isclose(found, numbers(entries, "expertise"), rtol=1e-3, atol=1e-5)
        if self._has_units:
            wrong |= differ(
                self._run.units(ids).to_numpy()[rows, columns], numbers(entries, "units")
            )
        self._flag("Sampled entries that the model doesn't give", wrong, entries["reseller_id"])
