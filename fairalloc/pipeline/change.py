"""Compare the new lists with the base's, and with the current run's."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.session import SPARK_ERRORS
from fairalloc.expertise.frames import reseller_key, sample_of
from fairalloc.inputs.files import escape_glob
from fairalloc.pipeline.allocate import Lists
from fairalloc.pipeline.finish import Solution
from fairalloc.pipeline.measure import Measures
from fairalloc.runs.run import Run

_MAX_COMPARED = 50_000


def describe_base(lists: Lists, measures: Measures) -> dict[str, Any] | None:
    """Return the manifest's ``base``: among resellers in both runs, the entries that are new.

    ``forced`` is the least number that had to be: to fill the places of entries that can't stay,
    to lift products to their floors, and to bring them down to their ceilings.
    """
    promise, sums = lists.promise, measures.sums
    if (base := promise.platform.base) is None:
        return None
    held = promise.totals["counts"][:, 1]
    short = (lists.floors - held).clip(0).sum() - sums["newcomers_entries"]
    needed = max(sums["vacant"], short) + (held - promise.ceilings).clip(0).sum()
    new, forced = int(sums["new"]), int(min(sums["new"], needed))
    return {
        "run_id": base.manifest["run_id"],
        "date": base.manifest["date"],
        "entries": int(sums["entries"]),
        "forced": forced,
        "chosen": new - forced,
        "changed_share": new / sums["entries"] if sums["entries"] else None,
    }


def change_since(
    previous: Run, solution: Solution, base: dict[str, Any] | None
) -> dict[str, Any] | None:
    """Return the manifest's ``change``: among resellers in both runs, the share of new entries.

    It is None if the previous lists can't be read, which must not stop their replacement.
    """
    change = {
        "previous_run_id": previous.manifest["run_id"],
        "previous_totals": previous.manifest["totals"],
    }
    if base is not None and base["run_id"] == change["previous_run_id"]:
        return change | {"changed_share": base["changed_share"], "sampled": False}
    lists, share = solution.rows, _MAX_COMPARED / solution.lists.promise.platform.resellers

    def sampled(frame: DataFrame) -> DataFrame:
        return sample_of(frame.select("*", reseller_key(0)), share)

    folder = escape_glob(previous.source.uri(f"{previous.folder}/allocations"))
    now = sampled(lists.select("reseller_id", "product_ids"))
    try:
        stored = sampled(lists.sparkSession.read.parquet(folder))
        before = stored.groupBy("reseller_id").agg(F.collect_list("product_id").alias("old"))
        both = now.join(before.hint("merge"), "reseller_id", "inner")
        new, entries = both.agg(
            F.sum(F.size(F.array_except("product_ids", "old"))), F.sum(F.size("product_ids"))
        ).collect()[0]
    except SPARK_ERRORS:
        return None
    return change | {"changed_share": new / entries if entries else None, "sampled": share < 1}
