"""Measure what ``lift.withhold`` gains in invented worlds, and how often its interval is right.

``income`` runs the whole job once a week, with and without the setting. ``coverage`` needs hundreds
of trials, so it puts a plain forecast in the job's place, before the job's own test and estimate.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

from benchmarks.simulator import Simulator, World
from fairalloc import run_job
from fairalloc.engine.session import start_spark
from fairalloc.lift.estimate import caused_revenue
from fairalloc.lift.kinds import kind_of
from fairalloc.lift.trial import Wanted, draw, tally
from fairalloc.settings.recommended import RECOMMENDED_OBJECTIVE

WORLDS = {
    "new": World(0.1, 15, fade=0.3),
    "mixed": World(0.5, 6, fade=0.15),
    "alike": World(2, 2),
    "displaced": World(0.5, 6, fade=0.15, displaced=1),
    "nothing": World(0, 0),
}
_WEEKS_BEFORE, _WEEKS, _LENGTH, _WITHHOLD = 16, 12, 10, 0.05


def income(spark: SparkSession, market: Simulator, more: dict[str, dict], verbose: bool) -> float:
    """Return the real income of some weeks with the job's lists."""
    total, caused = 0.0, 0.0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = market.write_start(folder, _WEEKS_BEFORE) | more
        for _ in range(_WEEKS):
            run = run_job(settings, spark, market.date)
            if verbose and run.manifest["lift"]:
                print(run.read("lift").to_pandas().round(2).to_string(), run.manifest["lift"])
            ranks, truth = market.lists_of(run), caused
            caused += ((market.rates(ranks) - market.rates(market.unlisted)) @ market.revenue).sum()
            total += market.write_sales(folder, ranks, 7)
    if found := (run.manifest["lift"] or {}).get("caused"):
        print(
            f"  The last run says the lists caused {found['revenue']:,.0f} ({found['low']:,.0f}"
            f" to {found['high']:,.0f}). The truth is {truth:,.0f}."
        )
    return total


def holds_truth(market: Simulator, weeks: int) -> bool:
    """Tell whether the interval of caused revenue holds the truth, after some weeks of lists."""
    rng, rows, truth = np.random.default_rng(market.seed), [], 0.0
    for _ in range(_WEEKS_BEFORE):
        market.sell(market.unlisted, 7)
    # The forecast is too high, and is wrong by a lasting factor for each pair.
    errors = 1.3 * rng.lognormal(0, 0.5, market.sold.shape)
    keys, everyone = rng.integers(2**62, size=(len(errors), 1)), np.arange(len(errors))[:, None]
    for _ in range(weeks):
        chances = market.rates(market.unlisted) * errors
        best = np.argsort(-chances * market.revenue * np.where(market.sold, 0.3, 1))
        best = best[:, : 2 * _LENGTH]
        withheld = draw(keys, best, market.day) < _WITHHOLD
        place = np.cumsum(~withheld, axis=1)
        tested, ranks = np.less(place - ~withheld, _LENGTH), market.unlisted.copy()
        ranks[everyone, best] = place * (tested & ~withheld)
        at, withheld = (np.nonzero(tested)[0], best[tested]), withheld[tested]
        ones, places = np.ones(len(withheld)), np.full(ranks.shape, -1)
        places[at] = np.arange(len(ones))
        kinds, revenue = kind_of(market.sold[at], 0 * ones), market.revenue[at[1]]
        wanted = Wanted(kinds, _WITHHOLD * ones, withheld, chances[at], ones, revenue, ~withheld)
        truth += ((market.rates(ranks) - market.rates(market.unlisted)) @ market.revenue).sum()
        sales = market.sell(ranks, 7)
        sellers = places[sales["reseller"].astype(int), sales["product"].astype(int)]
        sellers = sellers[sellers >= 0]
        rows.append(tally(wanted, sellers, np.ones(len(sellers)), by_units=False))
    found = caused_revenue(pd.concat(rows))
    return found is not None and found.ends[0] <= truth <= found.ends[1]


def main() -> None:
    """Print the ratio of incomes, or the interval's coverage, in each world."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["income", "coverage"])
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS))
    parser.add_argument("--floors", action="store_true", help="and the recommended weights")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--verbose", action="store_true")
    given = parser.parse_args()
    if given.what == "coverage":
        for name in given.worlds:
            seeds = range(given.seed, given.seed + given.trials)
            held = [holds_truth(Simulator(1_000, 100, WORLDS[name], seed), 4) for seed in seeds]
            print(f"{name}: the interval held the truth in {sum(held)} of {len(held)} trials.")
        return
    spark = start_spark({"spark.master": "local[1]"}, small=True)
    plain: dict[str, dict] = {
        "allocation": {"min_products": _LENGTH, "exposure_share": 0.5 * given.floors},
        "objective": RECOMMENDED_OBJECTIVE.model_dump() if given.floors else {},
        "clusters": {"k": 1},
    }
    for name in given.worlds:
        seed = given.seed + list(WORLDS).index(name)  # so that the worlds don't share their luck
        before, after = (
            income(spark, Simulator(2_500, 400, WORLDS[name], seed), one, given.verbose)
            for one in (plain, plain | {"lift": {"withhold": _WITHHOLD}})
        )
        print(
            f"{name}: {after:,.0f} against {before:,.0f}, {after / before:.3f} times.", flush=True
        )


if __name__ == "__main__":
    main()
