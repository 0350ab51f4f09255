"""The numbers behind the report, computed from a run's files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fairalloc.analysis import totals
from fairalloc.analysis.suppliers import supplier_table
from fairalloc.runs.earlier import nights_until
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run

_LEADERS = 3
_NIGHTS = 60


@dataclass(frozen=True, eq=False)
class Figures:
    """What the page shows beyond the manifest.

    Attributes
    ----------
    platform
        The platform's row of the metrics.
    clusters
        The other rows, largest first, with `sale_revenue` (what a sale earns on average) and
        `leaders` (the categories, or else products, that earn most).
    incomes
        The ``utility`` and ``top_utility`` of the resellers who have a list, by their row number.
    products
        The stored table, with `exposure` (the lists that floors and ceilings count), `sales` (the
        number of its entries expected to sell) and `sale_chance`.
    ranks
        For each rank, the number of entries that are a ``favourite``, are there for a ``floor``,
        or for an ``other`` reason.
    nights
        The headline figures of the kept runs up to this one, by date.
    """

    platform: dict[str, Any]
    clusters: pd.DataFrame
    incomes: pd.DataFrame
    products: pd.DataFrame
    suppliers: pd.DataFrame | None
    ranks: pd.DataFrame
    nights: pd.DataFrame

    @property
    def kept_shares(self) -> pd.Series:
        """Each list's worth as a share of its top list's, where that is worth anything."""
        earners = self.incomes[self.incomes["top_utility"] > 0]
        return earners["utility"] / earners["top_utility"]

    @property
    def against_top(self) -> dict[str, tuple[float, float | None]]:
        """The opening figures, of these lists and of top lists. Older runs lack some of those."""
        platform, products, medians = self.platform, self.products, self.incomes.median().fillna(0)
        return {
            "listed": (int((products["resellers"] > 0).sum()), platform.get("top_products_listed")),
            "selling": (
                products["sale_chance"].sum(),
                platform.get("top_products_expected_to_sell"),
            ),
            "revenue": (platform["revenue"], platform["top_revenue"]),
            "income": (medians["utility"], medians["top_utility"]),
        }


def compute_figures(run: Run) -> Figures:
    """Read the small tables, three columns of the resellers, and the entries in one pass."""
    products, suppliers = run.products.assign(exposure=totals.exposure), supplier_table(run)
    has_categories = products["category"].notna().any()
    labels = (
        products["category"] if has_categories else products["name"].fillna(products["product_id"])
    )
    floored = totals.floor_binds(products) | totals.supplier_floor_binds(products, suppliers)
    sums = _sum_entries(run, labels.fillna("(none)"), floored.to_numpy(bool))
    clusters = run.metrics.dropna(subset="cluster_id").astype({"cluster_id": int})
    by_cluster = sums.by_label.groupby(level=0)
    sales = clusters["cluster_id"].map(by_cluster["expertise"].sum())
    leaders = {
        cluster: list(earned[earned > 0].nlargest(_LEADERS).index.get_level_values(1))
        for cluster, earned in by_cluster["utility"]
    }
    clusters = clusters.assign(
        sale_revenue=clusters["revenue"] / sales.where(sales > 0),
        leaders=[leaders.get(cluster, []) for cluster in clusters["cluster_id"]],
    )
    resellers = run.read("resellers", ["products", "utility", "top_utility"]).to_pandas()
    return Figures(
        totals.platform_metrics(run),
        clusters.sort_values("resellers", ascending=False, kind="stable"),
        resellers[resellers.pop("products") > 0],
        products.assign(sales=sums.sales, sale_chance=sums.sale_chance),
        suppliers,
        sums.ranks,
        _nights(nights_until(run, _NIGHTS)),
    )


def example_resellers(run: Run, figures: Figures) -> dict[str, str]:
    """Return the ids of a ``typical`` reseller, and of the ``worst`` hit if any loses more.

    The typical one keeps the median share of its top list's worth.
    """
    shares = figures.kept_shares.sort_values(kind="stable")
    if shares.empty:
        return {}
    middle = (len(shares) - 1) // 2
    rows = {"typical": shares.index[middle]}
    if shares.iloc[0] < shares.iloc[middle] - 1e-6:
        rows["worst"] = shares.index[0]
    ids = run.read("resellers", ["reseller_id"])["reseller_id"]
    return {kind: ids[row].as_py() for kind, row in rows.items()}


def _nights(runs: list[Facts]) -> pd.DataFrame:
    rows = []
    for facts in runs:
        base, change = facts.base, facts.base or facts.change
        rows.append(
            {
                # An older run's welfare of 0 only says that one list was worthless.
                "nash_welfare": facts.totals.nash_welfare or None,
                "revenue": facts.totals.revenue,
                "changed": change and change.changed_share,
                "forced": base.forced / base.entries if base and base.entries else None,
            }
        )
    return pd.DataFrame(rows, pd.to_datetime([str(one.date) for one in runs]), dtype=float)


@dataclass(frozen=True, eq=False)
class _EntrySums:
    """`by_label` has utility and expertise by cluster and label. The arrays are by product."""

    by_label: pd.DataFrame
    sales: np.ndarray
    sale_chance: np.ndarray
    ranks: pd.DataFrame


def _sum_entries(run: Run, labels: pd.Series, floored: np.ndarray) -> _EntrySums:
    ids = run.read("products", ["product_id"])["product_id"].combine_chunks()
    codes, names = pd.factorize(labels, sort=True)
    by_cell = pd.DataFrame({"utility": [], "expertise": []})
    sales, log_no_sale = np.zeros(len(ids)), np.zeros(len(ids))
    longest = pc.max(run.read("resellers", ["products"])["products"]).as_py()
    ranks = np.zeros(3 * longest, np.int64)
    columns = ["cluster_id", "product_id", "rank", "expertise", "utility", "favourite"]
    for batch in run.batches("allocations", columns, rows=500_000):
        product = pc.index_in(batch["product_id"], ids).to_numpy()
        values = batch.select(["utility", "expertise"]).to_pandas()
        cell = batch["cluster_id"].to_numpy().astype(np.int64) * len(names) + codes[product]
        by_cell = by_cell.add(values.groupby(cell).sum(), fill_value=0)
        sales += np.bincount(product, values["expertise"], len(ids))
        with np.errstate(divide="ignore"):  # a certain sale
            log_no_sale += np.bincount(product, np.log1p(-values["expertise"]), len(ids))
        kind = np.where(np.asarray(batch["favourite"]), 0, np.where(floored[product], 1, 2))
        ranks += np.bincount(3 * (batch["rank"].to_numpy() - 1) + kind, minlength=len(ranks))
    cluster, code = np.divmod(by_cell.index.to_numpy(np.int64), len(names))
    return _EntrySums(
        by_cell.set_axis(pd.MultiIndex.from_arrays([cluster, names[code]])),
        sales,
        -np.expm1(log_no_sale),
        pd.DataFrame(ranks.reshape(-1, 3), range(1, longest + 1), ["favourite", "floor", "other"]),
    )
