"""Rules in the job, across shards, held against a max-flow oracle."""

import numpy as np
import pandas as pd
import pytest

from fairalloc import Bounds, Rules, allocate, load_run
from tests.allocation import oracles
from tests.pipeline.shop import cli, run

pytestmark = pytest.mark.usefixtures("tiny_shards")

M, N, LENGTH, CAP = 36, 14, 4, 2
REGIONS = np.array(["North", "South", "East"])
SETTINGS = f"""
purchases.path = '{{0}}/purchases.csv'
resellers.path = '{{0}}/resellers.csv'
catalog.path = '{{0}}/catalog.csv'
blocked.path = '{{0}}/blocked.csv'
pinned.path = '{{0}}/pinned.csv'
expertise.path = '{{0}}/scores.csv'
rules = {{{{ match = ["region"], max_per_category = {CAP}, active_days = 30 }}}}
clusters.k = 2
allocation = {{{{ min_products = {LENGTH}, exposure_share = 1 }}}}
output.path = '{{0}}/out'
"""


class Case:
    """A platform with every rule, in files and as matrices."""

    def __init__(self, seed, folder):
        rng = self.rng = np.random.default_rng(seed)
        self.folder, self.config = folder, folder / "settings.toml"
        self.ids = np.array([f"r{i:02}" for i in range(M)])
        self.skus = np.array([f"p{j:02}" for j in range(N)])
        self.utility = (rng.random((M, N)) ** 3).clip(0.01).round(3)
        home, ships = rng.integers(0, 4, M), rng.random((N, 3)) < 0.4  # a home of 3 is blank
        eligible = ~ships.any(axis=1) | np.c_[ships, np.zeros(N, bool)].T[home]
        blocked, self.active = rng.random((M, N)) < 0.15, rng.random(M) < 0.8
        allowed, categories = eligible & ~blocked, rng.integers(-1, 3, N)
        pinned = allowed & (rng.integers(0, 2 * N, (M, 1)) == np.arange(N))
        self.rules = Rules(allowed, np.nonzero(pinned), categories, CAP)
        opened = [(allowed & (categories == c)).sum(axis=1) for c in (-1, 0, 1, 2)]
        self.lengths = (opened[0] + np.minimum(opened[1:], CAP).sum(axis=0)).clip(max=LENGTH)
        self.counted = Rules(allowed[self.active], np.nonzero(pinned[self.active]), categories, CAP)
        days = np.where(self.active, "2025-06-30", "2025-03-01")
        self.write("purchases", reseller=self.ids, product="p00", time=days)
        self.write("resellers", reseller=self.ids, region=np.append(REGIONS, "")[home])
        for name, mask in ("blocked", blocked), ("pinned", pinned), ("scores", self.utility):
            i, j = np.nonzero(mask)
            scores = {"expertise": mask[i, j]} if name == "scores" else {}
            self.write(name, reseller=self.ids[i], product=self.skus[j], **scores)
        self.catalog = {
            "product": self.skus,
            "revenue": 1,
            "category": np.array(["tea", "rice", "soap", ""])[categories],
            "region": ["|".join(REGIONS[row]) for row in ships],
        }
        self.write("catalog", **self.catalog)
        self.config.write_text(SETTINGS.format(folder))

    def write(self, name, **columns):
        pd.DataFrame(columns).to_csv(self.folder / f"{name}.csv", index=False)

    def bounds(self, floors, ceilings=None):
        return Bounds(self.lengths[self.active], self.lengths[self.active], floors, ceilings)

    def tightest(self):
        """Floors that a lopsided allocation just meets."""
        skewed = self.rng.random((self.active.sum(), N)) * self.rng.lognormal(0, 2, N)
        found = allocate(skewed, self.bounds(0), "rev_max", rules=self.counted)
        return np.bincount(found.products, minlength=N)

    def check_run(self):
        stored = load_run(self.folder / "out")
        lists, products = stored.allocations, stored.products
        chosen = np.zeros((M, N), int)
        chosen[
            np.searchsorted(self.ids, lists.reseller_id),
            products.product_id.searchsorted(lists.product_id),
        ] = 1
        assert oracles.keeps_rules(chosen, self.rules)
        assert (chosen.sum(axis=1) == self.lengths).all()
        assert (stored.resellers.active == self.active).all()
        bounds = self.bounds(products.min_resellers.values, products.max_resellers.fillna(M).values)
        assert oracles.is_valid(chosen[self.active], bounds)
        free = Bounds(self.lengths, self.lengths)
        best = oracles.as_matrix(allocate(self.utility, free, "rev_max", rules=self.rules), (M, N))
        worth = (best * self.utility).sum(axis=1)
        assert stored.resellers.top_utility.to_numpy() == pytest.approx(worth, rel=1e-5)
        assert stored.resellers.utility[~self.active].to_numpy() == pytest.approx(
            worth[~self.active]
        )
        rival = allocate(self.utility[self.active], bounds, rules=self.counted, effort=100)
        best[self.active] = oracles.as_matrix(rival, (self.active.sum(), N))
        assert oracles.welfare(self.utility, best) <= stored.manifest["totals"]["upper_bound"]
        assert stored.manifest["rules"]["short_lists"] == (self.lengths < LENGTH).sum()
        assert stored.manifest["clusters"]["shards"] > 3
        return stored


@pytest.mark.parametrize(("seed", "algorithm"), [(0, "nash_refine"), (1, "seal")])
def test_the_default_floors_are_met(spark, tmp_path, seed, algorithm):
    case = Case(seed, tmp_path)
    assert run(case.config, tmp_path / "out", f"allocation.algorithm={algorithm}") == 0
    floors = case.check_run().products.min_resellers
    unpinned = case.lengths[case.active].sum() - len(case.counted.pinned[0])
    assert unpinned - N < floors.sum() <= unpinned


@pytest.mark.parametrize(
    ("seed", "algorithm", "side"),
    [(2, "nash_refine", "min"), (3, "greedy_nash", "min"), (4, "nash_refine", "max")],
)
def test_bounds_with_no_slack_are_met_across_shards(spark, tmp_path, seed, algorithm, side):
    case = Case(seed, tmp_path)
    exposure = case.tightest()
    case.write("catalog", **case.catalog | {"min_resellers": 0, f"{side}_resellers": exposure})
    assert run(case.config, tmp_path / "out", f"allocation.algorithm={algorithm}") == 0
    assert (case.check_run().products.active_resellers == exposure).all()


@pytest.mark.parametrize("command", ["check", "run"])
def test_floors_that_only_a_flow_shows_impossible_are_refused(spark, tmp_path, capsys, command):
    case = Case(5, tmp_path)
    room = case.counted.allowed.sum(axis=0)
    while True:
        floors = case.tightest()
        floors[case.rng.choice(N, 2, replace=False)] += [1, -1]
        within = ((floors >= 0) & (floors <= room)).all()
        if within and not oracles.feasible_with_rules(case.bounds(floors), case.counted):
            break
    case.write("catalog", **case.catalog, min_resellers=floors)
    assert cli(command, "--config", case.config) == 3
    message = capsys.readouterr().err
    assert "Lower min_resellers for them by 1 in all" in message
    assert "rules.match" in message and "'p" in message
    assert not list(tmp_path.rglob("latest.json"))


def test_contradictory_pins_and_baselines_are_refused(spark, tmp_path, capsys):
    case = Case(6, tmp_path)
    assert run(case.config, tmp_path / "out", "allocation.algorithm=fair_rec") == 2
    assert "fair_rec is a baseline, which can't keep rules (rules.match" in capsys.readouterr().err
    case.write("blocked", reseller=["r07"], product=["p03"])
    case.write("pinned", reseller=["r07"], product=["p03"])
    assert cli("check", "--config", case.config) == 3
    assert "also blocked: 1, such as reseller 'r07' with product 'p03'" in capsys.readouterr().err


def test_compare_obeys_the_rules(spark, tmp_path, capsys, monkeypatch):
    monkeypatch.undo()
    case, table = Case(7, tmp_path), tmp_path / "table.csv"
    names = "nash_refine,rev_max"
    assert cli("compare", "--config", case.config, "--algorithms", names, "--output", table) == 0
    assert "Set aside" not in capsys.readouterr().out
    rows = pd.read_csv(table)
    assert list(rows.algorithm) == ["nash_refine", "rev_max"] and not rows.violations.any()
    free = Bounds(case.lengths, case.lengths)
    best = allocate(case.utility, free, "rev_max", rules=case.rules)
    top = case.utility[best.resellers, best.products].sum()
    assert rows.top_revenue.to_numpy() == pytest.approx(top, rel=1e-5)


def test_turns_are_placed_across_shards_and_every_edit_is_kept(spark, tmp_path):
    """Some turns find no place, so the repair goes through several rounds and sets of floors."""
    case = Case(8, tmp_path)
    floors = pd.Series(case.tightest(), dtype="Int64").where(np.arange(N) % 2 == 0)
    case.write("catalog", **case.catalog, min_resellers=floors)
    owed = 0
    for date in "2025-07-01", "2025-07-02":
        flags = ["--date", date]
        assert run(case.config, tmp_path / "out", "allocation.carry_over=true", flags=flags) == 0
        stored = case.check_run()
        products = stored.products
        assert products.owed_before.to_numpy() == pytest.approx(owed)
        assert (products.active_resellers >= floors.fillna(0)).all()
        owed = products.owed.to_numpy()
    assert owed.any()
