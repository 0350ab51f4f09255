"""Match the ids of one table with another's, and warn of those that are only spelled otherwise."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.arrow import from_arrow
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.settings.rules import PAIR_INPUTS, Does
from fairalloc.text import counted

# Ids are near if they are equal but for their case and for this. Python and Java both read it.
_SPELLING = r"^0+|[\s_.-]"
_NAMED = 50


def _first(items: Sequence[str]) -> str:
    return "; ".join(items[:_NAMED]) + "; and more" * (len(items) > _NAMED)


def near_matches(ids: Collection[str], known: Collection[str]) -> dict[str, str]:
    """Map each of `ids` that is not `known` to a known id that is only spelled otherwise."""
    near = {re.sub(_SPELLING, "", one.lower()): one for one in sorted(known)} if len(ids) else {}
    keys = {one: re.sub(_SPELLING, "", one.lower()) for one in ids if one not in known}
    return {one: near[key] for one, key in keys.items() if key in near}


def name_unknown(ids: Collection[str], known: Collection[str]) -> str:
    """Name each of `ids`, with the `known` id that it may stand for."""
    near, shown = near_matches(ids, known), []
    for one in sorted(ids, key=lambda one: (one not in near, one))[: _NAMED + 1]:
        close = [near[one]] if one in near else difflib.get_close_matches(one, known, 1, 0.8)
        shown.append(shorten(one) + "".join(f" (did you mean {shorten(c)}?)" for c in close))
    return _first(shown)


def id_frame(like: DataFrame, name: str, ids: Collection[str]) -> DataFrame:
    """Return ids that are on the driver as a broadcast frame of one column."""
    return F.broadcast(from_arrow(like.sparkSession, pa.table({name: pa.array(ids, pa.string())})))


def misspelled(rows: DataFrame, name: str, known: DataFrame) -> DataFrame:
    """Return the `rows` whose id in the column `name` is not `known`, with a ``near`` one."""
    key = F.regexp_replace(F.lower(name), _SPELLING, "").alias("key")
    unknown = rows.join(known, name, "left_anti").select("*", key)
    return unknown.join(known.select(F.col(name).alias("near"), key), "key").drop("key")


def known_pairs(
    section: str, pairs: DataFrame, resellers: DataFrame, products: pd.Series, stats: ReadStats
) -> DataFrame:
    """Drop and count the pairs of unknown resellers, and of products that can't be listed.

    A rule that restricts keeps the latter, so that their resellers stay restricted. The result is
    cached.
    """
    ids, resellers = id_frame(pairs, "product_id", products), resellers.select("reseller_id")
    listed, before = pairs.join(ids, "product_id", "left_semi"), stats.rows_used
    unknown, restricts = before - listed.count(), PAIR_INPUTS[section].does is Does.RESTRICTS
    (stats.adjusted if restricts else stats.set_aside)["unknown_product"] += unknown
    kept = (pairs if restricts else listed).join(resellers, "reseller_id", "left_semi")
    kept = kept.select("reseller_id", "product_id").persist()
    stats.set_aside["unknown_reseller"] += stats.rows_used - kept.count()
    if unknown or stats.rows_used < before:
        near = misspelled(pairs, "reseller_id", resellers)
        near = near.unionByName(misspelled(pairs, "product_id", ids))
        shown = [
            f"{shorten(row.reseller_id)} with {shorten(row.product_id)} (did you mean "
            f"{shorten(row.near)}?)"
            for row in near.orderBy(*near.columns).take(_NAMED + 1)
        ]
        if shown:
            stats.warnings.append(
                f"{section}: these rows don't apply, as an id is spelled otherwise than in the "
                f"other inputs: {_first(shown)}."
            )
    if before and (unknown == before or not stats.rows_used):
        stats.warnings.append(
            f"No pair in [{section}] names both a known reseller and a product that can be "
            "listed. Check its ids."
        )
    return kept


def warn_of_cases(
    sections: Mapping[str, ReadStats], tables: list[DataFrame], supplier_of: pd.Series
) -> Iterator[str]:
    """Warn of ids that differ only in case, since each spelling counts as another id."""
    found = {}
    for what, known in ("product", supplier_of.index), ("supplier", supplier_of.dropna().unique()):
        spellings = pd.Series(known, dtype=object)
        spellings = spellings[spellings.str.lower().duplicated(keep=False)]
        if len(alike := spellings.groupby(spellings.str.lower()).agg(["min", "max"])):
            found[what] = (len(alike), *alike.iloc[0])
    # Most logs have ids of one case, and need no Spark job.
    if len(set().union(*(stats.id_cases for stats in sections.values()))) > 1:
        ids = reduce(DataFrame.union, (table.select("reseller_id") for table in tables))
        ends = (f("reseller_id").alias(f.__name__) for f in (F.min, F.max))
        pairs = ids.groupBy(F.lower("reseller_id")).agg(*ends).where(F.col("min") != F.col("max"))
        count, pair = pairs.agg(F.count("*"), F.min(F.struct("min", "max"))).collect()[0]
        found |= {"reseller": (count, *pair)} if count else {}
    for what, (count, one, other) in found.items():
        yield (
            f"{counted(count, f'{what} id is', f'{what} ids are')} also written in another case, "
            f"such as {shorten(one)} and {shorten(other)}. Each spelling counts as its own {what}."
        )
