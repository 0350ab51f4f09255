"""Resellers as rows of Spark and Arrow tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csr_array

from fairalloc.engine.arrow import to_arrow
from fairalloc.expertise.history import Events
from fairalloc.expertise.model import ProductModel, Profiles, ResellerUnits
from fairalloc.expertise.pairs import starts_group

PROFILE_SCHEMA = (
    "reseller_id string, key long, factors array<float>, history array<int>, "
    "adjustments array<float>, sold array<int>, last_sold array<int>"
)
#: What a profile gains if units are learned.
UNITS_SCHEMA = "units float, bought array<int>, unit_factors array<float>"
MODEL_COLUMNS = ("factors", "history", "adjustments", "units", "bought", "unit_factors", "sold")
_KEYS = 2**62


@dataclass(frozen=True, eq=False)
class Learned:
    """A fitted model. `profiles` has a row of `PROFILE_SCHEMA` for each of the `resellers`."""

    model: ProductModel
    profiles: DataFrame
    resellers: int
    description: dict[str, Any]
    backtest: dict[str, Any] | None
    warnings: list[str]


def reseller_key(seed: int) -> Column:
    """Return a hash of the reseller's id. Samples are drawn by it, so no order matters."""
    return F.pmod(F.xxhash64("reseller_id", F.lit(seed)), F.lit(_KEYS)).alias("key")


def sample_of(resellers: DataFrame, share: float) -> DataFrame:
    """Keep about `share` of the resellers, always the same ones."""
    return resellers if share >= 1 else resellers.where(F.col("key") < int(share * _KEYS))


def collect_sample(resellers: DataFrame, share: float) -> pa.Table:
    """Bring `sample_of` to the driver, in a fixed order."""
    table = to_arrow(sample_of(resellers, share))
    return table.sort_by([("key", "ascending"), ("reseller_id", "ascending")])


def flatten(lists: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the length of each list, and all their entries end to end."""
    lengths = pc.list_value_length(lists).to_numpy(zero_copy_only=False)
    return lengths, pc.list_flatten(lists).to_numpy(zero_copy_only=False)


def as_lists(matrix: np.ndarray) -> pa.ListArray:
    """Return one list for each row."""
    return pa.ListArray.from_arrays(np.arange(len(matrix) + 1) * matrix.shape[1], matrix.ravel())


def read_profiles(table: pa.Table | pa.RecordBatch) -> Profiles:
    """Turn rows of `PROFILE_SCHEMA`, at least one, into arrays."""

    def sparse(products: str, values: str) -> csr_array:
        sizes, indices = flatten(table[products])
        indptr = np.append(0, np.cumsum(sizes)).astype(np.int32)
        arrays = flatten(table[values])[1].astype(np.float32), indices.astype(np.int32), indptr
        return csr_array(arrays, (len(table), int(indices.max(initial=0)) + 1))

    factors, units = flatten(table["factors"])[1].reshape(len(table), -1), None
    if "units" in table.column_names:
        own = np.array(table["units"], np.float32)
        units = ResellerUnits(own, sparse("bought", "unit_factors"))
    lift = sparse("lifted", "lifts") if "lifted" in table.column_names else None
    return Profiles(factors, sparse("history", "adjustments"), units, lift)


def profile_columns(profiles: Profiles) -> dict[str, pa.Array]:
    """Return the model's own columns of `PROFILE_SCHEMA`."""
    pairs = _sparse_columns(profiles.adjustments, "history", "adjustments")
    return {"factors": as_lists(profiles.factors)} | pairs


def sold_columns(events: Events, listable: int) -> dict[str, pa.Array]:
    """Return the products ``sold``, of the first `listable`, and the day each was ``last_sold``."""
    sales = events.where(~events.clicks & (events.products < listable))
    last = np.roll(starts_group(sales.rows, sales.products), -1)
    starts = np.searchsorted(sales.rows[last], np.arange(len(events.keys) + 1))
    return {
        name: pa.ListArray.from_arrays(starts, values[last].astype(np.int32))
        for name, values in {"sold": sales.products, "last_sold": sales.days}.items()
    }


def units_columns(units: ResellerUnits) -> dict[str, pa.Array]:
    """Return the columns of `UNITS_SCHEMA`."""
    return {"units": pa.array(units.own)} | _sparse_columns(units.pairs, "bought", "unit_factors")


def _sparse_columns(matrix: csr_array, products: str, values: str) -> dict[str, pa.Array]:
    return {
        products: pa.ListArray.from_arrays(matrix.indptr, matrix.indices.astype(np.int32)),
        values: pa.ListArray.from_arrays(matrix.indptr, matrix.data),
    }
