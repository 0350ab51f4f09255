"""The columns in which a reseller's row carries its lift from night to night.

In a task, a pair is one sorted key: its reseller's row × the number of products + its product.
"""

import numpy as np
import pyarrow as pa

from fairalloc.expertise.frames import flatten
from fairalloc.pipeline.sharding.shard import Shard

_PRODUCTS, _FLOATS, _SMALL = pa.list_(pa.int32()), pa.list_(pa.float32()), pa.list_(pa.int8())
#: In each group, the first column has the products, and the others a value for each.
FACTORS = {"lifted": _PRODUCTS, "lifts": _FLOATS}
FATIGUE = {"shown": _PRODUCTS, "shown_weeks": _SMALL, "shown_since": _PRODUCTS}
TEST = {
    "wanted": _PRODUCTS,
    "wanted_kinds": _SMALL,
    "wanted_withhold": _FLOATS,
    "wanted_expertise": _FLOATS,
    "wanted_units": _FLOATS,
    "wanted_ranks": _SMALL,
    "wanted_days": _SMALL,
}
WITHHELD, SURPLUS = {"withheld": _PRODUCTS}, {"surplus": _PRODUCTS}
#: What the next night reads, with this prefix.
CARRIED, BASE = [*FATIGUE, *TEST, *WITHHELD], "base_"
#: What the night needs only until it has its factors and its test.
HISTORY = [*(BASE + name for name in CARRIED), "last_sold", "seen", "sales", "sales_units"]


def keys_of(shard: Shard, name: str) -> np.ndarray:
    """Return a column of products as keys."""
    pairs = shard.pairs(name)
    return pairs.resellers * len(shard.data) + pairs.products


def values_of(shard: Shard, name: str) -> np.ndarray:
    """Return the lists of a column end to end."""
    return flatten(shard.table[name])[1] if shard.has(name) else np.zeros(0, np.int64)


def carried(shard: Shard, group: dict[str, pa.DataType], numbers: np.ndarray) -> list[np.ndarray]:
    """Return a group of the base's columns. `numbers` has its products' numbers tonight, or -1."""
    first, *others = (BASE + name for name in group)
    pairs = shard.pairs(first)
    products = numbers[pairs.products]
    columns = pairs.resellers * len(shard.data) + products, *(values_of(shard, n) for n in others)
    return [column[products >= 0] for column in columns]


def as_columns(
    shard: Shard, group: dict[str, pa.DataType], keys: np.ndarray, *values: np.ndarray
) -> dict[str, pa.Array]:
    """Return a group of columns."""
    starts = np.searchsorted(keys, np.arange(shard.size + 1) * len(shard.data))
    return {
        name: pa.ListArray.from_arrays(starts, one.astype(kind.value_type.to_pandas_dtype()))
        for (name, kind), one in zip(group.items(), (keys % len(shard.data), *values), strict=True)
    }


def look_up(keys: np.ndarray, known: np.ndarray, values: np.ndarray, default: float) -> np.ndarray:
    """Return for each key the value that it has among the `known`, or else the `default`."""
    places = np.searchsorted(known, keys)
    found = np.append(known, -1)[places] == keys
    return np.where(found, np.append(values, default)[places], default)


def among(keys: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Tell which keys are among the `known`."""
    return np.append(known, -1)[np.searchsorted(known, keys)] == keys


def union(*keys: np.ndarray) -> np.ndarray:
    """Return the keys that are in any of these, once each."""
    merged = np.sort(np.concatenate(keys))
    return merged[np.diff(merged, prepend=-1) != 0]
