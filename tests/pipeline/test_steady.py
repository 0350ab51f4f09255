"""Nights that build on the night before."""

import datetime
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.settings.experiment import Experiment
from tests.pipeline.published import welfare
from tests.pipeline.shop import CEILING, cli, run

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
    monkeypatch.setattr("fairalloc.pipeline.sharding.strategies._MAX_RESELLERS", 250)
    monkeypatch.setattr("fairalloc.pipeline.sharding.strategies._COPIES", 0)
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


def test_a_wrong_hidden_checksum_stops_no_night(shop, out):
    old = load_run(out)
    [checksum] = Path(old.location).glob("allocations/.*.parquet.crc")
    checksum.write_bytes(checksum.read_bytes()[:-1] + bytes([checksum.read_bytes()[-1] ^ 1]))
    new = night(shop, out, "2025-06-28")  # that run is both the base and the current one
    assert new.manifest["base"] is None
    assert any(f"run {old.manifest['run_id']}, is damaged" in w for w in new.manifest["warnings"])


def test_an_experiment_starts_and_ends_without_a_guard(shop, out, capsys):
    strict = "guards.max_changed_share=0.1", "guards.max_revenue_fall=0.05"
    floor = "allocation.min_resellers=21"
    arms = "holdout={share=0.2,lists=false}", "free={share=0.3,allocation={exposure_share=0}}"
    experiment = "experiment.name=one", "experiment.start=2025-06-28"
    experiment += tuple(f"experiment.arms.{arm}" for arm in arms)
    during = night(shop, out, "2025-06-28", *strict, floor, *experiment)
    resellers = during.resellers.set_index("reseller_id")
    assigned = Experiment.model_validate(during.manifest["settings"]["experiment"])
    assert list(resellers.arm) == list(map(assigned.arm_of, resellers.index))
    assert ((resellers.products == 0) == (resellers.arm == "holdout")).all()
    # An arm's exposure_share drops no floor that the user set, so the arms keep it together.
    lists = during.allocations.join(resellers.arm, "reseller_id")
    exposure = pd.crosstab(lists.product_id, lists.arm)
    assert exposure.sum(axis=1).min() == 21 and exposure.free.min() > 0
    ceilings = during.products.set_index("product_id").max_resellers.dropna()
    assert (ceilings == CEILING).all()
    assert exposure.loc[ceilings.index].sum(axis=1).max() < 0.9 * CEILING
    for row in during.read("arms/metrics").to_pandas().itertuples():
        assert row.nash_welfare == pytest.approx(welfare(lists[lists.arm == row.arm]))
        assert 0.95 * row.upper_bound < row.nash_welfare <= row.upper_bound
        assert during.manifest["experiment"]["arms"][row.arm]["resellers"] == row.resellers

    assert run(shop, out, *experiment, "experiment.arms.free.share=0.4") == 2
    assert "has run with the shares" in capsys.readouterr().err
    # The next experiment is in the settings already, but has no effect before its start.
    later = "experiment.name=two", "experiment.start=2025-06-30"
    after = night(shop, out, "2025-06-29", *strict, *experiment, *later)
    assert after.manifest["experiment"] is None and (after.resellers.products == 6).all()


def test_every_product_gets_its_turn_though_some_are_away_for_a_night(spark, tmp_path):
    skus = [f"p{j:02}" for j in range(36)]
    log = {"reseller": [f"r{i}" for i in range(6)], "product": skus[:6], "time": "2025-06-30"}
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    config = tmp_path / "settings.toml"
    config.write_text(
        f"purchases.path = '{tmp_path}/log.csv'\ncatalog.path = '{tmp_path}/all.csv'\n"
        "clusters.k = 1\nexpertise.iterations = 1\n"
        "allocation = { min_products = 2, exposure_share = 1, carry_over = true }"
    )
    runs = []
    for day in 1, 2, 3, 4:
        catalog = pd.DataFrame({"product": skus, "revenue": range(1, 37)})
        if day == 2:
            away = runs[0].products.query("owed > 0").product_id[:3]
            catalog = catalog[~catalog["product"].isin(away)]
        catalog.to_csv(tmp_path / "all.csv", index=False)
        runs.append(
            night(config, tmp_path / "out", f"2025-07-0{day}", "guards.max_revenue_fall=false")
        )
    first, _, back, _ = (one.products.set_index("product_id") for one in runs)
    assert back.owed_before[away].to_numpy() == pytest.approx(first.owed[away].to_numpy())
    listed = pd.concat([one.allocations for one in runs]).product_id
    assert sorted(set(listed)) == skus  # each has been due at least one place


def test_those_who_left_before_the_window_are_idle(spark, tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "reseller,product,time,price\ngone,a,2025-01-05,1\nhere,a,2025-06-30,1\nhere,b,2025-06-29,1\n"
    )
    (tmp_path / "roster.csv").write_text("reseller\ngone\nhere\nnew\n")
    (config := tmp_path / "settings.toml").write_text(
        f"purchases = {{ path = '{log}', history_days = 60 }}\nrules.active_days = 30\n"
        f"resellers.path = '{tmp_path}/roster.csv'\n"
        "clusters.k = 1\nexpertise.iterations = 1\nallocation.min_products = 1"
    )
    active = [False, True, True]
    assert list(night(config, tmp_path / "out", "2025-07-01").resellers.active) == active
    log.write_text(log.read_text().replace("gone,a,2025-01-05,1\n", ""))  # only the base knows
    assert list(night(config, tmp_path / "out", "2025-07-02").resellers.active) == active


def test_a_night_shows_its_unreadable_rows_and_a_new_status(spark, tmp_path, capsys):
    rows = [f"r{i % 5},p{i % 3},2025-06-30,1,{'Gi' if i else 'Hu'}\n" for i in range(20)]
    (log := tmp_path / "log.csv").write_text("reseller,product,time,price,tt\n" + "".join(rows))
    (config := tmp_path / "settings.toml").write_text(
        f"purchases = {{ path = '{log}', skip.tt = ['Hu'] }}\n"
        "clusters.k = 1\nexpertise.iterations = 1\nallocation.min_products = 1"
    )
    out = tmp_path / "out"
    assert "new since" not in str(night(config, out, "2025-07-01").manifest["warnings"])

    sound = log.read_text() + "r1,p1,2025-07-01,1,Tra\n"
    log.write_text(sound + "r2,p1,soon,1,Gi\n" * 10)
    assert run(config, out, flags=["--date", "2025-07-02"]) == 2
    message = capsys.readouterr().err.rpartition("fairalloc: ")[2]
    assert "max_unreadable_share" in message
    assert f"{log}: line 23: 'soon' in column 'time'" in message

    log.write_text(sound)
    warnings = night(config, out, "2025-07-02").manifest["warnings"]
    assert sum("'tt' holds 'Tra' (1), new since the previous run" in one for one in warnings) == 1
