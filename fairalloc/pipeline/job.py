"""The nightly job."""

import datetime

from pyspark.sql import SparkSession

from fairalloc.pipeline.allocate import allocate
from fairalloc.pipeline.cluster import cluster
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.learn import learn
from fairalloc.pipeline.measure import measure
from fairalloc.pipeline.price import price
from fairalloc.pipeline.publish import Publisher
from fairalloc.pipeline.read import read
from fairalloc.runs.publish import Outcome
from fairalloc.settings.load import Settings


def run_job(
    spark: SparkSession, settings: Settings, date: datetime.date | None = None, force: bool = False
) -> Outcome:
    """Decide the lists from the events before `date`, and publish them.

    With `force`, publish even if a guard trips. Broken bounds are never published.
    """
    with Context(spark, settings.seed) as job:
        logs = read(job, settings, date)
        publisher = Publisher(job, settings, logs, date, force)
        model = learn(job, logs, settings)
        platform = cluster(job, logs, model, settings.clusters, settings.allocation)
        quotas = price(job, platform, settings.allocation)
        solution = allocate(job, platform, quotas, settings.allocation)
        metrics = measure(job, platform, quotas, solution)
        return publisher.publish(platform, quotas, solution, metrics)
