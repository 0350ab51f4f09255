import datetime
import random
from collections import Counter, defaultdict

import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.campaigns import checked_campaigns
from fairalloc.inputs.files import openers
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.roles import Request
from fairalloc.inputs.sections import Reader
from fairalloc.inputs.sources import Sample
from fairalloc.settings.inputs import InputSettings
from tests.inputs.logs import as_csv, as_parquet, write

MARCH_1 = 19_783
HEADER = "campaign,supplier,product,start,end,entries,views,max_rank"


def test_impressions_match_a_count_of_their_rows(spark, tmp_path):
    rng, views, seen, others = random.Random(0), Counter(), defaultdict(set), Counter()
    for day in range(2, 12):
        choices = (
            ["a", "b", "erased", "nobody"],
            ["x", "y", "off", "zz"],
            ["1", "2", "0", "", "top"],
        )
        rows = [[*map(rng.choice, choices), f"2024-03-{day:02}"] for _ in range(200)]
        spell = (as_csv, as_parquet)[day % 2]
        write(tmp_path / f"shown/2024-03-{day:02}", spell(rows, ["user", "sku", "slot", "date"]))
        for reseller, product, rank, _ in rows if 7 <= day < 10 else []:
            if reseller != "erased" and product != "zz":
                views[product, MARCH_1 + day - 1, int(rank) if rank.isdigit() else 0] += 1
                others["unknown_reseller"] += reseller == "nobody"
                if reseller != "nobody" and product != "off":
                    seen[reseller].add("xy".index(product) << 24 | MARCH_1 + day - 1)
    write(tmp_path / "shown/2024-03-01", b"%PDF-")  # so it can't have been opened
    files = {
        "purchases": "user,sku,date,price\na,x,2024-03-01,1\nb,y,2024-03-02,1\n",
        "catalog": "sku,available\nx,\ny,\noff,no\n",
        "erased": "user\nerased\n",
        "campaigns": f"{HEADER},note\nc,,X,2024-03-01,2024-03-31,,500,3,hello\n",
    }
    tree = {name: {"path": str(write(tmp_path / name, text))} for name, text in files.items()}
    settings = InputSettings(**tree, impressions={"path": str(tmp_path / "shown")})
    inputs = read_inputs(spark, settings, datetime.date(2024, 3, 10))
    shown = inputs.impressions(MARCH_1 + 6, inputs.purchases)
    assert {tuple(row[:3]): row[3] for row in shown.views.to_numpy()} == views
    assert {reseller: set(found) for reseller, found in shown.by_reseller.collect()} == seen
    counts = inputs.counts["impressions"]
    assert counts["rows_used"] == views.total()
    assert counts["adjusted"]["unknown_reseller"] == others["unknown_reseller"]
    said = "\n".join(inputs.warnings)
    assert all(words in said for words in ("rank 0", "reads 'note'", "'X' (did you mean 'x'?)"))
    assert inputs.campaigns.iloc[0].tolist()[:5] == ["c", None, "X", MARCH_1, MARCH_1 + 30]

    assert inputs.impressions(MARCH_1 + 9, inputs.purchases).views.empty
    for file in (tmp_path / "shown").iterdir():
        file.unlink()
    nothing = inputs.impressions(MARCH_1, inputs.purchases)
    assert nothing.views.empty and nothing.by_reseller.count() == 0
    inputs.release()


def campaigns(tmp_path, *rows):
    path = str(write(tmp_path / "campaigns.csv", "\n".join([HEADER, *rows])))
    settings = InputSettings(purchases={"path": "log"}, campaigns={"path": path})
    reader = Reader(lambda request: Sample(request, openers(request)), [])
    found = reader.campaigns(Request.of("campaigns", settings.campaigns))
    return checked_campaigns(found, settings, {}, reader.stats["campaigns"])


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("a,,x,2024-03-01,2024-03-02,5,,", "id of an earlier"),
        ("b,,x,2024-03-02,2024-03-01,5,,", "ends before it starts"),
        ("b,,,2024-03-01,2024-03-02,5,,", "either a supplier or a product"),
        ("b,s,x,2024-03-01,2024-03-02,5,,", "either a supplier or a product"),
        ("b,,x,2024-03-01,2024-03-02,5,5,", "either entries or views"),
        ("b,,x,2024-03-01,2024-03-02", "either entries or views"),
        ("b,,x,2024-03-01,2024-03-02,,5,", r"needs \[impressions\]"),
        ("b,s,,2024-03-01,2024-03-02,5,,", "catalog.columns.supplier"),
        ("b,,x,2024-03-01,2024-03-02,2.5,,", "whole number of at least 1 for entries"),
        ("b,,x,2024-03-01,2024-03-02,5,,0", "at least 1 for max_rank"),
        ("b,,x,soon,2024-03-02,5,,", "not a usable time"),
    ],
)
def test_a_bad_campaign_is_refused_with_its_row(tmp_path, row, fault):
    with pytest.raises(InputError, match=rf"campaigns\.csv.* line 3.*{fault}"):
        campaigns(tmp_path, "a,,x,2024-03-01,2024-03-01,5,,", row)


def test_campaigns_keep_their_order_and_may_be_none(tmp_path):
    rows = (f"{name},,x,2024-03-01,2024-03-01,5,," for name in "ba")
    assert list(campaigns(tmp_path, *rows)["campaign"]) == ["b", "a"]
    assert campaigns(tmp_path).empty
