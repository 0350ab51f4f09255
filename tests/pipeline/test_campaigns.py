"""Campaigns through the whole job, against counts made from the stored lists and the logs."""

import datetime
import json

import pandas as pd
import pytest

from fairalloc import run_job
from tests.pipeline.shop import cli
from tests.pipeline.test_lift import LENGTH, PAIR, faults, log, pairs, platform

HEADER = "campaign,supplier,product,start,end,entries,views,max_rank\n"


def counting(run, campaign, rows=None):
    terms = run.read("campaigns").to_pandas().set_index("campaign").loc[campaign]
    rows = (run.allocations if rows is None else rows).merge(
        run.products[["product_id", "supplier"]]
    )
    own = (rows["supplier"] == terms["supplier"]) | (rows["product_id"] == terms["product"])
    return rows[own & ~(rows["rank"] > terms["max_rank"])]


def test_campaigns_are_paced_and_counted_whatever_happens_to_the_runs(spark, tmp_path, tiny_shards):
    market, settings = platform(tmp_path, 60)
    out, start = settings["output"]["path"], market.date
    catalog = pd.read_csv(tmp_path / "catalog.csv").assign(min_resellers=2)
    catalog["supplier"] = "s" + (catalog["product"] % 5).astype(str)
    catalog["max_resellers"] = catalog["product"].map({2: 20})
    catalog.to_csv(tmp_path / "catalog.csv", index=False)
    (tmp_path / "impressions").mkdir()
    period, later = f"{start},{start + datetime.timedelta(3)}", start + datetime.timedelta(30)
    (tmp_path / "campaigns.csv").write_text(
        f"{HEADER}top,s1,,{period},200,,2\nany,s1,,{period},330,,\nseen,s3,,{period},,60,\n"
        f"capped,,2,{period},200,,\nlater,,4,{later},{later},61,,\n"
    )
    settings |= {name: {"path": tmp_path / name} for name in ["impressions"]} | {
        "campaigns": {"path": tmp_path / "campaigns.csv"},
        "launch": {"entries": 30, "days": 2},
        "stability": {"min_gain": 0.05},
        "rules": {"keep_best": 1},
        "lift": {"repeat": 0.5},
        "experiment": {"name": "x", "start": str(start), "arms": {"b": {"share": 0.4}}},
    }
    totals, waiting = dict.fromkeys(["top", "any", "capped"], 0), []

    def night(skip=False):
        run = last if skip else run_job(settings, spark, market.date)
        for name in totals if not skip else ():
            totals[name] += len(counting(run, name))
        entries = run.allocations.query("product_id != 'new'")
        ranks = market.unlisted.copy()
        ranks[entries["reseller_id"].astype(int), entries["product_id"].astype(int)] = entries[
            "rank"
        ]
        waiting.append((market.date, market.show(ranks)))
        for date, rows in waiting[:-1]:  # a day late
            rows.to_parquet(tmp_path / "impressions" / f"{date}.parquet")
        market.write_sales(tmp_path, ranks, 1)
        return run

    last = first = night()
    table = first.read("campaigns").to_pandas().set_index("campaign")
    assert table["floor"]["top"] == 55 and 55 <= totals["top"] <= 60 and not table["launch"].any()
    assert counting(first, "top").groupby("reseller_id").size().max() <= 2
    assert totals["capped"] == 20 and table["shortfall"][["capped", "later"]].tolist() == [120, 1]
    assert sum("is expected to end about" in line for line in first.facts.warnings) == 2
    assert first.products["resellers"].min() >= 2
    for row in counting(first, "top").query("placed").head(5).itertuples():
        own = first.allocations.query("reseller_id == @row.reseller_id")["product_id"].tolist()
        served = first.list_for(row.reseller_id, without=own[2:])
        assert served[:2] == own[:2] and len(served) == LENGTH

    night(skip=True)
    new = {"product": "new", "revenue": 1, "supplier": "s9"}
    pd.concat([catalog, pd.DataFrame([new])]).to_csv(tmp_path / "catalog.csv", index=False)
    run_job(settings, spark, market.date)  # a first attempt, which must not count
    third = night()
    assert cli("prune", out, "--keep", 1) == 0
    hosts = set(counting(third, "launch:new")["reseller_id"])
    last = night()
    table = last.read("campaigns").to_pandas().set_index("campaign")
    assert table["delivered"][list(totals)].to_dict() == totals
    assert 200 <= totals["top"] <= 230 and 330 <= totals["any"] <= 380
    assert table["delivered"]["launch:new"] == 30 and table["units_sold"]["launch:new"] == 0
    assert hosts and counting(last, "launch:new")["reseller_id"].isin(hosts).mean() < 0.5
    known = pd.Timestamp(waiting[-2][0])  # noqa: F841 (the query reads it)
    assert (
        table["delivered"]["seen"]
        == len(counting(last, "seen", log(tmp_path, "impressions").query("time < @known")))
        > 0
    )
    for table, column, change, fault in [
        ("campaigns", "max_rank", lambda c: c - 1, "don't count for their campaign"),
        ("campaigns", "floor", lambda c: c + 9, "'top' is below its floor"),
        ("campaigns", "delivered", lambda c: c + 1, "'top' has delivered ="),
        ("allocations", "campaign", lambda c: [None] * len(c), "ranked below one of less utility"),
    ]:
        assert fault in faults(last, tmp_path, table, column, change)


def test_a_rollback_takes_back_what_was_delivered_and_tired(spark, tmp_path, capsys):
    market, settings = platform(tmp_path, 40)
    out, start = settings["output"]["path"], market.date
    end = start + datetime.timedelta(20)
    (tmp_path / "campaigns.csv").write_text(f"{HEADER}big,,3,{start},{end},2000,,\n")
    settings |= {"campaigns": {"path": tmp_path / "campaigns.csv"}, "lift": {"fatigue": 0.5}}
    config = tmp_path / "settings.toml"
    config.write_text("\n".join(assignments(settings)))
    assert cli("check", "--config", config, "--date", start) == 0
    printed = capsys.readouterr().out
    assert "1 campaign runs" in printed and "is expected to end about" in printed

    runs = []
    for week in range(3):
        if week == 2:
            assert cli("rollback", out) == 0
        runs.append(run_job(settings, spark, market.date))
        market.write_sales(tmp_path, market.lists_of(runs[0]), 7)
    first, _, last = runs
    assert last.read("campaigns")["delivered"].to_pylist() == [2 * 40]
    new = last.allocations.query("not repeat")
    was_listed = [key in pairs(first.allocations) for key in zip(*new[PAIR].T.values, strict=True)]
    assert new["lift"].tolist() == pytest.approx([0.25 if was else 1 for was in was_listed])
    assert any(was_listed)


def test_weekly_runs_deliver_all_entries_though_one_had_no_campaigns(spark, tmp_path):
    market, settings = platform(tmp_path, 40)
    start, end = market.date, market.date + datetime.timedelta(20)
    (tmp_path / "campaigns.csv").write_text(f"{HEADER}first,,3,{start},{end},36,,1\n")
    signed, runs = settings | {"campaigns": {"path": tmp_path / "campaigns.csv"}}, []
    (tmp_path / "contracts.csv").write_text("supplier,min_entries\ns5,38\n")
    for own in signed, settings, signed | {"suppliers": {"path": tmp_path / "contracts.csv"}}:
        runs.append(run_job(own, spark, market.date))
        market.write_sales(tmp_path, market.lists_of(runs[-1]), 7)
    early, late = (len(counting(run, "first")) for run in runs[::2])
    assert 0 < early < 18 and early + late == 36
    assert runs[-1].read("campaigns")["delivered"].to_pylist() == [36]
    # The campaign's new entries and the contract's are both forced.
    placed = pairs(runs[2].allocations.query("placed")) - pairs(runs[1].allocations)
    gained = 38 - (runs[1].allocations["product_id"] == "5").sum()
    assert placed and gained > 0 and runs[2].facts.base.forced >= len(placed) + gained


def assignments(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from assignments(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {json.dumps(value, default=str)}"
