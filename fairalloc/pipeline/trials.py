"""Try algorithms or bounds on one fitted platform, and publish nothing."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.session import spark_session
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.allocate import allocate
from fairalloc.pipeline.cluster import Platform, cluster
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.learn import learn
from fairalloc.pipeline.measure import measure
from fairalloc.pipeline.price import Quotas, price
from fairalloc.pipeline.read import read
from fairalloc.settings.allocation import AllocationSettings
from fairalloc.settings.load import Settings


@dataclass(frozen=True, eq=False)
class Bench:
    """A platform, and the pairs `bought` in the horizon after its date, if the log has any."""

    platform: Platform
    bought: DataFrame | None
    job: Context

    def trial(self, settings: AllocationSettings, quotas: Quotas) -> dict[str, Any]:
        """Allocate, and return the platform's metrics with the means over its clusters.

        ``seconds`` is the processor time of the algorithm itself, summed over the tasks.
        """
        solution = allocate(self.job, self.platform, quotas, settings)
        metrics = measure(self.job, self.platform, quotas, solution)
        row = metrics.drop(columns="cluster_id")[:1].to_dict("records")[0]
        for name in "reseller_gini", "income_gap":
            row[f"mean_cluster_{name}"] = metrics[name][1:].mean()
        if self.bought is not None:
            products = F.explode("product_ids").alias("product_id")
            listed = solution.lists.select("reseller_id", products)
            hits = listed.join(self.bought, ["reseller_id", "product_id"], "inner")
            row["realised_revenue"] = hits.agg(F.sum("revenue")).collect()[0][0] or 0.0
        solution.lists.unpersist()
        return row | {"seconds": solution.figures["seconds"].sum()}

    def quotas(self, settings: AllocationSettings) -> Quotas:
        """Price the products and split the bounds."""
        return price(self.job, self.platform, settings)


@contextmanager
def open_bench(settings: Settings, date: datetime.date | None) -> Iterator[Bench]:
    """Read, learn and cluster once."""
    with spark_session(settings.spark) as spark, Context(spark, settings.seed) as job:
        logs, bought = read(job, settings, date), None
        if logs.inputs.counts["purchases"]["set_aside"].get("on_or_after_date"):
            bought = job.cached(_bought(logs.inputs, settings.expertise.horizon_days))
        model = learn(job, logs, settings)
        yield Bench(cluster(job, logs, model, settings.clusters, settings.allocation), bought, job)


def _bought(inputs: Inputs, horizon_days: int) -> DataFrame:
    """Count a pair once, as expected revenue does."""
    later = inputs.later.where(F.col("day") < day_number(inputs.date) + horizon_days)
    revenue = pa.Table.from_pandas(inputs.products[["product_id", "revenue"]], preserve_index=False)
    pairs = later.select("reseller_id", "product_id").distinct()
    return pairs.join(
        F.broadcast(later.sparkSession.createDataFrame(revenue)), "product_id", "inner"
    )
