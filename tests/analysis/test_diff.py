import itertools
import json
from functools import partialmethod

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.diff.compare import compare_runs
from fairalloc.analysis.diff.summary import describe_diff
from fairalloc.analysis.report.page import render
from fairalloc.engine.storage import open_storage
from fairalloc.runs.run import Run
from tests.analysis.pages import open_page
from tests.compatibility.releases import HERE, STORED
from tests.pipeline.shop import cli
from tests.runs import small

PAIR = ["reseller_id", "product_id"]


def stored(folder, lists, resellers, stock):
    """Write just what a comparison reads. `stock` has the products."""
    lists = pd.DataFrame(lists, columns=[*PAIR, "utility"]).sort_values("reseller_id")

    def sums(key, ids, count):
        table = lists.groupby(key).utility.agg(**{count: "size", "utility": "sum"})
        return table.reindex(sorted(ids), fill_value=0).reset_index()

    metrics = {"cluster_id": None, "score": 1, "nash_welfare": 1, "revenue": lists.utility.sum()}
    tables = {
        "allocations": lists,
        "resellers": sums("reseller_id", resellers, "products"),
        "products": sums("product_id", stock, "resellers").join(
            pd.Series(stock, name="stock"), "product_id"
        ),
        "metrics": pd.DataFrame([metrics]),
    }
    for name, table in tables.items():
        (folder / name).mkdir(parents=True)
        table.to_parquet(folder / name / "0.parquet", index=False)
    files = {f"{name}/0.parquet": {"bytes": 0, "sha256": ""} for name in tables}
    head = {"run_id": "", "created_at": "", "date": "2025-01-01", "warnings": [], "files": files}
    return Run(open_storage(folder), "", small.make().manifest | head)


@pytest.mark.parametrize("seed", range(20))
def test_the_parts_add_up_and_follow_from_the_entries(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(Run, "batches", partialmethod(Run.batches, rows=[1, 7, 1000][seed % 3]))
    rng, runs = np.random.default_rng(seed), []
    for side in "old", "new":
        resellers = [f"r{i}" for i in rng.permutation(15)[:12]]
        stock = {f"p{j}": rng.choice([0, 5, np.nan, np.nan]) for j in rng.permutation(12)[:10]}
        offered = [name for name, units in stock.items() if units != 0]
        lists = [
            (name, str(product), rng.lognormal())
            for name in resellers
            for product in rng.permutation(offered)[: rng.integers(6)]
        ]
        runs.append(stored(tmp_path / side, lists, resellers, stock))
    found, (old, new) = compare_runs(*runs), (run.allocations for run in runs)
    parts, stayed = found["parts"], old.merge(new, on=PAIR)
    assert sum(parts.values()) == pytest.approx(new.utility.sum() - old.utility.sum())
    assert parts["forecasts"] == pytest.approx((stayed.utility_y - stayed.utility_x).sum())
    came, went = (a[~a.reseller_id.isin(b.reseller_id)] for a, b in ((new, old), (old, new)))
    assert parts["resellers_came"] == pytest.approx(came.utility.sum())
    assert parts["resellers_went"] == pytest.approx(-went.utility.sum())
    both = set(runs[0].resellers.reseller_id) & set(runs[1].resellers.reseller_id)
    differing = set(map(tuple, old[PAIR].values)) ^ set(map(tuple, new[PAIR].values))
    assert found["lists"]["compared"] == len(both)
    assert found["lists"]["changed"] == len({name for name, _ in differing} & both)


def test_a_product_answers_for_the_entry_that_took_its_place(tmp_path):
    before = [("a", "gone", 5), ("b", "out", 7), ("c", "x", 1), ("d", "x", 2), ("d", "y", 9)]
    after = [("a", "x", 4), ("b", "x", 5), ("c", "new", 5), ("d", "z", 10), ("d", "y", 9.5)]
    usual = dict.fromkeys("xyz", np.nan)
    old = stored(tmp_path / "old", before, "abcd", usual | {"gone": 1, "out": 1})
    new = stored(tmp_path / "new", after, "abcd", usual | {"new": 1, "out": 0})
    found = compare_runs(old, new)
    assert found["changed"]["products"] == {"stock": 1}
    parts = {name: value for name, value in found["parts"].items() if value}
    assert parts == {"products_went": -1, "sold_out": -2, "products_came": 4} | {
        "replaced": 8,
        "forecasts": 0.5,
    }


def test_the_runs_of_any_two_releases_are_compared():
    runs = list(map(load_run, [*STORED.values(), HERE / "b4299f0" / "stored"]))
    for old, new in itertools.product(runs, repeat=2):
        found = json.loads(json.dumps(compare_runs(old, new), allow_nan=False))
        change = new.facts.totals.revenue - old.facts.totals.revenue
        assert sum(found["parts"].values()) == pytest.approx(change, abs=0.01)
        assert bool(found["settings"]) == (old is not new)
        assert len(list(describe_diff(found))) >= 4


def test_the_command_and_the_report_say_the_same(tmp_path, capsys):
    out = HERE / "b4299f0" / "stored"
    assert cli("diff", out, "--output", tmp_path / "d.json") == 0
    found, text = json.loads((tmp_path / "d.json").read_text()), capsys.readouterr().out
    old, new = map(load_run, sorted((out / "runs").iterdir()))
    for side, run in ("before", old), ("after", new):
        assert found["revenue"][side] == pytest.approx(run.allocations.utility.sum())
        assert found["welfare"][side] == run.facts.totals.nash_welfare
        entries = {name: one["entries"][side] for name, one in found["suppliers"].items()}
        assert entries == run.suppliers.set_index("supplier_id").entries.to_dict()
    assert found["settings"]["experiment.name"] == {"before": None, "after": "trial"}
    assert found["inputs"]["resellers"] == {"before": 160, "after": 159}
    fall = f"is lower by {old.facts.totals.revenue - new.facts.totals.revenue:.2f}"
    assert fall in text and fall in render(load_run(out)).partition("Since the last run")[2]
    for flags, said in [
        (["--run", old.facts.run_id], "has no base"),
        (["--what-if", "seed=1"], "give --config"),
        (["--date", "2025-01-01"], "applies to --what-if"),
        (["--output", tmp_path / "d.csv"], "end the name in .json or .html"),
    ]:
        assert cli("diff", out, *flags) == 2
        assert said in capsys.readouterr().err


def test_the_page_opens_cleanly_in_chromium(chromium, published, tmp_path):
    assert cli("diff", published, "--output", tmp_path / "d.html") == 0
    with open_page(chromium, tmp_path / "d.html", 1200) as page:
        assert '@<script>alert("x")</script> $x^$ {{ 6 * 7 }}' in page.inner_text("main")
