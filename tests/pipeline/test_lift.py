"""Lift through the whole job, against what pandas makes of the logs and the stored lists."""

import datetime
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.simulator import Simulator, World
from fairalloc import load_run, run_job
from fairalloc.analysis.explain import reasons
from fairalloc.analysis.explain.reseller import describe_reseller, explain_list
from fairalloc.analysis.summary import run_summary
from fairalloc.runs.verify import verify_run
from tests.pipeline.shop import cli

PAIR = ["reseller_id", "product_id"]
LENGTH = 5


def platform(folder, resellers=120):
    market = Simulator(resellers, 30, World(0.5, 4), 0)
    market.weekly_rates *= 2
    settings = market.write_start(folder, 9)
    settings |= {"expertise": {"factors": 4, "iterations": 2}, "clusters": {"k": 2}}
    return market, settings | {"allocation": {"min_products": LENGTH, "exposure_share": 0.3}}


def log(folder, name="purchases"):
    rows = pd.read_parquet(folder / name)
    return rows.rename(columns={"reseller": "reseller_id", "product": "product_id"})


def pairs(frame):
    return set(frame[PAIR].itertuples(index=False, name=None))


def stored(run, column):
    rows = run.read("model/resellers", ["reseller_id", column]).to_pandas().explode(column).dropna()
    ids = run.products["product_id"].to_numpy()[rows[column].astype(int)]
    return set(zip(rows["reseller_id"], ids, strict=True))


def faults(run, folder, table, column, change):
    """Return what `verify` says of a copy of the run with one column changed."""
    copy = shutil.copytree(run.location, folder / f"{table}.{column}".replace("/", "-"))
    for path in (copy / table).glob("*.parquet"):
        rows = pq.read_table(path)
        field, values = rows.field(column), rows[column].to_pandas()
        values = pa.array(change(values), from_pandas=True).cast(field.type)
        pq.write_table(rows.set_column(rows.column_names.index(column), field, values), path)
    return "\n".join(verify_run(load_run(copy), checksums=False))


def test_fixed_factors_and_max_repeats_beside_the_other_rules(spark, tmp_path):
    market, settings = platform(tmp_path)
    catalog = pd.read_csv(tmp_path / "catalog.csv")
    catalog.assign(category=catalog["product"] % 6, stock=[4, None, None] * 10).to_csv(
        tmp_path / "catalog.csv", index=False
    )
    settings["catalog"]["columns"]["stock"] = "stock"
    settings |= {
        "lift": {"repeat": 0.3, "fatigue": 0.5},
        "rules": {"max_repeats": 2, "keep_best": 1, "max_per_category": 2},
        "objective": {"revenue_weight": 0.5, "product_weight": 0.2},
        "stability": {"min_gain": 0.02},
    }
    weeks = {}
    for _ in range(3):
        run = run_job(settings, spark, market.date)
        entries, sold = run.allocations, pairs(log(tmp_path))
        keys = list(entries[PAIR].itertuples(index=False, name=None))
        assert entries["repeat"].tolist() == [key in sold for key in keys]
        # A pair that sold in mid-week has begun a week since, which the oracle leaves aside.
        plain = ~entries["repeat"]
        due = np.array([0.5 ** weeks.get(key, 0) for key in keys])
        assert entries["lift"][plain].tolist() == pytest.approx(due[plain])
        assert set(entries["lift"][~plain].round(4)) <= {0.3, 0.15, 0.075}
        assert entries.groupby("reseller_id")["repeat"].sum().max() == 2
        worth = entries["utility"] * entries["lift"]
        assert (worth.groupby(entries["reseller_id"]).diff().dropna() <= 0).all()
        totals = run.facts.totals
        assert 0.93 * totals.score_bound < totals.score <= totals.score_bound
        best = np.sort(run.utility(run.resellers["reseller_id"]).to_numpy())[:, -LENGTH:].sum(1)
        assert totals.nash_welfare <= totals.upper_bound <= 1.001 * np.exp(np.log(best).mean())
        market.write_sales(tmp_path, market.lists_of(run), 7)
        weeks |= {key: weeks.get(key, 0) + 1 for key in keys}
    assert due.min() == 0.25

    similar = entries.dropna(subset="similar_to")
    assert len(similar) > plain.sum() / 2 and not similar["repeat"].any()
    assert pairs(similar.assign(product_id=similar["similar_to"])) <= sold
    vectors = np.stack(run.read("model/products")["factors"].to_numpy())[:, :-2]
    vectors = pd.DataFrame(
        vectors / np.linalg.norm(vectors, axis=1)[:, None], run.model.product_ids
    )
    for row in similar.head(20).itertuples():
        own = [product for reseller, product in sold if reseller == row.reseller_id]
        cosines = vectors.loc[own] @ vectors.loc[row.product_id]
        assert cosines[row.similar_to] == pytest.approx(cosines.max(), abs=1e-5)

    why = set()
    for name, own in list(entries.groupby("reseller_id"))[:25]:
        served = run.list_for(name, without=own["product_id"].head(3))
        assert len(served) == LENGTH and sum((name, one) in sold for one in served) <= 2
        why |= set(explain_list(run, name).others["why"])
    assert {reasons.RESTING, "a repeat beyond rules.max_repeats"} <= why
    assert any("a repeat counts 0.3" in line for line in run_summary(run))
    assert run.read("lift")["factor"].to_pylist()[:5] == [1, 0.5, 0.25, 0.0625, 0.3]
    assert "column repeat is wrong" in faults(run, tmp_path, "allocations", "repeat", lambda c: ~c)
    assert "has score =" in faults(run, tmp_path, "allocations", "lift", lambda c: c * 1.01)
    everything = faults(run, tmp_path, "model/resellers", "sold", lambda c: [[*range(30)]] * len(c))
    assert "more than max_repeats = 2" in everything


def test_a_test_spans_its_week_whatever_happens_to_the_runs(spark, tmp_path, tiny_shards):
    market, settings = platform(tmp_path, 60)
    (tmp_path / "impressions").mkdir()
    pd.DataFrame({"reseller": range(60), "product": 7}).to_csv(tmp_path / "pins.csv", index=False)
    pd.DataFrame({"reseller": [3]}).to_csv(tmp_path / "erased.csv", index=False)
    arms = {"plain": {"share": 0.3, "lift": {"withhold": 0, "fatigue": 1}}}
    settings |= {
        "lift": {"withhold": 0.2, "fatigue": 0.5},
        "pinned": {"path": tmp_path / "pins.csv"},
        "impressions": {"path": tmp_path / "impressions"},
        "experiment": {"name": "lift", "start": "2025-01-01", "arms": arms},
    }

    def live(run, days, logged=True):
        ranks = market.lists_of(run) if run else market.unlisted
        for _ in range(days):
            if logged:
                market.show(ranks).to_parquet(tmp_path / "impressions" / f"{market.date}.parquet")
            market.write_sales(tmp_path, ranks, 1)

    monday, out = market.date, settings["output"]["path"]
    market.show(market.unlisted).to_parquet(tmp_path / "impressions" / f"{monday}.parquet")
    first = run_job(settings, spark, monday)
    wanted, withheld = stored(first, "wanted"), stored(first, "withheld")
    control = set(first.resellers.query("arm == 'control'")["reseller_id"])
    assert {name for name, _ in wanted} == control and all(one != "7" for _, one in wanted)
    assert len(wanted - withheld) == (LENGTH - 1) * len(control)
    assert 0.1 < len(withheld) / len(wanted) < 0.3 and not withheld & pairs(first.allocations)
    ranks = first.read("model/resellers").to_pandas().dropna(subset="wanted")
    ranks = ranks.explode(["wanted", "wanted_ranks"]).dropna(subset="wanted")
    ranks["product_id"] = first.products["product_id"].to_numpy()[ranks["wanted"].astype(int)]
    ranks = first.allocations.merge(ranks[[*PAIR, "wanted_ranks"]]).groupby("reseller_id")
    assert len(ranks) > 20 and (ranks["wanted_ranks"].diff().dropna() > 0).all()
    assert "withheld this week" in "".join(describe_reseller(first, min(withheld)[0]))

    live(first, 2)
    second = run_job(settings, spark, market.date)
    assert stored(second, "withheld") == withheld and not withheld & pairs(second.allocations)
    assert (second.allocations["lift"] == 1).all()
    listed = pairs(first.allocations), pairs(second.allocations)
    assert cli("prune", out, "--keep", 1) == 0
    live(second, 1)
    gap = market.date
    live(second, 1, logged=False)
    live(second, 4)

    third = run_job(settings | {"erased": {"path": tmp_path / "erased.csv"}}, spark, market.date)
    assert any(f"has no rows for {gap}" in line for line in third.facts.warnings)
    wanted = {pair for pair in wanted if pair[0] != "3"}
    assert "3" not in third.read("model/resellers")["reseller_id"].to_pylist()
    sales = log(tmp_path).query("time >= @monday and time != @gap")
    sales = sales[[pair in wanted for pair in zip(*map(sales.get, PAIR), strict=True)]]
    held = [pair in withheld for pair in zip(*map(sales.get, PAIR), strict=True)]
    sums = third.read("lift_weeks").to_pandas().groupby("withheld").sum(numeric_only=True)
    assert sums["pairs"].tolist() == [len(wanted - withheld), len(wanted & withheld)]
    assert sums["revenue_real"].tolist() == pytest.approx(
        sales["unit_price"].groupby(held).sum().reindex([False, True], fill_value=0).tolist()
    )
    assert set(third.read("lift_weeks")["days"].to_pylist()) == {7}
    share = np.mean(
        [(2 * (one in listed[0]) + 6 * (one in listed[1])) / 8 for one in wanted - withheld]
    )
    assert sums["listed"][False] / sums["sales_predicted"][False] == pytest.approx(share, abs=0.15)
    assert stored(third, "withheld") != withheld and third.facts.lift.test_start == market.date

    # Only what somebody saw a week ago can be tired.
    shown = log(tmp_path, "impressions")
    early = pairs(shown[shown["time"] <= pd.Timestamp(market.date - datetime.timedelta(7))])
    early = {pair for pair in early if pair[0] in control - {"3"}}
    recent = log(tmp_path).query("time >= @monday")
    assert early - pairs(recent) <= stored(third, "lifted") <= early
    assert len(early) > 10 and not third.facts.lift.learned
    assert any(line.startswith("Caused revenue: in 7 days") for line in run_summary(third))


def test_nothing_is_withheld_where_that_would_cost_the_night(spark, tmp_path):
    market, settings = platform(tmp_path, 40)
    catalog = pd.read_csv(tmp_path / "catalog.csv")
    # The ceilings leave every list just the first five products.
    catalog["max_resellers"] = np.where(catalog["product"] < LENGTH, 40, 0)
    catalog.loc[LENGTH, "max_resellers"] = 1
    catalog.to_csv(tmp_path / "catalog.csv", index=False)
    settings |= {"allocation": {"min_products": LENGTH}, "lift": {"withhold": 0.3}}
    run = run_job(settings, spark, market.date)
    assert len(run.allocations) == 40 * LENGTH
    assert any("lift.withhold measures nothing" in line for line in run.facts.warnings)
