"""The log of what was shown. It is far larger than the others, so the parser sums its rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import to_arrow
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.row_filters import require_keys
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.cells import as_mask
from fairalloc.inputs.values.times import DAY

DAY_BITS = 24
_ROWS_SUMMED = 2_000_000
_LOWEST_RANK = 1_000_000
_VIEW = ["product", "day", "rank"]


@dataclass(frozen=True, eq=False)
class Impressions:
    """What was shown on some days.

    Attributes
    ----------
    by_reseller
        ``reseller_id`` and ``seen``, which has ``product << DAY_BITS | day`` for each product shown
        on each day, in any order and maybe repeated. A product is its row of ``Inputs.products``.
    views
        ``product_id``, ``day``, ``rank`` (0 if unknown) and the number of ``views``. These include
        the products that can't be listed tonight, and the views of unknown resellers.
    """

    by_reseller: DataFrame
    views: pd.DataFrame


@dataclass(frozen=True, eq=False)
class ImpressionFilter:
    """Keeps the rows of `days` that show one of `products`, whose first are the `listable` ones."""

    days: range
    products: pa.Array
    listable: int
    excluded: list[str]

    schema = pa.schema([("reseller_id", pa.string()), *((name, pa.int32()) for name in _VIEW)])
    # A row sums the views of one reseller, or else those of one product, day and rank.
    summed = pa.schema([*schema, ("views", pa.int64()), ("seen", pa.list_(pa.int64()))])

    def apply(self, batch: Batch) -> list[pa.Array]:
        require_keys(batch, self.excluded)
        day, rank = np.nan_to_num(batch.numbers("time")) // DAY, batch.numbers("rank")
        batch.set_aside("before_window", day < self.days.start)
        batch.set_aside("on_or_after_date", day >= self.days.stop)
        product = pc.index_in(batch["product"], self.products)
        batch.set_aside("unknown_product", as_mask(product.is_null()))
        ranked = (rank >= 1) & (rank <= _LOWEST_RANK) & (np.floor(rank) == rank)
        batch.stats.adjusted["rank_0"] += int((batch.kept & (rank == 0)).sum())
        unknown = batch.kept & ~ranked & (rank != 0) & ~batch.blank("rank")
        batch.stats.adjusted["unreadable_rank"] += int(unknown.sum())
        numbers = (pa.array(one.astype(np.int32)) for one in (day, np.where(ranked, rank, 0)))
        return [batch["reseller"], product, *numbers]

    def sum(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Sum a file's rows, a few million at a time."""
        held: list[pa.RecordBatch] = []
        for batch in batches:
            held.append(batch)
            if sum(map(len, held)) >= _ROWS_SUMMED:
                yield from self._summed(pa.Table.from_batches(held))
                held = []
        yield from self._summed(pa.Table.from_batches(held, self.schema))

    def _summed(self, rows: pa.Table) -> list[pa.RecordBatch]:
        product, day = (rows[name].to_numpy().astype(np.int64) for name in _VIEW[:2])
        seen = pa.array(product << DAY_BITS | day, mask=product >= self.listable)
        resellers = rows.append_column("seen", seen).group_by("reseller_id", use_threads=False)
        parts = [
            resellers.aggregate([([], "count_all"), ("seen", "distinct")]),
            rows.group_by(_VIEW, use_threads=False).aggregate([([], "count_all")]),
        ]
        names = {"count_all": "views", "seen_distinct": "seen"}
        parts = [one.rename_columns([names.get(n, n) for n in one.column_names]) for one in parts]
        both = pa.concat_tables([self.summed.empty_table(), *parts], promote_options="default")
        return both.to_batches()


def impressions_of(
    summed: DataFrame, resellers: DataFrame, products: pd.Index, stats: ReadStats
) -> Impressions:
    """Add up what `ImpressionFilter` summed, for the known `resellers`. `by_reseller` is cached."""
    totals = summed.where("product is not null").groupBy(_VIEW).agg(F.sum("views").alias("views"))
    views = to_arrow(totals).to_pandas().sort_values(_VIEW, ignore_index=True)
    views.insert(0, "product_id", products[views.pop("product").to_numpy(int)])
    known = summed.join(resellers.select("reseller_id"), "reseller_id", "left_semi")
    seen = F.flatten(F.collect_list("seen")).alias("seen")
    rows = known.groupBy("reseller_id").agg(seen, F.sum("views").alias("views")).persist()
    total = rows.agg(F.sum("views")).collect()[0][0]
    stats.adjusted["unknown_reseller"] = stats.rows_used - (total or 0)
    if count := stats.adjusted["rank_0"]:
        stats.warnings.append(
            f"impressions: {count:,} of the rows have the rank 0, which counts as unknown. The top "
            "of a list is 1: if this log counts from 0, add 1 to its ranks."
        )
    return Impressions(rows, views)
