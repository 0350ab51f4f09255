"""The nightly allocation: wait for the day's logs, run the job, verify, prune.

This file runs in Airflow 2.10 or later, and never imports fairalloc. The worker needs
`spark-submit` and `fairalloc` on its PATH. Params only ever become single arguments of those two
programs: no shell sees them.
"""

import datetime
import os
import re
import subprocess
import tomllib
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.timetables.trigger import CronTriggerTimetable

try:
    from airflow.sdk import DAG, ObjectStoragePath, Param, get_current_context, task
except ImportError:  # Airflow 2
    from airflow import DAG
    from airflow.decorators import task
    from airflow.io.path import ObjectStoragePath
    from airflow.models.param import Param
    from airflow.operators.python import get_current_context
try:
    from airflow.sdk.exceptions import AirflowException, AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowException, AirflowFailException

JOB = os.environ.get("FAIRALLOC_JOB", str(Path(__file__).with_name("nightly.py")))
SCHEDULE = os.environ.get("FAIRALLOC_SCHEDULE", "0 2 * * *")
SCHEDULE_ZONE = os.environ.get("FAIRALLOC_SCHEDULE_ZONE", "UTC")
RETRIES = int(os.environ.get("FAIRALLOC_RETRIES", "2"))
RETRY_DELAY = datetime.timedelta(minutes=float(os.environ.get("FAIRALLOC_RETRY_MINUTES", "10")))
# The exit statuses for bad input and for bounds that can't be kept. A retry would end alike.
FINAL = (2, 3)
# What only spark-submit can give the driver. Java's options are left out: they may hold passwords,
# which every user could read on a command line.
DRIVER_KEYS = ("memory", "memoryOverhead", "cores", "extraClassPath", "extraLibraryPath")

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
    "keep": Param(
        45,
        type="integer",
        minimum=1,
        description="How many runs pruning keeps. `fairalloc evaluate` needs one that is older "
        "than expertise.horizon_days, which is 30 by default.",
    ),
    "older_than": Param(
        int(os.environ.get("FAIRALLOC_OLDER_THAN") or 0) or None,
        type=["integer", "null"],
        minimum=1,
        description="Also remove the runs that are older than this many days.",
    ),
}


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = f"{prefix}{key}".replace("spark.spark.", "spark.")
        found |= _flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return found


def _values(params: dict[str, Any]) -> dict[str, Any]:
    """Return the settings by their dotted names, with the overrides on top."""
    try:
        content = Path(params["config"]).read_bytes()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        values = _flat(tomllib.loads(content.decode(encoding)))
    except (FileNotFoundError, ValueError) as error:
        raise AirflowFailException(f"Can't read {params['config']}: {error}") from None
    for key, _, text in (one.partition("=") for one in params["overrides"] or []):
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text.strip()
        values |= _flat({key.strip(): value})
    return values


def _zone(params: dict[str, Any]) -> ZoneInfo:
    """Return `purchases.time_zone`, in which the job counts its days."""
    try:
        return ZoneInfo(_values(params).get("purchases.time_zone", "UTC"))
    except (ValueError, KeyError, TypeError) as error:
        raise AirflowFailException(
            f"Can't read purchases.time_zone from {params['config']}: {error}"
        ) from None


def _date(params: dict[str, Any]) -> datetime.date:
    """Return the run's day on the platform. In Airflow 3, a manual run may have no logical date."""
    context = get_current_context()
    moment = context.get("logical_date") or context["dag_run"].run_after
    return moment.astimezone(_zone(params)).date()


def _settings(params: dict[str, Any]) -> list[str]:
    # Joined to its flag, a value can't be taken for another flag.
    return [f"--config={params['config']}", *(f"--set={s}" for s in params["overrides"] or [])]


def _fairalloc(*arguments: str) -> None:
    done = subprocess.run(
        ["fairalloc", *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    print(done.stdout)
    if done.returncode in FINAL:
        raise AirflowFailException(f"fairalloc exited with {done.returncode}: see its message.")
    done.check_returncode()


class Allocate(SparkSubmitOperator):
    """Submit the job, and give up at once if its exit status says that a retry can't help."""

    conf: dict[str, str] | None

    def execute(self, context: Any) -> Any:
        values, keys = _values(context["params"]), (f"spark.driver.{key}" for key in DRIVER_KEYS)
        self.conf = (self.conf or {}) | {key: str(values[key]) for key in keys if key in values}
        # A retry may always submit afresh. Reconnecting would need YARN's REST API in cluster mode.
        self.durable = False
        try:
            return super().execute(context)
        except AirflowException as error:
            # The hook gives the status only in its message. On Kubernetes the driver pod's follows,
            # which is always 0 in client mode.
            found = re.search(r"Error code is: (-?\d+)\.(?: .* exit code is: (\d+))?", str(error))
            if found and (int(found[2] or 0) or int(found[1])) in FINAL:
                raise AirflowFailException(str(error)) from None
            raise


@task.sensor(poke_interval=300, timeout=6 * 3600, mode="reschedule")
def wait_for_logs(params: dict[str, Any]) -> bool:
    """Wait for the day before the run's date, which is the last that the job reads."""
    if not params["ready_file"]:
        print("No ready_file is set, so there is nothing to wait for.")
        return True
    last_day = _date(params) - datetime.timedelta(days=1)
    print(f"Looking for the logs of {last_day}.")
    return bool(ObjectStoragePath(last_day.strftime(params["ready_file"])).exists())


@task
def job_arguments(params: dict[str, Any]) -> list[str]:
    """Turn the params into the job's arguments."""
    force = ["--force"] if params["force"] else []
    return [*_settings(params), f"--date={_date(params)}", *force]


@task(execution_timeout=datetime.timedelta(hours=1))
def verify(params: dict[str, Any]) -> None:
    """Recheck this date's run. There may be none: spark-submit can exit 0 after a failure."""
    _fairalloc("verify", *_settings(params), f"--date={_date(params)}")


@task(execution_timeout=datetime.timedelta(hours=1))
def prune(params: dict[str, Any]) -> None:
    """Remove old runs."""
    age = [f"--older-than={params['older_than']}"] if params["older_than"] else []
    _fairalloc("prune", *_settings(params), f"--keep={params['keep']}", *age)


with DAG(
    "fairalloc_nightly",
    doc_md=__doc__,
    # Named outright: with data intervals, the logical date would be a day earlier.
    schedule=CronTriggerTimetable(SCHEDULE, timezone=SCHEDULE_ZONE),
    # Early, as no backfill can go back further.
    start_date=datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC),
    catchup=False,
    max_active_runs=1,
    params=PARAMS,
    default_args={"retries": RETRIES, "retry_delay": RETRY_DELAY},
    tags=["fairalloc"],
) as dag:
    arguments = job_arguments()
    allocate = Allocate(
        task_id="allocate",
        name="fairalloc",
        conn_id="spark_default",
        application=JOB,
        application_args=arguments,
        execution_timeout=datetime.timedelta(hours=6),
    )
    wait_for_logs() >> arguments
    allocate >> verify() >> prune()
