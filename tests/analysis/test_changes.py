import csv
import io
import json
import shutil
from functools import partialmethod

import pytest

from fairalloc.runs.run import Run
from tests.analysis.test_export import exported
from tests.pipeline.shop import cli
from tests.runs import small


def lists_in(made):
    lists = made.tables["allocations"].groupby("reseller_id").product_id.agg(list)
    return {name: lists.get(name, []) for name in made.tables["resellers"].reseller_id}


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """Three runs. From the second to the third, resellers come, go, keep and reorder lists."""
    out, made = tmp_path_factory.mktemp("nights"), []
    made += [small.make(1, shortest=0), small.make(2, shortest=0)]
    made += [small.make(2, shortest=0, more=[0, 1, 2, 25, 4, 6])]
    ids = []
    for number, one in enumerate(made, 1):
        counts = dict.fromkeys(["entries", "forced", "chosen", "changed_share"], 0)
        if ids:
            one.manifest["base"] = {"run_id": ids[-1], "date": small.day(number - 1)} | counts
        ids.append(small.publish(out, number, one).run_id)
    return out, ids, [lists_in(one) for one in made]


@pytest.fixture(autouse=True, params=[1, 5, 65_536])
def batched(request, monkeypatch, nights):
    monkeypatch.setattr(Run, "batches", partialmethod(Run.batches, rows=request.param))


def rows(capsysbinary, *arguments):
    printed = exported(capsysbinary, *arguments, "--format", "jsonl")
    return [json.loads(line) for line in printed.splitlines()]


@pytest.mark.parametrize("since", [0, 1, 2])
@pytest.mark.parametrize("ordered", [True, False])
def test_the_changes_are_just_what_a_store_lacks(nights, capsysbinary, since, ordered):
    out, ids, lists = nights
    old, new, shape = lists[since], lists[2], list if ordered else set
    flags = ["--changes"] if since == 1 else ["--since", ids[since]]
    flags += ["--ignore-order"] * (not ordered)

    expected = [(name, "removed", []) for name in old if name not in new]
    expected += [(name, "added", new[name]) for name in new if name not in old]
    expected += [(n, "changed", new[n]) for n in new if n in old and shape(old[n]) != shape(new[n])]
    assert [tuple(row.values()) for row in rows(capsysbinary, out, *flags)] == sorted(expected)
    _, *body = csv.reader(io.StringIO(exported(capsysbinary, out, *flags)))
    assert [(a, b, [cell for cell in rest if cell]) for a, b, *rest in body] == sorted(expected)

    then, now = (
        {(name, product): rank for name in one for rank, product in enumerate(one[name], 1)}
        for one in (old, new)
    )
    expected = {pair: ("removed", None) for pair in then if pair not in now}
    expected |= {pair: ("added", now[pair]) for pair in now if pair not in then}
    expected |= {p: ("moved", now[p]) for p in now if ordered and then.get(p, now[p]) != now[p]}
    found = rows(capsysbinary, out, *flags, "--table", "entries")
    assert len(found) == len(expected)
    assert {
        (r["reseller_id"], r["product_id"]): (r["change"], r["rank"]) for r in found
    } == expected
    if since == 0 and ordered:
        assert {row["change"] for row in found} == {"added", "removed", "moved"}


def test_an_empty_list_is_exported(nights, capsysbinary):
    out, _, lists = nights
    assert [] in lists[2].values()
    assert {row["reseller_id"]: row["products"] for row in rows(capsysbinary, out)} == lists[2]


def test_a_vanished_reseller_can_be_asked_for(nights, capsysbinary):
    found = rows(capsysbinary, nights[0], "--changes", "--reseller", "r5")
    assert found == [{"reseller_id": "r5", "change": "removed", "products": []}]


def test_changes_without_a_base_are_refused(nights, tmp_path, capsys):
    out, ids = shutil.copytree(nights[0], tmp_path / "out"), nights[1]
    shutil.rmtree(out / "runs" / ids[1])
    for arguments, said in [
        ([out, "--changes"], "pruned or damaged"),
        ([out, "--changes", "--run", ids[0]], "has no base"),
        ([out, "--since", ids[1]], "no finished run"),
        ([out / "runs" / ids[2], "--changes"], "give the output path"),
        ([out, "--changes", "--table", "utility", "--top", 1], "lists or entries"),
        ([out, "--ignore-order"], "Add --changes"),
    ]:
        assert cli("export", *arguments) == 2
        assert said in capsys.readouterr().err
