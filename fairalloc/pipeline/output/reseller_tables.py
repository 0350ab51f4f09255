"""The tables with rows for each reseller, which the executors write."""

import math
from functools import reduce

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType

from fairalloc.engine.arrow import spark_schema
from fairalloc.engine.threads import SparkThreads
from fairalloc.expertise.frames import MODEL_COLUMNS
from fairalloc.pipeline.lift.columns import FACTORS, FATIGUE, TEST
from fairalloc.pipeline.products import has_several_caps
from fairalloc.pipeline.resellers import LENGTH_COLUMNS, Resellers, left_join
from fairalloc.pipeline.results import ENTRY_COLUMNS, RESELLER_SCHEMA, ArmResult
from fairalloc.runs.publish import Draft
from fairalloc.settings.load import Settings
from fairalloc.settings.rules import Does, pair_rules

_STORED = (*MODEL_COLUMNS, "match", *pair_rules(), "dropped_pins", *LENGTH_COLUMNS)
_STORED += (*FACTORS, *FATIGUE, *TEST, "attention")
# Any other of `ENTRY_COLUMNS` is stored under its own name.
_SINGULAR = {
    "expertises": "expertise",
    "utilities": "utility",
    "favourites": "favourite",
    "pins": "pinned",
}
_RESELLERS_PER_FILE = 140_000
# Small row groups let a reader fetch one reseller without the rest.
_ROW_GROUP_BYTES = 1 << 20
# These values hardly repeat, and Parquet would try a dictionary for them in every row group.
_UNREPEATED = ("expertise", "utility", "units", "top_utility", "factors.list.element")


def all_lists(results: list[ArmResult], resellers: Resellers, settings: Settings) -> DataFrame:
    """Return a row of `RESELLER_SCHEMA` for every reseller, in an arm with lists or not."""
    frames = [result.certified.resellers for result in results]
    if (rest := _without_lists(resellers, settings)) is not None:
        blanks = {"active": F.lit(True), "last_event": F.lit(None)}
        columns = []
        for field in spark_schema(RESELLER_SCHEMA):
            if isinstance(field.dataType, ArrayType):
                value = F.array()
            elif field.name in rest.columns:
                value = F.col(field.name)
            else:
                value = blanks.get(field.name, F.lit(0))
            columns.append(value.cast(field.dataType).alias(field.name))
        frames.append(rest.select(*columns))
    return reduce(DataFrame.union, frames)


def write_reseller_tables(
    draft: Draft,
    results: list[ArmResult],
    resellers: Resellers,
    lists: DataFrame,
    settings: Settings,
) -> None:
    """Write ``allocations``, ``resellers`` and ``model/resellers``, each sorted by reseller."""
    files = math.ceil(resellers.count / _RESELLERS_PER_FILE)

    def by_reseller(frame: DataFrame, *columns: str) -> DataFrame:
        narrow = frame.select("reseller_id", *columns)
        return narrow.repartitionByRange(files, "reseller_id").sortWithinPartitions("reseller_id")

    def write(name: str, frame: DataFrame) -> None:
        writer = frame.write.option("parquet.block.size", _ROW_GROUP_BYTES)
        for column in _UNREPEATED:
            writer = writer.option(f"parquet.enable.dictionary#{column}", "false")
        writer.option("maxRecordsPerFile", 0).parquet(draft.uri(name))

    entries = by_reseller(lists, "cluster_id", *ENTRY_COLUMNS)
    entries = entries.select("*", F.posexplode("product_ids").alias("place", "product_id"))
    allocations = entries.select(
        "reseller_id",
        "product_id",
        (F.col("place") + 1).alias("rank"),
        "cluster_id",
        *(_entry_column(name) for name in ENTRY_COLUMNS if name != "product_ids"),
    )
    columns = ["cluster_id", "products", "utility", "top_utility", "active"]
    columns += [name for name in ("arm", "last_event") if name in resellers.frame.columns]
    if any(result.plan.settings.lift.in_force for result in results):
        columns.append("top_lifted_utility")
    if any(one.promise == "min_products" for result in results for one in result.plan.shortfalls):
        columns.append("lost_to_stock")
    described = lists.withColumns(
        {"products": F.size("pins"), "last_event": F.date_from_unix_date("last_event")}
    )
    model = _model(results, resellers, lists, settings)
    tables = {
        "allocations": allocations,
        "resellers": by_reseller(described, *columns),
        "model/resellers": by_reseller(model, *[name for name in _STORED if name in model.columns]),
    }
    with SparkThreads(lists.sparkSession, len(tables)) as pool:
        list(pool.map(write, tables, tables.values()))


def _entry_column(name: str) -> Column:
    """Return one entry's value of an array in its reseller's row."""
    value = F.get(name, "place")
    if name == "since":
        value = F.date_from_unix_date(value)
    elif pa.types.is_floating(ENTRY_COLUMNS[name].value_type):
        value = value.cast("double")
    return value.alias(_SINGULAR.get(name, name))


def _model(
    results: list[ArmResult], resellers: Resellers, lists: DataFrame, settings: Settings
) -> DataFrame:
    frames = [result.plan.shards.resellers for result in results]
    if (rest := _without_lists(resellers, settings)) is not None:
        frames.append(rest)
    model = reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), frames)
    for name in set(pair_rules(Does.CLOSES, Does.PINS, Does.KEEPS)) & set(model.columns):
        # Not every arm may have the rule.
        model = model.withColumn(name, F.coalesce(name, F.array().cast("array<int>")))
    if has_several_caps(settings.rules):  # no reader could work out how long a list had to be
        shortest = lists.select("reseller_id", F.col("shortest").alias("min_products"))
        model = left_join(model.drop("min_products"), shortest)
        if "max_products" not in model.columns:
            model = model.withColumn("max_products", F.lit(None).cast("int"))
    return model


def _without_lists(resellers: Resellers, settings: Settings) -> DataFrame | None:
    arms = settings.experiment.arms if settings.experiment else {}
    names = [name for name, arm in arms.items() if not arm.lists]
    return resellers.frame.where(F.col("arm").isin(names)) if names else None
