"""The nightly job."""

import datetime
from collections.abc import Mapping

from pyspark.sql import DataFrame, SparkSession

from fairalloc.pipeline.allocate import allocate
from fairalloc.pipeline.cluster import cluster
from fairalloc.pipeline.context import Context, release
from fairalloc.pipeline.finish import finish
from fairalloc.pipeline.learn import learn
from fairalloc.pipeline.measure import measure
from fairalloc.pipeline.price import price
from fairalloc.pipeline.promise import make_promise
from fairalloc.pipeline.publish import Publisher
from fairalloc.pipeline.quotas import set_quotas
from fairalloc.pipeline.read import read
from fairalloc.pipeline.rules import check_algorithm
from fairalloc.runs.publish import Outcome
from fairalloc.settings.load import Settings


def run_job(
    spark: SparkSession,
    settings: Settings,
    date: datetime.date | None = None,
    force: bool = False,
    frames: Mapping[str, DataFrame] | None = None,
) -> Outcome:
    """Decide the lists from the events before `date`, and publish them.

    With `force`, publish even if a guard trips. Broken bounds are never published.
    """
    check_algorithm(settings, settings.allocation.algorithm)
    with Context(spark, settings.seed) as job:
        logs = read(job, settings, date, frames)
        publisher = Publisher(job, settings, logs, date, force)
        model = learn(job, logs, settings)
        platform = cluster(job, logs, model, publisher.base, settings)
        promise = make_promise(job, platform, settings.allocation)
        release(model.profiles, platform.frame)
        outlook = price(job, promise)
        lists = allocate(job, promise, outlook, set_quotas(job, promise, outlook))
        solution = finish(job, lists)
        return publisher.publish(model, solution, measure(job, solution))
