"""Hold the quotes of ``diff --what-if`` against what then happens in the simulated marketplace."""

import datetime
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.simulator import Simulator, World
from fairalloc import run_job
from fairalloc.analysis.market import market_of
from fairalloc.analysis.suppliers import bound_costs
from fairalloc.engine.session import start_spark
from fairalloc.pipeline.what_if import what_if
from fairalloc.settings.load import checked
from fairalloc.settings.recommended import RECOMMENDED_OBJECTIVE

_NIGHTS = 5


def main(folder: Path, seed: int) -> None:
    """Quote a contract and two campaigns. Then run the campaigns, and the same nights without."""
    spark = start_spark({"spark.master": "local[1]"}, small=True)
    market = Simulator(1_000, 200, World(0.5, 6, fade=0.15), seed)
    files = market.write_start(folder, 12) | {"impressions": {"path": folder / "impressions"}}
    plain = {name: one | {"path": str(one["path"])} for name, one in files.items()} | {
        "allocation": {"min_products": 10, "exposure_share": 0.3},
        "objective": RECOMMENDED_OBJECTIVE.model_dump(),
        "stability": {"min_gain": 0.02},
        "clusters": {"k": 1},
    }
    (folder / "impressions").mkdir()

    def quote(change: dict) -> dict:
        return what_if(spark, checked(plain, ""), checked(plain | change, ""), market.date)

    first = run_job(plain, spark, market.date)
    for _ in range(3):
        market.show(market.lists_of(first)).to_parquet(
            folder / f"impressions/{market.date}.parquet"
        )
        market.write_sales(folder, market.lists_of(first), 1)
    least = first.suppliers.nsmallest(20, "entries")["supplier_id"].tolist()

    (folder / "suppliers.csv").write_text(f"supplier,min_entries\n{least[10]},600\n")
    contract = {"suppliers": {"path": str(folder / "suppliers.csv")}}
    before, after = quote(contract)["revenue"].values()
    runs = [run_job(plain | change, spark, market.date) for change in ({}, contract)]
    print(
        f"A contract: quoted {before - after:.2f}, and the job loses "
        f"{runs[0].facts.totals.revenue - runs[1].facts.totals.revenue:.2f}. "
        f"The report estimates {bound_costs(market_of(runs[1])).sum():.2f}."
    )

    period = {"start": market.date, "end": market.date + datetime.timedelta(_NIGHTS - 1)}
    rows = [
        {"campaign": "entries", "supplier": least[5], "entries": 400 * _NIGHTS, "max_rank": 5},
        {"campaign": "views", "supplier": least[15], "views": 120 * _NIGHTS},
    ]
    pd.DataFrame([row | period for row in rows]).to_csv(folder / "campaigns.csv", index=False)
    campaigns = {"campaigns": {"path": str(folder / "campaigns.csv")}}
    quoted = {name: round(one["cost"], 2) for name, one in quote(campaigns)["campaigns"].items()}
    forecast, real, twin = 0.0, 0.0, {"output": {"path": str(folder / "twin")}}
    shutil.copytree(folder / "out", folder / "twin")
    for _ in range(_NIGHTS):
        without, run = (run_job(plain | one, spark, market.date) for one in (twin, campaigns))
        days, ranks = run.facts.settings.expertise.horizon_days, market.lists_of(run)
        forecast += (without.facts.totals.revenue - run.facts.totals.revenue) / days
        lost = market.rates(market.lists_of(without)) - market.rates(ranks)
        real += (lost @ market.revenue).sum() / 7
        market.show(ranks).to_parquet(folder / f"impressions/{market.date}.parquet")
        market.write_sales(folder, ranks, 1)
    print(run.read("deliveries").to_pandas().round(1).to_string())
    noted = run.read("deliveries").to_pandas().groupby("campaign")["cost"].sum() / days
    print(f"Campaigns: quoted {quoted}, and the runs noted {noted.round(2).to_dict()}.")
    print(f"The lists lost {forecast:.2f} of forecast revenue, and {real:.2f} of real sales.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), int(sys.argv[1]) if sys.argv[1:] else 0)
