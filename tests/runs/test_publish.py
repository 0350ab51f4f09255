import json
import shutil

import numpy as np
import pytest

from fairalloc.engine.storage import open_storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs.publish import Draft, current_run
from tests.runs.small import configure, day, folders, make, publish, served, write


def test_a_published_run_is_current_and_has_its_report(tmp_path):
    assert current_run(open_storage(tmp_path / "out")) is None
    outcome = publish(tmp_path / "out", report=lambda run: f"{len(run.resellers)} résumés")
    folder = tmp_path / "out" / "runs" / outcome.run_id
    assert outcome.current and outcome.folder == str(folder)
    assert served(tmp_path / "out") == outcome.manifest
    assert json.loads((tmp_path / "out" / "latest.json").read_text())["format_version"] == 1
    assert (folder / "report.html").read_text("utf-8") == "12 résumés"
    assert len(outcome.manifest["files"]) == len(list(folder.rglob("*.parquet")))
    assert not (folder / "_WRITING").exists()


def test_a_backfill_is_stored_but_not_served_and_a_rerun_is(tmp_path):
    newest = publish(tmp_path, 5)
    backfill = publish(tmp_path, 4)
    assert (backfill.current, backfill.current_run_id) == (False, newest.run_id)
    assert served(tmp_path)["run_id"] == newest.run_id
    (tmp_path / "runs" / "2024-03-05_99_00000000").mkdir()
    assert publish(tmp_path, 5).run_id == served(tmp_path)["run_id"] != newest.run_id
    assert served(tmp_path)["run_id"].startswith("2024-03-05_100_")


def test_a_run_that_breaks_a_bound_is_removed(tmp_path):
    first = publish(tmp_path, 1).run_id
    small = make()
    small.tables["products"].loc[3, "min_resellers"] += 1
    with pytest.raises(FairallocError, match=r"(?s)fewer lists.*'p3'.*not published"):
        publish(tmp_path, 2, small)
    assert folders(tmp_path) == [first] == [served(tmp_path)["run_id"]]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, InputError])
def test_a_failure_passes_through_and_leaves_nothing(tmp_path, failure):
    storage = open_storage(tmp_path)
    with pytest.raises(failure, match="mine"), Draft(storage, day(1)) as draft:
        write(draft, storage, make())
        raise failure("mine")
    assert folders(tmp_path) == []


def test_a_failing_report_does_not_hold_back_the_lists(tmp_path):
    publish(tmp_path, report=lambda run: 1 / 0)
    assert "ZeroDivisionError" in served(tmp_path)["warnings"][0]


def test_the_manifest_is_strict_json_without_credentials(tmp_path):
    small = make()
    configure(small, spark={"fs.s3a.secret.key": "hunter2"}, output={"path": "s3a://me:hunter2@b"})
    small.manifest |= {
        "warnings": ["ftp://me:hunter2@host/x was slow"],
        "odd": [np.float32("nan"), np.int64(3), np.arange(2), day(1)],
    }
    publish(tmp_path, 1, small)
    assert "hunter2" not in json.dumps(served(tmp_path))
    assert served(tmp_path)["odd"] == [None, 3, [0, 1], "2024-03-01"]


@pytest.mark.parametrize(
    "pointer",
    [
        None,
        b"",
        b"\xff\x00{",
        b"[]",
        b'{"format_version": 1}',
        b'{"format_version": 1, "path": "../elsewhere"}',
        b'{"format_version": 1, "path": "runs/2030-01-01_01_00000000"}',
    ],
)
def test_a_bad_pointer_keeps_the_guards_on_and_is_mended_even_by_a_backfill(tmp_path, pointer):
    newest = publish(tmp_path, 5).run_id
    (tmp_path / "latest.json").unlink()
    if pointer is not None:
        (tmp_path / "latest.json").write_bytes(pointer)
    assert current_run(open_storage(tmp_path)).facts.run_id == newest
    assert not publish(tmp_path, 2).current
    assert served(tmp_path)["run_id"] == newest


def test_a_current_run_that_lost_files_gives_way(tmp_path):
    older = publish(tmp_path, 1).run_id
    shutil.rmtree(f"{publish(tmp_path, 5).folder}/allocations")
    assert current_run(open_storage(tmp_path)).facts.run_id == older
    assert publish(tmp_path, 2).current


def test_an_output_path_of_a_newer_format_is_left_alone(tmp_path):
    (tmp_path / "latest.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        publish(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["latest.json"]


def test_an_output_path_that_is_a_file_is_bad_input(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="Not a directory"):
        publish(tmp_path / "out")
