"""An invented marketplace, whose resellers answer to their lists. It says nothing of a real one."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fairalloc.runs.run import Run

START = datetime.date(2025, 1, 6)
#: Product k is from the supplier "s" and k modulo this.
SUPPLIERS = 40
_TASTES = 4


@dataclass(frozen=True)
class World:
    """What a listing does.

    Attributes
    ----------
    repeat, new
        At rank 1, it adds so many times a pair's own rate: for a product that the reseller has
        sold, and for any other. Further down, that is divided by log2(rank + 1).
    fade
        The share of the effect that is lost for each week listed and not sold.
    displaced
        The share of the added sales that comes out of the reseller's other products.
    habit
        A pair's own rate is so many times as high once it has sold, up to half a sale a week.
    """

    repeat: float
    new: float
    fade: float = 0.0
    displaced: float = 0.0
    habit: float = 12.0


class Simulator:
    """The marketplace on its `day`, counted from `START`. Lists are a matrix of ranks, 0 for none.

    The luck depends only on the seed and the day, so two copies differ only by their lists.
    """

    def __init__(self, resellers: int, products: int, world: World, seed: int) -> None:
        rng = np.random.default_rng(seed)
        taste = rng.normal(size=(resellers, _TASTES)) @ rng.normal(size=(_TASTES, products))
        shares = np.exp(0.5 * taste + rng.normal(0, 0.8, products))
        shares /= shares.sum(axis=1, keepdims=True)
        self.weekly_rates = shares * rng.lognormal(-0.6, 0.6, (resellers, 1))
        self.revenue = rng.lognormal(2, 0.6, products).round(2)
        self._visits = rng.beta(0.6, 1.8, resellers)
        self.world, self.seed, self.day = world, seed, 0
        self.sold, self._ignored = np.zeros(shares.shape, bool), np.zeros(shares.shape)
        self.unlisted = np.zeros(shares.shape, np.int8)

    @property
    def date(self) -> datetime.date:
        """Today's date."""
        return START + datetime.timedelta(self.day)

    def rates(self, ranks: np.ndarray) -> np.ndarray:
        """Return each pair's expected sales in a week with these lists."""
        world, plain = self.world, self.weekly_rates
        own = np.where(self.sold, np.maximum(plain, np.minimum(world.habit * plain, 0.5)), plain)
        at, added = np.nonzero(ranks), np.zeros(own.shape)
        effect = np.where(self.sold[at], world.repeat, world.new) / np.log2(ranks[at] + 1.0)
        added[at] = own[at] * effect * (1 - world.fade) ** np.floor(self._ignored[at] + 1e-9)
        taken = world.displaced * added.sum(axis=1) / (own + added).sum(axis=1)
        return (own + added) * (1 - taken[:, None])

    def sell(self, ranks: np.ndarray, days: int) -> pd.DataFrame:
        """Let some days pass, and return their purchases."""
        rng, means = np.random.default_rng([self.seed, self.day]), self.rates(ranks) * days / 7
        # Arrivals at the rate 1, up to each mean: a higher mean then never sells less.
        waits = rng.exponential(size=means.size)
        cells, parts = np.arange(means.size), []
        while len(cells):
            cells = cells[waits[cells] < means.flat[cells]]
            parts.append(cells)
            waits[cells] += rng.exponential(size=len(cells))
        resellers, products = np.unravel_index(np.concatenate(parts), means.shape)
        self._ignored += (ranks > 0) * days / 7
        self.sold[resellers, products], self._ignored[resellers, products] = True, 0
        rows = self._log(resellers, products, rng.integers(days, size=len(products)))
        self.day += days
        return rows.assign(unit_price=self.revenue[products])

    def show(self, ranks: np.ndarray) -> pd.DataFrame:
        """Return today's impressions. Resellers come at random, and scroll to a random depth."""
        rng = np.random.default_rng([self.seed, self.day, 1])
        comes = rng.random(len(ranks)) < self._visits * (0.7 if self.date.weekday() > 4 else 1)
        depth = comes * (1 + rng.geometric(0.2, len(ranks)))
        seen = np.nonzero((ranks > 0) & (ranks <= depth[:, None]))
        return self._log(seen[0], seen[1], np.zeros(len(seen[0]), int)).assign(rank=ranks[seen])

    def _log(self, resellers: np.ndarray, products: np.ndarray, days: np.ndarray) -> pd.DataFrame:
        ids = {"reseller": resellers.astype(str), "product": products.astype(str)}
        return pd.DataFrame(ids | {"time": np.datetime64(self.date, "ms") + days * 86_400_000})

    def lists_of(self, run: Run) -> np.ndarray:
        """Return a run's lists."""
        entries, ranks = run.allocations, self.unlisted.copy()
        ranks[entries["reseller_id"].astype(int), entries["product_id"].astype(int)] = entries[
            "rank"
        ]
        return ranks

    def write_start(self, folder: Path, weeks: int) -> dict[str, dict]:
        """Write the roster, the catalogue and some weeks without lists. Return their settings."""
        (folder / "purchases").mkdir(parents=True)
        for _ in range(weeks):
            self.write_sales(folder, self.unlisted, 7)
        resellers, products = np.arange(len(self.sold)), np.arange(len(self.revenue))
        pd.DataFrame({"reseller": resellers}).to_csv(folder / "resellers.csv", index=False)
        suppliers = np.char.add("s", (products % SUPPLIERS).astype(str))
        catalog = {"product": products, "revenue": self.revenue, "supplier": suppliers}
        pd.DataFrame(catalog).to_csv(folder / "catalog.csv", index=False)
        return {
            "purchases": {"path": folder / "purchases"},
            "resellers": {"path": folder / "resellers.csv"},
            "catalog": {"path": folder / "catalog.csv", "columns": {"supplier": "supplier"}},
            "output": {"path": folder / "out"},
        }

    def write_sales(self, folder: Path, ranks: np.ndarray, days: int) -> float:
        """Let some days pass, add their purchases to the log, and return their income."""
        path, rows = folder / "purchases" / f"{self.date}.parquet", self.sell(ranks, days)
        rows.to_parquet(path, index=False)
        return float(rows["unit_price"].sum())
