"""Score every pair once before the market, for the top lists and all that is chosen with them."""

from dataclasses import replace

import pyarrow as pa

from fairalloc.pipeline.context import Context
from fairalloc.pipeline.lift.columns import FATIGUE, HISTORY, TEST
from fairalloc.pipeline.lift.step import LiftStep, ShardLift
from fairalloc.pipeline.sharding.catalogs import AFFINITY, AffinityFinder
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard, as_list_array
from fairalloc.pipeline.sharding.stats import Arrays, map_shards
from fairalloc.pipeline.sharding.top_lists import best_lists
from fairalloc.settings.load import Settings


def with_top_lists(
    job: Context, shards: Shards, settings: Settings, step: LiftStep | None
) -> Shards:
    """Add the column ``top``, for ``rules.keep_best`` also ``kept``, and those of the `step`.

    If the market needs none of them, the proof finds the top lists in its own pass.
    """
    keep_best, weighted = settings.rules.keep_best, any(settings.objective.model_dump().values())
    own_catalogs = shards.config.own_catalogs
    if not (step or keep_best or weighted or shards.data.has_stock or own_catalogs):
        return shards.without(*HISTORY)
    added = dict.fromkeys(["top", "kept"][: 1 + bool(keep_best)], pa.list_(pa.int32()))
    added |= step.columns if step else {}
    added |= {AFFINITY: pa.list_(pa.float32())} if own_catalogs else {}
    schema = pa.unify_schemas([shards.without(*HISTORY).schema, pa.schema(added)])

    def add(shard: Shard, _: Arrays) -> pa.Table:
        lift = ShardLift(shard, step) if step else None
        finder = AffinityFinder(shard.size, len(shard.data)) if own_catalogs else None
        scored, close = (lift.shard, lift.close) if lift else (shard, None)
        top, _steady, kept = best_lists(scored, keep_best, close, finder.watch if finder else None)
        columns = {"top": as_list_array(top), "kept": as_list_array(kept)}
        columns |= lift.columns() if lift else {}
        columns |= {AFFINITY: finder.column} if finder else {}
        return shard.with_columns(columns).table.select(schema.names)

    shards.resellers.unpersist()  # only this pass reads them
    shards = replace(shards, stored_only=(*FATIGUE, *TEST, AFFINITY))
    return shards.with_rows(job, map_shards(shards, add, schema))
