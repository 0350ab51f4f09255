"""What a stored run forecast, as Spark tables: its lists, its top lists, and all pairs."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from threadpoolctl import threadpool_limits

from fairalloc.analysis.evaluation.sales import Sales, numbered
from fairalloc.engine.arrow import map_in_arrow, to_arrow
from fairalloc.expertise.backtest import BANDS, tally_bands
from fairalloc.expertise.frames import reseller_key, sample_of
from fairalloc.inputs.files import escape_glob
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.tables import flatten, list_owners

_ENTRIES = "reseller_id string, product int, expertise double, utility double, repeat boolean"
_MAX_CELLS, _BLOCK_CELLS = 500_000_000, 2_000_000


def published_lists(spark: SparkSession, run: Run) -> DataFrame:
    """Return the run's entries: ``reseller_id``, ``product``, and their figures."""
    entries = numbered(_table(spark, run, "allocations"), run)
    repeat = "repeat" if "repeat" in entries.columns else F.lit(False).alias("repeat")
    return entries.select("reseller_id", "product", "expertise", "utility", repeat)


def resellers_with_lists(spark: SparkSession, run: Run) -> DataFrame:
    """Return their ``reseller_id``, and with an experiment their ``arm``."""
    table = _table(spark, run, "resellers").where(F.col("products") > 0)
    return table.select(*(name for name in ("reseller_id", "arm") if name in table.columns))


def top_lists(spark: SparkSession, run: Run) -> DataFrame:
    """Return the same columns for the best list that the rules allow each reseller with a list."""
    shared = spark.sparkContext.broadcast((run.model, StoredRules(run)))

    def choose(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        model, rules = shared.value
        for rows in _blocks(batches, len(model.revenue)):
            with threadpool_limits(1):
                expertise = model.expertise(rows)
            utility = expertise * model.units(rows) * model.revenue
            arms = rows["arm"].to_pylist() if "arm" in rows.column_names else None
            lists = list(
                map(rules.top_list, utility * model.lift(rows), rules.for_resellers(rows, arms))
            )
            owners = np.repeat(np.arange(len(rows)), [len(one) for one in lists])
            products = np.concatenate(lists).astype(np.int32)
            sold = np.zeros(utility.shape, bool)
            if "sold" in rows.column_names:
                sold[list_owners(rows["sold"]), flatten(rows["sold"], np.intp)] = True
            entries = {
                "reseller_id": rows["reseller_id"].take(owners),
                "product": products,
                "expertise": expertise[owners, products].astype(np.float64),
                "utility": utility[owners, products],
                "repeat": sold[owners, products],
            }
            yield from pa.table(entries).to_batches()

    rows = _table(spark, run, "model/resellers").drop("arm")
    listed = rows.join(resellers_with_lists(spark, run), "reseller_id", "inner")
    return map_in_arrow(listed, choose, _ENTRIES)


def all_pairs(spark: SparkSession, run: Run, sales: Sales) -> tuple[np.ndarray, bool]:
    """Return `tally_bands` over all pairs, listed or not, and whether resellers were sampled."""
    totals, elapsed = run.facts.totals, sales.days / sales.horizon
    share = _MAX_CELLS / (totals.resellers * totals.products)
    shared = spark.sparkContext.broadcast(run.model)

    def count(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        model, bands = shared.value, np.zeros((3, len(BANDS)))
        for rows in _blocks(batches, len(model.revenue)):
            chances = model.expertise(rows)
            if elapsed < 1:  # the chance within part of the horizon, if sales come steadily
                chances = 1 - (1 - chances.astype(np.float64)) ** elapsed
            sold = np.zeros(chances.shape, bool)
            sold[list_owners(rows["sold"]), flatten(rows["sold"], np.intp)] = True
            bands += tally_bands(chances.astype(np.float32), sold)
        yield pa.record_batch({"bands": [bands.ravel()]})

    sold = sales.pairs.groupBy("reseller_id").agg(F.collect_list("product").alias("sold"))
    models = _table(spark, run, "model/resellers").select("reseller_id", *run.model.columns)
    rows = sample_of(models.select("*", reseller_key(0)), share).join(sold, "reseller_id", "left")
    rows = rows.withColumn("sold", F.coalesce("sold", F.array().cast("array<int>")))
    parts = to_arrow(map_in_arrow(rows, count, "bands array<double>"))["bands"]
    return flatten(parts, np.float64).reshape(-1, 3, len(BANDS)).sum(axis=0), share < 1


def _blocks(batches: Iterable[pa.RecordBatch], products: int) -> Iterator[pa.Table]:
    """Cut the batches into tables whose scores for all `products` fit in memory."""
    step = max(1, _BLOCK_CELLS // products)
    for batch in batches:
        for start in range(0, len(batch), step):
            yield pa.Table.from_batches([batch.slice(start, step)])


def _table(spark: SparkSession, run: Run, name: str) -> DataFrame:
    return spark.read.parquet(escape_glob(run.source.uri(f"{run.folder}/{name}")))
