"""Run 20 overlapping campaigns through the job, night by night, in the simulated marketplace.

What each delivered is counted from the lists and the impressions, not taken from the run.
"""

import argparse
import datetime
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.simulator import SUPPLIERS, Simulator, World
from fairalloc import run_job
from fairalloc.engine.session import start_spark
from fairalloc.settings.recommended import RECOMMENDED_OBJECTIVE

_CAMPAIGNS, _LENGTH = 20, 10
# What a supplier's campaign asks of a night, for each reseller. A product's asks a fifth of that.
_NIGHTLY = {"views": (0.02, 0.07), "entries": (0.15, 0.45)}


def signed(market: Simulator, nights: int) -> pd.DataFrame:
    """Return campaigns of every kind. Two in five last a week, and some share a supplier."""
    rng, rows = np.random.default_rng(market.seed), []
    resellers, products = len(market.sold), len(market.revenue)
    for k in range(_CAMPAIGNS):
        unit, days = ("views", "views", "entries")[k % 3], min(7, nights) if k % 5 < 2 else nights
        start = market.date + datetime.timedelta(int(rng.integers(nights - days + 1)) * (k > 1))
        nightly, row = rng.uniform(*_NIGHTLY[unit]) * resellers, {"campaign": f"c{k}"}
        if k % 4 == 3:
            row["product"], nightly = str(rng.integers(products)), nightly / 5
        else:
            row["supplier"] = f"s{rng.integers(SUPPLIERS)}"
        terms = {"start": start, "end": start + datetime.timedelta(days - 1)}
        rank = {"max_rank": rng.choice([3, 5])} if k % 2 else {}
        rows.append(row | terms | rank | {unit: round(nightly * days)})
    return pd.DataFrame(rows).convert_dtypes().set_index("campaign")


def trial(spark: SparkSession, market: Simulator, nights: int, late: bool) -> pd.DataFrame:
    """Return the campaigns, with what they delivered. If `late`, impressions come a day late."""
    with tempfile.TemporaryDirectory() as name:
        folder, waiting, revenue = Path(name), [], 0.0
        settings = market.write_start(folder, 12) | {
            "campaigns": {"path": folder / "campaigns.csv"},
            "impressions": {"path": folder / "impressions"},
            "allocation": {"min_products": _LENGTH, "exposure_share": 0.3},
            "objective": RECOMMENDED_OBJECTIVE.model_dump(),
            "stability": {"min_gain": 0.02},
            "clusters": {"k": 1},
        }
        (folder / "impressions").mkdir()
        (campaigns := signed(market, nights)).to_csv(folder / "campaigns.csv")
        delivered = pd.Series(0, campaigns.index)
        for _ in range(nights):
            run = run_job(settings, spark, market.date)
            ranks, revenue = market.lists_of(run), revenue + run.facts.totals.revenue
            views = market.show(ranks)
            shown = views["product"].astype(int), views["rank"]
            for key, one in campaigns.iterrows():
                products, at = (
                    shown if pd.notna(one["views"]) else (ranks.nonzero()[1], ranks[ranks > 0])
                )
                own = (
                    products == int(one["product"])
                    if pd.notna(one["product"])
                    else products % SUPPLIERS == int(one["supplier"][1:])
                )
                if one["start"] <= market.date <= one["end"]:
                    delivered[key] += (
                        own & (at <= (_LENGTH if pd.isna(one["max_rank"]) else one["max_rank"]))
                    ).sum()
            waiting.append((market.date, views))
            for date, rows in [waiting.pop(0) for _ in range(len(waiting) - late)]:
                rows.to_parquet(folder / "impressions" / f"{date}.parquet")
            market.write_sales(folder, ranks, 1)
        ledger = run.read("deliveries").to_pandas().groupby("campaign")[["placed", "cost"]].sum()
    print(f"The campaigns cost {ledger['cost'].sum() / revenue:.1%} of the expected revenue.")
    share = delivered / campaigns["views"].fillna(campaigns["entries"])
    return campaigns.join(ledger).assign(delivered=delivered, share=share)


def main() -> None:
    """Print each campaign's result, and how many delivered 100% to 115%."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3], help="odd ones log late")
    parser.add_argument("--nights", type=int, default=30)
    given, results = parser.parse_args(), []
    spark = start_spark({"spark.master": "local[1]"}, small=True)
    for seed in given.seeds:
        market = Simulator(2_000, 200, World(0.5, 6, fade=0.15), seed)
        results.append(trial(spark, market, given.nights, late=bool(seed % 2)))
        print(results[-1].round(3).to_string(), flush=True)
    rows = pd.concat(results)
    # A move adds at most one entry or view, so these would have been met without any.
    anyway = rows["delivered"] - rows["placed"] >= rows["views"].fillna(rows["entries"])
    met = rows["share"][~anyway].between(1, 1.15)
    print(f"{met.sum()} of {len(met)} delivered 100% to 115%. {anyway.sum()} more needed no help.")


if __name__ == "__main__":
    main()
