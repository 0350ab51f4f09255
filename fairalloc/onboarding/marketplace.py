"""Generate a marketplace of any size: long-tailed products, niches, repeat buying and clicks."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from fairalloc.errors import InputError

#: The day after the last event.
END = datetime.date(2025, 7, 1)

_REPEAT_SHARE = 0.3
_NICHE_SHARE = 0.55
_DEPARTMENT_SHARE = 0.25
_RETURN_SHARE = 0.01
_NEW_SHARE = 0.02
_REGIONS = ("North", "South", "East", "West")
_REGIONAL_SHARE = 0.3
_PINNING_SHARE = 0.1
_PRODUCTS_PER_SUPPLIER = 15
_LIMITED_STOCK_SHARE = 0.2
_ROWS_PER_FILE = 500_000


@dataclass(frozen=True)
class Marketplace:
    """The size of a marketplace.

    Each reseller buys at least once, but for the `newcomers`, who are only on the roster. A few
    products are only in the catalogue. `purchases` doesn't count the returns that follow some.
    With `rules`, the same logs come with regions, and with blocked and pinned pairs. With
    `suppliers`, the catalogue gains a supplier and a stock.
    """

    resellers: int = 3_000
    products: int = 600
    purchases: int = 40_000
    clicks: int = 60_000
    categories: int = 24
    newcomers: int = 50
    days: int = 180
    seed: int = 0
    rules: bool = False
    suppliers: bool = False

    def __post_init__(self) -> None:
        if min(self.resellers, self.products, self.categories, self.days) < 1:
            raise InputError("A marketplace needs at least 1 reseller, product, category and day.")
        if not 0 <= self.newcomers < self.resellers <= self.purchases + self.newcomers:
            raise InputError("A marketplace needs a purchase for each reseller but the newcomers.")


def write_marketplace(size: Marketplace, folder: Path) -> None:
    """Write each table of `generate` as a folder of Parquet."""
    for name, table in generate(size).items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for stale in (folder / name).glob("generated-*.parquet"):
            stale.unlink()
        for number, start in enumerate(range(0, max(1, len(table)), _ROWS_PER_FILE)):
            part = table.iloc[start : start + _ROWS_PER_FILE]
            part = part.astype(dict.fromkeys(part.select_dtypes("category"), "string"))
            path = folder / name / f"generated-{number:04}.parquet"
            part.to_parquet(path, index=False, coerce_timestamps="us")


def generate(size: Marketplace) -> dict[str, pd.DataFrame]:
    """Return the tables by the names of their sections; the same `size` gives the same rows."""
    rng = np.random.default_rng(size.seed)
    shop = _Products(size, rng)
    buyers = size.resellers - size.newcomers
    reseller_ids = pd.Index([f"R{number:07}" for number in range(size.resellers)])
    product_ids = pd.Index([f"P{number:06}" for number in range(size.products)])
    niches = shop.category[shop.draw(np.zeros(buyers, int), np.full(buyers, size.products))]
    activity = rng.lognormal(0, 1.3, buyers)

    def events(who: np.ndarray, what: np.ndarray, seconds: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "reseller": pd.Categorical.from_codes(who, reseller_ids),
                "product": pd.Categorical.from_codes(what, product_ids),
                "time": pd.Timestamp(END, tz="UTC") - pd.to_timedelta(seconds, unit="s"),
            }
        )

    def active(count: int) -> np.ndarray:
        return rng.choice(buyers, count, p=activity / activity.sum())

    def ages(count: int) -> np.ndarray:
        return rng.integers(2, size.days * 86_400, count)

    who = np.sort(np.concatenate([np.arange(buyers), active(size.purchases - buyers)]))
    what = shop.choose(niches[who])
    first = np.searchsorted(who, who)
    earlier = first + (rng.random(len(who)) * (np.arange(len(who)) - first)).astype(int)
    what = np.where(rng.random(len(who)) < _REPEAT_SHARE, what[earlier], what)
    purchases = events(who, what, ages(len(who)))
    purchases["quantity"] = rng.geometric(0.6, len(who))
    purchases["unit_price"] = shop.price[what]
    returns = purchases[rng.random(len(who)) < _RETURN_SHARE]
    returns = returns.assign(quantity=-returns.quantity, time=returns.time + pd.Timedelta("1s"))
    clickers = active(size.clicks)
    tables = {
        "purchases": pd.concat([purchases, returns]).sort_values("time", kind="stable"),
        "clicks": events(clickers, shop.choose(niches[clickers]), ages(size.clicks)),
        "catalog": pd.DataFrame(
            {
                "product": product_ids,
                "name": [f"Item {j} of range {c}" for j, c in enumerate(shop.category)],
                "category": [f"Range {c}" for c in shop.category],
                "revenue": (shop.price * rng.uniform(0.1, 0.3, size.products)).round(2),
            }
        ),
        "resellers": pd.DataFrame({"reseller": reseller_ids}),
    }
    # These draw last, so that they leave the rows above as they are.
    tables = _with_rules(tables, rng) if size.rules else tables
    return _with_suppliers(tables, size.days, rng) if size.suppliers else tables


def _with_suppliers(
    tables: dict[str, pd.DataFrame], days: int, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Give runs of neighbouring products a supplier, and some products ten days of stock."""
    catalog, log = tables["catalog"], tables["purchases"]
    count = len(catalog)
    supplier = np.cumsum(rng.random(count) < 1 / _PRODUCTS_PER_SUPPLIER)
    stock = np.ceil(np.bincount(log["product"].cat.codes, minlength=count) * 10 / days) + 1
    if "pinned" in tables:  # so that the pins alone can't sell a product out
        stock += np.bincount(tables["pinned"]["product"].cat.codes, minlength=count)
    limited = rng.random(count) < _LIMITED_STOCK_SHARE
    catalog = catalog.assign(
        supplier=[f"Supplier {number}" for number in supplier],
        stock=pd.Series(stock).astype("Int64").where(limited),
    )
    return tables | {"catalog": catalog}


def _with_rules(
    tables: dict[str, pd.DataFrame], rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Sell some products in two regions only, block what was returned, and pin some last buys."""
    catalog, roster, log = tables["catalog"], tables["resellers"], tables["purchases"]
    regional = rng.random(len(catalog)) < _REGIONAL_SHARE
    regions = ["|".join(rng.choice(_REGIONS, 2, replace=False)) if r else None for r in regional]
    pairs = log[["reseller", "product"]]
    blocked = pairs[log["quantity"] < 0].drop_duplicates()
    safe = ~regional[log["product"].cat.codes] & ~log["reseller"].isin(blocked["reseller"])
    last = pairs[safe].drop_duplicates("reseller", keep="last")
    return tables | {
        "catalog": catalog.assign(region=pd.array(regions, "string")),
        "resellers": roster.assign(region=rng.choice(_REGIONS, len(roster))),
        "blocked": blocked,
        "pinned": last[rng.random(len(last)) < _PINNING_SHARE],
    }


class _Products:
    """Products in categories of uneven size. Neighbouring categories form a department."""

    def __init__(self, size: Marketplace, rng: np.random.Generator) -> None:
        self.rng = rng
        breadth = rng.lognormal(0, 0.8, size.categories)
        self.category = np.sort(
            rng.choice(size.categories, size.products, p=breadth / breadth.sum())
        )
        level = rng.lognormal(3, 0.7, size.categories)
        self.price = (1 + level[self.category] * rng.lognormal(0, 0.5, size.products)).round(2)
        appeal = (rng.permutation(size.products) + 10.0) ** -0.9
        appeal[rng.permutation(size.products)[: int(size.products * _NEW_SHARE)]] = 0
        self.cumulative = np.concatenate([[0], np.cumsum(appeal)])
        self.department_size = max(1, round(size.categories**0.4))

    def draw(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Draw a product by appeal from each range of product numbers."""
        low, high = self.cumulative[start], self.cumulative[end]
        point = low + self.rng.random(len(start)) * (high - low)
        return np.minimum(np.searchsorted(self.cumulative, point, side="right"), end) - 1

    def choose(self, niches: np.ndarray) -> np.ndarray:
        """Draw a product from each niche, from its department, or from the whole shop."""
        roll = self.rng.random(len(niches))
        reach = np.select(
            [roll < _NICHE_SHARE, roll < _NICHE_SHARE + _DEPARTMENT_SHARE],
            [1, self.department_size],
            self.category[-1] + 1,
        )
        first = niches // reach * reach
        return self.draw(*np.searchsorted(self.category, [first, first + reach]))
