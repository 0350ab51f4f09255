"""Programs written against a release keep working. The releases' files here never change."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from fairalloc import load_run
from tests.compatibility.surface import surface
from tests.runs.inputs import write_inputs

RELEASE = Path(__file__).with_name("945436c")


@pytest.mark.parametrize("release", ["945436c", "98158e9", "b4299f0"])
def test_its_exports_signatures_flags_and_settings_remain(release):
    released = set((RELEASE.with_name(release) / "surface.txt").read_text().splitlines())
    assert len(released) > 300
    assert sorted(released - surface()) == []


def test_a_run_keeps_its_attributes():
    run = load_run(RELEASE.parents[1] / "runs" / "format1")
    path = f"{run.folder}/manifest.json"
    assert json.loads(run.source.read(path)) == run.manifest
    assert run.source.uri(path) == f"file://{run.source.describe(path)}"


def test_its_job_publishes_and_its_server_serves(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["nightly.py", "--config", str(write_inputs(tmp_path))])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(RELEASE / "nightly.py"), run_name="__main__")
    ranked = load_run(tmp_path / "out").allocations.sort_values("rank")
    lists = ranked.groupby("reseller_id").product_id.agg(list).to_dict()
    command = [sys.executable, RELEASE / "serve.py", tmp_path / "out"]
    answers = subprocess.check_output(command, input="\n".join(lists), text=True).splitlines()
    assert len(lists) == 60
    assert {one["reseller_id"]: one["products"] for one in map(json.loads, answers)} == lists
