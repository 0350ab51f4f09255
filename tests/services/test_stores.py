"""Stored runs on a real S3 server and a real HDFS. `stores_check.py` runs the job there."""

import subprocess
import sys

import pandas as pd
import pytest
from pyarrow import fs

from fairalloc import load_run
from tests.runs import small
from tests.services import caller
from tests.services.program import FILES, STORED
from tests.services.servers import PASSWORD, USER

pytestmark = pytest.mark.service


def test_the_commands_look_after_runs_in_a_store(store, program, tmp_path):
    first, second, third = (small.publish(tmp_path / "out", day).run_id for day in (1, 2, 3))
    for number in range(FILES):  # so that the manifest and the tables are on a later page
        (tmp_path / "out" / "runs" / second / f"a{number}").touch()
    out, config = program.upload(tmp_path / "out", "out"), tmp_path / "settings.toml"
    config.write_text(f"purchases.path = 'unused'\noutput.path = '{out}'" + program.section)
    assert not program.call(caller.can_write, f"{store.address}/probe")

    assert f"{third} is sound" in program.command("verify", "--config", config)
    assert second in program.command("rollback", "--config", config)
    assert f"Removed {first}" in program.command("prune", "--config", config, "--keep", 1)
    after = program.call(caller.names, f"{out}/runs/*/*", store.properties)
    assert {name.split("/")[-2] for name in after} == {second, third}
    pd.testing.assert_frame_equal(
        program.call(caller.lists, out, store.properties),
        load_run(tmp_path / "out" / "runs" / second).allocations,
    )
    assert not program.call(caller.can_write, f"{store.address}/probe")


def test_a_server_reads_a_run_from_s3_without_a_jvm(s3):
    fs.copy_files(str(STORED), "served", destination_filesystem=s3.client)
    environment = {
        "AWS_ENDPOINT_URL": s3.properties["spark.hadoop.fs.s3a.endpoint"],
        "AWS_ACCESS_KEY_ID": USER,
        "AWS_SECRET_ACCESS_KEY": PASSWORD,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    host = environment["AWS_ENDPOINT_URL"].removeprefix("http://")
    uri = f"{s3.address}/served?endpoint_override={host}&scheme=http&region=us-east-1"
    program = (
        "import sys, fairalloc; print(fairalloc.load_run(sys.argv[1]).allocations.to_csv(), end='')"
        "; assert 'pyspark' not in sys.modules"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program, uri], env=environment, text=True
    )
    assert printed == load_run(STORED).allocations.to_csv()
