"""What every task over a shard starts from."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fairalloc.allocation.bounds import Limits
from fairalloc.expertise.frames import read_profiles
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.pipeline.limits import limits_for
from fairalloc.settings.allocation import AllocationSettings

_held: list[np.ndarray] = []


@dataclass(frozen=True, eq=False)
class Stock:
    """The products' side of the problem, broadcast once."""

    model: ProductModel
    product_ids: np.ndarray
    revenue: np.ndarray

    def utility(self, profiles: Profiles) -> np.ndarray:
        """Return these resellers × all products, in float32, valid until the next call."""
        room = _scratch(len(profiles.factors), len(self.revenue))
        return self.model.expertise(profiles, self.revenue, out=room)


def _scratch(rows: int, columns: int) -> np.ndarray:
    """Reuse one block of memory in a worker: fresh pages can cost more than the scoring."""
    if not _held or len(_held[0]) < rows * columns:
        _held[:] = [np.empty(rows * columns, np.float32)]
    return _held[0][: rows * columns].reshape(rows, columns)


def free_scratch() -> None:
    """Give the utilities' memory back, for a task that needs the room for something else."""
    _held.clear()


def in_order(table: pa.Table) -> tuple[pa.Table, Profiles]:
    """Sort a group by reseller, since rows arrive in any order, and read its profiles."""
    table = table.sort_by("reseller_id")
    return table, read_profiles(table)


def task_limits(
    settings: AllocationSettings, resellers: int, floors: np.ndarray, ceilings: np.ndarray
) -> Limits:
    """Return a shard's bounds as the algorithms take them."""
    return limits_for(
        settings, resellers, floors.astype(np.int64), ceilings.astype(np.int64)
    ).clipped()


def task_seed(seed: int, shard: int) -> int:
    """Derive a shard's seed from the run's."""
    return int(np.random.SeedSequence([seed, shard]).generate_state(1)[0])
