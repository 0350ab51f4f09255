"""The job on S3 and on HDFS. scripts/test-services runs this file; plain pytest does not."""

import json
import shutil
import sys

import pandas as pd
import pytest

from fairalloc import load_run
from tests.runs.inputs import write_inputs
from tests.runs.small import served
from tests.services import caller
from tests.services.program import FILES, STORED, runs_in
from tests.services.servers import PASSWORD, Processes

pytestmark = pytest.mark.service

# The run is read after the session that was started for it has stopped.
OWN_SESSION = """
import sys, fairalloc
fairalloc.run_job(sys.argv[1]).allocations.to_parquet(sys.argv[2])
"""


def test_the_job_runs_in_a_store_and_a_kill_loses_nothing(store, program, tmp_path):
    (data := tmp_path / "data").mkdir()
    settings, log = write_inputs(data).read_text(), pd.read_parquet(data / "purchases")
    local = "--set", f"purchases.path={(data / 'purchases').rename(tmp_path / 'purchases')}"
    (data / "purchases").mkdir()
    for number in range(FILES):
        log[number::FILES].to_csv(data / "purchases" / f"{number}.csv", index=False)
    [first] = runs_in(shutil.copytree(STORED, data / "out"))
    root, config = program.upload(data, "data"), tmp_path / "settings.toml"
    config.write_text(settings.replace(str(data), root) + program.section)
    out = f"{root}/out"

    with Processes() as jobs:  # killed as soon as Spark writes a table
        jobs.start(sys.executable, "-m", "fairalloc", "run", "--config", config, *local)
        writing = caller.names, f"{out}/runs/*/*/_temporary", store.properties, True
        jobs.wait_until(lambda: program.call(*writing), 900)
    [killed] = runs_in(program.download(out, tmp_path / "killed")) - {first}
    assert served(tmp_path / "killed")["run_id"] == first
    assert f"{killed}  unfinished" in program.command("runs", "--config", config)

    with Processes() as jobs:
        own = jobs.start(sys.executable, "-c", OWN_SESSION, config, tmp_path / "own.parquet")
        assert own.wait(900) == 0, jobs.log()
    manifest = served(program.download(out, tmp_path / "own"))
    assert manifest["inputs"]["purchases"]["rows_read"] == len(log)
    assert manifest["change"]["previous_run_id"] == first
    assert PASSWORD not in json.dumps(manifest)

    # In another program's session, and from a local log.
    program.command("run", "--config", config, *local)
    assert program.call(caller.prune_abandoned, out, store.properties) == [killed]
    last = served(program.download(out, tmp_path / "borrowed"))["run_id"]
    assert runs_in(tmp_path / "borrowed") == {first, manifest["run_id"], last}
    assert last != manifest["run_id"]
    pd.testing.assert_frame_equal(
        load_run(tmp_path / "borrowed").allocations, pd.read_parquet(tmp_path / "own.parquet")
    )
