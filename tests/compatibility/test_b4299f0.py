"""Two nights that b4299f0 stored, and its answers to a program, hold for today's code.

The nights have suppliers, stock, two caps and weights. The second erases a reseller and starts an
experiment. Only public names are used here, so that the tests outlast any change inside.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.cli import main

RELEASE = Path(__file__).with_name("b4299f0")
ANSWERS = json.loads((RELEASE / "answers.json").read_text())
NIGHTS = "2025-06-16_01_099d34bc", "2025-06-17_01_07daddd9"
ERASED = "R0000003"


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))


def cli(command):
    return main(command.split())


def lists(run):
    return run.allocations.sort_values("rank").groupby("reseller_id").product_id.agg(list).to_dict()


def leaves(value, path=""):
    """Flatten nested JSON, so that a test can allow keys that a later release adds."""
    if not isinstance(value, dict):
        return {path: value}
    parts = (leaves(inner, f"{path}.{key}") for key, inner in value.items())
    return {key: leaf for part in parts for key, leaf in part.items()}


def test_objective_and_suppliers_give_the_same_lists_and_bounds():
    found = runpy.run_path("program.py")["allocated"]()
    for name, answer in ANSWERS["allocated"].items():
        assert found[name]["products"] == answer["products"], name
        assert found[name]["upper_bound"] == pytest.approx(answer["upper_bound"], rel=0.01), name


def test_list_for_gives_the_same_lists():
    assert runpy.run_path("program.py")["served"]() == ANSWERS["served"]


@pytest.mark.parametrize("night", NIGHTS)
def test_its_tables_and_model_open_whole(night):
    folder = Path("stored/runs", night)
    run = load_run(folder)
    assert run.manifest == json.loads((folder / "manifest.json").read_text())
    for name in "allocations", "resellers", "products", "suppliers", "metrics":
        written = pd.read_parquet(folder / name)
        found = getattr(run, name)[written.columns]
        pd.testing.assert_frame_equal(found, written, check_dtype=False)
    entries = run.allocations.set_index(["reseller_id", "product_id"])
    for name in "utility", "expertise", "units":
        scored = getattr(run, name)(run.resellers.reseller_id).stack()
        np.testing.assert_allclose(scored[entries.index], entries[name], rtol=1e-4)


@pytest.mark.parametrize("night", NIGHTS)
def test_it_verifies_explains_and_reports(night, capsys):
    folder = f"stored/runs/{night}"
    run = load_run(folder)
    assert cli(f"verify stored --run {night}") == cli("runs stored") == 0
    for product in run.products.product_id[run.products.stock.notna()]:
        assert cli(f"explain {folder} --product {product}") == 0
    for supplier in run.suppliers.supplier_id:
        assert cli(f"explain {folder} --supplier {supplier}") == 0
    for reseller in run.resellers.reseller_id[:10]:
        capsys.readouterr()
        assert cli(f"explain {folder} --reseller {reseller}") == 0
        printed = capsys.readouterr().out
        assert all(product in printed for product in lists(run).get(reseller, [reseller]))
    assert cli(f"report {folder} --output report.html") == 0
    page = Path("report.html").read_text()
    assert "Every bound is kept" in page and ("holdout" in page) == (night == NIGHTS[1])


def test_its_changes_empty_the_lists_of_the_holdout_and_the_erased():
    assert cli("export stored --changes --output lists.jsonl") == 0
    rows = map(json.loads, Path("lists.jsonl").read_text().splitlines())
    emptied = {row["reseller_id"]: row["change"] for row in rows if not row["products"]}
    holdout = load_run("stored").resellers.query("arm == 'holdout'").reseller_id
    assert emptied == {ERASED: "removed"} | dict.fromkeys(holdout, "changed")


def test_experiment_gives_the_same_figures(spark):
    assert cli("experiment --config settings.toml --until 2025-07-01 --output today.json") == 0
    released, found = (
        leaves(json.loads(Path(name).read_text())) for name in ("experiment.json", "today.json")
    )
    assert released.keys() <= found.keys()
    figures = [key for key in released if not key.endswith((".conclusion", ".warnings"))]
    assert {key: found[key] for key in figures} == pytest.approx({k: released[k] for k in figures})


def test_a_third_night_builds_on_them_and_rolls_back(spark):
    old = load_run("stored")
    assert cli("run --config settings.toml --date 2025-06-18") == 0
    new = load_run("stored")
    assert new.manifest["base"]["run_id"] == NIGHTS[1]
    assert new.manifest["base"]["changed_share"] < 0.25
    arms = [dict(run.resellers[["reseller_id", "arm"]].to_numpy()) for run in (old, new)]
    assert arms[0] == arms[1] and ERASED not in arms[1]
    turns = new.products.merge(old.products, on="product_id", suffixes=("", "_old"))
    assert turns.owed_old.abs().sum() > 0
    np.testing.assert_allclose(turns.owed_before, turns.owed_old)
    entries = new.suppliers.set_index("supplier_id").entries
    assert entries["S0"] >= 70 and entries["S2"] <= 110
    assert not (new.products.expected_units > new.products.stock + 1e-6).any()
    assert cli("verify stored") == cli("rollback stored") == 0
    assert load_run("stored").manifest["run_id"] == NIGHTS[1]
