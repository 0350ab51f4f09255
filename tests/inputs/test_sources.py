"""Joins, tables, DataFrames and long histories, on Spark."""

import datetime
import random
from collections import Counter

import pandas as pd
import pyarrow as pa
import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.files import list_files
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.sources import open_origin
from fairalloc.settings.inputs import FRAME, InputSettings
from tests.inputs.logs import as_csv, as_parquet, purchase_request, write
from tests.inputs.test_choosing import nested_parquet
from tests.inputs.test_init import init


def outcome(spark, purchases, before=None, frame=None, **others):
    settings = InputSettings(purchases=purchases, **others)
    inputs = read_inputs(spark, settings, before, frame and {"purchases": frame})
    rows = Counter(map(tuple, inputs.purchases.collect()))
    inputs.release()
    return rows, inputs


def test_filling_and_joining_match_a_replay_in_every_source(spark, tmp_path, monkeypatch):
    rng, lines, orders, expected, aside = random.Random(0), [], [], Counter(), Counter()
    for order in range(200):
        status, day, lost = rng.choice(["paid", "Void"]), rng.randint(1, 28), order % 50 == 0
        orders += [[f"{order}.0", f"r{order % 7}", f"03/{day:02}/2024", "x"]] * (not lost)
        for line in range(rng.randint(1, 3)):
            sku, price = f"p{rng.randrange(9)}", rng.choice([1.125, 15.0])
            lines.append([order, None if line else status, sku, price])
            if lost or status == "Void":
                aside["no_match" if lost else "skipped"] += 1
            else:
                expected[f"r{order % 7}", sku, 19_782 + day, 1, price] += 1
    rng.shuffle(lines)
    header = ["order", "status", "sku", "price"]
    for part in range(3):
        write(tmp_path / f"lines/{part}", (as_csv, as_parquet)[part % 2](lines[part::3], header))
    lookup = write(tmp_path / "orders.csv", as_csv(orders, ["id", "user", "date", "status"]))
    steps = {"join": [{"path": str(lookup), "on": {"order": "id"}}], "fill_within": "order"}
    steps |= {"skip": {"status": ["void"]}, "only": {"orders.status": ["x"]}}
    held = set(spark.sparkContext._jsc.getPersistentRDDs())
    results = [outcome(spark, steps | {"path": str(tmp_path / "lines")})]
    monkeypatch.setattr("fairalloc.inputs.executors._WHOLE_BYTES", 50)
    results.append(outcome(spark, steps | {"path": str(tmp_path / "lines")}))
    frame = spark.createDataFrame(pd.DataFrame(lines, columns=header))
    results.append(outcome(spark, steps | {"table": FRAME}, frame=frame))
    for rows, inputs in results:
        assert rows == expected
        assert inputs.counts["purchases"] == {
            "rows_read": len(lines),
            "rows_used": expected.total(),
            "set_aside": aside,
            "adjusted": {"filled": len(lines) - 200},
        }
        assert ["finds no match" in line for line in inputs.warnings] == [True]
    assert set(spark.sparkContext._jsc.getPersistentRDDs()) <= held


def test_a_join_that_would_multiply_rows_is_refused(spark, tmp_path):
    lines = write(tmp_path / "lines.csv", "order,sku,price\n1,a,2\n")
    orders = write(tmp_path / "orders.csv", "order,user,date\n1,a,2024-03-04\n1,b,2024-03-04\n")
    with pytest.raises(InputError, match=r"'1' in column 'order' matches 2 rows of .*orders\.csv"):
        outcome(spark, {"path": str(lines), "join": [{"path": str(orders), "on": "order"}]})


def test_a_table_and_a_query_read_as_their_file(spark, tmp_path):
    path = str(write(tmp_path / "orders.parquet", nested_parquet()))
    spark.read.parquet(path).createOrReplaceTempView("nested")
    try:
        guessed = init("nested", tmp_path / "a.toml", "--table")["purchases"]
        rows, inputs = outcome(spark, guessed)
        assert rows.total() == 3
        for place in {"path": path}, {"sql": "SELECT * FROM nested;"}:
            found, other = outcome(spark, place | {"columns": guessed["columns"]})
            assert (found, other.counts) == (rows, inputs.counts)
        for place in {"table": "absent"}, {"sql": "DROP VIEW nested"}:
            with pytest.raises(InputError, match=r"\(purchases\.(table|sql)\) can't be read"):
                outcome(spark, place)
    finally:
        assert spark.catalog.dropTempView("nested")


def test_the_window_is_pushed_down(spark, tmp_path):
    rows = [["r", "p", datetime.datetime(2024, 3, day), 1] for day in range(1, 31)]
    types = {"time": pa.timestamp("us", "UTC")}
    path = write(tmp_path / "log", as_parquet(rows, ["user", "sku", "time", "price"], types))
    frame = spark.read.parquet(str(path))
    recent = open_origin(spark, purchase_request(path), frame).since(19_800).frame
    assert "GreaterThanOrEqual(time" in recent._jdf.queryExecution().executedPlan().toString()
    settings = {"history_days": 5, "time_zone": "Asia/Tokyo"}
    found, inputs = outcome(spark, settings | {"table": FRAME}, frame=frame)
    assert sorted(row[2] for row in found) == list(range(19_808, 19_813))
    assert inputs.counts["purchases"]["rows_read"] < 12


def test_dated_folders_before_the_window_are_not_opened(spark, tmp_path):
    for day in range(2, 31):
        text = f"user,sku,time,price\nr,p,03/{day:02}/2024,1\n"
        write(tmp_path / f"date_key=2024-03-{day:02}/part.csv", text)
    settings = {"path": str(tmp_path), "history_days": 3}
    found, _ = outcome(spark, settings | {"path": f"{tmp_path}/*-0[2-9]", "date_order": "mdy"})
    assert sorted(row[2] for row in found) == [19_789, 19_790, 19_791]
    write(tmp_path / "date_key=2024-03-01/part.csv", b"%PDF-")
    with open(tmp_path / "date_key=2024-03-30/part.csv", "a") as file:
        file.write("r,p,2062-01-01,1\n")
    found, inputs = outcome(spark, settings)
    assert sorted(row[2] for row in found) == [19_810, 19_811, 19_812]
    assert inputs.counts["purchases"]["adjusted"] == {"files_before_window": 22}
    assert inputs.partly_read == ["purchases"]
    assert inputs.counts["purchases"]["set_aside"]["future_date"] == 1
    assert inputs.date == datetime.date(2024, 3, 31) and "2062-01-01" in inputs.warnings[0]


def test_folders_that_look_like_secrets_are_still_data(spark, tmp_path):
    header = "user,sku,time,price\n"
    write(tmp_path / "log/store_key=1/a.csv", header + "r,p,03/04/2024,1\nr,p,03/13/2024,1\n")
    write(tmp_path / "log/store_key=2/a.csv", header + "s,p,03/04/2024,1\ns,p,13/03/2024,1\n")
    for day, rows in ("01", "p,1,new\nq,1,new"), ("02", "p,5,new\np,2,old\nq,1,old"):
        write(tmp_path / f"stock/date_key=2024-03-{day}/a.csv", f"sku,revenue,age\n{rows}\n")
    # Nor does a row that is skipped bring back an older one.
    catalog = {"path": str(tmp_path / "stock"), "skip": {"age": "old"}}
    found, inputs = outcome(spark, {"path": str(tmp_path / "log")}, catalog=catalog)
    assert {row[:3:2] for row in found} == {
        ("r", 19_786),
        ("r", 19_795),
        ("s", 19_816),
        ("s", 19_795),
    }
    assert list(inputs.products.revenue) == [5]


@pytest.mark.parametrize(
    ("form", "mark"),
    [
        ("Delta", "_delta_log/00000000000000000000.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/00000-1f.metadata.json"),
    ],
)
@pytest.mark.parametrize("path", ["", "t", "t/data/day=1", "t/data/*/*.parquet"])
def test_a_table_formats_folder_is_refused(tmp_path, form, mark, path):
    write(tmp_path / "t/data/day=1/part.parquet", as_parquet())
    assert list_files(None, purchase_request(tmp_path / path))
    write(tmp_path / "t" / mark, "{}")
    with pytest.raises(InputError, match=rf"{form} format.*purchases\.table"):
        list_files(None, purchase_request(tmp_path / path))


def test_typed_tables_are_exploded_and_joined_as_files_are(spark, tmp_path):
    path = str(write(tmp_path / "orders.parquet", nested_parquet()))
    buyers = write(tmp_path / "buyers.csv", "id,user\n7.0,ann\n9,Ann\n")
    steps = {"join": [{"path": str(buyers), "on": {"customer.id": "id"}}]}
    steps["columns"] = {"reseller": "user", "product": "lines.item.sku"}
    typed = outcome(spark, steps | {"table": FRAME}, frame=spark.read.parquet(path))
    for rows, inputs in typed, outcome(spark, steps | {"path": path}):
        assert sorted(rows) == [
            (*pair, 19_786, 2, 1.125) for pair in (("Ann", "c"), ("ann", "a"), ("ann", "b"))
        ]
        assert inputs.counts["purchases"]["set_aside"] == {"no_match": 1}
        assert "another case, such as 'Ann' and 'ann'" in inputs.warnings[-1]


def test_a_line_counts_once_as_the_last_export_has_it(spark, tmp_path):
    files = {
        9: ["1,a,1,paid,Mug", "2,b,1,paid,", "3,c,1,paid,", ",d,1,paid,", "5,e,1,paid,Carriage"],
        10: ["1,a,4,paid,Mug", "1,a,-1,paid,", "2,b,1,void,", ",d,1,paid,", "6,A,1,paid,"],
        11: ["1,a,-1,paid,"],
    }
    for number, lines in files.items():
        rows = [f"{line},r,2024-03-04,2" for line in lines]
        header = "id,sku,qty,status,description,user,date,price"
        write(tmp_path / f"log/export-{number}.csv", "\n".join([header, *rows]))
    settings = {"path": str(tmp_path / "log"), "skip": {"status": "void"}}
    settings |= {"columns": {"line": "id"}, "exclude_products": ["carriage"]}
    catalog = {"path": str(write(tmp_path / "catalog.csv", "sku,revenue\na,1\ne,1\n"))}
    rows, inputs = outcome(spark, settings, catalog=catalog)
    assert sorted(row[1:4:2] for row in rows.elements()) == [
        *[("A", 1), ("a", 3), ("c", 1), ("d", 1), ("d", 1)]
    ]
    assert inputs.counts["purchases"]["set_aside"] == {
        "duplicate": 3,
        "excluded_product": 1,
        "return": 1,
        "skipped": 1,
    }
    assert list(inputs.products.product_id) == ["a"]
    assert ["such as 'A' and 'a'" in line for line in inputs.warnings] == [True]
    with pytest.raises(InputError, match="one file gives '2' to different products"):
        outcome(spark, settings | {"columns": {"line": "price"}})
