"""Nights that build on the night before."""

import datetime
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairalloc import load_run
from tests.job.shop import cli, run

STEADY = "stability.min_gain=0.01"
PAIR = ["reseller_id", "product_id"]


def night(shop, out, date, *overrides):
    assert run(shop, out, STEADY, *overrides, flags=["--date", date]) == 0
    return load_run(out)


@pytest.fixture(scope="module")
def first(spark, shop, tmp_path_factory):
    out = tmp_path_factory.mktemp("steady")
    night(shop, out, "2025-06-27")
    return out


@pytest.fixture
def out(first, tmp_path):
    return shutil.copytree(first, tmp_path / "out")


def test_a_night_keeps_most_entries_and_a_retry_repeats_it(shop, out, capsys, monkeypatch):
    monkeypatch.setattr("fairalloc.pipeline.shards._MAX_RESELLERS", 250)
    monkeypatch.setattr("fairalloc.pipeline.shards._COPIES", 0)
    old, new = load_run(out), night(shop, out, "2025-06-29")
    assert old.manifest["base"] is None and new.manifest["clusters"]["shards"] > 1
    both = new.allocations.merge(old.allocations[PAIR], how="left", indicator=True)
    kept, base = both._merge == "both", new.manifest["base"]
    assert base["run_id"] == old.manifest["run_id"]
    assert base["forced"] + base["chosen"] == (~kept).sum()
    assert new.manifest["change"]["changed_share"] == pytest.approx(1 - kept.mean())
    assert (both.since[kept] == datetime.date(2025, 6, 27)).all()
    assert (both.since[~kept] == datetime.date(2025, 6, 29)).all()
    assert (new.resellers.cluster_id == old.resellers.cluster_id).mean() > 0.85
    totals = new.manifest["totals"]
    assert totals["nash_welfare"] > 0.97 * totals["upper_bound"]

    retry = night(shop, out, "2025-06-29")
    pd.testing.assert_frame_equal(retry.allocations, new.allocations)
    fresh = "stability.min_gain=0", f"guards.max_changed_share={2 * (1 - kept.mean())}"
    assert run(shop, out, *fresh, flags=["--date", "2025-06-29"]) == 2
    assert "of the list entries would be new" in capsys.readouterr().err


def test_changed_bounds_and_vanished_products_force_changes(shop, out, tmp_path):
    old, catalog = load_run(out), pd.read_parquet(shop.with_name("catalog.parquet"))
    catalog[5:].to_parquet(tmp_path / "fewer.parquet")
    changes = f"catalog.path={tmp_path}/fewer.parquet", "rules.max_per_category=2"
    new = night(shop, out, "2025-06-28", *changes, "stability.min_gain=0.5")
    lost = old.allocations.product_id.isin(catalog["product"][:5]).sum()
    base = new.manifest["base"]
    assert base["forced"] >= lost > 0
    assert base["chosen"] < base["forced"] / 2


def test_a_withdrawn_run_is_no_base_and_a_damaged_one_gives_a_warning(shop, out):
    old = load_run(out)
    night(shop, out, "2025-06-28")
    assert cli("rollback", out) == 0
    [lists] = Path(old.location).glob("allocations/*.parquet")
    lists.write_bytes(bytes(lists.stat().st_size))
    new = night(shop, out, "2025-06-29")
    assert new.manifest["base"] is None
    assert any(f"run {old.manifest['run_id']}, is damaged" in w for w in new.manifest["warnings"])


def test_every_product_gets_its_turn(spark, tmp_path):
    skus = [f"p{j:02}" for j in range(36)]
    log = {"reseller": [f"r{i}" for i in range(6)], "product": skus[:6], "time": "2025-06-30"}
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame({"product": skus, "revenue": range(1, 37)}).to_csv(
        tmp_path / "all.csv", index=False
    )
    config = tmp_path / "settings.toml"
    config.write_text(
        f"purchases.path = '{tmp_path}/log.csv'\ncatalog.path = '{tmp_path}/all.csv'\n"
        "clusters.k = 1\nexpertise.iterations = 1\n"
        "allocation = { min_products = 2, exposure_share = 1, carry_over = true }"
    )
    runs = [night(config, tmp_path / "out", f"2025-07-0{day}") for day in (1, 2, 3)]
    assert sorted(pd.concat([one.allocations for one in runs]).product_id) == skus
    assert runs[-1].products.owed.to_numpy() == pytest.approx(0, abs=1e-9)
