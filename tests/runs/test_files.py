"""Which files an input's path names, on a local folder and through Hadoop."""

import glob
import os

import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.files import list_files, openers
from fairalloc.inputs.roles import Request
from fairalloc.settings.inputs import Source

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
