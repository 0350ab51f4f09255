"""How the resellers' utilities are distributed, without gathering all of them in one task.

A large platform is cut into narrow bands of utility. Each band is summarised in a task, and since
the bands are in order, their summaries give the exact ranks that the Gini coefficient needs.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairalloc.allocation.metrics import welfare_from_logs
from fairalloc.engine.arrow import apply_in_arrow, to_arrow

_ONE_BAND = 100_000
_BANDS_PER_DOUBLING, _BANDS_OF_ZERO = 16, 64
_DECILES = np.linspace(0, 1, 11)
_SUMS = ["log_utility", "log_top", "revenue", "top_revenue", "ranked"]
_SCHEMA = pa.schema(
    {"group": pa.int32()}
    | dict.fromkeys(["band", "resellers", "served", "earners"], pa.int64())
    | dict.fromkeys(_SUMS, pa.float64())
    | {"deciles": pa.list_(pa.float64()), "lengths": pa.list_(pa.int64())}
)


def distributions(
    resellers: DataFrame, count: int, groups: list[Column]
) -> dict[int, dict[str, Any]]:
    """Return the resellers' side of the metrics, by group. Each reseller is in all its `groups`."""
    band = F.lit(0)
    if count > _ONE_BAND:
        of_zero = -(2**31) + F.pmod(F.hash("reseller_id"), _BANDS_OF_ZERO)
        band = F.coalesce(F.floor(F.log2("utility") * _BANDS_PER_DOUBLING), of_zero)
    rows = resellers.select(
        F.explode(F.array(*groups)).alias("group"),
        band.cast("long").alias("band"),
        "served",
        "utility",
        "top_utility",
        F.size("pins").alias("length"),
    )
    bands = to_arrow(apply_in_arrow(rows.groupBy("group", "band"), _summarise, _SCHEMA)).to_pandas()
    return {int(group): _combine(own) for group, own in bands.sort_values("band").groupby("group")}


def _summarise(band: pa.Table) -> pa.Table:
    served = band.filter(band["served"])
    # Sorted, so that sums don't depend on the order of arrival.
    utility, top = np.sort(served["utility"]), served["top_utility"].to_numpy()
    earning = served["utility"].to_numpy() > 0
    row = band.select(["group", "band"]).slice(0, 1).to_pylist()[0] | {
        "resellers": len(band),
        "served": len(served),
        "earners": int(earning.sum()),
        "log_utility": np.log(utility[utility > 0]).sum(),
        "log_top": np.log(np.sort(top[earning])).sum(),
        "revenue": utility.sum(),
        "top_revenue": np.sort(top).sum(),
        "ranked": (np.arange(len(utility)) * utility).sum(),
        "deciles": np.quantile(utility, _DECILES) if len(utility) else np.zeros(len(_DECILES)),
        "lengths": np.bincount(served["length"].to_numpy()),
    }
    return pa.Table.from_pylist([row], _SCHEMA)


def _combine(bands: pd.DataFrame) -> dict[str, Any]:
    """Welfare is over those who earn. The other figures leave out those who are to get no list."""
    resellers, earners = int(bands["resellers"].sum()), int(bands["earners"].sum())
    bands = bands[bands["served"] > 0]
    sums, sizes = bands[_SUMS].sum(), bands["served"].to_numpy()
    below, served, revenue = np.cumsum(sizes) - sizes, sizes.sum(), sums["revenue"]
    ranked = sums["ranked"] + (below * bands["revenue"]).sum()
    gini = (2 * ranked / revenue - (served - 1)) / served if revenue > 0 else 0.0
    ranks = (below[:, None] + (sizes[:, None] - 1) * _DECILES).ravel() if served else np.zeros(1)
    utilities = np.concatenate(list(bands["deciles"])) if served else np.zeros(1)
    histogram = np.zeros(max(map(len, bands["lengths"]), default=1), np.int64)
    for counts in bands["lengths"]:
        histogram[: len(counts)] += counts
    lengths = np.repeat(np.arange(len(histogram)), histogram) if served else np.zeros(1)
    short, median, long = np.percentile(lengths, [5, 50, 95])
    return {
        "resellers": resellers,
        "nash_welfare": welfare_from_logs(earners, sums["log_utility"]),
        "zero_utility_resellers": resellers - earners,
        "revenue": float(revenue),
        "utility_p10": float(np.interp((served - 1) * _DECILES[1], ranks, utilities)),
        "reseller_gini": max(0.0, float(gini)),
        "income_gap": float(np.ptp(utilities)),
        "length_p5": float(short),
        "length_p50": float(median),
        "length_p95": float(long),
        "length_variance": float(lengths.var()),
        "top_revenue": float(sums["top_revenue"]),
        "top_welfare": welfare_from_logs(earners, sums["log_top"]),
        "unserved": resellers - int(served),
    }
