"""The DAG under a live scheduler. scripts/test-airflow runs this file; plain pytest does not."""

import contextlib
import datetime
import json
import os
import socket
import sqlite3
import subprocess
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from fairalloc.engine.java import ensure_java
from tests.runs.inputs import SHORT_LIVED_JVM, write_inputs
from tests.runs.small import folders, publish, served
from tests.services.servers import HOST, Processes, free_ports

ROOT = Path(__file__).resolve().parents[2]
DAG, ZONE = "fairalloc_nightly", "Asia/Kolkata"
# Virtual environments that each hold a release of Airflow.
ENVIRONMENTS = [ROOT / name for name in os.environ["AIRFLOWS"].split()]

pytestmark = [pytest.mark.service, pytest.mark.spark]

# The real job, unless a file beside the settings names the status with which to stop, once.
JOB = f"""
import os, pathlib, runpy, sys
fate = pathlib.Path(sys.argv[1].removeprefix("--config=")).with_name("fate")
if fate.exists():
    status = int(fate.read_text())
    fate.unlink()
    os._exit(status)
runpy.run_path({str(ROOT / "jobs" / "nightly.py")!r}, run_name="__main__")
"""

# The DAG's operator and the provider's hook, with a spark-submit that reaches no cluster.
SUBMIT = """
import json, os, sys
from airflow.providers.apache.spark.hooks import spark_submit
from fairalloc_dag import allocate

spark_submit.kube_client = object()  # the hook asks only whether it is installed
params, cases = json.loads(sys.argv[1])
ends = []
for master, mode, status, line in cases:
    connection = {"conn_type": "spark", "host": master, "extra": {"deploy-mode": mode}}
    os.environ.update(AIRFLOW_CONN_SPARK_DEFAULT=json.dumps(connection), STATUS=status, LINE=line)
    allocate.application_args, allocate._hook = [], None
    try:
        allocate.execute({"params": params})
        ends.append("success")
    except Exception as error:
        ends.append(type(error).__name__)
print(json.dumps(ends))
"""


class Airflow(Processes):
    """A scheduler on a new database, and in Airflow 3 the API server that its tasks talk to."""

    def __init__(self, environment):
        super().__init__()
        self.program = environment / "bin" / "airflow"
        self.is_2 = any(environment.glob("lib/*/site-packages/apache_airflow-2.*"))

    def __enter__(self):
        super().__enter__()
        ensure_java()
        [self.port] = free_ports(1)
        (self.folder / "job.py").write_text(JOB)
        path = self.program.parent, Path(sys.executable).parent, os.environ["PATH"]
        own = {k: v for k, v in os.environ.items() if not k.startswith(("AIRFLOW", "FAIRALLOC"))}
        self.environment = own | {
            "AIRFLOW_HOME": str(self.folder),
            "AIRFLOW__API__BASE_URL": f"http://{HOST}:{self.port}",
            "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
            "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs"),
            "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
            "AIRFLOW__CORE__PARALLELISM": "2",
            "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "300",
            # On a busy machine, the API server's first answer takes longer than the usual 5 s.
            "AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT": "120",
            "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
            "FAIRALLOC_CONFIG": str(self.folder / "absent.toml"),  # for a run that falls due
            "FAIRALLOC_JOB": str(self.folder / "job.py"),
            "FAIRALLOC_RETRY_MINUTES": "0",
            "FAIRALLOC_SCHEDULE_ZONE": ZONE,
            "NO_PROXY": HOST,
            "PATH": os.pathsep.join(map(str, path)),
            "PYSPARK_PYTHON": sys.executable,
            "SPARK_LOCAL_IP": HOST,
            "SPARK_SUBMIT_OPTS": SHORT_LIVED_JVM,
        }
        return self

    def serve(self):
        self.command("db", "migrate")
        if not self.is_2:
            flags = "--apps", "execution", "--host", HOST, "--port", self.port
            self.start(self.program, "api-server", *flags, env=self.environment)
        self.command("dags", "reserialize")
        self.wait_until(lambda: self.is_2 or self._answers())
        self._scheduling = False
        if self.is_2:
            self._schedule()

    def _schedule(self):
        """Start the scheduler. In Airflow 3 its first writes would lock a new backfill out."""
        if not self._scheduling:
            self.start(self.program, "scheduler", "--skip-serve-logs", env=self.environment)
        self._scheduling = True

    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def command(self, *words):
        self.run(self.program, *words, env=self.environment)

    def query(self, text, *values):
        with contextlib.closing(sqlite3.connect(self.folder / "airflow.db", timeout=60)) as data:
            return data.execute(text, values).fetchall()

    def outcome(self, run):
        """Wait for the one run whose id starts so. Return its tasks' states and tries, and logs."""
        self._schedule()
        ended = "SELECT run_id FROM dag_run WHERE run_id LIKE ? AND state IN ('success', 'failed')"
        [(run,)] = self.wait_until(lambda: self.query(ended, f"{run}%"), 900)
        tasks = "SELECT task_id, state, try_number FROM task_instance WHERE run_id = ?"
        logs = "".join(log.read_text() for log in self.folder.glob(f"logs/*/run_id={run}/*/*.log"))
        print(logs)
        return {task: (state, tries) for task, state, tries in self.query(tasks, run)}, logs

    def trigger(self, run, **params):
        self.command("dags", "trigger", DAG, "--run-id", run, "--conf", json.dumps(params))
        return self.outcome(run)

    def backfill(self, first, last, params):
        if self.is_2:
            self.command("dags", "backfill", DAG, "-s", first, "-e", last, "--conf", params)
        else:
            days = "--from-date", first, "--to-date", last
            self.command("backfill", "create", "--dag-id", DAG, *days, "--dag-run-conf", params)


@pytest.fixture(scope="module", params=ENVIRONMENTS, ids=lambda path: path.name)
def airflow(request):
    with Airflow(request.param) as live:
        live.serve()
        yield live
        assert live.listening() <= {HOST}


@pytest.fixture
def config(tmp_path):
    path = write_inputs(tmp_path)
    path.write_text(path.read_text().replace("[purchases]", f"[purchases]\ntime_zone = '{ZONE}'"))
    return path


def test_a_killed_job_is_retried_and_publishes_the_platforms_own_day(airflow, config, tmp_path):
    out = tmp_path / "a b; $(touch run) {{ 6 * 7 }}"
    publish(out)
    base = publish(out, 2).manifest["run_id"]
    (tmp_path / "fate").write_text("137")
    (tmp_path / "2025-06-29.done").touch()
    params = {
        "config": str(config),
        "overrides": [f"output.path='{out}'", "allocation.max_products=5"],
        "ready_file": f"{tmp_path}/%Y-%m-%d.done",
        "keep": 1,
    }
    # 02:00 on 30 June in India is still 29 June in UTC.
    airflow.backfill("2025-06-30T00:00+05:30", "2025-06-30T23:59+05:30", json.dumps(params))
    tasks, logs = airflow.outcome("backfill__2025-06-29T20:30")
    assert tasks.pop("allocate") == ("success", 2)
    assert set(tasks.values()) == {("success", 1)}
    manifest = served(out)
    assert (manifest["date"], manifest["bounds"]["max_products"]) == ("2025-06-30", 5)
    assert f"{manifest['run_id']} is sound" in logs
    # SeAl's clusters came from the base, so a retry needs it.
    assert folders(out) == [base, manifest["run_id"]]


def test_bad_settings_are_not_retried(airflow, config):
    tasks, logs = airflow.trigger("bad", config=str(config), overrides=["clusters.k=-1"])
    assert (tasks["allocate"], tasks["prune"][0]) == (("failed", 1), "upstream_failed")
    assert "need mending" in logs


def test_infeasible_bounds_are_not_retried(airflow, config):
    config.with_name("fate").write_text("3")
    assert airflow.trigger("infeasible", config=str(config))[0]["allocate"] == ("failed", 1)


def test_a_job_that_exits_0_without_a_run_fails_the_dag(airflow, config, tmp_path):
    publish(tmp_path / "out")
    (tmp_path / "fate").write_text("0")
    # A zone whose date is not India's for most of the day, given as an override.
    zone = "Pacific/Pago_Pago"
    tasks, logs = airflow.trigger(
        "silent", config=str(config), overrides=[f"purchases.time_zone='{zone}'"]
    )
    assert (tasks["allocate"], tasks["verify"]) == (("success", 1), ("failed", 1))
    columns = "NULL, execution_date" if airflow.is_2 else "logical_date, run_after"
    [(logical, due)] = airflow.query(f"SELECT {columns} FROM dag_run WHERE run_id = 'silent'")
    day = datetime.datetime.fromisoformat(f"{due}Z").astimezone(ZoneInfo(zone)).date()
    assert logical is None and f"has no run for {day}" in logs


@pytest.mark.parametrize("environment", ENVIRONMENTS, ids=lambda path: path.name)
def test_each_cluster_manager_gets_the_drivers_keys_and_no_retry_of_bad_input(
    environment, tmp_path
):
    (submit := tmp_path / "spark-submit").write_text(
        '#!/bin/sh\nprintf "%s\\n" "$@" >"$0.words"\necho "$LINE"\nexit "$STATUS"'
    )
    submit.chmod(0o755)
    (config := tmp_path / "settings.toml").write_text(
        '[spark]\ndriver.memory = "1g"\n"spark.driver.extraClassPath" = "/a b.jar"\n'
        'driver.extraJavaOptions = "-Dpassword=hunter2"'
    )
    params = {"config": str(config), "overrides": ["spark.driver.memory=3g"]}
    kubernetes = f"k8s://https://{HOST}"
    cases = {
        (kubernetes, "client", "2", "bad input"): "AirflowFailException",
        (kubernetes, "client", "137", "killed"): "AirflowException",
        (kubernetes, "cluster", "0", "exit code: 3"): "AirflowFailException",
        (kubernetes, "cluster", "0", "exit code: 137"): "AirflowException",
        ("yarn", "cluster", "0", "done"): "success",
    }
    variables = {"AIRFLOW_HOME": tmp_path, "PATH": tmp_path, "PYTHONPATH": ROOT / "jobs"}
    command = [environment / "bin" / "python", "-c", SUBMIT, json.dumps([params, list(cases)])]
    printed = subprocess.check_output(command, env=variables, text=True)
    assert json.loads(printed.splitlines()[-1]) == list(cases.values())
    words = (tmp_path / "spark-submit.words").read_text().splitlines()
    assert [word for word in words if word.startswith("spark.driver.")] == [
        "spark.driver.memory=3g",
        "spark.driver.extraClassPath=/a b.jar",
    ]
