"""Compare the new lists with the current run's."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.frames import reseller_key, sample_of
from fairalloc.runs.run import Run
from fairalloc.runs.storage import Storage

_MAX_COMPARED = 50_000


def change_since(
    storage: Storage, previous: Run, lists: DataFrame, resellers: int
) -> dict[str, Any]:
    """Return the manifest's ``change``: among resellers in both runs, the share of new entries."""
    share = _MAX_COMPARED / resellers

    def sampled(frame: DataFrame) -> DataFrame:
        return sample_of(frame.select("*", reseller_key(0)), share)

    stored = lists.sparkSession.read.parquet(storage.uri(f"{previous.folder}/allocations"))
    before = sampled(stored).groupBy("reseller_id").agg(F.collect_list("product_id").alias("old"))
    both = sampled(lists.select("reseller_id", "product_ids")).join(before, "reseller_id", "inner")
    new, entries = both.agg(
        F.sum(F.size(F.array_except("product_ids", "old"))), F.sum(F.size("product_ids"))
    ).collect()[0]
    return {
        "previous_run_id": previous.manifest["run_id"],
        "previous_totals": previous.manifest["totals"],
        "changed_share": new / entries if entries else None,
        "sampled": share < 1,
    }
