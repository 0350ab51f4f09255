"""Suppliers, stock, list lengths, allowed pairs and erased resellers."""

import json

import pytest
from pydantic import ValidationError

from fairalloc.errors import InputError
from fairalloc.inputs.bounds import BoundsFilter
from fairalloc.inputs.erasure import Redactor
from fairalloc.inputs.files import openers
from fairalloc.inputs.local import parse_files
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import StrictFilter
from fairalloc.inputs.warnings import warnings_of
from fairalloc.settings.inputs import Erased, InputSettings, Pairs, Suppliers
from tests.inputs.logs import write

MARCH_1 = 19_783
FILES = {
    "purchases": "user,sku,date,price\na,x,2024-03-20,1\nzoltan,x,2024-03-20,900\n"
    "old,x,2024-03-01,1\nold,x,2024-03-03,1\nzoltan,x,2024-03-01,1\nx,a,zoltan,1\n",
    "clicks": "user,sku,date\nzoltan,x,2024-03-20\nb,x,2024-03-02\n",
    "resellers": "user,len\na,3\nb,0\nold,\nzoltan,1\na,\n",
    "catalog": "sku,revenue,Vendor,On hand,family,available\nx,,7.0,5,F,\nx,,7,2.5,F,\n"
    "y,1,,,,\nz,1,Gone,0,G,no\n",
    "suppliers": "supplier,min_entries,max_entries\n7,2,\n7,1,9\nGone,1,\nNobody,,4\n",
    "allowed": "user,sku\na,x\nb,z\nb,POST\nzoltan,x\nnobody,x\n",
    "pinned": "user,sku\nzoltan,x\n",
    "erased": "reseller\nzoltan\n",
}


def test_the_tables_are_handed_over_without_the_erased(spark, tmp_path):
    tree = {name: {"path": str(write(tmp_path / name, text))} for name, text in FILES.items()}
    tree["purchases"] |= {"history_days": 5, "exclude_products": ["POST"]}
    tree["purchases"]["skip"] = {"user": ["Zoltan", "test"]}
    tree["catalog"]["columns"] = {"supplier": "Vendor", "stock": "On hand"}
    tree["resellers"]["columns"] = {"max_products": "len"}
    rules = {"max_per": {"family": 1, "supplier": 2}, "active_days": 3}
    settings = InputSettings(**tree, rules=rules)
    inputs = read_inputs(spark, settings)
    roster = inputs.tables["resellers"]
    inputs.keep_pairs_of(roster)

    def rows(frame):
        return sorted(map(tuple, frame.collect()))

    columns = ["product_id", "revenue", "supplier", "stock", "group_0", "group_1"]
    assert inputs.products[columns].to_numpy(na_value=None).tolist() == [
        ["x", 1, "7", 2.5, "F", "7"],
        ["y", 1, None, None, None, None],
    ]
    assert inputs.suppliers.to_numpy().tolist() == [["7", 2, 9]]
    assert inputs.counts["suppliers"]["set_aside"] == {
        "conflicting": 1,
        "unavailable": 1,
        "unknown_supplier": 1,
    }
    assert rows(roster) == [("a", 3, 3), ("b", 0, 0), ("old", None, None)]
    assert rows(inputs.tables["allowed"]) == [("a", "x"), ("b", "POST"), ("b", "z")]
    assert rows(inputs.tables["pinned"]) == rows(inputs.clicks) == []
    others = spark.createDataFrame([("zoltan",), ("a",)], ["reseller_id"])
    assert rows(inputs.without_erased(others)) == [("a",)]
    assert rows(inputs.earlier_events) == [("b", MARCH_1 + 1), ("old", MARCH_1 + 2)]
    assert inputs.partly_read == []
    assert inputs.counts["purchases"]["set_aside"]["erased"] == 2
    stored = [inputs.counts, inputs.warnings, inputs.redactor.settings(settings.model_dump())]
    assert "zoltan" not in json.dumps(stored).lower()
    assert stored[2]["purchases"]["skip"] == {"user": ["<erased>", "test"]}
    inputs.release()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,-1,", "'-1' in column 'min_entries'.* of supplier 'b', is not a whole number"),
        ("b,,many", "'many' in column 'max_entries'"),
        ("b,1.5,", "'1.5'"),
        ("b,5,4", "'5' in column 'min_entries'.* 'b', is above its max_entries of '4'"),
    ],
)
def test_a_bad_bound_names_its_row(tmp_path, row, message):
    path = write(tmp_path / "contracts", f"supplier,min_entries,max_entries\na,1,2\n{row}\n")
    request = Request.of("suppliers", Suppliers(path=str(path)))
    with pytest.raises(InputError, match=message):
        parse_files(openers(request), request, BoundsFilter(request.roles, []))


def test_contracts_need_the_catalogues_suppliers():
    with pytest.raises(ValidationError, match=r"catalog\.columns\.supplier"):
        InputSettings(**{name: {"path": "x"} for name in ("purchases", "catalog", "suppliers")})


def test_a_short_id_is_masked_only_in_quotes():
    redactor = Redactor(["7", "17850", "a b@x.test"])
    query = "user NOT IN (17850, '7', 'A b@x.test', 178501) AND shop = 7"
    assert redactor.settings({"join": [{"sql": query}]})["join"][0]["sql"] == (
        "user NOT IN (<erased>, '<erased>', '<erased>', 178501) AND shop = 7"
    )


@pytest.mark.parametrize(("text", "warned"), [("", True), ("reseller\n", False)])
def test_a_failed_export_of_the_erased_is_warned_of(tmp_path, text, warned):
    request = Request.of("erased", Erased(path=str(write(tmp_path / "erased", text))))
    stats = parse_files(openers(request), request, StrictFilter(request.roles))[1]
    assert ["a file is empty" in line for line in warnings_of(request, stats)] == [True] * warned


def test_a_malformed_line_of_a_look_up_shows_no_erased_id(spark, tmp_path):
    lines = write(tmp_path / "lines", "order,sku,date,price\n1,x,2024-03-20,1\n2,x,2024-03-20,1\n")
    orders = write(tmp_path / "orders", "order,user\n1,al\n2,zo\n3,zo,too many\n")
    purchases = {"path": str(lines), "join": [{"path": str(orders), "on": "order"}]}
    erased = {"path": str(write(tmp_path / "erased", "user\nzo\n"))}
    inputs = read_inputs(spark, InputSettings(purchases=purchases, erased=erased))
    assert [row.reseller_id for row in inputs.purchases.collect()] == ["al"]
    assert [line.rpartition("orders: ")[2] for line in inputs.warnings] == [
        "line 4: 3 fields for 2 columns."
    ]
    inputs.release()


def test_a_table_is_read_once_it_is_declared(spark, tmp_path, monkeypatch):
    class Extended(InputSettings):
        ratings: Pairs | None = None

    monkeypatch.setattr("fairalloc.inputs.read.InputSettings", Extended)
    files = {"purchases": FILES["purchases"], "ratings": "user,sku\na,x\na,x\n"}
    tree = {name: {"path": str(write(tmp_path / name, text))} for name, text in files.items()}
    inputs = read_inputs(spark, Extended(**tree))
    assert list(map(tuple, inputs.tables["ratings"].collect())) == [("a", "x")]
    assert inputs.counts["ratings"]["set_aside"] == {"duplicate": 1}
    inputs.release()
