"""The numbers behind the report, computed from a run's files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fairalloc.analysis.reasons import exposure
from fairalloc.runs.earlier import nights_until
from fairalloc.runs.run import Run

_POINTS = 400
_COSTLIEST = 15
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
    products
        The stored table, with the `exposure` that floors and ceilings count.
    costliest
        The products with the highest `cost`: their price times the `reluctant` lists, which hold
        them though they are no favourite.
    favourite_share
        The share of list entries that their reseller would hold without bounds on exposure.
    nights
        The headline figures of the kept runs up to this one, by date.
    """

    platform: dict[str, Any]
    clusters: pd.DataFrame
    utilities: np.ndarray
    top_utilities: np.ndarray
    products: pd.DataFrame
    costliest: pd.DataFrame
    favourite_share: float
    by_category: bool
    nights: pd.DataFrame


def compute_figures(run: Run) -> Figures:
    """Read the small tables, two columns of the resellers, and the entries in one pass."""
    metrics, products = run.metrics, run.products.assign(exposure=exposure)
    by_category = bool(products["category"].notna().any())
    labels = (
        products["category"] if by_category else products["name"].fillna(products["product_id"])
    )
    groups, names = pd.factorize(labels.fillna("(none)"), sort=True)
    clusters = metrics.dropna(subset="cluster_id").astype({"cluster_id": int})
    earned, sales, favourites = _sum_entries(run, groups, clusters["cluster_id"].max() + 1)
    leading = earned[earned > 0].sort_values(ascending=False, kind="stable")
    leading = leading.groupby(leading.index // len(names)).head(_LEADERS).index
    ids = clusters["cluster_id"].to_numpy()
    clusters = clusters.assign(
        sale_revenue=clusters["revenue"] / np.where(sales > 0, sales, np.nan)[ids],
        leaders=[list(names[leading[leading // len(names) == c] % len(names)]) for c in ids],
    )
    resellers = run.read("resellers", ["utility", "top_utility"])
    reluctant = products["resellers"] - favourites
    costs = products.assign(reluctant=reluctant, cost=reluctant * products["price"])
    guaranteed = costs[(costs["min_resellers"] > 0) & (costs["cost"] > 0)]
    return Figures(
        metrics[metrics["cluster_id"].isna()].to_dict("records")[0],
        clusters.sort_values("resellers", ascending=False, kind="stable"),
        resellers["utility"].to_numpy(),
        resellers["top_utility"].to_numpy(),
        products,
        guaranteed.nlargest(_COSTLIEST, "cost"),
        favourites.sum() / max(1, run.manifest["totals"]["pairs"]),
        by_category,
        _nights(nights_until(run, _NIGHTS)),
    )


def _nights(manifests: list[dict[str, Any]]) -> pd.DataFrame:
    rows = []
    for manifest in manifests:
        base, change = manifest.get("base") or {}, manifest.get("change") or {}
        forced = base["forced"] / base["entries"] if base.get("entries") else None
        rows.append(
            {
                name: manifest["totals"].get(name)
                for name in ("nash_welfare", "upper_bound", "revenue")
            }
            | {"changed": (base or change).get("changed_share"), "forced": forced}
        )
    return pd.DataFrame(rows, pd.to_datetime([one["date"] for one in manifests]), dtype=float)


def lorenz(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shares of the members, poorest first, and the share of the total that they hold."""
    held = np.concatenate([[0], np.cumsum(np.sort(values), dtype=np.float64)])
    at = np.unique(np.linspace(0, len(values), _POINTS).round().astype(int))
    return at / len(values), held[at] / held[-1] if held[-1] > 0 else at / len(values)


def _sum_entries(
    run: Run, groups: np.ndarray, clusters: int
) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Sum utility by cluster × groups + group, expertise by cluster, and favourites by product."""
    ids = run.read("products", ["product_id"])["product_id"].combine_chunks()
    earned, sales, favourites = pd.Series(dtype=float), np.zeros(clusters), np.zeros(len(ids), int)
    columns = ["cluster_id", "product_id", "expertise", "utility", "favourite"]
    for batch in run.batches("allocations", columns, rows=500_000):
        cluster = batch["cluster_id"].to_numpy().astype(np.int64)
        product = pc.index_in(batch["product_id"], ids).to_numpy()
        cell = cluster * (groups.max() + 1) + groups[product]
        sums = pd.Series(batch["utility"].to_numpy()).groupby(cell).sum()
        earned = earned.add(sums, fill_value=0)
        sales += np.bincount(cluster, batch["expertise"].to_numpy(), clusters)
        favourites += np.bincount(product[np.asarray(batch["favourite"])], minlength=len(ids))
    return earned.set_axis(earned.index.astype(np.int64)), sales, favourites
