"""What explain and the report say of two real nights with every rule."""

import json
import shutil
from collections import Counter

import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.explain import reasons
from fairalloc.analysis.explain.product import reach
from fairalloc.analysis.explain.reseller import explain_list, gone_since
from fairalloc.onboarding.marketplace import Marketplace, generate
from fairalloc.runs.earlier import open_base
from tests.analysis.pages import shown
from tests.pipeline.published import folder_of, table
from tests.pipeline.shop import cli, run

LENGTH, CAP, DATE = 6, 2, "2025-07-01"
SETTINGS = f"""
[rules]
match = ["region"]
max_per_category = {CAP}
active_days = 30
[stability]
min_gain = 0.02
[expertise]
factors = 4
iterations = 2
[clusters]
k = 2
[allocation]
min_products = {LENGTH}
exposure_share = 0.1
carry_over = true
"""


@pytest.fixture(scope="module")
def given():
    tables = generate(Marketplace(150, 50, 1500, 200, categories=6, newcomers=5, rules=True))
    tables = {name: frame.astype(object) for name, frame in tables.items()}
    free = tables["catalog"]["product"][tables["catalog"].region.isna()]
    picky = {
        "reseller": "R0000149",
        "product": sorted({*tables["catalog"]["product"]} - {*free[:2]}),
    }
    tables["blocked"] = pd.concat([tables["blocked"], pd.DataFrame(picky)])
    return tables


@pytest.fixture(scope="module")
def out(spark, given, tmp_path_factory):
    folder, sections = tmp_path_factory.mktemp("ruled"), [SETTINGS]
    for name, frame in given.items():
        frame.to_parquet(folder / f"{name}.parquet", index=False, coerce_timestamps="us")
        sections.append(f"[{name}]\npath = '{folder / name}.parquet'\n")
    (folder / "settings.toml").write_text("".join(sections))
    for date in "2025-06-20", DATE:
        assert run(folder / "settings.toml", folder / "out", flags=["--date", date]) == 0
    return folder / "out"


def pairs(frame):
    return set(frame.iloc[:, :2].itertuples(index=False, name=None))


def closed_pairs(given):
    everything = given["resellers"].merge(given["catalog"].dropna(subset="region"), how="cross")
    sold = [row.region_x in row.region_y.split("|") for row in everything.itertuples()]
    elsewhere = pairs(everything.loc[[not one for one in sold], ["reseller", "product"]])
    return dict.fromkeys(elsewhere, "not sold in this region") | dict.fromkeys(
        pairs(given["blocked"]), "blocked"
    )


def old_lists(out):
    return pd.read_parquet(min((out / "runs").iterdir()) / "allocations")


def test_a_resellers_reasons_follow_from_the_inputs(out, given):
    stored, closed, pins = load_run(out), closed_pairs(given), pairs(given["pinned"])
    category, before, seen = (
        given["catalog"].set_index("product").category,
        old_lists(out),
        Counter(),
    )
    names = {*given["resellers"].reseller[::5], *given["pinned"].reseller[:3], "R0000149"}
    turns = stored.products.query("unrounded_floor < 1 and price > 0").product_id
    names |= {*stored.allocations.reseller_id[stored.allocations.product_id.isin(turns)]}
    for name in sorted(names):
        story, utility = explain_list(stored, name), stored.utility([name]).iloc[0]
        why = pd.concat([story.entries, story.others]).set_index("product_id").why
        best = [product for product in utility.index if (name, product) in pins]
        assert list(why.index[why == "pinned"]) == best
        for product in utility.sort_values(ascending=False).index:
            room = len(best) < LENGTH and (category[best] == category[product]).sum() < CAP
            if (name, product) in closed:
                assert why[product] == closed[name, product]
            elif room and product not in best:
                best.append(product)
        listed = set(story.entries.product_id)
        assert story.top_utility == pytest.approx(utility[best].sum(), rel=1e-4)
        assert set(story.left_out.product_id) == set(best) - listed
        for product in why.index[why == "category full"]:
            assert (category[best] == category[product]).sum() == CAP
        plain = set(utility.nlargest(LENGTH).index)
        assert set(story.ruled_out.product_id) == plain - set(best) - listed
        old = set(before.product_id[before.reseller_id == name])
        assert set(gone_since(open_base(stored), story).product_id) == old - listed
        assert set(why.index[why == reasons.STEADY]) <= old
        assert story.active or not why.isin([reasons.FLOOR, reasons.TURN]).any()
        seen.update([*why, story.active])
    said = {"pinned", "blocked", "not sold in this region", "category full", reasons.STEADY}
    assert said | {reasons.TURN, True, False} <= set(seen)


def test_a_products_reach_follows_from_the_inputs(out, given):
    stored, closed, resellers = load_run(out), closed_pairs(given), table(out, "resellers")
    for product in given["catalog"]["product"][::6]:
        counts = reach(stored, list(stored.products.product_id).index(product))
        active = resellers.reseller_id[resellers.active]
        assert counts["open"] == sum((name, product) not in closed for name in active)
        assert sum(counts.values()) == 150


def test_explain_says_it_in_words(out, tmp_path, capsys):
    def said(*arguments):
        assert cli("explain", *arguments) == 0
        return capsys.readouterr().out

    resellers, lists = table(out, "resellers"), table(out, "allocations")
    assert "short of 6" in said(out, "--reseller", "R0000149")
    assert "It is idle" in said(out, "--reseller", resellers.reseller_id[~resellers.active].iloc[0])
    name, product = min(pairs(old_lists(out)) - pairs(lists))
    assert f"went    {product}" in said(out, "--reseller", name)
    assert "is not on the list" in said(out, "--reseller", name, "--product", product)
    new = pairs(lists[lists.product_id == product]) - pairs(old_lists(out))
    story = said(out, "--product", product)
    assert f"new on {len(new)} list" in story and "is now owed" in story and "Its reach" in story
    alone = shutil.copytree(folder_of(out), tmp_path / "alone")
    assert "What went is unknown" in said(alone, "--reseller", name)
    assert cli("report", alone) == 0


def test_the_report_counts_rules_changes_and_turns(out, given):
    page, products = (folder_of(out) / "report.html").read_text(), table(out, "products")
    lists = pairs(table(out, "allocations"))
    new = len(lists - pairs(old_lists(out)))
    assert shown(page, "forced") + shown(page, "chosen") == new
    assert shown(page, "new") == pytest.approx(new / len(lists), abs=1e-3)
    assert shown(page, "steadiness") == pytest.approx(1 - shown(page, "proven"))
    assert shown(page, "turns") == (products.min_resellers > products.unrounded_floor).sum() > 0
    assert shown(page, "short") == (table(out, "resellers").products < LENGTH).sum() > 0
    assert f"{len(pairs(given['blocked']))} blocked pairs" in page
    assert all(f'alt="{chart}"' in page for chart in ("Welfare", "Revenue"))


def test_entries_are_exported_with_their_dates(out, capsys):
    assert cli("export", out, "--table", "entries", "--format", "jsonl") == 0
    dates = {json.loads(line)["since"] for line in capsys.readouterr().out.splitlines()}
    assert dates == {"2025-06-20", DATE}
