"""Simulate 30 nights of resellers who answer to their lists, and measure what the floors cost.

The truth comes from running the whole platform with floors, and again without. The experiment runs
each half as a market of its own. For contrast, an ordinary A/B test frees one half of the floors
and leaves all of them to the other.
"""

import argparse
import copy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.simulator import Simulator, World
from fairalloc import Bounds, allocate
from fairalloc.analysis.experiment.measures import PERIODS
from fairalloc.analysis.experiment.results import compare_arms
from fairalloc.settings.experiment import Experiment

_NIGHTS, _LENGTH, _EXPOSURE_SHARE = 30, 10, 0.5
# A product sells five times as often while it is on the reseller's list.
_WORLD = World(repeat=4, new=4, habit=1)
# The forecast's prior counts as this many sales of a pair.
_PRIOR_SALES = 2.0
_SETTINGS = f"""\
purchases.path = "purchases.csv"
output.path = "out"

[allocation]
min_products = {_LENGTH}
exposure_share = {_EXPOSURE_SHARE}

[experiment]
name = "floors-{{salt}}"
start = "{{start}}"
arms.no_floors.share = 0.5
arms.no_floors.allocation.exposure_share = 0
"""


class Market:
    """The simulated marketplace, whose tastes the platform knows only roughly."""

    def __init__(self, resellers: int, products: int, seed: int) -> None:
        self._start = start = Simulator(resellers, products, _WORLD, seed)
        self.prior, self.revenue = start.weekly_rates / 7, start.revenue
        rng = np.random.default_rng(seed)
        start.weekly_rates *= rng.gamma(_PRIOR_SALES, 1 / _PRIOR_SALES, self.prior.shape)
        self.history = [start.sell(start.unlisted, _NIGHTS) for _ in PERIODS[1:]]
        self.earlier = [self.counts(rows) for rows in self.history[::-1]]
        self.known = np.any(self.earlier, axis=(0, 2))  # an experiment counts only these
        self.floor, self.date = _EXPOSURE_SHARE * _LENGTH * resellers / products, start.date

    def counts(self, rows: pd.DataFrame) -> np.ndarray:
        """Return each pair's number of purchases."""
        sales = np.zeros(self.prior.shape)
        np.add.at(sales, (rows["reseller"].astype(int), rows["product"].astype(int)), 1)
        return sales

    def simulate(self, markets: list[tuple[np.ndarray, float]], seed: int) -> pd.DataFrame:
        """Return the purchases. A market is a mask, and its share of the floors.

        The luck depends only on the `seed`, so two runs with one seed differ only by their lists.
        """
        world, sales, nights = copy.deepcopy(self._start), np.sum(self.earlier, axis=0), []
        world.seed, exposure = seed, np.full(sales.shape, float(world.day))
        for night in range(_NIGHTS):
            forecast = (_PRIOR_SALES + sales) / (_PRIOR_SALES / self.prior + exposure)
            listed = world.unlisted.copy()  # every entry counts as rank 1
            for members, share in markets:
                bounds = Bounds(_LENGTH, _LENGTH, round(share * self.floor))
                lists = allocate(forecast[members] * self.revenue, bounds, seed=night)
                listed[np.flatnonzero(members)[lists.resellers], lists.products] = 1
            nights.append(world.sell(listed, 1))
            sales += self.counts(nights[-1])
            exposure += 1 + _WORLD.new * listed
        return pd.concat(nights)

    def analyse(self, rows: pd.DataFrame, treated: np.ndarray, experiment: Experiment) -> dict:
        """Return what `fairalloc experiment` makes of it."""
        periods = [one @ self.revenue for one in (self.counts(rows), *self.earlier)]
        table = {f"revenue_{k}": one for k, one in enumerate(periods)}
        table |= {"before": sum(periods[1:]), "arm": treated.astype(int)}
        known = {name: column[self.known] for name, column in table.items()}
        return compare_arms(lambda of: of(known), ["revenue"], experiment.shares)

    def write(self, rows: pd.DataFrame, folder: Path) -> None:
        """Write the whole log, and the settings."""
        folder.mkdir(parents=True, exist_ok=True)
        pd.concat([*self.history, rows]).to_csv(folder / "purchases.csv", index=False)
        (folder / "settings.toml").write_text(_SETTINGS.format(salt=0, start=self.date))


def main() -> None:
    """Print the true lift from dropping the floors, and each experiment's estimate of it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resellers", type=int, default=6_000)
    parser.add_argument("--products", type=int, default=60)
    parser.add_argument("--salts", type=int, default=2)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for one log and its settings")
    given = parser.parse_args()
    market, everyone = Market(given.resellers, given.products, 0), np.ones(given.resellers, bool)
    floors, free = (
        market.counts(market.simulate([(everyone, share)], 1))[market.known] @ market.revenue
        for share in (1, 0)
    )
    for salt in range(given.salts):
        settings = tomllib.loads(_SETTINGS.format(salt=salt, start=market.date))
        experiment = Experiment.model_validate(settings["experiment"])
        treated = np.array([experiment.arm_of(str(k)) != "control" for k in range(len(everyone))])
        designs = {"own markets": 1 - treated.mean()} | ({} if salt else {"shared floors": 1})
        for design, share in designs.items():
            sales = market.simulate([(~treated, share), (treated, 0)], 2 + salt)
            if given.keep and not salt and design == "own markets":
                market.write(sales, given.keep)
            results = market.analyse(sales, treated, experiment)
            for measure, cap in ("revenue", results["cap"]), ("revenue_uncapped", np.inf):
                truth = free.clip(0, cap).sum() / floors.clip(0, cap).sum() - 1
                found = results["arms"]["no_floors"][measure]
                print(
                    f"Salt {salt}, {design}, {measure}: {found['lift']:+.1%} ({found['low']:+.1%} "
                    f"to {found['high']:+.1%}). The truth is {truth:+.1%}.",
                    flush=True,
                )


if __name__ == "__main__":
    main()
