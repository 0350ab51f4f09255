"""Run a function on every shard, and keep its figures on the executors.

A table of shards × products can be too large for the driver. So a shard writes one row for each
*block* of products. A task can then hold one block of all shards, to add it up or to share it
out, and a shard can gather its own rows again.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import (
    apply_in_arrow,
    arrow_schema,
    cogroup_in_arrow,
    spark_schema,
    to_arrow,
)
from fairalloc.engine.private import without_plan
from fairalloc.pipeline.sharding.layout import Shards
from fairalloc.pipeline.sharding.shard import Shard

Arrays = dict[str, np.ndarray]
Types = Mapping[str, pa.DataType]

# A shard's two other rows have these in place of a block's number.
_SUMMARY, _PRIVATE = -1, -2
_KEYS = dict.fromkeys(["shard", "slot", "block"], pa.int32())
_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class StatsSchema:
    """The names and types of what each shard writes.

    Attributes
    ----------
    by_product
        Arrays with a number for each product.
    summary
        Small values, which go to the driver.
    private
        Arrays that only the same shard reads again.
    """

    by_product: Types
    summary: Types = field(default_factory=dict)
    private: Types = field(default_factory=dict)

    @property
    def arrow(self) -> pa.Schema:
        """The columns of the frame. Each row fills those of one kind."""
        arrays = {name: pa.list_(t) for name, t in {**self.by_product, **self.private}.items()}
        return pa.schema({**_KEYS, **arrays, **self.summary})


class Totals(NamedTuple):
    """Each scope's sums by product, and a row with the summary of each shard, by its number."""

    by_scope: list[Arrays]
    summaries: pd.DataFrame


@dataclass(frozen=True, eq=False)
class ShardStats:
    """The rows that all shards wrote."""

    frame: DataFrame
    schema: StatsSchema

    def totals(self, shards: Shards) -> Totals:
        """Add up the figures by product over each scope's shards."""
        scopes, blocks, types = shards.scopes, _blocks(shards), self.schema.by_product
        wide = {n: pa.int64() if pa.types.is_integer(t) else pa.float64() for n, t in types.items()}
        schema = StatsSchema(wide, self.schema.summary).arrow

        def add(group: pa.Table) -> pa.Table:
            group, block = group.sort_by("shard"), group["block"][0].as_py()
            if block == _SUMMARY:
                return group.cast(schema)
            own, stacked = scopes[group["shard"].to_numpy()], _stacked(group, types)
            sums = [
                {n: one[own == scope].sum(0, np.result_type(one, "i8")) for n, one in stacked}
                | {"shard": scope, "block": block}
                for scope in np.unique(own)
            ]
            return _table(sums, schema)

        rows = self.frame.where(F.col("block") != _PRIVATE).select(*schema.names)
        if len(scopes) > 1:  # a small job is spared this stage
            rows = apply_in_arrow(rows.groupBy("block"), add, schema)
        table = to_arrow(rows).cast(schema)
        sums, summaries = (
            table.filter(op(table["block"], 0)) for op in (pc.greater_equal, pc.less)
        )
        by_scope = [
            _gathered(sums.filter(pc.equal(sums["shard"], scope)), types, blocks)
            for scope in range(scopes.max() + 1)
        ]
        summaries = summaries.select(["shard", *self.schema.summary]).sort_by("shard")
        return Totals(by_scope, summaries.to_pandas().set_index("shard"))

    def share_out(
        self,
        shards: Shards,
        function: Callable[[np.ndarray, np.ndarray, Arrays], Arrays],
        types: Types,
    ) -> "ShardStats":
        """Call `function` for each block, with its shards, its products and their figures.

        The figures are shards × products, as are those of `types` that it returns.
        """
        blocks, given, schema = _blocks(shards), self.schema.by_product, StatsSchema(types)

        def apply(group: pa.Table) -> pa.Table:
            group = group.sort_by("shard")
            products = blocks[group["block"][0].as_py()]
            found = function(group["shard"].to_numpy(), products, dict(_stacked(group, given)))
            keys = group.select(list(_KEYS)).to_pylist()
            rows = [row | {name: found[name][k] for name in types} for k, row in enumerate(keys)]
            return _table(rows, schema.arrow)

        by_block = self.frame.where(F.col("block") >= 0).groupBy("block")
        return ShardStats(apply_in_arrow(by_block, apply, schema.arrow), schema)

    def private(self) -> "ShardStats":
        """Return only what the shards wrote for themselves."""
        schema = StatsSchema({}, private=self.schema.private)
        rows = self.frame.where(F.col("block") == _PRIVATE)
        return ShardStats(without_plan(rows.select(*schema.arrow.names)), schema)


def map_shards(
    shards: Shards,
    function: Callable[[Shard, Arrays], pa.Table],
    schema: pa.Schema,
    given: ShardStats | None = None,
) -> DataFrame:
    """Call `function` with each shard and its own arrays in `given`, without moving its rows."""
    unread = set(shards.stored_only).difference(schema.names)
    groups, config = shards.resellers.drop(*unread).groupBy("slot"), shards.config
    if given is None:
        return apply_in_arrow(groups, lambda rows: function(Shard(rows, config), {}), schema)
    read = _reader(shards, given)
    stats = given.frame.repartition(len(shards), "slot").groupBy("slot")

    def apply(rows: pa.Table, own: pa.Table) -> pa.Table:
        return function(Shard(rows, config), read(own)) if len(rows) else schema.empty_table()

    return cogroup_in_arrow(groups, stats, apply, schema)


def shard_stats(
    shards: Shards,
    function: Callable[[Shard, Arrays], dict[str, Any]],
    schema: StatsSchema,
    given: ShardStats | None = None,
) -> ShardStats:
    """Like `map_shards`, for a `function` that returns a value for each name in `schema`."""
    write = _writer(shards, schema)
    frame = map_shards(shards, lambda one, own: write(one, function(one, own)), schema.arrow, given)
    return ShardStats(frame, schema)


def shard_stats_in_pandas(
    shards: Shards,
    function: Callable[[Shard, Arrays], dict[str, Any]],
    schema: StatsSchema,
    given: ShardStats | None,
) -> ShardStats:
    """Like `shard_stats`, through ``groupBy().applyInPandas``."""
    frame, config, write = shards.resellers, shards.config, _writer(shards, schema)
    frame = frame.drop("key", *shards.stored_only)  # beside nulls, pandas would round the key
    columns, stats, read = arrow_schema(frame.schema), None, None
    if given is not None:
        stats, read = given.schema.arrow, _reader(shards, given)
        frame = frame.unionByName(given.frame, allowMissingColumns=True)
        frame = frame.repartition(len(shards), "slot")

    def apply(group: pd.DataFrame) -> pd.DataFrame:
        arrays = {}
        if read is not None:
            is_stats = group["block"].notna()
            arrays = read(pa.Table.from_pandas(group[is_stats], stats, preserve_index=False))
            group = group[~is_stats]
        shard = Shard(pa.Table.from_pandas(group, columns, preserve_index=False), config)
        return write(shard, function(shard, arrays)).to_pandas()

    found = frame.groupBy("slot").applyInPandas(apply, spark_schema(schema.arrow))
    return ShardStats(found, schema)


def _blocks(shards: Shards) -> list[np.ndarray]:
    """Return the products of each block. Those of one supplier stay together."""
    data = shards.data
    count = min(data.supplier_count, -(-len(shards) * len(data) // _BLOCK_CELLS))
    return [np.flatnonzero(data.supplier % count == block) for block in range(count)]


def _writer(shards: Shards, schema: StatsSchema) -> Callable[[Shard, dict[str, Any]], pa.Table]:
    blocks = _blocks(shards)

    def write(shard: Shard, values: dict[str, Any]) -> pa.Table:
        rows = [
            {"block": block} | {name: values[name][products] for name in schema.by_product}
            for block, products in enumerate(blocks)
        ]
        for block, names in (_SUMMARY, schema.summary), (_PRIVATE, schema.private):
            rows.append({"block": block} | {name: values[name] for name in names})
        keys = {"shard": shard.number, "slot": shard.table["slot"][0].as_py()}
        return _table([keys | row for row in rows], schema.arrow)

    return write


def _reader(shards: Shards, stats: ShardStats) -> Callable[[pa.Table], Arrays]:
    blocks, schema = _blocks(shards), stats.schema

    def read(rows: pa.Table) -> Arrays:
        private = {name: pc.list_flatten(rows[name]).to_numpy().copy() for name in schema.private}
        return private | _gathered(rows, schema.by_product, blocks)

    return read


def _table(rows: list[dict[str, Any]], schema: pa.Schema) -> pa.Table:
    def cell(value: Any, kind: pa.DataType) -> Any:
        is_array = isinstance(value, np.ndarray)
        return value.astype(kind.value_type.to_pandas_dtype()) if is_array else value

    return pa.table(
        {f.name: [cell(row.get(f.name), f.type) for row in rows] for f in schema}, schema
    )


def _stacked(rows: pa.Table, names: Iterable[str]) -> list[tuple[str, np.ndarray]]:
    return [(n, pc.list_flatten(rows[n]).to_numpy().reshape(len(rows), -1)) for n in names]


def _gathered(rows: pa.Table, names: Iterable[str], blocks: list[np.ndarray]) -> Arrays:
    """Put the blocks of one shard, or of one scope, together again."""
    rows, places = rows.sort_by("block"), np.argsort(np.concatenate(blocks))
    return {name: pc.list_flatten(rows[name]).to_numpy()[places] for name in names}
