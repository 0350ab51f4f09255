"""What is said of stock, on a copy of a stored run that is made short of it."""

import json
import re
import shutil

import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.report.page import render
from fairalloc.analysis.summary import run_summary
from tests.compatibility.test_b4299f0 import NIGHTS, RELEASE
from tests.pipeline.shop import cli


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASE / "stored/runs" / NIGHTS[0], tmp_path / "run")


def change_first_row(folder, table, **values):
    [path] = folder.glob(f"{table}/*.parquet")
    rows = pd.read_parquet(path)
    for name, value in values.items():
        blanks = [0 if isinstance(value, int) else None] * len(rows)
        rows[name] = [value, *rows.get(name, blanks)[1:]]
    rows.to_parquet(path)
    return rows.iloc[0, 0]


def test_the_report_shows_stock_too_small_for_one_buyer(folder):
    unsold = {"stock": 6.0, "stock_price": 0.0, "expected_units": 0.0, "utility": 0.0}
    name = change_first_row(folder, "products", revenue=1e3, top_utility=10.5e3, **unsold)
    first_row = re.search('id="stock".*?</tr>(.*?)</tr>', render(load_run(folder)), re.DOTALL)[1]
    assert name in first_row and "<td>10.5</td>" in first_row and "<td>10,500</td>" in first_row


def test_what_gave_way_is_told_everywhere(folder, capsys):
    def explained(*flags):
        assert cli("explain", folder, *flags) == 0
        return capsys.readouterr().out

    run = load_run(folder)
    reseller = change_first_row(folder, "resellers", lost_to_stock=2)
    absent = ~run.products.product_id.isin(run.list_for(reseller)) & run.products.match.map(
        lambda cells: cells[0] is None
    )
    product = run.products.product_id[absent].iloc[0]
    change_first_row(folder, "model/resellers", dropped_pins=[int(absent.argmax())])
    pin = {"promise": "pinned", "id": product, "asked": 5, "given": 3, "cause": "low_stock"}
    pin |= {"resellers": 2, "examples": [reseller]}
    contract = {"promise": "min_entries", "id": "S0", "asked": 70, "given": 0, "cause": "sold_out"}
    manifest = run.manifest | {"shortfalls": [pin, contract]}
    (folder / "manifest.json").write_text(json.dumps(manifest))

    page, story = render(load_run(folder)), explained("--reseller", reseller)
    assert f"short of stock: {product}." in story and "Its list is 2 short" in story
    assert "pinned, but short" in explained("--reseller", reseller, "--product", product)
    pins = f"keeps 3 of its 5 pins (resellers '{reseller}' and 1 more)"
    assert pins in explained("--product", product) and "keeps 3 of its 5 pins" in page
    entries = "gets 0 of the 70 entries of its contract"
    assert entries in explained("--supplier", "S0") and entries in page
    assert "Stock came first" not in explained("--supplier", "S1")
    for text in page, "\n".join(run_summary(load_run(folder))):
        assert "Every bound is kept, but for what gave way to stock" in text
