"""The base: the run whose lists, prices, clusters and turns tonight's run builds on."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.allocation.market.prices import Prices
from fairalloc.engine.arrow import map_in_arrow
from fairalloc.engine.folder import Storage
from fairalloc.engine.session import SPARK_ERRORS
from fairalloc.errors import InputError
from fairalloc.expertise.events import product_numbers
from fairalloc.inputs.files import escape_glob
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.bounds.scope import Sides
from fairalloc.pipeline.products import ProductData
from fairalloc.runs import history
from fairalloc.runs.run import Run
from fairalloc.runs.verify import check_files
from fairalloc.settings.effects import Effect, changed
from fairalloc.settings.load import Settings

#: What reading a damaged run can raise.
READ_ERRORS = (InputError, OSError, KeyError, pa.ArrowException, *SPARK_ERRORS)
_ACCOUNT_COLUMNS = ["kind", "id", "arm", "owed", "last_seen"]
# Carry-over forgets a product or a supplier that has been gone for so many days.
_ACCOUNT_DAYS = 365


@dataclass(frozen=True, eq=False)
class CarriedOver:
    """What one arm, or the platform, takes from the base.

    Attributes
    ----------
    prices
        NaN for a new product. None if settings that move prices have changed.
    owed
        What carry-over owes tonight's products, and tonight's suppliers.
    absent
        The accounts of those that are not there tonight, as in the table ``absent_turns``.
    """

    prices: Prices | None
    owed: Sides[np.ndarray]
    absent: pd.DataFrame


@dataclass(frozen=True, eq=False)
class PreviousRun:
    """The latest ready run of an earlier date.

    Attributes
    ----------
    lists
        ``reseller_id``, ``previous_cluster``, the ``previous`` entries that can still be listed, by
        tonight's product numbers, and the day ``since`` which each has been. With campaigns,
        ``previous_placed`` has the entries that were there for one.
    last_events
        ``reseller_id`` and the ``day`` of its last known event, if the run stored activity.
    tables
        Its tables of products, suppliers and absent turns, by name.
    """

    run: Run
    lists: DataFrame
    last_events: DataFrame | None
    tables: dict[str, pd.DataFrame]

    def clusters_of(self, ids: list[str]) -> np.ndarray:
        """Return the cluster of each of a sample of resellers, or -1 for a new one."""
        found, wanted = np.full(len(ids), -1), pa.array(ids, pa.string())
        for batch in self.run.batches("resellers", ["reseller_id", "cluster_id"]):
            places = pc.index_in(batch["reseller_id"], wanted)
            found[places.drop_null()] = batch["cluster_id"].filter(places.is_valid())
        return found


def find_base(storage: Storage, inputs: Inputs, warnings: list[str]) -> PreviousRun | None:
    """Open the base, if there is one. One that is damaged only adds to `warnings`."""
    if (entry := history.base_of(storage, inputs.date)) is None:
        return None
    if entry.manifest is not None:
        try:
            run = Run(storage, entry.folder, entry.manifest)
            if not check_files(run):
                return _open(run, inputs)
        except READ_ERRORS:
            pass
    warnings.append(
        f"The base, run {entry.run_id}, is damaged or can't be read by this release, so the lists "
        "were made afresh. `fairalloc verify` on that run says what is wrong."
    )
    return None


def read_stored(spark: SparkSession, run: Run, table: str) -> DataFrame:
    """Read one of a run's tables with Spark."""
    return spark.read.parquet(escape_glob(run.source.uri(f"{run.folder}/{table}")))


def stored_columns(
    spark: SparkSession, run: Run, names: list[str], prefix: str
) -> DataFrame | None:
    """Return those of the columns `names` that ``model/resellers`` has, with a `prefix`."""
    if not (found := [name for name in names if name in run.column_names("model/resellers")]):
        return None
    columns = (F.col(name).alias(prefix + name) for name in found)
    return read_stored(spark, run, "model/resellers").select("reseller_id", *columns)


def carried_over(
    base: PreviousRun | None,
    settings: Settings,
    arm: str | None,
    share: float,
    data: ProductData,
    date: datetime.date,
) -> CarriedOver:
    """Return the base's prices and accounts for an `arm`, which is None without an experiment.

    When an experiment starts or ends, each arm takes its `share` of the platform's accounts.
    """
    now = settings.for_arm(arm) if arm else settings
    if base is None:
        nothing = Sides(np.zeros(len(data)), np.zeros(data.supplier_count))
        return CarriedOver(None, nothing, pd.DataFrame(columns=_ACCOUNT_COLUMNS))
    facts, tables = base.run.facts, base.tables
    then, experiment = facts.stored_settings, facts.experiment
    if experiment and settings.experiment and experiment.name == settings.experiment.name:
        tables = {
            name.removeprefix("arms/"): table[table["arm"] == arm]
            for name, table in tables.items()
            if "arm" in table
        }
        then, share = then | (facts.arms[arm].stored_settings if arm in facts.arms else {}), 1

    moved = changed(Effect.PRICES, now.model_dump(mode="json"), then | {"experiment": None})
    prices = _prices(tables, data) if "products" in tables and not moved else None
    accounts = _accounts(tables, facts.date)
    # An account is never a whole turn ahead, though the sum of several arms' may be.
    accounts["owed"] = (accounts["owed"] * share).clip(lower=-1 + 1e-9)
    owed, absent = [], accounts["last_seen"] > date - datetime.timedelta(_ACCOUNT_DAYS)
    for kind, ids, count in (
        ("product", data.ids.to_pylist(), len(data)),
        ("supplier", data.supplier_ids.to_pylist(), data.supplier_count),
    ):
        found = accounts[accounts["kind"] == kind].set_index("id")["owed"].reindex(ids)
        owed.append(np.pad(found.to_numpy(float, na_value=0), (0, count - len(ids))))
        absent &= ~((accounts["kind"] == kind) & accounts["id"].isin(ids))
    absent &= now.allocation.carry_over
    return CarriedOver(prices, Sides(*owed), accounts[absent].assign(arm=arm))


def _prices(tables: dict[str, pd.DataFrame], data: ProductData) -> Prices | None:
    products = tables["products"].set_index("product_id").reindex(data.ids.to_pylist())
    if products["price"].notna().mean() <= 0.5:
        return None
    suppliers = np.zeros(data.supplier_count)
    if "suppliers" in tables:
        found = tables["suppliers"].set_index("supplier_id")["price"]
        suppliers[data.named] = found.reindex(data.supplier_ids.to_pylist(), fill_value=0)
    fields = (
        products["price"] - products.get("ceiling_price", 0),
        suppliers[data.supplier],
        products.get("stock_price", np.zeros(len(data))),
        products.get("lifted_utility", products["utility"]),
    )
    return Prices(*np.array(fields, float))


def _accounts(tables: dict[str, pd.DataFrame], date: datetime.date) -> pd.DataFrame:
    """Return what is owed, once for each product and supplier."""
    parts = [tables["absent_turns"]] if "absent_turns" in tables else []
    for kind in "product", "supplier":
        if "owed" in (table := tables.get(f"{kind}s", pd.DataFrame())):
            parts.append(table.assign(kind=kind, id=table[f"{kind}_id"], last_seen=date))
    accounts = pd.concat(parts) if parts else pd.DataFrame(columns=_ACCOUNT_COLUMNS)
    by_id = accounts[accounts["owed"].abs() > 1e-9].groupby(["kind", "id"], as_index=False)
    return by_id.agg(owed=("owed", "sum"), last_seen=("last_seen", "first"))


def _pack_neighbours(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merge adjacent rows of one reseller, with a list of all that isn't null in each last column.

    Spark would sort all entries to collect them, though they are stored by reseller.
    """
    for batch in filter(len, batches):
        ids, clusters, *values = batch.columns
        changes = pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)
        starts = np.flatnonzero(np.concatenate([[True], changes, [True]]))
        columns = [ids.take(starts[:-1]), clusters.take(starts[:-1])]
        for one in values:
            before = np.append(0, np.cumsum(one.is_valid().to_numpy(zero_copy_only=False)))
            columns.append(pa.ListArray.from_arrays(before[starts], one.drop_null()))
        yield pa.RecordBatch.from_arrays(columns, batch.schema.names)


def _open(run: Run, inputs: Inputs) -> PreviousRun:
    spark = inputs.purchases.sparkSession
    day = day_number(run.facts.date)
    stored = read_stored(spark, run, "allocations")
    since = F.unix_date("since") if "since" in stored.columns else F.lit(day)
    # Spark collects and sorts numbers twice as fast as structs, so an entry is one number.
    entry = F.shiftleft("product", 32) + since + 2**31
    parts = {
        "previous": lambda one: F.shiftright(one, 32).cast("int"),
        "since": lambda one: (one % 2**32 - 2**31).cast("int"),
    }
    values = {"entries": entry}
    if run.has_table("campaigns"):
        values["previous_placed"] = F.when(F.col("placed"), F.col("product").cast("int"))
    rows = stored.join(product_numbers(inputs), "product_id", "left").select(
        "reseller_id", "cluster_id", *(one.alias(name) for name, one in values.items())
    )
    packed = rows.select("reseller_id", "cluster_id", *(F.array(one).alias(one) for one in values))
    lists = (
        map_in_arrow(rows, _pack_neighbours, packed.schema)
        .groupBy("reseller_id")
        .agg(
            F.min("cluster_id").alias("previous_cluster"),
            *(F.sort_array(F.flatten(F.collect_list(name))).alias(name) for name in values),
        )
        .withColumns({name: F.transform("entries", part) for name, part in parts.items()})
        .drop("entries")
    )
    last_events = None
    if days := run.facts.settings.rules.active_days:
        resellers = read_stored(spark, run, "resellers")
        # Earlier releases stored only who was idle, which gives the latest day that it can be.
        last = F.when(~F.col("active"), day - days - 1)
        last = F.unix_date("last_event") if "last_event" in resellers.columns else last
        last_events = resellers.select("reseller_id", last.alias("day"))
    names = "products", "suppliers", "arms/products", "arms/suppliers", "absent_turns"
    tables = {name: run.read(name).to_pandas() for name in names if run.has_table(name)}
    return PreviousRun(run, lists, last_events, tables)
