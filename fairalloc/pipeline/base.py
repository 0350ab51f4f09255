"""The run that tonight's builds on: its lists, prices, clusters and debts."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairalloc.engine.folder import Storage
from fairalloc.engine.session import SPARK_ERRORS
from fairalloc.errors import InputError
from fairalloc.expertise.events import product_numbers
from fairalloc.inputs.files import escape_glob
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.rules import beside
from fairalloc.runs import history
from fairalloc.runs.run import Run
from fairalloc.runs.verify import check_files
from fairalloc.settings.load import Settings

# An entry is one integer: its product, and then its first day, counted from long before 1970.
_DAY_BITS, _DAY_OFFSET = 32, 2**20
# With other values of these, the base's prices say little about tonight's.
_PRICED = ("min_products", "max_products", "exposure_share", "min_resellers", "max_resellers")


@dataclass(frozen=True, eq=False)
class Base:
    """The latest ready run of an earlier date, by tonight's products.

    Attributes
    ----------
    lists
        ``reseller_id``, ``previous_cluster`` and its ``entries`` that can still be listed.
    prices
        NaN for a new product. None if the bounds or the rules have changed.
    owed
        What carry-over owes each product.
    """

    run: Run
    lists: DataFrame
    prices: np.ndarray | None
    owed: np.ndarray

    @property
    def manifest(self) -> dict[str, Any]:
        """What the base says about itself."""
        return self.run.manifest

    def clusters_of(self, ids: list[str]) -> np.ndarray:
        """Return the cluster of each of a sample of resellers, or -1 for a new one."""
        found, wanted = np.full(len(ids), -1), pa.array(ids, pa.string())
        for batch in self.run.batches("resellers", ["reseller_id", "cluster_id"]):
            places = pc.index_in(batch["reseller_id"], wanted)
            found[places.drop_null()] = batch["cluster_id"].filter(places.is_valid())
        return found


def find_base(
    storage: Storage, inputs: Inputs, settings: Settings, warnings: list[str]
) -> Base | None:
    """Open the base, if there is one. One that is damaged only adds to `warnings`."""
    if (entry := history.base_of(storage, inputs.date)) is None:
        return None
    if entry.manifest is not None:
        try:
            run = Run(storage, entry.folder, entry.manifest)
            if not check_files(run):
                return _opened(run, inputs, settings)
        except (InputError, KeyError, pa.ArrowException, *SPARK_ERRORS):
            pass
    warnings.append(
        f"The base, run {entry.run_id}, is damaged or can't be read by this release, so the lists "
        "were made afresh. `fairalloc verify` on that run says what is wrong."
    )
    return None


def with_base(resellers: DataFrame, base: Base | None) -> DataFrame:
    """Add ``previous``, ``since`` and ``previous_cluster``, which is -1 for a new reseller."""
    if base is None:
        return resellers
    entries = F.coalesce("entries", F.array().cast("array<long>"))
    columns = {
        "previous": F.transform(entries, lambda code: F.shiftright(code, _DAY_BITS).cast("int")),
        "since": F.transform(entries, lambda code: (code % 2**_DAY_BITS - _DAY_OFFSET).cast("int")),
        "previous_cluster": F.coalesce("previous_cluster", F.lit(-1)),
    }
    return beside(resellers, base.lists).withColumns(columns).drop("entries")


def _opened(run: Run, inputs: Inputs, settings: Settings) -> Base:
    folder = escape_glob(run.source.uri(f"{run.folder}/allocations"))
    stored = inputs.purchases.sparkSession.read.parquet(folder)
    since = F.lit(day_number(pd.Timestamp(run.manifest["date"]).date()))
    if "since" in stored.columns:
        since = F.unix_date("since")
    code = F.shiftleft("product", _DAY_BITS) + since + _DAY_OFFSET
    lists = (
        stored.join(product_numbers(inputs), "product_id", "left")
        .groupBy("reseller_id")
        .agg(
            F.min("cluster_id").alias("previous_cluster"),
            F.sort_array(F.collect_list(code)).alias("entries"),
        )
    )
    products = run.products.set_index("product_id").reindex(inputs.products["product_id"])
    prices = products["price"] - products.get("ceiling_price", 0)
    owed = products["owed"].fillna(0) if "owed" in products else np.zeros(len(products))
    alike = _pricing(run.manifest.get("settings", {})) == _pricing(settings.model_dump(mode="json"))
    usable = alike and prices.notna().mean() > 0.5
    return Base(run, lists, np.array(prices, float) if usable else None, np.array(owed))


def _pricing(settings: dict[str, Any]) -> str:
    bounds, rules = settings.get("allocation") or {}, settings.get("rules") or {}
    pairs = [settings.get(name) is not None for name in ("blocked", "pinned")]
    given = {name: value for name, value in rules.items() if value}
    return json.dumps([[bounds.get(name) for name in _PRICED], given, pairs], sort_keys=True)
