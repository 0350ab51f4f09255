"""A campaign from its quote to its statement, against counts from the lists and the logs."""

import datetime
import json
import shutil
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest

from benchmarks.simulator import Simulator, World
from fairalloc import load_run
from fairalloc.analysis.explain import reasons
from fairalloc.analysis.explain.reseller import explain_list
from tests.analysis.pages import open_page
from tests.pipeline.shop import cli

NAME = "=<b>spring</b>"
SETTINGS = """
purchases.path = '{0}/purchases'
resellers.path = '{0}/resellers.csv'
catalog.path = '{0}/catalog.csv'
catalog.columns.supplier = 'supplier'
impressions.path = '{0}/impressions'
output.path = '{0}/out'
expertise = {{factors = 4, iterations = 2}}
allocation = {{min_products = 5, exposure_share = 0.3}}
rules.active_days = 14
clusters.k = 1
launch = {{entries = 20, days = 3}}
"""


@pytest.fixture(scope="module")
def signed(spark, tmp_path_factory):
    """Four days: a quote and a run, a run made twice, none, and a run with a new product."""
    folder, market = tmp_path_factory.mktemp("signed"), Simulator(100, 30, World(0.5, 4), 0)
    market.weekly_rates *= 2
    market.write_start(folder, 9)
    (folder / "impressions").mkdir()
    (config := folder / "s.toml").write_text(SETTINGS.format(folder))
    catalog = pd.read_csv(folder / "catalog.csv")
    catalog["supplier"] = "s" + (catalog["product"] % 5).astype(str)
    catalog.to_csv(folder / "catalog.csv", index=False)
    days = [market.date + datetime.timedelta(k) for k in range(4)]
    period, later = f"{days[0]},{days[3]}", days[0] + datetime.timedelta(40)
    (folder / "campaigns.csv").write_text(
        "campaign,supplier,product,start,end,entries,views,max_rank\n"
        f"{NAME},s1,,{period},700,,3\nseen,,6,{period},,30,\nrival,s2,,{period},100,,\n"
        f"later,,4,{later},{later},500,,\n"
    )
    change, out = f"campaigns.path={folder}/campaigns.csv", folder / "out"
    flags = "--config", config, "--date", days[0], "--output", folder / "quote.json"
    assert cli("diff", *flags, "--what-if", change) == 0
    assert not out.exists()
    runs = {}
    for day in days:
        if day == days[3]:
            new = pd.DataFrame([{"product": "new", "revenue": 1, "supplier": "s3"}])
            pd.concat([catalog, new]).to_csv(folder / "catalog.csv", index=False)
        for more in {days[1]: [["seed=1"], []], days[2]: []}.get(day, [[]]):
            assert cli("run", "--config", config, "--date", day, "--set", change, *more) == 0
            runs[day] = load_run(out)
        lists, ranks = (
            load_run(out).allocations.query("product_id != 'new'"),
            market.unlisted.copy(),
        )
        ranks[lists.reseller_id.astype(int), lists.product_id.astype(int)] = lists["rank"]
        market.show(ranks).to_parquet(folder / "impressions" / f"{day}.parquet")
        market.write_sales(folder, ranks, 1)
    return SimpleNamespace(folder=folder, config=config, out=out, days=days, runs=runs)


def statement(signed, path, *more, end=None):
    flags = "--supplier", "s1", "--from", signed.days[0], "--to", end or signed.days[3]
    assert cli("statement", "--config", signed.config, *flags, "--output", path, *more) == 0
    return json.loads(path.read_text()) if path.suffix == ".json" else path


def test_a_quote_is_what_the_job_then_does(signed):
    quote, run = json.loads((signed.folder / "quote.json").read_text()), signed.runs[signed.days[0]]
    assert list(quote["settings"]) == ["campaigns.path"]
    assert quote["revenue"]["after"] == pytest.approx(run.facts.totals.revenue, rel=1e-9)
    cost = run.read("deliveries").to_pandas().cost.sum()
    assert quote["revenue"]["before"] - quote["revenue"]["after"] == pytest.approx(cost, rel=1e-3)
    own, later = quote["campaigns"][NAME], quote["campaigns"]["later"]
    assert own["possible"] == 700 and own["cost_per_thousand"] == pytest.approx(own["cost"] / 0.7)
    assert 0 < own["cost"] <= cost * 4 / 30
    assert later["possible"] == run.resellers.active.sum() and later["cost"] > 0
    assert any("'later' is expected to end" in line for line in quote["warnings"])


@pytest.mark.parametrize("master", ["local[2]", "local-cluster[1,1,1024]"])
def test_a_contract_that_cant_be_kept_says_how_much_could_be(
    signed, tmp_path, capsys, monkeypatch, spark, master
):
    monkeypatch.setattr(spark.sparkContext, "master", master)  # it decides where the runs are put
    (tmp_path / "s.csv").write_text("supplier,min_entries\ns1,100000\n")
    before, change = sorted(signed.out.rglob("*")), f"suppliers.path={tmp_path}/s.csv"
    assert cli("diff", "--config", signed.config, "--what-if", change) == 3
    assert "ceilings allow it " in capsys.readouterr().err.partition("can't be kept")[2]
    assert sorted(signed.out.rglob("*")) == before


def test_the_statement_is_a_count_from_the_lists_and_the_logs(signed, tmp_path):
    def own(name):
        rows = pd.read_parquet(signed.folder / name)
        return rows[(rows["product"].astype(int) % 5 == 1) & (rows.time.dt.date >= signed.days[0])]

    entries = pd.concat(
        run.allocations.merge(run.resellers.query("active").reseller_id)
        .merge(run.products.query("supplier == 's1'").product_id)
        .assign(day=str(day))
        for day, run in signed.runs.items()
    )
    views, sales, found = (
        own("impressions"),
        own("purchases"),
        statement(signed, tmp_path / "s.json"),
    )
    totals = {"entries": len(entries), "views": len(views), "units": len(sales)}
    totals = pytest.approx(totals | {"revenue": sales.unit_price.sum()})
    assert {name: found[name] for name in totals.expected} == totals
    by_day = dict.fromkeys(map(str, signed.days)) | entries.day.value_counts().to_dict()
    assert {row["day"]: row["entries"] for row in found["days"]} == by_day
    assert {r["rank"]: r["views"] for r in found["ranks"]} == views["rank"].value_counts().to_dict()
    delivered = {NAME: (entries["rank"] <= 3).sum(), "seen": (views["product"] == "6").sum()}
    assert {name: one["delivered"] for name, one in found["campaigns"].items()} == delivered
    assert len(found["notes"]) == 1 and str(signed.days[2]) in found["notes"][0]
    assert "rival" not in str(found) and "cost" not in str(found)

    sheet = pd.read_csv(statement(signed, tmp_path / "s.csv"))
    assert sheet[list(totals.expected)].sum().to_dict() == totals and f"'{NAME}" in set(
        sheet.campaign
    )
    cells = openpyxl.load_workbook(statement(signed, tmp_path / "s.xlsx")).active.rows
    assert [cell.data_type for row in cells for cell in row if cell.value == NAME] == ["s"]

    out = shutil.copytree(signed.out, tmp_path / "out")
    assert cli("prune", out, "--keep", 1) == 0
    late = signed.days[3] + datetime.timedelta(2)
    pruned = statement(signed, tmp_path / "s.json", "--set", f"output.path={out}", end=late)
    assert pruned["campaigns"] == found["campaigns"] and pruned["entries"] < found["entries"]
    assert "pruned" in pruned["notes"][0] and f"ends on {signed.days[3]}" in pruned["notes"][-1]


def test_a_statement_needs_no_campaign_views_or_prices(signed, tmp_path, capsys):
    sales = pd.read_parquet(signed.folder / "purchases").drop(columns="unit_price")
    sales.to_parquet(tmp_path / "sales.parquet")
    config = tmp_path / "s.toml"
    config.write_text(SETTINGS.format(signed.folder).replace("impressions.path", "#"))
    flags = (
        "--config",
        config,
        "--set",
        f"purchases.path={tmp_path}/sales.parquet",
        "--supplier",
        "s4",
    )
    found = statement(signed, tmp_path / "s.json", *flags)
    assert found["campaigns"] == {} and found["views"] is found["revenue"] is None
    since = sales[sales.time.dt.date >= signed.days[0]]
    assert found["units"] == (since["product"].astype(int) % 5 == 4).sum()
    ahead = statement(signed, tmp_path / "s.json", "--from", "2025-06-01", end="2025-06-02")
    assert ahead["entries"] is ahead["units"] is None and len(ahead["notes"]) == 3
    assert cli("statement", *flags[:-1], "S4", "--from", "2025-03-10", "--to", "2025-03-10") == 2
    assert "have a supplier 'S4'" in capsys.readouterr().err


def test_explain_and_export_know_of_campaigns(signed, capsys):
    def said(*arguments):
        capsys.readouterr()
        assert cli(*arguments) == 0
        return capsys.readouterr().out

    run = load_run(signed.out)
    entry = run.allocations.query("placed and campaign == @NAME").iloc[0]
    why = said(
        "explain", signed.out, "--reseller", entry.reseller_id, "--product", entry.product_id
    )
    assert f"placed for the campaign {NAME}" in why
    counts = []
    for reseller in run.allocations.query("placed")["reseller_id"].unique()[:30]:
        found = explain_list(run, reseller)
        blamed = (found.others["why"] == reasons.DISPLACED_BY_CAMPAIGN).sum()
        counts.append((blamed, found.entries["why"].str.startswith("placed for").sum()))
    assert all(blamed <= placed for blamed, placed in counts) and max(counts)[0] > 0
    text = said("explain", signed.out, "--supplier", "s1")
    [line] = (line.split() for line in text.splitlines() if line.startswith(NAME))
    delivered = run.read("campaigns").to_pandas().set_index("campaign").delivered[NAME]
    cost = run.read("deliveries").to_pandas().query("campaign == @NAME").cost.sum() / 30
    assert {str(delivered), "700", f"{cost:.2f}"} <= set(line) and "rival" not in text
    assert "seen" in text
    rows = said("export", signed.out, "--table", "entries", "--format", "jsonl").splitlines()
    suppliers = {row["product_id"]: row["supplier"] for row in map(json.loads, rows)}
    assert suppliers["6"] == "s1" and suppliers["new"] == "s3"


def test_the_pages_open_cleanly_in_chromium(chromium, signed, tmp_path):
    with open_page(chromium, statement(signed, tmp_path / "s.html"), 1200) as page:
        assert NAME in page.inner_text("main")
    report = signed.out / load_run(signed.out).folder / "report.html"
    with open_page(chromium, report, 1200) as page:
        text = page.inner_text("main")
        assert NAME in text and "20 entries" in text.partition("Products on trial")[2]
