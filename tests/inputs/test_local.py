import io
import random
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.roles import Role
from fairalloc.inputs.tables import table_columns
from fairalloc.inputs.utilities import read_local_matrix, read_local_table
from fairalloc.settings.inputs import Source
from tests.inputs.logs import as_csv, as_json_lines, as_parquet, as_xlsx, write

POOLS = []
PAIRS = [Role("reseller", "id"), Role("product", "id"), Role("utility", "number")]
MATRIX = pd.DataFrame([[0.5, 1.125, 0], [2, 3.25, 1e-7]], ["ann", "bob"], ["x", "y", "z"])


def source(tmp_path, content, **options):
    return Source(path=str(write(tmp_path / "table", content)), **options)


def test_pairs(tmp_path):
    found = read_local_table(source(tmp_path, "Utility;SKU;User\n1,5;007;12.0\n"), PAIRS)
    assert found.to_dict("records") == [{"reseller": "12", "product": "007", "utility": 1.5}]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,x,NaN", "'NaN' in column 'utility' is not a finite number"),
        ("a,x,", "'' in column 'utility'"),
        ("NULL,x,1", "'NULL' in column 'reseller' is not a usable id"),
        ("a,x", "2 fields for 3 columns"),
        ("a,x,1.200", "--decimal"),
        ("", "no data rows"),
    ],
)
def test_a_table_has_no_rows_to_spare(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        read_local_table(source(tmp_path, f"reseller,product,utility\n{row}\n"), PAIRS)


@pytest.mark.parametrize("spell", [as_csv, as_json_lines, as_parquet])
def test_columns_and_vectors(tmp_path, spell):
    rows = [["a", 1.5, [0.125, -1e-3]], ["b", 2.0, [1.125, 2.0]]]
    table = source(tmp_path, spell(rows, ["id", "bias", "factors"]))
    assert table_columns(None, table, "") == {
        "id": "text",
        "bias": "number",
        "factors": "vector",
    }
    found = read_local_table(table, [Role("factors", "vector")])
    assert [list(vector) for vector in found["factors"]] == [row[2] for row in rows]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("size", [60, 10**6])
def test_any_text_that_the_csv_module_writes_comes_back(tmp_path, monkeypatch, delimiter, size):
    monkeypatch.setattr("fairalloc.inputs.formats.text.CHUNK_CHARACTERS", size)
    rng = random.Random(0)
    pieces = ["a", "é", "1", " ", ",", ";", "\t", '"', "\n", "\\"]
    rows = [
        [f"p{number}", "<" + "".join(rng.choices(pieces, k=rng.randrange(9))) + ">", number / 2]
        for number in range(1000)
    ]
    table = source(tmp_path, as_csv(rows, ["product", "name", "revenue"], delimiter=delimiter))
    roles = [Role("product", "id"), Role("name", "text"), Role("revenue", "number")]
    assert read_local_table(table, roles).to_numpy().tolist() == rows


def test_a_spreadsheet_keeps_the_zeros_that_it_shows(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(as_xlsx(ids=[["product"], [123], [45]])))
    book.active["A2"].number_format = "00000"
    book.save(tmp_path / "ids.xlsx")
    found = read_local_table(Source(path=str(tmp_path / "ids.xlsx")), [Role("product", "id")])
    assert list(found["product"]) == ["00123", "45"]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, "xlsx"])
def test_a_matrix_with_or_without_ids(tmp_path, header, index, style):
    data = io.BytesIO()
    if style == "xlsx":
        MATRIX.to_excel(data, header=header, index=index)
    else:
        MATRIX.to_csv(data, header=header, index=index, encoding="utf-16", **style)
    found = read_local_matrix(source(tmp_path, data.getvalue()))
    np.testing.assert_array_equal(found, MATRIX)
    assert list(found.index) == (["ann", "bob"] if index else ["0", "1"])
    assert list(found.columns) == (["x", "y", "z"] if header else ["0", "1", "2"])


@pytest.mark.parametrize(
    "content",
    [
        "Utilities\n\nreseller_id,07,9\n17850.0,1.5,2\n3,0,1\n",
        ",07,9\n17850,1.5,2\n3,0,1\n",
        '"07" "9"\n"17850" 1.5  2\n"3"   0 1\n',
        ",07,9,Total\n17850,1.5,2,3.5\n3,0,1,1\nTotal,1.5,3,4.5\n",
        pd.DataFrame([[1.5, 2], [0, 1]], [17850, 3], ["07", "9"]).to_parquet(),
    ],
    ids=["named corner", "blank corner", "as R writes it", "totals", "parquet"],
)
def test_the_corner_shows_that_numbers_are_ids(tmp_path, content):
    found = read_local_matrix(source(tmp_path, content))
    assert found.to_dict() == {"07": {"17850": 1.5, "3": 0}, "9": {"17850": 2, "3": 1}}


def test_a_matrix_from_numpy(tmp_path):
    np.savetxt(tmp_path / "m.txt", MATRIX, header="made by numpy, today")
    np.testing.assert_array_equal(read_local_matrix(Source(path=str(tmp_path / "m.txt"))), MATRIX)


def test_a_text_matrix_costs_little_more_than_its_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("fairalloc.inputs.formats.text.CHUNK_CHARACTERS", 50_000)
    values = np.random.default_rng(0).random((5000, 200)).round(4)
    np.savetxt(tmp_path / "m.csv", values, "%.4f", ",")
    pool, before = pa.proxy_memory_pool(pa.default_memory_pool()), pa.default_memory_pool()
    pa.set_memory_pool(pool)
    tracemalloc.start()
    try:
        found = read_local_matrix(Source(path=str(tmp_path / "m.csv")))
        peak = tracemalloc.get_traced_memory()[1] + pool.max_memory()
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(before)
        POOLS.append(pool)  # it must outlive whatever it gave out
    np.testing.assert_array_equal(found, values)
    assert peak < 14 * values.size


def test_a_counting_first_row_has_to_be_declared(tmp_path):
    table = source(tmp_path, "0,1,2,3\n5,1,4,2\n")
    with pytest.raises(InputError, match="--header or --no-header"):
        read_local_matrix(table)
    assert [len(read_local_matrix(table, header)) for header in (True, False)] == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n", "1 fields for 2 columns in '3'"),
        ("1,oops,3\n4,5,6\n", "'oops', for reseller '0' and product '1'"),
        ("oops,2\n4,5\n", "'oops', for reseller '0' and product '0'"),
        (",2\n4,5\n4,6\n", "reseller '4' appears twice"),
        ("1,2\nnan,4\n", "'nan', for reseller '1'"),
        ("1.5,2,\n3,4,5\n", "'', for reseller '0' and product '2'"),
        ("a,b\n", "no data rows"),
        ("", "no data rows"),
    ],
)
def test_a_bad_matrix_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_local_matrix(source(tmp_path, text))
