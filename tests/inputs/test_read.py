"""The inputs as the job gets them, on Spark."""

import datetime
import gzip
import random
import statistics
from collections import Counter, defaultdict

import pyarrow as pa
import pytest

from fairalloc.engine.arrow import to_arrow
from fairalloc.errors import InputError
from fairalloc.inputs.fill_and_join import read_rows
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.roles import Role
from fairalloc.inputs.row_filters import PurchaseFilter
from fairalloc.inputs.sources import open_origin
from fairalloc.inputs.tables import read_table, table_columns
from fairalloc.settings.inputs import Catalog, Clicks, InputSettings, Purchases, Resellers, Source
from tests.inputs.logs import (
    EXPECTED,
    HEADER,
    ROWS,
    as_csv,
    as_json_lines,
    as_parquet,
    as_xlsx,
    changed,
    plain_rows,
    purchase_request,
    write,
)

MARCH_1 = 19_783


def inputs_of(spark, purchases, before=None, **others):
    return read_inputs(spark, InputSettings(purchases=purchases, **others), before)


def cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def events(frame):
    return Counter(row[:3] for row in frame.collect())


def survivors(rows):
    """Replay a log in order, taking each return from the latest purchases before it."""
    stacks = defaultdict(list)
    in_order = sorted(rows, key=lambda row: (row[3], -row[4], -row[5]))
    for reseller, product, _, time, quantity, price in in_order:
        stack = stacks[reseller, product]
        while quantity < 0 and stack:
            left, *line = stack.pop()
            quantity += left
            time, price = line
        if quantity > 0:
            stack.append((quantity, time, price))
    return [
        (*pair, MARCH_1 + time.day - 1, price, left)
        for pair, stack in stacks.items()
        for left, time, price in stack
    ]


def test_returns_the_window_and_medians_match_a_replay(spark, tmp_path):
    rng = random.Random(0)
    rows = [
        [
            f"r{rng.randrange(12)}",
            f"p{rng.randrange(12)}",
            "",
            datetime.datetime(2024, 3, rng.randint(1, 12), rng.choice([0, 23])),
            rng.choice([1, 1, 2, 3, 0.5, -1, -2, -0.5]),
            rng.choice([1.0, 1.5, 2.25, 4.0, 9.5]),
        ]
        for _ in range(2500)
    ]
    rows += rows[:300]
    for part in range(5):
        write(tmp_path / f"{part}", (as_csv, as_parquet)[part % 2](rows[part::5]))
    settings = Purchases(path=str(tmp_path), history_days=6)
    held = cached(spark)
    inputs = inputs_of(spark, settings, before=datetime.date(2024, 3, 10))

    known = survivors([row for row in rows if row[3].day < 10])
    kept = [line for line in known if line[2] >= MARCH_1 + 3]
    found = inputs.purchases.select("reseller_id", "product_id", "day", "price", "units")
    assert Counter(map(tuple, found.collect())) == Counter(kept)
    later = [line[:3] for line in survivors(rows) if line[2] >= MARCH_1 + 9]
    assert events(inputs.later) == Counter(later)
    assert dict(inputs.products[["product_id", "revenue"]].to_numpy()) == {
        product: statistics.median(line[3] for line in kept if line[1] == product)
        for product in {line[1] for line in kept}
    }
    days = [row[3].day for row in rows if row[4] > 0]
    assert inputs.counts["purchases"]["rows_used"] == len(kept)
    assert inputs.counts["purchases"]["set_aside"] == {
        "before_window": sum(day < 4 for day in days),
        "on_or_after_date": sum(day >= 10 for day in days),
        "return": len(rows) - len(days),
        "returned": sum(4 <= day < 10 for day in days) - len(kept),
    }
    assert (inputs.date, inputs.last_day) == (datetime.date(2024, 3, 10), datetime.date(2024, 3, 9))
    assert inputs.purchases.dtypes == [
        ("reseller_id", "string"),
        ("product_id", "string"),
        ("day", "int"),
        ("units", "double"),
        ("price", "double"),
    ]
    assert cached(spark) - held
    inputs.release()
    assert not cached(spark) - held


def test_all_four_inputs(spark, tmp_path, monkeypatch):
    folder = tmp_path / "shop [2], é {x}"
    write(folder / "log.csv", "reseller,product,time\na,x,03/04/2024\nb,old,03/13/2024\nb,x,?\n")
    write(
        folder / "clicks/1.csv", "user,sku,date\nc,x,2024-03-01\nc,x,2024-03-20\nc,POST,2024-03-01"
    )
    write(folder / "clicks/2.csv", "")
    write(folder / "roster.xlsx", as_xlsx(all=[["Reseller ID"], [7], ["7"], ["a"], ["NULL"]]))
    write(folder / "stock/2024-03-01.csv", "product,revenue,available\nx,1,y\nold,1,y\n")
    write(folder / "stock/2024-03-02.csv", "product,revenue,available\nx,2,y\nold,1,n\nnew,3,y\n")
    monkeypatch.chdir(folder)
    held = cached(spark)
    inputs = inputs_of(
        spark,
        Purchases(path="log.csv", exclude_products=["POST"]),
        clicks=Clicks(path="clicks/*.csv"),
        resellers=Resellers(path=f"file://{folder}/roster.xlsx"),
        catalog=Catalog(path="stock"),
    )
    assert set(events(inputs.purchases)) == {("a", "x", MARCH_1 + 3), ("b", "old", MARCH_1 + 12)}
    assert set(events(inputs.clicks)) == {("c", "x", MARCH_1), ("c", "x", MARCH_1 + 12)}
    assert events(inputs.tables["resellers"]) == {("7",): 1, ("a",): 1}
    assert inputs.products[["product_id", "revenue"]].to_numpy().tolist() == [["new", 3], ["x", 2]]
    assert inputs.date == datetime.date(2024, 3, 14)
    assert inputs.unreadable_share == 1 / 3
    assert {name: counts["set_aside"] for name, counts in inputs.counts.items()} == {
        "purchases": {"unreadable_time": 1},
        "clicks": {"excluded_product": 1},
        "resellers": {"duplicate": 1, "missing_reseller": 1},
        "catalog": {"superseded": 2, "unavailable": 1},
    }
    assert inputs.counts["clicks"]["adjusted"] == {"after_last_purchase": 1, "empty_files": 1}
    assert cached(spark) - held
    inputs.release()
    assert not cached(spark) - held


def test_what_the_rules_need(spark, tmp_path):
    files = {
        "purchases": "user,sku,date,Name,Description\n"
        "a,x,2024-03-01,#1,Mug\na,x,2024-03-20,#2,Cup\n"
        "b,old,2024-03-10,#3,Fan\nb,edge,2024-03-11,#4,\nb,off,2024-03-20,#5,Pen\n",
        "resellers": "user,region\na,North\na,\nb,North\nb,South\nc,\nd,7.0\n",
        "catalog": "sku,revenue,region,category,available\nx,1,North|South,,\nold,1,,Air,\n"
        "edge,1,,,\nnew,1,7,,\noff,1,,Ink,no\n",
        "blocked": "user,sku\na,x\na,x\nc,new\nnobody,x\na,off\na,nothing\n",
        "pinned": "user,sku\n",
    }
    sections = {name: {"path": str(write(tmp_path / name, text))} for name, text in files.items()}
    rules = {"match": ["region"], "sold_within_days": 10}
    inputs = read_inputs(spark, InputSettings(**sections, rules=rules))
    roster = inputs.tables["resellers"]
    inputs.keep_pairs_of(roster)
    assert dict(roster.collect()) == {"a": "north", "b": None, "c": None, "d": "7"}
    assert len(inputs.warnings) == 1 and "such as 'b'" in inputs.warnings[0]
    assert inputs.products[["product_id", "name", "match_0"]].to_numpy().tolist() == [
        ["edge", None, None],
        ["new", None, "7"],
        ["x", "Cup", "north|south"],
    ]
    gone = inputs.delisted[["product_id", "name", "category"]]
    assert gone.to_numpy().tolist() == [["off", "Pen", "Ink"], ["old", "Fan", "Air"]]
    assert events(inputs.tables["blocked"]) == {("a", "x"): 1, ("c", "new"): 1}
    assert inputs.tables["pinned"].count() == 0
    assert inputs.counts["blocked"]["set_aside"] == {
        "duplicate": 1,
        "unknown_product": 2,
        "unknown_reseller": 1,
    }
    assert inputs.counts["purchases"]["adjusted"] == {"products_withdrawn": 1}
    assert {row.units for row in inputs.purchases.collect()} == {1}
    inputs.release()


@pytest.fixture
def all_files_are_large(spark, monkeypatch):
    monkeypatch.setattr("fairalloc.inputs.executors._WHOLE_BYTES", 50)
    monkeypatch.setattr("fairalloc.inputs.executors.MAX_HELD_BYTES", 50)
    spark.conf.set("spark.sql.files.maxPartitionBytes", "400")
    yield
    spark.conf.unset("spark.sql.files.maxPartitionBytes")


def test_large_files_are_streamed_to_the_same_rows(spark, tmp_path, all_files_are_large):
    broken = as_csv(changed(note="{}\n\nend".format), lineterminator="\r\n")
    files = {
        "bom.csv": broken.encode("utf-8-sig"),
        "little.csv": broken.encode("utf-16"),
        "big.csv": broken.encode("utf-16-be"),
        "cr.csv": as_csv(lineterminator="\r").rstrip().encode("cp1252"),
        "log.jsonl.gz": gzip.compress(as_json_lines().encode()),
        "nanoseconds.parquet": as_parquet(types={"time": pa.timestamp("ns")}, row_group_size=2),
        "int96.parquet": as_parquet(use_deprecated_int96_timestamps=True),
    }
    for name, content in files.items():
        write(tmp_path / name, content)
    found = read_rows(open_origin(spark, purchase_request(tmp_path)), PurchaseFilter([]))
    assert plain_rows(to_arrow(found.rows)) == sorted(EXPECTED * len(files))
    assert sum(stats.rows_read for stats in found.file_stats) == len(ROWS) * len(files)
    found.release()


def test_a_line_that_hadoop_would_drop_is_refused(spark, tmp_path, all_files_are_large):
    path = write(tmp_path / "log.csv", as_csv() + "a" * 9_000_000 + "\n")
    with pytest.raises(InputError, match=r"log\.csv: a row is longer than 2,000,000"):
        inputs_of(spark, Purchases(path=str(path)))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, r"\(purchases.path\) does not exist"),
        ({"_SUCCESS": ""}, "holds no data files"),
        ({"a.csv": ""}, "no usable rows. It holds no data rows"),
        (
            {"a.csv": "reseller,product,time\na,b,never"},
            "1 unreadable_time .*a.csv: line 2: 'never' in",
        ),
        (
            {"a.csv": as_csv(), "b.csv": "reseller,time\n"},
            "b.csv: it has no column for the product",
        ),
        (
            {"a.csv": as_csv(), "b.csv": as_csv(header=[*HEADER[:4], "n", "price"])},
            "no column 'quantity'",
        ),
        ({"a.csv": "reseller,product,time\na,b,2024-03-04"}, "purchases.columns.unit_price"),
        ({"a.csv": as_csv(), ".a.csv.crc": b"crc\0\0\0\2\0wrong"}, "a.csv.* may be damaged"),
    ],
    ids=["path", "files", "bytes", "rows", "column", "quantity", "prices", "checksum"],
)
def test_what_is_missing_is_named(spark, tmp_path, files, message):
    for name, content in files.items():
        write(tmp_path / "log" / name, content)
    with pytest.raises(InputError, match=message):
        inputs_of(spark, Purchases(path=str(tmp_path / "log")))


def test_a_date_before_the_log_says_what_the_log_covers(spark, tmp_path):
    settings = Purchases(path=str(write(tmp_path / "log.csv", as_csv())))
    with pytest.raises(InputError, match="run from 2024-03-04 to 2024-07-02"):
        inputs_of(spark, settings, before=datetime.date(2020, 1, 1))


def test_too_many_products_are_refused(spark, tmp_path, monkeypatch):
    for module in ("netting", "catalog"):
        monkeypatch.setattr(f"fairalloc.inputs.{module}.MAX_PRODUCTS", 2)
    with pytest.raises(InputError, match=r"purchases\.path has more than 2 products"):
        inputs_of(spark, Purchases(path=str(write(tmp_path / "log.csv", as_csv(ROWS[:3])))))


def test_a_file_system_that_only_hadoop_knows(spark, tmp_path, viewfs_root):
    write(tmp_path / "a.csv", as_csv(ROWS[:3]))
    write(tmp_path / "b.parquet", as_parquet(ROWS[3:]))
    request = purchase_request(f"{viewfs_root}/*")
    found = read_rows(open_origin(spark, request), PurchaseFilter([]))
    assert plain_rows(to_arrow(found.rows)) == EXPECTED
    assert list(table_columns(spark, request.source, "purchases")) == HEADER
    found.release()


def test_credentials_stay_out_of_messages(spark):
    # No file system has this scheme, so nothing is contacted.
    with pytest.raises(InputError, match="nosuchfs") as caught:
        inputs_of(spark, Purchases(path="nosuchfs://me:hunter2@bucket/logs"))
    assert "hunter2" not in str(caught.value)


def test_another_table(spark, tmp_path):
    rows = [[7, [0.5, 1.0]], [8, [2.0, -1.0]]]
    source = Source(path=str(write(tmp_path / "f.parquet", as_parquet(rows, ["id", "features"]))))
    assert table_columns(spark, source, "expertise") == {"id": "number", "features": "vector"}
    roles = [Role("reseller", "id", "id"), Role("factors", "vector", "features")]
    table = read_table(spark, source, "expertise", roles)
    assert sorted(map(tuple, table.collect())) == [("7", [0.5, 1.0]), ("8", [2.0, -1.0])]
    table.unpersist()


def test_online_retail_matches_its_description(spark, online_retail):
    inputs = inputs_of(spark, Purchases(path=str(online_retail)))
    counts = inputs.counts["purchases"]
    assert (counts["rows_read"], counts["set_aside"]["missing_reseller"]) == (541_909, 135_080)
    assert inputs.unreadable_share == 0
    assert inputs.last_day == datetime.date(2011, 12, 9)
    # Its only order, of 80,995 units, was undone within minutes.
    assert "23843" not in set(inputs.products["product_id"])
    inputs.release()
