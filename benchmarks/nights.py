"""Replay nights in a row: how steady the lists stay, and whether every product gets its turns."""

import argparse
import datetime
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.watch import ROOT
from fairalloc.engine.session import spark_session
from fairalloc.onboarding.marketplace import END, Marketplace, write_marketplace
from fairalloc.pipeline.job import run_job
from fairalloc.runs.run import Run, load_run
from fairalloc.settings.load import load_settings

_RETAIL, _RETAIL_END = ROOT / "conf" / "online_retail.toml", datetime.date(2011, 12, 10)
_TURNS = """
purchases.path = '{0}/purchases'
catalog.path = '{0}/catalog'
resellers.path = '{0}/resellers'
clusters.k = 1
stability.min_gain = 0.01
allocation = {{ min_products = 5, exposure_share = 1, carry_over = true }}
"""
_THIN = """
purchases.path = '{0}/purchases'
catalog.path = '{0}/catalog'
resellers.path = '{0}/resellers'
clusters.k = 1
allocation = {{ min_products = 10, exposure_share = 1, max_resellers = 12 }}
"""


def _replay(
    config: Path, overrides: list[str], out: Path, last: datetime.date, nights: int
) -> Iterator[Run]:
    shutil.rmtree(out, ignore_errors=True)
    settings = load_settings(config, [*overrides, f"output.path={out}"])
    with spark_session() as spark:
        for back in reversed(range(nights)):
            run_job(spark, settings, last - datetime.timedelta(back))
            yield load_run(out)


def _share_of_bound(run: Run) -> float:
    return run.manifest["totals"]["score"] / run.manifest["totals"]["score_bound"]


def steady(log: Path, folder: Path, nights: int) -> None:
    """Online Retail, with a first night and then `nights` more."""
    overrides, rows = [f"purchases.path={log}", "stability.min_gain=0.01"], []
    for run in _replay(_RETAIL, overrides, folder / "steady", _RETAIL_END, nights + 1):
        base = run.manifest["base"] or {}
        rows.append(
            {"date": run.manifest["date"], "welfare ÷ bound": _share_of_bound(run)}
            | {name: base.get(name) for name in ("changed_share", "forced", "chosen")}
            | {"clusters": run.manifest["clusters"]["k"]}
        )
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    print(f"Mean change a night: {table['changed_share'].mean():.2%}")


def turns(_: Path, folder: Path, nights: int) -> None:
    """200 resellers with lists of 5, and 3,000 products."""
    write_marketplace(Marketplace(200, 3_000, 4_000, clicks=0, newcomers=0), folder / "logs")
    (config := folder / "turns.toml").write_text(_TURNS.format(folder / "logs"))
    listed, due = [np.zeros(3_000)], [0.0]
    for run in _replay(config, [], folder / "turns", END, nights):
        counts = run.allocations["product_id"].value_counts()
        listed.append(counts.reindex(run.products["product_id"], fill_value=0).to_numpy())
        due.append(len(run.allocations) / len(run.products))
    got, owed = np.cumsum(listed, axis=0), np.cumsum(due)
    missed = sum(
        int((got[end] - got[start] < np.floor(owed[end] - owed[start] + 1e-9) - 1).sum())
        for start, end in zip(*np.triu_indices(nights + 1, 1), strict=True)
    )
    print(f"Products short of their turns, over every stretch of the {nights} nights: {missed}")
    print(
        f"Each was due {owed[-1]:.2f} and listed {got[-1].min():.0f} to {got[-1].max():.0f} times."
    )


def rules(log: Path, folder: Path, _: int) -> None:
    """One night of Online Retail under every rule at once."""
    [run] = _replay(_RETAIL, _invent_rules(log, folder), folder / "rules", _RETAIL_END, 1)
    print(f"Score ÷ bound: {_share_of_bound(run):.4f}. {run.manifest['rules']}")


def _invent_rules(log: Path, folder: Path) -> list[str]:
    """Write rules with countries as regions, and return their settings."""
    rng = np.random.default_rng(0)
    rows = pd.concat(pd.read_csv(path, dtype=str) for path in sorted(log.glob("*.csv")))
    rows = rows.dropna(subset="CustomerID").astype({"UnitPrice": float}).query("UnitPrice > 0")
    rows = rows[rows["StockCode"].str.match(r"\d{5}")].rename(
        columns={"CustomerID": "reseller", "StockCode": "product", "Country": "region"}
    )
    rows["reseller"] = rows["reseller"].str.removesuffix(".0")
    roster = rows.groupby("reseller", as_index=False)["region"].last()
    # A product ships to the countries in which it has sold.
    catalog = rows.groupby("product", as_index=False).agg(
        revenue=("UnitPrice", "median"), region=("region", lambda all_: "|".join(sorted(set(all_))))
    )
    catalog["category"] = catalog["product"].str[:3]
    bought = rows.merge(roster)[["reseller", "product"]].drop_duplicates()
    bought = bought.iloc[rng.permutation(len(bought))]
    pinned = bought[20_000:].drop_duplicates("reseller")[:1_000]
    tables = {"resellers": roster, "catalog": catalog, "blocked": bought[:20_000], "pinned": pinned}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    overrides = [f"{name}.path={folder / name}.csv" for name in tables] + [
        f"purchases.path={log}",
        'rules.match=["region"]',
        "rules.max_per_category=3",
        "rules.active_days=90",
        "rules.sold_within_days=180",
    ]
    return overrides + _suppliers_and_stock(rows, catalog, roster, pinned, folder)


def _suppliers_and_stock(
    rows: pd.DataFrame,
    catalog: pd.DataFrame,
    roster: pd.DataFrame,
    pinned: pd.DataFrame,
    folder: Path,
) -> list[str]:
    """Invent 60 uneven suppliers, stock for a fifth of the products, and some longer lists."""
    rng, odds = np.random.default_rng(1), 1 / np.arange(1, 61)
    suppliers = [f"S{k}" for k in rng.choice(len(odds), len(catalog), p=odds / odds.sum())]
    sold = rows["Quantity"].astype(float).groupby(rows["product"]).sum().clip(0) / 12
    stock = catalog["product"].map(sold) * rng.uniform(0, 1, len(catalog))
    # Pins that the stock can't carry would be refused.
    limited = (rng.random(len(catalog)) < 0.25) & ~catalog["product"].isin(pinned["product"])
    chosen = rows[rows["reseller"].isin(roster["reseller"][::20])].groupby("reseller")["product"]
    tables = {
        # One reseller in 20 may list only what it has bought, and 50 best sellers.
        "allowed": chosen.agg(lambda bought: sorted({*bought, *sold.nlargest(50).index}))
        .explode()
        .reset_index(),
        "catalog": catalog.assign(supplier=suppliers, stock=stock.round().where(limited)),
        "resellers": roster.assign(length=rng.choice([15, 25], len(roster), p=[0.9, 0.1])),
        "suppliers": pd.DataFrame({"supplier": ["S40", "S50"], "min_entries": [600, 400]}),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"more_{name}.csv", index=False)
    return [f"{name}.path={folder}/more_{name}.csv" for name in tables] + [
        'catalog.columns={supplier="supplier",stock="stock"}',
        "resellers.columns.max_products=length",
        "expertise.units=learned",
        "allocation.max_supplier_share=0.15",
        "allocation.share_by=supplier",
        "rules.max_per.supplier=4",
        "rules.keep_best=5",
        "objective={revenue_weight=0.5,product_weight=0.2,supplier_weight=0.05}",
    ]


def thin(_: Path, folder: Path, __: int) -> None:
    """6,000 resellers and 5,000 products on exactly 12 lists each, in one shard and in many."""
    write_marketplace(
        Marketplace(6_000, 5_000, 90_000, clicks=0, newcomers=0), folder / "thin_logs"
    )
    (config := folder / "thin.toml").write_text(_THIN.format(folder / "thin_logs"))
    for memory in 512, 1:
        [run] = _replay(config, [f"allocation.task_memory_mb={memory}"], folder / "thin", END, 1)
        shards = run.manifest["clusters"]["shards"]
        print(f"Shards: {shards}. Welfare ÷ bound: {_share_of_bound(run):.4f}")


def main() -> None:
    """Run the chosen cases."""
    cases = {case.__name__: case for case in (steady, turns, rules, thin)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=f"of: {', '.join(cases)}")
    parser.add_argument("--nights", type=int, default=14)
    parser.add_argument("--log", type=Path, default=ROOT.parent / "shared/data/online_retail")
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "nights")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"there is no case {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        cases[name](arguments.log.resolve(), arguments.folder.resolve(), arguments.nights)


if __name__ == "__main__":
    main()
