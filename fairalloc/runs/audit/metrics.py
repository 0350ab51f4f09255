"""Check the stated totals and metrics, recompute the score, and hold each against its bound."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.runs.audit.findings import ROUNDING, Findings
from fairalloc.runs.audit.totals import Totals
from fairalloc.runs.layout import DamagedError

# Added to a product's or supplier's relative revenue in the score, so that 0 has a logarithm.
_OFFSET = 0.01


def score_of(totals: Totals, products: pa.Table, weights: Mapping[str, float]) -> float:
    """Return what the job maximises: Nash welfare with the lift, times a factor for each weight."""
    top, by_supplier = totals.top_lifted, totals.lifted
    welfare = float(np.exp(totals.log_lifted / totals.earners)) if totals.earners else 0.0
    if top <= 0:
        return welfare
    if "supplier" in products.column_names:
        codes = products["supplier"].combine_chunks().dictionary_encode().indices
        codes = codes.fill_null(-1).to_numpy()
        named = np.bincount(codes[codes >= 0], totals.lifted[codes >= 0])
        by_supplier = np.append(named, totals.lifted[codes < 0])  # these stand alone

    def evenness(revenues: np.ndarray) -> float:
        return float(np.log(revenues * len(revenues) / top + _OFFSET).mean())

    terms = {
        "revenue_weight": totals.lifted.sum() / top - 1,
        "product_weight": evenness(totals.lifted),
        "supplier_weight": evenness(by_supplier),
    }
    exponent = sum(weights.get(name, 0) * term for name, term in terms.items())
    return welfare * float(np.exp(exponent))


def check_metrics(
    stated: Mapping[str, Any],
    row: Mapping[str, Any],
    totals: Totals,
    score: float,
    findings: Findings,
) -> None:
    """Check the manifest's `stated` totals and the metrics `row` of the platform, or of an arm."""
    found = {
        "resellers": totals.resellers,
        "revenue": totals.revenue,
        "nash_welfare": totals.nash_welfare,
    }
    if "score" in row or "score" in stated:
        found["score"] = score
    elif totals.earners < totals.resellers and not stated["nash_welfare"]:
        found["nash_welfare"] = 0.0  # in earlier releases, one worthless list made it so
    sizes = {"products": len(totals.listed), "pairs": int(totals.listed.sum())}
    findings.compare("The manifest", stated, found | sizes)
    optional = {
        "zero_utility_resellers": totals.resellers - totals.earners,
        "top_revenue": float(totals.top_revenue),
        "products_listed": int((totals.listed > 0).sum()),
        "products_expected_to_sell": float(totals.sale_chance.sum()),
    }
    present = {name: value for name, value in optional.items() if name in row}
    findings.compare("The platform's metrics row", row, found | present | {"violations": 0})
    for figures in stated, row:
        _check_bounds(figures, "", findings)


def check_clusters(
    rows: list[dict[str, Any]], totals: Totals, own_bounds: bool, findings: Findings
) -> dict[str, Any]:
    """Check the clusters' rows of ``metrics``, and return the platform's.

    With `own_bounds`, each cluster had floors and ceilings of its own to keep.
    """
    by_cluster = {row["cluster_id"]: row for row in rows}
    occupied = {row["cluster_id"] for row in rows if row["resellers"]}
    if len(by_cluster) < len(rows) or occupied != {None, *totals.cluster_sizes}:
        raise DamagedError("metrics does not have one row for each cluster and the platform.")
    for cluster, size in totals.cluster_sizes.items():
        sums = {"resellers": size, "revenue": totals.cluster_revenue[cluster]}
        if own_bounds:
            sums["violations"] = 0
        findings.compare(f"Cluster {cluster:.0f}'s metrics row", by_cluster[cluster], sums)
        _check_bounds(by_cluster[cluster], f" of cluster {cluster:.0f}", findings)
    return by_cluster[None]


def _check_bounds(figures: Mapping[str, Any], whose: str, findings: Findings) -> None:
    for words, name, bound_name in [
        ("Nash welfare", "nash_welfare", "upper_bound"),
        ("score", "score", "score_bound"),
    ]:
        value, bound = figures.get(name), figures.get(bound_name)
        if value is not None and bound is not None and value > bound * (1 + ROUNDING):
            findings.add(f"The {words}{whose}, {value:.7g}, is above its upper bound, {bound:.7g}.")
