"""The paper's Tables 3 and H and Figure 2, on the clusters of one run."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fairalloc import Allocation, Bounds, allocate
from fairalloc.allocation.algorithms.tfrom import tfrom
from fairalloc.allocation.constraints.bounds import expand, floor_for_share
from fairalloc.allocation.constraints.rules import no_rules
from fairalloc.allocation.metrics import measure
from fairalloc.allocation.problem import Problem
from fairalloc.analysis.report.charts import dress
from fairalloc.analysis.report.figures import compute_figures
from fairalloc.runs.run import Run

_LENGTH = 15
_OTHER_ORDER = "tfrom, best served first"
_TABLES = {
    "3": ("seal", "greedy_nash", "fair_rec", "greedy_revenue", "tfrom", _OTHER_ORDER, "foeir"),
    "H": ("seal", "greedy_nash", "lpt", "uncons_greedy_nash"),
}


def reproduce(run: Run, folder: Path) -> None:
    """Print the tables, and write them and the figure to `folder`."""
    groups = run.resellers.groupby("cluster_id")["reseller_id"]
    clusters = [run.utility(ids).to_numpy() for _, ids in groups]
    print(f"\nCluster sizes: {[len(utility) for utility in clusters]}")
    for title, names in _TABLES.items():
        rows = {name: _row(clusters, name, title == "H") for name in (*names, "nash_refine")}
        table = pd.DataFrame(rows).T
        table.to_csv(folder / f"table{title}.csv")
        print(f"\nTable {title}\n{table.round(3).to_string()}")
    figure, summary = Figure((9, 3.4), layout="constrained"), compute_figures(run).clusters
    labels = {"resellers": "Resellers", "sale_revenue": "Mean price of an expected sale"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        dress(axes, "Cluster", label).bar(summary["cluster_id"].astype(str), summary[column])
    figure.savefig(folder / "figure2.png", dpi=90)


def _row(clusters: list[np.ndarray], name: str, capped: bool) -> dict[str, float]:
    measured, lengths = [], []
    for utility in clusters:
        floor = floor_for_share(1, _LENGTH, *utility.shape)
        bounds = Bounds(_LENGTH, _LENGTH, floor, floor + 1 if capped else None)
        found = _allocate(utility, bounds, name)
        measured.append(measure(utility, found, expand(bounds, *utility.shape)))
        lengths.append(np.bincount(found.resellers, minlength=len(utility)))
    each, length = pd.DataFrame(measured), np.concatenate(lengths)
    return {
        "revenue": each["revenue"].sum(),
        "mean Gini": each["reseller_gini"].mean(),
        "mean income gap": each["income_gap"].mean(),
        "% of clusters violating": 100 * (each["violations"] > 0).mean(),
        "length p5": np.percentile(length, 5),
        "length p95": np.percentile(length, 95),
        "length variance": length.var(),
    }


def _allocate(utility: np.ndarray, bounds: Bounds, name: str) -> Allocation:
    if name != _OTHER_ORDER:
        return allocate(utility, bounds, name)
    limits = expand(bounds, *utility.shape).clipped()
    problem = Problem(np.ascontiguousarray(utility), limits, no_rules(*utility.shape))
    return tfrom(problem, worst_served_first=False)
