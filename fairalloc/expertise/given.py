"""The user's own expertise, as a table of pairs or as two tables of factors."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.engine.arrow import to_arrow
from fairalloc.errors import InputError
from fairalloc.expertise.events import product_numbers
from fairalloc.expertise.frames import Learned, collect_sample, flatten, reseller_key
from fairalloc.expertise.model import ProductModel
from fairalloc.inputs.files import openers
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.roles import Request, Role, roles_of
from fairalloc.inputs.tables import read_table, table_columns
from fairalloc.settings.expertise import Expertise
from fairalloc.text import counted

_SIDES = ("reseller", "product")
_SAMPLE = 2_000


class _Given(NamedTuple):
    """The products' side, a row for each reseller, and the factors of one that has no scores."""

    model: ProductModel
    rows: DataFrame
    newcomer: list[float]
    warnings: list[str]


def read_given(
    inputs: Inputs, resellers: DataFrame, settings: Expertise, seed: int, caches: ExitStack
) -> Learned:
    """Read ``expertise.path``. Its resellers get lists, as do those in `resellers`.

    The tables stay cached until `caches` closes.
    """
    sources = [
        settings.model_copy(update={"path": f"{settings.path.rstrip('/')}/{side}s*"})
        for side in _SIDES
    ]
    factored = bool(settings.path) and all(
        _exists(resellers.sparkSession, source) for source in sources
    )
    ids = resellers.select("reseller_id")
    if factored:
        model, rows, newcomer, warnings = _from_factors(inputs, ids, sources, seed, caches)
    else:
        model, rows, newcomer, warnings = _from_pairs(inputs, ids, settings, caches)
    profiles = rows.select(
        "reseller_id",
        reseller_key(seed),
        F.col("factors").cast("array<float>"),
        F.coalesce("history", F.array()).cast("array<int>").alias("history"),
        F.coalesce("adjustments", F.array()).cast("array<float>").alias("adjustments"),
    )
    inputs.keep_pairs_of(rows)
    count, scored = rows.agg(F.count("*"), F.count("scored")).collect()[0]
    if scored < count:
        warnings.append(_lacking(count - scored, "reseller"))
    if settings.season:
        warnings.append(
            "expertise.season changes nothing, as your own scores are used as they are."
        )
    kind = "given_factors" if factored else "given_pairs"
    description = {"kind": kind, "link": model.link, "calibrated": False, "newcomer": newcomer}
    return Learned(model, profiles, count, description, None, warnings)


def _lacking(count: int, side: str) -> str:
    return f"expertise.path lacks {counted(count, side)}; the mean {side} stands in."


def _exists(spark: SparkSession, source: Expertise) -> bool:
    try:
        return bool(openers(Request("expertise", source), spark))
    except InputError:
        return False


def _refuse(rows: DataFrame, complaint: str) -> None:
    for row in rows.limit(1).collect():
        raise InputError("expertise.path " + complaint.format(*row))


def _from_pairs(inputs: Inputs, ids: DataFrame, settings: Expertise, caches: ExitStack) -> _Given:
    """An absent pair is 0. The one factor gives a reseller with no pairs the products' means."""
    roles = roles_of(settings.columns, required=("id", "number"))
    table = read_table(
        ids.sparkSession, settings, "expertise", roles, inputs.frames.get("expertise")
    )
    caches.callback(table.unpersist)
    table = inputs.without_erased(table.toDF("reseller_id", "product_id", "score"))
    _refuse(
        table.where(~F.col("score").between(0, 1)),
        "gives reseller {!r} and product {!r} the expertise {}. Scale it to a probability, 0 to 1.",
    )
    _refuse(
        table.groupBy("reseller_id", "product_id").count().where("count > 1"),
        "has reseller {!r} and product {!r} in {} rows. Keep one.",
    )
    pairs = table.join(product_numbers(inputs), "product_id", "inner")
    # Sums of decimals don't depend on their order.
    exact = F.sum(F.col("score").cast("decimal(28,18)")).cast("double")
    by_product = pairs.groupBy("product").agg(exact.alias("sum"), F.count("*").alias("rows"))
    sums = to_arrow(by_product).to_pandas()
    if sums.empty:
        raise InputError("expertise.path names no product that can be listed. Check its ids.")
    scored = (
        pairs.groupBy("reseller_id")
        .agg(F.sort_array(F.collect_list(F.struct("product", "score"))).alias("scored"))
        .withColumns({"history": F.col("scored.product"), "adjustments": F.col("scored.score")})
    )
    means = np.zeros((len(inputs.products), 1), np.float32)
    means[sums["product"], 0] = sums["sum"] / scored.count()
    rows = ids.join(scored, "reseller_id", "full").withColumn(
        "factors", F.array(F.col("scored").isNull().cast("float"))
    )
    unknown = table.count() - int(sums["rows"].sum())
    warning = f"expertise.path has {counted(unknown, 'row')} of products that can't be listed."
    return _Given(ProductModel(means, "clip"), rows, [1.0], [warning] if unknown else [])


def _read_factors(
    spark: SparkSession, source: Expertise, side: str, caches: ExitStack
) -> DataFrame:
    """Return ``<side>_id``, from the first column unless named, and ``scored``, the factors."""
    kinds = table_columns(spark, source, "expertise")
    id_column = getattr(source.columns, side) or next(iter(kinds))
    usable = {name: kind for name, kind in kinds.items() if name != id_column and kind != "text"}
    if not usable:
        raise InputError(f"expertise.path: {side}s has no column of factors beside the ids.")
    roles = [Role(f"f{k}", kind, name) for k, (name, kind) in enumerate(usable.items())]
    parts = [F.col(role.name) if role.kind == "vector" else F.array(role.name) for role in roles]
    table = read_table(spark, source, "expertise", [Role(side, "id", id_column), *roles])
    caches.callback(table.unpersist)
    _refuse(table.groupBy(side).count().where("count > 1"), f"has {side} {{!r}} in {{}} rows.")
    return table.select(F.col(side).alias(f"{side}_id"), F.concat(*parts).alias("scored"))


def _from_factors(
    inputs: Inputs, ids: DataFrame, sources: list[Expertise], seed: int, caches: ExitStack
) -> _Given:
    """A reseller or product without factors gets the mean of its side."""
    left, right = (
        _read_factors(ids.sparkSession, *one, caches) for one in zip(sources, _SIDES, strict=True)
    )
    left = inputs.without_erased(left)
    known = to_arrow(right.join(product_numbers(inputs), "product_id", "inner")).sort_by("product")
    if not len(known):
        raise InputError("expertise.path names no product that can be listed. Check its ids.")
    rank = len(known["scored"][0])
    for side in left, right:
        _refuse(
            side.select(side.columns[0], F.size("scored").alias("size")).where(f"size != {rank}"),
            f"gives {{!r}} {{}} factors and others {rank}. All need the same number.",
        )
    given = flatten(known["scored"])[1].reshape(-1, rank)
    factors = np.tile(given.mean(axis=0), (len(inputs.products), 1))
    factors[known["product"].to_numpy()] = given
    sample = collect_sample(left.select("*", reseller_key(seed)), _SAMPLE / max(left.count(), 1))
    if not len(sample):
        raise InputError("expertise.path has factors only for erased resellers.")
    typical = flatten(sample["scored"])[1].reshape(-1, rank)
    warnings, link = [], sources[0].link
    if missing := len(factors) - len(given):
        warnings.append(_lacking(missing, "product"))
    scores = typical[:100] @ given.T
    if link == "clip" and (outside := np.mean((scores < 0) | (scores > 1))) > 0.01:
        warnings.append(
            f"About {outside:.0%} of the factors' products are outside 0 to 1, and were clipped. "
            'If they are log-odds, set expertise.link = "sigmoid".'
        )
    newcomer = typical.mean(axis=0).tolist()
    rows = ids.join(left, "reseller_id", "full").withColumns(
        {
            "factors": F.coalesce("scored", F.lit(newcomer)),
            "history": F.array(),
            "adjustments": F.array(),
        }
    )
    model = ProductModel(factors.astype(np.float32), link, embedding_size=rank)
    return _Given(model, rows, newcomer, warnings)
