"""The paper's Table 2 and Figure 3, on the generator of its Appendix F."""

import itertools
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fairalloc import Bounds, InfeasibleError, allocate
from fairalloc.allocation.constraints.bounds import expand, floor_for_share
from fairalloc.allocation.metrics import measure
from fairalloc.analysis.report.charts import dress

_SIZE = 100
# The paper's text has lists of L ± 3. Its authors' program has lists of exactly L.
_SLACK = 3
_HEURISTICS = ["seal", "greedy_nash", "nash_refine"]
_GRID = list(itertools.product((5, 10, 15, 20, 25), (0.5, 0.75, 1.0), (False, True)))
_GROWTH = (50, 100, 200, 400)


def _generated(shape: tuple[int, int], seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.integers(1, 1001, shape[1]) * rng.random(shape)


def _trial(
    utility: np.ndarray, point: tuple[int, float, bool], slack: int, name: str, limit: float
) -> dict[str, object]:
    shape, (length, alpha, capped) = utility.shape, point
    floor = floor_for_share(alpha, length - slack, *shape)
    bounds = Bounds(length - slack, length + slack, floor, 2 * floor if capped else None)
    start = time.perf_counter()
    found = allocate(utility, bounds, name, time_limit=limit)
    seconds = time.perf_counter() - start
    keys = {"algorithm": name, "L": length, "alpha": alpha, "capped": capped}
    sizes = {"slack": slack, "products": shape[1], "gap": found.gap, "seconds": seconds}
    return {**keys, **sizes, **measure(utility, found, expand(bounds, *shape))}


def table_2(
    slack: int, instances: int, limit: float, given: np.ndarray | None = None
) -> pd.DataFrame:
    """Print the table for lists of L ± `slack` on `given` or new matrices. Return the trials."""
    rows, source = [], "generated" if given is None else "authors'"
    for number, point in enumerate(_GRID):
        try:
            for seed in range(number * instances, (number + 1) * instances):
                utility = (
                    _generated((_SIZE, _SIZE), seed) if given is None else given[seed % len(given)]
                )
                for name in (*_HEURISTICS, "nash_max", "rev_max"):
                    trial = _trial(utility, point, slack, name, limit)
                    rows.append({"source": source, "seed": seed} | trial)
        except InfeasibleError:
            print(f"Infeasible, so left out: L = {point[0]}, alpha = {point[1]}, R2 = 2 × R1")
    trials = pd.DataFrame(rows)
    by_name = trials.set_index(["algorithm", "seed"])
    best = by_name.loc["nash_max"]
    table = pd.DataFrame({name: _against(by_name.loc[name], best) for name in _HEURISTICS})
    print(f"\nTable 2, lists of L ± {slack}, over {len(best)} {source} instances\n{table.round(4)}")
    print(f"nash_max's gap: mean {best['gap'].mean():.3%}, at most {best['gap'].max():.3%}\n")
    return trials


def reproduce(instances: int, limit: float, authors: Path, folder: Path) -> None:
    """Print the tables, and write the figure and every trial to `folder`."""
    tables = [table_2(slack, instances, limit) for slack in (_SLACK, 0)]
    if authors.is_file():
        tables.append(table_2(0, instances, limit, np.load(authors)))
    else:
        print(f"The authors' instances are left out, as there is no {authors}.")
    pd.concat(tables).to_csv(folder / "synthetic.csv", index=False)
    trials = tables[0]
    exact = trials[trials["algorithm"].isin(["nash_max", "rev_max"])]
    means = exact.groupby("algorithm")[["reseller_gini", "product_gini", "revenue"]].mean()
    print(f"\nFigure 3, means\n{means.round(4)}")
    _figure(exact, limit).savefig(folder / "figure3.png", dpi=90)


def _against(own: pd.DataFrame, best: pd.DataFrame) -> dict[str, float]:
    logs = np.log(own["nash_welfare"]) / np.log(best["nash_welfare"])
    ratios = own["nash_welfare"] / best["nash_welfare"]
    return {
        "mean ratio, sums of logs": logs.mean(),
        "least ratio, sums of logs": logs.min(),
        "mean ratio, geometric means": ratios.mean(),
        "least ratio, geometric means": ratios.min(),
        "dip in revenue, %": 100 * (1 - own["revenue"] / best["revenue"]).mean(),
        "mean income gap ratio": (own["income_gap"] / best["income_gap"]).mean(),
    }


def _figure(exact: pd.DataFrame, limit: float) -> Figure:
    figure = Figure((13, 6.4), layout="constrained")
    labels = {
        "reseller_gini": "Gini of resellers",
        "product_gini": "Gini of products",
        "revenue": "Revenue",
    }
    rows = zip(figure.subplots(2, 4), ("L", "alpha"), ("products", "resellers"), strict=True)
    for (*panels, timing), parameter, side in rows:
        for axes, (column, label) in zip(panels, labels.items(), strict=True):
            means = exact.pivot_table(column, parameter, "algorithm")
            dress(means.plot.bar(ax=axes, rot=0, legend=False), parameter, label)
        shapes = [(_SIZE, n) if side == "products" else (n, _SIZE) for n in _GROWTH]
        matrices = [_generated(shape, 0) for shape in shapes]
        for name in "nash_max", *_HEURISTICS:
            timed = [_trial(one, (15, 1.0, False), _SLACK, name, 10 * limit) for one in matrices]
            timing.semilogy(_GROWTH, [one["seconds"] for one in timed], "o-", label=name)
        dress(timing, side.capitalize(), f"Seconds (nash_max stops at {10 * limit:g})").legend()
    figure.axes[2].legend()
    return figure
