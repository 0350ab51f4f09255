"""Count the entries of each running campaign, and check that only campaigns have moved any."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.audit.chunks import Chunk
from fairalloc.runs.audit.findings import Findings, numbers
from fairalloc.runs.run import Run


class CampaignChecker:
    """Checks each chunk's marks, and at the end the table ``campaigns``."""

    def __init__(self, run: Run, products: pa.Table, findings: Findings) -> None:
        self._run, self._findings = run, findings
        rows = run.read("campaigns").to_pylist() if run.has_table("campaigns") else []
        self._running = [one for one in rows if one["start"] <= run.facts.date <= one["end"]]
        self._names = pa.array([one["campaign"] for one in self._running], pa.string())
        self._products = products.select(["product_id", "supplier"]).to_pandas() if rows else None
        self._by_rank: Counter[int] = Counter()

    def check(self, chunk: Chunk) -> None:
        """Check that an entry that names a campaign counts for it."""
        entries, owners = chunk.entries, chunk.entries["reseller_id"]
        if "campaign" not in entries.column_names:
            return
        named, ranks = entries["campaign"].is_valid().to_numpy(), entries["rank"].to_numpy()
        self._findings.flag(
            "Entries placed for no campaign", (numbers(entries, "placed") != 0) & ~named, owners
        )
        active, counts = chunk.active[chunk.owner], np.zeros(len(named), bool)
        if self._products is not None and self._running:
            at = pc.index_in(entries["campaign"], self._names).fill_null(-1).to_numpy()
            own = np.flatnonzero(at >= 0)
            terms = {
                key: np.array([one[key] for one in self._running], object)[at[own]]
                for key in ("product", "supplier")
            }
            products = self._products.iloc[chunk.product[own]]
            counts[own] = (terms["product"] == products["product_id"].to_numpy(object)) | (
                terms["supplier"] == products["supplier"].fillna("").to_numpy(object)
            )
            lowest = np.array([one["max_rank"] or np.inf for one in self._running])
            counts[own] &= active[own] & (ranks[own] <= lowest[at[own]])
            cells, found = np.unique(
                chunk.product[active] << 32 | ranks[active], return_counts=True
            )
            self._by_rank.update(dict(zip(cells.tolist(), found.tolist(), strict=True)))
        self._findings.flag("Entries that don't count for their campaign", named & ~counts, owners)

    def finish(self) -> None:
        """Hold each running campaign's stated entries, floor and total against the lists."""
        if self._products is None:
            return
        cells = np.array(list(self._by_rank.items()), np.int64).reshape(-1, 2)
        (products, ranks), counts = np.divmod(cells[:, 0], 2**32), cells[:, 1]
        deliveries = self._run.read("deliveries").to_pandas()
        for one in self._running:
            key = "product_id" if one["product"] else "supplier"
            own = (self._products[key] == (one["product"] or one["supplier"])).to_numpy(
                bool, na_value=False
            )
            found = int(counts[own[products] & (ranks <= (one["max_rank"] or np.inf))].sum())
            days = deliveries[deliveries["campaign"] == one["campaign"]]
            days = days[days["day"].between(one["start"], one["end"])]
            due = {"entries": found, "delivered": int(days[one["unit"]].sum())}
            self._findings.compare(f"The campaign {one['campaign']!r}", one, due)
            if found < one["floor"]:
                self._findings.add(f"The campaign {one['campaign']!r} is below its floor.")
