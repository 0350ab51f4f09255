"""Move the arms' parts of the user's bounds where the rules would leave an arm no lists."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from fairalloc.engine.arrow import to_arrow
from fairalloc.errors import InfeasibleError
from fairalloc.pipeline.bounds.arms import around
from fairalloc.pipeline.bounds.refusals import rules_in_force
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.results import Allocated, Plan
from fairalloc.pipeline.sharding.pool import edited
from fairalloc.pipeline.sharding.shard import Shard
from fairalloc.pipeline.sharding.stats import Arrays, map_shards
from fairalloc.pipeline.stages.allocate import allocate
from fairalloc.pipeline.stages.quotas import set_quotas
from fairalloc.settings.load import Settings

_SCHEMA = pa.schema({"arm": pa.string(), "places": pa.list_(pa.int64())})


def fit_arms(
    job: Context,
    settings: Settings,
    parts: dict[str | None, Quota],
    plans_for: Callable[[Settings, list[Quota] | None], list[Plan]],
) -> list[Quota]:
    """Return the arms' `parts`, moved if they must be to fit some lists for the whole platform.

    `plans_for` plans without a model, for some settings and the arms' parts.
    """
    quotas = list(parts.values())
    sides = [side for one in quotas for side in (one.products, one.suppliers)]
    bounded = any((low > 0).any() or np.isfinite(high).any() for low, high in sides)
    if not (bounded and rules_in_force(settings)) or settings.allocation.scope == "cluster":
        return quotas

    def any_lists(plan: Plan) -> tuple[Plan, Allocated]:
        return allocate(job, plan, None, set_quotas(job, plan, None))

    with job.briefly():
        try:
            for plan in plans_for(settings, quotas):
                any_lists(plan)
            return quotas
        except InfeasibleError:
            pass
        try:
            [plan] = plans_for(settings.model_copy(update={"experiment": None}), None)
            plan, allocated = any_lists(plan)
        except InfeasibleError:  # no parts would do, and the arm's own refusal will say why
            return quotas
        return around(quotas, _places(plan, allocated, list(parts)), plan.data, job.seed)


def _places(plan: Plan, allocated: Allocated, arms: list[str | None]) -> np.ndarray:
    """Return the places that the platform's lists give each product, as arms × products."""
    edits = allocated.edits

    def count(shard: Shard, arrays: Arrays) -> pa.Table:
        lists, own = edited(arrays, edits.get(shard.number, {})), shard.column("arm")
        places = [shard.exposure(lists.take(np.flatnonzero(own == arm))) for arm in arms]
        return pa.table({"arm": arms, "places": places}, _SCHEMA)

    rows = map_shards(plan.shards, count, _SCHEMA, allocated.lists)
    entries = rows.selectExpr("arm", "posexplode(places) AS (product, places)")
    sums = to_arrow(entries.groupBy("arm", "product").sum("places")).to_pandas()
    table = sums.pivot(index="arm", columns="product", values="sum(places)")
    return table.loc[arms].sort_index(axis=1).to_numpy(np.int64)
