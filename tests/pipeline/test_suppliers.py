"""Suppliers, stock, the objective and the rules of a list, across shards."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from tests.pipeline.shop import cli, run

pytestmark = pytest.mark.usefixtures("tiny_shards")

M, N, LENGTH = 48, 24, 5
IDS = np.array([f"r{i:02}" for i in range(M)])
SKUS = np.array([f"p{j:02}" for j in range(N)])
SUPPLIERS = np.repeat(["acme", "bolt", "core", "dune", ""], [10, 6, 4, 2, 2])
SETTINGS = """
purchases.path = '{0}/purchases.csv'
expertise.path = '{0}/scores.csv'
catalog.path = '{0}/catalog.csv'
catalog.columns.supplier = "supplier"
clusters.k = 1
allocation.min_products = 5
output.path = '{0}/out'
"""
STOCK = "catalog.columns.stock=stock"


class Market:
    """Resellers with scores of their own, and a catalogue with suppliers."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.folder, self.config = folder, folder / "settings.toml"
        self.expertise = (rng.random((M, N)) ** 2 * np.linspace(0.9, 0.2, N)).clip(0.01).round(3)
        self.revenue = rng.integers(1, 6, N).astype(float)
        self.active = np.arange(M) % 6 > 0
        days = np.where(self.active, "2025-06-30", "2025-03-01")
        self.write("purchases", reseller=IDS, product="p00", time=days)
        self.config.write_text(SETTINGS.format(folder))

    def write(self, name, **columns):
        pd.DataFrame(columns).to_csv(self.folder / f"{name}.csv", index=False)
        return f"{name}.path={self.folder / name}.csv"

    def run(self, *overrides, command="run", **catalog):
        i, j = np.nonzero(self.expertise >= 0)
        self.write("scores", reseller=IDS[i], product=SKUS[j], expertise=self.expertise[i, j])
        self.write("catalog", product=SKUS, revenue=self.revenue, supplier=SUPPLIERS, **catalog)
        return cli(command, "--config", self.config, "--set", "seed=0", *overrides)

    def lists(self, shards=4):
        stored = load_run(self.folder / "out")
        assert stored.manifest["clusters"]["shards"] >= shards
        chosen = np.zeros((M, N), bool)
        lists = stored.allocations
        chosen[IDS.searchsorted(lists.reseller_id), SKUS.searchsorted(lists.product_id)] = True
        return stored, chosen


def by_supplier(values):
    return pd.Series(values).groupby(np.where(SUPPLIERS == "", SKUS, SUPPLIERS)).sum()


def test_everything_at_once(spark, tmp_path, either_way):
    market, family = Market(tmp_path), np.arange(N) % 5
    market.expertise[1] = 0  # a worthless list
    market.revenue[7] = 0
    market.expertise[::2, 5] = 0  # sold out, and so not even a filler
    stock = np.where(np.arange(N) % 3 == 1, 2.5, np.nan)
    stock[[0, 5]] = 6, 0
    lengths = np.where(np.arange(M) < 42, LENGTH, [0, 2, 7] * 16)
    overrides = [
        STOCK,
        market.write(
            "resellers",
            reseller=IDS,
            longest=pd.Series(lengths, dtype="Int64").where(lengths != LENGTH),
        ),
        "resellers.columns.max_products=longest",
        market.write(
            "suppliers",
            supplier=["acme", "dune", "unknown"],
            min_entries=[0, 25, 1],
            max_entries=[50, None, 1],
        ),
        market.write("allowed", reseller="r02", product=SKUS[::2]),
        market.write("erased", reseller=["leaver"]),
        *("rules.max_per={supplier=3,family=2}", "rules.keep_best=1", "rules.active_days=30"),
        "objective={revenue_weight=0.5,product_weight=0.2,supplier_weight=0.1}",
    ]
    with open(tmp_path / "purchases.csv", "a") as log:
        log.write("leaver,p00,2025-06-30\n")
    assert market.run(*overrides, command="check", stock=stock, family=family) == 0
    assert market.run(*overrides, stock=stock, family=family) == 0
    stored, chosen = market.lists()

    assert (chosen.sum(axis=1) == lengths).all() and not chosen[2, 1::2].any()
    assert max(by_supplier(row).max() for row in chosen) <= 3
    assert max(np.bincount(family, row).max() for row in chosen) <= 2
    units = (chosen * market.expertise).sum(axis=0)
    assert not (units > stock).any() and (units > 0.7 * stock).any()
    assert stored.products.expected_units.to_numpy() == pytest.approx(units, rel=1e-5)
    entries = by_supplier(chosen[market.active].sum(axis=0))
    assert entries["acme"] <= 50 and entries["dune"] >= 25
    assert stored.suppliers.set_index("supplier_id").entries.to_dict() == entries[:4].to_dict()
    rules, floors = stored.manifest["rules"], stored.products.min_resellers
    assert floors[5] == 0 and not chosen[:, 5].any()
    assert rules["lowered_floors"] == (floors < stored.products.derived_floor).sum()

    # A reseller keeps its best product, unless stock is short.
    utility = market.expertise * market.revenue
    utility[2, 1::2] = utility[:, 5] = 0
    served = np.flatnonzero((lengths > 0) & utility.any(axis=1))
    best = utility[served].argmax(axis=1)
    assert chosen[served, best][np.isnan(stock[best])].all()
    assert rules["kept_dropped"] == len(served) - stored.allocations.kept.sum() > 0

    worth, top = (chosen * utility).sum(axis=1), stored.resellers.top_utility.sum()
    earned = (chosen * utility).sum(axis=0)
    score = np.log(worth[served]).mean() + 0.5 * (earned.sum() / top - 1)
    for weight, values in (0.2, earned), (0.1, by_supplier(earned)):
        score += weight * np.log(values * len(values) / top + 0.01).mean()
    totals = stored.manifest["totals"]
    assert totals["score"] == pytest.approx(np.exp(score), rel=1e-5)
    # Catalogues of their own are not meant for two dozen products, but must keep every promise.
    assert (0.8 if either_way else 0.95) < totals["score"] / totals["score_bound"] <= 1
    assert 0 < totals["nash_welfare"] <= totals["upper_bound"]
    assert stored.metrics.zero_utility_resellers[0] == M - len(served)
    assert any("1 list is worth nothing" in line for line in stored.manifest["warnings"])
    for path in Path(stored.location).rglob("*.parquet"):
        assert "leaver" not in pd.read_parquet(path).to_string()


def test_suppliers_bounds_with_no_slack_are_met(spark, tmp_path):
    market, asked = Market(tmp_path), {"acme": 20, "bolt": 40, "core": 84, "dune": 96}
    contracts = {"min_entries": asked.values(), "max_entries": asked.values()}
    suppliers = market.write("suppliers", supplier=asked.keys(), **contracts)
    assert market.run(suppliers, "rules.max_per.supplier=2") == 0
    stored, chosen = market.lists()
    assert by_supplier(chosen.sum(axis=0))[:4].to_dict() == asked
    # acme's ten products were due 5 each, and the two without a supplier find no slot.
    assert (stored.products.min_resellers[:10].sum(), stored.products.min_resellers[23]) == (20, 0)
    totals = stored.manifest["totals"]
    assert totals["nash_welfare"] > 0.95 * totals["upper_bound"]


def test_more_variants_earn_no_more_places(spark, tmp_path):
    market = Market(tmp_path)
    shares = (
        "allocation.share_by=supplier",
        "allocation.exposure_share=0.9",
        "allocation.carry_over=true",
    )
    assert market.run(*shares, "allocation.max_supplier_share=0.2") == 0
    stored, chosen = market.lists()
    assert by_supplier(chosen.sum(axis=0)).between(36, 48).all()  # 0.9 × 240 ÷ 6, and 0.2 × 240
    assert list(stored.suppliers.unrounded_floor) == [36] * 4


def test_turns_that_the_rules_leave_no_place_for_stay_owed_with_a_warning(spark, tmp_path):
    """Two suppliers and two lone products are due 36 places each, in a family that has 48."""
    market, family = Market(tmp_path), np.arange(N).clip(max=16)
    shares = "allocation={min_products=5,share_by='supplier',exposure_share=0.9,carry_over=true}"
    assert market.run(shares, "rules.max_per.family=1", family=family) == 0
    stored, chosen = market.lists()
    owed = 36 - by_supplier(chosen.sum(axis=0))
    assert list(stored.suppliers.owed) == pytest.approx(list(owed[:4].clip(0)))
    warnings = " ".join(stored.manifest["warnings"])
    for kind, overdue in ("supplier", owed[:4] > 1), ("product", owed[4:] > 1):
        assert (f"no place for the turns of {overdue.sum()} {kind}" in warnings) == overdue.any()
    assert "supplier" in warnings and (owed[:4] > 1).any()


def test_keep_best_gives_way_to_a_ceiling_and_lowers_no_floor_that_fits(spark, tmp_path):
    market = Market(tmp_path)
    utility = market.expertise * market.revenue
    best = np.argsort(-utility, axis=1, kind="stable")[:, :2]
    favourite = np.bincount(best.ravel()).argmax()
    ceilings = pd.Series(3, range(N), "Int64").where(np.arange(N) == favourite)
    assert market.run("rules.keep_best=2", max_resellers=ceilings) == 0
    stored, chosen = market.lists()
    assert chosen[:, favourite].sum() == 3
    assert np.take_along_axis(chosen, best, 1)[best != favourite].all()
    assert stored.manifest["rules"]["kept_dropped"] == (best == favourite).sum() - 3
    # The derived floor of 5 gives way to the ceiling too, and nowhere else.
    assert list(stored.products.min_resellers) == list(ceilings.fillna(5))
    assert stored.manifest["rules"]["lowered_floors"] == 1


def test_keep_best_gives_way_to_a_list_that_needs_the_last_place_under_a_ceiling(spark, tmp_path):
    market = Market(tmp_path)
    market.expertise[0, 0], market.expertise[1:4, 0], market.revenue[0] = 0.001, 1, 9
    allowed = market.write("allowed", reseller="r00", product=SKUS[:LENGTH])
    ceilings = pd.Series({0: 3}).reindex(range(N))
    assert market.run(allowed, "rules.keep_best=1", max_resellers=ceilings) == 0
    stored, chosen = market.lists()
    assert chosen[0, :LENGTH].all() and chosen[:, 0].sum() == 3
    best = (market.expertise * market.revenue)[1:].argmax(axis=1)
    assert stored.manifest["rules"]["kept_dropped"] == (best == 0).sum() - 2


def test_keep_best_leaves_the_stock_that_a_floor_needs(spark, tmp_path):
    market = Market(tmp_path)
    best = (market.expertise * market.revenue).argmax(axis=1)
    favourite = np.bincount(best).argmax()
    units = 2 * np.sort(market.expertise[:, favourite])[:20].sum()
    stock, floors = (pd.Series({favourite: one}).reindex(range(N)) for one in (units, 20))
    assert market.run(STOCK, "rules.keep_best=1", stock=stock, min_resellers=floors) == 0
    stored, chosen = market.lists()
    assert chosen[:, favourite].sum() >= 20
    assert chosen[:, favourite] @ market.expertise[:, favourite] <= units
    kept = chosen[np.arange(M), best]
    assert kept[best != favourite].all()
    assert stored.manifest["rules"]["kept_dropped"] >= (~kept).sum() > 0


def test_arms_share_stock_and_contracts_and_carry_suppliers_turns(spark, tmp_path):
    market, stock = Market(tmp_path), np.where(np.arange(N) % 3 == 1, 6, np.nan)
    overrides = [
        STOCK,
        market.write("pinned", reseller=IDS[::5], product="p01"),
        market.write("suppliers", supplier=["dune"], min_entries=[30], max_entries=[40]),
        "allocation={min_products=5,share_by='supplier',exposure_share=0.61,carry_over=true}",
        *("rules.keep_best=1", "stability.min_gain=0.02", "objective.revenue_weight=0.5"),
        *("experiment.name=one", "experiment.start=2025-07-01"),
        "experiment.arms.holdout={share=0.15,lists=false}",
        "experiment.arms.plain={share=0.35,rules={keep_best=0},objective={revenue_weight=0}}",
    ]
    accounts = []
    for date in "2025-07-01", "2025-07-02":
        assert market.run(*overrides, "--date", date, stock=stock) == 0
        stored, chosen = market.lists(shards=2)
        arms = stored.resellers.arm.to_numpy()
        assert ((chosen.sum(axis=1) == 0) == (arms == "holdout")).all()
        assert chosen[::5, 1][arms[::5] != "holdout"].all()
        assert not ((chosen * market.expertise).sum(axis=0) > stock).any()
        assert 30 <= by_supplier(chosen.sum(axis=0))["dune"] <= 40
        assert set(stored.allocations.query("kept").reseller_id) <= set(IDS[arms == "control"])
        accounts.append(stored.read("arms/suppliers").to_pandas())
    assert accounts[0].owed.any()
    assert list(accounts[1].owed_before) == pytest.approx(list(accounts[0].owed))
    assert stored.manifest["base"]["changed_share"] < 0.1


def test_a_contract_that_the_rules_make_impossible_is_refused(spark, tmp_path, capsys):
    """Each floor fits alone, but the two suppliers share a family, of which a list holds one."""
    market, family = Market(tmp_path), np.arange(N).clip(max=16)
    contracts = market.write("suppliers", supplier=["core", "dune"], min_entries=[30, 30])
    assert market.run(contracts, "rules.max_per.family=1", command="check", family=family) == 3
    message = capsys.readouterr().err
    assert "min_entries asks for 60" in message and "at most 48" in message
    assert "'core'" in message and "rules.max_per" in message


def test_only_what_unlimited_stock_would_not_mend_is_refused(spark, tmp_path, capsys):
    market = Market(tmp_path)
    stock = pd.Series({0: 0, 1: 0.5}).reindex(range(N))
    contract = market.write("suppliers", supplier=["acme"], min_entries=[10 * M + 1])
    assert market.run(STOCK, contract, stock=stock) == 3
    assert "products' ceilings allow it 480" in capsys.readouterr().err
    assert market.run(STOCK, stock=0) == 3
    assert "no product has any" in capsys.readouterr().err
    assert run(market.config, tmp_path / "out", STOCK, "allocation.algorithm=seal") == 2
    assert "catalog.columns.stock needs" in capsys.readouterr().err
    assert not list(tmp_path.rglob("latest.json"))


def test_promises_give_way_to_stock_and_the_run_says_which(spark, tmp_path, capsys):
    market = Market(tmp_path)
    # dune is sold out, and core's four products have little. r01 and r02 may list nothing else.
    stock = {0: 0, 1: 0.5, 2: 0.3, 20: 0, 21: 0} | dict.fromkeys(range(16, 20), 0.1)
    stock, floors = (pd.Series(one).reindex(range(N)) for one in (stock, {0: 5, 2: 30}))
    market.expertise[:, 16:20] = market.expertise[:, 16:20].clip(0.2)
    market.expertise[3, 16:20] = 1  # all the stock, for one who is pinned to it
    pins = [(i, j) for i in (4, 5) for j in (0, 20)] + [(i, 1) for i in range(6, 15)]
    pins = np.array(pins + [(3, j) for j in range(16, 19)]).T
    overrides = [
        STOCK,
        "rules.active_days=30",
        market.write("pinned", reseller=IDS[pins[0]], product=SKUS[pins[1]]),
        market.write("allowed", reseller=IDS[[1, 1, 2, 2, 2]], product=SKUS[[0, 20, 16, 17, 22]]),
        market.write("suppliers", supplier=["core", "dune"], min_entries=[40, 20]),
    ]
    assert market.run(*overrides, command="check", stock=stock, min_resellers=floors) == 0
    assert "'dune'" in capsys.readouterr().out
    assert market.run(*overrides, stock=stock, min_resellers=floors) == 0
    stored, chosen = market.lists()
    units = market.expertise * np.fmin(stock.to_numpy(), 1)
    assert (
        not ((chosen * units).sum(axis=0) > stock + 1e-9).any() and not chosen[:, stock == 0].any()
    )
    assert list(chosen.sum(axis=1)) == [LENGTH, 0, 1] + [LENGTH] * (M - 3)

    def most(product, resellers):
        return (np.sort(units[resellers, product]).cumsum() < stock[product]).sum()

    found = {
        (one["promise"], one["id"], one["cause"]): one for one in stored.manifest["shortfalls"]
    }
    places = chosen[market.active].sum(axis=0)
    assert {key: (one["asked"], one["given"]) for key, one in found.items()} == {
        ("pinned", "p00", "sold_out"): (2, 0),
        ("pinned", "p20", "sold_out"): (2, 0),
        ("pinned", "p01", "low_stock"): (9, most(1, range(6, 15))),
        ("min_resellers", "p00", "sold_out"): (5, 0),
        ("min_resellers", "p02", "low_stock"): (30, places[2]),
        ("min_entries", "core", "low_stock"): (40, places[16:20].sum()),
        ("min_entries", "dune", "sold_out"): (20, 0),
        ("min_products", None, "sold_out"): (2, 0),
        ("min_products", None, "low_stock"): (3, 1),
    }
    assert places[2] >= most(2, market.active) - 1
    assert found["min_products", None, "sold_out"]["examples"] == ["r01"]
    warnings = " ".join(stored.manifest["warnings"])
    assert all(f"'{name}'" in warnings for name in ("r01", "r02", "p01", "p02", "core", "dune"))
    assert (
        stored.manifest["totals"]["nash_welfare"] > 0.9 * stored.manifest["totals"]["upper_bound"]
    )


@pytest.mark.parametrize(
    ("resellers", "products", "stock", "share"), [(60, 20, 3, 0.92), (24, 12, 2, 0.89)]
)
def test_stock_that_a_shard_leaves_reaches_the_others(
    spark, tmp_path, monkeypatch, resellers, products, stock, share
):
    """Each shard has one or two resellers, whose part of any stock is too little for a sale."""
    monkeypatch.setattr("fairalloc.pipeline.sharding.layout.parts_for", lambda size, _: size // 2)
    market, rng = Market(tmp_path), np.random.default_rng(0)
    i, j = np.indices((resellers, products)).reshape(2, -1)
    market.write("purchases", reseller=range(resellers), product=0, time="2025-06-30")
    market.write("scores", reseller=i, product=j, expertise=rng.uniform(0.2, 0.9, len(i)))
    market.write("catalog", product=range(products), revenue=1, supplier="", stock=stock)
    lengths = "allocation={min_products=1,max_products=15}"
    assert run(market.config, tmp_path / "out", STOCK, lengths) == 0
    manifest = load_run(tmp_path / "out").manifest
    assert manifest["clusters"]["shards"] >= 10 and not manifest["shortfalls"]
    assert manifest["totals"]["nash_welfare"] > share * manifest["totals"]["upper_bound"]


@pytest.mark.parametrize("arm", ["exposure_share=0", "min_resellers=0"])
def test_an_arm_keeps_the_users_floors_or_the_run_says_who_carries_them(spark, tmp_path, arm):
    market, floor = Market(tmp_path), 10 if arm.startswith("exposure") else 3  # 10 fills each slot
    arms = f"experiment={{name='a',start='2025-07-01',arms.b={{share=0.5,allocation.{arm}}}}}"
    assert market.run(arms, f"allocation.min_resellers={floor}") == 0
    stored, chosen = market.lists()
    assert chosen.sum(axis=0).min() >= floor
    parts = stored.read("arms/products").to_pandas().groupby("arm").min_resellers.sum()
    warnings = " ".join(stored.manifest["warnings"])
    if floor == 10:
        assert parts.to_dict() == (LENGTH * stored.resellers.arm.value_counts()).to_dict()
        assert "still keeps its part" in warnings
    else:
        assert parts["b"] == 0 and "the comparison favours 'b'" in warnings
