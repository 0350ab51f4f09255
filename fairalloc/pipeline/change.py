"""Compare the new lists with the current run's."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.folder import Storage
from fairalloc.engine.session import SPARK_ERRORS
from fairalloc.expertise.frames import reseller_key, sample_of
from fairalloc.inputs.files import escape_glob
from fairalloc.runs.run import Run

_MAX_COMPARED = 50_000


def change_since(
    storage: Storage, previous: Run, lists: DataFrame, resellers: int
) -> dict[str, Any] | None:
    """Return the manifest's ``change``: among resellers in both runs, the share of new entries.

    It is None if the previous lists can't be read, which must not stop their replacement.
    """
    share = _MAX_COMPARED / resellers

    def sampled(frame: DataFrame) -> DataFrame:
        return sample_of(frame.select("*", reseller_key(0)), share)

    folder = escape_glob(storage.uri(f"{previous.folder}/allocations"))
    now = sampled(lists.select("reseller_id", "product_ids"))
    try:
        stored = sampled(lists.sparkSession.read.parquet(folder))
        before = stored.groupBy("reseller_id").agg(F.collect_list("product_id").alias("old"))
        both = now.join(before, "reseller_id", "inner")
        new, entries = both.agg(
            F.sum(F.size(F.array_except("product_ids", "old"))), F.sum(F.size("product_ids"))
        ).collect()[0]
    except SPARK_ERRORS:
        return None
    return {
        "previous_run_id": previous.manifest["run_id"],
        "previous_totals": previous.manifest["totals"],
        "changed_share": new / entries if entries else None,
        "sampled": share < 1,
    }
