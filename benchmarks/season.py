"""Forecast with and without ``expertise.season``, and hold both against the next 30 days."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from benchmarks.forecast import CONFIG
from fairalloc.engine.arrow import to_arrow
from fairalloc.engine.session import spark_session
from fairalloc.expertise.frames import Learned, read_profiles
from fairalloc.expertise.scores import Utilities, score_all
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.stages.learn import learn
from fairalloc.pipeline.stages.read import read
from fairalloc.settings.load import load_settings

_HORIZON, _LENGTH = 30, 15
_ERRORS = ["pairs", "money", "top lists' money"]


def _retail(data: Path) -> pd.DataFrame:
    """Return both years of Online Retail."""
    codes, days = {"InvoiceNo": str, "StockCode": str}, sorted(data.glob("online_retail/*.csv"))
    later = (pd.read_csv(day, dtype=codes, parse_dates=["InvoiceDate"]) for day in days)
    return pd.concat([pd.read_parquet(data / "online_retail_2010.parquet"), *later])


def _growing(_data: Path) -> pd.DataFrame:
    """Invent a shop of the same two years, with no season.

    Resellers join at a steady rate, and each buys a little more every day.
    """
    rng, resellers, products, days = np.random.default_rng(0), 1500, 300, 740
    tastes = rng.gamma(0.3, size=(resellers, products)) * rng.lognormal(0, 0.8, products)
    rates = rng.lognormal(-2, 0.8, (resellers, 1)) * np.linspace(1, 1.5, days)
    joined = rng.integers(-150, days, (resellers, 1)) <= np.arange(days)
    counts, prices = rng.poisson(rates * joined), rng.lognormal(1, 0.7, products).round(2)
    parts = []
    for reseller, taste in enumerate(tastes):
        day = np.repeat(np.arange(days), counts[reseller])
        product = rng.choice(products, len(day), p=taste / taste.sum())
        columns = {
            "CustomerID": reseller,
            "StockCode": product,
            "InvoiceDate": pd.Timestamp("2009-12-01") + pd.to_timedelta(day, "D"),
            "Quantity": rng.geometric(0.4, len(day)),
            "UnitPrice": prices[product],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)


def _figures(learned: Learned, products: pd.DataFrame, sold: pd.DataFrame) -> dict[str, float]:
    """Return forecast ÷ real, and the precision, over the resellers and products that it knew."""
    rows = to_arrow(learned.profiles)
    profiles, revenue = read_profiles(rows), products["revenue"].to_numpy(float)
    units = sold.reindex(index=rows["reseller_id"].to_pylist(), columns=products["product_id"])
    bought, money = units.notna().to_numpy(), units.fillna(0).to_numpy() * revenue
    expertise = score_all(learned.model, profiles)
    utility = Utilities(learned.model, profiles, revenue)[np.arange(len(rows))]

    def top(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, np.argpartition(-by, _LENGTH)[:, :_LENGTH], 1)

    return {
        "pairs": expertise.sum(dtype=float) / bought.sum(),
        "money": utility.sum(dtype=float) / money.sum(),
        "top lists' money": top(utility, utility).sum() / top(money, utility).sum(),
        "precision@15": top(bought, expertise)[bought.any(axis=1)].mean(),
    }


def _trial(spark: SparkSession, overrides: list[str], date: pd.Timestamp) -> pd.Series:
    """Return the figures of one date, without the setting and with it."""
    without, with_it = (
        load_settings(CONFIG, [*overrides, f"expertise.season={on}"]) for on in ("false", "true")
    )
    with Context(spark, 0) as job:
        logs = read(job, with_it, date.date())
        later = logs.inputs.later.where(F.col("day") < day_number(date.date()) + _HORIZON)
        sold = to_arrow(later).to_pandas().groupby(["reseller_id", "product_id"])["units"].sum()
        figures: dict[tuple[str, str], float] = {}
        for label, settings in ("without", without), ("with", with_it):
            job.cached(logs.events)
            learned = learn(job, logs, settings)
            found = _figures(learned, logs.inputs.products, sold.unstack())
            figures |= {(name, label): value for name, value in found.items()}
    return pd.Series(figures | {("factor", ""): learned.description["season"] or np.nan})


SHOPS = {"retail": _retail, "growing": _growing}


def main() -> None:
    """Print a table for each shop, with a row for each date."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds online_retail and its year 2010")
    parser.add_argument("--shops", nargs="+", choices=SHOPS, default=list(SHOPS))
    parser.add_argument("--dates", nargs="+", default=pd.date_range("2011-01-03", None, 12, "28D"))
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, spark_session(small=True) as spark:
        for shop in given.shops:
            SHOPS[shop](given.data).to_parquet(log := Path(folder, f"{shop}.parquet"), index=False)
            overrides, rows = [f"purchases.path={log}", "expertise.units=learned", *given.set], {}
            for date in map(pd.Timestamp, given.dates):
                rows[str(date.date())] = row = _trial(spark, overrides, date)
                print(shop, date.date(), *row.round(3), file=sys.stderr)
            table = pd.DataFrame(rows).T.sort_index(axis=1)
            means, errors = table.mean(), table[_ERRORS].apply(np.log).abs().mean()
            table.loc["mean"], table.loc["mean |log|"] = means, errors
            print(f"\n{shop}\n{table.round(4).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
