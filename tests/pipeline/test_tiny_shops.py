"""The whole job on seeded tiny shops that mix every rule, against an integer programme.

``FAIRALLOC_SHOPS=100 pytest -s`` tries more of them, and prints how each night ended.
"""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from fairalloc import load_run
from tests.pipeline.shop import run

pytestmark = pytest.mark.usefixtures("tiny_shards")

N, LENGTH = 9, 3
SKUS = np.array([f"p{j}" for j in range(N)])
LISTS = np.array([one for one in itertools.product([0, 1], repeat=N) if sum(one) <= LENGTH])
# Stock gives way in the first, 5 is refused though lists exist, and the arms' parts move in 110.
SEEDS = range(int(os.environ.get("FAIRALLOC_SHOPS", 0))) or [0, 1, 5, 110]
SETTINGS = """
purchases.path = '{0}/purchases.csv'
expertise.path = '{0}/scores.csv'
blocked.path = '{0}/blocked.csv'
pinned.path = '{0}/pinned.csv'
suppliers.path = '{0}/suppliers.csv'
catalog = {{ path = '{0}/catalog.csv', columns = {{ supplier = "supplier", stock = "stock" }} }}
clusters.k = 1
allocation = {{ min_products = 3, exposure_share = 0.3 }}
"""


class Shop:
    """Its floors, ceilings and stock lie close to what some random lists take."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        size = self.size = int(rng.integers(10, 26))
        self.ids = np.array([f"r{i:02}" for i in range(size)])
        self.expertise, self.revenue = rng.uniform(0.05, 0.95, (size, N)), rng.integers(1, 6, N)
        self.groups = {name: rng.permutation(N) % 4 for name in ("supplier", "family", "colour")}
        self.caps = dict(zip(self.groups, rng.permutation([1, 1, 2])[: 2 + seed % 2], strict=False))
        self.blocked, self.suppliers = (
            rng.random((size, N)) < 0.25,
            np.eye(4)[self.groups["supplier"]],
        )
        self.pinned = ~self.blocked & (rng.integers(0, 3 * N, (size, 1)) == np.arange(N))
        self.active, self.has_arms = (rng.random(size) < 0.8) | (rng.random() < 0.5), seed % 3 == 2
        self.keep_best = int(rng.random() < 0.25)

        odds, some = rng.lognormal(0, 1, N), []
        for lists in self.lawful(self.pinned, np.zeros(N, bool)):
            some.append(lists[np.argmax(lists @ (odds * rng.random(N) + 100))])
        places = np.array(some)[self.active].sum(axis=0)

        def near(counts, sign, share):
            moved = (counts + sign * rng.integers(0, 3, len(counts))).clip(0)
            return np.where(rng.random(len(counts)) < share, moved, np.nan)

        self.products = near(places, -1, 0.4), near(places, 1, 0.3)
        self.contracts = (
            near(places @ self.suppliers, -1, 0.5),
            near(places @ self.suppliers, 1, 0.3),
        )
        self.products[0][0] += 3 * (rng.random() < 0.2)  # which may be impossible
        stock = (np.array(some) * self.expertise).sum(axis=0) * rng.choice([0, 0.5, 1.05, 1.3], N)
        self.stock = np.where(rng.random(N) < rng.choice([0, 0.3, 0.8]), stock.round(2), np.nan)
        self.units = self.expertise * np.fmin(self.stock, 1)

    def lawful(self, pinned, closed):
        """Return for each reseller all the lists that its own rules allow, of any length."""
        lists = LISTS
        for name, cap in self.caps.items():
            lists = lists[(lists @ np.eye(4)[self.groups[name]] <= cap).all(axis=1)]
        return [
            lists[(lists @ (blocks | closed) == 0) & (lists @ pins == pins.sum())]
            for blocks, pins in zip(self.blocked, pinned, strict=True)
        ]

    def longest(self, pinned, closed):
        return np.array([one.sum(axis=1).max(initial=0) for one in self.lawful(pinned, closed)])

    def solve(self, who, pinned, shortest, products, contracts, stock, best=False):
        """Return lists for `who` that keep all this, or None. The `best` are near the optimum."""
        options = self.lawful(pinned, stock == 0)
        options = [options[i][options[i].sum(axis=1) >= shortest[i]] for i in who]
        if not all(map(len, options)):
            return None
        lists, owners = np.concatenate(options), np.repeat(who, list(map(len, options)))
        places, units = lists * self.active[owners, None], lists * self.units[owners]
        sums = [(np.equal.outer(owners, who), 1, 1), (units, 0, stock * (1 - 1e-5))]
        sums += [(places, *products), (places @ self.suppliers, *contracts)]
        constraints = [
            LinearConstraint(one.T, np.nan_to_num(low), np.nan_to_num(high, nan=np.inf))
            for one, low, high in sums
        ]
        costs = -np.log((units @ self.revenue).clip(1e-9)) * best
        options = {"mip_rel_gap": 1e-3, "node_limit": 200 if best else 10**6}
        found = milp(
            costs, constraints=constraints, integrality=1, bounds=Bounds(0, 1), options=options
        )
        return None if found.x is None else lists[found.x > 0.5]

    def is_feasible(self, stock):
        pinned = self.pinned & (stock != 0)
        floors = self.products[0] * (stock != 0), self.products[1]
        contracts = self.contracts[0] * ((stock != 0) @ self.suppliers > 0), self.contracts[1]
        given = pinned, self.longest(pinned, stock == 0), floors, contracts, stock
        return self.solve(np.arange(self.size), *given) is not None

    def run(self, folder):
        def write(name, **columns):
            pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)

        days = np.where(self.active, "2025-06-30", "2025-03-01")
        write("purchases", reseller=self.ids, product="p0", time=days)
        for name, mask in (
            ("blocked", self.blocked),
            ("pinned", self.pinned),
            ("scores", self.expertise),
        ):
            i, j = np.nonzero(mask)
            more = {"expertise": mask[i, j]} if name == "scores" else {}
            write(name, reseller=self.ids[i], product=SKUS[j], **more)
        bounds = dict(zip(["min_resellers", "max_resellers"], self.products, strict=True))
        write(
            "catalog", product=SKUS, revenue=self.revenue, stock=self.stock, **self.groups, **bounds
        )
        write(
            "suppliers",
            supplier=range(4),
            min_entries=self.contracts[0],
            max_entries=self.contracts[1],
        )
        (folder / "settings.toml").write_text(SETTINGS.format(folder))
        settings = [f"rules.max_per.{name}={cap}" for name, cap in self.caps.items()]
        settings += ["rules.active_days=30", f"rules.keep_best={self.keep_best}"]
        if self.has_arms:
            settings.append("experiment={name='a',start='2025-07-01',arms.b.share=0.4}")
        return run(folder / "settings.toml", folder / "out", *settings)

    def matrix(self, entries):
        chosen = np.zeros((self.size, N), bool)
        chosen[
            self.ids.searchsorted(entries.reseller_id), SKUS.searchsorted(entries.product_id)
        ] = True
        return chosen


def check_rules(shop, stored):
    """No rule is broken, but for what the run says gave way to stock."""
    chosen, shortfalls = shop.matrix(stored.allocations), stored.manifest["shortfalls"]
    assert np.isfinite(shop.stock).any() or not shortfalls

    def excused(promise, ids):
        own = [one for one in shortfalls if one["promise"] == promise]
        return np.array([sum(s["asked"] - s["given"] for s in own if s["id"] == k) for k in ids])

    pinned, sold_out = shop.matrix(stored.allocations.query("pinned")), shop.stock == 0
    assert ((shop.pinned & ~pinned).sum(axis=0) == excused("pinned", SKUS)).all()
    for lists, own in zip(shop.lawful(pinned, sold_out), chosen, strict=True):
        assert (lists == own).all(axis=1).any()
    assert not ((chosen * shop.units).sum(axis=0) > shop.stock * (1 + 1e-5)).any()
    places = chosen[shop.active].sum(axis=0)
    for counts, (floors, ceilings), short in (
        (places, shop.products, excused("min_resellers", SKUS)),
        (places @ shop.suppliers, shop.contracts, excused("min_entries", "0123")),
    ):
        assert not (counts < floors - short).any() and not (counts > ceilings).any()
    if len(shop.caps) == 2:  # under three caps, the longest list is only searched for
        held = pinned | shop.matrix(stored.allocations.query("kept"))
        missing = shop.longest(held, np.zeros(N, bool)).sum() - chosen.sum()
        assert missing == excused("min_products", [None])


def check_bound(shop, stored):
    """No lists within an arm's stored bounds beat its upper bound."""
    chosen, held = map(shop.matrix, (stored.allocations, stored.allocations.query("pinned | kept")))
    arms = stored.manifest["experiment"]["arms"] if shop.has_arms else {None: stored.manifest}
    for arm, described in arms.items():
        products, suppliers, who = stored.products, stored.suppliers, np.arange(shop.size)
        if arm is not None:
            products, suppliers = (
                stored.read(f"arms/{name}").to_pandas().query(f"arm == '{arm}'")
                for name in ("products", "suppliers")
            )
            who = who[stored.resellers.arm == arm]
        bounds = products[["min_resellers", "max_resellers", "stock"]].to_numpy(float).T
        contracts = suppliers[["min_entries", "max_entries"]].to_numpy(float).T
        rival = shop.solve(who, held, chosen.sum(axis=1), bounds[:2], contracts, bounds[2], True)
        for lists in [chosen[who]] + [rival] * (rival is not None):
            worth = ((lists * shop.units[who]) @ shop.revenue)[chosen[who].any(axis=1)]
            assert np.exp(np.log(worth).mean()) <= described["totals"]["upper_bound"] * (1 + 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_rule_is_broken_and_no_bound_is_false(spark, tmp_path, seed):
    shop = Shop(seed)
    status = shop.run(tmp_path)
    possible, in_stock = shop.is_feasible(np.full(N, np.nan)), shop.is_feasible(shop.stock)
    shortfalls = status == 0 and load_run(tmp_path / "out").manifest["shortfalls"]
    print(f"\nshop {seed}: {status=}, {possible=}, {in_stock=}, gave_way={bool(shortfalls)}")
    if status == 3:
        # The user's floors may contradict the best kept, and under three caps the search may fail.
        assert not possible or shop.keep_best or len(shop.caps) == 3
        return
    assert status == 0
    check_rules(shop, load_run(tmp_path / "out"))
    check_bound(shop, load_run(tmp_path / "out"))
