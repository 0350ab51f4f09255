"""Which files an input's path names, on a local folder and through Hadoop."""

import glob
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.engine.storage import open_storage
from fairalloc.errors import InputError
from fairalloc.inputs import executors
from fairalloc.inputs.files import list_files, openers, passing_over
from fairalloc.inputs.roles import Request, Role
from fairalloc.inputs.tables import read_table
from fairalloc.settings.inputs import Source
from tests.pipeline.shop import cli
from tests.runs.inputs import write_inputs

NAMES = ["a/1.csv", "a/2.csv", "a/a/a", "b/1.csv", "b[1]/x.csv", "c/t=1%3A2/1.tsv", "top.csv"]
LITTER = ["a/_SUCCESS", "a/_temporary/1.csv", "README.md", "empty/.keep"]


@pytest.fixture
def logs(tmp_path):
    for name in NAMES + LITTER:
        (tmp_path / "logs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "logs" / name).write_text(name)
    return tmp_path / "logs"


def request(path):
    return Request("purchases", Source(path=str(path)))


def contents(path, spark=None):
    found = []
    for file in list_files(spark, request(path)):
        with file.open(spark) as stream:
            found.append(stream.read().decode())
        assert file.size == len(found[-1])
    return found


CASES = {
    "": NAMES,
    "top.csv": ["top.csv"],
    "a/a": ["a/a/a"],
    "b[1]": ["b[1]/x.csv"],
    r"b\[1\]/*": ["b[1]/x.csv"],
    "*": NAMES,
    "?/1.csv": ["a/1.csv", "b/1.csv"],
    "a/[^1].csv": ["a/2.csv"],
    "{a/2,b/{1,3}}.csv": ["a/2.csv", "b/1.csv"],
    "c/t=1%3A2/*.tsv": ["c/t=1%3A2/1.tsv"],
}


@pytest.mark.parametrize("pattern", CASES)
def test_files_folders_and_globs(logs, pattern, monkeypatch):
    monkeypatch.chdir(logs / "b[1]")
    for root in logs, f"file://{logs}", "..":
        assert contents(f"{root}/{pattern}") == CASES[pattern]


def test_hadoop_finds_the_same(logs, viewfs_root, spark):
    for pattern, expected in CASES.items():
        assert contents(f"{viewfs_root}/logs/{pattern}", spark) == expected


@pytest.mark.parametrize("pattern", ["*/*.csv", "[ab]/?.*", "*/*/1.?sv", "[!a]*/1.csv"])
def test_globs_agree_with_pythons(logs, pattern):
    expected = sorted(glob.glob(f"{logs}/{pattern}"))
    assert list(openers(request(logs / pattern))) == expected


def test_what_leads_to_no_data_is_explained(logs):
    for path, message in ("empty", "holds no data"), ("x", "not exist"), ("x/*", "matches no"):
        with pytest.raises(InputError, match=message):
            contents(logs / path)
    os.symlink("gone.csv", logs / "a" / "3.csv")
    with pytest.raises(InputError, match=r"a/3.csv can't be opened"):
        contents(logs)


@pytest.mark.parametrize("output", ["logs/a", "./logs/b/../a/", "link", "file://{}/logs/%61"])
def test_the_output_folder_is_passed_over_however_it_is_spelt(logs, output, monkeypatch):
    monkeypatch.chdir(logs.parent)
    os.symlink(logs / "a", "link")
    os.symlink(logs, "alias")
    with passing_over(open_storage(output.format(logs.parent)), ["a", "2.csv"]):
        for path in logs, "alias", "logs/*", f"file:{logs}":
            assert contents(path) == NAMES[3:]
        assert contents("logs/*/1.csv") == ["b/1.csv"]
        assert contents("logs/a") == contents("logs/a/*") == ["a/1.csv"]
        assert contents("logs/a/a") == ["a/a/a"]
    assert contents(logs) == NAMES


def test_the_output_folder_is_known_behind_a_mount_table(logs, viewfs_root, spark):
    for root, output in (viewfs_root, logs.parent), (logs.parent, viewfs_root):
        with passing_over(open_storage(f"{output}/logs/a", spark), []):
            assert contents(f"{root}/logs", spark) == NAMES[3:]


def test_a_night_follows_a_run_inside_its_input(spark, tmp_path):
    config, out = write_inputs(tmp_path), tmp_path / "purchases" / "lists"
    shutil.copytree(Path(__file__).parents[1] / "compatibility" / "945436c" / "stored", out)
    earlier = load_run(out).manifest
    assert cli("run", "--config", config, "--set", f"output.path={out}") == 0
    now = load_run(out).manifest
    assert now["change"]["previous_run_id"] == earlier["run_id"]
    assert now["inputs"]["purchases"]["rows_read"] == earlier["inputs"]["purchases"]["rows_read"]


@pytest.mark.parametrize("whole_bytes", [0, 1000_000], ids=["large", "small"])
def test_a_name_may_hold_a_colon(spark, tmp_path, monkeypatch, whole_bytes):
    monkeypatch.setattr(executors, "_WHOLE_BYTES", whole_bytes)
    (folder := tmp_path / "at 10:30 [a]").mkdir()
    (folder / "orders:1 {x}.csv").write_text("product,n\na,1\n")
    pd.DataFrame({"product": ["b"]}).to_parquet(folder / "2024-03-04T10:30.parquet")
    monkeypatch.chdir(folder)
    for path, expected in (f"{tmp_path}/*/*:*", "ab"), ("orders:1 {x}.csv", "a"):
        rows = read_table(spark, Source(path=path), "catalog", [Role("product", "text")])
        assert sorted(row[0] for row in rows.collect()) == list(expected)
        rows.unpersist()
