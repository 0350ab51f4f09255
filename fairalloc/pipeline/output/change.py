"""Compare the new lists with the base's, and with the current run's."""

from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.expertise.frames import reseller_key, sample_of
from fairalloc.pipeline.output.metrics import Metrics
from fairalloc.pipeline.previous import READ_ERRORS, PreviousRun, read_stored
from fairalloc.pipeline.results import ArmResult
from fairalloc.runs.run import Run

_MAX_COMPARED = 50_000


def describe_base(base: PreviousRun, results: list[ArmResult], metrics: Metrics) -> dict[str, Any]:
    """Return the manifest's ``base``: among resellers in both runs, the entries that are new.

    ``forced`` is the least number that had to be: to fill the places of entries that can't stay,
    to bring products and suppliers within their floors, ceilings and stock, and for campaigns.
    """
    forced = 0
    for result, measured in zip(results, metrics.arms, strict=True):
        plan, sums = result.plan, measured.sums
        scopes = zip(plan.scopes, result.allocated.floors, strict=True)
        gained, lost = np.sum([scope.changes_needed(plan.data, low) for scope, low in scopes], 0)
        # One change can both take an entry that must go and bring one that must come.
        coming = max(gained - sums["newcomers_entries"], 0) + sums["new_placed"]
        needed = max(coming, sums["vacant"] + lost)
        forced += int(min(sums["new"], needed))
    new, entries = (int(metrics.platform.sums[name]) for name in ("new", "entries"))
    return {
        "run_id": base.run.facts.run_id,
        "date": base.run.facts.date,
        "entries": entries,
        "forced": forced,
        "chosen": new - forced,
        "changed_share": new / entries if entries else None,
    }


def change_since(
    previous: Run, lists: DataFrame, resellers: int, base: dict[str, Any] | None
) -> dict[str, Any] | None:
    """Return the manifest's ``change``: among resellers in both runs, the share of new entries.

    It is None if the previous lists can't be read, which must not stop their replacement.
    """
    change = {
        "previous_run_id": previous.facts.run_id,
        "previous_totals": previous.facts.totals.stated,
    }
    if base is not None and base["run_id"] == change["previous_run_id"]:
        return change | {"changed_share": base["changed_share"], "sampled": False}
    share = _MAX_COMPARED / resellers

    def sampled(frame: DataFrame) -> DataFrame:
        return sample_of(frame.select("*", reseller_key(0)), share)

    now = sampled(lists.select("reseller_id", "product_ids"))
    try:
        stored = sampled(read_stored(lists.sparkSession, previous, "allocations"))
        before = stored.groupBy("reseller_id").agg(F.collect_list("product_id").alias("old"))
        both = now.join(before.hint("merge"), "reseller_id", "inner")
        new, entries = both.agg(
            F.sum(F.size(F.array_except("product_ids", "old"))), F.sum(F.size("product_ids"))
        ).collect()[0]
    except READ_ERRORS:
        return None
    return change | {"changed_share": new / entries if entries else None, "sampled": share < 1}
