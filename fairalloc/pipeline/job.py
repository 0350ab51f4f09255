"""The nightly job."""

import datetime
from contextlib import ExitStack

import pandas as pd
from pyspark.sql import SparkSession

from fairalloc.analysis.report.page import render
from fairalloc.engine.storage import open_storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.pipeline.change import change_since
from fairalloc.pipeline.manifest import describe_run, totals_of
from fairalloc.pipeline.metrics import measure_solution
from fairalloc.pipeline.prepare import check_bounds, prepare, read_logs
from fairalloc.pipeline.progress import Progress
from fairalloc.pipeline.tables import write_tables
from fairalloc.runs.guards import check_input, check_totals
from fairalloc.runs.publish import Draft, Outcome, current_run
from fairalloc.settings.load import Settings


def run_job(
    spark: SparkSession, settings: Settings, date: datetime.date | None = None, force: bool = False
) -> Outcome:
    """Read, learn, cluster, set quotas, allocate, verify and publish.

    Parameters
    ----------
    date
        Use only the events before this day.
    force
        Publish even if a guard trips. Broken bounds are never published.
    """
    progress, storage = Progress(), open_storage(settings.output.path, spark)
    with ExitStack() as stack:
        with progress.stage("read"):
            logs = read_logs(spark, settings, date, stack)
            inputs = logs.inputs
            check_bounds(logs, settings)
            tripped = check_input(settings.guards, date, inputs.last_day, inputs.unreadable_share)
            _heed(tripped, force)
            draft = stack.enter_context(Draft(storage, inputs.date))
        platform = prepare(logs, settings, progress, stack)
        with progress.stage("set quotas"):
            quotas = platform.quotas(settings.allocation)
        with progress.stage("allocate"):
            solution = stack.enter_context(platform.solve(quotas, settings.allocation))
        with progress.stage("measure"):
            metrics = measure_solution(platform.shards, quotas, solution)
            _refuse_violations(metrics, settings)
            manifest = describe_run(settings, platform, quotas, metrics)
            totals, previous = totals_of(solution, metrics), current_run(storage)
            earlier = previous.manifest if previous else None
            tripped += check_totals(
                settings.guards, totals, manifest["settings"], inputs.date, earlier
            )
            _heed(tripped, force)
            change = previous and change_since(
                storage, previous, solution.lists, platform.resellers
            )
            if previous and not change:
                manifest["warnings"].append(
                    f"The lists of {previous.location} can't be read, so no change is reported."
                )
        with progress.stage("write"):
            write_tables(draft, platform, quotas, solution, metrics)
        with progress.stage("verify and publish"):
            manifest["warnings"] += [f"Overridden by --force: {sentence}" for sentence in tripped]
            manifest |= {"totals": totals, "change": change, "stages": progress.seconds}
            return draft.publish(manifest, render)


def _heed(tripped: list[str], force: bool) -> None:
    if tripped and not force:
        mend = "Nothing was published. Check the input; if it is right, run again with --force."
        raise InputError("\n".join([*tripped, mend]))


def _refuse_violations(metrics: pd.DataFrame, settings: Settings) -> None:
    promised = metrics[1:] if settings.allocation.scope == "cluster" else metrics[:1]
    if count := int(promised["violations"].sum()):
        raise FairallocError(
            f'allocation.algorithm = "{settings.allocation.algorithm}" left {count:,} resellers '
            "and products outside their bounds, so nothing was published. Choose one that keeps "
            "the bounds, such as nash_refine; `fairalloc compare` measures the others."
        )
