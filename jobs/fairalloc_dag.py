"""The nightly allocation: wait for the day's logs, run the job, verify, prune.

This file runs in Airflow's environment and never imports fairalloc. The worker needs
`spark-submit` and `fairalloc` on its PATH. Params only ever become single arguments of those two
programs: no shell sees them.
"""

import datetime
import os
import subprocess
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, ObjectStoragePath, Param, get_current_context, task
from airflow.timetables.trigger import CronTriggerTimetable

JOB = os.environ.get("FAIRALLOC_JOB", str(Path(__file__).with_name("nightly.py")))
SCHEDULE = os.environ.get("FAIRALLOC_SCHEDULE", "0 2 * * *")
RETRIES = int(os.environ.get("FAIRALLOC_RETRIES", "2"))

PARAMS = {
    "config": Param(
        os.environ.get("FAIRALLOC_CONFIG", "/etc/fairalloc/nightly.toml"),
        type="string",
        minLength=1,
        description="The TOML settings, as a path on the worker.",
    ),
    "overrides": Param(
        [],
        type=["array", "null"],
        items={"type": "string"},
        description="Settings to override, each as section.key=value. No secrets: they are logged.",
    ),
    "ready_file": Param(
        os.environ.get("FAIRALLOC_READY_FILE"),
        type=["string", "null"],
        description="The path or URI that exists once the last day's logs are whole, with %Y, %m "
        "and %d for that day. Leave it empty not to wait.",
    ),
    "force": Param(False, type="boolean", description="Publish even if a guard trips."),
    "keep": Param(14, type="integer", minimum=1, description="How many runs pruning keeps."),
}


def _date() -> datetime.date:
    """Return the run's day in UTC. A manual run may have no logical date."""
    context = get_current_context()
    moment = context.get("logical_date") or context["dag_run"].run_after
    return moment.astimezone(datetime.UTC).date()


def _settings(params: dict[str, Any]) -> list[str]:
    # Joined to its flag, a value can't be taken for another flag.
    return [f"--config={params['config']}", *(f"--set={s}" for s in params["overrides"] or [])]


def _fairalloc(*arguments: str) -> None:
    done = subprocess.run(
        ["fairalloc", *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    print(done.stdout)
    done.check_returncode()


@task.sensor(poke_interval=300, timeout=6 * 3600, mode="reschedule")
def wait_for_logs(params: dict[str, Any]) -> bool:
    """Wait for the day before the run's date, which is the last that the job reads."""
    if not params["ready_file"]:
        print("No ready_file is set, so there is nothing to wait for.")
        return True
    last_day = _date() - datetime.timedelta(days=1)
    print(f"Looking for the logs of {last_day}.")
    return bool(ObjectStoragePath(last_day.strftime(params["ready_file"])).exists())


@task
def job_arguments(params: dict[str, Any]) -> list[str]:
    """Turn the params into the job's arguments."""
    return [*_settings(params), f"--date={_date()}", *(["--force"] if params["force"] else [])]


@task(execution_timeout=datetime.timedelta(hours=1))
def verify(params: dict[str, Any]) -> None:
    """Recheck the run that serving now reads."""
    _fairalloc("verify", *_settings(params))


@task(execution_timeout=datetime.timedelta(hours=1))
def prune(params: dict[str, Any]) -> None:
    """Remove old runs."""
    _fairalloc("prune", *_settings(params), f"--keep={params['keep']}")


with DAG(
    "fairalloc_nightly",
    doc_md=__doc__,
    # Named outright: with data intervals, the logical date would be a day earlier.
    schedule=CronTriggerTimetable(SCHEDULE, timezone="UTC"),
    # Early, as no backfill can go back further.
    start_date=datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC),
    catchup=False,
    max_active_runs=1,
    params=PARAMS,
    default_args={"retries": RETRIES, "retry_delay": datetime.timedelta(minutes=10)},
    tags=["fairalloc"],
) as dag:
    arguments = job_arguments()
    allocate = SparkSubmitOperator(
        task_id="allocate",
        name="fairalloc",
        conn_id="spark_default",
        application=JOB,
        application_args=arguments,
        execution_timeout=datetime.timedelta(hours=6),
    )
    wait_for_logs() >> arguments
    allocate >> verify() >> prune()
