"""Try algorithms or bounds on one fitted platform, and publish nothing."""

import datetime
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.session import spark_session
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.metrics import measure_solution
from fairalloc.pipeline.prepare import Platform, check_bounds, prepare, read_logs
from fairalloc.pipeline.progress import Progress
from fairalloc.pipeline.quotas import Quotas
from fairalloc.settings.allocation import AllocationSettings
from fairalloc.settings.load import Settings


@dataclass(frozen=True, eq=False)
class Bench:
    """A platform, and the pairs `bought` in the horizon after its date, if the log has any."""

    platform: Platform
    bought: DataFrame | None
    progress: Progress

    def trial(self, quotas: Quotas, settings: AllocationSettings) -> dict[str, Any]:
        """Allocate, and return the platform's metrics with the means over its clusters.

        ``seconds`` is the processor time of the algorithm itself, summed over the tasks.
        """
        with self.platform.solve(quotas, settings) as solution:
            metrics = measure_solution(self.platform.shards, quotas, solution)
            row = metrics.drop(columns="cluster_id")[:1].to_dict("records")[0]
            for name in "reseller_gini", "income_gap":
                row[f"mean_cluster_{name}"] = metrics[name][1:].mean()
            if self.bought is not None:
                listed = solution.lists.select(
                    "reseller_id", F.explode("product_ids").alias("product_id")
                )
                hits = listed.join(self.bought, ["reseller_id", "product_id"], "inner")
                row["realised_revenue"] = hits.agg(F.sum("revenue")).collect()[0][0] or 0.0
            return row | {"seconds": solution.figures["seconds"].sum()}


@contextmanager
def open_bench(settings: Settings, date: datetime.date | None) -> Iterator[Bench]:
    """Read, learn and cluster once."""
    progress = Progress()
    with spark_session(settings.spark) as spark, ExitStack() as caches:
        with progress.stage("read"):
            logs = read_logs(spark, settings, date, caches)
            check_bounds(logs, settings)
            bought = None
            if logs.inputs.counts["purchases"]["set_aside"].get("on_or_after_date"):
                bought = _bought(logs.inputs, settings.expertise.horizon_days).persist()
                caches.callback(bought.unpersist)
        yield Bench(prepare(logs, settings, progress, caches), bought, progress)


def _bought(inputs: Inputs, horizon_days: int) -> DataFrame:
    """Count a pair once, as expected revenue does."""
    later = inputs.later.where(F.col("day") < day_number(inputs.date) + horizon_days)
    revenue = pa.Table.from_pandas(inputs.products[["product_id", "revenue"]], preserve_index=False)
    pairs = later.select("reseller_id", "product_id").distinct()
    return pairs.join(
        F.broadcast(later.sparkSession.createDataFrame(revenue)), "product_id", "inner"
    )
