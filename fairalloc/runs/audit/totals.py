"""Add up the lists, by product and by cluster, to compare with what the run states."""

from collections import Counter

import numpy as np

from fairalloc.runs.audit.chunks import Chunk
from fairalloc.runs.audit.findings import numbers
from fairalloc.runs.audit.lists import expected_units, lifted_utility


class Totals:
    """Sums over the resellers of the platform, or of one arm.

    Attributes
    ----------
    earners, log_utility
        How many resellers have a list worth something, and the sum of their log utilities.
    listed, exposure
        For each product, the lists that hold it: all of them, and those of active resellers.
    utility, units, sale_chance
        For each product, its expected revenue and units, and the chance of at least one sale.
    lifted, log_lifted, top_lifted
        `utility`, `log_utility` and the top lists' revenue with the lift, as the score counts them.
    """

    def __init__(self, products: int, arm: str | None = None) -> None:
        self._arm = arm
        self.earners = 0
        self.log_utility = self.log_lifted = self.top_revenue = self.top_lifted = 0.0
        self.cluster_sizes: Counter[float] = Counter()
        self.cluster_revenue: dict[float, float] = {}
        self.listed, self.exposure = np.zeros((2, products), np.int64)
        self.utility, self.lifted, self.units, self._log_no_sale = np.zeros((4, products))

    @property
    def resellers(self) -> int:
        """How many there are, with a list or without."""
        return self.cluster_sizes.total()

    @property
    def revenue(self) -> float:
        """The sum of the resellers' utilities."""
        return float(sum(self.cluster_revenue.values()))

    @property
    def nash_welfare(self) -> float:
        """The geometric mean of the earners' utilities."""
        return float(np.exp(self.log_utility / self.earners)) if self.earners else 0.0

    @property
    def sale_chance(self) -> np.ndarray:
        return -np.expm1(self._log_no_sale)

    def add(self, chunk: Chunk) -> None:
        """Add those of a chunk's resellers that belong here."""
        own = chunk.arms == self._arm if self._arm else np.ones(len(chunk.arms), bool)
        utility = numbers(chunk.resellers, "utility")[own]
        self.earners += int((utility > 0).sum())
        self.log_utility += np.log(utility[utility > 0]).sum()
        if "top_utility" in chunk.resellers.column_names:
            self.top_revenue += numbers(chunk.resellers, "top_utility")[own].sum()
            [top, *_] = [
                n
                for n in ("top_lifted_utility", "top_utility")
                if n in chunk.resellers.column_names
            ]
            self.top_lifted += numbers(chunk.resellers, top)[own].sum()
        lifted = lifted_utility(chunk.entries)
        self.log_lifted += np.log(
            np.bincount(chunk.owner, lifted, len(own))[own][utility > 0]
        ).sum()
        clusters = numbers(chunk.resellers, "cluster_id")[own]
        clusters, members = np.unique(clusters, return_inverse=True)
        sums = zip(clusters, np.bincount(members), np.bincount(members, utility), strict=True)
        for cluster, size, revenue in sums:
            self.cluster_sizes[cluster] += int(size)
            self.cluster_revenue[cluster] = self.cluster_revenue.get(cluster, 0) + revenue

        entries = own[chunk.owner]
        product, count = chunk.product[entries], len(self.listed)
        self.listed += np.bincount(product, minlength=count)
        self.exposure += np.bincount(product[chunk.active[chunk.owner[entries]]], minlength=count)
        self.utility += np.bincount(product, numbers(chunk.entries, "utility")[entries], count)
        self.lifted += np.bincount(product, lifted[entries], count)
        self.units += np.bincount(product, expected_units(chunk.entries)[entries], count)
        with np.errstate(divide="ignore", invalid="ignore"):
            no_sale = np.log1p(-numbers(chunk.entries, "expertise")[entries])
        self._log_no_sale += np.bincount(product, no_sale, count)
