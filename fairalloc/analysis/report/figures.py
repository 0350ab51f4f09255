"""The numbers behind the report, computed from a run's files."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fairalloc.analysis.overview import Overview, overview_of
from fairalloc.runs.earlier import nights_until
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run

_LEADERS = 3
_NIGHTS = 60
# Above so many resellers, evenly spaced ones stand for all in the medians and the histograms.
_MAX_RESELLERS = 100_000


@dataclass(frozen=True, eq=False)
class Figures:
    """What the page shows beyond the manifest.

    Attributes
    ----------
    clusters
        Their rows of the metrics, largest first, with `sale_revenue` (what a sale earns on average)
        and `leaders` (the categories, or else products, that earn most).
    incomes
        The ``utility`` and ``top_utility`` of the resellers who have a list, or if `sampled` of
        some of them, by id.
    examples
        The ids of a ``typical`` reseller, who keeps the median share of its top list's worth, and
        of the ``worst`` hit if any loses more.
    products
        The market's, with the `sale_chance` that older runs lack.
    ranks
        For each rank, the number of entries that are a ``favourite``, are there for a ``floor``,
        or for an ``other`` reason.
    nights
        The headline figures of the kept runs up to this one, by date.
    """

    overview: Overview
    clusters: pd.DataFrame
    incomes: pd.DataFrame
    sampled: bool
    examples: dict[str, str]
    products: pd.DataFrame
    ranks: pd.DataFrame
    nights: pd.DataFrame

    @property
    def against_top(self) -> dict[str, tuple[float, float | None]]:
        """The opening figures, of these lists and of top lists. Older runs lack some of those."""
        platform, products = self.overview.metrics, self.products
        medians = self.incomes.median().fillna(0)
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
    """Read the small tables whole, and the resellers and the entries in batches."""
    overview = overview_of(run)
    products = overview.market.products
    has_categories = products["category"].notna().any()
    labels = (
        products["category"] if has_categories else products["name"].fillna(products["product_id"])
    )
    floored = products["floor_binds"] | products["supplier_floor_binds"]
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
    return Figures(
        overview,
        clusters.sort_values("resellers", ascending=False, kind="stable"),
        *_sample_incomes(run),
        products.assign(sale_chance=sums.sale_chance),
        sums.ranks,
        _nights(nights_until(run, _NIGHTS)),
    )


def kept_shares(incomes: pd.DataFrame) -> pd.Series:
    """Return each list's worth as a share of its top list's, where that is worth anything."""
    earners = incomes[incomes["top_utility"] > 0]
    return earners["utility"] / earners["top_utility"]


def _sample_incomes(run: Run) -> tuple[pd.DataFrame, bool, dict[str, str]]:
    """Return the `incomes`, `sampled` and `examples` of `Figures`. The worst hit is among all."""
    step, seen = math.ceil(run.facts.totals.resellers / _MAX_RESELLERS), 0
    parts, lowest = [], []
    for batch in run.batches("resellers", ["reseller_id", "products", "utility", "top_utility"]):
        rows = batch.to_pandas().set_index("reseller_id")
        rows = rows[rows.pop("products") > 0]
        parts.append(rows.iloc[np.arange(-seen % step, len(rows), step)])
        lowest.append(kept_shares(rows).nsmallest(1))
        seen += len(rows)
    incomes, examples = pd.concat(parts), {}
    if len(shares := kept_shares(incomes).sort_values(kind="stable")):
        middle, worst = (len(shares) - 1) // 2, pd.concat(lowest)
        examples["typical"] = shares.index[middle]
        if worst.min() < shares.iloc[middle] - 1e-6:
            examples["worst"] = worst.idxmin()
    return incomes, step > 1, examples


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
    """`by_label` has utility and expertise by cluster and label. `sale_chance` is by product."""

    by_label: pd.DataFrame
    sale_chance: np.ndarray
    ranks: pd.DataFrame


def _sum_entries(run: Run, labels: pd.Series, floored: np.ndarray) -> _EntrySums:
    ids = run.read("products", ["product_id"])["product_id"].combine_chunks()
    codes, names = pd.factorize(labels, sort=True)
    by_cell = pd.DataFrame({"utility": [], "expertise": []})
    log_no_sale = np.zeros(len(ids))
    longest = max(pc.max(one[0]).as_py() for one in run.batches("resellers", ["products"]))
    ranks = np.zeros(3 * longest, np.int64)
    columns = ["cluster_id", "product_id", "rank", "expertise", "utility", "favourite"]
    for batch in run.batches("allocations", columns, rows=500_000):
        product = pc.index_in(batch["product_id"], ids).to_numpy()
        values = batch.select(["utility", "expertise"]).to_pandas()
        cell = batch["cluster_id"].to_numpy().astype(np.int64) * len(names) + codes[product]
        by_cell = by_cell.add(values.groupby(cell).sum(), fill_value=0)
        with np.errstate(divide="ignore"):  # a certain sale
            log_no_sale += np.bincount(product, np.log1p(-values["expertise"]), len(ids))
        kind = np.where(np.asarray(batch["favourite"]), 0, np.where(floored[product], 1, 2))
        ranks += np.bincount(3 * (batch["rank"].to_numpy() - 1) + kind, minlength=len(ranks))
    cluster, code = np.divmod(by_cell.index.to_numpy(np.int64), len(names))
    return _EntrySums(
        by_cell.set_axis(pd.MultiIndex.from_arrays([cluster, names[code]])),
        -np.expm1(log_no_sale),
        pd.DataFrame(ranks.reshape(-1, 3), range(1, longest + 1), ["favourite", "floor", "other"]),
    )
