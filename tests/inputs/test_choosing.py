"""Choosing rows, reaching into records, and noticing what should have been left out."""

import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.files import openers
from fairalloc.inputs.local import first_rows, parse_files
from fairalloc.inputs.profile import with_choices
from fairalloc.inputs.row_filters import PurchaseFilter
from fairalloc.inputs.warnings import warnings_of
from tests.inputs.logs import (
    EXPECTED,
    HEADER,
    ROWS,
    as_csv,
    as_json_lines,
    as_parquet,
    as_xlsx,
    plain_rows,
    purchase_request,
    read,
    write,
)

DAY = "2024-03-04"


def chosen(path, **options):
    request = purchase_request(path, **options)
    request = with_choices(request, first_rows(openers(request), request))
    table, stats = parse_files(openers(request), request, PurchaseFilter([]))
    stats.warnings += warnings_of(request, stats)
    return [row[0] for row in plain_rows(table)], stats


@pytest.mark.parametrize("spell", [as_csv, as_json_lines, as_parquet])
def test_only_and_skip(tmp_path, spell):
    rows = [
        ["a", "p", DAY, "€1", " Paid", False],
        ["b", "p", DAY, "$1", "PAID", True],
        ["c", "p", "never", "£1", "void", False],
        ["d", "p", DAY, "€1", None, None],
    ]
    path = write(tmp_path / "log", spell(rows, ["user", "sku", "date", "price", "state", "test"]))
    kept, stats = chosen(path, only={"State": ["paid", ""]}, skip={"test": True})
    assert (kept, +stats.set_aside) == (["a", "d"], {"not_in_only": 1, "skipped": 1})
    with pytest.raises(InputError, match=r"no column 'stat'.*purchases\.skip"):
        chosen(path, skip={"stat": ["void"]})


@pytest.mark.parametrize(
    ("column", "values", "options", "warning"),
    [
        ("x", ["ok", "Cancelled"], {}, "'x' holds 'cancelled' (1)"),
        ("event", ["view", "purchase"], {}, "'view' (1)"),
        ("status", ["canceled", "paid"], {"skip": {"status": "cancelled"}}, "'canceled' (1)"),
        ("cancelled_at", ["", DAY], {}, "a date or a yes (1)"),
        ("currency", ["EUR", "USD"], {}, "one currency"),
        ("status", ["pending", "paid"], {"only": {"status": ["pending"]}}, None),
        ("status", ["canceled", "paid"], {"skip": {"status": "canceled"}}, None),
        ("room", ["Sea view", "Golf cart"], {}, None),
    ],
)
def test_an_unfiltered_column_is_warned_of(tmp_path, column, values, options, warning):
    text = as_csv([["a", "p", DAY, value] for value in values], ["user", "sku", "date", column])
    warnings = chosen(write(tmp_path / "log", text), **options)[1].warnings
    assert [warning in line for line in warnings] == [True] * bool(warning)


def test_returns_that_cancel_their_purchases_are_not_warned_of(tmp_path):
    text = f"user,sku,date,qty,type\na,p,{DAY},2,Sale\na,p,{DAY},-1,Return\n"
    assert chosen(write(tmp_path / "log", text))[1].warnings == []


@pytest.mark.parametrize(
    "content",
    [as_csv().partition("\n")[2], as_csv(delimiter="\t").partition("\n")[2], as_xlsx(log=ROWS)],
    ids=["csv", "tsv", "xlsx"],
)
def test_a_header_for_a_file_without_one(tmp_path, content):
    assert read(write(tmp_path / "log", content), header=HEADER)[0] == EXPECTED
    with pytest.raises(InputError, match=r"purchases\.header has 3 names"):
        read(tmp_path / "log", header=["reseller", "product", "time"])


ORDERS = [
    {
        "date": DAY,
        "quantity": 99,
        "customer": {"id": buyer},
        "taxes": [{"rate": 1}, {"rate": 2}],
        "lines": [{"item": {"sku": sku}, "quantity": 2, "price": 1.125} for sku in skus],
    }
    for buyer, skus in [(7, "ab"), (8, ""), (9, "c")]
]


def nested_parquet():
    pq.write_table(pa.Table.from_pylist(ORDERS), data := io.BytesIO())
    return data.getvalue()


NESTED = {
    "lines": "\n".join(map(json.dumps, ORDERS)),
    "array": json.dumps(ORDERS),
    "pretty array, utf-16": json.dumps(ORDERS, indent=2).encode("utf-16"),
    "envelope": json.dumps({"count": 3, "orders": ORDERS}),
    "pretty envelope": json.dumps({"data": {"sales": ORDERS}, "next_page": None}, indent=1),
    "envelope named like the lines": json.dumps({"lines": ORDERS, "total_count": 3}),
    "pages": "\n".join(json.dumps({"orders": [order]}) for order in ORDERS),
    "pretty objects": "\n".join(json.dumps(order, indent=1) for order in ORDERS),
    "one long line": json.dumps({"orders": [o | {"note": "x" * 10**6} for o in ORDERS]}),
    "parquet": nested_parquet(),
}


@pytest.mark.parametrize("form", NESTED)
def test_a_dotted_name_reaches_into_objects_and_arrays(tmp_path, form):
    path = write(tmp_path / "log", NESTED[form])
    rows, stats = read(path, columns={"product": "lines.item.sku"})
    assert [(*row[:2], *row[3:]) for row in rows] == [
        (buyer, sku, 2, 1.125) for buyer, sku in ("7a", "7b", "9c")
    ]
    assert +stats.set_aside == {"missing_product": 1}
    with pytest.raises(InputError, match="would multiply"):
        read(path, columns={"product": "lines.item.sku", "unit_price": "taxes.rate"})
