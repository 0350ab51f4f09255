"""Read the purchases that `evaluate` and `experiment` hold against the lists."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame, SparkSession

from fairalloc.engine.storage import open_storage
from fairalloc.inputs.files import passing_over
from fairalloc.inputs.read import Inputs, read_inputs
from fairalloc.runs import layout
from fairalloc.settings.inputs import InputSettings
from fairalloc.settings.load import Settings


@contextmanager
def whole_log(
    spark: SparkSession, settings: Settings, until: datetime.date | None = None, clicks: bool = True
) -> Iterator[Inputs]:
    """Cache the events before `until`, whatever ``history_days`` and the rules say."""
    wanted = InputSettings(
        purchases=settings.purchases.model_copy(update={"history_days": None}),
        clicks=settings.clicks if clicks else None,
        catalog=settings.catalog,  # without it, the log may have no prices
        erased=settings.erased,
        impressions=settings.impressions,  # read only on demand
    )
    with passing_over(open_storage(settings.output.path, spark), [layout.POINTER, layout.RUNS]):
        inputs = read_inputs(spark, wanted, until)
    try:
        yield inputs
    finally:
        inputs.release()


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """Cache `frame` during the block."""
    try:
        yield frame.persist()
    finally:
        frame.unpersist()
