"""The DAG under real Airflow. scripts/test-airflow runs this file; plain pytest passes it by."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from fairalloc.engine.java import ensure_java
from fairalloc.runs.run import load_run
from tests.runs.inputs import SHORT_LIVED_JVM, write_inputs
from tests.runs.small import folders, served

ROOT = Path(__file__).resolve().parents[2]

pytestmark = [pytest.mark.service, pytest.mark.spark]


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    """Run a program of Airflow's environment, on a new database."""
    ensure_java()
    home = tmp_path_factory.mktemp("airflow")
    own = {k: v for k, v in os.environ.items() if not k.startswith(("AIRFLOW", "FAIRALLOC"))}
    environment = own | {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "FAIRALLOC_RETRIES": "0",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SUBMIT_OPTS": SHORT_LIVED_JVM,
    }

    def run(program, *arguments):
        command = [ROOT / ".venv-airflow" / "bin" / program, *arguments]
        done = subprocess.run(
            command, cwd=home, env=environment, capture_output=True, text=True, timeout=600
        )
        print(done.stdout, done.stderr)
        assert done.returncode == 0
        return done.stdout + done.stderr

    run("airflow", "db", "migrate")
    return run


def test_the_dag_publishes_and_a_second_run_gives_the_same_lists(airflow, tmp_path):
    config = write_inputs(tmp_path)
    out = tmp_path / "a b; $(touch run) {{ 6 * 7 }}"
    (tmp_path / "2025-06-29.done").touch()
    params = {
        "config": str(config),
        "overrides": [f"output.path='{out}'", "allocation.max_products=5"],
        "ready_file": f"{tmp_path}/%Y-%m-%d.done",
        "keep": 1,
    }
    runs = []
    for _ in range(2):
        command = ["dags", "test", "fairalloc_nightly", "2025-06-30", "--conf", json.dumps(params)]
        assert " is sound: " in airflow("airflow", *command)
        manifest = served(out)
        assert manifest["date"] == "2025-06-30"
        assert manifest["bounds"]["max_products"] == 5
        assert folders(out) == [manifest["run_id"]]
        runs.append((manifest["run_id"], load_run(out).allocations))
    assert runs[0][0] != runs[1][0]
    pd.testing.assert_frame_equal(runs[0][1], runs[1][1])


MANUAL_RUN = """
import datetime, sys
sys.path.insert(0, sys.argv[1])
from fairalloc_dag import dag

run = dag.test(
    logical_date=None,
    run_after=datetime.datetime(2025, 6, 30, 23, tzinfo=datetime.UTC),
    run_conf={"config": "c.toml", "force": True},
    mark_success_pattern="allocate|verify|prune",
)
print("state:", run.state, "logical date:", run.logical_date)
print("arguments:", *run.get_task_instance("job_arguments").xcom_pull("job_arguments"))
"""


def test_a_manual_run_without_a_logical_date_uses_its_own_day(airflow):
    output = airflow("python", "-c", MANUAL_RUN, ROOT / "jobs")
    assert re.search(r"state: \S*success logical date: None", output, re.IGNORECASE)
    assert "arguments: --config=c.toml --date=2025-06-30 --force" in output
