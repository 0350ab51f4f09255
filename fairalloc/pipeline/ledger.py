"""Figures of shards × products, kept on the executors, since the driver could not take them.

A shard writes *sheets*: dictionaries of arrays with the products on the last axis, each cut to
one *block* of products. A task can then hold one block of all shards, to add it up or share it
out, and a shard can gather its own sheets again.
"""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.pipeline.shards import Shards
from fairalloc.pipeline.task import Shard

Sheet = dict[str, Any]
# `first` is the key of the reseller whose row carries the sheets back to their shard.
_SCHEMA = "shard int, slot int, first long, block int, sheet binary"
_TYPES = {"shard": "int32", "slot": "int32", "first": "int64", "block": "int32", "sheet": "binary"}
_NOTES, _KEPT = -1, -2
_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class Entry:
    """What a shard writes: figures `by_product`, `notes` for the driver, and what it keeps."""

    by_product: Sheet
    notes: Sheet
    kept: Sheet | None = None


@dataclass(frozen=True, eq=False)
class Ledger:
    """The sheets of all shards."""

    shards: Shards
    sheets: DataFrame

    def totals(self) -> tuple[Sheet, dict[int, Sheet]]:
        """Return the sums over each scope's shards, with scopes first, and each shard's notes."""
        scopes, blocks = self.shards.scopes, _blocks(self.shards)

        def add(group: pa.Table) -> pa.Table:
            rows, sums = group.sort_by("shard").to_pylist(), {}
            if rows[0]["block"] == _NOTES:
                return group
            for row in rows:
                for name, part in pickle.loads(row["sheet"])[1].items():
                    if name not in sums:
                        kind = np.result_type(part, np.int64)
                        sums[name] = np.zeros((scopes.max() + 1, *part.shape), kind)
                    sums[name][scopes[row["shard"]]] += part
            return _table([rows[0] | {"sheet": pickle.dumps((rows[0]["block"], sums))}])

        sheets = self.sheets.where(F.col("block") != _KEPT)
        if len(scopes) == 1:  # nothing to add up, which spares a small job a stage
            table = sheets.toArrow()
            rows = [row for k in range(len(table)) for row in add(table.slice(k, 1)).to_pylist()]
        else:
            rows = sheets.groupBy("block").applyInArrow(add, _SCHEMA).toArrow().to_pylist()
        rows.sort(key=lambda row: row["shard"])
        notes = {r["shard"]: pickle.loads(r["sheet"])[1] for r in rows if r["block"] == _NOTES}
        return _joined((r["sheet"] for r in rows if r["block"] != _NOTES), blocks), notes

    def share_out(self, function: Callable[[np.ndarray, slice, Sheet], Sheet]) -> "Ledger":
        """Call `function` for each block, with its shards, its products and their stacked sheets.

        It returns sheets that are stacked alike.
        """
        blocks = _blocks(self.shards)

        def apply(group: pa.Table) -> pa.Table:
            rows = group.sort_by("shard").to_pylist()
            block, sheets = rows[0]["block"], [pickle.loads(row["sheet"])[1] for row in rows]
            stacked = {name: np.stack([sheet[name] for sheet in sheets]) for name in sheets[0]}
            numbers = np.array([row["shard"] for row in rows])
            found = function(numbers, slice(block, None, blocks), stacked)
            for k, row in enumerate(rows):
                row["sheet"] = pickle.dumps((block, {name: one[k] for name, one in found.items()}))
            return _table(rows)

        by_block = self.sheets.where(F.col("block") >= 0).groupBy("block")
        return Ledger(self.shards, by_block.applyInArrow(apply, _SCHEMA))


def each_shard(
    shards: Shards,
    function: Callable[[int, Shard, Sheet], pa.Table],
    schema: str,
    given: Ledger | None = None,
) -> DataFrame:
    """Call `function` with each shard's number, its resellers and its sheet of `given`."""
    opened = _opener(shards)
    groups = _with_sheets(shards.resellers, shards, given).groupBy("slot")
    return groups.applyInArrow(lambda group: function(*opened(group)), schema)


def write_ledger(
    shards: Shards,
    function: Callable[[int, Shard, Sheet], Entry],
    given: Ledger | None = None,
    without: Iterable[str] = (),
) -> Ledger:
    """Like `each_shard`, but write a ledger, and spare the task the columns `without`."""
    opened, blocks = _opener(shards), _blocks(shards)

    def write(group: pd.DataFrame) -> pd.DataFrame:
        number, shard, sheet = opened(pa.Table.from_pandas(group, preserve_index=False))
        entry = function(number, shard, sheet)
        sheets = {_NOTES: entry.notes, _KEPT: entry.kept or {}} | {
            block: {name: one[..., block::blocks] for name, one in entry.by_product.items()}
            for block in range(blocks)
        }
        owner = {"shard": number, "slot": group["slot"].iloc[0], "first": group["key"].min()}
        pickled = [pickle.dumps(item) for item in sheets.items()]
        return pd.DataFrame(owner | {"block": list(sheets), "sheet": pickled})

    groups = _with_sheets(shards.resellers.drop(*without), shards, given).groupBy("slot")
    return Ledger(shards, groups.applyInPandas(write, _SCHEMA))


def _blocks(shards: Shards) -> int:
    products = len(shards.brief.stock.value.revenue)
    return min(products, -(-len(shards.clusters) * products // _BLOCK_CELLS))


def _table(rows: list[dict[str, Any]]) -> pa.Table:
    return pa.Table.from_pylist(rows, pa.schema(_TYPES.items()))


def _joined(sheets: Iterable[bytes], blocks: int) -> Sheet:
    """Put the blocks of products together again, with what the shard kept."""
    parts = dict(map(pickle.loads, sheets))
    whole = parts.get(_KEPT, {})
    for name, first in parts.get(0, {}).items():
        products = sum(parts[block][name].shape[-1] for block in range(blocks))
        whole[name] = np.empty((*first.shape[:-1], products), first.dtype)
        for block in range(blocks):
            whole[name][..., block::blocks] = parts[block][name]
    return whole


def _with_sheets(resellers: DataFrame, shards: Shards, ledger: Ledger | None) -> DataFrame:
    """Hang each shard's sheets on one of its rows, without moving the rows."""
    if ledger is None:
        return resellers
    gathered = (
        ledger.sheets.select(F.col("slot").alias("owner"), "first", "sheet")
        .repartition(len(shards.clusters), "owner")
        .groupBy("owner")
        .agg(F.min("first").alias("first"), F.collect_list("sheet").alias("sheets"))
    )
    # With == on the key, Spark would shuffle by it. And a broadcast would pass the driver.
    carrier = (F.col("slot") == F.col("owner")) & (F.col("key") <= F.col("first"))
    return resellers.join(gathered.hint("merge"), carrier, "left").drop("owner", "first")


def _opener(shards: Shards) -> Callable[[pa.Table], tuple[int, Shard, Sheet]]:
    brief, blocks = shards.brief, _blocks(shards)

    def opened(group: pa.Table) -> tuple[int, Shard, Sheet]:
        sheet = {}
        if "sheets" in group.column_names:
            sheet = _joined(group["sheets"].drop_null()[0].as_py(), blocks)
            group = group.drop_columns("sheets")
        return group["shard"][0].as_py(), Shard.of(group, brief), sheet

    return opened
